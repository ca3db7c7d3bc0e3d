"""The standard normal distribution on an interval, in logarithms, so that no tail is too far."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from hedgewatt.arrays import Floats

FAR = 1e30
"""Stands for an infinite limit: it fits single precision, and differences of it are numbers."""
_NARROW = 1e-6


def log_density(x: Floats) -> Floats:
    return -0.5 * (x * x + np.log(2 * np.pi))  # type: ignore[no-any-return]


def log_mass(low: Floats, high: Floats) -> Floats:
    """The logarithm of the probability between two finite limits; minus infinity where they are out of order."""
    width = np.maximum(high - low, 0)
    mirrored = low + high > 0
    near, far = log_ndtr(np.where(mirrored, -low, high)), log_ndtr(np.where(mirrored, -high, low))
    with np.errstate(divide="ignore"):
        wide = near + np.log1p(-np.exp(np.minimum(far - near, 0)))
        return np.where(width < _NARROW, log_density((low + high) / 2) + np.log(width), wide)


def quantile(low: Floats, high: Floats, mass: Floats, share: Floats) -> Floats:
    """The point with this share of the interval's probability below it. `mass` is `log_mass(low, high)`."""
    below = np.logaddexp(log_ndtr(low), np.log(share) + mass)
    above = np.logaddexp(log_ndtr(-high), np.log1p(-share) + mass)
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
