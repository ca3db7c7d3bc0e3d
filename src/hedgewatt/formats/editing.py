"""What the importers share: building a deterministic program, making it uncertain, and adding and regrouping rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, sparse
from hedgewatt.errors import InputError, located
from hedgewatt.formats.mps import OBJECTIVE, Mps, dense_vector
from hedgewatt.formats.names import Groups, Names
from hedgewatt.labels import Block, Labels, Layout
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import Products, Program
from hedgewatt.program.transforms import UncertainTerms, add_parameters, add_rows, with_uncertain_terms
from hedgewatt.uncertainty.distributions import Distribution
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.support import Support

NONE = -1
"""The row of a cost, and the column of a right-hand side. The objective's constant has both."""


def program_of(mps: Mps, sign: int, columns: Layout, column_order: Ints, rows: Layout, row_order: Ints) -> Program:
    """The deterministic program of an LP or MPS file. The orders give the file's number of each column and row."""
    height, width = rows.size, columns.size
    row_at = np.append(np.argsort(row_order), height)  # the objective comes last, where its position of -1 points
    places = np.array(list(mps.entries), dtype=np.int64).reshape(-1, 2)
    values = np.array(list(mps.entries.values()))
    body = sparse(values, row_at[places[:, 0]], np.argsort(column_order)[places[:, 1]], (height + 1, width))
    body.eliminate_zeros()
    row_lower, row_upper = mps.row_bounds()
    none = np.empty(0, dtype=np.int64)
    return Program(
        sign=sign,
        columns=columns,
        lower=dense_vector(mps.lower, width, 0)[column_order],
        upper=dense_vector(mps.upper, width, np.inf)[column_order],
        integer=np.isin(column_order, list(mps.integer)),
        auxiliary=np.zeros(width, dtype=bool),
        observes=np.zeros(width, dtype=np.int64),
        information=InformationSets.nested(none, 1),
        rows=rows,
        row_lower=row_lower[row_order],
        row_upper=row_upper[row_order],
        matrix=body[:height],
        row_slopes=sp.csr_array((height, 0)),
        products=Products(none, none, sp.csr_array((0, 0))),
        cost=sign * body[height:].toarray()[0],
        cost_slopes=sp.csr_array((width, 0)),
        constant=-sign * float(mps.rhs.get(OBJECTIVE, 0.0)),
        constant_slopes=np.empty(0),
        knowledge=joint_distribution({}),
        shortfalls={},
    )


def layout_by_group(names: list[str], groups: Ints, titles: list[str], dim: str) -> tuple[Layout, Ints]:
    """A block over `dim` for each title whose group has any names, and the order that this puts the names in."""
    members = {title: pd.Index(names, name=dim)[groups == number] for number, title in enumerate(titles)}
    blocks = {title: ((labels,), np.ones(len(labels), dtype=bool)) for title, labels in members.items() if len(labels)}
    return Layout.of(blocks), np.argsort(groups, kind="stable")


def joint_distribution(parameters: Mapping[str, tuple[tuple[Labels, ...], Distribution]]) -> JointDistribution:
    """The joint distribution of these parameters, each given by its labels and its own distribution."""
    layout = Layout.of({name: (axes, np.ones([*map(len, axes)], dtype=bool)) for name, (axes, _) in parameters.items()})
    unrestricted = Support(sp.csr_array((0, layout.size)), np.empty(0), np.empty(0))
    return JointDistribution(layout, {name: dist for name, (_, dist) in parameters.items()}, unrestricted).checked()


