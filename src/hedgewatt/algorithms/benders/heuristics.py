"""Starting points for the first stage, from the extensive form of a few scenarios that stand for all.

Each of those is the mean of a cluster, moved outwards until together they vary as much as the scenarios do. They prove
nothing. But unlike cuts, they stay about right far from where the search has been, which is what rounding needs.
"""

from dataclasses import replace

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

_MOST_CLUSTERED = 2000
"""Of more scenarios than this, a sample is clustered."""

_LARGE_SCENARIO = 12_000
"""A model that has more coefficients than this in one scenario gets fewer clusters in proportion."""

_FEW_DECISIONS = 50
"""Among so few first-stage decisions, cuts soon make up for a rough start."""

_INTEGRALITY_TOLERANCE = 1e-6
_ONE_BY_ONE = 60
"""While more integers than this are fractional, a quarter of them are rounded at once."""


def solve_clustered(
    two_stage: TwoStage, weights: Floats, clusters: int, solver: SolverName, limits: Limits, rounding: bool = True
) -> tuple[Floats | None, Floats | None]:
    """The first stage for at most so many clusters, under these weights: relaxed, and with its integers rounded.

    Either is None if no such solution is found.
    """
    size = max(two_stage.program.pattern.nnz, 1)
    clusters = int(np.clip(clusters * _LARGE_SCENARIO // size, 1, clusters))
    form = extensive_form(two_stage.program, _cluster_scenarios(two_stage.scenarios, weights, clusters, limits.seed))
    problem, first_columns = form.problem, form.first_columns
    problem.matrix.data[np.abs(problem.matrix.data) < 1e-12] = 0  # means that cancel
    instance = load(problem.relaxed(), solver)
    relaxed = instance.solve(limits)
    if relaxed.status != "optimal" or relaxed.values is None:
        return None, None
    if not rounding:
        return relaxed.values[first_columns], None
    integer = first_columns[problem.integer[first_columns]]
    small = size <= 5 * _LARGE_SCENARIO
    rounded = _dive(problem, integer, instance, relaxed, limits) if small or not len(integer) else None
    if rounded is None:
        problem = replace(problem, integer=np.isin(np.arange(len(problem.cost)), integer))
        solution = load(problem, solver).search(replace(limits, gap=max(limits.gap, 0.01)))
        if solution.reason is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        rounded = solution.values
    return relaxed.values[first_columns], None if rounded is None else rounded[first_columns]


def solve_typical_scenario(two_stage: TwoStage, solver: SolverName, limits: Limits) -> Floats | None:
    """The best first stage for one scenario, if there are few decisions before a large recourse, and otherwise None.

    There even a few clusters cost more than the passes that they save. The scenario lies at the median distance from
    the mean, which itself is too smooth to stand for any weather.
    """
    scenarios = two_stage.scenarios
    suitable = two_stage.program.pattern.nnz > _LARGE_SCENARIO and two_stage.first_size <= _FEW_DECISIONS
    if not suitable or len(scenarios) > _MOST_CLUSTERED:
        return None
    values = scenarios.take(np.arange(len(scenarios)))
    distances = (((values - values.mean(axis=0)) / (values.std(axis=0) + 1e-12)) ** 2).sum(axis=1)
    typical = values[np.argsort(distances, kind="stable")[len(values) // 2]]
    form = extensive_form(two_stage.program, Outcomes.one(typical))
    solution = load(form.problem, solver).solve(limits)
    return None if solution.values is None else solution.values[form.first_columns]


def _dive(problem: Problem, integer: Ints, instance: Instance, solution: Solution, limits: Limits) -> Floats | None:
    """The diving heuristic: round a few integers at a time, so that the rest can make up for them. None at a dead end.

    On a small model this is far quicker than a solver's own search, and on a large one it is slower.
    """
    lower, upper = problem.lower.copy(), problem.upper.copy()
    costs = np.abs(problem.cost[integer])

    def probe(columns: Ints, fixed: Floats, basis: object) -> tuple[Solution, Floats, object]:
        """The solution with these columns fixed, their values, and the basis to go on from."""
        if ((fixed < lower[columns]) | (fixed > upper[columns])).any():
            return Solution("infeasible"), fixed, basis
        instance.set_bounds(columns, fixed, fixed)
        instance.set_basis(basis)
        result = instance.solve(limits), fixed, instance.basis()
        instance.set_bounds(columns, lower[columns], upper[columns])
        return result

    basis = instance.basis()
    while solution.status == "optimal" and solution.values is not None:
        values = solution.values
        distances = np.abs(values[integer] - np.round(values[integer]))
        fractional = distances > _INTEGRALITY_TOLERANCE
        if not (count := int(fractional.sum())):
            return values
        probes = []
        if count > _ONE_BY_ONE:
            columns = integer[np.argsort(distances, kind="stable")[-count:][: count // 4]]
            probes = [probe(columns, np.round(values[columns]), basis)]
        if not probes or probes[0][0].status != "optimal":  # try the one that matters most, both ways
            columns = integer[[np.argmax(fractional * distances * (costs + 1e-3 * costs.mean() + 1e-9))]]
            probes = [probe(columns, rounding(values[columns]), basis) for rounding in (np.floor, np.ceil)]
        solution, fixed, basis = min(probes, key=lambda result: result[0].objective)
        lower[columns] = upper[columns] = fixed
        instance.set_bounds(columns, fixed, fixed)
    return None


def _cluster_scenarios(scenarios: Combinations, weights: Floats, count: int, seed: int) -> Outcomes:
    """One scenario for each of up to `count` clusters of about equal weight."""
    if len(scenarios) > _MOST_CLUSTERED:
        scenarios = scenarios.sample(_MOST_CLUSTERED, seed, weights)
        weights = scenarios.probabilities
    values = scenarios.take(np.arange(len(scenarios)))
    ordered, _ = Combinations.from_table(values, weights).marginal(np.arange(scenarios.width))
    values = ordered.take(np.arange(len(ordered)))
    probabilities = ordered.probabilities + 1e-200
    cluster_of = np.minimum(count * (np.cumsum(probabilities) - probabilities / 2), count - 1).astype(int)
    members = (cluster_of == np.unique(cluster_of)[:, None]) * probabilities
    weights = members.sum(axis=1)
    mean = probabilities @ values
    offsets = members @ values / weights[:, None] - mean
    total_std, between_std = np.sqrt(probabilities @ (values - mean) ** 2), np.sqrt(weights @ offsets**2)
    stretch = np.divide(total_std, between_std, out=np.ones_like(total_std), where=between_std > 0.01 * total_std)
    moved = np.clip(mean + stretch * offsets, values.min(axis=0), values.max(axis=0))
    return Outcomes(moved, weights / weights.sum(), pd.RangeIndex(len(weights)), "")
