"""Dividing the recourse into parts, and each part's scenarios into groups that share a cut.

A part is some blocks that are solved as one problem. Its cases are the distinct values of its own
parameters, so duplicates are merged, and blocks that depend on little are solved far less often.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hedgewatt.algorithms.recourse import Recourse
from hedgewatt.arrays import Floats, Ints
from hedgewatt.program.blocks import TODAY, Blocks
from hedgewatt.program.program import Program
from hedgewatt.uncertainty.combinations import Combinations

MOST_CUTS = 1000
"""About how many cuts a part makes in one pass. More of them save passes and slow the master."""

_MOST_PARTS, _PIECES = 64, 32
_WORTH_A_PART = 20_000
"""How many rows and columns, over all scenarios, a part of its own must save."""


@dataclass(frozen=True, eq=False)
class Part:
    """The master estimates the mean cost of each piece in each group, in its columns from `first` on."""

    rows: Ints
    columns: Ints
    recourse: Recourse
    cases: Combinations
    which: Ints
    """The case of each scenario."""
    groups: int
    first: int

    @cached_property
    def group_of(self) -> Ints:
        return np.arange(len(self.cases)) * self.groups // len(self.cases)

    @cached_property
    def chances(self) -> Floats:
        """The cases' probabilities, lifted above zero so that every group has a mean."""
        return np.maximum(self.cases.probabilities, 1e-200)

    @cached_property
    def shares(self) -> Floats:
        """Of each case in its group."""
        return np.asarray(self.chances / np.bincount(self.group_of, self.chances)[self.group_of])

    @property
    def estimates(self) -> Ints:
        """The master's column for each group and piece."""
        return self.first + np.arange(self.groups * self.recourse.pieces).reshape(self.groups, -1)


def divide(program: Program, blocks: Blocks, scenarios: Combinations, one_by_one: bool) -> list[Part]:
    """With `one_by_one` there is one part, and every case is a group of its own."""
    parts, first = [], int((~program.recourse).sum())
    for members in _gathered(blocks, scenarios, one_by_one):
        entries = np.unique(blocks.parameters[members].indices).astype(int)
        cases, which = scenarios.seen_through(entries)
        sizes = blocks.sizes[members]
        most_pieces = max(MOST_CUTS // len(cases), 1 if one_by_one else _PIECES)
        most_pieces = min(most_pieces, 2 * (sizes.sum() // sizes.max()) - 1)  # crumbs beside one large block join it
        piece_of = np.full(len(blocks.sizes) + 1, TODAY)
        piece_of[members] = _pieces(sizes, most_pieces)
        rows, columns = (np.flatnonzero(piece_of[owners] != TODAY) for owners in (blocks.of_rows, blocks.of_columns))
        pieces = piece_of[np.append(blocks.of_rows[rows], blocks.of_columns[columns])]
        sizeable = len(pieces) // np.bincount(pieces).max()
        groups = len(cases) if one_by_one else int(np.clip(MOST_CUTS // sizeable, 1, len(cases)))
        parts.append(
            Part(rows, columns, Recourse.of(program, rows, columns, entries, pieces), cases, which, groups, first)
        )
        first += parts[-1].estimates.size
    return parts


def _gathered(blocks: Blocks, scenarios: Combinations, together: bool) -> list[Ints]:
    """The blocks of each part. Those with the same parameters stay together."""
    held, sizes = blocks.parameters.sorted_indices(), blocks.sizes
    kinds: dict[bytes, list[int]] = {}
    for block, entries in enumerate(np.split(held.indices, held.indptr[1:-1]) if len(sizes) else []):
        kinds.setdefault(entries.tobytes(), []).append(block)
    apart = []
    for members in kinds.values() if not together and 1 < len(kinds) <= _MOST_PARTS else ():
        if len(scenarios) * sizes[members].sum() >= _WORTH_A_PART:
            cases, _ = scenarios.seen_through(held[members[:1]].indices.astype(np.int64))
            apart += [np.array(members)] if 4 * len(cases) <= len(scenarios) else []
    rest = np.setdiff1d(np.arange(len(sizes)), np.concatenate([np.empty(0), *apart]))
    return [*apart, rest] if len(rest) else apart


def _pieces(sizes: Ints, most: int) -> Ints:
    """Each block is a piece, as far as `most` allows. Beyond that, neighbours make pieces of like size."""
    return np.unique((np.cumsum(sizes) - sizes) * most // sizes.sum(), return_inverse=True)[1]
