"""Affine decision rules (Ben-Tal, Goryashko, Guslitzer and Nemirovski 2004), which leave only a first stage.

A recourse variable y becomes an affine function of the deviations d that it observes, and its coefficients are decided
in the first stage:

    y(d) = y0 + sum_j Y_j d_j,    over the entries j that y observes

Each constraint is then biaffine in (y0, Y) and d. It is quadratic in d where such a variable has an uncertain
coefficient. The bounds of the variable become uncertain constraints.

An equality must hold identically in d, which is one certain equality for each of its slopes. Slopes that these
identities determine are eliminated. Static rules have Y = 0, but for the variables that an equality determines.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.counterpart.biaffine import Biaffine
from hedgewatt.algorithms.counterpart.coordinates import Coordinates
from hedgewatt.algorithms.counterpart.equalities import choose_pivots, eliminate_slopes
from hedgewatt.algorithms.counterpart.slopes import add_rules
from hedgewatt.arrays import Bools, Floats, Ints, Sparse, entry_rows, sparse, stacked, widened
from hedgewatt.errors import InputError
from hedgewatt.labels import Block, Layout
from hedgewatt.plans.plan import Decisions
from hedgewatt.plans.rules import AffineRule
from hedgewatt.program.program import Products, Program
from hedgewatt.solvers.affine import Affine, stack
from hedgewatt.solvers.builder import ProblemBuilder

RuleKind: TypeAlias = Literal["static", "affine"]

Relaxed: TypeAlias = Literal["none", "unabsorbed", "all"]
"""Which equalities need not hold identically. The unabsorbed ones are those that determine no variable."""


@dataclass(frozen=True, eq=False)
class DecisionRules:
    """A program under decision rules. Its columns are the model's variables at the mean, and then the free slopes."""

    program: Program
    coordinates: Coordinates
    slope_count: int
    decisions: Biaffine
    """The rule of each of the model's variables."""
    rows: Biaffine
    """A function for each of the model's constraints, then for each variable in `bounded`, and last for the cost."""
    quadratic: Biaffine
    """The quadratic parts of `rows`. With n entries in all, the entry k * n + l stands for the product d_k d_l."""
    identities: Affine
    """The slopes of equalities, which must be zero."""
    bounded: Ints
    """The variables that adapt and have a finite bound."""
    pivots: Ints
    """For each of the model's constraints, the variable that it determines, or -1."""

    @property
    def adapts(self) -> Bools:
        """Whether each variable depends on the outcome."""
        return self.decisions.uncertain

    @property
    def substituted(self) -> Bools:
        """Whether an equality determines each variable, as it does the level of a reservoir."""
        return np.isin(np.arange(self.program.columns.size), self.pivots)

    @property
    def adjustable(self) -> Bools:
        """Whether each variable has a rule that is free to choose."""
        return self.adapts & ~self.substituted

    @property
    def cost_row(self) -> int:
        return len(self.rows) - 1

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The lower and upper limits of all the rows but the cost."""
        lower, upper = self.program.lower[self.bounded], self.program.upper[self.bounded]
        return np.append(self.program.row_lower, lower), np.append(self.program.row_upper, upper)

    @property
    def row_units(self) -> Floats:
        """The size of one unit of each row but the cost, in the user's units."""
        return np.append(self.program.units.rows, self.program.units.columns[self.bounded])

    @property
    def unabsorbed(self) -> Biaffine:
        """The rows, with only the slopes of equalities that do not hold identically."""
        return self.rows.keep_slopes(np.append(np.equal(*self.limits), False)[self.rows.owners])

    def name_of(self, row: int | np.integer, bounds_prefix: str = "the bounds of ") -> str:
        if row == self.cost_row:
            return "the objective"
        if row < self.program.rows.size:
            return self.program.rows.name_of(row)
        return bounds_prefix + self.program.columns.name_of(self.bounded[int(row) - self.program.rows.size])

    def new_builder(self) -> ProblemBuilder:
        """Start a problem with the columns. A variable that adapts is free there, since its bounds are rows."""
        builder = ProblemBuilder()
        lower = np.where(self.adapts, -np.inf, self.program.lower)
        upper = np.where(self.adapts, np.inf, self.program.upper)
        builder.columns(len(lower), lower, upper, integer=self.program.integer)
        builder.columns(self.slope_count)
        return builder

    def policy(self, values: Floats) -> AffineRule:
        """The policy at these values of the columns, as a function of the outcome itself and not of its deviations."""
        slopes = sp.csr_array(self.decisions.slopes_at(values, self.coordinates.size) * self.coordinates.per_unit)
        slopes.eliminate_zeros()
        return AffineRule(self.decisions.nominal.at(values) - slopes @ self.coordinates.centre + 0.0, slopes)

    def decisions_at_mean(self, values: Floats, prices: Floats | None = None) -> Decisions:
        """The decisions at the mean. `prices` has a shadow price for each of the model's constraints."""
        program = self.program
        y0 = np.clip(values[: program.columns.size], program.lower, program.upper) + 0.0
        prices = None if prices is None else prices.reshape(1, -1)
        return Decisions(y0[~program.recourse], program.knowledge.at_mean(), y0[None, program.recourse], prices)

    def refuse_quadratic(self, row: int | np.integer, advice: str) -> None:
        """Refuse a row that is quadratic in the outcome, naming the variable that makes it so."""
        if self.quadratic.uncertain[row]:
            program = self.program
            in_products = program.products.columns[program.products.rows == row]
            columns = in_products if row < program.rows.size else entry_rows(program.cost_slopes)
            variable = program.columns.name_of(columns[np.argmax(self.adapts[columns])])
            raise InputError(f"{variable} adapts and has an uncertain coefficient in {self.name_of(row)}. {advice}")

    def refuse_unabsorbed(self, equalities: Biaffine) -> None:
        """Refuse equalities whose slopes must each vanish, if one of those is a constant."""
        if (constant := np.flatnonzero(~equalities.slopes.varies)).size:
            program = self.program
            row, entry = equalities.owners[constant[0]], equalities.entries[constant[0]]
            columns = program.pattern[[row]].indices if row < program.rows.size else np.empty(0, dtype=np.int64)
            observes_entry = program.information.sums(np.arange(program.parameters.size) == entry)[program.observes]
            could_adapt = observes_entry[columns[~program.integer[columns]]].any()
            advice = 'Use recourse = "affine"' if could_adapt else "Let a continuous variable in it observe that"
            raise InputError(
                f"{self.name_of(row)} is an equality that {program.parameters.name_of(entry)} moves, and nothing in it "
                f"adapts to absorb that. {advice}, or write it as an inequality."
            )

    def as_program(self) -> Program:
        """Write the rules as a Program without recourse. Its first columns and rows are the model's own."""
        self.refuse_quadratic(np.argmax(self.quadratic.uncertain), "Affine rules cannot take that. Use stochastic.")
        self.refuse_unabsorbed(self.unabsorbed)
        columns = self.new_builder().problem()
        width = len(columns.cost)
        constraints = self.rows.take(np.arange(self.cost_row)).followed_by(Biaffine.certain(self.identities))
        at_zero, row_slopes, products = _in_outcomes(constraints, self.coordinates, width)
        cost, constant_slopes, cost_products = _in_outcomes(self.rows.single(self.cost_row), self.coordinates, width)
        terms, entries, values = _nonzeros(cost_products.slopes)
        zeros = np.zeros(len(self.identities))
        return replace(
            self.program,
            columns=_extended(self.program.columns, slopes=self.slope_count),
            lower=columns.lower,
            upper=columns.upper,
            integer=columns.integer,
            auxiliary=np.zeros(width, dtype=bool),
            observes=np.zeros(width, dtype=np.int64),
            rows=_extended(self.program.rows, bounds=len(self.bounded), identities=len(zeros)),
            row_lower=np.append(self.limits[0], zeros) - at_zero.offset,
            row_upper=np.append(self.limits[1], zeros) - at_zero.offset,
            matrix=at_zero.matrix,
            row_slopes=row_slopes,
            products=products,
            cost=cost.matrix.toarray()[0],
            cost_slopes=sparse(values, cost_products.columns[terms], entries, (width, self.coordinates.size)),
            constant=float(cost.offset[0]),
            constant_slopes=constant_slopes.toarray()[0],
        )


