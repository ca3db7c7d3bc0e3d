"""Reading the TOML of a study into the same objects that a Python user would write."""

import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from hedgewatt.algorithms.risk import RiskMeasure
from hedgewatt.errors import InputError, located
from hedgewatt.evaluation.frontier import Vary
from hedgewatt.evaluation.options import EvaluationOptions, Sweep
from hedgewatt.methods.base import Method
from hedgewatt.methods.catalogue import method_from
from hedgewatt.options import Prebuilt, choose, construct, refuse_unknown
from hedgewatt.solvers.settings import Settings
from hedgewatt.study.user_code import running
from hedgewatt.tables.files import read_text
from hedgewatt.uncertainty.binding import Uncertainty
from hedgewatt.uncertainty.kinds import KINDS

Built = TypeVar("Built")

_COMMON_MISTAKES = {
    r'^[^#\n]*"[^"\n]*\\': "Write paths with / or in 'single quotes'.",
    r"=\s*[\u2018\u2019\u201c-\u201e\u00ab]": 'Use plain quotes ("), not the curled ones of a word processor.',
    r'^[^#"\n]*\u00a0': "Replace the non-breaking spaces with plain ones.",
    r"^[^#\n{\[]*=\s*-?\d+,\d": "Write numbers with a decimal point and no thousands separator.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
    r"^\s*\[[^]\"']*\w \w": "Write the name without spaces, or put it in quotes.",
    r"=\s*(?!true|false|inf|nan)[^\W\d]": 'Put text in quotes, as in kind = "scenarios".',
}
"""Patterns of common mistakes in a line of TOML, each with its remedy."""

_SETTINGS = [*(field.name for field in fields(Settings)), "data"]


@dataclass(frozen=True)
class PlanEntry:
    """One [plans.NAME] table: its method, the keys of [model] that it overrides, and its sweeps."""

    method: Method
    overrides: Mapping[str, Any]
    sweeps: Sequence[Vary]


@dataclass(frozen=True)
class Study:
    """The checked contents of a study file."""

    path: Path
    home: Path
    """The folder of the study file, wherever the process works."""
    data: Path
    """The folder that the paths of tables start from."""
    text: str
    title: str
    units: Mapping[str, str]
    model: Mapping[str, Any]
    uncertain: Mapping[str, Uncertainty]
    plans: Mapping[str, PlanEntry]
    settings: Settings
    evaluation: EvaluationOptions
    outcomes: Mapping[str, Uncertainty]
    """The distributions under [evaluate.NAME], which replace the declared ones in evaluation."""


def read_study(path: Path, data: Path | None = None) -> Study:
    """Read a study file and check every key. No table is opened yet, as only the model knows their shapes."""
    if path.is_dir():
        path = path / "study.toml"
    text = re.sub("\r\n?", "\n", read_text(path))
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: this is not valid TOML: {error}. {_remedy(text, str(error))}") from None

    with located(str(path)):
        _refuse_settings(document)
        refuse_unknown(document, ["title", "units", "model", "uncertain", "plans", "settings", "evaluate"])
        if not isinstance(title := document.get("title", ""), str):
            raise InputError("title must be text in quotes.")
        units = _table(document.get("units", {}), "units")
        if wrong := [name for name, unit in units.items() if not isinstance(unit, str)]:
            raise InputError(f'the unit of {wrong[0]} must be text in quotes, such as "MW".')
        model, uncertain, plans, settings, evaluate = (
            _table(document.get(name, {}), name) for name in ("model", "uncertain", "plans", "settings", "evaluate")
        )
    with located(f"{path}, [settings]"):
        refuse_unknown(settings, _SETTINGS)
        stated = path.parent / str(settings.pop("data", "."))
        if not (folder := data or stated).is_dir():
            raise InputError(f"the data folder {folder} does not exist. Set data, or pass --data.")
        solving = Settings(**settings)
    outcomes = {name: table for name, table in evaluate.items() if isinstance(table, dict) and name != "sweeps"}
    with located(f"{path}, [evaluate]"):
        evaluation = _evaluation_options({key: value for key, value in evaluate.items() if key not in outcomes})
    home = path.parent.resolve()
    return Study(
        path=path,
        home=home,
        data=folder.resolve(),
        text=text,
        title=title,
        units=units,
        model=model,
        uncertain=_read_section(path, "uncertain", uncertain, _uncertainty),
        plans=_read_section(path, "plans", plans, partial(_plan, home)),
        settings=solving,
        evaluation=evaluation,
        outcomes=_read_section(path, "evaluate", outcomes, _uncertainty),
    )


def _remedy(text: str, fault: str) -> str:
    """Advice on the line that the TOML parser's error names, followed by that line."""
    named = re.search(r"at line (\d+)", fault)
    line = text.split("\n")[int(named[1]) - 1] if named else text.rstrip().rpartition("\n")[2]
    remedies = (advice for pattern, advice in _COMMON_MISTAKES.items() if re.search(pattern, line))
    return f"{next(remedies, 'Correct it there.')}\n    {line.strip()[:200]}"


def _refuse_settings(table: Mapping[str, Any]) -> None:
    if misplaced := [key for key in table if key in _SETTINGS]:
        raise InputError(f"{misplaced[0]} is a setting, and holds for all plans. Put it under [settings].")


def _table(value: object, name: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} is {value!r}, where a table is needed, such as [{name}] or {{ key = value }}.")
    return dict(value)


def _read_section(
    path: Path, section: str, tables: dict[str, Any], read: Callable[[str, dict[str, Any]], Built]
) -> dict[str, Built]:
    """Read each [section.NAME] table with `read`, which gets its name too, and locate its errors there."""
    built = {}
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(f"{path}, [{section}]: the key {name} needs a named table. Put it under [{section}.NAME].")
        with located(f"{path}, [{section}.{name}]"):
            built[name] = read(name, dict(table))
    return built


def _uncertainty(_name: str, table: dict[str, Any]) -> Uncertainty:
    return construct(choose(table, "kind", KINDS), table)


def _plan(home: Path, name: str, table: dict[str, Any]) -> PlanEntry:
    _refuse_settings(table)
    overrides = _table(table.pop("model", {}), "model")
    with located("sweep"):
        tables = _tables(table.pop("sweep", []))
        for keys in tables:
            refuse_unknown(keys, ["option", "values", "x", "y"])
        sweeps = [construct(Vary, keys | {"plan": name}) for keys in tables]
    if isinstance(risk := table.get("risk"), dict) and risk.get("kind") == "python":
        with located("risk"):
            del risk["kind"]
            table["risk"] = Prebuilt(construct(partial(_own_risk, home), risk))
    return PlanEntry(method_from(table), overrides, sweeps)


def _own_risk(home: Path, /, file: str, name: str, **options: Any) -> RiskMeasure:
    """Make the class `name` of the user's file. Only a study can name code: a saved plan's method cannot."""
    with running(home / str(file), "risk") as names:
        if not (isinstance(kind := names.get(str(name)), type) and issubclass(kind, RiskMeasure)):
            raise InputError(f"there is no class {name} that derives from hw.RiskMeasure. Define one.")
        return construct(kind, options)


def _tables(sweeps: object) -> list[dict[str, Any]]:
    return [_table(entry, "a sweep") for entry in (sweeps if isinstance(sweeps, list) else [sweeps])]


def _evaluation_options(table: dict[str, Any]) -> EvaluationOptions:
    if "sweeps" in table:
        with located("sweeps"):
            table["sweeps"] = [construct(Sweep, keys) for keys in _tables(table["sweeps"])]
    return construct(EvaluationOptions, table)
