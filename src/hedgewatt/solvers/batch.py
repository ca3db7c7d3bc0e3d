"""Solving all the variants of one problem, repeatedly as their common part changes.

The problem is loaded once. A variant is warm-started from its own last basis, or else from its neighbour's.

Where only right-hand sides differ, an optimal basis B of one variant is dual feasible for all. So it also solves
every variant k for which

    lower_B <= x_B + inverse(B) @ (rhs_k - rhs) <= upper_B

and is tried on all those that are still unsolved (bunching; Wets 1983).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.folding import load_folded
from hedgewatt.solvers.protocol import Instance, Limits, Solution
from hedgewatt.solvers.residuals import unverified_variants
from hedgewatt.solvers.variants import ProblemBatch

_LARGEST_BUNCHED = 40_000
"""The largest rows times columns at which bunching is tried. Larger problems seldom share a basis."""

_FEWEST_BUNCHED = 16
"""The fewest variants for which bunching is tried."""

_WASTED_TRIES = 4
"""Bunching ends once it has cost this many tries more than it has saved."""


@dataclass(eq=False)
class BatchSolution:
    """The solutions of all variants, a row for each. The objective is NaN where there is none, or none was sought."""

    objectives: Floats
    values: Floats
    duals: Floats
    inexact: dict[int, Solution] = field(default_factory=dict)
    """The results of those variants that were solved, but not to proven optimality."""
    solves: int = 0

    def record(self, variant: int, solution: Solution) -> None:
        self.solves += 1
        if solution.values is not None:
            self.objectives[variant] = solution.objective
            self.values[variant] = solution.values
        if solution.duals is not None:
            self.duals[variant] = solution.duals
        if solution.status != "optimal" or solution.bound < solution.objective:
            self.inexact[variant] = solution


@dataclass(eq=False)
class BatchSolver:
    """A solver for the variants of one problem. Between calls, only the common problem's row bounds may change."""

    solver: SolverName
    remember: bool = False
    """Whether to keep each variant's optimal basis for the next call."""
    _instance: Instance | None = None
    _bases: dict[int, Any] = field(default_factory=dict)
    _calls_to_skip: int = 0
    """For how many more calls bunching is not tried."""
    _backoff: int = 1
    """How many calls to skip after bunching next fails to pay."""

    def solve(
        self, variants: ProblemBatch, limits: Callable[[], Limits], most_unsolved: int | None = None
    ) -> BatchSolution:
        """Solve the variants, each within `limits()`. Give up once `most_unsolved` of them have no solution."""
        common = variants.common
        count = len(variants)
        height, width = common.matrix.shape
        if self._instance is None:
            self._instance = load_folded(variants, self.solver, _LARGEST_BUNCHED)
        else:
            self._instance.set_row_bounds(np.arange(height), common.row_lower, common.row_upper)
        continuous = not common.integer.any()
        results = BatchSolution(np.full(count, np.nan), np.zeros((count, width)), np.zeros((count, height)))

        pending = np.arange(count)
        if continuous and variants.only_rhs_varies and count >= _FEWEST_BUNCHED and height * width <= _LARGEST_BUNCHED:
            pending = self._bunch(self._instance, variants, limits, results)
        unsolved = 0
        for variant in pending.tolist():
            variants.apply_to(self._instance, variant)
            if variant in self._bases:
                self._instance.set_basis(self._bases[variant])
            solution = self._instance.solve(limits())
            results.record(variant, solution)
            if self.remember and continuous and solution.status == "optimal":
                self._bases[variant] = self._instance.basis()
            unsolved += solution.values is None
            if unsolved == most_unsolved:
                break

        # A variant whose solution fails verification is solved from scratch, as a problem of its own.
        solved = pending[~np.isnan(results.objectives[pending])]
        for variant in unverified_variants(variants, solved, results.values, results.duals).tolist():
            results.objectives[variant] = np.nan
            results.inexact.pop(variant, None)
            results.record(variant, load(variants.problem(variant), self.solver, scale="cost").solve(limits()))
        return results

    def _bunch(
        self, instance: Instance, variants: ProblemBatch, limits: Callable[[], Limits], results: BatchSolution
    ) -> Ints:
        """Bunch for as long as that saves more solves than it costs, and return the variants that are left.

        Where it does not pay, the wait before the next attempt doubles.
        """
        pending = np.arange(len(variants))
        if self._calls_to_skip:
            self._calls_to_skip -= 1
            return pending
        matrix = variants.common.matrix.toarray()
        saved = 0.0
        solved: list[int] = []
        while len(pending):
            try_cost = 2 + (len(pending) * len(matrix) + matrix.size) / 10_000  # in solves, as is `saved`
            variant = int(pending[len(pending) // 2])
            variants.apply_to(instance, variant)
            if saved < -_WASTED_TRIES * try_cost or (solution := instance.solve(limits())).status != "optimal":
                break
            results.record(variant, solution)
            solved.append(variant)
            fits = _share_basis(variants, matrix, instance.basic(), variant, pending, results)
            pending = pending[~fits]
            saved = saved + fits.sum() - 1 - try_cost
        if len(unverified_variants(variants, np.array(solved, dtype=np.int64), results.values, results.duals)):
            results.objectives[:] = np.nan  # the solutions that share a faulty basis are faulty too
            return np.arange(len(variants))
        if saved < 0 and len(pending):
            self._calls_to_skip = self._backoff
            self._backoff *= 2
        else:
            self._backoff = 1
        return pending


def _share_basis(
    variants: ProblemBatch, matrix: Floats, basic: Bools, solved: int, others: Ints, results: BatchSolution
) -> Bools:
    """Fill in those of `others` for which the basis of `solved` stays feasible, and so optimal. Return which."""
    common = variants.common
    values = results.values[solved].copy()
    basic_columns, basic_rows = basic[: len(values)], basic[len(values) :]

    # How the basic columns, and the activities of the basic rows, move with each shift.
    shifted = np.eye(len(matrix))[:, variants.rows]
    try:
        moves = np.linalg.solve(matrix[~basic_rows][:, basic_columns], -shifted[~basic_rows])
    except np.linalg.LinAlgError:
        return np.asarray(others == solved)
    slopes = np.vstack([moves, matrix[basic_rows][:, basic_columns] @ moves + shifted[basic_rows]])

    # The basis stays feasible while slopes @ step <= room.
    levels = np.append(values, matrix @ values + shifted @ variants.shifts[solved])[basic]
    lower, upper = np.append(common.lower, common.row_lower)[basic], np.append(common.upper, common.row_upper)[basic]
    slopes = np.vstack([-slopes, slopes])
    room = np.append(levels - lower, upper - levels)
    binding = np.isfinite(room) & slopes.any(axis=1)
    steps = variants.shifts[others] - variants.shifts[solved]
    fits = np.asarray((slopes[binding] @ steps.T <= np.maximum(room[binding], 0)[:, None] + 1e-9).all(axis=0))

    bunch, steps = others[fits], steps[fits]
    directions = np.zeros((len(variants.rows), len(values)))
    directions[:, basic_columns] = moves.T
    results.objectives[bunch] = results.objectives[solved] + steps @ (directions @ common.cost)
    results.values[bunch] = values + steps @ directions
    results.duals[bunch] = results.duals[solved]
    return fits
