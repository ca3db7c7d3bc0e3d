"""Judging plans that are already solved: one alone, or several on the same outcomes."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from typing import Any, TypeVar

from hedgewatt import progress
from hedgewatt.errors import InputError, counted, warn
from hedgewatt.evaluation.comparison import Comparison, Swept
from hedgewatt.evaluation.evaluation import Evaluation, summarise
from hedgewatt.evaluation.options import EvaluationOptions, EvaluationSample, Sweep
from hedgewatt.evaluation.policies.choice import PolicyRunner, runner_for, with_foresight
from hedgewatt.evaluation.simulation import simulate
from hedgewatt.options import refuse_unknown
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.binding import Uncertainty
from hedgewatt.uncertainty.joint import Outcomes

Result = TypeVar("Result")


_JUDGING_KEYS = ["samples", "sampling", "tail", "violation_cost"]
_SETTINGS_KEYS = ["gap", "time_limit", "seed", "solver", "workers", "scheduler"]


def evaluate(plan: Plan, outcomes: Mapping[str, Uncertainty] | None, **options: Any) -> Evaluation:
    refuse_unknown(options, _JUDGING_KEYS + _SETTINGS_KEYS, "option")
    settings = Settings(**{key: options[key] for key in _SETTINGS_KEYS if key in options})
    judging = EvaluationOptions(**{key: options[key] for key in _JUDGING_KEYS if key in options})
    evaluation = evaluate_plan(
        plan, EvaluationSample.of(plan._program.knowledge, outcomes, judging, settings.seed), settings
    )
    for note in _cautions(evaluation, settings):
        warn(note)
    return evaluation


def check_sense(program: Program, reference: Program) -> None:
    if program.sign != reference.sign:
        raise InputError("One model minimises and the other maximises, so their plans cannot be compared.")


def check_comparable(program: Program, reference: Program, trial: EvaluationSample) -> None:
    check_sense(program, reference)
    trial.outcomes_for(program.parameters)


def unevaluated(plans: Mapping[str, Plan]) -> Comparison:
    return Comparison(
        plans, warnings=tuple(f"{name}: {note}" for name, plan in plans.items() for note in plan.warnings)
    )


def evaluate_plans(
    plans: Mapping[str, Plan],
    program: Program,
    trial: EvaluationSample,
    settings: Settings,
    variants: Collection[str] = (),
) -> Comparison:
    """Foresight is that of `program`. A part that cannot be done is left out with a warning, and costs no plan.

    A plan of another model is warned of, unless it is among the `variants` that the user asked for.
    """
    notes = list(unevaluated(plans).warnings)

    def attempt(what: str, work: Callable[..., Result], *arguments: Any) -> Result | None:
        try:
            with progress.task(f"evaluating {what}"):
                return work(*arguments, settings)
        except InputError as error:
            notes.append(f"{what} could not be evaluated. {error}")
            return None

    evaluations = {}
    for name, plan in plans.items():
        if plan.has_decisions and (evaluation := attempt(name, evaluate_plan, plan, trial)):
            evaluations[name] = evaluation
            if name not in variants and not plan._program.same_as(program):
                notes.append(f"{name}: Its model differs from the one compared on, and it is judged on its own.")
            notes += [f"{name}: {note}" for note in _cautions(evaluation, settings)]
    foresight = attempt("foresight", _judge_foresight, program, trial) if trial.judging.foresight else None
    notes += [f"foresight: {note}" for note in _cautions(foresight, settings)] if foresight else []
    sweeps = []
    for sweep in trial.judging.sweeps:
        what = f"under the sweep of the {sweep.kind}"
        swept = {n: attempt(f"{n} {what}", _sweep, plans[n], evaluations[n], trial, sweep) for n in evaluations}
        sweeps.append(Swept(sweep, {name: found for name, found in swept.items() if found}))
    used = {f.name: getattr(options, f.name) for options in (settings, trial.judging) for f in fields(options)}
    del used["scheduler"]  # an address has no place in a report, and changes no result
    record = {"settings": {name: value for name, value in used.items() if isinstance(value, str | int | float)}}
    return Comparison(plans, evaluations, foresight, tuple(sweeps), "", tuple(notes), program, _record=record)


def evaluate_plan(plan: Plan, trial: EvaluationSample, settings: Settings) -> Evaluation:
    outcomes = trial.outcomes_for(plan._program.parameters)
    return _judge(runner_for(plan, outcomes.values, settings), outcomes, trial.judging, settings)


def _judge_foresight(program: Program, trial: EvaluationSample, settings: Settings) -> Evaluation:
    return _judge(with_foresight(program, settings), trial.outcomes_for(program.parameters), trial.judging, settings)


def _judge(operation: PolicyRunner, outcomes: Outcomes, judging: EvaluationOptions, settings: Settings) -> Evaluation:
    record = simulate(operation, outcomes, settings)
    return summarise(operation, outcomes, record, judging.tail, judging.violation_cost)


def _sweep(
    plan: Plan, unmoved: Evaluation, trial: EvaluationSample, sweep: Sweep, settings: Settings
) -> list[Evaluation]:
    return [unmoved if by == 1 else evaluate_plan(plan, trial.swept(sweep, by), settings) for by in sweep.factors]


def _cautions(evaluation: Evaluation, settings: Settings) -> list[str]:
    notes = []
    if evaluation.survivors_only:
        notes.append(
            f"Some row breaks in {evaluation.infeasible:,} of {counted(evaluation.samples, 'outcome')}. The costs "
            "leave those out, which flatters the plan; set violation_cost to count them."
        )
    notes += [f"{row} is missed on average, by {by:.3g}." for row, by in evaluation.missed_on_average.items()]
    if evaluation.recourse == "rolled":
        notes.append("The plan has no policy for these outcomes, so each later step was solved again on the mean.")
    if evaluation.gap > settings.gap * (1 + 1e-6) + 1e-9:
        notes.append(
            f"Some outcomes were solved only to a gap of {evaluation.gap:.2%}, so their costs may be too high."
        )
    return notes
