"""Tables whose columns refer to other things by name: a machine's reservoirs, a channel's fuel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Ints
from hedgewatt.errors import InputError, listing, suggestion
from hedgewatt.labels import Labels, keys
from hedgewatt.tables.records import Records, read_records
from hedgewatt.tables.table import Table
from hedgewatt.tables.values import Value, load

NOWHERE = -1
"""The position of an empty cell, which refers to nothing."""


@dataclass(frozen=True)
class LinkedRecords(Records):
    """Records that also have columns of names. An empty cell, or an absent column, reads as the empty name."""

    names: Mapping[str, Labels]

    def named(self, column: str) -> xr.DataArray:
        """Whether each row has a name in this column."""
        return xr.DataArray(self.names[column] != "", coords=[self.index])

    def require_distinct_ends(self, kind: str, remedy: str) -> None:
        """Refuse a row unless its columns `from` and `to` each name a `kind`. `remedy` is for two equal names."""
        for end in ("from", "to"):
            self.require(self.named(end), end, f"Name a {kind}.")
        self.require(xr.DataArray(self.names["from"] != self.names["to"]), "to", remedy)

    def positions(self, column: str, labels: Labels) -> Ints:
        """The position in `labels` of the name in each row, or NOWHERE if it is empty. Unknown names are refused."""
        names, known = self.names[column], keys(labels)
        if (unknown := ~names.isin([*known, ""])).any():
            row = int(np.argmax(unknown))
            raise InputError(
                f'{self.table.where(row, self.table.find(column))}: there is no {labels.name} "{names[row]}". '
                f"{suggestion(names[row], known)}"
            )
        return np.asarray(known.get_indexer(names), dtype=np.int64)

    def incidence(self, column: str, labels: Labels) -> xr.DataArray:
        """The incidence matrix of rows and labels: 1 where a row names the label, and otherwise 0."""
        names = self.positions(column, labels)[:, None] == np.arange(len(labels))
        return xr.DataArray(1.0 * names, coords=[self.index, labels])


def read_linked(
    value: Value,
    what: str,
    dim: str,
    required: Sequence[str],
    optional: Mapping[str, float],
    links: Sequence[str],
    numbered: bool = False,
) -> LinkedRecords:
    """Read a table as `read_records` does, but with names in the columns `links`, which may be `required` too.

    With `numbered`, rows are numbered from 1 if the table has no column `dim`.
    """
    table = load(value.to_dataframe() if isinstance(value, xr.Dataset) else value, what)
    if not isinstance(table, Table):
        columns = required if numbered else [dim, *required]
        raise InputError(f"{what} must be a table with the columns {listing(columns)}.")
    places = {name: table.find(name) for name in links}
    if missing := [name for name in required if name in links and places[name] is None]:
        raise InputError(f"{table.origin}: there is no column {listing(missing)}. Add it.")
    numeric = [at for at in range(len(table.header)) if at not in places.values()]
    numbers = replace(table, header=tuple(table.header[at] for at in numeric), cells=table.cells[:, numeric])
    if numbered and table.find(dim) is None:
        cells = np.column_stack([numbers.cells, np.arange(1, len(table) + 1).astype(str)])
        numbers = replace(numbers, header=(*numbers.header, dim), cells=cells)
    records = read_records(numbers, what, dim, [name for name in required if name not in links], optional)
    texts = {name: [""] * len(table) if at is None else table.cells[:, at] for name, at in places.items()}
    names = {name: keys("" if pd.isna(cell) else cell for cell in column) for name, column in texts.items()}
    return LinkedRecords(table, records.index, records.columns, names)
