"""A problem that is written a block of columns, rows or cones at a time. Every reformulation is one."""

from dataclasses import replace
from typing import Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hedgewatt.arrays import Floats, Ints, Sparse, stacked, widened
from hedgewatt.errors import InputError
from hedgewatt.solvers.affine import Affine, joined
from hedgewatt.solvers.problem import Cone, Problem

MOST_ENTRIES = 100_000_000
"""The most columns, rows or coefficients of any one problem."""

_NOTHING = Problem(
    np.empty(0), np.empty(0), np.empty(0), np.empty(0, dtype=bool), sp.csr_array((0, 0)), np.empty(0), np.empty(0)
)


def check_room(entries: float, what: str, advice: str) -> None:
    if entries > MOST_ENTRIES:
        raise InputError(f"{what} takes about {entries:,.0f} coefficients, and at most {MOST_ENTRIES:,} fit. {advice}")


class ProblemBuilder:
    """It goes on from `base`, whose columns and rows come first. `lower` and `upper` may be tightened in place."""

    def __init__(self, base: Problem = _NOTHING) -> None:
        self._base, self.height = base, len(base.row_lower)
        self.lower, self.upper, self._integer, self._cost = (
            base.lower.copy(),
            base.upper.copy(),
            base.integer,
            base.cost,
        )
        self._rows: list[tuple[Affine, Floats, Floats]] = [(Affine.zeros(0), np.empty(0), np.empty(0))]
        self._cones: list[tuple[Literal["second-order", "semidefinite"], Affine, Ints]] = []
        self._exclusive = [base.exclusive]
        self.column_names: list[tuple[str, int]] = []
        self.row_names: list[tuple[str, int]] = []
        """Each block that was added, with its length."""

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
        added = Affine.columns(self.width + np.arange(count))
        self.lower, self.upper = (
            np.append(self.lower, np.full(count, lower)),
            np.append(self.upper, np.full(count, upper)),
        )
        self._integer = np.append(self._integer, np.full(count, integer))
        self._cost = np.append(self._cost, np.full(count, cost))
        self.column_names.append((name, count))
        return added

    def rows(self, lines: Affine, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf, *, name: str = "") -> Ints:
        count = len(lines)
        self._rows.append((lines, np.full(count, lower, dtype=float), np.full(count, upper, dtype=float)))
        self.row_names.append((name, count))
        self.height += count
        return np.arange(self.height - count, self.height)

    def cones(self, bounds: Affine, lines: Affine, owners: Ints) -> None:
        """Each bound is at least the norm of the lines that it owns."""
        if count := len(bounds):
            order = np.argsort(np.append(np.arange(count), owners), kind="stable")
            self._cones.append(("second-order", joined(bounds, lines)[order], 1 + np.bincount(owners, minlength=count)))

    def norms(self, lines: Affine, owners: Ints, count: int) -> Affine:
        """For each of `count` owners, a column that is at least the norm of its lines; or zero if it has none."""
        present, inner = np.unique(owners, return_inverse=True)
        self.cones(norms := self.columns(len(present), 0), lines, inner)
        return norms.summed(present, count)

    def semidefinite(self, triangle: Affine) -> None:
        self._cones.append(("semidefinite", triangle, np.array([len(triangle)])))

    def exclude(self, one: Ints, other: Ints) -> None:
        """Of each pair of these columns, at most one is not zero."""
        self._exclusive.append(np.column_stack([one, other]))

    def matrix_of(self, lines: Affine) -> Sparse:
        """Over all the columns so far."""
        matrix = widened(lines.terms, 1 + self.width)[:, 1:]
        matrix.eliminate_zeros()
        return matrix

    def problem(self, cost: Affine | None = None) -> Problem:
        """`cost` is one line, and comes on top of the columns' own costs."""
        base, cost = self._base, Affine.zeros(1) if cost is None else cost
        blocks, lower, upper = zip(*self._rows, strict=True)
        rows, older = joined(*blocks), [replace(c, matrix=widened(c.matrix, self.width)) for c in base.cones]
        matrix = self.matrix_of(rows)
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
            cones=(*older, *(Cone(kind, self.matrix_of(own), own.offset, sizes) for kind, own, sizes in self._cones)),
            exclusive=np.vstack(self._exclusive),
        )
