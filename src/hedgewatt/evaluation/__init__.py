"""Judging plans on outcomes. It reads the model and never a method's reformulation, so it checks every method."""
