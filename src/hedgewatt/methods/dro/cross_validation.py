"""Choosing a radius by cross-validation (Mohajerin Esfahani and Kuhn 2018, section 7.2).

The scenarios are dealt into folds. Each radius is planned without a fold and judged on it, and the one with the best
mean over all folds, or mean-CVaR, is kept. Ties go to the smaller.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hedgewatt.algorithms.benders.search import SavedCuts
from hedgewatt.algorithms.benders.solve import scenario_costs
from hedgewatt.algorithms.dispatch import streaming
from hedgewatt.algorithms.results import tracing
from hedgewatt.algorithms.risk import EXPECTATION
from hedgewatt.algorithms.termination import SolveError, was_interrupted
from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import InputError, counted
from hedgewatt.methods.dro.finite import Finite, tabled
from hedgewatt.methods.dro.finite_sets import WassersteinBall
from hedgewatt.plans.plan import Plan
from hedgewatt.program.blocks import beyond_two_stages
from hedgewatt.solvers.protocol import Limits
from hedgewatt.uncertainty.joint import Outcomes
from hedgewatt.uncertainty.sampling import Stream, generator

_SHARES = np.array([0, 0.01, 0.03, 0.1, 0.2, 0.4, 1])
"""The radii that are tried unless others are given, as shares of the mean distance between scenarios."""

_OF_THE_TIME = 0.75


def check_validation(task: Finite, folds: int) -> None:
    program = task.program
    if reason := program.unusual or beyond_two_stages(program):
        raise InputError(f"The radius cannot be chosen by cross-validation: {reason}. Give one radius.")
    if (count := int((task.scenarios.probabilities > 0).sum())) < folds:
        raise InputError(f"folds is {folds}, but there are only {counted(count, 'scenario')} to deal. Lower it.")


def cross_validated(
    task: Finite, ball: WassersteinBall, asked: Sequence[float] | str, folds: int, limits: Limits
) -> Plan:
    radii = ball.unit * _SHARES if isinstance(asked, str) else np.unique(np.array(asked, dtype=float))
    chances = task.scenarios.probabilities
    dealt = generator(limits.seed, Stream.REPLICATION).permutation(np.flatnonzero(chances > 0))
    costs, tested, note = np.zeros((len(radii), len(chances))), np.zeros(len(chances), dtype=bool), ""
    testing = limits.within(_OF_THE_TIME * limits.seconds_left)
    for fold in range(folds):
        held = np.sort(dealt[fold::folds])
        if (found := _held_out(task, ball, radii, held, testing)) is None:
            note = f"Only {fold} of {folds} folds could be solved in full, so the radius rests on those."
            break
        costs[:, held], tested[held] = found, True

    scores = np.array([_score(task, own[tested], chances[tested]) for own in costs])
    if np.isfinite(least := scores.min()):
        chosen = int(np.argmax(scores <= least + 1e-9 * abs(least)))
    else:
        chosen, note = len(radii) - 1, "No radius gave plans that survive the scenarios left out, so it is the largest."
    ball = replace(ball, radius=float(radii[chosen]))
    plan = task.explained(task.solve(ball, limits), ball)._with_facts(radius=ball.radius)
    scores = task.program.sign * task.program.units.money * np.where(np.isfinite(scores), scores, np.nan)
    plan = tabled(plan, "cross-validation", pd.Index(radii, name="radius"), {"held_out": scores})
    return plan._noted(note) if note else plan


def _held_out(task: Finite, ball: WassersteinBall, radii: Floats, held: Ints, limits: Limits) -> Floats | None:
    """By radius, the costs of the scenarios that were held out. None if some plan was not found."""
    kept = np.setdiff1d(np.arange(len(task.scenarios)), held)
    training, pool, costs = replace(task, scenarios=_only(task.scenarios, kept)), SavedCuts(), []
    distances = None if ball.distances is None else ball.distances[np.ix_(kept, kept)]
    unseen = streaming(_only(task.scenarios, held))
    for radius in radii:
        with tracing():  # these searches are not the plan's
            plan = training.solve(WassersteinBall(training.scenarios.probabilities, radius, distances), limits, pool)
        if was_interrupted(plan):
            raise KeyboardInterrupt  # no plan for all the scenarios exists yet
        if plan.status != "optimal":
            return None
        try:
            costs.append(scenario_costs(task.program, unseen, plan._decided().now, task.settings, limits))
        except SolveError:
            return None
    return np.array(costs)


def _score(task: Finite, costs: Floats, chances: Floats) -> float:
    if not len(costs) or np.isinf(costs).any():
        return np.inf
    return (task.risk or EXPECTATION)._value(costs, chances / chances.sum())


def _only(scenarios: Outcomes, at: Ints) -> Outcomes:
    chances = scenarios.probabilities[at]
    return replace(
        scenarios, values=scenarios.values[at], probabilities=chances / chances.sum(), labels=scenarios.labels[at]
    )
