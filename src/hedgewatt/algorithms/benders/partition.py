"""Aggregated scenarios in the master: a copy of the recourse for the mean of each cell of a partition of the cases.

    Q(x, mean of a cell) <= the cell's mean of Q(x, case)

holds where only right-hand sides and the coefficients of x are uncertain, and the copy is feasible if all its cases
are. So it bounds the estimates from below and spares most feasibility cuts (Crainic and others 2021). It is exact once
the cell's cases share their duals, so cells are split by their duals for as long as the copies stay small (Song and
Luedtke 2015).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hedgewatt.algorithms.benders.parts import Part
from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.arrays import Floats, Hashes, Ints, Sparse, scramble, sparse, stacked
from hedgewatt.program.program import Products
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.problem import Problem

_LARGEST_COPIES = 20_000
"""Rows, columns and coefficients of a part's copies, beyond which its cells are not split."""


@dataclass(frozen=True, eq=False)
class Partition:
    """A partition of one part's cases into cells."""

    part: Part
    cell_of: Ints
    """The cell of each case."""
    linked: bool
    """Whether the expected cost of the copies bounds the expectation of the part's estimates."""
    refinable: bool
    weights: Floats
    """The weight of each case in every mean that is taken here."""

    @classmethod
    def coarsest(cls, part: Part, two_stage: TwoStage) -> "Partition":
        """All cases in one cell. More cells slow each solve of the master by more than they save."""
        linked = not two_stage.single_cut and (part.recourse.convex or len(part.cases) == 1)
        small = 10 * _copy_size(part) <= _LARGEST_COPIES and len(part.cases) > 4 * part.groups
        plain = two_stage.weigh is None and not two_stage.program.integer.any()  # branching wants a small master
        cell_of = np.zeros(len(part.cases), dtype=np.int64)
        return cls(part, cell_of, linked, linked and small and plain, part.probabilities)

    @property
    def count(self) -> int:
        """The number of cells."""
        return int(self.cell_of.max()) + 1

    @property
    def height(self) -> int:
        """How many rows the master gains."""
        return self.count * len(self.part.rows) + (self.part.recourse.pieces if self.linked else 0)

    def refined(self, dual_hashes: Hashes) -> "Partition":
        """Split the cells by their cases' duals.

        If that makes too many, it is the last refinement: earlier splits are forgotten, or else nothing is split.
        """
        for coarse in (self.cell_of, np.zeros_like(self.cell_of)):
            _, cell_of = np.unique(scramble(coarse.astype(np.uint64)) + dual_hashes, return_inverse=True)
            if (cell_of.max() + 1) * _copy_size(self.part) <= _LARGEST_COPIES:
                return replace(self, cell_of=cell_of, refinable=coarse is self.cell_of)
        return replace(self, refinable=False)

    def added_to(self, master: Problem) -> Problem:
        """The master with the copies as its last columns. Their rows come next, and then those that link them."""
        recourse, problem = self.part.recourse, self.part.recourse.problem
        height, width = problem.matrix.shape
        count = self.count
        means = self._means()

        def copied(certain: Sparse, products: Products, stride: int, total_width: int) -> Sparse:
            """The matrix of each cell, one below the other and each `stride` columns further right."""
            entries = certain.tocoo()
            cells = np.arange(count)[:, None]
            values = np.hstack([np.tile(entries.data, (count, 1)), products.at(means)])
            rows = np.append(entries.row, products.rows).astype(int) + height * cells
            columns = np.append(entries.col, products.columns).astype(int) + stride * cells
            return sparse(values.ravel(), rows.ravel(), columns.ravel(), (count * height, total_width))

        builder = ProblemBuilder(master)
        copies = builder.columns(count * width, np.tile(problem.lower, count), np.tile(problem.upper, count))
        linking = copied(recourse.linking, recourse.linking_products, 0, len(master.cost))
        matrix = stacked([[linking, copied(problem.matrix, recourse.recourse_products, width, len(copies))]])
        shift = np.asarray(means @ recourse.row_slopes.T)
        builder.rows(Affine.of(matrix), (problem.row_lower - shift).ravel(), (problem.row_upper - shift).ravel())
        if self.linked:
            builder.rows(self._links(copies, means), lower=0)
        master = builder.problem()
        master.matrix.data[np.abs(master.matrix.data) <= 1e-12] = 0  # means that cancel, and shares of next to nothing
        master.matrix.eliminate_zeros()
        return master

    def duals_by_case(self, duals: Floats) -> Floats:
        """Map the duals of the rows that the master gains to the duals that they stand for, by case and row."""
        by_cell = duals[: self.count * len(self.part.rows)].reshape(self.count, -1)
        return np.asarray(self._shares[:, None] * by_cell[self.cell_of])

    @cached_property
    def _shares(self) -> Floats:
        """The share of each case in its cell. Where a mean would prove nothing, the first case stands alone."""
        if not self.part.recourse.convex:
            return np.eye(1, len(self.cell_of)).ravel()
        return np.asarray(self.weights / np.bincount(self.cell_of, self.weights)[self.cell_of])

    def _means(self) -> Floats:
        """The mean of the parameters in each cell."""
        means = np.zeros((self.count, self.part.cases.width))
        for span, values in self.part.cases.batches():
            members = sparse(self._shares[span], self.cell_of[span], np.arange(len(values)), (len(means), len(values)))
            means += np.asarray(members @ values)
        return means

    def _links(self, copies: Affine, means: Floats) -> Affine:
        """For each piece: the expectation of its estimates, less the expected cost of its copies."""
        part, recourse = self.part, self.part.recourse
        pieces = recourse.pieces
        weights = np.repeat(np.bincount(part.group_of, self.weights), pieces)
        estimates = Affine.columns(part.estimates.ravel())
        expected = estimates.sum_by(np.tile(np.arange(pieces), part.groups), pieces, weights)
        unit_costs = recourse.problem.cost + means @ recourse.cost_slopes.T
        costs = np.bincount(self.cell_of, self.weights)[:, None] * unit_costs
        return expected - copies.sum_by(np.tile(recourse.column_pieces, self.count), pieces, costs.ravel())


def _copy_size(part: Part) -> int:
    return part.recourse.size + part.recourse.problem.matrix.nnz + part.recourse.linking.nnz
