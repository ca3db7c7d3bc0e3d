"""Guesses at today's decisions, from an extensive form of a few scenarios that stand for all.

Each is the mean of a cluster, moved outwards until together they vary as much as the scenarios do. Nothing
is proved by them. But unlike cuts, they stay about right far from where the search has been, which is
what rounding needs.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.arrays import Floats, Ints
from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Instance, Limits, Solution, Stop
from hedgewatt.uncertainty.combinations import Combinations
from hedgewatt.uncertainty.joint import Outcomes

_CLUSTERED = 2000
"""Of more scenarios than this, a sample is clustered."""

_LARGE = 12_000
"""Coefficients of one scenario. A model that has more gets fewer scenarios in proportion."""

_FEW = 50
"""Among so few decisions, cuts soon make up for a rough start."""

_WHOLE = 1e-6
_ONE_BY_ONE = 60
"""While more integers than this are fractional, a quarter of them are rounded at once."""


@dataclass(frozen=True, eq=False)
class Guess:
    relaxed: Floats | None = None
    rounded: Floats | None = None


def guess(
    stage: TwoStage, weights: Floats, count: int, solver: SolverName, limits: Limits, whole: bool = True
) -> Guess:
    """From up to `count` scenarios, under these weights. A guess is None if there is no such solution."""
    size = max(stage.program.pattern.nnz, 1)
    count = int(np.clip(count * _LARGE // size, 1, count))
    form = extensive_form(stage.program, _stand_ins(stage.scenarios, weights, count, limits.seed))
    today = form.today
    form.problem.matrix.data[np.abs(form.problem.matrix.data) < 1e-12] = 0  # means that cancel
    instance, integer = load(form.problem.relaxed(), solver), today[form.problem.integer[today]]
    if (found := instance.solve(limits)).status != "optimal" or found.values is None:
        return Guess()
    if not whole:
        return Guess(found.values[today])
    rounded = _dive(form.problem, integer, instance, found, limits) if size <= 5 * _LARGE or not len(integer) else None
    if rounded is None:
        problem = replace(form.problem, integer=np.isin(np.arange(len(form.problem.cost)), integer))
        searched = load(problem, solver).search(replace(limits, gap=max(limits.gap, 0.01)))
        if searched.reason is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        rounded = searched.values
    return Guess(found.values[today], None if rounded is None else rounded[today])


def for_one_scenario(stage: TwoStage, solver: SolverName, limits: Limits) -> Floats | None:
    """For few decisions before a large recourse, where even a small sketch costs more than the passes it saves.

    The scenario lies at the median distance from the mean, which itself is too smooth to stand for any weather.
    """
    scenarios = stage.scenarios
    if stage.program.pattern.nnz <= _LARGE or len(stage.today) > _FEW or len(scenarios) > _CLUSTERED:
        return None
    values = scenarios.take(np.arange(len(scenarios)))
    distances = (((values - values.mean(axis=0)) / (values.std(axis=0) + 1e-12)) ** 2).sum(axis=1)
    typical = values[np.argsort(distances, kind="stable")[len(values) // 2]]
    form = extensive_form(stage.program, Outcomes.one(typical))
    found = load(form.problem, solver).solve(limits)
    return None if found.values is None else found.values[form.today]


def _dive(problem: Problem, integer: Ints, instance: Instance, found: Solution, limits: Limits) -> Floats | None:
    """Round a few integers at a time, so that the rest can make up for them. None at a dead end.

    On a small model this is far quicker than a solver's own search, and on a large one it is slower.
    """
    lower, upper, costs = problem.lower.copy(), problem.upper.copy(), np.abs(problem.cost[integer])

    def solved_with(columns: Ints, values: Floats, basis: object) -> tuple[Solution, object]:
        if ((values < lower[columns]) | (values > upper[columns])).any():
            return Solution("infeasible"), basis
        instance.set_bounds(columns, values, values)
        instance.start_from(basis)
        solution, after = instance.solve(limits), instance.basis()
        instance.set_bounds(columns, lower[columns], upper[columns])
        return solution, after

    basis = instance.basis()
    while found.status == "optimal" and found.values is not None:
        values = found.values
        distances = np.abs(values[integer] - np.round(values[integer]))
        if not (fractional := int((distances > _WHOLE).sum())):
            return values
        trials = []
        if fractional > _ONE_BY_ONE:
            columns = integer[np.argsort(distances, kind="stable")[-fractional:][: fractional // 4]]
            trials = [(whole := np.round(values[columns]), *solved_with(columns, whole, basis))]
        if not trials or trials[0][1].status != "optimal":  # try the one that matters most, both ways
            columns = integer[[np.argmax((distances > _WHOLE) * distances * (costs + 1e-3 * costs.mean() + 1e-9))]]
            sides = np.floor(values[columns]), np.ceil(values[columns])
            trials = [(whole, *solved_with(columns, whole, basis)) for whole in sides]
        lower[columns], found, basis = min(trials, key=lambda trial: trial[1].objective)
        upper[columns] = lower[columns]
        instance.set_bounds(columns, lower[columns], upper[columns])
    return None


def _stand_ins(scenarios: Combinations, weights: Floats, count: int, seed: int) -> Outcomes:
    if len(scenarios) > _CLUSTERED:
        scenarios = scenarios.sample(_CLUSTERED, seed, weights)
        weights = scenarios.probabilities
    values = scenarios.take(np.arange(len(scenarios)))
    ordered, _ = Combinations.listing(values, weights).seen_through(np.arange(scenarios.width))
    values, chances = ordered.take(np.arange(len(ordered))), ordered.probabilities + 1e-200
    cluster = np.minimum(count * (np.cumsum(chances) - chances / 2), count - 1).astype(int)
    members = (cluster == np.unique(cluster)[:, None]) * chances
    weights, mean = members.sum(axis=1), chances @ values
    offsets = members @ values / weights[:, None] - mean
    whole, between = np.sqrt(chances @ (values - mean) ** 2), np.sqrt(weights @ offsets**2)
    stretch = np.divide(whole, between, out=np.ones_like(whole), where=between > 0.01 * whole)
    moved = np.clip(mean + stretch * offsets, values.min(axis=0), values.max(axis=0))
    return Outcomes(moved, weights / weights.sum(), pd.RangeIndex(len(weights)), "")
