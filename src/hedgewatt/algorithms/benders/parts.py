"""How the recourse and the scenarios are divided among subproblems and cuts.

    block   rows and columns of the recourse that share nothing with the rest
    part    some blocks that are solved as one subproblem
    piece   some blocks of a part that share a cut
    case    a distinct value of the parameters that a part depends on
    group   some cases of a part that share a cut

So duplicate scenarios are merged, and blocks that depend on little are solved far less often.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hedgewatt.algorithms.recourse import Recourse
from hedgewatt.arrays import Floats, Ints
from hedgewatt.program.blocks import FIRST_STAGE, Blocks
from hedgewatt.program.program import Program
from hedgewatt.uncertainty.combinations import Combinations

MOST_CUTS = 1000
"""About how many cuts a part makes in one pass. More of them save passes and slow the master."""

_MOST_PARTS = 64
_PIECES = 32
"""A part may have this many pieces however many cases it has, if the cases can be grouped."""

_WORTH_A_PART = 20_000
"""How many rows and columns, over all scenarios, a part of its own must save."""


@dataclass(frozen=True, eq=False)
class Part:
    """One subproblem and its cases. The master has an estimate of the expected cost of each piece in each group."""

    rows: Ints
    columns: Ints
    recourse: Recourse
    cases: Combinations
    case_of: Ints
    """The case of each scenario."""
    groups: int
    first_estimate: int
    """The master's column at which this part's estimates begin."""

    @property
    def size(self) -> int:
        """The rows and columns of all its cases."""
        return len(self.cases) * self.recourse.size

    @cached_property
    def group_of(self) -> Ints:
        """The group of each case."""
        return np.arange(len(self.cases)) * self.groups // len(self.cases)

    @cached_property
    def probabilities(self) -> Floats:
        """The cases' probabilities, lifted above zero so that every group has a mean."""
        return np.maximum(self.cases.probabilities, 1e-200)

    @cached_property
    def shares(self) -> Floats:
        """The probability of each case within its group."""
        return np.asarray(self.probabilities / np.bincount(self.group_of, self.probabilities)[self.group_of])

    @property
    def estimates(self) -> Ints:
        """The master's column for each group and piece."""
        return self.first_estimate + np.arange(self.groups * self.recourse.pieces).reshape(self.groups, -1)


def divide_recourse(program: Program, blocks: Blocks, scenarios: Combinations, multicut: bool) -> list[Part]:
    """The parts of the recourse. With `multicut` there is one part, and every case is a group of its own."""
    parts = []
    first_estimate = int((~program.recourse).sum())
    for members in _blocks_by_part(blocks, scenarios, multicut):
        entries = np.unique(blocks.parameters[members].indices).astype(int)
        cases, case_of = scenarios.marginal(entries)
        sizes = blocks.sizes[members]
        most_pieces = max(MOST_CUTS // len(cases), 1 if multicut else _PIECES)
        most_pieces = min(most_pieces, 2 * (sizes.sum() // sizes.max()) - 1)  # small blocks beside a large one join it
        piece_of = np.full(len(blocks.sizes) + 1, FIRST_STAGE)
        # Each block is a piece as far as the limit allows. Beyond that, neighbours make pieces of like size.
        piece_of[members] = np.unique((np.cumsum(sizes) - sizes) * most_pieces // sizes.sum(), return_inverse=True)[1]
        rows = np.flatnonzero(piece_of[blocks.of_rows] != FIRST_STAGE)
        columns = np.flatnonzero(piece_of[blocks.of_columns] != FIRST_STAGE)
        pieces = piece_of[np.append(blocks.of_rows[rows], blocks.of_columns[columns])]
        large_pieces = len(pieces) // np.bincount(pieces).max()
        groups = len(cases) if multicut else int(np.clip(MOST_CUTS // large_pieces, 1, len(cases)))
        recourse = Recourse.of(program, rows, columns, entries, pieces)
        parts.append(Part(rows, columns, recourse, cases, case_of, groups, first_estimate))
        first_estimate += parts[-1].estimates.size
    return parts


def _blocks_by_part(blocks: Blocks, scenarios: Combinations, one_part: bool) -> list[Ints]:
    """The blocks of each part. Those with the same parameters stay together, and apart from the rest if that pays."""
    parameters = blocks.parameters.sorted_indices()
    sizes = blocks.sizes
    by_parameters: dict[bytes, list[int]] = {}
    for block in range(len(sizes)):
        entries = parameters.indices[parameters.indptr[block] : parameters.indptr[block + 1]]
        by_parameters.setdefault(entries.tobytes(), []).append(block)
    separate = []
    if not one_part and 1 < len(by_parameters) <= _MOST_PARTS:
        for members in by_parameters.values():
            if len(scenarios) * sizes[members].sum() >= _WORTH_A_PART:
                cases, _ = scenarios.marginal(parameters[members[:1]].indices.astype(np.int64))
                if 4 * len(cases) <= len(scenarios):
                    separate.append(np.array(members))
    rest = np.setdiff1d(np.arange(len(sizes)), np.concatenate([np.empty(0), *separate]))
    return [*separate, rest] if len(rest) else separate
