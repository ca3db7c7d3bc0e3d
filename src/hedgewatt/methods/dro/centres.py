"""Between optimism and pessimism: the plan chooses the centre of its ball among the blends of a few.

The model is that of Borges, Sagastizábal, Solodov and Tomasgard (2022).
For fixed decisions the worst mean over a ball is concave in its centre, so with a linear price the best blend is one
of the given centres. That leaves one convex problem for each. What a scenario costs does not depend on the centre,
so they share their cuts, and most are dismissed by those alone.
"""

import math
from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.benders.search import SavedCuts
from hedgewatt.algorithms.results import finite
from hedgewatt.algorithms.termination import stopped_by, was_interrupted
from hedgewatt.arrays import Floats
from hedgewatt.labels import Labels, key
from hedgewatt.methods.dro.finite import Finite, tabled
from hedgewatt.methods.dro.finite_sets import WassersteinBall, WorstOf
from hedgewatt.plans.plan import Plan
from hedgewatt.solvers.protocol import Failure, Limits, Stop, relative_gap

_NOISE = 1e-5
"""A gap that solvers' tolerances can leave in a problem that they call solved."""


def best_centre(task: Finite, balls: list[WassersteinBall], names: Labels, prices: Floats, limits: Limits) -> Plan:
    """`prices` are as they are minimised. Objectives and bounds here include them."""
    sign, pool, waiting = task.program.sign, SavedCuts(), list(np.argsort(prices, kind="stable"))
    stop: Stop | None = None
    bounds, values = np.full(len(balls), -np.inf), np.full(len(balls), np.inf)
    best, chosen, objective = None, 0, math.inf
    while waiting and not stop:
        at = waiting.pop(0)
        pool.cutoff = objective - prices[at]
        try:
            plan = task.solve(balls[at], limits, pool)
        except KeyboardInterrupt:
            if best is None:
                raise
            stop = Stop.INTERRUPTED
            break
        if best is None and plan.objective is None:  # every centre has the same rows
            return replace(plan, bound=None)
        if plan.status == "unbounded":
            return plan
        bounds[at] = -math.inf if plan.bound is None else sign * plan.bound + prices[at]
        if plan.objective is not None and sign * plan.objective + prices[at] < objective:
            best, chosen, objective, costs = plan, at, sign * plan.objective + prices[at], task.costs(plan)
            values = prices + [WorstOf(ball, task.risk).value(costs) for ball in balls]
            waiting.sort(key=lambda other: values[other])
        stop = Stop.INTERRUPTED if was_interrupted(plan) else None
        stop = stop or (None if limits.seconds_left else Stop.TIME_LIMIT)
    assert best is not None

    bound = min(float(bounds.min()), objective)
    gap = relative_gap(objective, bound)
    best = replace(best, objective=float(sign * objective), bound=finite(sign * bound), gap=finite(gap))
    if gap > max(limits.gap, _NOISE) and best.status == "optimal":
        reason = stop or Failure("a centre whose problem was not settled")
        best = replace(best, status="feasible", _stop=reason)._noted(stopped_by(reason))
    best = task.explained(best, balls[chosen], centre=balls[chosen].centre)._with_facts(centre=key(names[chosen]))
    columns = {"share": np.eye(len(balls))[chosen], "objective": sign * task.program.units.money * values}
    return tabled(best, "centres", names, columns)
