"""Convex sets of probabilities over given scenarios.

Each finds its worst member for given costs, and gives the dual of that search as a linear program: its envelope,
whose first columns stand for the costs. Decomposition can work from either, and the extensive form needs the second.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.risk import EXPECTATION, CVaR, Envelope, RiskMeasure, nonnegative_rows
from hedgewatt.arrays import Floats, picking, stacked
from hedgewatt.methods.dro.worst_weights import under_risk, within_transport, within_variation
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Instance, Limits
from hedgewatt.solvers.tolerances import cleared


class FiniteAmbiguitySet(Protocol):
    @property
    def size(self) -> int:
        """About how many coefficients its envelope has."""

    def worst(self, costs: Floats) -> Floats: ...

    def envelope(self) -> Problem: ...


@dataclass(frozen=True, eq=False)
class MixtureSet:
    """All blends of the columns of `components`. The worst is one of them."""

    components: Floats

    @property
    def size(self) -> int:
        return self.components.size

    def worst(self, costs: Floats) -> Floats:
        return np.array(self.components[:, np.argmax(costs @ self.components)])

    def envelope(self) -> Problem:
        count, components = self.components.shape
        return _above_zero([[cleared(-self.components.T), np.ones((components, 1))]], count, [1], [-np.inf])


@dataclass(frozen=True, eq=False)
class WassersteinBall:
    """Within `radius` of `centre`, by transport at these `distances`, or without them by total variation."""

    centre: Floats
    radius: float
    distances: Floats | None = None

    @property
    def size(self) -> int:
        return 6 * len(self.centre) if self.distances is None else 3 * self.distances.size

    @cached_property
    def unit(self) -> float:
        """The envelope measures distances in this."""
        return 1.0 if self.distances is None else float(self.distances.mean()) or 1.0

    def worst(self, costs: Floats) -> Floats:
        if self.distances is None:
            return within_variation(costs, self.centre, self.radius)
        return within_transport(costs, self.centre, self.radius, self.distances)

    def envelope(self) -> Problem:
        """The least centre v + radius t with v[r] + t distance[r, s] >= cost[s]. Its last columns are v, then t.

        Under total variation a column for the largest cost stands between, so that the rows are 3 S and not S^2.
        """
        count, cost = len(self.centre), np.append(self.centre, self.radius / self.unit)
        lower = np.append(np.full(count, -np.inf), 0)
        if self.distances is None:
            each, ones = sp.eye_array(count), np.ones((count, 1))
            blocks: list[list[Any]] = [[-each, None, each, None], [-each, ones, None, None], [None, -ones, each, ones]]
            return _above_zero(blocks, count, np.append(0, cost), np.append(-np.inf, lower))
        pairs = np.arange(count**2)
        goals, sources = picking(pairs % count, count), picking(pairs // count, count)
        return _above_zero([[-goals, sources, cleared(self.distances.reshape(-1, 1) / self.unit)]], count, cost, lower)


@dataclass(frozen=True, eq=False)
class MomentSet:
    """The probabilities under which each column of `features` has mean zero, and which stay under any `caps`."""

    features: Floats
    caps: Floats | None = None

    @classmethod
    def of(cls, deviations: Floats, caps: Floats | None = None) -> "MomentSet":
        """With columns that say the same as `deviations`, but are independent and of one size."""
        return cls(cleared(basis_of(deviations)), caps)

    @property
    def size(self) -> int:
        return self.features.size + 2 * len(self.features)

    @property
    def empty(self) -> bool:
        return self._instance.solve(Limits()).values is None

    def worst(self, costs: Floats) -> Floats:
        self._instance.set_costs(np.arange(len(costs)), 1e3 * (costs.min() - costs) / (np.ptp(costs) or 1))
        if (found := self._instance.solve(Limits())).values is None:
            raise RuntimeError(f"The worst probabilities were not found: {found.status} {found.reason}")
        return np.asarray(found.values.clip(0) / found.values.clip(0).sum())

    def envelope(self) -> Problem:
        """The least mean of a function that is affine in the features and above every cost, or pays for a shortfall."""
        count, width = self.features.shape
        blocks = [-sp.eye_array(count), np.ones((count, 1)), self.features]
        cost, lower = np.eye(1, width + 1).ravel(), np.full(width + 1, -np.inf)
        if self.caps is None:
            return _above_zero([blocks], count, cost, lower)
        blocks.append(sp.eye_array(count))
        return _above_zero([blocks], count, np.append(cost, self.caps), np.append(lower, np.zeros(count)))

    @cached_property
    def _instance(self) -> Instance:
        count, width = self.features.shape
        zeros, sides = np.zeros(count), np.eye(1, width + 1).ravel()
        matrix = sp.csr_array(np.vstack([np.ones(count), self.features.T]))
        upper = np.ones(count) if self.caps is None else self.caps
        return load(Problem(zeros, zeros, upper, zeros > 0, matrix, sides, sides))


@dataclass(frozen=True, eq=False)
class WorstOf(RiskMeasure):
    """The largest mean, or mean-CVaR, over a family: a weighing of the scenarios."""

    family: FiniteAmbiguitySet
    risk: CVaR | None = None

    def distribution(self, costs: Floats) -> Floats:
        return self.family.worst(costs) if self.risk is None else under_risk(self.family.worst, self.risk, costs)

    def value(self, costs: Floats) -> float:
        return float((self.risk or EXPECTATION).weights(costs, self.distribution(costs)) @ costs)

    def weights(self, costs: Floats, probabilities: Floats) -> Floats:
        """The declared probabilities play no part."""
        return (self.risk or EXPECTATION).weights(costs, self.distribution(costs))

    def _envelope(self, probabilities: Floats) -> Envelope:
        """Under risk the family weighs u >= (1 - weight) cost + weight / tail max(cost - v, 0), and v costs weight."""
        inner, count, risk = self.family.envelope(), len(probabilities), self.risk
        if risk is None:
            return Envelope.over_costs(inner, count)
        each, utility = sp.eye_array(count), sp.eye_array(count, len(inner.cost))
        mean, tail = 1 - risk.weight, risk.weight / risk.tail
        blocks: list[list[Any]] = [
            [-mean * each, None, utility],
            [-(mean + tail) * each, np.full((count, 1), tail), utility],
            [None, None, inner.matrix],
        ]
        problem = _above_zero(blocks, count, np.append(risk.weight, inner.cost), np.append(-np.inf, inner.lower))
        return Envelope.over_costs(problem, count)


def basis_of(columns: Floats) -> Floats:
    """Orthogonal columns with a mean square of 1 that span the same space."""
    sizes = np.abs(columns).max(axis=0, initial=0)
    left, lengths, _ = np.linalg.svd(columns[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
    return np.asarray(left[:, lengths > 1e-8 * lengths.max(initial=0)] * np.sqrt(len(columns)))


def _above_zero(blocks: list[list[Any]], count: int, cost: Any, lower: Any) -> Problem:
    """Rows that are at least zero, over `count` free columns for the costs and then columns of its own."""
    matrix = stacked([[None if block is None else sp.csr_array(block) for block in row] for row in blocks])
    matrix.eliminate_zeros()
    return nonnegative_rows(matrix, np.append(np.zeros(count), cost), np.append(np.full(count, -np.inf), lower))
