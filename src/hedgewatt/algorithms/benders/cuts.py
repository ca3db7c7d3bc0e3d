"""Benders optimality and feasibility cuts, held in batches."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, entry_rows, scale_rows, sparse, widened
from hedgewatt.solvers.problem import Rows

NO_ESTIMATE = -1
"""In place of an estimate's column, for a cut that bounds none, such as a feasibility cut."""

_NOISE = 1e-11
"""A coefficient this much smaller than the largest of its cut is the solver's rounding error."""


@dataclass(frozen=True, eq=False)
class BendersCuts:
    """The cuts matrix @ (first-stage variables, estimates) >= lower."""

    matrix: Sparse
    lower: Floats
    estimates: Ints
    """The column of the estimate that each cut bounds, or NO_ESTIMATE."""
    multipliers: Sparse
    """Each cut is a sum of the scenarios' constraints with these factors, from which prices are made."""

    @classmethod
    def tangent(
        cls, point: Floats, heights: Floats, slopes: Sparse, estimates: Ints, multipliers: Sparse
    ) -> "BendersCuts":
        """The cuts estimate >= height + slope (z - point), with zero in place of NO_ESTIMATE."""
        count = len(heights)
        rows = entry_rows(slopes)
        largest = np.ones(count)
        np.maximum.at(largest, rows, np.abs(slopes.data))
        # Optimality cuts are scaled to meet the estimate's coefficient half way. Others keep their size if it is small.
        sizes = np.where(estimates == NO_ESTIMATE, largest**0.25, np.sqrt(largest))
        factors = np.asarray(2 ** -np.round(np.log2(sizes)), dtype=np.float64)
        kept = np.abs(slopes.data) > _NOISE * largest[rows]
        rows, columns, values = rows[kept], slopes.indices[kept].astype(np.int64), slopes.data[kept]
        lower = heights - np.bincount(rows, values * point[columns], count)
        bounding = np.flatnonzero(estimates != NO_ESTIMATE)
        rows, columns = np.append(rows, bounding), np.append(columns, estimates[bounding])
        matrix = sparse(factors[rows] * np.append(-values, np.ones(len(bounding))), rows, columns, (count, len(point)))
        return cls(matrix, factors * lower, estimates, scale_rows(factors, multipliers))

    def __len__(self) -> int:
        return len(self.lower)

    def where(self, chosen: Bools) -> "BendersCuts":
        """The chosen cuts. If all are chosen it is this very batch, which a master then recognises."""
        if chosen.all():
            return self
        cuts = np.flatnonzero(chosen)
        return BendersCuts(self.matrix[cuts], self.lower[cuts], self.estimates[cuts], self.multipliers[cuts])

    def violations(self, point: Floats) -> Floats:
        """By how much the point violates each cut. It is negative where a cut is slack."""
        return np.asarray(self.lower - self.matrix @ point[: self.matrix.shape[1]])

    def violated(self, point: Floats, tolerance: float = 1e-12) -> Bools:
        return np.asarray(self.violations(point) > 1e-8 + tolerance * (1 + np.abs(self.lower)))


def as_rows(batches: list[BendersCuts], width: int) -> Rows:
    """All these cuts, as rows of a problem that has `width` columns."""
    matrix = sp.vstack([sp.csr_array((0, width)), *(widened(cuts.matrix, width) for cuts in batches)], format="csr")
    lower = np.concatenate([np.empty(0), *(cuts.lower for cuts in batches)])
    return Rows(matrix, lower, np.full(len(lower), np.inf))
