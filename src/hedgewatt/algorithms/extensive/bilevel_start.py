"""A starting solution for a bilevel problem, since a solver's own heuristics can take long to find any.

1. Fix the leader where it leaves the lower level the most room at the least cost.
2. Close the lower level's duality gap, which gives its response and so the constraints that bind.
3. Give the leader the best plan in which the same constraints bind.

A risk measure joins components that are independent under the expected cost. Their plan is then a far better start.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from hedgewatt.algorithms.extensive.form import ExtensiveForm, extensive_form
from hedgewatt.algorithms.extensive.kkt import ComplementarityPairs
from hedgewatt.arrays import Floats, Ints
from hedgewatt.solvers.components import components_of
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits, Solution, Stop

Solve: TypeAlias = Callable[[Problem, Limits, Floats | None], Solution]
"""Solves a problem within limits, from a start or from None."""

_ZERO_MULTIPLIER = 1e-7
_ROUGH_GAP = 1e-2


def starting_solution(form: ExtensiveForm, pairs: ComplementarityPairs, solve: Solve, limits: Limits) -> Solution:
    """A solution to start from. Only its values count, which it may lack, and whether Ctrl-C stopped it."""
    neutral = form.problem if form.envelope is None else extensive_form(form.program, form.outcomes).problem
    limits = replace(limits, gap=max(limits.gap, _ROUGH_GAP))
    response = _lower_level_response(neutral, len(form.rows.source), pairs, solve, limits)
    if response.values is None or response.reason:
        return replace(response, values=None)
    switches = pairs.switches[pairs.switches >= 0]
    binds = response.values[pairs.multipliers[pairs.switches >= 0]] > _ZERO_MULTIPLIER
    solution = solve(_fixed(neutral, switches, np.minimum(neutral.upper[switches], binds)), limits, None)
    if form.envelope is None or solution.values is None:
        return solution
    if not solution.reason and sum(component.problem.integer.any() for component in components_of(neutral)) > 1:
        solution = solve(neutral, limits.within(limits.seconds_left / 2), solution.values)
    if solution.values is None:
        return solution
    integer = np.flatnonzero(neutral.integer)
    under_risk = solve(_fixed(form.problem, integer, np.round(solution.values[integer])), limits, None)
    return replace(under_risk, reason=Stop.INTERRUPTED) if solution.reason is Stop.INTERRUPTED else under_risk


def _lower_level_response(
    problem: Problem, primal_rows: int, pairs: ComplementarityPairs, solve: Solve, limits: Limits
) -> Solution:
    """Steps 1 and 2. The problem's first `primal_rows` rows are those that it has without the KKT conditions."""
    level = pairs.level
    width = pairs.matrix.shape[1]
    leader = np.zeros(len(problem.cost), dtype=bool)
    leader[pairs.matrix.indices] = leader[level.cost_matrix.indices] = True
    leader[level.columns] = False
    cost = np.zeros(len(problem.cost))
    cost[:width] = level.cost_matrix.sum(axis=0) - pairs.matrix.sum(axis=0)
    bounded = np.isfinite(np.where(cost > 0, problem.lower, problem.upper))
    primal = problem.relaxed().with_only_rows(np.arange(primal_rows))
    solution = solve(replace(primal, cost=cost * (leader & bounded)), limits, None)
    if solution.values is None or solution.reason:
        return solution
    x = np.where(problem.integer, np.round(solution.values), solution.values) * leader
    duality_gap = np.zeros(len(cost))
    duality_gap[level.columns] = level.cost + level.cost_matrix @ x[:width]
    duality_gap[pairs.multipliers] = pairs.matrix @ x[:width] - pairs.rhs
    return solve(_fixed(replace(problem.relaxed(), cost=duality_gap), np.flatnonzero(leader), x[leader]), limits, None)


def _fixed(problem: Problem, columns: Ints, values: Floats) -> Problem:
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[columns] = upper[columns] = values
    return replace(problem, lower=lower, upper=upper)