def decision_rules_of(
    program: Program,
    kind: RuleKind = "affine",
    coordinates: Coordinates | None = None,
    held: Bools | None = None,
    relaxed: Relaxed = "none",
) -> DecisionRules:
    """Put a program under decision rules.

    Integers get no slopes, and neither do the variables in `held` unless an equality determines them. The `relaxed`
    equalities keep their slopes, as inequalities do.
    """
    coordinates = coordinates or Coordinates.of(program.knowledge)
    count = program.columns.size
    pivots = choose_pivots(program, coordinates.varies)
    adapts = np.isin(np.arange(count), pivots)
    if kind == "affine":
        adapts |= program.recourse & ~program.integer & (True if held is None else ~held)
    builder = ProblemBuilder()
    decisions = add_rules(builder, program, coordinates, adapts)
    rows, quadratic = _rows_under_rules(program, coordinates, decisions)

    identical = np.append(program.row_lower == program.row_upper, False) & (relaxed != "all")
    if relaxed == "unabsorbed":
        identical[:-1] &= pivots >= 0
    # Over a flat set, such as the hull of a few scenarios, slopes that no rule can reach need not vanish.
    unreachable = ~coordinates.full_dimensional[rows.entries] & (np.diff(rows.slopes.matrix[:, count:].indptr) == 0)
    identical[rows.owners[unreachable]] = False
    vanishing = widened(rows.keep_slopes(identical[rows.owners]).slopes.terms, 1 + builder.width)
    replacement = eliminate_slopes(vanishing, 1 + count)
    slope_count = replacement.shape[1] - 1 - count
    if slope_count < builder.width - count:
        decisions, rows, quadratic = (f.substituted(Affine(replacement[1:])) for f in (decisions, rows, quadratic))
    identical[rows.owners[~rows.slopes.varies]] = False  # a constant slope is left to `unabsorbed`
    identities = stack(*(f.keep_slopes(identical[f.owners]).slopes for f in (rows, quadratic)))
    rows, quadratic = (f.keep_slopes(~identical[f.owners]) for f in (rows, quadratic))

    bounded = np.flatnonzero(decisions.uncertain & (np.isfinite(program.lower) | np.isfinite(program.upper)))
    cost_last = np.concatenate([np.arange(len(rows) - 1), len(rows) + np.arange(len(bounded)), [len(rows) - 1]])
    rows = rows.followed_by(decisions.take(bounded)).take(cost_last)
    quadratic = quadratic.followed_by(Biaffine.certain(Affine.zeros(len(bounded)))).take(cost_last)
    return DecisionRules(program, coordinates, slope_count, decisions, rows, quadratic, identities, bounded, pivots)


