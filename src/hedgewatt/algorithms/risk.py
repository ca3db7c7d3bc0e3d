"""Risk measures, as reweightings of the scenarios: the value is the mean cost under the new weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeAlias

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.options import Checked, Share, Tail
from hedgewatt.solvers.problem import Problem


@dataclass(frozen=True)
class CVaR(Checked):
    """(1 - weight) times the mean cost, plus weight times the mean of the worst `tail` of the probability.

    If it is `nested`, it is applied stage by stage and not to the total cost.
    """

    tail: Tail = 0.05
    weight: Share = 1.0
    nested: bool = False

    kind: ClassVar[str] = "cvar"


def reweigh(risk: CVaR | None, costs: Floats, probabilities: Floats) -> Floats:
    if risk is None:
        return probabilities
    order = np.argsort(-costs, kind="stable")
    in_tail = np.empty_like(probabilities)
    in_tail[order] = np.diff(np.minimum(np.cumsum(probabilities[order]), risk.tail), prepend=0)
    return (1 - risk.weight) * probabilities + risk.weight * in_tail / risk.tail


def value_at_risk(risk: CVaR, costs: Floats, probabilities: Floats) -> float:
    """The least cost in the tail."""
    order = np.argsort(-costs)
    return float(costs[order][min(int(np.searchsorted(np.cumsum(probabilities[order]), risk.tail)), len(costs) - 1)])


Weigh: TypeAlias = Callable[[Floats], Floats]
"""From the scenarios' costs to their weights: those that give the largest sum, among a fixed convex set of
probability vectors. The mean, CVaR, the worst case and ambiguity sets are all of this form."""


class RiskMeasure(Protocol):
    """A value of the scenarios' costs that is their mean under the worst of some set of weights."""

    def weights(self, costs: Floats, probabilities: Floats) -> Floats: ...

    def envelope(self, probabilities: Floats) -> Problem:
        """A problem whose first columns stand for the costs. With those fixed, its optimum is that value."""


Risk: TypeAlias = CVaR | RiskMeasure | None


def weigh(risk: Risk, costs: Floats, probabilities: Floats) -> Floats:
    if risk is None or isinstance(risk, CVaR):
        return reweigh(risk, costs, probabilities)
    return risk.weights(costs, probabilities)
