"""Times that are given by number: the periods of a day, and the months, weeks, days or hours of a year."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, counted, listing
from hedgewatt.labels import keys
from hedgewatt.tables.dates import month_number
from hedgewatt.tables.stamps import DAY, marks_end, squeezed
from hedgewatt.tables.table import Table, fold, parse_number, without_unit

_BEFORE = "(settlement|sett|delivery|trading|trade|opr|oper|operating|market|dispatch|local|time)?"
_AFTER = "(ending|end|beginning|begin|starting|start|number|num|no|nr|id|index|ofday|[ecmp][sp]t|cet|utc)*"
_HEADINGS = {
    "year": "year|yr|år|aar|jahr|année|annee|año|ano|anno",
    "month": "month|mo|måned|mnd|månad|monat|mois|mes|mês|mese",
    "week": "(iso)?week|wk|uke|vecka|woche|kw|semaine|semana",
    "day": "day|dy|dag|tag|jour|día|dia|giorno",
    "hour": "hours?|hr|he|hh|time|stunde|heures?|hora|ora|uur",
    "period": "period[eo]?|interval|sp|tp|isp|ptu|halfhour|quarterhour",
    "minute": "minutes?",
}
NUMBERED = re.compile(r"(?i)(?:he|hr?|hour|sp|p|period|q|w|week)?[ _]?(\d{1,4})(?:h|[abx]| ?\*| ?\(?dst\)?)?")
"""With any sign for the hour that comes twice."""
_NAMES_A_SERIES = re.compile("id$|zone|node|bus|unit|site|station|plant|area|region|member|scenario|meter")
_USUAL = (24, 48, 96, 288)
_SUNDAY = 6


def headed(table: Table, part: str, among: Collection[int]) -> int | None:
    """The first of these columns whose heading names this part of a date or a time."""
    pattern = re.compile(f"{_BEFORE}({_HEADINGS[part]}){_AFTER}")
    return next((at for at in among if pattern.fullmatch(squeezed(without_unit(table.header[at])))), None)


def _number(cell: object, decimal: str) -> float:
    if found := NUMBERED.fullmatch(str(cell)):
        return float(found[1])
    return month_number(str(cell)) or parse_number(cell, decimal)


def numbers(table: Table, column: int) -> Floats:
    """A column of numbered hours, periods or weeks, or of months by name."""
    codes, distinct = pd.factorize(table.cells[:, column], use_na_sentinel=False)
    values = np.array([_number(cell, table.decimal or ".") for cell in distinct], dtype=float)[codes]
    if (bad := ~np.isfinite(values) | (values < 0)).any():
        row = np.argmax(bad)
        raise InputError(f'{table.where(row, column)}: "{table.cells[row, column]}" is no time. Write its number.')
    return values


def numbering(table: Table, among: Collection[int]) -> list[int]:
    """Those of the columns that begin with a number."""
    return [at for at in among if np.isfinite(_number(table.cells[0, at], table.decimal or "."))]


@dataclass(frozen=True, eq=False)
class Parts:
    """The start of each row's part of its day, in seconds; NaN where it has none. `notes` say what was assumed."""

    seconds: Floats
    columns: list[int]
    notes: list[str]
    is_clock: bool = False
    """Whether they are hours from 0 and minutes, which may mark ends as any clock may."""


def parts_of_day(table: Table, days: pd.DatetimeIndex, among: Collection[int]) -> Parts | None:
    """From a column of periods or of hours, or from hours and the intervals or minutes within them."""
    among = numbering(table, among)
    varying = [at for at in among if _varies(table.cells[:, at], days)] if days.has_duplicates else []
    hour = headed(table, "hour", varying)
    period = headed(table, "period", varying)
    if hour is None:
        if period is not None:
            return _counted(table, days, period, hourly=False)
        return _by_content(table, days, varying)
    written = numbers(table, hour)
    minute = headed(table, "minute", among)
    if minute is not None and written.min() == 0:
        return Parts(3600 * written + 60 * numbers(table, minute), [hour, minute], [], is_clock=True)
    hours = _counted(table, days, hour, hourly=True)
    if minute is not None:
        minutes = numbers(table, minute)
        ending = minutes.max() == 60
        return Parts(hours.seconds + 60 * (minutes - (minutes.min() if ending else 0)), [hour, minute], hours.notes)
    within = pd.factorize(days + pd.to_timedelta(written, unit="s"))[0]
    if period is None or not _varies(table.cells[:, period], within):
        return hours
    intervals = numbers(table, period)
    if intervals.max() > 12:
        return _counted(table, days, period, hourly=False)
    intervals = intervals - min(intervals.min(), 1)
    return Parts(hours.seconds + 3600 * intervals / (intervals.max() + 1), [hour, period], hours.notes)


