"""The recourse problem of evaluation: solving for some variables while the others stay fixed, in each outcome.

    min  c(xi)'x   subject to  l <= A(xi) x + b(xi) <= u,   x fixed outside the `free` variables

If that is infeasible, the solution of least violation is taken (see `least_violation`). A constraint that holds in
expectation binds no single outcome, and is left out.

A linear problem is built here from the program's own matrices. One with convex terms, or with a lower level that is not
all that is left to solve, is built as the extensive form of a single scenario.
"""

import threading
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.arrays import Bools, Floats, sparse
from hedgewatt.evaluation.least_violation import CanonicalSolver, ElasticRows, UnsolvedError, solve_or_relax
from hedgewatt.evaluation.preferences import Preference, for_results
from hedgewatt.evaluation.solver import RecourseSolver
from hedgewatt.evaluation.ties import TieBreaker
from hedgewatt.program.program import Program
from hedgewatt.program.scaling import scaled
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import relative_gap
from hedgewatt.solvers.settings import Settings
from hedgewatt.solvers.variants import ProblemBatch
from hedgewatt.uncertainty.joint import Outcomes


class Subproblem:
    """Solves for the `free` variables of a program, given the other decisions and an outcome.

    Without `preferences`, ties are broken only as far as the results of evaluation can tell them apart.
    """

    def __init__(
        self, program: Program, free: Bools, settings: Settings, preferences: Sequence[Preference] | None = None
    ) -> None:
        self._program = program = scaled(program)
        self._free = free
        self._preferences = for_results(program) if preferences is None else preferences
        self._settings = replace(settings, scheduler=None)  # a client cannot be sent to its own workers
        self._linear = program.curvature is None or not program.curvature.matrix[:, np.flatnonzero(free)].nnz
        self._followers = followers = program.followers
        active = program.rows_containing(free) & program.almost_sure_rows
        if followers is not None and not free[followers.chosen].any():
            self._followers = None
        elif followers is not None:
            # If the leader has no variable and no constraint in play, only the lower-level linear program is left.
            active[followers.limits] = False
            only_followers = np.array_equal(np.flatnonzero(free), np.sort(followers.chosen))
            self._linear = self._linear and only_followers and active.sum() == len(followers.rows)
            free = np.isin(np.arange(len(free)), followers.columns)
        self._rows, self._columns = np.flatnonzero(active), np.flatnonzero(free)
        # Violate the constraints that hold a parameter, such as a balance, before those that only state a capacity.
        tiers = program.uncertain_rows[self._rows], np.ones(len(self._rows), dtype=bool)
        self._tiers = [ElasticRows.of(rows, program.units.rows[self._rows]) for rows in tiers]
        self._matrix = program.matrix[self._rows][:, self._columns]
        self._products = np.flatnonzero(free[program.products.columns] & active[program.products.rows])
        self._entries = (
            (np.cumsum(active) - 1)[program.products.rows[self._products]],
            (np.cumsum(free) - 1)[program.products.columns[self._products]],
        )

    def solve(self, decisions: Floats, outcomes: Floats, stop: threading.Event | None) -> tuple[Floats, float]:
        """Return `decisions` with the free variables filled in for each outcome, and the largest gap that was left."""
        solver = RecourseSolver(self._settings.solver, self._settings.limits, stop)
        is_lp = self._linear and not self._program.integer[self._columns].any()
        solve = self._solve_batch if is_lp else self._solve_each
        units = self._program.units.columns
        solved, gap = solve(np.where(self._free, 0, decisions / units), outcomes, solver)
        return solved * units, gap

    def _solve_batch(self, decisions: Floats, outcomes: Floats, solver: RecourseSolver) -> tuple[Floats, float]:
        """Solve the linear programs of all the outcomes together, in scaled units."""
        # The ties of a lower level are broken by the leader's cost before any preference.
        preferences = [] if self._followers else [each.for_columns(self._columns) for each in self._preferences]
        canonical = CanonicalSolver(self._tiers, preferences, solver)
        decisions[:, self._columns], gap = canonical.solve(self._variants(decisions, outcomes))
        if self._followers is not None:
            ties = TieBreaker(self._program, self._followers, solver, self._preferences)
            for at, outcome in enumerate(outcomes):
                if (optimistic := ties.solve(decisions[at], outcome, 1)).values is None:
                    raise UnsolvedError(at, optimistic)
                decisions[at] = optimistic.values
        return decisions, gap

    def _solve_each(self, decisions: Floats, outcomes: Floats, solver: RecourseSolver) -> tuple[Floats, float]:
        """Solve each outcome from a cold start: the same data then give the same solution, optimal or not."""
        gap = 0.0
        for at, outcome in enumerate(outcomes):
            if self._linear:
                problem, tiers = self._variants(decisions[at][None], outcome[None]).common, self._tiers
            else:
                problem, tiers = _nonlinear_problem(self._program, self._free, decisions[at], outcome)
            solution = solve_or_relax(problem, tiers, solver)
            if solution.values is None:
                raise UnsolvedError(at, solution)
            if self._linear:
                decisions[at, self._columns] = solution.values[: len(self._columns)]
            else:
                decisions[at, self._free] = solution.values[: len(self._free)][self._free]
            gap = max(gap, relative_gap(solution.objective, solution.bound))
        return decisions, gap

    def _variants(self, decisions: Floats, outcomes: Floats) -> ProblemBatch:
        """Build the linear problem of the first outcome, with the data in which the other outcomes differ from it."""
        program = self._program
        shift = program.activity(decisions, outcomes)[:, self._rows]
        lower, upper = program.row_lower[self._rows] - shift[0], program.row_upper[self._rows] - shift[0]
        if self._followers is None:
            costs = program.costs_at(outcomes)[:, self._columns]
        else:
            costs = self._followers.costs_at(decisions, outcomes)[:, np.argsort(self._followers.columns)]
        certain = np.asarray(self._matrix[self._entries]) if len(self._products) else np.empty(0)
        added = program.products.at(outcomes)[:, self._products]
        matrix = self._matrix + sparse(added[0], *self._entries, self._matrix.shape)
        constant = float(program.total_cost(decisions[:1], outcomes[:1])[0])  # so that gaps are of the total cost
        bounds = program.lower[self._columns], program.upper[self._columns]
        first = Problem(costs[0], *bounds, program.integer[self._columns], matrix, lower, upper, constant)
        rows, columns, varied = (np.flatnonzero((table != table[0]).any(axis=0)) for table in (shift, costs, added))
        entries = self._entries[0][varied], self._entries[1][varied]
        coefficients = (certain + added)[:, varied]
        return ProblemBatch(first, rows, (shift - shift[0])[:, rows], columns, costs[:, columns], entries, coefficients)


def _nonlinear_problem(
    program: Program, free: Bools, decisions: Floats, outcome: Floats
) -> tuple[Problem, list[ElasticRows]]:
    """Build the extensive form of one outcome, whose first columns are the program's, and its elastic tiers."""
    active = program.rows_containing(free) & program.almost_sure_rows
    upper_level = active.copy()
    if program.followers is not None:  # a follower does not violate its constraints to save the leader's
        upper_level[program.followers.rows] = False
        active[program.followers.rows] = True
    fixed = replace(
        program,
        lower=np.where(free, program.lower, decisions),
        upper=np.where(free, program.upper, decisions),
        integer=program.integer & free,
        row_lower=np.where(active, program.row_lower, -np.inf),
        row_upper=np.where(active, program.row_upper, np.inf),
    )
    tiers = upper_level & program.uncertain_rows, upper_level, upper_level | (active & program.uncertain_rows), active
    problem = extensive_form(fixed, Outcomes.one(outcome)).problem
    return problem, [ElasticRows.of(rows, program.units.rows) for rows in tiers]
