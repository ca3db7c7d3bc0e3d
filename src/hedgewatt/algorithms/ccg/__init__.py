"""Two-stage robust optimisation by column-and-constraint generation (Zeng and Zhao 2013).

`solve` has the main loop. Its subproblem is the `adversary`, and `vertices` says where the algorithm applies.
"""
