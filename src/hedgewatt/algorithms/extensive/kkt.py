"""The KKT conditions of the lower level of a bilevel problem, as a mixed-integer one (Fortuny-Amat and McCarl 1981).

For the leader's x, the followers solve a linear program in y, whose constraints include their bounds:

    lower level:       min (c + C x) y   subject to   G (x, y) >= h
    stationarity:      c + C x = G_y' m,   with multipliers m >= 0
    complementarity:   for each constraint, its multiplier or its slack is zero

A binary switch says which of the two. A side whose largest value follows from the bounds gets a big-M constraint, and
any other side an exclusive pair (SOS1), so no guessed constant enters. Where the leader has no say, strong duality
replaces the switches.

A constraint that holds one of the followers' variables and has no price is private to that variable. Only one of a
variable's private constraints need have a multiplier, so the variable's reduced cost bounds it.
"""

from dataclasses import dataclass

import numpy as np

from hedgewatt.algorithms.extensive.merit_order import Offers, add_merit_order
from hedgewatt.arrays import Bools, Floats, Ints, Sparse, components, scale_rows, sparse, stacked
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.bounds import implied_bounds
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.tolerances import drop_negligible

_PROPAGATION_ROUNDS = 2
"""Rounds of deriving bounds from constraints. The second passes on a limit that the leader sets."""


@dataclass(frozen=True, eq=False)
class LowerLevel:
    """The followers' columns and rows in a problem, and their cost c + C x."""

    columns: Ints
    rows: Ints
    prices: Ints
    """The column of each row's price, or -1."""
    cost: Floats
    cost_matrix: Sparse


@dataclass(frozen=True, eq=False)
class ComplementarityPairs:
    """Row k of matrix @ columns >= rhs has the column `multipliers[k]`, and the binary `switches[k]` or -1."""

    level: LowerLevel
    matrix: Sparse
    rhs: Floats
    multipliers: Ints
    switches: Ints


@dataclass(frozen=True, eq=False)
class KktConditions:
    """A problem with the KKT conditions of its lower level, and the products that those make linear."""

    problem: Problem
    pairs: ComplementarityPairs
    row_values: Sparse
    """For each of the followers' rows: its price times its activity."""
    column_values: Sparse
    """For each of the followers' columns: its value times what the rows' prices pay for a unit of it."""
    column_names: list[tuple[str, int]]
    row_names: list[tuple[str, int]]


@dataclass(frozen=True, eq=False)
class _StandardForm:
    """The lower level's constraints as matrix @ columns >= rhs, or = rhs where `equal`.

    First come its rows, times `signs`, and then the finite bounds of its columns `bounded`.
    """

    matrix: Sparse
    on_followers: Sparse
    """G_y: the part of the matrix on the followers' columns."""
    rhs: Floats
    equal: Bools
    private: Bools
    signs: Floats
    bounded: Ints


def kkt_conditions(problem: Problem, level: LowerLevel) -> KktConditions:
    """Add the constraints that make the lower level's columns optimal for it."""
    builder = ProblemBuilder(problem)
    form = _standard_form(problem, level)
    costs = Affine.of(level.cost_matrix, level.cost)
    cost_ranges = costs.extremes(problem.lower, problem.upper)

    # Dual feasibility and stationarity. A price is the multiplier of its row.
    duals = builder.columns(len(form.rhs), *_multiplier_bounds(problem, level, form, cost_ranges), name="multiplier")
    builder.rows(duals.combined(form.on_followers.T) - costs, 0, 0, name="stationarity")
    priced = np.flatnonzero(level.prices >= 0)
    builder.rows(duals[priced] * form.signs[priced] - Affine.columns(level.prices[priced]), 0, 0, name="price")

    # Complementarity, in the components in which the leader has a say.
    of_rows, of_columns, led = _components(problem, level, form)
    paired = np.flatnonzero(~form.equal & led[of_rows])
    switches = np.full(len(form.rhs), -1)
    switches[paired] = _add_complementarity(builder, form, paired, duals[paired]).positions
    columns = np.flatnonzero(led[of_columns])
    offers = Offers(form.on_followers[:, columns], form.private, cost_ranges[:, columns], duals.positions, switches)
    add_merit_order(builder, offers)

    # Strong duality in the others, where the leader's columns are constants.
    fixed = np.where(problem.lower == problem.upper, problem.lower, 0)
    fixed[level.columns] = 0
    dual_terms = duals * (form.rhs - form.matrix @ fixed)
    primal_terms = Affine.columns(level.columns) * costs.at(fixed)
    duality_gaps = (primal_terms.sum_by(of_columns, len(led)) - dual_terms.sum_by(of_rows, len(led)))[~led]
    largest = abs(duality_gaps.terms).max(axis=1).toarray().clip(1) if len(duality_gaps) else np.empty(0)
    builder.rows(duality_gaps * (1 / largest), upper=0, name="strong_duality")

    pairs = ComplementarityPairs(level, form.matrix, form.rhs, duals.positions, switches)
    row_values = builder.matrix_of(dual_terms[: len(level.rows)])
    of_bounds = dual_terms[len(level.rows) :].sum_by(form.bounded, len(level.columns))
    column_values = builder.matrix_of(primal_terms - of_bounds)
    return KktConditions(builder.problem(), pairs, row_values, column_values, builder.column_names, builder.row_names)


