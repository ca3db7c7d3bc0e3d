"""Choosing the units in which a problem is solved. They are powers of two, so no digit is lost either way.

Solvers and algorithms judge feasibility and optimality by absolute tolerances, which mean little where costs run to
1e12 or quantities to 1e-9. So the size of each column and row is estimated, by least squares on the logarithms of all
terms (Curtis and Reid 1972). Three things differ from theirs:

- A term may be far smaller than its row, but hardly larger. So small terms count by Huber's loss.
- Right-hand sides and bounds only fix what the matrix leaves open, and a number that many limits share counts once.
  So neither a loose 1e10 nor a residue of 1e-9 leads the estimate astray.
- A problem whose sizes are already harmless keeps its units.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, entry_rows, sparse

NO_COLUMN = -1

# All sizes below are logarithms to base 2.
_TYPICAL = 5
"""The size that a scaled column or row is given."""

_HARMLESS_MEDIAN = (-2, 15)
_HARMLESS_SIZES = (-10, 24)
_HARMLESS_COEFFICIENTS = (-12, 17)

_SMALL_COST = -7
_LARGE_SPEND = (1, 24)
"""Small costs per unit should be above the first, and large costs of a whole column between the other two."""

_RESIDUE = 40
"""A number so far below the largest of its kind is taken for what rounding has left of a zero."""

_BIG_M = 20
"""How far an integer's coefficient may exceed the continuous terms of its row."""

_ROUNDS, _ITERATIONS = 5, 25


@dataclass(frozen=True, eq=False)
class Units:
    """What one scaled unit is worth in the original ones: of each column, of each row, and of the cost."""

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


@dataclass(frozen=True, eq=False)
class Terms:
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
        return cls(owners, matrix.indices.astype(np.int64), np.full(len(lines), NO_COLUMN), matrix.data)

    @classmethod
    def joined(cls, *parts: "Terms") -> "Terms":
        """Without the terms that are zero."""
        names = ("rows", "left", "right", "values")
        rows, left, right, values = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
        return cls(rows, left, right, values).only(values != 0)

    def only(self, kept: Bools) -> "Terms":
        return Terms(self.rows[kept], self.left[kept], self.right[kept], self.values[kept])

    def sizes(self, columns: Floats) -> Floats:
        padded = np.append(columns, 0)
        return np.asarray(np.log2(np.abs(self.values)) + padded[self.left] + padded[self.right])


@dataclass(frozen=True, eq=False)
class Magnitudes:
    """All that tells how large a problem's solution is."""

    terms: Terms
    row_lower: Floats
    row_upper: Floats
    shifts: Floats
    """By row: the size of what parameters or constants add to it."""
    lower: Floats
    upper: Floats
    integer: Bools


def quantity_units(problem: Magnitudes, always: bool = False) -> tuple[Units, Floats]:
    """Units for the columns and rows, and the size of each column in the original ones.

    Unless it is `always`, harmless units stay as they are.
    """
    height, width = len(problem.row_lower), len(problem.lower)
    anchors = _Anchors.of(problem)
    common = anchors.common_size(problem)
    columns = np.where(problem.integer, 0.0, common)
    coefficients = problem.terms.sizes(np.zeros(width))
    if not always and _within(coefficients, _HARMLESS_COEFFICIENTS) and _within(np.array(common), _HARMLESS_MEDIAN):
        return Units.unchanged(height, width), 2**columns

    columns = _filling_a_row(problem, _fitted(problem, anchors, columns))
    rows, continuous = _row_sizes(problem, columns)
    sizes = np.append(columns[~problem.integer], rows[continuous])
    median = np.median(sizes, keepdims=True) if len(sizes) else sizes
    if not always and _within(np.append(sizes, rows), _HARMLESS_SIZES) and _within(median, _HARMLESS_MEDIAN):
        return Units.unchanged(height, width), 2**columns

    whole = ~continuous & (rows >= 0) & (rows <= _HARMLESS_MEDIAN[1])  # solvers make more of whole coefficients
    column_units = np.where(problem.integer, 1.0, 2 ** np.round(columns - _TYPICAL))
    return Units(column_units, np.where(whole, 1.0, 2 ** np.round(rows - _TYPICAL))), 2**columns


