"""A table as it was written, which remembers where each cell came from."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError, suggestion

Order: TypeAlias = Literal["day-first", "month-first"]
Edge: TypeAlias = Literal["start", "end"]

_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
_PLAIN = {
    mark: re.compile(rf"[+-]?((\d+\{mark}?\d*|\{mark}\d+)([eE][+-]?\d+)?|(?i:inf|infinity))", re.ASCII) for mark in ".,"
}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "n.a.", "n/e", "nd", "n.d.", "null", "none", "..", "...", *"-\u2013\u2014:"}
_TYPOGRAPHY = str.maketrans("\u2212\u2019\u00a0\u202f", "-'  ") | {code + 0xFEE0: code for code in b"0123456789.,+-%"}
"""Typographic signs, and the full-width characters of East Asian keyboards."""
_FLAGS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
TOTAL = re.compile(r"(?i)((grand |sub)?total[es]?|sum|summe|somme|gesamt):?")


class ExactNumber(str):
    """The text of a number that a workbook or Parquet holds as such. Its point is always decimal."""

    __slots__ = ()


def is_missing(cell: object) -> bool:
    """Whether a cell is empty, or holds one of the marks that publishers use for that."""
    return cell.lower() in _MISSING if isinstance(cell, str) else bool(pd.isna(cell))


def without_unit(heading: str) -> str:
    """A heading without a unit in brackets at its end."""
    return re.sub(r"\s*(\([^()]*\)|\[[^][]*\])$", "", heading)


def fold(heading: object) -> str:
    """A heading without the differences that people do not mean: case, and spaces or hyphens for underscores."""
    return re.sub(r"[\s_]+|(?<=[a-z])-(?=[a-z])", "_", str(heading).strip().casefold())


def long_form(origin: str, key: str, value: str) -> str:
    """How to name a file with one more key, for a message."""
    file, _, sheet = origin.partition(", sheet ")
    return f'{{ file = "{file}", ' + (f'sheet = "{sheet}", ' if sheet else "") + f'{key} = "{value}" }}'


def parse_number(cell: object, decimal: str) -> float:
    """The number in a cell, or NaN."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float | np.number | np.bool_) else np.nan
    if isinstance(cell, ExactNumber):
        return float(cell)
    text = cell if cell.isascii() else cell.translate(_TYPOGRAPHY)
    if text.endswith("%"):
        return parse_number(text.rstrip("% "), decimal) / 100
    if _PLAIN[decimal].fullmatch(text):
        return float(text.replace(",", "."))
    if _GROUPED[decimal].fullmatch(text):
        return float(re.sub(rf"[^-\d\{decimal}]", "", text).replace(",", "."))
    return np.nan


