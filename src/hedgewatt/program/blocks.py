"""The independent blocks of a recourse problem, and the test of whether a program has only two stages."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Ints, Sparse, components, summation_matrix
from hedgewatt.program.program import Program

FIRST_STAGE = -1
"""The block number of the first-stage columns, and of the deterministic rows that contain no other columns."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """The connected components of the recourse problem: with the first stage fixed, no row links two blocks."""

    of_columns: Ints
    of_rows: Ints
    """The block of each row, as `of_columns` has that of each column."""
    parameters: Sparse
    """A matrix of blocks by parameter entries, positive where the block depends on the entry."""

    @classmethod
    def of(cls, program: Program) -> "Blocks":
        columns = np.flatnonzero(program.recourse)
        rows = np.flatnonzero(program.recourse_rows)
        of_columns, of_rows = np.full(program.columns.size, FIRST_STAGE), np.full(program.rows.size, FIRST_STAGE)
        of_rows[rows], of_columns[columns], count = components(program.pattern[rows][:, columns])
        dependence = sp.vstack([program.row_parameters[rows], abs(program.cost_slopes[columns])], format="csr")
        by_block = summation_matrix(np.append(of_rows[rows], of_columns[columns]), count)
        return cls(of_columns, of_rows, by_block @ dependence)

    @property
    def sizes(self) -> Ints:
        """The number of rows plus columns in each block."""
        members = np.append(self.of_rows, self.of_columns)
        return np.bincount(members[members != FIRST_STAGE], minlength=self.parameters.shape[0])


def beyond_two_stages(program: Program, blocks: Blocks | None = None) -> str | None:
    """Return why the program has more than two stages, or None if it has two.

    Scenarios can be solved separately only if each recourse variable observes every entry that its block depends on.
    """
    blocks = blocks or Blocks.of(program)
    columns = np.flatnonzero(program.recourse)
    needed = blocks.parameters
    sets = program.information
    # Test each distinct pair of a block and an information set once.
    pairs, pair_of = np.unique(blocks.of_columns[columns] * len(sets) + program.observes[columns], return_inverse=True)
    owners, numbers = np.divmod(pairs, len(sets))
    incomplete = sets[numbers].intersection_sizes(needed, owners) < np.diff(needed.indptr)[owners]
    if not incomplete.any():
        return None
    column = columns[incomplete[pair_of]][0]
    entries = needed[[blocks.of_columns[column]]].indices
    unobserved = entries[~sets.mask(program.observes[column])[entries]]
    variable, parameter = program.columns.name_of(column), program.parameters.name_of(unobserved.min())
    return f"{variable} is recourse that is decided before {parameter} is known, so the model has more than two stages"