def under_rules(matrix: Sparse, slopes: Sparse, offset: Floats, coordinates: Coordinates, rules: Biaffine) -> Biaffine:
    """Write matrix @ variables + slopes @ outcome + offset with each variable replaced by its rule."""
    rows, entries, values = _nonzeros(sp.csr_array(slopes * coordinates.unit))
    direct = Biaffine(Affine.constant(offset + slopes @ coordinates.centre), rows, entries, Affine.constant(values))
    return rules.combined(matrix).plus(direct)


def _rows_under_rules(program: Program, coordinates: Coordinates, decisions: Biaffine) -> tuple[Biaffine, Biaffine]:
    """The biaffine parts and the quadratic parts of the model's constraints, followed by its cost."""
    count = program.rows.size + 1
    # The uncertain coefficients: that of columns[k] in rows[k] is coefficients[k] @ outcome.
    uncertain_costs = np.flatnonzero(np.diff(program.cost_slopes.indptr))
    rows = np.append(program.products.rows, np.full(len(uncertain_costs), count - 1))
    columns = np.append(program.products.columns, uncertain_costs)
    coefficients = stacked([[program.products.slopes], [program.cost_slopes[uncertain_costs]]])

    matrix = stacked([[program.matrix], [sp.csr_array(program.cost[None])]])
    matrix = matrix + sparse(np.asarray(coefficients @ coordinates.centre), rows, columns, matrix.shape)
    slopes = stacked([[program.row_slopes], [sp.csr_array(program.constant_slopes[None])]])
    nominal = under_rules(matrix, slopes, np.append(np.zeros(count - 1), program.constant), coordinates, decisions)

    # A deviation d_k of a coefficient, times a rule y0 + sum_l Y_l d_l, has a linear and a quadratic part.
    terms, entries, values = _nonzeros(sp.csr_array(coefficients * coordinates.unit))
    scaled = decisions.take(columns[terms], values)
    first, second = entries[scaled.owners], scaled.entries
    pairs = np.minimum(first, second) * coordinates.size + np.maximum(first, second)
    linear = Biaffine(Affine.zeros(count), rows[terms], entries, scaled.nominal)
    return nominal.plus(linear), Biaffine.of(Affine.zeros(count), rows[terms][scaled.owners], pairs, scaled.slopes)


def _in_outcomes(functions: Biaffine, coordinates: Coordinates, width: int) -> tuple[Affine, Sparse, Products]:
    """Change from deviations to outcomes: the functions at the outcome 0, their constant slopes, and the others."""
    count = len(functions)
    owners, entries = functions.owners, functions.entries
    slopes = functions.slopes * coordinates.per_unit[entries]
    weights = np.append(np.ones(count), -coordinates.centre[entries])
    at_zero = stack(functions.nominal, slopes).sum_by(np.append(np.arange(count), owners), count, weights)
    own = np.flatnonzero(slopes.offset)
    constant_slopes = sparse(slopes.offset[own], owners[own], entries[own], (count, coordinates.size))
    which, columns, values = _nonzeros(slopes.matrix)
    products = Products.of(owners[which], columns, entries[which], values, (width, coordinates.size))
    return Affine(widened(at_zero.terms, 1 + width)), constant_slopes, products


def _nonzeros(matrix: Sparse) -> tuple[Ints, Ints, Floats]:
    """The rows, columns and values of a matrix's stored entries."""
    return entry_rows(matrix), matrix.indices.astype(np.int64), matrix.data


def _extended(layout: Layout, **counts: int) -> Layout:
    """Add numbered blocks to a layout, under names that the model does not use."""
    names = {name: name if name not in layout.names else f"{name} of the rules" for name in counts}
    return layout.extended(Block.numbered(names[name], count) for name, count in counts.items())
