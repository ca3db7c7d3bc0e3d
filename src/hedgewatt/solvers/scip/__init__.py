"""SCIP (Bolusani and others 2024) for integer problems, and its simplex solver SoPlex for continuous ones."""

from hedgewatt.solvers.protocol import Instance, Problem
from hedgewatt.solvers.scip.integer import IntegerInstance
from hedgewatt.solvers.scip.linear import LinearInstance
from hedgewatt.solvers.scip.shared import check_numbers


def load(problem: Problem) -> Instance:
    check_numbers(problem)
    return IntegerInstance(problem) if problem.integer.any() else LinearInstance(problem)
