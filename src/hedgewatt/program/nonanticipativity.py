"""Non-anticipativity, imposed by letting scenarios share copies of columns and rows.

Two scenarios share a copy of a column exactly when all that it observes is equal in both. They share a copy of a row
when they share its columns and agree on its parameters. Two-stage programs, scenario trees and fans all follow from
that one rule. Observations are compared by their hashes.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Floats, Hashes, Ints, Sparse, hash_entries, row_entries, scramble, selection_matrix
from hedgewatt.program.program import Program
from hedgewatt.uncertainty.joint import Outcomes


@dataclass(frozen=True, eq=False)
class Copies:
    """The copies of a program's columns, or of its rows, in the extensive form.

    Copy k is a copy of `source[k]`, first needed in `scenario[k]`. Scenario s uses copy `used[s, j]` of item j.
    """

    source: Ints
    scenario: Ints
    used: Ints

    @classmethod
    def of(cls, kinds: Ints, signatures: Hashes) -> "Copies":
        """Make one copy of item j for each group of scenarios that agree in row `kinds[j]` of `signatures`."""
        representatives = first_equal(signatures).T[:, kinds]
        is_first = representatives == np.arange(len(representatives))[:, None]
        scenario, source = np.nonzero(is_first)
        numbers = np.cumsum(is_first).reshape(is_first.shape) - 1
        return cls(source, scenario, np.take_along_axis(numbers, representatives, axis=0))

    def among(self, sources: Ints) -> "tuple[Ints, Copies]":
        """Select the copies of these sources.

        Returns their positions, and the selection with its copies and sources renumbered in the order of `sources`.
        """
        place = np.full(self.used.shape[1], -1)
        place[sources] = np.arange(len(sources))
        kept = place[self.source] >= 0
        used = (np.cumsum(kept) - 1)[self.used[:, sources]]
        return np.flatnonzero(kept), Copies(place[self.source[kept]], self.scenario[kept], used)

    def total(self, values: Floats) -> Floats:
        """Sum `values`, for each copy, over the scenarios that use it."""
        weights = np.broadcast_to(values, self.used.shape).ravel()
        return np.asarray(np.bincount(self.used.ravel(), weights, len(self.source)), dtype=float)


class NonAnticipativity:
    """Finds which of the given scenarios share each column and each row of a program."""

    def __init__(self, program: Program, outcomes: Outcomes) -> None:
        self._observes = program.observes
        self._entry_hashes = np.ascontiguousarray(hash_entries(outcomes.values).T)
        self._set_hashes = program.information.sums(self._entry_hashes)

    def of_columns(self) -> Copies:
        return Copies.of(self._observes, self._set_hashes)

    def of_rows(self, columns: Sparse, parameters: Sparse) -> Copies:
        """Return the copies of rows that have these sparsity patterns over the columns and the parameter entries.

        Rows with the same information sets and parameters are hashed once.
        """
        sets = len(self._set_hashes)
        pattern = sp.hstack([columns @ selection_matrix(self._observes, sets), parameters], format="csr")
        tags = scramble(np.arange(pattern.shape[1], dtype=np.uint64))
        _, examples, kinds = np.unique(sum_hashes(pattern, tags), return_index=True, return_inverse=True)
        hashes = np.vstack([scramble(self._set_hashes ^ tags[:sets, None]), self._entry_hashes])
        return Copies.of(kinds, sum_hashes(pattern[examples], hashes))


def copy_rows(matrix: Sparse, rows: Ints, scenarios: Ints, columns: Copies, values: Floats | None = None) -> Sparse:
    """Return these rows of the matrix, each written over the column copies that its scenario uses.

    `values` has the matrix's entries by scenario, if they vary.
    """
    entries, starts = row_entries(matrix, rows)
    scenario = np.repeat(scenarios, np.diff(starts))
    data = matrix.data[entries] if values is None else values[scenario, entries]
    shape = (len(rows), len(columns.source))
    return sp.csr_array((data, columns.used[scenario, matrix.indices[entries]], starts), shape=shape)


def sum_hashes(pattern: Sparse, hashes: Hashes) -> Hashes:
    """Sum the rows of `hashes` at the entries of each row of the pattern, modulo 2^64."""
    ones = sp.csr_array((np.ones(pattern.nnz, dtype=np.uint64), pattern.indices, pattern.indptr), shape=pattern.shape)
    return np.asarray(ones @ hashes)


def first_equal(signatures: Hashes) -> Ints:
    """Return, for each entry, the first position in its row that has the same value."""
    order = np.argsort(signatures, axis=1, kind="stable")
    ranked = np.take_along_axis(signatures, order, axis=1)
    begins = np.ones(ranked.shape, dtype=bool)
    begins[:, 1:] = ranked[:, 1:] != ranked[:, :-1]
    run_starts = np.maximum.accumulate(begins * np.arange(ranked.shape[1]), axis=1)
    first = np.empty_like(order)
    np.put_along_axis(first, order, np.take_along_axis(order, run_starts, axis=1), axis=1)
    return first
