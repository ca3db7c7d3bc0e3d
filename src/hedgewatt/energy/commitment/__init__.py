"""Unit commitment under uncertain wind, from tables or from a pglib-uc file."""
