"""A history cut into years, weeks or days, each of which is one past outcome of a parameter."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Floats, Ints
from hedgewatt.calibration.cycles import Calendar, Cycle, averaged_series
from hedgewatt.errors import InputError, counted, listing, warn
from hedgewatt.labels import SCENARIO, key, typed
from hedgewatt.options import Count, Number, checked
from hedgewatt.tables.dated import DatedSeries, Readings
from hedgewatt.tables.sources import TimeOptions
from hedgewatt.tables.stamps import DAY
from hedgewatt.tables.table import Edge
from hedgewatt.tables.values import Value


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """Past outcomes of a parameter, one for each complete year, week or day. Make one with `read_history`.

    `len(history)` is the number of outcomes.

    Attributes:
        values: An array over `scenario`, oldest first, then the periods, then the series if there are several.

    Example:
        >>> load = pd.Series([40, 60, 50, 70], pd.date_range("2024-01-01", periods=4, freq="12h"))
        >>> history = hw.calibration.read_history(load, by="day")
        >>> len(history), history.values.sel(scenario="2024-01-02").values.tolist()
        (2, [50.0, 70.0])
    """

    values: xr.DataArray
    _cycles: Ints
    _calendar: Calendar
    _readings: Readings

    @property
    def hours(self) -> xr.DataArray:
        """The length of each period in hours, in a year that is not a leap year."""
        return xr.DataArray(self._calendar.hours, [self.values.indexes[self.values.dims[1]]], name="hours")

    def split(self, at: int | str | datetime.date) -> tuple["History", "History"]:
        """Split the history in two, such as one part to fit and one to evaluate plans on out of sample.

        Args:
            at: A year or a date. The year, week or day in which it falls begins the second part.

        Returns:
            The history before `at`, and the rest.

        Example:
            >>> inflow = pd.Series([90, 110, 100, 120], pd.date_range("2020", periods=4, freq="YS"))
            >>> early, late = hw.calibration.read_history(inflow, periods=1).split(2023)
            >>> len(early), len(late)
            (3, 1)
        """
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
        """The extent of the history in words, such as "4 years, 2020 to 2023"."""
        labels = self.values.indexes[SCENARIO]
        return counted(len(self), self._calendar.by) + (f", {labels[0]} to {labels[-1]}" if len(self) else "")

    @property
    def _cube(self) -> Floats:
        """The values by cycle, period and series. A cycle is one year, week or day."""
        return self.values.values.reshape(len(self), self._calendar.periods, -1)

    @property
    def _flat(self) -> Floats:
        """The values with one row for each cycle."""
        return self.values.values.reshape(len(self), -1)

    def _part(self, rows: slice) -> "History":
        return replace(self, values=self.values[rows], _cycles=self._cycles[rows])

    def _labelled(self, entries: Floats) -> xr.DataArray:
        """Label one number for each entry of a cycle by period and series."""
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
    """Read dated readings, and average them over the periods of each year, week or day.

    Each mean is weighted by the duration of the readings. A year, week or day with a gap is left out, with a
    warning.

    Args:
        source: A file or a table, a list of them, or a pattern such as "load-*.csv".
        columns: The heading of the series to read, or several. By default, all that hold numbers.
        by: What makes one outcome: a "year", a "week" from Monday, or a "day".
        periods: How many periods an outcome has. By default 12 a year, 7 a week, and 24 a day, or fewer if the
            readings are more than an hour apart. They are equal, but calendar months where their number divides 12.
        dim: The name of the dimension of the periods, which are labelled from 1.
        across: The name of the dimension that the columns are labels of. Several columns need it.
        energy: Whether to multiply each mean by the hours of its period, as from MW to MWh.
        factor: A multiplier for all values, to convert units.
        where: The rows of one series in a table of several, as in {"zone": "north"}.
        time: The heading of the column of dates, where there are several.
        stamps: Whether a time marks the "start" or the "end" of its interval. By default the heading and the times
            decide.

    Returns:
        A History with one scenario for each complete year, week or day.

    Example:
        >>> load = pd.Series([40, 60, 80, 100], pd.date_range("2024-01-01", periods=4, freq="6h"))  # MW
        >>> history = hw.calibration.read_history(load, by="day", periods=2, energy=True)
        >>> history.values.values.tolist()  # 12 hours at 50 MW, and 12 at 90 MW
        [[600.0, 1080.0]]
    """
    if len({SCENARIO, dim, across}) < 3:
        raise InputError(f'dim and across must differ from each other and from "{SCENARIO}". Rename one.')
    asked = list(dict.fromkeys([columns] if columns and isinstance(columns, str) else columns or ()))
    timing = TimeOptions(where=where, time=time, stamps=stamps)
    readings = Readings.of(source, "The history", timing, asked if across is None else None)
    origin = readings.origin
    headings = asked or readings.headings
    if len(headings) > 1 and across is None:
        raise InputError(
            f"{origin} has the columns {listing(headings)}. Choose one, or name the dimension that they are "
            'labels of, as in across = "reservoir".'
        )
    all_series = [averaged_series(readings, heading) for heading in headings]
    calendar = _calendar(readings, all_series, by, periods)
    first, last = calendar.cycles(readings.times[[0, -1]])
    cycles = np.arange(first, last + 1)
    parts = [calendar.means(series, cycles) for series in all_series]
    means, missing = (np.stack(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    complete = ~np.isnan(means).any(axis=(1, 2))
    labels = calendar.labels(cycles)
    if not complete.any():
        raise InputError(f"{origin}: no {by} is whole in {listing(headings)}. Give at least one without gaps.")
    if not complete.all():
        warn(f"{origin}: left out {counted(int((~complete).sum()), by)} with gaps: {listing(labels[~complete], 5)}.")
    if lacking := int(missing[complete].sum()):
        warn(f"{origin}: some periods lack a few readings, {lacking:,} in all, and are the mean of the others.")

    means = means[complete] * factor * (calendar.hours[:, None] if energy else 1)
    coords = [labels[complete].rename(SCENARIO), pd.RangeIndex(1, calendar.periods + 1, name=dim)]
    if across is None:
        means = means[..., 0]
    else:
        coords.append(pd.Index(headings, name=across))
    return History(xr.DataArray(means, coords), cycles[complete], calendar, readings)


def _calendar(readings: Readings, all_series: list[DatedSeries], by: Cycle, periods: int | None) -> Calendar:
    """The calendar of periods, checked against the steps of the readings.

    By default a day has hours, or as many periods as the step that holds for longest allows.
    """
    steps = np.concatenate([series.steps for series in all_series])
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
    consequence = f"too far for {wanted}. To use them, lower periods."
    for series in all_series:
        readings.warn_of_coarse(series.times, series.steps, ~calendar.resolves(series.steps), consequence)
    return calendar
