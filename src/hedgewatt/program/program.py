"""A compiled model: sparse arrays that are affine in the parameters, with the labels on the side.

For an outcome p of the parameters, the program is

    minimise    (cost + cost_slopes p) x + constant + constant_slopes p
    subject to  row_lower <= (matrix + products(p)) x + row_slopes p <= row_upper,   lower <= x <= upper

where column j may depend only on the entries of p in set `observes[j]` of `information`. Set 0 is empty:
the columns that observe it are the first stage. What goes beyond this is listed in `extras`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, count_matrix, scale_rows, sparse, summation_matrix
from hedgewatt.labels import Layout
from hedgewatt.program.information import InformationSets
from hedgewatt.solvers.scaling import Units
from hedgewatt.uncertainty.joint import JointDistribution


@dataclass(frozen=True, eq=False)
class Products:
    """Uncertain matrix coefficients: slopes[k] @ p is added at (rows[k], columns[k]). They are sorted by row."""

    rows: Ints
    columns: Ints
    slopes: Sparse

    @classmethod
    def of(cls, rows: Ints, columns: Ints, entries: Ints, values: Floats, sizes: tuple[int, int]) -> "Products":
        """Collect terms, of which term k adds values[k] * p[entries[k]] * x[columns[k]] to row `rows[k]`.

        `sizes` is the number of columns and the number of parameter entries.
        """
        places, which = np.unique(rows * sizes[0] + columns, return_inverse=True)
        return cls(*np.divmod(places, sizes[0]), sparse(values, which, entries, (len(places), sizes[1])))

    def at(self, outcomes: Floats) -> Floats:
        """Return the coefficients for each outcome."""
        return np.asarray(outcomes @ self.slopes.T)


COST = -1
"""The row index that stands for the objective."""

EXTRAS = {
    "curvature": "has a quadratic term or a norm",
    "followers": "belongs to a follower",
    "averages": "holds only on average",
}
"""The features that go beyond linear constraints, each with how a message describes a constraint that has it."""


@dataclass(frozen=True, eq=False)
class Curvature:
    """Convex terms: Euclidean norms and sums of squares. Each row has at most one, and they are sorted by row.

    Row `rows[k]`, or the objective, gains signs[k] times ||v|| if `norm[k]`, and times ||v||^2 otherwise. The vector v
    is components `starts[k]` to `starts[k + 1]` of matrix x + slopes p + offset. A square contains no parameters.
    """

    rows: Ints
    signs: Floats
    norm: Bools
    starts: Ints
    matrix: Sparse
    slopes: Sparse
    offset: Floats

    @cached_property
    def owners(self) -> Ints:
        """The term that each component belongs to."""
        return np.repeat(np.arange(len(self.rows)), np.diff(self.starts))

    def at(self, decisions: Floats, outcomes: Floats) -> Floats:
        """Return the signed value of each term, as a table of outcomes by terms."""
        components = decisions @ self.matrix.T + outcomes @ self.slopes.T + self.offset
        sums = np.add.reduceat(components**2, self.starts[:-1], axis=1)
        return np.asarray(self.signs * np.where(self.norm, np.sqrt(sums), sums))

    def component_incidence(self, rows: int) -> Sparse:
        """Return the incidence matrix of the program's `rows` rows by the components of their terms."""
        components = np.flatnonzero(self.rows[self.owners] != COST)
        return count_matrix(self.rows[self.owners[components]], components, (rows, len(self.offset)))


@dataclass(frozen=True, eq=False)
class Payments:
    """Bilinear terms: row `rows[k]`, or the objective, gains values[k] * x[prices[k]] * x[quantities[k]].

    The price is a dual of the lower level, and the quantity is one of its columns.
    """

    rows: Ints
    prices: Ints
    quantities: Ints
    values: Floats

    def at(self, decisions: Floats, rows: int) -> Floats:
        """Return the payments in each outcome and each of the `rows` rows. A last column has the objective's."""
        count = len(self.rows)
        summation = sparse(self.values, np.arange(count), self.rows % (rows + 1), (count, rows + 1))
        return np.asarray((decisions[:, self.prices] * decisions[:, self.quantities]) @ summation)


@dataclass(frozen=True, eq=False)
class Followers:
    """The lower level of a bilevel program. The followers, and not the leader, choose y = x[columns], to

        minimise    (cost + cost_slopes p + cost_matrix x) y
        subject to  `rows`, and the bounds of y.

    Column `prices[k]` is the dual of `rows[k]`. It is -1 where the model does not use that dual.
    """

    columns: Ints
    rows: Ints
    prices: Ints
    cost: Floats
    cost_slopes: Sparse
    cost_matrix: Sparse
    limits: Ints
    """The rows that repeat the bounds of the prices."""
    payments: Payments
    row_weights: Sparse
    column_weights: Sparse
    """With `row_weights`, the weights that linearise the payments of each row, and last of the objective."""

    @cached_property
    def chosen(self) -> Ints:
        """The columns that the lower level determines: its own and its prices."""
        return np.append(self.columns, self.prices[self.prices >= 0])

    def costs_at(self, decisions: Floats, outcomes: Floats) -> Floats:
        """Return the lower level's cost coefficients for each outcome."""
        return np.asarray(self.cost + outcomes @ self.cost_slopes.T + decisions @ self.cost_matrix.T)


