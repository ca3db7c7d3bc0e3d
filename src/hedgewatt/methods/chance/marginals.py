"""What chance constraints need to know about each entry of the parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, summing
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.distributions import AutoregressiveProcess, Discrete, Gaussian
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.spread import covariance_root

Family: TypeAlias = Literal["scenarios", "normal", "bounded"]


_LAWS: dict[Family, tuple[type, ...]] = {
    "scenarios": (Discrete,),
    "normal": (Gaussian, AutoregressiveProcess),
    "bounded": (BoundedSupport,),
}


@dataclass(frozen=True, eq=False)
class Laws:
    knowledge: JointDistribution

    def entries_of(self, family: Family) -> Bools:
        return self.knowledge.entries_of(*_LAWS[family])

    def names_of(self, entries: Ints) -> list[str]:
        held = np.bincount(entries, minlength=self.knowledge.parameters.size) > 0
        return self.knowledge.parameters.names_with(held)

    @cached_property
    def root(self) -> Sparse:
        """The normal entries are their means plus this matrix times independent standard normal numbers."""
        entries = np.flatnonzero(self.entries_of("normal"))
        root = summing(entries, self.knowledge.parameters.size) @ covariance_root(self.knowledge, entries, "")
        root.eliminate_zeros()
        return root

    @cached_property
    def reach(self) -> tuple[Floats, Floats]:
        """How far each entry can fall below its mean, and rise above it."""
        knowledge = self.knowledge
        certain = self.entries_of("normal") & (np.diff(self.root.indptr) == 0)
        below, above = knowledge.mean - knowledge.gather("lower"), knowledge.gather("upper") - knowledge.mean
        return np.where(certain, 0, below), np.where(certain, 0, above)

    def listing_only(self, wanted: Bools) -> JointDistribution:
        """With every parameter at its mean, but for the scenarios of those that have a `wanted` entry."""
        knowledge, laws = self.knowledge, dict(self.knowledge.laws)
        for block in knowledge.parameters:
            if not (isinstance(laws[block.name], Discrete) and wanted[block.span].any()):
                laws[block.name] = Discrete.certain(knowledge.mean[block.span], group="\0mean")
        return replace(knowledge, laws=laws)
