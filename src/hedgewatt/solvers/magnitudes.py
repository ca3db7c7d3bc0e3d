"""Estimating the magnitudes of a problem's variables and constraints before it is solved.

A size is the logarithm to base 2 of a magnitude. The estimate has two steps.

1. The matrix gives the sizes c of the columns and r of the rows relative to each other (Curtis and Reid 1972):

       minimise  sum over nonzeros of  loss(log2 |a_ij| + c_j - r_i)

   A term may be far smaller than its row, but hardly larger. So the loss is the square for large terms, and
   Huber's loss for small ones.

2. Right-hand sides and bounds give the level that is added to them all. A *need* keeps a row or column away from
   zero, as a demand does, and bounds the level from below. A *limit*, such as a capacity, bounds it from above.
   Either may be far off, as a floor of 1e-9 or a cap of 1e10 is. So between the two, the level is the one nearest
   to an ordinary number.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, components, count_matrix, entry_rows, selection_matrix

NO_COLUMN = -1
"""The second factor of a linear term."""

ORDINARY = 5
"""The size that is assumed where the data say nothing else."""

_MARGIN = 6
"""How far the estimate stays from a need and from a limit, if they leave the room."""

_OWN_LEVEL_DISTANCE = 12
"""An independent component of a problem gets a level of its own if that is this far from the common level."""

_TINY = -20
"""A size of about 1e-6. A need or a component's level that is smaller is not trusted."""

_LOOSE = 26
"""Limits this far above 1, and above a need that is not tiny, stand for infinity."""

_BIG_M = 20
"""How far an integer variable's coefficient may exceed the continuous terms of its row."""

_QUANTITY, _PRICE, _PAYMENT = range(3)
"""The roles in a bilinear term: a price times a quantity is a payment."""

_REWEIGHTINGS = 5
_CG_ITERATIONS = 25

_PROXIMAL_WEIGHT = 1 / 64
"""The pull of each size towards its start. Without it, sizes would drift along a chain such as a leaking store."""


@dataclass(frozen=True, eq=False)
class Nonzeros:
    """The linear and bilinear terms of a problem's rows.

    Row `rows[k]` holds values[k] times column `left[k]`, and times column `right[k]` unless that is NO_COLUMN.
    """

    rows: Ints
    left: Ints
    right: Ints
    values: Floats

    @classmethod
    def linear(cls, matrix: Sparse, rows: Ints | None = None) -> Self:
        """Return the terms of a matrix. `rows`, if given, maps its rows to those of the problem."""
        owners = entry_rows(matrix) if rows is None else rows[entry_rows(matrix)]
        return cls(owners, np.asarray(matrix.indices), np.broadcast_to(NO_COLUMN, len(owners)), matrix.data)

    @classmethod
    def concatenated(cls, *parts: "Nonzeros") -> "Nonzeros":
        """Concatenate several sets of terms, and drop those that are zero."""
        terms = parts[0]
        if len(parts) > 1:
            terms = cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))
        return terms.only(terms.values != 0)

    def only(self, kept: Bools) -> "Nonzeros":
        if kept.all():
            return self
        return Nonzeros(self.rows[kept], self.left[kept], self.right[kept], self.values[kept])

    @cached_property
    def coefficients(self) -> Floats:
        """The size of each coefficient."""
        return np.log2(np.abs(self.values))

    def sizes(self, columns: Floats) -> Floats:
        """Return the size of each term, given the sizes of the columns."""
        if not columns.any():
            return self.coefficients
        padded = np.append(columns, 0)
        return np.asarray(self.coefficients + padded[self.left] + padded[self.right])


@dataclass(frozen=True, eq=False)
class Magnitudes:
    """The data from which the magnitude of a problem's solution is estimated."""

    terms: Nonzeros
    row_lower: Floats
    row_upper: Floats
    shifts: Floats
    """For each row, the absolute value of what parameters or constants add to it."""
    lower: Floats
    upper: Floats
    integer: Bools

    @cached_property
    def continuous(self) -> Bools:
        """Which terms have a continuous column as a factor."""
        continuous = np.append(~self.integer, False)
        return np.asarray(continuous[self.terms.left] | continuous[self.terms.right])


