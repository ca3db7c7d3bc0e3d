"""Time-series models of a history: SARIMA (Box and Jenkins 1976), and an autoregression about the seasonal mean."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import numpy as np
from scipy.special import ndtri

from hedgewatt.arrays import Floats
from hedgewatt.calibration.history import History
from hedgewatt.calibration.result import Calibration, coverage, fitted_on, square
from hedgewatt.errors import InputError, warn
from hedgewatt.labels import coords_of
from hedgewatt.options import Whole, Within, checked
from hedgewatt.uncertainty.parametric import Autoregressive, Bounded

Level: TypeAlias = Annotated[float, Within(gt=0, lt=1)]
Orders: TypeAlias = Annotated[Sequence[Whole], Within(min_length=3, max_length=3)]


@dataclass(frozen=True, eq=False)
class Forecast:
    """By period and series: the interval is `mean`, give or take `reach`."""

    mean: Floats
    reach: Floats


def intervals(
    kind: str, history: History, checks: Sequence[Forecast], final: Forecast, effects: Mapping[str, Floats]
) -> Calibration:
    """`checks` are for the last cycles of the history, each made from those before. `effects` are by series."""
    mean, reach = (np.array([getattr(check, part).ravel() for check in checks]) for part in ("mean", "reach"))
    covered = coverage(history, len(history) - len(checks), mean - reach, mean + reach)
    series = [f" ({label})" for labels in coords_of(history.values)[2:] for label in labels] or [""]
    facts = {
        name + label: float(value)
        for name, values in effects.items()
        for label, value in zip(series, values, strict=True)
        if not np.isnan(value)
    }
    law = Bounded(*map(history._labelled, (final.mean - final.reach, final.mean + final.reach, final.mean)))
    return Calibration(kind, law, {"kind": "box"}, covered, facts)


@checked
def sarima(
    history: History,
    *,
    order: Orders = (1, 0, 0),
    seasonal_order: Orders = (0, 1, 1),
    level: Level = 0.95,
    held_out: Whole | None = None,
) -> Calibration:
    """For the year, week or day after the history: a range that holds each entry with probability `level`.

    The orders are of autoregression, differencing and moving average. The season is one year, week or day. There is
    a constant, unless the series is differenced more than once. Each series is fitted on its own.
    """
    periods = history._calendar.periods
    if any(seasonal_order) and periods <= max(order[0], order[2], 1):
        raise InputError(f"A season of {periods} is too short for these orders. Raise periods, or lower the orders.")
    lost = seasonal_order[1] + max(seasonal_order[0], seasonal_order[2]) + (sum(order) + 1) // periods
    first = fitted_on(history, held_out, lost + 2, "This SARIMA model")
    numbers, spread = history._cycles - history._cycles[0], ndtri((1 + level) / 2)
    series = np.full((numbers[-1] + 1, *history._cube.shape[1:]), np.nan)  # a cycle that was left out stays a gap
    series[numbers] = history._cube
    columns = series.reshape(-1, series.shape[-1]).T

    def forecasts(known: int, cycles: Sequence[int]) -> tuple[list[Forecast], dict[str, Floats]]:
        starts = [cycle * periods for cycle in cycles]
        fits = [_sarima(column, known * periods, starts, periods, order, seasonal_order) for column in columns]
        means, errors = np.stack([fit[:2] for fit in fits], axis=-1)
        names = dict.fromkeys(name for fit in fits for name in fit[2])
        effects = {name: np.array([fit[2].get(name, np.nan) for fit in fits]) for name in names}
        return [Forecast(mean, spread * error) for mean, error in zip(means, errors, strict=True)], effects

    checks = forecasts(int(numbers[first]), numbers[first:].tolist())[0] if first < len(history) else []
    (final,), effects = forecasts(len(series), [len(series)])
    return intervals("sarima", history, checks, final, effects)


def _sarima(
    values: Floats, known: int, starts: list[int], periods: int, order: Sequence[int], seasonal: Sequence[int]
) -> tuple[Floats, Floats, dict[str, float]]:
    """Fit the first `known` values. Forecast a cycle from each start and the values before it, with its errors."""
    try:
        from statsmodels.tsa.statespace.sarimax import SARIMAX
    except ImportError:
        raise InputError('SARIMA needs statsmodels. Install it with: pip install "hedgewatt[calibrate]"') from None
    middle, unit = np.nanmean(values[:known]), np.nanstd(values[:known])
    if not unit:
        return np.full((len(starts), periods), middle), np.zeros((len(starts), periods)), {}
    plain = (values - middle) / unit  # its search and its diffuse start both assume numbers near one
    form: dict[str, Any] = {
        "order": tuple(order),
        "seasonal_order": (*seasonal, periods if any(seasonal) else 0),
        "trend": "c" if order[1] + seasonal[1] <= 1 else "n",
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are about starting values, or about convergence, which is said below
        # Differencing first halves the state, and so is much the quicker to fit. It cannot forecast the series itself.
        fit = SARIMAX(plain[:known], simple_differencing=True, **form).fit(disp=False, maxiter=200, cov_type="none")
        whole = SARIMAX(plain, **form).filter(fit.params, cov_type="none")
        ahead = [whole.get_prediction(start, start + periods - 1, dynamic=start < len(plain)) for start in starts]
        means, errors = np.array([p.predicted_mean for p in ahead]), np.array([p.se_mean for p in ahead])
    if not np.isfinite(means + errors).all():
        raise InputError("This SARIMA model cannot be fitted to the history. Lower its orders.")
    if not fit.mle_retvals["converged"]:
        warn("The fit of the SARIMA model did not converge, so its intervals may be poor. Try lower orders.")
    named = zip(fit.model.param_names, fit.params, strict=True)
    return middle + unit * means, unit * errors, {name: value for name, value in named if name[:3] in ("ar.", "ma.")}


@checked
def autoregressive(
    history: History, *, order: Whole = 1, level: Level = 0.95, held_out: Whole | None = None
) -> Calibration:
    """Each period's mean, and one autoregression of the deviations from it, shared by all series.

    The coverage is that of the ranges which hold each entry with probability `level` under the fitted process.
    """
    from scipy.signal import lfilter

    periods = history._calendar.periods
    if order >= periods:
        raise InputError(f"order is {order}, but there are only {periods} periods. Lower it.")
    first = fitted_on(history, held_out, 3, "An autoregression")
    mean, coefficients, covariance = _autoregression(history._cube[:first], order)
    response = lfilter([1.0], np.append(1, -coefficients), np.eye(periods)[0])
    reach = ndtri((1 + level) / 2) * np.sqrt(np.outer(np.cumsum(response**2), np.diag(covariance)))
    covered = coverage(history, first, (mean - reach).ravel(), (mean + reach).ravel())

    mean, coefficients, covariance = _autoregression(history._cube, order)
    _, along, *series = coords_of(history.values)
    noise = square(covariance, series) if series else float(covariance[0, 0])
    law = Autoregressive(history._labelled(mean), coefficients.tolist(), noise, str(along.name))
    facts = {f"lag {lag}": float(value) for lag, value in enumerate(coefficients, 1)}
    return Calibration("autoregressive", law, None, covered, facts)


def _autoregression(cube: Floats, order: int) -> tuple[Floats, Floats, Floats]:
    """Least squares, with deviations of zero before each cycle, as the process has. Series count equally."""
    mean, (cycles, periods, series) = cube.mean(axis=0), cube.shape
    deviations = cube - mean
    units = np.where(deviations.any(axis=(0, 1)), deviations.std(axis=(0, 1)), 1)
    padded = np.pad(deviations / units, [(0, 0), (order, 0), (0, 0)])
    lags = np.zeros((cube.size, order))
    for lag in range(1, order + 1):
        lags[:, lag - 1] = padded[:, order - lag : order - lag + periods].ravel()
    coefficients = np.linalg.lstsq(lags, padded[:, order:].ravel(), rcond=None)[0]
    innovations = (padded[:, order:].ravel() - lags @ coefficients).reshape(-1, series) * units
    return mean, coefficients, innovations.T @ innovations / ((cycles - 1) * periods - order / series)
