"""The optimality conditions of a follower's linear program (Fortuny-Amat and McCarl 1981).

The follower minimises (c + C x) y subject to G (x, y) >= h, its bounds among those rows. With multipliers m >= 0,

    c + C x = G_y' m,      and for each row, its multiplier or its slack is zero.

A binary switch says which. A side whose largest value follows from the bounds gets a big-M row, and any other side an
exclusive pair (SOS1), so no guessed constant enters. A row that holds one of the follower's variables and has no price
is private to it. Only one private row of a variable need have a multiplier, so the variable's reduced cost bounds it.
Where the leader has no say, equal primal and dual objectives replace the switches.
"""

from dataclasses import dataclass

import numpy as np

from hedgewatt.algorithms.extensive.merit_order import Offers, add_merit_order
from hedgewatt.arrays import (
    Bools,
    Floats,
    Ints,
    Sparse,
    components,
    rows_times,
    sparse,
    stacked,
)
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.bounds import implied_bounds
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.tolerances import cleared

_ROUNDS = 2
"""Of deriving bounds from rows. The second passes on a limit that the leader sets."""


@dataclass(frozen=True, eq=False)
class Lower:
    """The followers' columns and rows in a problem, the column of each row's price or -1, and their costs."""

    columns: Ints
    rows: Ints
    prices: Ints
    cost: Floats
    cost_matrix: Sparse


@dataclass(frozen=True, eq=False)
class Pairs:
    """Row k of matrix @ columns >= rhs has the column `multipliers[k]`, and the binary `switches[k]` or -1."""

    lower: Lower
    matrix: Sparse
    rhs: Floats
    multipliers: Ints
    switches: Ints


@dataclass(frozen=True, eq=False)
class Conditions:
    """The problem with the conditions, and what they make linear: for each of the followers' rows, its price times
    its middle term; and for each of their columns, its value times what the rows' prices pay for a unit of it."""

    problem: Problem
    pairs: Pairs
    row_values: Sparse
    column_values: Sparse
    column_names: list[tuple[str, int]]
    row_names: list[tuple[str, int]]


@dataclass(frozen=True, eq=False)
class _Sides:
    """matrix @ columns >= rhs, or equal to it. First the rows, times `signs`; then the finite bounds of `bounded`."""

    matrix: Sparse
    own: Sparse
    """The part of the matrix on the followers' columns."""
    rhs: Floats
    equal: Bools
    private: Bools
    signs: Floats
    bounded: Ints


def with_conditions(problem: Problem, lower: Lower) -> Conditions:
    builder, sides = ProblemBuilder(problem), _sides(problem, lower)
    charged = Affine.of(lower.cost_matrix, lower.cost)
    costs = charged.extremes(problem.lower, problem.upper)
    duals = builder.columns(len(sides.rhs), *_multiplier_bounds(problem, lower, sides, costs), name="multiplier")
    builder.rows(duals.combined(sides.own.T) - charged, 0, 0, name="stationarity")
    priced, multipliers = np.flatnonzero(lower.prices >= 0), duals.positions
    builder.rows(duals[priced] * sides.signs[priced] - Affine.columns(lower.prices[priced]), 0, 0, name="price")

    side_part, column_part, led = _parts(problem, lower, sides)
    paired = np.flatnonzero(~sides.equal & led[side_part])
    switches = np.full(len(multipliers), -1)
    switches[paired] = _add_switches(builder, sides, paired, duals[paired]).positions
    columns = np.flatnonzero(led[column_part])
    add_merit_order(builder, Offers(sides.own[:, columns], sides.private, costs[:, columns], multipliers, switches))

    # With the leader's part fixed, these are the terms of the dual and of the primal objective.
    fixed = np.where(problem.lower == problem.upper, problem.lower, 0)
    fixed[lower.columns] = 0
    earned = duals * (sides.rhs - sides.matrix @ fixed)
    paid = Affine.columns(lower.columns) * charged.at(fixed)
    difference = (paid.summed(column_part, len(led)) - earned.summed(side_part, len(led)))[~led]
    largest = abs(difference.terms).max(axis=1).toarray().clip(1) if len(difference) else np.empty(0)
    builder.rows(difference * (1 / largest), upper=0, name="strong_duality")

    rows, pairs = len(lower.rows), Pairs(lower, sides.matrix, sides.rhs, multipliers, switches)
    row_values = builder.matrix_of(earned[:rows])
    column_values = builder.matrix_of(paid - earned[rows:].summed(sides.bounded, len(lower.columns)))
    return Conditions(builder.problem(), pairs, row_values, column_values, builder.column_names, builder.row_names)


