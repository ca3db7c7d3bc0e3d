"""Splitting expressions into their positive and negative parts, with as few new columns as can be."""

import numpy as np

from hedgewatt.arrays import Floats, Ints, Sparse, entry_rows, rows_times, scramble, sparse
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder


def split_by_sign(builder: ProblemBuilder, lines: Affine) -> tuple[Affine, Affine]:
    """Two expressions, never negative, whose difference is `lines`.

    A line whose sign follows from its columns' bounds needs no new column. Multiples of one line share a pair.
    """
    terms, count, owners = lines.terms, len(lines), entry_rows(lines.terms)
    up, down = np.append(True, builder.lower >= 0)[terms.indices], np.append(False, builder.upper <= 0)[terms.indices]
    rising = np.bincount(owners, ~np.where(terms.data > 0, up, down), count) == 0
    falling = ~rising & (np.bincount(owners, ~np.where(terms.data > 0, down, up), count) == 0)
    either = np.flatnonzero(~rising & ~falling)
    distinct, which, factors = _distinct(terms[either])
    plus, minus = builder.columns(distinct.shape[0], 0), builder.columns(distinct.shape[0], 0)
    builder.rows(Affine(distinct) - plus + minus, 0, 0)
    same, opposite = (sparse(np.maximum(sign * factors, 0), either, which, (count, len(plus))) for sign in (1, -1))
    return (
        lines * rising + plus.combined(same) + minus.combined(opposite),
        -lines * falling + minus.combined(same) + plus.combined(opposite),
    )


def _distinct(lines: Sparse) -> tuple[Sparse, Ints, Floats]:
    """Line k is factors[k] times line which[k] of the first result. No line is empty."""
    if not lines.shape[0]:
        return lines, np.empty(0, dtype=np.int64), np.empty(0)
    lines = lines.sorted_indices()
    starts = lines.indptr[:-1]
    factors = np.sign(lines.data[starts]) * np.maximum.reduceat(np.abs(lines.data) * (lines.indices > 0), starts)
    scaled = rows_times(1 / factors, lines)
    rounded = (scaled.data.view(np.uint64) + np.uint64(128)) >> np.uint64(8)
    hashes = np.add.reduceat(scramble(rounded ^ scramble(scaled.indices.astype(np.uint64))), starts)
    _, examples, which = np.unique(hashes, return_index=True, return_inverse=True)
    order = np.argsort(examples)
    return scaled[examples[order]], np.argsort(order)[which], factors
