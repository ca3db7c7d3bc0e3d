"""When each row of a history begins, on the local clock."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedgewatt.errors import InputError, counted, listing, warn
from hedgewatt.tables.headings import marks_end, marks_issue, squeezed
from hedgewatt.tables.numbered import calendar_days, headed, numbering
from hedgewatt.tables.periods import parts_of_day
from hedgewatt.tables.stamps import (
    DAY,
    Stamps,
    holds_clock,
    holds_dates,
    offsets_in,
    read_clock,
    read_stamps,
)
from hedgewatt.tables.steps import in_words, on_the_mark, starts_of
from hedgewatt.tables.table import Table, fold, without_unit

_ENDS_AT_AEMO = {"SETTLEMENTDATE", "INTERVAL_DATETIME"}
_OTHERWISE = 'If they mark its start, set stamps to "start".'


@dataclass(frozen=True, eq=False)
class _Timing:
    """One way to tell a table's times. `notes` say what it assumes, should it be taken."""

    stamps: Stamps
    columns: list[int]
    notes: tuple[str, ...] = ()
    numbered: bool = False
    """Whether numbers gave the times, which are then starts."""

    @property
    def times(self) -> pd.DatetimeIndex:
        seconds = self.stamps.seconds if self.numbered else np.nan_to_num(self.stamps.seconds)
        return pd.DatetimeIndex(self.stamps.days + pd.to_timedelta(np.round(seconds * 1e6), unit="us")).as_unit("us")


def times_of(table: Table, series: Collection[str] = ()) -> tuple[pd.DatetimeIndex, list[int]]:
    """The start of each row's interval, and the columns that are no series: first those of time, then those of words.

    The day is in a column of dates, in columns such as year, month and day, or in the title. The time of day is with
    the date or in a column of its own, or a column numbers the periods of a day. The columns `series` hold no times.
    """
    reserved = {table.chosen} if table.lone else {table.chosen, *map(table.find, series)}
    free = [at for at in range(len(table.header)) if at not in reserved]
    timing, passed_over = _best_timing(table, free)
    for note in timing.notes:
        warn(f"{table.origin}: {note}")
    times = timing.times if timing.numbered else _starts(table, timing, passed_over)
    counters = [at for at in free if fold(without_unit(table.header[at])) in ("period", "hour")]
    others = [at for at in free if at in counters or at in passed_over or _is_no_series(table, at)]
    return times, list(dict.fromkeys([*timing.columns, *others]))


def _is_no_series(table: Table, column: int) -> bool:
    """A column of words, or the row numbers that pandas keeps before the others."""
    if column == 0 and table.header[0] in ("", "Unnamed: 0") and len(table.header) > 2:
        return True
    return table.holds_no_number(column)


def _best_timing(table: Table, free: list[int]) -> tuple[_Timing, list[int]]:
    """The likeliest way that is about as fine as any, and the other columns of dates."""
    if table.time is not None:
        column = table.choosing(table.time).chosen
        assert column is not None
        return _with_time_of_day(table, _Timing(read_stamps(table, column), [column]), free), []
    dated = sorted((at for at in free if holds_dates(table, at)), key=lambda at: _rank(table, at))
    dated = [at for at in dated if not marks_issue(table.header[at])] or dated
    whole = all(headed(table, part, numbering(table, free)) is not None for part in ("year", "month", "day"))
    ways = [_with_time_of_day(table, _undated(table, free), free)] if whole or not dated else []
    for column in dated:
        try:
            ways.append(_with_time_of_day(table, _Timing(read_stamps(table, column), [column]), free))
        except InputError:
            if not ways:
                raise
    fineness = [way.times.nunique() for way in ways]
    best = next(way for way, own in zip(ways, fineness, strict=True) if own >= 0.9 * max(fineness))
    passed_over = [at for at in dated if at not in best.columns]
    universal = [table.header[at] for at in passed_over if _in_utc(table, at)]
    if universal and best.columns and not _in_utc(table, best.columns[0]):
        used = listing(table.header[at] for at in best.columns)
        note = f'the times were taken from {used}, not from UTC. For that, set time to "{universal[0]}".'
        best = replace(best, notes=(*best.notes, note))
    return best, passed_over


def _in_utc(table: Table, column: int) -> bool:
    return offsets_in(table, column) == {0}


def _rank(table: Table, column: int) -> tuple[bool, ...]:
    """The local clock comes before UTC, and the start of an interval before its end."""
    heading = table.header[column]
    return _in_utc(table, column), marks_end(heading), squeezed(heading) not in ("time", "date", "timestamp")


def _undated(table: Table, free: list[int]) -> _Timing:
    """The days of a table without a column of dates."""
    unknown = np.full(len(table), np.nan)
    if found := calendar_days(table, free):
        times, columns = found
        seconds = (times - times.normalize()).total_seconds().to_numpy()
        return _Timing(Stamps(times.normalize(), seconds, unknown, False), columns, numbered=True)
    clocks = [at for at in free if holds_clock(table, at)]
    counters = [headed(table, part, numbering(table, free)) for part in ("hour", "period")]
    if (table.day or Table.TITLE in table.doubts) and (clocks or counters != [None, None]):
        table.require_clear_dates(Table.TITLE)
        return _Timing(Stamps(pd.DatetimeIndex([table.day] * len(table)), unknown, unknown, False), [])
    named = [at for at in free if at not in clocks and re.search("dat|time", squeezed(table.header[at]))]
    column = next(iter(named), 0)
    return _Timing(read_stamps(table, column), [column])


