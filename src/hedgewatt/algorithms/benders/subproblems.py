"""The Benders subproblems, in shards: runs of similar cases of one part, which a worker holds and solves at each x."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from hedgewatt.algorithms.recourse import Recourse
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.arrays import Floats, Hashes, Ints, hash_entries, selection_matrix
from hedgewatt.solvers.batch import BatchSolution, BatchSolver
from hedgewatt.solvers.choice import SolverName
from hedgewatt.solvers.protocol import NEARLY_INTEGER, Limits, Solution
from hedgewatt.solvers.tolerances import ROUNDING_TOL
from hedgewatt.solvers.variants import ProblemBatch
from hedgewatt.uncertainty.combinations import Combinations

_MOST_INFEASIBLE = 8
"""A shard stops at this many cases without a feasible recourse: their cuts will move the master anyway."""

_NEGLIGIBLE = 1e-6
"""Constraints violated by no more than this in all are taken to hold, as no cut could tell the master otherwise."""


@dataclass(frozen=True)
class Extras:
    """What a shard is to send back besides costs and the makings of cuts."""

    duals: bool = False
    dual_hashes: bool = False
    decisions: bool = False


@dataclass(frozen=True, eq=False)
class ShardResult:
    """The relaxed subproblems' results at one x. NaN is what is unknown because some case has no feasible recourse."""

    costs: Floats
    """The cost of each case."""
    heights: Floats
    """For optimality cuts: the cost of each group and piece."""
    dual_terms: Floats
    """For each group, what `Recourse.gradients` turns into the slopes of those cuts."""
    infeasible: Ints
    """The cases that get feasibility cuts."""
    violations: Floats
    """For those cuts: the least violation of each such case and piece."""
    violation_dual_terms: Floats
    duals: Floats | None
    dual_hashes: Hashes | None
    """Equal for cases with equal duals."""
    decisions: Floats | None

    @classmethod
    def concatenated(cls, results: list["ShardResult"]) -> "ShardResult":
        """The results of consecutive shards as one."""
        tables: dict[str, Any] = {}
        for field in fields(cls):
            pieces = [getattr(result, field.name) for result in results]
            tables[field.name] = None if pieces[0] is None else np.concatenate(pieces)
        starts = np.cumsum([0, *(len(result.costs) for result in results[:-1])])
        tables["infeasible"] += np.repeat(starts, [len(result.infeasible) for result in results])
        return cls(**tables)


