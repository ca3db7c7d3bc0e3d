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
_DAYS_IN_MONTH = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_LEAST_COVERED = 0.9
"""The share of its time for which a period must have readings."""


def averaged_series(readings: Readings, heading: str) -> DatedSeries:
    """One column in order of time, with a warning if the readings of repeated times were averaged."""
    series = readings.series(heading)
    if len(times := series.times[series.repeated]):
        readings.warn_once(f"averaged the readings of {counted(len(times), 'repeated time')}, as at {key(times[0])}.")
    return series


@dataclass(frozen=True)
class Calendar:
    """The division of each cycle (a year, a week from Monday, or a day) into periods.

    Periods are equal, but are calendar months where their number divides twelve. Cycles are numbered consecutively.
    """

    by: Cycle
    periods: int

    @property
    def hours(self) -> Floats:
        """The length of each period in hours, in a year that is not a leap year."""
        if self._monthly:
            return np.asarray(24.0 * _DAYS_IN_MONTH.reshape(self.periods, -1).sum(axis=1))
        return np.full(self.periods, 24 * _DAYS[self.by] / self.periods)

    @property
    def _monthly(self) -> bool:
        return self.by == "year" and 12 % self.periods == 0

    def cycles(self, times: pd.DatetimeIndex) -> Ints:
        """The number of the cycle in which each time falls."""
        return np.asarray(times.to_period(_FREQUENCY[self.by]).astype("int64"), dtype=np.int64)

    def starts(self, cycles: Ints) -> pd.DatetimeIndex:
        return pd.PeriodIndex.from_ordinals(cycles, freq=_FREQUENCY[self.by]).start_time

    def labels(self, cycles: Ints) -> "pd.Index[int] | pd.Index[str]":
        starts = self.starts(cycles)
        return starts.year.astype("int64") if self.by == "year" else starts.strftime("%Y-%m-%d")

    def resolves(self, steps: Floats) -> Bools:
        """Whether readings so many seconds apart are fine enough for the periods."""
        return np.asarray(steps / 3600 <= self.hours.max() + 1e-9)

    def means(self, series: DatedSeries, cycles: Ints) -> tuple[Floats, Floats]:
        """The mean weighted by duration, and the number of missing readings, by cycle and period.

        A mean is NaN where too much is missing. A reading belongs to the period in which it starts.
        """
        cycle_of = self.cycles(series.times)
        start = self.starts(cycle_of)
        if self._monthly:
            period = (series.times.month.to_numpy() - 1) * self.periods // 12
        else:
            elapsed = (series.times - start) / (self.starts(cycle_of + 1) - start)
            period = np.floor(elapsed * self.periods + 1e-9).astype(int)
        row = pd.Index(cycles).get_indexer(pd.Index(cycle_of))
        used = (row >= 0) & self.resolves(series.steps)
        slot = np.asarray(row * self.periods + period)[used]
        steps, durations = series.steps[used], series.durations[used]
        length = np.tile(3600 * self.hours, len(cycles))

        finest, coarsest = length.copy(), np.ones(len(length))
        np.minimum.at(finest, slot, steps)
        np.maximum.at(coarsest, slot, steps)
        finest = np.where(finest == length, coarsest, finest)
        fitting = np.where(coarsest >= 28 * DAY.total_seconds(), np.round(length / coarsest), length / coarsest + 1e-9)
        expected = np.maximum(np.floor(fitting), 1) * coarsest
        covered = np.round(np.bincount(slot, durations, len(length)) / finest) * finest

        weights = durations / finest[slot]
        sums = np.bincount(slot, series.values[used] * weights, len(length))
        enough = covered / finest >= _LEAST_COVERED * (expected / finest)
        total_weights = np.bincount(slot, weights, len(length))
        means = np.divide(sums, total_weights, out=np.full(len(length), np.nan), where=enough)
        missing = np.ceil(np.maximum(expected - covered, 0) / coarsest - 1e-9)
        return means.reshape(len(cycles), -1), missing.reshape(len(cycles), -1)
