"""A method as plain data that a saved plan carries, with the cells of any table that its options name."""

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


def packed(method: Method) -> dict[str, Any]:
    return dict(_packed(method, as_table(method), method.kind))


def unpacked(data: Mapping[str, Any]) -> Method:
    return method_from(_unpacked(data))


def holds_tables(data: Any) -> bool:
    if isinstance(data, Mapping):
        return _CELLS in data or any(map(holds_tables, data.values()))
    return isinstance(data, list | tuple) and any(map(holds_tables, data))


def _packed(value: Any, written: Any, what: str) -> Any:
    """`written` is `value` as a study would write it."""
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
        return {name: _packed(parts.get(name), part, name) for name, part in written.items()}
    if isinstance(value, list | tuple):
        return [_packed(*pair, what) for pair in zip(value, written, strict=True)]
    return written


def _is_table(value: Any) -> bool:
    if isinstance(value, str):
        return bool(Path(value).suffix) and Path(value).is_file()
    if isinstance(value, Mapping):
        return isinstance(value.get("file"), str | PathLike)
    return isinstance(value, Table | PathLike | pd.DataFrame | pd.Series | xr.DataArray)


def _unpacked(data: Any) -> Any:
    if isinstance(data, list | tuple):
        return [_unpacked(part) for part in data]
    if not isinstance(data, Mapping):
        return data
    if _CELLS in data:
        cells = np.array(data[_CELLS], dtype=object)
        lines = np.arange(len(cells)) + 2
        return Table(data["origin"], tuple(data["header"]), cells, lines, data["decimal"], data["chosen"])
    return {name: _unpacked(part) for name, part in data.items()}
