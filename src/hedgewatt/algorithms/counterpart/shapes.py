"""Convex sets of deviations, each with the rows that bound a function over it (Ben-Tal and Nemirovski 1999).

`reach` gives, for each function g'd, an expression that the new rows keep at or above its maximum, and that can
equal it. `worst` gives the d of that maximum for known slopes. Entries are numbered within the shape.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.counterpart.forms import Forms
from hedgewatt.algorithms.counterpart.signs import split_by_sign
from hedgewatt.arrays import Floats, Ints, Sparse
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder, check_room
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Limits

_SMALLER = "Use a box or a budget, or let the variables observe less."


@dataclass(frozen=True, eq=False)
class Intervals:
    """Each entry lies in its own range, which may have no end."""

    entries: Ints
    low: Floats
    high: Floats

    solid = True

    def reach(self, builder: ProblemBuilder, forms: Forms) -> Affine:
        gains = []
        for part, room in zip(split_by_sign(builder, forms.slopes), (self.high, -self.low), strict=True):
            endless = np.isinf(room[forms.entries])
            builder.rows(part[endless], upper=0)
            gains.append(part.summed(forms.owners, len(forms), np.where(endless, 0, room[forms.entries])))
        return gains[0] + gains[1]

    def worst(self, slopes: Floats) -> Floats:
        return np.where(slopes > 0, self.high, np.where(slopes < 0, self.low, 0.0))

    def hold(self, builder: ProblemBuilder, point: Affine) -> None:
        builder.rows(point, self.low, self.high)

    def vertices(self, most: int) -> Floats | None:
        if len(self.entries) > math.log2(most) or not np.isfinite(self.high - self.low).all():
            return None
        return np.array(list(itertools.product(*zip(self.low, self.high, strict=True))))


@dataclass(frozen=True, eq=False)
class Shares:
    """Each entry goes a share of the way to one end, and the shares sum to at most `size` (Bertsimas and Sim 2004)."""

    entries: Ints
    down: Floats
    up: Floats
    size: float

    solid = closed_downward = True

    @property
    def low(self) -> Floats:
        return -min(self.size, 1) * self.down

    @property
    def high(self) -> Floats:
        return min(self.size, 1) * self.up

    def reach(self, builder: ProblemBuilder, forms: Forms) -> Affine:
        plus, minus = split_by_sign(builder, forms.slopes)
        price, beyond = builder.columns(len(forms), 0), builder.columns(len(forms.owners), 0)
        gain = plus * self.up[forms.entries] + minus * self.down[forms.entries]
        builder.rows(price[forms.owners] + beyond - gain, lower=0)
        return price * self.size + beyond.summed(forms.owners, len(forms))

    def worst(self, slopes: Floats) -> Floats:
        ends = np.where(slopes > 0, self.up, np.where(slopes < 0, -self.down, 0.0))
        ranks = np.argsort(np.argsort(-slopes * ends, axis=1, kind="stable"), axis=1)
        return np.asarray(ends * np.clip(self.size - ranks, 0, 1))

    def hold(self, builder: ProblemBuilder, point: Affine) -> None:
        count = len(self.entries)
        rise, fall = builder.columns(count, 0, 1), builder.columns(count, 0, 1)
        builder.rows(point - rise * self.up + fall * self.down, 0, 0)
        builder.rows((rise + fall).sum(), upper=self.size)

    def vertices(self, most: int) -> Floats | None:
        count, moved = len(self.entries), math.ceil(self.size)
        shares = {tuple(np.roll(np.clip(self.size - np.arange(moved), 0, 1), turn)) for turn in range(moved)}
        if math.comb(count, moved) * 2**moved * len(shares) > most:
            return None
        points = []
        for chosen in map(list, itertools.combinations(range(count), moved)):
            for ends, share in itertools.product(
                itertools.product(*zip(-self.down[chosen], self.up[chosen], strict=True)), sorted(shares)
            ):
                points.append(np.bincount(chosen, np.multiply(ends, share), count))
        return np.unique(points, axis=0)


@dataclass(frozen=True, eq=False)
class Ball:
    """axes @ z, for all z of length at most 1. The columns of `axes` are independent."""

    entries: Ints
    axes: Sparse

    @property
    def solid(self) -> bool:
        return self.axes.shape[0] == self.axes.shape[1]

    @property
    def closed_downward(self) -> bool:
        return self.solid and self.axes.nnz == len(self.entries)

    @property
    def low(self) -> Floats:
        return -self.high

    @property
    def high(self) -> Floats:
        return np.asarray(np.sqrt(self.axes.multiply(self.axes).sum(axis=1)))

    def reach(self, builder: ProblemBuilder, forms: Forms) -> Affine:
        entries = np.diff(self.axes.indptr)[forms.entries] @ forms.slopes.lengths.astype(float)
        check_room(entries, "The counterpart over an ellipsoid", _SMALLER)
        owners, _, lines = forms.along(self.axes)
        decided = np.bincount(forms.owners, forms.slopes.varies, len(forms)) > 0
        known, kept = np.sqrt(np.bincount(owners, lines.offset**2, len(forms))), decided[owners]
        return builder.norms(lines[kept], owners[kept], len(forms)) + known * ~decided

    def worst(self, slopes: Floats) -> Floats:
        pull = np.asarray(slopes @ self.axes)
        return np.asarray(pull / np.maximum(np.linalg.norm(pull, axis=1, keepdims=True), 1e-300) @ self.axes.T)

    def hold(self, builder: ProblemBuilder, point: Affine) -> None:
        inner = builder.columns(self.axes.shape[1])
        builder.rows(point - inner.combined(self.axes), 0, 0)
        builder.cones(Affine.constant(1), inner, np.zeros(len(inner), dtype=np.int64))

    def vertices(self, most: int) -> None:
        return None


@dataclass(frozen=True, eq=False)
class Points:
    """The mixtures of the rows of `points`."""

    entries: Ints
    points: Floats

    closed_downward = False

    @cached_property
    def solid(self) -> bool:
        return len(self.points) > len(self.entries) == np.linalg.matrix_rank(self.points, tol=1e-7)

    @property
    def low(self) -> Floats:
        return np.asarray(self.points.min(axis=0))

    @property
    def high(self) -> Floats:
        return np.asarray(self.points.max(axis=0))

    def reach(self, builder: ProblemBuilder, forms: Forms) -> Affine:
        """A function of one entry needs only that entry's range, and one with known slopes only its maximum."""
        count, counts = len(forms), np.bincount(forms.owners, minlength=len(forms))
        decided = np.bincount(forms.owners, forms.slopes.varies, count) > 0
        single = Intervals(self.entries, self.low, self.high).reach(builder, forms.only((counts == 1)[forms.owners]))
        known = forms.only((~decided & (counts > 1))[forms.owners]).at_values(
            np.zeros(builder.width), len(self.entries)
        )
        others = np.flatnonzero(decided & (counts > 1))
        chosen, tops = forms.take(others), builder.columns(len(others))
        what = f"The counterpart over a hull of {len(self.points):,} scenarios"
        check_room(len(chosen.owners) * len(self.points), what, _SMALLER)
        direct = np.zeros(len(others), dtype=bool)
        if len(self.points) <= tuning.HULL_FEW_POINTS:
            written = chosen.at_points(self.points).lengths.reshape(-1, len(self.points)).sum(axis=1)
            direct = written <= np.bincount(chosen.owners, chosen.slopes.lengths + len(self.points), len(others))
        long = (chosen.slopes.lengths > 1) & ~direct[chosen.owners]  # named once, not written for each point
        names = builder.columns(int(long.sum()))
        builder.rows(chosen.slopes[long] - names, 0, 0)
        slopes = chosen.slopes * ~long + names.summed(np.flatnonzero(long), len(long))
        builder.rows(replace(chosen, level=-tops, slopes=slopes).at_points(self.points), upper=0)
        most: Floats = np.asarray(known[1] @ self.points.T).max(axis=1)
        return single + most + tops.summed(others, count)

    def worst(self, slopes: Floats) -> Floats:
        return np.asarray(self.points[np.argmax(slopes @ self.points.T, axis=1)] * slopes.any(axis=1, keepdims=True))

    def hold(self, builder: ProblemBuilder, point: Affine) -> None:
        weights = builder.columns(len(self.points), 0, 1)
        builder.rows(point - weights.combined(self.points.T), 0, 0)
        builder.rows(weights.sum(), 1, 1)

    def vertices(self, most: int) -> Floats | None:
        return self.points if len(self.points) <= most else None


