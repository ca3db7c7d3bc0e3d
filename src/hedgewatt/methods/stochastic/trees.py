"""Building a scenario tree, from a fan of scenarios or from a distribution.

Stage by stage, the scenarios that pass a node are split into clusters by what that stage reveals (Heitsch and
Römisch 2009). Each cluster is a child and stands at its own mean, so that the tree has the mean of the fan.
Where the shocks are stagewise independent, each stage is clustered once and every node gets the same children.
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
from hedgewatt.program.stages import CERTAIN, Stages
from hedgewatt.uncertainty.combinations import Combinations, ScenarioTable
from hedgewatt.uncertainty.joint import Outcomes
from hedgewatt.uncertainty.sampling import Sampling, Stream

_DRAWS_PER_LEAF = 20
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 100_000
"""The default size of a fan, within these limits. An independent stage takes the fewest."""

_MOST_LEAVES = 1_000_000
_KMEANS_STARTS = 4
_KMEANS_ITERATIONS = 50


@dataclass(frozen=True, eq=False)
class ScenarioSet:
    """The scenarios that a plan is made for, and what the plan must report about them."""

    scenarios: Outcomes
    guarantee: Guarantee
    reduction: Reduction | None = None
    warnings: tuple[str, ...] = ()


def build_tree(
    program: Program, branching: int | Sequence[int], samples: int | None, sampling: Sampling, seed: int
) -> ScenarioSet:
    """Build a tree with `branching` children at each node of the stages that reveal something. Returns its leaves."""
    try:
        stages = Stages.of(program)
    except InputError as error:
        raise InputError(f'A tree cannot be built: {error}. Widen observes, or use recourse = "affine".') from None
    joint = program.knowledge
    counts = list(branching) if isinstance(branching, Sequence | np.ndarray) else [branching] * len(stages.random)
    children = dict(zip(stages.random, map(int, counts), strict=False))
    rng = np.random.default_rng(seed)
    try:
        check_independent(joint, stages)
        shocks = shocks_of(joint, stages, samples or (_FEWEST_DRAWS if joint.count is None else None), sampling, seed)
    except InputError:
        listed = joint.count is not None and joint.count <= (samples or _MOST_DRAWS)
        draws = samples or min(max(_FEWEST_DRAWS, _DRAWS_PER_LEAF * math.prod(children.values())), _MOST_DRAWS)
        fan = joint.scenarios() if listed else joint.sample(draws, seed, Stream.PLANNING, sampling)
        return _tree_from_fan(program, fan, stages, children, rng)

    tables = []
    for stage, table in enumerate(shocks.tables):
        points = _standardised(program, table.entries, table.values, table.probabilities)
        clusters = _kmeans(points, table.probabilities, children.get(stage, 1), rng)
        tables.append(ScenarioTable(table.entries, *_centroids(table.values, table.probabilities, clusters)))
    if (leaves := math.prod(len(table.values) for table in tables)) > _MOST_LEAVES:
        raise InputError(f"branching makes {counted(leaves, 'scenario')}, which is too many. Lower it, or use SDDP.")
    certain = np.flatnonzero(stages.of_entries == CERTAIN)
    every = Combinations([*tables, ScenarioTable(certain, joint.mean[None, certain], np.ones(1))])
    values = parameters_from(every.take(np.arange(leaves)), shocks.memory)
    if shocks.memory.nnz:
        values = np.clip(values, joint.gather("lower"), joint.gather("upper"))
    complete = not shocks.drawn and leaves == math.prod(len(table.values) for table in shocks.tables)
    return ScenarioSet(_outcomes(values, every.probabilities, joint.describe()), "exact" if complete else "heuristic")


def _tree_from_fan(
    program: Program, fan: Outcomes, stages: Stages, children: dict[int, int], rng: np.random.Generator
) -> ScenarioSet:
    """Cluster the scenarios of each node, from the root down. `nodes` holds the node that each scenario has reached."""
    values, probabilities = fan.values.copy(), fan.probabilities
    nodes = np.zeros(len(fan), dtype=np.int64)
    anticipative = []
    for stage in stages.random:
        entries = stages.entries(stage)
        points = _standardised(program, entries, fan.values[:, entries], probabilities)
        sizes = np.bincount(nodes)
        if stage != stages.random[0] and probabilities @ (sizes[nodes] == 1) > 0.5:
            anticipative.append(stage)
        clusters = np.zeros_like(nodes)
        if children.get(stage, 1) > 1:
            for members in np.split(np.argsort(nodes, kind="stable"), np.cumsum(sizes)[:-1]):
                clusters[members] = _kmeans(points[members], probabilities[members], children[stage], rng)
        nodes = np.unique(nodes * (clusters.max() + 1) + clusters, return_inverse=True)[1]
        values[:, entries] = _centroids(fan.values[:, entries], probabilities, nodes)[0][nodes]
    leaves = np.unique(nodes, return_index=True)[1]
    distance = float(probabilities @ np.linalg.norm(values - fan.values, axis=1))
    spread = float(probabilities @ np.linalg.norm(fan.values - probabilities @ fan.values, axis=1))
    reduction = Reduction(len(fan), len(leaves), distance, distance / spread if spread else 0.0)
    outcomes = _outcomes(values[leaves], np.bincount(nodes, probabilities).astype(float), fan.description)
    if not anticipative:
        return ScenarioSet(outcomes, "heuristic" if fan.drawn or distance else "exact", reduction)
    note = (
        f"Before stage {anticipative[0]}, most nodes of the tree have one scenario left, so from there they see the "
        "future. The objective is a bound that no real policy need reach. Branch less early on, or give more scenarios."
    )
    return ScenarioSet(outcomes, "optimistic", reduction, (note,))


def _outcomes(values: Floats, probabilities: Floats, source: str) -> Outcomes:
    labels = pd.RangeIndex(1, len(values) + 1, name=SCENARIO)
    return Outcomes(values, probabilities, labels, f"a tree of {counted(len(values), 'scenario')} from {source}")


def _standardised(program: Program, entries: Ints, values: Floats, probabilities: Floats) -> Floats:
    """Divide each parameter by its spread, so that their units do not decide which of them the tree follows."""
    owner = program.parameters.owners[entries]
    variance = np.bincount(owner, probabilities @ (values - probabilities @ values) ** 2)[owner]
    return np.asarray(values / np.sqrt(np.where(variance > 0, variance, 1)), dtype=float)


def _centroids(values: Floats, probabilities: Floats, clusters: Ints) -> tuple[Floats, Floats]:
    """Each cluster's mean and probability. Taken about a member, so that equal values stay equal to the last bit."""
    member = values[np.unique(clusters, return_index=True)[1]]
    weights = np.maximum(probabilities, 1e-100)
    offsets = np.zeros(member.shape)
    np.add.at(offsets, clusters, weights[:, None] * (values - member[clusters]))
    means = member + offsets / np.bincount(clusters, weights)[:, None]
    return means, np.bincount(clusters, probabilities).astype(float)


def _kmeans(points: Floats, probabilities: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Cluster by weighted k-means (Lloyd 1982), the best of a few starts by Arthur and Vassilvitskii (2007)."""
    from scipy.spatial.distance import cdist

    if count == 1:
        return np.zeros(len(points), dtype=np.int64)
    distinct, which = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) <= count:
        return which
    weights = np.maximum(probabilities, 1e-100)
    best, least_error = which, np.inf
    for _ in range(_KMEANS_STARTS):
        centres, distances = np.empty((0, points.shape[1])), np.ones(len(points))
        while len(centres) < count and (odds := weights * distances).any():
            centres = np.vstack([centres, points[rng.choice(len(points), p=odds / odds.sum())]])
            distances = cdist(points, centres, "sqeuclidean").min(axis=1)
        clusters = which
        for _ in range(_KMEANS_ITERATIONS):
            before, clusters = clusters, np.unique(cdist(points, centres).argmin(axis=1), return_inverse=True)[1]
            centres = _centroids(points, weights, clusters)[0]
            if np.array_equal(before, clusters):
                break
        error = float(weights @ ((points - centres[clusters]) ** 2).sum(axis=1))
        if error < least_error:
            best, least_error = clusters, error
    return best
