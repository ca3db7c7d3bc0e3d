"""New constraints that sum existing ones, so that a total is protected and not each of its parts.

This is how Babonneau, Kanudia, Labriet, Loulou and Vial (2011) get their equation (2) from the constraints of the
import channels. As there, the uncertainty is the sum's, and the parts stay in the model with their nominal numbers.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hedgewatt.arrays import Ints, Sparse, count_matrix, row_entries
from hedgewatt.errors import InputError, located
from hedgewatt.formats.editing import with_constraint
from hedgewatt.formats.names import Names, Patterns
from hedgewatt.labels import key
from hedgewatt.program.program import Program
from hedgewatt.program.transforms import UncertainTerms

Sums: TypeAlias = Mapping[str, Patterns | Mapping[str | int, Patterns]]


@dataclass(frozen=True, eq=False)
class ProgramWithSums:
    """A program with its sums. `rows` names all its rows, and `sums_of[i, j]` is 1 if row i is a part of sum j."""

    program: Program
    rows: Names
    sums_of: Sparse

    def moved_to_sums(self, changes: UncertainTerms) -> UncertainTerms:
        """The changes, with those of each part moved to its sums."""
        counts = np.append(np.diff(self.sums_of.indptr), 0)[changes.rows]  # the row of a cost, -1, points at the zero
        parts = np.flatnonzero(counts)
        places, _ = row_entries(self.sums_of, changes.rows[parts])
        moved = replace(changes[np.repeat(parts, counts[parts])], rows=self.sums_of.indices[places].astype(np.int64))
        return UncertainTerms.joined([changes[counts == 0], moved])


def with_sums(program: Program, rows: Names, sums: Sums) -> ProgramWithSums:
    """Add each sum to the program: one constraint for a list of patterns, or one for each label of a mapping."""
    original = program
    texts = list(rows.texts)
    parts: list[Ints] = []
    for name, given in sums.items():
        with located(f"sums.{name}"):
            labelled = given if isinstance(given, Mapping) else {"": given}
            new_parts = [_parts(original, rows, patterns) for patterns in labelled.values() or [()]]
            labels = pd.Index([key(label) for label in labelled], name="row")
            coords = (labels,) if isinstance(given, Mapping) else ()
            added = [f"{name}[row={label}]" for label in labels] if coords else [name]
            if (rows.positions(added) >= 0).any():
                raise InputError("the model has a row of this name already. Choose another.")
            summation = _summation_matrix(new_parts, original.rows.size)
            lower, upper = np.asarray(summation @ original.row_lower), np.asarray(summation @ original.row_upper)
            matrix = summation @ original.matrix
            matrix.eliminate_zeros()
            active = np.ones([*map(len, coords)], dtype=bool)
            program = with_constraint(program, name, coords, active, matrix, lower, upper)
        texts += added
        parts += new_parts
    members = _summation_matrix(parts, program.rows.size).tocoo()
    sums_of = sp.csr_array((members.data, (members.col, members.row + original.rows.size)), (len(texts), len(texts)))
    families = [*rows.families, *program.rows.blocks[len(original.rows.blocks) :]]
    return ProgramWithSums(program, Names(rows.what, texts, families), sums_of)


def _parts(program: Program, rows: Names, patterns: Patterns) -> Ints:
    """The rows that the patterns match. They must all have a finite bound on the same side."""
    parts = np.flatnonzero(rows.matching(patterns))
    if not len(parts):
        raise InputError("it has no pattern. Give one, or remove the sum.")
    no_lower, no_upper = parts[np.isinf(program.row_lower[parts])], parts[np.isinf(program.row_upper[parts])]
    if len(no_lower) and len(no_upper):
        raise InputError(
            f"{rows.texts[no_lower[0]]} has no lower limit and {rows.texts[no_upper[0]]} no upper one, so their sum "
            "would bind nothing. Sum rows that point the same way."
        )
    return parts


def _summation_matrix(parts: list[Ints], width: int) -> Sparse:
    """The matrix whose row k adds up the entries `parts[k]` of a vector."""
    totals = np.repeat(np.arange(len(parts)), [len(own) for own in parts])
    return count_matrix(totals, np.concatenate([np.empty(0, np.int64), *parts]), (len(parts), width))
