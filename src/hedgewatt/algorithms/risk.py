"""Coherent risk measures in their dual form, as reweightings of the scenarios:

    risk(cost) = max { q @ cost : q in Q(p) }

for a convex set Q of probability vectors that depends on the probabilities p alone. Benders decomposition and SDDP
need only the maximiser q. An extensive form takes the dual of this maximisation, the `Envelope`, where that is known.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Floats, Sparse, stacked
from hedgewatt.errors import InputError
from hedgewatt.options import Checked, Share, Tail
from hedgewatt.solvers.problem import Problem

_PROBES = 8

Weigh: TypeAlias = Callable[[Floats], Floats]
"""A risk measure on fixed probabilities: from the scenarios' costs to their weights."""


@dataclass(frozen=True, eq=False)
class Envelope:
    """A risk measure as a minimisation over columns z of its own:

    risk(cost) = (1 - weight) E[cost] + min { the objective of `problem` : cover @ z >= cost }
    """

    problem: Problem
    cover: Sparse
    weight: float = 1.0
    first_names: tuple[str, ...] = ()
    """For export: of the columns that come before those of the scenarios."""
    names: tuple[str, str] = ("cost", "cost")
    """For export: of a scenario's column, and of its row."""
    start: Callable[[Floats], Floats] | None = None
    """The optimal z for given costs, where a formula gives it."""

    @classmethod
    def over_costs(cls, problem: Problem, scenarios: int) -> "Envelope":
        """For a problem whose first columns stand for the scenarios' costs."""
        return cls(problem, sp.eye_array(scenarios, len(problem.cost), format="csr"))


class RiskMeasure(ABC):
    """The base class of coherent risk measures. Define `weights` to pass one of your own to `hw.Stochastic`.

    The risk of a plan is the sum of its scenarios' costs times their weights. The weights must be those that make this
    sum largest within a convex set of probability vectors, which may depend on the probabilities but not on the costs.
    Every coherent risk measure has this form. Value at risk and mean-variance do not, and are refused.

    Attributes:
        nested: Whether the measure is applied stage by stage, as SDDP needs, or else once to the total cost.

    Example:
        >>> class HalfWorst(hw.RiskMeasure):
        ...     def weights(self, costs, probabilities):
        ...         return (probabilities + (np.arange(len(costs)) == costs.argmax())) / 2
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Scenarios([4, 10]), name="demand")
        >>> ahead, spot = m.add_variables(0, name="ahead"), m.add_variables(0, name="spot", observes=demand)
        >>> _ = m.add_constraints(ahead + spot >= demand, name="balance")
        >>> m.add_objective(ahead + 1.2 * spot)
        >>> round(hw.solve(m, hw.Stochastic(risk=HalfWorst())).objective, 3)  # 4 + 0.75 * 1.2 * 6
        9.4
    """

    nested: bool = False

    @abstractmethod
    def weights(self, costs: Floats, probabilities: Floats) -> Floats:
        """The probabilities under which the expected cost equals the risk.

        Args:
            costs: One for each scenario. Higher is worse, so a profit comes negated. Their unit and origin are
                arbitrary, since a coherent measure's weights depend on neither.
            probabilities: The scenarios' own.

        Returns:
            A weight for each scenario. None is negative, and they sum to 1.

        Example:
            >>> hw.CVaR(tail=0.5).weights(np.array([10.0, 30, 20, 40]), np.full(4, 0.25)).tolist()
            [0.0, 0.5, 0.0, 0.5]
        """

    def _value(self, costs: Floats, probabilities: Floats) -> float:
        return float(self.weights(costs, probabilities) @ costs)

    def _envelope(self, probabilities: Floats) -> Envelope:
        raise NotImplementedError

    @property
    def _has_envelope(self) -> bool:
        """Whether one extensive form can hold the measure. An envelope is void once a subclass has other weights."""
        owner = next(kind for kind in type(self).__mro__ if "weights" in vars(kind))
        return self is EXPECTATION or ("_envelope" in vars(owner) and owner is not RiskMeasure)

    def _describe(self) -> str:
        """Saved with SDDP's cuts, which are resumed only under the same description."""
        return repr(self)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"


class Expectation(RiskMeasure):
    """The risk-neutral measure. Its one instance is `EXPECTATION`."""

    def weights(self, costs: Floats, probabilities: Floats) -> Floats:
        return probabilities


EXPECTATION = Expectation()


