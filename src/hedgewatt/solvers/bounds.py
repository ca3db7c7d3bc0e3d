"""Bound tightening: the bounds on variables that constraints imply. They keep big-M values small and valid."""

import numpy as np

from hedgewatt.arrays import Floats, Ints, entry_rows
from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import Limits


def implied_bounds(within: Rows, lower: Floats, upper: Floats, rounds: int) -> tuple[Floats, Floats]:
    """Tighten the bounds by `rounds` of propagation: each row bounds a column, given the bounds of its others."""
    lower, upper = lower.copy(), upper.copy()
    matrix = within.matrix.copy()
    matrix.eliminate_zeros()
    rows, columns = entry_rows(matrix), matrix.indices
    for _ in range(rounds):
        for slopes, limits in ((matrix.data, within.upper), (-matrix.data, -within.lower)):
            least = slopes * np.where(slopes > 0, lower[columns], upper[columns])
            infinite = np.isinf(least)
            least[infinite] = 0
            others = np.bincount(rows, least, len(limits))[rows] - least
            others_finite = np.bincount(rows, infinite, len(limits))[rows] == infinite
            implied = np.where(others_finite, limits[rows] - others, np.inf) / slopes
            np.minimum.at(upper, columns[slopes > 0], implied[slopes > 0])
            np.maximum.at(lower, columns[slopes < 0], implied[slopes < 0])
    return np.minimum(lower, upper), np.maximum(lower, upper)


def variable_ranges(
    problem: Problem, columns: Ints, limits: Limits, solver: SolverName = "auto"
) -> tuple[Floats, Floats]:
    """Minimise and maximise each of `columns` over an LP without costs. Where that fails, return the column's bound."""
    instance = load(problem, solver, scale="cost")
    sides = problem.lower[columns], problem.upper[columns]
    for at, column in enumerate(columns[:, None]):
        for sign, side in zip((1.0, -1.0), sides, strict=True):
            instance.set_costs(column, np.array([sign]))
            if (solution := instance.solve(limits)).status == "optimal":
                side[at] = sign * solution.objective
        instance.set_costs(column, np.zeros(1))
    return sides
