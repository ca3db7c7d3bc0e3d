"""The result of a calibration: an uncertainty for a model, and its out-of-sample coverage."""

import dataclasses
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from hedgewatt.arrays import Bools, Floats
from hedgewatt.calibration.history import History
from hedgewatt.errors import InputError, counted
from hedgewatt.labels import SCENARIO, Labels, keys
from hedgewatt.tables.writing import add_files, csv_text
from hedgewatt.uncertainty.binding import Uncertainty
from hedgewatt.uncertainty.scenarios import Scenarios


@dataclass(frozen=True)
class Coverage:
    """How much of the held-out history a calibration covered. The fit that is measured did not see that history.

    Attributes:
        held_out: The labels of the held-out years, weeks or days.
        entries: The share of their entries that lie within their intervals.
        paths: The share of those years, weeks or days that lie entirely inside the uncertainty set.

    Example:
        >>> inflow = pd.Series([90, 110, 100, 120], pd.date_range("2020", periods=4, freq="YS"))
        >>> history = hw.calibration.read_history(inflow, periods=1)
        >>> hw.calibration.box(history, held_out=2).coverage  # 90 to 110 holds 100, but not 120
        Coverage(held_out=('2022', '2023'), entries=0.5, paths=0.5)
    """

    held_out: tuple[str, ...]
    entries: float
    paths: float


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """An uncertainty fitted to a history, with its out-of-sample coverage.

    Attributes:
        kind: The name of the function that made it, such as "box".
        uncertainty: The declaration for a model's parameter, fitted to all the history.
        set: The uncertainty set that a robust plan should use with it, as a study writes it; or None.
        coverage: The Coverage of the held-out history by a fit to the history before it. None if none was held out.
        facts: Fitted figures by name, such as coefficients or a radius.

    Example:
        >>> inflow = pd.Series([90, 110, 100, 120], pd.date_range("2020", periods=4, freq="YS"))
        >>> fit = hw.calibration.box(hw.calibration.read_history(inflow, periods=1))
        >>> fit.set, fit.uncertainty.upper.item(), fit.coverage.entries
        ({'kind': 'box'}, 120.0, 0.0)
    """

    kind: str
    uncertainty: Uncertainty
    set: Mapping[str, Any] | None
    coverage: Coverage | None
    facts: Mapping[str, float] = field(default_factory=dict)

    def save(self, folder: str | PathLike[str], name: str, *, unseen: History | None = None) -> Path:
        """Write the fitted tables as CSV, and a TOML file with the lines that a study needs.

        Args:
            folder: Where to write. It is created if need be, and files that the user wrote or edited are not replaced.
            name: The name of the uncertain parameter. The names of the files begin with it.
            unseen: A history on which the study is to evaluate its plans out of sample. By default there is none.

        Returns:
            The path of the TOML file.

        Example:
            >>> inflow = pd.Series([90, 110, 100, 120], pd.date_range("2020", periods=4, freq="YS"))
            >>> fit = hw.calibration.box(hw.calibration.read_history(inflow, periods=1))
            >>> file = fit.save("data", "inflow")
            >>> file.name, file.read_text().splitlines()[0]
            ('inflow-box.toml', '[uncertain.inflow]')
        """
        if not re.fullmatch(r"\w[\w.-]*", name):
            raise InputError(f'"{name}" cannot name a parameter and its files. Use letters, digits and underscores.')
        stem = f"{name}-{self.kind}"
        heading = name if name.isascii() and "." not in name else f'"{name}"'
        text, tables = _declaration(self.uncertainty, f"uncertain.{heading}", stem)
        if self.set is not None:
            options = ", ".join(f"{option} = {json.dumps(value)}" for option, value in self.set.items())
            text += f"# In a robust plan: set = {{ {options} }}\n"
        if unseen:
            section, more = _declaration(Scenarios(unseen.values), f"evaluate.{heading}", f"{stem}-unseen")
            text = f"{text}\n{section}"
            tables |= more
        add_files(Path(folder), tables | {f"{stem}.toml": text})
        return Path(folder, f"{stem}.toml")

    def __repr__(self) -> str:
        if self.coverage is None:
            return f"<Calibration {self.kind}, with nothing held out>"
        return f"<Calibration {self.kind}: covers {self.coverage.entries:.0%} of held-out entries>"


def _declaration(uncertainty: Uncertainty, heading: str, stem: str) -> tuple[str, dict[str, str]]:
    """The TOML table that declares an uncertainty, and the text of each CSV file that it names after `stem`."""
    lines = [f"[{heading}]", f'kind = "{uncertainty.kind}"']
    tables = {}
    for option in dataclasses.fields(uncertainty):  # type: ignore[arg-type]
        value = getattr(uncertainty, option.name)
        if isinstance(value, xr.DataArray | pd.DataFrame):
            table = value.to_dataframe("value") if isinstance(value, xr.DataArray) else value
            value = f"{stem}-{option.name}.csv"
            tables[value] = csv_text(table)
        if value is not None:
            lines.append(f"{option.name} = {json.dumps(value, ensure_ascii=False)}")
    return "\n".join(lines) + "\n", tables


def labelled_covariance(matrix: Floats, coords: Sequence[Labels]) -> pd.DataFrame:
    """A covariance matrix as a frame, labelled as a study's table is."""
    labels = ["|".join(parts) for parts in itertools.product(*map(keys, coords))]
    return pd.DataFrame(matrix, pd.Index(labels, name=coords[0].name if len(coords) == 1 else "entry"), labels)


def training_length(history: History, held_out: int | None, needed: int, what: str) -> int:
    """How many cycles come before the held-out ones. By default a quarter are held out, and at least one."""
    if not isinstance(history, History):
        raise InputError(f"{what} needs a History. Make one with hw.calibration.read_history.")
    if held_out is None:
        held_out = max(min(len(history) // 4, len(history) - needed), 1)
    if len(history) < needed + held_out:
        by = history._calendar.by
        kept = f" ({needed:,} to fit and {held_out:,} held out)" if held_out else ""
        raise InputError(
            f"{what} needs {counted(needed + held_out, f'whole {by}')} of history{kept}, and there are "
            f"{len(history):,}. Give a longer history{', or lower held_out' if len(history) >= needed else ''}."
        )
    return len(history) - held_out


def coverage(
    history: History, first: int, lower: Floats, upper: Floats, inside: Bools | None = None
) -> Coverage | None:
    """The coverage of the cycles from `first` on by the intervals from `lower` to `upper`; None if there are none.

    `inside` marks the cycles that are in the uncertainty set, where that is not simply the box of the intervals.
    """
    if first == len(history):
        return None
    held_out = history._flat[first:]
    slack = 1e-9 * abs(history._flat).max(axis=0)
    within = (lower - slack <= held_out) & (held_out <= upper + slack)
    paths = within.all(axis=1) if inside is None else inside
    return Coverage(tuple(keys(history.values.indexes[SCENARIO][first:])), float(within.mean()), float(paths.mean()))
