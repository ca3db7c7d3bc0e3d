"""What every algorithm says of its work: while it runs, and in the plan."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace

import numpy as np

from hedgewatt import progress
from hedgewatt.algorithms.termination import stopped_by
from hedgewatt.plans.plan import Decisions, Plan
from hedgewatt.program.program import Program
from hedgewatt.program.scaling import unscaled
from hedgewatt.solvers.protocol import ProgressCallback, Solution, relative_gap
from hedgewatt.solvers.residuals import coefficient_ranges

NO_PRICES = "The plan has no prices, since the solve that gives them did not finish."

_trace: ContextVar[list[tuple[float, float, float]] | None] = ContextVar("trace", default=None)


def plan_of(plan: Plan, found: Solution, decisions: Decisions, unpriced: str | None = NO_PRICES) -> Plan:
    """`plan` with these decisions, and the objective and bound of `found` in the model's own sense.

    `unpriced` is the warning if they have no prices; None for an algorithm that never has any.
    """
    notes, sign = list(plan.warnings), plan._program.sign
    if found.status == "feasible":
        notes.append(doubted(found, plan._program) if found.in_doubt else stopped_by(found.reason))
    if decisions.prices is None and unpriced:
        notes.append(unpriced)
    return replace(
        plan,
        objective=finite(sign * found.objective),
        bound=finite(sign * found.bound),
        gap=finite(relative_gap(found.objective, found.bound)),
        warnings=tuple(notes),
        _decisions=decisions,
        _stop=found.reason if found.status == "feasible" else None,
    )


def doubted(found: Solution, program: Program) -> str:
    return f"The plan is feasible, but may not be the best: {found.reason}. {numerical_advice(program)}"


def numerical_advice(program: Program) -> str:
    """With the ranges of the model's numbers, in the user's units."""
    own = unscaled(program)
    limits = np.concatenate([own.lower, own.upper, own.row_lower, own.row_upper])
    ranges = coefficient_ranges(own.matrix.data, own.cost, limits)
    return f"The model has {ranges}. Look for numbers of very different sizes in one constraint or in the objective."


def finite(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


@contextmanager
def tracing() -> Iterator[list[tuple[float, float, float]]]:
    """Gathers what the watchers made inside are told: the clock, the objective and the bound."""
    points: list[tuple[float, float, float]] = []
    token = _trace.set(points)
    try:
        yield points
    finally:
        _trace.reset(token)


def progress_callback(program: Program) -> ProgressCallback:
    """It is told the program's costs, and shows them in the user's sense and units."""
    factor = program.sign * program.units.money
    report, trace = progress.reporter(), _trace.get()

    def figure(value: float) -> str:
        return f"{factor * value:,.0f}" if abs(factor * value) >= 1e6 else f"{factor * value:,.6g}"

    def watch(objective: float, bound: float) -> None:
        if trace is not None:
            trace.append((time.perf_counter(), factor * objective, factor * bound))
        parts = [f"best {figure(objective)}" if math.isfinite(objective) else "no plan yet"]
        parts += [f"bound {figure(bound)}"] if math.isfinite(bound) else []
        parts += [f"gap {relative_gap(objective, bound):.2%}"] if math.isfinite(objective - bound) else []
        report(", ".join(parts))

    return watch