Plain: TypeAlias = Shares | Ball | Points


@dataclass(frozen=True, eq=False)
class Cut:
    """What lies in `ranges`, in each of `shapes`, and has matrix @ d <= limits.

    Its reach is the least sum of the parts' reaches, over all ways to share the slopes among them.
    """

    entries: Ints
    ranges: Intervals
    shapes: tuple[Plain, ...]
    matrix: Sparse
    limits: Floats

    @property
    def solid(self) -> bool:
        return not len(self.limits) and all(shape.solid for shape in self.shapes)

    def reach(self, builder: ProblemBuilder, forms: Forms) -> Affine:
        count, size = len(forms), len(self.entries)
        owners, entries = forms.owners, forms.entries
        if len(self.limits) or not all(shape.closed_downward for shape in self.shapes):
            each = size * (2 + len(self.shapes)) + self.matrix.nnz
            check_room(count * each, "The counterpart over a set that is cut", _SMALLER)
            owners, entries = np.divmod(np.arange(count * size), size)  # an entry that a function lacks matters too
        gains, nothing = [], Affine.zeros(count)
        for shape in self.shapes:
            own = np.isin(self.entries[entries], shape.entries)
            share = Forms(nothing, owners[own], entries[own], builder.columns(int(own.sum())))
            inner = np.searchsorted(shape.entries, self.entries[share.entries])
            gains.append(shape.reach(builder, replace(share, entries=inner)))
            forms = forms.plus(replace(share, slopes=-share.slopes))
        if len(self.limits):
            prices, alike = builder.columns(count * len(self.limits), 0), sp.eye_array(count)
            gains.append(prices.combined(sp.kron(alike, self.limits[None], format="csr")))
            pushed = prices.combined(sp.kron(alike, -self.matrix.T, format="csr"))
            forms = forms.plus(Forms(nothing, owners, entries, pushed))
        return sum(gains, self.ranges.reach(builder, forms))

    def worst(self, slopes: Floats) -> Floats:
        builder, size, points = ProblemBuilder(), len(self.entries), np.zeros_like(slopes)
        self.hold(builder, builder.columns(size))
        instance = load(builder.problem())
        for at in np.flatnonzero(slopes.any(axis=1)):
            instance.set_costs(np.arange(size), -slopes[at] / np.abs(slopes[at]).max())
            found = instance.solve(Limits(gap=1e-8))
            if found.values is None and found.status != "unbounded":
                raise RuntimeError(f"The worst outcome of an intersection was not found: {found.status}")
            points[at] = self.ranges.worst(slopes[at]) if found.values is None else found.values[:size]
        return points

    def hold(self, builder: ProblemBuilder, point: Affine) -> None:
        self.ranges.hold(builder, point)
        builder.rows(point.combined(self.matrix), upper=self.limits)
        for shape in self.shapes:
            shape.hold(builder, point[np.searchsorted(self.entries, shape.entries)])

    def vertices(self, most: int) -> None:
        return None


Shape: TypeAlias = Intervals | Plain | Cut
