"""A run of similar cases of one part: what a worker holds, and solves for each proposal of the master."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from hedgewatt.algorithms.recourse import Recourse
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.arrays import Floats, Hashes, Ints, hash_entries, picking
from hedgewatt.solvers.batch import BatchSolution, BatchSolver
from hedgewatt.solvers.choice import SolverName
from hedgewatt.solvers.protocol import NEARLY_WHOLE, Limits, Solution
from hedgewatt.solvers.tolerances import ROUNDED
from hedgewatt.solvers.variants import Variants
from hedgewatt.uncertainty.combinations import Combinations

_MOST_INFEASIBLE = 8
"""A shard stops at this many cases without a feasible recourse: their cuts will move the master anyway."""

_NEGLIGIBLE = 1e-6
"""Rows that break by no more than this in all are taken to hold, as no cut could tell the master otherwise."""


@dataclass(frozen=True)
class Wanted:
    """What to send back besides costs and cuts."""

    duals: bool = False
    marks: bool = False
    decisions: bool = False


@dataclass(frozen=True, eq=False)
class Tangents:
    """For each group or case: the height of each piece at the proposal, and the `pulls` that give their slopes."""

    heights: Floats
    pulls: Floats


@dataclass(frozen=True, eq=False)
class Reply:
    """NaN stands for what is unknown because some case has no feasible recourse."""

    costs: Floats
    tangents: Tangents
    infeasible: Ints
    violations: Tangents
    duals: Floats | None
    marks: Hashes | None
    """Equal for cases with equal duals."""
    decisions: Floats | None


@dataclass(frozen=True, eq=False)
class Shard:
    recourse: Recourse
    source: Combinations
    cases: range
    starts: Ints
    """Where each group begins among the cases."""
    shares: Floats
    solver: SolverName
    keeps_bases: bool
    keeps_answers: bool
    """To the last proposal, which is often asked about again."""

    def __getstate__(self) -> dict[str, Any]:
        """Loaded models cannot travel, and are made again on arrival."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def linear(self, today: Floats, weights: Floats | None, wanted: Wanted, limits: Limits) -> Reply:
        """Solve the relaxed recourse. A group's tangent is its cases' mean, or their sum under `weights`."""
        variants, products = self._after(today)
        if (solved := self._last.pop(today.tobytes(), None)) is None:
            self._last.clear()
            answers = self._series["linear"].solve(variants, lambda: limits, _MOST_INFEASIBLE)
            solved = answers, *self._violations(variants, products, answers, limits)
        if self.keeps_answers:
            self._last[today.tobytes()] = solved
        answers, infeasible, violations = solved
        weights = (self.shares if weights is None else weights)[:, None]
        tables = self._by_piece(variants, answers), self.recourse.pulls(answers.duals, products)
        tangents = Tangents(*(np.add.reduceat(weights * table, self.starts) for table in tables))
        return Reply(
            answers.objectives,
            tangents,
            infeasible,
            violations,
            answers.duals if wanted.duals else None,
            hash_entries(answers.duals.astype(np.float32).astype(float)).sum(axis=1) if wanted.marks else None,
            answers.values if wanted.decisions else None,
        )

    def whole(self, today: Floats, limits: Limits) -> tuple[Floats, Floats, Floats]:
        """Solve the recourse with its integers: each case's cost, bound and decisions. Infinite if one has none."""
        variants = self.recourse.with_integers(self._after(today)[0])
        answers = self._series["whole"].solve(variants, lambda: limits, 1)
        bounds = answers.objectives.copy()
        for case, solution in answers.inexact.items():
            if solution.status not in ("optimal", "infeasible"):
                raise SolveError("a subproblem", solution)
            bounds[case] = solution.bound
        nudges, sizes = (
            np.abs(answers.values.round() - answers.values) * variants.common.integer,
            abs(variants.common.matrix),
        )
        if (nudges @ sizes.T > ROUNDED * (1 + np.abs(answers.values) @ sizes.T)).any():
            raise SolveError("a subproblem", f"it has {NEARLY_WHOLE}")
        unknown = np.isnan(answers.objectives)
        return np.where(unknown, np.inf, answers.objectives), np.where(unknown, np.inf, bounds), answers.values

    @cached_property
    def _series(self) -> dict[str, BatchSolver]:
        return {
            name: BatchSolver(self.solver, self.keeps_bases and name == "linear")
            for name in ("linear", "elastic", "whole")
        }

    @cached_property
    def _last(self) -> dict[bytes, tuple[BatchSolution, Ints, Tangents]]:
        return {}

    @cached_property
    def _listed(self) -> tuple[Variants, Floats]:
        values = self.source.take(np.arange(self.cases.start, self.cases.stop))
        return self.recourse.variants(values), self.recourse.linking_products.at(values)

    def _after(self, today: Floats) -> tuple[Variants, Floats]:
        variants, products = self._listed
        if len(self.source.tables) > 1:
            del self.__dict__["_listed"]  # combinations are streamed
        return self.recourse.after(today, variants, products), products

    def _by_piece(self, variants: Variants, answers: BatchSolution) -> Floats:
        if self.recourse.pieces == 1:
            return answers.objectives[:, None]
        spent = answers.values * variants.common.cost
        spent[:, variants.columns] = answers.values[:, variants.columns] * variants.costs
        return self._summed(spent, self.recourse.column_pieces) + 0 * answers.objectives[:, None]

    def _summed(self, table: Floats, pieces: Ints) -> Floats:
        return np.asarray(table @ picking(pieces, self.recourse.pieces))

    def _violations(
        self, variants: Variants, products: Floats, answers: BatchSolution, limits: Limits
    ) -> tuple[Ints, Tangents]:
        """The cases to cut off, each with the tangent of its least violation."""
        height, width = variants.common.matrix.shape
        for solution in answers.inexact.values():
            if solution.status != "infeasible":
                raise SolveError("a subproblem", solution)
        cases = np.array(sorted(answers.inexact), dtype=np.int64)
        if not len(cases):
            return cases, Tangents(np.empty((0, self.recourse.pieces)), np.empty((0, height + products.shape[1])))
        elastic = variants.elastic(np.arange(height))
        tried, least = cases, self._surely("elastic", elastic.take(cases), limits)
        if (least.objectives <= _NEGLIGIBLE).all():
            self._forgive(variants, elastic, answers, limits)
            if not (cases := np.array(sorted(answers.inexact), dtype=np.int64)).size:
                return self._violations(variants, products, answers, limits)
        elif variants.only_shifted:  # then the same duals prove more about the case that lies furthest out
            cases = np.unique(np.argmin(least.duals[:, variants.rows] @ variants.shifts.T, axis=1))
        if not np.array_equal(cases, tried):
            least = self._surely("elastic", elastic.take(cases), limits)
        heights = self._summed(least.values[:, width:], np.tile(self.recourse.row_pieces, 2))
        return cases, Tangents(heights, self.recourse.pulls(least.duals, products[cases]))

    def _forgive(self, variants: Variants, elastic: Variants, answers: BatchSolution, limits: Limits) -> None:
        """Solve the open cases with their rows moved by what they lack, until one lacks more than a trifle."""
        answers.inexact.clear()
        common = variants.common
        for case in np.flatnonzero(np.isnan(answers.objectives)):
            least = self._surely("elastic", elastic.take(np.array([case])), limits)
            if least.objectives[0] > _NEGLIGIBLE:
                answers.inexact[int(case)] = Solution("infeasible")
                return
            lift, drop = np.split(2 * least.values[0, len(common.cost) :], 2)
            wider = replace(common, row_lower=common.row_lower - lift, row_upper=common.row_upper + drop)
            found = self._surely("linear", replace(variants.take(np.array([case])), common=wider), limits)
            answers.objectives[case], answers.values[case] = found.objectives[0], found.values[0]
            answers.duals[case] = found.duals[0]

    def _surely(self, series: str, variants: Variants, limits: Limits) -> BatchSolution:
        answers = self._series[series].solve(variants, lambda: limits, 1)
        if answers.inexact:
            raise SolveError("a subproblem", next(iter(answers.inexact.values())))
        return answers
