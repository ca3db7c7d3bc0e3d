"""Rolling horizon: solve again at each step on what remains, and keep only that step's decisions."""
