"""Rows that the master learns."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, entry_rows, rows_times, sparse
from hedgewatt.solvers.problem import Rows

NO_OWNER = -1

_NOISE = 1e-11
"""A coefficient this much smaller than the largest of its cut is the solver's rounding."""


@dataclass(frozen=True, eq=False)
class BendersCuts:
    """matrix @ (today's columns, the estimates) >= lower. Each bounds the estimate that owns it, if any does.

    A cut is a sum of the scenarios' rows. `traces` has the factors of that sum, from which prices are made.
    """

    matrix: Sparse
    lower: Floats
    owners: Ints
    traces: Sparse

    @classmethod
    def tangent(cls, point: Floats, heights: Floats, slopes: Sparse, owners: Ints, traces: Sparse) -> "BendersCuts":
        """owner >= height + slope (z - point), with zero in place of a missing owner."""
        rows, count, owned = entry_rows(slopes), len(heights), np.flatnonzero(owners != NO_OWNER)
        largest = np.zeros(count)
        np.maximum.at(largest, rows, np.abs(slopes.data))
        # Owned cuts meet the estimate's coefficient half way. The others keep their size if it is small.
        size = np.where(owners == NO_OWNER, largest.clip(min=1) ** 0.25, np.sqrt(largest.clip(min=1)))
        factors = 2 ** -np.round(np.log2(size))
        kept = np.abs(slopes.data) > _NOISE * largest.clip(min=1)[rows]
        rows, columns, values = rows[kept], slopes.indices[kept], slopes.data[kept]
        lower = heights - np.bincount(rows, values * point[columns], count)
        rows, columns = np.append(rows, owned), np.append(columns, owners[owned])
        matrix = sparse(factors[rows] * np.append(-values, np.ones(len(owned))), rows, columns, (count, len(point)))
        return cls(matrix, factors * lower, owners, rows_times(factors, traces))

    def __len__(self) -> int:
        return len(self.lower)

    def take(self, cuts: Ints) -> "BendersCuts":
        if len(cuts) == len(self):
            return self
        return BendersCuts(self.matrix[cuts], self.lower[cuts], self.owners[cuts], self.traces[cuts])

    def excess(self, point: Floats) -> Floats:
        return np.asarray(self.lower - self.matrix @ point[: self.matrix.shape[1]])

    def broken(self, point: Floats, tolerance: float = 1e-12) -> Bools:
        return np.asarray(self.excess(point) > 1e-8 + tolerance * (1 + np.abs(self.lower)))


def joined(batches: list[BendersCuts], width: int) -> Rows:
    """As rows of a problem that has `width` columns."""
    parts = ((cuts.matrix.data, cuts.matrix.indices, cuts.matrix.indptr) for cuts in batches)
    widened = [sp.csr_array(own, shape=(len(own[2]) - 1, width)) for own in parts]
    lower = np.concatenate([np.empty(0), *(cuts.lower for cuts in batches)])
    return Rows(sp.vstack([sp.csr_array((0, width)), *widened], format="csr"), lower, np.full(len(lower), np.inf))
