"""A joint constraint with normal right-hand sides, as the probability of a rectangle whose faces the plan moves.

Each face has a column d: its distance from the mean, in standard deviations. The probability is expressed by its
reliability index, its standard normal quantile:

    index(d) = quantile(P[-d_lower <= z <= d_upper]) >= quantile(level) + slack

By Ehrhard's inequality (1983) the index is concave in d, as the logarithm of the probability is (Prékopa 1973). But it
is much nearer to linear, so its tangents cut deeper.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

from hedgewatt.arrays import Floats, Ints, Sparse, scale_rows
from hedgewatt.methods.chance.normal import loadings_of, std_of
from hedgewatt.methods.chance.sides import ChanceBuilder, ConstraintSides, Origin
from hedgewatt.solvers.affine import Affine

if TYPE_CHECKING:
    from hedgewatt.gaussian.integrand import Integrand

MOST_SIDES = 2000
HIGHEST_LEVEL = 0.9999
"""Beyond these, the probability cannot be estimated well enough to optimise over it."""

MAX_DISTANCE = 8.0
"""A face this many standard deviations away is as good as none."""

_MIN_WIDTH = 1e-3
"""The least distance between opposite faces, in standard deviations."""

_PARALLEL = 1e-12
"""Sides whose correlation is this near to 1 or -1 share a dimension."""


def index_of(level: float) -> float:
    return float(ndtri(level))


def level_of(index: float) -> float:
    return float(ndtr(index))


@dataclass(frozen=True, eq=False)
class Faces:
    """The correlation between a rectangle's dimensions, and the face that each side belongs to.

    Sides with the same or the opposite noise share a dimension. The lower faces are numbered first, then the upper.
    """

    correlation: Floats
    of_sides: Ints

    @classmethod
    def of(cls, loadings: Sparse) -> "Faces":
        unit = scale_rows(1 / std_of(loadings), loadings)
        correlation = (unit @ unit.T).toarray()
        first_parallel = np.argmax(np.abs(correlation) > 1 - _PARALLEL, axis=1)
        kept, dimension = np.unique(first_parallel, return_inverse=True)
        upper = correlation[np.arange(len(correlation)), first_parallel] < 0
        return cls(correlation[np.ix_(kept, kept)], dimension + len(kept) * upper)

    def limits(self, distances: Floats) -> tuple[Floats, Floats]:
        """Turn the distances of the sides into the lower and the upper limits of integration."""
        nearest = np.full(2 * len(self.correlation), np.inf)
        np.minimum.at(nearest, self.of_sides, np.minimum(distances, MAX_DISTANCE))
        lower, upper = np.split(nearest, 2)
        return -lower, upper

    def correlation_between(self, faces: Ints) -> Floats:
        """Compute the correlations of the noise in the outward directions of these faces."""
        upper, dimension = np.divmod(faces, len(self.correlation))
        return np.asarray(self.correlation[np.ix_(dimension, dimension)] * np.outer(1 - 2 * upper, 1 - 2 * upper))

    def integrand(self, distances: Floats, seed: int) -> "Integrand":
        from hedgewatt.gaussian.integrand import Integrand

        return Integrand.of(self.correlation, *self.limits(distances), seed)


@dataclass(frozen=True, eq=False)
class Rectangle:
    """The constraint that the reliability index is at least `target` plus the value of `slack_column`.

    `distances` has an expression for each side. Face `present[k]` has its distance in the column `columns[k]`.
    """

    faces: Faces
    distances: Affine
    present: Ints
    columns: Ints
    slack_column: int
    target: float


def add_rectangle(builder: ChanceBuilder, sides: ConstraintSides, level: float, slack: Affine) -> Rectangle | None:
    """Add the linear relaxation of a joint constraint, and return what is left. Nothing is, if no side is random."""
    loadings = loadings_of(sides, sides.normal_terms, sides.normal_terms.coefficients.offset)
    std = std_of(loadings)
    builder.require(sides[std == 0].margins, sides[std == 0].origin)
    if not (random := std > 0).any():
        return None
    sides, std = sides[random], std[random]
    faces = Faces.of(loadings[random])
    present, face = np.unique(faces.of_sides, return_inverse=True)
    target = index_of(level)

    # Each face is as near as its nearest side, and must reach the level on its own.
    side_distances = sides.margins * (1 / std)
    distances = builder.columns(len(present), -np.inf, MAX_DISTANCE)
    builder.require(side_distances - distances[face], Origin(sides.origin.copies, sides.signs / std))
    builder.rows(distances - slack.repeated(len(present)) - target, lower=0)

    # So must each pair of opposite faces, which is narrowest when it is centred on the mean.
    dimension = present % len(faces.correlation)
    widths = distances.sum_by(dimension, len(faces.correlation))[np.bincount(dimension) == 2]
    half_width = index_of((1 + level) / 2)
    slope = math.exp((half_width**2 - target**2) / 2)
    builder.rows(widths - slack.repeated(len(widths)) * slope - 2 * half_width, lower=0)
    builder.rows(widths - min(_MIN_WIDTH, 2 * half_width), lower=0)
    return Rectangle(faces, side_distances, present, distances.positions, int(slack.positions[0]), target)
