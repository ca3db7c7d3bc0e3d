"""The least total cost after today's decisions, as a function of the outcome.

With a continuous recourse whose costs and coefficients are certain, it is the largest of finitely many affine
pieces, one for each vertex of the recourse's dual. Solving at a point gives the piece that is largest there.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.recourse import Recourse
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.arrays import Floats, Ints
from hedgewatt.methods.dro.moments.support import WhitenedSupport
from hedgewatt.program.program import Program
from hedgewatt.solvers.batch import BatchSolver
from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits

_STEPS = 5


@dataclass(frozen=True, eq=False)
class Pieces:
    """At each point: the cost, NaN if there is no recourse; its slopes in z; and its gradient in today's columns."""

    points: Floats
    costs: Floats
    slopes: Floats
    gradients: Floats

    @property
    def heights(self) -> Floats:
        """Of each piece at the mean."""
        return np.asarray(self.costs - (self.slopes * self.points).sum(axis=1))

    def __len__(self) -> int:
        return len(self.costs)

    def take(self, at: np.ndarray) -> "Pieces":
        return Pieces(self.points[at], self.costs[at], self.slopes[at], self.gradients[at])

    def joined(self, other: "Pieces") -> "Pieces":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Pieces(*(np.concatenate(pair) for pair in pairs))


@dataclass(frozen=True, eq=False)
class Majorant:
    """The function height + slopes z + z curvature z. If no cost passes it, its mean bounds the worst mean."""

    height: float
    slopes: Floats
    curvature: Floats

    def at(self, points: Floats) -> Floats:
        return np.asarray(self.height + ((self.slopes + points @ self.curvature) * points).sum(axis=1))


class Responses:
    def __init__(self, program: Program, space: WhitenedSupport, solver: SolverName) -> None:
        self.program, self.space, self._series = program, space, BatchSolver(solver)
        self.recourse = Recourse.whole(program)

    def direct(self, today: Floats) -> tuple[float, Floats]:
        """The cost outside the recourse, at the mean, and its slopes in z."""
        program, now = self.program, ~self.program.recourse
        slopes = today @ program.cost_slopes[now] + program.constant_slopes
        return float(today @ program.cost[now] + program.constant + slopes @ self.space.mean), slopes @ self.space.root

    def at(self, today: Floats, points: Floats, limits: Limits) -> Pieces:
        return self.solved(today, points, limits)[0]

    def solved(self, today: Floats, points: Floats, limits: Limits) -> tuple[Pieces, Floats]:
        """With the later decisions."""
        recourse, outcomes, (height, slopes) = self.recourse, self.space.outcomes(points), self.direct(today)
        products = recourse.linking_products.at(outcomes)
        answers = self._series.solve(recourse.after(today, recourse.variants(outcomes), products), lambda: limits)
        for solution in answers.inexact.values():
            if solution.status not in ("infeasible", "optimal"):
                raise SolveError("a subproblem", solution)
        gradients = recourse.gradients(recourse.pulls(answers.duals, products)).toarray()
        gradients += self.program.costs_at(outcomes)[:, ~self.program.recourse]
        rises = slopes - answers.duals @ (recourse.moves(today) @ self.space.root)
        return Pieces(points, answers.objectives + height + points @ slopes, rises, gradients), answers.values

    def climb(self, today: Floats, start: Pieces, ceiling: Majorant, limits: Limits) -> Pieces:
        """Local search for costs above the ceiling: in turn the best point of a piece, and the best piece there.

        It gives all that it met, the highest above the ceiling first; or else some points that have no recourse.
        """
        met = reached = start
        for _ in range(_STEPS):
            if not len(reached) or np.isnan(reached.costs).any():
                break
            slopes = reached.slopes - ceiling.slopes
            points = self.space.summits(reached.points, slopes, ceiling.curvature)
            before = reached.costs - ceiling.at(reached.points)
            gains = reached.heights + (reached.slopes * points).sum(axis=1) - ceiling.at(points) - before
            points = points[gains > 1e-9 * (1 + np.abs(reached.costs))]
            if not len(points):
                break
            reached = self.at(today, points[distinct(points)], limits)
            met = met.joined(reached)
        if (failed := np.isnan(met.costs)).any():
            return met.take(np.flatnonzero(failed))
        return met.take(np.argsort(ceiling.at(met.points) - met.costs, kind="stable"))


def worst_among(known: Pieces, order: int, mean: Floats | None = None) -> tuple[Floats, Majorant] | None:
    """The worst probabilities of these points for which z has mean zero, or `mean`, and at order 2 the identity for
    covariance. The duals of those moments are the lowest ceiling above the points. None if there are no such."""
    (count, size), least, unit = known.points.shape, known.costs.min(), np.ptp(known.costs) / 1e3 or 1
    left, right = np.triu_indices(size * (order - 1))
    rows = np.vstack([np.ones(count), known.points.T, (known.points[:, left] * known.points[:, right]).T])
    sides, zeros = np.concatenate([[1], np.zeros(size) if mean is None else mean, left == right]), np.zeros(count)
    matrix = sp.csr_array(np.where(np.abs(rows) > 1e-11, rows, 0))
    problem = Problem((least - known.costs) / unit, zeros, zeros + np.inf, zeros > 0, matrix, sides, sides)
    if (found := load(problem).solve(Limits())).values is None or found.duals is None:
        return None
    duals, curvature = -unit * found.duals, np.zeros((size, size))
    curvature[left, right] = duals[size + 1 :] / 2
    return found.values.clip(0), Majorant(float(least + duals[0]), duals[1 : size + 1], curvature + curvature.T)


def distinct(table: Floats) -> Ints:
    """The first of each group of rows that are equal but for rounding, in order."""
    rounded = np.round(table / (np.abs(table).max(axis=0, initial=0) + 1e-300), 9) + 0.0
    return np.sort(np.unique(rounded, axis=0, return_index=True)[1])
