"""What it means that a stage is unbounded.

The first cuts may only have let a state run away, or the stage's outcome may have no weight. Training within ever
larger boxes shows that. And a model is unbounded only if it is feasible, which training without costs shows.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.sddp.build import boxed
from hedgewatt.plans.plan import Diagnosis, Plan
from hedgewatt.plans.sddp import SddpPolicy, StageChain
from hedgewatt.solvers.protocol import FROM_OUTSIDE, Stop

_BOXES = (1e2, 1e4, 1e6)
"""Multiples of the model's largest number."""

_SAME = 1e-9
"""Two bounds that agree to this share differ by rounding alone."""

_WEIGHTLESS = (
    "In some outcome that has no weight in the objective, the cost can improve without end. "
    "The policy's decisions there stop at an arbitrary limit. Look for a missing bound."
)


def confirmed(verdict: Plan, feasibility: Plan) -> Plan:
    """A stage that improves without end makes the model unbounded only if some policy gets through every stage.

    `feasibility` is the search for one, without costs and without boxes.
    """
    if feasibility.status in ("infeasible", "failed"):
        return feasibility
    if feasibility.status != "optimal":
        if feasibility._stop is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        message = "The model seems unbounded or infeasible, and the search stopped before it could tell which."
        return replace(verdict, status="no-plan", diagnosis=Diagnosis(f"{message} {verdict.diagnosis}"))
    if verdict.status == "infeasible":
        message = "Every policy needs a state far beyond the model's other numbers. Give the states bounds."
        return replace(verdict, status="failed", diagnosis=Diagnosis(message))
    return verdict


def within_boxes(verdict: Plan, chain: StageChain, train: Callable[[StageChain], Plan], gap: float) -> Plan:
    """A box that the policy stays well inside, or whose size makes no difference, leaves the optimum as it is."""
    size, before = _largest(chain), math.nan
    for factor in _BOXES:
        plan = train(boxed(chain, factor * size))
        if plan.status == "infeasible" and factor != _BOXES[-1]:
            continue
        if not isinstance(policy := plan._policy, SddpPolicy) or plan.bound is None:
            return plan
        later, units = plan._decided().later, chain.column_units[plan._program.recourse]
        reached = np.concatenate([*policy.typical, [] if later is None else (later / units).ravel()])
        if np.abs(reached).max(initial=0) < factor * size / 20 or math.isclose(before, plan.bound, rel_tol=gap):
            return plan
        if plan._stop in FROM_OUTSIDE:
            note = "A state had to be held within a very large limit and reaches it, so no bound is known."
            return replace(plan, status="feasible", bound=None, gap=None, warnings=(*plan.warnings, note))
        before = plan.bound
    message = "The objective improves without end as a state grows. Look for a missing bound, row or sign."
    return replace(verdict, diagnosis=Diagnosis(message))


def despite_weightless_outcomes(verdict: Plan, chain: StageChain, train: Callable[[StageChain], Plan]) -> Plan:
    """The plan within a box on every variable, if the size of the box makes no difference. Otherwise the `verdict`."""
    plan, wider = (train(boxed(chain, factor * _largest(chain), states_only=False)) for factor in _BOXES[:2])
    if plan.bound is None or wider.bound is None or not math.isclose(plan.bound, wider.bound, rel_tol=_SAME):
        return verdict
    return plan._noted(_WEIGHTLESS) if plan.status == wider.status == "optimal" else verdict


def _largest(chain: StageChain) -> float:
    """The largest finite bound or right-hand side."""
    numbers = [np.ones(1)]
    for stage in chain.stages:
        shifts = stage.row_slopes[:, : len(stage.entries)] @ stage.outcomes.T
        numbers += [stage.lower, stage.upper, stage.row_lower, stage.row_upper, np.asarray(shifts).ravel()]
    return float(np.nan_to_num(np.abs(np.concatenate(numbers)), posinf=0).max())
