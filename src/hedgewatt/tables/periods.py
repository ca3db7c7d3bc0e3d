"""The numbered periods of a day, such as hours ending or settlement periods, put on the local clock."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, counted, listing
from hedgewatt.labels import keys
from hedgewatt.tables.headings import letters_of, marks_end, names_a_series
from hedgewatt.tables.numbered import USUAL_PERIODS, column_for, number_in, numbered_columns, numbers
from hedgewatt.tables.stamps import DAY
from hedgewatt.tables.table import Table, fold

_SUNDAY = 6


@dataclass(frozen=True, eq=False)
class TimeOfDay:
    """The start of each row's part of its day, in seconds; NaN where it has none. `notes` say what was assumed."""

    seconds: Floats
    columns: list[int]
    notes: list[str]
    is_clock: bool = False
    """Whether the numbers are the hours and minutes of a clock, which may mark the ends of intervals."""


def time_of_day(table: Table, days: pd.DatetimeIndex, among: Collection[int]) -> TimeOfDay | None:
    """The time of day of each row, or None if no column gives it.

    It comes from a column of periods or of hours, or from hours and the intervals or minutes within them.
    """
    among = numbered_columns(table, among)
    varying = [at for at in among if _varies(table.cells[:, at], days)] if days.has_duplicates else []
    hour = column_for(table, "hour", varying)
    period = column_for(table, "period", varying)
    for column in (at for at in (hour, period) if at is not None):
        digits = numbers(table, column)
        if 2300 <= digits.max() <= 2400 and (digits % 100 < 60).all():  # such as 1330
            return TimeOfDay(3600 * (digits // 100) + 60 * (digits % 100), [column], [], is_clock=True)
    if hour is None:
        if period is not None:
            return _from_period_numbers(table, days, period, hourly=False)
        return _by_content(table, days, varying)
    written = numbers(table, hour)
    minute = column_for(table, "minute", [at for at in among if _are_minutes(table, at)])
    if minute is not None and written.min() == 0:
        return TimeOfDay(3600 * written + 60 * numbers(table, minute), [hour, minute], [], is_clock=True)
    hours = _from_period_numbers(table, days, hour, hourly=True)
    if minute is not None:
        minutes = numbers(table, minute)
        ending = minutes.max() == 60
        return TimeOfDay(hours.seconds + 60 * (minutes - (minutes.min() if ending else 0)), [hour, minute], hours.notes)
    within = pd.factorize(days + pd.to_timedelta(written, unit="s"))[0]
    if period is None or not _varies(table.cells[:, period], within):
        return hours
    intervals = numbers(table, period)
    if intervals.max() > 12:
        return _from_period_numbers(table, days, period, hourly=False)
    intervals = intervals - min(intervals.min(), 1)
    return TimeOfDay(hours.seconds + 3600 * intervals / (intervals.max() + 1), [hour, period], hours.notes)


def _are_minutes(table: Table, column: int) -> bool:
    """Whether a column holds evenly spaced minutes of an hour. The heading min may as well mean a minimum."""
    distinct = pd.unique(table.cells[:, column])
    if len(distinct) > 60:
        return False
    minutes = np.sort([number_in(cell, ".") for cell in distinct])
    return bool(minutes[-1] <= 60 and (np.diff(minutes) == 60 / len(minutes)).all())


def _varies(cells: np.ndarray, groups: pd.DatetimeIndex | np.ndarray) -> bool:
    """Whether the cells differ within any group."""
    codes = pd.Series(pd.factorize(cells)[0])
    return bool((codes != codes.groupby(np.asarray(groups)).transform("first")).any())


def _by_content(table: Table, days: pd.DatetimeIndex, among: list[int]) -> TimeOfDay | None:
    """Find the periods under any heading: a column that runs from 1 to 24, 48, 96 or 288 on most days."""
    rows = int(days.value_counts().mode().iloc[0])
    for at in among if rows in USUAL_PERIODS else ():
        values = {number_in(cell, ".") for cell in pd.unique(table.cells[:, at])}
        runs = set(range(1, rows)) <= values <= set(range(rows + rows // 24 + 1))
        if runs and not names_a_series(table.header[at]):
            parts = _from_period_numbers(table, days, at, hourly=False)
            note = f"the column {table.header[at]} was taken to number the {rows} periods of each day."
            return TimeOfDay(parts.seconds, parts.columns, [note, *parts.notes])
    return None


def _from_period_numbers(table: Table, days: pd.DatetimeIndex, column: int, hourly: bool) -> TimeOfDay:
    """The start of each numbered period on the local clock.

    Periods count from 0 or from 1. Where the clocks change, a day has an hour's periods more or fewer.
    """
    heading = table.header[column]
    written = numbers(table, column)
    first, notes = _first_number(table, column, written, hourly)
    position = written - first
    counts = pd.Series(np.floor(position) + 1, days).groupby(level=0).max()
    count = counts[days].to_numpy()
    usual = _usual_by_day(counts, _usual_count(counts, heading, position, hourly))[days].to_numpy()
    seconds = np.round(position * DAY.total_seconds() / usual)

    extra_hours = np.where(usual % 24 == 0, 24 * (count - usual) / usual, np.nan)
    short = (extra_hours == -1) & (days.day_of_week == _SUNDAY) & days.month.isin([3, 4, 9, 10])
    long = extra_hours == 1
    long &= days[long].nunique() <= days.year.nunique() + 1
    change = 3600 * _hour_of_change(days, usual)
    seconds = np.where(short & (seconds >= change), seconds + 3600, seconds)
    if letters_of(heading) == "oprhr":  # CAISO keeps the hours' usual numbers, and calls the repeated one 25
        seconds = np.where(long & (position == usual), change, seconds)
    else:
        seconds = np.where(long & (seconds >= change + 3600), seconds - 3600, seconds)
    for changed, effect in ((short, "is skipped"), (long, "comes twice")):
        if changed.any():
            row = np.argmax(changed)
            notes.append(
                f"on {listing(keys(days[changed].unique()), 3)} there are {count[row]:g} periods, not {usual[row]:g}. "
                f"That was taken for a clock change, at which the hour from {change[row] // 3600}:00 {effect}."
            )

    beyond = (count > usual) & ~long
    row = np.argmax(beyond)
    overlong = keys(days[beyond].unique())
    never_restarts = len(counts) > 3 and bool((counts.diff().iloc[1:] > 0).all())
    if never_restarts or len(overlong) > len(counts) / 2:
        raise InputError(
            f"{table.origin}: the column {heading} does not number the periods of each day alike. "
            "Count them from 1 on each day, or write the times as 13:00."
        )
    if len(overlong):
        examples = listing(overlong, 5)
        notes.append(f"skipped {counted(len(overlong), 'day')} with more than {usual[row]:g} periods: {examples}.")
    return TimeOfDay(np.where(beyond, np.nan, seconds), [column], notes)


def _first_number(table: Table, column: int, written: Floats, hourly: bool) -> tuple[float, list[str]]:
    """The number of the period that begins at midnight, and a note if that was assumed."""
    heading = table.header[column]
    lowest = float(written.min())
    if table.stamps == "end" or (table.stamps is None and marks_end(heading)):
        return lowest if 0 < lowest < 1 else 1, []
    if hourly and written.max() < 24 and (table.stamps == "start" or re.search("begin|start", letters_of(heading))):
        return 0, []
    if hourly and lowest > 1 and written.max() < 24:
        return 1, [f'{heading} has neither 0 nor 24, and was counted from 1. To count from 0, set stamps to "start".']
    return min(lowest, 1), []


def _usual_count(counts: "pd.Series[float]", heading: str, position: Floats, hourly: bool) -> int:
    """How many periods a day has. Under the plain headings period and hour, any number of equal parts will do."""
    usual = int(counts.mode().iloc[-1])
    if len(counts) <= 2:
        usual = next((regular for regular in USUAL_PERIODS if abs(usual - regular) == regular // 24), usual)
    unbroken = len(np.unique(position[position < usual])) == usual
    if hourly:
        return usual if usual > 25 or (fold(heading) == "hour" and unbroken and 24 % usual == 0) else 24
    if fold(heading) == "period" or 24 % usual == 0 or usual % 24 == 0:
        return usual
    return next((regular for regular in USUAL_PERIODS if regular >= usual), usual)


def _usual_by_day(counts: "pd.Series[float]", usual: int) -> "pd.Series[float]":
    """The regular number of periods on each day.

    A market may go over from hours to quarter-hours. One day with half its periods is a gap, and no such change.
    """
    if usual not in USUAL_PERIODS:
        return pd.Series(float(usual), counts.index)
    regular = pd.Series(np.nan, counts.index)
    for periods in USUAL_PERIODS:
        regular[(counts - periods).abs().isin([0, periods // 24])] = periods
    lasting = (regular == regular.shift()) | (regular == regular.shift(-1)) | (regular == usual)
    known = regular.where(lasting).ffill().bfill().fillna(usual)
    return known.where(~(regular > known), regular)


def _hour_of_change(days: pd.DatetimeIndex, usual: np.ndarray) -> np.ndarray:
    """The hour at which the clocks would change on each day.

    Britain and Ireland, which settle by half-hours, change at 1:00, and so does America in November.
    """
    british = (usual == 48) & days.month.isin([3, 10]) & (days.day >= 25)
    return np.where(british | (days.month == 11), 1, 2)
