"""The study file: reading it, carrying it out, and writing its results."""
