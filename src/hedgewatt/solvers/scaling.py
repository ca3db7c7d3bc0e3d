"""Choosing the scale factors, or units, in which a problem is solved. They are powers of two, so scaling is exact.

Solvers and algorithms test feasibility and optimality with absolute tolerances, which mean little where costs run to
1e12 or quantities to 1e-9. A problem that is already well scaled keeps its units.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.solvers.magnitudes import ORDINARY, Magnitudes, column_sizes, common_sizes, needs_and_limits, row_sizes

# Sizes are logarithms to base 2. A problem within these ranges is well scaled.
_HARMLESS_MEDIAN = (-2, 16)
_HARMLESS_SIZES = (-10, 24)
_HARMLESS_COEFFICIENTS = (-12, 17)

_TARGET_SIZES = (ORDINARY, 10)
"""Small columns and rows are raised to the first size, and large ones lowered to the second."""

_SMALLEST_RHS = 2**-8
"""No right-hand side is scaled down to less than this plain number."""

_SMALL_COST = -7
"""The size that small costs per unit should exceed."""

_LARGE_TOTAL = (1, 24)
"""The sizes between which the large total costs of columns should lie."""

_ROUNDOFF_DISTANCE = (40, 50)
"""A cost this far below the median, or below the largest, is taken for a zero with rounding error."""


@dataclass(frozen=True, eq=False)
class Units:
    """Scale factors: what one scaled unit of each column, of each row and of the cost is worth in original units."""

    columns: Floats
    rows: Floats
    money: float = 1.0

    @classmethod
    def unchanged(cls, height: int, width: int) -> Self:
        return cls(np.ones(width), np.ones(height))

    @property
    def changes_quantities(self) -> bool:
        return bool((self.columns != 1).any() or (self.rows != 1).any())

    @property
    def changes_anything(self) -> bool:
        return self.money != 1 or self.changes_quantities


def quantity_units(problem: Magnitudes, always: bool = False) -> tuple[Units, Floats]:
    """Return scale factors for the columns and rows, and each column's estimated magnitude in the original units.

    A well-scaled problem keeps its units, unless `always` is set.
    """
    height, width = len(problem.row_lower), len(problem.lower)
    if not always and _within(problem.terms.coefficients, _HARMLESS_COEFFICIENTS):
        columns = common_sizes(problem)
        if _within(columns, _HARMLESS_MEDIAN):
            return Units.unchanged(height, width), 2**columns

    columns = column_sizes(problem)
    rows, continuous = row_sizes(problem, columns)
    sizes = np.append(columns[~problem.integer], rows[continuous])
    median = np.median(sizes) if len(sizes) else np.float64(ORDINARY)
    if not always and _within(np.append(sizes, rows), _HARMLESS_SIZES) and _within(np.array(median), _HARMLESS_MEDIAN):
        return Units.unchanged(height, width), 2**columns

    target = np.clip(median, *_TARGET_SIZES)
    sides = np.maximum(*needs_and_limits(problem))[width:]
    most = np.where(sides > 0, np.log2(np.maximum(sides / _SMALLEST_RHS, 1)), np.inf)
    row_units = np.exp2(np.round(np.minimum(rows - target, most)), dtype=np.float64)
    row_units[~continuous & (rows >= 0) & (rows <= _HARMLESS_MEDIAN[1])] = 1  # solvers exploit integer coefficients
    return Units(np.where(problem.integer, 1.0, 2 ** np.round(columns - target)), row_units), 2**columns


def money_unit(costs: Floats, totals: Floats, always: bool = False) -> float:
    """Return the objective's scale factor, given each column's cost per scaled unit and at its estimated magnitude.

    Small costs must stay clear of the tolerance on reduced costs, and large sums of that on rows. Where they are too
    far apart for both, the small ones come first: their loss gives a wrong answer, and the other only a failed one.
    """
    costs, totals = _distinct_sizes(costs), _distinct_sizes(totals)
    if not len(costs) or not len(totals):
        return 1.0
    small, large = costs[len(costs) // 8], totals[-1 - len(totals) // 8]
    least = max(_SMALL_COST - small, _LARGE_TOTAL[0] - large)
    most = _LARGE_TOTAL[1] - large
    if not always and min(least, most) <= 0 <= max(least, most) and least <= 4:
        return 1.0
    rise = np.clip((least + most) / 2, least - 4, least + 10)
    return float(2 ** -np.round(rise))


def cost_spread(costs: Floats) -> float:
    """Return the ratio of the largest absolute cost to the smallest that is not zero."""
    sizes = _distinct_sizes(costs)
    return float(2 ** np.ptp(sizes)) if len(sizes) else 1.0


def _distinct_sizes(values: Floats) -> Floats:
    """Return the distinct sizes of the nonzero values, ascending. One penalty on a thousand columns counts once."""
    sizes = np.log2(np.unique(np.abs(values[values != 0])))
    if not len(sizes):
        return np.empty(0)
    return np.asarray(sizes[sizes > max(np.median(sizes) - _ROUNDOFF_DISTANCE[0], sizes[-1] - _ROUNDOFF_DISTANCE[1])])


def _within(sizes: Floats, band: tuple[int, int]) -> bool:
    return bool(((sizes >= band[0]) & (sizes <= band[1])).all())
