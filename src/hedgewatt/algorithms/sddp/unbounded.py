"""Deciding whether an unbounded stage makes the whole model unbounded.

The first cuts may only have let a state run away, or the stage's outcome may have no weight. Training within ever
larger boxes shows that. And a model is unbounded only if it is feasible, which training without costs shows.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.sddp.build import within_box
from hedgewatt.plans.plan import Diagnosis, Plan
from hedgewatt.plans.sddp import SddpPolicy, StageChain
from hedgewatt.solvers.protocol import EXTERNAL_STOPS, Stop

_BOXES = (1e2, 1e4, 1e6)
"""Multiples of the model's largest number."""

_ROUNDOFF = 1e-9
"""Two bounds that agree to this share differ by rounding alone."""

_ZERO_WEIGHT = (
    "In some outcome that has no weight in the objective, the cost can improve without end. "
    "The policy's decisions there stop at an arbitrary limit. Look for a missing bound."
)


def confirm_status(plan: Plan, feasibility: Plan) -> Plan:
    """Check a status of unbounded or infeasible against `feasibility`, the training without costs and without boxes.

    A stage that improves without end makes the model unbounded only if some policy is feasible in every stage.
    """
    if feasibility.status in ("infeasible", "failed"):
        return feasibility
    if feasibility.status != "optimal":
        if feasibility._stop is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        message = "The model seems unbounded or infeasible, and the search stopped before it could tell which."
        return replace(plan, status="no-plan", diagnosis=Diagnosis(f"{message} {plan.diagnosis}"))
    if plan.status == "infeasible":
        message = "Every policy needs a state far beyond the model's other numbers. Give the states bounds."
        return replace(plan, status="failed", diagnosis=Diagnosis(message))
    return plan


def train_within_boxes(unbounded: Plan, chain: StageChain, train: Callable[[StageChain], Plan], gap: float) -> Plan:
    """Train with the states in ever larger boxes. Returns the `unbounded` plan if every box holds the policy back.

    A box that the policy stays well inside, or whose size makes no difference, leaves the optimum as it is.
    """
    size = _largest_number(chain)
    previous = math.nan
    for factor in _BOXES:
        plan = train(within_box(chain, factor * size))
        if plan.status == "infeasible" and factor != _BOXES[-1]:
            continue
        if not isinstance(policy := plan._policy, SddpPolicy) or plan.bound is None:
            return plan
        recourse = plan._require_decisions().later
        on_paths = np.empty(0) if recourse is None else (recourse / chain.column_units[plan._program.recourse]).ravel()
        reach = np.abs(np.concatenate([*policy.typical, on_paths])).max(initial=0)
        if reach < factor * size / 20 or math.isclose(previous, plan.bound, rel_tol=gap):
            return plan
        if plan._stop in EXTERNAL_STOPS:
            note = "A state had to be held within a very large limit and reaches it, so no bound is known."
            return replace(plan, status="feasible", bound=None, gap=None)._with_warnings(note)
        previous = plan.bound
    message = "The objective improves without end as a state grows. Look for a missing bound, constraint or sign."
    return replace(unbounded, diagnosis=Diagnosis(message))


def train_despite_zero_weights(unbounded: Plan, chain: StageChain, train: Callable[[StageChain], Plan]) -> Plan:
    """Train with every variable in a box. Returns the `unbounded` plan unless the box's size makes no difference."""
    size = _largest_number(chain)
    plan, wider = (train(within_box(chain, factor * size, states_only=False)) for factor in _BOXES[:2])
    if plan.bound is None or wider.bound is None or not math.isclose(plan.bound, wider.bound, rel_tol=_ROUNDOFF):
        return unbounded
    return plan._with_warnings(_ZERO_WEIGHT) if plan.status == wider.status == "optimal" else unbounded


def _largest_number(chain: StageChain) -> float:
    """The largest finite bound or right-hand side."""
    numbers = [np.ones(1)]
    for stage in chain.stages:
        shifts = stage.row_slopes[:, : len(stage.entries)] @ stage.outcomes.T
        numbers += [stage.lower, stage.upper, stage.row_lower, stage.row_upper, np.asarray(shifts).ravel()]
    return float(np.nan_to_num(np.abs(np.concatenate(numbers)), posinf=0).max())
