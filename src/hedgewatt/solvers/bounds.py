"""Bounds on columns that follow from rows, which keep big Ms small and proved."""

import numpy as np

from hedgewatt.arrays import Floats, Ints, entry_rows
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import Limits


def implied_bounds(within: Rows, lower: Floats, upper: Floats, rounds: int) -> tuple[Floats, Floats]:
    """The columns' bounds, tightened by what each row allows given the bounds of its other columns."""
    lower, upper, matrix = lower.copy(), upper.copy(), within.matrix.copy()
    matrix.eliminate_zeros()
    rows, columns, count = entry_rows(matrix), matrix.indices, matrix.shape[0]
    for _ in range(rounds):
        for slopes, limits in ((matrix.data, within.upper), (-matrix.data, -within.lower)):
            least = slopes * np.where(slopes > 0, lower[columns], upper[columns])
            endless = np.isinf(least)
            least[endless] = 0
            others = np.bincount(rows, least, count)[rows] - least
            known = np.bincount(rows, endless, count)[rows] == endless
            reach = np.where(known, limits[rows] - others, np.inf) / slopes
            np.minimum.at(upper, columns[slopes > 0], reach[slopes > 0])
            np.maximum.at(lower, columns[slopes < 0], reach[slopes < 0])
    return np.minimum(lower, upper), np.maximum(lower, upper)


def ranges(problem: Problem, columns: Ints, limits: Limits) -> tuple[Floats, Floats]:
    """The least and greatest of some columns over a linear problem's rows; its own bounds where none is found."""
    instance = load(problem, scale="cost")
    sides = problem.lower[columns], problem.upper[columns]
    for at, column in enumerate(columns[:, None]):
        for sign, side in zip((1.0, -1.0), sides, strict=True):
            instance.set_costs(column, np.array([sign]))
            if (found := instance.solve(limits)).status == "optimal":
                side[at] = sign * found.objective
        instance.set_costs(column, np.zeros(1))
    return sides
