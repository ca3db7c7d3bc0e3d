"""SCIP (Bolusani and others 2024) for integers, cones and bilinear terms, and its simplex solver SoPlex for LPs."""

from hedgewatt.solvers.base import check_coefficients
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Instance
from hedgewatt.solvers.scip.integer import ScipInstance
from hedgewatt.solvers.scip.linear import SoplexInstance

_SMALLEST, _LARGEST = 1e-9, 1e20
"""SCIP drops coefficients up to the first, and takes the second for infinity."""


def load(problem: Problem) -> Instance:
    is_lp = not problem.features
    check_coefficients(problem, "SCIP", 0 if is_lp else _SMALLEST, _LARGEST)
    return SoplexInstance(problem) if is_lp else ScipInstance(problem)
