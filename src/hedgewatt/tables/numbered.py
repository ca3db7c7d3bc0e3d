"""Times that are given by number: the headings that say so, and the months, weeks, days or hours of a year."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError
from hedgewatt.tables.dates import month_number
from hedgewatt.tables.headings import letters_of
from hedgewatt.tables.stamps import DAY
from hedgewatt.tables.table import Table, parse_number, without_unit

_BEFORE = "(settlement|sett|delivery|trading|trade|opr|oper|operating|market|dispatch|local|time)?"
_AFTER = "(ending|end|beginning|begin|starting|start|number|num|no|nr|id|index|ofday|[ecmp][sp]t|cet|utc)*"
_HEADINGS = {
    "year": "year|yr|år|aar|jahr|année|annee|año|ano|anno",
    "month": "month|mo|måned|mnd|månad|monat|mois|mes|mês|mese",
    "week": "(iso)?week|wk|uke|vecka|woche|kw|semaine|semana",
    "day": "day(ofyear)?|doy|dy|dag|tag|jour|día|dia|giorno",
    "hour": "hours?|hr|he|hh|time|stunde|heures?|hora|ora|uur",
    "period": "period[eo]?|interval|sp|tp|isp|ptu|halfhour|quarter(hour)?",
    "minute": "min(utes?)?",
}
NUMBERED = re.compile(r"(?i)(?:he|hr?|hour|sp|p|period|q|w|week)?[ _]?(\d{1,4})(?:h|[abx]| ?\*| ?\(?dst\)?)?")
"""A numbered hour, period or week, such as HE01 or 2a, with any sign for the hour that comes twice."""
USUAL_PERIODS = (24, 48, 96, 288)


def column_for(table: Table, part: str, among: Collection[int]) -> int | None:
    """The first of these columns whose heading names this part of a date or a time."""
    pattern = re.compile(f"{_BEFORE}({_HEADINGS[part]}){_AFTER}")
    return next((at for at in among if pattern.fullmatch(letters_of(without_unit(table.header[at])))), None)


def has_heading(table: Table, among: Collection[int], parts: Collection[str]) -> bool:
    """Whether the heading of any of these columns names one of these parts of a date or a time."""
    return any(column_for(table, part, among) is not None for part in parts)


def number_in(cell: object, decimal: str) -> float:
    """The number of a period or of a named month in a cell, or NaN."""
    if match := NUMBERED.fullmatch(str(cell)):
        return float(match[1])
    return month_number(str(cell)) or parse_number(cell, decimal)


def numbers(table: Table, column: int) -> Floats:
    """A column of numbered hours, periods or weeks, or of months by name."""
    cells = table.cells[:, column]
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    values = np.array([number_in(cell, table.decimal or ".") for cell in distinct], dtype=float)[codes]
    table.refuse(~np.isfinite(values) | (values < 0), column, '"{}" is no time. Write its number.', cells)
    return values


def numbered_columns(table: Table, among: Collection[int]) -> list[int]:
    """Those of the columns `among` whose first cell is the number of a period."""
    return [at for at in among if np.isfinite(number_in(table.cells[0, at], table.decimal or "."))]


def calendar_days(table: Table, among: Collection[int]) -> tuple[pd.DatetimeIndex, list[int]] | None:
    """The date of each row and the columns that gave it; None if there is no column of years.

    The years go with columns of months and days, or with one column that numbers the parts of a year.
    """
    among = numbered_columns(table, among)
    year, month, day = (column_for(table, part, among) for part in ("year", "month", "day"))
    if year is None:
        return None
    if month is not None:
        used = [year, month] if day is None else [year, month, day]
        _refuse_water_years(table, year, month)
        return _dates(table, used[-1], *(numbers(table, at) for at in used)), used
    named = [column_for(table, part, among) for part in ("week", "day", "hour", "period")]
    column = next((at for at in named if at is not None), None)
    if column is None:
        return _dates(table, year, numbers(table, year)), [year]
    return _parts_of_year(table, year, column, weekly=column == named[0]), [year, column]


def _dates(table: Table, column: int, year: Floats, month: Floats | int = 1, day: Floats | int = 1) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce"))
    table.refuse(np.asarray(dates.isna()), column, "this is not a date. Correct it.")
    return dates.as_unit("us")


def _parts_of_year(table: Table, year: int, column: int, weekly: bool) -> pd.DatetimeIndex:
    """The dates of numbered parts of a year. Their count tells whether they are months, weeks, days or periods.

    A week is dated by its middle day, so that it falls in its own 52nd of the year.
    """
    years, written = numbers(table, year), numbers(table, column)
    position = written - min(written.min(), 1)
    count = int(position.max()) + 1
    starts = _dates(table, year, years)
    length = 365 + starts.is_leap_year
    if count in (52, 53) or (weekly and count < 52):
        _refuse_water_years(table, year, column)
        return pd.DatetimeIndex(starts + pd.to_timedelta(np.minimum(7 * position + 3, length - 1), unit="D"))
    if 12 % count == 0 and has_heading(table, [column], ["period"]):
        _refuse_water_years(table, year, column)
        return _dates(table, column, years, 1 + position * 12 // count)
    for per_day in (1, *USUAL_PERIODS):
        if count in (365 * per_day, 366 * per_day):
            table.refuse(position >= length * per_day, column, "{:g} has only 365 days. Empty this reading.", years)
            seconds = np.round(position * DAY.total_seconds() / per_day)
            return pd.DatetimeIndex(starts + pd.to_timedelta(seconds, unit="s"))
    raise InputError(
        f"{table.origin}: the column {table.header[column]} counts to {count:,}, which is not the months, weeks, days "
        "or hours of a year. Give each reading its date."
    )


def _refuse_water_years(table: Table, year: int, column: int) -> None:
    """Refuse years that do not begin in January, such as water years from October to September.

    Some countries name such a year after its start, and others after its end.
    """
    years, parts = numbers(table, year), numbers(table, column)
    middle = np.unique(years)[len(np.unique(years)) // 2]
    own = pd.unique(parts[years == middle])
    if len(own) >= 12 and (np.diff(own) != 1).sum() == 1 and own[0] == own[-1] + 1:
        raise InputError(
            f"{table.origin}: its years begin with {table.header[column]} {own[0]:g}, so they may not be calendar "
            "years. Give each reading its date, or put the year's first part first."
        )
