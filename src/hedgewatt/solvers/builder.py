"""Building a problem from blocks of variables, constraints and cones. Every reformulation is written this way."""

from dataclasses import replace
from typing import Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hedgewatt.arrays import Floats, Ints, Sparse, stacked, widened
from hedgewatt.errors import InputError
from hedgewatt.solvers.affine import Affine, stack
from hedgewatt.solvers.problem import Cone, Problem

MOST_ENTRIES = 100_000_000
"""The most columns, rows or coefficients of any one problem."""

_NOTHING = np.empty(0)
_EMPTY = Problem(_NOTHING, _NOTHING, _NOTHING, _NOTHING.astype(bool), sp.csr_array((0, 0)), _NOTHING, _NOTHING)


def check_entries(entries: float, what: str, advice: str) -> None:
    """Refuse a reformulation that would have too many coefficients, before it is built."""
    if entries > MOST_ENTRIES:
        raise InputError(f"{what} takes about {entries:,.0f} coefficients, and at most {MOST_ENTRIES:,} fit. {advice}")


class ProblemBuilder:
    """A problem under construction. It extends `base`, whose columns and rows come first.

    The variables' bounds, `lower` and `upper`, may be tightened in place.
    """

    def __init__(self, base: Problem = _EMPTY) -> None:
        self._base = base
        self.height = len(base.row_lower)
        self.lower, self.upper = base.lower.copy(), base.upper.copy()
        self._integer = base.integer
        self._cost = base.cost
        self._rows: list[tuple[Affine, Floats, Floats]] = [(Affine.zeros(0), _NOTHING, _NOTHING)]
        self._cones: list[tuple[Literal["second-order", "semidefinite"], Affine, Ints]] = []
        self._exclusive = [base.exclusive]
        self.column_names: list[tuple[str, int]] = []
        self.row_names: list[tuple[str, int]] = []
        """The name and length of each block of rows that was added, as `column_names` has them for columns."""

    @property
    def width(self) -> int:
        return len(self.lower)

    def columns(
        self,
        count: int,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        *,
        integer: ArrayLike = False,
        cost: ArrayLike = 0.0,
        name: str = "",
    ) -> Affine:
        """Add `count` variables, and return them as expressions."""
        added = Affine.columns(self.width + np.arange(count))
        self.lower = np.append(self.lower, np.full(count, lower))
        self.upper = np.append(self.upper, np.full(count, upper))
        self._integer = np.append(self._integer, np.full(count, integer))
        self._cost = np.append(self._cost, np.full(count, cost))
        self.column_names.append((name, count))
        return added

    def rows(self, body: Affine, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf, *, name: str = "") -> Ints:
        """Add the constraints lower <= body <= upper, and return their positions."""
        count = len(body)
        self._rows.append((body, np.full(count, lower, dtype=float), np.full(count, upper, dtype=float)))
        self.row_names.append((name, count))
        self.height += count
        return np.arange(self.height - count, self.height)

    def cones(self, bounds: Affine, entries: Affine, owners: Ints) -> None:
        """Add the second-order cones bounds[k] >= norm(entries[owners == k])."""
        if count := len(bounds):
            order = np.argsort(np.append(np.arange(count), owners), kind="stable")
            sizes = 1 + np.bincount(owners, minlength=count)
            self._cones.append(("second-order", stack(bounds, entries)[order], sizes))

    def norms(self, entries: Affine, owners: Ints, count: int) -> Affine:
        """Return for each k below `count` a new variable >= norm(entries[owners == k]), or zero if there are none."""
        present, groups = np.unique(owners, return_inverse=True)
        norms = self.columns(len(present), 0)
        self.cones(norms, entries, groups)
        return norms.sum_by(present, count)

    def semidefinite(self, triangle: Affine) -> None:
        """Require the symmetric matrix with this upper triangle, by columns, to be positive semidefinite."""
        self._cones.append(("semidefinite", triangle, np.array([len(triangle)])))

    def complementarity(self, one: Ints, other: Ints) -> None:
        """Add complementarity constraints: at most one of the columns one[k] and other[k] is nonzero."""
        self._exclusive.append(np.column_stack([one, other]))

    def matrix_of(self, expressions: Affine) -> Sparse:
        """Return the coefficients of the expressions, with a column for every variable so far."""
        matrix = widened(expressions.terms, 1 + self.width)[:, 1:]
        matrix.eliminate_zeros()
        return matrix

    def problem(self, cost: Affine | None = None) -> Problem:
        """Return the problem as it stands. `cost` is a single expression, added to the variables' own costs."""
        base = self._base
        cost = Affine.zeros(1) if cost is None else cost
        blocks, lower, upper = zip(*self._rows, strict=True)
        rows = stack(*blocks)
        matrix = self.matrix_of(rows)
        cones = [replace(cone, matrix=widened(cone.matrix, self.width)) for cone in base.cones]
        cones += [Cone(kind, self.matrix_of(entries), entries.offset, sizes) for kind, entries, sizes in self._cones]
        return replace(
            base,
            cost=self._cost + self.matrix_of(cost).toarray()[0],
            lower=self.lower.copy(),
            upper=self.upper.copy(),
            integer=self._integer,
            matrix=stacked([[widened(base.matrix, self.width)], [matrix]]) if len(base.row_lower) else matrix,
            row_lower=np.append(base.row_lower, np.concatenate(lower) - rows.offset),
            row_upper=np.append(base.row_upper, np.concatenate(upper) - rows.offset),
            constant=base.constant + float(cost.offset[0]),
            cones=tuple(cones),
            exclusive=np.vstack(self._exclusive),
        )