@dataclass(frozen=True, eq=False)
class ProgramUnits(Units):
    """The scaling factors of a program."""

    follower_money: float = 1.0
    """The unit of the lower level's objective."""


@dataclass(frozen=True, eq=False)
class Program:
    """A model in the matrix form that the module's docstring gives.

    Methods that take `outcomes` or `decisions` take tables with one row for each outcome.
    """

    sign: int
    """-1 if the model maximises, and otherwise 1. The cost here is minimised, and times `sign` it is the user's."""

    columns: Layout
    lower: Floats
    upper: Floats
    integer: Bools
    auxiliary: Bools
    """Marks the columns that only define a quantity, such as an epigraph variable, and decide nothing."""
    observes: Ints
    """The number of each column's information set. It is 0 for the first stage."""
    information: InformationSets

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

    knowledge: JointDistribution
    """The joint distribution of the parameters, with their support."""
    shortfalls: Mapping[str, str]
    """The penalised slack variables, such as load shed, each with the label that an evaluation reports it under."""

    curvature: Curvature | None = None
    averaged: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """The expectation constraints: rows that must hold only on average over the outcomes."""
    followers: Followers | None = None
    scaled_by: ProgramUnits | None = field(default=None, metadata={"stored": False})
    """The scaling that was applied. None in the user's units, as in every plan that a user gets."""

    @cached_property
    def units(self) -> ProgramUnits:
        """The factors that convert its numbers to the user's. Columns and rows that a method appended have 1."""
        units = self.scaled_by or ProgramUnits.unchanged(0, 0)
        columns = np.append(units.columns, np.ones(self.columns.size - len(units.columns)))
        return replace(units, columns=columns, rows=np.append(units.rows, np.ones(self.rows.size - len(units.rows))))

    @cached_property
    def extras(self) -> dict[str, str]:
        """The features in EXTRAS that it has, each with the name of the first constraint that has it.

        A method solves the program only if it lists all of them in `takes`.
        """
        extras = {}
        if self.curvature is not None:
            extras["curvature"] = self.row_name(self.curvature.rows[0])
        if self.followers is not None:
            extras["followers"] = self.rows.name_of(self.followers.rows[0])
        if len(self.averaged):
            extras["averages"] = self.rows.name_of(self.averaged[0])
        return extras

    @property
    def nonstandard_reason(self) -> str | None:
        """Why the program has more than linear constraints that hold in every outcome, or None if it has not."""
        return next((f"{row} {EXTRAS[extra]}" for extra, row in self.extras.items()), None)

    def row_name(self, row: int | np.integer) -> str:
        return "the objective" if row == COST else self.rows.name_of(row)

    @cached_property
    def almost_sure_rows(self) -> Bools:
        """Marks the constraints that must hold almost surely, as opposed to in expectation."""
        return ~np.isin(np.arange(self.rows.size), self.averaged)

    @property
    def parameters(self) -> Layout:
        return self.knowledge.parameters

    @cached_property
    def recourse(self) -> Bools:
        """Marks the recourse (wait-and-see) columns. The others are the first stage."""
        return self.observes > 0

    @cached_property
    def pattern(self) -> Sparse:
        """The sparsity pattern of the rows: positive wherever a row contains a column in some outcome."""
        pattern = abs(self.matrix) + count_matrix(self.products.rows, self.products.columns, self.matrix.shape)
        if self.followers is not None:
            payments = self.followers.payments
            rows, columns = np.tile(payments.rows, 2), np.append(payments.prices, payments.quantities)
            pattern = pattern + count_matrix(rows[rows != COST], columns[rows != COST], pattern.shape)
        if self.curvature is None:
            return pattern
        return pattern + self.curvature.component_incidence(self.rows.size) @ abs(self.curvature.matrix)

    @cached_property
    def row_parameters(self) -> Sparse:
        """A matrix of rows by parameter entries, positive wherever the row depends on the entry."""
        pattern = abs(self.row_slopes) + self._product_rows @ abs(self.products.slopes)
        if self.curvature is None:
            return pattern
        return pattern + self.curvature.component_incidence(self.rows.size) @ abs(self.curvature.slopes)

    @cached_property
    def uncertain_rows(self) -> Bools:
        return np.diff(self.row_parameters.indptr) > 0

    @cached_property
    def recourse_rows(self) -> Bools:
        """Marks the rows that differ between outcomes: those with a parameter or a recourse column."""
        return self.uncertain_rows | self.rows_containing(self.recourse)

    @cached_property
    def _product_rows(self) -> Sparse:
        return summation_matrix(self.products.rows, self.rows.size)

    def same_as(self, other: "Program") -> bool:
        """Whether the two have the same coefficients, label by label, whatever their distributions."""
        if other is self:
            return True
        pairs = (self.columns, other.columns), (self.rows, other.rows), (self.parameters, other.parameters)
        places = [order for own, theirs in pairs if (order := own.positions_in(theirs)) is not None]
        if len(places) < len(pairs) or self.extras.keys() != other.extras.keys():
            return False
        ours = self._fingerprint(*(np.arange(len(order)) for order in places))
        return np.allclose(ours, other._fingerprint(*places), rtol=1e-10, atol=0)

    def _fingerprint(self, columns: Ints, rows: Ints, entries: Ints) -> Floats:
        """Return the bounds, and the functions' values at one random point, in the given orders.

        A difference in any coefficient would show in those values.
        """
        rng = np.random.default_rng(0)
        values, outcome = np.empty((1, len(columns))), np.empty((1, len(entries)))
        values[0, columns] = 1 + rng.random(len(columns))
        outcome[0, entries] = 1 + rng.random(len(entries))
        follower_costs = np.zeros(len(columns))
        if self.followers is not None:
            follower_costs[self.followers.columns] = self.followers.costs_at(values, outcome)[0]
        by_column = np.array([self.lower, self.upper, self.integer, self.costs_at(outcome)[0], follower_costs])
        by_row = np.array([self.row_lower, self.row_upper, self.almost_sure_rows, self.activity(values, outcome)[0]])
        return np.concatenate([*by_column[:, columns], *by_row[:, rows], self.total_cost(values, outcome)])

    def rows_containing(self, columns: Bools) -> Bools:
        """Mark the rows that contain any of these columns."""
        return np.asarray(self.pattern @ columns.astype(float) > 0)

    def matrix_at(self, outcome: Floats) -> Sparse:
        """Return the constraint matrix in one outcome."""
        products = self.products
        return self.matrix + sparse(products.at(outcome), products.rows, products.columns, self.matrix.shape)

    def row_slopes_at(self, values: Floats) -> Sparse:
        """Return the derivative of each row's linear part by each parameter entry, with the columns at `values`."""
        return self.row_slopes + self._product_rows @ scale_rows(values[self.products.columns], self.products.slopes)

    def costs_at(self, outcomes: Floats) -> Floats:
        """Return the cost coefficient of each column in each outcome."""
        return np.asarray(self.cost + outcomes @ self.cost_slopes.T)

    def constants_at(self, outcomes: Floats) -> Floats:
        """Return the objective's constant term in each outcome."""
        return self.constant + outcomes @ self.constant_slopes

    def total_cost(self, decisions: Floats, outcomes: Floats) -> Floats:
        """Return the objective in each outcome, with its convex terms and payments."""
        varying = np.einsum("sp,sp->s", np.asarray(decisions @ self.cost_slopes), outcomes)
        if self.curvature is not None and self.curvature.rows[0] == COST:
            varying += self.curvature.at(decisions, outcomes)[:, 0]
        if self.followers is not None:
            varying += self.followers.payments.at(decisions, self.rows.size)[:, COST]
        return np.asarray(decisions @ self.cost + varying + self.constants_at(outcomes))

    def activity(self, decisions: Floats, outcomes: Floats) -> Floats:
        """Return the value of each row in each outcome, which must lie between `row_lower` and `row_upper`."""
        products = self.products.at(outcomes) * decisions[:, self.products.columns]
        values = np.asarray(decisions @ self.matrix.T + outcomes @ self.row_slopes.T + products @ self._product_rows.T)
        if self.curvature is not None:
            in_rows = self.curvature.rows != COST
            values[:, self.curvature.rows[in_rows]] += self.curvature.at(decisions, outcomes)[:, in_rows]
        if self.followers is not None:
            values += self.followers.payments.at(decisions, self.rows.size)[:, :COST]
        return values


@dataclass(frozen=True, eq=False, repr=False)
class FileModel:
    """A model that was read from files. It is solved and compared like a Model, but nothing can be added to it."""

    _program: Program
    _warnings: tuple[str, ...] = ()
    """The warnings from reading the files. Every plan repeats them."""

    def __repr__(self) -> str:
        sizes = f"{self._program.columns.size:,} variables and {self._program.rows.size:,} constraints"
        return f"<Model of {sizes}: {self._program.knowledge.describe() or 'nothing is uncertain'}>"
