"""Bounds on the errors that the spread of the replicates cannot show, because all replicates make the same one.

That is rounding, and whatever happens in a region so small that no point falls there. Such a region holds no more
than about 3 / n of the probability if there are n points.
"""

import numpy as np
from scipy.special import ndtr

from hedgewatt.arrays import Floats
from hedgewatt.gaussian.intervals import log_density, log_mass
from hedgewatt.gaussian.ordering import EchelonFactor
from hedgewatt.gaussian.tilting import Tilt

SINGLE_ROUNDING = 4e-7
_DOUBLE_ROUNDING = 4e-15
_MISSED = 3
_FEW = 30


def rounding(limits: Floats, log_value: float, precise: bool) -> float:
    """The relative rounding error. It grows in the tails, and where a probability is a difference of two near ones."""
    widths = limits[1] - limits[0]
    thin = float((2 / widths[widths < 1].clip(1e-6)).sum())
    if precise:
        return _DOUBLE_ROUNDING * (len(widths) - log_value + thin)
    return SINGLE_ROUNDING * (1 - log_value + thin)


def missed_violations(factor: EchelonFactor, std: Floats, lower: Floats, upper: Floats, points: int) -> float:
    """The relative overestimate from limits that are violated only after earlier steps too rare to be sampled."""
    std = std[factor.rows]
    distance = np.clip(np.stack([-lower[factor.rows], upper[factor.rows]]) / std, -40, 40)
    explained = np.sqrt(np.maximum(1 - (factor.scales / std) ** 2, 0))
    rare = ndtr(-explained * distance) < _FEW / points
    return min(float(ndtr(-distance)[rare].sum()), _MISSED / points)


def missed_mass(factor: EchelonFactor, tilt: Tilt | None, limits: Floats, points: int) -> float:
    """The probability that an estimate from few points, or none, may have missed. The largest weight bounds it."""
    low, high = limits[:, : factor.starts[1]]
    ceiling = log_mass(low.max(), high.min()) if tilt is None else tilt.log_ceiling
    return float(np.exp(ceiling)) * _MISSED / points if factor.rank > 1 else 0.0


def missed_slopes(factor: EchelonFactor, std: Floats, lower: Floats, upper: Floats, points: int) -> Floats:
    """The error of the gradient, by entry, from rows that the earlier steps nearly determine.

    Such a row shows its slope only at the few points right at its limit.
    """
    rows = factor.rows
    missed = np.zeros(len(std))
    height = np.exp(log_density(np.minimum(np.minimum(abs(lower[rows]), abs(upper[rows])) / std[rows], 40)))
    width = np.abs(factor.scales) / std[rows]
    missed[rows] = np.where(width < 0.5, np.minimum(height, _MISSED / (points * width)), 0) / std[rows]
    return missed
