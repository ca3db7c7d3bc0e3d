"""Supporting hyperplanes for joint normal constraints (Veinott 1967; van Ackooij and others 2011, section 5.2.3).

The master's optimum is a bound, and a mix of a plan with some to spare and one with too little is a feasible plan.
The next tangent is taken a short way from the best plan towards the master's (Ben-Ameur and Neto 2007), or at the
optimum of a quadratic model for as long as that leads further.
"""

import math
from collections.abc import Callable

from hedgewatt.methods.chance.joint_normal.master import HyperplaneMaster, Point
from hedgewatt.solvers.protocol import Reason, Solution, Stop, relative_gap

NOISE = 1e-6

_STEP = 0.2
_AIM = 0.3
"""The share of the gap that is spent on plans with something to spare, without which no mix is feasible."""

_SHARPNESS = 20
"""The gap is also closed to what this many gaps of the index cost, since the risk may be a small part of the cost."""

_MOST_STEPS, _GAIN = 3000, 0.01


def widen(master: HyperplaneMaster, most: float, done: Callable[[Point, float], bool]) -> Solution:
    """Raise the spare until `done(best, bound)`. The objective is minus the spare."""
    bound, pace = most, _Pace(master)
    reason: Reason | None = Stop.INTEGRATION_ERROR
    for _ in range(_MOST_STEPS):
        outer, _ = master.solve(most, widening=True)
        if outer.values is None:
            if not master.points or outer.status == "infeasible":
                return outer
            reason = outer.reason
            break
        best, bound = master.safest() if master.points else master.measure(outer.values), -outer.objective
        if done(best, bound) or bound - best.spare <= NOISE:
            return Solution("optimal", best.values, -best.spare, -max(bound, best.spare))
        if not pace.stepped(best, lambda point: -point.spare, bound - best.spare):
            point = master.measure(best.values + _STEP * (outer.values - best.values))
            if point.spare >= best.spare + 0.9 * _STEP * (bound - best.spare):
                master.measure(outer.values)
            elif not any(reading.slopes.any() for reading in point.readings):
                break
    return Solution("feasible", master.safest().values, -master.safest().spare, -bound, reason=reason)


def cheapen(
    master: HyperplaneMaster, floor: float, gap: float, keep: Callable[[Point, float], None], coarse: float
) -> Solution:
    """The least cost with `floor` to spare. `keep` is told the best plan and the bound as they change.

    If the error of an index is above `coarse`, the search ends once the gap is small beside what that error costs.
    """

    def roomy(best: Point, bound: float) -> bool:
        return bound < floor - NOISE or best.spare - floor >= min((bound - floor) / 2, 0.25) >= 0

    inside = widen(master, floor + 0.5, roomy)
    if inside.values is None:
        return inside
    if (room := -inside.objective - floor) < -NOISE:
        return Solution("infeasible") if inside.status == "optimal" else Solution("no-plan", reason=inside.reason)
    floor, room = floor + min(room, 0), max(room, 0)
    best, bound, aim, duals, pace = master.cheapest(floor), -math.inf, 0.0, None, _Pace(master)
    reason: Reason | None = Stop.INTEGRATION_ERROR
    for _ in range(_MOST_STEPS):
        keep(best, bound)
        outer, price = master.solve(floor + aim)
        if outer.values is None:
            if outer.status == "unbounded":
                return outer
            if outer.status == "infeasible" and aim:
                aim = room = 0.0
                continue
            reason = outer.reason or Stop.INTEGRATION_ERROR
            break
        bound, duals = max(bound, outer.objective - price * aim), outer.duals
        merit = _merit(price)
        centre, left = min(master.points, key=merit), best.cost - bound
        if left <= max(gap * min(abs(best.cost), _SHARPNESS * price), NOISE * price, 1e-9 * (1 + abs(bound))):
            reason = None
            break
        if (error := max(reading.error for reading in centre.readings)) > coarse and left <= price * error / 4:
            break
        if not (price and pace.stepped(centre, merit, left, price)):
            inner = master.cheapest(floor + aim).values
            if master.measure(inner + _STEP * (outer.values - inner)).spare >= floor + aim:
                master.measure(outer.values)
        best = master.cheapest(floor)
        aim = min(_AIM * max(best.cost - bound, 0) / price, room / 2) if price else 0.0
    keep(best, bound)
    if not reason or relative_gap(best.cost, bound) <= gap:
        return Solution("optimal", best.values, best.cost, min(bound, best.cost), duals)
    return Solution("feasible", best.values, best.cost, bound, duals, reason)


def _merit(price: float) -> Callable[[Point], float]:
    return lambda point: point.cost - price * point.spare


class _Pace:
    """When to ask the quadratic model: not in the first steps, which often suffice, and less often once it fails."""

    def __init__(self, master: HyperplaneMaster) -> None:
        self._master, self._rest, self._failures = master, max(4 - len(master.points), 0), 0
        self._stride = 0.5 if len(master.points) < 8 else 0.1

    def stepped(self, centre: Point, merit: Callable[[Point], float], gap: float, price: float = 0) -> bool:
        if self._rest:
            self._rest -= 1
            return False
        point = self._master.newton(centre, self._stride, price)
        if point is not None and merit(point) < merit(centre) - _GAIN * gap:
            self._stride, self._failures = min(1.5 * self._stride, 1), 0
        else:
            self._stride, self._failures = max(0.6 * self._stride, 0.01), self._failures + 1
            self._rest = self._failures * self._master.newton_price
        return point is not None
