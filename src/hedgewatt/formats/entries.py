"""Which numbers of an imported model are uncertain: listed one by one, or found by patterns."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import InputError, listing
from hedgewatt.formats.editing import NONE, right_hand_sides
from hedgewatt.formats.names import Names, Patterns
from hedgewatt.labels import Labels, keys, typed
from hedgewatt.options import Checked, Positive, construct
from hedgewatt.program.program import Program
from hedgewatt.program.transforms import UncertainTerms
from hedgewatt.tables.table import Table
from hedgewatt.tables.values import Value, load

LABEL = "label"
_HEADINGS = ("parameter", LABEL, "row", "column", "scale")


@dataclass(frozen=True, eq=False)
class ParameterEntries:
    """Where one uncertain parameter enters a program. `changes.entries` are positions among its own labels."""

    coords: tuple[Labels, ...]
    changes: UncertainTerms


@dataclass(frozen=True, kw_only=True)
class RelativeError(Checked):
    """A relative error on right-hand sides (`rows`), on costs (`columns`), or on the coefficients where both meet."""

    rows: Patterns | None = None
    columns: Patterns | None = None
    relative: Positive | None = None
    together: bool = False

    @classmethod
    def of(cls, table: object) -> "RelativeError":
        if not isinstance(table, Mapping) or not table.keys() & {"rows", "columns"}:
            raise InputError('give rows, columns or both, as in { rows = "demand*", relative = 0.1 }.')
        return construct(cls, table)

    def parameter(self, program: Program, rows: Names, columns: Names) -> ParameterEntries:
        """The error as a parameter: each matched number a that is not zero becomes a (1 + error)."""
        at_rows, at_columns, values = self._numbers(program, rows, columns)
        at_rows, at_columns, values = at_rows[values != 0], at_columns[values != 0], values[values != 0]
        if not len(values):
            raise InputError("every number that it matches is zero, and so is its error. List such numbers in entries.")
        if self.together:
            return ParameterEntries((), UncertainTerms(at_rows, at_columns, np.zeros_like(at_rows), values))
        parts = [
            [names.texts[at] for at in places]
            for names, places in ((rows, at_rows), (columns, at_columns))
            if places[0] != NONE
        ]
        labels = pd.Index([":".join(pair) for pair in zip(*parts, strict=True)], name=LABEL)
        return ParameterEntries((labels,), UncertainTerms(at_rows, at_columns, np.arange(len(values)), values))

    def _numbers(self, program: Program, rows: Names, columns: Names) -> tuple[Ints, Ints, Floats]:
        """The row, the column and the value of each number that the patterns match."""
        if self.rows is None:
            chosen = np.flatnonzero(columns.matching(self.columns or ()))
            return np.full_like(chosen, NONE), chosen, program.sign * program.cost[chosen]
        chosen = np.flatnonzero(rows.matching(self.rows))
        if self.columns is not None:
            across = np.flatnonzero(columns.matching(self.columns))
            found = program.matrix[chosen][:, across].tocoo()
            return chosen[found.row], across[found.col], found.data
        width = program.row_upper[chosen] - program.row_lower[chosen]
        if (ranged := chosen[(width > 0) & np.isfinite(width)]).size:
            raise InputError(f"{rows.texts[ranged[0]]} is a range, with two right-hand sides. Shift it by entries.")
        return chosen, np.full_like(chosen, NONE), right_hand_sides(program)[chosen]


def read_entries(value: Value, rows: Names, columns: Names, objective: str = "") -> dict[str, ParameterEntries]:
    """The parameters of a table with the columns parameter, label, row, column and scale."""
    if not isinstance(table := load(value, "entries"), Table):
        raise InputError(f"entries must be a table with the columns {listing(_HEADINGS)}.")
    place = {heading: at for heading in _HEADINGS if (at := table.find(heading)) is not None}
    if missing := [heading for heading in _HEADINGS if heading not in place]:
        raise InputError(f"{table.origin}: there is no column {listing(missing)}. It needs {listing(_HEADINGS)}.")
    names = _texts(table, place["parameter"])
    labels = keys(_texts(table, place[LABEL]))
    _refuse_first(table, names == "", place["parameter"], "the parameter is missing. Fill it in, or remove the row.")
    at_rows = _positions(table, place["row"], rows, objective)
    at_columns = _positions(table, place["column"], columns)
    twice = pd.DataFrame({"parameter": names, LABEL: labels, "row": at_rows, "column": at_columns}).duplicated()
    _refuse_first(table, twice.to_numpy(), None, "an earlier row has this parameter, label, row and column. Keep one.")
    scales = table.numbers(place["scale"])
    parameters = {}
    for name in names.unique():
        chosen = np.asarray(names == name)
        codes, distinct = pd.factorize(labels[chosen])
        if len(distinct) > 1:
            fault = f"the label is missing, though {name} has others. Fill it in."
            _refuse_first(table, chosen & (labels == ""), place[LABEL], fault)
        values = [typed(label) for label in distinct]
        index = pd.Index(values if len({type(label) for label in values}) == 1 else list(distinct), name=LABEL)
        changes = UncertainTerms(at_rows[chosen], at_columns[chosen], codes.astype(np.int64), scales[chosen])
        parameters[name] = ParameterEntries(() if distinct[0] == "" else (index,), changes)
    return parameters


def _texts(table: Table, column: int) -> "pd.Index[str]":
    """The cells of a column as text, with "" for an empty one.

    pandas reads a column of numbered names as floats once a cell in it is empty, so 3.0 becomes "3".
    """
    cells = [int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in table.cells[:, column]]
    return pd.Index(["" if pd.isna(cell) else str(cell).strip() for cell in cells], dtype=object)


def _positions(table: Table, column: int, names: Names, objective: str = "") -> Ints:
    """The position among `names` of the name in each cell; NONE for an empty cell and for the objective."""
    texts = _texts(table, column)
    positions = names.positions(list(texts))
    if (unknown := (positions < 0) & ~texts.isin(["", objective])).any():
        text = texts[unknown][0]
        _refuse_first(table, unknown, column, f'the model has no {names.what} "{text}". {names.nearest(text)}')
    return positions


def _refuse_first(table: Table, faulty: np.ndarray, column: int | None, fault: str) -> None:
    if faulty.any():
        raise InputError(f"{table.where(np.argmax(faulty), column)}: {fault}")
