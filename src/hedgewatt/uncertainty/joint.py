"""All that is known about a model's parameters together, and the outcomes that follow from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hedgewatt.arrays import Bools, Floats
from hedgewatt.errors import InputError, counted, listing, suggestion, warn
from hedgewatt.labels import SCENARIO, Labels, Layout, keys
from hedgewatt.uncertainty.binding import Target, Uncertainty, bind
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.combinations import Combinations, ScenarioTable
from hedgewatt.uncertainty.distributions import Discrete, Distribution, sizes_of
from hedgewatt.uncertainty.factors import Factor, independent_factors
from hedgewatt.uncertainty.memory import most_that_fit, room_for, room_for_squares
from hedgewatt.uncertainty.sampling import Sampling, Stream, generator, uniforms
from hedgewatt.uncertainty.support import Support, by_rejection, by_walking, weights_for_mean

MOST_NUMBERS = 250_000_000
"""The size of the largest table of outcomes: 2 GB."""

DEFAULT_SAMPLES = 100
"""The draws that stand for a continuous law in planning."""

_MOST_DESCRIBED = 6


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Values of all the parameters' entries, one outcome a row."""

    values: Floats
    probabilities: Floats
    labels: Labels
    description: str
    drawn: bool = False
    """Whether these are a sample, and not the whole law."""

    @classmethod
    def one(cls, values: Floats, label: object = "only", description: str = "") -> "Outcomes":
        return cls(values[None], np.ones(1), pd.Index([label], name=SCENARIO), description)

    def __len__(self) -> int:
        return len(self.probabilities)


