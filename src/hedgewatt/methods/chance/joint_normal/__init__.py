"""Joint chance constraints under a normal distribution."""
