"""When each row of a history begins, on the local clock."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedgewatt.errors import InputError, counted, listing, warn
from hedgewatt.tables.headings import letters_of, marks_end, marks_issue
from hedgewatt.tables.numbered import calendar_days, column_for, has_heading, numbered_columns
from hedgewatt.tables.periods import time_of_day
from hedgewatt.tables.stamps import DAY, Stamps, holds_clock, holds_dates, offsets_in, read_clock, read_stamps
from hedgewatt.tables.steps import in_words, starts_of, without_drift
from hedgewatt.tables.table import Table, fold, without_unit

_ENDS_AT_AEMO = {"SETTLEMENTDATE", "INTERVAL_DATETIME"}
_OTHERWISE = 'If they mark its start, set stamps to "start".'


@dataclass(frozen=True, eq=False)
class _RowTimes:
    """One candidate for the times of the rows. `notes` say what it assumes, and become warnings if it is chosen."""

    stamps: Stamps
    columns: list[int]
    notes: tuple[str, ...] = ()
    numbered: bool = False
    """Whether numbers gave the times, which are then starts."""
    unused_dates: tuple[int, ...] = ()
    """The other columns of dates, once this candidate is chosen."""

    @property
    def times(self) -> pd.DatetimeIndex:
        seconds = self.stamps.seconds if self.numbered else np.nan_to_num(self.stamps.seconds)
        return pd.DatetimeIndex(self.stamps.days + pd.to_timedelta(np.round(seconds * 1e6), unit="us")).as_unit("us")


def times_of(table: Table, series: Collection[str] = ()) -> tuple[pd.DatetimeIndex, list[int]]:
    """The start of each row's interval, and the columns that are no series: first those of time, then those of words.

    The day is in a column of dates, in columns such as year, month and day, or in the title. The time of day is with
    the date or in a column of its own, or a column numbers the periods of a day. The columns `series` hold no times.
    """
    reserved = {table.chosen} if table.single_series else {table.chosen, *map(table.find, series)}
    free = [at for at in range(len(table.header)) if at not in reserved]
    candidate = _best_timing(table, free)
    for note in candidate.notes:
        warn(f"{table.origin}: {note}")
    times = candidate.times if candidate.numbered else _starts(table, candidate)
    counters = [at for at in free if fold(without_unit(table.header[at])) in ("period", "hour")]
    others = [at for at in free if at in counters or at in candidate.unused_dates or _is_no_series(table, at)]
    return times, list(dict.fromkeys([*candidate.columns, *others]))


def _is_no_series(table: Table, column: int) -> bool:
    """Whether a column holds words, or the row numbers that pandas writes before the other columns."""
    is_index = column == 0 and table.header[0] in ("", "Unnamed: 0") and len(table.header) > 2
    return is_index or table.holds_no_number(column)


def _best_timing(table: Table, free: list[int]) -> _RowTimes:
    """The most likely candidate among those with nearly the most distinct times."""
    if table.time is not None:
        return _with_time_of_day(table, _dated(table, table.column(table.time)), free)
    dated = sorted((at for at in free if holds_dates(table, at)), key=lambda at: _rank(table, at))
    dated = [at for at in dated if not marks_issue(table.header[at])] or dated
    numeric = numbered_columns(table, free)
    has_date_parts = all(column_for(table, part, numeric) is not None for part in ("year", "month", "day"))
    candidates = [_with_time_of_day(table, _undated(table, free), free)] if has_date_parts or not dated else []
    for column in dated:
        try:
            candidates.append(_with_time_of_day(table, _dated(table, column), free))
        except InputError:
            if not candidates:
                raise
    counts = [option.times.nunique() for option in candidates]
    best = next(option for option, count in zip(candidates, counts, strict=True) if count >= 0.9 * max(counts))
    best = replace(best, unused_dates=tuple(at for at in dated if at not in best.columns))
    utc_headings = [table.header[at] for at in best.unused_dates if _in_utc(table, at)]
    if utc_headings and best.columns and not _in_utc(table, best.columns[0]):
        used = listing(table.header[at] for at in best.columns)
        note = f'the times were taken from {used}, not from UTC. For that, set time to "{utc_headings[0]}".'
        best = replace(best, notes=(*best.notes, note))
    return best


def _in_utc(table: Table, column: int) -> bool:
    return offsets_in(table, column) == {0}


def _rank(table: Table, column: int) -> tuple[bool, ...]:
    """The sort key of a column of dates: the local clock before UTC, and the start of an interval before its end."""
    heading = table.header[column]
    return _in_utc(table, column), marks_end(heading), letters_of(heading) not in ("time", "date", "timestamp")


def _dated(table: Table, column: int) -> _RowTimes:
    """The times in a column of dates."""
    return _RowTimes(read_stamps(table, column), [column])


def _undated(table: Table, free: list[int]) -> _RowTimes:
    """The days of a table without a column of dates."""
    unknown = np.full(len(table), np.nan)
    if calendar := calendar_days(table, free):
        times, columns = calendar
        seconds = (times - times.normalize()).total_seconds().to_numpy()
        return _RowTimes(Stamps(times.normalize(), seconds, unknown, False), columns, numbered=True)
    clocks = [at for at in free if holds_clock(table, at)]
    has_periods = has_heading(table, numbered_columns(table, free), ["hour", "period"])
    if (table.day or Table.TITLE in table.date_errors) and (clocks or has_periods):
        table.require_unambiguous_dates(Table.TITLE)
        return _RowTimes(Stamps(pd.DatetimeIndex([table.day] * len(table)), unknown, unknown, False), [])
    named = [at for at in free if at not in clocks and re.search("dat|time", letters_of(table.header[at]))]
    return _dated(table, next(iter(named), 0))


def _with_time_of_day(table: Table, candidate: _RowTimes, free: list[int]) -> _RowTimes:
    """Add the time of day from another column, where the dates have none."""
    if np.nan_to_num(candidate.stamps.seconds).any():
        return candidate
    days = candidate.stamps.days
    free = [at for at in free if at not in candidate.columns]
    if clocks := [at for at in free if holds_clock(table, at)]:
        clock = min(clocks, key=lambda at: (_in_utc(table, at), marks_end(table.header[at])))
        return _RowTimes(read_clock(table, clock, days), [*candidate.columns, clock])
    if parts := time_of_day(table, days, free):
        stamps = replace(candidate.stamps, seconds=parts.seconds)
        return _RowTimes(stamps, [*candidate.columns, *parts.columns], tuple(parts.notes), numbered=not parts.is_clock)
    return candidate


def _starts(table: Table, candidate: _RowTimes) -> pd.DatetimeIndex:
    """The start of each row's interval, after rounding times that drift and converting those that mark ends."""
    written = candidate.times
    times = without_drift(written)
    if times.nunique() < 2:
        return times
    early = (times - written).total_seconds().to_numpy()
    ending = _are_ends(table, candidate, times, early)
    if early.any():
        rounded = f"{counted(int(np.count_nonzero(early)), 'time')} by up to {in_words(abs(early).max())}"
        warn(f"{table.origin}: rounded {rounded}, as in row {table.lines[np.argmax(early != 0)]}.")
    return starts_of(_as_ends(table, candidate, times)) if ending else times


