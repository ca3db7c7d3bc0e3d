"""A risk measure applied at every node of a scenario tree, to the values of its children (Shapiro 2011):

value(leaf) = total cost of its scenario
value(node) = risk(values of its children)
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.risk import CVaR, Envelope, RiskMeasure, nonnegative_rows
from hedgewatt.arrays import Floats, Ints, hash_entries, sparse, stacked, summing
from hedgewatt.program.stages import Stages
from hedgewatt.uncertainty.joint import Outcomes


@dataclass(frozen=True, eq=False)
class NestedRisk(RiskMeasure):
    """The nodes are the scenarios, then their parents and so on up to the root, which is the last.

    Each but the root has a parent, and its chance given that parent. `levels` are where each level begins.
    """

    risk: RiskMeasure
    parents: Ints
    chances: Floats
    levels: list[int]

    def weights(self, costs: Floats, probabilities: Floats) -> Floats:
        values, weights = costs, np.ones(len(costs))
        nodes = np.arange(len(costs))
        for start, stop in pairwise(self.levels):
            parents = self.parents[start:stop] - stop
            own = self._given_parents(values, parents, self.chances[start:stop])
            values = np.bincount(parents, own * values).astype(float)
            weights = weights * own[nodes]
            nodes = parents[nodes]
        return weights

    def _given_parents(self, values: Floats, parents: Ints, chances: Floats) -> Floats:
        """The weight of each node of one level among its siblings."""
        weights = np.empty(len(values))
        for siblings in np.split(np.argsort(parents, kind="stable"), np.cumsum(np.bincount(parents))[:-1]):
            weights[siblings] = self.risk.weights(values[siblings], chances[siblings])
        return weights


class NestedCVaR(NestedRisk):
    """Mean-CVaR is weighted for a whole level at once, and has an envelope."""

    risk: CVaR
    weights = NestedRisk.weights  # these are the weights of its envelope

    def _given_parents(self, values: Floats, parents: Ints, chances: Floats) -> Floats:
        risk = self.risk
        order = np.lexsort((-values, parents))
        before = np.empty(len(order))
        before[order] = np.cumsum(chances[order]) - chances[order] - parents[order]  # each family sums to one
        return (1 - risk.weight) * chances + risk.weight * np.clip(risk.tail - before, 0, chances) / risk.tail

    def _envelope(self, probabilities: Floats) -> Envelope:
        """Columns: each node's value; each parent's value at risk; each child's excess over it."""
        risk, children, leaves = self.risk, len(self.parents), self.levels[1]
        inner, every = children + 1 - leaves, np.arange(children)
        family = summing(self.parents - leaves, inner)
        mean = sparse(self.chances, self.parents - leaves, every, (inner, children))
        child, own = sp.eye_array(children, children + 1, format="csr"), sp.eye_array(inner, children + 1, k=leaves)
        matrix = stacked(
            [
                [
                    own - (1 - risk.weight) * mean @ child,
                    -risk.weight * sp.eye_array(inner),
                    -risk.weight / risk.tail * mean,
                ],
                [-child, family.T, sp.eye_array(children)],
            ]
        )
        width = matrix.shape[1]
        cost = (np.arange(width) == children).astype(float)
        lower = np.append(np.full(width - children, -np.inf), np.zeros(children))
        return Envelope.over_costs(nonnegative_rows(matrix, cost, lower), leaves)


def nested_over(risk: RiskMeasure, timeline: Stages, outcomes: Outcomes) -> NestedRisk:
    hashes, examples, mass = hash_entries(outcomes.values), np.arange(len(outcomes)), outcomes.probabilities
    parents, chances, levels = [], [], [0]
    for stage in reversed(timeline.random):
        histories = hashes[examples][:, timeline.of_entries < stage].sum(axis=1)
        _, first, which = np.unique(histories, return_index=True, return_inverse=True)
        total = np.bincount(which, mass).astype(float)
        levels.append(levels[-1] + len(examples))
        parents.append(levels[-1] + which)
        chances.append(np.divide(mass, total[which], out=1 / np.bincount(which)[which], where=total[which] > 0))
        examples, mass = examples[first], total
    kind = NestedCVaR if isinstance(risk, CVaR) and risk._has_envelope else NestedRisk
    return kind(risk, np.concatenate(parents), np.concatenate(chances), levels)
