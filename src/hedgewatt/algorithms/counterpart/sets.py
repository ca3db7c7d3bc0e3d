"""The uncertainty sets that a user chooses. Each takes its size from the declared uncertainty.

With m for the mean, l and u for the extremes of each entry, and L L' for the covariance, an outcome x is in

    Box(scale)          if  scale (l - m) <= x - m <= scale (u - m)
    Budget(size)        if  l <= x <= u  and  sum_j max((x_j - m_j) / (u_j - m_j), (m_j - x_j) / (m_j - l_j)) <= size
    Ellipsoid(radius)   if  x = m + L z  for some |z| <= radius
    Hull(scale)         if  x = m + scale sum_k w_k (scenario_k - m)  for some w >= 0 with sum(w) = 1
    Polytope()          if  l <= x <= u

`region` intersects each with the constraints of `add_support`, and `shapes` has their support functions.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from hedgewatt.algorithms.counterpart.coordinates import Coordinates
from hedgewatt.algorithms.counterpart.shapes import BasicShape, BoxShape, BudgetShape, EllipsoidShape, HullShape
from hedgewatt.arrays import Floats, Ints, scale_rows
from hedgewatt.errors import InputError
from hedgewatt.options import Checked, NonNegative
from hedgewatt.uncertainty.covariance import ROUNDOFF
from hedgewatt.uncertainty.distributions import Discrete
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.spread import covariance_root, extremes


class UncertaintySet(Checked, ABC):
    """The base class of the uncertainty sets."""

    kind: ClassVar[str]
    _size_option: ClassVar[str | None] = None
    """The option that says how large the set is, if one does."""

    @abstractmethod
    def _shapes(self, joint: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[BasicShape]:
        """The shapes whose intersection is the set over these entries, all of which vary."""


@dataclass(frozen=True)
class Box(UncertaintySet):
    """The uncertainty set in which each entry lies anywhere between its bounds, or its scenarios' extremes.

    All entries can be at their worst at once. Each needs a lower and an upper limit.

    Args:
        scale: The factor by which the box is shrunk or stretched about the mean. 0 holds the parameter at its mean.
            Above 1, the box passes the bounds of a `Bounded` or `Normal` parameter, but not those of scenarios.

    Example:
        Each of three sites takes 10 MW on average, and at worst 20, or 15 in the smaller box.

        >>> m = hw.Model()
        >>> load = m.add_uncertain(hw.Bounded(0, 20), {"site": ["a", "b", "c"]}, name="load")
        >>> supply = m.add_variables(name="supply")
        >>> cover = m.add_constraints(supply >= load.sum())
        >>> m.add_objective(supply)
        >>> [round(hw.solve(m, hw.Robust(hw.Box(scale))).objective, 2) for scale in (1, 0.5)]
        [60.0, 45.0]
    """

    scale: NonNegative = 1.0

    kind = "box"
    _size_option = "scale"

    def _shapes(self, joint: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[BasicShape]:
        low, high = _ranges(joint, coordinates, entries, "a box" if self.scale else None)
        scaled = (self.scale * end if self.scale else np.zeros_like(end) for end in (low, high))  # 0 * inf is nan
        return [BoxShape(entries, *scaled), _scenario_bounds(joint, coordinates, entries)]


@dataclass(frozen=True)
class Budget(UncertaintySet):
    """The budgeted uncertainty set of Bertsimas and Sim (2004), in which only so many entries are at their worst.

    Each entry's deviation from its mean counts as a share of the way to its limit, so each needs both limits.

    Args:
        size: The budget of uncertainty: the most that the shares sum to. It may be fractional. 0 gives the mean, and
            the number of entries gives the box.

    Example:
        Each of three sites takes 10 MW on average. One may take 10 more, and another 5 more.

        >>> m = hw.Model()
        >>> load = m.add_uncertain(hw.Bounded(0, 20), {"site": ["a", "b", "c"]}, name="load")
        >>> supply = m.add_variables(name="supply")
        >>> cover = m.add_constraints(supply >= load.sum())
        >>> m.add_objective(supply)
        >>> round(hw.solve(m, hw.Robust(hw.Budget(1.5))).objective, 2)
        45.0
    """

    size: NonNegative

    kind = "budget"
    _size_option = "size"

    def _shapes(self, joint: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[BasicShape]:
        low, high = _ranges(joint, coordinates, entries, "a budget")
        if self.size >= len(entries):
            return [BoxShape(entries, low, high)]
        return [BudgetShape(entries, -low, high, float(self.size))]


@dataclass(frozen=True)
class Ellipsoid(UncertaintySet):
    """The ellipsoidal uncertainty set: the outcomes within a Mahalanobis distance of the mean, and within any bounds.

    It needs a covariance, or scenarios. Its robust counterpart has second-order cones.

    Args:
        radius: The greatest distance from the mean, in standard deviations.

    Example:
        The total of four independent sites has the mean 40 MW and the standard deviation 6 MW.

        >>> m = hw.Model()
        >>> load = m.add_uncertain(hw.Normal(10, std=3), {"site": ["a", "b", "c", "d"]}, name="load")
        >>> supply = m.add_variables(name="supply")
        >>> cover = m.add_constraints(supply >= load.sum())
        >>> m.add_objective(supply)
        >>> round(hw.solve(m, hw.Robust(hw.Ellipsoid(2))).objective, 2)
        52.0
    """

    radius: NonNegative

    kind = "ellipsoid"
    _size_option = "radius"

    def _shapes(self, joint: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[BasicShape]:
        root = covariance_root(joint, entries, "An ellipsoid needs one: declare it, or use a box or a budget.")
        axes = scale_rows(self.radius * coordinates.per_unit[entries], root)
        return [EllipsoidShape(entries, axes[:, np.unique(axes.indices)]), _bounds(joint, coordinates, entries)]


@dataclass(frozen=True)
class Hull(UncertaintySet):
    """The convex hull of the scenarios, as an uncertainty set: the scenarios and all their mixtures.

    Independent tables of scenarios each have their own hull.

    Args:
        scale: The factor by which each scenario's distance from the mean is multiplied. Above 1, the hull stops at the
            declared bounds.

    Example:
        The two sites never peak together, so 25 MW are enough. A box would ask for 35.

        >>> peaks = xr.DataArray([[20, 5], [5, 15]], coords={"scenario": ["cold", "hot"], "site": ["a", "b"]})
        >>> m = hw.Model()
        >>> load = m.add_uncertain(hw.Scenarios(peaks), name="load")
        >>> supply = m.add_variables(name="supply")
        >>> cover = m.add_constraints(supply >= load.sum())
        >>> m.add_objective(supply)
        >>> round(hw.solve(m, hw.Robust(hw.Hull())).objective, 2)
        25.0
    """

    scale: NonNegative = 1.0

    kind = "hull"
    _size_option = "scale"

    def _shapes(self, joint: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[BasicShape]:
        shapes: list[BasicShape] = [_scenario_bounds(joint, coordinates, entries)] if self.scale > 1 else []
        for factor in joint.factors:
            own, _, positions = np.intersect1d(entries, factor.entries, return_indices=True)
            if not own.size:
                continue
            if not isinstance(factor.distribution, Discrete):
                raise InputError(
                    f"A hull needs scenarios, and {joint.parameters.name_of(own[0])} has none. Use a box, or give "
                    'each parameter its own set, as in set = { a = { kind = "hull" }, b = { kind = "box" } }.'
                )
            centred = factor.distribution.values[:, positions] - coordinates.centre[own]
            points = self.scale * centred * coordinates.per_unit[own]
            hull = HullShape(own, np.unique(np.where(np.abs(points) > ROUNDOFF, points, 0), axis=0))
            shapes.append(hull if len(own) > 1 else BoxShape(own, hull.low, hull.high))
        return shapes


@dataclass(frozen=True)
class Polytope(UncertaintySet):
    """The polyhedral uncertainty set: all outcomes that the bounds and the constraints of `add_support` allow.

    Unlike a box, it needs no bounds on an entry that those constraints keep finite.

    Example:
        No site has an upper bound of its own, but together they take at most 25 MW.

        >>> m = hw.Model()
        >>> load = m.add_uncertain(hw.Bounded(0, np.inf, mean=10), {"site": ["a", "b"]}, name="load")
        >>> m.add_support(load.sum() <= 25)
        >>> supply = m.add_variables(name="supply")
        >>> cover = m.add_constraints(supply >= load.sum())
        >>> m.add_objective(supply)
        >>> round(hw.solve(m, hw.Robust(hw.Polytope())).objective, 2)
        25.0
    """

    kind = "polytope"

    def _shapes(self, joint: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[BasicShape]:
        return [BoxShape(entries, *_ranges(joint, coordinates, entries, None))]


@dataclass(frozen=True)
class Intersection(UncertaintySet):
    """The uncertainty set of the outcomes that lie in all of several sets.

    Args:
        sets: The sets, at least one.

    Example:
        The budget alone lets one site go from 10 MW to 20, and the box stops it at 15.

        >>> m = hw.Model()
        >>> load = m.add_uncertain(hw.Bounded(0, 20), {"site": ["a", "b", "c"]}, name="load")
        >>> line = m.add_variables(name="line")
        >>> cover = m.add_constraints(line >= load)
        >>> m.add_objective(line)
        >>> round(hw.solve(m, hw.Robust(hw.Intersection([hw.Budget(1), hw.Box(0.5)]))).objective, 2)
        15.0
    """

    sets: Sequence[UncertaintySet]

    kind = "intersection"
    choices: ClassVar[dict[str, tuple[type, ...]]] = {}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.sets:
            raise InputError("An intersection needs at least one set. Add some to sets.")

    def _shapes(self, joint: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[BasicShape]:
        return [shape for member in self.sets for shape in member._shapes(joint, coordinates, entries)]


KINDS = (Box, Budget, Ellipsoid, Hull, Polytope, Intersection)
Intersection.choices["sets"] = KINDS

Sets: TypeAlias = UncertaintySet | Mapping[str, UncertaintySet]
"""One set over all parameters together, or a set for each parameter by its name."""


@dataclass(frozen=True)
class SupportHull(UncertaintySet):
    """The convex hull of the distribution's support: every outcome that can happen, and their mixtures."""

    kind = "possible"

    def _shapes(self, joint: JointDistribution, coordinates: Coordinates, entries: Ints) -> list[BasicShape]:
        discrete = joint.entries_of(Discrete)[entries]
        continuous = Polytope()._shapes(joint, coordinates, entries[~discrete])
        return Hull()._shapes(joint, coordinates, entries[discrete]) + continuous


