"""A family of problems that differ in a few numbers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hedgewatt.arrays import Floats, Ints, entry_rows, picking, sparse
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Instance


@dataclass(frozen=True, eq=False)
class Variants:
    """In variant k, `shifts[k]` is added to the middle term of `rows`, `columns` cost `costs[k]`, and the
    matrix has `coefficients[k]` at `entries`. All else is as in `common`."""

    common: Problem
    rows: Ints
    shifts: Floats
    columns: Ints
    costs: Floats
    entries: tuple[Ints, Ints]
    coefficients: Floats

    @classmethod
    def only(cls, problem: Problem) -> "Variants":
        """A family of one."""
        nowhere, nothing = np.empty(0, dtype=np.int64), np.empty((1, 0))
        return cls(problem, nowhere, nothing, nowhere, nothing, (nowhere, nowhere), nothing)

    def __len__(self) -> int:
        return len(self.shifts)

    @property
    def only_shifted(self) -> bool:
        return not (len(self.columns) or len(self.entries[0]))

    @cached_property
    def _sides(self) -> tuple[Floats, Floats]:
        return self.common.row_lower[self.rows], self.common.row_upper[self.rows]

    def put(self, instance: Instance, variant: int) -> None:
        if len(self.rows):
            (lower, upper), shift = self._sides, self.shifts[variant]
            instance.set_row_bounds(self.rows, lower - shift, upper - shift)
        if len(self.columns):
            instance.set_costs(self.columns, self.costs[variant])
        if len(self.entries[0]):
            instance.set_coefficients(*self.entries, self.coefficients[variant])

    def take(self, variants: Ints) -> "Variants":
        tables = self.shifts[variants], self.costs[variants], self.coefficients[variants]
        return Variants(self.common, self.rows, tables[0], self.columns, tables[1], self.entries, tables[2])

    def cost(self, variant: int) -> Floats:
        cost = self.common.cost.copy()
        cost[self.columns] = self.costs[variant]
        return cost

    def all_costs(self) -> Floats:
        """By variant and column."""
        costs = np.tile(self.common.cost, (len(self), 1))
        costs[:, self.columns] = self.costs
        return costs

    def all_shifts(self) -> Floats:
        """By variant and row."""
        shifts = np.zeros((len(self), len(self.common.row_lower)))
        shifts[:, self.rows] = self.shifts
        return shifts

    def activity(self, values: Floats) -> Floats:
        """Each variant's matrix times its own values."""
        matrix, (rows, columns) = self.common.matrix, self.entries
        activity = np.asarray(values @ matrix.T)
        if len(rows):
            activity += (values[:, columns] * (self.coefficients - matrix[self.entries])) @ picking(
                rows, matrix.shape[0]
            )
        return activity

    def priced(self, duals: Floats) -> Floats:
        """Each variant's own duals times its matrix."""
        matrix, (rows, columns) = self.common.matrix, self.entries
        priced = np.asarray(duals @ matrix)
        if len(rows):
            priced += (duals[:, rows] * (self.coefficients - matrix[self.entries])) @ picking(columns, matrix.shape[1])
        return priced

    def problem(self, variant: int) -> Problem:
        """One variant, whole."""
        common, shift = self.common, np.zeros(len(self.common.row_lower))
        shift[self.rows], matrix = self.shifts[variant], common.matrix
        if len(self.entries[0]):
            matrix = matrix + sparse(self.coefficients[variant] - matrix[self.entries], *self.entries, matrix.shape)
        lower, upper = common.row_lower - shift, common.row_upper - shift
        return replace(common, cost=self.cost(variant), matrix=matrix, row_lower=lower, row_upper=upper)

    def elastic(self, rows: Ints, weights: Floats | None = None) -> "Variants":
        """The problems of breaking `rows` least."""
        common = self.common.elastic(rows, weights)
        return replace(self, common=common, columns=self.columns[:0], costs=self.costs[:, :0])

    def with_fewer_rows(self) -> "Variants":
        """The same problems, with rows of one entry turned into bounds, and without the rows that bounds imply.

        Fixing today's decisions leaves many such rows, and a solver that starts from a basis does not presolve.
        """
        common, steady = self.common, np.ones(len(self.common.row_lower), dtype=bool)
        steady[self.rows] = steady[self.entries[0]] = False
        matrix = common.matrix.copy()
        matrix.eliminate_zeros()
        rows, columns, values = entry_rows(matrix), matrix.indices, matrix.data

        alone = (steady & (np.diff(matrix.indptr) == 1))[rows] & ~common.integer[columns]
        ends = np.sort(np.array([common.row_lower, common.row_upper])[:, rows[alone]] / values[alone], axis=0)
        lower, upper = common.lower.copy(), common.upper.copy()
        np.maximum.at(lower, columns[alone], ends[0])
        np.minimum.at(upper, columns[alone], ends[1])
        crossed = lower > upper  # left to the solver, which knows its tolerance
        lower, upper = np.where(crossed, common.lower, lower), np.where(crossed, common.upper, upper)

        terms = np.sort(values * np.array([lower, upper])[:, columns], axis=0)
        least, most = (np.bincount(rows, side, len(steady)) for side in terms)
        kept = ~steady | (least < common.row_lower - 1e-9) | (most > common.row_upper + 1e-9)
        row_lower, row_upper = common.row_lower[kept], common.row_upper[kept]
        smaller = replace(
            common, lower=lower, upper=upper, matrix=matrix[kept], row_lower=row_lower, row_upper=row_upper
        )
        position = np.cumsum(kept) - 1
        entries = (position[self.entries[0]], self.entries[1])
        return replace(self, common=smaller, rows=position[self.rows], entries=entries)
