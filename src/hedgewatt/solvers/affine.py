"""Vectors of affine expressions in the variables of a problem that is being built."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, entry_rows, scale_rows, selection_matrix, sparse, widened

_CANCELLED = 1e-13
"""A sum this small relative to its terms is taken for zero."""


@dataclass(frozen=True, eq=False)
class Affine:
    """A vector of affine expressions, of which the k-th is terms[k] @ (1, x).

    One that was made when the problem had fewer variables is narrower, and is padded where it meets a wider one.
    """

    terms: Sparse

    __array_ufunc__ = None  # so that an array on the left leaves the product to this class

    @classmethod
    def of(cls, matrix: Any, offset: ArrayLike = 0.0) -> "Affine":
        """Return the expressions matrix @ x + offset."""
        constants = cls.constant(np.full(matrix.shape[0], offset, dtype=float))
        return cls(sp.hstack([constants.terms, sp.csr_array(matrix)], format="csr"))

    @classmethod
    def constant(cls, values: ArrayLike) -> "Affine":
        return cls(sp.csr_array(np.asarray(values, dtype=float).reshape(-1, 1)))

    @classmethod
    def zeros(cls, count: int) -> "Affine":
        return cls(sp.csr_array((count, 1)))

    @classmethod
    def columns(cls, positions: Ints) -> "Affine":
        """Return the variables x[positions] as expressions."""
        return cls(selection_matrix(positions + 1, int(positions.max(initial=-1)) + 2))

    @property
    def positions(self) -> Ints:
        """The position of each expression's variable. Every expression must be a single variable."""
        return self.terms.indices.astype(np.int64) - 1

    @cached_property
    def matrix(self) -> Sparse:
        return self.terms[:, 1:]

    @cached_property
    def offset(self) -> Floats:
        return self.terms[:, :1].toarray()[:, 0]

    @property
    def lengths(self) -> Ints:
        """The number of terms of each expression, counting its constant."""
        return np.diff(self.terms.indptr).astype(np.int64)

    @property
    def varies(self) -> Bools:
        """Which expressions contain a variable."""
        return np.bincount(entry_rows(self.terms)[self.terms.indices > 0], minlength=len(self)) > 0

    def __len__(self) -> int:
        return self.terms.shape[0]

    def __getitem__(self, chosen: Ints | Bools | slice) -> "Affine":
        return Affine(self.terms[chosen])

    def __add__(self, other: "Affine | Floats | float") -> "Affine":
        if not isinstance(other, Affine):
            other = Affine.constant(np.full(len(self), other))
        width = max(self.terms.shape[1], other.terms.shape[1])
        own = widened(self.terms, width)
        return Affine(own + widened(other.terms, width) if other.terms.nnz else own)

    def __sub__(self, other: "Affine | Floats | float") -> "Affine":
        return self + -other

    def __neg__(self) -> "Affine":
        return Affine(-self.terms)

    def __mul__(self, factors: ArrayLike) -> "Affine":
        """Multiply each expression by its factor."""
        return Affine(scale_rows(np.full(len(self), factors, dtype=float), self.terms))

    __rmul__ = __mul__

    def combined(self, weights: Any, cancelled: float = _CANCELLED) -> "Affine":
        """Return the linear combinations weights @ self, without the terms that cancel."""
        return Affine(clean_product(sp.csr_array(weights), self.terms, cancelled))

    def sum_by(self, owners: Ints, count: int, weights: ArrayLike = 1.0) -> "Affine":
        """Return `count` weighted sums by group. Expression k is added to sum owners[k]."""
        if not self.terms.nnz:
            return Affine.zeros(count)
        factors = np.full(len(owners), weights, dtype=float)
        return self.combined(sparse(factors, owners, np.arange(len(owners)), (count, len(owners))))

    def sum(self, weights: ArrayLike = 1.0) -> "Affine":
        """Return the weighted sum, as a vector of one expression."""
        return self.sum_by(np.zeros(len(self), dtype=np.int64), 1, weights)

    def repeated(self, count: int) -> "Affine":
        """Return `count` copies of a single expression."""
        return self[np.zeros(count, dtype=np.int64)]

    def substituted(self, columns: "Affine") -> "Affine":
        """Substitute the expression columns[j] for each variable x[j]."""
        return stack(Affine.constant(1), columns[: self.terms.shape[1] - 1]).combined(self.terms)

    def at(self, values: Floats) -> Floats:
        """Evaluate the expressions at x = values."""
        return np.asarray(self.terms @ np.append(1.0, values)[: self.terms.shape[1]])

    def sizes_at(self, values: Floats) -> Floats:
        """Return the sum of the absolute terms of each expression at x = values, without its constant."""
        return np.asarray(abs(self.matrix) @ np.abs(values[: self.matrix.shape[1]]))

    def extremes(self, lower: Floats, upper: Floats) -> Floats:
        """Return the minimum and the maximum of each expression over lower <= x <= upper, as two rows."""
        matrix = self.matrix.copy()
        matrix.eliminate_zeros()
        ends = np.sort(matrix.data * np.array([lower, upper])[:, matrix.indices], axis=0)
        return np.array([self.offset + np.bincount(entry_rows(matrix), side, len(self)) for side in ends])


def stack(*parts: Affine) -> Affine:
    """Concatenate vectors of expressions."""
    width = max(part.terms.shape[1] for part in parts)
    return Affine(sp.vstack([widened(part.terms, width) for part in parts], format="csr"))


def clean_product(left: Sparse, right: Sparse, cancelled: float = _CANCELLED) -> Sparse:
    """Return left @ right without the rounding errors of terms that cancel, which would pass for coefficients."""
    result = left @ right
    if result.nnz < np.diff(right.indptr)[left.indices].sum():
        result = sp.csr_array(result.multiply(abs(result) > cancelled * (abs(left) @ abs(right))))
    result.eliminate_zeros()
    result.sort_indices()
    return result
