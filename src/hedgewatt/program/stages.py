"""The stages of a program, inferred from its information sets.

A program has stages when its information sets are nested, that is, form a filtration. Stage 0 is the first stage,
which observes nothing. Entries that no decision observes are revealed in a last stage, in which nothing is decided.
"""

from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Bools, Ints
from hedgewatt.errors import InputError
from hedgewatt.labels import Block
from hedgewatt.program.program import Program
from hedgewatt.uncertainty.spread import varying

CERTAIN = -1
"""The stage of a parameter entry that never varies and that no stage reveals. It is fixed at its only value."""


class NoStagesError(InputError):
    """Some decision does not observe all of the past, so there are no stages."""


@dataclass(frozen=True, eq=False)
class Stages:
    """The stage in which each column is decided, and that in which each parameter entry is revealed."""

    of_columns: Ints
    of_entries: Ints
    varies: Bools
    """Whether each parameter entry takes more than one value."""

    @classmethod
    def of(cls, program: Program) -> "Stages":
        """Infer the stages, or raise NoStagesError with two variables whose information sets are not nested."""
        varies = varying(program.knowledge)
        numbers = np.union1d(program.observes, [0])
        sets = program.information[numbers]
        if sets.incomparable_pair() is not None:
            sets = sets.restricted_to(varies)  # an entry that never varies carries no information
        if (pair := sets.incomparable_pair()) is not None:
            one, other = (program.columns.name_of(np.argmax(program.observes == numbers[at])) for at in pair)
            first, second = map(sets.mask, pair)
            own, others = (program.parameters.name_of(np.argmax(only)) for only in (first & ~second, second & ~first))
            raise NoStagesError(
                f"every decision must observe all of the past, but {other} does not observe {own}, which {one} "
                f"does, and {one} does not observe {others}"
            )
        sizes, stages = np.unique(sets.sizes + (numbers > 0), return_inverse=True)
        of_entries = sets.minima_by_entry(stages, len(sizes))
        of_entries[(of_entries == len(sizes)) & ~varies] = CERTAIN
        return cls(stages[np.searchsorted(numbers, program.observes)], of_entries, varies)

    @property
    def count(self) -> int:
        return int(max(self.of_columns.max(initial=0), self.of_entries.max(initial=0))) + 1

    @property
    def random(self) -> list[int]:
        """The stages that reveal a random entry."""
        return [int(stage) for stage in np.unique(self.of_entries[self.varies])]

    def entries(self, stage: int) -> Ints:
        """Return the parameter entries that are revealed in this stage."""
        return np.flatnonzero(self.of_entries == stage)


def time_axes(block: Block, stages: Ints) -> list[int]:
    """Return the block's axes along which the stage changes. `stages` covers the entire layout that the block is in."""
    grid = block.labelled(stages[block.span].astype(float)).values
    return [axis for axis in range(grid.ndim) if (np.abs(np.diff(grid, axis=axis)) > 0).any()]
