"""Searching the independent parts of an integer problem side by side.

One tree over several parts has about the product of their nodes, so this pays even on one core.
"""

import math
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, components, marks, stacked, summing
from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import (
    FROM_OUTSIDE,
    Limits,
    ProgressCallback,
    Reason,
    Solution,
    Stop,
    relative_gap,
)
from hedgewatt.solvers.tolerances import HOLDS

_MOST_PARTS = 256

_ANY_PLAN, _LAST_SECONDS = 1e9, 5.0
"""After Ctrl-C, parts that have no plan yet get this gap and, together, this long."""


@dataclass(frozen=True, eq=False)
class Component:
    columns: Ints
    problem: Problem


def components_of(problem: Problem) -> list[Component]:
    """Those with a search to do, and one for the rest. None, unless there are several. A fixed column links nothing."""
    free, searched = problem.lower < problem.upper, problem.integer.copy()
    searched[problem.exclusive] = True
    if problem.bilinear is not None or np.count_nonzero(searched & free) < 2:
        return []
    pairs, width = len(problem.exclusive), len(free)
    cones = [summing(cone.owners, len(cone.lengths)) @ abs(cone.matrix) for cone in problem.cones]
    paired = marks(np.repeat(np.arange(pairs), 2), problem.exclusive.ravel(), (pairs, width))
    blocks = [problem.matrix, paired, *cones]
    links = stacked([[block] for block in blocks])
    moving = sp.csr_array(links.multiply(free))
    moving.eliminate_zeros()
    of_links, of_columns, count = components(moving)
    hard = np.bincount(of_columns, searched & free, count) > 0
    if not hard.any() or (hard.sum() == 1 and hard[of_columns[free]].all()):
        return []
    number = np.where(hard, (np.cumsum(hard) - 1) % _MOST_PARTS, -1)
    splits = np.cumsum([block.shape[0] for block in blocks])[:-1]
    parts = []
    for part in np.unique(number):
        own, held = number[of_columns] == part, number[of_links] == part
        columns = np.union1d(np.flatnonzero(own), links[np.flatnonzero(held)].indices)
        parts.append(Component(columns, _cut(problem, columns, own, np.split(held, splits))))
    return parts


def _cut(problem: Problem, columns: Ints, own: Bools, held: list[Bools]) -> Problem:
    rows, cones = np.flatnonzero(held[0]), []
    for cone, kept in zip(problem.cones, held[2:], strict=True):
        if len(lines := np.flatnonzero(kept[cone.owners])):
            matrix = cone.matrix[lines][:, columns]
            cones.append(replace(cone, matrix=matrix, offset=cone.offset[lines], sizes=cone.lengths[kept]))
    return Problem(
        cost=np.where(own, problem.cost, 0)[columns],
        lower=problem.lower[columns],
        upper=problem.upper[columns],
        integer=problem.integer[columns],
        matrix=problem.matrix[rows][:, columns],
        row_lower=problem.row_lower[rows],
        row_upper=problem.row_upper[rows],
        cones=tuple(cones),
        exclusive=np.searchsorted(columns, problem.exclusive[held[1]]),
        precise=problem.precise,
    )


def standing(problem: Problem, values: Floats | None) -> Solution:
    """`values` as a plan with no bound, if they are a solution."""
    if values is None or not problem.holds_at(values):
        return Solution("no-plan")
    nearest = problem.nearest(values)
    if not np.allclose(values, nearest, rtol=0, atol=HOLDS):
        return Solution("no-plan")
    return Solution("feasible", values, float(problem.cost @ values) + problem.constant)


def at_least(before: Solution, found: Solution) -> Solution:
    """What a search found, or the plan from before it if it was stopped with a worse one."""
    if found.status in ("no-plan", "feasible") and before.objective < found.objective:
        found = replace(before, status="feasible", bound=found.bound, reason=found.reason)
    if before.bound > found.bound:
        found = replace(found, bound=min(before.bound, found.objective))
    return found


def solve_components(
    problem: Problem,
    parts: list[Component],
    solver: SolverName,
    limits: Limits,
    watch: ProgressCallback,
    start: Floats | None,
) -> Solution:
    """Each part gets its share of the time, and then what the others left."""
    search = _Search(problem, parts, solver, watch, start)
    try:
        gap, chosen = limits.gap, [True] * len(parts)
        while any(chosen):
            search.round(replace(limits, gap=gap), chosen)
            if search.hopeful and any(found.reason is Stop.INTERRUPTED for found in search.found):
                raise KeyboardInterrupt  # a solver took it for itself
            if not search.hopeful or search.within(limits.gap) or not limits.seconds_left:
                break
            # Objectives of both signs leave the sum a wider gap than its parts.
            gap = limits.gap * search.cancellation if search.all_optimal else limits.gap
            chosen = search.open(gap)
    except KeyboardInterrupt:
        lacking = [found.values is None for found in search.found]
        search.round(replace(limits, gap=_ANY_PLAN).within(_LAST_SECONDS), lacking)
        return search.solution(limits.gap, Stop.INTERRUPTED)
    return search.solution(limits.gap)


