"""The recourse problem, or some of its blocks, as arrays of their own, small enough to hand to every worker."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Floats, Ints, Sparse, scale_rows, sparse, summation_matrix
from hedgewatt.program.program import Products, Program
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.variants import ProblemBatch


@dataclass(frozen=True, eq=False)
class Recourse:
    """The recourse problem in y, for the first-stage decisions x and the parameters p:

        minimise     (cost + cost_slopes p) y
        subject to   row_lower <= W y + T x + row_slopes p <= row_upper

    The recourse matrix W is matrix + recourse_products(p), and the technology matrix T is linking +
    linking_products(p). `problem` has the certain numbers of y. Each row and column is in one of `pieces` independent
    pieces, which get cuts of their own.
    """

    problem: Problem
    linking: Sparse
    row_slopes: Sparse
    cost_slopes: Sparse
    recourse_products: Products
    linking_products: Products
    row_pieces: Ints
    column_pieces: Ints
    pieces: int

    @classmethod
    def of(cls, program: Program, rows: Ints, columns: Ints, entries: Ints, pieces: Ints) -> "Recourse":
        """These rows, columns and parameter entries of the program. `pieces` is by row, and then by column."""
        products = program.products

        def products_with(variables: Ints) -> Products:
            kept = np.flatnonzero(np.isin(products.rows, rows) & np.isin(products.columns, variables))
            places = np.searchsorted(rows, products.rows[kept]), np.searchsorted(variables, products.columns[kept])
            return Products(*places, products.slopes[kept][:, entries])

        first_stage = np.flatnonzero(~program.recourse)
        matrix = program.matrix[rows]
        vectors = program.cost[columns], program.lower[columns], program.upper[columns], program.integer[columns]
        return cls(
            Problem(*vectors, matrix[:, columns], program.row_lower[rows], program.row_upper[rows]),
            matrix[:, first_stage],
            program.row_slopes[rows][:, entries],
            program.cost_slopes[columns][:, entries],
            products_with(columns),
            products_with(first_stage),
            pieces[: len(rows)],
            pieces[len(rows) :],
            int(pieces.max(initial=0)) + 1,
        )

    @classmethod
    def of_program(cls, program: Program) -> "Recourse":
        """All the recourse of the program, in one piece and over all the parameters."""
        rows, columns = np.flatnonzero(program.recourse_rows), np.flatnonzero(program.recourse)
        pieces = np.zeros(len(rows) + len(columns), int)
        return cls.of(program, rows, columns, np.arange(program.parameters.size), pieces)

    @property
    def convex(self) -> bool:
        """Whether the least cost is convex in the parameters, so that their mean gives a lower bound (Jensen)."""
        return not (self.cost_slopes.nnz or len(self.recourse_products.rows))

    @property
    def size(self) -> int:
        """The number of rows plus the number of columns."""
        return sum(self.problem.matrix.shape)

    @cached_property
    def _uncertain_rows(self) -> Ints:
        return np.union1d(np.flatnonzero(np.diff(self.row_slopes.indptr)), self.linking_products.rows)

    def variants(self, values: Floats) -> ProblemBatch:
        """The relaxed problem at x = 0, for each row of parameters in `values`."""
        rows, columns = self._uncertain_rows, np.flatnonzero(np.diff(self.cost_slopes.indptr))
        costs = self.problem.cost[columns] + values @ self.cost_slopes[columns].T
        places = self.recourse_products.rows, self.recourse_products.columns
        coefficients = self.recourse_products.at(values) + (self.problem.matrix[places] if len(places[0]) else 0)
        shifts = np.ascontiguousarray(values @ self.row_slopes[rows].T)
        return ProblemBatch(self.problem.relaxed(), rows, shifts, columns, costs, places, coefficients)

    def at_first_stage(self, x: Floats, variants: ProblemBatch, products: Floats) -> ProblemBatch:
        """Move the variants from 0 to x. `products` has their uncertain coefficients of x."""
        shift = self.linking @ x
        common = variants.common
        common = replace(common, row_lower=common.row_lower - shift, row_upper=common.row_upper - shift)
        linking = self.linking_products
        if not (count := len(linking.rows)):
            return replace(variants, common=common)
        places = np.arange(count), np.searchsorted(variants.rows, linking.rows)
        shifts = variants.shifts + products @ sparse(x[linking.columns], *places, (count, len(variants.rows)))
        return replace(variants, common=common, shifts=shifts)

    def parameter_slopes(self, x: Floats) -> Sparse:
        """What a unit of each parameter adds to each row at x."""
        linking = self.linking_products
        scaled = scale_rows(x[linking.columns], linking.slopes)
        return self.row_slopes + summation_matrix(linking.rows, len(self.problem.row_lower)) @ scaled

    def dual_terms(self, duals: Floats, products: Floats) -> Floats:
        """The dual terms, in which a gradient is linear: the duals, then each uncertain entry of T times its dual."""
        return np.hstack([duals, duals[:, self.linking_products.rows] * products]) if products.shape[1] else duals

    def gradients(self, dual_terms: Floats) -> Sparse:
        """The gradient of each piece's cost in x, -duals @ T. Each row of `dual_terms` gives a row for each piece."""
        shape = (len(dual_terms) * self.pieces, self.linking.shape[1])
        return (sp.csr_array(dual_terms) @ self._to_gradients).reshape(shape).tocsr()

    @cached_property
    def _to_gradients(self) -> Sparse:
        certain, uncertain = self.linking.tocoo(), self.linking_products
        height, width = self.linking.shape
        count = len(uncertain.rows)
        pieces = self.row_pieces[np.append(certain.row, uncertain.rows)]
        rows = np.append(certain.row, height + np.arange(count)).astype(int)
        columns = width * pieces + np.append(certain.col, uncertain.columns).astype(int)
        return sparse(-np.append(certain.data, np.ones(count)), rows, columns, (height + count, self.pieces * width))
