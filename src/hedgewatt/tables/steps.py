"""How long each reading lasts, inferred from the gaps between them. A longer step that persists is not missing data."""

import numpy as np
import pandas as pd

from hedgewatt.arrays import Bools, Floats, Ints

_DAY = 86400.0
_CALENDAR = ((28, 31, 31), (89, 92, 92), (365, 366, 365))
"""In days: the shortest and longest month, quarter and year, and the one length that stands for them all."""
_STEADY_GAPS = 8
_STEADY_SECONDS = _DAY / 2
"""A step holds once it has come so often in a row, and for so long."""
_ROUND_SECONDS = (3600, 900, 300, 60, 1)
"""In seconds, what counts as a round time."""
_MOST_DRIFT = 300.0
"""The seconds by which a time may miss its mark, and never more than a tenth of the step or of the mark's own."""


def in_words(seconds: float) -> str:
    """A duration as messages show it, such as 15 minutes."""
    for unit, length in (("day", _DAY), ("hour", 3600), ("minute", 60)):
        if seconds >= length:
            return f"{seconds / length:.3g} {unit}{'' if seconds == length else 's'}"
    return f"{seconds:g} second{'' if seconds == 1 else 's'}"


def gaps_of(times: pd.DatetimeIndex) -> Floats:
    """The seconds between distinct times in order. Months of different lengths count as equal."""
    gaps = np.asarray(np.diff(times.to_numpy()) / np.timedelta64(1, "s"), dtype=float)
    for shortest, longest, length in _CALENDAR:
        alike = (gaps > (shortest - 0.1) * _DAY) & (gaps < (longest + 0.1) * _DAY)
        if alike.any() and np.ptp(gaps[alike]) > 0:
            gaps[alike] = length * _DAY
    return gaps


def _run_lengths(gaps: Floats) -> Ints:
    """For each gap, the length of the run of equal ones that it is in."""
    run = np.cumsum(np.diff(gaps, prepend=np.nan) != 0)
    return np.asarray(np.bincount(run)[run], dtype=np.int64)


def _steady(gaps: Floats) -> Bools:
    """Which gaps are in a long run of equal ones."""
    length = _run_lengths(gaps)
    return np.asarray((length >= _STEADY_GAPS) & (length * gaps >= _STEADY_SECONDS))


def _filled_from(gaps: Floats, holds: Bools) -> Floats:
    """At each time, the latest gap that holds, or else the first that does. There is one more time than gaps."""
    return pd.Series(np.append(np.where(holds, gaps, np.nan), np.nan)).ffill().bfill().to_numpy()


def steps_of(gaps: Floats) -> Floats:
    """The time step at each time, from the gaps between the times. There is one more step than there are gaps."""
    holds = _steady(gaps)
    commonest = pd.Series(gaps).mode().iloc[0]
    if commonest not in gaps[holds]:
        holds |= gaps == commonest
    around = _filled_from(gaps, holds)[:-1]
    holds |= (_run_lengths(gaps) >= 3) & (gaps <= around / 2)  # missing data cannot feign a finer step
    known = pd.Series(np.where(holds, gaps, np.nan))
    return _filled_from(gaps, (gaps == known.ffill().to_numpy()) | (gaps == known.bfill().to_numpy()))


def column_steps(gaps: Floats, steps: Floats) -> Floats:
    """The steps of one column, where they are longer than the `steps` of its table, up to an hour.

    A table of quarter-hours may have a column with a reading in every second or fourth row.
    """
    own = _filled_from(gaps, _steady(gaps))
    holds = (own <= 3600) & (own <= np.append(gaps, np.inf))
    return np.where(holds, np.maximum(steps, own), steps)


def durations(gaps: Floats, steps: Floats) -> Floats:
    """How long each reading lasts: its step, or until the next reading if that comes off schedule."""
    ratio = np.append(gaps, np.inf) / steps
    return np.where((ratio < 0.9) | ((ratio > 1.1) & (ratio < 1.5)), ratio * steps, steps)


def starts_of(ends: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The start of each interval, from at least two distinct ends."""
    distinct = ends.unique().sort_values()
    gaps = gaps_of(distinct)[::-1]
    lengths = durations(gaps, steps_of(gaps))[::-1]
    starts = distinct - pd.to_timedelta(np.round(lengths, 3), unit="s")
    nearest_month = (starts + pd.Timedelta(days=15)).to_period("M").start_time
    monthly = np.isin(lengths / _DAY, [*range(29, 32), *range(89, 93), 365, 366])
    return pd.DatetimeIndex(starts.where(~monthly, nearest_month)[distinct.get_indexer(ends)]).as_unit("us")


def without_drift(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Round the times that are just off a round time. Spreadsheets and loggers both drift."""
    distinct = times.dropna().unique().sort_values()
    if len(distinct) < 2:
        return times
    step = float(np.median(gaps_of(distinct)))
    best = times
    most = 0.9 * len(distinct)
    for mark in (mark for mark in _ROUND_SECONDS if mark >= min(step / 13, _ROUND_SECONDS[0])):
        rounded = distinct.round(f"{mark}s")
        off = np.abs((rounded - distinct).total_seconds().to_numpy())
        near = off <= min(step / 10, mark / 10, _MOST_DRIFT)
        scheduled = off.min() > 60 and np.ptp(off) == 0  # as where a station reports at 56 minutes past each hour
        if near.sum() > most and not scheduled:
            # An extra reading just after a regular one stays where it is.
            moved = near & ((off < 1) | ~rounded.where(near).duplicated(keep=False))
            best = times.where(~times.isin(distinct[moved]), times.round(f"{mark}s"))
            most = near.sum()
    return best
