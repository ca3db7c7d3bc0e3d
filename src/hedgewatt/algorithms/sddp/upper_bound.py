"""The upper bound of SDDP: what the policy of the present cuts costs. It is exact on a small tree, and else simulated.

With Q[t] the optimal value of stage t and theta[t] the cost-to-go that its cuts give, a simulated path estimates

    cost[0] + theta[0] + sum over t >= 1 of (E[Q[t] | state] - theta[t-1])

The expectation of this is exactly the policy's expected cost. Unlike a path's own cost it varies little, and not at all
once the cuts are exact, so hundreds of paths do the work of many thousands.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from hedgewatt.algorithms.sddp.passes import FirstStageSolution, Trainer
from hedgewatt.algorithms.sddp.subproblems import StageSolutions, Trajectories
from hedgewatt.arrays import Floats
from hedgewatt.solvers.protocol import Limits

_CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False)
class Paths:
    """Paths of shocks with their probabilities, and what the policy does along them."""

    shocks: Floats
    probabilities: Floats
    trajectories: Trajectories


@dataclass(frozen=True, eq=False)
class UpperBound:
    """The policy's value: exact if `paths` is 0, and else an estimate from so many, with its standard `error`."""

    value: float
    error: float = 0.0
    paths: int = 0

    @classmethod
    def of(cls, samples: Floats) -> "UpperBound":
        count = len(samples)
        if count < 2 or np.isinf(samples).any():
            return cls(math.inf, 0.0, count)
        return cls(float(samples.mean()), float(samples.std(ddof=1) / count**0.5), count)

    def confidence_limit(self, lower_bound: float) -> float:
        """The one-sided upper confidence limit of the value.

        No policy beats the lower bound. An estimate that does came from lucky paths, which must not narrow the gap.
        """
        return max(self.value, lower_bound) + self._margin(_CONFIDENCE)

    def interval(self) -> tuple[float, float]:
        """The two-sided confidence interval of the value."""
        margin = self._margin((1 + _CONFIDENCE) / 2)
        return self.value - margin, self.value + margin

    def _margin(self, quantile: float) -> float:
        return float(stdtrit(self.paths - 1, quantile)) * self.error if self.error else 0.0


PendingCuts = list[tuple[int, Floats, StageSolutions]]
"""The stages, states and solutions met in evaluating a policy. They become cuts if it is not good enough yet."""


def evaluate_tree(
    trainer: Trainer, first_stage: FirstStageSolution, limits: Limits
) -> tuple[UpperBound, Paths | None, PendingCuts]:
    """Follow the policy to every node of the tree, for its exact value. This holds under a nested risk too."""
    stages = trainer.chain.stages
    pending = PendingCuts()
    states = first_stage.state[None]
    for number in range(1, len(stages)):
        solutions = trainer.solve_outcomes(number, states, limits, details=True)
        pending.append((number, states, solutions))
        if np.isinf(solutions.objectives).any():
            return UpperBound(math.inf), None, pending
        states = solutions.states.reshape(solutions.objectives.size, -1)

    # From the leaves back to the root, the true cost-to-go takes the place of what the cuts give.
    leaves = len(states)
    cost_to_go = np.zeros(leaves)
    shocks, probabilities = np.zeros((leaves, trainer.chain.memory.shape[0])), np.ones(leaves)
    values, duals = [], []
    for number, _, solutions in reversed(pending):
        costs = solutions.objectives - solutions.costs_to_go + cost_to_go.reshape(solutions.objectives.shape)
        cost_to_go = np.array([trainer.weights[number](row) @ row for row in costs])
        parent, outcome = np.divmod(np.arange(leaves) // (leaves // costs.size), costs.shape[1])
        shocks[:, stages[number].entries] = stages[number].outcomes[outcome]
        probabilities *= stages[number].probabilities[outcome]
        values.append(solutions.values[parent, outcome])
        duals.append(solutions.duals[parent, outcome])
    values.append(np.tile(first_stage.values, (leaves, 1)))
    duals.append(np.tile(first_stage.duals, (leaves, 1)))
    trajectories = Trajectories(values[::-1], duals[::-1], np.full(leaves, len(stages)))
    return UpperBound(first_stage.cost + float(cost_to_go[0])), Paths(shocks, probabilities, trajectories), pending


def simulate_policy(
    trainer: Trainer, first_stage: FirstStageSolution, count: int, limits: Limits, quick: bool
) -> tuple[Floats, PendingCuts]:
    """An unbiased estimate of the policy's expected cost from each of `count` fresh paths; infinite if a stage fails.

    A `quick` simulation takes a stage's expected value from its stored duals, as a control variate: it corrects that by
    their error in the sampled outcome.
    """
    pending = PendingCuts()
    states, costs_to_go = np.tile(first_stage.state, (count, 1)), np.full(count, first_stage.cost_to_go)
    estimates = np.full(count, first_stage.cost + first_stage.cost_to_go)
    for number, stage in enumerate(trainer.chain.stages[1:], 1):
        drawn = trainer.rng.choice(len(stage.outcomes), count, p=stage.probabilities)
        step = trainer.solve_pairs(number, states, stage.outcomes[drawn], limits, details=True)
        infeasible = np.isinf(step.objectives)
        stored = trainer.stored_duals[number]
        if quick and stored is not None and len(stored.slopes) and not infeasible.any():
            values, _ = stored.best_at(states)
        else:
            distinct, which = np.unique(states[infeasible] if infeasible.any() else states, axis=0, return_inverse=True)
            solutions = trainer.solve_outcomes(number, distinct, limits)
            pending.append((number, distinct, solutions))
            if infeasible.any() or np.isinf(solutions.objectives).any():
                return np.full(count, np.inf), pending
            values = solutions.objectives[which]
        estimates += values @ stage.probabilities + step.objectives - values[np.arange(count), drawn] - costs_to_go
        states, costs_to_go = step.states, step.costs_to_go
    return estimates, pending
