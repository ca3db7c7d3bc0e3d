"""The master problem of the supporting hyperplane method: the linear constraints, and the cuts found so far.

    cut at d_k:   index(d_k) + gradient(d_k) @ (d - d_k) >= target + slack

The slack of a plan is the least by which its reliability indexes exceed their targets. It is concave, so a convex
combination of two plans has at least the same combination of their slacks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms import tuning
from hedgewatt.arrays import Floats
from hedgewatt.methods.chance.joint_normal.newton import QuadraticModel
from hedgewatt.methods.chance.joint_normal.probability import ProbabilityOracle, ProbabilityValue
from hedgewatt.methods.chance.joint_normal.rectangles import Rectangle
from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import Limits, Solution, Stop

_NEWTON_CUTS = 40
"""A Newton step takes only so many of the cuts, and as many of the stale ones: those tightest at its centre."""

_NEWTON_WORK_PER_COEFFICIENT = 300
"""The work of a Newton step's solve, in the oracle's unit of points times dimensions."""


@dataclass(frozen=True, eq=False)
class TrialPoint:
    """A plan that has been evaluated, with the oracle's answer for each rectangle."""

    values: Floats
    cost: float
    slack: float
    probabilities: Sequence[ProbabilityValue]

    @property
    def error(self) -> float:
        return max(probability.error for probability in self.probabilities)


