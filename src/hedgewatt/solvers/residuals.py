"""How far a solver's answer is from feasible and from optimal, measured on the problem as it was given.

Each residual is a share of the terms that make it up, so it does not depend on the units. Only a row whose terms
are all near zero needs a size from elsewhere, and takes it from the units in which the problem was solved.
"""

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.solvers.problem import Cone, Problem
from hedgewatt.solvers.protocol import Solution
from hedgewatt.solvers.scaled import ProblemUnits


def infeasibility(problem: Problem, values: Floats, units: ProblemUnits) -> float:
    """The largest violation of a bound, a row or a cone."""
    if not np.isfinite(values).all():
        return np.inf
    activity, sizes = problem.activity(values)
    beyond_rows = _beyond(activity, problem.row_lower, problem.row_upper) / (sizes + units.rows)
    beyond_bounds = _beyond(values, problem.lower, problem.upper) / (np.abs(values) + units.columns)
    beyond_cones = [cone.violation(values, own) for cone, own in zip(problem.cones, units.cones, strict=True)]
    return float(max(beyond_rows.max(initial=0), beyond_bounds.max(initial=0), *beyond_cones))


def duality_gap(problem: Problem, found: Solution, units: ProblemUnits) -> float:
    """By how much the duals leave the objective unproved, as a share of the costs that make it up.

    For any duals, the gap is the sum of each dual or reduced cost times the distance to the limit on which it presses.
    A wrong sign presses on no limit at all. So no distance counts for more than the size of the solution there.
    """
    values, duals = found.values, found.duals
    assert values is not None
    assert duals is not None
    if not np.isfinite(duals).all():
        return np.inf
    if not problem.cost.any():
        return 0.0
    sizes = abs(problem.matrix)
    reduced = problem.cost - duals @ problem.matrix
    cancelled = np.abs(problem.cost) + np.abs(duals) @ sizes
    gap = 0.0
    for cone, own in zip(problem.cones, found.cone_duals, strict=False):
        weighted = own * _multiplicities(cone)
        reduced = reduced - weighted @ cone.matrix
        gap += abs(weighted @ (cone.matrix @ values + cone.offset))
    reach = np.abs(values) + units.columns
    gap += _unproved(reduced, values, problem.lower, problem.upper, reach)
    gap += _unproved(duals, problem.matrix @ values, problem.row_lower, problem.row_upper, sizes @ reach)
    rounding = 1e-12 * cancelled @ reach
    return float(max(gap - rounding, 0) / (np.abs(problem.cost) @ np.abs(values) + units.money / 8))


def coefficient_ranges(matrix: Floats, costs: Floats, limits: Floats) -> str:
    """The smallest and largest of each kind of number, in words."""
    parts = []
    for name, numbers in (("coefficients", matrix), ("costs", costs), ("bounds and right-hand sides", limits)):
        if len(sizes := np.abs(numbers[np.isfinite(numbers) & (numbers != 0)])):
            parts.append(f"{name} from {sizes.min():.2g} to {sizes.max():.2g}")
    return ", ".join(parts)


def _beyond(levels: Floats, lower: Floats, upper: Floats) -> Floats:
    return np.asarray(np.maximum(lower - levels, levels - upper))


def _unproved(duals: Floats, levels: Floats, lower: Floats, upper: Floats, reach: Floats) -> float:
    distances = np.where(duals > 0, levels - lower, upper - levels)
    return float(np.abs(duals) @ np.clip(distances, 0, reach))


def _multiplicities(cone: Cone) -> Floats:
    """How often each entry counts in an inner product: twice off the diagonal of a symmetric matrix."""
    return np.where(cone.off_diagonal, 2.0, 1.0)
