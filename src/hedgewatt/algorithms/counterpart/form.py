"""The robust counterpart: one deterministic problem whose solutions are the rules that are feasible over a whole set.

With x for the first stage and the coefficients of the decision rules, and d for the deviations from the mean:

    minimise     max {cost(x, d) : d in U} + penalty sum(v)
    subject to   max {side_i(x, d) : d in U} <= v_i    for each finite side i of each uncertain constraint

A side is the constraint less its upper limit, or its lower limit less the constraint. The maximum of a biaffine side is
a support function (see `shapes`), and `nonlinear` bounds any other. The violations v are zero, but in the extended
counterpart (Guigues 2009), where they are first-stage variables with a price.
"""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.counterpart.biaffine import Biaffine
from hedgewatt.algorithms.counterpart.decision_rules import DecisionRules
from hedgewatt.algorithms.counterpart.nonlinear import ConvexTerms, add_nonlinear_side
from hedgewatt.algorithms.counterpart.region import Region
from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError, counted
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.problem import Problem
from hedgewatt.uncertainty.spread import covariance_root

Goal: TypeAlias = Literal["worst cost", "expected cost", "violation", "feasibility"]
"""What is minimised. The violation is the largest of any uncertain constraint; feasibility minimises any penalty."""


@dataclass(frozen=True, eq=False)
class RobustCounterpart:
    """The deterministic problem, with what is needed to read a plan from its solution."""

    rules: DecisionRules
    region: Region
    goal: Goal
    problem: Problem
    convex: ConvexTerms
    sides: Biaffine
    """The biaffine functions that must stay at or below zero. They are the problem's rows `side_rows`."""
    side_rows: Ints
    sources: Ints
    """For each of the problem's rows, the row of `rules` that it stands for, or -1."""
    signs: Floats
    """For each of the problem's rows, -1 if it is a lower side, and else 1."""
    cost_at_mean: Affine
    violations: Affine
    """For each constraint of `rules`, by how much it may be violated."""
    tight: bool
    """Whether the problem is equivalent to robust feasibility of the rules, and not a safe approximation of it."""

    @property
    def nonlinear(self) -> Bools:
        """For each row of `rules`, whether it is nonlinear in the outcome."""
        return self.rules.quadratic.uncertain | self.convex.uncertain

    def describe(self) -> str:
        matrix = self.problem.matrix
        cones = sum(len(cone.lengths) for cone in self.problem.cones)
        sizes = [(matrix.shape[1], "column"), (matrix.shape[0], "row"), (matrix.nnz, "coefficient")]
        sizes += [(count, noun) for count, noun in ((cones, "cone"), (self.rules.slope_count, "slope")) if count]
        return ", ".join(counted(*size) for size in sizes)

    def names(self) -> tuple[list[str], list[str]]:
        """The names of the problem's columns and rows, for export."""
        columns = self.rules.program.columns.entry_names()
        columns += [f"slope{at}" for at in range(self.rules.slope_count)]
        columns += [f"worst_case{at}" for at in range(len(self.problem.cost) - len(columns))]
        rows = [f"worst_case{at}" for at in range(len(self.sources))]
        two_sided = np.bincount(self.sources + 1)[self.sources + 1] > 1
        for at in np.flatnonzero(self.sources >= 0):
            rows[at] = self.rules.name_of(self.sources[at], bounds_prefix="bound@")
            if two_sided[at]:
                rows[at] += "@upper" if self.signs[at] > 0 else "@lower"
        return columns, rows

    def prices(self, duals: Floats) -> Floats:
        """The shadow price of each of the model's constraints. It is NaN for one that went into a cone."""
        program = self.rules.program
        own = (self.sources >= 0) & (self.sources < program.rows.size)
        prices = np.bincount(self.sources[own], (self.signs * duals)[own], program.rows.size)
        return np.where(np.isin(np.arange(program.rows.size), self.sources), program.sign * prices + 0.0, np.nan)


