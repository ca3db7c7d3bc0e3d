"""The means of dated readings over the periods of each year, week or day."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import counted
from hedgewatt.labels import key
from hedgewatt.tables.dated import DatedSeries, Readings
from hedgewatt.tables.stamps import DAY

Cycle: TypeAlias = Literal["year", "week", "day"]

_FREQUENCY = {"year": "Y", "week": "W", "day": "D"}
_DAYS = {"year": 365, "week": 7, "day": 1}
_MONTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_ENOUGH = 0.9
"""The share of its time for which a period must have readings."""


def averaged_trace(readings: Readings, heading: str) -> DatedSeries:
    """A column by time, saying where it is the mean of several readings."""
    trace = readings.trace(heading)
    if len(repeats := trace.times[trace.repeated]):
        readings.say(f"averaged the readings of {counted(len(repeats), 'repeated time')}, as at {key(repeats[0])}.")
    return trace


@dataclass(frozen=True)
class Calendar:
    """Equal periods of each cycle, but whole months where their number divides twelve. A week begins on Monday.

    A cycle is known by a number that rises by one from each to the next.
    """

    by: Cycle
    periods: int

    @property
    def hours(self) -> Floats:
        """Of each period, in a year that is no leap year."""
        if self._monthly:
            return np.asarray(24.0 * _MONTHS.reshape(self.periods, -1).sum(axis=1))
        return np.full(self.periods, 24 * _DAYS[self.by] / self.periods)

    @property
    def _monthly(self) -> bool:
        return self.by == "year" and 12 % self.periods == 0

    def cycles(self, times: pd.DatetimeIndex) -> Ints:
        return np.asarray(times.to_period(_FREQUENCY[self.by]).astype("int64"), dtype=np.int64)

    def starts(self, cycles: Ints) -> pd.DatetimeIndex:
        return pd.PeriodIndex.from_ordinals(cycles, freq=_FREQUENCY[self.by]).start_time

    def labels(self, cycles: Ints) -> "pd.Index[int] | pd.Index[str]":
        starts = self.starts(cycles)
        return starts.year.astype("int64") if self.by == "year" else starts.strftime("%Y-%m-%d")

    def resolves(self, steps: Floats) -> Bools:
        """Whether readings so many seconds apart are fine enough for the periods."""
        return np.asarray(steps / 3600 <= self.hours.max() + 1e-9)

    def means(self, trace: DatedSeries, cycles: Ints) -> tuple[Floats, Floats]:
        """By cycle and period: the mean by duration, NaN where too much is missing; and how many readings are missing.

        A reading belongs to the period in which it starts.
        """
        own = self.cycles(trace.times)
        start = self.starts(own)
        if self._monthly:
            period = (trace.times.month.to_numpy() - 1) * self.periods // 12
        else:
            period = np.floor((trace.times - start) / (self.starts(own + 1) - start) * self.periods + 1e-9).astype(int)
        row = pd.Index(cycles).get_indexer(pd.Index(own))
        used = (row >= 0) & self.resolves(trace.steps)
        place = np.asarray(row * self.periods + period)[used]
        steps, durations = trace.steps[used], trace.durations[used]
        length = np.tile(3600 * self.hours, len(cycles))

        finest, coarsest = length.copy(), np.ones(len(length))
        np.minimum.at(finest, place, steps)
        np.maximum.at(coarsest, place, steps)
        finest = np.where(finest == length, coarsest, finest)
        fitting = np.where(coarsest >= 28 * DAY.total_seconds(), np.round(length / coarsest), length / coarsest + 1e-9)
        due = np.maximum(np.floor(fitting), 1) * coarsest
        covered = np.round(np.bincount(place, durations, len(length)) / finest) * finest

        weights = durations / finest[place]
        sums = np.bincount(place, trace.values[used] * weights, len(length))
        enough = covered / finest >= _ENOUGH * (due / finest)
        means = np.divide(
            sums, np.bincount(place, weights, len(length)), out=np.full(len(length), np.nan), where=enough
        )
        missing = np.ceil(np.maximum(due - covered, 0) / coarsest - 1e-9)
        return means.reshape(len(cycles), -1), missing.reshape(len(cycles), -1)
