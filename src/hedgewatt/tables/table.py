"""A table as it was written, which remembers where each cell came from."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import InputError, suggestion

_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '\u00a0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '\u00a0\u202f]\d{3})+(,\d*)?"),
}
_PLAIN = {
    mark: re.compile(rf"[+-]?((\d+\{mark}?\d*|\{mark}\d+)([eE][+-]?\d+)?|(?i:inf|infinity))", re.ASCII) for mark in ".,"
}


def fold(heading: object) -> str:
    """A heading without the differences that people do not mean: case, and spaces for underscores."""
    return re.sub(r"[\s_]+", "_", str(heading).strip().casefold())


def parse_number(cell: object, decimal: str) -> float:
    """The number in a cell, or NaN."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float | np.number | np.bool_) else np.nan
    text = cell.replace("\u2212", "-")
    if _PLAIN[decimal].fullmatch(text):
        return float(text.replace(",", "."))
    if _GROUPED[decimal].fullmatch(text):
        return float(re.sub(rf"[^-\d\{decimal}]", "", text).replace(",", "."))
    return np.nan


@dataclass(frozen=True, eq=False)
class Table:
    """Cells under a header. `lines` are row numbers as an editor or a spreadsheet shows them."""

    origin: str
    header: tuple[str, ...]
    cells: NDArray[Any]
    lines: Ints
    decimal: Literal[".", ","] | None = "."
    """The decimal mark; None where nothing in the file tells 1,234 from 1.234."""
    chosen: int | None = None
    """The one column of values that the user asked for."""

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, origin: str) -> "Table":
        header = tuple(str(heading) for heading in frame.columns)
        return cls(origin, header, frame.to_numpy(dtype=object), np.arange(len(frame)) + 1)

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def _folded(self) -> list[str]:
        return [fold(heading) for heading in self.header]

    def find(self, heading: str) -> int | None:
        found = [at for at, folded in enumerate(self._folded) if folded == fold(heading)]
        if len(found) > 1:
            raise InputError(f"{self.origin}: the column {heading} appears twice. Keep one.")
        return found[0] if found else None

    def choosing(self, heading: str) -> "Table":
        if (column := self.find(heading)) is None:
            raise InputError(f'{self.origin}: there is no column "{heading}". {suggestion(heading, self.header)}')
        return replace(self, chosen=column)

    def where(self, row: int | np.integer, column: int | None = None) -> str:
        """For example `units.csv, row 3 (G2), column energy_cost`."""
        first = str(self.cells[row, 0])
        place = f"{self.origin}, row {self.lines[row]}" + (f" ({first})" if first and column != 0 else "")
        return place if column is None else f"{place}, column {self.header[column] or column + 1}"

    def numbers(self, column: int, *, infinite: bool = False, blank: float | None = None) -> Floats:
        """A column as numbers. An empty cell is an error unless `blank` stands for it."""
        cells = self.cells[:, column]
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        values = np.array([parse_number(cell, self.decimal or ".") for cell in distinct], dtype=float)
        empty = np.array([cell == "" if isinstance(cell, str) else bool(pd.isna(cell)) for cell in distinct], bool)
        bad = np.isnan(values) if infinite else ~np.isfinite(values)
        if blank is not None:
            bad, values = bad & ~empty, np.where(empty, blank, values)
        if bad.any():
            row = int(np.argmax(bad[codes]))
            fault = "the cell is empty" if str(cells[row]) == "" else f'"{cells[row]}" is not a number'
            if np.isinf(values[codes[row]]):
                fault = f'"{cells[row]}" is not finite'
            elif not np.isnan(parse_number(cells[row], "." if self.decimal == "," else ",")):
                fault += f' in a file whose decimal mark is "{self.decimal or "."}"'
            raise InputError(f"{self.where(row, column)}: {fault}. Write a number there.")
        if self.decimal is None:
            self._refuse_ambiguous(column)
        return values[codes]

    def _refuse_ambiguous(self, column: int) -> None:
        for row, cell in enumerate(self.cells[:, column]):
            if re.search("[.,]", cell):
                raise InputError(
                    f'{self.where(row, column)}: "{cell}" could hold a decimal mark or a thousands separator. '
                    f'Say which mark is decimal, as in {{ file = "{self.origin}", decimal = "," }}.'
                )
