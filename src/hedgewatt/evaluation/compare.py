"""`compare`: solving a model by several methods, and evaluating the plans on the same outcomes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from hedgewatt.errors import InputError, located, suggestion, warn
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.evaluate import check_comparable, evaluate_plans
from hedgewatt.evaluation.frontier import Vary
from hedgewatt.evaluation.options import EvaluationOptions, EvaluationSample, Sweep
from hedgewatt.evaluation.parametric import PreparedVary, prepare_vary, with_frontiers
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
    """Solve a model by several methods, and evaluate all the plans on the same outcomes.

    Each plan keeps its first-stage decisions and takes its recourse decisions as the outcome unfolds. The evaluation is
    out of sample, unless the outcomes are the scenarios that the model declares.

    Args:
        model: The model, from `hw.Model` or `hw.from_file`.
        plans: By name, a method to solve with, or a `Plan` that is taken as it is. The report sets the others against
            the first.
        outcomes: By parameter, another distribution to evaluate on. By default the held-out data, if there are any, or
            else the declared distribution.
        samples: The most outcomes to use. By default all the scenarios if there are up to 10,000, or else 1,000 draws.
        sampling: How outcomes are drawn: "plain", "latin-hypercube" or "sobol".
        tail: The share of worst outcomes whose mean is the CVaR.
        violation_cost: The cost of each unit by which a constraint is violated. By default an outcome with a violation
            has no cost, and the statistics of cost leave it out.
        foresight: Whether to solve each outcome with perfect information too, which gives the EVPI.
        sweeps: Sensitivity analyses: a `Sweep` moves the outcomes, and a `Vary` changes an option of a plan.
        gap: The relative optimality gap at which a solve stops.
        time_limit: The seconds allowed for each solve. By default there is no limit.
        seed: The seed of all random draws.
        solver: The solver to use. "auto" picks one that can take the problem.
        workers: How many workers share the work. By default one for each core.
        scheduler: A Dask client, or the address of its scheduler, to work on a cluster.
        title: The title of the report.
        units: For the report, the unit of "cost" and of any variable or chart, as in {"cost": "EUR"}.

    Returns:
        The plans with their evaluations.

    Example:
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Scenarios([80, 120]), name="demand")
        >>> ahead = m.add_variables(lower=0, name="ahead")
        >>> spot = m.add_variables(lower=0, name="spot", observes=demand)
        >>> _ = m.add_constraints(ahead + spot >= demand, name="balance")
        >>> m.add_objective(ahead + 3 * spot)
        >>> result = hw.compare(m, {"mean": hw.Deterministic(), "hedged": hw.Stochastic()})
        >>> result.table()["mean"].round(2).to_dict()  # 100 + 3 * 20 / 2, against 120 bought ahead
        {'mean': 130.0, 'hedged': 120.0}
    """
    varies = [sweep for sweep in sweeps if isinstance(sweep, Vary)]
    moves = [sweep for sweep in sweeps if not isinstance(sweep, Vary)]
    settings = Settings(gap=gap, time_limit=time_limit, seed=seed, solver=solver, workers=workers, scheduler=scheduler)
    options = EvaluationOptions(
        samples=samples, sampling=sampling, tail=tail, violation_cost=violation_cost, foresight=foresight, sweeps=moves
    )
    if not isinstance(plans, Mapping) or not plans:
        raise InputError('Give the plans by name, as in {"mean": hw.Deterministic(), "hedged": hw.Stochastic()}.')
    compiled = Compiled.of(model)
    sample = EvaluationSample.of(compiled.program.knowledge, outcomes, options, seed)
    for name, plan in plans.items():
        with located(f"plan {name}"):
            if isinstance(plan, Plan):
                check_comparable(plan._program, compiled.program, sample)
            else:
                check(plan, compiled.program, settings)
    variations = [_variation(vary, plans, compiled, settings) for vary in varies]
    solved = {name: plan if isinstance(plan, Plan) else run(plan, compiled, settings) for name, plan in plans.items()}
    comparison = evaluate_plans(solved, compiled.program, sample, settings)
    comparison = with_frontiers(comparison, variations, sample, settings)
    for note in comparison.warnings:
        warn(note)
    return replace(comparison, title=title, units=dict(units or {}))


def _variation(vary: Vary, plans: Mapping[str, Method | Plan], compiled: Compiled, settings: Settings) -> PreparedVary:
    if vary.plan not in plans:
        raise InputError(f'A sweep names the plan "{vary.plan}", which is not there. {suggestion(vary.plan, plans)}')
    plan = plans[vary.plan]
    with located(f"the sweep of plan {vary.plan}"):
        return prepare_vary(vary, method_from(plan.method) if isinstance(plan, Plan) else plan, compiled, settings)
