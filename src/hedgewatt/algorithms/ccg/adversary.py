"""The subproblem of column-and-constraint generation: the worst outcome u for given first-stage decisions.

The recourse is a linear program with certain costs and coefficients, so by duality the subproblem is bilinear:

    max over u in the uncertainty set, and dual solutions p:   objective(p) + slopes(p) @ u

Local search alternates between p and u. The exact search linearises their product, which needs the slopes' ranges.

A range is infinite where the recourse can be infeasible. The duals are then scaled into a box along with the costs,
and the question becomes whether any outcome is infeasible or costs more than the worst one known. The answer is the
same for a box of any size.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.ccg.linearisation import linearise_product
from hedgewatt.algorithms.counterpart.region import Region
from hedgewatt.algorithms.recourse_dual import RecourseDual
from hedgewatt.algorithms.termination import SolveError, require_optimal
from hedgewatt.algorithms.value_function import ValueFunction
from hedgewatt.arrays import Floats
from hedgewatt.program.program import Program
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Limits, Reason, Solution, Stop
from hedgewatt.solvers.settings import Settings
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL

_STEP = "the search for the worst outcome"

_COST_TOLERANCE = 1e-7
"""Costs that differ by this share are the same."""


class Adversary:
    """The search for the outcome in `region` that costs most after the first-stage decisions `x`.

    Attributes:
        outcome: The worst outcome so far.
        cost: The total cost there; infinite if no recourse is feasible.
        bound: No outcome costs more. It is infinite if the search ended before it could tell.
        reason: Why the search was stopped.
    """

    def __init__(self, program: Program, region: Region, x: Floats, settings: Settings, limits: Limits) -> None:
        self._region = region
        self._x = x
        self._solver = settings.solver
        self._limits = limits
        self._value = ValueFunction(program, settings.solver, FEASIBILITY_TOL)
        centre, unit = region.coordinates.centre, region.coordinates.unit
        constant, slopes = self._value.direct_cost(x)
        self._at_centre = replace(self._value.problem(x, centre), constant=constant + float(slopes @ centre))
        self._direct = slopes * unit
        self._shifts = sp.csr_array(self._value.recourse.parameter_slopes(x) * unit)
        self._shifts.eliminate_zeros()
        self._entries = np.union1d(self._shifts.indices, np.flatnonzero(self._direct))  # those that change the cost
        self._largest_cost = np.abs(self._at_centre.cost).max(initial=0)
        self._largest_dual = 0.0
        self.outcome = centre
        self.cost, self.bound = -math.inf, math.inf
        self.reason: Reason | None = None

    def search(self, starts: Floats, enough: float) -> None:
        """Search locally from the outcomes in `starts`, and then exactly unless that finds a cost above `enough`."""
        try:
            self._search(self._region.coordinates.deviations(starts), enough)
        except SolveError as error:
            self.reason = error.reason
        except KeyboardInterrupt:
            self.reason = Stop.INTERRUPTED
        self.bound = max(self.bound, self.cost)

    def _search(self, starts: Floats, enough: float) -> None:
        if (vertices := self._region.vertices(tuning.CCG_FEW_VERTICES, self._entries)) is not None:
            self._evaluate(vertices)
            self.bound = self.cost
            return
        self._local_search(starts)
        if self.cost > enough or math.isinf(self.cost):
            return
        if (ranges := self._slope_ranges(None)) is not None:
            self._maximise(ranges)
        else:
            self._maximise_in_box(4 * max(self._largest_dual, self._largest_cost, 1e-6))

    def _evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the cost and its slopes at each point, given in deviations, and keep the worst outcome."""
        outcomes = self._region.coordinates.outcomes(points)
        solved = self._value.evaluate(self._x, outcomes, self._limits)
        worst = int(np.argmax(solved.costs))
        if solved.costs[worst] > self.cost:
            self.outcome, self.cost = outcomes[worst], float(solved.costs[worst])
        moving = np.diff(self._shifts.indptr) > 0
        self._largest_dual = np.abs(solved.duals[:, moving]).max(initial=self._largest_dual)
        return solved.costs, self._direct - solved.duals @ self._shifts

    def _local_search(self, points: Floats) -> None:
        """Alternate: the worst outcome for an outcome's duals costs no less than that outcome (Konno 1976)."""
        before = np.full(len(points), -np.inf)
        while len(points):
            costs, slopes = self._evaluate(points)
            if math.isinf(self.cost):
                return
            rising = costs - 1e-10 * np.abs(costs) > before
            points = self._region.maximiser(slopes[rising])
            before = costs[rising]

    def _maximise(self, ranges: Floats) -> None:
        """The exact search where the slopes are bounded: one mixed-integer problem."""
        solution, point = self._solve_bilinear(None, ranges, self._limits)
        self.bound = -solution.bound if solution.status in ("optimal", "feasible", "no-plan") else math.inf
        if point is not None and not solution.reason:
            self._local_search(point[None])
        require_optimal(_STEP, solution)

    def _maximise_in_box(self, box: float) -> None:
        """The exact search where they are not: look for an outcome worse than the worst known, until there is none."""
        ranges = self._slope_ranges(box)
        if ranges is None:
            raise SolveError(_STEP, "its duals could not be bounded")
        while math.isfinite(known := self.cost):
            solution, point = self._solve_bilinear(box, ranges, replace(self._limits, gap=_COST_TOLERANCE))
            require_optimal(_STEP, solution)
            if point is not None and solution.objective < -(1 + abs(known)):
                self._local_search(point[None])
            if self.cost <= known + _COST_TOLERANCE * (1 + abs(known)):
                self.bound = self.cost
                return

    def _dual(self, box: float | None) -> RecourseDual:
        shifts, direct = self._shifts[:, self._entries], self._direct[self._entries]
        return RecourseDual(self._at_centre, shifts, direct, self._largest_cost or 1.0, box)

    def _slope_ranges(self, box: float | None) -> Floats | None:
        """The least and the greatest of each slope; None if one of them is not found."""
        dual = self._dual(box)
        # Without a box, the first slope alone often shows that the others need not be solved for.
        if box is None and not np.isfinite(dual.slope_ranges(self._limits, self._solver, count=1)).all():
            return None
        ranges = np.array(dual.slope_ranges(self._limits, self._solver))
        if np.isfinite(ranges).all():
            return np.where(np.abs(ranges) > 1e-9, ranges, 0)
        if not self._limits.seconds_left:
            raise SolveError(_STEP, Solution("no-plan", reason=Stop.TIME_LIMIT))
        return None

    def _solve_bilinear(self, box: float | None, ranges: Floats, limits: Limits) -> tuple[Solution, Floats | None]:
        """Maximise the cost, or with a box its excess over the worst known. Return the negated problem's solution,
        and its point."""
        dual = self._dual(box)
        point, gain = linearise_product(dual.builder, self._region, self._entries, dual.slopes, ranges)
        if box is not None:  # the constant makes the solver's relative gap one of the cost
            gain = gain - dual.weight * self.cost + (1 + abs(self.cost))
        problem = dual.builder.problem(-(dual.objective + gain))
        solution = load(problem, "auto" if len(problem.exclusive) else self._solver).search(limits)
        return solution, None if solution.values is None else point.at(solution.values)
