"""How one two-stage problem is laid out between the master and the subproblems."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.benders.parts import Part, divide
from hedgewatt.algorithms.risk import Weigh
from hedgewatt.arrays import Floats, Ints, marks, stacked
from hedgewatt.program.blocks import TODAY, Blocks
from hedgewatt.program.program import Program
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.tolerances import cleared
from hedgewatt.uncertainty.combinations import Combinations


@dataclass(frozen=True, eq=False)
class TwoStage:
    """The master's columns are today's, then the parts' estimates, then under risk one for the weighted cost."""

    program: Program
    scenarios: Combinations
    weigh: Weigh | None
    rows: Ints
    """The master's own."""
    parts: list[Part]
    priced: bool
    """Whether cuts keep the traces from which prices are made."""
    envelope: Problem | None = None
    """The dual of the search for the weights. A master that holds it needs no cuts to learn them."""

    @classmethod
    def of(
        cls, program: Program, scenarios: Combinations, weigh: Weigh | None = None, priced: bool = False
    ) -> "TwoStage":
        blocks = Blocks.of(program)
        parts = divide(
            program, blocks, scenarios, weigh is not None and len(scenarios) <= tuning.MULTICUT_MOST_SCENARIOS
        )
        return cls(program, scenarios, weigh, np.flatnonzero(blocks.of_rows == TODAY), parts, priced)

    @property
    def pooled(self) -> bool:
        """Whether the scenarios make one cut together, with no estimates of their own."""
        return self.weigh is not None and len(self.scenarios) > tuning.MULTICUT_MOST_SCENARIOS

    @cached_property
    def today(self) -> Ints:
        return np.flatnonzero(~self.program.recourse)

    @cached_property
    def width(self) -> int:
        estimates = 0 if self.pooled else sum(part.estimates.size for part in self.parts)
        return len(self.today) + estimates + (self.weigh is not None)

    @cached_property
    def offsets(self) -> Ints:
        """A trace has a factor for each part, case and row, in that order. Here is where each part's begin."""
        return np.cumsum([0, *(len(part.cases) * len(part.rows) * self.priced for part in self.parts)])

    @cached_property
    def first_stage(self) -> Problem:
        """The master before it has learnt anything."""
        program, today, extra = self.program, self.today, self.width - len(self.today)
        cost, constant = np.append(program.cost[today], np.zeros(extra)), program.constant
        if self.weigh is None:
            slope, height = self.direct_cost(self.scenarios.probabilities)
            cost[: len(today)], constant = cost[: len(today)] + slope, constant + height
            for part in self.parts:
                cost[part.estimates] = np.bincount(part.group_of, part.cases.probabilities)[:, None]
        else:
            cost[-1] = 1
        matrix = sp.hstack([program.matrix[self.rows][:, today], sp.csr_array((len(self.rows), extra))], format="csr")
        return Problem(
            cost,
            np.append(program.lower[today], np.full(extra, -np.inf)),
            np.append(program.upper[today], np.full(extra, np.inf)),
            np.append(program.integer[today], np.zeros(extra, dtype=bool)),
            matrix,
            program.row_lower[self.rows],
            program.row_upper[self.rows],
            constant,
        )

    def enveloped(self, master: Problem) -> Problem:
        """The master with the envelope's columns and rows at its end, tied to the estimates and the weighted cost."""
        if (own := self.envelope) is None:
            return master
        count, width, every = len(self.scenarios), len(master.cost), np.arange(len(self.scenarios))
        values, spent = self.scenarios.take(every), sp.csr_array((count, width))
        for part in self.parts:
            estimates = part.estimates[part.which]
            spent = spent + marks(np.repeat(every, estimates.shape[1]), estimates.ravel(), spent.shape)
        if (slopes := self.program.cost_slopes[self.today]).nnz:
            spent = spent + sp.csr_array(values @ slopes.T) @ sp.eye_array(len(self.today), width)
        blocks: list[list[Any]] = [
            [master.matrix, None],
            [-spent, sp.eye_array(count, len(own.cost))],
            [None, own.matrix],
            [sp.eye_array(1, width, k=self.width - 1), sp.csr_array(-cleared(own.cost[None]))],
        ]
        return Problem(
            np.append(master.cost, np.zeros(len(own.cost))),
            np.append(master.lower, own.lower),
            np.append(master.upper, own.upper),
            np.append(master.integer, own.integer),
            stacked(blocks),
            np.concatenate([master.row_lower, values @ self.program.constant_slopes, own.row_lower, [own.constant]]),
            np.concatenate([master.row_upper, np.full(count, np.inf), own.row_upper, [np.inf]]),
            master.constant,
        )

    def certain_cost(self, today: Floats) -> float:
        return float(self.program.cost[self.today] @ today + self.program.constant)

    def uncertain_costs(self, today: Floats, by_part: list[Floats]) -> Floats:
        """Each scenario's cost beyond the certain one, from the cost of each part's cases."""
        costs = np.zeros(len(self.scenarios))
        for part, own in zip(self.parts, by_part, strict=True):
            costs += own[part.which]
        if (slopes := today @ self.program.cost_slopes[self.today] + self.program.constant_slopes).any():
            for at, values in self.scenarios.stretches():
                costs[at] += values @ slopes
        return costs

    def weights(self, costs: Floats) -> Floats:
        return self.scenarios.probabilities if self.weigh is None else self.weigh(costs)

    def direct_cost(self, weights: Floats) -> tuple[Floats, float]:
        """What the parameters add to today's costs and to the constant, on average under these weights."""
        slopes = self.program.cost_slopes[self.today]
        if not (slopes.nnz or self.program.constant_slopes.any()):
            return np.zeros(len(self.today)), 0.0
        mean = self.scenarios.mean(weights)
        return np.asarray(slopes @ mean), float(self.program.constant_slopes @ mean)
