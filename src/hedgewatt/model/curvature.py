"""Convex terms, as factors: a quadratic form x'Qx becomes ||Lx||^2, where L'L = Q."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, sparse
from hedgewatt.errors import InputError
from hedgewatt.labels import Layout
from hedgewatt.model.terms import Terms
from hedgewatt.program.program import COST, Curvature

_FLAT = 1e-10
"""An eigenvalue counts as zero up to this share of the largest."""


def squares(terms: Terms, signs: Floats, rows: Layout, columns: Layout, parameters: int) -> Curvature:
    """`terms` are products of two columns, by position. `signs` has, for each row and last for the cost, 1 where
    its form must be convex, -1 where it must be concave, and 0 for an equality."""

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
    places = np.concatenate([terms.first, terms.second]) + columns.size * np.tile(terms.rows - COST, 2)
    nodes, ends = np.unique(places, return_inverse=True)
    row, column = nodes // columns.size + COST, nodes % columns.size
    first, second = np.split(ends, 2)
    half = sparse(signs[terms.rows] * terms.coefficients / 2, first, second, (len(nodes), len(nodes)))
    factor = _factor(half + half.T, lambda one, other: refuse(row[one], column[one], column[other]))
    owners = row[factor.indices[factor.indptr[:-1]]]
    factor = factor[np.argsort(owners, kind="stable")]
    held, counts = np.unique(owners, return_counts=True)
    lines = factor.shape[0]
    return Curvature(
        rows=held,
        signs=signs[held],
        norm=np.zeros(len(held), dtype=bool),
        starts=np.append(0, np.cumsum(counts)),
        matrix=sp.csr_array((factor.data, column[factor.indices], factor.indptr), shape=(lines, columns.size)),
        slopes=sp.csr_array((lines, parameters)),
        offset=np.zeros(lines),
    )


def _factor(form: Sparse, refuse: Callable[[int, int], InputError]) -> Sparse:
    """L with L'L = form. Its blocks are decomposed apart, all those of one size at once."""
    form.eliminate_zeros()
    _, block = connected_components(form, directed=False)
    sizes, order, parts = np.bincount(block)[block], np.argsort(block, kind="stable"), []
    for size in np.unique(sizes).tolist():
        members = order[sizes[order] == size].reshape(-1, size)
        entries = form[members.ravel()][:, members.ravel()].tocoo()
        dense = np.zeros((len(members), size, size))
        dense[entries.row // size, entries.row % size, entries.col % size] = entries.data
        values, vectors = np.linalg.eigh(dense)
        flat = _FLAT * np.abs(values).max(axis=1, keepdims=True)
        if (bent := (values < -flat).any(axis=1)).any():
            at = int(np.argmax(bent))
            blame = np.outer(vectors[at, :, 0], vectors[at, :, 0]) * dense[at]
            raise refuse(*members[at, sorted(divmod(int(blame.argmin()), size))])
        which, axis = np.nonzero(values > flat)
        data = np.sqrt(values[which, axis])[:, None] * vectors[which, :, axis]
        lines = np.repeat(np.arange(len(which)), size)
        parts.append(sparse(data.ravel(), lines, members[which].ravel(), (len(which), form.shape[1])))
    return sp.vstack(parts, format="csr")


def norms(owners: Ints, matrix: Sparse, slopes: Sparse, offset: Floats) -> Curvature:
    """Each row subtracts the norm of the lines that it owns. A line whose owner is negative was masked."""
    order = np.flatnonzero(owners >= 0)
    order = order[np.argsort(owners[order], kind="stable")]
    rows, counts = np.unique(owners[order], return_counts=True)
    every: Bools = np.ones(len(rows), dtype=bool)
    starts = np.append(0, np.cumsum(counts))
    return Curvature(rows, -np.ones(len(rows)), every, starts, matrix[order], slopes[order], offset[order])


def joined(parts: list[Curvature], layout: Layout) -> Curvature | None:
    """All the terms, in the order of their rows."""
    if not (parts := [part for part in parts if len(part.rows)]):
        return None
    rows, signs, norm, offset = (
        np.concatenate([getattr(part, field) for part in parts]) for field in ("rows", "signs", "norm", "offset")
    )
    order, counts = np.argsort(rows), np.concatenate([np.diff(part.starts) for part in parts])
    if len(twice := rows[order][1:][np.diff(rows[order]) == 0]):
        raise InputError(f"The bound of {layout.name_of(twice[0])} holds a square. Bound the norm by a variable.")
    lines = np.argsort(np.repeat(rows, counts), kind="stable")
    matrix = sp.vstack([part.matrix for part in parts], format="csr")[lines]
    slopes = sp.vstack([part.slopes for part in parts], format="csr")[lines]
    starts = np.append(0, np.cumsum(counts[order]))
    return Curvature(rows[order], signs[order], norm[order], starts, matrix, slopes, offset[lines])
