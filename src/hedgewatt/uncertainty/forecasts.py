"""Scenarios from history: today's forecast plus the errors that the forecast made on other days."""

import datetime
import math
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import InputError, counted, listing, warn
from hedgewatt.labels import SCENARIO, Labels, key, keys, match, typed
from hedgewatt.options import Count, Positive, Whole
from hedgewatt.tables.dated import Readings, require_one_clock
from hedgewatt.tables.sources import TimeOptions
from hedgewatt.tables.stamps import DAY
from hedgewatt.tables.table import Edge, Table
from hedgewatt.tables.values import Value, load, to_array
from hedgewatt.uncertainty.binding import Target, Uncertainty
from hedgewatt.uncertainty.distributions import Discrete


@dataclass(frozen=True, eq=False)
class ForecastErrors(Uncertainty):
    """One scenario per day of history: the forecast plus that day's error, clipped to between 0 and `capacity`.

    The parameter's first dimension is time, from midnight in steps of `step_hours`; a second one has a
    column in the histories for each label. Give today's `forecast`, or the `day` of `past_forecasts` that
    holds it. That day's own error is never used. A split made at random from `seed` gives `days` days
    to planning and keeps `held_out` others for evaluation; by default a quarter are kept.

    Each history is a file or a table, or a list of them. `stamps` says whether the times of both mark the "start" or
    the "end" of their intervals, where neither a heading nor a file's own keys do.
    """

    past_forecasts: Value
    past_actuals: Value
    _: KW_ONLY
    forecast: Value = None
    day: datetime.date | str | None = None
    capacity: Value = None
    days: Count | None = None
    held_out: Whole | None = None
    step_hours: Positive = 1
    seed: Whole = 0
    group: str | None = None
    stamps: Edge | None = None

    kind = "forecast-errors"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.forecast is None and self.day is None:
            raise InputError("Give today's forecast, or the day of past_forecasts that holds it.")
        if self.day is not None and not isinstance(typed(key(self.day)), pd.Timestamp):
            raise InputError(f'day is "{self.day}". Write it as 2020-07-06.')
        if DAY % self._step:
            raise InputError(f"step_hours is {self.step_hours:g}. It must divide a day.")

    @property
    def _step(self) -> pd.Timedelta:
        return pd.Timedelta(seconds=max(round(3600 * self.step_hours), 1))

    def _bind(self, target: Target) -> tuple[Target, Discrete]:
        if self.forecast is not None:
            target = target.settled({"forecast": self.forecast})
        forecasts = self._history(self.past_forecasts, target, "past_forecasts")
        actuals = self._history(self.past_actuals, target, "past_actuals")
        require_one_clock(forecasts, actuals)
        predicted = forecasts.averaged(self._step)
        target = self._settled(target, predicted)
        predicted = _series(predicted, target, forecasts.origin)
        actual = _series(actuals.averaged(self._step), target, actuals.origin)

        today = None if self.day is None else pd.Timestamp(self.day).normalize()
        forecast = self._forecast(target, predicted, today)
        capacity = self._capacity(target)
        fault = "the forecast is {:g}, outside the range from 0 to the capacity of {:g}. Correct one of them"
        target.refuse((forecast < 0) | (forecast > capacity), self.forecast, fault, forecast, capacity)
        dates, errors = self._errors(target, actual - predicted, today)
        values = np.clip(forecast + errors, 0, capacity)

        def listed(rows: Ints, source: str) -> Discrete:
            weights, parts = np.full(len(rows), 1 / len(rows)), np.zeros(len(forecast), dtype=np.int64)
            return Discrete(
                values[rows], weights, dates[rows], parts, np.zeros(len(parts)), capacity, source, self.group
            )

        planning, kept = self._split(len(dates), target.name)
        unseen = listed(kept, "the forecast errors of days kept out of planning") if len(kept) else None
        return target, replace(
            listed(planning, "the forecast errors of other days"), held_out=unseen, forecast=forecast
        )

    def _history(self, value: Value, target: Target, name: str) -> Readings:
        one_series = len(target.wanted or {}) == 1
        return Readings.of(value, target.called(name), TimeOptions(stamps=self.stamps), () if one_series else None)

    def _settled(self, target: Target, history: pd.DataFrame) -> Target:
        wanted = dict(target.wanted or {})
        if len(wanted) not in (1, 2):
            raise InputError(f"{target.name}: forecast errors need a dimension of time, and at most one other.")
        time, *others = wanted
        if wanted[time] is None:
            wanted[time] = pd.RangeIndex(1, DAY // self._step + 1)
        for dim in others:
            labels = wanted[dim]
            if labels is None:
                wanted[dim] = history.columns
            elif dim in target.partial and history.columns.isin(keys(labels)).any():
                wanted[dim] = labels[keys(labels).isin(history.columns)]
        return Target(target.name, wanted)

    def _windows(self, series: pd.DataFrame, starts: pd.DatetimeIndex, steps: int) -> Floats:
        moments = (starts.to_numpy()[:, None] + np.arange(steps) * self._step.to_timedelta64()).ravel()
        return np.asarray(series.reindex(moments).to_numpy(), dtype=float).reshape(len(starts), -1)

    def _forecast(self, target: Target, predicted: pd.DataFrame, today: pd.Timestamp | None) -> Floats:
        if self.forecast is not None or today is None:
            return target.read(self.forecast, "forecast")
        forecast: Floats = self._windows(predicted, pd.DatetimeIndex([today]), target.shape[0])[0]
        fault = f"there is no forecast for it on {key(today)}. Choose another day, or give forecast"
        target.refuse(np.isnan(forecast), self.past_forecasts, fault)
        return forecast

    def _capacity(self, target: Target) -> Floats:
        """A table of capacities may list a whole fleet: only the parameter's own labels are taken."""
        capacity = load(self.capacity, target.called("capacity"))
        if isinstance(capacity, Table) and len(target.coords) == 2 and capacity.chosen is not None:
            dim = str(target.coords[1].name)
            fleet = to_array(capacity, {dim: None}, target.called("capacity"))
            capacity = fleet[keys(fleet.indexes[dim]).isin(keys(target.coords[1]))]
        return target.read(capacity, "capacity", np.inf)

    def _errors(self, target: Target, errors: pd.DataFrame, today: pd.Timestamp | None) -> tuple[Labels, Floats]:
        """Horizons that do not overlap each other or today's, so that no error is seen twice."""
        length = math.ceil(target.shape[0] * self._step / DAY) * DAY
        covered = errors.dropna(how="all").index
        if covered.empty:
            raise InputError(
                f"{target.name}: past_forecasts and past_actuals have no time in common. Check their dates."
            )
        starts = pd.date_range(covered[0].normalize(), covered[-1].normalize(), freq=length)
        if today is not None:
            starts = starts[(starts <= today - length) | (starts >= today + length)]
        windows = self._windows(errors, starts, target.shape[0]) if len(starts) else np.empty((0, 0))
        whole = np.asarray(~np.isnan(windows).any(axis=1))
        if not whole.all():
            gaps = keys(starts[~whole])
            warn(f"{target.name}: left out {counted(len(gaps), 'day')} with gaps or repeats: {listing(gaps, 5)}.")
        return keys(starts[whole]).rename(SCENARIO), windows[whole]

    def _split(self, available: int, name: str) -> tuple[Ints, Ints]:
        held_out = self.held_out
        if held_out is None:
            held_out = available // 4 if self.days is None else max(available - self.days, 0)
        days = max(available - held_out, 1) if self.days is None else self.days
        if days + held_out > available:
            raise InputError(
                f"{name}: {days} days for planning and {held_out} held out need {days + held_out} whole days of "
                f"history, and there are {available}. Lower days or held_out, or give a longer history."
            )
        # From opposite ends, so that changing one number leaves the other set as it is.
        order = np.random.default_rng(self.seed).permutation(available)
        return np.sort(order[:days]), np.sort(order[available - held_out :])


def _series(history: pd.DataFrame, target: Target, where: str) -> pd.DataFrame:
    """The history's columns in the order of the parameter's second dimension."""
    if len(target.coords) == 2:
        return history.iloc[:, match(history.columns, target.coords[1], where)]
    if history.shape[1] > 1:
        raise InputError(
            f"{where}: {target.name} is one series, and this has the columns {listing(history.columns)}. "
            f'To pick one, write {{ file = "{where}", column = "{history.columns[0]}" }}.'
        )
    return history.set_axis([target.name], axis="columns")
