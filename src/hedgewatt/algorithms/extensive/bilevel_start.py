"""A first plan for a problem with followers, since a solver's own heuristics can take long to find any.

The leader is fixed where it leaves the followers the most room at the least cost, and closing the duality gap gives
their answer. That answer says which rows bind, and the leader gets the best plan in which the same ones do.

A risk measure joins parts that are independent under the mean. Their plan is then a far better start.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from hedgewatt.algorithms.extensive.form import ExtensiveForm, extensive_form
from hedgewatt.algorithms.extensive.kkt import Pairs
from hedgewatt.arrays import Floats
from hedgewatt.solvers.components import components_of
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits, Solution, Stop

Search: TypeAlias = Callable[[Problem, Limits, Floats | None], Solution]

_ZERO, _ROUGH_GAP = 1e-7, 1e-2


def first_plan(form: ExtensiveForm, pairs: Pairs, search: Search, limits: Limits) -> Solution:
    """Only its values count, which it may lack, and whether Ctrl-C stopped it."""
    plain = form.problem if form.envelope is None else extensive_form(form.program, form.outcomes).problem
    limits = replace(limits, gap=max(limits.gap, _ROUGH_GAP))
    found = _answer(plain, len(form.rows.source), pairs, search, limits)
    if found.values is None or found.reason:
        return replace(found, values=None)
    found = search(_with_switches(plain, pairs, found.values), limits, None)
    if form.envelope is None or found.values is None:
        return found
    if not found.reason and sum(part.problem.integer.any() for part in components_of(plain)) > 1:
        found = search(plain, limits.within(limits.seconds_left / 2), found.values)
    if found.values is None:
        return found
    held, lower, upper = np.flatnonzero(plain.integer), form.problem.lower.copy(), form.problem.upper.copy()
    lower[held] = upper[held] = np.round(found.values[held])
    weighed = search(replace(form.problem, lower=lower, upper=upper), limits, None)
    return replace(weighed, reason=Stop.INTERRUPTED) if found.reason is Stop.INTERRUPTED else weighed


def _answer(problem: Problem, own_rows: int, pairs: Pairs, search: Search, limits: Limits) -> Solution:
    lower, relaxed, width = pairs.lower, problem.relaxed(), pairs.matrix.shape[1]
    leader, cost = np.zeros(len(problem.cost), dtype=bool), np.zeros(len(problem.cost))
    leader[pairs.matrix.indices] = leader[lower.cost_matrix.indices] = True
    leader[lower.columns] = False
    cost[:width] = lower.cost_matrix.sum(axis=0) - pairs.matrix.sum(axis=0)
    bounded = np.isfinite(np.where(cost > 0, problem.lower, problem.upper))
    found = search(replace(relaxed.with_only(np.arange(own_rows)), cost=cost * (leader & bounded)), limits, None)
    if found.values is None or found.reason:
        return found
    fixed = np.where(problem.integer, np.round(found.values), found.values) * leader
    gap = np.zeros(len(cost))
    gap[lower.columns] = lower.cost + lower.cost_matrix @ fixed[:width]
    gap[pairs.multipliers] = pairs.matrix @ fixed[:width] - pairs.rhs
    least, most = np.where(leader, fixed, problem.lower), np.where(leader, fixed, problem.upper)
    return search(replace(relaxed, cost=gap, lower=least, upper=most), limits, None)


def _with_switches(problem: Problem, pairs: Pairs, values: Floats) -> Problem:
    switches, priced = pairs.switches[pairs.switches >= 0], values[pairs.multipliers[pairs.switches >= 0]] > _ZERO
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[switches] = upper[switches] = np.minimum(upper[switches], priced)
    return replace(problem, lower=lower, upper=upper)
