"""Solving the independent components of an integer problem side by side.

One branch-and-bound tree over several components has about the product of their numbers of nodes, so this pays even
on one core.
"""

import math
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, components, count_matrix, stacked, summation_matrix
from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.problem import Cone, Problem
from hedgewatt.solvers.protocol import EXTERNAL_STOPS, Limits, ProgressCallback, Reason, Solution, Stop, relative_gap
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL

_MOST_COMPONENTS = 256
"""Beyond this number, several components are solved as one."""

_ANY_SOLUTION_GAP = 1e9
"""After Ctrl-C, the components without a solution are solved to this gap, which any solution meets."""

_SECONDS_AFTER_INTERRUPT = 5.0
"""The time that they get for it, together."""


@dataclass(frozen=True, eq=False)
class Component:
    """An independent subproblem, and the positions of its columns in the full problem."""

    columns: Ints
    problem: Problem


def components_of(problem: Problem) -> list[Component]:
    """Split a problem into the components that need branching, and one more for all the rest.

    The list is empty unless there are several. A fixed column links nothing.
    """
    free = problem.lower < problem.upper
    branched = problem.integer.copy()
    branched[problem.exclusive] = True
    if problem.bilinear is not None or np.count_nonzero(branched & free) < 2:
        return []
    pairs = len(problem.exclusive)
    cones = [summation_matrix(cone.owners, len(cone.lengths)) @ abs(cone.matrix) for cone in problem.cones]
    paired = count_matrix(np.repeat(np.arange(pairs), 2), problem.exclusive.ravel(), (pairs, len(free)))
    blocks = [problem.matrix, paired, *cones]
    links = stacked([[block] for block in blocks])
    free_links = sp.csr_array(links.multiply(free))
    free_links.eliminate_zeros()
    of_links, of_columns, count = components(free_links)
    hard = np.bincount(of_columns, branched & free, count) > 0
    if not hard.any() or (hard.sum() == 1 and hard[of_columns[free]].all()):
        return []
    groups = np.where(hard, (np.cumsum(hard) - 1) % _MOST_COMPONENTS, -1)
    splits = np.cumsum([block.shape[0] for block in blocks])[:-1]
    parts = []
    for group in np.unique(groups):
        own_columns, own_links = groups[of_columns] == group, groups[of_links] == group
        columns = np.union1d(np.flatnonzero(own_columns), links[np.flatnonzero(own_links)].indices)
        parts.append(Component(columns, _subproblem(problem, columns, own_columns, *np.split(own_links, splits))))
    return parts


def _subproblem(problem: Problem, columns: Ints, own: Bools, rows: Bools, pairs: Bools, *in_cones: Bools) -> Problem:
    """Restrict the problem to these columns, rows, exclusive pairs and cones.

    A fixed column can occur in several components, so only the `own` columns keep their cost.
    """
    cones = []
    for cone, kept in zip(problem.cones, in_cones, strict=True):
        entries = np.flatnonzero(kept[cone.owners])
        if len(entries):
            cones.append(Cone(cone.kind, cone.matrix[entries][:, columns], cone.offset[entries], cone.lengths[kept]))
    return Problem(
        cost=np.where(own, problem.cost, 0)[columns],
        lower=problem.lower[columns],
        upper=problem.upper[columns],
        integer=problem.integer[columns],
        matrix=problem.matrix[rows][:, columns],
        row_lower=problem.row_lower[rows],
        row_upper=problem.row_upper[rows],
        cones=tuple(cones),
        exclusive=np.searchsorted(columns, problem.exclusive[pairs]),
        precise=problem.precise,
    )


def start_as_solution(problem: Problem, values: Floats | None) -> Solution:
    """Return a MIP start as a feasible solution without a bound, or "no-plan" if it is missing or infeasible."""
    if values is None or not problem.is_satisfied_by(values):
        return Solution("no-plan")
    if not np.allclose(values, problem.rounded(values), rtol=0, atol=FEASIBILITY_TOL):
        return Solution("no-plan")
    return Solution("feasible", values, problem.objective_at(values))


def better_of(before: Solution, result: Solution) -> Solution:
    """Return a search's result with the better bound, and the earlier incumbent if it stopped with a worse one."""
    if result.status in ("no-plan", "feasible") and before.objective < result.objective:
        result = replace(before, status="feasible", bound=result.bound, reason=result.reason)
    if before.bound > result.bound:
        result = replace(result, bound=min(before.bound, result.objective))
    return result