@dataclass(frozen=True, eq=False)
class Shard:
    """The subproblems of some `cases` of `source`, with solvers that stay loaded between passes."""

    recourse: Recourse
    source: Combinations
    cases: range
    group_starts: Ints
    """Where each group begins among the cases."""
    shares: Floats
    """The probability of each case within its group."""
    solver: SolverName
    keeps_bases: bool
    keeps_solutions: bool
    """Whether it remembers the solutions at the last x, which is often asked about again."""

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the loaded models, which cannot travel and are made again on arrival."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def solve_relaxed(self, x: Floats, weights: Floats | None, extras: Extras, limits: Limits) -> ShardResult:
        """Solve the relaxed recourse. A group's cut is the mean of its cases' cuts, or their sum under `weights`."""
        variants, products = self._variants_at(x)
        solved = self._last_solved.pop(x.tobytes(), None)
        if solved is None:
            self._last_solved.clear()
            batch = self._solvers["relaxed"].solve(variants, lambda: limits, _MOST_INFEASIBLE)
            solved = batch, self._least_violations(variants, products, batch, limits)
        if self.keeps_solutions:
            self._last_solved[x.tobytes()] = solved
        batch, violations = solved
        weights = (self.shares if weights is None else weights)[:, None]
        return ShardResult(
            batch.objectives,
            np.add.reduceat(weights * self._costs_by_piece(variants, batch), self.group_starts),
            np.add.reduceat(weights * self.recourse.dual_terms(batch.duals, products), self.group_starts),
            *violations,
            batch.duals if extras.duals else None,
            hash_entries(batch.duals.astype(np.float32).astype(float)).sum(axis=1) if extras.dual_hashes else None,
            batch.values if extras.decisions else None,
        )

    def solve_integer(self, x: Floats, limits: Limits) -> tuple[Floats, Floats, Floats]:
        """Solve the recourse with its integers: each case's cost, bound and decisions. Infinite if one has none."""
        relaxed, _ = self._variants_at(x)
        variants = replace(relaxed, common=replace(relaxed.common, integer=self.recourse.problem.integer))
        batch = self._solvers["integer"].solve(variants, lambda: limits, 1)
        bounds = batch.objectives.copy()
        for case, solution in batch.inexact.items():
            if solution.status not in ("optimal", "infeasible"):
                raise SolveError("a subproblem", solution)
            bounds[case] = solution.bound
        fractions = np.abs(batch.values.round() - batch.values) * variants.common.integer
        sizes = abs(variants.common.matrix)
        if (fractions @ sizes.T > ROUNDING_TOL * (1 + np.abs(batch.values) @ sizes.T)).any():
            raise SolveError("a subproblem", f"it has {NEARLY_INTEGER}")
        unknown = np.isnan(batch.objectives)
        return np.where(unknown, np.inf, batch.objectives), np.where(unknown, np.inf, bounds), batch.values

    @cached_property
    def _solvers(self) -> dict[str, BatchSolver]:
        kinds = ("relaxed", "elastic", "integer")
        return {kind: BatchSolver(self.solver, self.keeps_bases and kind == "relaxed") for kind in kinds}

    @cached_property
    def _last_solved(self) -> dict[bytes, tuple[BatchSolution, tuple[Ints, Floats, Floats]]]:
        return {}

    @cached_property
    def _variants_at_zero(self) -> tuple[ProblemBatch, Floats]:
        values = self.source.take(np.arange(self.cases.start, self.cases.stop))
        return self.recourse.variants(values), self.recourse.linking_products.at(values)

    def _variants_at(self, x: Floats) -> tuple[ProblemBatch, Floats]:
        """The subproblem of each case at x, and each case's uncertain coefficients of x."""
        variants, products = self._variants_at_zero
        if len(self.source.tables) > 1:
            del self.__dict__["_variants_at_zero"]  # combinations are streamed
        return self.recourse.at_first_stage(x, variants, products), products

    def _costs_by_piece(self, variants: ProblemBatch, batch: BatchSolution) -> Floats:
        if self.recourse.pieces == 1:
            return batch.objectives[:, None]
        by_column = batch.values * variants.common.cost
        by_column[:, variants.columns] = batch.values[:, variants.columns] * variants.costs
        by_piece = by_column @ selection_matrix(self.recourse.column_pieces, self.recourse.pieces)
        return np.asarray(by_piece + 0 * batch.objectives[:, None])  # NaN where the objective is

    def _least_violations(
        self, variants: ProblemBatch, products: Floats, batch: BatchSolution, limits: Limits
    ) -> tuple[Ints, Floats, Floats]:
        """The cases that get feasibility cuts, the least violation of each by piece, and its dual terms."""
        height, width = variants.common.matrix.shape
        for solution in batch.inexact.values():
            if solution.status != "infeasible":
                raise SolveError("a subproblem", solution)
        cases = infeasible = np.array(sorted(batch.inexact), dtype=np.int64)
        if not len(cases):
            return cases, np.empty((0, self.recourse.pieces)), np.empty((0, height + products.shape[1]))
        elastic = variants.elastic(np.arange(height))
        least = self._solve_or_raise("elastic", elastic.take(cases), limits)
        if (least.objectives <= _NEGLIGIBLE).all():
            self._solve_within_tolerance(variants, elastic, batch, limits)
            cases = np.array(sorted(batch.inexact), dtype=np.int64)
            if not len(cases):
                return self._least_violations(variants, products, batch, limits)
        elif variants.only_rhs_varies:  # then the same duals prove more about the case that lies furthest out
            cases = np.unique(np.argmin(least.duals[:, variants.rows] @ variants.shifts.T, axis=1))
        if not np.array_equal(cases, infeasible):
            least = self._solve_or_raise("elastic", elastic.take(cases), limits)
        slack_pieces = selection_matrix(np.tile(self.recourse.row_pieces, 2), self.recourse.pieces)
        by_piece = least.values[:, width:] @ slack_pieces
        return cases, np.asarray(by_piece), self.recourse.dual_terms(least.duals, products[cases])

    def _solve_within_tolerance(
        self, variants: ProblemBatch, elastic: ProblemBatch, batch: BatchSolution, limits: Limits
    ) -> None:
        """Fill in the unsolved cases, with their constraints loosened by what they lack.

        It stops at the first case whose violation is not negligible, which is then the batch's only infeasible one.
        """
        batch.inexact.clear()
        common = variants.common
        for case in np.flatnonzero(np.isnan(batch.objectives)):
            least = self._solve_or_raise("elastic", elastic.take(np.array([case])), limits)
            if least.objectives[0] > _NEGLIGIBLE:
                batch.inexact[int(case)] = Solution("infeasible")
                return
            below, above = np.split(2 * least.values[0, len(common.cost) :], 2)
            loosened = replace(common, row_lower=common.row_lower - below, row_upper=common.row_upper + above)
            solved = self._solve_or_raise("relaxed", replace(variants.take(np.array([case])), common=loosened), limits)
            batch.objectives[case] = solved.objectives[0]
            batch.values[case] = solved.values[0]
            batch.duals[case] = solved.duals[0]

    def _solve_or_raise(self, kind: str, variants: ProblemBatch, limits: Limits) -> BatchSolution:
        batch = self._solvers[kind].solve(variants, lambda: limits, 1)
        if batch.inexact:
            raise SolveError("a subproblem", next(iter(batch.inexact.values())))
        return batch
