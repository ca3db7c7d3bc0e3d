"""The stages of a program, found from what its decisions observe.

There are stages when the observed sets can be put in a row in which each holds the one before. Stage 0 is today.
What no decision observes is revealed in a last stage, in which nothing is decided.
"""

from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Bools, Ints
from hedgewatt.errors import InputError
from hedgewatt.labels import Block
from hedgewatt.program.program import Program
from hedgewatt.uncertainty.spread import varying

CERTAIN = -1
"""The stage of an entry that never varies and that no stage is told of. It stands at its one value."""


class NoStagesError(InputError):
    """Some decision does not observe all of the past, so there are no stages."""


@dataclass(frozen=True, eq=False)
class Stages:
    of_columns: Ints
    of_entries: Ints
    varies: Bools
    """By entry of the parameters."""

    @classmethod
    def of(cls, program: Program) -> "Stages":
        varies, numbers = varying(program.knowledge), np.union1d(program.observes, [0])
        sets = program.information[numbers]
        if sets.incomparable_pair() is not None:
            sets = sets.restricted_to(varies)  # to miss what is certain is to miss nothing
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
        """The stages that reveal something that varies."""
        return [int(stage) for stage in np.unique(self.of_entries[self.varies])]

    def entries(self, stage: int) -> Ints:
        return np.flatnonzero(self.of_entries == stage)


def time_axes(block: Block, stages: Ints) -> list[int]:
    """The block's dimensions along which the stage changes. `stages` is over the block's whole layout."""
    grid = block.labelled(stages[block.span].astype(float)).values
    return [axis for axis in range(grid.ndim) if (np.abs(np.diff(grid, axis=axis)) > 0).any()]