class _Search:
    def __init__(
        self,
        problem: Problem,
        parts: list[Component],
        solver: SolverName,
        watch: ProgressCallback,
        start: Floats | None,
    ) -> None:
        self._problem, self._parts, self._solver, self._watch, self._start = problem, parts, solver, watch, start
        self.found = [standing(part.problem, None if start is None else start[part.columns]) for part in parts]
        self._asked = [math.inf] * len(parts)
        self._figures = np.array([[found.objective, found.bound] for found in self.found])
        self._lock = threading.Lock()

    @property
    def _totals(self) -> tuple[float, float]:
        constant = self._problem.constant
        return constant + sum(f.objective for f in self.found), constant + sum(f.bound for f in self.found)

    @property
    def hopeful(self) -> bool:
        return all(found.status in ("optimal", "feasible", "no-plan") for found in self.found)

    @property
    def all_optimal(self) -> bool:
        return all(found.status == "optimal" for found in self.found)

    @property
    def cancellation(self) -> float:
        return abs(self._totals[0]) / max(sum(abs(found.objective) for found in self.found), 1e-9) / 2

    def within(self, gap: float) -> bool:
        return relative_gap(*self._totals) <= gap

    def open(self, gap: float) -> list[bool]:
        return [
            found.reason is Stop.TIME_LIMIT or (asked > 1.5 * gap and relative_gap(found.objective, found.bound) > gap)
            for found, asked in zip(self.found, self._asked, strict=True)
        ]

    def round(self, limits: Limits, chosen: list[bool]) -> None:
        queue, stop = np.flatnonzero(chosen).tolist(), threading.Event()
        workers = max(min(limits.threads, len(queue)), 1)
        each = replace(limits, threads=limits.threads // workers, stop=stop)
        with ThreadPoolExecutor(workers) as pool:
            turns = [math.ceil((len(queue) - at) / workers) for at in range(len(queue))]
            running = [pool.submit(self._search, *task, each) for task in zip(queue, turns, strict=True)]
            try:
                while wait(running, timeout=0.2).not_done:
                    if not limits.seconds_left and limits.stop and limits.stop.is_set():
                        stop.set()
            finally:
                stop.set()
        for future in running:
            future.result()

    def _search(self, at: int, turns: int, limits: Limits) -> None:
        part, before = self._parts[at], self.found[at]
        if limits.stop and limits.stop.is_set():
            return
        instance = load(part.problem, self._solver)
        start = before.values if before.values is not None or self._start is None else self._start[part.columns]
        if start is not None and part.problem.integer.any():
            instance.suggest(start)
        found = instance.search(limits.within(limits.seconds_left / turns), lambda *figures: self._tell(at, *figures))
        self.found[at] = found = at_least(before, found)
        self._asked[at] = limits.gap
        self._tell(at, found.objective, found.bound)
        if (found.status in ("infeasible", "failed") or found.reason is Stop.INTERRUPTED) and limits.stop:
            limits.stop.set()

    def _tell(self, at: int, objective: float, bound: float) -> None:
        with self._lock:
            best, known = self._figures[at]
            self._figures[at] = min(best, objective), max(known, bound)
            self._watch(*(self._problem.constant + self._figures.sum(axis=0)).tolist())

    def solution(self, gap: float, reason: Reason | None = None) -> Solution:
        objective, bound = self._totals
        for status in ("infeasible", "failed", "no-plan", "unbounded"):
            for found in self.found:
                if found.status == status:
                    return replace(found, bound=bound, reason=reason or found.reason) if status == "no-plan" else found
        values = np.empty(len(self._problem.cost))
        for part, found in zip(self._parts, self.found, strict=True):
            values[part.columns] = found.values
        if self.within(gap) or (self.all_optimal and not reason):
            return Solution("optimal", values, objective, bound)
        reason = reason or max(
            (found.reason for found in self.found if found.reason), key=FROM_OUTSIDE.count, default=None
        )
        return Solution("feasible", values, objective, bound, reason=reason)
