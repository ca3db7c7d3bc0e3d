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

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, marks, rows_times, sparse, summing
from hedgewatt.labels import Layout
from hedgewatt.program.information import InformationSets
from hedgewatt.solvers.scaling import Units
from hedgewatt.uncertainty.joint import JointDistribution


@dataclass(frozen=True, eq=False)
class Products:
    """Uncertain coefficients: slopes[k] @ p is added to the matrix at (rows[k], columns[k]). Sorted by row."""

    rows: Ints
    columns: Ints
    slopes: Sparse

    @classmethod
    def of(cls, rows: Ints, columns: Ints, entries: Ints, values: Floats, sizes: tuple[int, int]) -> "Products":
        """Each term adds a value times an entry times a column to a row. `sizes` counts the columns and the entries."""
        places, which = np.unique(rows * sizes[0] + columns, return_inverse=True)
        return cls(*np.divmod(places, sizes[0]), sparse(values, which, entries, (len(places), sizes[1])))

    def at(self, outcomes: Floats) -> Floats:
        return np.asarray(outcomes @ self.slopes.T)


COST = -1
"""Stands for the cost where a row is named."""

EXTRAS = {
    "curvature": "has a quadratic term or a norm",
    "followers": "belongs to a follower",
    "averages": "holds only on average",
}
"""What is said of a row that has each."""


@dataclass(frozen=True, eq=False)
class Curvature:
    """Convex terms, at most one for each row. Sorted by row.

    Row `rows[k]`, or the cost, gains signs[k] times the norm of a vector, or its square unless `norm[k]`. That vector
    is lines `starts[k]` to `starts[k + 1]` of matrix x + slopes p + offset. Squares hold columns only.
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
        """The term of each line."""
        return np.repeat(np.arange(len(self.rows)), np.diff(self.starts))

    def at(self, decisions: Floats, outcomes: Floats) -> Floats:
        """By outcome and term, with its sign."""
        lines = decisions @ self.matrix.T + outcomes @ self.slopes.T + self.offset
        sums = np.add.reduceat(lines**2, self.starts[:-1], axis=1)
        return np.asarray(self.signs * np.where(self.norm, np.sqrt(sums), sums))

    def lines_of(self, rows: int) -> Sparse:
        """Rows by lines: 1 where the one holds the other."""
        lines = np.flatnonzero(self.rows[self.owners] != COST)
        return marks(self.rows[self.owners[lines]], lines, (rows, len(self.offset)))


@dataclass(frozen=True, eq=False)
class Payments:
    """Row `rows[k]`, or the cost, gains values[k] times a follower's price times one of its columns."""

    rows: Ints
    prices: Ints
    quantities: Ints
    values: Floats

    def at(self, decisions: Floats, rows: int) -> Floats:
        """By outcome and row, and last for the cost."""
        count = len(self.rows)
        adding = sparse(self.values, np.arange(count), self.rows % (rows + 1), (count, rows + 1))
        return np.asarray((decisions[:, self.prices] * decisions[:, self.quantities]) @ adding)


@dataclass(frozen=True, eq=False)
class Followers:
    """The leader does not choose `columns`. They minimise (cost + cost_slopes p + cost_matrix x) times themselves,
    subject to `rows` and their bounds. Column `prices[k]`, unless that is -1, is the dual of `rows[k]`."""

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
    """For each row of the program and last for the cost, the weights that make its payments linear."""

    @cached_property
    def chosen(self) -> Ints:
        """Their columns and their prices."""
        return np.append(self.columns, self.prices[self.prices >= 0])

    def costs_at(self, decisions: Floats, outcomes: Floats) -> Floats:
        return np.asarray(self.cost + outcomes @ self.cost_slopes.T + decisions @ self.cost_matrix.T)


