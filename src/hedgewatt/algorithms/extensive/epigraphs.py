"""The epigraphs of a program's convex terms: each gets a variable t that a second-order cone holds above it.

    a norm:                 ||v|| <= t
    each square of a sum:   v^2 <= t,   which is   ||(2v, t/s - s)|| <= t/s + s   for any s > 0

A norm or one square is a piece, and each entry of its v is a line.
"""

from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, row_entries, sparse, stacked, summation_matrix
from hedgewatt.program.nonanticipativity import Copies, NonAnticipativity, copy_rows
from hedgewatt.program.program import COST, Curvature, Program
from hedgewatt.solvers.problem import Cone


@dataclass(frozen=True, eq=False)
class Epigraphs:
    """The variables t of all pieces in an extensive form, and their cones."""

    copies: Copies
    """The copies of the pieces, which are the columns that follow the copies of the program's."""
    rows: Sparse
    """The sign with which each row of the program holds each piece."""
    in_cost: Bools
    """For each piece, whether it is in the objective."""
    cone: Cone


def epigraphs(
    program: Program, curvature: Curvature, outcomes: Floats, sharing: NonAnticipativity, columns: Copies
) -> Epigraphs:
    """The epigraphs for an extensive form with these copies of the program's columns."""
    owners = curvature.owners
    begins_piece = ~curvature.norm[owners] | (np.arange(len(owners)) == curvature.starts[owners])
    term_of = owners[begins_piece]
    members = summation_matrix(np.cumsum(begins_piece) - 1, len(term_of))
    copies = sharing.of_rows(members @ abs(curvature.matrix), members @ abs(curvature.slopes))

    lines, starts = row_entries(members, copies.source)
    lengths = np.diff(starts)
    square = ~curvature.norm[term_of[copies.source]]
    scenarios = np.repeat(copies.scenario, lengths)
    vectors = copy_rows(curvature.matrix, lines, scenarios, columns)
    offsets = curvature.offset[lines] + np.asarray(curvature.slopes @ outcomes.T)[lines, scenarios]

    # Each cone is its head, its lines, and for a square a tail. The head and the tail hold t.
    sizes = 1 + lengths + square
    height = int(sizes.sum())
    heads, tails = np.cumsum(sizes) - sizes, (np.cumsum(sizes) - 1)[square]
    places = np.repeat(heads + 1 - starts[:-1], lengths) + np.arange(len(lines))
    placing = sparse(np.repeat(1.0 + square, lengths), places, np.arange(len(lines)), (height, len(lines)))
    scale = np.where(square, typical_sizes(program, curvature, outcomes)[lines[starts[:-1]]], 1)
    offset = placing @ offsets
    offset[heads[square]], offset[tails] = scale[square], -scale[square]
    cones = np.append(np.arange(len(sizes)), np.flatnonzero(square))
    on_t = sparse(1 / scale[cones], np.append(heads, tails), cones, (height, len(sizes)))
    cone = Cone("second-order", stacked([[placing @ vectors, on_t]]), offset, sizes)

    row_of: Ints = curvature.rows[term_of]
    pieces = np.flatnonzero(row_of != COST)
    rows = sparse(curvature.signs[term_of[pieces]], row_of[pieces], pieces, (program.rows.size, len(term_of)))
    return Epigraphs(copies, rows, row_of == COST, cone)


def typical_sizes(program: Program, curvature: Curvature, outcomes: Floats) -> Floats:
    """An estimate of the size of each line, since a cone is best conditioned where s is near |v|.

    In a constraint, it is where the square meets the right-hand side. In the objective, it is where the square weighs
    as much as the linear costs of its variables, or where one of them alone fills a constraint.
    """
    row_of = curvature.rows[curvature.owners]
    weights, entries = abs(curvature.matrix), abs(program.matrix)
    sides = np.nan_to_num(np.where(np.isfinite(program.row_upper), program.row_upper, program.row_lower), neginf=0)
    sides = np.abs(sides - program.row_slopes @ outcomes.mean(axis=0))
    filling = entries.T @ sides / np.maximum(entries.multiply(entries).sum(axis=0), 1e-300)
    by_cost = weights @ np.abs(program.cost) / weights.multiply(weights).sum(axis=1).clip(1e-300) / 2
    sizes = np.where(row_of == COST, np.maximum(by_cost, weights @ filling), np.sqrt(np.append(sides, 0)[row_of]))
    largest = weights @ np.maximum(np.abs(program.lower), np.abs(program.upper))
    sizes = np.where((sizes == 0) & np.isfinite(largest), largest / 2, np.minimum(sizes, largest))
    return np.asarray(np.where(sizes > 1e-3, sizes, 1))
