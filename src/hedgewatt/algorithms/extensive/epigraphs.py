"""The convex terms of a program in its extensive form. Each gets a column t that a second-order cone holds above it.

A norm is ||v|| <= t. Each square of a sum has its own t, and v^2 <= t is ||(2v, t/s - s)|| <= t/s + s for any s > 0.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, row_entries, sparse, stacked, summing
from hedgewatt.program.nonanticipativity import Copies, NonAnticipativity, copied
from hedgewatt.program.program import COST, Curvature, Program
from hedgewatt.solvers.problem import Cone


@dataclass(frozen=True, eq=False)
class Epigraphs:
    """A piece is a norm, or one square. Its copies are the columns that follow those of the program."""

    copies: Copies
    rows: Sparse
    """Rows of the program by pieces: the sign with which the one holds the other."""
    in_cost: Bools
    cone: Cone


def epigraphs(
    program: Program, curvature: Curvature, outcomes: Floats, sharing: NonAnticipativity, columns: Copies
) -> Epigraphs:
    owners, lines = curvature.owners, np.arange(len(curvature.offset))
    begins = ~curvature.norm[owners] | (lines == curvature.starts[owners])
    term, count = owners[begins], int(begins.sum())
    members = summing(np.cumsum(begins) - 1, count)
    copies = sharing.of_rows(members @ abs(curvature.matrix), members @ abs(curvature.slopes))

    line, starts = row_entries(members, copies.source)
    lengths, square = np.diff(starts), ~curvature.norm[term[copies.source]]
    scenario, doubled = np.repeat(copies.scenario, lengths), np.repeat(1.0 + square, lengths)
    vectors = copied(curvature.matrix, line, scenario, columns)
    offsets = curvature.offset[line] + np.asarray(curvature.slopes @ outcomes.T)[line, scenario]

    # Each cone is its head, its lines, and for a square a tail.
    sizes = 1 + lengths + square
    heads, own = np.cumsum(sizes) - sizes, np.arange(len(sizes))
    tails, height = (heads + sizes - 1)[square], int(sizes.sum())
    places = np.repeat(heads + 1 - starts[:-1], lengths) + np.arange(len(line))
    scale = np.where(square, typical_sizes(program, curvature, outcomes)[line[starts[:-1]]], 1)
    put = sparse(doubled, places, np.arange(len(line)), (height, len(line)))
    ends, whose = np.append(heads, tails), np.append(own, own[square])
    offset = put @ offsets
    offset[heads[square]], offset[tails] = scale[square], -scale[square]
    matrix = stacked([[put @ vectors, sparse(1 / scale[whose], ends, whose, (height, len(own)))]])

    row: Ints = curvature.rows[term]
    pieces = np.flatnonzero(row != COST)
    rows = sparse(curvature.signs[term[pieces]], row[pieces], pieces, (program.rows.size, count))
    return Epigraphs(copies, rows, row == COST, Cone("second-order", sp.csr_array(matrix), offset, sizes))


def typical_sizes(program: Program, curvature: Curvature, outcomes: Floats) -> Floats:
    """A guess at the size of each line, since a cone is best conditioned where s is near |v|.

    In a row, it is where the square meets the row's bound. In the cost, it is where the square weighs as much as the
    linear costs of its columns, or where one of them alone fills a row.
    """
    row, weights = curvature.rows[curvature.owners], abs(curvature.matrix)
    sides = np.nan_to_num(np.where(np.isfinite(program.row_upper), program.row_upper, program.row_lower), neginf=0)
    sides = np.abs(sides - program.row_slopes @ outcomes.mean(axis=0))
    entries = abs(program.matrix)
    filling = entries.T @ sides / np.maximum(entries.multiply(entries).sum(axis=0), 1e-300)
    by_cost = weights @ np.abs(program.cost) / weights.multiply(weights).sum(axis=1).clip(1e-300) / 2
    guess = np.where(row == COST, np.maximum(by_cost, weights @ filling), np.sqrt(np.append(sides, 0)[row]))
    most = weights @ np.maximum(np.abs(program.lower), np.abs(program.upper))
    guess = np.where((guess == 0) & np.isfinite(most), most / 2, np.minimum(guess, most))
    return np.asarray(np.where(guess > 1e-3, guess, 1))
