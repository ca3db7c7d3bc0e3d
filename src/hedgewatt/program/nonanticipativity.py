"""Which scenarios share a column or a row.

Two scenarios share a copy of a column exactly when all that it observes is equal in both. They share a
copy of a row when they share its columns and agree on its parameters. Two stages, trees and fans all
follow from that one rule.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Floats, Hashes, Ints, Sparse, hash_entries, picking, row_entries, scramble
from hedgewatt.program.program import Program
from hedgewatt.uncertainty.joint import Outcomes


@dataclass(frozen=True, eq=False)
class Copies:
    """Copy k is of `source[k]`, first needed in `scenario[k]`. Scenario s uses copy `used[s, j]` of j."""

    source: Ints
    scenario: Ints
    used: Ints

    @classmethod
    def of(cls, kinds: Ints, signatures: Hashes) -> "Copies":
        """Item j is shared by the scenarios that agree in row `kinds[j]` of `signatures`."""
        leaders = first_equal(signatures).T[:, kinds]
        leads = leaders == np.arange(len(leaders))[:, None]
        scenario, source = np.nonzero(leads)
        numbers = np.cumsum(leads).reshape(leads.shape) - 1
        return cls(source, scenario, np.take_along_axis(numbers, leaders, axis=0))

    def among(self, sources: Ints) -> "tuple[Ints, Copies]":
        """The copies of these sources; and the same, with both numbered afresh in the order of `sources`."""
        place = np.full(self.used.shape[1], -1)
        place[sources] = np.arange(len(sources))
        kept = place[self.source] >= 0
        used = (np.cumsum(kept) - 1)[self.used[:, sources]]
        return np.flatnonzero(kept), Copies(place[self.source[kept]], self.scenario[kept], used)

    def total(self, values: Floats) -> Floats:
        """For each copy, the sum of `values` over the scenarios that use it."""
        weights = np.broadcast_to(values, self.used.shape).ravel()
        return np.asarray(np.bincount(self.used.ravel(), weights, len(self.source)), dtype=float)


class NonAnticipativity:
    def __init__(self, program: Program, outcomes: Outcomes) -> None:
        self._observes = program.observes
        self._entries = np.ascontiguousarray(hash_entries(outcomes.values).T)
        self._sets = program.information.sums(self._entries)

    def of_columns(self) -> Copies:
        return Copies.of(self._observes, self._sets)

    def of_rows(self, columns: Sparse, parameters: Sparse) -> Copies:
        """For rows with these patterns. Those with the same information sets and parameters are hashed once."""
        sets = len(self._sets)
        held = sp.hstack([columns @ picking(self._observes, sets), parameters], format="csr")
        tags = scramble(np.arange(held.shape[1], dtype=np.uint64))
        _, examples, kinds = np.unique(summed(held, tags), return_index=True, return_inverse=True)
        hashes = np.vstack([scramble(self._sets ^ tags[:sets, None]), self._entries])
        return Copies.of(kinds, summed(held[examples], hashes))


def copied(matrix: Sparse, rows: Ints, scenarios: Ints, columns: Copies, values: Floats | None = None) -> Sparse:
    """These rows, each over the copies that its scenario uses. `values` has the entries, if they vary by scenario."""
    entries, starts = row_entries(matrix, rows)
    scenario = np.repeat(scenarios, np.diff(starts))
    data = matrix.data[entries] if values is None else values[scenario, entries]
    shape = (len(rows), len(columns.source))
    return sp.csr_array((data, columns.used[scenario, matrix.indices[entries]], starts), shape=shape)


def summed(pattern: Sparse, hashes: Hashes) -> Hashes:
    """For each row of the pattern, the sum of the rows of `hashes` at its entries, wrapping around."""
    ones = sp.csr_array((np.ones(pattern.nnz, dtype=np.uint64), pattern.indices, pattern.indptr), shape=pattern.shape)
    return np.asarray(ones @ hashes)


def first_equal(signatures: Hashes) -> Ints:
    """For each entry, the first position in its row that has the same value."""
    order = np.argsort(signatures, axis=1, kind="stable")
    ranked = np.take_along_axis(signatures, order, axis=1)
    begins = np.ones(ranked.shape, dtype=bool)
    begins[:, 1:] = ranked[:, 1:] != ranked[:, :-1]
    run_starts = np.maximum.accumulate(begins * np.arange(ranked.shape[1]), axis=1)
    first = np.empty_like(order)
    np.put_along_axis(first, order, np.take_along_axis(order, run_starts, axis=1), axis=1)
    return first
