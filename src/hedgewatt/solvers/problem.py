"""The problem that every solver takes: an LP, perhaps with integers, cones, exclusive pairs and bilinear terms."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, stacked, summation_matrix, widened
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL

Feature: TypeAlias = Literal["integer", "lazy", "second-order", "semidefinite", "exclusive", "bilinear"]


@dataclass(frozen=True, eq=False)
class Cone:
    """A block of conic constraints on the vector matrix @ x + offset.

    `sizes` splits the vector into consecutive cones; by default it is a single one. In a second-order cone, the first
    entry is at least the norm of the others. A semidefinite cone is the upper triangle, by columns, of a positive
    semidefinite matrix.
    """

    kind: Literal["second-order", "semidefinite"]
    matrix: Sparse
    offset: Floats
    sizes: Ints | None = None

    @property
    def lengths(self) -> Ints:
        """The number of entries of each cone in the block."""
        return np.array([len(self.offset)]) if self.sizes is None else np.asarray(self.sizes)

    @property
    def owners(self) -> Ints:
        """The index of the cone that each entry belongs to."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @property
    def off_diagonal(self) -> Bools:
        """Which entries lie off the diagonal of a semidefinite cone, and so occur twice in its matrix."""
        if self.kind == "second-order" or not len(self.offset):
            return np.zeros(len(self.offset), dtype=bool)
        return np.concatenate([np.not_equal(*np.tril_indices(order_of(size))) for size in self.lengths.tolist()])

    def violation(self, values: Floats, floor: Floats | float = 1.0) -> float:
        """Return the largest relative violation of any cone in the block.

        Each is relative to `floor` plus the sum of the absolute terms of the cone's largest entry.
        """
        entries = np.asarray(self.matrix @ values) + self.offset
        if not len(entries):
            return 0.0
        starts = np.cumsum(self.lengths) - self.lengths
        sizes = np.maximum.reduceat(floor + abs(self.matrix) @ np.abs(values) + np.abs(self.offset), starts)
        if self.kind == "semidefinite":
            outside = -np.array([np.linalg.eigvalsh(symmetric(part))[0] for part in np.split(entries, starts[1:])])
        else:
            squares = entries**2
            squares[starts] = 0
            outside = np.sqrt(np.add.reduceat(squares, starts)) - entries[starts]
        return float((outside / sizes).max())


def order_of(entries: int) -> int:
    """Return the order of the symmetric matrix whose upper triangle has this many entries."""
    return (math.isqrt(8 * entries + 1) - 1) // 2


def symmetric(triangle: Floats) -> Floats:
    """Return the symmetric matrix whose upper triangle, by columns, is `triangle`."""
    order = order_of(len(triangle))
    columns, rows = np.tril_indices(order)
    matrix = np.empty((order, order))
    matrix[rows, columns] = matrix[columns, rows] = triangle
    return matrix


