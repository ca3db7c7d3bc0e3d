"""The kernel's integrand in double precision and in logarithms.

It is many times slower, and serves where single precision will not: for tiny probabilities, thin rectangles and
tight tolerances.
"""

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.gaussian.intervals import log_density, log_mass, quantile
from hedgewatt.gaussian.ordering import EchelonFactor


def integrate(
    stairs: EchelonFactor, limits: Floats, shifts: Floats, points: Floats, gradient: Floats
) -> tuple[float, float]:
    """Sum the integrand over the points, and write the sum of its gradient to `gradient` unless that is empty.

    Returns the logarithm of a unit, and the sum in that unit.
    """
    count = points.shape[1]
    normal = np.zeros_like(points)
    log_weight = np.zeros(count)
    tape = []
    for k, share in enumerate(points):
        rows = slice(stairs.starts[k], stairs.starts[k + 1])
        lows, highs = limits[:, rows, None] - stairs.slopes[rows, :k] @ normal[:k]
        ends = np.stack([lows.max(axis=0), highs.min(axis=0)])
        mass = log_mass(*ends)
        log_weight += mass
        empty = np.isneginf(mass)  # such a point counts for nothing, and goes on with harmless numbers
        ends[:, empty] = [[-1], [1]]
        mass[empty] = -1
        normal[k] = quantile(ends[0], ends[1], mass, share)
        if gradient.size:
            density = log_density(ends)
            rate = np.exp(np.minimum(density - mass, 300)) * [[-1], [1]]
            move = np.exp(np.minimum(density - log_density(normal[k]) + np.log([1 - share, share]), 0))
            tape.append((np.stack([lows.argmax(axis=0), highs.argmin(axis=0)]), rate, move))
    log_weight -= shifts @ normal + shifts @ shifts / 2
    unit = float(log_weight.max())
    if unit == -np.inf:
        return unit, 0.0
    weight = np.exp(log_weight - unit)
    adjoint = np.zeros((len(stairs.rows), count))
    for k, (binding, rate, move) in reversed(list(enumerate(tape))):
        first, end = stairs.starts[k : k + 2]
        both = weight * rate - (stairs.slopes[end:, k] @ adjoint[end:] + shifts[k] * weight) * move
        by_row = both[:, None] * (binding[:, None] == np.arange(end - first)[:, None])
        adjoint[first:end], gradient[:, first:end] = by_row.sum(axis=0), by_row.sum(axis=2)
    return unit, float(weight.sum())
