"""How good a plan made from a sample is for the true law (Mak, Morton and Wood 1999).

The optimum of a sample is on average no worse than the true one, and the plan's value on a fresh sample is
on average its true value. Both come from the same samples, so their difference varies little.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from hedgewatt import progress
from hedgewatt.algorithms.benders.solve import scenario_costs
from hedgewatt.algorithms.dispatch import streaming
from hedgewatt.algorithms.risk import CVaR, RiskMeasure
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.arrays import Floats
from hedgewatt.plans.plan import Estimate, Plan
from hedgewatt.solvers.protocol import Limits, Solution
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.joint import Outcomes


def with_estimate(
    plan: Plan,
    own: Outcomes,
    samples: Iterable[Outcomes],
    solve: Callable[[Outcomes], Plan],
    risk: RiskMeasure,
    settings: Settings,
    limits: Limits,
) -> Plan:
    """The plan was made for `own`. The time limit or Ctrl-C keeps the replications that are finished."""
    program, today = plan._program, plan._decided().now
    cvar = risk if isinstance(risk, CVaR) else None
    bounds, values, notes = list[float](), list[float](), []

    def costs(sample: Outcomes) -> Floats:
        return scenario_costs(program, streaming(sample), today, settings, limits)

    try:
        if plan.status != "optimal":
            raise SolveError("the plan", Solution(plan.status))
        threshold = 0.0 if cvar is None else cvar._value_at_risk(costs(own), own.probabilities)
        for sample in samples:
            with progress.task(f"replication {len(bounds) + 1}"):
                if (solved := solve(sample)).status != "optimal" or solved.bound is None:
                    raise SolveError("a sample", Solution(solved.status))
                values.append(_value(costs(sample), cvar, threshold))
            bounds.append(program.sign * solved.bound)
    except (SolveError, KeyboardInterrupt) as error:
        if isinstance(error, SolveError) and (status := error.solution.status) not in ("feasible", "no-plan"):
            note = f"There is no estimate of the true gap, since the problem of a fresh sample is {status}."
            return plan._noted(note)
        notes.append(f"The replications were cut short after {len(bounds)}.")
    if len(bounds) < 2:
        return plan._noted(*notes)
    money = program.units.money
    estimate = Estimate(len(bounds), *_interval(program.sign * money * np.array(bounds)), None, None, None)
    if all(map(math.isfinite, values)):
        objective, interval = _interval(program.sign * money * np.array(values))
        gaps = money * np.maximum(np.array(values) - bounds, 0)
        gap = float(gaps.mean() + _half_width(gaps, 0.95))
        estimate = replace(estimate, objective=objective, objective_interval=interval, gap=gap)
    else:
        notes.append("In some fresh draws the plan has no feasible recourse, so its true value cannot be estimated.")
    return replace(plan, estimate=estimate, warnings=(*plan.warnings, *notes))


def _value(costs: Floats, risk: CVaR | None, threshold: float) -> float:
    """A sample's own CVaR is too low on average. Measured from a threshold fixed beforehand, it never is."""
    if risk is None or np.isinf(costs).any():
        return float(costs.mean())
    tail = threshold + np.maximum(costs - threshold, 0).mean() / risk.tail
    return float((1 - risk.weight) * costs.mean() + risk.weight * tail)


def _half_width(values: Floats, level: float) -> float:
    return float(stdtrit(len(values) - 1, level) * values.std(ddof=1) / math.sqrt(len(values)))


def _interval(values: Floats) -> tuple[float, tuple[float, float]]:
    mean, half = float(values.mean()), _half_width(values, 0.975)
    return mean, (mean - half, mean + half)
