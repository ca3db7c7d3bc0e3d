"""Solving a robust counterpart, and reading the plan from its solution.

The counterpart is exact if no recourse variable is restricted to a rule, and its reformulation is tight. Otherwise

    optimum with free recourse <= optimum with affine rules <= optimum with static rules

and the plan is conservative.
"""

from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.counterpart.decision_rules import RuleKind, decision_rules_of
from hedgewatt.algorithms.counterpart.diagnosis import diagnose_counterpart
from hedgewatt.algorithms.counterpart.form import RobustCounterpart, check_equalities, counterpart_of
from hedgewatt.algorithms.counterpart.pareto import solve_pareto
from hedgewatt.algorithms.counterpart.region import region_of
from hedgewatt.algorithms.counterpart.sets import SupportHull
from hedgewatt.algorithms.counterpart.worst_case import binding_constraints, costliest_outcome, worst_case_tables
from hedgewatt.algorithms.extensive.diagnosis import without_plan
from hedgewatt.algorithms.results import plan_of, progress_callback
from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError
from hedgewatt.plans.plan import Guarantee, Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Failure, Limits, Solution
from hedgewatt.solvers.settings import Settings

_ROUNDOFF = 1e-6
"""The share by which the true worst-case cost may exceed the solver's objective before it replaces that."""

_LEAST_GAP = 1e-4
"""An excess below this share leaves the plan optimal, however small a gap was asked for."""

_UNDERSTATED = Failure("its worst cost is higher than the solver saw")
_TIES_UNBROKEN = "The rules have the worst case stated, but the search for those cheapest at the mean did not finish."


def expected_cost_counterpart(program: Program, kind: RuleKind = "affine") -> RobustCounterpart:
    """Build the counterpart for the rules of least expected cost that are feasible on the whole support."""
    if program.nonstandard_reason:
        raise InputError(
            f"Decision rules need plain linear constraints here, and {program.nonstandard_reason}. Remove recourse."
        )
    region = region_of(program.knowledge, SupportHull(), allow_unbounded=True)
    rules = decision_rules_of(program, kind, region.coordinates)
    check_equalities(rules, region)
    return counterpart_of(rules, region, "expected cost")


def solve_counterpart(counterpart: RobustCounterpart, settings: Settings, limits: Limits) -> Plan:
    """Solve the counterpart. A plan for the worst-case cost also gets its worst outcomes and its cost at the mean."""
    rules, program = counterpart.rules, counterpart.rules.program
    solution, ties_unbroken = solve_pareto(counterpart, progress_callback(program), settings, limits)
    restricted = (program.recourse & ~rules.substituted).any() and rules.coordinates.varies.any()
    guarantee: Guarantee = "exact" if counterpart.tight and not restricted else "conservative"
    algorithm = "affine-counterpart" if rules.adjustable.any() else "static-counterpart"
    warnings = (_TIES_UNBROKEN,) if ties_unbroken else ()
    plan = Plan(status=solution.status, guarantee=guarantee, algorithm=algorithm, warnings=warnings, _program=program)
    if (values := solution.values) is None:
        return without_plan(plan, solution, lambda: diagnose_counterpart(counterpart, settings))

    policy = rules.policy(values)
    plan = replace(plan, _policy=policy if program.recourse.any() else None)
    decisions = rules.decisions_at_mean(values, None if solution.duals is None else counterpart.prices(solution.duals))
    if counterpart.goal != "worst cost":
        return plan_of(plan, solution, decisions)

    def cost_at(outcome: Floats) -> float:
        return float(program.total_cost(policy.at(outcome[None]), outcome[None])[0])

    worst = costliest_outcome(counterpart, values)
    tables = worst_case_tables(program, worst, *binding_constraints(counterpart, values))
    facts = {"cost_at_mean": program.sign * program.units.money * cost_at(rules.coordinates.centre)}
    if counterpart.violations.varies.any():
        facts["violation"] = float(counterpart.violations.at(values) @ rules.row_units)
    elif worst is not None and cost_at(worst) > solution.objective + _ROUNDOFF * abs(solution.objective):
        solution = _with_true_cost(solution, cost_at(worst), counterpart.problem, limits)
    return plan_of(replace(plan, status=solution.status, facts=facts, _tables=tables), solution, decisions)


def _with_true_cost(solution: Solution, cost: float, problem: Problem, limits: Limits) -> Solution:
    """State the true worst-case `cost`, which the solver's tolerance hid. Far above the solver's, it is no optimum."""
    assert solution.values is not None
    allowed = max(limits.gap, _LEAST_GAP) * (np.abs(problem.cost) @ np.abs(solution.values) + abs(cost)) + _ROUNDOFF
    if solution.status == "optimal" and cost - solution.objective > allowed:
        return replace(solution, objective=cost, status="feasible", reason=_UNDERSTATED, unverified=True)
    return replace(solution, objective=cost)
