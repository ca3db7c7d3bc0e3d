"""Min-max regret: each scenario is charged only what it costs beyond its own best plan.

That best cost becomes one more parameter, which the objective subtracts. The rest is a plan for the worst scenario.
"""

import math
from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.extensive.solve import solve_extensive
from hedgewatt.algorithms.results import finite, tracing
from hedgewatt.algorithms.risk import EXPECTATION
from hedgewatt.algorithms.termination import was_interrupted
from hedgewatt.methods.dro.finite import Finite, tabled, with_worst
from hedgewatt.methods.dro.finite_sets import WassersteinBall, WorstOf
from hedgewatt.plans.plan import Diagnosis, Plan
from hedgewatt.program.transforms import add_parameters
from hedgewatt.solvers.protocol import Limits, relative_gap
from hedgewatt.uncertainty.joint import Outcomes

MOST_ALONE = 20_000

_FINER = 1e-3
"""Regrets are small differences of large costs, so the best costs are found to this share of the gap."""

_OF_THE_TIME, _NOISE = 0.6, 1e-7
_DOUBTFUL = "The best costs of single scenarios are not known closely enough for the gap that was asked for."


def family_of(task: Finite) -> WassersteinBall:
    """Every distribution; or under risk the declared one, whose CVaR of regret is then what counts."""
    return WassersteinBall(task.scenarios.probabilities, 1.0 if task.risk is None else 0.0)


def least_regret(task: Finite, limits: Limits) -> Plan:
    """Regret is counted from a bound on each best cost, so the objective is safe. Their gaps lower the plan's bound."""
    program, scenarios, best, doubt = task.program, task.scenarios, np.empty(len(task.scenarios)), 0.0
    for at in range(len(scenarios)):
        share = _OF_THE_TIME * limits.seconds_left / min(len(scenarios) - at, 4)
        alone = foreseeing(task, at, replace(limits.within(share), gap=_FINER * limits.gap))
        if alone.status == "unbounded":
            message = f"Scenario {scenarios.labels[at]} alone can improve without end, so no regret is finite."
            return replace(alone, diagnosis=Diagnosis(f"{message} Look for a missing bound, row or sign."))
        if alone.objective is None:
            return replace(alone, bound=None)
        if alone.bound is None:
            message = f"The best cost of scenario {scenarios.labels[at]} was not bounded in time. Allow more."
            blank = Plan(status="no-plan", guarantee=task.guarantee, algorithm=alone.algorithm, _program=program)
            return replace(blank, diagnosis=Diagnosis(message))
        best[at], doubt = program.sign * alone.bound, max(doubt, abs(alone.objective - alone.bound))

    values = np.column_stack([scenarios.values, best])
    regret = replace(add_parameters(program, -np.ones(1)), sign=1)  # minimised whatever the model's sense
    shifted = replace(task, program=regret, scenarios=replace(scenarios, values=values))
    plan = shifted.solve(family_of(task), replace(limits, gap=limits.gap / 2) if doubt else limits)
    bound = -math.inf if plan.bound is None else plan.bound - doubt
    if plan.objective is None:
        return replace(plan, bound=finite(bound), _program=program)
    regrets, gap = shifted.costs(plan), relative_gap(plan.objective, bound := max(bound, 0))
    if plan.status == "optimal" and gap > limits.gap and doubt > _NOISE * np.abs(best).max():
        plan = replace(plan, status="feasible")._noted(_DOUBTFUL)
    decided = replace(plan._decided(), scenarios=scenarios)
    plan = replace(plan, bound=min(bound, plan.objective or 0), gap=finite(gap), _program=program, _decisions=decided)
    worst = WorstOf(family_of(task), task.risk).distribution(regrets)
    plan = with_worst(plan, scenarios, worst, program.sign * (regrets + best), {"declared": scenarios.probabilities})
    money = program.units.money
    columns = {"regret": money * regrets, "foresight": program.sign * money * best}
    return tabled(plan, "regret", scenarios.labels, columns)


def foreseeing(task: Finite, scenario: int, limits: Limits) -> Plan:
    """The best plan for one scenario that is known beforehand."""
    known = Outcomes.one(task.scenarios.values[scenario], task.scenarios.labels[scenario])
    with tracing():  # these searches are not the plan's
        plan = solve_extensive(task.program, known, EXPECTATION, task.guarantee, task.settings, limits)
    if was_interrupted(plan):
        raise KeyboardInterrupt  # no plan for all the scenarios exists yet
    return plan
