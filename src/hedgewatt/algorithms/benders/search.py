"""The phases of Benders decomposition, in the order in which they run.

    continuous first stage:   a starting point, then the L-shaped loop
    with integers:            the L-shaped loop on the relaxation, for a lower bound;
                              rounding, for plans;
                              branch and bound on the master, if a gap is left

With integer recourse the first stage is binary, and a plan x_k with the cost v gets the integer L-shaped cut of
Laporte and Louveaux (1993). For a lower bound L, and the number d(x) of places where x differs from x_k, it is

    cost(x) >= v - (v - L) d(x)

Whatever ends the search, its incumbent has the best plan so far and a bound that is valid for all plans.
"""

import contextlib
import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.benders.cuts import NO_ESTIMATE, BendersCuts, as_rows
from hedgewatt.algorithms.benders.heuristics import solve_clustered, solve_typical_scenario
from hedgewatt.algorithms.benders.l_shaped import LShapedLoop, gap_is_noise
from hedgewatt.algorithms.benders.master import BendersMaster
from hedgewatt.algorithms.benders.oracle import Oracle, OracleResult
from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.algorithms.termination import Incumbent, SolveError
from hedgewatt.arrays import Floats
from hedgewatt.solvers.choice import SolverName, candidates, load
from hedgewatt.solvers.problem import Rows
from hedgewatt.solvers.protocol import Lazy, Limits, ProgressCallback, no_progress
from hedgewatt.workers import Workers

_ROUGH_SHARE = 0.4
"""The relaxation is first rounded at this share of the gap asked for."""

_FINE_SHARE = 0.15
"""It is rounded again at this share, to which any one plan is polished too."""

_LEAST_INTEGRALITY_GAP = 1e-3
"""Integers are taken to cost at least this gap, so their relaxation is never solved more finely than for it."""

CLUSTER_COUNTS = (8, 16)
"""The scenarios of the first clustered problem, and of a second if the first one's rounding is not good enough."""

_SAMPLE_ONE_IN = 10
_LARGEST_SAMPLE = 2000
_SAMPLE_GAP = 1e-3

_CONTRADICTION = 1e-5
"""A bound that passes a plan's cost by this share shows that rounding error has spoilt some cut."""

_LAZY_TOLERANCE = 2e-6
"""Branch and bound takes a constraint to hold within 1e-6, so it must not be asked to do better."""


@dataclass
class SavedCuts:
    """What the searches of one program and scenarios share when only their weights differ."""

    cuts: list[BendersCuts] = field(default_factory=list)
    point: Floats | None = None
    """The first-stage decisions from which the next search starts."""
    cutoff: float = math.inf
    """A search ends without a plan once it is clear that it cannot beat this objective."""


