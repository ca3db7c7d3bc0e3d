"""The whole search for today's decisions: the relaxation first, then rounding, then a tree.

Whatever ends it, it holds the best plan so far and a bound that is valid for all plans.
"""

import contextlib
import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.benders.cuts import NO_OWNER, BendersCuts, joined
from hedgewatt.algorithms.benders.heuristics import Guess, for_one_scenario, guess
from hedgewatt.algorithms.benders.l_shaped import LShapedLoop, only_noise, within
from hedgewatt.algorithms.benders.master import BendersMaster
from hedgewatt.algorithms.benders.oracle import Oracle, OracleResult
from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.arrays import Floats
from hedgewatt.solvers.choice import SolverName, candidates, load
from hedgewatt.solvers.problem import Rows
from hedgewatt.solvers.protocol import (
    Lazy,
    Limits,
    ProgressCallback,
    no_progress,
    relative_gap,
)
from hedgewatt.workers import Workers

_ROUGH, _FINE = 0.4, 0.15
"""Shares of the gap asked for: at which the relaxation is rounded, and to which any one plan is refined."""

_LEAST_ROUNDING = 1e-3
"""Integers are taken to cost at least this gap, so their relaxation is never solved more finely than for it."""

SKETCHES = (8, 16)
"""The scenarios in the first sketch, and in a second if its rounding is not good enough."""

_THINNING, _LARGEST_SAMPLE, _SAMPLE_GAP = 10, 2000, 1e-3
_WORTH_A_SAMPLE = 100_000
"""From this many rows and columns in all subproblems, a sample of the scenarios is solved first."""


_CONTRADICTION = 1e-5
"""A bound that passes a plan's cost by this share shows that rounding has spoilt some cut."""

_LAZY_TOLERANCE = 2e-6
"""A tree search takes a row to hold within 1e-6, so it must not be asked to do better."""


@dataclass
class SavedCuts:
    """What searches of one program and scenarios share when only their weights differ."""

    cuts: list[BendersCuts] = field(default_factory=list)
    point: Floats | None = None
    cutoff: float = math.inf
    """A search ends without a plan once it is clear that it cannot beat this."""


