"""Robust counterparts and affine decision rules.

`sets` holds the uncertainty sets that a user chooses, and `region` binds them to a model as a product of `shapes`.
`decision_rules` makes each constraint a `biaffine` function of the first stage and the outcome. `form` replaces each
by its worst case over the region, which gives one deterministic problem, and `solve` turns its solution into a plan.
"""
