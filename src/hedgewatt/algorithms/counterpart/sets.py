"""The sets of outcomes that a robust plan withstands. Each takes its size from the declared uncertainty."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from hedgewatt.algorithms.counterpart.coordinates import Coordinates
from hedgewatt.algorithms.counterpart.shapes import Ball, Intervals, Plain, Points, Shares
from hedgewatt.arrays import Floats, Ints, rows_times
from hedgewatt.errors import InputError
from hedgewatt.options import Checked, NonNegative
from hedgewatt.uncertainty.covariance import NOISE
from hedgewatt.uncertainty.distributions import Discrete
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.spread import covariance_root, extremes


class UncertaintySet(Checked, ABC):
    kind: ClassVar[str]
    _measure: ClassVar[str | None] = "scale"
    """The option that says how large the set is."""

    @abstractmethod
    def _shapes(
        self, knowledge: JointDistribution, coordinates: Coordinates, entries: Ints
    ) -> Sequence[Intervals | Plain]:
        """What confines these entries, all of which vary."""


@dataclass(frozen=True)
class Box(UncertaintySet):
    """Each entry anywhere between its bounds, or its scenarios' extremes. `scale` stretches that about the mean."""

    scale: NonNegative = 1.0

    kind = "box"

    def _shapes(self, knowledge: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[Intervals]:
        low, high = _ranges(knowledge, coordinates, entries, "a box" if self.scale else None)
        stretched = (self.scale * end if self.scale else np.zeros_like(end) for end in (low, high))
        return [Intervals(entries, *stretched), *_listed_limits(knowledge, coordinates, entries)]


@dataclass(frozen=True)
class Budget(UncertaintySet):
    """Deviations from the mean, each as a share of the way to its bound, sum to at most `size`."""

    size: NonNegative

    kind = "budget"
    _measure = "size"

    def _shapes(self, knowledge: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[Intervals | Plain]:
        low, high = _ranges(knowledge, coordinates, entries, "a budget")
        if self.size >= len(entries):
            return [Intervals(entries, low, high)]
        return [Shares(entries, -low, high, float(self.size))]


@dataclass(frozen=True)
class Ellipsoid(UncertaintySet):
    """Within `radius` standard deviations of the mean, in the measure of the covariance, and within the bounds."""

    radius: NonNegative

    kind = "ellipsoid"
    _measure = "radius"

    def _shapes(self, knowledge: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[Intervals | Plain]:
        root = covariance_root(knowledge, entries, "An ellipsoid needs one: declare it, or use a box or a budget.")
        axes = rows_times(self.radius * coordinates.per_unit[entries], root)
        return [Ball(entries, axes[:, np.unique(axes.indices)]), _limits(knowledge, coordinates, entries)]


@dataclass(frozen=True)
class Hull(UncertaintySet):
    """The scenarios and all their mixtures. A `scale` below 1 draws each scenario towards the mean."""

    scale: NonNegative = 1.0

    kind = "hull"

    def _shapes(self, knowledge: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[Intervals | Plain]:
        shapes: list[Intervals | Plain] = [*_listed_limits(knowledge, coordinates, entries)] if self.scale > 1 else []
        for factor in knowledge.factors:
            own = np.flatnonzero(np.isin(factor.entries, entries))
            own = own[np.argsort(factor.entries[own])]
            if not (held := factor.entries[own]).size:
                continue
            if not isinstance(factor.distribution, Discrete):
                raise InputError(
                    f"A hull needs scenarios, and {knowledge.parameters.name_of(held[0])} has none. Use a box, or give "
                    'each parameter its own set, as in set = { a = { kind = "hull" }, b = { kind = "box" } }.'
                )
            points = (
                self.scale
                * (factor.distribution.values[:, own] - coordinates.centre[held])
                * coordinates.per_unit[held]
            )
            hull = Points(held, np.unique(np.where(np.abs(points) > NOISE, points, 0), axis=0))
            shapes.append(hull if len(held) > 1 else Intervals(held, hull.low, hull.high))
        return shapes


@dataclass(frozen=True)
class Polytope(UncertaintySet):
    """All that the rows of `add_support` allow. Unlike a box, it needs no bounds where those rows give them."""

    kind = "polytope"
    _measure = None

    def _shapes(self, knowledge: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[Intervals]:
        return [Intervals(entries, *_ranges(knowledge, coordinates, entries, None))]


@dataclass(frozen=True)
class Intersection(UncertaintySet):
    """The outcomes that lie in all of `sets`."""

    sets: Sequence[UncertaintySet]

    kind = "intersection"
    choices: ClassVar[dict[str, tuple[type, ...]]] = {}
    _measure = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.sets:
            raise InputError("An intersection needs at least one set. Add some to sets.")

    def _shapes(self, knowledge: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[Intervals | Plain]:
        return [shape for member in self.sets for shape in member._shapes(knowledge, coordinates, entries)]


KINDS = (Box, Budget, Ellipsoid, Hull, Polytope, Intersection)
Intersection.choices["sets"] = KINDS

Sets: TypeAlias = UncertaintySet | Mapping[str, UncertaintySet]


@dataclass(frozen=True)
class Possible(UncertaintySet):
    """Every outcome that can happen, and their mixtures."""

    kind = "possible"
    _measure = None

    def _shapes(self, knowledge: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[Intervals | Plain]:
        listed = knowledge.entries_of(Discrete)[entries]
        others = Polytope()._shapes(knowledge, coordinates, entries[~listed])
        return [*Hull()._shapes(knowledge, coordinates, entries[listed]), *others]


def _ranges(
    knowledge: JointDistribution, coordinates: Coordinates, entries: Ints, needed_by: str | None
) -> tuple[Floats, Floats]:
    low, high = (coordinates.deviations(end)[entries] for end in extremes(knowledge))
    if needed_by and (endless := np.isinf(high - low)).any():
        raise InputError(
            f"{knowledge.parameters.name_of(entries[np.argmax(endless)])} lacks a lower or an upper limit, which "
            f"{needed_by} needs. Declare both, or use an ellipsoid, or a polytope that add_support closes."
        )
    return low, high


def _limits(knowledge: JointDistribution, coordinates: Coordinates, entries: Ints) -> Intervals:
    low, high = (coordinates.deviations(knowledge.gather(end))[entries] for end in ("lower", "upper"))
    return Intervals(entries, np.minimum(low, 0), np.maximum(high, 0))


def _listed_limits(knowledge: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[Intervals]:
    """Scenarios that are stretched stop at what is possible, such as a capacity."""
    return [_limits(knowledge, coordinates, entries[knowledge.entries_of(Discrete)[entries]])]
