"""Finding the table among the rows of a file. Titles, units, notes and sums are skipped, each with a warning."""

import re
from statistics import multimode
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from hedgewatt.errors import InputError, warn
from hedgewatt.tables.dates import AmbiguousDateError, as_iso, day_in
from hedgewatt.tables.table import TOTAL, ExactNumber, Order, Table, is_missing, is_number, parse_number

Rows: TypeAlias = list[tuple[int, list[str]]]
"""The rows that hold anything, each with its line number."""

_UNIT = (
    r"([kMGT]?(W|Wh|VA|J|t|€|\$|£|EUR|USD|GBP|CHF|Btu|toe)|[hkcm]?m[23²³]?|hm3|bcm|MMBtu|kg|CO2|l|h|hrs?|hours?|s|min"
    r"|d|days?|a|yr?|years?|%|°[CF]|K|p\.?u\.?|per|1|starts?|pcs|units?|count|number|no\.)"
)
_UNITS = re.compile(rf"\[.*\]|\(.*\)|(in )?{_UNIT}([/*· ]+{_UNIT})*", re.IGNORECASE)
_BESIDE_UNITS = {"", "#", "-", "unit", "units", "text", "name", "id"}
_NOTE = re.compile(r"(?i)(sources?|notes?|quelle|generated|exported|created|printed|end of|©|\*|#)(\W|$)")
_PROSE = re.compile(r"(\S+\s+){5}")
_LONGEST_TITLE = 20


def tabulate(origin: str, rows: Rows, delimiter: str, decimal: Literal[".", ","] | None, order: Order | None) -> Table:
    """Make a Table from the rows of a file. `decimal` and `order` are None unless the user stated them."""
    rows = _tagged_records(origin, rows)
    first = _header_at(rows)
    title = " ".join(cell for _, row in rows[:first] for cell in row)
    rows = rows[first:]
    if first:
        warn(f"{origin}: row {rows[0][0]} was taken for the header, and the text above it for a title.")
    rows = _without_units(origin, _without_notes(origin, rows))
    if len(rows) < 2:
        raise InputError(f"{origin}: there are no rows of data. A table needs a header and at least one row.")
    width = len(rows[0][1])
    for line, row in rows[1:]:
        if any(row[width:]):
            raise InputError(
                f"{origin}, row {line}: there are {len(row)} cells under a header of {width}. "
                "Look for a stray separator, a decimal comma or a missing heading."
            )
    grid = np.array([(row + [""] * width)[:width] for _, row in rows], dtype=object)
    grid = grid[:, (grid != "").any(axis=0)]
    written = grid[1:].copy()
    date_errors = _write_dates_as_iso(origin, grid, order)
    try:
        day = day_in(title, origin, order)
    except AmbiguousDateError as error:
        day = None
        date_errors[Table.TITLE] = str(error)
    decimal = decimal or _decimal_mark(grid[1:], delimiter, origin)
    lines = np.array([line for line, _ in rows[1:]])
    table = Table(
        origin, tuple(grid[0]), grid[1:], lines, decimal, day=day, date_errors=date_errors, written=written, order=order
    )
    return _without_sum(table)


def _tagged_records(origin: str, rows: Rows) -> Rows:
    """The header and data of a file of tagged rows, without the tags. Other files pass unchanged.

    ISO New England and AEMO tag each row: C for a comment, H or I for a header, D for data and T for the end.
    """
    if not rows or rows[0][1][0] != "C" or not {row[0] for _, row in rows} <= set("CHIDT"):
        return rows
    data = [(line, row[1:]) for line, row in rows if row[0] == "D"]
    headers = [(line, row[1:]) for line, row in rows if row[0] in "HI"]
    if not data or not headers:
        return rows
    header_line, header = headers[0]
    if header_line > data[0][0] or (len(header) < 4 and _has_number(header)):
        return rows
    above = [row for line, row in headers if line < data[0][0]]
    if other_headers := [line for line, row in headers if row not in above]:
        raise InputError(f"{origin}, row {other_headers[0]}: a second table begins here. Keep one table in each file.")
    warn(f"{origin}: row {header_line} was taken for the header, and the rows that begin with D for the data.")
    return [headers[0], *data]


def _filled(row: list[str]) -> int:
    """How many of a row's cells are not empty."""
    return len(row) - row.count("")


def _has_number(row: list[str]) -> bool:
    return any(map(is_number, row))


def _header_at(rows: Rows) -> int:
    """The position of the header, after any title.

    A title is lines of one cell or comments, where the table has several columns. Or it is all that stands above an
    empty line, if that is narrower than the row below, or has no numbers while that row is a header.
    """
    sample = [row for _, row in rows[:1000]]
    usual = max(multimode(map(_filled, list(filter(_has_number, sample)) or sample)), default=0)
    first = 0
    for at in range(1, min(len(rows) - 1, _LONGEST_TITLE)):
        above = [row for _, row in rows[:at]]
        line, row = rows[at]
        # A header may be one cell short of its data, where its corner is empty.
        narrower = max(map(_filled, above)) + _has_number(row) < min(_filled(row), usual)
        headed = not any(map(_has_number, [*above, row])) and _has_number(rows[at + 1][1]) and _filled(row) >= usual
        if line > rows[at - 1][0] + 1 and (narrower or (headed and not _are_units(row) and " " in above[0][0])):
            first = at
    while usual > 1 and first < len(rows) - 1:
        row = rows[first][1]
        # A lone heading after an empty corner is a header: pandas writes a Series so.
        lone = _filled(row) == 1 and not (usual == 2 and any(row[1:2]) and rows[first + 1][1][0])
        remark = len(row[0]) > 1 and row[0].startswith("#")
        if not (lone or (remark and (_filled(row) < usual or not _has_number(rows[first + 1][1])))):
            break
        first += 1
    return first


