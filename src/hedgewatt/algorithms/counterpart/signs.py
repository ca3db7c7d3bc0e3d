"""The positive and negative parts of affine expressions, with as few new columns as possible.

    g(x) = plus - minus,    plus >= 0,    minus >= 0

The support functions of a box and of a budget rise with both parts, so a minimisation can make them max(g, 0) and
max(-g, 0).
"""

import numpy as np

from hedgewatt.arrays import Floats, Ints, Sparse, entry_rows, scale_rows, scramble, sparse
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder


def split_by_sign(builder: ProblemBuilder, expressions: Affine) -> tuple[Affine, Affine]:
    """Write each expression as the difference of two that are never negative.

    One whose sign follows from its columns' bounds needs no new column. Multiples of one expression share a pair.
    """
    terms = expressions.terms
    count = len(expressions)
    # Whether the column of each term is never negative, or never positive. The first "column" is the constant 1.
    up, down = np.append(True, builder.lower >= 0)[terms.indices], np.append(False, builder.upper <= 0)[terms.indices]
    positive = np.bincount(entry_rows(terms), ~np.where(terms.data > 0, up, down), count) == 0
    negative = ~positive & (np.bincount(entry_rows(terms), ~np.where(terms.data > 0, down, up), count) == 0)
    either = np.flatnonzero(~positive & ~negative)
    distinct, which, factors = _distinct_up_to_scale(terms[either])
    plus, minus = builder.columns(distinct.shape[0], 0), builder.columns(distinct.shape[0], 0)
    builder.rows(Affine(distinct) - plus + minus, 0, 0)
    same, opposite = (sparse(np.maximum(sign * factors, 0), either, which, (count, len(plus))) for sign in (1, -1))
    positive_part = expressions * positive + plus.combined(same) + minus.combined(opposite)
    negative_part = -expressions * negative + minus.combined(same) + plus.combined(opposite)
    return positive_part, negative_part


def _distinct_up_to_scale(terms: Sparse) -> tuple[Sparse, Ints, Floats]:
    """Find (distinct, which, factors) with terms[k] = factors[k] * distinct[which[k]]. No row may be empty."""
    if not terms.shape[0]:
        return terms, np.empty(0, dtype=np.int64), np.empty(0)
    terms = terms.sorted_indices()
    starts = terms.indptr[:-1]
    factors = np.sign(terms.data[starts]) * np.maximum.reduceat(np.abs(terms.data) * (terms.indices > 0), starts)
    scaled = scale_rows(1 / factors, terms)
    rounded = (scaled.data.view(np.uint64) + np.uint64(128)) >> np.uint64(8)  # without the last 8 bits
    hashes = np.add.reduceat(scramble(rounded ^ scramble(scaled.indices.astype(np.uint64))), starts)
    _, firsts, which = np.unique(hashes, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return scaled[firsts[order]], np.argsort(order)[which], factors