def is_number(cell: object) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return not (np.isnan(parse_number(cell, ".")) and np.isnan(parse_number(cell, ",")))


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
    day: str | None = None
    """The date in its title."""
    date_errors: Mapping[int, str] = field(default_factory=dict)
    """By column, or for the HEADER or the TITLE: why its dates cannot be read."""
    written: NDArray[Any] | None = None
    """The cells before their dates were turned into ISO text."""
    order: Order | None = None
    """The order of day and month, where the user stated it."""
    time: str | None = None
    """The heading of the column of dates, where the user named it."""
    stamps: Edge | None = None
    """Which end of its interval a time marks, where the user stated it."""
    filtered: tuple[int, ...] = ()
    """The columns by which the user picked its rows."""
    single_series: bool = False
    """Whether it is one series by its nature, in the last column. That column answers to value too."""

    HEADER: ClassVar[int] = -1
    TITLE: ClassVar[int] = -2

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, origin: str) -> "Table":
        header = tuple(str(heading) for heading in frame.columns)
        return cls(origin, header, frame.to_numpy(dtype=object), np.arange(len(frame)) + 1)

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def _folded(self) -> list[str]:
        return [fold(heading) for heading in self.header]

    def only(self, rows: slice | Bools) -> "Table":
        """The table with only these rows."""
        written = None if self.written is None else self.written[rows]
        return replace(self, cells=self.cells[rows], lines=self.lines[rows], written=written)

    def holds_no_number(self, column: int) -> bool:
        return not any(map(is_number, pd.unique(self.cells[:, column])))

    def holds_remarks(self, column: int) -> bool:
        """Whether a column is of words alone. A figure that is mistyped, missing or failed is no remark."""
        cells = [str(cell) for cell in pd.unique(self.cells[:, column]) if not is_missing(cell)]
        return bool(cells) and not any(re.search(r"\d|^[#=]", text) for text in [self.header[column], *cells])

    def with_flags_as_numbers(self) -> "Table":
        """The table with true and yes as 1, and false and no as 0."""
        return replace(self, cells=np.frompyfunc(lambda cell: _FLAGS.get(str(cell).lower(), cell), 1, 1)(self.cells))

    def require_unambiguous_dates(self, column: int) -> None:
        """Refuse a column, or the HEADER or TITLE, whose dates are ambiguous."""
        if column in self.date_errors:
            raise InputError(self.date_errors[column])

    def find(self, heading: str) -> int | None:
        """The position of the column with this heading, or else with this heading and a unit in brackets; or None."""
        wanted = fold(heading)
        matches = [at for at, folded in enumerate(self._folded) if folded == wanted]
        with_units = ((at, own) for at, own in enumerate(self.header) if own.endswith((")", "]")))
        matches = matches or [at for at, own in with_units if fold(without_unit(own)) == wanted]
        if len(matches) > 1:
            raise InputError(f"{self.origin}: the column {heading} appears twice. Keep one.")
        return matches[0] if matches else None

    def column(self, heading: str) -> int:
        """The position of a column that must exist."""
        if (column := self.find(heading)) is None:
            raise InputError(f'{self.origin}: there is no column "{heading}". {suggestion(heading, self.header)}')
        return column

    def choosing(self, heading: str) -> "Table":
        """The table with this column as the one to read."""
        return replace(self, chosen=self.column(heading))

    def as_single_series(self) -> "Table":
        """The table as one series, whose values are in its last column."""
        return replace(self, chosen=len(self.header) - 1, single_series=True)

    def where(self, row: int | np.integer, column: int | None = None) -> str:
        """The place of a cell for a message, such as `units.csv, row 3 (G2), column energy_cost`."""
        first = str(self.cells[row, 0])
        place = f"{self.origin}, row {self.lines[row]}" + (f" ({first})" if first and column != 0 else "")
        return place if column is None else f"{place}, column {self.header[column] or column + 1}"

    def refuse(self, rows: Bools, column: int, fault: str, *arrays: NDArray[Any]) -> None:
        """Refuse the first marked row, at its cell in `column`. `fault` is formatted with that row of `arrays`."""
        if rows.any():
            row = np.argmax(rows)
            raise InputError(f"{self.where(row, column)}: {fault.format(*(array[row] for array in arrays))}")

    def numbers(self, column: int, *, infinite: bool = False, blank: float | None = None) -> Floats:
        """A column as numbers. An empty cell, or a mark for one, is an error unless `blank` stands for it."""
        cells = self.cells[:, column]
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        values = np.array([parse_number(cell, self.decimal or ".") for cell in distinct], dtype=float)
        empty = np.array([is_missing(cell) for cell in distinct], bool)
        bad = np.isnan(values) if infinite else ~np.isfinite(values)
        if blank is not None:
            bad = bad & ~empty
            values = np.where(empty, blank, values)
        if bad.any():
            row = int(np.argmax(bad[codes]))
            fault = "the cell is empty" if str(cells[row]) == "" else f'"{cells[row]}" is not a number'
            if np.isinf(values[codes[row]]):
                fault = f'"{cells[row]}" is not finite'
            elif empty[codes[row]] and str(cells[row]):
                fault += ", but a mark for missing data"
            elif not np.isnan(parse_number(cells[row], "." if self.decimal == "," else ",")):
                fault += f' in a file whose decimal mark is "{self.decimal or "."}"'
            raise InputError(f"{self.where(row, column)}: {fault}. Write a number there.")
        if self.decimal is None:
            self._refuse_ambiguous(column)
        return values[codes]

    def _refuse_ambiguous(self, column: int) -> None:
        for row, cell in enumerate(self.cells[:, column]):
            if not (isinstance(cell, ExactNumber) or is_missing(cell)) and re.search("[.,]", cell):
                raise InputError(
                    f'{self.where(row, column)}: "{cell}" could hold a decimal mark or a thousands separator. '
                    f"Say which mark is decimal, as in {long_form(self.origin, 'decimal', ',')}."
                )
