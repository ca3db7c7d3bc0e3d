"""The L-shaped method (Van Slyke and Wets 1969) on the master's relaxation, within its present bounds.

Left alone, the master's proposals leap from one extreme to another. From a good start they are held in a
box around the best point (Linderoth and Wright 2003). Otherwise each is drawn part of the way back to that
point, which gives a bound at every pass (in-out; Ben-Ameur and Neto 2007).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hedgewatt.algorithms.benders.master import BendersMaster
from hedgewatt.algorithms.benders.oracle import Oracle
from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.arrays import Floats
from hedgewatt.solvers.protocol import Limits, Solution, relative_gap

_FIRST_RADIUS = 0.03
"""Of the box, as a share of each decision's size plus the mean size."""

_WIDEST = 1e8
"""A box that has to grow beyond this is taken as a sign that the problem is unbounded."""

_SHRINK = 1.5
"""The most that it shrinks at once. The first steps fail for want of cuts, and a small box is slow to regrow."""

_MOST_REWEIGHINGS = 30

_NOISE = 1e-6
"""A gap that no cut can close counts as closed up to this share of the objective, like a solver's tolerance."""


def within(gap: float, objective: float, bound: float) -> bool:
    return relative_gap(objective, bound) <= gap


def only_noise(objective: float, bound: float) -> bool:
    return objective - bound <= _NOISE * max(abs(objective), 1) and math.isfinite(objective)


@dataclass
class LShapedLoop:
    """`point` is the best proposal so far. `bound` is infinite if there can be none."""

    stage: TwoStage
    master: BendersMaster
    oracle: Oracle
    limits: Limits
    tell: Callable[["LShapedLoop"], bool]
    point: Floats | None = None
    objective: float = math.inf
    bound: float = -math.inf
    _radius: float = math.inf
    _reach: float = 0.5
    _setbacks: int = 0
    _judged_last: bool = False
    _last: Floats = field(default_factory=lambda: np.empty(0))

    def start_at(self, today: Floats, boxed: bool) -> None:
        self.point = np.clip(today, self.master.lower, self.master.upper)
        verdict = self.oracle.judge(self.point, self.limits, self.master.splitting)
        self.master.add(verdict.cuts)
        self.master.split(verdict.marks)
        self.objective, self._radius = verdict.objective, _FIRST_RADIUS if boxed else math.inf

    def converge(self, gap: float, cutoff: float = math.inf) -> None:
        """Go on until the gap is closed, the bound reaches `cutoff`, or `tell` says that it is enough."""
        while not self.tell(self) and (model := self._minimum(gap, cutoff)) is not None:
            if not self._step(model):
                if not only_noise(self.objective, self.bound):
                    raise SolveError("the master", "its cuts have stopped having effect")
                break
        self.tell(self)

    def _step(self, model: Solution) -> bool:
        """Judge one proposal and learn from it. False if there is nothing left to learn."""
        assert model.values is not None
        values, boxed = model.values[: self.stage.width], math.isfinite(self._radius)
        proposal = target = values[: len(self.stage.today)]
        repeated = np.array_equal(values, self._last)
        if self.point is not None and math.isfinite(self.objective) and not boxed and not repeated:
            proposal = self.point + self._reach * (target - self.point)
        verdict = self.oracle.judge(proposal, self.limits, self.master.splitting)
        self.master.prune(values)
        learnt = self.master.learn(verdict.cuts, values) + self.master.split(verdict.marks)

        gain = self.objective - verdict.objective if math.isfinite(verdict.objective) else -math.inf
        if boxed:
            self._resize(target, gain, self.objective - model.objective)
        self._reach = min(1.2 * self._reach, 1) if gain > 0 else max(0.8 * self._reach, 0.1)
        if gain > 0:
            self.point, self.objective, self._setbacks = proposal, verdict.objective, 0

        # The master's own point was judged last time too, and the cuts made there did not move it.
        stuck = repeated and self._judged_last and gain <= 0
        self._last, self._judged_last = values, proposal is target
        if boxed and gain <= 0 and (stuck or not learnt):  # the box has no more to give
            self._radius, self._last = math.inf, values[:0]
            return True
        return not stuck

    def _minimum(self, gap: float, cutoff: float) -> Solution | None:
        """The master's next solution, or None when there is no need for one."""
        while True:
            boxed = math.isfinite(self._radius)
            model = self._solve_master(self._box()) if boxed else Solution("no-plan")
            # Even a trifle is worth a step. Widening the box for more would lead far out where the model is flat.
            promising = model.values is not None and not within(gap / 1000, self.objective, model.objective)
            if promising and self._on_edge(model) and not within(gap, self.objective, model.objective):
                return model
            free = self._solve_master(None)
            if free.status != "unbounded":
                self.bound = max(self.bound, free.objective)
                if self.bound >= cutoff or within(gap, self.objective, self.bound):
                    return None
                if not boxed:
                    return free
            if promising:
                return model
            self._widen(4)

    def _solve_master(self, box: tuple[Floats, Floats] | None) -> Solution:
        """Under risk, the master's own estimates may call for other weights. Finding them needs no subproblem."""
        for rounds_left in reversed(range(_MOST_REWEIGHINGS)):
            found = self.master.solve(self.limits, box)
            if found.status not in ("optimal", "infeasible", "unbounded"):
                raise SolveError("the master", found)
            learns = self.stage.weigh is not None and self.stage.envelope is None and not self.stage.pooled
            if found.values is None or not learns or not rounds_left:
                break
            cut = self.oracle.reweighed(found.values)
            trifle = 0.05 * (self.objective - found.objective)
            if not cut.broken(found.values)[0] or cut.excess(found.values)[0] < trifle:
                break
            self.master.add([cut])
        return found

    def _box(self) -> tuple[Floats, Floats]:
        centre = np.clip(0, self.master.lower, self.master.upper) if self.point is None else self.point
        return centre - self._radius * self._units, centre + self._radius * self._units

    @property
    def _units(self) -> Floats:
        sizes = np.zeros(len(self.stage.today)) if self.point is None else np.abs(self.point)
        return np.asarray(sizes + (sizes[sizes > 0].mean() if sizes.any() else 1))

    def _distance(self, today: Floats) -> float:
        lower, upper = self._box()
        return float((np.abs(today - (lower + upper) / 2) / self._units).max(initial=0))

    def _on_edge(self, model: Solution) -> bool:
        return model.values is not None and self._distance(model.values[: len(self.stage.today)]) > 0.999 * self._radius

    def _widen(self, factor: float) -> None:
        self._radius = self._radius * factor if math.isfinite(self._radius) else _FIRST_RADIUS
        if (self._radius * self._units).max(initial=self._radius) > _WIDEST:
            raise SolveError("the master", Solution("unbounded"))

    def _resize(self, proposal: Floats, gain: float, promised: float) -> None:
        if not math.isfinite(gain):
            return
        if gain > promised / 2 and self._distance(proposal) > 0.999 * self._radius:
            self._widen(2)
        elif gain < 0 < promised:
            self._setbacks += 1
            if (excess := -gain / promised) > (1 if self._setbacks >= 3 else 3):
                self._radius, self._setbacks = (
                    max(self._distance(proposal), self._radius / 10) / min(excess, _SHRINK),
                    0,
                )
