"""Building the model that a study describes."""

import contextlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hedgewatt.energy.catalogue import MODELS, ReadyMade
from hedgewatt.errors import InputError, warn
from hedgewatt.formats.importing import from_file
from hedgewatt.formats.pypsa.reading import from_pypsa
from hedgewatt.formats.smps.reading import read_smps
from hedgewatt.methods.solve import Compiled
from hedgewatt.model.model import Model
from hedgewatt.options import choose, construct, refuse_unknown
from hedgewatt.program.program import FileModel
from hedgewatt.study.reading import Study
from hedgewatt.study.user_code import running
from hedgewatt.uncertainty.binding import Uncertainty

_READERS: dict[str, Callable[..., FileModel]] = {"lp": from_file, "pypsa": from_pypsa}
"""The kinds whose readers take all that is uncertain as one argument."""


def build_model(study: Study, overrides: Mapping[str, Any]) -> Compiled:
    """Build and compile the study's model, with a plan's `overrides` in place of keys of [model]."""
    keys = {**study.model, **overrides}
    kinds: dict[str, ReadyMade | str] = {**MODELS, **{name: name for name in ("python", "smps", *_READERS)}}
    kind = choose(keys, "kind", kinds)
    with contextlib.chdir(study.data):
        if not isinstance(kind, str):
            return Compiled.of(_ready_made(kind, keys, study.uncertain))
        if kind in _READERS:
            if "uncertain" in keys:
                raise InputError("uncertain is no key of [model]. Declare each parameter under [uncertain.NAME].")
            return Compiled.of(construct(_READERS[kind], {**keys, "uncertain": study.uncertain}))
        if kind == "smps":
            compiled = Compiled.of(construct(read_smps, keys))
            unused = dict(study.uncertain)
        elif isinstance(file := keys.pop("file", None), str):
            model, unused = _build_from_python(study.home / file, keys, study.uncertain)
            compiled = Compiled.of(model)
        else:
            raise InputError('add the key file, as in file = "model.py".')
        distribution = compiled.program.knowledge.replacing(unused).checked()
    return replace(compiled, program=replace(compiled.program, knowledge=distribution))


def _ready_made(kind: ReadyMade, keys: dict[str, Any], uncertain: Mapping[str, Uncertainty]) -> Model:
    refuse_unknown(uncertain, list(kind.uncertain), "uncertain parameter")
    for name in keys.keys() & uncertain.keys():
        warn(f"{name} is given in [model] and in [uncertain.{name}]; the second is used.")
    return construct(kind.build, {**keys, **uncertain})


def _build_from_python(
    file: Path, keys: dict[str, Any], uncertain: Mapping[str, Uncertainty]
) -> tuple[Model | FileModel, dict[str, Uncertainty]]:
    """Run the function `build_model` of the user's file.

    Returns the model, and the uncertain parameters that are not arguments of `build_model`.
    """
    with running(file, "model") as names:
        if not callable(function := names.get("build")):
            raise InputError("there is no function build. Define one that returns a hw.Model.")
        taken = {name: uncertain[name] for name in uncertain if name in inspect.signature(function).parameters}
        model = construct(function, keys | taken)
    if not isinstance(model, Model | FileModel):
        advice = " Pass a linopy model through hw.from_linopy." if type(model).__module__.startswith("linopy") else ""
        raise InputError(f"{file.name}: build returned {type(model).__name__}. It must return a hw.Model.{advice}")
    return model, {name: uncertain[name] for name in uncertain if name not in taken}
