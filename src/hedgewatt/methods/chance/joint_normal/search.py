"""The order in which a plan under joint normal constraints is searched for.

A first pass measures on few points, and the second starts from its best plans, measured again on many. Integers are
handled by outer approximation (Duran and Grossmann 1986). A search can exploit the points that it measures on, so its
plan is checked on others, and moved towards a safer one if it falls short.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.methods.chance.joint_normal.hyperplanes import cheapen, widen
from hedgewatt.methods.chance.joint_normal.master import HyperplaneMaster, Point
from hedgewatt.methods.chance.joint_normal.probability import ProbabilityOracle, afresh, tolerance
from hedgewatt.methods.chance.joint_normal.rectangles import HIGHEST_LEVEL, Rectangle, index_of, level_of
from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import (
    Limits,
    ProgressCallback,
    Solution,
    Stop,
    relative_gap,
)

_ROUGH_GAP, _MOST_SPARE, _CARRIED = 1e-4, 4.5, 8
_COARSE = 0.005
"""An index with a greater error is not worth a gap that is much smaller than what that error costs."""

_NEAR_HIGHEST = 1e-4
"""How near to the highest probability a search for it comes."""


class JointNormalSearch:
    def __init__(
        self, problem: Problem, rectangles: list[Rectangle], solver: SolverName, limits: Limits, watch: ProgressCallback
    ) -> None:
        self._problem, self._solver, self._limits, self._watch = problem, solver, limits, watch
        self._master = HyperplaneMaster(problem, rectangles, solver, limits.for_search())
        self._discrete = bool(problem.features & {"integer", "exclusive"})
        self._floor = 0.0
        """What a plan must have to spare."""
        self._best = Solution("no-plan")
        self._safer: Floats | None = None
        """A plan with the integers of the best, and more to spare."""
        self._highest: float | None = None

    def cheapest(self) -> Solution:
        found = self._guarded(lambda: self._passes(widening=False))
        return self._guarded(lambda: self._confirmed(found)) if found.values is not None else found

    def safest(self, cheapen: bool) -> tuple[Solution, float | None]:
        """The highest level, and with `cheapen` the best plan that comes near it. There is one rectangle."""
        return self._guarded(lambda: self._safest(cheapen)), self._highest

    def _guarded(self, work: Callable[[], Solution]) -> Solution:
        try:
            found = work()
        except KeyboardInterrupt:
            found = Solution("no-plan", reason=Stop.INTERRUPTED)
        if found.status in ("no-plan", "failed") and self._best.values is not None:
            return replace(self._best, status="feasible", reason=found.reason)
        return found

    def _safest(self, cheapen: bool) -> Solution:
        found, (rectangle,) = self._passes(widening=True), self._master.rectangles
        if found.values is None:
            return replace(found, bound=-math.inf)
        self._best = safest = Solution(found.status, found.values, self._cost(found.values), reason=found.reason)
        value, error = self._afresh(rectangle, found.values)
        self._highest = level_of(rectangle.target - found.objective)
        self._highest = min(self._highest, value + error) if self._highest < value + 2 * error else value
        if found.status != "optimal" or not cheapen:
            return safest
        given_up = max(_NEAR_HIGHEST, 2 * error, min(0.02 * (1 - self._highest), 3 * _NEAR_HIGHEST))
        level = min(max(self._highest - given_up, 0.99 * self._highest), HIGHEST_LEVEL)
        self._floor, self._safer = index_of(level) - rectangle.target, found.values
        self._master.restart([])
        self._master.measure(found.values)
        cheaper = self._confirmed(self._passes(widening=False))
        if cheaper.status == "infeasible":
            return safest
        # The probability is what was asked for. A cost that its error leaves unsettled has no bound worth stating.
        return (
            replace(cheaper, status="optimal", bound=-math.inf, reason=None)
            if cheaper.reason is Stop.INTEGRATION_ERROR
            else cheaper
        )

    def _passes(self, widening: bool) -> Solution:
        master = self._master
        rough = self._step(widening, max(self._limits.gap, _ROUGH_GAP), whole=not self._discrete)
        if not master.points or rough.status in ("no-plan", "failed"):
            return rough if rough.status != "unbounded" or not self._discrete else self._with_integers(widening)
        if not master.limits.seconds_left:
            stopped = Solution("no-plan", reason=Stop.TIME_LIMIT)
            return (
                stopped
                if self._discrete or rough.values is None
                else replace(rough, status="feasible", reason=Stop.TIME_LIMIT)
            )
        near = master.safest().values if rough.values is None else rough.values
        known = [] if self._safer is None or self._highest is None else [self._safer]
        carried = [
            near,
            *known,
            *(point.values for point in dict.fromkeys([master.safest(), *master.binding[:_CARRIED]])),
        ]
        effort = 1.0 if self._highest is None else 0.25  # the cost only breaks ties among the safest plans
        master.restart(
            [ProbabilityOracle.fine(rectangle, near, master.limits, effort) for rectangle in master.rectangles]
        )
        for values in carried:
            if master.limits.seconds_left:
                master.measure(values)
        if self._discrete:
            return self._with_integers(widening)
        return self._step(widening, self._limits.gap, whole=True)

    def _step(self, widening: bool, gap: float, whole: bool) -> Solution:
        """Solve the continuous problem. Its plans are the model's only if the integers are `whole`."""

        def near_highest(best: Point, bound: float) -> bool:
            if whole and not self._discrete:
                self._best = Solution("feasible", best.values, best.cost)
            error = max(reading.error for reading in best.readings)
            left = level_of(bound) - level_of(best.spare + error / 4)
            return left <= min(_NEAR_HIGHEST, 0.01 * level_of(bound))

        def keep(best: Point, bound: float) -> None:
            if whole and not self._discrete:
                self._watch(best.cost, min(bound, best.cost))
            if whole and (not self._discrete or best.cost <= self._best.objective):
                known = self._best.bound if self._discrete else bound
                self._best = Solution("feasible", best.values, best.cost, min(known, best.cost))
                if self._highest is None or self._discrete:
                    self._safer = self._master.safest().values

        if widening:
            return widen(self._master, _MOST_SPARE, near_highest)
        return cheapen(self._master, self._floor, gap, keep, _COARSE if self._highest is None else 0.0)

    def _with_integers(self, widening: bool) -> Solution:
        """The tangents go to a problem with integers. Its optimum is a bound, and says which integers to try next."""
        master, gap, tried = self._master, self._limits.gap, set()
        whole = master.aimed(self._problem, _MOST_SPARE if widening else self._floor, widening)
        best, bound = Solution("no-plan"), -math.inf

        def closed() -> bool:
            if widening:
                return best.values is not None and level_of(-bound) - level_of(-best.objective) <= _NEAR_HIGHEST
            return relative_gap(best.objective, bound) <= gap

        while True:
            instance = load(whole.with_rows(master.tangents), self._solver)
            outer = instance.search(replace(master.limits, gap=gap / 4))
            if outer.status == "unbounded" or (outer.values is None and best.values is None):
                return outer
            bound, reason = max(bound, best.objective if outer.status == "infeasible" else outer.bound), outer.reason
            if outer.values is not None and not closed() and reason is not Stop.INTERRUPTED:
                fixed = self._problem.with_integers_at(outer.values)
                if (choice := (np.append(fixed.lower, fixed.upper) + 0.0).tobytes()) in tried:
                    reason = reason or Stop.INTEGRATION_ERROR
                else:
                    tried.add(choice)
                    master.hold(fixed)
                    found = self._step(widening, gap / 2, whole=True)
                    best = found if found.objective < best.objective else best
                    reason = reason or (found.reason if found.status in ("no-plan", "failed") else None)
            if not widening:
                self._best = replace(self._best, bound=min(bound, self._best.objective))
                self._watch(best.objective, min(bound, best.objective))
            elif best.values is not None:
                self._best = Solution("feasible", best.values, self._cost(best.values))
            if closed() or (widening and reason is Stop.INTEGRATION_ERROR and best.status == "optimal"):
                return replace(best, status="optimal", bound=min(bound, best.objective), reason=None)
            if reason:
                return replace(
                    best, status="no-plan" if best.values is None else "feasible", bound=bound, reason=reason
                )

    def _confirmed(self, found: Solution) -> Solution:
        if found.values is None or self._safer is None or found.reason is Stop.INTERRUPTED:
            return found
        share = 0.0
        for rectangle in self._master.rectangles:
            wanted = level_of(rectangle.target + self._floor)
            value, error = self._afresh(rectangle, found.values)
            if value + error + tolerance(wanted) < wanted:
                safer = min(self._afresh(rectangle, self._safer)[0], 1 - 1e-12)
                room = index_of(safer) - index_of(value)
                share = max(share, (index_of(wanted) - index_of(value)) / room if room > 0 else 0)
        if not share:
            return found
        values = found.values + min(share, 1) * (self._safer - found.values)
        found = replace(found, values=values, objective=self._cost(values))
        if relative_gap(found.objective, found.bound) <= self._limits.gap:
            return found
        return replace(found, status="feasible", reason=found.reason or Stop.INTEGRATION_ERROR)

    def _afresh(self, rectangle: Rectangle, values: Floats) -> tuple[float, float]:
        return afresh(rectangle.faces, rectangle.distances.at(values), self._limits, self._limits.seed + 1)

    def _cost(self, values: Floats) -> float:
        return float(self._problem.cost @ values) + self._problem.constant
