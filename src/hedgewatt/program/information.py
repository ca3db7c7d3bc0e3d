"""Information sets: the entries of the parameters that a decision may depend on.

With T stages, the sets hold about T^2 / 2 entries in all, so they are never listed. The entries are put in one order
in which each time series is consecutive, and a set is a few runs of that order:

    set k = the union of order[starts[r] : stops[r]]  for r from offsets[k] up to offsets[k + 1].

A history or a window is one run for each series. Sums over a set are differences of prefix sums, and unions and
subset tests work on the ends of the runs.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from hedgewatt.arrays import Bools, Hashes, Ints, Sparse, count_matrix, scramble


@dataclass(frozen=True, eq=False)
class InformationSets:
    """A list of sets of parameter entries. The runs of each set are sorted and not empty, and no two of them touch."""

    order: Ints
    """A permutation of the entries. Two lists can be combined only if they have the same."""
    offsets: Ints
    starts: Ints
    stops: Ints

    @classmethod
    def from_runs(cls, order: Ints, count: int, owners: Ints, starts: Ints, stops: Ints) -> "InformationSets":
        """Build `count` sets from runs in any sequence, which may overlap. Run r is part of set `owners[r]`."""
        stride = len(order) + 1
        runs = (owners.astype(np.int64) * stride + np.array([starts, stops]))[:, starts < stops]
        begins, ends = np.sort(runs, axis=1)  # the union depends only on how many runs are open at each place
        gaps = np.flatnonzero(begins[1:] > ends[:-1])
        begins, ends = np.append(begins[:1], begins[gaps + 1]), np.append(ends[gaps], ends[-1:])
        return cls(order, np.searchsorted(begins, np.arange(count + 1) * stride), begins % stride, ends % stride)

    @classmethod
    def from_matrix(cls, matrix: Any, order: Ints | None = None) -> "InformationSets":
        """Build a set from the nonzeros of each row of a dense or sparse matrix."""
        order = np.arange(matrix.shape[1]) if order is None else order
        rows, entries = matrix.nonzero()
        places = np.argsort(order)[entries]
        return cls.from_runs(order, matrix.shape[0], rows, places, places + 1)

    @classmethod
    def from_masks(cls, masks: Iterable[Bools], order: Ints) -> "InformationSets":
        """Build a set from each mask over the entries. There must be one at least, and only one is held at a time."""
        edges = [np.flatnonzero(np.diff(mask[order], prepend=False, append=False)) for mask in masks]
        starts, stops = np.concatenate(edges).reshape(-1, 2).T
        return cls(order, np.cumsum([0, *map(len, edges)]) // 2, starts, stops)

    @classmethod
    def nested(cls, revealed: Ints, count: int) -> "InformationSets":
        """Build `count` growing sets. Entry i is in set `revealed[i]` and in all that follow."""
        order = np.argsort(revealed, kind="stable")
        stops = np.searchsorted(revealed[order], np.arange(count), side="right")
        return cls.from_runs(order, count, np.arange(count), np.zeros_like(stops), stops)

    @classmethod
    def joined(cls, lists: Sequence["InformationSets"]) -> "InformationSets":
        """Put lists of sets end to end."""
        offsets = np.cumsum(np.concatenate([[0], *(np.diff(sets.offsets) for sets in lists)]))
        starts, stops = np.hstack([[sets.starts, sets.stops] for sets in lists])
        return cls(lists[0].order, offsets, starts, stops)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, numbers: Ints) -> "InformationSets":
        firsts, lasts = self.offsets[numbers], self.offsets[numbers + 1]
        _, runs = expand_ranges(firsts, lasts)
        return InformationSets(self.order, np.append(0, np.cumsum(lasts - firsts)), self.starts[runs], self.stops[runs])

    @property
    def width(self) -> int:
        """The number of entries that the parameters have."""
        return len(self.order)

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(np.append(0, np.cumsum(self.stops - self.starts))[self.offsets])

    @property
    def hashes(self) -> Hashes:
        """One for each set, which depends on its entries and not on `order`."""
        return self.sums(scramble(np.arange(self.width, dtype=np.uint64)))

    @cached_property
    def _owners(self) -> Ints:
        """The set of each run."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    def mask(self, number: int | np.integer) -> Bools:
        """For each entry, whether this one set holds it."""
        runs = slice(self.offsets[number], self.offsets[number + 1])
        held = np.zeros(self.width, dtype=bool)
        held[self.order[expand_ranges(self.starts[runs], self.stops[runs])[1]]] = True
        return held

    def sums(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each set, the sum of the rows of `values` at its entries.

        Booleans are counted, and hashes wrap around. Floats would lose digits in the prefix sums.
        """
        prefix = np.cumulative_sum(values[self.order], axis=0, include_initial=True)
        ends = np.column_stack([self.starts, self.stops]).ravel()
        signs = np.tile([-1, 1], len(self.starts)).astype(prefix.dtype)
        return np.asarray(sp.csr_array((signs, ends, 2 * self.offsets), shape=(len(self), len(prefix))) @ prefix)

    def maxima(self, values: Ints, default: int) -> Ints:
        """For each set, the largest of `default` and the values of its entries."""
        largest = np.full(len(self), default)
        table = values[self.order]
        for length, runs in self._runs_by_length():
            # table[i] is the largest of `length` values from place i on, and two such stretches cover a run.
            for places in (self.starts[runs], self.stops[runs] - length):
                np.maximum.at(largest, self._owners[runs], table[places])
            table = np.maximum(table[:-length], table[length:])
        return largest

    def minima_by_entry(self, values: Ints, default: int) -> Ints:
        """For each entry, the least of `default` and the values of the sets that hold it."""
        table = np.full(self.width, default)
        for length, runs in reversed(self._runs_by_length()):
            # table[i] applies to `length` entries from place i on, once it is handed down from twice that length.
            table[length:] = np.minimum(table[length:], table[:-length])
            for places in (self.starts[runs], self.stops[runs] - length):
                np.minimum.at(table, places, values[self._owners[runs]])
        return table[np.argsort(self.order)]

    def _runs_by_length(self) -> list[tuple[int, Ints]]:
        """Each power of two, with the runs that are at least that long and less than twice as long."""
        _, bits = np.frexp(self.stops - self.starts)
        return [(2**power, np.flatnonzero(bits == power + 1)) for power in range(bits.max(initial=0))]

    def is_subset(self, others: "InformationSets") -> Bools:
        """For each k, whether set k lies within set k of `others`."""
        own, theirs = self._owners * (self.width + 1), others._owners * (self.width + 1)
        begun = np.searchsorted(theirs + others.starts, own + self.starts, side="right")
        outside = np.append(-1, theirs + others.stops)[begun] < own + self.stops
        return ~np.isin(np.arange(len(self)), self._owners[outside])

    def incomparable_pair(self) -> tuple[int, int] | None:
        """Two sets of which neither holds the other, or None if the sets are nested."""
        ranked = np.argsort(self.sizes, kind="stable")
        faults = np.flatnonzero(~self[ranked[:-1]].is_subset(self[ranked[1:]]))
        return (int(ranked[faults[0]]), int(ranked[faults[0] + 1])) if len(faults) else None

    def intersection_sizes(self, matrix: Sparse, rows: Ints) -> Ints:
        """For each k, how many nonzeros of row `rows[k]` of the matrix are at entries of set k."""
        _, firsts, lasts = self._located(matrix, rows)
        return np.diff(np.append(0, np.cumsum(lasts - firsts))[self.offsets])

    def intersections(self, matrix: Sparse, rows: Ints) -> Sparse:
        """The nonzeros that `intersection_sizes` counts, as a matrix of ones. It can be large, so count them first."""
        entries, firsts, lasts = self._located(matrix, rows)
        runs, positions = expand_ranges(firsts, lasts)
        return count_matrix(self._owners[runs], entries[positions], (len(self), self.width))

    def _located(self, matrix: Sparse, rows: Ints) -> tuple[Ints, Ints, Ints]:
        """The entries of the matrix's nonzeros, by row and in `order`, and the range of them that each run holds."""
        holders, entries = matrix.nonzero()
        keys = np.sort(holders.astype(np.int64) * self.width + np.argsort(self.order)[entries])
        base = rows[self._owners].astype(np.int64) * self.width
        firsts, lasts = np.searchsorted(keys, [base + self.starts, base + self.stops])
        return self.order[keys % self.width], firsts, lasts

    def unions(self, members: Sparse, entries: "Sparse | None" = None) -> "InformationSets":
        """For each row of `members`, the union of the sets at its nonzeros, and of the nonzeros of `entries` there."""
        if entries is not None:
            both = self.joined([self, self.from_matrix(entries, self.order)])
            return both.unions(sp.hstack([members, sp.eye_array(members.shape[0])], format="csr"))
        rows, numbers = np.array(members.nonzero(), dtype=np.int64)
        chosen = self[numbers]
        return self.from_runs(self.order, members.shape[0], rows[chosen._owners], chosen.starts, chosen.stops)

    def restricted_to(self, kept: Bools) -> "InformationSets":
        """The sets without the other entries. Those move to the end of the order, so that no run is split."""
        stays = kept[self.order]
        places = np.append(0, np.cumsum(stays))
        order = np.append(self.order[stays], self.order[~stays])
        return self.from_runs(order, len(self), self._owners, places[self.starts], places[self.stops])

    def widened(self, width: int) -> "InformationSets":
        """The same sets among more entries."""
        return replace(self, order=np.append(self.order, np.arange(self.width, width)))

    def distinct(self) -> "tuple[InformationSets, Ints]":
        """The distinct sets in order of first appearance, and the number among those of each set."""
        _, firsts, which = np.unique(self.hashes, return_index=True, return_inverse=True)
        kept = np.sort(firsts)
        return self[kept], np.searchsorted(kept, firsts)[which]

    def validate(self, width: int, numbers: Ints) -> None:
        """Raise a ValueError unless the sets are well formed, over so many entries, and have these numbers."""
        arrays = self.order, self.offsets, self.starts, self.stops, numbers
        if any(array.ndim != 1 or array.dtype.kind != "i" for array in arrays):
            raise ValueError("the information sets are not lists of integers")
        if not np.array_equal(np.sort(self.order), np.arange(width)):
            raise ValueError(f"the information sets are not over the {width} entries of the parameters")
        if (numbers < 0).any() or (numbers >= len(self)).any():
            raise ValueError("a variable observes an information set that is not there")
        counts = np.diff(self.offsets)
        if self.offsets[:2].tolist() != [0, 0] or (counts < 0).any() or self.offsets[-1] != len(self.starts):
            raise ValueError("the offsets of the information sets are out of range")
        rebuilt = self.from_runs(self.order, len(self), self._owners, self.starts, self.stops)
        if not all(map(np.array_equal, arrays[1:4], (rebuilt.offsets, rebuilt.starts, rebuilt.stops))):
            raise ValueError("the runs of the information sets overlap or are out of range")


def expand_ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """List the integers of the ranges end to end. Returns the range that each is from, and the integers."""
    counts = stops - starts
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (stops - np.cumsum(counts))[which]