def with_uncertainty(program: Program, terms: UncertainTerms, joint: JointDistribution, recourse: Bools) -> Program:
    """Make a deterministic program a two-stage one, in which the `recourse` columns observe all the parameters.

    A term may also be in a right-hand side or in the objective's constant (see NONE). Costs have the user's sign.
    """
    size = joint.parameters.size
    in_row, in_column = terms.rows != NONE, terms.columns != NONE
    sides, constant = terms[in_row & ~in_column], terms[~in_row & ~in_column]
    row_slopes = sparse(-sides.scales, sides.rows, sides.entries, (program.rows.size, size))
    row_slopes.eliminate_zeros()
    program = add_parameters(program, program.sign * np.bincount(constant.entries, constant.scales, size).astype(float))
    signed = replace(terms, scales=np.where(in_row, 1, program.sign) * terms.scales)
    two_stage = bool(size and recourse.any())
    return replace(
        with_uncertain_terms(program, signed[in_column]),
        observes=(recourse & two_stage).astype(np.int64),
        information=InformationSets.nested(np.ones(size, dtype=np.int64), 2 if two_stage else 1),
        row_slopes=row_slopes,
        knowledge=joint,
    )


def right_hand_sides(program: Program) -> Floats:
    """The finite limit of each row: the lower one of a range, and zero if there is none."""
    lower, upper = program.row_lower, program.row_upper
    return np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))


def with_constraint(
    program: Program, name: str, coords: tuple[Labels, ...], active: Bools, matrix: Sparse, lower: Floats, upper: Floats
) -> Program:
    """Append a constraint, in which nothing is uncertain yet."""
    _refuse_taken(name, program)
    return add_rows(program, [Block(name, coords, active, 0)], matrix, lower, upper)


def with_row_groups(program: Program, rows: Names, groups: Groups) -> Program:
    """Move the rows that each group matches out of their constraints, into a new one over the dimension `row`."""
    blocks = []
    texts = pd.Index(rows.texts, name="row")
    owner = np.full(program.rows.size, -1)
    for number, (name, patterns) in enumerate(groups.items()):
        with located(f"groups.{name}"):
            _refuse_taken(name, program)
            if not (chosen := rows.matching(patterns)).any():
                raise InputError("it has no pattern. Give one, or remove the group.")
            if (shared := np.flatnonzero(chosen & (owner >= 0))).size:
                other = list(groups)[owner[shared[0]]]
                raise InputError(f"{texts[shared[0]]} is in the group {other} too. Keep it in one.")
        owner[chosen] = number
        blocks.append(Block(name, (texts[chosen],), np.ones(chosen.sum(), dtype=bool), 0))
    return _rearranged(program, program.rows.only(owner < 0).extended(blocks), np.argsort(owner, kind="stable"))


def with_bounds_for_rows(program: Program, chosen: Bools) -> Program:
    """Turn the chosen rows that are deterministic and have one nonzero into bounds.

    A row stays if its column is integer, or if the bounds would cross.
    """
    lower, upper = np.array([program.lower, program.upper])
    rows = np.flatnonzero(chosen & (np.diff(program.matrix.indptr) == 1) & ~program.uncertain_rows)
    singletons = program.matrix[rows]
    ends = np.sort(np.array([program.row_lower[rows], program.row_upper[rows]]) / singletons.data, axis=0) + 0.0
    np.maximum.at(lower, singletons.indices, ends[0])
    np.minimum.at(upper, singletons.indices, ends[1])
    skip = (lower > upper) | program.integer
    stays = ~np.isin(np.arange(program.rows.size), rows[~skip[singletons.indices]])
    bounded = replace(program, lower=np.where(skip, program.lower, lower), upper=np.where(skip, program.upper, upper))
    return _rearranged(bounded, program.rows.only(stays), np.flatnonzero(stays))


def _rearranged(program: Program, rows: Layout, order: Ints) -> Program:
    """Keep only the rows in `order`, and lay them out as `rows`."""
    position = np.full(program.rows.size, -1)
    position[order] = np.arange(len(order))
    moved = position[program.products.rows]
    products = np.argsort(moved, kind="stable")
    return replace(
        program,
        rows=rows,
        row_lower=program.row_lower[order],
        row_upper=program.row_upper[order],
        matrix=program.matrix[order],
        row_slopes=program.row_slopes[order],
        products=Products(moved[products], program.products.columns[products], program.products.slopes[products]),
    )


def _refuse_taken(name: str, program: Program) -> None:
    if name in program.rows.names:
        raise InputError(f'there is a constraint "{name}" already. Choose another name.')
