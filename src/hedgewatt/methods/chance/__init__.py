"""Chance constraints: constraints that need to hold only with a stated probability.

`classify` sorts the constraints by the distribution of their parameters. `counterpart` writes the deterministic
problem, with the formulas of `normal`, `joint_normal`, `scenarios`, `bounded` and `binary`. `levels` solves it, and
`results` turns the solution into a plan.
"""
