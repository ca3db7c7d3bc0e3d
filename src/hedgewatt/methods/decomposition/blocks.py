"""Finding the independent blocks of a recourse problem, and whether a program has two stages at all."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hedgewatt.arrays import Ints, Sparse, sparse
from hedgewatt.model.program import Program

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
        columns = np.flatnonzero(program.later)
        rows = np.flatnonzero(program.uncertain_rows | program.rows_holding(program.later))
        links, size = program.pattern[rows][:, columns].tocoo(), len(rows) + len(columns)
        graph = sp.coo_array((links.data, (links.row, len(rows) + links.col)), shape=(size, size))
        count, labels = connected_components(graph, directed=False) if size else (0, np.empty(0, dtype=np.int64))
        of_columns, of_rows = np.full(program.columns.size, TODAY), np.full(program.rows.size, TODAY)
        of_rows[rows], of_columns[columns] = labels[: len(rows)], labels[len(rows) :]
        held = sp.vstack([program.row_parameters[rows], abs(program.cost_slopes[columns])], format="csr")
        return cls(
            of_columns, of_rows, sparse(np.ones(size), labels.astype(int), np.arange(size), (count, size)) @ held
        )

    @property
    def sizes(self) -> Ints:
        """Rows plus columns."""
        members = np.append(self.of_rows, self.of_columns)
        return np.bincount(members[members != TODAY], minlength=self.parameters.shape[0])


def beyond_two_stages(program: Program, blocks: Blocks) -> str | None:
    """Scenarios can be solved apart only if each later column observes all that bears on its block."""
    columns, needed = np.flatnonzero(program.later), blocks.parameters.sign()
    if not len(columns):
        return None
    seen = (needed @ program.information.sign().T)[blocks.of_columns[columns], program.observes[columns]]
    if not (blind := columns[seen < np.diff(needed.indptr)[blocks.of_columns[columns]]]).size:
        return None
    unseen = np.setdiff1d(
        needed[[blocks.of_columns[blind[0]]]].indices, program.information[[program.observes[blind[0]]]].indices
    )
    column, parameter = program.columns.name_of(blind[0]), program.parameters.name_of(unseen[0])
    return f"{column} is decided later but before {parameter} is known, so the model has more than two stages"