def counterpart_of(rules: DecisionRules, region: Region, goal: Goal, penalty: float | None = None) -> RobustCounterpart:
    """Build the robust counterpart of the rules over the region. With a `penalty`, it is the extended one."""
    builder = rules.new_builder()
    convex = ConvexTerms.of(rules)
    cost_row = rules.cost_row
    nonlinear = rules.quadratic.uncertain | convex.uncertain
    rows = rules.rows.shifted(convex.at_mean(builder, ~convex.uncertain))
    uncertain = (rows.uncertain | nonlinear)[:cost_row]
    violations, violation_cost = _violations(builder, rules, uncertain, goal, penalty)
    lower, upper = rules.limits

    def sides_of(chosen: Bools) -> tuple[Biaffine, Ints, Floats]:
        above, below = np.flatnonzero(chosen & np.isfinite(upper)), np.flatnonzero(chosen & np.isfinite(lower))
        sources = np.append(above, below)
        signs = np.repeat([1.0, -1.0], [len(above), len(below)])
        offsets = np.append(-upper[above], lower[below])
        return rows.take(sources, signs).shifted(-violations[sources] + offsets), sources, signs

    # Certain constraints stay as they are.
    certain = np.flatnonzero(~uncertain)
    certain_rows = builder.rows(rows.nominal[certain], lower[certain], upper[certain])
    builder.rows(rules.identities, 0, 0)

    # Biaffine sides are maximised together with a biaffine cost, so that equal slopes share their columns.
    sides, sources, signs = sides_of(uncertain & ~nonlinear[:cost_row])
    cost = rows.single(cost_row)
    maxima = region.maximum(builder, sides.followed_by(cost) if goal == "worst cost" and not nonlinear[-1] else sides)
    side_rows = builder.rows(maxima[: len(sides)], upper=0)

    # Nonlinear sides are bounded one by one.
    tight = True
    nonlinear_sides, nonlinear_sources, nonlinear_signs = sides_of(nonlinear[:cost_row])
    for at, (row, sign) in enumerate(zip(nonlinear_sources.tolist(), nonlinear_signs.tolist(), strict=True)):
        tight &= add_nonlinear_side(builder, region, convex, row, nonlinear_sides.single(at), sign)

    convex_cost = convex.at_mean(builder, convex.uncertain & (np.arange(len(rows)) == cost_row))[cost_row:]
    at_mean = cost.nominal + convex_cost + violation_cost
    objective = violation_cost
    if goal == "expected cost":
        objective = at_mean + _expected_quadratic_cost(rules)
    elif goal == "worst cost" and nonlinear[cost_row]:
        worst = builder.columns(1) * convex.size_of(cost_row) ** (1 if convex.is_norm[cost_row] else 2)
        tight &= add_nonlinear_side(builder, region, convex, cost_row, cost.shifted(-worst), 1.0)
        objective = worst + violation_cost
    elif goal == "worst cost":
        objective = maxima[len(sides) :] + violation_cost

    problem = replace(builder.problem(objective), interior=rules.slope_count >= tuning.INTERIOR_POINT_FROM_SLOPES)
    if {"integer", "semidefinite"} <= problem.features:
        integer = rules.program.columns.name_of(np.argmax(problem.integer))
        raise InputError(
            f"{rules.name_of(np.argmax(nonlinear))} makes a semidefinite program, and no solver takes one with "
            f'integers such as {integer}. Use recourse = "static", or a hull.'
        )
    row_sources, row_signs = np.full(builder.height, -1), np.ones(builder.height)
    row_sources[certain_rows] = certain
    row_sources[side_rows], row_signs[side_rows] = sources, signs
    return RobustCounterpart(
        rules, region, goal, problem, convex, sides, side_rows, row_sources, row_signs, at_mean, violations, tight
    )


def check_equalities(rules: DecisionRules, region: Region) -> None:
    """Refuse an equality that varies over the set whatever is decided.

    On a full-dimensional group each slope must vanish. On a flat group constant slopes may cancel over the set, so
    their range there is measured.
    """
    coordinates = region.coordinates
    residual = rules.unabsorbed
    rules.refuse_unabsorbed(residual.keep_slopes(coordinates.full_dimensional[residual.entries]))
    row_and_group = residual.owners * (coordinates.groups.max(initial=0) + 1) + coordinates.groups[residual.entries]
    constant = residual.keep_slopes(~np.isin(row_and_group, row_and_group[residual.slopes.varies]))
    for row in np.unique(constant.owners):
        slopes = constant.single(row).slopes_at(np.zeros(constant.slopes.terms.shape[1]), coordinates.size).toarray()
        with np.errstate(invalid="ignore"):
            spread = np.nansum(slopes * (region.maximiser(slopes) - region.maximiser(-slopes)))
        if spread > 1e-7 * np.abs(slopes).sum():
            rules.refuse_unabsorbed(constant.keep_slopes(constant.owners == row))


def _violations(
    builder: ProblemBuilder, rules: DecisionRules, uncertain: Bools, goal: Goal, penalty: float | None
) -> tuple[Affine, Affine]:
    """Add the violations v. Return that of each constraint, and their total cost.

    A penalty softens only the constraints that would depend on the outcome in a static plan too.
    """
    if goal == "violation":
        largest = builder.columns(1, 0)
        return largest.combined(uncertain[:, None].astype(float)), largest
    program = rules.program
    constraints = program.uncertain_rows | program.rows_containing(rules.substituted)
    uncertain_if_static = np.append(constraints, rules.substituted[rules.bounded])
    soft = np.flatnonzero(uncertain & uncertain_if_static & (penalty is not None))
    amounts = builder.columns(len(soft), 0)
    unit_costs = (penalty or 0.0) * rules.row_units[soft] / program.units.money
    return amounts.sum_by(soft, len(uncertain)), amounts.sum(unit_costs)


def _expected_quadratic_cost(rules: DecisionRules) -> Affine:
    """The covariance terms that adaptive variables with uncertain costs add to the expected cost."""
    quadratic = rules.quadratic.single(rules.cost_row)
    pairs = np.array(np.divmod(quadratic.entries, max(rules.coordinates.size, 1)))
    entries, places = np.unique(pairs, return_inverse=True)
    advice = "It is needed for the expected cost, as a variable with an uncertain cost adapts. Declare one."
    root = covariance_root(rules.program.knowledge, entries, advice)
    first, second = (root[at] for at in places.reshape(pairs.shape))
    covariances = first.multiply(second).sum(axis=1) * rules.coordinates.per_unit[pairs].prod(axis=0)
    return quadratic.slopes.sum(covariances)
