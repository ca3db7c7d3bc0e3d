"""Tables with one row per thing and one column per attribute, such as a fleet of units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, listing, nearest, warn
from hedgewatt.labels import Labels
from hedgewatt.tables.shapes import column_labels
from hedgewatt.tables.table import Table, fold
from hedgewatt.tables.values import Value, load


@dataclass(frozen=True)
class Records:
    """Numeric columns by name, over `index`."""

    table: Table
    index: Labels
    columns: Mapping[str, Floats]

    def __getitem__(self, column: str) -> xr.DataArray:
        return xr.DataArray(self.columns[column], coords=[self.index])

    def require(self, holds: xr.DataArray, column: str, remedy: str) -> None:
        """Refuse the first row for which `holds` is false, pointing at its cell in `column`."""
        if not holds.all():
            row = int(np.argmin(holds.values))
            at = self.table.find(column)
            cell = f"{self.table.cells[row, at]}" if at is not None else ""
            raise InputError(f"{self.table.where(row, at)}: {cell or 'no ' + column} will not do. {remedy}")

    def require_non_negative(self, *columns: str) -> None:
        for column in columns:
            self.require(~(self[column] < 0), column, "It cannot be negative.")

    def require_order(self, low: str, high: str) -> None:
        self.require(~(self[low] > self[high]), low, f"It must not be above {high}.")


def read_records(value: Value, what: str, dim: str, required: Sequence[str], optional: Mapping[str, float]) -> Records:
    """A table keyed by its column `dim`. `optional` gives what stands for an absent column or an empty cell."""
    table = load(value.to_dataframe() if isinstance(value, xr.Dataset) else value, what)
    if not isinstance(table, Table):
        raise InputError(f"{what} must be a table with the columns {listing([dim, *required], 20)}.")
    known = [*required, *optional]
    label_column = table.find(dim) or 0
    if fold(table.header[label_column]) in known:
        raise InputError(f"{table.origin}: there is no column {dim}. Add one that names each row.")
    _check_header(table, label_column, required, known)
    index, positions = column_labels(table, label_column, dim)
    if len(index) < len(table):
        row = int(np.argmax(pd.Index(positions).duplicated()))
        raise InputError(
            f"{table.where(row, label_column)}: {dim} {index[positions[row]]} appears twice, here and in row "
            f"{table.lines[np.argmax(positions == positions[row])]}. Rename or remove one."
        )
    flagged = table.with_flags_as_numbers()
    columns = {}
    for name in known:
        at = table.find(name)
        default = optional.get(name)
        source = table if default is None else flagged
        columns[name] = np.full(len(table), default) if at is None else source.numbers(at, blank=default)
    return Records(table, index[positions], columns)


def _check_header(table: Table, label_column: int, required: Sequence[str], known: list[str]) -> None:
    """Refuse a misspelt or missing column, and warn of one that is not used."""
    used = {label_column, *map(table.find, known)}
    unknown = [heading for at, heading in enumerate(table.header) if heading and at not in used]
    absent = [name for name in known if table.find(name) is None]
    for heading in unknown:
        if similar := nearest(fold(heading), absent, cutoff=0.8):
            raise InputError(f'{table.origin}: unknown column "{heading}". Did you mean "{similar}"?')
    if missing := [name for name in required if name in absent]:
        instead = f", or rename one of {listing(unknown)}" if unknown else ""
        raise InputError(f"{table.origin}: there is no column {listing(missing)}. Add it{instead}.")
    if unknown:
        warn(f"{table.origin}: the model does not use the column {listing(unknown)}.")
