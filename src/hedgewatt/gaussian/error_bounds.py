"""The errors that replicates cannot show, because all of them make the same one.

That is rounding, and whatever happens in a region so small that no point falls there. Such a region holds no more
than about 3 / n of the probability if there are n points.
"""

import numpy as np
from scipy.special import ndtr

from hedgewatt.arrays import Floats
from hedgewatt.gaussian.intervals import log_density, log_mass
from hedgewatt.gaussian.ordering import Staircase
from hedgewatt.gaussian.tilting import Tilt

SINGLE_ROUNDING = 4e-7
_DOUBLE_ROUNDING = 4e-15
_MISSED = 3
_FEW = 30


def rounding(limits: Floats, log_value: float, precise: bool) -> float:
    """As a share of the value. It grows in the tails, and where a probability is a difference of two near ones."""
    widths = limits[1] - limits[0]
    thin = float((2 / widths[widths < 1].clip(1e-6)).sum())
    if precise:
        return _DOUBLE_ROUNDING * (len(widths) - log_value + thin)
    return SINGLE_ROUNDING * (1 - log_value + thin)


def unseen_losses(stairs: Staircase, std: Floats, lower: Floats, upper: Floats, points: int) -> float:
    """The share of the value that rows may lose which break only after rare earlier steps."""
    std = std[stairs.rows]
    distance = np.clip(np.stack([-lower[stairs.rows], upper[stairs.rows]]) / std, -40, 40)
    explained = np.sqrt(np.maximum(1 - (stairs.scales / std) ** 2, 0))
    rare = ndtr(-explained * distance) < _FEW / points
    return min(float(ndtr(-distance)[rare].sum()), _MISSED / points)


def unseen_gains(stairs: Staircase, tilt: Tilt | None, limits: Floats, points: int) -> float:
    """What may have been missed if the estimate rests on few points, or none: it is bounded by the largest weight."""
    low, high = limits[:, : stairs.starts[1]]
    ceiling = log_mass(low.max(), high.min()) if tilt is None else tilt.log_ceiling
    return float(np.exp(ceiling)) * _MISSED / points if stairs.rank > 1 else 0.0


def unseen_slopes(stairs: Staircase, std: Floats, lower: Floats, upper: Floats, points: int) -> Floats:
    """For each entry: a row that is all but determined shows its slope only at the few points right at its limit."""
    rows, missed = stairs.rows, np.zeros(len(std))
    height = np.exp(log_density(np.minimum(np.minimum(abs(lower[rows]), abs(upper[rows])) / std[rows], 40)))
    width = np.abs(stairs.scales) / std[rows]
    missed[rows] = np.where(width < 0.5, np.minimum(height, _MISSED / (points * width)), 0) / std[rows]
    return missed