@dataclass(eq=False)
class BendersSearch:
    """One run of Benders decomposition. Throughout, x is a vector of first-stage decisions."""

    two_stage: TwoStage
    solver: SolverName
    workers: Workers
    limits: Limits
    progress: ProgressCallback = no_progress
    saved: SavedCuts = field(default_factory=SavedCuts)
    _passes_left: float = math.inf

    def __post_init__(self) -> None:
        self.master = BendersMaster(self.two_stage, self.solver)
        self.master.add_cuts(self.saved.cuts)
        self.oracle = Oracle(self.two_stage, self.solver, self.workers)
        self.incumbent = Incumbent[Floats](self.limits.gap, self.progress)
        self.subproblem_gap = _FINE_SHARE * min(self.limits.gap, 1e-4)  # for integer recourse
        self._integer = self.two_stage.program.integer[self.two_stage.first_columns]
        self._relaxed_results: dict[bytes, OracleResult] = {}
        self._integer_cuts_at: dict[bytes, list[BendersCuts]] = {}

    @property
    def done(self) -> bool:
        """Whether the bound proves that no plan exists, or that none is much better than the best or the cutoff."""
        to_beat = min(self.incumbent.objective, self.saved.cutoff)
        return self.incumbent.bound == math.inf or self.incumbent.closes_gap(to_beat)

    def save_cuts(self) -> None:
        """Save the cuts on single scenarios, which hold under any weights. Those on the weighted cost do not."""
        if not self.two_stage.integer_recourse:
            self.saved.cuts = [cuts.where(cuts.estimates != self.two_stage.width - 1) for cuts in self.master.cuts]
        if self.incumbent.objective < self.saved.cutoff:
            self.saved.point = self.incumbent.best

    def run(self, passes: float = math.inf) -> None:
        self._passes_left = passes
        if self.saved.point is not None and self.two_stage.envelope is not None:
            self.bound_by_master(self.limits)
            if self.done:
                return
        if self.two_stage.program.integer.any():
            self._solve_mixed_integer()
        else:
            self._solve_continuous()

    def bound_by_master(self, limits: Limits) -> None:
        """Raise the bound by one solve of the master without a trust region, since solves inside one prove nothing."""
        self.master.fix_integers(None)
        solution = self.master.solve(limits)
        if solution.status == "optimal" and solution.objective <= self.incumbent.objective:
            self.incumbent.raise_bound(solution.objective)

    def _solve_continuous(self) -> None:
        loop = self._loop(gives_plans=True, gives_bounds=True)
        start = self._solve_sample() if self.saved.point is None else self.saved.point
        if start is None:
            start = solve_typical_scenario(self.two_stage, self.solver, self.limits)
        good_start = start is not None
        if start is None:
            start, _ = solve_clustered(self.two_stage, self.oracle.weights, CLUSTER_COUNTS[0], self.solver, self.limits)
        if start is not None:
            loop.start_at(start, trust_region=good_start)
        loop.converge(self.limits.gap)

    def _solve_sample(self) -> Floats | None:
        """The best plan for a tenth of the scenarios, which is near the mark at a tenth of the cost of each pass."""
        scenarios = self.two_stage.scenarios
        size = min(len(scenarios) // _SAMPLE_ONE_IN, _LARGEST_SAMPLE)
        if size < 20 or sum(part.size for part in self.two_stage.parts) < tuning.BENDERS_SAMPLE_FROM_SIZE:
            return None
        sample = TwoStage.of(self.two_stage.program, scenarios.sample(size, self.limits.seed, self.oracle.weights))
        limits = replace(self.limits, gap=max(self.limits.gap, _SAMPLE_GAP))
        search = BendersSearch(sample, self.solver, self.workers, limits)
        with contextlib.suppress(SolveError):  # if it matters, the full problem will meet it again
            search.run()
        return search.incumbent.best

    def _solve_mixed_integer(self) -> None:
        relaxation = self._loop(gives_plans=False, gives_bounds=True)
        if self.two_stage.weigh is not None and not self.two_stage.single_cut:
            self._reweight_aggregates()
        for clusters, share in zip(CLUSTER_COUNTS, (_ROUGH_SHARE, _FINE_SHARE), strict=True):
            relaxed, rounded = solve_clustered(self.two_stage, self.oracle.weights, clusters, self.solver, self.limits)
            if rounded is not None and not self.two_stage.integer_recourse:  # whose cuts need a bound
                self._try_plan(rounded, polish=False)
            if relaxed is not None and relaxation.point is None:
                relaxation.start_at(relaxed, trust_region=False)
            relaxation.converge(share * max(self.limits.gap, _LEAST_INTEGRALITY_GAP))
            self.master.protect_cuts()
            if rounded is not None and not self.done:
                self._try_plan(rounded)
            if self.done:
                return
        if not self._integer.all() and math.isfinite(self._passes_left):
            raise SolveError("rounding", "it left too wide a gap")
        has_lazy_cuts = any("lazy" in solver.features for solver in candidates(self.solver))
        if has_lazy_cuts and self._integer.all() and len(self._integer):
            self._branch_and_bound(self.limits.gap / 2, self._lazy_cuts)  # branch and cut, in a single tree
        self._multi_tree()

    def _reweight_aggregates(self) -> None:
        """Make the clusters and the master's aggregates stand for the scenarios that will carry the weight under risk.

        Which those are shows already under the expected-value solution.
        """
        x, _ = solve_clustered(self.two_stage, self.oracle.weights, 1, self.solver, self.limits, rounding=False)
        if x is not None:
            self.oracle.evaluate_relaxed(x, self.limits)
            self.master.reweight_partitions(self.oracle.weights)

    def _loop(self, gives_plans: bool, gives_bounds: bool) -> LShapedLoop:
        """An L-shaped loop that reports to the incumbent.

        The points of a relaxation are not plans, and the bound with fixed integers does not hold for all plans.
        """

        def report(loop: LShapedLoop) -> bool:
            self._record(loop.point if gives_plans else None, loop.objective, loop.bound if gives_bounds else -math.inf)
            self._passes_left -= 1
            if self._passes_left < 0 and not self.done:
                raise SolveError("the master", "it converges too slowly")
            return self.done

        return LShapedLoop(self.two_stage, self.master, self.oracle, self.limits, report)

    def _record(self, x: Floats | None, objective: float = math.inf, bound: float = -math.inf) -> None:
        """Give the incumbent a plan, if there is one, and a bound. A bound above a plan's cost ends the search."""
        incumbent = self.incumbent
        if x is not None:
            incumbent.offer(x, objective)
        if max(incumbent.bound, bound) > incumbent.objective + _CONTRADICTION * max(abs(incumbent.objective), 1):
            incumbent.bound = -math.inf
            raise SolveError("the master", "its bound rules out a plan that exists")
        incumbent.raise_bound(bound)

    def _try_plan(self, values: Floats, polish: bool = True) -> None:
        """Evaluate a plan, and polish it to the best with the same integers. The master keeps the proof of that."""
        x = values[: len(self._integer)]
        x = np.where(self._integer, np.round(x), np.clip(x, self.master.lower, self.master.upper))
        self._linear_cuts(x)
        self._integer_cuts(x)
        if polish and not self._integer.all():
            self.master.fix_integers(x)
            loop = self._loop(gives_plans=True, gives_bounds=False)
            loop.move_to(x, self._relaxed_results[_key(x)].objective)
            loop.converge(_FINE_SHARE * self.limits.gap, cutoff=self.incumbent.objective)
            self.master.fix_integers(None)
        if polish:
            self.master.protect_cuts()

    def _multi_tree(self) -> None:
        """Solve the master with its integers, try its solution, and repeat."""
        tried: set[bytes] = set()
        finest, coarsest = self.limits.gap / 2, 0.01
        while not self.done:
            gap = max(finest, min(self.incumbent.gap / 4, coarsest))
            values = self._branch_and_bound(gap, None)
            if values is None or self.done:
                return
            integers = _key(np.round(values[: len(self._integer)][self._integer]))
            if integers not in tried:
                tried.add(integers)
                self._try_plan(values)
            elif gap > finest:
                coarsest = 0
            elif gap_is_noise(self.incumbent.objective, self.incumbent.bound):
                return
            else:
                raise SolveError("the master", "it keeps proposing the same plan")

    def _lazy_cuts(self, values: Floats) -> Rows | None:
        """The cuts that an integer solution of the master violates, or None if its estimates are right."""
        x = np.round(values[: len(self._integer)])
        for cuts_at in (self._linear_cuts, self._integer_cuts):
            violated = [cuts.where(cuts.violated(values, _LAZY_TOLERANCE)) for cuts in cuts_at(x)]
            if any(map(len, violated)):
                return as_rows(violated, len(values))
        return None

    def _branch_and_bound(self, gap: float, lazy: Lazy | None) -> Floats | None:
        """Solve the master with its integers, starting from the incumbent."""
        incumbent = self.incumbent
        instance = load(self.master.problem(), self.solver, lazy=lazy is not None, scale="cost")
        if incumbent.best is not None:
            self.master.fix_integers(incumbent.best)
            if (start := self.master.solve(self.limits).values) is not None:
                instance.set_mip_start(start)
            self.master.fix_integers(None)

        def report(_: float, bound: float) -> None:
            self.progress(incumbent.objective, max(incumbent.bound, bound))

        solution = instance.search(replace(self.limits, gap=gap), report, lazy)
        infeasible = solution.status == "infeasible" and incumbent.best is None
        self._record(None, bound=math.inf if infeasible else solution.bound)
        if solution.status != "optimal" and not self.done:
            raise SolveError("the master", solution)
        return solution.values

    def _linear_cuts(self, x: Floats) -> list[BendersCuts]:
        """Add the optimality and feasibility cuts of the relaxed recourse at x. Each x is evaluated only once."""
        if (key := _key(x)) not in self._relaxed_results:
            result = self.oracle.evaluate_relaxed(x, self.limits)
            if not self.two_stage.is_feasible(x):
                result = replace(result, objective=math.inf)
            self._relaxed_results[key] = result
            self._record(None if self.two_stage.integer_recourse else x, result.objective)
        self.master.add_cuts(self._relaxed_results[key].cuts)
        return self._relaxed_results[key].cuts

    def _integer_cuts(self, x: Floats) -> list[BendersCuts]:
        """Add the integer L-shaped cut at a binary x, since linear cuts fall short of an integer recourse.

        Where some scenario has no feasible recourse, it is the no-good cut d >= 1.
        """
        if not self.two_stage.integer_recourse:
            return []
        if (key := _key(x)) not in self._integer_cuts_at:
            exact = self.oracle.evaluate_integer(x, replace(self.limits, gap=self.subproblem_gap), keep_decisions=False)
            self._record(x if self.two_stage.is_feasible(x) else None, exact.objective)
            flips = self.two_stage.padded(1 - 2 * x)  # d(z) = flips @ z + sum(x)
            row, lower = flips, 1 - x.sum()
            if math.isfinite(exact.bound):
                master = self.two_stage.initial_master
                drop = max(exact.bound - min(self.incumbent.bound, self.incumbent.objective), 0)
                row, lower = master.cost + drop * flips, exact.bound - master.constant - drop * x.sum()
            multipliers = sp.csr_array((1, self.two_stage.multiplier_offsets[-1]))
            cut = BendersCuts(sp.csr_array(row[None]), np.array([lower]), np.array([NO_ESTIMATE]), multipliers)
            self._integer_cuts_at[key] = [cut]
            self.master.add_cuts([cut])
        return self._integer_cuts_at[key]


def _key(x: Floats) -> bytes:
    return (x + 0.0).tobytes()  # the sum turns -0.0 into 0.0
