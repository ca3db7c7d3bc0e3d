"""A batch of problems that differ in a few numbers, such as the recourse problems of several scenarios."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hedgewatt.arrays import Floats, Ints, entry_rows, selection_matrix, sparse
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Instance


@dataclass(frozen=True, eq=False)
class ProblemBatch:
    """Variants of the problem `common` that differ in some right-hand sides, costs and coefficients.

    In variant k, `shifts[k]` is added to the activities of `rows`, `columns` cost `costs[k]`, and the matrix has
    `coefficients[k]` at `entries`.
    """

    common: Problem
    rows: Ints
    shifts: Floats
    columns: Ints
    costs: Floats
    entries: tuple[Ints, Ints]
    coefficients: Floats

    @classmethod
    def single(cls, problem: Problem) -> "ProblemBatch":
        """Return the batch whose only variant is `problem`."""
        nowhere = np.empty(0, dtype=np.int64)
        nothing = np.empty((1, 0))
        return cls(problem, nowhere, nothing, nowhere, nothing, (nowhere, nowhere), nothing)

    def __len__(self) -> int:
        return len(self.shifts)

    @property
    def only_rhs_varies(self) -> bool:
        """Whether the variants differ only in their right-hand sides."""
        return not (len(self.columns) or len(self.entries[0]))

    @cached_property
    def _sides(self) -> tuple[Floats, Floats]:
        return self.common.row_lower[self.rows], self.common.row_upper[self.rows]

    def apply_to(self, instance: Instance, variant: int) -> None:
        """Turn an instance that holds the common problem, or another variant, into this variant."""
        if len(self.rows):
            lower, upper = self._sides
            instance.set_row_bounds(self.rows, lower - self.shifts[variant], upper - self.shifts[variant])
        if len(self.columns):
            instance.set_costs(self.columns, self.costs[variant])
        if len(self.entries[0]):
            instance.set_coefficients(*self.entries, self.coefficients[variant])

    def take(self, variants: Ints) -> "ProblemBatch":
        """Return the batch of these variants."""
        shifts, costs, coefficients = (table[variants] for table in (self.shifts, self.costs, self.coefficients))
        return ProblemBatch(self.common, self.rows, shifts, self.columns, costs, self.entries, coefficients)

    def cost(self, variant: int) -> Floats:
        """Return the full cost vector of one variant."""
        cost = self.common.cost.copy()
        cost[self.columns] = self.costs[variant]
        return cost

    def all_costs(self) -> Floats:
        """Return the full cost vectors, as a table by variant and column."""
        costs = np.tile(self.common.cost, (len(self), 1))
        costs[:, self.columns] = self.costs
        return costs

    def all_shifts(self) -> Floats:
        """Return the shifts of all rows, as a table by variant and row."""
        shifts = np.zeros((len(self), len(self.common.row_lower)))
        shifts[:, self.rows] = self.shifts
        return shifts

    def activity(self, values: Floats) -> Floats:
        """Return A_k @ values[k] for each variant k, without the shifts."""
        matrix = self.common.matrix
        rows, columns = self.entries
        activity = np.asarray(values @ matrix.T)
        if len(rows):
            changes = self.coefficients - matrix[self.entries]
            activity += (values[:, columns] * changes) @ selection_matrix(rows, matrix.shape[0])
        return activity

    def dual_activity(self, duals: Floats) -> Floats:
        """Return duals[k] @ A_k for each variant k. The costs less this are the reduced costs."""
        matrix = self.common.matrix
        rows, columns = self.entries
        product = np.asarray(duals @ matrix)
        if len(rows):
            changes = self.coefficients - matrix[self.entries]
            product += (duals[:, rows] * changes) @ selection_matrix(columns, matrix.shape[1])
        return product

    def problem(self, variant: int) -> Problem:
        """Return one variant as a problem of its own."""
        matrix = self.common.matrix
        if len(self.entries[0]):
            matrix = matrix + sparse(self.coefficients[variant] - matrix[self.entries], *self.entries, matrix.shape)
        shift = np.zeros(matrix.shape[0])
        shift[self.rows] = self.shifts[variant]
        lower, upper = self.common.row_lower - shift, self.common.row_upper - shift
        return replace(self.common, cost=self.cost(variant), matrix=matrix, row_lower=lower, row_upper=upper)

    def elastic(self, rows: Ints, weights: Floats | None = None) -> "ProblemBatch":
        """Return the problems of minimising the weighted violation of `rows`, as in `Problem.elastic`."""
        common = self.common.elastic(rows, weights)
        return replace(self, common=common, columns=self.columns[:0], costs=self.costs[:, :0])

    def presolved(self) -> "ProblemBatch":
        """Presolve the rows that all variants share: turn singleton rows into bounds, and drop those that bounds imply.

        Fixing the first stage leaves many such rows, and a solver that starts from a basis does not presolve.
        """
        common = self.common
        shared = np.ones(len(common.row_lower), dtype=bool)
        shared[self.rows] = shared[self.entries[0]] = False
        matrix = common.matrix.copy()
        matrix.eliminate_zeros()
        rows, columns = entry_rows(matrix), matrix.indices

        singleton = (shared & (np.diff(matrix.indptr) == 1))[rows] & ~common.integer[columns]
        sides = np.array([common.row_lower, common.row_upper])
        ends = np.sort(sides[:, rows[singleton]] / matrix.data[singleton], axis=0)
        lower, upper = common.lower.copy(), common.upper.copy()
        np.maximum.at(lower, columns[singleton], ends[0])
        np.minimum.at(upper, columns[singleton], ends[1])
        crossed = lower > upper  # left to the solver, which knows its tolerance
        lower, upper = np.where(crossed, common.lower, lower), np.where(crossed, common.upper, upper)

        terms = np.sort(matrix.data * np.array([lower, upper])[:, columns], axis=0)
        least, most = (np.bincount(rows, side, len(shared)) for side in terms)
        kept = ~shared | (least < common.row_lower - 1e-9) | (most > common.row_upper + 1e-9)
        smaller = replace(common, lower=lower, upper=upper, matrix=matrix).with_only_rows(np.flatnonzero(kept))
        position = np.cumsum(kept) - 1
        entries = (position[self.entries[0]], self.entries[1])
        return replace(self, common=smaller, rows=position[self.rows], entries=entries)
