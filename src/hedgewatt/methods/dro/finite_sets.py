"""Ambiguity sets on given scenarios: convex sets Q of probability vectors.

Each solves max { q @ costs : q in Q }, and gives the dual of that as a linear program: its envelope, whose first
columns stand for the costs. Benders decomposition can work from either, and the extensive form needs the envelope.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.risk import EXPECTATION, CVaR, Envelope, RiskMeasure, nonnegative_rows
from hedgewatt.arrays import Floats, selection_matrix, stacked
from hedgewatt.methods.dro.worst_weights import worst_by_total_variation, worst_by_transport, worst_for_cvar
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Instance, Limits
from hedgewatt.solvers.tolerances import drop_negligible


class FiniteAmbiguitySet(Protocol):
    """A convex set of probabilities of the scenarios."""

    @property
    def envelope_size(self) -> int:
        """About how many coefficients its envelope has."""

    def worst(self, costs: Floats) -> Floats:
        """The member with the largest expected cost."""

    def envelope(self) -> Problem:
        """A linear program whose minimum, with its first columns fixed at the costs, is that largest expected cost."""


@dataclass(frozen=True, eq=False)
class MixtureSet:
    """All mixtures of the columns of `components`. The worst is one of the columns."""

    components: Floats

    @property
    def envelope_size(self) -> int:
        return self.components.size

    def worst(self, costs: Floats) -> Floats:
        return np.array(self.components[:, np.argmax(costs @ self.components)])

    def envelope(self) -> Problem:
        count, components = self.components.shape
        return _envelope_of([[drop_negligible(-self.components.T), np.ones((components, 1))]], count, [1], [-np.inf])


@dataclass(frozen=True, eq=False)
class WassersteinBall:
    """The probabilities within `radius` of `centre`: by transport at these `distances`, or else by total variation."""

    centre: Floats
    radius: float
    distances: Floats | None = None

    @property
    def envelope_size(self) -> int:
        return 6 * len(self.centre) if self.distances is None else 3 * self.distances.size

    @cached_property
    def unit(self) -> float:
        """The mean distance, in which the envelope measures distances."""
        return 1.0 if self.distances is None else float(self.distances.mean()) or 1.0

    def worst(self, costs: Floats) -> Floats:
        if self.distances is None:
            return worst_by_total_variation(costs, self.centre, self.radius)
        return worst_by_transport(costs, self.centre, self.radius, self.distances)

    def envelope(self) -> Problem:
        """Minimise centre @ v + radius t with v[r] + t distance[r, s] >= cost[s]. The last columns are v, then t.

        Under total variation a column for the largest cost stands between, so that the rows are 3 S and not S^2.
        """
        count = len(self.centre)
        cost, lower = np.append(self.centre, self.radius / self.unit), np.append(np.full(count, -np.inf), 0)
        if self.distances is None:
            eye, ones = sp.eye_array(count), np.ones((count, 1))
            blocks: list[list[Any]] = [[-eye, None, eye, None], [-eye, ones, None, None], [None, -ones, eye, ones]]
            return _envelope_of(blocks, count, np.append(0, cost), np.append(-np.inf, lower))
        sources, targets = (selection_matrix(ends, count) for ends in np.divmod(np.arange(count**2), count))
        distances = drop_negligible(self.distances.reshape(-1, 1) / self.unit)
        return _envelope_of([[-targets, sources, distances]], count, cost, lower)


@dataclass(frozen=True, eq=False)
class MomentSet:
    """The probabilities under which each column of `features` has mean zero, and which stay under any `caps`."""

    features: Floats
    caps: Floats | None = None

    @classmethod
    def of(cls, features: Floats, caps: Floats | None = None) -> "MomentSet":
        """The set for any features. They are replaced by an orthogonal basis of their span, with mean squares of 1."""
        sizes = np.abs(features).max(axis=0, initial=0)
        basis, lengths, _ = np.linalg.svd(features[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
        return cls(drop_negligible(basis[:, lengths > 1e-8 * lengths.max(initial=0)] * np.sqrt(len(features))), caps)

    @property
    def envelope_size(self) -> int:
        return self.features.size + 2 * len(self.features)

    @property
    def is_empty(self) -> bool:
        return self._instance.solve(Limits()).values is None

    def worst(self, costs: Floats) -> Floats:
        self._instance.set_costs(np.arange(len(costs)), 1e3 * (costs.min() - costs) / (np.ptp(costs) or 1))
        solution = self._instance.solve(Limits())
        if solution.values is None:
            raise RuntimeError(f"The worst probabilities were not found: {solution.status} {solution.reason}")
        return np.asarray(solution.values.clip(0) / solution.values.clip(0).sum())

    def envelope(self) -> Problem:
        """Minimise the mean of a majorant that is affine in the features. With caps, it may pay to fall short."""
        count, width = self.features.shape
        blocks = [-sp.eye_array(count), np.ones((count, 1)), self.features]
        cost, lower = np.eye(1, width + 1).ravel(), np.full(width + 1, -np.inf)
        if self.caps is None:
            return _envelope_of([blocks], count, cost, lower)
        blocks.append(sp.eye_array(count))
        return _envelope_of([blocks], count, np.append(cost, self.caps), np.append(lower, np.zeros(count)))

    @cached_property
    def _instance(self) -> Instance:
        zeros = np.zeros(len(self.features))
        upper = zeros + 1 if self.caps is None else self.caps
        matrix = sp.csr_array(np.vstack([zeros + 1, self.features.T]))
        moments = np.eye(1, matrix.shape[0]).ravel()
        return load(Problem(zeros, zeros, upper, zeros > 0, matrix, moments, moments))


@dataclass(frozen=True, eq=False)
class WorstCaseRisk(RiskMeasure):
    """The largest expected cost, or with `risk` the largest mean-CVaR, over an ambiguity set."""

    ambiguity: FiniteAmbiguitySet
    risk: CVaR | None = None

    def distribution(self, costs: Floats) -> Floats:
        """The member of the set that attains it."""
        worst = self.ambiguity.worst
        return worst(costs) if self.risk is None else worst_for_cvar(worst, self.risk, costs)

    def value(self, costs: Floats) -> float:
        return (self.risk or EXPECTATION)._value(costs, self.distribution(costs))

    def weights(self, costs: Floats, probabilities: Floats) -> Floats:
        """The declared probabilities play no part."""
        return (self.risk or EXPECTATION).weights(costs, self.distribution(costs))

    def _envelope(self, probabilities: Floats) -> Envelope:
        """Under risk the set weighs u >= (1 - weight) cost + weight / tail max(cost - v, 0), and v costs weight."""
        inner = self.ambiguity.envelope()
        count = len(probabilities)
        if self.risk is None:
            return Envelope.over_costs(inner, count)
        costs, disutilities = sp.eye_array(count), sp.eye_array(count, len(inner.cost))
        mean, tail = 1 - self.risk.weight, self.risk.weight / self.risk.tail
        blocks: list[list[Any]] = [
            [-mean * costs, None, disutilities],
            [-(mean + tail) * costs, np.full((count, 1), tail), disutilities],
            [None, None, inner.matrix],
        ]
        problem = _envelope_of(blocks, count, np.append(self.risk.weight, inner.cost), np.append(-np.inf, inner.lower))
        return Envelope.over_costs(problem, count)


def _envelope_of(blocks: list[list[Any]], count: int, cost: Any, lower: Any) -> Problem:
    """A problem whose rows are at least zero, over `count` free columns for the costs and then columns of its own."""
    matrix = stacked([[None if block is None else sp.csr_array(block) for block in row] for row in blocks])
    matrix.eliminate_zeros()
    return nonnegative_rows(matrix, np.append(np.zeros(count), cost), np.append(np.full(count, -np.inf), lower))
