"""A set of outcomes, bound to a model: a product of shapes over separate entries, cut to the support."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.counterpart.coordinates import Coordinates
from hedgewatt.algorithms.counterpart.forms import Forms
from hedgewatt.algorithms.counterpart.sets import Sets, UncertaintySet
from hedgewatt.algorithms.counterpart.shapes import Ball, Cut, Intervals, Plain, Points, Shape
from hedgewatt.arrays import Floats, Ints, Sparse, components, marks, rows_times, stacked
from hedgewatt.errors import InputError, listing
from hedgewatt.options import refuse_unknown
from hedgewatt.solvers.affine import Affine, joined
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.uncertainty.joint import JointDistribution

_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Region:
    """`low` and `high` are a box around it. Like the shapes, they are in the coordinates's deviations."""

    coordinates: Coordinates
    shapes: tuple[Shape, ...]
    low: Floats
    high: Floats

    @cached_property
    def _places(self) -> tuple[Ints, Ints]:
        """For each entry, its shape and its number there."""
        homes, numbers = np.full((2, len(self.low)), -1)
        for at, shape in enumerate(self.shapes):
            homes[shape.entries], numbers[shape.entries] = at, np.arange(len(shape.entries))
        return homes, numbers

    @property
    def rounded(self) -> bool:
        return any(isinstance(part, Ball) for shape in self.shapes for part in getattr(shape, "shapes", [shape]))

    def shapes_of(self, entries: Ints) -> list[Shape]:
        return [self.shapes[at] for at in np.unique(self._places[0][entries])]

    def shrunk(self, share: float) -> "Region":
        """Drawn towards the mean."""
        return replace(self, coordinates=replace(self.coordinates, unit=share * self.coordinates.unit))

    def reach(self, builder: ProblemBuilder, forms: Forms) -> Affine:
        """For each function, an expression that is at least its greatest value, and can equal it."""
        homes, numbers = self._places
        order = np.argsort(homes[forms.entries], kind="stable")
        ends = np.searchsorted(homes[forms.entries][order], np.arange(len(self.shapes) + 1))
        owners, gains = [np.arange(len(forms))], [forms.level]
        for shape, start, end in zip(self.shapes, ends, ends[1:], strict=False):
            if (own := order[start:end]).size:
                held, inner = np.unique(forms.owners[own], return_inverse=True)
                part = Forms(Affine.zeros(len(held)), inner, numbers[forms.entries[own]], forms.slopes[own])
                owners.append(held)
                gains.append(shape.reach(builder, part))
        return joined(*gains).summed(np.concatenate(owners), len(forms))

    def worst(self, slopes: Floats) -> Floats:
        """For each row of slopes, the deviations at which it is greatest."""
        points = np.zeros_like(slopes)
        for shape in self.shapes:
            points[:, shape.entries] = shape.worst(slopes[:, shape.entries])
        return points

    def vertices(self, most: int, entries: Ints) -> Floats | None:
        """Points whose mixtures give all that these entries can do; None if that takes more than `most`."""
        points = np.zeros((1, len(self.low)))
        for shape in self.shapes_of(entries):
            if isinstance(shape, Intervals):
                own = np.intersect1d(shape.entries, entries)
                shape = Intervals(own, self.low[own], self.high[own])
            if (corners := shape.vertices(most // len(points))) is None:
                return None
            points = np.repeat(points, len(corners), axis=0)
            points[:, shape.entries] = np.tile(corners, (len(points) // len(corners), 1))
        return points


def region_of(knowledge: JointDistribution, sets: Sets, endless: bool = False) -> Region:
    """With `endless`, an entry may go without limit."""
    coordinates, size = Coordinates.of(knowledge), knowledge.parameters.size
    low, high, plain = np.where(coordinates.varies, -np.inf, 0), np.where(coordinates.varies, np.inf, 0), []
    for chosen, entries in _assigned(knowledge, sets, coordinates):
        for shape in chosen._shapes(knowledge, coordinates, entries):
            low[shape.entries] = np.maximum(low[shape.entries], shape.low)
            high[shape.entries] = np.minimum(high[shape.entries], shape.high)
            if not isinstance(shape, Intervals) and (shape.high > shape.low).any():
                plain.append(shape)
    matrix, limits = _support_rows(knowledge, coordinates, low, high, plain)

    links = [(np.full(len(shape.entries), at), shape.entries) for at, shape in enumerate(plain)]
    owners, entries = (np.concatenate([np.empty(0, dtype=np.int64), *(link[at] for link in links)]) for at in (0, 1))
    ties = stacked([[marks(owners, entries, (len(plain), size))], [abs(matrix)]])
    tied, groups, _ = components(ties)

    free = np.flatnonzero(~np.isin(groups, tied) & (high > low))
    shapes: list[Shape] = [Intervals(free, low[free], high[free])] if len(free) else []
    solid = np.ones(size, dtype=bool)
    for group in np.unique(tied):
        own, rows = np.flatnonzero(groups == group), np.flatnonzero(tied[len(plain) :] == group)
        members = [plain[at] for at in np.flatnonzero(tied[: len(plain)] == group)]
        shapes.append(_meeting(Intervals(own, low[own], high[own]), members, matrix[rows][:, own], limits[rows]))
        solid[own] = shapes[-1].solid
    hulls = tuple((shape.entries, shape.points) for shape in shapes if isinstance(shape, Points))
    coordinates = Coordinates(coordinates.centre, coordinates.unit * (high > low), groups, solid, hulls)
    region = Region(coordinates, tuple(shapes), low, high)
    return region if endless else _closed(region, knowledge)


def _assigned(knowledge: JointDistribution, sets: Sets, coordinates: Coordinates) -> list[tuple[UncertaintySet, Ints]]:
    varying, parameters = np.flatnonzero(coordinates.varies), knowledge.parameters
    if not isinstance(sets, Mapping):
        return [(sets, varying)] if len(varying) else []
    refuse_unknown(sets, parameters.names, "parameter")
    if missing := [name for name in parameters.names if name not in sets]:
        raise InputError(f"set has nothing for {listing(missing)}. Add one; a box of scale 0 holds it at its mean.")
    parts = [(sets[b.name], varying[(varying >= b.span.start) & (varying < b.span.stop)]) for b in parameters]
    return [part for part in parts if len(part[1])]


def _support_rows(
    knowledge: JointDistribution, coordinates: Coordinates, low: Floats, high: Floats, plain: list[Plain]
) -> tuple[Sparse, Floats]:
    """matrix @ deviations <= limits, without the rows that cut nothing off."""
    support = knowledge.support
    if not knowledge.inside(coordinates.centre[None])[0]:
        raise InputError("The mean of the scenarios breaks a row of add_support. Correct one of them.")
    body, middle = sp.csr_array(support.matrix * (coordinates.unit * (high > low))), support.matrix @ coordinates.centre
    matrix, limits = (
        stacked([[body], [-body]]),
        np.maximum(np.append(support.upper - middle, middle - support.lower), 0),
    )
    matrix.eliminate_zeros()
    rising, falling = matrix.maximum(0), matrix.minimum(0)
    most = np.asarray(rising @ high + falling @ low)
    for shape in plain:
        inside = matrix[:, shape.entries]
        whole = np.flatnonzero(np.diff(inside.indptr) == np.diff(matrix.indptr))
        slopes = inside[whole].toarray()
        most[whole] = np.minimum(most[whole], (slopes * shape.worst(slopes)).sum(axis=1))
    sizes: Floats = np.asarray(abs(matrix).sum(axis=1))
    kept = np.flatnonzero(np.isfinite(limits) & (most > limits + _SLACK * sizes))
    return rows_times(1 / sizes[kept], matrix[kept]), limits[kept] / sizes[kept]


def _meeting(ranges: Intervals, members: list[Plain], matrix: Sparse, limits: Floats) -> Shape:
    if len(members) == 1 and not len(limits):
        only = members[0]
        if (only.low >= ranges.low - _SLACK).all() and (only.high <= ranges.high + _SLACK).all():
            return only
    return Cut(ranges.entries, ranges, tuple(members), matrix, limits)


def _closed(region: Region, knowledge: JointDistribution) -> Region:
    """With the limits that only the support's rows give."""
    ends = {-1: region.low.copy(), 1: region.high.copy()}
    for sign, end in ends.items():
        for entry in np.flatnonzero(np.isinf(end)):
            end[entry] = region.worst(sign * np.eye(1, len(end), int(entry)))[0, entry]
            if math.isinf(end[entry]):
                raise InputError(
                    f"{knowledge.parameters.name_of(entry)} has no {'upper' if sign > 0 else 'lower'} limit in the "
                    "set. Declare one, or close the set with add_support."
                )
    return replace(region, low=ends[-1], high=ends[1])
