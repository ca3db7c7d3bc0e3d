"""How an algorithm reports: its progress while it runs, and its objective, bound and warnings in the plan."""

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


def plan_of(plan: Plan, solution: Solution, decisions: Decisions, unpriced: str | None = NO_PRICES) -> Plan:
    """`plan` with these decisions, and with the solution's objective and bound in the model's own sense.

    `unpriced` is the warning if the decisions have no prices, or None for an algorithm that never gives any.
    """
    warnings = list(plan.warnings)
    if solution.status == "feasible" and solution.unverified:
        advice = numerical_advice(plan._program)
        warnings.append(f"The plan is feasible, but may not be the best: {solution.reason}. {advice}")
    elif solution.status == "feasible":
        warnings.append(stopped_by(solution.reason))
    if decisions.prices is None and unpriced:
        warnings.append(unpriced)
    return replace(
        plan,
        objective=finite_or_none(plan._program.sign * solution.objective),
        bound=finite_or_none(plan._program.sign * solution.bound),
        gap=finite_or_none(relative_gap(solution.objective, solution.bound)),
        warnings=tuple(warnings),
        _decisions=decisions,
        _stop=solution.reason if solution.status == "feasible" else None,
    )


def numerical_advice(program: Program) -> str:
    """Advice for numerical trouble, with the ranges of the model's numbers in the user's units."""
    original = unscaled(program)
    bounds = np.concatenate([original.lower, original.upper, original.row_lower, original.row_upper])
    ranges = coefficient_ranges(original.matrix.data, original.cost, bounds)
    return f"The model has {ranges}. Look for numbers of very different sizes in one constraint or in the objective."


def finite_or_none(value: float) -> float | None:
    """The value as a plan reports it: None if it is not finite, and never -0.0."""
    return float(value) + 0.0 if math.isfinite(value) else None


@contextmanager
def tracing() -> Iterator[list[tuple[float, float, float]]]:
    """Collect (clock, objective, bound) from every progress callback that is made inside the block."""
    points: list[tuple[float, float, float]] = []
    token = _trace.set(points)
    try:
        yield points
    finally:
        _trace.reset(token)


def progress_callback(program: Program) -> ProgressCallback:
    """A callback that takes the program's objective and bound, and shows them in the user's sense and units."""
    factor = program.sign * program.units.money
    report = progress.reporter()
    trace = _trace.get()

    def figure(value: float) -> str:
        return f"{factor * value:,.0f}" if abs(factor * value) >= 1e6 else f"{factor * value:,.6g}"

    def callback(objective: float, bound: float) -> None:
        if trace is not None:
            trace.append((time.perf_counter(), factor * objective, factor * bound))
        parts = [f"best {figure(objective)}" if math.isfinite(objective) else "no plan yet"]
        if math.isfinite(bound):
            parts.append(f"bound {figure(bound)}")
        if math.isfinite(objective - bound):
            parts.append(f"gap {relative_gap(objective, bound):.2%}")
        report(", ".join(parts))

    return callback
