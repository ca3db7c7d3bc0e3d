"""From a model and several methods to their comparison."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from hedgewatt.errors import InputError, located, suggestion, warn
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.evaluate import check_comparable, evaluate_plans
from hedgewatt.evaluation.frontier import Vary
from hedgewatt.evaluation.options import EvaluationOptions, EvaluationSample, Sweep
from hedgewatt.evaluation.parametric import Variation, variation_of, with_frontiers
from hedgewatt.methods.base import Method
from hedgewatt.methods.catalogue import method_from
from hedgewatt.methods.solve import Compiled, check, run
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import FileModel
from hedgewatt.solvers.choice import SolverName
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.binding import Uncertainty
from hedgewatt.uncertainty.sampling import Sampling
from hedgewatt.workers import Scheduler

if TYPE_CHECKING:
    from hedgewatt.model.model import Model


def compare(
    model: "Model | FileModel",
    plans: Mapping[str, Method | Plan],
    outcomes: Mapping[str, Uncertainty] | None = None,
    *,
    samples: int | None = None,
    sampling: Sampling = "plain",
    tail: float = 0.05,
    violation_cost: float | None = None,
    foresight: bool = False,
    sweeps: Sequence[Sweep | Vary] = (),
    gap: float = 1e-4,
    time_limit: float | None = None,
    seed: int = 0,
    solver: SolverName = "auto",
    workers: int | None = None,
    scheduler: Scheduler = None,
    title: str = "",
    units: Mapping[str, str] | None = None,
) -> Comparison:
    """Solve `model` by each method, and judge all the plans on the same outcomes. A Plan is taken as it is.

    `outcomes` replaces the law of some parameters for judging. Up to `samples` outcomes are used, and
    CVaR is the mean of their worst `tail`. With `violation_cost`, a broken row costs that much per unit;
    without it, an outcome that breaks a row has no cost. `foresight` also solves each outcome as if known.
    `units` names the unit of "cost", and of any variable or chart, for the report.
    """
    varies, moves = [s for s in sweeps if isinstance(s, Vary)], [s for s in sweeps if not isinstance(s, Vary)]
    settings = Settings(gap=gap, time_limit=time_limit, seed=seed, solver=solver, workers=workers, scheduler=scheduler)
    judging = EvaluationOptions(
        samples=samples, sampling=sampling, tail=tail, violation_cost=violation_cost, foresight=foresight, sweeps=moves
    )
    if not isinstance(plans, Mapping) or not plans:
        raise InputError('Give the plans by name, as in {"mean": hw.Deterministic(), "hedged": hw.Stochastic()}.')
    compiled = Compiled.of(model)
    trial = EvaluationSample.of(compiled.program.knowledge, outcomes, judging, seed)
    for name, plan in plans.items():
        with located(f"plan {name}"):
            if isinstance(plan, Plan):
                check_comparable(plan._program, compiled.program, trial)
            else:
                check(plan, compiled.program, settings)
    variations = [_variation(vary, plans, compiled, settings) for vary in varies]
    solved = {name: plan if isinstance(plan, Plan) else run(plan, compiled, settings) for name, plan in plans.items()}
    comparison = with_frontiers(evaluate_plans(solved, compiled.program, trial, settings), variations, trial, settings)
    comparison = replace(comparison, title=title, units=dict(units or {}))
    for note in comparison.warnings:
        warn(note)
    return comparison


def _variation(vary: Vary, plans: Mapping[str, Method | Plan], compiled: Compiled, settings: Settings) -> Variation:
    if vary.plan not in plans:
        raise InputError(f'A sweep names the plan "{vary.plan}", which is not there. {suggestion(vary.plan, plans)}')
    plan = plans[vary.plan]
    with located(f"the sweep of plan {vary.plan}"):
        return variation_of(vary, method_from(plan.method) if isinstance(plan, Plan) else plan, compiled, settings)