@dataclass(frozen=True, eq=False)
class Bilinear:
    """Bilinear terms, which may be nonconvex: values[k] * x[left[k]] * x[right[k]] is added to row rows[k]."""

    rows: Ints
    left: Ints
    right: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class Rows:
    """The linear constraints lower <= matrix @ x <= upper."""

    matrix: Sparse
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise cost @ x + constant, with row_lower <= matrix @ x <= row_upper and lower <= x <= upper."""

    cost: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    matrix: Sparse
    row_lower: Floats
    row_upper: Floats
    constant: float = 0.0
    cones: tuple[Cone, ...] = ()
    exclusive: Ints = field(default_factory=lambda: np.empty((0, 2), dtype=np.int64))
    """Pairs of columns of which at most one may be nonzero: complementarity, or SOS1, constraints."""
    bilinear: Bilinear | None = None
    interior: bool = False
    """A hint that an interior point method is the quicker way to the first solve of a linear problem."""
    precise: bool = False
    """Whether to use tighter tolerances than the solver's defaults, at some cost in time."""

    @property
    def features(self) -> frozenset[Feature]:
        """What a solver must support to take this problem. An LP needs nothing."""
        present: dict[Feature, bool] = {
            "integer": bool(self.integer.any()),
            "exclusive": len(self.exclusive) > 0,
            "bilinear": self.bilinear is not None,
        }
        cones = (cone.kind for cone in self.cones if len(cone.offset))
        return frozenset(feature for feature, is_present in present.items() if is_present).union(cones)

    def objective_at(self, values: Floats) -> float:
        return float(self.cost @ values + self.constant)

    def activity(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each row's activity at `values`, and the sum of the absolute values of its terms."""
        activity = np.asarray(self.matrix @ values)
        sizes = np.asarray(abs(self.matrix) @ np.abs(values))
        if (products := self.bilinear) is not None:
            terms = products.values * values[products.left] * values[products.right]
            activity = activity + np.bincount(products.rows, terms, len(activity))
            sizes = sizes + np.bincount(products.rows, np.abs(terms), len(activity))
        return activity, sizes

    def is_satisfied_by(self, values: Floats, tolerance: float = FEASIBILITY_TOL) -> bool:
        """Return whether `values` satisfy the rows, exclusive pairs and cones. Bounds and integrality go unchecked."""
        activity, sizes = self.activity(values)
        slack = tolerance * (1 + sizes)
        pairs = np.abs(values[self.exclusive])
        rows_hold = ((activity >= self.row_lower - slack) & (activity <= self.row_upper + slack)).all()
        pairs_hold = (pairs.min(axis=1) <= tolerance * (1 + pairs.max(axis=1))).all()
        return bool(rows_hold and pairs_hold) and all(cone.violation(values) <= tolerance for cone in self.cones)

    def rounded(self, values: Floats) -> Floats:
        """Return `values` with the integer variables rounded, and all clipped to their bounds."""
        return np.asarray(np.clip(np.where(self.integer, np.round(values), values), self.lower, self.upper) + 0.0)

    def without_objective(self) -> "Problem":
        """Return the feasibility problem, whose objective is zero. It cannot be unbounded."""
        return replace(self, cost=np.zeros_like(self.cost), constant=0.0)

    def elastic(self, rows: Ints, weights: Floats | None = None) -> "Problem":
        """Return the problem of minimising the weighted violation of `rows`.

        The new columns are a slack that raises each of these rows, and then a slack that lowers each.
        """
        count = 2 * len(rows)
        slacks = summation_matrix(rows, len(self.row_lower))
        return replace(
            self,
            cost=np.append(np.zeros_like(self.cost), np.ones(count) if weights is None else np.tile(weights, 2)),
            lower=np.append(self.lower, np.zeros(count)),
            upper=np.append(self.upper, np.full(count, np.inf)),
            integer=np.append(self.integer, np.zeros(count, dtype=bool)),
            matrix=stacked([[self.matrix, slacks, -slacks]]),
            constant=0.0,
            cones=tuple(replace(cone, matrix=widened(cone.matrix, len(self.cost) + count)) for cone in self.cones),
        )

    def relaxed(self) -> "Problem":
        """Return the continuous relaxation, without integrality and without the exclusive pairs."""
        return replace(self, integer=np.zeros_like(self.integer), exclusive=self.exclusive[:0])

    def with_rows(self, rows: Rows) -> "Problem":
        """Return the problem with these rows appended."""
        matrix = sp.vstack([self.matrix, rows.matrix], format="csr")
        lower, upper = np.append(self.row_lower, rows.lower), np.append(self.row_upper, rows.upper)
        return replace(self, matrix=matrix, row_lower=lower, row_upper=upper)

    def with_only_rows(self, rows: Ints) -> "Problem":
        """Return the problem with only these rows, in this order. Cones and exclusive pairs are all kept."""
        kept = replace(self, matrix=self.matrix[rows], row_lower=self.row_lower[rows], row_upper=self.row_upper[rows])
        if (products := self.bilinear) is None:
            return kept
        position = np.full(len(self.row_lower), -1)
        position[rows] = np.arange(len(rows))
        at = position[products.rows] >= 0
        remaining = Bilinear(position[products.rows[at]], products.left[at], products.right[at], products.values[at])
        return replace(kept, bilinear=remaining)

    def with_integers_at(self, values: Floats) -> "Problem":
        """Return the continuous problem with the integers fixed at `values`, and each pair's smaller member at zero."""
        lower, upper = (np.where(self.integer, np.round(values), bound) for bound in (self.lower, self.upper))
        zero = self.exclusive[np.arange(len(self.exclusive)), np.abs(values[self.exclusive]).argmin(axis=1)]
        lower[zero] = upper[zero] = 0
        return replace(self.relaxed(), lower=lower, upper=upper)
