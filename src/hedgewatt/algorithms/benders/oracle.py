"""Putting one proposal to all the scenarios, and turning their replies into its cost and into cuts."""

import itertools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.benders.cuts import NO_OWNER, BendersCuts
from hedgewatt.algorithms.benders.parts import Part
from hedgewatt.algorithms.benders.subproblems import Reply, Shard, Tangents, Wanted
from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.arrays import Floats, Hashes, Ints, Sparse, sparse
from hedgewatt.solvers.choice import SolverName
from hedgewatt.solvers.protocol import Limits
from hedgewatt.workers import Workers

Result = TypeVar("Result")

_SHARDS = 16
_SMALLEST, _LARGEST = 10_000, 2_000_000
"""Rows and columns over all the cases of a shard."""

_MOST_STATUSES, _MOST_ANSWERS = 500_000_000, 30_000_000
"""Up to this many rows and columns in all, each case's basis is remembered; and its last solution too."""


@dataclass(frozen=True, eq=False)
class OracleResult:
    """The objective is infinite if some scenario has no feasible recourse."""

    objective: float
    cuts: list[BendersCuts]
    marks: list[Hashes | None]


@dataclass(frozen=True, eq=False)
class Operated:
    """What follows from one proposal with every integer whole. `bound` allows for the subproblems' gaps."""

    objective: float
    bound: float
    costs: Floats
    decisions: list[Floats]
    """By part, one row for each case."""


class Oracle:
    def __init__(self, stage: TwoStage, solver: SolverName, workers: Workers) -> None:
        self._stage, self._team = stage, workers
        self._spans = [(part, span) for part in stage.parts for span in _spans(part, workers.least_tasks)]
        self._shards = workers.hold([_shard(part, span, solver) for part, span in self._spans])
        self._busy = threading.Lock()  # a tree search that was interrupted may still be asking, from its own thread
        self._blamed: dict[Part, set[int]] = {part: set() if part.recourse.convex else {0} for part in stage.parts}
        self.weights = stage.scenarios.probabilities
        """Of the scenarios, at the last proposal that was feasible."""

    def suspects(self) -> Ints:
        """A scenario for each case that has cut a proposal off, or that the master holds."""
        firsts = (np.unique(part.which, return_index=True)[1][sorted(cases)] for part, cases in self._blamed.items())
        return np.unique(np.concatenate([[0], *firsts])).astype(np.int64)

    def judge(self, today: Floats, limits: Limits, marks: bool = False) -> OracleResult:
        """With the recourse relaxed, if it has integers."""
        stage = self._stage
        replies = self._ask(today, None, Wanted(duals=stage.priced, marks=marks), limits)
        costs = stage.uncertain_costs(today, [reply.costs for reply in replies])
        point = np.append(today, np.zeros(stage.width - len(today)))
        cuts = [self._feasibility(point, at, reply) for at, reply in enumerate(replies) if len(reply.infeasible)]
        cuts += [] if stage.pooled else [self._optimality(point, at, reply) for at, reply in enumerate(replies)]
        if np.isnan(costs).any():
            return OracleResult(math.inf, cuts, [None] * len(replies))
        weights = self.weights = stage.weights(costs)
        if stage.pooled:
            cuts.append(self._pooled(point, weights, costs, limits))
        elif stage.weigh is not None:
            for part, reply in zip(stage.parts, replies, strict=True):
                point[part.estimates] = reply.tangents.heights
            cuts.append(self.reweighed(point))
        return OracleResult(
            stage.certain_cost(today) + float(weights @ costs), cuts, [reply.marks for reply in replies]
        )

    def reweighed(self, point: Floats) -> BendersCuts:
        """The cut that makes the master's weighted cost right, if its estimates at `point` are."""
        stage, count = self._stage, len(self._stage.today)
        costs = stage.uncertain_costs(point[:count], [point[part.estimates].sum(axis=1) for part in stage.parts])
        weights, slopes = stage.weights(costs), np.zeros(stage.width)
        slopes[:count] = stage.direct_cost(weights)[0]
        for part in stage.parts:
            slopes[part.estimates] = np.bincount(part.which, weights)[:, None]
        return self._on_weighted_cost(
            point[: stage.width], float(weights @ costs), slopes, sp.csr_array((1, stage.offsets[-1]))
        )

    def operate(self, today: Floats, limits: Limits, decisions: bool) -> Operated:
        stage = self._stage
        if stage.program.integer[stage.program.recourse].any():
            answers = self._by_part(Shard.whole, [(today, limits)] * len(self._spans))
            costs, bounds, values = ([np.concatenate([one[at] for one in own]) for own in answers] for at in range(3))
        else:
            replies = self._ask(today, None, Wanted(decisions=decisions), limits)
            costs = bounds = [np.nan_to_num(reply.costs, nan=np.inf) for reply in replies]
            values = [reply.decisions for reply in replies if reply.decisions is not None]
        upper, lower = (stage.certain_cost(today) + stage.uncertain_costs(today, own) for own in (costs, bounds))
        if np.isinf(upper).any():
            return Operated(math.inf, math.inf, upper, [])
        return Operated(float(stage.weights(upper) @ upper), float(stage.weights(lower) @ lower), upper, values)

    def _by_part(self, function: Callable[..., Result], arguments: list[tuple[Any, ...]]) -> list[list[Result]]:
        tasks = [(shard, *own) for shard, own in zip(self._shards, arguments, strict=True)]
        with self._busy:
            results = list(zip(self._spans, self._team.run(function, tasks), strict=True))
        return [[result for (owner, _), result in results if owner is part] for part in self._stage.parts]

    def _ask(self, today: Floats, weights: Floats | None, wanted: Wanted, limits: Limits) -> list[Reply]:
        """One reply for each part."""
        parts = self._stage.parts
        by_case = {} if weights is None else {part: np.bincount(part.which, weights) for part in parts}
        arguments = [(today, by_case[part][span] if by_case else None, wanted, limits) for part, span in self._spans]
        return [_joined(replies) for replies in self._by_part(Shard.linear, arguments)]

    def _optimality(self, point: Floats, at: int, reply: Reply) -> BendersCuts:
        part = self._stage.parts[at]
        traces = self._traces(at, part.group_of, part.groups, np.arange(len(part.cases)), reply.duals, part.shares)
        cuts = self._cuts(point, part, reply.tangents, part.estimates.ravel(), traces)
        return cuts.take(np.flatnonzero(~np.isnan(cuts.lower)))

    def _feasibility(self, point: Floats, at: int, reply: Reply) -> BendersCuts:
        part, cases, heights = self._stage.parts[at], reply.infeasible, reply.violations.heights
        self._blamed[part].update(cases.tolist())
        duals = reply.violations.pulls[:, : len(part.rows)] if self._stage.priced else None
        traces = self._traces(at, np.arange(len(cases)), len(cases), cases, duals, np.ones(len(cases)))
        cuts = self._cuts(point, part, reply.violations, np.full(heights.size, NO_OWNER), traces)
        return cuts.take(np.flatnonzero(heights.ravel() > 0))

    def _pooled(self, point: Floats, weights: Floats, costs: Floats, limits: Limits) -> BendersCuts:
        """The weights are known only once all the costs are, so the shards are asked a second time."""
        stage, count = self._stage, len(self._stage.today)
        slopes, traces = np.zeros(stage.width), [np.empty(0)]
        slopes[:count] = stage.direct_cost(weights)[0]
        replies = self._ask(point[:count], weights, Wanted(duals=stage.priced), limits)
        for part, reply in zip(stage.parts, replies, strict=True):
            slopes[:count] += part.recourse.gradients(reply.tangents.pulls.sum(axis=0, keepdims=True)).sum(axis=0)
            traces += [] if reply.duals is None else [(np.bincount(part.which, weights)[:, None] * reply.duals).ravel()]
        return self._on_weighted_cost(point, float(weights @ costs), slopes, sp.csr_array(np.concatenate(traces)[None]))

    def _on_weighted_cost(self, point: Floats, height: float, slopes: Floats, traces: Sparse) -> BendersCuts:
        return BendersCuts.tangent(
            point, np.array([height]), sp.csr_array(slopes[None]), np.array([len(point) - 1]), traces
        )

    def _cuts(self, point: Floats, part: Part, tangents: Tangents, owners: Ints, traces: Sparse) -> BendersCuts:
        return BendersCuts.tangent(
            point, tangents.heights.ravel(), part.recourse.gradients(tangents.pulls), owners, traces
        )

    def _traces(self, at: int, groups: Ints, count: int, cases: Ints, duals: Floats | None, shares: Floats) -> Sparse:
        """Row k of `duals` is of `cases[k]`, and goes into the cuts of `groups[k]` with its share."""
        recourse, offsets = self._stage.parts[at].recourse, self._stage.offsets
        shape = (count * recourse.pieces, int(offsets[-1]))
        if duals is None:
            return sp.csr_array(shape)
        own, rows = np.nonzero(duals)
        cuts, places = groups[own] * recourse.pieces + recourse.row_pieces[rows], cases[own] * duals.shape[1] + rows
        return sparse(shares[own] * duals[own, rows], cuts, offsets[at] + places, shape)


