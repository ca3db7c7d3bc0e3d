"""Building and checking all of a study, so that bad input is found before anything is solved."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from hedgewatt import progress
from hedgewatt.errors import InputError, located
from hedgewatt.evaluation.evaluate import check_sense
from hedgewatt.evaluation.frontier import MODEL_PREFIX
from hedgewatt.evaluation.options import EvaluationSample
from hedgewatt.evaluation.parametric import PreparedVary, prepare_vary
from hedgewatt.methods.base import Method
from hedgewatt.methods.solve import Compiled, check
from hedgewatt.options import refuse_unknown
from hedgewatt.study.models import build_model
from hedgewatt.study.reading import Study
from hedgewatt.uncertainty.joint import JointDistribution


@dataclass(frozen=True)
class Job:
    """A plan that is ready to solve: its method and model, a description of its size, and its sweeps."""

    method: Method
    compiled: Compiled
    size: str
    variations: Sequence[PreparedVary]


@dataclass(frozen=True)
class Prepared:
    """A checked study, with its models built and its evaluation sample drawn."""

    study: Study
    base: Compiled
    """The model with no plan's overrides. Outcomes are drawn from it, and perfect information is solved on it."""
    jobs: Mapping[str, Job]
    sample: EvaluationSample


def prepare(study: Study, only: Sequence[str] = ()) -> Prepared:
    """Build and check the model, the evaluation sample and each plan, or `only` the plans named."""
    if not study.plans:
        example = '[plans.mean] with method = "deterministic"'
        raise InputError(f"{study.path}: there are no plans. Add one, such as {example}.")
    with located("--only"):
        refuse_unknown(dict.fromkeys(only), list(study.plans), "plan")
    base = base_model(study)
    sample = evaluation_sample(study, base.program.knowledge)
    jobs = {name: _job(study, name, base) for name in study.plans if not only or name in only}
    return Prepared(study, base, jobs, sample)


def _job(study: Study, name: str, base: Compiled) -> Job:
    entry = study.plans[name]
    with working_on_plan(study, name, f"checking {name}"):
        compiled = build_model(study, entry.overrides) if entry.overrides else base
        check_sense(compiled.program, base.program)
        size = check(entry.method, compiled.program, study.settings)
        with located("sweep"):
            sweeps = (replace(v, build=partial(_built_with, study, entry.overrides, v.option)) for v in entry.sweeps)
            variations = [prepare_vary(sweep, entry.method, compiled, study.settings) for sweep in sweeps]
    return Job(entry.method, compiled, size, variations)


@contextlib.contextmanager
def working_on_plan(study: Study, name: str, task: str) -> Iterator[None]:
    """Work in the study's data folder, report `task` as progress, and locate input errors at the plan's table."""
    with located(f"{study.path}, [plans.{name}]"), progress.task(task), contextlib.chdir(study.data):
        yield


def _built_with(study: Study, overrides: Mapping[str, Any], option: str, value: object) -> Compiled:
    return build_model(study, {**overrides, option.removeprefix(MODEL_PREFIX): value})


def base_model(study: Study) -> Compiled:
    """Build the study's model without any plan's overrides."""
    with located(str(study.path)), progress.task("building the model"):
        if not study.model:
            raise InputError('there is no [model]. Add one with a kind; "hedgewatt new unit-commitment" shows how.')
        return build_model(study, {})


def evaluation_sample(study: Study, declared: JointDistribution) -> EvaluationSample:
    """Draw the outcomes for out-of-sample evaluation, from `declared` unless [evaluate] gives other distributions."""
    with located(f"{study.path}, [evaluate]"), contextlib.chdir(study.data):
        return EvaluationSample.of(declared, study.outcomes, study.evaluation, study.settings.seed)
