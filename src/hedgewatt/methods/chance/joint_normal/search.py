"""The search for a plan under joint normal constraints, around the supporting hyperplane method.

1. A rough pass solves the continuous relaxation, with probabilities estimated on few points.
2. A fine pass starts from its best plans, evaluated again on many points. Integers are handled here, by outer
   approximation (Duran and Grossmann 1986).
3. A search can overfit the points that it estimates on. So its plan is checked on others, and is moved towards a safer
   plan if it falls short.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hedgewatt.algorithms.termination import Incumbent
from hedgewatt.arrays import Floats
from hedgewatt.methods.chance.joint_normal.hyperplanes import maximise_probability, minimise_cost
from hedgewatt.methods.chance.joint_normal.master import HyperplaneMaster, TrialPoint
from hedgewatt.methods.chance.joint_normal.probability import ProbabilityOracle, independent_estimate, target_error
from hedgewatt.methods.chance.joint_normal.rectangles import HIGHEST_LEVEL, Rectangle, index_of, level_of
from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits, ProgressCallback, Solution, Status, Stop, no_progress, relative_gap

_ROUGH_GAP = 1e-4
"""The rough pass closes the gap no further than this."""

_CARRIED_POINTS = 8
"""So many of the rough pass's binding points are evaluated again for the fine pass."""

_LARGE_ERROR = 0.005
"""An index with a greater error is not worth a gap that is much smaller than what that error costs."""

_MOST_SLACK = 4.5
"""A search for the highest probability raises the slack no further than this."""

_LEVEL_TOLERANCE = 1e-4
"""How near to the highest probability that search comes."""

_UNFINISHED = ("no-plan", "failed")


