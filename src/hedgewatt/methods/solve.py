"""From a model and a method to a plan."""

import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hedgewatt.algorithms.results import tracing
from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, warn
from hedgewatt.labels import coords_of
from hedgewatt.methods.base import Method, as_table
from hedgewatt.methods.units import solve_scaled
from hedgewatt.methods.verification import verified
from hedgewatt.model.views import Views
from hedgewatt.plans.plan import Plan
from hedgewatt.plans.sheets import Chart
from hedgewatt.program.program import EXTRAS, FileModel, Program
from hedgewatt.solvers.choice import SolverName
from hedgewatt.solvers.settings import Settings
from hedgewatt.workers import Scheduler
from hedgewatt.workers.blas import one_blas_thread

if TYPE_CHECKING:
    from hedgewatt.model.model import Model

_MOST_TRACED = 400


@dataclass(frozen=True)
class Compiled:
    """A program, with what its model wants shown, the time that compiling took, and the model's warnings."""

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
    """Solve `model` by `method`, to a relative `gap`. The time limit, or Ctrl-C, keeps the best plan so far.

    A decomposition shares its work among `workers` threads, or the workers of a Dask `scheduler`.
    """
    settings = Settings(gap=gap, time_limit=time_limit, seed=seed, solver=solver, workers=workers, scheduler=scheduler)
    compiled = Compiled.of(model)
    check(method, compiled.program, settings)
    plan = run(method, compiled, settings)
    for note in plan.warnings:
        warn(note)
    return plan


def check(method: Method, program: Program, settings: Settings) -> str:
    if not isinstance(method, Method):
        raise InputError(f"{method!r} is not a method. Pass one such as hw.Stochastic(), with the brackets.")
    for extra, row in program.extras.items():
        if extra not in method.takes:
            raise InputError(
                f"{row} {EXTRAS[extra]}, which this {method.kind} method cannot take. Use stochastic or deterministic."
            )
    return method._prepare(program, settings).describe()


def run(method: Method, compiled: Compiled, settings: Settings) -> Plan:
    start, limits = time.perf_counter(), settings.limits()
    with tracing() as points, one_blas_thread():
        limits = replace(limits, deadline=limits.deadline - compiled.seconds)
        plan = verified(solve_scaled(method, compiled.program, settings, limits), method._must_hold(compiled.program))
    seconds = compiled.seconds + time.perf_counter() - start
    trace = _thinned(points, start) if plan._trace is None else plan._trace
    plan = replace(plan, method=as_table(method), seconds=seconds, _trace=trace)
    plan = replace(plan, warnings=(*compiled.warnings, *plan.warnings))
    return _with_views(plan, compiled.views) if plan.has_decisions else plan


def _thinned(points: list[tuple[float, float, float]], start: float) -> Floats | None:
    if len(points) < 2:
        return None
    kept = np.unique(np.linspace(0, len(points) - 1, _MOST_TRACED).round().astype(int))
    return np.asarray(np.array(points)[kept] - [start, 0, 0])


def _with_views(plan: Plan, views: Views) -> Plan:
    """These are the user's functions, and a fault in one must not cost the plan."""
    indicators, charts, notes = dict(plan.indicators), {}, list(plan.warnings)
    for name, value in views.indicators.items():
        try:
            indicators[name] = float(value(plan))
        except Exception as error:
            notes.append(f'The indicator "{name}" could not be computed: {error}')
    for title, view in views.charts.items():
        try:
            values = view.values(plan)
            if values.ndim not in (1, 2):
                raise InputError(f"it has the dimensions {values.dims}, where one or two can be drawn")
            charts[title] = Chart(view.kind, view.unit, coords_of(values), np.asarray(values, dtype=float))
        except Exception as error:
            notes.append(f'The chart "{title}" could not be drawn: {error}')
    return replace(plan, indicators=indicators, warnings=tuple(notes), _charts={**charts, **plan._charts})
