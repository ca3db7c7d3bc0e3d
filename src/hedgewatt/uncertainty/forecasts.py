"""Scenarios from history: today's forecast plus the errors that the forecast made on other days."""

import datetime
import math
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import InputError, counted, listing, warn
from hedgewatt.labels import SCENARIO, Labels, key, keys, match, typed
from hedgewatt.options import Count, NonNegativeInt, Positive
from hedgewatt.tables.dated import Readings, require_one_time_zone
from hedgewatt.tables.sources import TimeOptions
from hedgewatt.tables.stamps import DAY
from hedgewatt.tables.table import Edge, Table
from hedgewatt.tables.values import Value, load, to_array
from hedgewatt.uncertainty.binding import Target, Uncertainty
from hedgewatt.uncertainty.distributions import Discrete


@dataclass(frozen=True, eq=False)
class ForecastErrors(Uncertainty):
    """Scenarios from history: a forecast plus the error that the forecast made on each of some other days.

    Each scenario is clipped to between 0 and `capacity`. The parameter's first dimension is time, from midnight in
    steps of `step_hours`. If it has a second one, the histories have a column for each of its labels. The days of
    history are split at random into those for planning and those held out, on which plans are evaluated.

    Args:
        past_forecasts, past_actuals: The two histories, each a file or a table of dated values, or a list of them.
        forecast: The forecast for the horizon that is planned. Give this or `day`.
        day: The day that is planned, such as "2020-07-06". Its own error is never used. Without `forecast`, its
            forecast is read from `past_forecasts`.
        capacity: The largest value possible, in the parameter's unit. By default there is none.
        days: The number of days for planning. By default, all that are not held out.
        held_out: The number of days for evaluation. By default a quarter, or all the rest if `days` is given.
        step_hours: The length of a step in hours, which must divide a day. The histories are averaged to it.
        seed: The seed of the split.
        group: Parameters of one group share their scenarios, day by day. Different groups are independent.
        stamps: Whether the times of both histories mark the "start" or the "end" of their intervals, where neither
            a heading nor a file's own keys say so.

    Example:
        The forecast was 50 MW on three days that brought 40, 45 and 80 MW. For 60 MW, the errors give 50, 55 and 90.

        >>> days = pd.date_range("2030-01-01", periods=3)
        >>> forecasts, actuals = pd.Series(50.0, days), pd.Series([40.0, 45.0, 80.0], days)
        >>> errors = hw.ForecastErrors(forecasts, actuals, forecast=60, held_out=0, step_hours=24)
        >>> m = hw.Model()
        >>> wind = m.add_uncertain(errors, {"step": [1]}, name="wind")
        >>> sold = m.add_variables(name="sold")
        >>> firm = m.add_constraints(sold <= wind)
        >>> m.add_objective(sold, sense="max")
        >>> round(hw.solve(m, hw.Stochastic()).objective, 2)
        50.0
    """

    past_forecasts: Value
    past_actuals: Value
    _: KW_ONLY
    forecast: Value = None
    day: datetime.date | str | None = None
    capacity: Value = None
    days: Count | None = None
    held_out: NonNegativeInt | None = None
    step_hours: Positive = 1
    seed: NonNegativeInt = 0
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
            target = target.with_labels({"forecast": self.forecast})
        forecasts = self._history(self.past_forecasts, target, "past_forecasts")
        actuals = self._history(self.past_actuals, target, "past_actuals")
        require_one_time_zone(forecasts, actuals)
        predicted = forecasts.averaged(self._step)
        target = self._with_labels(target, predicted)
        predicted = _matched_columns(predicted, target, forecasts.origin)
        actual = _matched_columns(actuals.averaged(self._step), target, actuals.origin)

        today = None if self.day is None else pd.Timestamp(self.day).normalize()
        forecast = self._forecast(target, predicted, today)
        capacity = self._capacity(target)
        fault = "the forecast is {:g}, outside the range from 0 to the capacity of {:g}. Correct one of them"
        target.refuse((forecast < 0) | (forecast > capacity), self.forecast, fault, forecast, capacity)
        dates, errors = self._errors(target, actual - predicted, today)
        values = np.clip(forecast + errors, 0, capacity)

        def scenarios(rows: Ints, source: str) -> Discrete:
            weights = np.full(len(rows), 1 / len(rows))
            parts = np.zeros(len(forecast), dtype=np.int64)
            lower = np.zeros(len(forecast))
            return Discrete(values[rows], weights, dates[rows], parts, lower, capacity, source, self.group)

        train, test = self._split(len(dates), target.name)
        held_out = scenarios(test, "the forecast errors of days kept out of planning") if len(test) else None
        planning = scenarios(train, "the forecast errors of other days")
        return target, replace(planning, held_out=held_out, forecast=forecast)

    def _history(self, value: Value, target: Target, name: str) -> Readings:
        one_series = len(target.wanted or {}) == 1
        return Readings.of(value, target.field_name(name), TimeOptions(stamps=self.stamps), () if one_series else None)

    def _with_labels(self, target: Target, history: pd.DataFrame) -> Target:
        """The target with every label known: by default the steps of one day, and the history's columns."""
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
        """The values of `steps` steps from each start, as one flat row each, with NaN in the gaps."""
        moments = (starts.to_numpy()[:, None] + np.arange(steps) * self._step.to_timedelta64()).ravel()
        return np.asarray(series.reindex(moments).to_numpy(), dtype=float).reshape(len(starts), -1)

    def _forecast(self, target: Target, predicted: pd.DataFrame, today: pd.Timestamp | None) -> Floats:
        """The forecast as given, or else that of the planned day in the history."""
        if self.forecast is not None or today is None:
            return target.read(self.forecast, "forecast")
        forecast: Floats = self._windows(predicted, pd.DatetimeIndex([today]), target.shape[0])[0]
        fault = f"there is no forecast for it on {key(today)}. Choose another day, or give forecast"
        target.refuse(np.isnan(forecast), self.past_forecasts, fault)
        return forecast

    def _capacity(self, target: Target) -> Floats:
        """The capacity of each entry. A table may list a whole fleet, of which the parameter's labels are taken."""
        capacity = load(self.capacity, target.field_name("capacity"))
        if isinstance(capacity, Table) and len(target.coords) == 2 and capacity.chosen is not None:
            dim = str(target.coords[1].name)
            fleet = to_array(capacity, {dim: None}, target.field_name("capacity"))
            capacity = fleet[keys(fleet.indexes[dim]).isin(keys(target.coords[1]))]
        return target.read(capacity, "capacity", np.inf)

    def _errors(self, target: Target, errors: pd.DataFrame, today: pd.Timestamp | None) -> tuple[Labels, Floats]:
        """The first date and the errors of each past horizon without gaps.

        The horizons overlap neither each other nor the one that is planned, so that no error is used twice.
        """
        length = math.ceil(target.shape[0] * self._step / DAY) * DAY
        covered = errors.dropna(how="all").index
        if covered.empty:
            fault = "past_forecasts and past_actuals have no time in common"
            raise InputError(f"{target.name}: {fault}. Check their dates.")
        starts = pd.date_range(covered[0].normalize(), covered[-1].normalize(), freq=length)
        if today is not None:
            starts = starts[(starts <= today - length) | (starts >= today + length)]
        windows = self._windows(errors, starts, target.shape[0]) if len(starts) else np.empty((0, 0))
        complete = np.asarray(~np.isnan(windows).any(axis=1))
        if not complete.all():
            gaps = keys(starts[~complete])
            warn(f"{target.name}: left out {counted(len(gaps), 'day')} with gaps or repeats: {listing(gaps, 5)}.")
        return keys(starts[complete]).rename(SCENARIO), windows[complete]

    def _split(self, available: int, name: str) -> tuple[Ints, Ints]:
        """Split the days of history at random into those for planning and those held out."""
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


def _matched_columns(history: pd.DataFrame, target: Target, where: str) -> pd.DataFrame:
    """The history's columns in the order of the parameter's second dimension."""
    if len(target.coords) == 2:
        return history.iloc[:, match(history.columns, target.coords[1], where)]
    if history.shape[1] > 1:
        raise InputError(
            f"{where}: {target.name} is one series, and this has the columns {listing(history.columns)}. "
            f'To pick one, write {{ file = "{where}", column = "{history.columns[0]}" }}.'
        )
    return history.set_axis([target.name], axis="columns")
