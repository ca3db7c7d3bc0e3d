"""Finding a small set of rows that makes a problem infeasible."""

import numpy as np

from hedgewatt.arrays import Ints
from hedgewatt.solvers.choice import SolverName, load, load_unchecked
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Conflict, Limits


def find_conflict(problem: Problem, solver: SolverName, limits: Limits) -> Conflict | None:
    """The solver's own conflict where the relaxation is infeasible too; otherwise one that needs integrality."""
    problem = problem.costless()
    relaxation = load(problem.relaxed(), solver)
    if relaxation.solve(limits).status == "infeasible" and (conflict := relaxation.conflict(limits)):
        return conflict
    rows = _filter_rows(problem, solver, limits)
    if len(rows) == len(problem.row_lower) and load(problem, solver).solve(limits).status != "infeasible":
        return None
    return Conflict(rows, np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64))


def _filter_rows(problem: Problem, solver: SolverName, limits: Limits) -> Ints:
    """Drop ever smaller runs of rows for as long as the rest stay infeasible (Guieu and Chinneck 1999).

    Whenever the time runs out, the rows that remain are still a conflict, if not a least one.
    """
    instance = load_unchecked(problem, solver)
    needed = np.ones(len(problem.row_lower), dtype=bool)
    runs = [np.arange(len(needed))]
    while runs and limits.seconds_left:
        run = runs.pop()
        instance.set_row_bounds(run, np.full(len(run), -np.inf), np.full(len(run), np.inf))
        if instance.solve(limits).status == "infeasible":
            needed[run] = False
            continue
        instance.set_row_bounds(run, problem.row_lower[run], problem.row_upper[run])
        if len(run) > 1:
            runs += np.array_split(run, 2)
    return np.flatnonzero(needed)
