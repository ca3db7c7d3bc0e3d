"""Time-series models of a history: SARIMA (Box and Jenkins 1976), and an autoregression about the seasonal mean."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import numpy as np
from scipy.special import ndtri

from hedgewatt.arrays import Floats
from hedgewatt.calibration.history import History
from hedgewatt.calibration.result import Calibration, coverage, labelled_covariance, training_length
from hedgewatt.errors import InputError, warn
from hedgewatt.labels import coords_of
from hedgewatt.options import NonNegativeInt, Within, checked
from hedgewatt.uncertainty.parametric import Autoregressive, Bounded

Level: TypeAlias = Annotated[float, Within(gt=0, lt=1)]
Orders: TypeAlias = Annotated[Sequence[NonNegativeInt], Within(min_length=3, max_length=3)]


@dataclass(frozen=True, eq=False)
class Forecast:
    """A prediction interval, `mean` plus or minus `half_width`, by period and series."""

    mean: Floats
    half_width: Floats


def interval_calibration(
    kind: str, history: History, checks: Sequence[Forecast], final: Forecast, effects: Mapping[str, Floats]
) -> Calibration:
    """The box of the `final` forecast, with the coverage of the forecasts `checks`.

    `checks` are for the last cycles of the history, each made from those before. `effects` are the fitted
    coefficients by series, and become the facts.
    """
    mean = np.array([check.mean.ravel() for check in checks])
    half_width = np.array([check.half_width.ravel() for check in checks])
    covered = coverage(history, len(history) - len(checks), mean - half_width, mean + half_width)
    series = [f" ({label})" for labels in coords_of(history.values)[2:] for label in labels] or [""]
    facts: dict[str, float] = {}
    for name, values in effects.items():
        for label, value in zip(series, values, strict=True):
            if not np.isnan(value):
                facts[name + label] = float(value)
    lower, upper = final.mean - final.half_width, final.mean + final.half_width
    uncertainty = Bounded(*map(history._labelled, (lower, upper, final.mean)))
    return Calibration(kind, uncertainty, {"kind": "box"}, covered, facts)


@checked
def sarima(
    history: History,
    *,
    order: Orders = (1, 0, 0),
    seasonal_order: Orders = (0, 1, 1),
    level: Level = 0.95,
    held_out: NonNegativeInt | None = None,
) -> Calibration:
    """Fit a seasonal ARIMA model, and give its prediction intervals for the year, week or day after the history.

    The season is one year, week or day. There is a constant, unless the series is differenced more than once. Each
    series is fitted on its own. It needs statsmodels: `pip install "hedgewatt[calibrate]"`.

    Args:
        history: The past outcomes, from `read_history`.
        order: The orders (p, d, q) of autoregression, differencing and moving average.
        seasonal_order: The same three orders at the lag of one season.
        level: The probability with which each entry lies in its interval.
        held_out: How many of the last years, weeks or days measure the coverage. By default a quarter, and at least 1.

    Returns:
        A Calibration with the intervals as `hw.Bounded`, and the fitted coefficients as facts.

    Example:
        White noise around a constant forecasts the mean:

        >>> inflow = pd.Series([90, 110] * 4, pd.date_range("2015", periods=8, freq="YS"))
        >>> history = hw.calibration.read_history(inflow, periods=1)
        >>> fit = hw.calibration.sarima(history, order=(0, 0, 0), seasonal_order=(0, 0, 0), held_out=0)
        >>> round(fit.uncertainty.mean.item()), round(fit.uncertainty.upper.item())  # 100 + 1.96 * 10
        (100, 120)
    """
    periods = history._calendar.periods
    if any(seasonal_order) and periods <= max(order[0], order[2], 1):
        raise InputError(f"A season of {periods} is too short for these orders. Raise periods, or lower the orders.")
    cycles_lost = seasonal_order[1] + max(seasonal_order[0], seasonal_order[2]) + (sum(order) + 1) // periods
    first = training_length(history, held_out, cycles_lost + 2, "This SARIMA model")
    numbers = history._cycles - history._cycles[0]
    quantile = ndtri((1 + level) / 2)
    series = np.full((numbers[-1] + 1, *history._cube.shape[1:]), np.nan)  # a cycle that was left out stays a gap
    series[numbers] = history._cube
    columns = series.reshape(-1, series.shape[-1]).T

    def forecasts(known: int, cycles: Sequence[int]) -> tuple[list[Forecast], dict[str, Floats]]:
        starts = [cycle * periods for cycle in cycles]
        fits = [_sarima(column, known * periods, starts, periods, order, seasonal_order) for column in columns]
        means, errors = np.stack([fit[:2] for fit in fits], axis=-1)
        names = dict.fromkeys(name for fit in fits for name in fit[2])
        effects = {name: np.array([fit[2].get(name, np.nan) for fit in fits]) for name in names}
        return [Forecast(mean, quantile * error) for mean, error in zip(means, errors, strict=True)], effects

    checks = forecasts(int(numbers[first]), numbers[first:].tolist())[0] if first < len(history) else []
    (final,), effects = forecasts(len(series), [len(series)])
    return interval_calibration("sarima", history, checks, final, effects)


def _sarima(
    values: Floats, known: int, starts: list[int], periods: int, order: Sequence[int], seasonal: Sequence[int]
) -> tuple[Floats, Floats, dict[str, float]]:
    """Fit the first `known` values, and forecast one cycle from each start, given the values before it.

    Returns the means and standard errors by start and period, and the AR and MA coefficients by name.
    """
    try:
        from statsmodels.tsa.statespace.sarimax import SARIMAX
    except ImportError:
        raise InputError('SARIMA needs statsmodels. Install it with: pip install "hedgewatt[calibrate]"') from None
    centre, std = np.nanmean(values[:known]), np.nanstd(values[:known])
    if not std:
        return np.full((len(starts), periods), centre), np.zeros((len(starts), periods)), {}
    standardised = (values - centre) / std  # its search and its diffuse start both assume numbers near one
    specification: dict[str, Any] = {
        "order": tuple(order),
        "seasonal_order": (*seasonal, periods if any(seasonal) else 0),
        "trend": "c" if order[1] + seasonal[1] <= 1 else "n",
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are about starting values, or about convergence, which is reported below
        # Differencing first halves the state, and so is much the quicker to fit. It cannot forecast the series itself.
        differenced = SARIMAX(standardised[:known], simple_differencing=True, **specification)
        fit = differenced.fit(disp=False, maxiter=200, cov_type="none")
        filtered = SARIMAX(standardised, **specification).filter(fit.params, cov_type="none")
        ahead = [filtered.get_prediction(start, start + periods - 1, dynamic=start < len(values)) for start in starts]
        means, errors = np.array([p.predicted_mean for p in ahead]), np.array([p.se_mean for p in ahead])
    if not np.isfinite(means + errors).all():
        raise InputError("This SARIMA model cannot be fitted to the history. Lower its orders.")
    if not fit.mle_retvals["converged"]:
        warn("The fit of the SARIMA model did not converge, so its intervals may be poor. Try lower orders.")
    named = zip(fit.model.param_names, fit.params, strict=True)
    return centre + std * means, std * errors, {name: value for name, value in named if name[:3] in ("ar.", "ma.")}


@checked
def autoregressive(
    history: History, *, order: NonNegativeInt = 1, level: Level = 0.95, held_out: NonNegativeInt | None = None
) -> Calibration:
    """Fit each period's mean, and one autoregression of the deviations from it that all series share.

    Args:
        history: The past outcomes, from `read_history`.
        order: The number of lags. It must be below the number of periods.
        level: The coverage is that of the intervals that hold each entry with this probability under the process.
        held_out: How many of the last years, weeks or days measure the coverage. By default a quarter, and at least 1.

    Returns:
        A Calibration with an `hw.Autoregressive` process, and the coefficient of each lag as a fact.

    Example:
        Half of each morning's deviation in load persists into the afternoon:

        >>> load = pd.Series([40, 55, 50, 60, 60, 65], pd.date_range("2024-01-01", periods=6, freq="12h"))
        >>> fit = hw.calibration.autoregressive(hw.calibration.read_history(load, by="day"), held_out=0)
        >>> round(fit.facts["lag 1"], 3)
        0.5
    """
    from scipy.signal import lfilter

    periods = history._calendar.periods
    if order >= periods:
        raise InputError(f"order is {order}, but there are only {periods} periods. Lower it.")
    first = training_length(history, held_out, 3, "An autoregression")
    mean, coefficients, covariance = _autoregression(history._cube[:first], order)
    response = lfilter([1.0], np.append(1, -coefficients), np.eye(periods)[0])
    half_width = ndtri((1 + level) / 2) * np.sqrt(np.outer(np.cumsum(response**2), np.diag(covariance)))
    covered = coverage(history, first, (mean - half_width).ravel(), (mean + half_width).ravel())

    mean, coefficients, covariance = _autoregression(history._cube, order)
    _, along, *series = coords_of(history.values)
    noise = labelled_covariance(covariance, series) if series else float(covariance[0, 0])
    uncertainty = Autoregressive(history._labelled(mean), coefficients.tolist(), noise, str(along.name))
    facts = {f"lag {lag}": float(value) for lag, value in enumerate(coefficients, 1)}
    return Calibration("autoregressive", uncertainty, None, covered, facts)


def _autoregression(outcomes: Floats, order: int) -> tuple[Floats, Floats, Floats]:
    """The mean, the coefficients and the covariance of the innovations, by least squares.

    Deviations before each cycle are zero, as in the process. Series are standardised, so that they count equally.
    """
    mean = outcomes.mean(axis=0)
    cycles, periods, series = outcomes.shape
    deviations = outcomes - mean
    scales = np.where(deviations.any(axis=(0, 1)), deviations.std(axis=(0, 1)), 1)
    padded = np.pad(deviations / scales, [(0, 0), (order, 0), (0, 0)])
    lags = np.zeros((outcomes.size, order))
    for lag in range(1, order + 1):
        lags[:, lag - 1] = padded[:, order - lag : order - lag + periods].ravel()
    coefficients = np.linalg.lstsq(lags, padded[:, order:].ravel(), rcond=None)[0]
    innovations = (padded[:, order:].ravel() - lags @ coefficients).reshape(-1, series) * scales
    return mean, coefficients, innovations.T @ innovations / ((cycles - 1) * periods - order / series)
