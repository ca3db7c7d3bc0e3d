"""The worst expected cost over all distributions with a given mean on a box or polytope (Gourtani 2014, section 4.3).

    min over x, a and b:   a     subject to   a + b @ z >= V(x, z)   for every z in the support

The master imposes this at finitely many points, and gives a lower bound. For its decisions, points above the affine
majorant are then added, by local search and at last by an exact one. The vertices are finitely many, so that goes on
down to the solvers' tolerance, whatever gap was asked for.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hedgewatt.algorithms.dispatch import Algorithm
from hedgewatt.algorithms.results import tracing
from hedgewatt.algorithms.termination import SolveError, was_interrupted
from hedgewatt.arrays import Floats
from hedgewatt.methods.dro.finite import ScenarioProgram
from hedgewatt.methods.dro.finite_sets import MomentSet, WorstCaseRisk
from hedgewatt.methods.dro.moments.generation import INFEASIBLE_POINTS_PER_ROUND, LEAST_GAP, Assessment, MomentSearch
from hedgewatt.methods.dro.moments.pieces import Majorant, Pieces, first_distinct, worst_on_points
from hedgewatt.methods.dro.moments.support import WhitenedSupport
from hedgewatt.plans.plan import Plan
from hedgewatt.solvers.protocol import Failure, Limits, Solution

_RANDOM_STARTS = 10

_PERTURBATION = 1e-3
"""The share of the way to the centroid of the master's points by which the mean moves, to break ties of majorants."""


@dataclass(eq=False)
class FirstMoment(MomentSearch):
    """Point generation for a given mean."""

    master_algorithm: Algorithm

    algorithm = "point-generation"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._points = _starting_points(self.support)

    def _search(self) -> Plan | None:
        while True:
            # Solve the master on the points so far, for a lower bound.
            master = self._solve_master()
            if master.status in ("infeasible", "unbounded") or not (master.has_decisions or self.incumbent.best):
                return master
            self.incumbent.raise_bound(-np.inf if master.bound is None else self.program.sign * master.bound)
            if not master.has_decisions:
                raise SolveError("the master", Solution(master.status, reason=Failure(str(master.diagnosis))))
            if self._converged:
                return None

            # Find the worst distribution for its decisions, for an upper bound, and add the points of that.
            points = np.vstack([self._points, self._assess(master)])
            points = points[first_distinct(points)]
            if self._converged or len(points) == len(self._points):
                return None
            self._points = points

    @property
    def _converged(self) -> bool:
        return self.incumbent.best is not None and self.incumbent.best.proved and self.incumbent.converged

    def _solve_master(self) -> Plan:
        scenarios = self.scenarios(self._points, np.full(len(self._points), 1 / len(self._points)))
        deadline = self.limits.within(0.8 * self.limits.seconds_left).deadline
        limits = Limits(self.gap / 2, deadline, self.limits.seed, self.limits.threads)
        with tracing():  # its plans are not yet plans for the whole support
            task = ScenarioProgram(self.program, scenarios, None, self.master_algorithm, self.settings, "exact")
            return task.solve(MomentSet.of(self._points), limits)

    def _assess(self, master: Plan) -> Floats:
        """Find the worst distribution for the master's decisions. Return its points, or some that are infeasible."""
        assert master.objective is not None
        x = master._require_decisions().now
        objective = self.program.sign * master.objective
        margin = self.margin(objective, LEAST_GAP)
        known = self.evaluate(x, self._points, Limits())
        if known.infeasible.any():
            raise SolveError("a subproblem", Solution("infeasible"))
        while True:
            probabilities, majorant = self._worst_on_points(known, margin)
            self.offer(Assessment(x, majorant.intercept, known.points, probabilities))
            if was_interrupted(master):
                raise KeyboardInterrupt
            atoms = known[probabilities > 0]
            directions = self.rng.standard_normal((_RANDOM_STARTS, self.support.size))
            vertices = self.evaluate(x, self.support.maximise(0 * directions, directions, majorant.curvature))
            violated = self.separate_locally(x, atoms.joined(vertices), majorant, margin)
            if not len(violated):
                if majorant.intercept > objective + 2 * self.margin(objective):  # the master has more to learn first
                    return atoms.points
                point_or_margin = self.separate_exactly(x, majorant, margin, self.limits)
                if isinstance(point_or_margin, float):
                    bound = majorant.intercept + point_or_margin - margin
                    self.offer(Assessment(x, bound, known.points, probabilities, searched=True, proved=True))
                    return atoms.points
                violated = self.evaluate(x, point_or_margin[None])
            if violated.infeasible.any():
                self.withdraw(x)
                return violated.points[violated.infeasible][:INFEASIBLE_POINTS_PER_ROUND]
            known = known.joined(violated[first_distinct(violated.points)])

    def _worst_on_points(self, known: Pieces, margin: float) -> tuple[Floats, Majorant]:
        """The worst probabilities of the known points, and their majorant.

        Where few points carry the mean, many majorants tie, and most are soon exceeded somewhere else. The one that is
        also low over the master's points lasts longer, and a perturbation of the mean picks it.
        """
        if (worst := worst_on_points(known, 1)) is None:
            raise SolveError("the worst distribution", "its points miss the mean")
        probabilities, majorant = worst
        perturbed = worst_on_points(known, 1, _PERTURBATION * self._points.mean(axis=0))
        if perturbed and perturbed[1].intercept <= majorant.intercept + margin / 10:
            majorant = perturbed[1]
        return probabilities, majorant

    def _worst_distribution(self, best: Assessment, costs_at: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        if self.risk is None:
            return best.points, best.probabilities
        return best.points, WorstCaseRisk(MomentSet.of(best.points), self.risk).distribution(costs_at(best.points))


def _starting_points(support: WhitenedSupport) -> Floats:
    """On a box, the corners of the comonotone distribution, in which all entries rise together. Else only the mean."""
    if not support.is_box or not support.size:
        return np.zeros((1, support.size))
    ranks = np.argsort(np.argsort(support.lower, kind="stable"))
    return np.where(ranks < np.arange(support.size + 1)[:, None], support.upper, support.lower)
