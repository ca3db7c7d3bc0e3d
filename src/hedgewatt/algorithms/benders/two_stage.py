"""How a two-stage program is divided between the Benders master and the subproblems."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.benders.parts import Part, divide_recourse
from hedgewatt.algorithms.risk import Weigh
from hedgewatt.arrays import Floats, Ints, widened
from hedgewatt.program.blocks import FIRST_STAGE, Blocks
from hedgewatt.program.program import Program
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.tolerances import drop_negligible
from hedgewatt.uncertainty.combinations import Combinations


@dataclass(frozen=True, eq=False)
class TwoStage:
    """A two-stage program with its scenarios, divided into a master and parts.

    The master's columns are the first-stage variables x, then the parts' estimates, then under risk the weighted cost.
    """

    program: Program
    scenarios: Combinations
    weigh: Weigh | None
    """The risk measure, or None for the expected cost."""
    first_rows: Ints
    """The program's rows that go into the master."""
    first_columns: Ints
    parts: list[Part]
    keeps_duals: bool
    """Whether cuts keep the multipliers from which prices are made."""
    envelope: Problem | None = None
    """The dual of the search for the weights. A master that holds it needs no cuts to learn them."""

    @classmethod
    def of(
        cls, program: Program, scenarios: Combinations, weigh: Weigh | None = None, keep_prices: bool = False
    ) -> "TwoStage":
        blocks = Blocks.of(program)
        multicut = weigh is not None and len(scenarios) <= tuning.MULTICUT_MOST_SCENARIOS
        rows, columns = np.flatnonzero(blocks.of_rows == FIRST_STAGE), np.flatnonzero(~program.recourse)
        parts = divide_recourse(program, blocks, scenarios, multicut)
        keeps_duals = keep_prices and not program.integer[program.recourse].any()
        return cls(program, scenarios, weigh, rows, columns, parts, keeps_duals)

    @property
    def single_cut(self) -> bool:
        """Whether the scenarios make one cut together, with no estimates of their own."""
        return self.weigh is not None and len(self.scenarios) > tuning.MULTICUT_MOST_SCENARIOS

    @cached_property
    def integer_recourse(self) -> bool:
        return bool(self.program.integer[self.program.recourse].any())

    @property
    def first_size(self) -> int:
        """The number of first-stage variables."""
        return len(self.first_columns)

    @cached_property
    def width(self) -> int:
        """The number of the master's columns, without those of its partitions and its envelope."""
        estimates = 0 if self.single_cut else sum(part.estimates.size for part in self.parts)
        return self.first_size + estimates + (self.weigh is not None)

    @cached_property
    def multiplier_offsets(self) -> Ints:
        """Where each part begins among a cut's multipliers, which are ordered by part, case and row."""
        return np.cumsum([0, *(len(part.cases) * len(part.rows) if self.keeps_duals else 0 for part in self.parts)])

    def padded(self, x: Floats, fill: float = 0.0) -> Floats:
        """A vector over the first-stage variables, extended to the master's width."""
        return np.append(x, np.full(self.width - len(x), fill))

    @cached_property
    def initial_master(self) -> Problem:
        """The master without any cut, partition or envelope."""
        program = self.program
        rows, columns = self.first_rows, self.first_columns
        cost = self.padded(program.cost[columns])
        constant = program.constant
        if self.weigh is None:
            slopes, offset = self.direct_cost(self.scenarios.probabilities)
            cost[: self.first_size] += slopes
            constant += offset
            for part in self.parts:
                cost[part.estimates] = np.bincount(part.group_of, part.cases.probabilities)[:, None]
        else:
            cost[-1] = 1
        lower, upper = self.padded(program.lower[columns], -np.inf), self.padded(program.upper[columns], np.inf)
        integer = np.pad(program.integer[columns], (0, self.width - self.first_size))
        matrix = widened(program.matrix[rows][:, columns], self.width)
        return Problem(cost, lower, upper, integer, matrix, program.row_lower[rows], program.row_upper[rows], constant)

    def is_feasible(self, x: Floats) -> bool:
        """Whether x satisfies the first-stage constraints. Rounding can break one that has a large coefficient."""
        return self.initial_master.is_satisfied_by(self.padded(x))

    def with_envelope(self, master: Problem) -> Problem:
        """The master with the envelope's columns and rows at its end, tied to the estimates and the weighted cost."""
        if (envelope := self.envelope) is None:
            return master
        count = len(self.scenarios)
        values = self.scenarios.take(np.arange(count))
        costs = Affine.constant(values @ self.program.constant_slopes)  # of each scenario, in the master's columns
        for part in self.parts:
            scenario_of = np.repeat(np.arange(count), part.recourse.pieces)
            costs += Affine.columns(part.estimates[part.case_of].ravel()).sum_by(scenario_of, count)
        if (slopes := self.program.cost_slopes[self.first_columns]).nnz:
            costs += Affine.of(values @ slopes.T)
        builder = ProblemBuilder(master)
        columns = builder.columns(len(envelope.cost), envelope.lower, envelope.upper, integer=envelope.integer)
        builder.rows(columns[:count] - costs, lower=0)
        builder.rows(columns.combined(envelope.matrix), envelope.row_lower, envelope.row_upper)
        weighted_cost = Affine.columns(np.array([self.width - 1]))
        builder.rows(weighted_cost - columns.sum(drop_negligible(envelope.cost)), lower=envelope.constant)
        return builder.problem()

    def certain_cost(self, x: Floats) -> float:
        """The share of the cost that is the same in every scenario."""
        return float(self.program.cost[self.first_columns] @ x + self.program.constant)

    def uncertain_costs(self, x: Floats, by_part: list[Floats]) -> Floats:
        """Each scenario's cost beyond the certain one, from the cost of each part's cases."""
        costs = np.zeros(len(self.scenarios))
        for part, by_case in zip(self.parts, by_part, strict=True):
            costs += by_case[part.case_of]
        slopes = x @ self.program.cost_slopes[self.first_columns] + self.program.constant_slopes
        if slopes.any():
            for span, values in self.scenarios.batches():
                costs[span] += values @ slopes
        return costs

    def weights(self, costs: Floats) -> Floats:
        """The weight of each scenario in the objective, at these costs."""
        return self.scenarios.probabilities if self.weigh is None else self.weigh(costs)

    def direct_cost(self, weights: Floats) -> tuple[Floats, float]:
        """What the parameters add to the first-stage costs and to the constant, in expectation under these weights."""
        slopes = self.program.cost_slopes[self.first_columns]
        if not (slopes.nnz or self.program.constant_slopes.any()):
            return np.zeros(self.first_size), 0.0
        mean = self.scenarios.mean(weights)
        return np.asarray(slopes @ mean), float(self.program.constant_slopes @ mean)