def _spans(part: Part, least: int) -> list[slice]:
    """Runs of whole groups."""
    numbers = len(part.cases) * part.recourse.size
    hard = part.recourse.problem.integer.any()
    count = max(min(max(_SHARDS, least), numbers if hard else numbers // _SMALLEST), math.ceil(numbers / _LARGEST))
    edges = np.searchsorted(part.group_of, np.unique(np.linspace(0, part.groups, count + 1).astype(int)))
    return [slice(start, stop) for start, stop in itertools.pairwise(edges.tolist())]


def _shard(part: Part, span: slice, solver: SolverName) -> Shard:
    starts, numbers = np.flatnonzero(np.diff(part.group_of[span], prepend=-1)), len(part.cases) * part.recourse.size
    keeps = numbers <= _MOST_STATUSES, numbers <= _MOST_ANSWERS
    return Shard(part.recourse, *part.cases.window(span.start, span.stop), starts, part.shares[span], solver, *keeps)


def _joined(replies: list[Reply]) -> Reply:
    def stacked(tables: list[Any]) -> Any:
        return None if tables[0] is None else np.concatenate(tables)

    def tangents(pieces: list[Tangents]) -> Tangents:
        return Tangents(stacked([own.heights for own in pieces]), stacked([own.pulls for own in pieces]))

    starts = np.cumsum([0, *(len(reply.costs) for reply in replies)])
    return Reply(
        stacked([reply.costs for reply in replies]),
        tangents([reply.tangents for reply in replies]),
        stacked([start + reply.infeasible for start, reply in zip(starts, replies, strict=False)]),
        tangents([reply.violations for reply in replies]),
        stacked([reply.duals for reply in replies]),
        stacked([reply.marks for reply in replies]),
        stacked([reply.decisions for reply in replies]),
    )
