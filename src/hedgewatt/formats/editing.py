"""Making a finished program uncertain, and adding and regrouping its rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, sparse, stacked
from hedgewatt.errors import InputError, located
from hedgewatt.formats.names import Names, Patterns
from hedgewatt.labels import Labels, Layout
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import Products, Program
from hedgewatt.uncertainty.distributions import Distribution
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.support import Support

Blocks: TypeAlias = dict[str, tuple[tuple[Labels, ...], Bools]]

NONE = -1
"""The row of a cost, and the column of a right-hand side. The objective's constant has both."""


@dataclass(frozen=True, eq=False)
class Changes:
    """scales[k] times entry entries[k] of the parameters is added at (rows[k], columns[k]). Costs are the user's."""

    rows: Ints
    columns: Ints
    entries: Ints
    scales: Floats

    def __getitem__(self, chosen: Bools | Ints) -> "Changes":
        return Changes(self.rows[chosen], self.columns[chosen], self.entries[chosen], self.scales[chosen])

    @classmethod
    def joined(cls, parts: Sequence["Changes"]) -> "Changes":
        none = np.empty(0, dtype=np.int64)
        rows, columns, entries = (
            np.concatenate([none, *(getattr(part, name) for part in parts)]) for name in ("rows", "columns", "entries")
        )
        return cls(rows, columns, entries, np.concatenate([np.empty(0), *(part.scales for part in parts)]))


def knowledge_of(laws: Mapping[str, tuple[tuple[Labels, ...], Distribution]]) -> JointDistribution:
    """From the labels and the law of each parameter."""
    layout = Layout.of({name: (own, np.ones([*map(len, own)], dtype=bool)) for name, (own, _) in laws.items()})
    everywhere = Support(sp.csr_array((0, layout.size)), np.empty(0), np.empty(0))
    return JointDistribution(layout, {name: law for name, (_, law) in laws.items()}, everywhere).checked()


def made_uncertain(program: Program, changes: Changes, knowledge: JointDistribution, later: Bools) -> Program:
    """A certain program with these parameters. The `later` columns observe them all."""
    (height, width), size = program.matrix.shape, knowledge.parameters.size
    in_row, in_column = changes.rows != NONE, changes.columns != NONE
    inner, sides = changes[in_row & in_column], changes[in_row & ~in_column]
    costs, constant = changes[~in_row & in_column], changes[~in_row & ~in_column]
    places, which = np.unique(inner.rows * width + inner.columns, return_inverse=True)
    waits, squares = bool(size and later.any()), program.curvature
    return replace(
        program,
        curvature=squares and replace(squares, slopes=sp.csr_array((len(squares.offset), size))),
        observes=(later & waits).astype(np.int64),
        information=InformationSets.nested(np.ones(size, dtype=np.int64), 1 + waits),
        row_slopes=_tidy(-sides.scales, sides.rows, sides.entries, (height, size)),
        products=Products(
            places // width, places % width, _tidy(inner.scales, which, inner.entries, (len(places), size))
        ),
        cost_slopes=_tidy(program.sign * costs.scales, costs.columns, costs.entries, (width, size)),
        constant_slopes=program.sign * np.bincount(constant.entries, constant.scales, size).astype(float),
        knowledge=knowledge,
    )


def _tidy(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    matrix = sparse(values, rows, columns, shape)
    matrix.eliminate_zeros()
    return matrix


def right_hand_sides(program: Program) -> Floats:
    """The finite limit of each row: the lower one of a range, and zero if there is none."""
    lower, upper = program.row_lower, program.row_upper
    return np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))


def with_rows(
    program: Program, name: str, coords: tuple[Labels, ...], active: Bools, matrix: Sparse, lower: Floats, upper: Floats
) -> Program:
    """With one more constraint, in which nothing is uncertain yet."""
    blocks = _blocks(program.rows)
    _refuse_taken(name, blocks)
    return replace(
        program,
        rows=Layout.of(blocks | {name: (coords, active)}),
        row_lower=np.append(program.row_lower, lower),
        row_upper=np.append(program.row_upper, upper),
        matrix=stacked([[program.matrix], [matrix]]),
        row_slopes=stacked([[program.row_slopes], [sp.csr_array((len(lower), program.parameters.size))]]),
    )


def grouped(program: Program, rows: Names, groups: Mapping[str, Patterns]) -> Program:
    """Each group becomes a constraint of its own, over `row`, and its rows leave those that they were in."""
    blocks, titles = _blocks(program.rows), list(groups)
    texts, owner = pd.Index(rows.texts, name="row"), np.full(program.rows.size, -1)
    for number, (name, patterns) in enumerate(groups.items()):
        with located(f"groups.{name}"):
            _refuse_taken(name, blocks)
            if not (chosen := rows.matching(patterns)).any():
                raise InputError("it has no pattern. Give one, or remove the group.")
            if (shared := np.flatnonzero(chosen & (owner >= 0))).size:
                raise InputError(f"{texts[shared[0]]} is in the group {titles[owner[shared[0]]]} too. Keep it in one.")
        owner[chosen] = number
        blocks[name] = (texts[chosen],), np.ones(chosen.sum(), dtype=bool)
    return _rearranged(program, owner < 0, blocks, np.argsort(owner, kind="stable"))


def with_bounds_for_rows(program: Program, chosen: Bools) -> Program:
    """Those of the chosen rows that are certain and have one entry become bounds, unless the bounds would cross."""
    matrix, (lower, upper) = program.matrix, np.array([program.lower, program.upper])
    rows = np.flatnonzero(chosen & (np.diff(matrix.indptr) == 1) & ~program.uncertain_rows)
    columns, factors = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    ends = np.sort(np.array([program.row_lower[rows], program.row_upper[rows]]) / factors, axis=0) + 0.0
    np.maximum.at(lower, columns, ends[0])
    np.minimum.at(upper, columns, ends[1])
    left = (lower > upper) | program.integer
    stays = ~np.isin(np.arange(program.rows.size), rows[~left[columns]])
    bounded = replace(program, lower=np.where(left, program.lower, lower), upper=np.where(left, program.upper, upper))
    return _rearranged(bounded, stays, _blocks(program.rows), np.flatnonzero(stays))


def _rearranged(program: Program, stays: Bools, blocks: Blocks, order: Ints) -> Program:
    """With the rows of `order`. Those that do not stay leave their block, for a new one among `blocks` or for good."""
    for block in program.rows:
        active = block.active.copy()
        active[block.active] = stays[block.span]
        blocks[block.name] = block.coords, active
    position = np.full(program.rows.size, -1)
    position[order] = np.arange(len(order))
    moved = position[program.products.rows]
    products = np.argsort(moved, kind="stable")
    return replace(
        program,
        rows=Layout.of({name: block for name, block in blocks.items() if block[1].any()}),
        row_lower=program.row_lower[order],
        row_upper=program.row_upper[order],
        matrix=program.matrix[order],
        row_slopes=program.row_slopes[order],
        products=Products(moved[products], program.products.columns[products], program.products.slopes[products]),
    )


def _blocks(layout: Layout) -> Blocks:
    return {block.name: (block.coords, block.active) for block in layout}


def _refuse_taken(name: str, blocks: Mapping[str, object]) -> None:
    if name in blocks:
        raise InputError(f'there is a constraint "{name}" already. Choose another name.')
