"""The coordinates of a robust counterpart: deviations d from the mean, scaled to be of order 1.

    outcome = centre + unit * d

The unit of a normal or autoregressive entry is its standard deviation. That of any other is the distance from its mean
to its further extreme, or 1 if that is infinite.
"""

from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.uncertainty.distributions import AutoregressiveProcess, Gaussian
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.spread import extremes, standard_deviations


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The map between outcomes and deviations, and what decision rules need to know of the uncertainty set."""

    centre: Floats
    unit: Floats
    """It is 0 for an entry that does not vary."""
    groups: Ints
    """The group of each entry. The set is a product over the groups: none restricts the entries of another."""
    full_dimensional: Bools
    """The entries that can move a little within the set while all others stay."""
    hulls: tuple[tuple[Ints, Floats], ...] = ()
    """The entries and the points of each group that is a convex hull."""

    @classmethod
    def of(cls, joint: JointDistribution) -> "Coordinates":
        """Build the coordinates before any set is known, with all entries in one full-dimensional group."""
        mean = joint.mean
        lower, upper = extremes(joint)
        unit = np.maximum(mean - lower, upper - mean)
        unit[np.isinf(unit)] = 1
        for factor in joint.factors:
            if isinstance(factor.distribution, Gaussian | AutoregressiveProcess):
                unit[factor.entries] = np.where(unit[factor.entries] > 0, standard_deviations(factor.distribution), 0)
        return cls(mean, unit, np.zeros(len(mean), dtype=np.int64), np.ones(len(mean), dtype=bool))

    @property
    def size(self) -> int:
        """The number of entries of an outcome."""
        return len(self.unit)

    @property
    def varies(self) -> Bools:
        return self.unit > 0

    @property
    def per_unit(self) -> Floats:
        """The reciprocal of each unit, or 0 where the entry does not vary."""
        return np.divide(1.0, self.unit, out=np.zeros(self.size), where=self.varies)

    def outcomes(self, deviations: Floats) -> Floats:
        return self.centre + self.unit * deviations

    def deviations(self, outcomes: Floats) -> Floats:
        return np.where(self.varies, outcomes - self.centre, 0) * self.per_unit
