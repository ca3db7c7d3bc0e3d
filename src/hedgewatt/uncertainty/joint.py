"""The joint distribution of a model's parameters, and the scenarios and samples that come from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError, counted, listing, suggestion, warn
from hedgewatt.labels import SCENARIO, Labels, Layout, keys
from hedgewatt.uncertainty.binding import Target, Uncertainty, bind
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.combinations import Combinations, ScenarioTable
from hedgewatt.uncertainty.distributions import Discrete, Distribution, sizes_of
from hedgewatt.uncertainty.factors import Factor, independent_factors
from hedgewatt.uncertainty.memory import most_that_fit, room_for, room_for_squares
from hedgewatt.uncertainty.sampling import Sampling, Stream, generator, uniforms
from hedgewatt.uncertainty.support import Support, hit_and_run, rejection_sample, tilted_weights

MAX_NUMBERS = 250_000_000
"""The size of the largest table of outcomes: 2 GB."""

DEFAULT_SAMPLES = 100
"""The sample size of the sample average approximation (SAA) of a continuous distribution."""

_MAX_DESCRIBED = 6


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Values of all the parameters' entries, one outcome a row."""

    values: Floats
    probabilities: Floats
    labels: Labels
    description: str
    drawn: bool = False
    """Whether these are a sample, and not the whole distribution."""

    @classmethod
    def one(cls, values: Floats, label: object = "only", description: str = "") -> "Outcomes":
        """A single outcome, with probability 1."""
        return cls(values[None], np.ones(1), pd.Index([label], name=SCENARIO), description)

    def __len__(self) -> int:
        return len(self.probabilities)


