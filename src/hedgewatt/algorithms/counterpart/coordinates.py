"""Outcomes as deviations from the mean, in units that make them about 1."""

from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.uncertainty.distributions import AutoregressiveProcess, Gaussian
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.spread import extremes, standard_deviations


@dataclass(frozen=True, eq=False)
class Coordinates:
    """An outcome is centre + unit * deviation. Entries with the unit 0 do not vary."""

    centre: Floats
    unit: Floats
    groups: Ints
    """What the entries of one group do says nothing about the other groups."""
    solid: Bools
    """The entries that can move a little while all others stay."""
    hulls: tuple[tuple[Ints, Floats], ...] = ()
    """The groups that are hulls: their entries, and their points."""

    @classmethod
    def of(cls, knowledge: JointDistribution) -> "Coordinates":
        mean, (lower, upper) = knowledge.mean, extremes(knowledge)
        unit = np.maximum(mean - lower, upper - mean)
        unit[np.isinf(unit)] = 1
        for factor in knowledge.factors:
            if isinstance(factor.distribution, Gaussian | AutoregressiveProcess):
                unit[factor.entries] = np.where(unit[factor.entries] > 0, standard_deviations(factor.distribution), 0)
        return cls(mean, unit, np.zeros(len(mean), dtype=np.int64), np.ones(len(mean), dtype=bool))

    @property
    def varies(self) -> Bools:
        return self.unit > 0

    @property
    def per_unit(self) -> Floats:
        return np.divide(1.0, self.unit, out=np.zeros(len(self.unit)), where=self.varies)

    def outcomes(self, deviations: Floats) -> Floats:
        return self.centre + self.unit * deviations

    def deviations(self, outcomes: Floats) -> Floats:
        return np.where(self.varies, outcomes - self.centre, 0) * self.per_unit
