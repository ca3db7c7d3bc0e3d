"""Rows that the master learns."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, entry_rows, sparse
from hedgewatt.solvers.protocol import Rows

NO_OWNER = -1

_NOISE = 1e-11
"""A coefficient this much smaller than the largest of its cut is the solver's rounding."""


@dataclass(frozen=True, eq=False)
class Cuts:
    """matrix @ (today's columns, the estimates) >= lower. Each bounds the estimate that owns it, if any does.

    A cut is a sum of the scenarios' rows. `traces` has the factors of that sum, from which prices are made.
    """

    matrix: Sparse
    lower: Floats
    owners: Ints
    traces: Sparse

    @classmethod
    def tangent(cls, point: Floats, heights: Floats, slopes: Sparse, owners: Ints, traces: Sparse) -> "Cuts":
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
        traces = sp.csr_array(
            (traces.data * np.repeat(factors, np.diff(traces.indptr)), traces.indices, traces.indptr),
            shape=traces.shape,
        )
        return cls(matrix, factors * lower, owners, traces)

    def __len__(self) -> int:
        return len(self.lower)

    def take(self, cuts: Ints) -> "Cuts":
        if len(cuts) == len(self):
            return self
        return Cuts(self.matrix[cuts], self.lower[cuts], self.owners[cuts], self.traces[cuts])

    def excess(self, point: Floats) -> Floats:
        return np.asarray(self.lower - self.matrix @ point[: self.matrix.shape[1]])

    def broken(self, point: Floats, tolerance: float = 1e-12) -> Bools:
        return np.asarray(self.excess(point) > 1e-8 + tolerance * (1 + np.abs(self.lower)))

    def rows(self, width: int) -> Rows:
        parts = self.matrix.data, self.matrix.indices, self.matrix.indptr
        return Rows(sp.csr_array(parts, shape=(len(self), width)), self.lower, np.full(len(self), np.inf))


def joined(batches: list[Cuts], width: int) -> Rows:
    rows = [cuts.rows(width) for cuts in batches]
    matrix = sp.vstack([sp.csr_array((0, width)), *(own.matrix for own in rows)], format="csr")
    lower = np.concatenate([np.empty(0), *(own.lower for own in rows)])
    return Rows(matrix, lower, np.full(len(lower), np.inf))