@dataclass(frozen=True, eq=False)
class JointDistribution:
    parameters: Layout
    laws: Mapping[str, Distribution]
    support: Support

    @cached_property
    def factors(self) -> list[Factor]:
        return independent_factors(self.parameters, self.laws)

    @property
    def count(self) -> int | None:
        """How many scenarios there are in all; None if any law is continuous."""
        sizes = [
            len(factor.distribution.labels) for factor in self.factors if isinstance(factor.distribution, Discrete)
        ]
        return math.prod(sizes) if len(sizes) == len(self.factors) else None

    @cached_property
    def mean(self) -> Floats:
        """The declared mean, unless it is only a midpoint that the support excludes."""
        mean = self.gather("mean")
        if not self._needs_cutting or self.inside(mean[None])[0]:
            return mean
        names = self.parameters.names_with(self.support.touched)
        if not any(isinstance(law := self.laws[name], BoundedSupport) and not law.mean_stated for name in names):
            raise InputError(f"The mean of {listing(names)} breaks a row of add_support. Correct one of them.")
        warn(f"The midpoint of {listing(names)} breaks a row of add_support, so the support's centre is the mean.")
        inside = self._inside(20_000, generator(0, Stream.PLANNING))
        return np.where(self.support.touched, inside.mean(axis=0), mean)

    def checked(self) -> "JointDistribution":
        """Refuse now what would be refused on first use: tables that do not join, or a mean outside the support."""
        _ = self.factors, self.mean
        return self

    def gather(self, field: str) -> Floats:
        """The `mean`, `lower` or `upper` of every entry, as declared."""
        return np.concatenate([np.empty(0), *(getattr(self.laws[name], field) for name in self.parameters.names)])

    def describe(self) -> str:
        names = self.parameters.names
        if len(names) > _MOST_DESCRIBED:
            listed = "" if self.count is None else f" with {counted(self.count, 'scenario')} in all"
            return f"{len(names):,} parameters{listed}"
        return "; ".join(f"{name}: {self.laws[name].describe()}" for name in names)

    @cached_property
    def sizes(self) -> Floats:
        """How large each entry typically is. Parameters keep the user's units, so tolerances are shares of this."""
        return np.concatenate([np.empty(0), *(sizes_of(self.laws[name]) for name in self.parameters.names)])

    def inside(self, outcomes: Floats) -> Bools:
        """Whether each outcome meets the rows of the support."""
        return self.support.holds(outcomes, self.sizes)

    def replacing(self, uncertain: Mapping[str, Uncertainty]) -> "JointDistribution":
        """With something else known about some of the parameters."""
        laws = dict(self.laws)
        for name, uncertainty in uncertain.items():
            if name not in laws:
                raise InputError(f'The model has no uncertain parameter "{name}". {suggestion(name, laws)}')
            wanted = {str(labels.name): labels for labels in self.parameters[name].coords}
            laws[name] = bind(uncertainty, Target(name, wanted))[1]
        return replace(self, laws=laws)

    def held_out(self) -> "JointDistribution":
        """With the scenarios that were kept out of planning, wherever there are some."""
        laws = {name: (isinstance(law, Discrete) and law.held_out) or law for name, law in self.laws.items()}
        return replace(self, laws=laws)

    def at_mean(self) -> Outcomes:
        return Outcomes.one(self.mean, "mean", "the mean")

    def at_forecast(self) -> Outcomes:
        """The forecast of each parameter that has one, and the mean of the others."""
        values, found = self.mean.copy(), False
        for block in self.parameters:
            if isinstance(law := self.laws[block.name], Discrete) and law.forecast is not None:
                values[block.span], found = law.forecast, True
        if not found:
            raise InputError("No parameter is declared by forecast errors, so there is no forecast. Plan for the mean.")
        return Outcomes.one(values, "forecast", "the forecast")

    def combinations(self) -> Combinations:
        """Every combination of the listed scenarios, without making any yet."""
        combinations = self._combinations()
        for _, values in combinations.stretches() if self.support.touched.any() else ():
            if not self.inside(values).all():
                warn("Some scenarios break a row of add_support. They are used all the same.")
                break
        return combinations

    def _combinations(self) -> Combinations:
        listed = [
            (factor.entries, factor.distribution)
            for factor in self.factors
            if isinstance(factor.distribution, Discrete)
        ]
        return Combinations([ScenarioTable(entries, law.values, law.probabilities) for entries, law in listed])

    def scenarios(self) -> Outcomes:
        """Every combination of the listed scenarios, with its label."""
        laws = [factor.distribution for factor in self.factors if isinstance(factor.distribution, Discrete)]
        if self.count is None or not laws:
            return replace(self.at_mean(), description="nothing is uncertain")
        self._check_room(self.count)
        combinations, every, labels = self._combinations(), np.arange(self.count), laws[0].labels
        values, probabilities = combinations.take(every), combinations.probabilities
        if len(laws) > 1:
            names = [keys(law.labels)[rows] for law, rows in zip(laws, combinations.picks(every), strict=True)]
            labels = pd.Index(["/".join(parts) for parts in zip(*names, strict=True)])
        if not (inside := self.inside(values)).all():
            warn(f"Scenario {listing(labels[~inside])} breaks a row of add_support. It is used all the same.")
        return Outcomes(values, probabilities, labels.rename(SCENARIO), self.describe())

    def draws_for(self, samples: int | None) -> int | None:
        """How many outcomes planning draws; None if it takes all that are listed, as `samples` is no fewer."""
        if self.count is None:
            return samples or DEFAULT_SAMPLES
        return samples if samples and samples < self.count else None

    def for_planning(self, samples: int | None, seed: int, sampling: Sampling = "latin-hypercube") -> Outcomes:
        draws = self.draws_for(samples)
        return self.sample(draws, seed, Stream.PLANNING, sampling) if draws else self.scenarios()

    def sample(self, count: int, seed: int, stream: Stream, sampling: Sampling) -> Outcomes:
        self._check_room(count)
        rng, note = generator(seed, stream), ""
        if self._needs_cutting:
            values, sampling, note = self._cut_sample(count, rng), "plain", ", cut to the support"
        else:
            values = self._draw(count, sampling, rng)
        description = f"{counted(count, 'draw')} ({sampling}, seed {seed}{note}) of {self.describe()}"
        return Outcomes(
            values, np.full(count, 1 / count), pd.RangeIndex(1, count + 1, name=SCENARIO), description, True
        )

    def _check_room(self, count: int) -> None:
        if count * self.parameters.size > MOST_NUMBERS:
            raise InputError(
                f"{counted(count, 'outcome')} of {self.parameters.size:,} numbers each do not fit in memory. "
                f"Set samples to at most {MOST_NUMBERS // self.parameters.size:,}."
            )

    def _draw(self, count: int, sampling: Sampling, rng: np.random.Generator) -> Floats:
        ends = np.cumsum([0, *(factor.distribution.draws for factor in self.factors)])
        size = self.parameters.size
        each = 2 * size + 3 * int(ends[-1])
        what = f"Drawing {counted(count, 'outcome')} of {size:,} numbers each"
        with room_for(count * each, what, lambda: self._fewer(each)):
            points = uniforms(count, int(ends[-1]), sampling, rng)
            values = np.empty((count, size))
            for factor, start, end in zip(self.factors, ends, ends[1:], strict=False):
                values[:, factor.entries] = factor.distribution.sample(points[:, start:end])
        return values

    def _fewer(self, numbers_each: int) -> str:
        if self._needs_cutting:
            return "Cutting to the rows of add_support takes that many. Use fewer entries, or hw.Scenarios."
        return f"Set samples to at most {most_that_fit(numbers_each):,}."

    def entries_of(self, *kinds: type) -> Bools:
        """Those whose law is of one of these kinds."""
        chosen = np.zeros(self.parameters.size, dtype=bool)
        for block in self.parameters:
            chosen[block.span] = isinstance(self.laws[block.name], kinds)
        return chosen

    @property
    def _needs_cutting(self) -> bool:
        return bool((self.support.touched & ~self.entries_of(Discrete)).any())

    def _inside(self, count: int, rng: np.random.Generator) -> Floats:
        values = by_rejection(self.inside, lambda batch: self._draw(batch, "plain", rng), count)
        if values is None:
            touched = self.support.touched
            lower, upper = self.gather("lower")[touched], self.gather("upper")[touched]
            if not self.entries_of(BoundedSupport)[touched].all() or not np.isfinite(upper - lower).all():
                raise InputError(
                    "Hardly any draws satisfy the rows of add_support. "
                    "Loosen the rows, or declare their parameters as Bounded with finite bounds."
                )
            values = self._draw(count, "plain", rng)
            instead = "For more, loosen the rows, or use hw.Scenarios."
            with room_for_squares(len(lower), 10, "To be sampled, the support of add_support", instead):
                values[:, touched] = by_walking(self.support, lower, upper, count, rng)
        return values

    def _cut_sample(self, count: int, rng: np.random.Generator) -> Floats:
        ranged = self.support.touched & self.entries_of(BoundedSupport)
        if not ranged.any():
            return self._inside(count, rng)
        pool = self._inside(max(5 * count, 20_000), rng)  # large, so that few points are picked twice
        weights = weights_for_mean(pool[:, ranged], self.mean[ranged], self.sizes[ranged])
        return pool[rng.choice(len(pool), count, p=weights)]