def members_of(sets: Sets) -> list[UncertaintySet]:
    """The one set, or the sets of all the parameters."""
    return list(sets.values()) if isinstance(sets, Mapping) else [sets]


def _ranges(
    joint: JointDistribution, coordinates: Coordinates, entries: Ints, needed_by: str | None
) -> tuple[Floats, Floats]:
    """The extreme deviations of the entries. `needed_by` names a set for which they must be finite."""
    low, high = (coordinates.deviations(end)[entries] for end in extremes(joint))
    if needed_by and (unbounded := entries[np.isinf(high - low)]).size:
        raise InputError(
            f"{joint.parameters.name_of(unbounded[0])} lacks a lower or an upper limit, which "
            f"{needed_by} needs. Declare both, or use an ellipsoid, or a polytope that add_support closes."
        )
    return low, high


def _bounds(joint: JointDistribution, coordinates: Coordinates, entries: Ints) -> BoxShape:
    """The declared bounds of the entries, widened where needed to hold the mean."""
    low, high = (coordinates.deviations(joint.gather(end))[entries] for end in ("lower", "upper"))
    return BoxShape(entries, np.minimum(low, 0), np.maximum(high, 0))


def _scenario_bounds(joint: JointDistribution, coordinates: Coordinates, entries: Ints) -> BoxShape:
    """The declared bounds of the entries that have scenarios, such as a capacity. Stretched scenarios stop there."""
    return _bounds(joint, coordinates, entries[joint.entries_of(Discrete)[entries]])