@dataclass(frozen=True)
class CVaR(Checked, RiskMeasure):
    """Mean-CVaR: (1 - weight) times the expected cost, plus weight times the conditional value at risk.

    The conditional value at risk (expected shortfall) is the expected cost in the worst `tail` of the probability.

    Args:
        tail: The share of the probability that counts as the worst: 0.05 is CVaR at the 95% level.
        weight: The share of CVaR in the objective. With 0 the plan is risk-neutral.
        nested: Apply the measure stage by stage, as SDDP needs, and not to the total cost.

    Example:
        >>> m = hw.Model()
        >>> price = m.add_uncertain(hw.Scenarios([20, 30, 50, 100]), name="price")
        >>> m.add_objective(price * m.add_variables(1, 1, name="bought"))
        >>> round(hw.solve(m, hw.Stochastic(risk=hw.CVaR(tail=0.5, weight=0.2))).objective, 3)  # 0.8 * 50 + 0.2 * 75
        55.0
    """

    tail: Tail = 0.05
    weight: Share = 1.0
    nested: bool = False

    kind: ClassVar[str] = "cvar"

    def weights(self, costs: Floats, probabilities: Floats) -> Floats:
        order = np.argsort(-costs, kind="stable")
        in_tail = np.empty_like(probabilities)
        in_tail[order] = np.diff(np.minimum(np.cumsum(probabilities[order]), self.tail), prepend=0)
        return (1 - self.weight) * probabilities + self.weight * in_tail / self.tail

    def _value_at_risk(self, costs: Floats, probabilities: Floats) -> float:
        """The least cost in the tail."""
        order = np.argsort(-costs)
        last = int(np.searchsorted(np.cumsum(probabilities[order]), self.tail))
        return float(costs[order][min(last, len(costs) - 1)])

    def _envelope(self, probabilities: Floats) -> Envelope:
        """Rockafellar and Uryasev (2000): the value at risk v, and for each scenario an excess e >= cost - v."""
        count = len(probabilities)
        cost = np.append(self.weight, self.weight * probabilities / self.tail)
        problem = nonnegative_rows(sp.csr_array((0, count + 1)), cost, lower=np.append(-np.inf, np.zeros(count)))

        def start(costs: Floats) -> Floats:
            threshold = self._value_at_risk(costs, probabilities)
            return np.append(threshold, np.maximum(costs - threshold, 0))

        cover = stacked([[sp.csr_array(np.ones((count, 1))), sp.eye_array(count)]])
        return Envelope(problem, cover, self.weight, ("value_at_risk",), ("excess", "tail"), start)

    def _describe(self) -> str:
        return f"CVaR with tail = {self.tail:g} and weight = {self.weight:g}"


@dataclass(frozen=True, eq=False)
class Polyhedral(RiskMeasure):
    """The largest expected cost under a few distributions, which are the rows of `vertices`."""

    vertices: Sparse

    def weights(self, costs: Floats, probabilities: Floats) -> Floats:
        return np.asarray(self.vertices[[int(np.asarray(self.vertices @ costs).argmax())]].toarray()[0])

    def _envelope(self, probabilities: Floats) -> Envelope:
        """One more column t >= q @ cost, for each vertex q."""
        vertices, count = self.vertices.shape
        matrix = stacked([[-self.vertices, sp.csr_array(np.ones((vertices, 1)))]])
        problem = nonnegative_rows(matrix, np.eye(1, count + 1, count)[0], np.full(count + 1, -np.inf))
        return Envelope.over_costs(problem, count)


def worst_case(scenarios: int) -> Polyhedral:
    """All the weight on the costliest scenario."""
    return Polyhedral(sp.eye_array(scenarios, format="csr"))


def nonnegative_rows(matrix: Sparse, cost: Floats, lower: Floats) -> Problem:
    """min cost @ z subject to matrix @ z >= 0 and z >= lower."""
    height, width = matrix.shape
    continuous = np.zeros(width, dtype=bool)
    return Problem(cost, lower, np.full(width, np.inf), continuous, matrix, np.zeros(height), np.full(height, np.inf))


def check_coherent(risk: RiskMeasure, probabilities: Floats) -> None:
    """Refuse a user's measure whose weights, at some random costs, are not the worst of one set of distributions.

    Every cut takes that for granted, and a wrong one would cut the optimum off in silence.
    """
    name = type(risk).__name__
    draws = np.random.default_rng(0).standard_normal((_PROBES, len(probabilities)))
    raised = np.where(draws == draws.min(axis=1, keepdims=True), 10, draws)  # moves each quantile to its neighbour
    costs = np.vstack([draws, 1000 * draws, draws + 10, raised])
    weights = np.array([risk.weights(own.copy(), probabilities.copy()) for own in costs], dtype=float)
    if weights.shape != costs.shape or not (weights >= -1e-9).all() or not np.allclose(weights.sum(axis=1), 1):
        raise InputError(f"{name}.weights must return a weight for each scenario, none negative, that sum to 1.")
    values = costs @ weights.T
    if (values.max(axis=1) - values.diagonal() > 1e-7 * np.abs(costs).max(axis=1)).any():
        raise InputError(
            f"{name} is not a coherent risk measure: the weights that it gives for some costs make other costs "
            "worse than their own weights do. Return the worst weights of one fixed set, or use hw.CVaR."
        )
