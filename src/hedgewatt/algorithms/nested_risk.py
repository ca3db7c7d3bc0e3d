"""Mean-CVaR applied at every node of a tree, to the values of its children (Shapiro 2011)."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.risk import CVaR
from hedgewatt.arrays import Floats, Ints, hash_entries, sparse, stacked, summing
from hedgewatt.program.stages import Stages
from hedgewatt.solvers.problem import Problem
from hedgewatt.uncertainty.joint import Outcomes


@dataclass(frozen=True, eq=False)
class NestedCVaR:
    """The nodes are the scenarios, then their parents and so on up to the root, which is the last.

    Each but the root has a parent, and its chance given that parent. `levels` are where each level begins.
    """

    risk: CVaR
    parents: Ints
    chances: Floats
    levels: list[int]

    @classmethod
    def of(cls, risk: CVaR, timeline: Stages, outcomes: Outcomes) -> "NestedCVaR":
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
        return cls(risk, np.concatenate(parents), np.concatenate(chances), levels)

    def weights(self, costs: Floats, probabilities: Floats) -> Floats:
        risk, values, weights = self.risk, costs, np.ones(len(costs))
        nodes = np.arange(len(costs))
        for start, stop in zip(self.levels, self.levels[1:], strict=False):
            parents, chances = self.parents[start:stop] - stop, self.chances[start:stop]
            order = np.lexsort((-values, parents))
            before = np.empty(len(order))
            before[order] = np.cumsum(chances[order]) - chances[order] - parents[order]  # each family sums to one
            own = (1 - risk.weight) * chances + risk.weight * np.clip(risk.tail - before, 0, chances) / risk.tail
            values, weights, nodes = (
                np.bincount(parents, own * values).astype(float),
                weights * own[nodes],
                parents[nodes],
            )
        return weights

    def envelope(self, probabilities: Floats) -> Problem:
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
        return Problem(
            cost=(np.arange(width) == children).astype(float),
            lower=np.append(np.full(width - children, -np.inf), np.zeros(children)),
            upper=np.full(width, np.inf),
            integer=np.zeros(width, dtype=bool),
            matrix=matrix,
            row_lower=np.zeros(inner + children),
            row_upper=np.full(inner + children, np.inf),
        )