def _are_ends(table: Table, candidate: _RowTimes, times: pd.DatetimeIndex, early: np.ndarray) -> bool:
    """Whether the times mark the ends of intervals: by the option, by the heading, or by their pattern.

    `early` holds the seconds by which rounding moved each time forward.
    """
    if candidate.stamps.ranges:
        return False
    if table.stamps is not None:
        return table.stamps == "end"
    headings = [table.header[at] for at in candidate.columns]
    if any(map(marks_end, headings)):
        return True
    seconds = candidate.stamps.seconds
    distinct = times.unique().sort_values()
    first = distinct[0] - distinct[0].normalize()
    step = distinct[1] - distinct[0]
    in_utc = [table.header[at] for at in candidate.unused_dates if _in_utc(table, at)]
    converted = candidate.stamps.offsets[0] == first.total_seconds()  # whole days in UTC, shown on another clock
    evidence = None
    if _ENDS_AT_AEMO.intersection(headings) and step < DAY:
        evidence = "AEMO's do under this heading"
    elif (seconds == DAY.total_seconds()).any() and not (seconds == 0).any():
        evidence = "they run to 24:00"
    elif _midnight_closes_each_date(times):
        evidence = "each date closes with 00:00"
    elif (early > 0).all() and np.ptp(early) == 0 and (first or step >= DAY):
        evidence = "each is the last moment of one"
    elif in_utc and all(map(marks_end, in_utc)) and not re.search("start|begin", letters_of("".join(headings))):
        evidence = f"those of {in_utc[0]} do"
    if evidence:
        warn(f"{table.origin}: each time was taken for the end of its interval, as {evidence}. {_OTHERWISE}")
    elif first == step and distinct[-1] == distinct[-1].normalize() and not converted:
        warn(
            f"{table.origin}: its times run from {distinct[0]:%H:%M} to midnight, as the ends of intervals do, but "
            'were read as starts. Set stamps to "end", or to "start".'
        )
    return evidence is not None


def _midnight_closes_each_date(times: pd.DatetimeIndex) -> bool:
    """Whether 00:00 stands in the rows where 24:00 would: after the evening of its own date, and last."""
    date, clock = pd.Series(times.normalize()), pd.Series(times - times.normalize())
    midnight = clock == pd.Timedelta(0)
    closing = (date.shift() == date) & (clock.shift() > DAY / 2) & (date.shift(-1) != date)
    return bool((midnight & closing).sum() > midnight.sum() / 2)


def _as_ends(table: Table, candidate: _RowTimes, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The moment at which each interval ends, on the clock that ran during it."""
    midnight = np.asarray(times == times.normalize())
    whole_days = re.search("week|month|day|date$", letters_of(table.header[candidate.columns[0]])) and midnight.all()
    if np.isnan(candidate.stamps.seconds).all() or (whole_days and not candidate.stamps.seconds.any()):
        return times + DAY  # the last day belongs to its interval
    if _midnight_closes_each_date(times):
        warn(f"{table.origin}: 00:00 follows the evening of its own date, and was read as 24:00.")
        return times.where(~midnight, times + DAY)
    offsets = candidate.stamps.offsets
    if not np.isnan(offsets).any():
        instants = times - pd.to_timedelta(offsets, unit="s")
        earlier = pd.Series(offsets, instants).groupby(level=0).first().shift().bfill()
        if not midnight.all():
            return pd.DatetimeIndex(instants + pd.to_timedelta(earlier[instants].to_numpy(), unit="s"))
    return times