def solve_components(
    problem: Problem,
    parts: list[Component],
    solver: SolverName,
    limits: Limits,
    progress: ProgressCallback,
    start: Floats | None,
) -> Solution:
    """Solve the components in rounds until their sum is within the gap.

    Each gets its share of the time, and in later rounds what the others have left.
    """
    search = _ComponentSearch(problem, parts, solver, progress, start)
    gap = limits.gap
    chosen = [True] * len(parts)
    try:
        while any(chosen):
            search.solve_round(replace(limits, gap=gap), chosen)
            if not search.all_have_status("optimal", "feasible", "no-plan"):
                break
            if any(result.reason is Stop.INTERRUPTED for result in search.results):
                raise KeyboardInterrupt  # a solver caught it first
            if relative_gap(*search.totals()) <= limits.gap or not limits.seconds_left:
                break
            # Objectives of both signs leave the sum a wider gap than its components.
            gap = limits.gap * search.cancellation() if search.all_have_status("optimal") else limits.gap
            chosen = search.unfinished(gap)
    except KeyboardInterrupt:
        unsolved = [result.values is None for result in search.results]
        search.solve_round(replace(limits, gap=_ANY_SOLUTION_GAP).within(_SECONDS_AFTER_INTERRUPT), unsolved)
        return search.solution(limits.gap, Stop.INTERRUPTED)
    return search.solution(limits.gap)


@dataclass(eq=False)
class _ComponentSearch:
    """The state of `solve_components`: the best result of each component so far."""

    problem: Problem
    parts: list[Component]
    solver: SolverName
    progress: ProgressCallback
    start: Floats | None

    def __post_init__(self) -> None:
        self._starts = [None if self.start is None else self.start[part.columns] for part in self.parts]
        self.results = list(map(start_as_solution, (part.problem for part in self.parts), self._starts))
        self._requested_gaps = [math.inf] * len(self.parts)
        self._reported = np.array([[result.objective, result.bound] for result in self.results])
        self._lock = threading.Lock()

    def totals(self) -> tuple[float, float]:
        """Return the objective and the bound of the full problem."""
        objective = self.problem.constant + sum(result.objective for result in self.results)
        return objective, self.problem.constant + sum(result.bound for result in self.results)

    def all_have_status(self, *statuses: str) -> bool:
        return all(result.status in statuses for result in self.results)

    def cancellation(self) -> float:
        """Return the factor by which to tighten the components' gaps, with a margin of two, where objectives cancel."""
        return abs(self.totals()[0]) / max(sum(abs(result.objective) for result in self.results), 1e-9) / 2

    def unfinished(self, gap: float) -> list[bool]:
        """Return which components ran out of time, or miss `gap` and were last asked for a clearly wider one."""
        return [
            result.reason is Stop.TIME_LIMIT
            or (last > 1.5 * gap and relative_gap(result.objective, result.bound) > gap)
            for result, last in zip(self.results, self._requested_gaps, strict=True)
        ]

    def solve_round(self, limits: Limits, chosen: list[bool]) -> None:
        """Solve the chosen components once each, sharing out the threads."""
        queue = np.flatnonzero(chosen).tolist()
        stop = threading.Event()
        workers = max(min(limits.threads, len(queue)), 1)
        each = replace(limits, threads=limits.threads // workers, stop=stop)
        with ThreadPoolExecutor(workers) as pool:
            turns = [math.ceil((len(queue) - at) / workers) for at in range(len(queue))]
            running = [pool.submit(self._solve_one, *task, each) for task in zip(queue, turns, strict=True)]
            try:
                while wait(running, timeout=0.2).not_done:
                    if limits.stop and limits.stop.is_set():
                        stop.set()
            finally:
                stop.set()
        for future in running:
            future.result()

    def _solve_one(self, at: int, turns: int, limits: Limits) -> None:
        """Solve component `at`. It shares the time that is left with `turns` - 1 more on the same thread."""
        if limits.stop and limits.stop.is_set():
            return
        before = self.results[at]
        instance = load(self.parts[at].problem, self.solver)
        start = self._starts[at] if before.values is None else before.values
        if start is not None and self.parts[at].problem.integer.any():
            instance.set_mip_start(start)
        result = instance.search(limits.within(limits.seconds_left / turns), lambda *pair: self._report(at, *pair))
        self.results[at] = result = better_of(before, result)
        self._requested_gaps[at] = limits.gap
        self._report(at, result.objective, result.bound)
        if (result.status in ("infeasible", "failed") or result.reason is Stop.INTERRUPTED) and limits.stop:
            limits.stop.set()

    def _report(self, at: int, objective: float, bound: float) -> None:
        with self._lock:
            best_objective, best_bound = self._reported[at]
            self._reported[at] = min(best_objective, objective), max(best_bound, bound)
            self.progress(*(self.problem.constant + self._reported.sum(axis=0)).tolist())

    def solution(self, gap: float, reason: Reason | None = None) -> Solution:
        """Assemble the solution of the full problem. A component without a solution decides its status."""
        objective, bound = self.totals()
        for status in ("infeasible", "failed", "no-plan", "unbounded"):
            for result in self.results:
                if result.status == status == "no-plan":
                    return replace(result, bound=bound, reason=reason or result.reason)
                if result.status == status:
                    return result
        values = np.empty(len(self.problem.cost))
        for part, result in zip(self.parts, self.results, strict=True):
            values[part.columns] = result.values
        if relative_gap(objective, bound) <= gap or (self.all_have_status("optimal") and not reason):
            return Solution("optimal", values, objective, bound)
        reasons = (result.reason for result in self.results if result.reason)
        reason = reason or max(reasons, key=EXTERNAL_STOPS.count, default=None)
        return Solution("feasible", values, objective, bound, reason=reason)
