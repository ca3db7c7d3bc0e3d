"""The supporting hyperplane method (Veinott 1967; van Ackooij and others 2011, section 5.2.3).

    min cost(x)   subject to   the linear constraints,   slack(x) >= 0,   with slack concave

    0. Find an interior point, one with slack(x) > 0.
    1. Solve the master, in which cuts stand for the last constraint. Its optimum is a lower bound.
    2. Stop if that is near the cost of the best feasible plan.
    3. Add a supporting hyperplane at a point between the interior and the master's optimum.
    4. Find the cheapest feasible plan on a segment from a point inside to a point outside. Go to 1.

Veinott takes the point of step 3 on the boundary. Here it lies a short way from the best plan towards the master's
optimum (Ben-Ameur and Neto 2007), or at the optimum of a quadratic model for as long as that makes progress. Step 4
interpolates the slack, which is safe by concavity.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from hedgewatt.algorithms.termination import Incumbent
from hedgewatt.arrays import Floats
from hedgewatt.methods.chance.joint_normal.master import HyperplaneMaster, TrialPoint
from hedgewatt.solvers.protocol import Reason, Solution, Stop

_SLACK_TOLERANCE = 1e-6
_MOST_ITERATIONS = 3000

_STEP = 0.2
"""The share of the way from the best plan to the master's optimum at which a cut is taken."""

_BACKOFF_SHARE = 0.3
"""The share of the gap that is spent on aiming inside the boundary. Without points there, no segment is feasible."""

_INDEX_GAP_FACTOR = 20
"""The gap is also closed to what this many gaps of the index cost, since the risk may be a small part of the cost."""

_SUFFICIENT_DECREASE = 0.01
"""A Newton step succeeds if it lowers the merit function by this share of the gap."""


def maximise_probability(master: HyperplaneMaster, most: float, done: Callable[[TrialPoint, float], bool]) -> Solution:
    """Raise the slack, to `most` at the highest, until `done(best, upper bound)`. The objective is minus the slack."""
    newton = _NewtonSchedule(master)
    bound = most
    reason: Reason | None = Stop.INTEGRATION_ERROR
    for _ in range(_MOST_ITERATIONS):
        relaxed, _ = master.solve(most, maximise_slack=True)
        if relaxed.values is None:
            if not master.points or relaxed.status == "infeasible":
                return relaxed
            reason = relaxed.reason
            break
        bound = -relaxed.objective
        best = master.safest() if master.points else master.add_cuts_at(relaxed.values)
        if done(best, bound) or bound - best.slack <= _SLACK_TOLERANCE:
            return Solution("optimal", best.values, -best.slack, -max(bound, best.slack))
        if not newton.try_step(best, lambda point: -point.slack, bound - best.slack):
            point = master.add_cuts_at(best.values + _STEP * (relaxed.values - best.values))
            if point.slack >= best.slack + 0.9 * _STEP * (bound - best.slack):  # nearly linear, so go all the way
                master.add_cuts_at(relaxed.values)
            elif not any(probability.gradient.any() for probability in point.probabilities):
                break
    return Solution("feasible", master.safest().values, -master.safest().slack, -bound, reason=reason)


