"""A family of problems that differ in a few numbers."""

from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.arrays import Floats, Ints, entry_rows
from hedgewatt.solvers.protocol import Instance, Problem


@dataclass(frozen=True, eq=False)
class Variants:
    """One problem for each outcome: the first in full, and for all of them the numbers that differ."""

    first: Problem
    rows: Ints
    row_lower: Floats
    row_upper: Floats
    columns: Ints
    costs: Floats
    entries: tuple[Ints, Ints]
    coefficients: Floats

    def put(self, instance: Instance, outcome: int, with_costs: bool = True) -> None:
        if len(self.rows):
            instance.set_row_bounds(self.rows, self.row_lower[outcome], self.row_upper[outcome])
        if len(self.columns) and with_costs:
            instance.set_costs(self.columns, self.costs[outcome])
        instance.set_coefficients(*self.entries, self.coefficients[outcome])

    def cost(self, outcome: int) -> Floats:
        cost = self.first.cost.copy()
        cost[self.columns] = self.costs[outcome]
        return cost

    def with_fewer_rows(self) -> "Variants":
        """The same problems, with rows of one entry turned into bounds, and without the rows that bounds imply.

        Fixing today's decisions leaves many such rows, and a solver that starts from a basis does not presolve.
        """
        first, steady = self.first, np.ones(len(self.first.row_lower), dtype=bool)
        steady[self.rows] = steady[self.entries[0]] = False
        matrix = first.matrix.copy()
        matrix.eliminate_zeros()
        rows, columns, values = entry_rows(matrix), matrix.indices, matrix.data

        alone = (steady & (np.diff(matrix.indptr) == 1))[rows] & ~first.integer[columns]
        ends = np.sort(np.array([first.row_lower, first.row_upper])[:, rows[alone]] / values[alone], axis=0)
        lower, upper = first.lower.copy(), first.upper.copy()
        np.maximum.at(lower, columns[alone], ends[0])
        np.minimum.at(upper, columns[alone], ends[1])
        crossed = lower > upper  # left to the solver, which knows its tolerance
        lower, upper = np.where(crossed, first.lower, lower), np.where(crossed, first.upper, upper)

        terms = np.sort(values * np.array([lower, upper])[:, columns], axis=0)
        least, most = (np.bincount(rows, side, len(steady)) for side in terms)
        kept = ~steady | (least < first.row_lower - 1e-9) | (most > first.row_upper + 1e-9)
        row_lower, row_upper = first.row_lower[kept], first.row_upper[kept]
        smaller = replace(
            first, lower=lower, upper=upper, matrix=matrix[kept], row_lower=row_lower, row_upper=row_upper
        )
        position = np.cumsum(kept) - 1
        entries = (position[self.entries[0]], self.entries[1])
        return replace(self, first=smaller, rows=position[self.rows], entries=entries)
