"""The recourse problem, or some of its blocks, as arrays of their own, small enough to hand to every worker."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Floats, Ints, Sparse, rows_times, sparse, summing
from hedgewatt.program.program import Products, Program
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.variants import Variants


@dataclass(frozen=True, eq=False)
class Recourse:
    """For today's x and the parameters p, the columns y of `problem` cost `cost_slopes p` more, and its rows hold

    (matrix + own_products(p)) y + (linking + linking_products(p)) x + row_slopes p.

    Each row and column is in one of `pieces` independent pieces, which get cuts of their own.
    """

    problem: Problem
    linking: Sparse
    row_slopes: Sparse
    cost_slopes: Sparse
    own_products: Products
    linking_products: Products
    row_pieces: Ints
    column_pieces: Ints
    pieces: int

    @classmethod
    def of(cls, program: Program, rows: Ints, columns: Ints, entries: Ints, pieces: Ints) -> "Recourse":
        """`pieces` has the piece of each of these rows, then of each of these columns."""
        today, matrix, products = np.flatnonzero(~program.recourse), program.matrix[rows], program.products

        def products_with(own: Ints) -> Products:
            at = np.flatnonzero(np.isin(products.rows, rows) & np.isin(products.columns, own))
            places = np.searchsorted(rows, products.rows[at]), np.searchsorted(own, products.columns[at])
            return Products(*places, products.slopes[at][:, entries])

        vectors = program.cost[columns], program.lower[columns], program.upper[columns], program.integer[columns]
        return cls(
            Problem(*vectors, matrix[:, columns], program.row_lower[rows], program.row_upper[rows]),
            matrix[:, today],
            program.row_slopes[rows][:, entries],
            program.cost_slopes[columns][:, entries],
            products_with(columns),
            products_with(today),
            pieces[: len(rows)],
            pieces[len(rows) :],
            int(pieces.max(initial=0)) + 1,
        )

    @classmethod
    def whole(cls, program: Program) -> "Recourse":
        """In one piece, over all the parameters."""
        rows, columns = np.flatnonzero(program.recourse_rows), np.flatnonzero(program.recourse)
        return cls.of(
            program, rows, columns, np.arange(program.parameters.size), np.zeros(len(rows) + len(columns), int)
        )

    @property
    def convex(self) -> bool:
        """Whether the least cost is convex in the parameters, so that their mean gives a lower bound (Jensen)."""
        return not (self.cost_slopes.nnz or len(self.own_products.rows))

    @property
    def size(self) -> int:
        return sum(self.problem.matrix.shape)

    @cached_property
    def _shifted(self) -> Ints:
        return np.union1d(np.flatnonzero(np.diff(self.row_slopes.indptr)), self.linking_products.rows)

    def variants(self, values: Floats) -> Variants:
        """The relaxed problem for each row of `values`, with today's decisions at zero."""
        rows, own = self._shifted, self.own_products
        columns = np.flatnonzero(np.diff(self.cost_slopes.indptr))
        costs = self.problem.cost[columns] + values @ self.cost_slopes[columns].T
        coefficients = own.at(values) + (self.problem.matrix[own.rows, own.columns] if len(own.rows) else 0)
        shifts = np.ascontiguousarray(values @ self.row_slopes[rows].T)
        return Variants(self.problem.relaxed(), rows, shifts, columns, costs, (own.rows, own.columns), coefficients)

    def after(self, today: Floats, variants: Variants, products: Floats) -> Variants:
        """The same variants after today's decisions. `products` has their uncertain linking coefficients."""
        shift, common, linking = self.linking @ today, variants.common, self.linking_products
        common = replace(common, row_lower=common.row_lower - shift, row_upper=common.row_upper - shift)
        if not (count := len(linking.rows)):
            return replace(variants, common=common)
        places = np.arange(count), np.searchsorted(variants.rows, linking.rows)
        shifts = variants.shifts + products @ sparse(today[linking.columns], *places, (count, len(variants.rows)))
        return replace(variants, common=common, shifts=shifts)

    def with_integers(self, variants: Variants) -> Variants:
        return replace(variants, common=replace(variants.common, integer=self.problem.integer))

    def moves(self, today: Floats) -> Sparse:
        """What each parameter adds to each row after today's decisions."""
        linking = self.linking_products
        scaled = rows_times(today[linking.columns], linking.slopes)
        return self.row_slopes + summing(linking.rows, len(self.problem.row_lower)) @ scaled

    def pulls(self, duals: Floats, products: Floats) -> Floats:
        """What a gradient is linear in: the duals, and each uncertain linking coefficient times its row's dual."""
        return np.hstack([duals, duals[:, self.linking_products.rows] * products]) if products.shape[1] else duals

    def gradients(self, pulls: Floats) -> Sparse:
        """For each row of `pulls`, a row for each piece: how its cost changes with today's decisions."""
        width = self.linking.shape[1]
        return (sp.csr_array(pulls) @ self._to_gradients).reshape((len(pulls) * self.pieces, width)).tocsr()

    @cached_property
    def _to_gradients(self) -> Sparse:
        certain, uncertain, (height, width) = self.linking.tocoo(), self.linking_products, self.linking.shape
        count = len(uncertain.rows)
        pieces = self.row_pieces[np.append(certain.row, uncertain.rows)]
        rows, columns = np.append(certain.row, height + np.arange(count)), np.append(certain.col, uncertain.columns)
        values, shape = -np.append(certain.data, np.ones(count)), (height + count, self.pieces * width)
        return sparse(values, rows.astype(int), width * pieces + columns.astype(int), shape)
