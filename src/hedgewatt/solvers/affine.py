"""Affine expressions in the columns of a problem that is being written, many lines at a time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, entry_rows, picking, rows_times, sparse, widened

_CANCELLED = 1e-13
"""A sum this small beside its terms is zero."""


@dataclass(frozen=True, eq=False)
class Affine:
    """Line k is terms[k] @ (1, x). One made earlier is narrower, and is widened where it meets a later one."""

    terms: Sparse

    __array_ufunc__ = None  # so that an array on the left leaves the product to this class

    @classmethod
    def of(cls, matrix: Any, offset: ArrayLike = 0.0) -> "Affine":
        """matrix @ x + offset"""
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
        return cls(picking(positions + 1, int(positions.max(initial=-1)) + 2))

    @property
    def positions(self) -> Ints:
        """Where each line is one plain column: which."""
        return self.terms.indices.astype(np.int64) - 1

    @cached_property
    def matrix(self) -> Sparse:
        return self.terms[:, 1:]

    @cached_property
    def offset(self) -> Floats:
        return self.terms[:, :1].toarray()[:, 0]

    @property
    def lengths(self) -> Ints:
        """How many terms each line has, its constant among them."""
        return np.diff(self.terms.indptr).astype(np.int64)

    @property
    def varies(self) -> Bools:
        """The lines that hold a column."""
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
        """Each line times its factor."""
        return Affine(rows_times(np.full(len(self), factors, dtype=float), self.terms))

    __rmul__ = __mul__

    def combined(self, weights: Any, cancelled: float = _CANCELLED) -> "Affine":
        """weights @ these lines"""
        return Affine(product(sp.csr_array(weights), self.terms, cancelled))

    def summed(self, owners: Ints, count: int, weights: ArrayLike = 1.0) -> "Affine":
        """Line k, times its weight, is added to line owners[k] of the result."""
        if not self.terms.nnz:
            return Affine.zeros(count)
        factors = np.full(len(owners), weights, dtype=float)
        return self.combined(sparse(factors, owners, np.arange(len(owners)), (count, len(owners))))

    def sum(self, weights: ArrayLike = 1.0) -> "Affine":
        """One line."""
        return self.summed(np.zeros(len(self), dtype=np.int64), 1, weights)

    def repeated(self, count: int) -> "Affine":
        """Its one line, so many times."""
        return self[np.zeros(count, dtype=np.int64)]

    def substituted(self, columns: "Affine") -> "Affine":
        """With a line of `columns` in place of each column."""
        lines = joined(Affine.constant(1), columns[: self.terms.shape[1] - 1])
        return lines.combined(self.terms)

    def at(self, values: Floats) -> Floats:
        return np.asarray(self.terms @ np.append(1.0, values)[: self.terms.shape[1]])

    def sizes_at(self, values: Floats) -> Floats:
        """The sum of the sizes of each line's terms, without its constant."""
        return np.asarray(abs(self.matrix) @ np.abs(values[: self.matrix.shape[1]]))

    def extremes(self, lower: Floats, upper: Floats) -> Floats:
        """The least and the greatest value of each line, within these bounds on the columns."""
        matrix = self.matrix.copy()
        matrix.eliminate_zeros()
        ends = np.sort(matrix.data * np.array([lower, upper])[:, matrix.indices], axis=0)
        return np.array([self.offset + np.bincount(entry_rows(matrix), side, len(self)) for side in ends])


def joined(*parts: Affine) -> Affine:
    """One below the other."""
    width = max(part.terms.shape[1] for part in parts)
    return Affine(sp.vstack([widened(part.terms, width) for part in parts], format="csr"))


def product(left: Sparse, right: Sparse, cancelled: float = _CANCELLED) -> Sparse:
    """Without the rounding errors of terms that cancel, which would pass for coefficients."""
    result = left @ right
    if result.nnz < np.diff(right.indptr)[left.indices].sum():
        result = sp.csr_array(result.multiply(abs(result) > cancelled * (abs(left) @ abs(right))))
    result.eliminate_zeros()
    result.sort_indices()
    return result
