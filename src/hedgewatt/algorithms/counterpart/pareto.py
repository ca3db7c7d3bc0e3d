"""The least worst cost, and among the rules that have it the least cost at the mean (Iancu and Trichakis 2014).

Many rules tie in the worst case, and a solver's own pick can pay for the worst case in every outcome. The second
aim takes a second solve. A large linear problem first tries one solve, with a little of the mean cost added: if its
basis is optimal for the worst cost alone as well, it answers both.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.counterpart.form import RobustCounterpart
from hedgewatt.algorithms.extensive.solve import solve_problem
from hedgewatt.arrays import Floats, rows_times, widened
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import (
    Limits,
    ProgressCallback,
    Solution,
    no_progress,
)
from hedgewatt.solvers.settings import Settings

_TIED = 1e-9
"""Worst costs that differ by this share are the same. An interior point is a hundred times less sure."""

_LITTLE, _PRICED = 1e-3, 1e-7


def solve_lexically(
    counterpart: RobustCounterpart, watch: ProgressCallback, settings: Settings, limits: Limits
) -> tuple[Solution, bool]:
    """Also gives whether a tie may be left unbroken."""
    problem = counterpart.problem
    if not _can_tie(counterpart):
        return solve_problem(problem, watch, settings, limits), False
    mean = widened(counterpart.cost_at_mean.terms, 1 + len(problem.cost)).toarray()[0]
    second, found = replace(problem, cost=mean[1:], constant=float(mean[0])), None
    if problem.interior and not problem.features and settings.solver in ("auto", "highs"):
        found, both = _at_once(problem, second, limits)
        if both:
            return found, False
    if found is None or found.status in ("unbounded", "failed"):
        found = solve_problem(problem, watch, settings, limits)
    if found.status != "optimal":
        return found, False
    cheapest = _among_ties(problem, second, found, settings, limits)
    return found if cheapest.values is None else replace(found, values=cheapest.values), cheapest.status != "optimal"


def _can_tie(counterpart: RobustCounterpart) -> bool:
    """Over an ellipsoid the worst cost of a static plan is curved, and a second solve would only add noise."""
    lifting, curved = counterpart.lifting, counterpart.lifting.program.curvature is not None
    varies = lifting.rows.uncertain[-1] or lifting.squares.uncertain[-1] or (curved and lifting.slopes)
    return bool(counterpart.goal == "worst" and varies and (lifting.slopes or not counterpart.problem.cones))


def _room(problem: Problem, values: Floats) -> float:
    return float(_TIED * (100 if problem.cones else 1) * max(float(np.abs(problem.cost) @ np.abs(values)), 1e-6))


def _at_once(problem: Problem, second: Problem, limits: Limits) -> tuple[Solution, bool]:
    """A solution of `problem`, and whether it is known to be the best of those for `second`."""
    instance = load(replace(problem, cost=problem.cost + _LITTLE * second.cost))
    mixed = instance.search(limits)
    if mixed.values is None:
        return mixed, False
    worst, found = float(problem.cost @ mixed.values + problem.constant), mixed
    if mixed.status == "optimal":
        again = load(replace(problem, interior=False))
        again.start_from(instance.basis())
        found = again.search(limits)
    if found.status in ("feasible", "no-plan"):
        return Solution("feasible", mixed.values, worst, reason=found.reason), False
    both = found.values is not None and worst <= found.objective + _room(problem, found.values)
    return replace(found, values=mixed.values) if both else found, both


def _among_ties(problem: Problem, second: Problem, found: Solution, settings: Settings, limits: Limits) -> Solution:
    assert found.values is not None
    most = problem.cost @ found.values + _room(problem, found.values)
    if problem.interior and not problem.features and found.duals is not None:
        face = replace(_optimal_face(problem, found.values, found.duals), cost=second.cost)
        cheapest = solve_problem(face, no_progress, settings, limits)
        if cheapest.status == "no-plan" or (cheapest.values is not None and problem.cost @ cheapest.values <= most):
            return cheapest
    capped = second.with_rows(Rows(sp.csr_array(problem.cost[None]), np.array([-np.inf]), np.array([most])))
    if not problem.cones or problem.integer.any():
        return solve_problem(capped, no_progress, settings, limits, found.values)
    units = np.maximum(np.abs(found.values), 1)
    cheapest = solve_problem(_in_units(capped, units), no_progress, settings, limits)
    return cheapest if cheapest.values is None else replace(cheapest, values=units * cheapest.values)


def _in_units(problem: Problem, units: Floats) -> Problem:
    """An interior point method errs in proportion to its largest number, and the ties leave it hardly any room."""
    matrix, cost = sp.csr_array(problem.matrix * units), problem.cost * units
    factors = 1 / np.maximum(abs(matrix).max(axis=1).toarray(), 1)
    return replace(
        problem,
        cost=cost / max(np.abs(cost).max(), 1),
        lower=problem.lower / units,
        upper=problem.upper / units,
        matrix=rows_times(factors, matrix),
        row_lower=factors * problem.row_lower,
        row_upper=factors * problem.row_upper,
        cones=tuple(replace(cone, matrix=sp.csr_array(cone.matrix * units)) for cone in problem.cones),
    )


def _optimal_face(problem: Problem, values: Floats, duals: Floats) -> Problem:
    """Every optimum leaves the rows and columns that have a price where they are. Presolve then removes most.

    To miss a price is safe, since the result is checked. To take rounding for a price would shut out ties.
    """
    least = _PRICED * max(1.0, np.abs(duals).max(initial=0))
    sizes = np.abs(problem.cost) + abs(problem.matrix).T @ np.abs(duals)
    fixed = np.abs(problem.cost - problem.matrix.T @ duals) > least + _PRICED * sizes
    fixed &= (values == problem.lower) | (values == problem.upper)
    pressed = np.where(duals > 0, problem.row_lower, problem.row_upper)
    tight = (np.abs(duals) > least) & np.isfinite(pressed)
    return replace(
        problem,
        lower=np.where(fixed, values, problem.lower),
        upper=np.where(fixed, values, problem.upper),
        row_lower=np.where(tight, pressed, problem.row_lower),
        row_upper=np.where(tight, pressed, problem.row_upper),
    )
