"""Fitting scenarios, uncertainty sets and time-series models to a dated history, with their out-of-sample coverage."""

from hedgewatt.calibration.history import History, read_history
from hedgewatt.calibration.least_squares import regression
from hedgewatt.calibration.result import Calibration, Coverage
from hedgewatt.calibration.sets import box, ellipsoid, hull, scenarios
from hedgewatt.calibration.time_series import autoregressive, sarima

__all__ = [
    "Calibration",
    "Coverage",
    "History",
    "autoregressive",
    "box",
    "ellipsoid",
    "hull",
    "read_history",
    "regression",
    "sarima",
    "scenarios",
]
