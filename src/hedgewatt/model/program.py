"""A compiled model: sparse arrays that are affine in the parameters, with the labels on the side.

For an outcome p of the parameters, the program is

    minimise    (cost + cost_slopes p) x + constant + constant_slopes p
    subject to  row_lower <= (matrix + products(p)) x + row_slopes p <= row_upper,   lower <= x <= upper

where column j may depend only on the entries of p in row `observes[j]` of `information`. Row 0 of
`information` is empty: the columns that point at it are decided now.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, sparse
from hedgewatt.labels import Layout
from hedgewatt.uncertainty.knowledge import Knowledge


@dataclass(frozen=True, eq=False)
class Products:
    """Uncertain coefficients: slopes[k] @ p is added to the matrix at (rows[k], columns[k]). Sorted by row."""

    rows: Ints
    columns: Ints
    slopes: Sparse

    def at(self, outcomes: Floats) -> Floats:
        return np.asarray(outcomes @ self.slopes.T)


@dataclass(frozen=True, eq=False)
class Program:
    sign: int
    """-1 if the model maximises. Costs here are always minimised, and times `sign` they are the user's."""

    columns: Layout
    lower: Floats
    upper: Floats
    integer: Bools
    auxiliary: Bools
    observes: Ints
    information: Sparse

    rows: Layout
    row_lower: Floats
    row_upper: Floats
    matrix: Sparse
    row_slopes: Sparse
    products: Products

    cost: Floats
    cost_slopes: Sparse
    constant: float
    constant_slopes: Floats

    knowledge: Knowledge
    shortfalls: Mapping[str, str]
    """The variables that buy a way out of a row, each with what to call it."""

    @property
    def parameters(self) -> Layout:
        return self.knowledge.parameters

    @cached_property
    def later(self) -> Bools:
        """The columns that wait for something."""
        return self.observes > 0

    @cached_property
    def pattern(self) -> Sparse:
        """Positive wherever a row holds a column, for some outcome."""
        ones = np.ones(len(self.products.rows))
        return abs(self.matrix) + sparse(ones, self.products.rows, self.products.columns, self.matrix.shape)

    @cached_property
    def row_parameters(self) -> Sparse:
        """Positive wherever a row holds a parameter."""
        return abs(self.row_slopes) + self._product_rows @ abs(self.products.slopes)

    @cached_property
    def uncertain_rows(self) -> Bools:
        return np.diff(self.row_parameters.indptr) > 0

    @cached_property
    def _product_rows(self) -> Sparse:
        count = len(self.products.rows)
        return sparse(np.ones(count), self.products.rows, np.arange(count), (self.rows.size, count))

    def same_as(self, other: "Program") -> bool:
        """Whether the two have the same numbers, whatever is known about their parameters."""

        def numbers(program: Program) -> list[np.ndarray]:
            matrices = [program.matrix, program.row_slopes, program.products.slopes, program.cost_slopes]
            vectors = [program.cost, program.lower, program.upper, program.row_lower, program.row_upper]
            return [*vectors, program.integer, np.array(program.constant), *(matrix.data for matrix in matrices)]

        return other is self or all(map(np.array_equal, numbers(self), numbers(other)))

    def rows_holding(self, columns: Bools) -> Bools:
        return np.asarray(self.pattern @ columns.astype(float) > 0)

    def costs_at(self, outcomes: Floats) -> Floats:
        """Each column's cost, for each outcome. Here and below, one outcome is a row."""
        return np.asarray(self.cost + outcomes @ self.cost_slopes.T)

    def constants_at(self, outcomes: Floats) -> Floats:
        return self.constant + outcomes @ self.constant_slopes

    def total_cost(self, decisions: Floats, outcomes: Floats) -> Floats:
        varying = np.einsum("sp,sp->s", np.asarray(decisions @ self.cost_slopes), outcomes)
        return np.asarray(decisions @ self.cost + varying + self.constants_at(outcomes))

    def activity(self, decisions: Floats, outcomes: Floats) -> Floats:
        """The middle term of each row."""
        products = self.products.at(outcomes) * decisions[:, self.products.columns]
        return np.asarray(decisions @ self.matrix.T + outcomes @ self.row_slopes.T + products @ self._product_rows.T)


@dataclass(frozen=True, eq=False, repr=False)
class FileModel:
    """A model that was read from files. It is solved and compared like a Model, but nothing can be added to it."""

    _program: Program

    def __repr__(self) -> str:
        program = self._program
        sizes = f"{program.columns.size:,} variables and {program.rows.size:,} rows"
        return f"<Model of {sizes}: {program.knowledge.describe()}>"