def _with_time_of_day(table: Table, timing: _Timing, free: list[int]) -> _Timing:
    """Where the dates have no time of day, another column may."""
    if np.nan_to_num(timing.stamps.seconds).any():
        return timing
    days = timing.stamps.days
    free = [at for at in free if at not in timing.columns]
    if clocks := [at for at in free if holds_clock(table, at)]:
        clock = min(clocks, key=lambda at: (_in_utc(table, at), marks_end(table.header[at])))
        return _Timing(read_clock(table, clock, days), [*timing.columns, clock])
    if parts := parts_of_day(table, days, free):
        stamps = replace(timing.stamps, seconds=parts.seconds)
        return _Timing(stamps, [*timing.columns, *parts.columns], tuple(parts.notes), numbered=not parts.is_clock)
    return timing


def _starts(table: Table, timing: _Timing, passed_over: list[int]) -> pd.DatetimeIndex:
    written = timing.times
    times = on_the_mark(written)
    if times.nunique() < 2:
        return times
    early = (times - written).total_seconds().to_numpy()
    ending = _are_ends(table, timing, passed_over, times, early)
    if early.any():
        warn(
            f"{table.origin}: rounded {counted(int(np.count_nonzero(early)), 'time')} by up to "
            f"{in_words(abs(early).max())}, as in row {table.lines[np.argmax(early != 0)]}."
        )
    return starts_of(_as_ends(table, timing, times)) if ending else times


def _are_ends(
    table: Table, timing: _Timing, passed_over: list[int], times: pd.DatetimeIndex, early: np.ndarray
) -> bool:
    """By the option, by the heading, or by what only the ends of intervals look like."""
    if timing.stamps.ranges:
        return False
    if table.stamps is not None:
        return table.stamps == "end"
    headings = [table.header[at] for at in timing.columns]
    if any(map(marks_end, headings)):
        return True
    seconds = timing.stamps.seconds
    distinct = times.unique().sort_values()
    first, step = distinct[0] - distinct[0].normalize(), distinct[1] - distinct[0]
    twins = [table.header[at] for at in passed_over if _in_utc(table, at)]
    converted = timing.stamps.offsets[0] == first.total_seconds()  # whole days in UTC, shown on another clock
    sign = None
    if _ENDS_AT_AEMO.intersection(headings) and step < DAY:
        sign = "AEMO's do under this heading"
    elif (seconds == DAY.total_seconds()).any() and not (seconds == 0).any():
        sign = "they run to 24:00"
    elif _midnight_closes_each_date(times):
        sign = "each date closes with 00:00"
    elif (early > 0).all() and np.ptp(early) == 0 and (first or step >= DAY):
        sign = "each is the last moment of one"
    elif twins and all(map(marks_end, twins)) and not re.search("start|begin", squeezed("".join(headings))):
        sign = f"those of {twins[0]} do"
    if sign:
        warn(f"{table.origin}: each time was taken for the end of its interval, as {sign}. {_OTHERWISE}")
    elif first == step and distinct[-1] == distinct[-1].normalize() and not converted:
        warn(
            f"{table.origin}: its times run from {distinct[0]:%H:%M} to midnight, as the ends of intervals do, but "
            'were read as starts. Set stamps to "end", or to "start".'
        )
    return sign is not None


def _midnight_closes_each_date(times: pd.DatetimeIndex) -> bool:
    """Whether 00:00 stands in the rows where 24:00 would: after the evening of its own date, and last."""
    clock, date = pd.Series(times - times.normalize()), pd.Series(times.normalize())
    midnight = clock == pd.Timedelta(0)
    closing = (date.shift() == date) & (clock.shift() > DAY / 2) & (date.shift(-1) != date)
    return bool((midnight & closing).sum() > midnight.sum() / 2)


def _as_ends(table: Table, timing: _Timing, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The moment at which each interval ends, on the clock that ran during it."""
    midnight = np.asarray(times == times.normalize())
    whole_days = re.search("week|month|day|date$", squeezed(table.header[timing.columns[0]])) and midnight.all()
    if np.isnan(timing.stamps.seconds).all() or (whole_days and not timing.stamps.seconds.any()):
        return times + DAY  # the last day belongs to its interval
    if _midnight_closes_each_date(times):
        warn(f"{table.origin}: 00:00 follows the evening of its own date, and was read as 24:00.")
        return times.where(~midnight, times + DAY)
    offsets = timing.stamps.offsets
    if not np.isnan(offsets).any():
        instants = times - pd.to_timedelta(offsets, unit="s")
        earlier = pd.Series(offsets, instants).groupby(level=0).first().shift().bfill()
        if not midnight.all():
            return pd.DatetimeIndex(instants + pd.to_timedelta(earlier[instants].to_numpy(), unit="s"))
    return times
