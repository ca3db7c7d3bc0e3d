"""Estimating the probability of a rectangle: on fixed points to optimise over it, and on new ones to check a plan."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri, ndtri_exp

from hedgewatt.arrays import Floats, sparse
from hedgewatt.methods.chance.joint_normal.rectangles import MAX_DISTANCE, Faces, Rectangle
from hedgewatt.methods.chance.normal import margin_distribution, std_of
from hedgewatt.methods.chance.sides import ConstraintSides
from hedgewatt.solvers.problem import Rows
from hedgewatt.solvers.protocol import Limits
from hedgewatt.uncertainty.covariance import symmetric_root

if TYPE_CHECKING:
    from hedgewatt.gaussian.integrand import Integrand

_LOG_CERTAIN = -1e-7
"""A probability whose logarithm is above this counts as 1, and has no gradient."""

_SMALLEST_SLOPE = 1e-6
"""A smaller coefficient of a cut is too small for a solver."""

_FEWEST_POINTS = 2**12
_LEAST_WORK = 2**21
_MOST_WORK = 2**25
"""Work is points times dimensions, for one estimate."""

_RARE = 0.02
"""Below this sum of the faces' risks, importance sampling is tried too."""


def target_error(level: float) -> float:
    """Choose the error to aim for in a probability near `level`."""
    risk = min(level, 1 - level)
    return max(0.002 * risk, min(0.02 * risk, 1e-4), 5e-6)


@dataclass(frozen=True, eq=False)
class ProbabilityValue:
    """The oracle's answer for one plan.

    `slack` is the reliability index minus its target, and `error` is the error of that. `gradient` is the index's
    gradient in the `distances` of the faces.
    """

    slack: float
    error: float
    distances: Floats
    gradient: Floats

    def cut(self, rectangle: Rectangle, width: int) -> Rows:
        """Linearise the constraint here. A term whose slope is too small is replaced by the most that it can add."""
        kept = self.gradient > _SMALLEST_SLOPE
        lower = self.gradient @ self.distances - self.slack - MAX_DISTANCE * self.gradient[~kept].sum()
        columns = np.append(rectangle.columns[kept], rectangle.slack_column)
        row = sparse(np.append(self.gradient[kept], -1), np.zeros_like(columns), columns, (1, width))
        return Rows(row, np.array([lower]), np.array([np.inf]))


@dataclass(frozen=True, eq=False)
class ProbabilityOracle:
    """Estimates a rectangle's reliability index on points that stay fixed, so that it is smooth in the plan."""

    rectangle: Rectangle
    integrand: "Integrand"
    points: int
    threads: int

    @classmethod
    def near(cls, rectangle: Rectangle, values: Floats, limits: Limits, effort: float = 0.0) -> "ProbabilityOracle":
        """Take enough points to meet the target error near this plan, within the share `effort` of the most work.

        Without effort, the oracle has the fewest points.
        """
        distances = rectangle.distances.at(values)
        dimensions = len(rectangle.faces.correlation)
        integrand = rectangle.faces.integrand(distances, limits.seed)
        points = _FEWEST_POINTS
        while 2 * points * dimensions <= effort * _MOST_WORK and limits.seconds_left:
            if 2 * points * max(dimensions, 32) > _LEAST_WORK:
                estimate = integrand.estimate(*rectangle.faces.limits(distances), points, workers=limits.threads)
                if estimate.error <= target_error(estimate.value):
                    break
            points *= 2
        return cls(rectangle, integrand, points, limits.threads)

    def evaluate(self, values: Floats) -> ProbabilityValue:
        rectangle = self.rectangle
        lower, upper = rectangle.faces.limits(rectangle.distances.at(values))
        distances = np.append(-lower, upper)[rectangle.present]
        estimate = self.integrand.estimate(lower, upper, self.points, gradient=True, workers=self.threads)
        index = float(ndtri_exp(min(estimate.log_value, _LOG_CERTAIN)))
        by_lower, by_upper = estimate.log_grad_lower, estimate.log_grad_upper
        if not -math.inf < estimate.log_value < _LOG_CERTAIN or by_lower is None or by_upper is None:
            return ProbabilityValue(max(index - rectangle.target, -1e3), 0.0, distances, np.zeros(len(distances)))
        scale = math.exp(estimate.log_value + index**2 / 2) * math.sqrt(2 * math.pi)  # d index / d log probability
        gradient = scale * np.maximum(np.append(-by_lower, by_upper)[rectangle.present], 0)
        return ProbabilityValue(index - rectangle.target, scale * estimate.log_error, distances, gradient)


def joint_probability(sides: ConstraintSides, values: Floats, limits: Limits) -> tuple[float, float]:
    """Estimate the probability that all the sides hold under a plan, and its error."""
    means, loadings = margin_distribution(sides, values)
    random = np.isfinite(means)
    if (means == -np.inf).any() or not random.any():
        return float((means > 0).all()), 0.0
    distances = means[random] / std_of(loadings)[random]
    return independent_estimate(Faces.of(loadings[random]), distances, limits, limits.seed + 2)


def independent_estimate(faces: Faces, distances: Floats, limits: Limits, seed: int) -> tuple[float, float]:
    """Estimate a probability and its error. With a `seed` of its own, the points differ from the oracle's."""
    integrand = faces.integrand(distances, seed)
    lower, upper = faces.limits(distances)
    points = 4 * _FEWEST_POINTS
    while True:
        estimate = integrand.estimate(lower, upper, points, workers=limits.threads)
        if estimate.error <= target_error(estimate.value) / 2:
            return estimate.value, estimate.error
        if 4 * points * len(lower) > 2 * _MOST_WORK or not limits.seconds_left:
            break
        points *= 4
    if ndtr(np.append(lower, -upper)).sum() > _RARE:
        return estimate.value, estimate.error
    sampled = _importance_sampling(faces, lower, upper, seed)
    return min((estimate.value, estimate.error), sampled, key=lambda pair: pair[1])


def _importance_sampling(faces: Faces, lower: Floats, upper: Floats, seed: int) -> tuple[float, float]:
    """Draw outcomes beyond one face or another, and weight each by one over the number of faces that it is beyond.

    The error is then small beside the risk, however small that is (Owen, Maximov and Chertkov 2019).
    """
    rng = np.random.default_rng(seed)
    risks = ndtr(np.append(lower, -upper))
    count = _LEAST_WORK // max(len(lower), 32)
    correlation_root = symmetric_root(faces.correlation)
    shares = []
    for _ in range(4):
        face = rng.choice(len(risks), count, p=risks / risks.sum())
        above, dimension = np.divmod(face, len(lower))
        beyond = ndtri((1 - rng.random(count)) * risks[face]) * (1 - 2 * above)
        noise = rng.standard_normal((count, len(lower))) @ correlation_root
        noise += (beyond - noise[np.arange(count), dimension])[:, None] * faces.correlation[dimension]
        shares.append(1 / np.maximum(((noise < lower) | (noise > upper)).sum(axis=1), 1))
    weights = risks.sum() * np.concatenate(shares)
    return 1 - float(weights.mean()), 3 * float(weights.std()) / math.sqrt(len(weights))
