"""The extensive form (deterministic equivalent), with the KKT conditions of any lower level.

`form` builds the one problem that holds every scenario, and `solve` turns its solution into a plan.
"""
