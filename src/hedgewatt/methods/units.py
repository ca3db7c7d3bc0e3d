"""Every method works on the scaled program. Here its plan comes back into the user's units.

A method's own facts, tables and messages are written in the user's units from the start, by `program.units`.
"""

from dataclasses import replace

from hedgewatt.algorithms.results import numerical_advice
from hedgewatt.arrays import rows_times
from hedgewatt.methods.base import Method
from hedgewatt.plans.plan import Decisions, Plan
from hedgewatt.plans.rules import AffineRule
from hedgewatt.program.program import Program, ProgramUnits
from hedgewatt.program.scaling import scaled
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.scaling import cost_spread
from hedgewatt.solvers.settings import Settings

_WIDEST_COSTS = 1e10


def solve_scaled(method: Method, program: Program, settings: Settings, limits: Limits) -> Plan:
    """`program` and the plan are in the user's units."""
    plan = method._prepare(scaled(program), settings).solve(limits)
    if method._costs_in_constraints and plan.status == "optimal":
        plan = plan._noted(*_doubts(scaled(program)))
    if (units := plan._program.scaled_by) is None:
        return replace(plan, _program=program)
    policy = plan._policy
    if isinstance(policy, AffineRule):
        policy = AffineRule(units.columns * policy.intercept, rows_times(units.columns, policy.slopes))
    return replace(
        plan,
        objective=None if plan.objective is None else plan.objective * units.money,
        bound=None if plan.bound is None else plan.bound * units.money,
        _program=program,
        _decisions=None if plan._decisions is None else _restored(plan._decisions, program, units),
        _policy=policy,
    )


def _doubts(program: Program) -> list[str]:
    """Within one constraint, a solver cannot see costs that are so far below the largest, nor can the checks."""
    if cost_spread(program.cost[~program.integer & (program.lower < program.upper)]) <= _WIDEST_COSTS:
        return []
    doubt = "The costs are too far apart for the smallest to count in a worst case, so the plan may not be the best."
    return [f"{doubt} Lower the largest penalty. {numerical_advice(program)}"]


def _restored(decisions: Decisions, program: Program, units: ProgramUnits) -> Decisions:
    return replace(
        decisions,
        now=decisions.now * units.columns[~program.recourse],
        later=None if decisions.later is None else decisions.later * units.columns[program.recourse],
        prices=None if decisions.prices is None else decisions.prices * units.money / units.rows,
    )
