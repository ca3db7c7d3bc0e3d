"""Finding a small infeasible subsystem of a problem: where time allows, an irreducible one (IIS)."""

import numpy as np

from hedgewatt.arrays import Ints
from hedgewatt.solvers.choice import SolverName, load, load_unchecked
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Conflict, Limits


def find_conflict(problem: Problem, solver: SolverName, limits: Limits) -> Conflict | None:
    """Return an infeasible subsystem, or None if the problem cannot be shown to be infeasible.

    If the continuous relaxation is infeasible too, the solver is asked for it. Otherwise a deletion filter finds it.
    """
    problem = problem.without_objective()
    relaxation = load(problem.relaxed(), solver)
    if relaxation.solve(limits).status == "infeasible" and (conflict := relaxation.conflict(limits)):
        return conflict
    rows = _deletion_filter(problem, solver, limits)
    if len(rows) == len(problem.row_lower) and load(problem, solver).solve(limits).status != "infeasible":
        return None
    return Conflict(rows, np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64))


def _deletion_filter(problem: Problem, solver: SolverName, limits: Limits) -> Ints:
    """Drop ever smaller groups of rows for as long as the rest stay infeasible (Guieu and Chinneck 1999).

    If time runs out, the rows that remain are still infeasible together, though perhaps not irreducible.
    """
    instance = load_unchecked(problem, solver)
    needed = np.ones(len(problem.row_lower), dtype=bool)
    groups = [np.arange(len(needed))]
    while groups and limits.seconds_left:
        group = groups.pop()
        instance.set_row_bounds(group, np.full(len(group), -np.inf), np.full(len(group), np.inf))
        if instance.solve(limits).status == "infeasible":
            needed[group] = False
            continue
        instance.set_row_bounds(group, problem.row_lower[group], problem.row_upper[group])
        if len(group) > 1:
            groups += np.array_split(group, 2)
    return np.flatnonzero(needed)
