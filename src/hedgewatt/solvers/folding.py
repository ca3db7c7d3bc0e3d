"""Folding the singleton rows of an LP, those with one entry, into bounds without the caller noticing.

Once first-stage capacities are fixed, most rows of a recourse problem are singletons. A solver that starts from a
basis does not presolve, so it would carry them all. Their duals are recovered from the reduced costs.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.solvers.choice import SolverName, load_unchecked
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Instance, Limits, Solution
from hedgewatt.solvers.variants import ProblemBatch

_FEWEST_FOLDED = 500
"""The fewest singleton rows worth folding. Fewer cost a solver less than folding them would."""

_CROSSING_TOLERANCE = 1e-7
"""Bounds that cross by no more than this are taken to meet, as a solver would take their rows."""


def load_folded(variants: ProblemBatch, solver: SolverName, small: int) -> Instance:
    """Load the common problem, folded where that pays. Up to `small` rows times columns it stays, to be bunched."""
    matrix = variants.common.matrix
    height, width = matrix.shape
    singleton = np.diff(matrix.indptr) == 1
    singleton[singleton] = matrix.data[matrix.indptr[:-1][singleton]] != 0
    singleton[variants.entries[0]] = False
    if variants.common.features or height * width <= small or singleton.sum() < max(_FEWEST_FOLDED, height / 4):
        return load_unchecked(variants.common, solver)
    return cast(Instance, FoldedInstance(variants.common, singleton, solver))


class FoldedInstance:
    """An LP whose `folded` rows are held as bounds. It supports only the calls that BatchSolver makes on a large LP."""

    def __init__(self, problem: Problem, folded: Bools, solver: SolverName) -> None:
        self._problem = problem
        self._folded, self._kept = np.flatnonzero(folded), np.flatnonzero(~folded)
        self._position = np.where(folded, -1, np.cumsum(~folded) - 1)
        entries = problem.matrix.indptr[self._folded]
        self._columns, self._factors = problem.matrix.indices[entries], problem.matrix.data[entries]
        self._smaller = problem.with_only_rows(self._kept)
        self._inner = load_unchecked(self._smaller, solver)
        self._cost = problem.cost.copy()
        self._sides = np.array([problem.row_lower, problem.row_upper])
        self._bounds = np.array([problem.lower, problem.upper])
        self._matrix_changes: tuple[Ints, Ints, Floats] | None = None

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        moved = (self._position[rows] >= 0) & ((self._sides[0, rows] != lower) | (self._sides[1, rows] != upper))
        self._sides[:, rows] = lower, upper
        if moved.any():
            self._inner.set_row_bounds(self._position[rows[moved]], lower[moved], upper[moved])

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        self._cost[columns] = costs
        self._inner.set_costs(columns, costs)

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None:
        """Change coefficients of rows that are not folded. Every call must name the same entries."""
        rows = self._position[rows]
        self._matrix_changes = rows, columns, values - self._smaller.matrix[rows, columns]
        self._inner.set_coefficients(rows, columns, values)

    def basis(self) -> Any:
        return self._inner.basis()

    def set_basis(self, basis: Any) -> None:
        self._inner.set_basis(basis)

    def solve(self, limits: Limits) -> Solution:
        implied = self._sides[:, self._folded] / self._factors
        implied = np.where(self._factors > 0, implied, implied[::-1])
        tightest = np.array([self._problem.lower, self._problem.upper])
        np.maximum.at(tightest[0], self._columns, implied[0])
        np.minimum.at(tightest[1], self._columns, implied[1])
        if (tightest[0] > tightest[1] + _CROSSING_TOLERANCE).any():
            return Solution("infeasible")
        bounds = np.array([tightest.min(axis=0), tightest[1]])
        moved = np.flatnonzero((bounds != self._bounds).any(axis=0))
        if len(moved):
            self._inner.set_bounds(moved, *bounds[:, moved])
        self._bounds = bounds
        result = self._inner.solve(limits)
        return result if result.duals is None else replace(result, duals=self._duals(result.duals, implied, tightest))

    def _duals(self, kept_duals: Floats, implied: Floats, tightest: Floats) -> Floats:
        """Return the duals of all rows. A reduced cost goes to one of the rows that give its active bound, if any."""
        reduced = self._cost - kept_duals @ self._smaller.matrix
        if self._matrix_changes is not None:
            rows, columns, added = self._matrix_changes
            reduced -= np.bincount(columns, kept_duals[rows] * added, len(reduced))
        side = (reduced[self._columns] < 0).astype(int)
        bound = implied[side, np.arange(len(side))]
        binding = np.flatnonzero((bound == tightest[side, self._columns]) & np.isfinite(bound))
        row_of_column = np.full(len(reduced), -1)
        row_of_column[self._columns[binding]] = binding
        chosen = row_of_column[row_of_column >= 0]
        duals = np.zeros(len(self._position))
        duals[self._kept] = kept_duals
        duals[self._folded[chosen]] = reduced[row_of_column >= 0] / self._factors[chosen]
        return duals
