"""The tables of a history: from one file or several, or from pandas or xarray, with the rows that were asked for."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.errors import InputError, warn
from hedgewatt.tables.headings import marks_end
from hedgewatt.tables.sources import TimeOptions
from hedgewatt.tables.stamps import is_clock, is_date
from hedgewatt.tables.table import Table, is_missing, parse_number
from hedgewatt.tables.values import Value, load
from hedgewatt.tables.wide import require_time_in_rows, to_long

_MOST_FORMAT_ROWS = 3


def history_tables(value: Value, what: str, timing: TimeOptions, columns: Collection[str] | None) -> list[Table]:
    """One table for each file of a history, with one reading to a row.

    `columns` are those that will be read; None if every column is a series, whatever its heading.
    """
    tables = []
    for source in _sources(value, what):
        table = timing.applied(_without_formats(_without_repeated_headers(_table(source, what))))
        picked = columns is None or table.chosen is not None or any(table.find(name) is not None for name in columns)
        if len(table) and picked:
            require_time_in_rows(table)
        tables.append(to_long(table) if len(table) and not picked else table)
    return tables


def _sources(value: Value, what: str) -> list[Value]:
    """Expand a list of files, or a pattern with *, into one source for each file."""
    if isinstance(value, list | tuple):
        if not value:
            raise InputError(f"{what} is an empty list. Name at least one file.")
        return [source for item in value for source in _sources(item, what)]
    if isinstance(value, Mapping) and isinstance(value.get("file"), str | PathLike | list | tuple):
        return [{**value, "file": file} for file in _sources(value["file"], what)]
    if isinstance(value, str | PathLike) and "*" in str(value) and not (path := Path(value)).exists():
        files = sorted(Path(path.anchor).glob(str(path.relative_to(path.anchor))))
        if not files:
            raise InputError(f"{value}: no file matches this pattern. Check the path.")
        return list(files)
    return [value]


def _table(value: Value, what: str) -> Table:
    if isinstance(value, xr.DataArray) and value.ndim in (1, 2):
        value = value.to_pandas()
    if isinstance(value, xr.Dataset):
        value = value.to_dataframe()
    if isinstance(value, pd.Series):
        name = "value" if value.name is None else str(value.name)
        table: Table = load(value.to_frame(name="").rename_axis([level or "" for level in value.index.names]), what)
        return replace(table, header=(*table.header[:-1], name)).as_single_series()
    if not isinstance(loaded := load(value, what), Table):
        raise InputError(f"{what} must be a file or a table of dated values, or a list of them.")
    return loaded


def _without_repeated_headers(table: Table) -> Table:
    """Drop the rows that repeat the header, as in files that were pasted end to end."""
    repeated = np.ones(len(table), dtype=bool)
    for at, heading in enumerate(table.header):
        repeated[repeated] = [str(cell) == heading for cell in table.cells[repeated, at]]
    if not repeated.any():
        return table
    warn(f"{table.origin}: row {table.lines[repeated][0]} repeats the header, and such rows were skipped.")
    return table.only(~repeated)


def _without_formats(table: Table) -> Table:
    """Drop the rows under the header that have no time and no number.

    They describe the columns, as 20d and 14n do in the file of a river gauge.
    """
    rows = 0
    while rows < min(_MOST_FORMAT_ROWS, len(table) - 1) and _is_format_row(table.cells[rows]):
        rows += 1
    if not rows or _is_format_row(table.cells[rows]):
        return table
    skipped = f"row {table.lines[0]} was" if rows == 1 else f"rows {table.lines[0]} to {table.lines[rows - 1]} were"
    warn(f"{table.origin}: {skipped} taken for the formats of the columns, and skipped.")
    header = [_heading(heading, table.cells[:rows, at]) for at, heading in enumerate(table.header)]
    return replace(table.only(slice(rows, None)), header=tuple(header))


def _heading(heading: str, below: np.ndarray) -> str:
    """The heading of a column, chosen among its header rows.

    In a header of several rows, a lower one may say that the times are ends, or name a column that has no name.
    """
    texts = [heading, *(str(cell) for cell in below if not is_missing(cell))]
    return next((text for text in texts if marks_end(text)), None) or next(filter(None, texts), "")


def _is_format_row(row: np.ndarray) -> bool:
    texts = [str(cell) for cell in row if not is_missing(cell)]
    has_time = any(is_date(text) or is_clock(text) for text in texts)
    return not has_time and not any(np.isfinite(parse_number(text, mark)) for text in texts for mark in ".,")
