"""A Wasserstein ball whose centre the plan chooses among the mixtures of a few, at a linear price.

    min over x and centres c:   price(c) + max over q within the radius of c:   q @ cost(x)

The model is that of Borges, Sagastizábal, Solodov and Tomasgard (2022).
For fixed x the inner maximum is concave in c, so the best mixture is one of the given centres. That leaves one convex
problem for each. What a scenario costs does not depend on the centre, so the problems share their Benders cuts, and
most are dismissed by those alone.
"""

from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.benders.search import SavedCuts
from hedgewatt.algorithms.extensive.diagnosis import without_plan
from hedgewatt.algorithms.results import finite_or_none
from hedgewatt.algorithms.termination import Incumbent, stopped_by, was_interrupted
from hedgewatt.arrays import Floats
from hedgewatt.labels import Labels, key
from hedgewatt.methods.dro.finite import ScenarioProgram, with_table
from hedgewatt.methods.dro.finite_sets import WassersteinBall, WorstCaseRisk
from hedgewatt.plans.plan import Diagnosis, Plan
from hedgewatt.solvers.protocol import Failure, Limits, Stop

_LEAST_GAP = 1e-5
"""A gap that solvers' tolerances can leave in a problem that they call solved."""


def best_centre(
    task: ScenarioProgram, balls: list[WassersteinBall], names: Labels, prices: Floats, limits: Limits
) -> Plan:
    """Solve for each ball, the most promising first. The objective includes the `prices`, which are costs."""
    sign = task.program.sign
    incumbent = Incumbent[tuple[Plan, int, Floats]](max(limits.gap, _LEAST_GAP))
    cuts = SavedCuts()
    bounds = np.full(len(balls), -np.inf)
    waiting = list(np.argsort(prices, kind="stable"))
    with incumbent.searching():
        while waiting and not incumbent.reason:
            at = waiting.pop(0)
            cuts.cutoff = incumbent.objective - prices[at]
            plan = task.solve(balls[at], limits, cuts)
            if incumbent.best is None and plan.objective is None:  # every centre has the same constraints
                return replace(plan, bound=None)
            if plan.status == "unbounded":
                return plan
            if plan.bound is not None:
                bounds[at] = sign * plan.bound + prices[at]
            if plan.objective is not None and sign * plan.objective + prices[at] < incumbent.objective:
                costs = task.costs(plan)
                objectives = prices + [WorstCaseRisk(ball, task.risk).value(costs) for ball in balls]
                incumbent.accept((plan, at, objectives), float(sign * plan.objective + prices[at]))
                waiting.sort(key=objectives.__getitem__)
            if was_interrupted(plan) or not limits.seconds_left:
                incumbent.reason = Stop.INTERRUPTED if was_interrupted(plan) else Stop.TIME_LIMIT
    if incumbent.best is None:  # by Ctrl-C, or in solving for the costs that Benders decomposition did not keep
        plan = Plan(status="failed", guarantee=task.guarantee, algorithm="l-shaped", _program=task.program)
        return without_plan(plan, incumbent.solution(), lambda: Diagnosis(str(incumbent.reason)))

    plan, at, objectives = incumbent.best
    incumbent.raise_bound(min(float(bounds.min()), incumbent.objective))
    bound = finite_or_none(sign * incumbent.bound)
    plan = replace(plan, objective=sign * incumbent.objective, bound=bound, gap=finite_or_none(incumbent.gap))
    if plan.status == "optimal" and not incumbent.converged:
        reason = incumbent.reason or Failure("a centre whose problem was not solved to optimality")
        plan = replace(plan, status="feasible", _stop=reason)._with_warnings(stopped_by(reason))
    plan = task.explained(plan, balls[at], centre=balls[at].centre)._with_facts(centre=key(names[at]))
    columns = {"share": np.eye(len(balls))[at], "objective": sign * task.program.units.money * objectives}
    return with_table(plan, "centres", names, columns)
