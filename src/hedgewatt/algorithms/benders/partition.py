"""Copies of the recourse that stay in the master, each for the mean of a cell of similar cases.

Where only right-hand sides and today's coefficients are uncertain, such a copy costs no more than its cell
does on average, and is feasible if they all are. So it bounds the estimates from below and spares most
feasibility cuts (Crainic and others 2021). It is exact once the cell's cases share their duals, so cells
are split by their duals for as long as the copies stay small (Song and Luedtke 2015).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.benders.parts import Part
from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.arrays import Floats, Hashes, Ints, Sparse, scramble, sparse, stacked
from hedgewatt.program.program import Products
from hedgewatt.solvers.problem import Problem

MOST_KEPT = 20_000
"""Rows, columns and coefficients of a part's copies, beyond which its cells are not split."""


@dataclass(frozen=True, eq=False)
class Cells:
    """If they are `linked`, the mean cost of the copies bounds the mean of the part's estimates."""

    part: Part
    of_cases: Ints
    linked: bool
    splitting: bool
    weights: Floats
    """Of the cases, in every mean that is taken here."""

    @classmethod
    def first(cls, part: Part, stage: TwoStage) -> "Cells":
        """All cases in one cell. More of them slow each solve of the master by more than they save."""
        linked = not stage.pooled and (part.recourse.convex or len(part.cases) == 1)
        small = 10 * _size(part) <= MOST_KEPT and len(part.cases) > 4 * part.groups
        plain = stage.weigh is None and not stage.program.integer.any()  # a tree search wants a small master
        return cls(part, np.zeros(len(part.cases), dtype=np.int64), linked, linked and small and plain, part.chances)

    @property
    def count(self) -> int:
        return int(self.of_cases.max()) + 1

    def split(self, marks: Hashes) -> "Cells":
        """By the cases' duals. If that makes too many cells, earlier splits are forgotten, or splitting ends."""
        for coarse in (self.of_cases, 0 * self.of_cases):
            _, cells = np.unique(scramble(coarse.astype(np.uint64)) + marks, return_inverse=True)
            if (cells.max() + 1) * _size(self.part) <= MOST_KEPT:
                return replace(self, of_cases=cells, splitting=coarse is self.of_cases)
        return replace(self, splitting=False)

    def added_to(self, master: Problem) -> Problem:
        """The master with the copies as its last columns. Their rows come next, and then those that link them."""
        recourse, count, width = self.part.recourse, self.count, len(master.cost)
        own, values = recourse.problem, self._means()
        height, shift = len(own.row_lower), np.asarray(values @ recourse.row_slopes.T)

        def copied(certain: Sparse, products: Products, stride: int, columns: int) -> Sparse:
            entries, cell = certain.tocoo(), np.arange(count)[:, None]
            data = np.hstack([np.tile(entries.data, (count, 1)), products.at(values)])
            rows = np.append(entries.row, products.rows).astype(int) + height * cell
            places = np.append(entries.col, products.columns).astype(int) + stride * cell
            return sparse(data.ravel(), rows.ravel(), places.ravel(), (count * height, columns))

        linking = copied(recourse.linking, recourse.linking_products, 0, width)
        copies = copied(own.matrix, recourse.own_products, len(own.cost), count * len(own.cost))
        estimates, spent = self._links(values, width)
        matrix = stacked([[master.matrix, None], [linking, copies], [estimates, -spent]])
        matrix.data[np.abs(matrix.data) <= 1e-12] = 0  # means that cancel, and shares of next to nothing
        matrix.eliminate_zeros()
        links = np.zeros(spent.shape[0])
        return Problem(
            np.append(master.cost, np.zeros(copies.shape[1])),
            np.append(master.lower, np.tile(own.lower, count)),
            np.append(master.upper, np.tile(own.upper, count)),
            np.append(master.integer, np.zeros(copies.shape[1], dtype=bool)),
            matrix,
            np.concatenate([master.row_lower, (own.row_lower - shift).ravel(), links]),
            np.concatenate([master.row_upper, (own.row_upper - shift).ravel(), links + np.inf]),
            master.constant,
        )

    @property
    def height(self) -> int:
        """How many rows the master gains."""
        return self.count * len(self.part.rows) + self.part.recourse.pieces * self.linked

    def spread(self, duals: Floats) -> Floats:
        """From the duals of those rows to the duals that they stand for, by case and row."""
        by_cell = duals[: self.count * len(self.part.rows)].reshape(self.count, -1)
        return np.asarray(self._shares[:, None] * by_cell[self.of_cases])

    @cached_property
    def _shares(self) -> Floats:
        """Of each case in its cell. Where a mean would prove nothing, the first case stands alone."""
        if not self.part.recourse.convex:
            return np.eye(1, len(self.of_cases)).ravel()
        return np.asarray(self.weights / np.bincount(self.of_cases, self.weights)[self.of_cases])

    def _means(self) -> Floats:
        means, shares = np.zeros((self.count, self.part.cases.width)), self._shares
        for at, values in self.part.cases.stretches():
            members = sparse(shares[at], self.of_cases[at], np.arange(len(values)), (len(means), len(values)))
            means += np.asarray(members @ values)
        return means

    def _links(self, values: Floats, width: int) -> tuple[Sparse, Sparse]:
        """For each piece: the mean of its estimates, and the mean cost of its copies."""
        part, recourse, pieces = self.part, self.part.recourse, self.part.recourse.pieces
        shape = (pieces * self.linked, self.count * len(part.columns))
        if not self.linked:
            return sp.csr_array((0, width)), sp.csr_array(shape)
        weights = np.repeat(np.bincount(part.group_of, self.weights), pieces).astype(float)
        estimates = sparse(weights, np.tile(np.arange(pieces), part.groups), part.estimates.ravel(), (pieces, width))
        costs = np.bincount(self.of_cases, self.weights)[:, None] * (
            recourse.problem.cost + values @ recourse.cost_slopes.T
        )
        return estimates, sparse(costs.ravel(), np.tile(recourse.column_pieces, self.count), np.arange(shape[1]), shape)


def _size(part: Part) -> int:
    return part.recourse.size + part.recourse.problem.matrix.nnz + part.recourse.linking.nnz