def common_sizes(problem: Magnitudes) -> Floats:
    """Estimate the columns' sizes cheaply, assuming that all continuous ones are alike. An integer counts as 1."""
    width = len(problem.lower)
    one_group = np.zeros(width + len(problem.row_lower), dtype=int)
    level = _levels(problem, np.zeros(width), one_group, np.full(1, ORDINARY))[0]
    return np.where(problem.integer, 0.0, level)


def column_sizes(problem: Magnitudes) -> Floats:
    """Estimate the size of each column, by the two steps at the top of this module."""
    width = len(problem.lower)
    continuous = ~problem.integer
    if not continuous.any():
        return np.zeros(width)
    columns = _relative_sizes(problem, common_sizes(problem))
    middle = np.median(columns[continuous])
    columns[continuous] -= middle

    terms = problem.terms.only(problem.continuous)
    mixed = (terms.right != NO_COLUMN) & (terms.right != terms.left)
    linear, products = terms.only(~mixed), terms.only(mixed)
    of_rows, of_columns, count = components(count_matrix(linear.rows, linear.left, (len(problem.row_lower), width)))
    groups = np.append(of_columns, of_rows)

    # A price times a quantity does not say how large one is beside the other. So each kind finds its own level.
    kinds = np.full(count, _QUANTITY)
    kinds[of_columns[products.left]] = _PRICE
    kinds[of_columns[products.right]] = _QUANTITY
    labels = kinds[groups]
    labels[width + products.rows] = _PAYMENT
    common = _levels(problem, columns, labels, np.array([ORDINARY, middle, middle]))[kinds]

    groups[width + products.rows] = count
    own = _levels(problem, columns, groups, np.append(common, middle))[:count]
    levels = np.where((np.abs(own - common) > _OWN_LEVEL_DISTANCE) & (own > _TINY), own, common)
    return _raised_to_rows(problem, np.where(continuous, columns + levels[of_columns], 0))


def row_sizes(problem: Magnitudes, columns: Floats) -> tuple[Floats, Bools]:
    """Return the size of each row's largest term, and whether the row has a continuous term."""
    of_continuous = _largest_terms(problem, columns, problem.continuous)
    of_integers = _largest_terms(problem, columns, ~problem.continuous)
    continuous = np.isfinite(of_continuous)
    sizes = np.where(continuous, np.maximum(of_continuous, of_integers - _BIG_M), of_integers)
    return np.where(np.isfinite(sizes), sizes, ORDINARY), continuous


def needs_and_limits(problem: Magnitudes) -> tuple[Floats, Floats]:
    """Return how far from zero each column and then each row must be, and how far it may be.

    Both are plain numbers, not logarithms, and zero where there is no such need or limit.
    """
    lower, upper = np.append(problem.lower, problem.row_lower), np.append(problem.upper, problem.row_upper)
    ends = np.array([lower, -upper])
    ends[np.isinf(ends)] = 0
    needs = np.maximum(ends.max(axis=0), np.append(np.zeros(len(problem.lower)), problem.shifts))
    return needs, np.maximum(-ends.min(axis=0), 0)


def _largest_terms(problem: Magnitudes, columns: Floats, kept: Bools) -> Floats:
    """Return the size of each row's largest term among those `kept`, or -inf if it has none."""
    terms = problem.terms.only(kept)
    largest = np.full(len(problem.row_lower), -np.inf)
    np.maximum.at(largest, terms.rows, terms.sizes(columns))
    return largest


