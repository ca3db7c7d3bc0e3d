"""A history cut into years, weeks or days, each of which is one past outcome of a parameter."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Floats, Ints
from hedgewatt.calibration.readings import Calendar, Cycle, averaged_trace
from hedgewatt.errors import InputError, counted, listing, warn
from hedgewatt.labels import SCENARIO, key, typed
from hedgewatt.options import Count, Number, checked
from hedgewatt.tables.dated import DatedSeries, Readings
from hedgewatt.tables.sources import TimeOptions
from hedgewatt.tables.stamps import DAY
from hedgewatt.tables.steps import in_words
from hedgewatt.tables.table import Edge
from hedgewatt.tables.values import Value


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """`values` has the dimension `scenario`, oldest first, then that of the periods, then any of the series."""

    values: xr.DataArray
    _cycles: Ints
    _calendar: Calendar
    _readings: Readings

    @property
    def hours(self) -> xr.DataArray:
        """The length of each period."""
        return xr.DataArray(self._calendar.hours, [self.values.indexes[self.values.dims[1]]], name="hours")

    def split(self, at: int | str | datetime.date) -> tuple["History", "History"]:
        """The history before the year or date `at`, and the rest."""
        moment = typed(key(at))
        if isinstance(moment, int) and 1700 <= moment <= 2200:
            moment = pd.Timestamp(moment, 1, 1)
        if not isinstance(moment, pd.Timestamp):
            raise InputError(f'The history cannot be split at "{at}". Write a year, or a date such as 2020-07-06.')
        before = int((self._cycles < self._calendar.cycles(pd.DatetimeIndex([moment.tz_localize(None)]))[0]).sum())
        return self._part(slice(before)), self._part(slice(before, None))

    def __len__(self) -> int:
        return len(self._cycles)

    def __repr__(self) -> str:
        return f"<History of {self._span}, in {counted(self._calendar.periods, 'period')}>"

    @property
    def _span(self) -> str:
        labels = self.values.indexes[SCENARIO]
        return counted(len(self), self._calendar.by) + (f", {labels[0]} to {labels[-1]}" if len(self) else "")

    @property
    def _cube(self) -> Floats:
        """By cycle, period and series."""
        return self.values.values.reshape(len(self), self._calendar.periods, -1)

    @property
    def _flat(self) -> Floats:
        return self.values.values.reshape(len(self), -1)

    def _part(self, rows: slice) -> "History":
        return replace(self, values=self.values[rows], _cycles=self._cycles[rows])

    def _labelled(self, entries: Floats) -> xr.DataArray:
        """One number for each entry of a cycle."""
        template = self.values.isel({SCENARIO: 0}, drop=True)
        return template.copy(data=entries.reshape(template.shape))


@checked
def read_history(
    source: Value,
    columns: str | Sequence[str] | None = None,
    *,
    by: Cycle = "year",
    periods: Count | None = None,
    dim: str = "period",
    across: str | None = None,
    energy: bool = False,
    factor: Number = 1,
    where: Mapping[str, str | int | float] | None = None,
    time: str | None = None,
    stamps: Edge | None = None,
) -> History:
    """Average dated readings over the `periods` of each year, week or day, which are labelled from 1 along `dim`.

    `source` is a file or a table, a list of them, or a pattern such as "load-*.csv". Several `columns` are the labels
    of a dimension `across`. Each mean is weighted by duration and multiplied by `factor`, and with `energy` by its
    period's hours too. A year, week or day with a gap is left out, with a warning.

    `where` picks the rows of one series, as in {"zone": "north"}. `time` names the column of dates among several, and
    `stamps` says whether a time marks the "start" or the "end" of its interval, where the heading does not.
    """
    if len({SCENARIO, dim, across}) < 3:
        raise InputError(f'dim and across must differ from each other and from "{SCENARIO}". Rename one.')
    asked = list(dict.fromkeys([columns] if columns and isinstance(columns, str) else columns or ()))
    timing = TimeOptions(where=where, time=time, stamps=stamps)
    readings = Readings.of(source, "The history", timing, asked if across is None else None)
    origin, headings = readings.origin, asked or readings.headings
    if len(headings) > 1 and across is None:
        raise InputError(
            f"{origin} has the columns {listing(headings)}. Choose one, or name the dimension that they are "
            'labels of, as in across = "reservoir".'
        )
    traces = [averaged_trace(readings, heading) for heading in headings]
    calendar = _calendar(readings, traces, by, periods)
    first, last = calendar.cycles(readings.times[[0, -1]])
    cycles = np.arange(first, last + 1)
    parts = [calendar.means(trace, cycles) for trace in traces]
    means, missing = (np.stack(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    whole, labels = ~np.isnan(means).any(axis=(1, 2)), calendar.labels(cycles)
    if not whole.any():
        raise InputError(f"{origin}: no {by} is whole in {listing(headings)}. Give at least one without gaps.")
    if not whole.all():
        warn(f"{origin}: left out {counted(int((~whole).sum()), by)} with gaps: {listing(labels[~whole], 5)}.")
    if lacking := int(missing[whole].sum()):
        warn(f"{origin}: some periods lack a few readings, {lacking:,} in all, and are the mean of the others.")

    means = means[whole] * factor * (calendar.hours[:, None] if energy else 1)
    coords = [labels[whole].rename(SCENARIO), pd.RangeIndex(1, calendar.periods + 1, name=dim)]
    if across is None:
        return History(xr.DataArray(means[..., 0], coords), cycles[whole], calendar, readings)
    return History(xr.DataArray(means, [*coords, pd.Index(headings, name=across)]), cycles[whole], calendar, readings)


def _calendar(readings: Readings, traces: list[DatedSeries], by: Cycle, periods: int | None) -> Calendar:
    """By default a day has hours, or as many periods as the step that holds for longest allows."""
    steps = np.concatenate([trace.steps for trace in traces])
    steps = steps if len(steps) else readings.steps
    distinct, counts = np.unique(steps, return_counts=True)
    usual = distinct[np.argmax(distinct * counts)]
    defaults = {"year": 12, "week": 7, "day": int(np.clip(DAY.total_seconds() // usual, 1, 24))}
    calendar = Calendar(by, periods or defaults[by])
    wanted = f"{counted(calendar.periods, 'period')} a {by}"
    if not calendar.resolves(steps).any():
        raise InputError(
            f"{readings.origin}: its readings are {steps.min() / 3600:g} hours apart, too far for {wanted}. "
            "Lower periods, or give a finer history."
        )
    for trace in traces:
        if (coarse := ~calendar.resolves(trace.steps)).any():
            readings.say(
                f"from {key(trace.times[coarse][0])} to {key(trace.times[coarse][-1])} its readings are "
                f"{in_words(trace.steps[coarse][0])} apart, too far for {wanted}. To use them, lower periods."
            )
    return calendar
