"""The steps of every solve: compile the model, check the method, solve in scaled units, and verify the plan."""

import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hedgewatt.algorithms.results import numerical_advice, tracing
from hedgewatt.arrays import Bools, Floats
from hedgewatt.errors import InputError, warn
from hedgewatt.labels import coords_of, key
from hedgewatt.methods.base import Method, as_table
from hedgewatt.methods.units import solve_scaled
from hedgewatt.model.views import Views
from hedgewatt.plans.plan import Diagnosis, Plan
from hedgewatt.plans.sheets import Chart
from hedgewatt.program.feasibility import violations
from hedgewatt.program.program import EXTRAS, FileModel, Program
from hedgewatt.solvers.choice import SolverName
from hedgewatt.solvers.settings import Settings
from hedgewatt.workers import Scheduler
from hedgewatt.workers.blas import one_blas_thread

if TYPE_CHECKING:
    from hedgewatt.model.model import Model

_MAX_TRACE_POINTS = 400
"""The most points of a solve's progress that a plan keeps."""

_VERIFICATION_TOL = 1e-4
"""The feasibility tolerance. It exceeds any solver's, since one constraint can sum the errors of many rows of a
reformulation.
"""

_BATCH_ENTRIES = 1_000_000
"""The number of column and row values in one batch of scenarios, which limits the memory used."""


@dataclass(frozen=True)
class Compiled:
    """A compiled program, with its model's indicators, charts and warnings, and the time that compiling took."""

    program: Program
    views: Views
    seconds: float
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: "Model | FileModel") -> "Compiled":
        if isinstance(model, FileModel):
            return cls(model._program, Views(), 0.0, model._warnings)
        from hedgewatt.model.compile import compile_model

        start = time.perf_counter()
        program = compile_model(model)
        return cls(program, model._notes.views, time.perf_counter() - start, tuple(model._notes.warnings))


def solve(
    model: "Model | FileModel",
    method: Method,
    *,
    gap: float = 1e-4,
    time_limit: float | None = None,
    seed: int = 0,
    solver: SolverName = "auto",
    workers: int | None = None,
    scheduler: Scheduler = None,
) -> Plan:
    """Solve a model by a method, and return the plan.

    At the time limit, or on Ctrl-C, the best plan so far is returned. An infeasible or unbounded model raises no
    error: the plan has that `status`, and a `diagnosis`.

    Args:
        model: A `hw.Model`, or a model that was read from files.
        method: How to treat the uncertainty, such as `hw.Stochastic()` or `hw.Robust(hw.Box())`.
        gap: The relative optimality gap at which to stop.
        time_limit: The limit in seconds, which includes compiling. By default there is none.
        seed: The seed of all sampling.
        solver: "highs", "clarabel", "scip" or "gurobi". "auto" chooses by the kind of problem.
        workers: The number of threads, among which Benders and SDDP share their subproblems. By default, one a core.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`, whose workers then take that work.

    Returns:
        The plan, with its status, objective and decisions.

    Example:
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Scenarios([80, 100, 150], [0.3, 0.5, 0.2]), name="demand")
        >>> capacity = m.add_variables(lower=0, name="capacity")
        >>> bought = m.add_variables(lower=0, name="bought", observes=demand)
        >>> _ = m.add_constraints(capacity + bought - demand >= 0, name="balance")
        >>> _ = m.add_objective(30 * capacity + 120 * bought)
        >>> plan = hw.solve(m, hw.Stochastic())
        >>> round(plan["capacity"].item(), 2), round(plan.objective, 2)  # 30 * 100 + 0.2 * 120 * 50
        (100.0, 4200.0)
    """
    settings = Settings(gap=gap, time_limit=time_limit, seed=seed, solver=solver, workers=workers, scheduler=scheduler)
    compiled = Compiled.of(model)
    check(method, compiled.program, settings)
    plan = run(method, compiled, settings)
    for warning in plan.warnings:
        warn(warning)
    return plan