def _levels(problem: Magnitudes, columns: Floats, groups: Ints, expected: Floats) -> Floats:
    """Return each group's level: what to add to the sizes `columns`, as near `expected` as its needs and limits allow.

    `groups` gives the group of each column and then of each row.
    """
    terms = problem.terms
    needs, limits = needs_and_limits(problem)

    # An integer's coefficient may be a big M, which says no more than a limit, and which may itself meet the need.
    big_ms = np.append(np.zeros(len(columns)), 2 ** _largest_terms(problem, columns, ~problem.continuous))
    limits = np.where(limits > 0, limits, big_ms)
    needs[needs <= 2 * big_ms] = 0

    # A need is met once all the terms together reach it, and a limit may bind once the largest does.
    sums = np.bincount(terms.rows, 2 ** terms.sizes(columns) * problem.continuous, len(problem.row_lower))
    together = np.append(2**columns * ~problem.integer, sums)
    alone = np.append(columns, _largest_terms(problem, columns, problem.continuous))
    needed, limited = (np.flatnonzero((numbers > 0) & (together > 0)) for numbers in (needs, limits))

    low = np.full(len(expected), -np.inf)
    np.maximum.at(low, groups[needed], np.log2(needs[needed] / together[needed]))
    small, middle, large = _quartiles(np.log2(limits[limited]) - alone[limited], groups[limited], len(expected))
    middle[(low > _TINY) & (middle > np.maximum(low, 0) + _LOOSE)] = np.nan
    high = np.where(np.isfinite(low), np.fmax(middle, low), large)
    low = np.where(np.isfinite(low), low, small)
    margin = np.minimum((high - low) / 2, _MARGIN)
    return np.where(np.isnan(low), expected, np.clip(expected, low + margin, high - margin))


def _quartiles(values: Floats, groups: Ints, count: int) -> list[Floats]:
    """Return the three quartiles of each group's values, or NaN where it has none.

    Only distinct values count, so that one loose bound on all columns counts once.
    """
    order = np.lexsort((values, groups))
    values, groups = values[order], groups[order]
    distinct = (np.diff(values, prepend=-np.inf) > 0) | (np.diff(groups, prepend=-1) > 0)
    lengths = np.bincount(groups[distinct], minlength=count)
    starts = np.cumsum(lengths) - lengths
    padded = np.append(values[distinct], np.nan)
    places = (lengths - 1) // 4, (lengths - 1) // 2, lengths - 1 - (lengths - 1) // 4
    return [padded[np.where(lengths > 0, starts + place, -1)] for place in places]


def _relative_sizes(problem: Magnitudes, columns: Floats) -> Floats:
    """Fit the columns' sizes relative to each other by iteratively reweighted least squares, starting at `columns`."""
    from scipy.sparse.linalg import cg

    terms = problem.terms.only(problem.continuous)
    start = np.append(columns, row_sizes(problem, columns)[0])
    incidence = -selection_matrix(len(columns) + terms.rows, len(start))
    for factor in (terms.left, terms.right):
        continuous = np.flatnonzero(np.append(~problem.integer, False)[factor])
        incidence = incidence + count_matrix(continuous, factor[continuous], incidence.shape)

    sizes = start.copy()
    for _ in range(_REWEIGHTINGS):
        excess = incidence @ sizes + terms.coefficients
        weights = 1 / np.maximum(-excess, 1)
        proximal = _PROXIMAL_WEIGHT / np.maximum(np.abs(sizes - start), 1)
        gradient = incidence.T @ (weights * excess) + proximal * (sizes - start)
        normal = incidence.T @ (sp.diags_array(weights) @ incidence) + sp.diags_array(proximal)
        step = cg(normal, -gradient, rtol=1e-4, maxiter=_CG_ITERATIONS, M=sp.diags_array(1 / normal.diagonal()))[0]
        sizes += step
        if np.abs(step).max(initial=0) < 1:
            break
    return sizes[: len(columns)]


def _raised_to_rows(problem: Magnitudes, columns: Floats) -> Floats:
    """Raise each column's size until it is the largest term of a row that it shares, or reaches its bounds.

    Underestimating a column would hide its cost, and the solver would never try it.
    """
    terms = problem.terms
    shared = np.bincount(terms.rows, problem.continuous, len(problem.row_lower)) > 1
    relevant = shared[terms.rows] & (terms.right == NO_COLUMN)
    below = _largest_terms(problem, columns, problem.continuous)[terms.rows] - terms.sizes(columns)
    room = np.full(len(columns), np.inf)
    np.minimum.at(room, terms.left[relevant], below[relevant])
    room[np.isinf(room) | problem.integer] = 0
    with np.errstate(divide="ignore"):
        bounds = np.log2(np.maximum(np.abs(problem.lower), np.abs(problem.upper)))
    return np.asarray(np.maximum(columns, np.minimum(columns + room, bounds)))