def money_unit(costs: Floats, spends: Floats, always: bool = False) -> float:
    """For these costs of one scaled unit of each column, and of each column at its whole size.

    Small costs must stay clear of the tolerance on reduced costs, and large sums of that on rows. Where they are too
    far apart for both, the small ones come first: their loss gives a wrong answer, and the other only a failed one.
    """
    costs, spends = _distinct_sizes(costs), _distinct_sizes(spends)
    if not len(costs) or not len(spends):
        return 1.0
    small, large = costs[len(costs) // 8], spends[-1 - len(spends) // 8]
    least = max(_SMALL_COST - small, _LARGE_SPEND[0] - large)
    most = _LARGE_SPEND[1] - large
    if not always and min(least, most) <= 0 <= max(least, most) and least <= 4:
        return 1.0
    rise = np.clip((least + most) / 2, least - 4, least + 10)
    return float(2 ** -np.round(rise))


def _distinct_sizes(values: Floats) -> Floats:
    """In rising order. One penalty on a thousand columns counts once."""
    sizes = np.log2(np.unique(np.abs(values[values != 0])))
    return sizes[sizes > sizes.max(initial=-np.inf) - _RESIDUE]


def _within(sizes: Floats, band: tuple[int, int]) -> bool:
    return bool(((sizes >= band[0]) & (sizes <= band[1])).all())


@dataclass(frozen=True, eq=False)
class _Anchors:
    """Numbers that tell of the size of a node. The nodes are the columns, and then the rows."""

    nodes: Ints
    sizes: Floats
    raising: Floats
    lowering: Floats
    """How hard each pulls a node that is smaller than it, and one that is larger. A term pulls with 1."""

    @classmethod
    def of(cls, problem: Magnitudes) -> Self:
        terms, width = problem.terms, len(problem.lower)
        ends = np.array([np.append(problem.lower, problem.row_lower), np.append(problem.upper, problem.row_upper)])
        needs = np.maximum(np.maximum(ends[0], -ends[1]), np.append(np.zeros(width), problem.shifts))
        needs[np.isinf(needs)] = 0
        ends[np.isinf(ends)] = 0
        limits = np.maximum(-ends[0], ends[1])

        # An integer's coefficient may be a big M, which says no more than a limit, and which may itself meet the need.
        switched = _of_integers_alone(problem)
        big_ms = np.zeros(len(needs))
        np.maximum.at(big_ms, width + terms.rows[switched], np.abs(terms.values[switched]))
        limits = np.where(limits > 0, limits, big_ms)
        needs[needs <= 2 * big_ms] = 0

        telling = np.append(~problem.integer, np.bincount(terms.rows, ~switched, len(problem.row_lower)) > 0)
        residue = min(1e-11, np.maximum(needs, limits).max(initial=0) / 2**_RESIDUE)
        needed, limited = (np.flatnonzero(telling & (numbers > residue)) for numbers in (needs, limits))
        _, which, repeats = np.unique(limits[limited], return_inverse=True, return_counts=True)
        trust = np.where(limited < width, 1 / 64, 1 / 16)
        return cls(
            np.append(needed, limited),
            np.log2(np.append(needs[needed], limits[limited])),
            np.append(np.full(len(needed), 1 / 4), trust / repeats[which]),
            np.append(np.full(len(needed), 1 / 8), trust),
        )

    def common_size(self, problem: Magnitudes) -> float:
        """The size that suits them best if all continuous columns have the same: a weighted median."""
        if not len(self.nodes):
            return float(_TYPICAL)
        width = len(problem.lower)
        implied = self.sizes - np.append(np.zeros(width), _row_sizes(problem, np.zeros(width), False)[0])[self.nodes]
        order = np.argsort(implied)
        down = np.cumsum(self.lowering[order])
        up = self.raising.sum() - np.cumsum(self.raising[order])
        return float(implied[order][np.argmax(down >= up)])


def _of_integers_alone(problem: Magnitudes) -> Bools:
    """By term."""
    unscaled = np.append(problem.integer, True)
    return np.asarray(unscaled[problem.terms.left] & unscaled[problem.terms.right])


def _row_sizes(problem: Magnitudes, columns: Floats, with_big_ms: bool = True) -> tuple[Floats, Bools]:
    """Each row's largest term, and whether it has a continuous one."""
    terms, switched = problem.terms, _of_integers_alone(problem)
    largest = np.full((2, len(problem.row_lower)), -np.inf)
    np.maximum.at(largest.reshape(-1), switched * largest.shape[1] + terms.rows, terms.sizes(columns))
    of_continuous, of_integers = largest
    continuous = np.isfinite(of_continuous)
    if with_big_ms:
        of_continuous = np.maximum(of_continuous, of_integers - _BIG_M)
    sizes = np.where(continuous, of_continuous, of_integers)
    return np.where(np.isfinite(sizes), sizes, _TYPICAL), continuous


def _fitted(problem: Magnitudes, anchors: _Anchors, columns: Floats) -> Floats:
    """The columns' sizes, by iteratively reweighted least squares from these."""
    from scipy.sparse.linalg import cg

    terms, width = problem.terms, len(columns)
    nodes = np.append(columns, _row_sizes(problem, columns, False)[0])
    kept = np.flatnonzero(~_of_integers_alone(problem))
    shape, each = (len(kept), len(nodes)), np.arange(len(kept))
    incidence = sparse(-np.ones(len(kept)), each, width + terms.rows[kept], shape)
    for factor in (terms.left[kept], terms.right[kept]):
        moves = np.append(~problem.integer, False)[factor]
        incidence = incidence + sparse(np.ones(moves.sum()), each[moves], factor[moves], shape)
    coefficients = np.log2(np.abs(terms.values[kept]))

    for _ in range(_ROUNDS):
        excess = incidence @ nodes + coefficients
        weights = 1 / np.maximum(-excess, 1)
        above = nodes[anchors.nodes] - anchors.sizes
        pulls = np.where(above > 0, anchors.lowering, anchors.raising) / np.maximum(np.abs(above), 1)
        gradient = incidence.T @ (weights * excess) + np.bincount(anchors.nodes, pulls * above, len(nodes))
        anchoring = np.bincount(anchors.nodes, pulls, len(nodes)) + 1e-9
        normal = incidence.T @ (sp.diags_array(weights) @ incidence) + sp.diags_array(anchoring)
        jacobi = sp.diags_array(1 / normal.diagonal())
        step = cg(normal, -gradient, rtol=1e-4, maxiter=_ITERATIONS, M=jacobi)[0]
        nodes += step
        if np.abs(step).max(initial=0) < 1:
            break
    return np.where(problem.integer, 0.0, nodes[:width])


def _filling_a_row(problem: Magnitudes, columns: Floats) -> Floats:
    """Each column is raised until it leads a row that it shares, or meets its bounds.

    To take a column for smaller than it can be would hide its cost, and the solver would never try it.
    """
    terms, height = problem.terms, len(problem.row_lower)
    shared = np.bincount(terms.rows, ~_of_integers_alone(problem), height) > 1
    counts = shared[terms.rows] & (terms.right == NO_COLUMN)
    below = _row_sizes(problem, columns, False)[0][terms.rows] - terms.sizes(columns)
    room = np.full(len(columns), np.inf)
    np.minimum.at(room, terms.left[counts], below[counts])
    room[np.isinf(room) | problem.integer] = 0
    with np.errstate(divide="ignore"):
        bounds = np.log2(np.maximum(np.abs(problem.lower), np.abs(problem.upper)))
    return np.asarray(np.maximum(columns, np.minimum(columns + room, bounds)))
