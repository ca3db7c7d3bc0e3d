"""Turning a method into the plain data that a saved plan carries, and back.

The data includes the cells of any table that the method's options name, so that the plan needs no other file.
"""

import dataclasses
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.methods.base import Method, as_table
from hedgewatt.methods.catalogue import method_from
from hedgewatt.tables.table import Table
from hedgewatt.tables.values import load

_CELLS = "table cells"


def method_to_data(method: Method) -> dict[str, Any]:
    """The method as a study would write it, with the cells of each table in place of its file."""
    return dict(_embed_tables(method, as_table(method), method.kind))


def method_from_data(data: Mapping[str, Any]) -> Method:
    """Rebuild the method that `method_to_data` wrote."""
    return method_from(_restore_tables(data))


def holds_tables(data: Any) -> bool:
    """Whether a method's data includes the cells of a table, at any depth."""
    if isinstance(data, Mapping):
        return _CELLS in data or any(map(holds_tables, data.values()))
    return isinstance(data, list | tuple) and any(map(holds_tables, data))


def _embed_tables(value: Any, written: Any, what: str) -> Any:
    """Replace each table in `written`, which is the option `value` as a study would write it, by its cells."""
    if _is_table(value):
        if isinstance(value, xr.DataArray):
            value = value.to_pandas() if value.ndim == 2 else value.to_series()
        table = load(value, what)
        cells = [["" if pd.isna(cell) else str(cell) for cell in row] for row in table.cells]
        return {_CELLS: cells} | {name: getattr(table, name) for name in ("origin", "header", "decimal", "chosen")}
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        parts = {str(name): part for name, part in value.items()}
        return {name: _embed_tables(parts.get(name), part, name) for name, part in written.items()}
    if isinstance(value, list | tuple):
        return [_embed_tables(*pair, what) for pair in zip(value, written, strict=True)]
    return written


def _is_table(value: Any) -> bool:
    if isinstance(value, str):
        return bool(Path(value).suffix) and Path(value).is_file()
    if isinstance(value, Mapping):
        return isinstance(value.get("file"), str | PathLike)
    return isinstance(value, Table | PathLike | pd.DataFrame | pd.Series | xr.DataArray)


def _restore_tables(data: Any) -> Any:
    if isinstance(data, list | tuple):
        return [_restore_tables(part) for part in data]
    if not isinstance(data, Mapping):
        return data
    if _CELLS in data:
        cells = np.array(data[_CELLS], dtype=object)
        lines = np.arange(len(cells)) + 2  # line 1 is the header
        return Table(data["origin"], tuple(data["header"]), cells, lines, data["decimal"], data["chosen"])
    return {name: _restore_tables(part) for name, part in data.items()}
