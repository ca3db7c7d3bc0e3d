"""What the exact methods for moment sets share: local and exact separation, the incumbent, and the final plan.

    min over x   max over distributions P with the given moments   E_P[ V(x, z) ]
      = min over x and majorants m   E[ m(z) ]   subject to   m(z) >= V(x, z) for every z in the support

V is the value function. The constraint is imposed at a few points or for a few pieces of V, and more are generated
where it is violated: by local search while that finds any, and then by an exact search that proves there is none.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from hedgewatt.algorithms.extensive.diagnosis import without_plan
from hedgewatt.algorithms.results import plan_of, progress_callback
from hedgewatt.algorithms.risk import CVaR
from hedgewatt.algorithms.termination import Incumbent, SolveError
from hedgewatt.algorithms.value_function import RecourseSolutions, ValueFunction
from hedgewatt.arrays import Floats
from hedgewatt.labels import SCENARIO
from hedgewatt.methods.dro.finite import with_worst_distribution
from hedgewatt.methods.dro.moments.pieces import Majorant, Pieces, first_distinct
from hedgewatt.methods.dro.moments.requirements import with_risk
from hedgewatt.methods.dro.moments.separation import dual_on_support, separate
from hedgewatt.methods.dro.moments.support import WhitenedSupport
from hedgewatt.plans.plan import Decisions, Diagnosis, Guarantee, Plan
from hedgewatt.plans.sheets import Sheet
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Limits, Solution, Stop
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.joint import Outcomes

LEAST_GAP = 4e-6
"""The exact search cannot tell smaller gaps from its solver's tolerances."""

INFEASIBLE_POINTS_PER_ROUND = 3
"""The most points without a feasible recourse that join the master at once."""

_LOCAL_STEPS = 5

_LEAST_VIOLATION = 1e-5
"""A point has no recourse if the constraints must be violated by this. It grows with right-hand sides above 100."""

_UNPROVED = (
    "Local search finds no worse distribution for this plan, but the exact search did not finish. "
    "Its worst expected cost may be worse than the objective. Raise proof_seconds to search longer."
)
_UNFINISHED = (
    "The search for this plan's worst distribution did not finish, so the objective is an estimate, "
    "and some outcome may have no recourse."
)


@dataclass(frozen=True, eq=False)
class Assessment:
    """First-stage decisions `x`, with the worst distribution that is known for them."""

    x: Floats
    objective: float
    points: Floats
    probabilities: Floats
    searched: bool = False
    """Whether local search has nothing more to add."""
    proved: bool = False
    """Whether the exact search has shown that no distribution in the set costs more than `objective`."""


