"""Affine rules (Ben-Tal, Goryashko, Guslitzer and Nemirovski 2004): a program whose columns are all decided today.

A column that adapts becomes its value at the mean plus slopes times the deviations that it observes. Each row is
then affine in the deviations, unless such a column has an uncertain coefficient: that makes squares. An equality
holds identically, which is one certain equality for each of its slopes. Slopes that these determine are replaced.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.counterpart.coordinates import Coordinates
from hedgewatt.algorithms.counterpart.equalities import absorbers
from hedgewatt.algorithms.counterpart.forms import Forms
from hedgewatt.algorithms.counterpart.slopes import rules_for
from hedgewatt.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    entry_rows,
    marks,
    rows_times,
    sparse,
    stacked,
    summing,
    widened,
)
from hedgewatt.errors import InputError
from hedgewatt.labels import Block, Layout
from hedgewatt.plans.plan import Decisions
from hedgewatt.plans.rules import AffineRule
from hedgewatt.program.program import Products, Program
from hedgewatt.solvers.affine import Affine, joined, product
from hedgewatt.solvers.builder import ProblemBuilder

Rules: TypeAlias = Literal["static", "affine"]


@dataclass(frozen=True, eq=False)
class DecisionRules:
    """Expressions are in the model's columns at the mean, and then `slopes` more."""

    program: Program
    coordinates: Coordinates
    slopes: int
    decisions: Forms
    """A function for each of the model's columns."""
    rows: Forms
    """One for each of the model's rows, then for each column in `bounded`, and last the cost."""
    squares: Forms
    """What to add to `rows`. An entry k * n + l, with n entries in all, is the product of deviations k and l."""
    identities: Affine
    """Expressions that must be zero."""
    bounded: Ints
    pivots: Ints
    """For each of the model's rows, the column that it fixes, or -1."""

    @property
    def adapts(self) -> Bools:
        return self.decisions.uncertain

    @property
    def substituted(self) -> Bools:
        return np.isin(np.arange(self.program.columns.size), self.pivots)

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """Of all the rows but the cost."""
        program, bounded = self.program, self.bounded
        lower, upper = program.lower[bounded], program.upper[bounded]
        return np.append(program.row_lower, lower), np.append(program.row_upper, upper)

    @property
    def unabsorbed(self) -> Forms:
        """The rows, with only the slopes of equalities that do not hold identically."""
        return self.rows.only(np.append(np.equal(*self.limits), False)[self.rows.owners])

    def name_of(self, row: int | np.integer) -> str:
        count = self.program.rows.size
        if row == len(self.rows) - 1:
            return "the objective"
        if row < count:
            return self.program.rows.name_of(row)
        return f"the bounds of {self.program.columns.name_of(self.bounded[int(row) - count])}"

    def begin(self) -> ProblemBuilder:
        """A builder with the columns."""
        builder, program, adapts = ProblemBuilder(), self.program, self.adapts
        lower, upper = np.where(adapts, -np.inf, program.lower), np.where(adapts, np.inf, program.upper)
        builder.columns(len(lower), lower, upper, integer=program.integer)
        builder.columns(self.slopes)
        return builder

    def rule(self, values: Floats) -> AffineRule:
        level, slopes = self.decisions.at_values(values, len(self.coordinates.unit))
        slopes = sp.csr_array(slopes * self.coordinates.per_unit)
        slopes.eliminate_zeros()
        return AffineRule(level - slopes @ self.coordinates.centre + 0.0, slopes)

    def decided(self, values: Floats, prices: Floats | None = None) -> Decisions:
        """The decisions at the mean. `prices` has one for each of the model's rows."""
        program = self.program
        level = np.clip(values[: program.columns.size], program.lower, program.upper) + 0.0
        priced = None if prices is None else prices.reshape(1, -1)
        return Decisions(level[~program.recourse], program.knowledge.at_mean(), level[None, program.recourse], priced)

    def refuse_squares(self, rows: Bools, advice: str) -> None:
        if (found := np.flatnonzero(rows & self.squares.uncertain)).size:
            program, row = self.program, found[0]
            moved = program.products.columns[program.products.rows == row]
            columns = moved if row < program.rows.size else entry_rows(program.cost_slopes)
            column = program.columns.name_of(columns[np.argmax(self.adapts[columns])])
            raise InputError(f"{column} adapts and has an uncertain coefficient in {self.name_of(row)}. {advice}")

    @property
    def row_units(self) -> Floats:
        """What one unit of each row, and of each bound that became one, is in the user's units."""
        units = self.program.units
        return np.append(units.rows, units.columns[self.bounded])

    def static(self) -> Program:
        """The same as a Program. Its first columns and rows are the model's own."""
        self.refuse_squares(np.ones(len(self.rows), dtype=bool), "Affine rules cannot take that. Use stochastic.")
        program, coordinates, last = self.program, self.coordinates, len(self.rows) - 1
        refuse_unabsorbed(self, self.unabsorbed)
        columns = self.begin().problem()
        width = len(columns.cost)
        body = self.rows.take(np.arange(last)).then(Forms.certain(self.identities))
        level, slopes, products = _in_outcomes(body, coordinates, width)
        cost, cost_constant, cost_products = _in_outcomes(self.rows.take(np.array([last])), coordinates, width)
        shift, zeros = level.offset, np.zeros(len(self.identities))
        terms, entries, values = _triples(cost_products.slopes)
        return replace(
            program,
            columns=_extended(program.columns, slopes=self.slopes),
            lower=columns.lower,
            upper=columns.upper,
            integer=columns.integer,
            auxiliary=np.zeros(width, dtype=bool),
            observes=np.zeros(width, dtype=np.int64),
            rows=_extended(program.rows, bounds=len(self.bounded), identities=len(zeros)),
            row_lower=np.append(self.limits[0], zeros) - shift,
            row_upper=np.append(self.limits[1], zeros) - shift,
            matrix=level.matrix,
            row_slopes=slopes,
            products=products,
            cost=cost.matrix.toarray()[0],
            cost_slopes=sparse(values, cost_products.columns[terms], entries, (width, len(coordinates.unit))),
            constant=float(cost.offset[0]),
            constant_slopes=cost_constant.toarray()[0],
        )


