"""Two-stage problems by L-shaped decomposition: a master for today, and a subproblem for each scenario."""
