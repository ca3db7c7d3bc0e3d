"""Functions that are affine in the outcome, with coefficients that are affine in what is decided today."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, entry_rows, row_entries, sparse, summing
from hedgewatt.solvers.affine import Affine, joined
from hedgewatt.uncertainty.covariance import NOISE


@dataclass(frozen=True, eq=False)
class Forms:
    """Function i is level[i] plus, for each k with owners[k] = i, slopes[k] times the deviation entries[k].

    Only the slopes that can differ from zero are kept, in the order of their owners and entries.
    """

    level: Affine
    owners: Ints
    entries: Ints
    slopes: Affine

    @classmethod
    def of(cls, level: Affine, owners: Ints, entries: Ints, slopes: Affine) -> "Forms":
        """Slopes of one owner and entry add up."""
        span = int(entries.max(initial=0)) + 1
        places, which = np.unique(owners.astype(np.int64) * span + entries, return_inverse=True)
        merged = slopes.summed(which, len(places))
        kept = np.flatnonzero(merged.lengths)
        return cls(level, places[kept] // span, places[kept] % span, merged[kept])

    @classmethod
    def certain(cls, level: Affine) -> "Forms":
        return cls(level, np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), level[:0])

    def __len__(self) -> int:
        return len(self.level)

    @cached_property
    def uncertain(self) -> Bools:
        return np.bincount(self.owners, minlength=len(self)) > 0

    @cached_property
    def _owned(self) -> Sparse:
        return summing(self.owners, len(self))

    def slopes_of(self, functions: Ints) -> tuple[Ints, Ints]:
        """The positions of their slopes, and for each of those its place in `functions`."""
        positions, starts = row_entries(self._owned, functions)
        return positions, np.repeat(np.arange(len(functions)), np.diff(starts))

    def mixed(self, weights: Sparse) -> "Forms":
        """weights @ these functions"""
        positions, terms = self.slopes_of(weights.indices.astype(np.int64))
        slopes = self.slopes[positions] * weights.data[terms]
        return Forms.of(self.level.combined(weights), entry_rows(weights)[terms], self.entries[positions], slopes)

    def take(self, functions: Ints, signs: Floats | float = 1.0) -> "Forms":
        positions, owners = self.slopes_of(functions)
        factors = np.full(len(functions), signs)
        slopes = self.slopes[positions] * factors[owners]
        return Forms(self.level[functions] * factors, owners, self.entries[positions], slopes)

    def only(self, slopes: Bools) -> "Forms":
        return Forms(self.level, self.owners[slopes], self.entries[slopes], self.slopes[np.flatnonzero(slopes)])

    def shifted(self, lines: Affine) -> "Forms":
        return Forms(self.level + lines, self.owners, self.entries, self.slopes)

    def plus(self, other: "Forms") -> "Forms":
        owners, entries = np.append(self.owners, other.owners), np.append(self.entries, other.entries)
        return Forms.of(self.level + other.level, owners, entries, joined(self.slopes, other.slopes))

    def then(self, other: "Forms") -> "Forms":
        """These functions, and the others after them."""
        owners, entries = np.append(self.owners, len(self) + other.owners), np.append(self.entries, other.entries)
        return Forms(joined(self.level, other.level), owners, entries, joined(self.slopes, other.slopes))

    def substituted(self, columns: Affine) -> "Forms":
        slopes = self.slopes.substituted(columns)
        return Forms(self.level.substituted(columns), self.owners, self.entries, slopes).only(slopes.lengths > 0)

    def at_values(self, values: Floats, entries: int) -> tuple[Floats, Sparse]:
        """Once the columns have values: the levels, and the slopes by function and entry."""
        slopes = sparse(self.slopes.at(values), self.owners, self.entries, (len(self), entries))
        return self.level.at(values), slopes

    def along(self, directions: Sparse) -> tuple[Ints, Ints, Affine]:
        """What each function gains along each column of `directions`: the function, the column and the gain."""
        positions, starts = row_entries(directions, self.entries)
        slope, count = np.repeat(np.arange(len(self.entries)), np.diff(starts)), directions.shape[1]
        places, which = np.unique(self.owners[slope] * count + directions.indices[positions], return_inverse=True)
        weights = sparse(directions.data[positions], which, slope, (len(places), len(self.entries)))
        return places // max(count, 1), places % max(count, 1), self.slopes.combined(weights, NOISE)

    def at_points(self, points: Floats) -> Affine:
        """Each function at each row of `points`, function by function."""
        owners, which, gains = self.along(sp.csr_array(points.T))
        level = self.level[np.repeat(np.arange(len(self)), len(points))]
        return level + gains.summed(owners * len(points) + which, len(level))
