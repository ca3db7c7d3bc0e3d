"""Benders decomposition (the L-shaped method): a master for the first stage, and a subproblem for each scenario.

`solve` is the entry, and `search` runs the phases, each of which calls the loop in `l_shaped`. The loop goes back and
forth between the `master`, with its `cuts` and `partition`, and the `oracle`, which has the `subproblems` solved.
`two_stage` and `parts` divide the program between them, and `heuristics` gives the starting points.
"""
