"""What the present cuts cost as a policy: exactly on a small tree, and otherwise from drawn paths.

Along a path, add up by how much the mean value of each next stage exceeds what the cuts promised for it. The mean
of that sum is exactly the policy's mean cost less the promise of today. Unlike a path's own cost it varies little,
and not at all once the cuts are exact, so hundreds of paths do the work of many thousands.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.sddp.passes import Today, Trainer
from hedgewatt.algorithms.sddp.subproblems import StageSolutions, Trajectories
from hedgewatt.arrays import Floats
from hedgewatt.plans.sddp import StageChain
from hedgewatt.solvers.protocol import Limits

LEVEL = 0.95
_MOST_NUMBERS = 20_000_000


@dataclass(frozen=True, eq=False)
class Paths:
    shocks: Floats
    probabilities: Floats
    walk: Trajectories


@dataclass(frozen=True, eq=False)
class UpperBound:
    """The policy's value: exact if `paths` is 0, and else an estimate with its standard `error`."""

    value: float
    error: float
    paths: int

    @classmethod
    def of(cls, samples: Floats) -> "UpperBound":
        count = len(samples)
        if count < 2 or np.isinf(samples).any():
            return cls(math.inf, 0.0, count)
        return cls(float(samples.mean()), float(samples.std(ddof=1) / count**0.5), count)

    def at_most(self, bound: float) -> float:
        """What the value does not exceed, with confidence LEVEL.

        No policy beats the `bound`. An estimate that does came from lucky paths, which must not narrow the gap.
        """
        return max(self.value, bound) + self._margin(LEVEL)

    def interval(self) -> tuple[float, float]:
        """Two-sided, with confidence LEVEL."""
        margin = self._margin((1 + LEVEL) / 2)
        return self.value - margin, self.value + margin

    def _margin(self, quantile: float) -> float:
        return float(stdtrit(self.paths - 1, quantile)) * self.error if self.error else 0.0


Lessons = list[tuple[int, Floats, StageSolutions]]
"""The solves of an appraisal, which make cuts if the policy is not good enough yet."""


def nodes_of(chain: StageChain) -> int:
    nodes, paths = 0, 1
    for stage in chain.stages:
        paths *= len(stage.outcomes)
        nodes += paths
    return nodes


def is_small(chain: StageChain) -> bool:
    """Whether every node of the tree can be solved now and then."""
    paths = math.prod(len(stage.outcomes) for stage in chain.stages)
    numbers = paths * (len(chain.column_units) + len(chain.row_units))
    return nodes_of(chain) <= tuning.SDDP_MOST_NODES and numbers <= _MOST_NUMBERS


def sweep(trainer: Trainer, today: Today, limits: Limits) -> tuple[UpperBound, Paths | None, Lessons]:
    """Follow the cuts to every node. This holds under a nested risk too."""
    stages, states, lessons = trainer.chain.stages, today.state[None], Lessons()
    for number in range(1, len(stages)):
        replies = trainer.expand(number, states, limits, details=True)
        lessons.append((number, states, replies))
        if np.isinf(replies.objectives).any():
            return UpperBound(math.inf, 0.0, 0), None, lessons
        states = replies.states.reshape(replies.objectives.size, -1)

    count, to_come = len(states), np.zeros(len(states))
    shocks, probabilities = np.zeros((count, trainer.chain.memory.shape[0])), np.ones(count)
    values, duals = [], []
    for number, _, replies in reversed(lessons):
        costs = replies.objectives - replies.futures + to_come.reshape(replies.objectives.shape)
        to_come = np.array([trainer.weighs[number](row) @ row for row in costs])
        before, outcome = np.divmod(np.arange(count) // (count // costs.size), costs.shape[1])
        shocks[:, stages[number].entries] = stages[number].outcomes[outcome]
        probabilities *= stages[number].probabilities[outcome]
        values.append(replies.values[before, outcome])
        duals.append(replies.duals[before, outcome])
    values.append(np.tile(today.values, (count, 1)))
    duals.append(np.tile(today.duals, (count, 1)))
    walk = Trajectories(values[::-1], duals[::-1], np.full(count, len(stages)))
    return UpperBound(today.cost + float(to_come[0]), 0.0, 0), Paths(shocks, probabilities, walk), lessons


def survey(trainer: Trainer, today: Today, count: int, limits: Limits, quick: bool) -> tuple[Floats, Lessons]:
    """For each of `count` fresh paths, an unbiased estimate of the policy's mean cost; infinite if a stage fails.

    A `quick` survey takes a stage's mean value from its planes, and corrects that by their error in the drawn outcome.
    """
    states, promised = np.tile(today.state, (count, 1)), np.full(count, today.future)
    estimates, lessons = np.full(count, today.cost + today.future), Lessons()
    for number, stage in enumerate(trainer.chain.stages[1:], 1):
        outcome, planes = trainer.rng.choice(len(stage.outcomes), count, p=stage.probabilities), trainer.planes[number]
        taken = trainer.solve(number, states, stage.outcomes[outcome], limits, details=True)
        failed = np.isinf(taken.objectives)
        if quick and planes is not None and len(planes.slopes) and not failed.any():
            values = planes.at(states)[0]
        else:
            distinct, which = np.unique(states[failed] if failed.any() else states, axis=0, return_inverse=True)
            lessons.append((number, distinct, replies := trainer.expand(number, distinct, limits)))
            if failed.any() or np.isinf(replies.objectives).any():
                return np.full(count, np.inf), lessons
            values = replies.objectives[which]
        estimates += values @ stage.probabilities + taken.objectives - values[np.arange(count), outcome] - promised
        states, promised = taken.states, taken.futures
    return estimates, lessons
