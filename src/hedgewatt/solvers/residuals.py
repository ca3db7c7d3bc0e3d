"""Primal residuals and duality gaps of a solver's solution, measured on the problem as it was given.

Each residual is relative to the terms that make it up, so it does not depend on the units. Only a row whose terms
are all near zero needs a size from elsewhere, and takes it from the units in which the problem was solved.
"""

from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Solution
from hedgewatt.solvers.scaled import ProblemUnits
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL, ROUNDING_TOL
from hedgewatt.solvers.variants import ProblemBatch

_ROUNDING = 1e-14
"""The relative rounding error of a row's activity, which does not count towards the duality gap."""

_NUMBERS_AT_ONCE = 100_000
"""Variants are verified in chunks of about this many values and duals."""


@dataclass(frozen=True, eq=False)
class _PrimalDual:
    """A primal-dual solution. Each array is a vector, or a table with a row for each variant."""

    values: Floats
    activity: Floats
    costs: Floats
    duals: Floats
    reduced: Floats


def infeasibility(problem: Problem, values: Floats, units: ProblemUnits) -> float:
    """Return the largest relative violation of a bound, a row or a cone."""
    if not np.isfinite(values).all():
        return np.inf
    linear = _violation(problem, values, *problem.activity(values), units)
    cones = [cone.violation(values, unit) for cone, unit in zip(problem.cones, units.cones, strict=True)]
    return max([float(linear), *cones])


def duality_gap(problem: Problem, solution: Solution, units: ProblemUnits) -> float:
    """Return the gap that the solution's duals leave, relative to the absolute terms of the objective."""
    values, duals = solution.values, solution.duals
    assert values is not None
    assert duals is not None
    if not problem.cost.any():
        return 0.0
    reduced = problem.cost - duals @ problem.matrix
    in_cones = 0.0
    for cone, cone_duals in zip(problem.cones, solution.cone_duals, strict=False):
        weighted = cone_duals * np.where(cone.off_diagonal, 2, 1)
        reduced = reduced - weighted @ cone.matrix
        in_cones += abs(weighted @ (cone.matrix @ values + cone.offset))
    activity, sizes = problem.activity(values)
    gap = _gap(problem, _PrimalDual(values, activity, problem.cost, duals, reduced), sizes, units, in_cones)
    return float(gap) if np.isfinite(gap) else np.inf


def unverified_variants(variants: ProblemBatch, solved: Ints, values: Floats, duals: Floats) -> Ints:
    """Return those of the `solved` variants whose solutions are infeasible or leave a duality gap.

    The problem must be well scaled. `values` and `duals` have a row for every variant, solved or not.
    """
    size = max(_NUMBERS_AT_ONCE // (1 + sum(variants.common.matrix.shape)), 1)
    passed = np.empty(len(solved), dtype=bool)
    for start in range(0, len(solved), size):
        chunk = solved[start : start + size]
        passed[start : start + size] = _passing(variants.take(chunk), values[chunk], duals[chunk])
    return solved[~passed]


def _passing(variants: ProblemBatch, values: Floats, duals: Floats) -> Bools:
    """Return which variants pass. Integer problems have no duals, and are checked for feasibility alone."""
    common = variants.common
    continuous = not common.integer.any()
    activity = variants.activity(values)
    activity[:, variants.rows] += variants.shifts
    costs = variants.all_costs() if len(variants.columns) else common.cost
    point = _PrimalDual(values, activity, costs, duals, costs - variants.dual_activity(duals))
    if continuous and _all_clearly_optimal(common, point):
        return np.ones(len(values), dtype=bool)
    units = ProblemUnits.unchanged(*common.matrix.shape)
    sizes = np.asarray(np.abs(values) @ abs(common.matrix).T)
    violation = _violation(common, values, activity, sizes, units)
    if not continuous:
        return violation <= ROUNDING_TOL
    return np.asarray(np.maximum(violation, _gap(common, point, sizes, units)) <= FEASIBILITY_TOL)


def _all_clearly_optimal(common: Problem, point: _PrimalDual) -> bool:
    """Test all the solutions together by a quick sufficient condition, which they nearly always meet."""
    gap = np.zeros(len(point.values))
    for levels, duals, lower, upper in (
        (point.values, point.reduced, common.lower, common.upper),
        (point.activity, point.duals, common.row_lower, common.row_upper),
    ):
        least, most = levels.min(axis=0), levels.max(axis=0)
        if not ((least >= lower - FEASIBILITY_TOL) & (most <= upper + FEASIBILITY_TOL)).all():
            return False
        reach = np.maximum(-least, most) + 1
        floor, ceiling = np.maximum(lower, least - reach), np.minimum(upper, most + reach)
        gap += np.vecdot(duals, levels) - duals @ ceiling + np.maximum(duals, 0) @ (ceiling - floor)
    return bool((gap <= FEASIBILITY_TOL * (np.abs(np.vecdot(point.costs, point.values)) + 1)).all())


def coefficient_ranges(matrix: Floats, costs: Floats, limits: Floats) -> str:
    """Describe the ranges of the absolute coefficients, costs and limits, for a message about numerical trouble."""
    parts = []
    for name, numbers in (("coefficients", matrix), ("costs", costs), ("bounds and right-hand sides", limits)):
        sizes = np.abs(numbers[np.isfinite(numbers) & (numbers != 0)])
        if len(sizes):
            parts.append(f"{name} from {sizes.min():.2g} to {sizes.max():.2g}")
    return ", ".join(parts)


def _violation(problem: Problem, values: Floats, activity: Floats, sizes: Floats, units: ProblemUnits) -> Floats:
    of_rows = np.maximum(problem.row_lower - activity, activity - problem.row_upper) / (sizes + units.rows)
    of_bounds = np.maximum(problem.lower - values, values - problem.upper) / (np.abs(values) + units.columns)
    return np.asarray(np.maximum(of_rows.max(axis=-1, initial=0), of_bounds.max(axis=-1, initial=0)))


def _gap(problem: Problem, point: _PrimalDual, sizes: Floats, units: ProblemUnits, in_cones: float = 0.0) -> Floats:
    """Return the relative duality gap, as the violation of complementary slackness.

    That is the sum of each dual or reduced cost times the distance to the bound that its sign selects. A wrong sign
    can select an infinite bound, so no distance counts for more than the size of the solution there.
    """
    reach = np.abs(point.values) + units.columns
    row_reach = sizes + units.rows
    gap = in_cones + _complementarity(point.reduced, point.values, problem.lower, problem.upper, reach)
    gap = gap + _complementarity(point.duals, point.activity, problem.row_lower, problem.row_upper, row_reach)
    rounding = _ROUNDING * np.vecdot(np.abs(point.duals), row_reach)
    absolute_cost = np.vecdot(np.abs(point.costs), np.abs(point.values))
    return np.asarray((gap - rounding) / (absolute_cost + units.money))


def _complementarity(duals: Floats, levels: Floats, lower: Floats, upper: Floats, reach: Floats) -> Floats:
    distances = np.abs(np.where(duals > 0, lower, upper) - levels)
    return np.asarray(np.vecdot(np.abs(duals), np.minimum(distances, reach)))
