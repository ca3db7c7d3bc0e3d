"""What every solver takes: a linear problem, perhaps with integers, cones, exclusive pairs and products."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, stacked, summing, widened
from hedgewatt.solvers.tolerances import HOLDS

Feature: TypeAlias = Literal["integer", "lazy", "second-order", "semidefinite", "exclusive", "bilinear"]


@dataclass(frozen=True, eq=False)
class Cone:
    """matrix @ x + offset lies in a cone: its first entry bounds the norm of the rest, or it is the upper
    triangle, by columns, of a positive semidefinite matrix. With `sizes`, each run of so many entries does."""

    kind: Literal["second-order", "semidefinite"]
    matrix: Sparse
    offset: Floats
    sizes: Ints | None = None

    @property
    def lengths(self) -> Ints:
        return np.array([len(self.offset)]) if self.sizes is None else np.asarray(self.sizes)

    @property
    def owners(self) -> Ints:
        """The run of each entry."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @property
    def off_diagonal(self) -> Bools:
        """The entries that stand for two of a symmetric matrix."""
        if self.kind == "second-order" or not len(self.offset):
            return np.zeros(len(self.offset), dtype=bool)
        return np.concatenate([np.not_equal(*np.tril_indices(order_of(size))) for size in self.lengths.tolist()])

    def violation(self, values: Floats, floor: Floats | float = 1.0) -> float:
        """How far the worst run lies outside its cone, as a share of its largest entry's terms plus `floor`."""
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
    """The order of the symmetric matrix whose upper triangle has so many entries."""
    return (math.isqrt(8 * entries + 1) - 1) // 2


def symmetric(triangle: Floats) -> Floats:
    """The matrix that has this upper triangle, by columns."""
    columns, rows = np.tril_indices(order := order_of(len(triangle)))
    matrix = np.empty((order, order))
    matrix[rows, columns] = matrix[columns, rows] = triangle
    return matrix


@dataclass(frozen=True, eq=False)
class Bilinear:
    """values[k] * x[left[k]] * x[right[k]] is added to row rows[k]. It need not be convex."""

    rows: Ints
    left: Ints
    right: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class Rows:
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
    """Pairs of columns of which at most one is not zero."""
    bilinear: Bilinear | None = None
    interior: bool = False
    """A hint that an interior point method is the quicker way to the first solve of a linear problem."""
    precise: bool = False
    """Asks for tighter tolerances than the solver's own, at some cost in time."""

    @property
    def features(self) -> frozenset[Feature]:
        present: dict[Feature, bool] = {
            "integer": bool(self.integer.any()),
            "exclusive": len(self.exclusive) > 0,
            "bilinear": self.bilinear is not None,
        }
        cones = (cone.kind for cone in self.cones if len(cone.offset))
        return frozenset([*(feature for feature, there in present.items() if there), *cones])

    def activity(self, values: Floats) -> tuple[Floats, Floats]:
        """The middle term of each row, and the sum of the sizes of its terms."""
        activity, sizes = np.asarray(self.matrix @ values), np.asarray(abs(self.matrix) @ np.abs(values))
        if (products := self.bilinear) is not None:
            terms = products.values * values[products.left] * values[products.right]
            activity = activity + np.bincount(products.rows, terms, len(activity))
            sizes = sizes + np.bincount(products.rows, np.abs(terms), len(activity))
        return activity, sizes

    def holds_at(self, values: Floats, tolerance: float = HOLDS) -> bool:
        activity, sizes = self.activity(values)
        slack, pairs = tolerance * (1 + sizes), np.abs(values[self.exclusive])
        return bool(
            ((activity >= self.row_lower - slack) & (activity <= self.row_upper + slack)).all()
            and (pairs.min(axis=1) <= tolerance * (1 + pairs.max(axis=1))).all()
            and all(cone.violation(values) <= tolerance for cone in self.cones)
        )

    def nearest(self, values: Floats) -> Floats:
        """A solver's values with the integers whole, and all within their bounds."""
        return np.asarray(np.clip(np.where(self.integer, np.round(values), values), self.lower, self.upper) + 0.0)

    def costless(self) -> "Problem":
        """The search for any solution at all. It cannot be unbounded."""
        return replace(self, cost=np.zeros_like(self.cost), constant=0.0)

    def elastic(self, rows: Ints, weights: Floats | None = None) -> "Problem":
        """The problem of breaking `rows` least, by these weights. It gains a slack that lifts each, then one that
        lowers each."""
        count, width = 2 * len(rows), len(self.cost) + 2 * len(rows)
        slacks = summing(rows, len(self.row_lower))
        return replace(
            self,
            cost=np.append(np.zeros_like(self.cost), np.ones(count) if weights is None else np.tile(weights, 2)),
            lower=np.append(self.lower, np.zeros(count)),
            upper=np.append(self.upper, np.full(count, np.inf)),
            integer=np.append(self.integer, np.zeros(count, dtype=bool)),
            matrix=stacked([[self.matrix, slacks, -slacks]]),
            constant=0.0,
            cones=tuple(replace(cone, matrix=widened(cone.matrix, width)) for cone in self.cones),
        )

    def relaxed(self) -> "Problem":
        """Without integers and exclusive pairs."""
        return replace(self, integer=np.zeros_like(self.integer), exclusive=self.exclusive[:0])

    def with_rows(self, rows: Rows) -> "Problem":
        return replace(
            self,
            matrix=sp.vstack([self.matrix, rows.matrix], format="csr"),
            row_lower=np.append(self.row_lower, rows.lower),
            row_upper=np.append(self.row_upper, rows.upper),
        )

    def with_only(self, rows: Ints) -> "Problem":
        kept = replace(self, matrix=self.matrix[rows], row_lower=self.row_lower[rows], row_upper=self.row_upper[rows])
        if (products := self.bilinear) is None:
            return kept
        moved = np.full(len(self.row_lower), -1)
        moved[rows] = np.arange(len(rows))
        at = moved[products.rows] >= 0
        left = Bilinear(moved[products.rows[at]], products.left[at], products.right[at], products.values[at])
        return replace(kept, bilinear=left)

    def with_integers_at(self, values: Floats) -> "Problem":
        """The integers are fixed, and so is the smaller of each exclusive pair, at zero."""
        whole = np.round(values)
        lower, upper = np.where(self.integer, whole, self.lower), np.where(self.integer, whole, self.upper)
        zero = self.exclusive[np.arange(len(self.exclusive)), np.abs(values[self.exclusive]).argmin(axis=1)]
        lower[zero] = upper[zero] = 0
        return replace(self.relaxed(), lower=lower, upper=upper)
