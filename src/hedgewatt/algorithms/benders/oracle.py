"""The Benders oracle: it has all the subproblems solved at a first-stage x, and returns the cost of x and the cuts."""

import itertools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.benders.cuts import NO_ESTIMATE, BendersCuts
from hedgewatt.algorithms.benders.parts import Part
from hedgewatt.algorithms.benders.subproblems import Extras, Shard, ShardResult
from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.arrays import Floats, Hashes, Ints, Sparse, sparse
from hedgewatt.solvers.choice import SolverName
from hedgewatt.solvers.protocol import Limits
from hedgewatt.workers import Workers

Result = TypeVar("Result")

_SHARDS_PER_PART = 16
_SMALLEST_SHARD = 10_000
_LARGEST_SHARD = 2_000_000
"""The two limits on the size of a shard, in rows and columns over all its cases."""

_KEEP_BASES_UP_TO = 500_000_000
"""Up to this many rows and columns in all the cases of a part, each case's basis is remembered."""

_KEEP_SOLUTIONS_UP_TO = 30_000_000
"""Up to this many, its last solution is remembered too."""


@dataclass(frozen=True, eq=False)
class OracleResult:
    """The cost of x and its cuts. The objective is infinite if some scenario has no feasible recourse."""

    objective: float
    cuts: list[BendersCuts]
    dual_hashes: list[Hashes | None]
    """For each part, if they were asked for: a hash of each case's duals."""


@dataclass(frozen=True, eq=False)
class PlanCosts:
    """The cost of x with all the integers of the recourse. `bound` allows for the subproblems' gaps."""

    objective: float
    bound: float
    costs: Floats
    """The total cost of each scenario."""
    decisions: list[Floats]
    """The recourse decisions of each part, with a row for each case."""


