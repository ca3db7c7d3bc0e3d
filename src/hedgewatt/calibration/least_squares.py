"""Prediction intervals from a regression on trend, season and weather (Guigues 2009, section 4.3).

    value = trend * time + season[period] + heating * degrees below + cooling * degrees above + others + noise

Degrees are taken from each reading and then averaged, so a cold week counts in a mild month. Where the coming
weather is not given it is taken at its past mean, and the past variance of its effect widens the interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.arrays import Floats, Ints
from hedgewatt.calibration.cycles import Calendar, averaged_series
from hedgewatt.calibration.history import History
from hedgewatt.calibration.result import Calibration, training_length
from hedgewatt.calibration.time_series import Forecast, Level, interval_calibration
from hedgewatt.errors import InputError, listing, warn
from hedgewatt.options import NonNegativeInt, Number, checked
from hedgewatt.tables.dated import Readings
from hedgewatt.tables.values import Value

_LEAST_CYCLES = {"year": 3, "week": 3, "day": 14}
_LEAST_FREEDOM = 2
"""The fewest residual degrees of freedom: values beyond the number of coefficients."""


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
    held_out: NonNegativeInt | None = None,
) -> Calibration:
    """Regress on trend, season and weather, and give prediction intervals for the next year, week or day.

    Args:
        history: The past outcomes, from `read_history`.
        temperature: The column of the history's table from which heating and cooling degrees are taken.
        regressors: Other columns of that table, each of which enters linearly.
        weather: A dated table, or a History, with those columns for the coming year, week or day. If it is given, the
            held-out weather is taken as known too. By default the weather is at its past mean, and the past variance
            of its effect widens the intervals.
        heating_below, cooling_above: The temperatures at which heating and cooling begin, in the column's unit.
        level: The probability with which each entry lies in its interval.
        held_out: How many of the last years, weeks or days measure the coverage. By default a quarter, and at least 1.

    Returns:
        A Calibration with the intervals as `hw.Bounded`, and the trend and the effect of each regressor as facts.

    Example:
        >>> demand = pd.Series([101, 109, 120, 129, 141], pd.date_range("2020", periods=5, freq="YS"))
        >>> history = hw.calibration.read_history(demand, periods=1)
        >>> fit = hw.calibration.regression(history, held_out=0)
        >>> round(fit.facts["trend per year"], 3), round(fit.uncertainty.mean.item(), 3)
        (10.0, 150.0)
    """
    if heating_below > cooling_above:
        raise InputError(f"heating_below is {heating_below:g}, above cooling_above. Lower it.")
    others = [regressors] if isinstance(regressors, str) else list(regressors)
    terms = _Regressors(temperature, heating_below, cooling_above, others)
    calendar = history._calendar
    coefficients = 1 + len(terms.names) + _LEAST_FREEDOM + 6 * (calendar.by == "day")
    needed = max(_LEAST_CYCLES[calendar.by], 1 + -(-coefficients // calendar.periods))
    first = training_length(history, held_out, needed, "This regression")
    past = terms.of(history._readings, calendar, history._cycles)
    target = int(history._cycles[-1]) + 1
    coming = None
    if weather is not None:
        if not terms.names:
            raise InputError("weather is given, but nothing is regressed on it. Name temperature or regressors.")
        readings = weather._readings if isinstance(weather, History) else Readings.of(weather, "weather")
        cycles = calendar.cycles(readings.times)
        target = int(cycles[cycles >= target].min(initial=max(cycles.max(), target)))
        coming = terms.of(readings, calendar, np.array([target]))[0]

    checks = []
    for at in range(first, len(history)):
        known = None if coming is None else past[at]
        checks.append(_forecast(history._part(slice(at)), past[:at], int(history._cycles[at]), known, level)[0])
    final, effects = _forecast(history, past, target, coming, level)
    if redundant := [name for name, effect in zip(terms.names, effects[1:], strict=True) if np.isnan(effect).all()]:
        warn(f"Left out of the regression, as adding nothing to its other terms: {listing(redundant)}.")
    named = dict(zip([f"trend per {calendar.by}", *terms.names], effects, strict=True))
    return interval_calibration("regression", history, checks, final, named)


@dataclass(frozen=True)
class _Regressors:
    """The regressors besides trend and season: heating degrees, cooling degrees, and other columns."""

    temperature: str | None
    heating_below: float
    cooling_above: float
    others: list[str]

    @property
    def names(self) -> list[str]:
        return self.others if self.temperature is None else ["heating", "cooling", *self.others]

    def of(self, readings: Readings, calendar: Calendar, cycles: Ints) -> Floats:
        """The mean of each regressor, by cycle, period and regressor."""
        series = [(name, averaged_series(readings, name)) for name in self.others]
        if (name := self.temperature) is not None:
            degrees = averaged_series(readings, name)
            beyond = (self.heating_below - degrees.values, degrees.values - self.cooling_above)
            series = [*((name, replace(degrees, values=np.maximum(part, 0))) for part in beyond), *series]
        values = np.empty((len(cycles), calendar.periods, len(series)))
        for at, (name, column) in enumerate(series):
            values[..., at] = calendar.means(column, cycles)[0]
            if (gaps := np.isnan(values[..., at]).any(axis=1)).any():
                where = listing(calendar.labels(cycles[gaps]), 5)
                raise InputError(f"{readings.origin}: {name} is missing, or has gaps, in {where}. Fill it in.")
        return values


def _design_matrix(calendar: Calendar, cycles: Ints, origin: int, weather: Floats) -> Floats:
    """The design matrix. It has a row for each cycle and period, and columns for season, weekday, time and weather."""
    periods = calendar.periods
    columns: list[Floats] = [np.tile(np.eye(periods), (len(cycles), 1))]
    if calendar.by == "day":
        columns.append(np.repeat(np.eye(7)[calendar.starts(cycles).day_of_week, 1:], periods, axis=0))
    time = (cycles[:, None] - origin + np.arange(periods) / periods).ravel()
    return np.column_stack([*columns, time, weather.reshape(len(time), -1)])


def _forecast(
    history: History, past: Floats, cycle: int, coming: Floats | None, level: float
) -> tuple[Forecast, Floats]:
    """The forecast for one cycle, and by series the coefficients of time and of each regressor (NaN if left out)."""
    from scipy.stats import t as student

    calendar, cycles = history._calendar, history._cycles
    terms = past.shape[-1]
    design = _design_matrix(calendar, cycles, int(cycles[0]), past)
    used = _independent(design)
    values = history._cube.reshape(len(design), -1)
    inverse = np.linalg.pinv(design[:, used])
    effects = np.zeros((design.shape[1], values.shape[1]))
    effects[used] = inverse @ values
    freedom = len(design) - used.sum()
    noise = ((values - design @ effects) ** 2).sum(axis=0) / freedom

    ahead = _design_matrix(calendar, np.array([cycle]), int(cycles[0]), past.mean(axis=0) if coming is None else coming)
    variance = np.outer(1 + ((ahead[:, used] @ inverse) ** 2).sum(axis=1), noise)
    if coming is None and terms:
        weather_variance = (past @ effects[-terms:]).var(axis=0, ddof=1) * (1 + 1 / len(cycles))
        denominator = variance**2 / freedom + weather_variance**2 / (len(cycles) - 1)
        variance = variance + weather_variance
        # The effective degrees of freedom of a sum of two variances (Satterthwaite 1946).
        freedom = np.divide(variance**2, denominator, out=np.ones_like(denominator), where=denominator > 0)
    half_width = student.ppf((1 + level) / 2, freedom) * np.sqrt(variance)
    return Forecast(ahead @ effects, half_width), np.where(used[:, None], effects, np.nan)[-1 - terms :]


def _independent(design: Floats) -> np.ndarray:
    """Mark the columns that are linearly independent of those before them, by Gram-Schmidt."""
    basis = np.empty((len(design), 0))
    used = np.zeros(design.shape[1], dtype=bool)
    for at, column in enumerate(design.T):
        residual = column - basis @ (basis.T @ column)
        if (norm := np.linalg.norm(residual)) > 1e-8 * np.linalg.norm(column):
            basis = np.column_stack([basis, residual / norm])
            used[at] = True
    return used
