"""Histories with time across the columns (years, months, days or hours), laid out with one reading to a row."""

import re
from dataclasses import replace

import numpy as np

from hedgewatt.errors import InputError, listing, warn
from hedgewatt.tables.dates import month_number
from hedgewatt.tables.headings import names_a_series
from hedgewatt.tables.numbered import NUMBERED, has_heading, numbered_columns
from hedgewatt.tables.stamps import holds_clock, holds_dates, is_clock, is_date
from hedgewatt.tables.table import Table, without_unit

READING = "reading"
_YEAR = re.compile(r"(1[89]|2[01])\d\d")
_DAY_AND_MONTH = re.compile(r"(\d\d?|[a-z]{3,9})([./ -])(\d\d?|[a-z]{3,9})\.?( .*)?", re.IGNORECASE)
_PARTS_OF_A_YEAR = ("month", "week", "day", "hour", "period")
_PERIODS_OF_A_DAY = (23, 24, 25, 46, 48, 50, 92, 96, 100, 288)


def to_long(table: Table) -> Table:
    """Reshape a table with time across its columns to one reading a row. Other tables pass unchanged."""
    if not (found := _time_across(table)):
        return table
    part, spread = found
    kept = [at for at in range(len(table.header)) if at not in spread]
    values = np.column_stack([table.numbers(at, blank=np.nan) for at in spread])
    rows, places = np.nonzero(~np.isnan(values))
    if not len(rows):
        return table
    headings = [table.header[at] for at in spread]
    labels = np.array([without_unit(heading) for heading in headings], dtype=object)[places]
    added = np.column_stack([labels, values[rows, places].astype(object)])
    cells = np.hstack([table.cells[:, kept][rows], added])
    written = cells.copy() if table.written is None else np.hstack([table.written[:, kept][rows], added])
    header = (*(table.header[at] for at in kept), part, READING)
    long = replace(table, header=header, cells=cells, written=written, lines=table.lines[rows]).as_single_series()
    title_errors = {at: error for at, error in table.date_errors.items() if at == Table.TITLE}
    long = replace(long, decimal=table.decimal or ".", date_errors=title_errors)
    warn(f"{table.origin}: the columns {listing(headings, 3)} were read as one series, by {part}.")
    if part == "year":
        return _within_years(long)
    if part != "hour" and not has_heading(long, range(len(kept)), ["year"]):
        return replace(long, header=("year", *header[1:]))
    return long


def require_time_in_rows(table: Table) -> None:
    """Refuse a table whose columns were asked for as series, but are the years or months of one series."""
    found = _time_across(table)
    if found and found[0] in ("year", "month") and not any(holds_dates(table, at) for at in range(len(table.header))):
        part, spread = found
        raise InputError(
            f"{table.origin}: the columns {listing((table.header[at] for at in spread), 3)} are {part}s of one "
            "series, and no series of their own. Name no column to read them all, or give each reading its date."
        )


def _time_across(table: Table) -> tuple[str, list[int]] | None:
    """The part of time that the headings name (year, month, week, day or hour) and its columns; or None."""
    headings = dict(enumerate(map(without_unit, table.header)))
    years = [at for at, heading in headings.items() if _YEAR.fullmatch(heading)]
    months = [at for at, heading in headings.items() if month_number(heading)]
    clocks = [at for at, heading in headings.items() if is_clock(heading)]
    numbered = [at for at, heading in headings.items() if NUMBERED.fullmatch(heading) and at not in years]
    if not (years or len(months) == 12 or max(len(clocks), len(numbered)) >= 12):
        return None
    dated = [at for at in headings if holds_dates(table, at)]
    if years and (years[0] > 0 or has_heading(table, headings, _PARTS_OF_A_YEAR)):
        return ("year", years) if _rows_lack_years(table, dated, len(years)) else None

    rows_are_years = not dated and (has_heading(table, headings, ["year"]) or _YEAR.fullmatch(str(table.cells[0, 0])))
    if rows_are_years and not has_heading(table, headings, _PARTS_OF_A_YEAR):
        if len(months) == 12:
            return "month", months
        part = {12: "month", 52: "week", 53: "week"}.get(len(numbered))
        return None if part is None else (part, numbered)
    if _rows_have_times(table, dated, [at for at in headings if at not in numbered]):
        return None
    if rows_are_years and not has_heading(table, headings, ["month"]):
        return ("month", months) if len(months) == 12 and has_heading(table, headings, ["day"]) else None
    if rows_are_years and not has_heading(table, headings, ["day"]):
        return ("day", numbered) if len(numbered) == 31 else None
    return next((("hour", spread) for spread in (clocks, numbered) if len(spread) in _PERIODS_OF_A_DAY), None)


def _rows_lack_years(table: Table, dated: list[int], years: int) -> bool:
    """Whether the rows give no year of their own, so that the headings must.

    Dates that all lie in one year, beside the columns of several, only stand for the days of any year.
    """
    if dated:
        return years > 1 and len(dated) == 1 and len({str(cell)[:4] for cell in table.cells[:, dated[0]]}) == 1
    one_day = table.day is not None and len(table) in _PERIODS_OF_A_DAY
    return not (one_day or has_heading(table, range(len(table.header)), ["year"]))


def _rows_have_times(table: Table, dated: list[int], among: list[int]) -> bool:
    """Whether the rows give a time of day, in a column of their own or with their dates."""
    if any(holds_clock(table, at) for at in among) or has_heading(table, among, ["hour", "period"]):
        return True
    return any(re.search(r"\d:\d\d", str(cell).replace("00:00:00", "")) for cell in table.cells[:3, dated].flat)


def _within_years(table: Table) -> Table:
    """Complete the dates of a table that had a column for each year.

    The rows say where in its year each reading lies: by day and month, or by number under any heading.
    """
    assert table.written is not None
    year = len(table.header) - 2
    years = table.cells[:, year]
    for at in range(year):
        if at > 0 and has_heading(table, [at], ["hour"]):  # 01-02 is a range of hours there
            continue
        first = str(table.cells[0, at])
        if is_date(first):
            dates = [own + str(cell)[4:] for own, cell in zip(years, table.cells[:, at], strict=True)]
        elif (day_and_month := _DAY_AND_MONTH.fullmatch(first)) and is_date(_with_year(day_and_month, "2000")):
            matches = [_DAY_AND_MONTH.fullmatch(str(cell)) for cell in table.cells[:, at]]
            dates = [_with_year(match, own) if match else "" for own, match in zip(years, matches, strict=True)]
        else:
            continue
        cells, written = table.cells.copy(), table.written.copy()
        cells[:, at] = written[:, at] = dates
        return replace(table, cells=cells, written=written)
    if has_heading(table, range(year), _PARTS_OF_A_YEAR):
        return table
    for at in numbered_columns(table, range(year)):
        if not names_a_series(table.header[at]):
            warn(f"{table.origin}: the column {table.header[at] or at + 1} was taken for the parts of each year.")
            return replace(table, header=(*table.header[:at], "period", *table.header[at + 1 :]))
    return table


def _with_year(day_and_month: re.Match[str], year: str) -> str:
    one, mark, other, time = day_and_month.groups("")
    return f"{one}{mark}{other}{mark}{year}{time}"