class Oracle:
    """Evaluates first-stage decisions on all scenarios, through shards that stay on the workers."""

    def __init__(self, two_stage: TwoStage, solver: SolverName, workers: Workers) -> None:
        self._two_stage = two_stage
        self._workers = workers
        self._spans = [(part, span) for part in two_stage.parts for span in _spans(part, workers.least_tasks)]
        self._shards = workers.hold([_shard(part, span, solver) for part, span in self._spans])
        self._busy = threading.Lock()  # branch and bound that was interrupted may still be asking, from its own thread
        self._conflicting = {part: set() if part.recourse.convex else {0} for part in two_stage.parts}
        self.weights = two_stage.scenarios.probabilities
        """The weights of the scenarios at the last x that was feasible."""

    def conflicting_scenarios(self) -> Ints:
        """A scenario for each case that has given a feasibility cut, or that the master holds."""
        scenarios = [[0]]
        for part, cases in self._conflicting.items():
            scenarios.append(np.unique(part.case_of, return_index=True)[1][sorted(cases)].tolist())
        return np.unique(np.concatenate(scenarios)).astype(np.int64)

    def evaluate_relaxed(self, x: Floats, limits: Limits, hash_duals: bool = False) -> OracleResult:
        """Make one pass over the scenarios at x, with any integers of the recourse relaxed."""
        two_stage = self._two_stage
        results = self._solve_relaxed(x, None, Extras(duals=two_stage.keeps_duals, dual_hashes=hash_duals), limits)
        costs = two_stage.uncertain_costs(x, [result.costs for result in results])
        point = two_stage.padded(x)
        by_part = list(zip(two_stage.parts, results, strict=True))
        cuts = [self._feasibility_cuts(point, part, result) for part, result in by_part if len(result.infeasible)]
        if not two_stage.single_cut:
            cuts += [self._optimality_cuts(point, part, result) for part, result in by_part]
        if np.isnan(costs).any():
            return OracleResult(math.inf, cuts, [None] * len(results))
        self.weights = weights = two_stage.weights(costs)
        if two_stage.single_cut:
            cuts.append(self._single_cut(x, weights, costs, limits))
        elif two_stage.weigh is not None:
            for part, result in by_part:
                point[part.estimates] = result.heights
            cuts.append(self.risk_cut(point))
        objective = two_stage.certain_cost(x) + float(weights @ costs)
        return OracleResult(objective, cuts, [result.dual_hashes for result in results])

    def evaluate_integer(self, x: Floats, limits: Limits, keep_decisions: bool) -> PlanCosts:
        """Make one pass over the scenarios at x, with the integers of the recourse. It gives no cuts."""
        two_stage = self._two_stage
        if two_stage.integer_recourse:
            by_part = self._run(Shard.solve_integer, [(x, limits)] * len(self._spans))
            costs, bounds, values = (
                [np.concatenate([shard[field] for shard in shards]) for shards in by_part] for field in range(3)
            )
        else:
            results = self._solve_relaxed(x, None, Extras(decisions=keep_decisions), limits)
            costs = bounds = [np.nan_to_num(result.costs, nan=np.inf) for result in results]
            values = [result.decisions for result in results if result.decisions is not None]
        upper = two_stage.certain_cost(x) + two_stage.uncertain_costs(x, costs)
        lower = two_stage.certain_cost(x) + two_stage.uncertain_costs(x, bounds)
        if np.isinf(upper).any():
            return PlanCosts(math.inf, math.inf, upper, [])
        objective = float(two_stage.weights(upper) @ upper)
        return PlanCosts(objective, float(two_stage.weights(lower) @ lower), upper, values)

    def risk_cut(self, point: Floats) -> BendersCuts:
        """The cut that makes the master's weighted cost right, if its estimates at `point` are."""
        two_stage = self._two_stage
        estimated = [point[part.estimates].sum(axis=1) for part in two_stage.parts]
        costs = two_stage.uncertain_costs(point[: two_stage.first_size], estimated)
        weights = two_stage.weights(costs)
        slopes = two_stage.padded(two_stage.direct_cost(weights)[0])
        for part in two_stage.parts:
            slopes[part.estimates] = np.bincount(part.case_of, weights)[:, None]
        multipliers = sp.csr_array((1, two_stage.multiplier_offsets[-1]))
        return _cut_on_weighted_cost(point[: two_stage.width], weights @ costs, slopes, multipliers)

    def _run(self, function: Callable[..., Result], arguments: list[tuple[Any, ...]]) -> list[list[Result]]:
        """Call the function on each shard with its own arguments, and group the results by part."""
        tasks = [(shard, *rest) for shard, rest in zip(self._shards, arguments, strict=True)]
        with self._busy:
            results = list(zip(self._spans, self._workers.run(function, tasks), strict=True))
        return [[result for (owner, _), result in results if owner is part] for part in self._two_stage.parts]

    def _solve_relaxed(self, x: Floats, weights: Floats | None, extras: Extras, limits: Limits) -> list[ShardResult]:
        """Solve the relaxed subproblems, and return one result for each part."""
        parts = self._two_stage.parts
        by_case = {} if weights is None else {part: np.bincount(part.case_of, weights) for part in parts}
        arguments = [(x, by_case[part][span] if by_case else None, extras, limits) for part, span in self._spans]
        return [ShardResult.concatenated(results) for results in self._run(Shard.solve_relaxed, arguments)]

    def _optimality_cuts(self, point: Floats, part: Part, result: ShardResult) -> BendersCuts:
        """A cut for each group and piece, but for the groups in which some case has no feasible recourse."""
        cases = np.arange(len(part.cases))
        multipliers = self._multipliers(part, part.group_of, cases, result.duals, part.shares)
        slopes = part.recourse.gradients(result.dual_terms)
        cuts = BendersCuts.tangent(point, result.heights.ravel(), slopes, part.estimates.ravel(), multipliers)
        return cuts.where(~np.isnan(cuts.lower))

    def _feasibility_cuts(self, point: Floats, part: Part, result: ShardResult) -> BendersCuts:
        """A cut for each infeasible case and each of its pieces that is violated."""
        count = len(result.infeasible)
        self._conflicting[part].update(result.infeasible.tolist())
        duals = result.violation_dual_terms[:, : len(part.rows)] if self._two_stage.keeps_duals else None
        multipliers = self._multipliers(part, np.arange(count), result.infeasible, duals, np.ones(count))
        heights = result.violations.ravel()
        slopes = part.recourse.gradients(result.violation_dual_terms)
        cuts = BendersCuts.tangent(point, heights, slopes, np.full(len(heights), NO_ESTIMATE), multipliers)
        return cuts.where(heights > 0)

    def _single_cut(self, x: Floats, weights: Floats, costs: Floats, limits: Limits) -> BendersCuts:
        """One cut for all scenarios. The weights are known only once all costs are, so the shards are asked again."""
        two_stage = self._two_stage
        slopes = two_stage.padded(two_stage.direct_cost(weights)[0])
        by_part = [np.empty(0)]
        results = self._solve_relaxed(x, weights, Extras(duals=two_stage.keeps_duals), limits)
        for part, result in zip(two_stage.parts, results, strict=True):
            slopes[: len(x)] += part.recourse.gradients(result.dual_terms.sum(axis=0, keepdims=True)).sum(axis=0)
            if result.duals is not None:
                by_part.append((np.bincount(part.case_of, weights)[:, None] * result.duals).ravel())
        multipliers = sp.csr_array(np.concatenate(by_part)[None])
        return _cut_on_weighted_cost(two_stage.padded(x), weights @ costs, slopes, multipliers)

    def _multipliers(self, part: Part, groups: Ints, cases: Ints, duals: Floats | None, shares: Floats) -> Sparse:
        """The multipliers of the cuts of some `groups`, which are numbered from 0 in ascending order.

        Row k of `duals` belongs to `cases[k]`, and goes into the cuts of `groups[k]` with the factor `shares[k]`.
        """
        offsets = self._two_stage.multiplier_offsets
        shape = (int(groups[-1] + 1) * part.recourse.pieces, int(offsets[-1]))
        if duals is None:
            return sp.csr_array(shape)
        k, rows = np.nonzero(duals)
        cuts = groups[k] * part.recourse.pieces + part.recourse.row_pieces[rows]
        places = offsets[self._two_stage.parts.index(part)] + cases[k] * duals.shape[1] + rows
        return sparse(shares[k] * duals[k, rows], cuts, places, shape)


