"""Pareto robust optimality (Iancu and Trichakis 2014): breaking ties in the worst case by the cost at the mean.

    1.   w = min worst_cost(x)
    2.   min cost(x, mean)   subject to   worst_cost(x) <= w

Many rules tie in step 1, and a solver's own pick can pay for the worst case in every outcome. If the cost is affine in
the outcome and the mean is in the relative interior of the set, no other rule is as cheap as that of step 2 in every
outcome and cheaper in some.

A large linear problem first tries a single solve, of worst_cost(x) + weight * cost(x, mean) with a small weight. If
that solution is optimal for step 1 as well, it answers both.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.counterpart.form import RobustCounterpart
from hedgewatt.algorithms.extensive.solve import solve_problem
from hedgewatt.arrays import Floats, scale_rows, widened
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import Limits, ProgressCallback, Solution, no_progress
from hedgewatt.solvers.settings import Settings

_TIE_TOLERANCE = 1e-9
"""Worst-case costs that differ by this share are equal. A conic solve is a hundred times less accurate."""

_MEAN_WEIGHT = 1e-3
"""The weight of the cost at the mean in the single solve."""

_DUAL_TOLERANCE = 1e-7
"""A dual or a reduced cost below this share of its scale counts as zero."""


def solve_pareto(
    counterpart: RobustCounterpart, progress: ProgressCallback, settings: Settings, limits: Limits
) -> tuple[Solution, bool]:
    """Solve both steps. Return the solution with the objective and duals of step 1, and whether step 2 fell short."""
    problem = counterpart.problem
    if not _can_tie(counterpart):
        return solve_problem(problem, progress, settings, limits), False
    terms = widened(counterpart.cost_at_mean.terms, 1 + len(problem.cost)).toarray()[0]
    at_mean = replace(problem, cost=terms[1:], constant=float(terms[0]))
    solution = None
    if problem.interior and not problem.features and settings.solver in ("auto", "highs"):
        solution, solves_both = _solve_weighted(problem, at_mean, limits)
        if solves_both:
            return solution, False
    if solution is None or solution.status in ("unbounded", "failed"):
        solution = solve_problem(problem, progress, settings, limits)
    if solution.status != "optimal":
        return solution, False
    cheapest = _break_ties(problem, at_mean, solution, settings, limits)
    if cheapest.values is not None:
        solution = replace(solution, values=cheapest.values)
    return solution, cheapest.status != "optimal"


def _can_tie(counterpart: RobustCounterpart) -> bool:
    """Whether step 2 is worth a solve.

    Over an ellipsoid the worst-case cost of a static plan is curved, and a second solve would only add noise.
    """
    rules = counterpart.rules
    adaptive_convex_terms = rules.program.curvature is not None and rules.slope_count
    uncertain_cost = rules.rows.uncertain[-1] or rules.quadratic.uncertain[-1] or adaptive_convex_terms
    static_with_cones = counterpart.problem.cones and not rules.slope_count
    return bool(counterpart.goal == "worst cost" and uncertain_cost and not static_with_cones)


def _tie_margin(problem: Problem, values: Floats) -> float:
    """By how much a worst-case cost may exceed that of `values` and still tie with it."""
    magnitude = max(float(np.abs(problem.cost) @ np.abs(values)), 1e-6)
    return _TIE_TOLERANCE * (100 if problem.cones else 1) * magnitude


def _solve_weighted(problem: Problem, at_mean: Problem, limits: Limits) -> tuple[Solution, bool]:
    """Solve step 1 from the basis of the weighted problem. Also return whether the solution answers step 2."""
    instance = load(replace(problem, cost=problem.cost + _MEAN_WEIGHT * at_mean.cost))
    solution = weighted = instance.search(limits)
    if weighted.values is None:
        return weighted, False
    worst_cost = problem.objective_at(weighted.values)
    if weighted.status == "optimal":
        simplex = load(replace(problem, interior=False))
        simplex.set_basis(instance.basis())
        solution = simplex.search(limits)
    if solution.status in ("feasible", "no-plan"):
        return Solution("feasible", weighted.values, worst_cost, reason=solution.reason), False
    if solution.values is not None and worst_cost <= solution.objective + _tie_margin(problem, solution.values):
        return replace(solution, values=weighted.values), True
    return solution, False


def _break_ties(problem: Problem, at_mean: Problem, optimum: Solution, settings: Settings, limits: Limits) -> Solution:
    """Solve step 2: on the optimal face if the problem is large and linear, and else with a cap on the worst cost."""
    assert optimum.values is not None
    cap = problem.cost @ optimum.values + _tie_margin(problem, optimum.values)
    if problem.interior and not problem.features and optimum.duals is not None:
        face = replace(_optimal_face(problem, optimum.values, optimum.duals), cost=at_mean.cost)
        cheapest = solve_problem(face, no_progress, settings, limits)
        if cheapest.status == "no-plan" or (cheapest.values is not None and problem.cost @ cheapest.values <= cap):
            return cheapest
    capped = at_mean.with_rows(Rows(sp.csr_array(problem.cost[None]), np.array([-np.inf]), np.array([cap])))
    if not problem.cones or problem.integer.any():
        return solve_problem(capped, no_progress, settings, limits, optimum.values)
    units = np.maximum(np.abs(optimum.values), 1)
    cheapest = solve_problem(_rescaled(capped, units), no_progress, settings, limits)
    return cheapest if cheapest.values is None else replace(cheapest, values=units * cheapest.values)


def _rescaled(problem: Problem, units: Floats) -> Problem:
    """The problem with its columns in these units, and with no coefficient of a row or of the cost above 1.

    An interior point method errs in proportion to its largest number, and the cap leaves it hardly any room.
    """
    matrix, cost = sp.csr_array(problem.matrix * units), problem.cost * units
    factors = 1 / np.maximum(abs(matrix).max(axis=1).toarray(), 1)
    return replace(
        problem,
        cost=cost / max(np.abs(cost).max(), 1),
        lower=problem.lower / units,
        upper=problem.upper / units,
        matrix=scale_rows(factors, matrix),
        row_lower=factors * problem.row_lower,
        row_upper=factors * problem.row_upper,
        cones=tuple(replace(cone, matrix=sp.csr_array(cone.matrix * units)) for cone in problem.cones),
    )


def _optimal_face(problem: Problem, values: Floats, duals: Floats) -> Problem:
    """Fix the rows with a dual and the columns with a reduced cost, as complementary slackness does at every optimum.

    Presolve then removes most of the problem. To miss a dual is safe, since the result is checked. To take rounding
    error for one would shut out ties.
    """
    threshold = _DUAL_TOLERANCE * max(1.0, np.abs(duals).max(initial=0))
    magnitudes = np.abs(problem.cost) + abs(problem.matrix).T @ np.abs(duals)
    fixed = np.abs(problem.cost - problem.matrix.T @ duals) > threshold + _DUAL_TOLERANCE * magnitudes
    fixed &= (values == problem.lower) | (values == problem.upper)
    active_limits = np.where(duals > 0, problem.row_lower, problem.row_upper)
    active = (np.abs(duals) > threshold) & np.isfinite(active_limits)
    lower, upper = np.where(fixed, values, [problem.lower, problem.upper])
    row_lower, row_upper = np.where(active, active_limits, [problem.row_lower, problem.row_upper])
    return replace(problem, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