@dataclass(frozen=True, eq=False)
class JointDistribution:
    """The distribution of each parameter, by name in `laws`, and the support that they share."""

    parameters: Layout
    laws: Mapping[str, Distribution]
    support: Support

    @cached_property
    def factors(self) -> list[Factor]:
        return independent_factors(self.parameters, self.laws)

    @property
    def count(self) -> int | None:
        """The number of scenarios in all, or None if any distribution is continuous."""
        tables = self._discrete_factors
        return math.prod(len(table.labels) for _, table in tables) if len(tables) == len(self.factors) else None

    @property
    def _discrete_factors(self) -> list[tuple[Ints, Discrete]]:
        """The entries and the table of each factor that has scenarios."""
        return [(part.entries, part.distribution) for part in self.factors if isinstance(part.distribution, Discrete)]

    @cached_property
    def mean(self) -> Floats:
        """The declared mean, unless it is only a midpoint that the support excludes."""
        mean = self.gather("mean")
        if not self._is_truncated or self.inside(mean[None])[0]:
            return mean
        names = self.parameters.names_with(self.support.constrained)
        involved = [self.laws[name] for name in names]
        if not any(isinstance(dist, BoundedSupport) and not dist.mean_stated for dist in involved):
            raise InputError(f"The mean of {listing(names)} breaks a constraint of add_support. Correct one of them.")
        warn(f"The midpoint of {listing(names)} breaks add_support, so the support's centre is the mean.")
        inside = self._draw_inside(20_000, generator(0, Stream.PLANNING))
        return np.where(self.support.constrained, inside.mean(axis=0), mean)

    def checked(self) -> "JointDistribution":
        """Refuse now what would be refused on first use: tables that do not join, or a mean outside the support."""
        _ = self.factors, self.mean
        return self

    def gather(self, field: str) -> Floats:
        """The `mean`, `lower` or `upper` of every entry, as declared."""
        return np.concatenate([np.empty(0), *(getattr(self.laws[name], field) for name in self.parameters.names)])

    def describe(self) -> str:
        names = self.parameters.names
        if len(names) > _MAX_DESCRIBED:
            listed = "" if self.count is None else f" with {counted(self.count, 'scenario')} in all"
            return f"{len(names):,} parameters{listed}"
        return "; ".join(f"{name}: {self.laws[name].describe()}" for name in names)

    @cached_property
    def magnitudes(self) -> Floats:
        """The typical magnitude of each entry. Parameters keep the user's units, so tolerances are relative to it."""
        return np.concatenate([np.empty(0), *(sizes_of(self.laws[name]) for name in self.parameters.names)])

    def inside(self, outcomes: Floats) -> Bools:
        """Whether each outcome satisfies the constraints of the support."""
        return self.support.holds(outcomes, self.magnitudes)

    def replacing(self, uncertain: Mapping[str, Uncertainty]) -> "JointDistribution":
        """A copy in which the named parameters have these declarations in place of their own."""
        distributions = dict(self.laws)
        for name, uncertainty in uncertain.items():
            if name not in distributions:
                raise InputError(f'The model has no uncertain parameter "{name}". {suggestion(name, distributions)}')
            wanted = {str(labels.name): labels for labels in self.parameters[name].coords}
            distributions[name] = bind(uncertainty, Target(name, wanted))[1]
        return replace(self, laws=distributions)

    def held_out(self) -> "JointDistribution":
        """A copy with the scenarios that were kept out of planning, for each parameter that has some."""
        kept = {name: dist.held_out for name, dist in self.laws.items() if isinstance(dist, Discrete) and dist.held_out}
        return replace(self, laws={**self.laws, **kept})

    def at_mean(self) -> Outcomes:
        return Outcomes.one(self.mean, "mean", "the mean")

    def at_forecast(self) -> Outcomes:
        """The forecast of each parameter that has one, and the mean of the others."""
        values = self.mean.copy()
        tables = {name: dist for name, dist in self.laws.items() if isinstance(dist, Discrete)}
        forecasts = {name: table.forecast for name, table in tables.items() if table.forecast is not None}
        if not forecasts:
            raise InputError("No parameter is declared by forecast errors, so there is no forecast. Plan for the mean.")
        for name, forecast in forecasts.items():
            values[self.parameters[name].span] = forecast
        return Outcomes.one(values, "forecast", "the forecast")

    def combinations(self) -> Combinations:
        """Every combination of the listed scenarios, made only on demand."""
        combinations = self._combinations()
        broken = (not self.inside(values).all() for _, values in combinations.batches())
        if self.support.constrained.any() and any(broken):
            warn("Some scenarios break a constraint of add_support. They are used all the same.")
        return combinations

    def _combinations(self) -> Combinations:
        return Combinations([ScenarioTable(at, dist.values, dist.probabilities) for at, dist in self._discrete_factors])

    def scenarios(self) -> Outcomes:
        """Every combination of the listed scenarios, with its label."""
        tables = [table for _, table in self._discrete_factors]
        if self.count is None or not tables:
            return replace(self.at_mean(), description="nothing is uncertain")
        self._check_room(self.count)
        combinations = self._combinations()
        numbers = np.arange(self.count)
        values = combinations.take(numbers)
        labels = tables[0].labels
        if len(tables) > 1:
            picks = zip(tables, combinations.table_rows(numbers), strict=True)
            names = [keys(table.labels)[rows] for table, rows in picks]
            labels = pd.Index(["/".join(parts) for parts in zip(*names, strict=True)])
        if not (inside := self.inside(values)).all():
            warn(f"Scenario {listing(labels[~inside])} breaks a constraint of add_support. It is used all the same.")
        return Outcomes(values, combinations.probabilities, labels.rename(SCENARIO), self.describe())

    def sample_size(self, samples: int | None) -> int | None:
        """The sample size for planning, or None if all the scenarios are used because `samples` is no fewer."""
        if self.count is None:
            return samples or DEFAULT_SAMPLES
        return samples if samples and samples < self.count else None

    def for_planning(self, samples: int | None, seed: int, sampling: Sampling = "latin-hypercube") -> Outcomes:
        """The outcomes that a plan is made for: all the scenarios, or a sample of them (SAA)."""
        draws = self.sample_size(samples)
        return self.sample(draws, seed, Stream.PLANNING, sampling) if draws else self.scenarios()

    def sample(self, count: int, seed: int, stream: Stream, sampling: Sampling) -> Outcomes:
        """Draw `count` equally likely outcomes. Sampling is always plain if the support truncates the distribution."""
        self._check_room(count)
        rng = generator(seed, stream)
        if self._is_truncated:
            values = self._truncated_sample(count, rng)
            how = f"plain, seed {seed}, cut to the support"
        else:
            values = self._draw(count, sampling, rng)
            how = f"{sampling}, seed {seed}"
        description = f"{counted(count, 'draw')} ({how}) of {self.describe()}"
        labels = pd.RangeIndex(1, count + 1, name=SCENARIO)
        return Outcomes(values, np.full(count, 1 / count), labels, description, drawn=True)

    def _check_room(self, count: int) -> None:
        if count * self.parameters.size > MAX_NUMBERS:
            raise InputError(
                f"{counted(count, 'outcome')} of {self.parameters.size:,} numbers each do not fit in memory. "
                f"Set samples to at most {MAX_NUMBERS // self.parameters.size:,}."
            )

    def _draw(self, count: int, sampling: Sampling, rng: np.random.Generator) -> Floats:
        """Sample every factor, without regard to the support."""
        ends = np.cumsum([0, *(factor.distribution.draws for factor in self.factors)])
        size = self.parameters.size
        each = 2 * size + 3 * int(ends[-1])
        what = f"Drawing {counted(count, 'outcome')} of {size:,} numbers each"
        with room_for(count * each, what, lambda: self._memory_advice(each)):
            points = uniforms(count, int(ends[-1]), sampling, rng)
            values = np.empty((count, size))
            for factor, start, end in zip(self.factors, ends, ends[1:], strict=False):
                values[:, factor.entries] = factor.distribution.sample(points[:, start:end])
        return values

    def _memory_advice(self, numbers_each: int) -> str:
        if self._is_truncated:
            return "Cutting to the constraints of add_support takes that many. Use fewer entries, or hw.Scenarios."
        return f"Set samples to at most {most_that_fit(numbers_each):,}."

    def entries_of(self, *kinds: type) -> Bools:
        """Whether each entry's distribution is of one of these classes."""
        chosen = np.zeros(self.parameters.size, dtype=bool)
        for block in self.parameters:
            chosen[block.span] = isinstance(self.laws[block.name], kinds)
        return chosen

    @property
    def _is_truncated(self) -> bool:
        """Whether the support constrains an entry whose distribution is continuous."""
        return bool((self.support.constrained & ~self.entries_of(Discrete)).any())

    def _draw_inside(self, count: int, rng: np.random.Generator) -> Floats:
        """Sample within the support: by rejection, or by hit-and-run if too few draws are accepted."""
        values = rejection_sample(self.inside, lambda batch: self._draw(batch, "plain", rng), count)
        if values is None:
            touched = self.support.constrained
            lower, upper = self.gather("lower")[touched], self.gather("upper")[touched]
            if not self.entries_of(BoundedSupport)[touched].all() or not np.isfinite(upper - lower).all():
                raise InputError(
                    "Hardly any draws satisfy the constraints of add_support. "
                    "Loosen the constraints, or declare their parameters as Bounded with finite bounds."
                )
            values = self._draw(count, "plain", rng)
            instead = "For more, loosen the constraints, or use hw.Scenarios."
            with room_for_squares(len(lower), 10, "To be sampled, the support of add_support", instead):
                values[:, touched] = hit_and_run(self.support, lower, upper, count, rng)
        return values

    def _truncated_sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Sample within the support, and resample so that the entries of `hw.Bounded` keep their mean."""
        bounded = self.support.constrained & self.entries_of(BoundedSupport)
        if not bounded.any():
            return self._draw_inside(count, rng)
        pool = self._draw_inside(max(5 * count, 20_000), rng)  # large, so that few points are picked twice
        weights = tilted_weights(pool[:, bounded], self.mean[bounded], self.magnitudes[bounded])
        return pool[rng.choice(len(pool), count, p=weights)]
