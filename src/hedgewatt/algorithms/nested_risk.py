"""A risk measure applied at every node of a scenario tree, to the values of its children (Shapiro 2011):

    value(leaf) = total cost of its scenario
    value(node) = risk(values of its children)

The objective is the value of the root.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.risk import CVaR, Envelope, RiskMeasure, nonnegative_rows
from hedgewatt.arrays import Floats, Ints, hash_entries, sparse, stacked, summation_matrix
from hedgewatt.program.stages import Stages
from hedgewatt.uncertainty.joint import Outcomes


@dataclass(frozen=True, eq=False)
class NestedRisk(RiskMeasure):
    """The nested measure of one tree, as a measure of its scenarios' total costs.

    The nodes are the scenarios, then their parents and so on up to the root, which is the last.
    """

    risk: RiskMeasure
    parents: Ints
    """The parent of each node but the root."""
    conditional: Floats
    """The probability of each of those nodes, given its parent."""
    levels: list[int]
    """The node at which each level of the tree begins."""

    def weights(self, costs: Floats, probabilities: Floats) -> Floats:
        values = costs
        weights = np.ones(len(costs))
        ancestors = np.arange(len(costs))
        for start, stop in pairwise(self.levels):
            parents = self.parents[start:stop] - stop
            among_siblings = self._sibling_weights(values, parents, self.conditional[start:stop])
            values = np.bincount(parents, among_siblings * values).astype(float)
            weights = weights * among_siblings[ancestors]
            ancestors = parents[ancestors]
        return weights

    def _sibling_weights(self, values: Floats, parents: Ints, conditional: Floats) -> Floats:
        """The weight of each node of one level among its siblings."""
        weights = np.empty(len(values))
        for siblings in np.split(np.argsort(parents, kind="stable"), np.cumsum(np.bincount(parents))[:-1]):
            weights[siblings] = self.risk.weights(values[siblings], conditional[siblings])
        return weights


class NestedCVaR(NestedRisk):
    """Nested mean-CVaR, which is weighted for a whole level at once and has an envelope."""

    risk: CVaR
    weights = NestedRisk.weights  # these are the weights of its envelope

    def _sibling_weights(self, values: Floats, parents: Ints, conditional: Floats) -> Floats:
        tail, weight = self.risk.tail, self.risk.weight
        order = np.lexsort((-values, parents))
        worse = np.empty(len(order))  # the probability of each node's worse siblings
        worse[order] = np.cumsum(conditional[order]) - conditional[order] - parents[order]  # each family sums to one
        return (1 - weight) * conditional + weight * np.clip(tail - worse, 0, conditional) / tail

    def _envelope(self, probabilities: Floats) -> Envelope:
        """Its columns are each node's value, each parent's value at risk, and each child's excess over that."""
        tail, weight = self.risk.tail, self.risk.weight
        children, leaves = len(self.parents), self.levels[1]
        inner = children + 1 - leaves
        mean = sparse(self.conditional, self.parents - leaves, np.arange(children), (inner, children))
        child_values = sp.eye_array(children, children + 1, format="csr")
        beyond_mean = sp.eye_array(inner, children + 1, k=leaves) - (1 - weight) * mean @ child_values
        value_rows = [beyond_mean, -weight * sp.eye_array(inner), -weight / tail * mean]
        excess_rows = [-child_values, summation_matrix(self.parents - leaves, inner).T, sp.eye_array(children)]
        matrix = stacked([value_rows, excess_rows])
        width = matrix.shape[1]
        cost = (np.arange(width) == children).astype(float)  # the value of the root
        lower = np.append(np.full(width - children, -np.inf), np.zeros(children))
        return Envelope.over_costs(nonnegative_rows(matrix, cost, lower), leaves)


def nested_risk_of(risk: RiskMeasure, stages: Stages, outcomes: Outcomes) -> NestedRisk:
    """The measure nested over the tree in which scenarios with the same history share a node."""
    hashes = hash_entries(outcomes.values)
    examples, mass = np.arange(len(outcomes)), outcomes.probabilities  # a scenario of each node, and the node's mass
    parents, conditional, levels = [], [], [0]
    for stage in reversed(stages.random):
        histories = hashes[examples][:, stages.of_entries < stage].sum(axis=1)
        _, first, parent = np.unique(histories, return_index=True, return_inverse=True)
        total = np.bincount(parent, mass).astype(float)
        levels.append(levels[-1] + len(examples))
        parents.append(levels[-1] + parent)
        conditional.append(np.divide(mass, total[parent], out=1 / np.bincount(parent)[parent], where=total[parent] > 0))
        examples, mass = examples[first], total
    kind = NestedCVaR if isinstance(risk, CVaR) and risk._has_envelope else NestedRisk
    return kind(risk, np.concatenate(parents), np.concatenate(conditional), levels)
