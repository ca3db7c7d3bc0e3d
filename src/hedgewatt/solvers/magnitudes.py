"""Estimating how large a problem's columns and rows are, before it is solved. Sizes are logarithms to base 2.

The matrix says how large they are beside each other: by least squares on the logarithms of all terms (Curtis and
Reid 1972). A term may be far smaller than its row, but hardly larger, so small terms count by Huber's loss.

Right-hand sides and bounds then say how large they all are. A need, such as a demand, gives a size from below, and a
limit one from above. Either may be far off, as a floor of 1e-9 or a cap of 1e10 is. So between the two, the estimate
is the one nearest to an ordinary number.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, components, entry_rows, marks, sparse

NO_COLUMN = -1

ORDINARY = 5

_INSIDE = 6
"""How far the estimate keeps from a need and from a limit, if they leave the room."""

_APART, _TRIFLE = 12, -20
"""An independent part of a problem has a size of its own if that is so far from the whole's, and not below 1e-6."""

_LOOSE = 26
"""Limits so far above 1, and above a need that is no trifle, stand for none."""

_BIG_M = 20
"""How far an integer's coefficient may exceed the continuous terms of its row."""

_QUANTITY, _PRICE, _PAYMENT = range(3)

_ROUNDS, _ITERATIONS = 5, 25
_STAYING = 1 / 64
"""The pull of each size towards its start. Without it, sizes would drift along a chain such as a leaking store."""


@dataclass(frozen=True, eq=False)
class Nonzeros:
    """Row `rows[k]` holds values[k] times column `left[k]`, and times column `right[k]` unless that is NO_COLUMN."""

    rows: Ints
    left: Ints
    right: Ints
    values: Floats

    @classmethod
    def linear(cls, matrix: Sparse, rows: Ints | None = None) -> Self:
        """`rows` says which row each line of the matrix belongs to, if not to its own."""
        lines = entry_rows(matrix)
        owners = lines if rows is None else rows[lines]
        return cls(owners, np.asarray(matrix.indices), np.broadcast_to(NO_COLUMN, len(lines)), matrix.data)

    @classmethod
    def joined(cls, *parts: "Nonzeros") -> "Nonzeros":
        """Without the terms that are zero."""
        whole = parts[0]
        if len(parts) > 1:
            whole = cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))
        return whole.only(whole.values != 0)

    def only(self, kept: Bools) -> "Nonzeros":
        if kept.all():
            return self
        return Nonzeros(self.rows[kept], self.left[kept], self.right[kept], self.values[kept])

    @cached_property
    def coefficients(self) -> Floats:
        """The sizes of the values."""
        return np.log2(np.abs(self.values))

    def sizes(self, columns: Floats) -> Floats:
        if not columns.any():
            return self.coefficients
        padded = np.append(columns, 0)
        return np.asarray(self.coefficients + padded[self.left] + padded[self.right])


@dataclass(frozen=True, eq=False)
class Magnitudes:
    """All that tells how large a problem's solution is."""

    terms: Nonzeros
    row_lower: Floats
    row_upper: Floats
    shifts: Floats
    """By row: the size of what parameters or constants add to it."""
    lower: Floats
    upper: Floats
    integer: Bools

    @cached_property
    def continuous(self) -> Bools:
        """The terms that hold a continuous column."""
        moves = np.append(~self.integer, False)
        return np.asarray(moves[self.terms.left] | moves[self.terms.right])


def common_sizes(problem: Magnitudes) -> Floats:
    """Of the columns, if all the continuous ones are alike. An integer counts as 1."""
    alike, together = np.zeros(len(problem.lower)), np.zeros(len(problem.lower) + len(problem.row_lower), dtype=int)
    level = _levels(problem, alike, together, np.full(1, ORDINARY))[0]
    return np.where(problem.integer, 0.0, level)


def column_sizes(problem: Magnitudes) -> Floats:
    width, continuous = len(problem.lower), ~problem.integer
    if not continuous.any():
        return np.zeros(width)
    columns = _fitted(problem, common_sizes(problem))
    middle = np.median(columns[continuous])
    columns[continuous] -= middle

    terms = problem.terms.only(problem.continuous)
    mixed = (terms.right != NO_COLUMN) & (terms.right != terms.left)
    linear, products = terms.only(~mixed), terms.only(mixed)
    of_rows, of_columns, count = components(marks(linear.rows, linear.left, (len(problem.row_lower), width)))
    parts = np.append(of_columns, of_rows)

    # A price times a quantity does not say how large one is beside the other. So each kind finds its own level.
    kinds = np.full(count, _QUANTITY)
    kinds[of_columns[products.left]] = _PRICE
    kinds[of_columns[products.right]] = _QUANTITY
    labels = kinds[parts]
    labels[width + products.rows] = _PAYMENT
    wholes = _levels(problem, columns, labels, np.array([ORDINARY, middle, middle]))[kinds]

    parts[width + products.rows] = count
    own = _levels(problem, columns, parts, np.append(wholes, middle))[:count]
    levels = np.where((np.abs(own - wholes) > _APART) & (own > _TRIFLE), own, wholes)
    return _filling_a_row(problem, np.where(continuous, columns + levels[of_columns], 0))


def row_sizes(problem: Magnitudes, columns: Floats) -> tuple[Floats, Bools]:
    """Each row's largest term, and whether it has a continuous one."""
    of_continuous, of_integers = (
        _largest(problem, columns, kept) for kept in (problem.continuous, ~problem.continuous)
    )
    continuous = np.isfinite(of_continuous)
    sizes = np.where(continuous, np.maximum(of_continuous, of_integers - _BIG_M), of_integers)
    return np.where(np.isfinite(sizes), sizes, ORDINARY), continuous


