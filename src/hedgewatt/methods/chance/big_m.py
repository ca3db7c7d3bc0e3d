"""Big Ms: the most by which a feasible plan can violate a side in a scenario that is given up.

The bounds of the variables give a first M. Then, as Song, Luedtke and Küçükyavuz (2014) observe, of any scenarios
whose probability exceeds the risk, one must be kept. So each pair of scenarios s and t has a continuous knapsack:

    M_st = max -margin_s(x)   subject to   margin_t(x) >= 0,   lower <= x <= upper

A valid M_s is the least value such that the scenarios t with M_st <= M_s have a probability above the risk.
"""

import numpy as np

from hedgewatt.arrays import Floats, Ints
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.bounds import implied_bounds
from hedgewatt.solvers.problem import Problem, Rows

MASS_TOLERANCE = 1e-9
"""Probabilities that differ by less are equal."""

TIGHTENING_EFFORT = 1e8
"""The most numbers that the knapsacks look at, for one group of constraints."""

_PROPAGATION_ROUNDS = 4
_BATCH_SIZE = 1_000_000
"""About so many of those numbers are held at once."""

_LARGE_BOUND = 1e9
"""It stands for an infinite bound while a multiplier is chosen. Any multiplier is valid, so the M stays valid."""


def quantiles(values: Floats, mass: Floats, risk: float) -> Floats:
    """Find in each column the least value that is exceeded with a probability of at most `risk`."""
    order = np.argsort(-values, axis=0, kind="stable")
    exceeding = np.minimum((np.cumsum(mass[order], axis=0) <= risk + MASS_TOLERANCE).sum(axis=0), len(values) - 1)
    columns = np.arange(values.shape[1])
    return np.asarray(values[order[exceeding, columns], columns])


def big_ms(margins: Affine, sides: Ints, mass: Floats, risk: float, hard: Problem, effort: float) -> Floats:
    """Bound how negative each margin can be, given the `hard` constraints. A bound may be infinite.

    Margin k is that of the side `sides[k]` in a scenario of probability `mass[k]`.
    """
    if not len(margins):
        return np.empty(0)
    rows = Rows(hard.matrix, hard.row_lower, hard.row_upper)
    lower, upper = implied_bounds(rows, hard.lower, hard.upper, _PROPAGATION_ROUNDS)
    big_m = -margins.extremes(lower, upper)[0]
    order = np.argsort(sides, kind="stable")
    for side in np.split(order, np.flatnonzero(np.diff(sides[order])) + 1):
        matrix = margins.matrix[side]
        columns = np.unique(matrix.indices)
        work = len(side) ** 2 * len(columns)
        if 0 < work <= effort:
            effort -= work
            dense, offset = matrix[:, columns].toarray(), margins.offset[side]
            for batch in np.array_split(np.arange(len(side)), min(work // _BATCH_SIZE + 1, len(side))):
                pairs = _knapsacks(dense[batch], offset[batch], dense, offset, lower[columns], upper[columns])
                big_m[side[batch]] = np.minimum(big_m[side[batch]], -quantiles(-pairs.T, mass[side], risk))
    return np.where(big_m > 1e-9, big_m, 0)


def _knapsacks(a: Floats, a0: Floats, b: Floats, b0: Floats, lower: Floats, upper: Floats) -> Floats:
    """Bound -(a x + a0) over the x within their bounds that have b x + b0 >= 0, for each row of a and each row of b.

    Any multiplier y >= 0 gives a bound: the maximum of (y b - a) x + y b0 - a0. That is convex in y, with a kink
    wherever a coefficient changes sign, and least at the first kink after which it rises.
    """
    a = a[:, None, :]
    low, high = np.maximum(lower, -_LARGE_BOUND), np.minimum(upper, _LARGE_BOUND)
    kinks = np.maximum(np.divide(a, b, out=np.zeros((len(a), *b.shape)), where=b != 0), 0)
    order = np.argsort(kinks, axis=2)
    jumps = np.take_along_axis(np.broadcast_to(np.abs(b) * (high - low), kinks.shape), order, axis=2)
    first_slope = b0 + np.minimum(b * low, b * high).sum(axis=1)
    falling = (first_slope[:, None] + np.cumsum(jumps, axis=2) < 0).sum(axis=2, keepdims=True)
    best_kink = np.take_along_axis(order, np.minimum(falling, b.shape[1] - 1), axis=2)
    multiplier = np.take_along_axis(kinks, best_kink, axis=2) * (first_slope < 0)[:, None]
    coefficients = multiplier * b - a
    x = np.where(np.abs(coefficients) <= 1e-13 * np.abs(a), 0, np.where(coefficients > 0, upper, lower))
    return np.asarray((coefficients * x).sum(axis=2) + multiplier[:, :, 0] * b0 - a0[:, None])