def _varies(cells: np.ndarray, groups: pd.DatetimeIndex | np.ndarray) -> bool:
    codes = pd.Series(pd.factorize(cells)[0])
    return bool((codes != codes.groupby(np.asarray(groups)).transform("first")).any())


def _by_content(table: Table, days: pd.DatetimeIndex, among: list[int]) -> Parts | None:
    """Under any heading, a column that runs from 1 to 24, 48, 96 or 288 on most days."""
    rows = int(days.value_counts().mode().iloc[0])
    for at in among if rows in _USUAL else ():
        values = {_number(cell, ".") for cell in pd.unique(table.cells[:, at])}
        runs = set(range(1, rows)) <= values <= set(range(rows + rows // 24 + 1))
        if runs and not _NAMES_A_SERIES.search(squeezed(table.header[at])):
            parts = _counted(table, days, at, hourly=False)
            note = f"the column {table.header[at]} was taken to number the {rows} periods of each day."
            return Parts(parts.seconds, parts.columns, [note, *parts.notes])
    return None


def _counted(table: Table, days: pd.DatetimeIndex, column: int, hourly: bool) -> Parts:
    """Periods count from 0 or from 1. Where the clocks change, a day has an hour's periods more or fewer."""
    heading = table.header[column]
    written = numbers(table, column)
    if hourly and written.max() >= 2300 and not (written % 100).any():
        written = written / 100
    first, notes = _first_number(table, column, written, hourly)
    place = written - first
    count = np.floor(pd.Series(place).groupby(days.to_numpy()).transform("max").to_numpy()) + 1
    usual = _usual_count(pd.Series(count).groupby(days.to_numpy()).first(), heading, place, hourly)
    per_hour = usual // 24 if usual % 24 == 0 else np.nan
    seconds = np.round(place * DAY.total_seconds() / usual)

    long = count == usual + per_hour
    long &= days[long].nunique() <= days.year.nunique() + 1
    short = (count == usual - per_hour) & (days.day_of_week == _SUNDAY) & days.month.isin([3, 4, 9, 10])
    change = 3600 * _hour_of_change(days, usual)
    seconds = np.where(short & (seconds >= change), seconds + 3600, seconds)
    if squeezed(heading) == "oprhr":  # CAISO keeps the hours' usual numbers, and calls the repeated one 25
        seconds = np.where(long & (place == usual), change, seconds)
    else:
        seconds = np.where(long & (seconds >= change + 3600), seconds - 3600, seconds)
    for changed, way in ((short, "is skipped"), (long, "comes twice")):
        if changed.any():
            notes.append(
                f"on {listing(keys(days[changed].unique()), 3)} there are {count[changed][0]:g} periods, not {usual}. "
                f"That was taken for a clock change, at which the hour from {change[changed][0] // 3600}:00 {way}."
            )

    if (beyond := (count > usual) & ~long).any():
        odd = keys(days[beyond].unique())
        if len(odd) > days.nunique() / 2:
            raise InputError(
                f"{table.where(np.argmax(beyond), column)}: this column does not number the periods of each day "
                "alike. Count them from 1 on each day, or write the times as 13:00."
            )
        notes.append(f"skipped {counted(len(odd), 'day')} with more than {usual} periods: {listing(odd, 5)}.")
    return Parts(np.where(beyond, np.nan, seconds), [column], notes)


def _first_number(table: Table, column: int, written: Floats, hourly: bool) -> tuple[float, list[str]]:
    """The number of the period that begins at midnight."""
    heading, lowest = table.header[column], float(written.min())
    if table.stamps == "end" or (table.stamps is None and marks_end(heading)):
        return lowest if 0 < lowest < 1 else 1, []
    if hourly and written.max() < 24 and (table.stamps == "start" or re.search("begin|start", squeezed(heading))):
        return 0, []
    if hourly and lowest > 1 and written.max() < 24:
        return 1, [f'{heading} has neither 0 nor 24, and was counted from 1. To count from 0, set stamps to "start".']
    return min(lowest, 1), []


def _usual_count(counts: "pd.Series[float]", heading: str, place: Floats, hourly: bool) -> int:
    """How many periods a day has. Under the plain headings period and hour, any number of equal parts will do."""
    usual = int(counts.mode().iloc[-1])
    if len(counts) <= 2:
        usual = next((whole for whole in _USUAL if abs(usual - whole) == whole // 24), usual)
    unbroken = len(np.unique(place[place < usual])) == usual
    if hourly:
        return usual if usual > 25 or (fold(heading) == "hour" and unbroken and 24 % usual == 0) else 24
    if fold(heading) == "period" or 24 % usual == 0 or usual % 24 == 0:
        return usual
    return next((whole for whole in _USUAL if whole >= usual), usual)


def _hour_of_change(days: pd.DatetimeIndex, usual: int) -> np.ndarray:
    """Britain and Ireland, which settle by half-hours, change at 1:00, and so does America in November."""
    british = (usual == 48) & days.month.isin([3, 10]) & (days.day >= 25)
    return np.where(british | (days.month == 11), 1, 2)


def calendar_days(table: Table, among: Collection[int]) -> tuple[pd.DatetimeIndex, list[int]] | None:
    """From a column of years, with those of months and days or with one that numbers the parts of a year."""
    among = numbering(table, among)
    year, month, day = (headed(table, part, among) for part in ("year", "month", "day"))
    if year is None:
        return None
    if month is not None:
        used = [year, month] if day is None else [year, month, day]
        _refuse_water_years(table, year, month)
        return _dates(table, used[-1], *(numbers(table, at) for at in used)), used
    named = [headed(table, part, among) for part in ("week", "day", "hour", "period")]
    column = next((at for at in named if at is not None), None)
    if column is None:
        return _dates(table, year, numbers(table, year)), [year]
    return _parts_of_year(table, year, column, weekly=column == named[0]), [year, column]


def _dates(table: Table, column: int, year: Floats, month: Floats | int = 1, day: Floats | int = 1) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce"))
    if dates.hasnans:
        raise InputError(f"{table.where(np.argmax(dates.isna()), column)}: this is not a date. Correct it.")
    return dates.as_unit("us")


def _parts_of_year(table: Table, year: int, column: int, weekly: bool) -> pd.DatetimeIndex:
    """Their number tells what they are. A week stands at its middle day, so that it is in its own 52nd of the year."""
    years, written = numbers(table, year), numbers(table, column)
    place = written - min(written.min(), 1)
    count = int(place.max()) + 1
    starts = _dates(table, year, years)
    length = 365 + starts.is_leap_year
    if count in (52, 53) or (weekly and count < 52):
        _refuse_water_years(table, year, column)
        return starts + pd.to_timedelta(np.minimum(7 * place + 3, length - 1), unit="D")
    if 12 % count == 0 and headed(table, "period", [column]) is not None:
        _refuse_water_years(table, year, column)
        return _dates(table, column, years, 1 + place * 12 // count)
    for per_day in (1, *_USUAL):
        if count in (365 * per_day, 366 * per_day):
            if (beyond := place >= length * per_day).any():
                row = np.argmax(beyond)
                raise InputError(f"{table.where(row, column)}: {years[row]:g} has only 365 days. Empty this reading.")
            return starts + pd.to_timedelta(np.round(place * DAY.total_seconds() / per_day), unit="s")
    raise InputError(
        f"{table.origin}: the column {table.header[column]} counts to {count:,}, which is not the months, weeks, days "
        "or hours of a year. Give each reading its date."
    )


def _refuse_water_years(table: Table, year: int, column: int) -> None:
    """A year that runs from October to September is named after its start in some lands, and its end in others."""
    years, parts = numbers(table, year), numbers(table, column)
    middle = np.unique(years)[len(np.unique(years)) // 2]
    own = pd.unique(parts[years == middle])
    if len(own) >= 12 and (np.diff(own) != 1).sum() == 1 and own[0] == own[-1] + 1:
        raise InputError(
            f"{table.origin}: its years begin with {table.header[column]} {own[0]:g}, so they may not be calendar "
            "years. Give each reading its date, or put the year's first part first."
        )