class HyperplaneMaster:
    """The continuous relaxation of a problem, with its cuts and the points evaluated. Integers can be fixed."""

    def __init__(self, problem: Problem, rectangles: list[Rectangle], solver: SolverName, limits: Limits) -> None:
        self.rectangles = rectangles
        self.limits = limits
        self._relaxed = problem.relaxed()
        self._solver = solver
        self._slack = np.array([rectangles[0].slack_column])
        self._columns = np.arange(len(problem.cost))
        self._models = [QuadraticModel(rectangle) for rectangle in rectangles]
        self._cuts: list[tuple[Rows, TrialPoint]] = []
        self.restart([])

    def restart(self, oracles: list[ProbabilityOracle]) -> None:
        """Free the integers, and start again with these oracles. With none, rough ones are made at the first point.

        The cuts of other oracles are not valid for these. Loosened by their error, they still guide the Newton steps.
        """
        self._problem = self._last_solved = self._relaxed
        self._oracles = oracles
        self._stale_cuts = replace(self.cuts, lower=self.cuts.lower - [point.error for _, point in self._cuts])
        self._instance = load(self._problem, self._solver)
        self.points: list[TrialPoint] = []
        self._cuts = []
        self._cut_duals: Floats = np.empty(0)

    def fix_integers(self, fixed: Problem) -> None:
        """Take the bounds of `fixed`. The cuts stay valid, and the points do not."""
        self._instance.set_bounds(self._columns, fixed.lower, fixed.upper)
        self._problem = fixed
        self.points = []

    def add_cuts_at(self, values: Floats) -> TrialPoint:
        """Evaluate a plan, and add a supporting hyperplane for each rectangle that has a gradient there."""
        self._oracles = self._oracles or [ProbabilityOracle.near(each, values, self.limits) for each in self.rectangles]
        probabilities = [oracle.evaluate(values) for oracle in self._oracles]
        cost = self._problem.objective_at(values)
        point = TrialPoint(values, cost, min(probability.slack for probability in probabilities), probabilities)
        self.points.append(point)
        for rectangle, probability in zip(self.rectangles, probabilities, strict=True):
            if probability.gradient.any():
                cut = probability.cut(rectangle, len(values))
                self._cuts.append((cut, point))
                self._instance.add_rows(cut)
        return point

    def with_goal(self, problem: Problem, slack: float, maximise_slack: bool) -> Problem:
        """Set the problem to minimise the cost at this slack, or else to maximise the slack up to this value."""
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[self._slack] = -np.inf if maximise_slack else slack
        upper[self._slack] = slack
        problem = replace(problem, lower=lower, upper=upper)
        return replace(problem, cost=-1.0 * (self._columns == self._slack), constant=0.0) if maximise_slack else problem

    def solve(self, slack: float, maximise_slack: bool = False) -> tuple[Solution, float]:
        """Solve for this goal. Return the optimum, without the duals of the cuts, and the marginal cost of slack."""
        if not self.limits.seconds_left:
            return Solution("no-plan", reason=Stop.TIME_LIMIT), 0.0
        problem = self.with_goal(self._problem, slack, maximise_slack)
        if problem.cost is not self._last_solved.cost:
            self._instance.set_costs(self._columns, problem.cost)
        self._instance.set_bounds(self._slack, problem.lower[self._slack], problem.upper[self._slack])
        self._last_solved = problem
        solution = self._instance.solve(self.limits)
        if solution.values is None or solution.duals is None:
            status = "no-plan" if solution.status == "feasible" else solution.status
            return replace(solution, status=status, values=None), 0.0
        duals, self._cut_duals = np.split(solution.duals, [len(problem.row_lower)])
        price = self._cut_duals.sum() - np.asarray(duals @ problem.matrix)[self._slack[0]]
        objective = -float(solution.values[self._slack[0]]) if maximise_slack else solution.objective
        return replace(solution, objective=objective, duals=duals), max(float(price), 0.0)

    def newton_step(self, centre: TrialPoint, radius: float, price: float) -> TrialPoint | None:
        """Solve the last problem again with quadratic models about `centre`, and add cuts at its optimum."""
        if self._problem.matrix.nnz > tuning.NEWTON_MOST_COEFFICIENTS:
            return None
        problem = self._last_solved.with_rows(self._tightest(self.cuts, centre))
        problem = problem.with_rows(self._tightest(self._stale_cuts, centre))
        if price:  # a shortfall of slack is only penalised, so that a small trust region cannot make it infeasible
            problem = replace(problem, lower=problem.lower.copy(), cost=problem.cost.copy())
            problem.lower[self._slack] = -np.inf
            problem.cost[self._slack] = -1.5 * price
        for model, probability in zip(self._models, centre.probabilities, strict=True):
            problem = model.constrain(problem, probability, radius)
        values = load(problem).solve(self.limits).values
        if values is None or not self._last_solved.is_satisfied_by(values, 1e-7):
            return None
        point = self.add_cuts_at(values)
        for model, start, end in zip(self._models, centre.probabilities, point.probabilities, strict=True):
            model.update(start, end)
        return point

    def _tightest(self, cuts: Rows, centre: TrialPoint) -> Rows:
        values = np.zeros(len(centre.values))
        for rectangle, probability in zip(self.rectangles, centre.probabilities, strict=True):
            values[rectangle.columns] = probability.distances
        kept = np.argsort(np.asarray(cuts.matrix @ values) - cuts.lower)[:_NEWTON_CUTS]
        return Rows(cuts.matrix[kept], cuts.lower[kept], cuts.upper[kept])

    @property
    def evaluations_per_newton_step(self) -> int:
        """About how many plans could be evaluated for the work of one Newton step."""
        work = sum(oracle.points * len(oracle.rectangle.faces.correlation) for oracle in self._oracles)
        return int(np.clip(_NEWTON_WORK_PER_COEFFICIENT * self._problem.matrix.nnz // max(work, 2**20), 1, 10))

    @property
    def cuts(self) -> Rows:
        matrix = sp.vstack([self._problem.matrix[:0], *(cut.matrix for cut, _ in self._cuts)], format="csr")
        return Rows(matrix, np.array([cut.lower[0] for cut, _ in self._cuts]), np.full(len(self._cuts), np.inf))

    @property
    def binding_points(self) -> list[TrialPoint]:
        """The points whose cuts bind at the last optimum, those with the greatest duals first."""
        count = int((self._cut_duals > 1e-6 * self._cut_duals.max(initial=0)).sum())
        return list(dict.fromkeys(self._cuts[at][1] for at in np.argsort(-self._cut_duals)[:count]))

    def safest(self) -> TrialPoint:
        return max(self.points, key=lambda point: point.slack)

    def cheapest(self, slack: float) -> tuple[Floats, float]:
        """Find the cheapest plan with this slack, and its cost, among the points and the segments between two."""
        costs, slacks = np.array([(point.cost, point.slack) for point in self.points]).T
        threshold = min(slack, slacks.max())
        inside, outside = np.flatnonzero(slacks >= threshold), np.flatnonzero(slacks < threshold)
        best = self.points[int(inside[np.argmin(costs[inside])])]
        if len(outside):
            shares = np.maximum(slacks[inside, None] - slack, 0) / (slacks[inside, None] - slacks[outside])
            combined = costs[inside, None] + shares * (costs[outside] - costs[inside, None])
            row, column = np.unravel_index(np.argmin(combined), combined.shape)
            if combined[row, column] < best.cost:
                start, end = self.points[int(inside[row])].values, self.points[int(outside[column])].values
                return start + shares[row, column] * (end - start), float(combined[row, column])
        return best.values, best.cost
