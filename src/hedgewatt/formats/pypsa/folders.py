"""A network's folder of CSV files, read like any other tables and written again as PyPSA expects it.

Left to itself, PyPSA takes a file with semicolons for an empty series, drops headings that it does not know, and
matches the rows of a series to the snapshots by position.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hedgewatt.errors import InputError, counted, nearest, suggestion, warn
from hedgewatt.labels import keys
from hedgewatt.tables.files import read_bytes
from hedgewatt.tables.layout import tabulate
from hedgewatt.tables.shapes import match_headings
from hedgewatt.tables.sources import FileValue, read_rows
from hedgewatt.tables.table import Table, fold, is_missing, parse_number

Attributes: TypeAlias = Mapping[str, Mapping[str, Any]]
"""The typ, default and status of each attribute of one list of components, as PyPSA states them."""

_LEVELS = ("period", "timestep", "snapshot")
_WEIGHTS = ("objective", "stores", "generators", "weightings", "years")
_GENERAL = ("network", "snapshots", "investment_periods")
_UNTOUCHED = re.compile(r"(meta|crs)\.json|shapes\.csv|.*-pw\.csv")
"""The files that are no plain tables, and are copied as they are."""


def tidy_folder(folder: Path, target: Path, attributes: Mapping[str, Attributes]) -> None:
    """Write the folder's tables into `target`. `attributes` are by list, such as generators."""
    tables: dict[str, Table] = {}
    for file in sorted(folder.iterdir()):
        stem = file.stem.lower()
        if _UNTOUCHED.fullmatch(file.name):
            (target / file.name).write_bytes(read_bytes(file))
        elif file.suffix.lower() != ".csv":
            continue
        elif stem in _GENERAL or stem.partition("-")[0] in attributes:
            origin, rows, delimiter = read_rows(FileValue(file))
            if len(rows) != 1:  # PyPSA writes a header alone where there is nothing
                tables[stem] = tabulate(origin, rows, delimiter, None, None)
        elif nearest(re.split("[-_ ]", stem)[0], [*_GENERAL, *attributes], cutoff=0.8):
            warn(f"{file} was not read. PyPSA's files have names such as generators.csv and generators-p_max_pu.csv.")

    frames = {name: _general(tables[name]) for name in _GENERAL if name in tables}
    frames |= {name: _static(tables[name], known) for name, known in attributes.items() if name in tables}
    for name in [name for name in tables if name not in frames]:
        components, _, attribute = name.partition("-")
        names = list(frames[components]["name"]) if components in frames else []
        needed = _is_needed(tables[name], attribute, attributes[components])
        frames[name] = _series(tables[name], names, frames.get("snapshots"), needed)
    for name, frame in frames.items():
        frame.to_csv(target / f"{name}.csv", index=False)


def _is_needed(table: Table, attribute: str, known: Attributes) -> bool:
    """Whether a series is of an input that must have a value in each snapshot."""
    if attribute in known:
        return known[attribute]["status"].startswith("Input") and not pd.isna(known[attribute]["default"])
    if similar := _misspelt(attribute, list(known)):
        warn(f'{table.origin}: PyPSA has no attribute "{attribute}". Did you mean "{similar}"?')
    return False


def _misspelt(word: str, known: list[str]) -> str | None:
    """The known name that `word` probably misspells. One that ends in a digit may be a link's, such as efficiency2."""
    return None if word[-1:].isdigit() else nearest(word, known, cutoff=0.9)


def _as_written(table: Table, column: int) -> Any:
    """A column of unknown type. It is converted only if it holds numbers that PyPSA would take for text."""
    cells = [cell for cell in table.cells[:, column] if not is_missing(cell)]
    numeric = not any(np.isnan(parse_number(cell, table.decimal or ",")) for cell in cells)
    if table.decimal != "." and numeric and re.search("[.,]", "".join(cells)):
        return table.numbers(column, infinite=True, blank=np.nan)
    return table.cells[:, column]


