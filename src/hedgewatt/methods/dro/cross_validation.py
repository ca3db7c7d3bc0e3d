"""Choosing a radius by cross-validation (Mohajerin Esfahani and Kuhn 2018, section 7.2).

The scenarios are split at random into folds. Each radius is solved without a fold and evaluated out of sample on it.
The one with the best expected cost over all folds, or mean-CVaR, is kept. Ties go to the smaller.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hedgewatt.algorithms.benders.search import SavedCuts
from hedgewatt.algorithms.benders.solve import scenario_costs
from hedgewatt.algorithms.dispatch import as_combinations
from hedgewatt.algorithms.results import tracing
from hedgewatt.algorithms.risk import EXPECTATION
from hedgewatt.algorithms.termination import SolveError, was_interrupted
from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import InputError, counted
from hedgewatt.methods.dro.finite import ScenarioProgram, with_table
from hedgewatt.methods.dro.finite_sets import WassersteinBall
from hedgewatt.plans.plan import Plan
from hedgewatt.program.blocks import beyond_two_stages
from hedgewatt.solvers.protocol import Limits
from hedgewatt.uncertainty.joint import Outcomes
from hedgewatt.uncertainty.sampling import Stream, generator

_DEFAULT_RADII = np.array([0, 0.01, 0.03, 0.1, 0.2, 0.4, 1])
"""As shares of the mean distance between scenarios."""

_TIME_FOR_FOLDS = 0.75
"""As a share of the time limit. The rest is for the plan on all the scenarios."""


def check_cross_validation(task: ScenarioProgram, folds: int) -> None:
    if reason := task.program.nonstandard_reason or beyond_two_stages(task.program):
        raise InputError(f"The radius cannot be chosen by cross-validation: {reason}. Give one radius.")
    if (count := int((task.scenarios.probabilities > 0).sum())) < folds:
        raise InputError(f"folds is {folds}, but there are only {counted(count, 'scenario')} to split. Lower it.")


def cross_validate(
    task: ScenarioProgram, ball: WassersteinBall, candidates: Sequence[float] | str, folds: int, limits: Limits
) -> Plan:
    """Choose the ball's radius among the `candidates`, or for a string the default ones, and solve with it."""
    radii = ball.unit * _DEFAULT_RADII if isinstance(candidates, str) else np.unique(np.array(candidates, dtype=float))
    probabilities = task.scenarios.probabilities
    shuffled = generator(limits.seed, Stream.REPLICATION).permutation(np.flatnonzero(probabilities > 0))
    fold_limits = limits.within(_TIME_FOR_FOLDS * limits.seconds_left)
    costs = np.zeros((len(radii), len(probabilities)))
    tested = np.zeros(len(probabilities), dtype=bool)
    warning = None
    for fold in range(folds):
        held_out = np.sort(shuffled[fold::folds])
        if (fold_costs := _out_of_sample_costs(task, ball, radii, held_out, fold_limits)) is None:
            warning = f"Only {fold} of {folds} folds could be solved in full, so the radius rests on those."
            break
        costs[:, held_out] = fold_costs
        tested[held_out] = True

    scores = np.array([_score(task, row[tested], probabilities[tested]) for row in costs])
    if np.isfinite(least := scores.min()):
        radius = radii[np.argmax(scores <= least + 1e-9 * abs(least))]
    else:
        radius = radii[-1]
        warning = "No radius gave plans that are feasible in the scenarios left out, so it is the largest."
    ball = replace(ball, radius=float(radius))
    plan = task.explained(task.solve(ball, limits), ball)._with_facts(radius=ball.radius)
    scores = task.program.sign * task.program.units.money * np.where(np.isfinite(scores), scores, np.nan)
    plan = with_table(plan, "cross-validation", pd.Index(radii, name="radius"), {"held_out": scores})
    return plan._with_warnings(warning) if warning else plan


def _out_of_sample_costs(
    task: ScenarioProgram, ball: WassersteinBall, radii: Floats, held_out: Ints, limits: Limits
) -> Floats | None:
    """For each radius, the costs of the scenarios that are held out. None if some plan was not found."""
    kept = np.setdiff1d(np.arange(len(task.scenarios)), held_out)
    training = replace(task, scenarios=_subset(task.scenarios, kept))
    testing = as_combinations(_subset(task.scenarios, held_out))
    distances = None if ball.distances is None else ball.distances[np.ix_(kept, kept)]
    cuts = SavedCuts()
    costs = []
    for radius in radii:
        with tracing():  # these searches are not the plan's
            plan = training.solve(WassersteinBall(training.scenarios.probabilities, radius, distances), limits, cuts)
        if was_interrupted(plan):
            raise KeyboardInterrupt  # no plan for all the scenarios exists yet
        if plan.status != "optimal":
            return None
        try:
            costs.append(scenario_costs(task.program, testing, plan._require_decisions().now, task.settings, limits))
        except SolveError:
            return None
    return np.array(costs)


def _score(task: ScenarioProgram, costs: Floats, probabilities: Floats) -> float:
    if not len(costs) or np.isinf(costs).any():
        return np.inf
    return (task.risk or EXPECTATION)._value(costs, probabilities / probabilities.sum())


def _subset(scenarios: Outcomes, at: Ints) -> Outcomes:
    probabilities = scenarios.probabilities[at] / scenarios.probabilities[at].sum()
    return replace(scenarios, values=scenarios.values[at], probabilities=probabilities, labels=scenarios.labels[at])
