"""The last check of a plan: its decisions must satisfy the user's own program, whatever reformulation found them."""

from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.results import numerical_advice
from hedgewatt.arrays import Bools, Floats
from hedgewatt.labels import key
from hedgewatt.plans.plan import Diagnosis, Plan
from hedgewatt.program.feasibility import violations

_TOLERANCE = 1e-4
"""The feasibility tolerance. It exceeds any solver's, since one constraint can sum the errors of many rows of a
reformulation.
"""

_BATCH_ENTRIES = 1_000_000
"""The number of column and row values in one batch of scenarios, which limits the memory used."""


def verified(plan: Plan, must_hold: Bools) -> Plan:
    """Return the plan, or a failed plan if it violates a `must_hold` constraint in a scenario that it was made for.

    If the plan keeps no recourse decisions, only the first-stage constraints are checked.
    """
    if not plan.has_decisions:
        return plan
    program = plan._program
    scenarios, recourse = plan._require_decisions().scenarios, plan._require_decisions().later
    if scenarios is None or recourse is None:
        any_outcome = np.zeros((1, program.parameters.size))
        first_stage_rows = must_hold & ~program.recourse_rows
        excess = violations(program, plan._first_stage()[None], any_outcome, _TOLERANCE) * first_stage_rows
        return _failed(plan, excess[0], "") if excess.any() else plan

    size = max(_BATCH_ENTRIES // (program.columns.size + program.rows.size), 1)
    for start in range(0, len(recourse), size):
        batch = slice(start, start + size)
        excess = violations(program, plan._by_scenario(batch), scenarios.values[batch], _TOLERANCE) * must_hold
        if excess.any():
            worst = int(excess.max(axis=1).argmax())
            return _failed(plan, excess[worst], f" in scenario {key(scenarios.labels[start + worst])}")
    return plan


def _failed(plan: Plan, excess: Floats, where: str) -> Plan:
    """Return a failed plan whose diagnosis names the most violated constraint."""
    program = plan._program
    name = program.rows.name_of(excess.argmax())
    message = f"The solver's plan breaks {name} by {excess.max():.3g}{where}. {numerical_advice(program)}"
    failed = Plan(status="failed", guarantee=plan.guarantee, algorithm=plan.algorithm, _program=program)
    return replace(failed, diagnosis=Diagnosis(message, (name,)))
