"""Making a finished program uncertain, and adding and regrouping its rows."""

from collections.abc import Container, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, sparse
from hedgewatt.errors import InputError, located
from hedgewatt.formats.names import Names, Patterns
from hedgewatt.labels import Block, Labels, Layout
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import Products, Program
from hedgewatt.program.transforms import UncertainTerms, add_parameters, add_rows, with_uncertain_terms
from hedgewatt.uncertainty.distributions import Distribution
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.support import Support

Blocks: TypeAlias = dict[str, tuple[tuple[Labels, ...], Bools]]

NONE = -1
"""The row of a cost, and the column of a right-hand side. The objective's constant has both."""

Changes: TypeAlias = UncertainTerms
"""Here the terms may also be in a right-hand side or the objective's constant, and costs have the user's sign."""


def knowledge_of(laws: Mapping[str, tuple[tuple[Labels, ...], Distribution]]) -> JointDistribution:
    """From the labels and the law of each parameter."""
    layout = Layout.of({name: (own, np.ones([*map(len, own)], dtype=bool)) for name, (own, _) in laws.items()})
    everywhere = Support(sp.csr_array((0, layout.size)), np.empty(0), np.empty(0))
    return JointDistribution(layout, {name: law for name, (_, law) in laws.items()}, everywhere).checked()


def made_uncertain(program: Program, changes: Changes, knowledge: JointDistribution, later: Bools) -> Program:
    """A certain program with these parameters. The `later` columns observe them all."""
    size, in_row, in_column = knowledge.parameters.size, changes.rows != NONE, changes.columns != NONE
    sides, constant = changes[in_row & ~in_column], changes[~in_row & ~in_column]
    row_slopes = sparse(-sides.scales, sides.rows, sides.entries, (program.rows.size, size))
    row_slopes.eliminate_zeros()
    program = add_parameters(program, program.sign * np.bincount(constant.entries, constant.scales, size).astype(float))
    signed = replace(changes, scales=np.where(in_row, 1, program.sign) * changes.scales)
    waits = bool(size and later.any())
    return replace(
        with_uncertain_terms(program, signed[in_column]),
        observes=(later & waits).astype(np.int64),
        information=InformationSets.nested(np.ones(size, dtype=np.int64), 1 + waits),
        row_slopes=row_slopes,
        knowledge=knowledge,
    )


def right_hand_sides(program: Program) -> Floats:
    """The finite limit of each row: the lower one of a range, and zero if there is none."""
    lower, upper = program.row_lower, program.row_upper
    return np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))


def with_rows(
    program: Program, name: str, coords: tuple[Labels, ...], active: Bools, matrix: Sparse, lower: Floats, upper: Floats
) -> Program:
    """With one more constraint, in which nothing is uncertain yet."""
    _refuse_taken(name, program.rows.names)
    return add_rows(program, [Block(name, coords, active, 0)], matrix, lower, upper)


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


def _refuse_taken(name: str, names: Container[str]) -> None:
    if name in names:
        raise InputError(f'there is a constraint "{name}" already. Choose another name.')
