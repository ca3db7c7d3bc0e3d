"""Rows that choose an outcome and give its product with slopes that are themselves still to be chosen.

On a box or a budget, binary columns pick a vertex (Gabrel, Lacroix, Murat and Remli 2014). On another polytope,
exclusive pairs say that the outcome is the best reply to the slopes. Both need a range for each slope.
"""

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.counterpart.region import Region
from hedgewatt.algorithms.counterpart.shapes import Intervals, Shape, Shares
from hedgewatt.arrays import Floats, Ints, stacked
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder


def choose_outcome(
    builder: ProblemBuilder, region: Region, entries: Ints, slopes: Affine, ranges: Floats
) -> tuple[Affine, Affine]:
    """The deviations, and an expression that can rise to their product with the slopes.

    `slopes` has a line for each of `entries`, and `ranges` the least and the greatest of each.
    """
    size = len(region.low)
    slopes, (least, most) = slopes.summed(entries, size), np.zeros((2, size))
    least[entries], most[entries] = ranges
    point, gain = Affine.zeros(size), Affine.zeros(1)
    for shape in region.shapes_of(entries):
        own = shape.entries
        unit = max(np.abs(least[own]).max(), np.abs(most[own]).max()) or 1.0  # keeps the new columns near 1
        scaled, prices = slopes[own] * (1 / unit), (least[own] / unit, most[own] / unit)
        if isinstance(shape, Intervals | Shares):
            inner, more = _by_vertex(builder, shape, scaled, prices[0], prices[1])
        else:
            inner, more = _by_reply(builder, shape, scaled, prices, (region.low[own], region.high[own]))
        point, gain = point + inner.summed(own, size), gain + more * unit
    return point, gain


def _by_vertex(
    builder: ProblemBuilder, shape: Intervals | Shares, slopes: Affine, least: Floats, most: Floats
) -> tuple[Affine, Affine]:
    """A vertex, and what it gains. Each binary column makes one move from a base, if that move can ever gain."""
    count = len(shape.entries)
    if isinstance(shape, Shares):
        base, fraction = np.zeros(count), shape.size % 1
        steps = np.concatenate([shape.up, -shape.down, fraction * shape.up, -fraction * shape.down])
    else:
        base = np.where(least >= 0, shape.high, shape.low)
        steps = shape.high - base
    entries = np.arange(len(steps)) % count
    worst, best = np.sort([steps * least[entries], steps * most[entries]], axis=0)
    moves = np.flatnonzero(best > 0)
    entries, steps, worst, best = entries[moves], steps[moves], worst[moves], best[moves]
    made, gains = builder.columns(len(moves), 0, 1, integer=True), builder.columns(len(moves))
    builder.rows(gains - made * best, upper=0)
    builder.rows(gains - slopes[entries] * steps - made * worst, upper=-worst)
    if isinstance(shape, Shares):
        builder.rows(made.summed(entries, count), upper=1)
        builder.rows(made.summed(moves // (2 * count), 2), upper=[shape.size // 1, 1])
    return made.summed(entries, count, steps) + base, slopes.sum(base) + gains.sum()


def _by_reply(
    builder: ProblemBuilder, shape: Shape, slopes: Affine, prices: tuple[Floats, Floats], ends: tuple[Floats, Floats]
) -> tuple[Affine, Affine]:
    """A point that is best for the slopes, and its gain as the dual objective. Each slack excludes its dual.

    The envelopes of McCormick (1976) keep the gain finite while the pairs are still open.
    """
    inner, count = ProblemBuilder(), len(shape.entries)
    shape.hold(inner, inner.columns(count))
    body = inner.problem()
    matrix = stacked([[body.matrix], [sp.eye_array(len(body.cost))]])
    lower, upper = np.append(body.row_lower, body.lower), np.append(body.row_upper, body.upper)
    equal = np.flatnonzero(lower == upper)
    above, below = (np.flatnonzero(np.isfinite(end) & (lower < upper)) for end in (upper, lower))
    faces = stacked([[matrix[above]], [-matrix[below]], [matrix[equal]]])
    limits, sides = np.concatenate([upper[above], -lower[below], upper[equal]]), len(above) + len(below)

    columns, slacks = builder.columns(len(body.cost)), builder.columns(sides, 0)
    duals = builder.columns(len(limits), np.where(np.arange(len(limits)) < sides, 0, -np.inf))
    builder.rows(columns.combined(faces) + slacks.summed(np.arange(sides), len(limits)), limits, limits)
    builder.rows(duals.combined(faces.T) - slopes.summed(np.arange(count), len(body.cost)), 0, 0)
    builder.exclude(slacks.positions, duals.positions[:sides])

    point, products, gain = columns[:count], builder.columns(count), duals.sum(limits)
    for price, end in zip(prices, ends[::-1], strict=True):
        builder.rows(products - point * price - slopes * end, upper=-price * end)
    builder.rows(gain - products.sum(), upper=0)
    return point, gain
