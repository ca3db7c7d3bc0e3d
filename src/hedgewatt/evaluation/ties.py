"""A follower's ties, settled for the leader or against it.

Given one optimum of a linear program, its optimal prices are those complementary to that optimum, and its optima are
those complementary to any such prices. The two sets vary independently, and along them a payment has no cross term.
So one linear problem finds the best or the worst prices for the leader, and a second the quantities.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hedgewatt.arrays import Floats, Ints, picking, sparse, stacked
from hedgewatt.evaluation.lexicographic import preferred
from hedgewatt.evaluation.nonlinear import Breakable, UnsolvedError, breaking
from hedgewatt.evaluation.preferences import Preference
from hedgewatt.program.program import COST, Followers, Program
from hedgewatt.program.scaling import scaled
from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Instance, Limits, Solution
from hedgewatt.solvers.variants import Variants

_TIE = 1e-7
"""Two costs tie, and a limit is reached, within this share of their size."""


class Ties:
    """`preferences` settle what makes no difference to the leader's cost."""

    def __init__(
        self,
        program: Program,
        followers: Followers,
        solver: SolverName,
        limits: Callable[[], Limits],
        preferences: Sequence[Preference] = (),
    ) -> None:
        self._preferences = preferences
        self._program, self._followers, self._solver, self._limits = program, followers, solver, limits
        self._matrix = program.matrix[followers.rows][:, followers.columns]
        self._priced = np.flatnonzero(followers.prices >= 0)
        self._prices = followers.prices[self._priced]
        bounds = picking(self._priced, len(followers.rows))
        self._dual_matrix = stacked([[self._matrix.T], [bounds]])
        paid, size = followers.payments, program.columns.size
        cost = paid.rows == COST
        self._payments = sparse(paid.values[cost], paid.prices[cost], paid.quantities[cost], (size, size))
        self._sizes = abs(self._matrix)
        self._instances: dict[str, Instance] = {}

    def settle(self, decisions: Floats, outcome: Floats, side: int) -> Solution:
        """`decisions`, which hold an optimum, with the cheapest for the leader if `side` is 1, and -1 the dearest."""
        program, followers, settled = self._program, self._followers, decisions.copy()
        rows, columns, y = followers.rows, followers.columns, decisions[followers.columns]
        leaders = program.costs_at(outcome[None])[0]
        costs = followers.costs_at(decisions[None], outcome[None])[0]
        own = np.asarray(self._matrix @ y)
        shift = program.activity(decisions[None], outcome[None])[0, rows] - own
        # A row that had to be broken stays where it is.
        least, most = np.minimum(program.row_lower[rows] - shift, own), np.maximum(program.row_upper[rows] - shift, own)
        lower, upper = np.minimum(program.lower[columns], y), np.maximum(program.upper[columns], y)
        near, close = _TIE * (1 + self._sizes @ np.abs(y)), _TIE * (1 + np.abs(y))
        equal = program.row_lower[rows] == program.row_upper[rows]

        gain = np.zeros(len(rows))
        gain[self._priced] = (leaders + self._payments @ decisions)[self._prices]
        dual = Problem(
            cost=side * gain,
            lower=np.where((most - own <= near) | equal, -np.inf, 0),
            upper=np.where((own - least <= near) | equal, np.inf, 0),
            integer=np.zeros(len(rows), dtype=bool),
            matrix=self._dual_matrix,
            row_lower=np.append(np.where(y - lower <= close, -np.inf, costs), program.lower[self._prices]),
            row_upper=np.append(np.where(upper - y <= close, np.inf, costs), program.upper[self._prices]),
        )
        if (found := self._solve("dual", dual, followers.prices)).status == "infeasible":
            bounds = Breakable(len(columns) + np.arange(len(self._prices)), program.units.columns[self._prices])
            found = breaking(dual, bounds, self._solver, self._limits)
        if found.values is None:
            return found
        prices = found.values[: len(rows)]
        settled[self._prices] = prices[self._priced]

        size = _TIE * (1 + np.abs(costs) + np.abs(prices) @ self._sizes)
        stays = np.abs(costs - prices @ self._matrix) > size
        binds = equal | (np.abs(prices) * (self._sizes @ (1 / size)) > 1)
        primal = Problem(
            cost=side * (leaders + settled @ self._payments)[columns],
            lower=np.where(stays, y, lower),
            upper=np.where(stays, y, upper),
            integer=np.zeros(len(columns), dtype=bool),
            matrix=self._matrix,
            row_lower=np.where(binds, own, least),
            row_upper=np.where(binds, own, most),
        )
        if (found := self._solve("primal", primal, columns)).values is None:
            return found
        settled[columns] = found.values
        return replace(found, values=settled)

    def _solve(self, name: str, problem: Problem, places: Ints) -> Solution:
        """`places` are those of the problem's columns in the program, or -1."""
        if (instance := self._instances.get(name)) is None:
            instance = self._instances[name] = load(problem, self._solver, scale="never")
        else:
            columns = np.arange(len(problem.cost))
            instance.set_costs(columns, problem.cost)
            instance.set_bounds(columns, problem.lower, problem.upper)
            instance.set_row_bounds(np.arange(len(problem.row_lower)), problem.row_lower, problem.row_upper)
        found = instance.solve(self._limits())
        if found.values is None or found.duals is None or not self._preferences:
            return found
        preferences = [preference.at(places) for preference in self._preferences]
        values, _ = preferred(
            Variants.only(problem), found.values[None], found.duals[None], preferences, self._solver, self._limits
        )
        return replace(found, values=values[0])


def costs_against(program: Program, decisions: Floats, outcomes: Floats, limits: Limits) -> Floats:
    """The cost in each outcome if the leader's decisions stand and every tie goes against it; NaN without followers."""
    costs = np.full(len(outcomes), np.nan)
    if program.followers is None:
        return costs
    program = scaled(program)
    assert program.followers is not None
    decisions = decisions / program.units.columns
    ties = Ties(program, program.followers, "auto", lambda: limits)
    for at, outcome in enumerate(outcomes):
        if limits.stop and limits.stop.is_set():
            raise InterruptedError
        found = ties.settle(decisions[at], outcome, -1)
        if found.values is None and found.status != "unbounded":
            raise UnsolvedError(at, found)
        costs[at] = np.inf if found.values is None else program.total_cost(found.values[None], outcome[None])[0]
    return np.asarray(costs * program.units.money)
