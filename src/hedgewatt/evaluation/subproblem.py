"""Solving for some columns while the others stay fixed, for one outcome after another.

The problem is loaded once; each outcome changes only the numbers that differ, and starts from the last
basis. Where no choice satisfies every row, the rows are broken as little as possible in total, and the
cost is least among those choices.
"""

import threading
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, sparse
from hedgewatt.errors import InputError
from hedgewatt.evaluation.variants import Variants
from hedgewatt.model.program import Program
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Instance, Problem, Solution, relative_gap
from hedgewatt.solvers.settings import Settings


class UnsolvedError(InputError):
    """An outcome whose recourse is unbounded or was not found. `outcome` counts within the batch."""

    def __init__(self, outcome: int, solution: Solution) -> None:
        super().__init__(f"is {solution.status}" + (f" ({solution.reason})" if solution.reason else ""))
        self.outcome = outcome


class Subproblem:
    def __init__(self, program: Program, free: Bools, settings: Settings) -> None:
        self._program, self._settings, self._free = program, settings, np.flatnonzero(free)
        held = program.rows_holding(free)
        self._rows = np.flatnonzero(held)
        self._matrix = program.matrix[self._rows][:, self._free]
        self._products = np.flatnonzero(free[program.products.columns])
        self._entries = (
            (np.cumsum(held) - 1)[program.products.rows[self._products]],
            (np.cumsum(free) - 1)[program.products.columns[self._products]],
        )

    def solve(self, decisions: Floats, outcomes: Floats, stop: threading.Event) -> tuple[Floats, float]:
        """`decisions` with the free columns filled in for each outcome, and the largest gap that was left."""
        decisions = decisions.copy()
        decisions[:, self._free] = 0
        variants, gap = self._variants(decisions, outcomes), 0.0
        for outcome, solution in enumerate(self._solutions(variants, len(outcomes))):
            if stop.is_set():
                raise InterruptedError
            if solution.values is None:
                raise UnsolvedError(outcome, solution)
            decisions[outcome, self._free] = solution.values[: len(self._free)]
            gap = max(gap, relative_gap(solution.objective, solution.bound))
        return decisions, gap

    def _variants(self, decisions: Floats, outcomes: Floats) -> Variants:
        program, free = self._program, self._free
        shift = program.activity(decisions, outcomes)[:, self._rows]
        lower, upper = program.row_lower[self._rows] - shift, program.row_upper[self._rows] - shift
        costs, added = program.costs_at(outcomes)[:, free], program.products.at(outcomes)[:, self._products]
        certain = np.asarray(self._matrix[self._entries]) if len(self._products) else np.empty(0)
        matrix = self._matrix + sparse(added[0], *self._entries, self._matrix.shape)
        constant = float(program.total_cost(decisions[:1], outcomes[:1])[0])  # so that gaps are of the total cost
        bounds = program.lower[free], program.upper[free]
        first = Problem(costs[0], *bounds, program.integer[free], matrix, lower[0], upper[0], constant)
        rows, columns, entries = (np.flatnonzero((table != table[0]).any(axis=0)) for table in (shift, costs, added))
        places = (self._entries[0][entries], self._entries[1][entries])
        return Variants(
            first,
            rows,
            lower[:, rows],
            upper[:, rows],
            columns,
            costs[:, columns],
            places,
            (certain + added)[:, entries],
        )

    def _solutions(self, variants: Variants, count: int) -> Iterator[Solution]:
        reduced = variants.with_fewer_rows()
        strict = load(reduced.first, self._settings.solver)
        # Blame the rows that hold a parameter, such as a balance, before those that only state a capacity.
        uncertain = self._program.uncertain_rows[self._rows]
        fallbacks = [Elastic(variants, rows, self._settings) for rows in (uncertain, np.ones_like(uncertain))]
        limits = self._settings.limits
        for outcome in range(count):
            reduced.put(strict, outcome)
            solution = strict.solve(limits())
            for elastic in fallbacks:
                if solution.status == "infeasible":
                    solution = elastic.solve(outcome)
            yield solution


class Elastic:
    """The same problems with a slack on each side of some rows, and a last row that caps the slacks' sum."""

    def __init__(self, variants: Variants, breakable: Bools, settings: Settings) -> None:
        self._variants, self._rows, self._settings = variants, np.flatnonzero(breakable), settings
        self._instance: Instance | None = None

    def solve(self, outcome: int) -> Solution:
        instance = self._instance = self._instance or load(self._problem(), self._settings.solver)
        cost, slacks = self._variants.cost(outcome), np.ones(2 * len(self._rows))
        columns, cap = np.arange(len(cost) + len(slacks)), np.array([len(self._variants.first.row_lower)])
        self._variants.put(instance, outcome, with_costs=False)

        def least(costs: Floats, most_slack: float) -> Solution:
            instance.set_costs(columns, costs)
            instance.set_row_bounds(cap, np.array([-np.inf]), np.array([most_slack]))
            return instance.solve(self._settings.limits())

        gentlest = least(np.append(0 * cost, slacks), np.inf)
        if gentlest.values is None:
            return gentlest
        cheapest = least(np.append(cost, 0 * slacks), gentlest.objective)
        if cheapest.status == "infeasible":  # the cap was met only within the solver's tolerance
            cheapest = least(np.append(cost, 0 * slacks), gentlest.objective * (1 + 1e-7) + 1e-7)
        return cheapest

    def _problem(self) -> Problem:
        first, count = self._variants.first, 2 * len(self._rows)
        signs = np.repeat([1.0, -1.0], len(self._rows))
        slacks = sparse(signs, np.tile(self._rows, 2), np.arange(count), (len(first.row_lower), count))
        cap = sp.csr_array(np.append(np.zeros_like(first.cost), np.ones(count))[None])
        return replace(
            first,
            cost=np.append(first.cost, np.zeros(count)),
            lower=np.append(first.lower, np.zeros(count)),
            upper=np.append(first.upper, np.full(count, np.inf)),
            integer=np.append(first.integer, np.zeros(count, dtype=bool)),
            matrix=sp.vstack([sp.hstack([first.matrix, slacks]), cap], format="csr"),
            row_lower=np.append(first.row_lower, -np.inf),
            row_upper=np.append(first.row_upper, np.inf),
            constant=0.0,
        )
