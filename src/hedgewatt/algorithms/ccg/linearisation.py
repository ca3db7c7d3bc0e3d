"""Mixed-integer linear forms of the product slopes @ u, in which both the slopes and the outcome u are variables.

On a box or a budget, binary columns pick a vertex (Gabrel, Lacroix, Murat and Remli 2014). On another polytope,
the KKT conditions say that u maximises the product. Both need a range for each slope.
"""

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.counterpart.region import Region
from hedgewatt.algorithms.counterpart.shapes import BoxShape, BudgetShape, SetShape
from hedgewatt.arrays import Floats, Ints, stacked
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder


def linearise_product(
    builder: ProblemBuilder, region: Region, entries: Ints, slopes: Affine, ranges: Floats
) -> tuple[Affine, Affine]:
    """Add a point of the region. Return its deviations, and an expression that can rise to their product with `slopes`.

    There is a slope for each of `entries`, and `ranges` has the least and the greatest value of each.
    """
    size = len(region.low)
    slopes = slopes.sum_by(entries, size)
    all_ranges = np.zeros((2, size))
    all_ranges[:, entries] = ranges
    point = Affine.zeros(size)
    gain = Affine.zeros(1)
    for shape in region.shapes_of(entries):
        own = shape.entries
        unit = np.abs(all_ranges[:, own]).max() or 1.0  # keeps the new columns near 1
        own_slopes, own_ranges = slopes[own] * (1 / unit), all_ranges[:, own] / unit
        if isinstance(shape, BoxShape | BudgetShape):
            own_point, own_gain = _by_vertex(builder, shape, own_slopes, own_ranges)
        else:
            own_point, own_gain = _by_kkt(builder, shape, own_slopes, own_ranges, region)
        point += own_point.sum_by(own, size)
        gain += own_gain * unit
    return point, gain


def _by_vertex(
    builder: ProblemBuilder, shape: BoxShape | BudgetShape, slopes: Affine, ranges: Floats
) -> tuple[Affine, Affine]:
    """A vertex and its product. Each binary column takes one step from a base point, if that step can ever gain."""
    count = len(shape.entries)
    if isinstance(shape, BudgetShape):
        base = np.zeros(count)
        fraction = shape.size % 1
        steps = np.concatenate([shape.up, -shape.down, fraction * shape.up, -fraction * shape.down])
    else:
        base = np.where(ranges[0] >= 0, shape.high, shape.low)
        steps = shape.high - base
    gain_ranges = np.sort(steps * np.tile(ranges, len(steps) // count), axis=0)
    useful = np.flatnonzero(gain_ranges[1] > 0)
    least, most = gain_ranges[:, useful]
    entries, steps = useful % count, steps[useful]
    taken = builder.columns(len(useful), 0, 1, integer=True)
    gains = builder.columns(len(useful))
    builder.rows(gains - taken * most, upper=0)
    builder.rows(gains - slopes[entries] * steps - taken * least, upper=-least)
    if isinstance(shape, BudgetShape):
        # One step in each entry; as many full steps as the budget allows, and one fraction.
        builder.rows(taken.sum_by(entries, count), upper=1)
        builder.rows(taken.sum_by(useful // (2 * count), 2), upper=[shape.size // 1, 1])
    return taken.sum_by(entries, count, steps) + base, slopes.sum(base) + gains.sum()


def _by_kkt(
    builder: ProblemBuilder, shape: SetShape, slopes: Affine, ranges: Floats, region: Region
) -> tuple[Affine, Affine]:
    """A point that maximises the product, and that product as the dual objective. Each slack excludes its dual.

    The envelopes of McCormick (1976) keep the product finite until the complementarity is branched on.
    """
    count = len(shape.entries)
    scratch = ProblemBuilder()
    shape.constrain(scratch, scratch.columns(count))
    polytope = scratch.problem()
    matrix = stacked([[polytope.matrix], [sp.eye_array(scratch.width)]])
    lower, upper = np.append(polytope.row_lower, polytope.lower), np.append(polytope.row_upper, polytope.upper)
    equal = np.flatnonzero(lower == upper)
    caps, floors = (np.flatnonzero(np.isfinite(end) & (lower < upper)) for end in (upper, lower))
    faces = stacked([[matrix[caps]], [-matrix[floors]], [matrix[equal]]])
    rhs = np.concatenate([upper[caps], -lower[floors], upper[equal]])

    columns = builder.columns(scratch.width)
    slacks = builder.columns(len(caps) + len(floors), 0)
    duals = builder.columns(len(rhs), np.repeat([0, -np.inf], [len(slacks), len(equal)]))
    builder.rows(columns.combined(faces) + slacks.sum_by(np.arange(len(slacks)), len(rhs)), rhs, rhs)
    builder.rows(duals.combined(faces.T) - slopes.sum_by(np.arange(count), scratch.width), 0, 0)
    builder.complementarity(slacks.positions, duals.positions[: len(slacks)])

    point = columns[:count]
    gain = duals.sum(rhs)
    products = builder.columns(count)
    for slope, end in zip(ranges, (region.high[shape.entries], region.low[shape.entries]), strict=True):
        builder.rows(products - point * slope - slopes * end, upper=-slope * end)
    builder.rows(gain - products.sum(), upper=0)
    return point, gain
