"""Minimax tilting (Botev 2017), for small probabilities.

Untilted, a few points carry all the weight there, and their spread says little. Drawing Y[k] around a shift in
place of 0, and weighting to make up for it, is unbiased for any shift. The best one makes the largest weight least.
With S the factor's slopes, it is S'm, where m holds the means of standard normals within the limits less H m,
and H = (I + S)(I + S)' - I.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import root

from hedgewatt.arrays import Floats
from hedgewatt.gaussian.intervals import log_density, log_mass
from hedgewatt.gaussian.ordering import EchelonFactor

_WORTHWHILE = 0.1
"""Above this probability tilting gains nothing."""


@dataclass(frozen=True)
class Tilt:
    """An exponential tilt: Y[k] is drawn around `shifts[k]`."""

    shifts: Floats
    log_ceiling: float
    """The logarithm of an upper bound on the weight of any point."""
    log_least_mass: float
    """The logarithm of the least probability of any step, on the most likely path."""


def minimax_tilt(factor: EchelonFactor, lower: Floats, upper: Floats) -> Tilt | None:
    """The tilt that minimises the largest weight.

    None where it would not help, where the covariance is singular, or where the saddle point is not found.
    """
    limits = np.stack(factor.limits(lower, upper))
    identity = np.eye(factor.rank)
    if len(factor.rows) > factor.rank or not factor.slopes.any() or (limits[0] >= limits[1]).any():
        return None
    coupling = (identity + factor.slopes) @ (identity + factor.slopes).T - identity

    def residual(means: Floats) -> tuple[Floats, Floats]:
        ends = limits - coupling @ means
        rates = np.exp(log_density(ends) - log_mass(*ends))
        truncated_means = rates[0] - rates[1]
        # How far a truncated mean follows a shift of its limits: one less the variance.
        sensitivity = np.clip(truncated_means**2 - ends[0] * rates[0] + ends[1] * rates[1], 0, 1)
        return means - truncated_means, identity + sensitivity[:, None] * coupling

    with np.errstate(all="ignore"):
        options: Any = {"maxfev": 200}
        means = root(residual, np.zeros(factor.rank), jac=True, options=options).x
        shifts = factor.slopes.T @ means
        masses = log_mass(*(limits - coupling @ means))
        ceiling = float(masses.sum() - shifts @ (shifts / 2 + means))
        solved = np.abs(residual(means)[0]).max() < 1e-5
    return Tilt(shifts, ceiling, float(masses.min())) if solved and ceiling < np.log(_WORTHWHILE) else None
