"""Choosing among the optima of a lower level: the optimistic one is best for the leader, the pessimistic one worst.

Given one optimum y of a linear program, its dual optima are the dual solutions complementary to y, and its primal
optima are those complementary to any dual optimum. The two sets vary independently, and along them a payment of price
times quantity has no cross term. So two linear programs suffice, with side = 1 (optimistic) or -1 (pessimistic):

    prices      min  side * (leader's cost)   over the dual solutions complementary to y
    quantities  min  side * (leader's cost)   over the primal solutions complementary to those prices
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.arrays import Floats, Ints, selection_matrix, sparse, stacked
from hedgewatt.evaluation.least_violation import ElasticRows, UnsolvedError, solve_least_violation
from hedgewatt.evaluation.lexicographic import lexicographic_optimum
from hedgewatt.evaluation.preferences import Preference
from hedgewatt.evaluation.solver import RecourseSolver
from hedgewatt.program.program import COST, Followers, Program
from hedgewatt.program.scaling import scaled
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Instance, Limits, Solution
from hedgewatt.solvers.variants import ProblemBatch

_TOLERANCE = 1e-7
"""Two costs tie, and a bound is active, within this share of their size."""


@dataclass(eq=False)
class TieBreaker:
    """Finds the optimistic or pessimistic lower-level solution. `preferences` break the ties that are then left."""

    program: Program
    followers: Followers
    solver: RecourseSolver
    preferences: Sequence[Preference] = ()

    def __post_init__(self) -> None:
        self._matrix = self.program.matrix[self.followers.rows][:, self.followers.columns]
        self._abs_matrix = abs(self._matrix)
        self._priced_rows = np.flatnonzero(self.followers.prices >= 0)
        self._price_columns = self.followers.prices[self._priced_rows]
        self._dual_matrix = stacked([[self._matrix.T], [selection_matrix(self._priced_rows, len(self.followers.rows))]])
        paid = self.followers.payments
        in_cost = paid.rows == COST
        shape = self.program.columns.size, self.program.columns.size
        self._payments = sparse(paid.values[in_cost], paid.prices[in_cost], paid.quantities[in_cost], shape)
        self._instances: dict[str, Instance] = {}

    def solve(self, decisions: Floats, outcome: Floats, side: int) -> Solution:
        """Replace the lower-level optimum in `decisions` by the optimistic (`side` 1) or pessimistic (-1) one."""
        program = self.program
        rows, columns = self.followers.rows, self.followers.columns
        price_columns = self._price_columns
        leader_costs = program.costs_at(outcome[None])[0]
        costs = self.followers.costs_at(decisions[None], outcome[None])[0]
        y = decisions[columns]
        activity = np.asarray(self._matrix @ y)
        shift = program.activity(decisions[None], outcome[None])[0, rows] - activity
        # A constraint that had to be violated stays where it is.
        row_lower = np.minimum(program.row_lower[rows] - shift, activity)
        row_upper = np.maximum(program.row_upper[rows] - shift, activity)
        lower, upper = np.minimum(program.lower[columns], y), np.maximum(program.upper[columns], y)
        row_tolerance, tolerance = _TOLERANCE * (1 + self._abs_matrix @ np.abs(y)), _TOLERANCE * (1 + np.abs(y))
        equality = program.row_lower[rows] == program.row_upper[rows]

        price_costs = np.zeros(len(rows))
        price_costs[self._priced_rows] = (leader_costs + self._payments @ decisions)[price_columns]
        dual = Problem(
            cost=side * price_costs,
            lower=np.where((row_upper - activity <= row_tolerance) | equality, -np.inf, 0),
            upper=np.where((activity - row_lower <= row_tolerance) | equality, np.inf, 0),
            integer=np.zeros(len(rows), dtype=bool),
            matrix=self._dual_matrix,
            row_lower=np.append(np.where(y - lower <= tolerance, -np.inf, costs), program.lower[price_columns]),
            row_upper=np.append(np.where(upper - y <= tolerance, np.inf, costs), program.upper[price_columns]),
        )
        if (solution := self._solve("dual", dual, self.followers.prices)).status == "infeasible":
            bounds = ElasticRows(len(columns) + np.arange(len(price_columns)), program.units.columns[price_columns])
            solution = solve_least_violation(dual, bounds, self.solver)
        if solution.values is None:
            return solution
        prices = solution.values[: len(rows)]
        chosen = decisions.copy()
        chosen[price_columns] = prices[self._priced_rows]

        cost_tolerance = _TOLERANCE * (1 + np.abs(costs) + np.abs(prices) @ self._abs_matrix)
        fixed = np.abs(costs - prices @ self._matrix) > cost_tolerance
        binding = equality | (np.abs(prices) * (self._abs_matrix @ (1 / cost_tolerance)) > 1)
        primal = Problem(
            cost=side * (leader_costs + chosen @ self._payments)[columns],
            lower=np.where(fixed, y, lower),
            upper=np.where(fixed, y, upper),
            integer=np.zeros(len(columns), dtype=bool),
            matrix=self._matrix,
            row_lower=np.where(binding, activity, row_lower),
            row_upper=np.where(binding, activity, row_upper),
        )
        if (solution := self._solve("primal", primal, columns)).values is None:
            return solution
        chosen[columns] = solution.values
        return replace(solution, values=chosen)

    def _solve(self, name: str, problem: Problem, positions: Ints) -> Solution:
        """Solve on the instance kept as `name`. `positions` gives each column's place in the program, or -1."""
        if (instance := self._instances.get(name)) is None:
            instance = self._instances[name] = load(problem, self.solver.name, scale="never")
        else:
            columns = np.arange(len(problem.cost))
            instance.set_costs(columns, problem.cost)
            instance.set_bounds(columns, problem.lower, problem.upper)
            instance.set_row_bounds(np.arange(len(problem.row_lower)), problem.row_lower, problem.row_upper)
        solution = instance.solve(self.solver.limits())
        if solution.values is None or solution.duals is None or not self.preferences:
            return solution
        preferences = [preference.for_columns(positions) for preference in self.preferences]
        batch = ProblemBatch.single(problem)
        values, _ = lexicographic_optimum(batch, solution.values[None], solution.duals[None], preferences, self.solver)
        return replace(solution, values=values[0])


def pessimistic_costs(program: Program, decisions: Floats, outcomes: Floats, limits: Limits) -> Floats:
    """Each outcome's cost if the leader's decisions stand and every tie goes against it. NaN without a lower level."""
    costs = np.full(len(outcomes), np.nan)
    if program.followers is None:
        return costs
    program = scaled(program)
    assert program.followers is not None
    ties = TieBreaker(program, program.followers, RecourseSolver("auto", lambda: limits, limits.stop))
    for at, outcome in enumerate(outcomes):
        solution = ties.solve(decisions[at] / program.units.columns, outcome, -1)
        if solution.values is None and solution.status != "unbounded":
            raise UnsolvedError(at, solution)
        costs[at] = np.inf if solution.values is None else program.total_cost(solution.values[None], outcome[None])[0]
    return np.asarray(costs * program.units.money)
