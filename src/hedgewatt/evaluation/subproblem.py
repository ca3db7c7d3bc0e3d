"""Solving for some columns while the others stay fixed, for one outcome after another.

Where no choice satisfies every row, the rows are broken as little as possible in total, and the cost is
least among those choices. A row that holds on average binds no single outcome.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hedgewatt.arrays import Bools, Floats, sparse
from hedgewatt.evaluation.canonical import Optima
from hedgewatt.evaluation.nonlinear import Breakable, UnsolvedError, solve_or_break, solve_singly
from hedgewatt.evaluation.preferences import Preference, for_results
from hedgewatt.evaluation.ties import Ties
from hedgewatt.program.program import Program
from hedgewatt.program.scaling import scaled
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits, relative_gap
from hedgewatt.solvers.settings import Settings
from hedgewatt.solvers.variants import Variants


class Subproblem:
    """Without other `preferences`, ties are settled only as far as evaluation's results can tell them apart."""

    def __init__(
        self, program: Program, free: Bools, settings: Settings, preferences: Sequence[Preference] | None = None
    ) -> None:
        program = scaled(program)
        self._preferences = for_results(program) if preferences is None else preferences
        self._program, self._open = program, free
        self._settings = replace(settings, scheduler=None)  # a client cannot be sent to its own workers
        self._linear = program.curvature is None or not program.curvature.matrix[:, np.flatnonzero(free)].nnz
        self._followers = followers = program.followers
        held = program.rows_holding(free) & program.sure_rows
        if followers is not None and not free[followers.chosen].any():
            self._followers = None
        elif followers is not None:
            # With nothing left to the leader and no row of its own in play, the followers' program is all there is.
            held[followers.limits] = False
            alone = np.array_equal(np.flatnonzero(free), np.sort(followers.chosen))
            self._linear = self._linear and alone and held.sum() == len(followers.rows)
            free = np.isin(np.arange(len(free)), followers.columns)
        self._free = np.flatnonzero(free)
        self._rows = np.flatnonzero(held)
        # Blame the rows that hold a parameter, such as a balance, before those that only state a capacity.
        blamed = program.uncertain_rows[self._rows], np.ones(len(self._rows), dtype=bool)
        self._layers = [Breakable.of(rows, program.units.rows[self._rows]) for rows in blamed]
        self._matrix = program.matrix[self._rows][:, self._free]
        self._products = np.flatnonzero(free[program.products.columns] & held[program.products.rows])
        self._entries = (
            (np.cumsum(held) - 1)[program.products.rows[self._products]],
            (np.cumsum(free) - 1)[program.products.columns[self._products]],
        )

    def solve(self, decisions: Floats, outcomes: Floats, stop: threading.Event | None) -> tuple[Floats, float]:
        """`decisions` with the free columns filled in for each outcome, and the largest gap that was left."""

        def limits() -> Limits:
            if stop and stop.is_set():
                raise InterruptedError
            return self._settings.limits()

        units = self._program.units.columns
        solved, gap = self._solve(np.where(self._open, 0, decisions / units), outcomes, limits)
        return solved * units, gap

    def _solve(self, decisions: Floats, outcomes: Floats, limits: Callable[[], Limits]) -> tuple[Floats, float]:
        """In the scaled program's units."""
        if not self._linear or self._program.integer[self._free].any():
            return self._singly(decisions, outcomes, limits)
        variants, solver = self._variants(decisions, outcomes), self._settings.solver
        # A follower's ties go to the leader's cost first.
        preferences = [] if self._followers else [preference.at(self._free) for preference in self._preferences]
        decisions[:, self._free], gap = Optima(variants, self._layers, preferences, solver, limits).solve()
        if self._followers is not None:
            ties = Ties(self._program, self._followers, solver, limits, self._preferences)
            for at, outcome in enumerate(outcomes):
                if (settled := ties.settle(decisions[at], outcome, 1)).values is None:
                    raise UnsolvedError(at, settled)
                decisions[at] = settled.values
        return decisions, gap

    def _singly(self, decisions: Floats, outcomes: Floats, limits: Callable[[], Limits]) -> tuple[Floats, float]:
        """A search that starts afresh on the same numbers ends at the same solution, even short of the optimum."""
        program, solver, gap = self._program, self._settings.solver, 0.0
        for at, outcome in enumerate(outcomes):
            if self._linear:
                problem = self._variants(decisions[at][None], outcome[None]).common
                solution = solve_or_break(problem, self._layers, solver, limits)
            else:
                solution = solve_singly(program, self._open, decisions[at], outcome, solver, limits)
            if solution.values is None:
                raise UnsolvedError(at, solution)
            if self._linear:
                decisions[at, self._free] = solution.values[: len(self._free)]
            else:
                decisions[at, self._open] = solution.values[: len(self._open)][self._open]
            gap = max(gap, relative_gap(solution.objective, solution.bound))
        return decisions, gap

    def _variants(self, decisions: Floats, outcomes: Floats) -> Variants:
        program, free = self._program, self._free
        shift = program.activity(decisions, outcomes)[:, self._rows]
        lower, upper = program.row_lower[self._rows] - shift[0], program.row_upper[self._rows] - shift[0]
        costs, added = program.costs_at(outcomes)[:, free], program.products.at(outcomes)[:, self._products]
        if (followers := self._followers) is not None:
            costs = followers.costs_at(decisions, outcomes)[:, np.argsort(followers.columns)]
        certain = np.asarray(self._matrix[self._entries]) if len(self._products) else np.empty(0)
        matrix = self._matrix + sparse(added[0], *self._entries, self._matrix.shape)
        constant = float(program.total_cost(decisions[:1], outcomes[:1])[0])  # so that gaps are of the total cost
        bounds = program.lower[free], program.upper[free]
        first = Problem(costs[0], *bounds, program.integer[free], matrix, lower, upper, constant)
        rows, columns, entries = (np.flatnonzero((table != table[0]).any(axis=0)) for table in (shift, costs, added))
        places, coefficients = (self._entries[0][entries], self._entries[1][entries]), (certain + added)[:, entries]
        return Variants(first, rows, (shift - shift[0])[:, rows], columns, costs[:, columns], places, coefficients)