def decision_rules_of(
    program: Program,
    recourse: Rules = "affine",
    coordinates: Coordinates | None = None,
    held: Bools | None = None,
    loose: Literal["none", "unabsorbed", "all"] = "none",
) -> DecisionRules:
    """Columns in `held` get no slopes. Equalities that are `loose` keep their slopes, as inequalities do."""
    coordinates = coordinates or Coordinates.of(program.knowledge)
    pivots, count = absorbers(program, coordinates.varies), program.columns.size
    adapts = np.isin(np.arange(count), pivots)
    if recourse == "affine":
        adapts |= program.recourse & ~program.integer & (True if held is None else ~held)
    builder = ProblemBuilder()
    decisions = rules_for(builder, program, coordinates, adapts)
    rows, squares = _rows(program, coordinates, decisions)

    equal = np.append(program.row_lower == program.row_upper, False) & (loose != "all")
    if loose == "unabsorbed":
        equal[:-1] &= pivots >= 0
    # Over a flat set, such as the hull of a few scenarios, slopes that no rule can reach need not vanish.
    stranded = ~coordinates.solid[rows.entries] & (np.diff(rows.slopes.matrix[:, count:].indptr) == 0)
    equal[rows.owners[stranded]] = False
    replacement = _solved(widened(rows.only(equal[rows.owners]).slopes.terms, 1 + builder.width), 1 + count)
    if (slopes := replacement.shape[1] - 1 - count) < builder.width - count:
        decisions, rows, squares = (forms.substituted(Affine(replacement[1:])) for forms in (decisions, rows, squares))
    equal[rows.owners[~rows.slopes.varies]] = False
    identities = joined(*(forms.only(equal[forms.owners]).slopes for forms in (rows, squares)))
    rows, squares = (forms.only(~equal[forms.owners]) for forms in (rows, squares))

    bounded = np.flatnonzero(decisions.uncertain & (np.isfinite(program.lower) | np.isfinite(program.upper)))
    order = np.concatenate([np.arange(len(rows) - 1), len(rows) + np.arange(len(bounded)), [len(rows) - 1]])
    rows = rows.then(decisions.take(bounded)).take(order)
    squares = squares.then(Forms.certain(Affine.zeros(len(bounded)))).take(order)
    return DecisionRules(program, coordinates, slopes, decisions, rows, squares, identities, bounded, pivots)


def in_rules(matrix: Sparse, slopes: Sparse, offset: Floats, coordinates: Coordinates, decisions: Forms) -> Forms:
    """matrix @ columns + slopes @ outcome + offset"""
    rows, entries, values = _triples(sp.csr_array(slopes * coordinates.unit))
    own = Forms(Affine.constant(offset + slopes @ coordinates.centre), rows, entries, Affine.constant(values))
    return decisions.mixed(matrix).plus(own)


