"""Everything that can go wrong with a study's input, done before anything is solved."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from hedgewatt import progress
from hedgewatt.errors import InputError, located
from hedgewatt.evaluation.evaluate import check_sense
from hedgewatt.evaluation.frontier import MODEL
from hedgewatt.evaluation.options import EvaluationSample
from hedgewatt.evaluation.parametric import Variation, variation_of
from hedgewatt.methods.base import Method
from hedgewatt.methods.solve import Compiled, check
from hedgewatt.options import refuse_unknown
from hedgewatt.study.models import build
from hedgewatt.study.reading import Study
from hedgewatt.uncertainty.joint import JointDistribution


@dataclass(frozen=True)
class Job:
    method: Method
    compiled: Compiled
    size: str
    variations: Sequence[Variation]


@dataclass(frozen=True)
class Prepared:
    study: Study
    base: Compiled
    """The model with no plan's overrides. Outcomes are drawn from it, and foresight is solved on it."""
    jobs: Mapping[str, Job]
    trial: EvaluationSample


def prepare(study: Study, only: Sequence[str] = ()) -> Prepared:
    if not study.plans:
        raise InputError(
            f'{study.path}: there are no plans. Add one, such as [plans.mean] with method = "deterministic".'
        )
    with located("--only"):
        refuse_unknown(dict.fromkeys(only), list(study.plans), "plan")
    base = base_model(study)
    trial = trial_of(study, base.program.knowledge)
    jobs = {}
    for name, entry in study.plans.items():
        if not only or name in only:
            with (
                located(f"{study.path}, [plans.{name}]"),
                progress.task(f"checking {name}"),
                contextlib.chdir(study.data),
            ):
                compiled = build(study, entry.overrides) if entry.overrides else base
                check_sense(compiled.program, base.program)
                size, variations = check(entry.method, compiled.program, study.settings), []
                for vary in entry.sweeps:
                    with located("sweep"):
                        built = replace(vary, build=partial(_built_with, study, entry.overrides, vary.option))
                        variations.append(variation_of(built, entry.method, compiled, study.settings))
                jobs[name] = Job(entry.method, compiled, size, variations)
    return Prepared(study, base, jobs, trial)


def _built_with(study: Study, overrides: Mapping[str, Any], option: str, value: object) -> Compiled:
    return build(study, {**overrides, option.removeprefix(MODEL): value})


def base_model(study: Study) -> Compiled:
    with located(str(study.path)), progress.task("building the model"):
        if not study.model:
            raise InputError('there is no [model]. Add one with a kind; "hedgewatt new unit-commitment" shows how.')
        return build(study, {})


def trial_of(study: Study, declared: JointDistribution) -> EvaluationSample:
    with located(f"{study.path}, [evaluate]"), contextlib.chdir(study.data):
        return EvaluationSample.of(declared, study.outcomes, study.judging, study.settings.seed)
