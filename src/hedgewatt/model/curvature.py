"""Convex terms, as factors: a quadratic form x'Qx becomes ||Lx||^2, where L'L = Q."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, sparse
from hedgewatt.errors import InputError
from hedgewatt.labels import Layout
from hedgewatt.model.terms import TermList
from hedgewatt.program.program import COST, Curvature

_ZERO_EIGENVALUE = 1e-10
"""An eigenvalue counts as zero up to this share of the largest."""


def squares(terms: TermList, signs: Floats, rows: Layout, columns: Layout, parameters: int) -> Curvature:
    """Factor the quadratic form of each row and of the cost, and refuse any that is not convex.

    `terms` are products of two columns, by position. `signs` has, for each row and last for the cost, 1 where its form
    must be convex, -1 where it must be concave, and 0 for an equality.
    """

    def refuse(row: int, one: int, other: int) -> InputError:
        where = "the objective" if row == COST else rows.name_of(row)
        why = "in an equality" if signs[row] == 0 else "in a form that is not convex"
        return InputError(
            f"{where} holds {columns.name_of(one)} times {columns.name_of(other)}, a product of two decisions {why}. "
            "Only a sum of squares that is minimised or bounded from above keeps the model convex."
        )

    if (equal := signs[terms.rows] == 0).any():
        at = np.argmax(equal)
        raise refuse(terms.rows[at], terms.second[at], terms.first[at])
    # All the forms become one block-diagonal matrix, with a node for each pair of a row and a column in it.
    places = np.concatenate([terms.first, terms.second]) + columns.size * np.tile(terms.rows - COST, 2)
    nodes, ends = np.unique(places, return_inverse=True)
    row, column = nodes // columns.size + COST, nodes % columns.size
    first, second = np.split(ends, 2)
    half = sparse(signs[terms.rows] * terms.coefficients / 2, first, second, (len(nodes), len(nodes)))
    factor = _factor(half + half.T, lambda one, other: refuse(row[one], column[one], column[other]))
    owners = row[factor.indices[factor.indptr[:-1]]]
    lines = len(owners)
    matrix = sp.csr_array((factor.data, column[factor.indices], factor.indptr), shape=(lines, columns.size))
    no_slopes = sp.csr_array((lines, parameters))
    return _by_row(owners, signs[owners], np.zeros(lines, dtype=bool), matrix, no_slopes, np.zeros(lines))


def _factor(form: Sparse, refuse: Callable[[int, int], InputError]) -> Sparse:
    """A matrix L with L'L = form, from the eigenvectors of its diagonal blocks, all those of one size at once.

    If the form is indefinite, this raises `refuse(i, j)` for the entry that adds most to a negative eigenvalue.
    """
    form.eliminate_zeros()
    _, block = connected_components(form, directed=False)
    sizes = np.bincount(block)[block]
    order = np.argsort(block, kind="stable")
    parts = []
    for size in np.unique(sizes).tolist():
        members = order[sizes[order] == size].reshape(-1, size)
        entries = form[members.ravel()][:, members.ravel()].tocoo()
        dense = np.zeros((len(members), size, size))
        dense[entries.row // size, entries.row % size, entries.col % size] = entries.data
        values, vectors = np.linalg.eigh(dense)
        tolerance = _ZERO_EIGENVALUE * np.abs(values).max(axis=1, keepdims=True)
        if (indefinite := (values < -tolerance).any(axis=1)).any():
            at = int(np.argmax(indefinite))
            contributions = np.outer(vectors[at, :, 0], vectors[at, :, 0]) * dense[at]
            raise refuse(*members[at, sorted(divmod(int(contributions.argmin()), size))])
        which, axis = np.nonzero(values > tolerance)
        data = np.sqrt(values[which, axis])[:, None] * vectors[which, :, axis]
        lines = np.repeat(np.arange(len(which)), size)
        parts.append(sparse(data.ravel(), lines, members[which].ravel(), (len(which), form.shape[1])))
    return sp.vstack(parts, format="csr")


def norms(owners: Ints, matrix: Sparse, slopes: Sparse, offset: Floats) -> Curvature:
    """The terms -||matrix x + slopes p + offset||. Line k belongs to row `owners[k]`, or is masked if that is < 0."""
    kept = np.flatnonzero(owners >= 0)
    is_norm = np.ones(len(kept), dtype=bool)
    return _by_row(owners[kept], -np.ones(len(kept)), is_norm, matrix[kept], slopes[kept], offset[kept])


def _by_row(owners: Ints, signs: Floats, norm: Bools, matrix: Sparse, slopes: Sparse, offset: Floats) -> Curvature:
    """Gather lines into one term for each row. All arguments are by line, and line k belongs to row `owners[k]`."""
    order = np.argsort(owners, kind="stable")
    rows, firsts, counts = np.unique(owners, return_index=True, return_counts=True)
    starts = np.append(0, np.cumsum(counts))
    return Curvature(rows, signs[firsts], norm[firsts], starts, matrix[order], slopes[order], offset[order])


def concatenated(parts: list[Curvature], layout: Layout) -> Curvature | None:
    """Concatenate convex terms in the order of their rows, or return None if there are none."""
    parts = [part for part in parts if len(part.rows)]
    if not parts:
        return None
    rows = np.sort(np.concatenate([part.rows for part in parts]))
    if len(twice := rows[1:][np.diff(rows) == 0]):
        raise InputError(f"The bound of {layout.name_of(twice[0])} holds a square. Bound the norm by a variable.")
    owners = np.concatenate([part.rows[part.owners] for part in parts])
    signs = np.concatenate([part.signs[part.owners] for part in parts])
    norm = np.concatenate([part.norm[part.owners] for part in parts])
    matrix = sp.vstack([part.matrix for part in parts], format="csr")
    slopes = sp.vstack([part.slopes for part in parts], format="csr")
    return _by_row(owners, signs, norm, matrix, slopes, np.concatenate([part.offset for part in parts]))
