"""An uncertainty set bound to a model: a product of shapes over separate groups of entries.

    U = U_1 x ... x U_n,    max {g'd : d in U} = s_1(g_1) + ... + s_n(g_n)

Two entries share a group if a chain of budgets, ellipsoids, hulls and constraints of `add_support` links them. All the
entries that nothing links form one box.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.counterpart.biaffine import Biaffine
from hedgewatt.algorithms.counterpart.coordinates import Coordinates
from hedgewatt.algorithms.counterpart.sets import Sets, UncertaintySet
from hedgewatt.algorithms.counterpart.shapes import BoxShape, CouplingShape, HullShape, IntersectionShape, SetShape
from hedgewatt.arrays import Floats, Ints, Sparse, components, count_matrix, scale_rows, stacked
from hedgewatt.errors import InputError, listing
from hedgewatt.options import refuse_unknown
from hedgewatt.solvers.affine import Affine, stack
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.uncertainty.joint import JointDistribution

_REDUNDANT = 1e-9
"""A bound or a constraint that cuts no more than this off a shape, in deviations, is left out."""


@dataclass(frozen=True, eq=False)
class Region:
    """An uncertainty set in a model's coordinates. `low` and `high` are a bounding box of its deviations."""

    coordinates: Coordinates
    shapes: tuple[SetShape, ...]
    low: Floats
    high: Floats

    @cached_property
    def _places(self) -> tuple[Ints, Ints]:
        """For each entry, the index of its shape and its own index within that shape."""
        shape_of, index_in_shape = np.full((2, len(self.low)), -1)
        for at, shape in enumerate(self.shapes):
            shape_of[shape.entries] = at
            index_in_shape[shape.entries] = np.arange(len(shape.entries))
        return shape_of, index_in_shape

    def shapes_of(self, entries: Ints) -> list[SetShape]:
        """The shapes that hold any of these entries."""
        return [self.shapes[at] for at in np.unique(self._places[0][entries])]

    def shrunk(self, share: float) -> "Region":
        """The set with every distance from the mean multiplied by `share`."""
        return replace(self, coordinates=replace(self.coordinates, unit=share * self.coordinates.unit))

    def maximum(self, builder: ProblemBuilder, functions: Biaffine) -> Affine:
        """For each function, an expression that is at least its maximum over the set, and can equal it."""
        shape_of, index_in_shape = (places[functions.entries] for places in self._places)
        order = np.argsort(shape_of, kind="stable")
        ends = np.searchsorted(shape_of[order], np.arange(len(self.shapes) + 1))
        owners, summands = [np.arange(len(functions))], [functions.nominal]
        for shape, start, end in zip(self.shapes, ends, ends[1:], strict=False):
            if (own := order[start:end]).size:
                present, renumbered = np.unique(functions.owners[own], return_inverse=True)
                part = Biaffine(Affine.zeros(len(present)), renumbered, index_in_shape[own], functions.slopes[own])
                owners.append(present)
                summands.append(shape.support_function(builder, part))
        return stack(*summands).sum_by(np.concatenate(owners), len(functions))

    def maximiser(self, slopes: Floats) -> Floats:
        """For each row g of `slopes`, deviations d in the set that maximise g'd."""
        points = np.zeros_like(slopes)
        for shape in self.shapes:
            points[:, shape.entries] = shape.maximiser(slopes[:, shape.entries])
        return points

    def vertices(self, most: int, entries: Ints) -> Floats | None:
        """Points of the set whose convex hull covers all values of these entries, or None if more than `most`."""
        points = np.zeros((1, len(self.low)))
        for shape in self.shapes_of(entries):
            if isinstance(shape, BoxShape):
                own = np.intersect1d(shape.entries, entries)
                shape = BoxShape(own, self.low[own], self.high[own])
            if (vertices := shape.vertices(most // len(points))) is None:
                return None
            points = np.repeat(points, len(vertices), axis=0)
            points[:, shape.entries] = np.tile(vertices, (len(points) // len(vertices), 1))
        return points


def region_of(joint: JointDistribution, sets: Sets, allow_unbounded: bool = False) -> Region:
    """Bind the sets to a model's parameters, and intersect them with the constraints of `add_support`."""
    coordinates = Coordinates.of(joint)
    low, high = np.where(coordinates.varies, -np.inf, 0), np.where(coordinates.varies, np.inf, 0)
    coupling = []
    for chosen, entries in _entries_by_set(joint, sets, np.flatnonzero(coordinates.varies)):
        for shape in chosen._shapes(joint, coordinates, entries):
            low[shape.entries] = np.maximum(low[shape.entries], shape.low)
            high[shape.entries] = np.minimum(high[shape.entries], shape.high)
            if not isinstance(shape, BoxShape) and (shape.high > shape.low).any():
                coupling.append(shape)
    matrix, limits = _support_constraints(joint, coordinates, low, high, coupling)

    owners = np.repeat(np.arange(len(coupling)), [len(shape.entries) for shape in coupling])
    coupled = np.concatenate([np.empty(0, dtype=np.int64), *(shape.entries for shape in coupling)])
    links = stacked([[count_matrix(owners, coupled, (len(coupling), len(low)))], [abs(matrix)]])
    link_groups, groups, _ = components(links)
    shape_groups, row_groups = np.split(link_groups, [len(coupling)])

    unlinked = np.flatnonzero(~np.isin(groups, link_groups) & (high > low))
    shapes: list[SetShape] = [BoxShape(unlinked, low[unlinked], high[unlinked])] if len(unlinked) else []
    full_dimensional = np.ones(len(low), dtype=bool)
    for group in np.unique(link_groups):
        own, rows = np.flatnonzero(groups == group), np.flatnonzero(row_groups == group)
        members = [coupling[at] for at in np.flatnonzero(shape_groups == group)]
        shapes.append(_intersect(BoxShape(own, low[own], high[own]), members, matrix[rows][:, own], limits[rows]))
        full_dimensional[own] = shapes[-1].full_dimensional
    hulls = tuple((shape.entries, shape.points) for shape in shapes if isinstance(shape, HullShape))
    coordinates = Coordinates(coordinates.centre, coordinates.unit * (high > low), groups, full_dimensional, hulls)
    region = Region(coordinates, tuple(shapes), low, high)
    return region if allow_unbounded else _with_finite_box(region, joint)


def _entries_by_set(joint: JointDistribution, sets: Sets, varying: Ints) -> list[tuple[UncertaintySet, Ints]]:
    """Pair each set with the varying entries that it covers. A set that covers none is left out."""
    if not isinstance(sets, Mapping):
        return [(sets, varying)] if len(varying) else []
    refuse_unknown(sets, joint.parameters.names, "parameter")
    if missing := [name for name in joint.parameters.names if name not in sets]:
        raise InputError(f"set has nothing for {listing(missing)}. Add one; a box of scale 0 holds it at its mean.")
    pairs = [(sets[b.name], varying[(varying >= b.span.start) & (varying < b.span.stop)]) for b in joint.parameters]
    return [(chosen, entries) for chosen, entries in pairs if len(entries)]


def _support_constraints(
    joint: JointDistribution, coordinates: Coordinates, low: Floats, high: Floats, coupling: list[CouplingShape]
) -> tuple[Sparse, Floats]:
    """Write the constraints of `add_support` as matrix @ d <= limits, without those that are redundant."""
    support = joint.support
    if not joint.inside(coordinates.centre[None])[0]:
        raise InputError("The mean of the scenarios violates a constraint of add_support. Correct one of them.")
    scaled = sp.csr_array(support.matrix * (coordinates.unit * (high > low)))
    at_mean = support.matrix @ coordinates.centre
    matrix = stacked([[scaled], [-scaled]])
    matrix.eliminate_zeros()
    limits = np.maximum(np.append(support.upper - at_mean, at_mean - support.lower), 0)
    maxima = np.asarray(matrix.maximum(0) @ high + matrix.minimum(0) @ low)
    for shape in coupling:  # a constraint on one shape's entries alone has a tighter maximum than over the box
        columns = matrix[:, shape.entries]
        within = np.flatnonzero(np.diff(columns.indptr) == np.diff(matrix.indptr))
        slopes = columns[within].toarray()
        maxima[within] = np.minimum(maxima[within], (slopes * shape.maximiser(slopes)).sum(axis=1))
    norms: Floats = np.asarray(abs(matrix).sum(axis=1))
    kept = np.flatnonzero(np.isfinite(limits) & (maxima > limits + _REDUNDANT * norms))
    return scale_rows(1 / norms[kept], matrix[kept]), limits[kept] / norms[kept]


def _intersect(box: BoxShape, members: list[CouplingShape], matrix: Sparse, limits: Floats) -> SetShape:
    """The intersection over one group. A single member that nothing cuts stands for itself."""
    if len(members) == 1 and not len(limits):
        only = members[0]
        if (only.low >= box.low - _REDUNDANT).all() and (only.high <= box.high + _REDUNDANT).all():
            return only
    return IntersectionShape(box.entries, box, tuple(members), matrix, limits)


def _with_finite_box(region: Region, joint: JointDistribution) -> Region:
    """Complete the bounding box with the limits that only `add_support` gives, and refuse an unbounded set."""
    low, high = region.low.copy(), region.high.copy()
    for side, sign, ends in (("lower", -1, low), ("upper", 1, high)):
        for entry in np.flatnonzero(np.isinf(ends)):
            ends[entry] = region.maximiser(sign * np.eye(1, len(ends), int(entry)))[0, entry]
            if np.isinf(ends[entry]):
                raise InputError(
                    f"{joint.parameters.name_of(entry)} has no {side} limit in the set. Declare one, or close the set "
                    "with add_support."
                )
    return replace(region, low=low, high=high)
