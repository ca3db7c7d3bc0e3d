"""Converting a sparse matrix to the lists that SCIP and SoPlex take."""

import itertools

from hedgewatt.arrays import Sparse


def terms_by_row(matrix: Sparse) -> list[list[tuple[int, float]]]:
    """Return each row's pairs of column and coefficient, without the zeros."""
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    terms = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
    return [terms[start:end] for start, end in itertools.pairwise(matrix.indptr.tolist())]
