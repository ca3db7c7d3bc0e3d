"""Carrying a study out: solving and judging its plans, or judging saved ones."""

import contextlib
from dataclasses import replace
from pathlib import Path

from hedgewatt import progress
from hedgewatt.errors import InputError, located, nearest
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.evaluate import check_comparable, evaluate_plans, unevaluated
from hedgewatt.evaluation.parametric import with_frontiers
from hedgewatt.methods.solve import run
from hedgewatt.plans.plan import Plan
from hedgewatt.study.preparing import Prepared, base_model, trial_of
from hedgewatt.study.reading import Study
from hedgewatt.study.results import read_plans, read_summary
from hedgewatt.tables.digests import files_read


class CutShortError(Exception):
    """The work ended early, by Ctrl-C or a fault, but with plans that are worth keeping."""

    def __init__(self, comparison: Comparison) -> None:
        super().__init__(comparison.warnings[-1])
        self.comparison = comparison


def run_study(prepared: Prepared) -> Comparison:
    study, plans, judged = prepared.study, dict[str, Plan](), None
    try:
        for name, job in prepared.jobs.items():
            with (
                located(f"{study.path}, [plans.{name}]"),
                progress.task(f"solving {name}"),
                contextlib.chdir(study.data),
            ):
                plans[name] = run(job.method, job.compiled, study.settings)
        variants = [name for name, entry in study.plans.items() if entry.overrides]
        judged = _of_run(evaluate_plans(plans, prepared.base.program, prepared.trial, study.settings, variants), study)
        variations = [variation for job in prepared.jobs.values() for variation in job.variations]
        with contextlib.chdir(study.data):
            return with_frontiers(judged, variations, prepared.trial, study.settings)
    except (KeyboardInterrupt, Exception) as error:
        if not any(plan.has_decisions for plan in plans.values()):
            raise
        cause = "Ctrl-C" if isinstance(error, KeyboardInterrupt) else f"an error ({type(error).__name__}: {error})"
        kept = 'The plans solved so far were kept; "hedgewatt evaluate" judges them.'
        note = f"The run was ended by {cause}. {'The sweeps were left out.' if judged else kept}"
        partial = judged or _of_run(unevaluated(plans), study)
        raise CutShortError(replace(partial, warnings=(*partial.warnings, note))) from error


def _of_run(comparison: Comparison, study: Study) -> Comparison:
    models = {name: entry.overrides for name, entry in study.plans.items() if entry.overrides}
    return _of_study(replace(comparison, _record={**comparison._record, "models": models}), study)


def _of_study(comparison: Comparison, study: Study) -> Comparison:
    record = {**comparison._record, "text": study.text, "files": files_read()}
    notes = (*comparison.warnings, *_misspelt_units(comparison, study))
    return replace(comparison, title=study.title, units=study.units, warnings=notes, _record=record)


def _misspelt_units(comparison: Comparison, study: Study) -> list[str]:
    """Only solved plans tell what can have a unit, and a study may keep units for plans that were left out."""
    names = ["cost"]
    for plan in comparison.plans.values():
        names += [*plan._program.columns.names, *plan.indicators, *(chart.unit for chart in plan._charts.values())]
    bare = [name for name in names if name not in study.units]
    return [
        f'{study.path}, [units]: nothing is called "{name}". Did you mean "{similar}"?'
        for name in study.units
        if name not in names and (similar := nearest(name, bare, cutoff=0.85))
    ]


def evaluate_saved(folder: Path, study: Study) -> Comparison:
    """Each plan keeps the model that it was saved with. The study says what the outcomes are."""
    plans, earlier = read_plans(folder), read_summary(folder)
    study = replace(study, title=study.title or earlier.title, units={**earlier.units, **study.units})
    reference = next(iter(plans.values()))._program
    if study.model:
        reference = base_model(study).program
        knowledge = reference.knowledge
    else:
        with located(str(study.path)), contextlib.chdir(study.data):
            knowledge = reference.knowledge.replacing(study.uncertain)
    trial = trial_of(study, knowledge)
    for name, plan in plans.items():
        with located(f"{folder}, plan {name}"):
            check_comparable(plan._program, reference, trial)
    if not any(plan.has_decisions for plan in plans.values()):
        raise InputError(f"{folder}: none of the saved plans has decisions. Solve them again.")
    return _of_study(evaluate_plans(plans, reference, trial, study.settings), study)
