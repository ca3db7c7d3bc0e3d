"""Linear constraints on where the parameters can lie, and sampling within them.

Draws that fall outside are rejected. Where too few fall inside, as with an equality, a hit-and-run walk
(Smith 1984) spreads points evenly instead. Either way the mean moves, so the points are then resampled
with weights that bring it back (exponential tilting).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from hedgewatt.arrays import Bools, Floats, Sparse
from hedgewatt.errors import InputError

_TOLERANCE = 1e-7
_MIN_ACCEPTANCE = 0.02
"""Rejection is given up when a smaller share of the draws falls inside."""


@dataclass(frozen=True, eq=False)
class Support:
    """The polyhedron lower <= matrix @ outcome <= upper."""

    matrix: Sparse
    lower: Floats
    upper: Floats

    @property
    def constrained(self) -> Bools:
        """Whether each entry appears in a constraint."""
        return np.bincount(self.matrix.indices, minlength=self.matrix.shape[1]) > 0

    def holds(self, outcomes: Floats, sizes: Floats) -> Bools:
        """Whether each outcome is inside, to a tolerance relative to `sizes`, the typical magnitude of each entry."""
        activity = outcomes @ self.matrix.T
        slack = _TOLERANCE * (sizes + np.abs(outcomes)) @ abs(self.matrix).T
        return np.asarray(((activity >= self.lower - slack) & (activity <= self.upper + slack)).all(axis=1))


def rejection_sample(holds: Callable[[Floats], Bools], draw: Callable[[int], Floats], count: int) -> Floats | None:
    """Draw `count` outcomes for which `holds` is true. Return None if too few of the draws are accepted."""
    kept: list[Floats] = []
    batch = max(count, 2000)
    while sum(map(len, kept)) < count:
        drawn = draw(batch)
        kept.append(drawn[holds(drawn)])
        if sum(map(len, kept)) < _MIN_ACCEPTANCE * batch * len(kept):
            return None
    return np.concatenate(kept)[:count]


def hit_and_run(support: Support, lower: Floats, upper: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw points uniformly from the support within finite bounds, for the entries that the support touches.

    Each point takes a walk of its own from the centre. A step picks a random direction, and then a uniform point on
    the chord through the polytope in that direction.
    """
    from scipy.linalg import null_space

    # Map the bounds to the unit cube, where the walk mixes faster, and give every row the length 1.
    width = np.where(upper > lower, upper - lower, np.where(lower != 0, np.abs(lower), 1))
    rows = np.vstack([support.matrix[:, np.flatnonzero(support.constrained)].toarray(), np.eye(len(lower))])
    low = np.append(support.lower, lower) - rows @ lower
    high = np.append(support.upper, upper) - rows @ lower
    equal = low == high
    rows = rows * width
    lengths = np.where(rows.any(axis=1), np.linalg.norm(rows, axis=1), 1)
    rows = rows / lengths[:, None]
    low, high = low / lengths, high / lengths

    above, below = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    faces = np.vstack([rows[above], -rows[below]])
    limits = np.append(high[above], -low[below])
    points = np.tile(_chebyshev_centre(faces, limits, rows[equal], low[equal]), (count, 1))
    basis = null_space(rows[equal]) if equal.any() else np.eye(len(lower))
    for _ in range(30 * basis.shape[1]):
        direction = rng.standard_normal((count, basis.shape[1])) @ basis.T
        rate = direction @ faces.T / np.maximum(limits - points @ faces.T, 1e-14)
        points += direction * rng.uniform(1 / rate.min(axis=1), 1 / rate.max(axis=1))[:, None]
    return np.asarray(lower + points * width)


def _chebyshev_centre(faces: Floats, limits: Floats, equalities: Floats, values: Floats) -> Floats:
    """The point of the unit cube farthest inside faces @ x <= limits, subject to equalities @ x = values."""
    from scipy.optimize import linprog

    cost = np.append(np.zeros(faces.shape[1]), -1)  # the last variable is the radius
    faces = np.column_stack([faces, np.linalg.norm(faces, axis=1)])
    equalities = np.column_stack([equalities, np.zeros(len(values))])
    solution = linprog(cost, faces, limits, equalities, values, bounds=(0, 1)).x
    if solution is None or solution[-1] < _TOLERANCE:
        raise InputError(
            "The constraints of add_support leave no room between the parameters' bounds. "
            "Loosen them, and write any two that make an equality as one constraint with ==."
        )
    return np.asarray(solution[:-1])


def tilted_weights(points: Floats, mean: Floats, sizes: Floats) -> Floats:
    """The weights of maximum entropy under which the points have nearly this mean."""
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
