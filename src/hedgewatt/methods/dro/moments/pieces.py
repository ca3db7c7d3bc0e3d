"""The value function as the largest of finitely many affine pieces in the whitened outcome z, and its majorants.

With continuous recourse whose costs and coefficients are certain, there is a piece for each vertex of the recourse's
dual. Solving the recourse at a point gives the piece that is largest there.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits


@dataclass(frozen=True, eq=False)
class Pieces:
    """Some points z. At each: the cost, its `slopes` in z, and its `gradients` in the first-stage decisions."""

    points: Floats
    costs: Floats
    slopes: Floats
    gradients: Floats

    @property
    def intercepts(self) -> Floats:
        """The value of each piece at the mean, z = 0."""
        return np.asarray(self.costs - (self.slopes * self.points).sum(axis=1))

    @property
    def infeasible(self) -> Bools:
        """The points that have no feasible recourse."""
        return np.isinf(self.costs)

    def excess_over(self, majorant: "Majorant") -> Floats:
        return self.costs - majorant.at(self.points)

    def without_duplicates(self) -> "Pieces":
        """One point for each affine piece."""
        return self[first_distinct(np.column_stack([self.intercepts, self.slopes]))]

    def __len__(self) -> int:
        return len(self.costs)

    def __getitem__(self, at: Ints | Bools | slice) -> "Pieces":
        return Pieces(self.points[at], self.costs[at], self.slopes[at], self.gradients[at])

    def joined(self, other: "Pieces") -> "Pieces":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Pieces(*(np.concatenate(pair) for pair in pairs))


@dataclass(frozen=True, eq=False)
class Majorant:
    """The function intercept + slopes @ z + z @ curvature @ z.

    Its expectation is the same under every distribution with the given moments. So if no cost on the support exceeds
    it, that expectation is an upper bound on the worst expected cost.
    """

    intercept: float
    slopes: Floats
    curvature: Floats

    def at(self, points: Floats) -> Floats:
        return np.asarray(self.intercept + ((self.slopes + points @ self.curvature) * points).sum(axis=1))


def worst_on_points(known: Pieces, order: int, mean: Floats | None = None) -> tuple[Floats, Majorant] | None:
    """Solve the moment problem on these points, as a linear program. None if it is infeasible.

    The point z must have mean zero, or `mean`, and at `order` 2 the identity for covariance. The result is the worst
    probabilities and, from the duals of those moments, the majorant of the points that has the least expectation.
    """
    count, size = known.points.shape
    least, unit = known.costs.min(), np.ptp(known.costs) / 1e3 or 1
    left, right = np.triu_indices(size * (order - 1))
    rows = np.vstack([np.ones(count), known.points.T, (known.points[:, left] * known.points[:, right]).T])
    moments = np.concatenate([[1], np.zeros(size) if mean is None else mean, left == right])
    matrix = sp.csr_array(np.where(np.abs(rows) > 1e-11, rows, 0))
    zeros = np.zeros(count)
    problem = Problem((least - known.costs) / unit, zeros, zeros + np.inf, zeros > 0, matrix, moments, moments)
    solution = load(problem).solve(Limits())
    if solution.values is None or solution.duals is None:
        return None
    duals = -unit * solution.duals
    curvature = np.zeros((size, size))
    curvature[left, right] = duals[size + 1 :] / 2
    return solution.values.clip(0), Majorant(float(least + duals[0]), duals[1 : size + 1], curvature + curvature.T)


def first_distinct(table: Floats) -> Ints:
    """The first of each group of rows that are equal but for rounding, in order."""
    rounded = np.round(table / (np.abs(table).max(axis=0, initial=0) + 1e-300), 9) + 0.0
    return np.sort(np.unique(rounded, axis=0, return_index=True)[1])