@dataclass(eq=False)
class MomentSearch(ABC):
    """A search that generates the points it needs. Whatever ends it, it holds the best plan so far and a valid bound.

    It works on `program`, whose expected cost is the risk of the `original` one.
    """

    original: Program
    support: WhitenedSupport
    risk: CVaR | None
    settings: Settings
    limits: Limits
    guarantee: Guarantee = field(default="exact", init=False)
    """Of a plan that is proved."""

    algorithm: ClassVar[str]

    def __post_init__(self) -> None:
        self.program = with_risk(self.original, self.risk)
        self.limits = self.limits.for_search()
        self.rng = np.random.default_rng(self.limits.seed)
        self.gap = max(self.limits.gap, LEAST_GAP)
        self.incumbent = Incumbent[Assessment](self.gap, progress_callback(self.original), noise=10 * LEAST_GAP)
        self._value = ValueFunction(self.program, self.settings.solver)
        self._feasible_everywhere: set[bytes] = set()

    @abstractmethod
    def _search(self) -> Plan | None:
        """Run the main loop. A plan is returned only to say why there are no decisions."""

    @abstractmethod
    def _worst_distribution(self, best: Assessment, costs_at: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """The points and probabilities to report. `costs_at` gives the original program's costs at some points."""

    def solve(self) -> Plan:
        with self.incumbent.searching():
            if (failure := self._search()) is not None:
                return replace(failure, algorithm=self.algorithm, guarantee="exact", _program=self.original)
        if self.incumbent.best is not None:
            return self._plan(self.incumbent.best)
        solution = replace(self.incumbent.solution(), status="failed" if self.limits.seconds_left else "no-plan")
        plan = Plan(status=solution.status, guarantee="exact", algorithm=self.algorithm, _program=self.original)
        return without_plan(plan, solution, lambda: Diagnosis(str(solution.reason)))

    def margin(self, cost: float, gap: float | None = None) -> float:
        """An eighth of the gap at this cost, in the units of the cost."""
        return max((gap or self.gap) * abs(cost), 10 * LEAST_GAP) / 8

    def offer(self, new: Assessment) -> None:
        """Keep the better assessment. A searched one beats an estimate, and of the same decisions the newer counts."""
        best = self.incumbent.best
        better = best is None or (not new.searched, new.objective) < (not best.searched, best.objective)
        if better or (best is not None and np.array_equal(best.x, new.x)):
            self.incumbent.accept(new, new.objective)

    def withdraw(self, x: Floats) -> None:
        """Drop the incumbent if it has these decisions."""
        if self.incumbent.best is not None and np.array_equal(self.incumbent.best.x, x):
            self.incumbent.best, self.incumbent.objective = None, np.inf

    def evaluate(self, x: Floats, points: Floats, limits: Limits | None = None) -> Pieces:
        """Solve the recourse at each point, within the search's limits unless others are given."""
        outcomes = self.support.outcomes(points)
        root = self.support.root
        solved = self._value.evaluate(x, outcomes, limits or self.limits)
        if np.isneginf(solved.costs).any():
            raise SolveError("a subproblem", Solution("unbounded"))
        slopes = self._value.direct_cost(x)[1] @ root - solved.duals @ (self._value.recourse.parameter_slopes(x) @ root)
        return Pieces(points, solved.costs, slopes, self._value.gradients(outcomes, solved.duals))

    def separate_locally(self, x: Floats, starts: Pieces, majorant: Majorant, margin: float = 0.0) -> Pieces:
        """Search locally for points that cost more than the majorant plus `margin`, the worst first.

        It alternates between the best point of a piece and the best piece at that point. If it meets points without a
        feasible recourse, it returns only those.
        """
        visited = current = starts
        for _ in range(_LOCAL_STEPS):
            if not len(current) or current.infeasible.any():
                break
            points = self.support.maximise(current.points, current.slopes - majorant.slopes, majorant.curvature)
            excess = current.intercepts + (current.slopes * points).sum(axis=1) - majorant.at(points)
            points = points[excess - current.excess_over(majorant) > 1e-9 * (1 + np.abs(current.costs))]
            if not len(points):
                break
            current = self.evaluate(x, points[first_distinct(points)])
            visited = visited.joined(current)
        if visited.infeasible.any():
            return visited[visited.infeasible]
        excess = visited.excess_over(majorant)
        return visited[np.argsort(-excess, kind="stable")[: int((excess > margin).sum())]]

    def separate_exactly(self, x: Floats, majorant: Majorant, margin: float, limits: Limits) -> Floats | float:
        """Return a point that is infeasible or above the majorant; or else a margin by which no cost exceeds it."""
        if x.tobytes() not in self._feasible_everywhere and (point := self._infeasible_point(x, limits)) is not None:
            return point
        self._feasible_everywhere.add(x.tobytes())
        support = self.support
        constant, slopes = self._value.direct_cost(x)
        intercept = majorant.intercept - float(constant + slopes @ support.mean)
        of_recourse = Majorant(intercept, majorant.slopes - slopes @ support.root, majorant.curvature)
        while True:
            point = separate(dual_on_support(self._value, support, x), support, of_recourse, margin, limits)
            if point is None:
                return margin
            if self.evaluate(x, point[None], limits).excess_over(majorant)[0] > margin / 2:
                return point
            margin *= 2  # the search mistook its own rounding for a cost

    def _infeasible_point(self, x: Floats, limits: Limits) -> Floats | None:
        """Find a point of the support without a feasible recourse. None proves that there is none."""
        support = self.support
        dual = dual_on_support(self._value, support, x)
        ends = np.array([support.lower, support.upper])[:, : len(support.entries)]
        if not (np.isinf(dual.slope_ranges(limits)) & np.isfinite(ends)).any():
            return None
        zero = Majorant(0, np.zeros(support.size), np.zeros((support.size, support.size)))
        margin = _LEAST_VIOLATION * max(float(np.abs(dual.rhs).max(initial=0)) / 100, 1)
        point = separate(dual_on_support(self._value, support, x, elastic=True), support, zero, margin, limits)
        return point if point is not None and self.evaluate(x, point[None], limits).infeasible[0] else None

    def scenarios(self, points: Floats, probabilities: Floats) -> Outcomes:
        joint = self.original.knowledge
        values = np.clip(self.support.outcomes(points), joint.gather("lower"), joint.gather("upper"))
        labels = pd.RangeIndex(1, len(points) + 1, name=SCENARIO)
        return Outcomes(values, probabilities, labels, "the worst distribution")

    def _plan(self, best: Assessment) -> Plan:
        """The plan for the original program, with the points of the worst distribution as its scenarios."""
        program = self.original
        x = best.x[: int((~program.recourse).sum())]
        value = ValueFunction(program, self.settings.solver)

        def solve_at(points: Floats) -> RecourseSolutions:
            solved = value.evaluate(x, self.support.outcomes(points), Limits())
            return replace(solved, costs=np.where(np.isinf(solved.costs), np.nan, solved.costs))  # a blank in a table

        points, probabilities = self._worst_distribution(best, lambda points: solve_at(points).costs)
        order = np.argsort(-probabilities, kind="stable")[: int((probabilities > 1e-12).sum())]
        solved = solve_at(points[order])
        worst = self.scenarios(points[order], probabilities[order] / probabilities[order].sum())

        optimal = best.searched and (self.incumbent.converged or self.incumbent.gap <= 5 * LEAST_GAP)
        reason = self.incumbent.reason or Stop.TOLERANCES
        solution = replace(self.incumbent.solution(), status="optimal" if optimal else "feasible", reason=reason)
        guarantee = self.guarantee if best.proved else "heuristic"
        plan = Plan(status=solution.status, guarantee=guarantee, algorithm=self.algorithm, _program=program)
        plan = plan_of(plan, solution, Decisions(x + 0.0, worst, solved.values + 0.0, None), unpriced=None)
        plan = with_worst_distribution(plan, worst, worst.probabilities, program.sign * solved.costs, {})
        tables = dict(plan._tables)
        for block in program.parameters:
            tables[f"worst {block.name}"] = Sheet.of(block.labelled(worst.values[:, block.span], worst.labels))
        plan = replace(plan, _tables=tables)._with_facts(points=len(order))
        return plan if best.proved else plan._with_warnings(_UNPROVED if best.searched else _UNFINISHED)
