"""Building a scenario tree, from a fan of scenarios or from a law.

Stage by stage, the scenarios that pass a node are split into clusters by what that stage reveals (Heitsch and
Römisch 2009). Each cluster is a child and stands at its own mean, so that the tree has the mean of the fan.
Where the stages' shocks are independent, each stage is clustered once and every node gets the same children.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedgewatt.algorithms.sddp.noise import check_independent, parameters_from, shocks_of
from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import InputError, counted
from hedgewatt.labels import SCENARIO
from hedgewatt.plans.plan import Guarantee, Reduction
from hedgewatt.program.program import Program
from hedgewatt.program.stages import Stages
from hedgewatt.uncertainty.combinations import Combinations, ScenarioTable
from hedgewatt.uncertainty.joint import Outcomes
from hedgewatt.uncertainty.sampling import Sampling, Stream

_DRAWS, _DRAWS_PER_LEAF, _MOST_PATHS, _MOST_LEAVES = 1000, 20, 100_000, 1_000_000
_STARTS, _ROUNDS = 4, 50


@dataclass(frozen=True, eq=False)
class ScenarioSet:
    """The scenarios that a plan is made for, and what it must say about them."""

    scenarios: Outcomes
    guarantee: Guarantee
    reduction: Reduction | None = None
    warnings: tuple[str, ...] = ()


def build_tree(
    program: Program, branching: int | Sequence[int], samples: int | None, sampling: Sampling, seed: int
) -> ScenarioSet:
    try:
        timeline = Stages.of(program)
    except InputError as error:
        raise InputError(f'A tree cannot be built: {error}. Widen observes, or use recourse = "affine".') from None
    stages, knowledge = timeline.random, program.knowledge
    counts = list(branching) if isinstance(branching, Sequence | np.ndarray) else [branching] * len(stages)
    children, rng = dict(zip(stages, map(int, counts), strict=False)), np.random.default_rng(seed)
    try:
        check_independent(knowledge, timeline)
        large = knowledge.count is None or samples is not None
        shocks = shocks_of(knowledge, timeline, samples or (_DRAWS if large else None), sampling, seed)
    except InputError:
        listed = knowledge.count is not None and knowledge.count <= (samples or _MOST_PATHS)
        draws = samples or min(max(_DRAWS, _DRAWS_PER_LEAF * math.prod(children.values())), _MOST_PATHS)
        fan = knowledge.scenarios() if listed else knowledge.sample(draws, seed, Stream.PLANNING, sampling)
        return _from_fan(program, fan, timeline, children, rng)

    tables = []
    for stage, table in enumerate(shocks.tables):
        spread = _spread(program, table.entries, table.values, table.probabilities)
        clusters = _clusters(table.values / spread, table.probabilities, children.get(stage, 1), rng)
        tables.append(ScenarioTable(table.entries, *_means(table.values, table.probabilities, clusters)))
    if (leaves := math.prod(len(table.values) for table in tables)) > _MOST_LEAVES:
        raise InputError(f"branching makes {counted(leaves, 'scenario')}, which is too many. Lower it, or use SDDP.")
    certain = np.flatnonzero(timeline.of_entries < 0)
    every = Combinations([*tables, ScenarioTable(certain, knowledge.mean[None, certain], np.ones(1))])
    values = parameters_from(every.take(np.arange(leaves)), shocks.memory)
    if shocks.memory.nnz:
        values = np.clip(values, knowledge.gather("lower"), knowledge.gather("upper"))
    is_whole = not shocks.drawn and leaves == math.prod(len(table.values) for table in shocks.tables)
    return ScenarioSet(
        _outcomes(values, every.probabilities, knowledge.describe()), "exact" if is_whole else "heuristic"
    )


def _from_fan(
    program: Program, fan: Outcomes, timeline: Stages, children: dict[int, int], rng: np.random.Generator
) -> ScenarioSet:
    values, chances, nodes, thin = fan.values.copy(), fan.probabilities, np.zeros(len(fan), dtype=np.int64), None
    for stage in timeline.random:
        entries, count = timeline.entries(stage), children.get(stage, 1)
        points = fan.values[:, entries] / _spread(program, entries, fan.values[:, entries], chances)
        sizes, order = np.bincount(nodes), np.argsort(nodes, kind="stable")
        if thin is None and stage != timeline.random[0] and chances @ (sizes[nodes] == 1) > 0.5:
            thin = stage
        clusters = np.zeros_like(nodes)
        for members in np.split(order, np.cumsum(sizes)[:-1]) if count > 1 else ():
            clusters[members] = _clusters(points[members], chances[members], count, rng)
        nodes = np.unique(nodes * (clusters.max() + 1) + clusters, return_inverse=True)[1]
        values[:, entries] = _means(fan.values[:, entries], chances, nodes)[0][nodes]
    leaves = np.unique(nodes, return_index=True)[1]
    distance = float(chances @ np.linalg.norm(values - fan.values, axis=1))
    alone = float(chances @ np.linalg.norm(fan.values - chances @ fan.values, axis=1))
    reduction = Reduction(len(fan), len(leaves), distance, distance / alone if alone else 0.0)
    outcomes = _outcomes(values[leaves], np.bincount(nodes, chances).astype(float), fan.description)
    if thin is None:
        return ScenarioSet(outcomes, "heuristic" if fan.drawn or distance else "exact", reduction)
    note = (
        f"Before stage {thin}, most nodes of the tree have one scenario left, so from there they see the future. "
        "The objective is a bound that no real policy need reach. Branch less early on, or give more scenarios."
    )
    return ScenarioSet(outcomes, "optimistic", reduction, (note,))


def _outcomes(values: Floats, probabilities: Floats, source: str) -> Outcomes:
    labels = pd.RangeIndex(1, len(values) + 1, name=SCENARIO)
    return Outcomes(values, probabilities, labels, f"a tree of {counted(len(values), 'scenario')} from {source}")


def _spread(program: Program, entries: Ints, values: Floats, chances: Floats) -> Floats:
    """One size for each parameter, so that their units do not decide which of them the tree follows."""
    owner = program.parameters.owners[entries]
    total = np.bincount(owner, chances @ (values - chances @ values) ** 2)[owner]
    return np.asarray(np.sqrt(np.where(total > 0, total, 1)), dtype=float)


def _means(values: Floats, chances: Floats, clusters: Ints) -> tuple[Floats, Floats]:
    """Each cluster's mean and probability. Taken about a member, so that equal values stay equal to the last bit."""
    first, weights = np.unique(clusters, return_index=True)[1], np.maximum(chances, 1e-100)
    moves = np.zeros((len(first), values.shape[1]))
    np.add.at(moves, clusters, weights[:, None] * (values - values[first][clusters]))
    return values[first] + moves / np.bincount(clusters, weights)[:, None], np.bincount(clusters, chances).astype(float)


def _clusters(points: Floats, chances: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Weighted k-means (Lloyd 1982), the best of a few starts by Arthur and Vassilvitskii (2007)."""
    from scipy.spatial.distance import cdist

    if count == 1:
        return np.zeros(len(points), dtype=np.int64)
    distinct, which = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) <= count:
        return which
    weights, best, least = np.maximum(chances, 1e-100), which, np.inf
    for _ in range(_STARTS):
        centres, distances = np.empty((0, points.shape[1])), np.ones(len(points))
        while len(centres) < count and (pull := weights * distances).any():
            centres = np.vstack([centres, points[rng.choice(len(points), p=pull / pull.sum())]])
            distances = cdist(points, centres, "sqeuclidean").min(axis=1)
        clusters = which
        for _ in range(_ROUNDS):
            before, clusters = clusters, np.unique(cdist(points, centres).argmin(axis=1), return_inverse=True)[1]
            centres = _means(points, weights, clusters)[0]
            if np.array_equal(before, clusters):
                break
        if (error := float(weights @ ((points - centres[clusters]) ** 2).sum(axis=1))) < least:
            best, least = clusters, error
    return best
