"""Finding the independent blocks of a recourse problem, and whether a program has two stages at all."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Ints, Sparse, components, summing
from hedgewatt.program.program import Program

TODAY = -1
"""The block of today's columns, and of the certain rows that hold no others."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """Once today's decisions are fixed, no row holds columns of two blocks."""

    of_columns: Ints
    of_rows: Ints
    parameters: Sparse
    """Positive where a block holds a parameter."""

    @classmethod
    def of(cls, program: Program) -> "Blocks":
        columns = np.flatnonzero(program.recourse)
        rows = np.flatnonzero(program.recourse_rows)
        of_columns, of_rows = np.full(program.columns.size, TODAY), np.full(program.rows.size, TODAY)
        of_rows[rows], of_columns[columns], count = components(program.pattern[rows][:, columns])
        held = sp.vstack([program.row_parameters[rows], abs(program.cost_slopes[columns])], format="csr")
        return cls(of_columns, of_rows, summing(np.append(of_rows[rows], of_columns[columns]), count) @ held)

    @property
    def sizes(self) -> Ints:
        """Rows plus columns."""
        members = np.append(self.of_rows, self.of_columns)
        return np.bincount(members[members != TODAY], minlength=self.parameters.shape[0])


def beyond_two_stages(program: Program, blocks: Blocks | None = None) -> str | None:
    """Scenarios can be solved apart only if each later column observes all that bears on its block."""
    blocks = blocks or Blocks.of(program)
    columns, needed, sets = np.flatnonzero(program.recourse), blocks.parameters, program.information
    pairs, which = np.unique(blocks.of_columns[columns] * len(sets) + program.observes[columns], return_inverse=True)
    owners, numbers = np.divmod(pairs, len(sets))
    misses = sets[numbers].intersection_sizes(needed, owners) < np.diff(needed.indptr)[owners]
    if not (blind := columns[misses[which]]).size:
        return None
    entries = needed[[blocks.of_columns[blind[0]]]].indices
    unseen = entries[~sets.mask(program.observes[blind[0]])[entries]]
    column, parameter = program.columns.name_of(blind[0]), program.parameters.name_of(unseen.min())
    return f"{column} is decided later but before {parameter} is known, so the model has more than two stages"
