"""Solving a plan again for several values of one option, to see what each step of caution costs (see `Vary`)."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hedgewatt import progress
from hedgewatt.errors import InputError, listing, located, suggestion
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.evaluate import check_sense, evaluate_plan
from hedgewatt.evaluation.frontier import MODEL_PREFIX, Frontier, Vary
from hedgewatt.evaluation.options import EvaluationSample
from hedgewatt.methods.base import Method
from hedgewatt.methods.solve import Compiled, check, run
from hedgewatt.solvers.settings import Settings


@dataclass(frozen=True)
class PreparedVary:
    """A `Vary` that has been checked, with the method and the model to solve for each of its values."""

    vary: Vary
    jobs: Sequence[tuple[Method, Compiled]]


def prepare_vary(vary: Vary, method: Method, compiled: Compiled, settings: Settings) -> PreparedVary:
    """Check a sweep for all its values. Solves nothing."""
    if not vary.option.startswith(MODEL_PREFIX):
        jobs = [(_with_option(method, vary.option, value), compiled) for value in vary.values]
    elif vary.build is None:
        raise InputError(f"{vary.option} is an option of the model. Pass build, a function from a value to the model.")
    else:
        models = map(vary.build, vary.values)
        jobs = [(method, model if isinstance(model, Compiled) else Compiled.of(model)) for model in models]
    for value, (each, model) in zip(vary.values, jobs, strict=True):
        with located(f"at {vary.option} = {value}"):
            check_sense(model.program, compiled.program)
            check(each, model.program, settings)
    return PreparedVary(replace(vary, build=None), jobs)


def _with_option(options: Any, path: str, value: object) -> Any:
    """A copy of a method, or of one of its choices, with the option at a dotted path changed."""
    name, _, rest = path.partition(".")
    if dataclasses.is_dataclass(options) and not isinstance(options, type):
        contents = {field.name: getattr(options, field.name) for field in dataclasses.fields(options) if field.init}
    elif isinstance(options, Mapping):
        contents = dict(options)
    elif isinstance(options, list | tuple):
        contents = {str(at): item for at, item in enumerate(options, 1)}
    else:
        raise InputError(f'the plan sets nothing that has an option "{name}". Set it in the plan first.')
    if name not in contents:
        raise InputError(f'there is no option "{name}". {suggestion(name, contents)}')
    contents[name] = _with_option(contents[name], rest, value) if rest else value
    if isinstance(options, list | tuple):
        return list(contents.values())
    return contents if isinstance(options, Mapping) else type(options)(**contents)


def with_frontiers(
    comparison: Comparison, variations: Sequence[PreparedVary], sample: EvaluationSample, settings: Settings
) -> Comparison:
    """Solve and evaluate the sweeps. Each warning of their plans is given once, with the values that it concerns."""
    frontiers = []
    notes = list(comparison.warnings)
    for variation in variations:
        vary = variation.vary
        plans, evaluations = [], []
        values_by_note: dict[str, list[object]] = {}
        for value, (method, compiled) in zip(vary.values, variation.jobs, strict=True):
            with progress.task(f"solving {vary.plan} at {vary.option} = {value}"):
                plan = run(method, compiled, settings)
                plans.append(plan)
                plan_notes = (
                    [*plan.warnings] if plan.has_decisions else [f"The plan is {plan.status}. {plan.diagnosis}"]
                )
                try:
                    evaluations.append(evaluate_plan(plan, sample, settings) if plan.has_decisions else None)
                except InputError as error:
                    evaluations.append(None)
                    plan_notes.append(f"The plan could not be evaluated. {error}")
            for note in plan_notes:
                if f"{vary.plan}: {note}" not in comparison.warnings:
                    values_by_note.setdefault(note, []).append(value)
        frontiers.append(Frontier(vary, plans, evaluations))
        notes += [f"{vary.plan} at {vary.option} = {listing(at)}: {note}" for note, at in values_by_note.items()]
        notes += [f"The sweep of {vary.plan}: {note}" for note in frontiers[-1].unknown_axes]
    return replace(comparison, frontiers=tuple(frontiers), warnings=tuple(notes))
