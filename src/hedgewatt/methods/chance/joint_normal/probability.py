"""Measuring the probability of a rectangle: smoothly, to steer by; and afresh, to check a plan."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri, ndtri_exp

from hedgewatt.arrays import Floats, sparse
from hedgewatt.methods.chance.joint_normal.rectangles import FAR, Faces, Rectangle
from hedgewatt.methods.chance.marginals import Laws
from hedgewatt.methods.chance.normal import deviations, margins_at
from hedgewatt.methods.chance.sides import Sides
from hedgewatt.solvers.problem import Rows
from hedgewatt.solvers.protocol import Limits
from hedgewatt.uncertainty.covariance import root

if TYPE_CHECKING:
    from hedgewatt.gaussian.integrand import Integrand

_CERTAIN, _SLIGHT = -1e-7, 1e-6
_FEWEST_POINTS, _LEAST_WORK, _MOST_WORK = 2**12, 2**21, 2**25
"""Work is points times dimensions, for one estimate."""

_RARE = 0.02
"""Below this sum of the faces' risks, failures are sampled directly."""


def tolerance(level: float) -> float:
    """The error to aim for in a probability near `level`."""
    risk = min(level, 1 - level)
    return max(0.002 * risk, min(0.02 * risk, 1e-4), 5e-6)


@dataclass(frozen=True, eq=False)
class ProbabilityValue:
    """By how much a plan's index exceeds the target, with its error, the faces' distances and its slopes in them."""

    spare: float
    error: float
    distances: Floats
    slopes: Floats

    def tangent(self, rectangle: Rectangle, width: int) -> Rows:
        """A slope too slight for a solver is replaced by the most that it can add."""
        kept = self.slopes > _SLIGHT
        least = self.slopes @ self.distances - self.spare - FAR * self.slopes[~kept].sum()
        columns = np.append(rectangle.columns[kept], rectangle.spare)
        row = sparse(np.append(self.slopes[kept], -1), np.zeros_like(columns), columns, (1, width))
        return Rows(row, np.array([least]), np.array([np.inf]))


@dataclass(frozen=True, eq=False)
class ProbabilityOracle:
    """A rectangle's index on points that stay fixed, so that it is a smooth function of the plan."""

    rectangle: Rectangle
    integrand: "Integrand"
    points: int
    threads: int

    @classmethod
    def rough(cls, rectangle: Rectangle, values: Floats, limits: Limits) -> "ProbabilityOracle":
        integrand = rectangle.faces.integrand(rectangle.distances.at(values), limits.seed)
        return cls(rectangle, integrand, _FEWEST_POINTS, limits.threads)

    @classmethod
    def fine(cls, rectangle: Rectangle, values: Floats, limits: Limits, effort: float) -> "ProbabilityOracle":
        """With enough points to meet the tolerance near this plan, or else with this share of the most work."""
        distances, size = rectangle.distances.at(values), len(rectangle.faces.correlation)
        integrand, points = rectangle.faces.integrand(distances, limits.seed), _FEWEST_POINTS
        while 2 * points * size <= effort * _MOST_WORK and limits.seconds_left:
            if 2 * points * max(size, 32) > _LEAST_WORK:
                found = integrand.estimate(*rectangle.faces.limits(distances), points, workers=limits.threads)
                if found.error <= tolerance(found.value):
                    break
            points *= 2
        return cls(rectangle, integrand, points, limits.threads)

    def read(self, values: Floats) -> ProbabilityValue:
        own = self.rectangle
        lower, upper = own.faces.limits(own.distances.at(values))
        found = self.integrand.estimate(lower, upper, self.points, gradient=True, workers=self.threads)
        index, distances = float(ndtri_exp(min(found.log_value, _CERTAIN))), np.append(-lower, upper)[own.present]
        if not -math.inf < found.log_value < _CERTAIN or found.log_grad_lower is None or found.log_grad_upper is None:
            return ProbabilityValue(max(index - own.target, -1e3), 0.0, distances, np.zeros(len(distances)))
        scale = math.exp(found.log_value + index**2 / 2) * math.sqrt(2 * math.pi)
        slopes = scale * np.maximum(np.append(-found.log_grad_lower, found.log_grad_upper)[own.present], 0)
        return ProbabilityValue(index - own.target, scale * found.log_error, distances, slopes)


def joint_probability(sides: Sides, laws: Laws, values: Floats, limits: Limits) -> tuple[float, float]:
    """That all the sides hold under a plan, and its error."""
    means, loaded = margins_at(sides, laws, values)
    if (means == -np.inf).any() or not (noisy := np.isfinite(means)).any():
        return float((means > 0).all()), 0.0
    return afresh(Faces.of(loaded[noisy]), means[noisy] / deviations(loaded)[noisy], limits, limits.seed + 2)


def afresh(faces: Faces, distances: Floats, limits: Limits, seed: int) -> tuple[float, float]:
    """A probability and its error, on other points than the search has used."""
    integrand, points, (lower, upper) = faces.integrand(distances, seed), 4 * _FEWEST_POINTS, faces.limits(distances)
    while True:
        found = integrand.estimate(lower, upper, points, workers=limits.threads)
        if found.error <= tolerance(found.value) / 2:
            return found.value, found.error
        if 4 * points * len(lower) > 2 * _MOST_WORK or not limits.seconds_left:
            break
        points *= 4
    if ndtr(np.append(lower, -upper)).sum() > _RARE:
        return found.value, found.error
    return min((found.value, found.error), _by_failures(faces, lower, upper, seed), key=lambda pair: pair[1])


def _by_failures(faces: Faces, lower: Floats, upper: Floats, seed: int) -> tuple[float, float]:
    """Draw outcomes beyond one face or another, and count each once among all the faces that it is beyond.

    The error is then small beside the risk, however small that is (Owen, Maximov and Chertkov 2019).
    """
    rng, size, risks = np.random.default_rng(seed), len(lower), ndtr(np.append(lower, -upper))
    count, shape = _LEAST_WORK // max(size, 32), root(faces.correlation)
    shares = []
    for _ in range(4):
        face = rng.choice(len(risks), count, p=risks / risks.sum())
        above, dimension = np.divmod(face, size)
        beyond = ndtri((1 - rng.random(count)) * risks[face]) * (1 - 2 * above)
        noise = rng.standard_normal((count, size)) @ shape
        noise += (beyond - noise[np.arange(count), dimension])[:, None] * faces.correlation[dimension]
        shares.append(1 / np.maximum(((noise < lower) | (noise > upper)).sum(axis=1), 1))
    weights = risks.sum() * np.concatenate(shares)
    return 1 - float(weights.mean()), 3 * float(weights.std()) / math.sqrt(len(weights))
