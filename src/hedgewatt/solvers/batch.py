"""Solving the variants of one problem, and doing so again and again as their common part changes.

The problem is loaded once. A variant starts from its own last basis, or else from its neighbour's. Where
only the rows' bounds differ, one optimal basis is tried on all the variants still open (bunching; Wets 1983).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.folding import load_folded
from hedgewatt.solvers.protocol import Instance, Limits, Solution
from hedgewatt.solvers.residuals import in_doubt
from hedgewatt.solvers.variants import Variants

_MOST_DENSE = 40_000
"""Rows times columns. Larger problems seldom share a basis."""

_FEWEST_BUNCHED, _TRIES = 16, 4


@dataclass(eq=False)
class BatchSolution:
    """One row for each variant. The objective is NaN where there is no solution, or none was sought."""

    objectives: Floats
    values: Floats
    duals: Floats
    inexact: dict[int, Solution] = field(default_factory=dict)
    """The variants that were tried and left without a proof of their optimum."""
    solves: int = 0

    def note(self, variant: int, solution: Solution) -> None:
        self.solves += 1
        if solution.values is not None:
            self.objectives[variant], self.values[variant] = solution.objective, solution.values
        if solution.duals is not None:
            self.duals[variant] = solution.duals
        if solution.status != "optimal" or solution.bound < solution.objective:
            self.inexact[variant] = solution


class BatchSolver:
    """From one call to the next, the common problem may differ only in its rows' bounds."""

    def __init__(self, solver: SolverName, remember: bool = False) -> None:
        self._solver, self._remember = solver, remember
        self._instance: Instance | None = None
        self._bases: dict[int, Any] = {}
        self._rest, self._pause = 0, 1

    def solve(
        self, variants: Variants, limits: Callable[[], Limits], most_unsolved: int | None = None
    ) -> BatchSolution:
        """It gives up once `most_unsolved` variants have turned out to have no solution."""
        common, count = variants.common, len(variants)
        height, width = common.matrix.shape
        if self._instance is None:
            self._instance = load_folded(variants, self._solver, _MOST_DENSE)
        else:
            self._instance.set_row_bounds(np.arange(height), common.row_lower, common.row_upper)
        instance, continuous = self._instance, not common.integer.any()
        answers = BatchSolution(np.full(count, np.nan), np.zeros((count, width)), np.zeros((count, height)))
        remember = self._remember and continuous

        waiting = np.arange(count)
        if continuous and variants.only_shifted and count >= _FEWEST_BUNCHED and height * width <= _MOST_DENSE:
            waiting = self._bunch(instance, variants, limits, answers)
        unsolved = 0
        for variant in waiting.tolist():
            variants.put(instance, variant)
            if variant in self._bases:
                instance.start_from(self._bases[variant])
            answers.note(variant, solution := instance.solve(limits()))
            if remember and solution.status == "optimal":
                self._bases[variant] = instance.basis()
            if (unsolved := unsolved + (solution.values is None)) == most_unsolved:
                break
        self._verify(variants, waiting, limits, answers)
        return answers

    def _verify(self, variants: Variants, tried: Ints, limits: Callable[[], Limits], answers: BatchSolution) -> None:
        """An answer that fails its checks is sought afresh, as a problem of its own."""
        doubted = in_doubt(variants, tried[~np.isnan(answers.objectives[tried])], answers.values, answers.duals)
        for variant in doubted.tolist():
            answers.objectives[variant] = np.nan
            answers.inexact.pop(variant, None)
            answers.note(variant, load(variants.problem(variant), self._solver, scale="cost").solve(limits()))

    def _bunch(
        self, instance: Instance, variants: Variants, limits: Callable[[], Limits], answers: BatchSolution
    ) -> Ints:
        """Bunch for as long as it saves more solves than it costs. Where it never did, wait ever longer to retry."""
        waiting = np.arange(len(variants))
        if self._rest:
            self._rest -= 1
            return waiting
        matrix, credit = variants.common.matrix.toarray(), 0.0
        solved: list[int] = []
        while len(waiting):
            price = 2 + (len(waiting) * len(matrix) + matrix.size) / 10_000  # of one try, in solves
            variant = int(waiting[len(waiting) // 2])
            variants.put(instance, variant)
            if credit < -_TRIES * price or (solution := instance.solve(limits())).status != "optimal":
                break
            answers.note(variant, solution)
            solved.append(variant)
            fits = _share_basis(variants, matrix, instance.basic(), variant, waiting, answers)
            waiting, credit = waiting[~fits], credit + fits.sum() - 1 - price
        if len(in_doubt(variants, np.array(solved, dtype=np.int64), answers.values, answers.duals)):
            answers.objectives[:] = np.nan  # and so are the answers that share their bases
            return np.arange(len(variants))
        self._rest, self._pause = (self._pause, 2 * self._pause) if credit < 0 and len(waiting) else (0, 1)
        return waiting


def _share_basis(
    variants: Variants, matrix: Floats, basic: Bools, solved: int, others: Ints, answers: BatchSolution
) -> Bools:
    """Answer those of `others` for which the basis of `solved` stays feasible, and so optimal."""
    common, values, width = variants.common, answers.values[solved].copy(), matrix.shape[1]
    columns, loose = basic[:width], basic[width:]
    pushed = np.eye(len(matrix))[:, variants.rows]
    try:
        moves = np.linalg.solve(matrix[~loose][:, columns], -pushed[~loose])
    except np.linalg.LinAlgError:
        return np.asarray(others == solved)
    slopes = np.vstack([moves, matrix[loose][:, columns] @ moves + pushed[loose]])
    levels = np.append(values, matrix @ values + pushed @ variants.shifts[solved])[basic]
    lower, upper = np.append(common.lower, common.row_lower)[basic], np.append(common.upper, common.row_upper)[basic]
    slopes, room = np.vstack([-slopes, slopes]), np.append(levels - lower, upper - levels)
    binding = np.isfinite(room) & slopes.any(axis=1)

    steps = variants.shifts[others] - variants.shifts[solved]
    fits = np.asarray((slopes[binding] @ steps.T <= np.maximum(room[binding], 0)[:, None] + 1e-9).all(axis=0))
    bunch, steps, moved = others[fits], steps[fits], np.zeros((len(variants.rows), width))
    moved[:, columns] = moves.T
    answers.objectives[bunch] = answers.objectives[solved] + steps @ (moved @ common.cost)
    answers.values[bunch], answers.duals[bunch] = values + steps @ moved, answers.duals[solved]
    return fits