def refuse_unabsorbed(lifting: DecisionRules, equalities: Forms) -> None:
    """`equalities` has slopes that must vanish one by one."""
    if (stuck := np.flatnonzero(~equalities.slopes.varies)).size:
        row, entry = equalities.owners[stuck[0]], equalities.entries[stuck[0]]
        program, name = lifting.program, lifting.program.parameters.name_of(entry)
        columns = program.pattern[[row]].indices if row < program.rows.size else np.empty(0, dtype=np.int64)
        able = columns[~program.integer[columns]]
        waiting = program.information.sums(np.arange(program.parameters.size) == entry)[program.observes[able]].any()
        advice = 'Use recourse = "affine"' if waiting else "Let a continuous variable in it observe that"
        raise InputError(
            f"{lifting.name_of(row)} is an equality that {name} moves, and nothing in it adapts to absorb that. "
            f"{advice}, or write it as an inequality."
        )


def _rows(program: Program, coordinates: Coordinates, decisions: Forms) -> tuple[Forms, Forms]:
    """The model's rows and then its cost: their affine parts, and their squares."""
    count, size = program.rows.size + 1, len(coordinates.unit)
    priced = np.flatnonzero(np.diff(program.cost_slopes.indptr))
    rows = np.append(program.products.rows, np.full(len(priced), count - 1))
    columns = np.append(program.products.columns, priced)
    moves = stacked([[program.products.slopes], [program.cost_slopes[priced]]])
    matrix = stacked([[program.matrix], [sp.csr_array(program.cost[None])]])
    matrix = matrix + sparse(np.asarray(moves @ coordinates.centre), rows, columns, matrix.shape)
    slopes = stacked([[program.row_slopes], [sp.csr_array(program.constant_slopes[None])]])
    affine = in_rules(matrix, slopes, np.append(np.zeros(count - 1), program.constant), coordinates, decisions)

    (terms, entries, values), nothing = _triples(sp.csr_array(moves * coordinates.unit)), Affine.zeros(count)
    scaled = decisions.take(columns[terms], values)
    first, second = entries[scaled.owners], scaled.entries
    pairs = np.minimum(first, second) * size + np.maximum(first, second)
    squares = Forms.of(nothing, rows[terms][scaled.owners], pairs, scaled.slopes)
    return affine.plus(Forms(nothing, rows[terms], entries, scaled.level)), squares


def _solved(identities: Sparse, first: int) -> Sparse:
    """Replace each slope that is the only one left in an identity, for as long as there is such a slope.

    Both matrices are the terms of expressions, in which slopes come from `first` on. The result has a line for the
    constant and for each column, in those that remain.
    """
    width = identities.shape[1]
    replacement, solved = sp.eye_array(width, format="csr"), np.zeros(width, dtype=bool)
    while True:
        owners, is_slope = entry_rows(identities), identities.indices >= first
        alone = np.flatnonzero(is_slope & (np.bincount(owners, is_slope, identities.shape[0]) == 1)[owners])
        alone = alone[np.unique(identities.indices[alone], return_index=True)[1]]
        if not len(alone):
            break
        slopes = identities.indices[alone].astype(np.int64)
        rest = widened(rows_times(-1 / identities.data[alone], identities[owners[alone]][:, :first]), width)
        solved[slopes], others = True, np.setdiff1d(np.arange(width), slopes)
        placed = summing(slopes, width)
        step = marks(others, others, (width, width)) + placed @ rest
        replacement, identities = replacement @ step, product(identities, step)
        identities = identities[np.flatnonzero(np.diff(identities.indptr))]
    return replacement[:, np.flatnonzero(~solved)]


def _in_outcomes(forms: Forms, coordinates: Coordinates, width: int) -> tuple[Affine, Sparse, Products]:
    """The functions at the outcome zero, their certain slopes by function and entry, and the other slopes."""
    slopes, size, count = forms.slopes * coordinates.per_unit[forms.entries], len(coordinates.unit), len(forms)
    weights = np.append(np.ones(count), -coordinates.centre[forms.entries])
    level = joined(forms.level, slopes).summed(np.append(np.arange(count), forms.owners), count, weights)
    certain = np.flatnonzero(slopes.offset)
    known = sparse(slopes.offset[certain], forms.owners[certain], forms.entries[certain], (count, size))
    lines, columns, values = _triples(slopes.matrix)
    products = Products.of(forms.owners[lines], columns, forms.entries[lines], values, (width, size))
    return Affine(widened(level.terms, 1 + width)), known, products


def _triples(matrix: Sparse) -> tuple[Ints, Ints, Floats]:
    """The rows, columns and values of its entries."""
    entries = sp.coo_array(matrix)
    return entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data


def _extended(layout: Layout, **counts: int) -> Layout:
    names = {name: name if name not in layout.names else f"{name} of the rules" for name in counts}
    return layout.extended(Block.numbered(names[name], count) for name, count in counts.items())
