"""Min-max regret: each scenario s is charged only what it costs beyond its optimum under perfect information.

    min over x   max over s   cost(x, s) - min over x' cost(x', s)

That optimum becomes one more parameter, which the objective subtracts. The rest is a plan for the worst scenario.
"""

from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.results import finite_or_none
from hedgewatt.methods.dro.finite import ScenarioProgram, with_table, with_worst_distribution
from hedgewatt.methods.dro.finite_sets import WassersteinBall, WorstCaseRisk
from hedgewatt.plans.plan import Diagnosis, Plan
from hedgewatt.program.transforms import add_parameters
from hedgewatt.solvers.protocol import Limits, relative_gap

MOST_REGRET_SCENARIOS = 20_000

_GAP_SHARE = 1e-3
"""Regrets are small differences of large costs, so the scenarios' optima are found to this share of the gap."""

_TIME_FOR_OPTIMA = 0.6
"""A scenario's optimum gets this share of the time that is left, divided among the scenarios left, or four of them."""

_ROUNDOFF = 1e-7
_INEXACT = "The best costs of single scenarios are not known closely enough for the gap that was asked for."


def regret_set(task: ScenarioProgram) -> WassersteinBall:
    """The set of all distributions; or under risk only the declared one, whose CVaR of regret is then what counts."""
    return WassersteinBall(task.scenarios.probabilities, 1.0 if task.risk is None else 0.0)


def minimise_regret(task: ScenarioProgram, limits: Limits) -> Plan:
    """Minimise the largest regret, or its mean-CVaR.

    Regret is counted from a bound on each scenario's optimum, so the objective is safe. Their largest gap lowers the
    plan's bound.
    """
    program, scenarios = task.program, task.scenarios
    optima = np.empty(len(scenarios))
    error = 0.0
    for at, label in enumerate(scenarios.labels):
        seconds = _TIME_FOR_OPTIMA * limits.seconds_left / min(len(scenarios) - at, 4)
        alone = task.solve_wait_and_see(at, replace(limits.within(seconds), gap=_GAP_SHARE * limits.gap))
        if alone.status == "unbounded":
            message = f"Scenario {label} alone can improve without end, so no regret is finite."
            return replace(alone, diagnosis=Diagnosis(f"{message} Look for a missing bound, constraint or sign."))
        if alone.objective is None:
            return replace(alone, bound=None)
        if alone.bound is None:
            plan = Plan(status="no-plan", guarantee=task.guarantee, algorithm=alone.algorithm, _program=program)
            message = f"The best cost of scenario {label} was not bounded in time. Allow more."
            return replace(plan, diagnosis=Diagnosis(message))
        optima[at] = program.sign * alone.bound
        error = max(error, abs(alone.objective - alone.bound))

    values = np.column_stack([scenarios.values, optima])
    regret = replace(add_parameters(program, -np.ones(1)), sign=1)  # minimised whatever the model's sense
    shifted = replace(task, program=regret, scenarios=replace(scenarios, values=values))
    plan = shifted.solve(regret_set(task), replace(limits, gap=limits.gap / 2) if error else limits)
    bound = -np.inf if plan.bound is None else plan.bound - error
    if plan.objective is None:
        return replace(plan, bound=finite_or_none(bound), _program=program)
    regrets = shifted.costs(plan)
    bound = min(max(bound, 0), plan.objective)
    gap = relative_gap(plan.objective, bound)
    if plan.status == "optimal" and gap > limits.gap and error > _ROUNDOFF * np.abs(optima).max():
        plan = replace(plan, status="feasible")._with_warnings(_INEXACT)
    decided = replace(plan._require_decisions(), scenarios=scenarios)
    plan = replace(plan, bound=bound, gap=finite_or_none(gap), _program=program, _decisions=decided)
    worst = WorstCaseRisk(regret_set(task), task.risk).distribution(regrets)
    objectives = program.sign * (regrets + optima)
    plan = with_worst_distribution(plan, scenarios, worst, objectives, {"declared": scenarios.probabilities})
    columns = {"regret": program.units.money * regrets, "foresight": program.sign * program.units.money * optima}
    return with_table(plan, "regret", scenarios.labels, columns)
