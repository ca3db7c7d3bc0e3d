"""The master problem of joint normal constraints: the linear rows, and a tangent for each plan that was measured.

A plan's `spare` is the least by which its indexes exceed their targets. It is concave, so a mix of two plans has at
least the mix of their spares.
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

_NEAREST, _WORK_PER_ENTRY = 40, 300


@dataclass(frozen=True, eq=False)
class Point:
    """A mix has no `readings`, and at least its `spare`."""

    values: Floats
    cost: float
    spare: float
    readings: Sequence[ProbabilityValue] = ()

    def towards(self, other: "Point", share: float) -> "Point":
        values = self.values + share * (other.values - self.values)
        return Point(
            values, self.cost + share * (other.cost - self.cost), self.spare + share * (other.spare - self.spare)
        )


class HyperplaneMaster:
    """It has no integers, but they can be held at whole values."""

    def __init__(self, problem: Problem, rectangles: list[Rectangle], solver: SolverName, limits: Limits) -> None:
        self.problem, self.rectangles, self.limits = problem.relaxed(), rectangles, limits
        self._free, self._solver = self.problem, solver
        self._spare, self._columns = np.array([rectangles[0].spare]), np.arange(len(problem.cost))
        self._curvatures = [QuadraticModel(rectangle) for rectangle in rectangles]
        self._tangents: list[tuple[Rows, Point]] = []
        self.restart([])

    def restart(self, gauges: list[ProbabilityOracle]) -> None:
        """With no gauges, rough ones are made at the first plan.

        What other gauges measured bounds nothing any more. Loosened by its error, it still guides the quadratic model.
        """
        self.problem, self._gauges = self._free, gauges
        errors = [max(reading.error for reading in point.readings) for _, point in self._tangents]
        self._hints = replace(self.tangents, lower=self.tangents.lower - errors)
        self.points: list[Point] = []
        self._instance, self._aimed = load(self.problem, self._solver), self.problem
        self._tangents = []
        self._duals: Floats = np.empty(0)

    def hold(self, fixed: Problem) -> None:
        """Take the bounds of `fixed`. The tangents stay valid, and the plans do not."""
        self._instance.set_bounds(self._columns, fixed.lower, fixed.upper)
        self.problem, self.points = fixed, []

    def measure(self, values: Floats) -> Point:
        self._gauges = self._gauges or [ProbabilityOracle.rough(own, values, self.limits) for own in self.rectangles]
        readings = [gauge.read(values) for gauge in self._gauges]
        cost = float(self.problem.cost @ values) + self.problem.constant
        self.points.append(point := Point(values, cost, min(reading.spare for reading in readings), readings))
        for rectangle, reading in zip(self.rectangles, readings, strict=True):
            if reading.slopes.any():
                self._tangents.append((tangent := reading.tangent(rectangle, len(values)), point))
                self._instance.add_rows(tangent)
        return point

    def aimed(self, problem: Problem, spare: float, widening: bool) -> Problem:
        """To have the least cost with this much to spare; or if `widening`, the most to spare up to it."""
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[self._spare], upper[self._spare] = -np.inf if widening else spare, spare
        problem = replace(problem, lower=lower, upper=upper)
        return replace(problem, cost=-1.0 * (self._columns == self._spare), constant=0.0) if widening else problem

    def solve(self, spare: float, widening: bool = False) -> tuple[Solution, float]:
        """The optimum, with the duals of the problem's own rows; and the price of a unit more to spare."""
        if not self.limits.seconds_left:
            return Solution("no-plan", reason=Stop.TIME_LIMIT), 0.0
        before, self._aimed = self._aimed, self.aimed(self.problem, spare, widening)
        if before.cost is not self._aimed.cost:
            self._instance.set_costs(self._columns, self._aimed.cost)
        self._instance.set_bounds(self._spare, self._aimed.lower[self._spare], self._aimed.upper[self._spare])
        found = self._instance.solve(self.limits)
        if found.values is None or found.duals is None:
            return replace(found, status="no-plan" if found.status == "feasible" else found.status, values=None), 0.0
        duals, self._duals = np.split(found.duals, [len(self.problem.row_lower)])
        price = self._duals.sum() - np.asarray(duals @ self.problem.matrix)[self._spare[0]]
        objective = -float(found.values[self._spare[0]]) if widening else found.objective
        return replace(found, objective=objective, duals=duals), max(float(price), 0.0)

    def newton(self, centre: Point, stride: float, price: float) -> Point | None:
        """Measure the optimum of the problem last solved, with quadratic models about `centre` added."""
        if self.problem.matrix.nnz > tuning.NEWTON_MOST_COEFFICIENTS:
            return None
        problem = self._aimed.with_rows(self._nearest(self.tangents, centre)).with_rows(
            self._nearest(self._hints, centre)
        )
        if price:  # so that a short stride cannot make it infeasible
            lower, cost = problem.lower.copy(), problem.cost.copy()
            lower[self._spare], cost[self._spare] = -np.inf, -1.5 * price
            problem = replace(problem, lower=lower, cost=cost)
        for curvature, reading in zip(self._curvatures, centre.readings, strict=True):
            problem = curvature.within(problem, reading, stride)
        found = load(problem).solve(self.limits)
        if found.values is None or not self._aimed.holds_at(found.values, 1e-7):
            return None
        point = self.measure(found.values)
        for curvature, start, end in zip(self._curvatures, centre.readings, point.readings, strict=True):
            curvature.learn(start, end)
        return point

    def _nearest(self, tangents: Rows, centre: Point) -> Rows:
        values = np.zeros(len(centre.values))
        for rectangle, reading in zip(self.rectangles, centre.readings, strict=True):
            values[rectangle.columns] = reading.distances
        kept = np.argsort(np.asarray(tangents.matrix @ values) - tangents.lower)[:_NEAREST]
        return Rows(tangents.matrix[kept], tangents.lower[kept], tangents.upper[kept])

    @property
    def newton_price(self) -> int:
        """About how many plans could be measured for the work of one `newton`."""
        measuring = sum(gauge.points * len(gauge.rectangle.faces.correlation) for gauge in self._gauges)
        return int(np.clip(_WORK_PER_ENTRY * self.problem.matrix.nnz // max(measuring, 2**20), 1, 10))

    @property
    def tangents(self) -> Rows:
        rows = [row for row, _ in self._tangents]
        matrix = sp.vstack([self.problem.matrix[:0], *(row.matrix for row in rows)], format="csr")
        return Rows(matrix, np.array([row.lower[0] for row in rows]), np.full(len(rows), np.inf))

    @property
    def binding(self) -> list[Point]:
        """Where the tangents were taken that bound the last optimum, the weightiest first."""
        order = np.argsort(-self._duals)[: int((self._duals > 1e-6 * self._duals.max(initial=0)).sum())]
        return list(dict.fromkeys(self._tangents[at][1] for at in order))

    def safest(self) -> Point:
        return max(self.points, key=lambda point: point.spare)

    def cheapest(self, floor: float) -> Point:
        """The cheapest plan with this much to spare, among those measured and the mixes of two of them."""
        costs, spares = np.array([(point.cost, point.spare) for point in self.points]).T
        safe, short = (
            np.flatnonzero(spares >= min(floor, spares.max())),
            np.flatnonzero(spares < min(floor, spares.max())),
        )
        best = self.points[int(safe[np.argmin(costs[safe])])]
        if not len(short):
            return best
        shares = np.maximum(spares[safe, None] - floor, 0) / (spares[safe, None] - spares[short])
        mixed = costs[safe, None] + shares * (costs[short] - costs[safe, None])
        row, column = np.unravel_index(np.argmin(mixed), mixed.shape)
        mix = self.points[int(safe[row])].towards(self.points[int(short[column])], float(shares[row, column]))
        return mix if mix.cost < best.cost else best