def _cut_on_weighted_cost(point: Floats, height: Floats, slopes: Floats, multipliers: Sparse) -> BendersCuts:
    last_column = np.array([len(point) - 1])
    return BendersCuts.tangent(point, np.array([height]), sp.csr_array(slopes[None]), last_column, multipliers)


def _spans(part: Part, least: int) -> list[slice]:
    """The cases of each of a part's shards. No group is divided between two."""
    most = part.size if part.recourse.problem.integer.any() else part.size // _SMALLEST_SHARD
    count = max(min(max(_SHARDS_PER_PART, least), most), math.ceil(part.size / _LARGEST_SHARD))
    edges = np.searchsorted(part.group_of, np.unique(np.linspace(0, part.groups, count + 1).astype(int)))
    return [slice(start, stop) for start, stop in itertools.pairwise(edges.tolist())]


def _shard(part: Part, span: slice, solver: SolverName) -> Shard:
    source, cases = part.cases.window(span.start, span.stop)
    group_starts = np.flatnonzero(np.diff(part.group_of[span], prepend=-1))
    keeps_bases, keeps_solutions = part.size <= _KEEP_BASES_UP_TO, part.size <= _KEEP_SOLUTIONS_UP_TO
    return Shard(part.recourse, source, cases, group_starts, part.shares[span], solver, keeps_bases, keeps_solutions)
