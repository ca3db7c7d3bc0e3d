"""The Cartesian product of independent tables of scenarios, made a batch at a time and never stored in full."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from hedgewatt.arrays import Floats, Ints, distinct_rows

_BATCH_NUMBERS = 2_000_000
_DIRECTIONS = 12
"""Similarity is measured along this many principal directions."""
_SAMPLE = 1000
"""The principal directions are found from about this many rows."""


@dataclass(frozen=True, eq=False)
class ScenarioTable:
    """The possible values of some entries of the outcome, with a row for each scenario."""

    entries: Ints
    values: Floats
    probabilities: Floats


@dataclass(frozen=True, eq=False)
class Combinations:
    """Every combination of one row from each table, numbered so that the last table varies fastest."""

    tables: Sequence[ScenarioTable]

    @classmethod
    def from_table(cls, values: Floats, probabilities: Floats) -> "Combinations":
        """Wrap a plain list of scenarios, which is the case of one table."""
        return cls([ScenarioTable(np.arange(values.shape[1]), values, probabilities)])

    def __len__(self) -> int:
        return math.prod(len(table.values) for table in self.tables)

    @property
    def width(self) -> int:
        """The number of entries in an outcome."""
        return sum(len(table.entries) for table in self.tables)

    @cached_property
    def probabilities(self) -> Floats:
        return reduce(lambda product, table: np.outer(product, table.probabilities).ravel(), self.tables, np.ones(1))

    def table_rows(self, scenarios: Ints) -> list[Ints]:
        """For each table, the row that each of these scenarios takes."""
        rows = []
        for table in reversed(self.tables):
            scenarios, row = np.divmod(scenarios, len(table.values))
            rows.append(row)
        return rows[::-1]

    def take(self, scenarios: Ints) -> Floats:
        """The values of the scenarios with these numbers, one a row."""
        values = np.empty((len(scenarios), self.width))
        for table, rows in zip(self.tables, self.table_rows(scenarios), strict=True):
            values[:, table.entries] = table.values[rows]
        return values

    def sample(self, count: int, seed: int, weights: Floats) -> "Combinations":
        """Draw `count` equally likely scenarios, with replacement and in proportion to `weights`."""
        picks = np.random.default_rng(seed).choice(len(self), count, p=weights / weights.sum())
        return Combinations.from_table(self.take(picks), np.full(count, 1 / count))

    def batches(self) -> Iterator[tuple[slice, Floats]]:
        """Yield all the scenarios in batches of bounded size: their numbers, and their values."""
        size = _BATCH_NUMBERS // max(self.width, 1) + 1
        for start in range(0, len(self), size):
            yield slice(start, start + size), self.take(np.arange(start, min(start + size, len(self))))

    def mean(self, weights: Floats) -> Floats:
        return sum((weights[at] @ values for at, values in self.batches()), np.zeros(self.width))

    def window(self, start: int, stop: int) -> tuple["Combinations", range]:
        """The least data from which a worker can make scenarios `start` to `stop`, and their numbers in it."""
        if len(self.tables) != 1:
            return Combinations(self.tables), range(start, stop)
        table = self.tables[0]
        own = replace(table, values=table.values[start:stop], probabilities=table.probabilities[start:stop])
        return Combinations([own]), range(stop - start)

    def marginal(self, entries: Ints) -> tuple["Combinations", Ints]:
        """The marginal distribution of these entries, and the scenario in it of each original one.

        Its scenarios are distinct, and ordered so that similar ones are neighbours.
        """
        tables = []
        which = np.zeros(1, dtype=np.int64)
        for table in self.tables:
            own = np.isin(table.entries, entries)
            values, rows = _distinct(table.values[:, own])
            which = (len(values) * which[:, None] + rows).ravel()
            if own.any():
                probabilities = np.bincount(rows, table.probabilities).astype(float)
                tables.append(ScenarioTable(np.searchsorted(entries, table.entries[own]), values, probabilities))
        return Combinations(tables), which


def _distinct(values: Floats) -> tuple[Floats, Ints]:
    """The distinct rows, ordered by similarity, and which of them each row equals."""
    first, which = distinct_rows(values)
    order = _by_similarity(values[first])
    return values[first[order]], np.argsort(order)[which]


def _by_similarity(values: Floats) -> Ints:
    """Order the rows as the leaves of a k-d tree, so that each half, quarter and so on is a cluster."""
    from scipy.spatial import KDTree

    if len(values) < 3:
        return np.arange(len(values))
    centred = values - values.mean(axis=0)
    directions = np.linalg.svd(centred[:: len(values) // _SAMPLE + 1], full_matrices=False)[2][:_DIRECTIONS]
    return np.asarray(KDTree(centred @ directions.T, leafsize=1).indices, dtype=np.int64)
