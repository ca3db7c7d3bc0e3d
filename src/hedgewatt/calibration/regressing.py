"""Prediction intervals from a regression on trend, season and weather (Guigues 2009, section 4.3).

    value = trend * time + season[period] + heating * degrees below + cooling * degrees above + others + noise

Degrees are taken from each reading and then averaged, so a cold week counts in a mild month. Where the coming
weather is not given it is taken at its past mean, and the past variance of its effect widens the interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.arrays import Floats, Ints
from hedgewatt.calibration.forecasts import Forecast, Level, intervals
from hedgewatt.calibration.history import History
from hedgewatt.calibration.readings import Calendar, averaged_trace
from hedgewatt.calibration.result import Calibration, fitted_on
from hedgewatt.errors import InputError, listing, warn
from hedgewatt.options import Number, Whole, checked
from hedgewatt.tables.dated import Readings
from hedgewatt.tables.values import Value

_LEAST = {"year": 3, "week": 3, "day": 14}
_SPARE = 2
"""The fewest values beyond the number of coefficients."""


@checked
def regression(
    history: History,
    *,
    temperature: str | None = None,
    regressors: str | Sequence[str] = (),
    weather: Value = None,
    heating_below: Number = 15,
    cooling_above: Number = 22,
    level: Level = 0.95,
    held_out: Whole | None = None,
) -> Calibration:
    """For the year, week or day after the history: a range that holds each entry with probability `level`.

    `temperature` and `regressors` are other columns of the history's table. `weather` is a dated table, or a
    History, with those columns for the coming cycle. If it is given, the held-out weather is taken as known too.
    """
    if heating_below > cooling_above:
        raise InputError(f"heating_below is {heating_below:g}, above cooling_above. Lower it.")
    others = [regressors] if isinstance(regressors, str) else list(regressors)
    terms, calendar = _Terms(temperature, heating_below, cooling_above, others), history._calendar
    coefficients = 1 + len(terms.names) + _SPARE + 6 * (calendar.by == "day")
    needed = max(_LEAST[calendar.by], 1 + -(-coefficients // calendar.periods))
    first = fitted_on(history, held_out, needed, "This regression")
    past = terms.of(history._readings, calendar, history._cycles)
    target, coming = int(history._cycles[-1]) + 1, None
    if weather is not None:
        if not terms.names:
            raise InputError("weather is given, but nothing is regressed on it. Name temperature or regressors.")
        readings = weather._readings if isinstance(weather, History) else Readings.of(weather, "weather")
        cycles = calendar.cycles(readings.times)
        target = int(cycles[cycles >= target].min(initial=max(cycles.max(), target)))
        coming = terms.of(readings, calendar, np.array([target]))[0]

    def forecast(known: int, cycle: int, given: Floats | None) -> tuple[Forecast, Floats]:
        return _forecast(history._part(slice(known)), past[:known], cycle, given, level)

    checks = [
        forecast(at, int(history._cycles[at]), None if coming is None else past[at])[0]
        for at in range(first, len(history))
    ]
    final, effects = forecast(len(history), target, coming)
    if idle := [name for name, effect in zip(terms.names, effects[1:], strict=True) if np.isnan(effect).all()]:
        warn(f"Left out of the regression, as adding nothing to its other terms: {listing(idle)}.")
    named = dict(zip([f"trend per {calendar.by}", *terms.names], effects, strict=True))
    return intervals("regression", history, checks, final, named)


@dataclass(frozen=True)
class _Terms:
    temperature: str | None
    heating_below: float
    cooling_above: float
    others: list[str]

    @property
    def names(self) -> list[str]:
        return ["heating", "cooling"] * (self.temperature is not None) + self.others

    def of(self, readings: Readings, calendar: Calendar, cycles: Ints) -> Floats:
        """By cycle, period and term."""
        series = [(name, averaged_trace(readings, name)) for name in self.others]
        if (name := self.temperature) is not None:
            degrees = averaged_trace(readings, name)
            beyond = (self.heating_below - degrees.values, degrees.values - self.cooling_above)
            series = [*((name, replace(degrees, values=np.maximum(part, 0))) for part in beyond), *series]
        values = np.empty((len(cycles), calendar.periods, len(series)))
        for at, (name, column) in enumerate(series):
            values[..., at] = calendar.means(column, cycles)[0]
            if (gaps := np.isnan(values[..., at]).any(axis=1)).any():
                where = listing(calendar.labels(cycles[gaps]), 5)
                raise InputError(f"{readings.origin}: {name} is missing, or has gaps, in {where}. Fill it in.")
        return values


def _design(calendar: Calendar, cycles: Ints, origin: int, weather: Floats) -> Floats:
    """A row for each cycle and period: its season, any weekday, its time, and the weather's terms."""
    periods = calendar.periods
    columns: list[Floats] = [np.tile(np.eye(periods), (len(cycles), 1))]
    if calendar.by == "day":
        columns.append(np.repeat(np.eye(7)[calendar.starts(cycles).day_of_week, 1:], periods, axis=0))
    time = (cycles[:, None] - origin + np.arange(periods) / periods).ravel()
    return np.column_stack([*columns, time, weather.reshape(len(time), -1)])


def _forecast(
    history: History, past: Floats, cycle: int, coming: Floats | None, level: float
) -> tuple[Forecast, Floats]:
    """The forecast, and by series the effects of time and of each term: NaN for one that was left out."""
    from scipy.stats import t as student

    calendar, cycles, terms = history._calendar, history._cycles, past.shape[-1]
    design = _design(calendar, cycles, int(cycles[0]), past)
    used = _independent(design)
    values, inverse = history._cube.reshape(len(design), -1), np.linalg.pinv(design[:, used])
    effects = np.zeros((design.shape[1], values.shape[1]))
    effects[used] = inverse @ values
    freedom = len(design) - used.sum()
    noise = ((values - design @ effects) ** 2).sum(axis=0) / freedom

    ahead = _design(calendar, np.array([cycle]), int(cycles[0]), past.mean(axis=0) if coming is None else coming)
    variance = np.outer(1 + ((ahead[:, used] @ inverse) ** 2).sum(axis=1), noise)
    if coming is None and terms:
        swing = (past @ effects[-terms:]).var(axis=0, ddof=1) * (1 + 1 / len(cycles))
        doubt = variance**2 / freedom + swing**2 / (len(cycles) - 1)
        variance = variance + swing
        freedom = np.divide(variance**2, doubt, out=np.ones_like(doubt), where=doubt > 0)  # Satterthwaite (1946)
    reach = student.ppf((1 + level) / 2, freedom) * np.sqrt(variance)
    return Forecast(ahead @ effects, reach), np.where(used[:, None], effects, np.nan)[-1 - terms :]


def _independent(design: Floats) -> np.ndarray:
    """The columns that are no combination of those before them."""
    basis, used = np.empty((len(design), 0)), np.zeros(design.shape[1], dtype=bool)
    for at, column in enumerate(design.T):
        rest = column - basis @ (basis.T @ column)
        if (size := np.linalg.norm(rest)) > 1e-8 * np.linalg.norm(column):
            basis, used[at] = np.column_stack([basis, rest / size]), True
    return used
