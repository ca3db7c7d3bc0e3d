"""The multiple replications procedure: how good an SAA plan is for the true distribution (Mak, Morton and Wood 1999).

For the plan x and a fresh sample S, with f the cost over a sample or over the true distribution:

    E[ min f_S ] <= min f        E[ f_S(x) ] = f(x)        so  E[ f_S(x) - min f_S ] >= the optimality gap of x

Both terms come from the same samples, so their difference varies little.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import stdtrit

from hedgewatt import progress
from hedgewatt.algorithms.benders.solve import scenario_costs
from hedgewatt.algorithms.dispatch import as_combinations
from hedgewatt.algorithms.risk import CVaR
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.arrays import Floats
from hedgewatt.plans.plan import Estimate, Plan
from hedgewatt.solvers.protocol import Limits, Solution
from hedgewatt.uncertainty.joint import Outcomes
from hedgewatt.uncertainty.sampling import Stream

if TYPE_CHECKING:
    from hedgewatt.methods.stochastic.dispatch import StochasticProgram


def with_estimate(plan: Plan, saa: "StochasticProgram", replications: int, limits: Limits) -> Plan:
    """Add an estimate from this many fresh samples to the plan that was made for the scenarios of `saa`.

    The time limit or Ctrl-C keeps the replications that are finished.
    """
    program = plan._program
    in_sample = saa.scenario_set.scenarios
    cvar = saa.risk if isinstance(saa.risk, CVaR) else None
    bounds, values = list[float](), list[float]()

    def costs(sample: Outcomes) -> Floats:
        return scenario_costs(program, as_combinations(sample), plan._require_decisions().now, saa.settings, limits)

    try:
        if plan.status != "optimal":
            raise SolveError("the plan", Solution(plan.status))
        threshold = 0.0 if cvar is None else cvar._value_at_risk(costs(in_sample), in_sample.probabilities)
        for number in range(replications):
            seed = saa.settings.seed * 1_000_003 + number
            sample = saa.program.knowledge.sample(saa.count, seed, Stream.REPLICATION, saa.options.sampling)
            with progress.task(f"replication {number + 1}"):
                solved = saa.solve_over(sample, "sampled", limits)
                if solved.status != "optimal" or solved.bound is None:
                    raise SolveError("a sample", Solution(solved.status))
                values.append(_sample_value(costs(sample), cvar, threshold))
            bounds.append(program.sign * solved.bound)
    except (SolveError, KeyboardInterrupt) as error:
        if isinstance(error, SolveError) and (status := error.solution.status) not in ("feasible", "no-plan"):
            note = f"There is no estimate of the true gap, since the problem of a fresh sample is {status}."
            return plan._with_warnings(note)
        plan = plan._with_warnings(f"The replications were cut short after {len(bounds)}.")
    if len(bounds) < 2:
        return plan
    money = program.units.money
    estimate = Estimate(len(bounds), *_mean_and_interval(program.sign * money * np.array(bounds)), None, None, None)
    if not all(map(math.isfinite, values)):
        note = "In some fresh draws the plan has no feasible recourse, so its true value cannot be estimated."
        return replace(plan, estimate=estimate)._with_warnings(note)
    objective, interval = _mean_and_interval(program.sign * money * np.array(values))
    gaps = money * np.maximum(np.array(values) - bounds, 0)
    gap = float(gaps.mean() + _half_width(gaps, 0.95))
    return replace(plan, estimate=replace(estimate, objective=objective, objective_interval=interval, gap=gap))


def _sample_value(costs: Floats, risk: CVaR | None, threshold: float) -> float:
    """The plan's objective on one sample.

    A sample's own CVaR is biased low. Measured from a `threshold` that was fixed beforehand, it never is.
    """
    if risk is None or np.isinf(costs).any():
        return float(costs.mean())
    tail = threshold + np.maximum(costs - threshold, 0).mean() / risk.tail
    return float((1 - risk.weight) * costs.mean() + risk.weight * tail)


def _half_width(values: Floats, quantile: float) -> float:
    """The standard error of the mean, times this quantile of Student's t."""
    return float(stdtrit(len(values) - 1, quantile) * values.std(ddof=1) / math.sqrt(len(values)))


def _mean_and_interval(values: Floats) -> tuple[float, tuple[float, float]]:
    """The mean, and its two-sided 95% confidence interval."""
    mean, half = float(values.mean()), _half_width(values, 0.975)
    return mean, (mean - half, mean + half)
