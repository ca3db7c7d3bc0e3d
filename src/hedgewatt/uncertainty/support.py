"""Linear rows that narrow where the parameters can lie, and sampling inside them.

Draws that fall outside are rejected. Where too few fall inside, as with an equality, a hit-and-run walk
(Smith 1984) spreads points evenly instead. Either way the mean moves, so the points are then resampled
with exponential weights that bring it back.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from hedgewatt.arrays import Bools, Floats, Sparse
from hedgewatt.errors import InputError

_TOLERANCE = 1e-7
_LEAST_SHARE = 0.02
"""Rejection is given up when a smaller share of the draws falls inside."""


@dataclass(frozen=True, eq=False)
class Support:
    """lower <= matrix @ outcome <= upper"""

    matrix: Sparse
    lower: Floats
    upper: Floats

    @property
    def touched(self) -> Bools:
        return np.bincount(self.matrix.indices, minlength=self.matrix.shape[1]) > 0

    def holds(self, outcomes: Floats, sizes: Floats) -> Bools:
        """`sizes` has the typical size of each entry."""
        activity = outcomes @ self.matrix.T
        slack = _TOLERANCE * (sizes + np.abs(outcomes)) @ abs(self.matrix).T
        return np.asarray(((activity >= self.lower - slack) & (activity <= self.upper + slack)).all(axis=1))


def by_rejection(holds: Callable[[Floats], Bools], draw: Callable[[int], Floats], count: int) -> Floats | None:
    kept: list[Floats] = []
    batch = max(count, 2000)
    while sum(map(len, kept)) < count:
        drawn = draw(batch)
        kept.append(drawn[holds(drawn)])
        if sum(map(len, kept)) < _LEAST_SHARE * batch * len(kept):
            return None
    return np.concatenate(kept)[:count]


def by_walking(support: Support, lower: Floats, upper: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Points spread evenly over the support within finite bounds, for the entries that the support touches."""
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    fixed = np.where(lower != 0, np.abs(lower), 1)
    width = np.where(upper > lower, upper - lower, fixed)  # the walk mixes faster in the unit cube
    rows = np.vstack([support.matrix[:, np.flatnonzero(support.touched)].toarray(), np.eye(len(lower))])
    low, high = np.append(support.lower, lower) - rows @ lower, np.append(support.upper, upper) - rows @ lower
    rows, equal = rows * width, low == high
    lengths = np.where(rows.any(axis=1), np.linalg.norm(rows, axis=1), 1)
    rows, low, high = rows / lengths[:, None], low / lengths, high / lengths
    above, below = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    faces, limits = np.vstack([rows[above], -rows[below]]), np.append(high[above], -low[below])
    centre = linprog(
        np.append(np.zeros(len(lower)), -1),
        np.column_stack([faces, np.linalg.norm(faces, axis=1)]),
        limits,
        np.column_stack([rows[equal], np.zeros(equal.sum())]),
        low[equal],
        bounds=(0, 1),
    )
    if centre.x is None or centre.x[-1] < _TOLERANCE:
        raise InputError(
            "The rows of add_support leave no room between the parameters' bounds. "
            "Loosen them, and write any two that make an equality as one row with ==."
        )
    directions = null_space(rows[equal]) if equal.any() else np.eye(len(lower))
    points = np.tile(centre.x[:-1], (count, 1))
    for _ in range(30 * directions.shape[1]):
        heading = rng.standard_normal((count, directions.shape[1])) @ directions.T
        rate = heading @ faces.T / np.maximum(limits - points @ faces.T, 1e-14)
        points += heading * rng.uniform(1 / rate.min(axis=1), 1 / rate.max(axis=1))[:, None]
    return np.asarray(lower + points * width)


def weights_for_mean(points: Floats, mean: Floats, sizes: Floats) -> Floats:
    """The weights of most entropy under which the points have nearly this mean."""
    from scipy.optimize import minimize

    spread = points.std(axis=0)
    varies = spread > _TOLERANCE * sizes
    scaled = (points - mean)[:, varies] / spread[varies]
    ridge = 5e-3  # keeps the weights spread out when the mean lies on a face

    def dual(tilt: Floats) -> tuple[float, Floats]:
        score = scaled @ tilt
        return float(logsumexp(score) + ridge * tilt @ tilt / 2), softmax(score) @ scaled + ridge * tilt

    tilt = minimize(dual, np.zeros(varies.sum()), jac=True, method="L-BFGS-B").x if varies.any() else np.zeros(0)
    return np.asarray(softmax(scaled @ tilt))
