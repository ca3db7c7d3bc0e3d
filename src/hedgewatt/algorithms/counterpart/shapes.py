"""Convex sets U of deviations d, each with its support function s(g) = max {g'd : d in U}.

A constraint f + g'd <= 0 holds for all d in U exactly when f + s(g) <= 0. Duality writes s as a minimum, so this is
linear or conic even where the slopes g depend on the decisions (Ben-Tal and Nemirovski 1999). With g+ and g- for the
positive and negative parts of g:

    box            s(g) = high'g+ - low'g-
    budget         s(g) = min {size p + sum(q) : p + q_j >= up_j g+_j + down_j g-_j,  p >= 0,  q >= 0}
    ellipsoid      s(g) = |axes'g|
    convex hull    s(g) = max_k points_k'g
    intersection   s(g) = min {sum_i s_i(g_i) + limits'y : sum_i g_i + matrix'y = g,  y >= 0}

The budget is that of Bertsimas and Sim (2004). Every shape numbers its entries from 0, and has four methods:

    support_function   For each function, an expression that new constraints keep at or above s(g), and that can
                       equal it.
    maximiser          For each row of known slopes g, a d that attains s(g).
    constrain          Constrain a point of a problem to lie in U.
    vertices           Points whose convex hull is U, or None if that takes more than `most`.

A shape is `full_dimensional` if it has an interior, and `closed_downward` if a point stays in it when some of its
entries are set to zero.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.counterpart.biaffine import Biaffine
from hedgewatt.algorithms.counterpart.signs import split_by_sign
from hedgewatt.arrays import Floats, Ints, Sparse
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder, check_entries
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Limits

_SIZE_ADVICE = "Use a box or a budget, or let the variables observe less."


@dataclass(frozen=True, eq=False)
class BoxShape:
    """A box: each entry lies in its own interval, which may be unbounded."""

    entries: Ints
    low: Floats
    high: Floats

    full_dimensional = True

    def support_function(self, builder: ProblemBuilder, functions: Biaffine) -> Affine:
        sums = []
        for part, ends in zip(split_by_sign(builder, functions.slopes), (self.high, -self.low), strict=True):
            unbounded = np.isinf(ends[functions.entries])
            builder.rows(part[unbounded], upper=0)
            sums.append(part.sum_by(functions.owners, len(functions), np.where(unbounded, 0, ends[functions.entries])))
        return sums[0] + sums[1]

    def maximiser(self, slopes: Floats) -> Floats:
        return np.where(slopes > 0, self.high, np.where(slopes < 0, self.low, 0.0))

    def constrain(self, builder: ProblemBuilder, point: Affine) -> None:
        builder.rows(point, self.low, self.high)

    def vertices(self, most: int) -> Floats | None:
        if len(self.entries) > math.log2(most) or not np.isfinite(self.high - self.low).all():
            return None
        return np.array(list(itertools.product(*zip(self.low, self.high, strict=True))))


@dataclass(frozen=True, eq=False)
class BudgetShape:
    """A budget set: each entry goes a share of the way to `-down` or to `up`, and the shares sum to at most `size`."""

    entries: Ints
    down: Floats
    up: Floats
    size: float

    full_dimensional = closed_downward = True

    @property
    def low(self) -> Floats:
        return -min(self.size, 1) * self.down

    @property
    def high(self) -> Floats:
        return min(self.size, 1) * self.up

    def support_function(self, builder: ProblemBuilder, functions: Biaffine) -> Affine:
        plus, minus = split_by_sign(builder, functions.slopes)
        budget_duals = builder.columns(len(functions), 0)
        entry_duals = builder.columns(len(functions.owners), 0)
        increase = plus * self.up[functions.entries] + minus * self.down[functions.entries]
        builder.rows(budget_duals[functions.owners] + entry_duals - increase, lower=0)
        return budget_duals * self.size + entry_duals.sum_by(functions.owners, len(functions))

    def maximiser(self, slopes: Floats) -> Floats:
        ends = BoxShape(self.entries, -self.down, self.up).maximiser(slopes)
        ranks = np.argsort(np.argsort(-slopes * ends, axis=1, kind="stable"), axis=1)
        return np.asarray(ends * np.clip(self.size - ranks, 0, 1))

    def constrain(self, builder: ProblemBuilder, point: Affine) -> None:
        rise, fall = builder.columns(len(point), 0, 1), builder.columns(len(point), 0, 1)
        builder.rows(point - rise * self.up + fall * self.down, 0, 0)
        builder.rows((rise + fall).sum(), upper=self.size)

    def vertices(self, most: int) -> Floats | None:
        """At a vertex, ceil(size) entries deviate. All go to an end, but for one if `size` has a fractional part."""
        count = len(self.entries)
        moved = math.ceil(self.size)
        shares = sorted({tuple(np.roll(np.clip(self.size - np.arange(moved), 0, 1), turn)) for turn in range(moved)})
        if math.comb(count, moved) * 2**moved * len(shares) > most:
            return None
        points = []
        for chosen in map(list, itertools.combinations(range(count), moved)):
            for ends in itertools.product(*zip(-self.down[chosen], self.up[chosen], strict=True)):
                points += [np.bincount(chosen, np.multiply(ends, share), count) for share in shares]
        return np.unique(points, axis=0)


@dataclass(frozen=True, eq=False)
class EllipsoidShape:
    """The points axes @ z with |z| <= 1. The columns of `axes` are linearly independent."""

    entries: Ints
    axes: Sparse

    @property
    def full_dimensional(self) -> bool:
        return self.axes.shape[0] == self.axes.shape[1]

    @property
    def closed_downward(self) -> bool:
        return self.full_dimensional and self.axes.nnz == len(self.entries)

    @property
    def low(self) -> Floats:
        return -self.high

    @property
    def high(self) -> Floats:
        return np.asarray(np.sqrt(self.axes.multiply(self.axes).sum(axis=1)))

    def support_function(self, builder: ProblemBuilder, functions: Biaffine) -> Affine:
        """A function with constant slopes needs no cone, since the norm is a number."""
        coefficients = np.diff(self.axes.indptr)[functions.entries] @ functions.slopes.lengths.astype(float)
        check_entries(coefficients, "The counterpart over an ellipsoid", _SIZE_ADVICE)
        owners, _, derivatives = functions.along(self.axes)
        conic = functions.has_variable_slopes
        constant = np.sqrt(np.bincount(owners, derivatives.offset**2, len(functions)))
        return builder.norms(derivatives[conic[owners]], owners[conic[owners]], len(functions)) + constant * ~conic

    def maximiser(self, slopes: Floats) -> Floats:
        ascent = np.asarray(slopes @ self.axes)
        return np.asarray(ascent / np.maximum(np.linalg.norm(ascent, axis=1, keepdims=True), 1e-300) @ self.axes.T)

    def constrain(self, builder: ProblemBuilder, point: Affine) -> None:
        z = builder.columns(self.axes.shape[1])
        builder.rows(point - z.combined(self.axes), 0, 0)
        builder.cones(Affine.constant(1), z, np.zeros(len(z), dtype=np.int64))

    def vertices(self, most: int) -> None:
        return None


@dataclass(frozen=True, eq=False)
class HullShape:
    """The convex hull of the rows of `points`."""

    entries: Ints
    points: Floats

    closed_downward = False

    @cached_property
    def full_dimensional(self) -> bool:
        return len(self.points) > len(self.entries) == np.linalg.matrix_rank(self.points, tol=1e-7)

    @property
    def low(self) -> Floats:
        return np.asarray(self.points.min(axis=0))

    @property
    def high(self) -> Floats:
        return np.asarray(self.points.max(axis=0))

    def support_function(self, builder: ProblemBuilder, functions: Biaffine) -> Affine:
        """A function of one entry needs only that entry's range, and one with constant slopes only its maximum."""
        slope_counts = np.bincount(functions.owners, minlength=len(functions))
        variable = functions.has_variable_slopes
        univariate = functions.keep_slopes((slope_counts == 1)[functions.owners])
        by_range = BoxShape(self.entries, self.low, self.high).support_function(builder, univariate)
        constant = functions.keep_slopes((~variable & (slope_counts > 1))[functions.owners])
        constant_slopes = constant.slopes_at(np.zeros(builder.width), len(self.entries))
        others = np.flatnonzero(variable & (slope_counts > 1))
        by_points = self._epigraph(builder, functions.take(others)).sum_by(others, len(functions))
        maxima: Floats = np.asarray(constant_slopes @ self.points.T).max(axis=1)
        return by_range + maxima + by_points

    def _epigraph(self, builder: ProblemBuilder, functions: Biaffine) -> Affine:
        """Add a column for each function, which is at least g'd at every point d.

        A slope of several terms gets a column of its own, so that it is not written out for each point. Over few
        points that is skipped for a function whose constraints are no denser without.
        """
        count, point_count = len(functions), len(self.points)
        maxima = builder.columns(count)
        what = f"The counterpart over a hull of {point_count:,} scenarios"
        check_entries(len(functions.owners) * point_count, what, _SIZE_ADVICE)
        named = functions.slopes.lengths > 1
        if point_count <= tuning.HULL_FEW_POINTS:
            terms_written_out = functions.at_points(self.points).lengths.reshape(-1, point_count).sum(axis=1)
            terms_if_named = np.bincount(functions.owners, functions.slopes.lengths + point_count, count)
            named &= (terms_written_out > terms_if_named)[functions.owners]
        columns = builder.columns(int(named.sum()))
        builder.rows(functions.slopes[named] - columns, 0, 0)
        slopes = functions.slopes * ~named + columns.sum_by(np.flatnonzero(named), len(named))
        builder.rows(replace(functions, nominal=-maxima, slopes=slopes).at_points(self.points), upper=0)
        return maxima

    def maximiser(self, slopes: Floats) -> Floats:
        return np.asarray(self.points[np.argmax(slopes @ self.points.T, axis=1)] * slopes.any(axis=1, keepdims=True))

    def constrain(self, builder: ProblemBuilder, point: Affine) -> None:
        weights = builder.columns(len(self.points), 0, 1)
        builder.rows(point - weights.combined(self.points.T), 0, 0)
        builder.rows(weights.sum(), 1, 1)

    def vertices(self, most: int) -> Floats | None:
        return self.points if len(self.points) <= most else None


