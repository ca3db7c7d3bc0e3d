"""The command `calibrate`. The work is imported late, so that --help answers at once."""

import dataclasses
import inspect
import json
from collections.abc import Callable, Mapping
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hedgewatt.cli.messages import plain_errors, reporting
from hedgewatt.cli.terminal import print_out
from hedgewatt.errors import InputError, counted

if TYPE_CHECKING:
    from hedgewatt.calibration import Calibration, History

Kind = StrEnum("Kind", ["scenarios", "box", "hull", "ellipsoid", "regression", "sarima", "autoregressive"])


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def calibrate(
    file: Annotated[list[Path], typer.Argument(metavar="HISTORY", help="Files of dated readings.", show_default=False)],
    kind: Annotated[Kind, typer.Argument(metavar="KIND", help=f"One of: {', '.join(Kind)}.", show_default=False)],
    column: Annotated[list[str] | None, _option("HEADING", "The column to read; may be repeated.")] = None,
    by: Annotated[str, _option("CYCLE", "What makes one outcome: year (the default), week or day.")] = "year",
    periods: Annotated[int | None, _option("N", "Per outcome; by default 12 months, 7 days or 24 hours.")] = None,
    dim: Annotated[str, _option("NAME", "The model's name for the periods; by default period.")] = "period",
    across: Annotated[str | None, _option("NAME", "The dimension that several columns are labels of.")] = None,
    energy: Annotated[bool, typer.Option("--energy", help="Multiply each period's mean by its hours.")] = False,
    factor: Annotated[float, _option("X", "Multiply every value by this.")] = 1,
    before: Annotated[str | None, _option("WHEN", "Fit before this year or date; keep the rest to evaluate.")] = None,
    held_out: Annotated[int | None, _option("N", "Outcomes to test coverage on; by default the last quarter.")] = None,
    scale: Annotated[float | None, _option("X", "Box, hull: shrink or widen it about the mean.")] = None,
    level: Annotated[float | None, _option("P", "The probability of each prediction interval; 0.95.")] = None,
    temperature: Annotated[str | None, _option("HEADING", "Regression: the column of temperatures.")] = None,
    regressor: Annotated[list[str] | None, _option("HEADING", "Regression: another column; may be repeated.")] = None,
    weather: Annotated[Path | None, _option("FILE", "Regression: those columns for the coming outcome.")] = None,
    heating_below: Annotated[float | None, _option("DEGREES", "Regression: where heating starts; 15.")] = None,
    cooling_above: Annotated[float | None, _option("DEGREES", "Regression: where cooling starts; 22.")] = None,
    order: Annotated[str | None, _option("ORDER", "By default 1 (autoregressive) or 1,0,0 (SARIMA).")] = None,
    seasonal_order: Annotated[str | None, _option("ORDER", "SARIMA: the seasonal order; by default 0,1,1.")] = None,
    where: Annotated[list[str] | None, _option("HEADING=LABEL", "Read only these rows; may be repeated.")] = None,
    time: Annotated[str | None, _option("HEADING", "The column of dates, where there are several.")] = None,
    stamps: Annotated[str | None, _option("EDGE", "start or end: what a time marks of its interval.")] = None,
    sheet: Annotated[str | None, _option("NAME", "The sheet of a workbook.")] = None,
    decimal: Annotated[str | None, _option("MARK", "The decimal mark, where the file does not show it.")] = None,
    dates: Annotated[str | None, _option("ORDER", "day-first or month-first, where the file does not show it.")] = None,
    encoding: Annotated[str | None, _option("NAME", "The encoding of a text file that is not Unicode.")] = None,
    name: Annotated[str, _option("NAME", "The parameter's name in the study; by default demand.")] = "demand",
    out: Annotated[Path | None, _option("DIR", "Write the tables here, with the lines for a study.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Turn a dated history into scenarios, an uncertainty set or a process, and report its out-of-sample coverage."""
    with plain_errors(), reporting():
        from hedgewatt import calibration

        form = {"decimal": decimal, "dates": dates, "encoding": encoding, "stamps": stamps}
        source = {"file": file, "sheet": sheet, "where": _parse_where(where), "time": time, **form}
        options = {
            "held_out": held_out,
            "scale": scale,
            "level": level,
            "temperature": temperature,
            "regressors": regressor or None,
            "weather": weather and (source if weather in file else {"file": weather, **form}),
            "heating_below": heating_below,
            "cooling_above": cooling_above,
            "order": _parse_order(order, single=kind == Kind.autoregressive),
            "seasonal_order": _parse_order(seasonal_order, single=False),
        }
        fit = getattr(calibration, kind)
        given = _given_options(fit, options)
        shape: dict[str, Any] = {"by": by, "periods": periods, "dim": dim, "across": across}
        history = calibration.read_history(source, column, energy=energy, factor=factor, **shape)
        history, test_history = (history, None) if before is None else history.split(before)
        result = fit(history, **given)
        saved = None if out is None else result.save(out, name, unseen=test_history)
    print_out(_as_json(result, saved) if as_json else _as_text(result, history, saved))


def _parse_where(pairs: list[str] | None) -> dict[str, str]:
    """Parse the options --where HEADING=LABEL."""
    labels: dict[str, str] = {}
    for pair in pairs or ():
        heading, equals, label = (part.strip() for part in pair.partition("="))
        if not (heading and equals):
            raise InputError(f'--where "{pair}" will not do. Write a heading and a label, as in --where zone=north.')
        if heading in labels:
            raise InputError(f"--where names {heading} twice. Keep one.")
        labels[heading] = label
    return labels


def _parse_order(text: str | None, single: bool) -> int | list[int] | None:
    """Parse an order: one integer if `single`, and otherwise three."""
    if text is None:
        return None
    parts = [part.strip() for part in text.split(",")]
    if not all(map(str.isdecimal, parts)) or len(parts) != (1 if single else 3):
        expected = "an integer" if single else "three, as in 1,0,0"
        raise InputError(f'The order "{text}" will not do. Write {expected}.')
    return int(parts[0]) if single else [int(part) for part in parts]


def _given_options(fit: Callable[..., object], options: Mapping[str, object]) -> dict[str, object]:
    """The options that were given. One that `fit` does not take is refused."""
    given = {option: value for option, value in options.items() if value is not None}
    if option := next((name for name in given if name not in inspect.signature(fit).parameters), None):
        raise InputError(f"--{option.replace('_', '-').removesuffix('s')} does not apply to {fit.__name__}. Remove it.")
    return given


def _as_json(result: "Calibration", saved: Path | None) -> str:
    covered = None if result.coverage is None else dataclasses.asdict(result.coverage)
    file = None if saved is None else str(saved)
    summary = {"kind": result.kind, "set": result.set, "coverage": covered, "facts": result.facts, "file": file}
    return json.dumps(summary)


def _as_text(result: "Calibration", history: "History", saved: Path | None) -> str:
    by = history._calendar.by
    covered = result.coverage
    lines = [f"Calibrated {result.kind} on {history._span}."]
    lines += [f"  {name}: {value:,.6g}" for name, value in result.facts.items()]
    if covered is None:
        lines.append("Nothing was held out, so the coverage is not known.")
    else:
        lines.append(
            f"Fitted without the last {counted(len(covered.held_out), by)} (from {covered.held_out[0]}), it covered "
            f"{covered.entries:.1%} of their entries, and {round(covered.paths * len(covered.held_out))} of them whole."
        )
    if saved is None:
        return "\n".join([*lines, "Add --out DIR to write its tables."])
    lines.append(f"Wrote {saved} and its tables. For a study in that folder:\n")
    return "\n".join([*lines, saved.read_text(encoding="utf-8").rstrip()])
