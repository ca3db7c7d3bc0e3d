"""From the three files of an SMPS problem to a program."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from hedgewatt.arrays import Ints, Sparse, marks, sparse
from hedgewatt.errors import InputError
from hedgewatt.formats.editing import knowledge_of
from hedgewatt.formats.mps import OBJECTIVE, Mps, read_mps, vector
from hedgewatt.formats.smps.entries import BOUNDS, Entry, Names
from hedgewatt.formats.smps.periods import Periods, read_periods
from hedgewatt.formats.smps.stoch import Random, read_stoch
from hedgewatt.labels import Labels, Layout
from hedgewatt.options import checked
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import FileModel, Products, Program

_RANDOM_BOUNDS = "random bounds"


@checked
def read_smps(
    core: str | Path,
    time: str | Path | None = None,
    stoch: str | Path | None = None,
    *,
    sense: Literal["min", "max"] | None = None,
) -> FileModel:
    """A model from SMPS files. `time` and `stoch` default to the files beside `core` that share its name.

    It is minimised, unless `sense` or the core's OBJSENSE says otherwise. Each period is one variable
    over `column` and one constraint over `row`.
    """
    mps = read_mps(Path(core))
    periods = read_periods(Path(time or _beside(mps.path, "time")), mps)
    found = read_stoch(Path(stoch or _beside(mps.path, "stoch")), Names(mps, periods))
    return FileModel(_program(mps, periods, found, mps.sign_under(sense)))


def _beside(core: Path, key: str) -> Path:
    endings = [f".{ending}" for word in (key[:3], key) for ending in (word, word.upper(), f"{word}.gz")]
    plain = core.with_suffix("") if core.suffix == ".gz" else core
    for path in map(plain.with_suffix, endings):
        if path.is_file():
            return path
    raise InputError(f"There is no {plain.with_suffix(endings[0])} beside the core. Name the file, as {key}.")


def _program(mps: Mps, periods: Periods, found: list[Random], sign: int) -> Program:
    """A parameter is its entry's whole value, so the core's own value there is left out."""
    entries = [entry for random in found for entry in random.entries]
    random = {entry: at for at, entry in enumerate(entries) if entry is not None}
    bounds = [entry for entry in random if entry.kind in BOUNDS]
    core = _certain(mps, list(random), bounds)
    row_periods = np.append(periods.of_rows, np.full(len(bounds), len(periods.numbers)))
    row_names = [*(name for name, row in mps.rows.items() if row != OBJECTIVE), *(entry.label for entry in bounds)]
    columns, column_order = _by_period([*mps.columns], periods.of_columns, [*periods.numbers], "column")
    rows, row_order = _by_period(row_names, row_periods, [*periods.numbers, _RANDOM_BOUNDS], "row")
    height, width = rows.size, columns.size
    # The objective is the last row until the end, which is also where its position of -1 points.
    row_at, column_at = np.append(np.argsort(row_order), height), np.argsort(column_order)

    places = np.array(list(core.entries), dtype=np.int64).reshape(-1, 2)
    body = sparse(
        np.array([*core.entries.values()]), row_at[places[:, 0]], column_at[places[:, 1]], (height + 1, width)
    )
    body.eliminate_zeros()
    sides = [(entry.row, at) for entry, at in random.items() if entry.kind == "rhs"]
    sides += [(len(mps.kinds) + number, random[entry]) for number, entry in enumerate(bounds)]
    slopes = -_ones([(row_at[row], at) for row, at in sides], (height + 1, len(entries)))
    varied = sorted((row_at[e.row], column_at[e.column], at) for e, at in random.items() if e.kind == "coefficient")
    products = np.array([place for place in varied if place[0] < height], dtype=np.int64).reshape(-1, 3)
    factors = _ones(list(enumerate(products[:, 2])), (len(products), len(entries)))
    costs = _ones([(column, at) for row, column, at in varied if row == height], (width, len(entries)))

    row_lower, row_upper = core.limits()
    observes, information = _timing(found, periods)
    return Program(
        sign=sign,
        columns=columns,
        lower=vector(core.lower, width, 0)[column_order],
        upper=vector(core.upper, width, math.inf)[column_order],
        integer=np.isin(column_order, list(core.integer)),
        auxiliary=np.zeros(width, dtype=bool),
        observes=observes[column_order],
        information=information,
        rows=rows,
        row_lower=row_lower[row_order],
        row_upper=row_upper[row_order],
        matrix=body[:height],
        row_slopes=slopes[:height],
        products=Products(products[:, 0], products[:, 1], factors),
        cost=sign * body[height:].toarray()[0],
        cost_slopes=sign * costs,
        constant=-sign * float(core.rhs.get(OBJECTIVE, 0.0)),
        constant_slopes=sign * slopes[height:].toarray()[0],
        knowledge=knowledge_of({random.name: (_coords(random), random.law) for random in found}),
        shortfalls={},
    )


def _certain(mps: Mps, random: list[Entry], bounds: list[Entry]) -> Mps:
    """The core without its random entries, and with a row for each random bound."""
    core = replace(mps, entries={**mps.entries}, rhs={**mps.rhs}, lower={**mps.lower}, upper={**mps.upper})
    for entry in random:
        core.entries.pop((entry.row, entry.column), None)
        if entry.kind == "rhs":
            core.rhs.pop(entry.row, None)
    for entry in bounds:
        core.entries[len(core.kinds), entry.column] = 1.0
        core.kinds = [*core.kinds, {"UP": "L", "LO": "G", "FX": "E"}[entry.kind]]
        if entry.kind != "UP":
            core.lower[entry.column] = -math.inf
        if entry.kind != "LO":
            core.upper[entry.column] = math.inf
    return core


def _by_period(names: list[str], periods: Ints, titles: list[str], dim: str) -> tuple[Layout, Ints]:
    """A block for each period that has any names, and the order that this puts the names in."""
    labels = {title: pd.Index(names, name=dim)[periods == number] for number, title in enumerate(titles)}
    blocks = {title: ((own,), np.ones(len(own), dtype=bool)) for title, own in labels.items() if len(own)}
    return Layout.of(blocks), np.argsort(periods, kind="stable")


def _timing(found: list[Random], periods: Periods) -> tuple[Ints, InformationSets]:
    """A column observes all that is revealed up to its period. Periods that add nothing share a set."""
    revealed = np.array([period for random in found for period in random.periods], dtype=np.int64)
    moments = np.unique(np.append(revealed, 0))
    information = InformationSets.nested(np.searchsorted(moments, revealed), len(moments))
    return np.searchsorted(moments, periods.of_columns, side="right") - 1, information


def _coords(random: Random) -> tuple[Labels, ...]:
    return () if random.labels is None else (pd.Index(random.labels, name="entry"),)


def _ones(places: list[tuple[int, int]], shape: tuple[int, int]) -> Sparse:
    rows, columns = np.array(places, dtype=np.int64).reshape(-1, 2).T
    return marks(rows, columns, shape)
