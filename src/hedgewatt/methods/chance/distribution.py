"""What chance constraints need to know about the distribution of the parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, summation_matrix
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.distributions import AutoregressiveProcess, Discrete, Gaussian
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.spread import covariance_root

Family: TypeAlias = Literal["scenarios", "normal", "bounded"]
"""The kinds of distribution. Each has its own reformulations."""

_CLASSES: dict[Family, tuple[type, ...]] = {
    "scenarios": (Discrete,),
    "normal": (Gaussian, AutoregressiveProcess),
    "bounded": (BoundedSupport,),
}


@dataclass(frozen=True, eq=False)
class DistributionSummary:
    """The family, the range and the covariance of the parameters' entries, each computed at most once."""

    joint: JointDistribution

    def entries_of(self, family: Family) -> Bools:
        return self.joint.entries_of(*_CLASSES[family])

    def names_of(self, entries: Ints) -> list[str]:
        """Name the parameters that these entries belong to."""
        return self.joint.parameters.names_with(np.bincount(entries, minlength=self.joint.parameters.size) > 0)

    @cached_property
    def root(self) -> Sparse:
        """A root of the covariance: the normal entries are mean + root @ z, with z independent standard normal."""
        entries = np.flatnonzero(self.entries_of("normal"))
        root = summation_matrix(entries, self.joint.parameters.size) @ covariance_root(self.joint, entries, "")
        root.eliminate_zeros()
        return root

    @cached_property
    def max_deviations(self) -> tuple[Floats, Floats]:
        """How far each entry can fall below its mean, and how far it can rise above it."""
        certain = self.entries_of("normal") & (np.diff(self.root.indptr) == 0)
        below = np.where(certain, 0, self.joint.mean - self.joint.gather("lower"))
        above = np.where(certain, 0, self.joint.gather("upper") - self.joint.mean)
        return below, above

    def with_scenarios_of(self, entries: Bools) -> JointDistribution:
        """Keep the scenarios of the parameters that have one of these entries, and fix all others at their means."""
        distributions = dict(self.joint.laws)
        for block in self.joint.parameters:
            if not (isinstance(distributions[block.name], Discrete) and entries[block.span].any()):
                distributions[block.name] = Discrete.certain(self.joint.mean[block.span], group="\0mean")
        return replace(self.joint, laws=distributions)
