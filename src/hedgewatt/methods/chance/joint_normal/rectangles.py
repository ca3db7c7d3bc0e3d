"""Joint sides with normal right-hand sides: the probability of a rectangle whose faces the plan moves.

Each face has a column: its distance from the mean, in standard deviations. The probability is measured by its index,
the normal quantile of it. By Ehrhard's inequality (1983) the index is concave in the distances, as the logarithm is
(Prékopa 1973), but it is much nearer to linear, so its tangents cut deeper.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

from hedgewatt.arrays import Floats, Ints, Sparse, rows_times
from hedgewatt.methods.chance.marginals import Laws
from hedgewatt.methods.chance.normal import deviations, loadings, noisy_terms
from hedgewatt.methods.chance.origins import Origin, TracedDraft
from hedgewatt.methods.chance.sides import Sides
from hedgewatt.solvers.affine import Affine

if TYPE_CHECKING:
    from hedgewatt.gaussian.integrand import Integrand

MOST_SIDES = 2000
HIGHEST_LEVEL = 0.9999
"""Beyond these, the probability cannot be measured well enough to steer by."""

FAR = 8.0
"""A face this many standard deviations away is as good as none."""

_NARROWEST, _PARALLEL = 1e-3, 1e-12


def index_of(level: float) -> float:
    return float(ndtri(level))


def level_of(index: float) -> float:
    return float(ndtr(index))


@dataclass(frozen=True, eq=False)
class Faces:
    """Sides with the same or the opposite noise share a dimension. Lower faces come first, then the upper ones."""

    correlation: Floats
    of_sides: Ints

    @classmethod
    def of(cls, loaded: Sparse) -> "Faces":
        unit = rows_times(1 / deviations(loaded), loaded)
        correlation = (unit @ unit.T).toarray()
        first = np.argmax(np.abs(correlation) > 1 - _PARALLEL, axis=1)
        kept, dimension = np.unique(first, return_inverse=True)
        upper = correlation[np.arange(len(first)), first] < 0
        return cls(correlation[np.ix_(kept, kept)], dimension + len(kept) * upper)

    def limits(self, distances: Floats) -> tuple[Floats, Floats]:
        nearest = np.full(2 * len(self.correlation), np.inf)
        np.minimum.at(nearest, self.of_sides, np.minimum(distances, FAR))
        lower, upper = np.split(nearest, 2)
        return -lower, upper

    def between(self, faces: Ints) -> Floats:
        """The correlations of the noise that pushes through each of these faces."""
        upper, dimension = np.divmod(faces, len(self.correlation))
        return np.asarray(self.correlation[np.ix_(dimension, dimension)] * np.outer(1 - 2 * upper, 1 - 2 * upper))

    def integrand(self, distances: Floats, seed: int) -> "Integrand":
        from hedgewatt.gaussian.integrand import Integrand

        return Integrand.of(self.correlation, *self.limits(distances), seed)


@dataclass(frozen=True, eq=False)
class Rectangle:
    """Its index must be at least `target` plus the column `spare`. Face `present[k]` has the column `columns[k]`."""

    faces: Faces
    distances: Affine
    present: Ints
    columns: Ints
    spare: int
    target: float


def hold_jointly(builder: TracedDraft, sides: Sides, laws: Laws, level: float, spare: Affine) -> Rectangle | None:
    """Add what is linear: each side alone, and each pair of opposite faces, must reach the level."""
    terms = noisy_terms(sides, laws)
    loaded = loadings(sides, terms, terms.coefficients.offset, laws)
    std, target = deviations(loaded), index_of(level)
    builder.hold(sides[std == 0].margins, sides[std == 0].origin)
    if not (noisy := std > 0).any():
        return None
    sides, std, faces = sides[noisy], std[noisy], Faces.of(loaded[noisy])
    present, face = np.unique(faces.of_sides, return_inverse=True)
    reach, distances = builder.columns(len(present), -np.inf, FAR), sides.margins * (1 / std)
    builder.hold(distances - reach[face], Origin(sides.origin.copies, sides.signs / std))
    builder.rows(reach - spare.repeated(len(present)) - target, lower=0)

    dimension = present % len(faces.correlation)
    widths = reach.summed(dimension, len(faces.correlation))[np.bincount(dimension) == 2]
    half = index_of((1 + level) / 2)
    slope = math.exp((half**2 - target**2) / 2)
    builder.rows(widths - spare.repeated(len(widths)) * slope - 2 * half, lower=0)
    builder.rows(widths - min(_NARROWEST, 2 * half), lower=0)
    return Rectangle(faces, distances, present, reach.positions, int(spare.positions[0]), target)
