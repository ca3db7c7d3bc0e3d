"""Running a study: solving its plans and evaluating them out of sample, or evaluating saved plans."""

import contextlib
from dataclasses import replace
from pathlib import Path

from hedgewatt.errors import InputError, located, nearest
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.evaluate import check_comparable, evaluate_plans, unevaluated
from hedgewatt.evaluation.parametric import with_frontiers
from hedgewatt.methods.solve import run
from hedgewatt.plans.plan import Plan
from hedgewatt.study.preparation import Prepared, base_model, evaluation_sample, working_on_plan
from hedgewatt.study.reading import Study
from hedgewatt.study.results import read_plans, read_summary
from hedgewatt.tables.digests import files_read


class PartialRunError(Exception):
    """The work ended early, by Ctrl-C or an error, but with plans that are worth keeping."""

    def __init__(self, comparison: Comparison) -> None:
        super().__init__(comparison.warnings[-1])
        self.comparison = comparison


def run_study(prepared: Prepared) -> Comparison:
    """Solve the plans, evaluate them, and run their sweeps. Raises `PartialRunError` if it stops with some solved."""
    study = prepared.study
    plans: dict[str, Plan] = {}
    evaluated = None
    try:
        for name, job in prepared.jobs.items():
            with working_on_plan(study, name, f"solving {name}"):
                plans[name] = run(job.method, job.compiled, study.settings)
        variants = [name for name, entry in study.plans.items() if entry.overrides]
        comparison = evaluate_plans(plans, prepared.base.program, prepared.sample, study.settings, variants)
        evaluated = _with_run(comparison, study)
        variations = [variation for job in prepared.jobs.values() for variation in job.variations]
        with contextlib.chdir(study.data):
            return with_frontiers(evaluated, variations, prepared.sample, study.settings)
    except (KeyboardInterrupt, Exception) as error:
        if not any(plan.has_decisions for plan in plans.values()):
            raise
        cause = "Ctrl-C" if isinstance(error, KeyboardInterrupt) else f"an error ({type(error).__name__}: {error})"
        kept = 'The plans solved so far were kept. Evaluate them with "hedgewatt evaluate".'
        note = f"The run was ended by {cause}. {'The sweeps were left out.' if evaluated else kept}"
        partial = evaluated or _with_run(unevaluated(plans), study)
        raise PartialRunError(replace(partial, warnings=(*partial.warnings, note))) from error


def _with_run(comparison: Comparison, study: Study) -> Comparison:
    """Attach the study to the comparison, with the overrides that its plans were solved with."""
    models = {name: entry.overrides for name, entry in study.plans.items() if entry.overrides}
    return _with_study(replace(comparison, _record={**comparison._record, "models": models}), study)


def _with_study(comparison: Comparison, study: Study) -> Comparison:
    """Attach the study's title, units and text to the comparison, with the digests of the files that were read."""
    record = {**comparison._record, "text": study.text, "files": files_read()}
    notes = (*comparison.warnings, *_misspelt_units(comparison, study))
    return replace(comparison, title=study.title, units=study.units, warnings=notes, _record=record)


def _misspelt_units(comparison: Comparison, study: Study) -> list[str]:
    """Warnings for keys of [units] that nearly match a name without a unit.

    Only solved plans tell what can have a unit. Other unknown keys pass, as they may be for plans that were left out.
    """
    names = ["cost"]
    for plan in comparison.plans.values():
        names += [*plan._program.columns.names, *plan.indicators, *(chart.unit for chart in plan._charts.values())]
    unitless = [name for name in names if name not in study.units]
    return [
        f'{study.path}, [units]: nothing is called "{name}". Did you mean "{similar}"?'
        for name in study.units
        if name not in names and (similar := nearest(name, unitless, cutoff=0.85))
    ]


def evaluate_saved(folder: Path, study: Study) -> Comparison:
    """Evaluate saved plans on the outcomes that the study describes. Each keeps the model that it was saved with."""
    plans = read_plans(folder)
    earlier = read_summary(folder)
    study = replace(study, title=study.title or earlier.title, units={**earlier.units, **study.units})
    reference = next(iter(plans.values()))._program
    if study.model:
        reference = base_model(study).program
        distribution = reference.knowledge
    else:
        with located(str(study.path)), contextlib.chdir(study.data):
            distribution = reference.knowledge.replacing(study.uncertain)
    sample = evaluation_sample(study, distribution)
    for name, plan in plans.items():
        with located(f"{folder}, plan {name}"):
            check_comparable(plan._program, reference, sample)
    if not any(plan.has_decisions for plan in plans.values()):
        raise InputError(f"{folder}: none of the saved plans has decisions. Solve them again.")
    return _with_study(evaluate_plans(plans, reference, sample, study.settings), study)
