"""Solving in scaled units: every method works on the scaled program, and its plan is converted back here.

A method writes its own facts, tables and messages in the user's units from the start, with `program.units`.
"""

from dataclasses import replace

from hedgewatt.algorithms.results import numerical_advice
from hedgewatt.arrays import scale_rows
from hedgewatt.methods.base import Method
from hedgewatt.plans.plan import Decisions, Plan
from hedgewatt.plans.rules import AffineRule
from hedgewatt.program.program import Program, ProgramUnits
from hedgewatt.program.scaling import scaled
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.scaling import cost_spread
from hedgewatt.solvers.settings import Settings

_MAX_COST_RATIO = 1e10
"""The largest ratio of costs that one constraint can hold. Beyond it, the solver and the checks miss the smallest."""


def solve_scaled(method: Method, program: Program, settings: Settings, limits: Limits) -> Plan:
    """Scale the program, solve it, and unscale the plan. Both `program` and the plan are in the user's units."""
    plan = method._prepare(scaled(program), settings).solve(limits)
    if method._costs_in_constraints and plan.status == "optimal":
        plan = plan._with_warnings(*_cost_range_warnings(scaled(program)))
    if (units := plan._program.scaled_by) is None:
        return replace(plan, _program=program)
    policy = plan._policy
    if isinstance(policy, AffineRule):
        policy = AffineRule(units.columns * policy.intercept, scale_rows(units.columns, policy.slopes))
    return replace(
        plan,
        objective=None if plan.objective is None else plan.objective * units.money,
        bound=None if plan.bound is None else plan.bound * units.money,
        _program=program,
        _decisions=None if plan._decisions is None else _unscaled(plan._decisions, program, units),
        _policy=policy,
    )


def _cost_range_warnings(program: Program) -> list[str]:
    """Return a warning if the costs span too wide a range to be put into one constraint."""
    if cost_spread(program.cost[~program.integer & (program.lower < program.upper)]) <= _MAX_COST_RATIO:
        return []
    warning = "The costs are too far apart for the smallest to count in a worst case, so the plan may not be the best."
    return [f"{warning} Lower the largest penalty. {numerical_advice(program)}"]


def _unscaled(decisions: Decisions, program: Program, units: ProgramUnits) -> Decisions:
    first_stage = decisions.now * units.columns[~program.recourse]
    recourse = None if decisions.later is None else decisions.later * units.columns[program.recourse]
    prices = None if decisions.prices is None else decisions.prices * units.money / units.rows
    return Decisions(first_stage, decisions.scenarios, recourse, prices)
