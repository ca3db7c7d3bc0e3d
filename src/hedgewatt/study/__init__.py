"""The study file: reading it, running it, and writing its results."""
