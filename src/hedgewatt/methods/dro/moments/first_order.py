"""The worst mean over all distributions with a given mean on a box or polytope (Gourtani 2014, section 4.3).

By duality it is the least mean of an affine ceiling above the cost. A plan for finitely many points bounds it from
below. For that plan, points above the ceiling are then added, by local search and at last by an exact one.
The corners are finitely many, so that goes on down to the solvers' tolerance, whatever gap was asked for.
"""

import numpy as np

from hedgewatt.algorithms.dispatch import Algorithm
from hedgewatt.algorithms.results import tracing
from hedgewatt.algorithms.risk import CVaR
from hedgewatt.algorithms.termination import SolveError, was_interrupted
from hedgewatt.arrays import Floats
from hedgewatt.methods.dro.finite import Finite
from hedgewatt.methods.dro.finite_sets import MomentSet, WorstOf
from hedgewatt.methods.dro.moments.generation import FINEST, Generation, Judged
from hedgewatt.methods.dro.moments.support import WhitenedSupport
from hedgewatt.methods.dro.moments.value_function import Majorant, Pieces, Responses, distinct, worst_among
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Failure, Limits, Solution
from hedgewatt.solvers.settings import Settings

_RESTARTS, _MOST_FAILURES = 10, 3
_NUDGE = 1e-3


class FirstMoment(Generation):
    algorithm = "point-generation"

    def __init__(
        self,
        program: Program,
        space: WhitenedSupport,
        risk: CVaR | None,
        settings: Settings,
        limits: Limits,
        master: Algorithm,
    ) -> None:
        super().__init__(program, space, risk, settings, limits)
        self._points, self._by = self._staircase(), master

    def _search(self) -> Plan | None:
        while True:
            plan = self._master()
            if plan.status in ("infeasible", "unbounded") or (not plan.has_decisions and self.best is None):
                return plan
            self.tell(-np.inf if plan.bound is None else self.program.sign * plan.bound)
            if not plan.has_decisions:
                raise SolveError("the master", Solution(plan.status, reason=Failure(str(plan.diagnosis))))
            if self.best is not None and self.best.proved and self.closed(self.best.objective):
                return None
            assert plan.objective is not None
            new = self._judge(plan, self.program.sign * plan.objective)
            points = np.vstack([self._points, new])
            points = points[distinct(points)]
            proved = self.best is not None and self.best.proved and self.closed(self.best.objective)
            if proved or len(points) == len(self._points):
                return None
            self._points = points

    def _staircase(self) -> Floats:
        """On a box, the corners of the distribution in which all entries rise together. Else only the mean."""
        space = self.space
        if not space.is_box or not space.size:
            return np.zeros((1, space.size))
        ranks = np.argsort(np.argsort(space.below, kind="stable"))
        return np.where(ranks < np.arange(space.size + 1)[:, None], space.above, space.below)

    def _master(self) -> Plan:
        points = self._points
        outcomes = self.outcomes(points, np.full(len(points), 1 / len(points)))
        limits = self.limits.within(0.8 * self.limits.seconds_left)
        with tracing():  # its plans are not yet plans for the whole support
            task = Finite(self.program, outcomes, None, self._by, self.settings, "exact")
            return task.solve(MomentSet.of(points), Limits(self.gap / 2, limits.deadline, limits.seed, limits.threads))

    def _judge(self, plan: Plan, promised: float) -> Floats:
        """Find the plan's worst distribution, and return its points; or some at which it has no recourse."""
        today = plan._decided().now
        known, margin = self.responses.at(today, self._points, Limits()), self.margin(promised, FINEST)
        if (failed := np.isnan(known.costs)).any():
            raise SolveError("a subproblem", Solution("infeasible"))
        chances, ceiling = self._worst_among(known, margin)
        self.keep(Judged(today, ceiling.height, known.points, chances))
        if was_interrupted(plan):
            raise KeyboardInterrupt
        while True:
            slopes = self.rng.standard_normal((_RESTARTS, self.space.size))
            fresh = self.responses.at(today, self.space.summits(0 * slopes, slopes, ceiling.curvature), self.limits)
            met = self.responses.climb(today, known.take(chances > 0).joined(fresh), ceiling, self.limits)
            above = met.take(~(met.costs - ceiling.at(met.points) <= margin))
            if not len(above):
                if ceiling.height > promised + 2 * self.margin(promised):  # the master has more to learn first
                    return known.points[chances > 0]
                found = self.proof(today, ceiling, margin, self.limits)
                if isinstance(found, float):
                    self.keep(Judged(today, ceiling.height + found - margin, known.points, chances, True, True))
                    return known.points[chances > 0]
                above = self.responses.at(today, found[None], self.limits)
            if (failed := np.isnan(above.costs)).any():
                self.best = None if self.best and np.array_equal(self.best.today, today) else self.best
                return above.points[failed][:_MOST_FAILURES]
            known = known.joined(above.take(distinct(above.points)))
            chances, ceiling = self._worst_among(known, margin)
            self.keep(Judged(today, ceiling.height, known.points, chances))

    def _worst_among(self, known: Pieces, margin: float) -> tuple[Floats, Majorant]:
        """Where few points carry the mean, many ceilings tie and most are soon passed somewhere else.

        The one that is also low over the master's points lasts longer, and a nudge of the mean picks it.
        """
        if (found := worst_among(known, 1)) is None:
            raise SolveError("the worst distribution", "its points miss the mean")
        nudged = worst_among(known, 1, _NUDGE * self._points.mean(axis=0))
        return (found[0], nudged[1]) if nudged and nudged[1].height <= found[1].height + margin / 10 else found

    def _worst(self, best: Judged, responses: Responses, today: Floats) -> tuple[Floats, Floats]:
        if self.risk is None:
            return best.points, best.probabilities
        costs = responses.at(today, best.points, Limits()).costs
        return best.points, WorstOf(MomentSet.of(best.points), self.risk).distribution(costs)