def check(method: Method, program: Program, settings: Settings) -> str:
    """Raise an InputError if the method cannot solve the program, and otherwise describe the work. Solves nothing."""
    if not isinstance(method, Method):
        raise InputError(f"{method!r} is not a method. Pass one such as hw.Stochastic(), with the brackets.")
    for extra, row in program.extras.items():
        if extra not in method.takes:
            raise InputError(
                f"{row} {EXTRAS[extra]}, which this {method.kind} method cannot take. Use stochastic or deterministic."
            )
    return method._prepare(program, settings).describe()


def run(method: Method, compiled: Compiled, settings: Settings) -> Plan:
    """Solve a program that has passed `check`. Warnings are recorded in the plan, and not issued."""
    start = time.perf_counter()
    limits = settings.limits()
    with tracing() as points, one_blas_thread():
        limits = replace(limits, deadline=limits.deadline - compiled.seconds)
        plan = _verified(solve_scaled(method, compiled.program, settings, limits), method._must_hold(compiled.program))
    seconds = compiled.seconds + time.perf_counter() - start
    trace = _thinned_trace(points, start) if plan._trace is None else plan._trace
    warnings = (*compiled.warnings, *plan.warnings)
    plan = replace(plan, method=as_table(method), seconds=seconds, warnings=warnings, _trace=trace)
    return _with_views(plan, compiled.views) if plan.has_decisions else plan


def _verified(plan: Plan, must_hold: Bools) -> Plan:
    """Return the plan, or a failed plan if it violates a `must_hold` constraint in a scenario that it was made for.

    The check is on the user's own program, whatever reformulation found the plan. If the plan keeps no recourse
    decisions, only the first-stage constraints are checked.
    """
    if not plan.has_decisions:
        return plan
    program = plan._program
    scenarios, recourse = plan._require_decisions().scenarios, plan._require_decisions().later
    if scenarios is None or recourse is None:
        any_outcome = np.zeros((1, program.parameters.size))
        first_stage_rows = must_hold & ~program.recourse_rows
        excess = violations(program, plan._first_stage()[None], any_outcome, _VERIFICATION_TOL) * first_stage_rows
        return _failed(plan, excess[0], "") if excess.any() else plan

    size = max(_BATCH_ENTRIES // (program.columns.size + program.rows.size), 1)
    for start in range(0, len(recourse), size):
        batch = slice(start, start + size)
        excess = violations(program, plan._by_scenario(batch), scenarios.values[batch], _VERIFICATION_TOL) * must_hold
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


def _thinned_trace(points: list[tuple[float, float, float]], start: float) -> Floats | None:
    """Return evenly spaced points of the progress, with times from `start`, or None if there are fewer than two."""
    if len(points) < 2:
        return None
    kept = np.unique(np.linspace(0, len(points) - 1, _MAX_TRACE_POINTS).round().astype(int))
    return np.asarray(np.array(points)[kept] - [start, 0, 0])


def _with_views(plan: Plan, views: Views) -> Plan:
    """Compute the model's indicators and charts.

    They are the user's functions, so an error in one becomes a warning and does not lose the plan.
    """
    indicators = dict(plan.indicators)
    charts = {}
    warnings = list(plan.warnings)
    for name, value in views.indicators.items():
        try:
            indicators[name] = float(value(plan))
        except Exception as error:
            warnings.append(f'The indicator "{name}" could not be computed: {error}')
    for title, view in views.charts.items():
        try:
            values = view.values(plan)
            if values.ndim not in (1, 2):
                raise InputError(f"it has the dimensions {values.dims}, where one or two can be drawn")
            charts[title] = Chart(view.kind, view.unit, coords_of(values), np.asarray(values, dtype=float))
        except Exception as error:
            warnings.append(f'The chart "{title}" could not be drawn: {error}')
    return replace(plan, indicators=indicators, warnings=tuple(warnings), _charts={**charts, **plan._charts})
