"""The last check of a plan: its decisions against the user's own program, whatever reformulation found them."""

from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.results import numerical_advice
from hedgewatt.arrays import Bools, Floats
from hedgewatt.labels import key
from hedgewatt.plans.plan import Diagnosis, Plan
from hedgewatt.program.feasibility import violations

_TOLERANCE = 1e-4
"""Wider than any solver's, since a reformulation can add up the errors of many of its rows in one of the model's."""

_NUMBERS_AT_ONCE = 1_000_000


def verified(plan: Plan, must_hold: Bools) -> Plan:
    """The plan, or a failed one if it breaks one of these rows in a scenario that it was made for."""
    if not plan.has_decisions:
        return plan
    program, decisions = plan._program, plan._decided()
    scenarios, later = decisions.scenarios, decisions.later
    if scenarios is None or later is None:
        anywhere = np.zeros((1, program.parameters.size))
        broken = violations(program, plan._first_stage()[None], anywhere, _TOLERANCE) * (
            must_hold & ~program.recourse_rows
        )
        return _failed(plan, broken[0], "") if broken.any() else plan

    size = max(_NUMBERS_AT_ONCE // (program.columns.size + program.rows.size), 1)
    for start in range(0, len(later), size):
        batch = slice(start, start + size)
        broken = violations(program, plan._by_scenario(batch), scenarios.values[batch], _TOLERANCE) * must_hold
        if broken.any():
            worst = int(broken.max(axis=1).argmax())
            return _failed(plan, broken[worst], f" in scenario {key(scenarios.labels[start + worst])}")
    return plan


def _failed(plan: Plan, broken: Floats, where: str) -> Plan:
    program = plan._program
    name = program.rows.name_of(broken.argmax())
    message = f"The solver's plan breaks {name} by {broken.max():.3g}{where}. {numerical_advice(program)}"
    failed = Plan(status="failed", guarantee=plan.guarantee, algorithm=plan.algorithm, _program=program)
    return replace(failed, diagnosis=Diagnosis(message, (name,)))
