"""The stagewise independent noise that SDDP needs, here called shocks.

A shock is a parameter's value, less what an autoregressive process carries over from its earlier steps:

    parameters = shocks + memory @ parameters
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

_DEFAULT_SAMPLES = 50
_MOST_OUTCOMES = 100_000
"""Both count the outcomes of one stage."""


@dataclass(frozen=True, eq=False)
class Shocks:
    """The outcomes of each stage's shocks, and the lags that make parameters of them."""

    tables: list[ScenarioTable]
    """One for each stage. They are independent, and similar outcomes are next to each other."""
    memory: Sparse
    drawn: bool
    """Whether some table is a sample (SAA), and not the whole distribution."""


def check_independent(joint: JointDistribution, stages: Stages) -> None:
    """Refuse, in a phrase, a distribution whose shocks are not stagewise independent."""
    name_of = joint.parameters.name_of
    for factor in joint.factors:
        one, other = (factor.entries[side] for side in _dependent_pairs(factor, stages.varies[factor.entries]))
        apart = stages.varies[one] & stages.varies[other] & (stages.of_entries[one] != stages.of_entries[other])
        if apart.any():
            first, second = name_of(one[apart][0]), name_of(other[apart][0])
            tie = "come from the same scenario" if isinstance(factor.distribution, Discrete) else "are correlated"
            raise InputError(
                f"the stages must be independent or autoregressive, but {first} and {second} {tie} "
                "and are revealed in different stages"
            )
    steps, lags = _memory_of(joint, stages.varies).nonzero()
    if (wrong := stages.of_entries[lags] > stages.of_entries[steps]).any():
        raise InputError(f"{name_of(steps[wrong][0])} is observed before its lag {name_of(lags[wrong][0])}")
    if joint.support.constrained.any() and joint.count is None:
        name = name_of(np.argmax(joint.support.constrained))
        raise InputError(f"each stage is drawn on its own, but add_support truncates the distribution of {name}")


def _dependent_pairs(factor: Factor, varies: Bools) -> tuple[Ints, ...]:
    """Two arrays of the factor's own indices. The shocks of each such pair are drawn together."""
    distribution = factor.distribution
    if isinstance(distribution, Discrete):
        varying = np.flatnonzero(varies)
        return varying[:-1], varying[1:]
    if isinstance(distribution, AutoregressiveProcess):
        return tuple(distribution.entries[:, side].ravel() for side in np.nonzero(distribution.covariance))
    links = distribution.correlation if isinstance(distribution, Gaussian) else distribution.covariance
    return np.nonzero(np.zeros((0, 0)) if links is None else links)


def _memory_of(joint: JointDistribution, varies: Bools) -> Sparse:
    """The coefficients of all autoregressive processes: a row for each entry, and a column for each of its lags."""
    size = joint.parameters.size
    memory = sp.csr_array((size, size))
    for factor in joint.factors:
        if isinstance(process := factor.distribution, AutoregressiveProcess):
            steps = factor.entries[process.entries]
            steps = steps[:, varies[steps[0]]]
            for lag, coefficient in enumerate(process.coefficients, 1):
                rows, columns = steps[lag:].ravel(), steps[:-lag].ravel()
                memory = memory + sparse(np.full(len(rows), coefficient), rows, columns, (size, size))
    memory.eliminate_zeros()
    return memory


def shocks_of(joint: JointDistribution, stages: Stages, samples: int | None, sampling: Sampling, seed: int) -> Shocks:
    """List all outcomes of each stage, or sample them if `samples` is fewer or a distribution there is continuous."""
    rng = generator(seed, Stream.PLANNING)
    count = samples or _DEFAULT_SAMPLES
    memory = _memory_of(joint, stages.varies)
    mean = joint.mean - memory @ joint.mean
    by_stage: list[list[Factor]] = [[] for _ in range(stages.count)]
    for factor in joint.factors:
        for stage in np.unique(stages.of_entries[factor.entries[stages.varies[factor.entries]]]):
            by_stage[stage].append(factor)
    draws: dict[Factor, Floats] = {}

    def sample_of(factor: Factor) -> Floats:
        """A factor that spans several stages is drawn only once."""
        if factor not in draws:
            points = uniforms(count, factor.distribution.draws, sampling, rng)
            if isinstance(factor.distribution, AutoregressiveProcess):
                draws[factor] = np.tile(mean[factor.entries], (count, 1))
                draws[factor][:, factor.distribution.entries] += factor.distribution.innovations(points)
            else:
                draws[factor] = factor.distribution.sample(points)
        return draws[factor]

    tables = []
    for stage, factors in enumerate(by_stage):
        discrete = [
            ScenarioTable(factor.entries, factor.distribution.values, factor.distribution.probabilities)
            for factor in factors
            if isinstance(factor.distribution, Discrete)
        ]
        size = np.prod([len(table.values) for table in discrete], dtype=float)
        if len(discrete) < len(factors) or size > (samples or np.inf):
            probabilities = np.full(count, 1 / count)
            parts = [sample_of(factor) for factor in factors]
        elif size > _MOST_OUTCOMES:
            outcomes = counted(int(size), "outcome")
            raise InputError(f"stage {stage} has {outcomes}, which is too many; set samples, as a number per stage")
        else:
            every = Combinations(discrete)
            probabilities = every.probabilities
            rows = every.table_rows(np.arange(len(every)))
            parts = [table.values[at] for table, at in zip(discrete, rows, strict=True)]
        entries = stages.entries(stage)
        values = np.tile(mean[entries], (len(probabilities), 1))
        for factor, part in zip(factors, parts, strict=True):
            own = stages.of_entries[factor.entries] == stage
            values[:, np.searchsorted(entries, factor.entries[own])] = part[:, own]
        tables.append(_distinct_outcomes(entries, values, probabilities))
    return Shocks(tables, memory, bool(draws))


def _distinct_outcomes(entries: Ints, values: Floats, probabilities: Floats) -> ScenarioTable:
    """A stage's table, with equal outcomes merged."""
    if not len(entries):
        return ScenarioTable(entries, np.zeros((1, 0)), np.ones(1))
    table = Combinations.from_table(values, probabilities).marginal(np.arange(len(entries)))[0].tables[0]
    return ScenarioTable(entries, table.values, table.probabilities)


def parameters_from(shocks: Floats, memory: Sparse) -> Floats:
    """The parameters' values along paths of shocks, which are one to a row."""
    from scipy.sparse.linalg import splu

    if not memory.nnz:
        return shocks
    to_shocks = sp.csc_array(sp.eye_array(memory.shape[0]) - memory)
    return np.ascontiguousarray(splu(to_shocks).solve(shocks.T).T)