def _standard_form(problem: Problem, level: LowerLevel) -> _StandardForm:
    row_lower, row_upper = problem.row_lower[level.rows], problem.row_upper[level.rows]
    signs = np.where(np.isfinite(row_lower), 1.0, -1.0)
    bounds = np.array([problem.lower[level.columns], -problem.upper[level.columns]])
    is_upper, bounded = np.nonzero(np.isfinite(bounds))
    count, width = len(bounded), len(problem.cost)
    bound_rows = sparse(np.where(is_upper, -1.0, 1.0), np.arange(count), level.columns[bounded], (count, width))
    matrix = stacked([[scale_rows(signs, problem.matrix[level.rows])], [bound_rows]])
    matrix.eliminate_zeros()
    on_followers = matrix[:, level.columns]
    rhs = np.append(np.where(signs > 0, row_lower, -row_upper), bounds[is_upper, bounded])
    equal = np.append(row_lower == row_upper, np.zeros(count, dtype=bool))
    private = (np.diff(on_followers.indptr) == 1) & ~equal & np.append(level.prices < 0, np.ones(count, dtype=bool))
    return _StandardForm(matrix, on_followers, rhs, equal, private, signs, bounded)


def _multiplier_bounds(
    problem: Problem, level: LowerLevel, form: _StandardForm, cost_ranges: Floats
) -> tuple[Floats, Floats]:
    """The bounds of the multipliers: from those of the prices, and for private constraints from the reduced costs."""
    lower, upper = np.where(form.equal, -np.inf, 0), np.full(len(form.rhs), np.inf)
    priced = np.flatnonzero(level.prices >= 0)
    ends = np.sort(form.signs[priced] * np.array([problem.lower, problem.upper])[:, level.prices[priced]], axis=0)
    lower[priced] = np.maximum(lower[priced], ends[0])
    upper[priced] = np.maximum(lower[priced], ends[1])

    shared = np.flatnonzero(~form.private)
    reduced_costs = cost_ranges - Affine.of(form.on_followers[shared].T).extremes(lower[shared], upper[shared])[::-1]
    private = form.on_followers[np.flatnonzero(form.private)]
    upper[form.private] = (reduced_costs[:, private.indices] / private.data).max(axis=0).clip(0)
    return lower, upper


def _components(problem: Problem, level: LowerLevel, form: _StandardForm) -> tuple[Ints, Ints, Bools]:
    """The independent program of each constraint and of each column, and for each program if the leader has a say."""
    of_rows, of_columns, count = components(form.on_followers)
    free = (problem.lower < problem.upper).astype(float)
    free[level.columns] = 0
    influence = np.append(abs(form.matrix) @ free, abs(level.cost_matrix) @ free)
    return of_rows, of_columns, np.bincount(np.append(of_rows, of_columns), influence, count) > 0


def _add_complementarity(builder: ProblemBuilder, form: _StandardForm, paired: Ints, multipliers: Affine) -> Affine:
    """Add and return a switch for each `paired` constraint. At 1 it has no slack, and at 0 it has no multiplier."""
    width = form.matrix.shape[1]
    slacks = Affine.of(form.matrix[paired], -form.rhs[paired])
    constraints = Rows(form.matrix, form.rhs, np.where(form.equal, form.rhs, np.inf))
    bounds = implied_bounds(constraints, builder.lower[:width], builder.upper[:width], _PROPAGATION_ROUNDS)
    most_slack = slacks.extremes(*bounds)[1].clip(0)
    most_dual = builder.upper[multipliers.positions]
    switches = builder.columns(len(paired), 0, most_dual > 0, integer=True, name="binds")

    big_m = np.isfinite(most_dual)
    allowed = switches[big_m] * drop_negligible(most_dual[big_m])
    builder.rows(multipliers[big_m] - allowed, upper=0, name="no_multiplier")
    off = builder.columns(int((~big_m).sum()), 0, 1, name="loose")
    builder.rows(off + switches[~big_m], 1, 1, name="loose")
    builder.complementarity(multipliers[~big_m].positions, off.positions)

    big_m = np.isfinite(most_slack)
    forbidden = switches[big_m] * drop_negligible(most_slack[big_m])
    builder.rows(slacks[big_m] + forbidden, upper=most_slack[big_m], name="no_slack")
    slack = builder.columns(int((~big_m).sum()), 0, name="slack")
    builder.rows(slacks[~big_m] - slack, upper=0, name="slack")
    builder.complementarity(slack.positions, switches[~big_m].positions)
    return switches
