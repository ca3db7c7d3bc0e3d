"""SDDP's main loop, and when it stops."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hedgewatt.algorithms.sddp.passes import Today, Trainer
from hedgewatt.algorithms.sddp.upper_bound import Lessons, Paths, UpperBound, is_small, nodes_of, survey, sweep
from hedgewatt.plans.sddp import CutPool
from hedgewatt.solvers.protocol import Limits, Stop, relative_gap

LEAST_GAP = 1e-9
_STALL_ITERATIONS, _STALL_RISE = 20, 1e-4
"""The bound has stalled when it rises by less than that share, and less than the gap, in so many iterations."""

_BATCH, _BATCHES = 8, 5
_FEWEST_PATHS, _MOST_PATHS, _SURVEY_SOLVES = 32, 500, 50_000
"""A survey that accepts a policy has as many paths as these solves allow, within those limits."""


@dataclass(eq=False)
class SddpLoop:
    """`today`, `pools`, `appraisal` and `paths` always belong together, whenever the search is stopped."""

    trainer: Trainer
    neutral: bool
    """Whether the aim is the mean. Drawn paths say nothing of a nested risk."""
    today: Today | None = None
    pools: list[CutPool] = field(default_factory=list)
    appraisal: UpperBound | None = None
    paths: Paths | None = None
    bound: float = -math.inf
    _due: float = 0

    def run(self, limits: Limits, iterations: int | None, tell: Callable[["SddpLoop"], None]) -> Stop:
        """Train until a rule stops it, and say which."""
        trainer, bounds, small = self.trainer, list[float](), is_small(self.trainer.chain)
        last, gap = trainer.iterations + (iterations or math.inf), max(limits.gap, LEAST_GAP)
        self._due = nodes_of(trainer.chain) / 2 if small else _FEWEST_PATHS * self._path_solves(quick=False)
        warned = False
        while True:
            today = self._look(limits)
            bounds.append(self.bound)
            tell(self)
            if trainer.iterations >= last:
                return Stop.ITERATION_LIMIT
            earlier = bounds[-_STALL_ITERATIONS - 1] if len(bounds) > _STALL_ITERATIONS else -math.inf
            stalled = relative_gap(self.bound, earlier) <= min(gap, _STALL_RISE)
            due = stalled or (trainer.solves >= self._due and (small or self.neutral))
            if due and today.bound > -math.inf:
                reason, lessons = (
                    self._sweep(today, gap, limits) if small else self._survey(today, gap, limits, stalled)
                )
                if reason is Stop.BOUND_STALLED and self.neutral and not warned:
                    warned, bounds = True, bounds[-_STALL_ITERATIONS // 2 :]  # the survey may have found what is amiss
                elif reason:
                    return reason
                before = list(trainer.pools)
                for lesson in lessons:
                    trainer.learn(*lesson)
                if (small or stalled) and all(old is new for old, new in zip(before, trainer.pools, strict=True)):
                    return Stop.BOUND_STALLED  # only rounding is left
                today = self._look(limits)
            trainer.iterate(today, limits)

    def settle(self, limits: Limits) -> None:
        """Appraise the policy of a search that was stopped from outside, as well as the time allows."""
        assert self.today is not None
        if is_small(self.trainer.chain):
            self.appraisal, self.paths, _ = sweep(self.trainer, self.today, limits)
            return
        estimates, enough = np.empty(0), self._enough(quick=True)
        while self.neutral and len(estimates) < enough:
            count = max(len(estimates) // 2, 2 * _BATCH)
            estimates = np.append(estimates, survey(self.trainer, self.today, count, limits, quick=True)[0])
            self.appraisal = UpperBound.of(estimates)

    def _path_solves(self, quick: bool) -> int:
        stages = zip(self.trainer.chain.stages, self.trainer.planes, strict=True)
        return sum(2 if quick and planes is not None else 1 + len(stage.outcomes) for stage, planes in stages)

    def _enough(self, quick: bool) -> int:
        return int(np.clip(_SURVEY_SOLVES // self._path_solves(quick), _FEWEST_PATHS, _MOST_PATHS))

    def _look(self, limits: Limits) -> Today:
        today = self.trainer.today(limits)
        self.today, self.pools, self.appraisal, self.paths = today, list(self.trainer.pools), None, None
        self.bound = max(self.bound, today.bound)
        return today

    def _sweep(self, today: Today, gap: float, limits: Limits) -> tuple[Stop | None, Lessons]:
        self.appraisal, self.paths, lessons = sweep(self.trainer, today, limits)
        self._due = self.trainer.solves + nodes_of(self.trainer.chain) / 2
        return Stop.GAP if relative_gap(self.appraisal.value, self.bound) <= gap else None, lessons

    def _survey(self, today: Today, gap: float, limits: Limits, stalled: bool) -> tuple[Stop | None, Lessons]:
        """It gives up as soon as the mean itself misses the gap, and accepts only after enough paths.

        After a stall it solves every outcome along its paths.
        """
        trainer, start, estimates, lessons = self.trainer, self.trainer.solves, np.empty(0), Lessons()
        enough = self._enough(quick=not stalled)
        while True:
            more, learnt = survey(trainer, today, max(enough // _BATCHES, _BATCH), limits, quick=not stalled)
            estimates, lessons = np.append(estimates, more), lessons + learnt
            if np.isinf((found := UpperBound.of(estimates)).value):
                return None, lessons
            self.appraisal = found if self.neutral else None
            met = self._gap(found.at_most(self.bound)) <= gap
            if met and len(estimates) >= enough:
                return Stop.STATISTICAL_GAP, lessons
            hopeless = self._gap(found.value) > gap or (len(estimates) >= enough and not met)
            if hopeless and (not stalled or len(estimates) >= _FEWEST_PATHS):
                self._due = trainer.solves + max(4 * (trainer.solves - start), trainer.solves / 8)
                return Stop.BOUND_STALLED if stalled else None, lessons

    def _gap(self, mean: float) -> float:
        return relative_gap(mean, self.bound) if self.neutral else math.inf