CouplingShape: TypeAlias = BudgetShape | EllipsoidShape | HullShape
"""A basic shape that couples its entries, as a box does not."""

BasicShape: TypeAlias = BoxShape | CouplingShape


@dataclass(frozen=True, eq=False)
class IntersectionShape:
    """The points that lie in `box` and in each of `shapes`, and have matrix @ d <= limits."""

    entries: Ints
    box: BoxShape
    shapes: tuple[CouplingShape, ...]
    matrix: Sparse
    limits: Floats

    @property
    def full_dimensional(self) -> bool:
        return not len(self.limits) and all(shape.full_dimensional for shape in self.shapes)

    def support_function(self, builder: ProblemBuilder, functions: Biaffine) -> Affine:
        """The infimal convolution: each part takes a share of the slopes, and the box takes what is left."""
        count, size = len(functions), len(self.entries)
        owners, entries = functions.owners, functions.entries
        if len(self.limits) or not all(shape.closed_downward for shape in self.shapes):
            coefficients = count * (size * (2 + len(self.shapes)) + self.matrix.nnz)
            check_entries(coefficients, "The counterpart over an intersection of sets", _SIZE_ADVICE)
            owners, entries = np.divmod(np.arange(count * size), size)  # an entry that a function lacks matters too
        supports = []
        for shape in self.shapes:
            own = np.isin(self.entries[entries], shape.entries)
            share = Biaffine(Affine.zeros(count), owners[own], entries[own], builder.columns(int(own.sum())))
            renumbered = np.searchsorted(shape.entries, self.entries[share.entries])
            supports.append(shape.support_function(builder, replace(share, entries=renumbered)))
            functions = functions.plus(replace(share, slopes=-share.slopes))
        if len(self.limits):
            duals = builder.columns(count * len(self.limits), 0)
            supports.append(duals.combined(sp.kron(sp.eye_array(count), self.limits[None], format="csr")))
            slopes = duals.combined(sp.kron(sp.eye_array(count), -self.matrix.T, format="csr"))
            functions = functions.plus(Biaffine(Affine.zeros(count), owners, entries, slopes))
        return sum(supports, self.box.support_function(builder, functions))

    def maximiser(self, slopes: Floats) -> Floats:
        """There is no closed form, so each row of slopes takes a solve."""
        builder = ProblemBuilder()
        size = len(self.entries)
        self.constrain(builder, builder.columns(size))
        instance = load(builder.problem())
        points = np.zeros_like(slopes)
        for at in np.flatnonzero(slopes.any(axis=1)):
            instance.set_costs(np.arange(size), -slopes[at] / np.abs(slopes[at]).max())
            solution = instance.solve(Limits(gap=1e-8))
            if solution.values is None and solution.status != "unbounded":
                raise RuntimeError(f"The worst outcome of an intersection was not found: {solution.status}")
            points[at] = self.box.maximiser(slopes[at]) if solution.values is None else solution.values[:size]
        return points

    def constrain(self, builder: ProblemBuilder, point: Affine) -> None:
        self.box.constrain(builder, point)
        builder.rows(point.combined(self.matrix), upper=self.limits)
        for shape in self.shapes:
            shape.constrain(builder, point[np.searchsorted(self.entries, shape.entries)])

    def vertices(self, most: int) -> None:
        return None


SetShape: TypeAlias = BasicShape | IntersectionShape
