"""Solving a recourse problem that may be infeasible.

Where no point satisfies every constraint, some are made elastic, and the problem is solved in two phases:

    v = min  w's   subject to  l - s <= A x <= u + s,  s >= 0,  s = 0 outside the elastic constraints
        min  c'x   subject to  the same, and w's <= v

There may be several `tiers` of constraints to make elastic. The first that gives a solution is taken.

The bound w's <= v is imposed in one of two ways. `solve_least_violation` adds it as a constraint, which works for any
problem. `CanonicalSolver` holds what the first phase's duals say cannot move, which needs a linear program, but takes a
whole batch and can go on to break the remaining ties.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.evaluation.lexicographic import lexicographic_optimum
from hedgewatt.evaluation.preferences import Preference, falling_weights
from hedgewatt.evaluation.solver import RecourseSolver
from hedgewatt.solvers.batch import BatchSolver
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import Solution, relative_gap
from hedgewatt.solvers.variants import ProblemBatch

_MAX_WEIGHT_RATIO = 2**14


class UnsolvedError(InputError):
    """The recourse problem of one outcome is unbounded or was not solved. `outcome` is its index within the batch."""

    def __init__(self, outcome: int, solution: Solution) -> None:
        super().__init__(f"is {solution.status}" + (f" ({solution.reason})" if solution.reason else ""))
        self.outcome = outcome
        self.solution = solution


@dataclass(frozen=True, eq=False)
class ElasticRows:
    """Constraints that may be violated. Each has its scaling unit, since violations add up in the user's units."""

    rows: Ints
    units: Floats

    @classmethod
    def of(cls, chosen: Bools, units: Floats) -> "ElasticRows":
        return cls(np.flatnonzero(chosen), units[chosen])

    @property
    def weights(self) -> Floats:
        """The units relative to their median, clipped to a range that a solver can tell apart."""
        return np.asarray(np.clip(self.units / np.median(self.units), 1 / _MAX_WEIGHT_RATIO, _MAX_WEIGHT_RATIO))


def solve_or_relax(problem: Problem, tiers: Iterable[ElasticRows], solver: RecourseSolver) -> Solution:
    """Solve the problem. While it is infeasible, try the least violation of each distinct tier in turn."""
    solution = solver.solve(problem)
    for tier in {tier.rows.tobytes(): tier for tier in tiers}.values():
        if solution.status == "infeasible" and len(tier.rows):
            solution = solve_least_violation(problem, tier, solver)
    return solution


def solve_least_violation(problem: Problem, tier: ElasticRows, solver: RecourseSolver) -> Solution:
    """Find the cheapest of the solutions that violate the tier's constraints least."""
    elastic = problem.elastic(tier.rows, tier.weights)
    phase_one = solver.solve(elastic)
    if phase_one.values is None:
        return phase_one
    with_costs = replace(elastic, cost=np.append(problem.cost, np.zeros(2 * len(tier.rows))), constant=problem.constant)

    def phase_two(max_violation: float) -> Solution:
        cap = Rows(sp.csr_array(elastic.cost[None]), np.array([-np.inf]), np.array([max_violation]))
        return solver.solve(with_costs.with_rows(cap))

    # An exact cap leaves cones no interior, and may have been met only within the solver's tolerance.
    if problem.features <= {"integer"} and (solution := phase_two(phase_one.objective)).status != "infeasible":
        return solution
    return phase_two(phase_one.objective * (1 + 1e-6) + 1e-7)


@dataclass(frozen=True, eq=False)
class CanonicalSolver:
    """Solves a batch of linear programs so that each solution depends on its own program alone, not on warm starts.

    The `preferences` choose among equally cheap solutions.
    """

    tiers: Sequence[ElasticRows]
    preferences: Sequence[Preference]
    solver: RecourseSolver

    def solve(self, variants: ProblemBatch) -> tuple[Floats, float]:
        """Return the solution of each variant, and the largest gap that a time limit left."""
        values, infeasible, failed = self._solve_batch(variants, self.preferences)
        tiers = [tier for tier in self.tiers if len(tier.rows)]
        for tier in tiers:
            if len(which := np.flatnonzero(infeasible)):
                values[which], infeasible[which], failed[which] = self._solve_elastic(variants.take(which), tier)
        gap = 0.0
        for at in np.flatnonzero(infeasible | failed).tolist():
            solution = solve_or_relax(variants.problem(at), tiers, self.solver)  # a cold start
            if solution.values is None:
                raise UnsolvedError(at, solution)
            values[at] = solution.values[: values.shape[1]]
            gap = max(gap, relative_gap(solution.objective, solution.bound))
        return values, gap

    def _solve_batch(self, variants: ProblemBatch, preferences: Sequence[Preference]) -> tuple[Floats, Bools, Bools]:
        """Return the solutions, which variants are infeasible, and which failed for any other reason."""
        variants = variants.presolved()
        batch = BatchSolver(self.solver.name).solve(variants, self.solver.limits)
        infeasible, failed = np.zeros((2, len(variants)), dtype=bool)
        for at, solution in batch.inexact.items():
            infeasible[at] = solution.status == "infeasible"
            failed[at] = not infeasible[at]
        solved = np.flatnonzero(~infeasible & ~failed)
        preferences = [preference.for_variants(solved) for preference in preferences]
        batch.values[solved], failed[solved] = lexicographic_optimum(
            variants.take(solved), batch.values[solved], batch.duals[solved], preferences, self.solver
        )
        return batch.values, infeasible, failed

    def _solve_elastic(self, variants: ProblemBatch, tier: ElasticRows) -> tuple[Floats, Bools, Bools]:
        """As `_solve_batch`, for the least violation of the tier. On a tie, later constraints are violated first."""
        width, slacks = len(variants.common.cost), 2 * len(tier.rows)
        cheapest = Preference.linear(np.pad(variants.all_costs(), ((0, 0), (0, slacks))))
        by_row = falling_weights(slacks).reshape(-1, 2).T.ravel()  # a row's two slacks weigh about the same
        latest = Preference.linear(np.pad(by_row, (width, 0)))
        preferences = [cheapest, latest, *(preference.padded(slacks) for preference in self.preferences)]
        values, infeasible, failed = self._solve_batch(variants.elastic(tier.rows, tier.weights), preferences)
        return values[:, :width], infeasible, failed
