"""Biaffine functions: affine in the deviations d of the outcome, with coefficients that are affine in the columns x.

    f_i(x, d) = nominal_i(x) + sum_j slope_ij(x) d_j

Under affine decision rules with fixed recourse, every variable, every constraint and the cost have this form.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, entry_rows, row_entries, sparse, summation_matrix
from hedgewatt.solvers.affine import Affine, stack
from hedgewatt.uncertainty.covariance import ROUNDOFF


@dataclass(frozen=True, eq=False)
class Biaffine:
    """A list of biaffine functions. Slope k multiplies the deviation `entries[k]` in the function `owners[k]`.

    Only the slopes that can differ from zero are kept, in the order of their owners and entries.
    """

    nominal: Affine
    """The value of each function at the mean."""
    owners: Ints
    entries: Ints
    slopes: Affine

    @classmethod
    def of(cls, nominal: Affine, owners: Ints, entries: Ints, slopes: Affine) -> "Biaffine":
        """Build the functions from slopes in any order. Those of one owner and entry add up."""
        stride = int(entries.max(initial=0)) + 1
        keys, which = np.unique(owners.astype(np.int64) * stride + entries, return_inverse=True)
        merged = slopes.sum_by(which, len(keys))
        kept = np.flatnonzero(merged.lengths)
        return cls(nominal, keys[kept] // stride, keys[kept] % stride, merged[kept])

    @classmethod
    def certain(cls, nominal: Affine) -> "Biaffine":
        """Build functions that do not depend on the outcome."""
        return cls(nominal, np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), nominal[:0])

    def __len__(self) -> int:
        return len(self.nominal)

    @cached_property
    def uncertain(self) -> Bools:
        """Whether each function has a slope."""
        return np.bincount(self.owners, minlength=len(self)) > 0

    @property
    def has_variable_slopes(self) -> Bools:
        """Whether each function has a slope that depends on the columns."""
        return np.bincount(self.owners, self.slopes.varies, len(self)) > 0

    @cached_property
    def _slopes_by_owner(self) -> Sparse:
        return summation_matrix(self.owners, len(self))

    def _slopes_of(self, functions: Ints) -> tuple[Ints, Ints]:
        """The positions of these functions' slopes, and for each slope the place of its owner in `functions`."""
        positions, starts = row_entries(self._slopes_by_owner, functions)
        return positions, np.repeat(np.arange(len(functions)), np.diff(starts))

    def combined(self, weights: Sparse) -> "Biaffine":
        """The linear combinations weights @ f."""
        positions, terms = self._slopes_of(weights.indices.astype(np.int64))
        slopes = self.slopes[positions] * weights.data[terms]
        return Biaffine.of(self.nominal.combined(weights), entry_rows(weights)[terms], self.entries[positions], slopes)

    def take(self, functions: Ints, factors: Floats | float = 1.0) -> "Biaffine":
        """The chosen functions, each times its factor."""
        positions, owners = self._slopes_of(functions)
        factors = np.full(len(functions), factors)
        slopes = self.slopes[positions] * factors[owners]
        return Biaffine(self.nominal[functions] * factors, owners, self.entries[positions], slopes)

    def single(self, function: int | np.integer, factor: float = 1.0) -> "Biaffine":
        """One function, times a factor."""
        return self.take(np.array([function]), factor)

    def keep_slopes(self, kept: Bools) -> "Biaffine":
        """All the functions, with only the marked slopes."""
        return Biaffine(self.nominal, self.owners[kept], self.entries[kept], self.slopes[np.flatnonzero(kept)])

    def shifted(self, amounts: Affine) -> "Biaffine":
        """Each function plus an expression that does not depend on the outcome."""
        return replace(self, nominal=self.nominal + amounts)

    def plus(self, other: "Biaffine") -> "Biaffine":
        owners, entries = np.append(self.owners, other.owners), np.append(self.entries, other.entries)
        return Biaffine.of(self.nominal + other.nominal, owners, entries, stack(self.slopes, other.slopes))

    def followed_by(self, other: "Biaffine") -> "Biaffine":
        """The two lists of functions, end to end."""
        owners, entries = np.append(self.owners, len(self) + other.owners), np.append(self.entries, other.entries)
        return Biaffine(stack(self.nominal, other.nominal), owners, entries, stack(self.slopes, other.slopes))

    def substituted(self, columns: Affine) -> "Biaffine":
        """The functions with an expression of `columns` in place of each column."""
        slopes = self.slopes.substituted(columns)
        return replace(self, nominal=self.nominal.substituted(columns), slopes=slopes).keep_slopes(slopes.lengths > 0)

    def slopes_at(self, values: Floats, size: int) -> Sparse:
        """The slopes at these values of the columns, with a row for each function and `size` entries."""
        return sparse(self.slopes.at(values), self.owners, self.entries, (len(self), size))

    def along(self, directions: Sparse) -> tuple[Ints, Ints, Affine]:
        """The directional derivatives along the columns of `directions`, as (function, direction, derivative)."""
        positions, starts = row_entries(directions, self.entries)
        slope = np.repeat(np.arange(len(self.entries)), np.diff(starts))
        stride = max(directions.shape[1], 1)
        keys, which = np.unique(self.owners[slope] * stride + directions.indices[positions], return_inverse=True)
        weights = sparse(directions.data[positions], which, slope, (len(keys), len(self.entries)))
        return keys // stride, keys % stride, self.slopes.combined(weights, ROUNDOFF)

    def at_points(self, points: Floats) -> Affine:
        """The value of each function at each row of `points`, function by function."""
        owners, which, changes = self.along(sp.csr_array(points.T))
        nominal = self.nominal[np.repeat(np.arange(len(self)), len(points))]
        return nominal + changes.sum_by(owners * len(points) + which, len(nominal))
