"""What is new in each stage, for laws under which that does not depend on the earlier stages.

A shock is a parameter's value, less what an autoregressive process carries over from its earlier steps.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, sparse
from hedgewatt.errors import InputError, counted
from hedgewatt.program.stages import Stages
from hedgewatt.uncertainty.combinations import Combinations, ScenarioTable
from hedgewatt.uncertainty.distributions import AutoregressiveProcess, Discrete, Gaussian
from hedgewatt.uncertainty.factors import Factor
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.sampling import Sampling, Stream, generator, uniforms

DEFAULT_SAMPLES = 50
MOST_OUTCOMES = 100_000
"""Of one stage."""


@dataclass(frozen=True, eq=False)
class Shocks:
    tables: list[ScenarioTable]
    """One for each stage. They are independent, and similar outcomes are next to each other."""
    memory: Sparse
    """The parameters are their shocks plus `memory` times themselves."""
    drawn: bool


def check_independent(knowledge: JointDistribution, timeline: Stages) -> None:
    stages, name_of = timeline.of_entries, knowledge.parameters.name_of
    for factor in knowledge.factors:
        one, other = (factor.entries[side] for side in _dependent_pairs(factor, timeline.varies[factor.entries]))
        apart = timeline.varies[one] & timeline.varies[other] & (stages[one] != stages[other])
        if apart.any():
            first, second = name_of(one[apart][0]), name_of(other[apart][0])
            tie = "come from the same scenario" if isinstance(factor.distribution, Discrete) else "are correlated"
            raise InputError(
                f"the stages must be independent or autoregressive, but {first} and {second} {tie} "
                "and are revealed in different stages"
            )
    later, earlier = memory_of(knowledge, timeline.varies).nonzero()
    if (wrong := stages[earlier] > stages[later]).any():
        raise InputError(f"{name_of(later[wrong][0])} is observed before its lag {name_of(earlier[wrong][0])}")
    if knowledge.support.touched.any() and knowledge.count is None:
        name = name_of(np.argmax(knowledge.support.touched))
        raise InputError(f"each stage is drawn on its own, but a row of add_support cuts the law of {name}")


def _dependent_pairs(factor: Factor, varies: Bools) -> tuple[Ints, Ints]:
    law = factor.distribution
    if isinstance(law, Discrete):
        moving = np.flatnonzero(varies)
        return moving[:-1], moving[1:]
    if isinstance(law, AutoregressiveProcess):
        one, other = np.nonzero(law.covariance)
        return law.entries[:, one].ravel(), law.entries[:, other].ravel()
    links = law.correlation if isinstance(law, Gaussian) else law.covariance
    one, other = np.nonzero(np.zeros((0, 0)) if links is None else links)
    return one, other


def memory_of(knowledge: JointDistribution, varies: Bools) -> Sparse:
    size = knowledge.parameters.size
    memory = sp.csr_array((size, size))
    for factor in knowledge.factors:
        if isinstance(law := factor.distribution, AutoregressiveProcess):
            steps = factor.entries[law.entries]
            steps = steps[:, varies[steps[0]]]
            for lag, coefficient in enumerate(law.coefficients, 1):
                later, earlier = steps[lag:].ravel(), steps[:-lag].ravel()
                memory = memory + sparse(np.full(len(later), coefficient), later, earlier, (size, size))
    memory.eliminate_zeros()
    return memory


def shocks_of(
    knowledge: JointDistribution, timeline: Stages, samples: int | None, sampling: Sampling, seed: int
) -> Shocks:
    """A stage takes all its listed outcomes, unless `samples` is fewer or one of its laws is continuous."""
    memory, rng = memory_of(knowledge, timeline.varies), generator(seed, Stream.PLANNING)
    mean, count = knowledge.mean - memory @ knowledge.mean, samples or DEFAULT_SAMPLES
    by_stage: list[list[Factor]] = [[] for _ in range(timeline.count)]
    for factor in knowledge.factors:
        for stage in np.unique(timeline.of_entries[factor.entries[timeline.varies[factor.entries]]]):
            by_stage[stage].append(factor)
    draws: dict[Factor, Floats] = {}

    def drawn_from(factor: Factor) -> Floats:
        if factor not in draws:
            law, points = factor.distribution, uniforms(count, factor.distribution.draws, sampling, rng)
            if isinstance(law, AutoregressiveProcess):
                draws[factor] = np.tile(mean[factor.entries], (count, 1))
                draws[factor][:, law.entries] += law.innovations(points)
            else:
                draws[factor] = law.sample(points)
        return draws[factor]

    tables = []
    for stage, factors in enumerate(by_stage):
        listed = [
            ScenarioTable(f.entries, f.distribution.values, f.distribution.probabilities)
            for f in factors
            if isinstance(f.distribution, Discrete)
        ]
        size = np.prod([len(table.values) for table in listed], dtype=float)
        if len(listed) < len(factors) or size > (samples or np.inf):
            chances, parts = np.full(count, 1 / count), [drawn_from(factor) for factor in factors]
        elif size > MOST_OUTCOMES:
            outcomes = counted(int(size), "outcome")
            raise InputError(f"stage {stage} has {outcomes}, which is too many; set samples, as a number per stage")
        else:
            every = Combinations(listed)
            chances = every.probabilities
            parts = [table.values[rows] for table, rows in zip(listed, every.picks(np.arange(len(every))), strict=True)]
        entries = timeline.entries(stage)
        values = np.tile(mean[entries], (len(chances), 1))
        for factor, part in zip(factors, parts, strict=True):
            own = timeline.of_entries[factor.entries] == stage
            values[:, np.searchsorted(entries, factor.entries[own])] = part[:, own]
        tables.append(_distinct(entries, values, chances))
    return Shocks(tables, memory, bool(draws))


def _distinct(entries: Ints, values: Floats, chances: Floats) -> ScenarioTable:
    if not len(entries):
        return ScenarioTable(entries, np.zeros((1, 0)), np.ones(1))
    table = Combinations.listing(values, chances).seen_through(np.arange(len(entries)))[0].tables[0]
    return ScenarioTable(entries, table.values, table.probabilities)


def parameters_from(shocks: Floats, memory: Sparse) -> Floats:
    """One path a row."""
    from scipy.sparse.linalg import splu

    if not memory.nnz:
        return shocks
    forget = sp.csc_array(sp.eye_array(memory.shape[0]) - memory)
    return np.ascontiguousarray(splu(forget).solve(shocks.T).T)
