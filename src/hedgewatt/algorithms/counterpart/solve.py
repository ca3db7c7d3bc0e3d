"""Solving for rules, and reading the plan out of the solution."""

from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.counterpart.decision_rules import Rules, decision_rules_of
from hedgewatt.algorithms.counterpart.diagnosis import diagnose_rules
from hedgewatt.algorithms.counterpart.form import RobustCounterpart, check_equalities, counterpart_of
from hedgewatt.algorithms.counterpart.pareto import solve_lexically
from hedgewatt.algorithms.counterpart.region import region_of
from hedgewatt.algorithms.counterpart.sets import Possible
from hedgewatt.algorithms.counterpart.worst_case import binding_rows, dearest, tables_of
from hedgewatt.algorithms.extensive.diagnosis import without_plan
from hedgewatt.algorithms.results import plan_of, progress_callback
from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Failure, Limits, Solution
from hedgewatt.solvers.settings import Settings

_ROUNDING = 1e-6
_NOTICED = 1e-4
_HIDDEN = Failure("its worst cost is higher than the solver saw")
_UNTIED = "The rules have the worst case stated, but the search for those cheapest at the mean did not finish."


def expected_cost_counterpart(program: Program, rules: Rules = "affine") -> RobustCounterpart:
    """For the rules of least mean cost that hold wherever the outcome can lie."""
    if program.unusual:
        raise InputError(f"Rules for the mean need plain linear rows, and {program.unusual}. Remove recourse.")
    region = region_of(program.knowledge, Possible(), endless=True)
    lifting = decision_rules_of(program, rules, region.coordinates)
    check_equalities(lifting, region)
    return counterpart_of(lifting, region, "mean")


def solve_counterpart(counterpart: RobustCounterpart, settings: Settings, limits: Limits) -> Plan:
    lifting, program = counterpart.lifting, counterpart.lifting.program
    found, untied = solve_lexically(counterpart, progress_callback(program), settings, limits)
    restricted = (program.recourse & ~lifting.substituted).any() and lifting.coordinates.varies.any()
    plan = Plan(
        status=found.status,
        guarantee="exact" if counterpart.tight and not restricted else "conservative",
        algorithm="affine-counterpart" if (lifting.adapts & ~lifting.substituted).any() else "static-counterpart",
        _program=program,
    )
    if found.values is None:
        return without_plan(plan, found, lambda: diagnose_rules(counterpart, settings))

    rule, prices = lifting.rule(found.values), None if found.duals is None else counterpart.prices(found.duals)
    plan = replace(plan, warnings=(_UNTIED,) * untied, _policy=rule if program.recourse.any() else None)
    decisions = lifting.decided(found.values, prices)
    if counterpart.goal != "worst":
        return plan_of(plan, found, decisions)

    def cost_at(outcome: Floats) -> float:
        return float(program.total_cost(rule.at(outcome[None]), outcome[None])[0])

    coordinates, point = lifting.coordinates, dearest(counterpart, found.values)
    worst, (rows, points) = (
        None if point is None else coordinates.outcomes(point),
        binding_rows(counterpart, found.values),
    )
    facts = {"cost_at_mean": program.sign * program.units.money * cost_at(coordinates.centre)}
    if counterpart.violations.varies.any():
        facts["violation"] = float(counterpart.violations.at(found.values) @ lifting.row_units)
    elif worst is not None and cost_at(worst) > found.objective + _ROUNDING * abs(found.objective):
        found = _raised(found, cost_at(worst), counterpart.problem, limits)
    tables = tables_of(program, worst, rows, coordinates.outcomes(points))
    return plan_of(replace(plan, status=found.status, facts=facts, _tables=tables), found, decisions)


def _raised(found: Solution, cost: float, problem: Problem, limits: Limits) -> Solution:
    """With the true worst `cost`, which the solver's tolerance hid. Far above the solver's, it is no optimum."""
    assert found.values is not None
    allowed = max(limits.gap, _NOTICED) * (np.abs(problem.cost) @ np.abs(found.values) + abs(cost)) + _ROUNDING
    if found.status == "optimal" and cost - found.objective > allowed:
        return replace(found, objective=cost, status="feasible", reason=_HIDDEN, in_doubt=True)
    return replace(found, objective=cost)