def needs_and_limits(problem: Magnitudes) -> tuple[Floats, Floats]:
    """By column and then by row, as plain numbers: how far from zero it must be, and may be. Zero if not said."""
    lower, upper = np.append(problem.lower, problem.row_lower), np.append(problem.upper, problem.row_upper)
    ends = np.array([lower, -upper])
    ends[np.isinf(ends)] = 0
    needs = np.maximum(ends.max(axis=0), np.append(np.zeros(len(problem.lower)), problem.shifts))
    return needs, np.maximum(-ends.min(axis=0), 0)


def _largest(problem: Magnitudes, columns: Floats, kept: Bools) -> Floats:
    terms, largest = problem.terms.only(kept), np.full(len(problem.row_lower), -np.inf)
    np.maximum.at(largest, terms.rows, terms.sizes(columns))
    return largest


def _levels(problem: Magnitudes, columns: Floats, parts: Ints, expected: Floats) -> Floats:
    """For each part, what to add to the sizes `columns`: as near to `expected` as its needs and limits allow.

    `parts` labels the columns and then the rows.
    """
    terms, (needs, limits) = problem.terms, needs_and_limits(problem)

    # An integer's coefficient may be a big M, which says no more than a limit, and which may itself meet the need.
    big_ms = np.append(np.zeros(len(columns)), 2 ** _largest(problem, columns, ~problem.continuous))
    limits = np.where(limits > 0, limits, big_ms)
    needs[needs <= 2 * big_ms] = 0

    # A need is met once all the terms together reach it, and a limit may bind once the largest does.
    sums = np.bincount(terms.rows, 2 ** terms.sizes(columns) * problem.continuous, len(problem.row_lower))
    together = np.append(2**columns * ~problem.integer, sums)
    alone = np.append(columns, _largest(problem, columns, problem.continuous))
    needed, limited = (np.flatnonzero((numbers > 0) & (together > 0)) for numbers in (needs, limits))

    low = np.full(len(expected), -np.inf)
    np.maximum.at(low, parts[needed], np.log2(needs[needed] / together[needed]))
    small, middle, large = _quartiles(np.log2(limits[limited]) - alone[limited], parts[limited], len(expected))
    middle[(low > _TRIFLE) & (middle > np.maximum(low, 0) + _LOOSE)] = np.nan
    high = np.where(np.isfinite(low), np.fmax(middle, low), large)
    low = np.where(np.isfinite(low), low, small)
    inside = np.minimum((high - low) / 2, _INSIDE)
    return np.where(np.isnan(low), expected, np.clip(expected, low + inside, high - inside))


def _quartiles(values: Floats, parts: Ints, count: int) -> list[Floats]:
    """Of each part's distinct values, so that one loose bound on all columns counts once. NaN where it has none."""
    order = np.lexsort((values, parts))
    values, parts = values[order], parts[order]
    distinct = (np.diff(values, prepend=-np.inf) > 0) | (np.diff(parts, prepend=-1) > 0)
    lengths = np.bincount(parts[distinct], minlength=count)
    starts, padded = np.cumsum(lengths) - lengths, np.append(values[distinct], np.nan)
    places = (lengths - 1) // 4, (lengths - 1) // 2, lengths - 1 - (lengths - 1) // 4
    return [padded[np.where(lengths > 0, starts + place, -1)] for place in places]


def _fitted(problem: Magnitudes, columns: Floats) -> Floats:
    """The columns' sizes beside each other, by iteratively reweighted least squares from these."""
    from scipy.sparse.linalg import cg

    terms, width = problem.terms.only(problem.continuous), len(columns)
    start = np.append(columns, row_sizes(problem, columns)[0])
    shape, each = (len(terms.rows), len(start)), np.arange(len(terms.rows))
    incidence = sparse(-np.ones(len(each)), each, width + terms.rows, shape)
    for factor in (terms.left, terms.right):
        moves = np.append(~problem.integer, False)[factor]
        incidence = incidence + sparse(np.ones(moves.sum()), each[moves], factor[moves], shape)

    sizes = start.copy()
    for _ in range(_ROUNDS):
        excess = incidence @ sizes + terms.coefficients
        weights = 1 / np.maximum(-excess, 1)
        staying = _STAYING / np.maximum(np.abs(sizes - start), 1)
        gradient = incidence.T @ (weights * excess) + staying * (sizes - start)
        normal = incidence.T @ (sp.diags_array(weights) @ incidence) + sp.diags_array(staying)
        step = cg(normal, -gradient, rtol=1e-4, maxiter=_ITERATIONS, M=sp.diags_array(1 / normal.diagonal()))[0]
        sizes += step
        if np.abs(step).max(initial=0) < 1:
            break
    return sizes[:width]


def _filling_a_row(problem: Magnitudes, columns: Floats) -> Floats:
    """Each column is raised until it leads a row that it shares, or meets its bounds.

    To take a column for smaller than it can be would hide its cost, and the solver would never try it.
    """
    terms, height = problem.terms, len(problem.row_lower)
    shared = np.bincount(terms.rows, problem.continuous, height) > 1
    counts = shared[terms.rows] & (terms.right == NO_COLUMN)
    below = _largest(problem, columns, problem.continuous)[terms.rows] - terms.sizes(columns)
    room = np.full(len(columns), np.inf)
    np.minimum.at(room, terms.left[counts], below[counts])
    room[np.isinf(room) | problem.integer] = 0
    with np.errstate(divide="ignore"):
        bounds = np.log2(np.maximum(np.abs(problem.lower), np.abs(problem.upper)))
    return np.asarray(np.maximum(columns, np.minimum(columns + room, bounds)))
