"""A continuous problem whose rows of one entry are held as bounds, out of sight of the caller.

Once today's capacities are fixed, most rows of a recourse are such. A solver that starts from a basis does not
presolve, so it would carry them all. Their duals follow from the reduced costs.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.solvers.choice import SolverName, load_unchecked
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Instance, Limits, Solution
from hedgewatt.solvers.variants import Variants

_FEWEST = 500
"""Fewer rows than this cost a solver less than folding them would."""

_CROSSING = 1e-7
"""Bounds that cross by no more than this are taken to meet, as a solver would take their rows."""


def load_folded(variants: Variants, solver: SolverName, small: int) -> Instance:
    """Folded where that pays. A problem of at most `small` rows times columns is left as it is, to be bunched."""
    common, matrix = variants.common, variants.common.matrix
    alone = np.diff(matrix.indptr) == 1
    alone[alone] = matrix.data[matrix.indptr[:-1][alone]] != 0
    alone[variants.entries[0]] = False
    if common.features or matrix.shape[0] * matrix.shape[1] <= small or alone.sum() < max(_FEWEST, len(alone) / 4):
        return load_unchecked(common, solver)
    return cast(Instance, Folded(common, alone, solver))


class Folded:
    """It has those methods of an Instance that a series of variants calls."""

    def __init__(self, problem: Problem, folded: Bools, solver: SolverName) -> None:
        self._problem, self._folded, self._kept = problem, np.flatnonzero(folded), np.flatnonzero(~folded)
        self._position = np.where(folded, -1, np.cumsum(~folded) - 1)
        firsts = problem.matrix.indptr[self._folded]
        self._columns, self._factors = problem.matrix.indices[firsts], problem.matrix.data[firsts]
        smaller = problem.with_only(self._kept)
        self._instance, self._matrix = load_unchecked(smaller, solver), smaller.matrix
        self._cost, self._sides = problem.cost.copy(), np.array([problem.row_lower, problem.row_upper])
        self._bounds = np.array([problem.lower, problem.upper])
        self._varied: tuple[Ints, Ints, Floats] | None = None

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        moved = (self._position[rows] >= 0) & ((self._sides[0, rows] != lower) | (self._sides[1, rows] != upper))
        self._sides[:, rows] = lower, upper
        if moved.any():
            self._instance.set_row_bounds(self._position[rows[moved]], lower[moved], upper[moved])

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        self._cost[columns] = costs
        self._instance.set_costs(columns, costs)

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None:
        """At the same places each time."""
        self._varied = self._position[rows], columns, values - self._matrix[self._position[rows], columns]
        self._instance.set_coefficients(self._position[rows], columns, values)

    def basis(self) -> Any:
        return self._instance.basis()

    def start_from(self, basis: Any) -> None:
        self._instance.start_from(basis)

    def solve(self, limits: Limits) -> Solution:
        ends = self._sides[:, self._folded] / self._factors
        ends = np.where(self._factors > 0, ends, ends[::-1])
        tightest = np.array([self._problem.lower, self._problem.upper])
        np.maximum.at(tightest[0], self._columns, ends[0])
        np.minimum.at(tightest[1], self._columns, ends[1])
        if (tightest[0] > tightest[1] + _CROSSING).any():
            return Solution("infeasible")
        bounds = np.array([tightest.min(axis=0), tightest[1]])
        if (moved := np.flatnonzero((bounds != self._bounds).any(axis=0))).size:
            self._instance.set_bounds(moved, *bounds[:, moved])
        self._bounds, found = bounds, self._instance.solve(limits)
        return found if found.duals is None else replace(found, duals=self._duals(found.duals, ends, tightest))

    def _duals(self, kept: Floats, ends: Floats, tightest: Floats) -> Floats:
        """A reduced cost goes to one of the rows that give the bound on which it presses, if any row does."""
        reduced = self._cost - kept @ self._matrix
        if self._varied is not None:
            rows, columns, added = self._varied
            reduced -= np.bincount(columns, kept[rows] * added, len(reduced))
        side, each = (reduced[self._columns] < 0).astype(int), np.arange(len(self._folded))
        end = ends[side, each]
        binding = each[(end == tightest[side, self._columns]) & np.isfinite(end)]
        taker = np.full(len(reduced), -1)
        taker[self._columns[binding]] = binding
        takers, duals = taker[taker >= 0], np.zeros(len(self._position))
        duals[self._kept], duals[self._folded[takers]] = kept, reduced[taker >= 0] / self._factors[takers]
        return duals