class BendersSearch:
    def __init__(
        self, stage: TwoStage, solver: SolverName, workers: Workers, limits: Limits, watch: ProgressCallback
    ) -> None:
        self.stage, self.master, self.oracle = stage, BendersMaster(stage, solver), Oracle(stage, solver, workers)
        self.best: Floats | None = None
        self.objective, self.bound = math.inf, -math.inf
        self.cutoff = math.inf
        self._inherited: Floats | None = None
        self._solver, self._team, self._limits, self._watch = solver, workers, limits, watch
        self._integer = stage.program.integer[stage.today]
        self._integer_recourse = bool(stage.program.integer[stage.program.recourse].any())
        self._passes_left = math.inf
        self._judged: dict[bytes, OracleResult] = {}
        self._learnt: dict[bytes, list[BendersCuts]] = {}
        self.exact_gap = _FINE * min(limits.gap, 1e-4)
        """For an integer recourse."""

    @property
    def done(self) -> bool:
        return self.bound == math.inf or within(self._limits.gap, min(self.objective, self.cutoff), self.bound)

    def inherit(self, pool: SavedCuts) -> None:
        self.master.add(pool.cuts)
        self._inherited, self.cutoff = pool.point, pool.cutoff

    def bequeath(self, pool: SavedCuts) -> None:
        """The cuts on single scenarios hold under any weights. Those on the weighted cost do not."""
        if not self._integer_recourse:
            pool.cuts = [cuts.take(np.flatnonzero(cuts.owners != self.stage.width - 1)) for cuts in self.master.cuts]
        pool.point = self.best if self.objective < self.cutoff else pool.point

    def run(self, impatient: bool = False) -> None:
        self._passes_left = tuning.BENDERS_MOST_PASSES if impatient else math.inf
        if self._inherited is not None and self.stage.envelope is not None:
            self.last_bound(self._limits)
            if self.done:
                return
        if self.stage.program.integer.any():
            self._with_integers()
            return
        descent = self._descent(plans=True, bounds=True)
        start = self._from_a_sample() if self._inherited is None else self._inherited
        start = for_one_scenario(self.stage, self._solver, self._limits) if start is None else start
        if start is not None:
            descent.start_at(start, boxed=True)
        elif (start := self._guess(SKETCHES[0]).relaxed) is not None:
            descent.start_at(start, boxed=False)
        descent.converge(self._limits.gap)

    def _guess(self, scenarios: int) -> Guess:
        return guess(self.stage, self.oracle.weights, scenarios, self._solver, self._limits)

    def _from_a_sample(self) -> Floats | None:
        """The best plan for a tenth of the scenarios is near the mark, at a tenth of the cost of each pass."""
        stage, size = self.stage, min(len(self.stage.scenarios) // _THINNING, _LARGEST_SAMPLE)
        if size < 20 or sum(len(part.cases) * part.recourse.size for part in stage.parts) < _WORTH_A_SAMPLE:
            return None
        sample = TwoStage.of(stage.program, stage.scenarios.sample(size, self._limits.seed, self.oracle.weights))
        limits = replace(self._limits, gap=max(self._limits.gap, _SAMPLE_GAP))
        search = BendersSearch(sample, self._solver, self._team, limits, no_progress)
        with contextlib.suppress(SolveError):  # if it matters, the whole problem will meet it again
            search.run()
        return search.best

    def _with_integers(self) -> None:
        gap, relaxation = self._limits.gap, self._descent(plans=False, bounds=True)
        if self.stage.weigh is not None and not self.stage.pooled:
            self._lean()
        for scenarios, share in zip(SKETCHES, (_ROUGH, _FINE), strict=True):
            guessed = self._guess(scenarios)
            if guessed.rounded is not None and not self._integer_recourse:  # whose cuts need a bound
                self._try(guessed.rounded, refine=False)
            if guessed.relaxed is not None and relaxation.point is None:
                relaxation.start_at(guessed.relaxed, boxed=False)
            relaxation.converge(share * max(gap, _LEAST_ROUNDING))
            self.master.protect()
            if guessed.rounded is not None and not self.done:
                self._try(guessed.rounded)
            if self.done:
                return
        if not self._integer.all() and math.isfinite(self._passes_left):
            raise SolveError("rounding", "it left too wide a gap")
        lazy = any("lazy" in solver.features for solver in candidates(self._solver))
        if lazy and self._integer.all() and len(self._integer):
            self._one_tree()
        self._many_trees()

    def _lean(self) -> None:
        """Sketches and the master's copies should stand for the scenarios that will carry the weight.

        Which those are shows already under the plan for the mean.
        """
        if (start := guess(self.stage, self.oracle.weights, 1, self._solver, self._limits, False).relaxed) is not None:
            self.oracle.judge(start, self._limits)
            self.master.lean(self.oracle.weights)

    def last_bound(self, limits: Limits) -> None:
        """Steps inside a box prove nothing, so a search that was cut short asks the master once without one."""
        self.fix_integers(None)
        if (found := self.master.solve(limits)).status == "optimal" and found.objective <= self.objective:
            self.bound = max(self.bound, found.objective)

    def fix_integers(self, today: Floats | None) -> None:
        """In the master, at these values; or with None, free them."""
        first, count = self.stage.first_stage, len(self._integer)
        bounds = first if today is None else first.with_integers_at(np.resize(today, len(first.cost)))
        self.master.lower, self.master.upper = bounds.lower[:count], bounds.upper[:count]

    def _descent(self, plans: bool, bounds: bool) -> LShapedLoop:
        """It says whether its points are plans, and whether its bound holds for all plans."""

        def tell(descent: LShapedLoop) -> bool:
            self._note(descent.point if plans else None, descent.objective, descent.bound if bounds else -math.inf)
            self._passes_left -= 1
            if self._passes_left < 0 and not self.done:
                raise SolveError("the master", "it converges too slowly")
            return self.done

        return LShapedLoop(self.stage, self.master, self.oracle, self._limits, tell)

    def _note(self, today: Floats | None, objective: float, bound: float = -math.inf) -> None:
        if today is not None and objective < self.objective:
            self.best, self.objective = today, objective
        self.bound = max(self.bound, bound)
        if self.bound > self.objective + _CONTRADICTION * max(abs(self.objective), 1):
            self.bound = -math.inf
            raise SolveError("the master", "its bound rules out a plan that exists")
        self._watch(self.objective, self.bound)

    def _try(self, values: Floats, refine: bool = True) -> None:
        """Judge a plan, and refine it to the best with the same integers. The master keeps the proof of that."""
        today = values[: len(self._integer)]
        today = np.where(self._integer, np.round(today), np.clip(today, self.master.lower, self.master.upper))
        self._linear_cuts(today)
        self._exact_cuts(today)
        if refine and not self._integer.all():
            self.fix_integers(today)
            descent = self._descent(plans=True, bounds=False)
            descent.point, descent.objective = today, self._judged[(today + 0.0).tobytes()].objective
            descent.converge(_FINE * self._limits.gap, self.objective)
            self.fix_integers(None)
        if refine:
            self.master.protect()

    def _many_trees(self) -> None:
        """Solve the master with its integers, try its answer, and repeat."""
        tried: set[bytes] = set()
        finest, coarsest = self._limits.gap / 2, 0.01
        while not self.done:
            aim = max(finest, min(relative_gap(self.objective, self.bound) / 4, coarsest))
            if (values := self._search_master(aim, None)) is None or self.done:
                return
            if (key := (np.round(values[: len(self._integer)][self._integer]) + 0.0).tobytes()) not in tried:
                tried.add(key)
                self._try(values)
            elif aim > finest:
                coarsest = 0
            elif only_noise(self.objective, self.bound):
                return
            else:
                raise SolveError("the master", "it keeps proposing the same plan")

    def _one_tree(self) -> None:
        """Cut each whole solution off inside a single search, until its estimates are right."""

        def cuts_for(values: Floats) -> Rows | None:
            today = np.round(values[: len(self._integer)])
            for learn in (self._linear_cuts, self._exact_cuts):
                broken = [cuts.take(np.flatnonzero(cuts.broken(values, _LAZY_TOLERANCE))) for cuts in learn(today)]
                if any(map(len, broken)):
                    return joined(broken, len(values))
            return None

        self._search_master(self._limits.gap / 2, cuts_for)

    def _search_master(self, gap: float, lazy: Lazy | None) -> Floats | None:
        problem = self.master.problem()
        instance = load(problem, self._solver, lazy=lazy is not None, scale="cost")
        if self.best is not None:
            self.fix_integers(self.best)
            if (known := self.master.solve(self._limits).values) is not None:
                instance.suggest(known)
            self.fix_integers(None)
        found = instance.search(replace(self._limits, gap=gap), self._tell_bound, lazy)
        self._note(None, 0, math.inf if found.status == "infeasible" and self.best is None else found.bound)
        if found.status != "optimal" and not self.done:
            raise SolveError("the master", found)
        return found.values

    def _tell_bound(self, objective: float, bound: float) -> None:
        self._watch(self.objective, max(self.bound, bound))

    def _allowed(self, today: Floats) -> bool:
        """Making a nearly whole integer whole can break one of today's rows, if its coefficient is large."""
        return self.stage.first_stage.holds_at(np.append(today, np.zeros(self.stage.width - len(today))))

    def _linear_cuts(self, today: Floats) -> list[BendersCuts]:
        if (key := (today + 0.0).tobytes()) not in self._judged:
            verdict = self.oracle.judge(today, self._limits)
            verdict = self._judged[key] = verdict if self._allowed(today) else replace(verdict, objective=math.inf)
            self._note(None if self._integer_recourse else today, verdict.objective)
        self.master.add(self._judged[key].cuts)
        return self._judged[key].cuts

    def _exact_cuts(self, today: Floats) -> list[BendersCuts]:
        """Linear cuts fall short of an integer recourse. This one is exact at these binary decisions, and no
        more than the bound at any others (Laporte and Louveaux 1993)."""
        if not self._integer_recourse:
            return []
        if (key := (today + 0.0).tobytes()) not in self._learnt:
            operated = self.oracle.operate(today, replace(self._limits, gap=self.exact_gap), False)
            self._note(today if self._allowed(today) else None, operated.objective)
            first, flips = self.stage.first_stage, np.append(1 - 2 * today, np.zeros(self.stage.width - len(today)))
            row, lower = flips, 1 - today.sum()
            if math.isfinite(operated.bound):
                drop = max(operated.bound - min(self.bound, self.objective), 0)
                row, lower = first.cost + drop * flips, operated.bound - first.constant - drop * today.sum()
            traces = sp.csr_array((1, self.stage.offsets[-1]))
            self._learnt[key] = [BendersCuts(sp.csr_array(row[None]), np.array([lower]), np.array([NO_OWNER]), traces)]
            self.master.add(self._learnt[key])
        return self._learnt[key]