@dataclass(frozen=True, eq=False)
class ProgramUnits(Units):
    follower_money: float = 1.0
    """The unit of the followers' own objective."""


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
    shortfalls: Mapping[str, str]
    """The variables that buy a way out of a row, each with what to call it."""

    curvature: Curvature | None = None
    averaged: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """The rows that need hold only on average over the outcomes."""
    followers: Followers | None = None
    scaled_by: ProgramUnits | None = field(default=None, metadata={"stored": False})
    """None in the user's own units, which are those of every plan that a user gets."""

    @cached_property
    def units(self) -> ProgramUnits:
        """What turns its numbers into the user's. Columns and rows that a method has appended have the unit 1."""
        own = self.scaled_by or ProgramUnits.unchanged(0, 0)
        columns = np.append(own.columns, np.ones(self.columns.size - len(own.columns)))
        return replace(own, columns=columns, rows=np.append(own.rows, np.ones(self.rows.size - len(own.rows))))

    @cached_property
    def extras(self) -> dict[str, str]:
        """What a method must say that it takes, each with the name of the first row that has it."""
        found = {}
        if self.curvature is not None:
            found["curvature"] = self.row_name(self.curvature.rows[0])
        if self.followers is not None:
            found["followers"] = self.rows.name_of(self.followers.rows[0])
        if len(self.averaged):
            found["averages"] = self.rows.name_of(self.averaged[0])
        return found

    @property
    def unusual(self) -> str | None:
        """Why the program is more than linear rows that hold in each outcome, if it is."""
        return next((f"{row} {EXTRAS[extra]}" for extra, row in self.extras.items()), None)

    def row_name(self, row: int | np.integer) -> str:
        return "the objective" if row == COST else self.rows.name_of(row)

    @cached_property
    def sure_rows(self) -> Bools:
        """Those that must hold in each outcome."""
        return ~np.isin(np.arange(self.rows.size), self.averaged)

    @property
    def parameters(self) -> Layout:
        return self.knowledge.parameters

    @cached_property
    def recourse(self) -> Bools:
        """The columns that wait for something."""
        return self.observes > 0

    @cached_property
    def pattern(self) -> Sparse:
        """Positive wherever a row holds a column, for some outcome."""
        held = abs(self.matrix) + marks(self.products.rows, self.products.columns, self.matrix.shape)
        if self.followers is not None:
            paid = self.followers.payments
            rows, columns = np.tile(paid.rows, 2), np.append(paid.prices, paid.quantities)
            held = held + marks(rows[rows != COST], columns[rows != COST], held.shape)
        curved = self.curvature
        return held if curved is None else held + curved.lines_of(self.rows.size) @ abs(curved.matrix)

    @cached_property
    def row_parameters(self) -> Sparse:
        """Positive wherever a row holds a parameter."""
        held, curved = abs(self.row_slopes) + self._product_rows @ abs(self.products.slopes), self.curvature
        return held if curved is None else held + curved.lines_of(self.rows.size) @ abs(curved.slopes)

    @cached_property
    def uncertain_rows(self) -> Bools:
        return np.diff(self.row_parameters.indptr) > 0

    @cached_property
    def recourse_rows(self) -> Bools:
        """Those that differ between outcomes: they hold a parameter, or a column that waits."""
        return self.uncertain_rows | self.rows_holding(self.recourse)

    @cached_property
    def _product_rows(self) -> Sparse:
        return summing(self.products.rows, self.rows.size)

    def same_as(self, other: "Program") -> bool:
        """Whether the two have the same numbers, label by label, whatever is known about their parameters."""
        if other is self:
            return True
        pairs = (self.columns, other.columns), (self.rows, other.rows), (self.parameters, other.parameters)
        places = [found for own, theirs in pairs if (found := own.places_in(theirs)) is not None]
        if len(places) < len(pairs) or self.extras.keys() != other.extras.keys():
            return False
        ours = self._probed(*(np.arange(len(found)) for found in places))
        return np.allclose(ours, other._probed(*places), rtol=1e-10, atol=0)

    def _probed(self, columns: Ints, rows: Ints, entries: Ints) -> Floats:
        """Its bounds, and its functions at one arbitrary point, in these orders. Any other number would show there."""
        rng, values, outcome = np.random.default_rng(0), np.empty((1, len(columns))), np.empty((1, len(entries)))
        values[0, columns], outcome[0, entries] = 1 + rng.random(len(columns)), 1 + rng.random(len(entries))
        followed = np.zeros(len(columns))
        if self.followers is not None:
            followed[self.followers.columns] = self.followers.costs_at(values, outcome)[0]
        by_column = np.array([self.lower, self.upper, self.integer, self.costs_at(outcome)[0], followed])
        by_row = np.array([self.row_lower, self.row_upper, self.sure_rows, self.activity(values, outcome)[0]])
        return np.concatenate([*by_column[:, columns], *by_row[:, rows], self.total_cost(values, outcome)])

    def rows_holding(self, columns: Bools) -> Bools:
        return np.asarray(self.pattern @ columns.astype(float) > 0)

    def matrix_at(self, outcome: Floats) -> Sparse:
        products = self.products
        return self.matrix + sparse(products.at(outcome), products.rows, products.columns, self.matrix.shape)

    def row_slopes_at(self, values: Floats) -> Sparse:
        """What each parameter adds to each row, once the columns have these values."""
        return self.row_slopes + self._product_rows @ rows_times(values[self.products.columns], self.products.slopes)

    def costs_at(self, outcomes: Floats) -> Floats:
        """Each column's cost, for each outcome. Here and below, one outcome is a row."""
        return np.asarray(self.cost + outcomes @ self.cost_slopes.T)

    def constants_at(self, outcomes: Floats) -> Floats:
        return self.constant + outcomes @ self.constant_slopes

    def total_cost(self, decisions: Floats, outcomes: Floats) -> Floats:
        varying = np.einsum("sp,sp->s", np.asarray(decisions @ self.cost_slopes), outcomes)
        if self.curvature is not None and self.curvature.rows[0] == COST:
            varying += self.curvature.at(decisions, outcomes)[:, 0]
        if self.followers is not None:
            varying += self.followers.payments.at(decisions, self.rows.size)[:, COST]
        return np.asarray(decisions @ self.cost + varying + self.constants_at(outcomes))

    def activity(self, decisions: Floats, outcomes: Floats) -> Floats:
        """The middle term of each row."""
        products = self.products.at(outcomes) * decisions[:, self.products.columns]
        middle = np.asarray(decisions @ self.matrix.T + outcomes @ self.row_slopes.T + products @ self._product_rows.T)
        if (curved := self.curvature) is not None:
            middle[:, curved.rows[curved.rows != COST]] += curved.at(decisions, outcomes)[:, curved.rows != COST]
        if self.followers is not None:
            middle += self.followers.payments.at(decisions, self.rows.size)[:, :COST]
        return middle


@dataclass(frozen=True, eq=False, repr=False)
class FileModel:
    """A model that was read from files. It is solved and compared like a Model, but nothing can be added to it."""

    _program: Program
    _warnings: tuple[str, ...] = ()
    """What was said while it was read. Every plan repeats it."""

    def __repr__(self) -> str:
        program = self._program
        sizes = f"{program.columns.size:,} variables and {program.rows.size:,} rows"
        return f"<Model of {sizes}: {program.knowledge.describe() or 'nothing is uncertain'}>"
