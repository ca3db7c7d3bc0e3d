"""How far a side can be broken in a scenario that is given up.

The bounds of the columns give a first answer. Then, as Song, Luedtke and Küçükyavuz (2014) observe, of any scenarios
with more mass than the risk one must be kept. So the most that a side can be broken while it holds in another scenario,
a continuous knapsack, gives a bound for each pair, and their quantile is valid.
"""

import numpy as np

from hedgewatt.arrays import Floats, Ints
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.bounds import implied_bounds
from hedgewatt.solvers.problem import Problem, Rows

MASS = 1e-9
"""Probabilities that differ by less are equal."""

EFFORT = 1e8
"""The most numbers that tightening looks at, for one group of rows."""

_ROUNDS, _AT_ONCE, _FAR, _NOISE = 4, 1_000_000, 1e9, 1e-9


def quantiles(values: Floats, mass: Floats, risk: float) -> Floats:
    """For each column, the least value that is exceeded with a probability of at most `risk`."""
    order = np.argsort(-values, axis=0, kind="stable")
    passed = np.minimum((np.cumsum(mass[order], axis=0) <= risk + MASS).sum(axis=0), len(values) - 1)
    columns = np.arange(values.shape[1])
    return np.asarray(values[order[passed, columns], columns])


def big_ms(margins: Affine, sides: Ints, mass: Floats, risk: float, sure: Problem, effort: float) -> Floats:
    """For each margin, the most by which a feasible plan can make it negative. It may be infinite.

    The margins of one of `sides` are its scenarios, and each has a `mass`.
    """
    if not len(margins):
        return np.empty(0)
    lower, upper = implied_bounds(Rows(sure.matrix, sure.row_lower, sure.row_upper), sure.lower, sure.upper, _ROUNDS)
    lifts = -margins.extremes(lower, upper)[0]
    order = np.argsort(sides, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(sides[order])) + 1):
        matrix = margins.matrix[own]
        columns = np.unique(matrix.indices)
        if (work := len(own) ** 2 * len(columns)) <= effort and work:
            effort -= work
            dense, offset = matrix[:, columns].toarray(), margins.offset[own]
            for some in np.array_split(np.arange(len(own)), min(work // _AT_ONCE + 1, len(own))):
                pairs = _while_holding(dense[some], offset[some], dense, offset, lower[columns], upper[columns])
                lifts[own[some]] = np.minimum(lifts[own[some]], -quantiles(-pairs.T, mass[own], risk))
    return np.where(lifts > _NOISE, lifts, 0)


def _while_holding(a: Floats, a0: Floats, b: Floats, b0: Floats, lower: Floats, upper: Floats) -> Floats:
    """For each pair, a bound on -(a x + a0) over the x within their bounds that have b x + b0 >= 0.

    Any price y >= 0 gives one: the most of (y b - a) x + y b0 - a0. That is convex in y, with a kink wherever a
    coefficient changes sign, and least at the first kink after which it rises.
    """
    low, high, a = np.maximum(lower, -_FAR), np.minimum(upper, _FAR), a[:, None, :]
    kinks = np.maximum(np.divide(a, b, out=np.zeros((len(a), *b.shape)), where=b != 0), 0)
    order = np.argsort(kinks, axis=2)
    jumps = np.take_along_axis(np.broadcast_to(np.abs(b) * (high - low), kinks.shape), order, axis=2)
    first = b0 + np.minimum(b * low, b * high).sum(axis=1)
    turn = np.minimum((first[:, None] + np.cumsum(jumps, axis=2) < 0).sum(axis=2, keepdims=True), b.shape[1] - 1)
    price = np.take_along_axis(kinks, np.take_along_axis(order, turn, axis=2), axis=2) * (first < 0)[:, None]
    slopes = price * b - a
    ends = np.where(np.abs(slopes) <= 1e-13 * np.abs(a), 0, np.where(slopes > 0, upper, lower))
    return np.asarray((slopes * ends).sum(axis=2) + price[:, :, 0] * b0 - a0[:, None])