def minimise_cost(
    master: HyperplaneMaster, slack: float, gap: float, report: Callable[[Incumbent[Floats]], None], large_error: float
) -> Solution:
    """Find the cheapest plan that has this `slack`. `report` is shown the incumbent after every iteration.

    If the error of an index is above `large_error`, the search ends once the gap is small beside what that error costs.
    """
    # 0. Find an interior point. `room` is how far inside it lies.
    interior = maximise_probability(master, slack + 0.5, partial(_settles_feasibility, slack))
    if interior.values is None:
        return interior
    room = -interior.objective - slack
    if room < -_SLACK_TOLERANCE:
        return Solution("infeasible") if interior.status == "optimal" else Solution("no-plan", reason=interior.reason)
    slack += min(room, 0)

    incumbent = Incumbent[Floats](gap, reason=Stop.INTEGRATION_ERROR)
    incumbent.accept(*master.cheapest(slack))
    newton = _NewtonSchedule(master)
    backoff = 0.0
    duals = None
    for _ in range(_MOST_ITERATIONS):
        report(incumbent)

        # 1. Solve the master a little inside the boundary. Its price takes the bound back to the boundary.
        relaxed, price = master.solve(slack + backoff)
        if relaxed.status == "unbounded":
            return relaxed
        if relaxed.status == "infeasible" and backoff:
            backoff = room = 0.0
            continue
        if relaxed.values is None:
            incumbent.reason = relaxed.reason or Stop.INTEGRATION_ERROR
            break
        incumbent.raise_bound(relaxed.objective - price * backoff)
        duals = relaxed.duals

        # 2. Stop if the gap is closed, or is lost in the error of the probability.
        lagrangian = partial(_lagrangian, price)
        centre = min(master.points, key=lagrangian)
        absolute_gap = incumbent.objective - incumbent.bound
        if absolute_gap <= _allowed_gap(incumbent, price):
            incumbent.reason = None
            break
        if centre.error > large_error and absolute_gap <= price * centre.error / 4:
            break

        # 3. Add a supporting hyperplane. One at a point that is still inside does not cut the master's optimum off.
        if not (price and newton.try_step(centre, lagrangian, absolute_gap, price)):
            inner, _ = master.cheapest(slack + backoff)
            if master.add_cuts_at(inner + _STEP * (relaxed.values - inner)).slack >= slack + backoff:
                master.add_cuts_at(relaxed.values)

        # 4. Update the best feasible plan.
        incumbent.accept(*master.cheapest(slack))
        budget = _BACKOFF_SHARE * max(incumbent.objective - incumbent.bound, 0)
        backoff = min(budget / price, max(room, 0) / 2) if price else 0.0
    report(incumbent)
    return replace(incumbent.solution(incumbent.best), duals=duals)


def _settles_feasibility(slack: float, best: TrialPoint, bound: float) -> bool:
    """Tell whether this slack is out of reach, or else `best` exceeds it by half of what is possible, or by 0.25."""
    return bound < slack - _SLACK_TOLERANCE or best.slack - slack >= min((bound - slack) / 2, 0.25) >= 0


def _allowed_gap(incumbent: Incumbent[Floats], price: float) -> float:
    """Compute the absolute gap at which the search is done, where a unit of slack costs `price`."""
    scale = min(abs(incumbent.objective), _INDEX_GAP_FACTOR * price)
    return max(incumbent.tolerance * scale, _SLACK_TOLERANCE * price, 1e-9 * (1 + abs(incumbent.bound)))


def _lagrangian(price: float, point: TrialPoint) -> float:
    return point.cost - price * point.slack


class _NewtonSchedule:
    """Decides when to take a Newton step, and the radius of its trust region.

    None is taken in the first iterations, which often suffice, and each failure in a row makes the pause longer.
    """

    def __init__(self, master: HyperplaneMaster) -> None:
        self._master = master
        self._pause = max(4 - len(master.points), 0)
        self._failures = 0
        self._radius = 0.5 if len(master.points) < 8 else 0.1

    def try_step(self, centre: TrialPoint, merit: Callable[[TrialPoint], float], gap: float, price: float = 0) -> bool:
        """Take a step from `centre` if one is due, and tell whether a point was evaluated."""
        if self._pause:
            self._pause -= 1
            return False
        point = self._master.newton_step(centre, self._radius, price)
        if point is not None and merit(point) < merit(centre) - _SUFFICIENT_DECREASE * gap:
            self._radius = min(1.5 * self._radius, 1)
            self._failures = 0
        else:
            self._radius = max(0.6 * self._radius, 0.01)
            self._failures += 1
            self._pause = self._failures * self._master.evaluations_per_newton_step
        return point is not None
