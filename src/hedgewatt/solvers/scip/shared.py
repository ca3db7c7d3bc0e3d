"""Numbers and rows as SCIP takes them."""

import itertools

import numpy as np

from hedgewatt.arrays import Sparse
from hedgewatt.errors import InputError, warn
from hedgewatt.solvers.protocol import Problem

_SMALLEST, _LARGEST = 1e-9, 1e20
"""SCIP drops coefficients up to the first, and takes the second for infinity."""


def check_numbers(problem: Problem) -> None:
    sizes = np.abs(problem.matrix.data)
    if sizes.max(initial=0) >= _LARGEST:
        raise InputError(f"A coefficient of {sizes.max():g} is too large for SCIP. Use larger units.")
    if problem.integer.any() and ((sizes > 0) & (sizes <= _SMALLEST)).any():
        warn(f"SCIP takes coefficients below {_SMALLEST:g} for zero. If they matter, use smaller units.")


def terms_by_row(matrix: Sparse) -> list[list[tuple[int, float]]]:
    """Each row's columns and coefficients, without the zeros."""
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    terms = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
    return [terms[start:end] for start, end in itertools.pairwise(matrix.indptr.tolist())]