def _without_notes(origin: str, rows: Rows) -> Rows:
    """Drop comments, and the notes under a table: rows without numbers that read like prose or follow an empty line."""
    if not any(_has_number(row) for _, row in rows[1:]):
        return rows
    width = _filled(rows[0][1])
    end = len(rows)
    last = end - 1
    while last > 1 and not _has_number(rows[last][1]):
        last -= 1
    for at in range(len(rows) - 1, last, -1):
        line, row = rows[at]
        text = " ".join(row).strip()
        start = next(filter(None, row))
        apart = line > rows[at - 1][0] + 1
        cut_off = len(row) < width and " " in text
        # A long name is no prose where it has its cells beside it.
        prose = _PROSE.match(start) and (_filled(row) == 1 or len(row) != len(rows[0][1]))
        short = (apart or cut_off) and _filled(row) < max(width, 2)
        if not _is_dated(row) and (_NOTE.match(start) or prose or short):
            end = at
    if end < len(rows):
        start = next(filter(None, rows[end][1]))
        warn(f'{origin}: from row {rows[end][0]} on ("{start[:30]}"), the text was taken for notes under the table.')
    comments = [line for line, row in rows[2:end] if row[0].startswith("# ") and not _has_number(row)]
    if comments:
        warn(f"{origin}: row {comments[0]} begins with #, and such rows were taken for comments.")
    return [(line, row) for line, row in rows[:end] if line not in comments]


def _is_dated(row: list[str]) -> bool:
    """Whether a row holds a date or a time. It then belongs to the table, even if its reading is missing."""
    return any(re.match(r"\d+[-./:]\d", cell) for cell in row)


def _are_units(row: list[str]) -> bool:
    words = [cell for cell in row if cell.lower() not in _BESIDE_UNITS]
    return bool(words) and not _has_number(row) and all(_UNITS.fullmatch(cell) for cell in words)


def _without_units(origin: str, rows: Rows) -> Rows:
    """Drop a row of units under the header: one that is marked as such, or has a unit above a number."""
    if len(rows) < 3:
        return rows
    row = rows[1][1]
    marked = (row[0].startswith("#") and not _has_number(row)) or (len(row) > 1 and not "".join(row).strip("-"))
    above_numbers = (is_number(below) and not is_missing(cell) for cell, below in zip(row, rows[2][1], strict=False))
    if not (marked or (_are_units(row) and any(above_numbers))):
        return rows
    warn(f"{origin}: row {rows[1][0]} was taken for the units, and skipped. Nothing is converted.")
    return [rows[0], *rows[2:]]


def _without_sum(table: Table) -> Table:
    """Drop a last row called Total, but only if it is the sum of the others."""
    if len(table) < 3 or not TOTAL.fullmatch(table.cells[-1, 0]):
        return table
    numbers = np.array([[parse_number(cell, table.decimal or ".") for cell in row[1:]] for row in table.cells])
    given = ~np.isnan(numbers[-1])
    if not np.allclose(np.nansum(numbers[:-1], axis=0)[given], numbers[-1][given], rtol=1e-3):
        return table
    warn(f"{table.origin}: row {table.lines[-1]} is the sum of the others, and was skipped.")
    return table.only(slice(-1))


def _write_dates_as_iso(origin: str, grid: np.ndarray, order: Order | None) -> dict[int, str]:
    """Rewrite the dates of the header and of each column as ISO text, in place.

    Ambiguous dates stay as they are. Returns the error for each column that has them.
    """
    date_errors = {}
    for at, cells in [(Table.HEADER, grid[0]), *enumerate(grid[1:].T)]:
        if at == Table.HEADER or any(re.search(r"\d.*[./ -].*[./ -]|[./ -]\d+,? \d", cell) for cell in cells[:5]):
            try:
                written = as_iso(pd.unique(cells).tolist(), origin, order)
                cells[:] = [written.get(cell, cell) for cell in cells]
            except AmbiguousDateError as error:
                date_errors[at] = str(error)
    return date_errors


def _decimal_mark(grid: np.ndarray, delimiter: str, origin: str) -> Literal[".", ","] | None:
    """The decimal mark under which more cells are numbers, or None if that is ambiguous.

    Where no cell decides it, only a file separated by commas surely uses points.
    """
    cells = {cell for cell in grid.flat if type(cell) is not ExactNumber}
    if not any("," in cell or (delimiter != "," and "." in cell) for cell in cells):
        return "."
    marked = [cell for cell in cells if "," in cell or "." in cell]
    point, comma = (np.isfinite([parse_number(cell, mark) for cell in marked]) for mark in ".,")
    if point.sum() != comma.sum():
        return "." if point.sum() > comma.sum() else ","
    ambiguous = [cell for cell, either in zip(marked, point & comma, strict=True) if either]
    if ambiguous and (delimiter == ";" or any("," in cell for cell in ambiguous)):
        return None
    if ambiguous:
        example = min(ambiguous)
        warn(f'{origin}: the point in "{example}" was taken for the decimal mark. The key decimal says otherwise.')
    return "."
