"""Evaluating plans that are already solved: one alone, or several on the same outcomes."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from typing import Any, TypeVar

from hedgewatt import progress
from hedgewatt.errors import InputError, counted, warn
from hedgewatt.evaluation.comparison import Comparison, SweepResult
from hedgewatt.evaluation.evaluation import Evaluation, summarise
from hedgewatt.evaluation.options import EvaluationOptions, EvaluationSample, Sweep
from hedgewatt.evaluation.policies.runners import perfect_information_runner, runner_for
from hedgewatt.evaluation.simulation import simulate
from hedgewatt.options import refuse_unknown
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.binding import Uncertainty

Result = TypeVar("Result")

_OPTION_KEYS = ["samples", "sampling", "tail", "violation_cost"]
_SETTINGS_KEYS = ["gap", "time_limit", "seed", "solver", "workers", "scheduler"]


def evaluate(plan: Plan, outcomes: Mapping[str, Uncertainty] | None, **options: Any) -> Evaluation:
    """Evaluate one plan, for `Plan.evaluate`, and warn of what makes its figures doubtful."""
    refuse_unknown(options, _OPTION_KEYS + _SETTINGS_KEYS, "option")
    settings = Settings(**{key: options[key] for key in _SETTINGS_KEYS if key in options})
    evaluation_options = EvaluationOptions(**{key: options[key] for key in _OPTION_KEYS if key in options})
    sample = EvaluationSample.of(plan._program.knowledge, outcomes, evaluation_options, settings.seed)
    evaluation = evaluate_plan(plan, sample, settings)
    for note in _warnings(evaluation, settings):
        warn(note)
    return evaluation


def check_sense(program: Program, reference: Program) -> None:
    if program.sign != reference.sign:
        raise InputError("One model minimises and the other maximises, so their plans cannot be compared.")


def check_comparable(program: Program, reference: Program, sample: EvaluationSample) -> None:
    """Raise an InputError unless the program has the sense of `reference`, and parameters that the sample covers."""
    check_sense(program, reference)
    sample.outcomes_for(program.parameters)


def unevaluated(plans: Mapping[str, Plan]) -> Comparison:
    """A comparison that holds only the plans and their own warnings."""
    notes = tuple(f"{name}: {note}" for name, plan in plans.items() for note in plan.warnings)
    return Comparison(plans, warnings=notes)


def evaluate_plans(
    plans: Mapping[str, Plan],
    program: Program,
    sample: EvaluationSample,
    settings: Settings,
    variants: Collection[str] = (),
) -> Comparison:
    """Evaluate the plans on one sample, with its sweeps. Perfect information, if asked for, is that of `program`.

    A part that cannot be evaluated is left out with a warning, so that no solved plan is lost. A plan of another model
    gets a warning too, unless it is among the `variants` that the user asked for.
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
        if plan.has_decisions and (evaluation := attempt(name, evaluate_plan, plan, sample)):
            evaluations[name] = evaluation
            if name not in variants and not plan._program.same_as(program):
                notes.append(f"{name}: Its model differs from the one compared on, and it is evaluated on its own.")
            notes += [f"{name}: {note}" for note in _warnings(evaluation, settings)]
    foresight = attempt("foresight", _wait_and_see, program, sample) if sample.options.foresight else None
    if foresight:
        notes += [f"foresight: {note}" for note in _warnings(foresight, settings)]
    sweeps = []
    for sweep in sample.options.sweeps:
        what = f"under the sweep of the {sweep.kind}"
        swept = {n: attempt(f"{n} {what}", _sweep, plans[n], evaluations[n], sample, sweep) for n in evaluations}
        sweeps.append(SweepResult(sweep, {name: results for name, results in swept.items() if results}))
    used = {f.name: getattr(options, f.name) for options in (settings, sample.options) for f in fields(options)}
    del used["scheduler"]  # an address has no place in a report, and changes no result
    record = {"settings": {name: value for name, value in used.items() if isinstance(value, str | int | float)}}
    return Comparison(plans, evaluations, foresight, tuple(sweeps), "", tuple(notes), program, _record=record)


def evaluate_plan(plan: Plan, sample: EvaluationSample, settings: Settings) -> Evaluation:
    outcomes = sample.outcomes_for(plan._program.parameters)
    runner = runner_for(plan, outcomes.values, settings)
    return summarise(runner, outcomes, simulate(runner, outcomes, settings), sample.options)


def _wait_and_see(program: Program, sample: EvaluationSample, settings: Settings) -> Evaluation:
    runner = perfect_information_runner(program, settings)
    outcomes = sample.outcomes_for(program.parameters)
    return summarise(runner, outcomes, simulate(runner, outcomes, settings), sample.options)


def _sweep(
    plan: Plan, base: Evaluation, sample: EvaluationSample, sweep: Sweep, settings: Settings
) -> list[Evaluation]:
    return [base if by == 1 else evaluate_plan(plan, sample.swept(sweep, by), settings) for by in sweep.factors]


def _warnings(evaluation: Evaluation, settings: Settings) -> list[str]:
    notes = []
    if evaluation.survivors_only:
        notes.append(
            f"A constraint is violated in {evaluation.infeasible:,} of {counted(evaluation.samples, 'outcome')}. "
            "The costs leave those out, which flatters the plan; set violation_cost to count them."
        )
    notes += [f"{row} is missed on average, by {by:.3g}." for row, by in evaluation.missed_on_average.items()]
    if evaluation.recourse == "rolled":
        notes.append("The plan has no policy for these outcomes, so each later step was solved again on the mean.")
    if evaluation.gap > settings.gap * (1 + 1e-6) + 1e-9:
        notes.append(f"Some outcomes were solved only to a gap of {evaluation.gap:.2%}. Their costs may be too high.")
    return notes
