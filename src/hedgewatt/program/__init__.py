"""The compiled program, and what can be read from it or done to it."""