@dataclass(eq=False)
class JointNormalSearch:
    """One search, for either the `cheapest` or the `safest` plan."""

    problem: Problem
    rectangles: list[Rectangle]
    solver: SolverName
    limits: Limits
    progress: ProgressCallback = no_progress

    def __post_init__(self) -> None:
        self._master = HyperplaneMaster(self.problem, self.rectangles, self.solver, self.limits.for_search())
        self._discrete = bool(self.problem.features & {"integer", "exclusive"})
        self._required_slack = 0.0
        self._fallback = Solution("no-plan")
        """What is returned if the search is stopped. It outlives the incumbents of the passes and their bounds."""
        self._safer: Floats | None = None
        """A plan with the integers of the best, and more slack."""
        self._highest_level: float | None = None

    def cheapest(self) -> Solution:
        """Find the cheapest plan that meets the levels."""
        solution = self._with_fallback(lambda: self._two_passes(maximise_slack=False))
        return solution if solution.values is None else self._with_fallback(lambda: self._validated(solution))

    def safest(self, then_cost: bool) -> tuple[Solution, float | None]:
        """Find the highest level of the one rectangle, and if `then_cost` the cheapest plan that comes near it."""
        return self._with_fallback(lambda: self._safest(then_cost)), self._highest_level

    def _with_fallback(self, search: Callable[[], Solution]) -> Solution:
        try:
            solution = search()
        except KeyboardInterrupt:
            solution = Solution("no-plan", reason=Stop.INTERRUPTED)
        if solution.status in _UNFINISHED and self._fallback.values is not None:
            return replace(self._fallback, status="feasible", reason=solution.reason)
        return solution

    def _safest(self, then_cost: bool) -> Solution:
        (rectangle,) = self.rectangles
        solution = self._two_passes(maximise_slack=True)
        if (values := solution.values) is None:
            return replace(solution, bound=-math.inf)
        self._fallback = safest = Solution(
            solution.status, values, self.problem.objective_at(values), reason=solution.reason
        )
        value, error = self._estimate(rectangle, values)
        claimed = level_of(rectangle.target - solution.objective)
        self._highest_level = highest = min(claimed, value + error) if claimed < value + 2 * error else value
        if solution.status != "optimal" or not then_cost:
            return safest

        concession = max(_LEVEL_TOLERANCE, 2 * error, min(0.02 * (1 - highest), 3 * _LEVEL_TOLERANCE))
        level = min(max(highest - concession, 0.99 * highest), HIGHEST_LEVEL)
        self._required_slack = index_of(level) - rectangle.target
        self._safer = values
        self._master.restart([])
        self._master.add_cuts_at(values)
        cheaper = self._validated(self._two_passes(maximise_slack=False))
        if cheaper.status == "infeasible":
            return safest
        if cheaper.reason is Stop.INTEGRATION_ERROR:
            # The probability is what was asked for. A cost that its error leaves unsettled has no bound worth stating.
            return replace(cheaper, status="optimal", bound=-math.inf, reason=None)
        return cheaper

    def _two_passes(self, maximise_slack: bool) -> Solution:
        master = self._master
        rough = self._solve_continuous(maximise_slack, max(self.limits.gap, _ROUGH_GAP))
        if not master.points and rough.status == "unbounded" and self._discrete:
            return self._outer_approximation(maximise_slack)
        if not master.points or rough.status in _UNFINISHED:
            return rough
        if not master.limits.seconds_left:
            if self._discrete or rough.values is None:
                return Solution("no-plan", reason=Stop.TIME_LIMIT)
            return replace(rough, status="feasible", reason=Stop.TIME_LIMIT)
        self._refine_oracles(master.safest().values if rough.values is None else rough.values)
        if self._discrete:
            return self._outer_approximation(maximise_slack)
        return self._solve_continuous(maximise_slack, self.limits.gap)

    def _refine_oracles(self, centre: Floats) -> None:
        """Restart the master with oracles that are accurate near `centre`, and cuts at the best plans so far."""
        master = self._master
        breaking_ties = self._highest_level is not None  # the cost only chooses among the safest plans
        starts = [centre, self._safer] if breaking_ties and self._safer is not None else [centre]
        starts += [point.values for point in dict.fromkeys([master.safest(), *master.binding_points[:_CARRIED_POINTS]])]
        effort = 0.25 if breaking_ties else 1.0
        master.restart([ProbabilityOracle.near(each, centre, master.limits, effort) for each in self.rectangles])
        for values in starts:
            if master.limits.seconds_left:
                master.add_cuts_at(values)

    def _solve_continuous(self, maximise_slack: bool, gap: float, integers_fixed: bool = False) -> Solution:
        """Run the supporting hyperplane method, with any integers either relaxed or fixed."""
        if maximise_slack:
            return maximise_probability(self._master, _MOST_SLACK, self._near_highest)
        large_error = _LARGE_ERROR if self._highest_level is None else 0.0
        report = partial(self._record, integers_fixed)
        return minimise_cost(self._master, self._required_slack, gap, report, large_error)

    def _near_highest(self, best: TrialPoint, bound: float) -> bool:
        """Keep the safest plan as the fallback, and tell whether its probability is near enough to the bound."""
        if not self._discrete:
            self._fallback = Solution("feasible", best.values, best.cost)
        shortfall = level_of(bound) - level_of(best.slack + best.error / 4)
        return shortfall <= min(_LEVEL_TOLERANCE, 0.01 * level_of(bound))

    def _record(self, integers_fixed: bool, incumbent: Incumbent[Floats]) -> None:
        """Keep an incumbent as the fallback. With integers, they must be fixed, and its bound holds only for those."""
        cost = incumbent.objective
        if self._discrete and not (integers_fixed and cost <= self._fallback.objective):
            return
        bound = min(self._fallback.bound if self._discrete else incumbent.bound, cost)
        if not self._discrete:
            self.progress(cost, bound)
        self._fallback = Solution("feasible", incumbent.best, cost, bound)
        if self._highest_level is None or self._discrete:
            self._safer = self._master.safest().values

    def _outer_approximation(self, maximise_slack: bool) -> Solution:
        """Alternate between the mixed-integer problem with the cuts so far, and the continuous one at its integers."""
        master = self._master
        gap = self.limits.gap
        slack = _MOST_SLACK if maximise_slack else self._required_slack
        problem = master.with_goal(self.problem, slack, maximise_slack)
        best = Solution("no-plan")
        bound = -math.inf
        tried = set()

        def converged() -> bool:
            if maximise_slack:
                return best.values is not None and level_of(-bound) - level_of(-best.objective) <= _LEVEL_TOLERANCE
            return relative_gap(best.objective, bound) <= gap

        while True:
            # The mixed-integer relaxation gives a bound, and the integers to try next.
            relaxed = load(problem.with_rows(master.cuts), self.solver).search(replace(master.limits, gap=gap / 4))
            if relaxed.status == "unbounded" or (relaxed.values is None and best.values is None):
                return relaxed
            bound = max(bound, best.objective if relaxed.status == "infeasible" else relaxed.bound)
            reason = relaxed.reason

            # Fixing them gives a plan, and cuts that should keep them from coming up again.
            if relaxed.values is not None and not converged() and reason is not Stop.INTERRUPTED:
                fixed = self.problem.with_integers_at(relaxed.values)
                key = (np.append(fixed.lower, fixed.upper) + 0.0).tobytes()  # adding zero turns -0.0 into 0.0
                if key in tried:
                    reason = reason or Stop.INTEGRATION_ERROR
                else:
                    tried.add(key)
                    master.fix_integers(fixed)
                    solution = self._solve_continuous(maximise_slack, gap / 2, integers_fixed=True)
                    best = solution if solution.objective < best.objective else best
                    reason = reason or (solution.reason if solution.status in _UNFINISHED else None)

            if not maximise_slack:
                self._fallback = replace(self._fallback, bound=min(bound, self._fallback.objective))
                self.progress(best.objective, min(bound, best.objective))
            elif best.values is not None:
                self._fallback = Solution("feasible", best.values, self.problem.objective_at(best.values))
            if converged() or (maximise_slack and reason is Stop.INTEGRATION_ERROR and best.status == "optimal"):
                return replace(best, status="optimal", bound=min(bound, best.objective), reason=None)
            if reason:
                status: Status = "no-plan" if best.values is None else "feasible"
                return replace(best, status=status, bound=bound, reason=reason)

    def _validated(self, solution: Solution) -> Solution:
        """Check a plan on new points. If it falls short, move it as far towards the safer plan as concavity asks."""
        if solution.values is None or self._safer is None or solution.reason is Stop.INTERRUPTED:
            return solution
        share = 0.0
        for rectangle in self.rectangles:
            level = level_of(rectangle.target + self._required_slack)
            value, error = self._estimate(rectangle, solution.values)
            if value + error + target_error(level) < level:
                safer_value = min(self._estimate(rectangle, self._safer)[0], 1 - 1e-12)
                room = index_of(safer_value) - index_of(value)
                share = max(share, (index_of(level) - index_of(value)) / room if room > 0 else 0)
        if not share:
            return solution
        values = solution.values + min(share, 1) * (self._safer - solution.values)
        moved = replace(solution, values=values, objective=self.problem.objective_at(values))
        if relative_gap(moved.objective, moved.bound) <= self.limits.gap:
            return moved
        return replace(moved, status="feasible", reason=moved.reason or Stop.INTEGRATION_ERROR)

    def _estimate(self, rectangle: Rectangle, values: Floats) -> tuple[float, float]:
        return independent_estimate(rectangle.faces, rectangle.distances.at(values), self.limits, self.limits.seed + 1)