def _general(table: Table) -> pd.DataFrame:
    """The table of the network, its snapshots or its investment periods.

    PyPSA takes the first column for the index, which for snapshots only numbers them.
    """
    table = match_headings(table, [*_LEVELS, *_WEIGHTS])
    columns: dict[str, Any] = {}
    for at, heading in enumerate(table.header):
        table.require_unambiguous_dates(at)
        columns[heading] = table.numbers(at) if heading in _WEIGHTS else table.cells[:, at]
    frame = pd.DataFrame(columns)
    if columns.keys() & {"snapshot", "timestep"}:
        numbers = table.numbers(table.header.index("")) if "" in columns else np.arange(len(table))
        frame = frame.drop(columns="", errors="ignore")
        frame.insert(0, "", numbers)
        return frame.sort_values("", kind="stable")
    return frame


def _static(table: Table, known: Attributes) -> pd.DataFrame:
    """The static attributes of one list of components, such as generators.csv, each read as its type."""
    table = match_headings(table, known)
    if len(table.header) == 1 and table.find("name") is None and "name" in map(fold, table.cells[:, 0]):
        raise InputError(f"{table.origin}: there are lines above the heading name. Remove them.")
    first = table.find("name") or 0
    if table.header[first] in known.keys() - {"name"}:
        raise InputError(f"{table.origin}: there is no column name. Add one that names each row.")
    columns = {"name": table.cells[:, first]}
    for at, heading in enumerate(table.header):
        if at == first or not heading:
            continue
        if heading in columns:
            raise InputError(f"{table.origin}: the column {heading} appears twice. Keep one.")
        if heading not in known:
            if similar := _misspelt(heading, [name for name in known if name not in table.header]):
                warn(f'{table.origin}: PyPSA does not use the column "{heading}". Did you mean "{similar}"?')
            columns[heading] = _as_written(table, at)
        elif (kind := known[heading]["typ"]) is bool:
            columns[heading] = table.with_flags_as_numbers().numbers(at, blank=known[heading]["default"]) != 0
        elif kind in (float, int):
            columns[heading] = table.numbers(at, infinite=True, blank=np.nan)
        else:
            columns[heading] = table.cells[:, at]
    return pd.DataFrame(columns)


def _series(table: Table, names: list[str], snapshots: pd.DataFrame | None, needed: bool) -> pd.DataFrame:
    """A time series, with a row for each snapshot in their order. If it is `needed`, no value may be missing."""
    table = match_headings(table, [*names, *_LEVELS])
    known = set(names)
    times = [at for at, heading in enumerate(table.header) if heading in ("", *_LEVELS) and heading not in known]
    if not times and table.header[0] not in known:
        times = [0]
    columns: dict[str, Any] = {"": np.arange(len(table))}
    for at, heading in enumerate(table.header):
        if at in times:
            continue
        if heading not in known:
            raise InputError(f'{table.origin}: no component is called "{heading}". {suggestion(heading, names)}')
        if heading in columns:
            raise InputError(f"{table.origin}: {heading} heads two columns. Keep one.")
        columns[heading] = table.numbers(at, infinite=True, blank=None if needed else np.nan)
    count = 1 if snapshots is None else len(snapshots)
    if len(table) != count:
        raise InputError(
            f"{table.origin} has {counted(len(table), 'row')} for {counted(count, 'snapshot')}. "
            "Give a row for each of those in snapshots.csv."
        )
    frame = pd.DataFrame(columns)
    return frame if snapshots is None else frame.iloc[_order(table, times, snapshots)]


def _order(table: Table, times: list[int], snapshots: pd.DataFrame) -> np.ndarray:
    """The row of each snapshot, by its number or by its time."""
    for at in times:
        table.require_unambiguous_dates(at)
        if (own := keys(table.cells[:, at])).is_unique:
            for heading in snapshots.columns.difference([*_WEIGHTS]):
                rows = own.get_indexer(keys(snapshots[heading]).unique())
                if rows.min() >= 0 and len(rows) == len(own):
                    return rows
    warn(f"{table.origin}: its rows are not labelled as in snapshots.csv, and were taken in their order.")
    return np.arange(len(table))