def _sides(problem: Problem, lower: Lower) -> _Sides:
    least, most = problem.row_lower[lower.rows], problem.row_upper[lower.rows]
    signs = np.where(np.isfinite(least), 1.0, -1.0)
    ends = np.array([problem.lower[lower.columns], -problem.upper[lower.columns]])
    side, bounded = np.nonzero(np.isfinite(ends))
    bounds = sparse(
        np.where(side, -1.0, 1.0), np.arange(len(side)), lower.columns[bounded], (len(side), len(problem.cost))
    )
    matrix = stacked([[rows_times(signs, problem.matrix[lower.rows])], [bounds]])
    matrix.eliminate_zeros()
    rhs = np.append(np.where(signs > 0, least, -most), ends[side, bounded])
    equal, own = np.append(least == most, np.zeros(len(side), dtype=bool)), matrix[:, lower.columns]
    private = (np.diff(own.indptr) == 1) & ~equal & np.append(lower.prices < 0, np.ones(len(side), dtype=bool))
    return _Sides(matrix, own, rhs, equal, private, signs, bounded)


def _multiplier_bounds(problem: Problem, lower: Lower, sides: _Sides, costs: Floats) -> tuple[Floats, Floats]:
    least, most = np.where(sides.equal, -np.inf, 0), np.full(len(sides.rhs), np.inf)
    priced = np.flatnonzero(lower.prices >= 0)
    ends = np.sort(sides.signs[priced] * np.array([problem.lower, problem.upper])[:, lower.prices[priced]], axis=0)
    least[priced] = np.maximum(least[priced], ends[0])
    most[priced] = np.maximum(least[priced], ends[1])

    shared, private = np.flatnonzero(~sides.private), sides.own[np.flatnonzero(sides.private)]
    reduced = costs - Affine.of(sides.own[shared].T).extremes(least[shared], most[shared])[::-1]
    most[sides.private] = (reduced[:, private.indices] / private.data).max(axis=0).clip(0)
    return least, most


def _parts(problem: Problem, lower: Lower, sides: _Sides) -> tuple[Ints, Ints, Bools]:
    """The independent program that each side and each column belongs to, and whether the leader has a say in it."""
    of_sides, of_columns, count = components(sides.own)
    moves = (problem.lower < problem.upper).astype(float)
    moves[lower.columns] = 0
    say = np.append(abs(sides.matrix) @ moves, abs(lower.cost_matrix) @ moves)
    return of_sides, of_columns, np.bincount(np.append(of_sides, of_columns), say, count) > 0


def _add_switches(builder: ProblemBuilder, sides: _Sides, paired: Ints, multipliers: Affine) -> Affine:
    """At 1 the row has no slack, and at 0 it has no multiplier."""
    width, slacks = sides.matrix.shape[1], Affine.of(sides.matrix[paired], -sides.rhs[paired])
    within = Rows(sides.matrix, sides.rhs, np.where(sides.equal, sides.rhs, np.inf))
    room = slacks.extremes(*implied_bounds(within, builder.lower[:width], builder.upper[:width], _ROUNDS))[1].clip(0)
    most = builder.upper[multipliers.positions]
    switches = builder.columns(len(paired), 0, most > 0, integer=True, name="binds")

    known = np.isfinite(most)
    builder.rows(multipliers[known] - switches[known] * cleared(most[known]), upper=0, name="no_multiplier")
    off = builder.columns(int((~known).sum()), 0, 1, name="loose")
    builder.rows(off + switches[~known], 1, 1, name="loose")
    builder.exclude(multipliers[~known].positions, off.positions)

    known = np.isfinite(room)
    builder.rows(slacks[known] + switches[known] * cleared(room[known]), upper=room[known], name="no_slack")
    slack = builder.columns(int((~known).sum()), 0, name="slack")
    builder.rows(slacks[~known] - slack, upper=0, name="slack")
    builder.exclude(slack.positions, switches[~known].positions)
    return switches
