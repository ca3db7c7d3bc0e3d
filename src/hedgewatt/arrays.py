"""Names for the array types used everywhere, and the few helpers that go with them."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Hashes: TypeAlias = NDArray[np.uint64]
Sparse: TypeAlias = "sp.csr_array[np.float64, tuple[int, int]]"


def sparse(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    """A matrix from its entries. Entries at one position add up, and zeros stay stored."""
    return sp.coo_array((values, (rows, columns)), shape=shape).tocsr()


def count_matrix(rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    """The matrix that counts how often each position occurs in `rows` and `columns`."""
    return sparse(np.ones(len(rows)), rows, columns, shape)


def selection_matrix(entries: Ints, size: int) -> Sparse:
    """The matrix that picks these entries of a vector."""
    return count_matrix(np.arange(len(entries)), entries, (len(entries), size))


def summation_matrix(groups: Ints, count: int) -> Sparse:
    """The matrix that adds entry k of a vector to entry `groups[k]` of the result."""
    return count_matrix(groups, np.arange(len(groups)), (count, len(groups)))


def stacked(blocks: list[list[Any]]) -> Sparse:
    """One matrix from rows of matrices, with None for zeros."""
    return sp.block_array(blocks, format="csr")


def widened(matrix: Any, width: int) -> Sparse:
    """The matrix with empty columns added on the right. It shares its entries with the original."""
    rows = matrix if isinstance(matrix, sp.csr_array) else sp.csr_array(matrix)
    if rows.shape[1] == width:
        return rows
    return sp.csr_array((rows.data, rows.indices, rows.indptr), shape=(rows.shape[0], width))


def round_to_bits(values: Floats, bits: int) -> Floats:
    """Round to this many significant bits, so that values that differ only by rounding error become equal."""
    fractions, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.round(fractions * 2.0**bits), exponents - bits))


def scale_rows(factors: Floats, matrix: Sparse) -> Sparse:
    """The matrix with each row multiplied by its factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def rescaled(matrix: Sparse, rows: Floats, columns: Floats) -> Sparse:
    """The matrix with each row and each column multiplied by its factor. Stored zeros stay stored."""
    data = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def entry_rows(matrix: Sparse) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_entries(matrix: Sparse, rows: Ints) -> tuple[Ints, Ints]:
    """The positions of the entries of `rows`, end to end, and where each row begins among them."""
    counts = np.diff(matrix.indptr)[rows]
    starts = np.concatenate([[0], np.cumsum(counts)])
    return np.repeat(matrix.indptr[rows] - starts[:-1], counts) + np.arange(starts[-1]), starts


def components(links: Sparse) -> tuple[Ints, Ints, int]:
    """The connected components of the bipartite graph in which each stored entry links its row and its column.

    Returns the component of each row, that of each column, and their number.
    """
    from scipy.sparse.csgraph import connected_components

    height, width = links.shape
    entries = links.tocoo()
    if not height + width:
        return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), 0
    graph = count_matrix(entries.row.astype(np.int64), height + entries.col.astype(np.int64), (height + width,) * 2)
    count, labels = connected_components(graph, directed=False)
    return labels[:height].astype(np.int64), labels[height:].astype(np.int64), count


def scramble(bits: Hashes) -> Hashes:
    """Mix 64-bit words so that sums of them do not collide (SplitMix64; Steele, Lea and Flood 2014)."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def hash_entries(table: Floats) -> Hashes:
    """A hash of each value and its column. Summed over any columns, it tells rows apart by those columns."""
    bits = np.ascontiguousarray(table + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
    return scramble(bits ^ scramble(np.arange(table.shape[1], dtype=np.uint64)))


def distinct_rows(table: Floats) -> tuple[Ints, Ints]:
    """The index of the first of each set of equal rows, and for each row the number of its set."""
    _, first, which = np.unique(hash_entries(table).sum(axis=1), return_index=True, return_inverse=True)
    return first, which


def find_rows(wanted: Floats, table: Floats) -> Ints:
    """For each row of `wanted`, a row of `table` that equals it, or -1."""
    known, asked = hash_entries(table).sum(axis=1), hash_entries(wanted).sum(axis=1)
    order = np.argsort(known)
    nearest = order[np.minimum(np.searchsorted(known[order], asked), len(known) - 1)]
    return np.where(known[nearest] == asked, nearest, -1)
