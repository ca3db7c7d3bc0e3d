"""The outcomes on which plans are judged, and the options of judging."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hedgewatt.arrays import Ints
from hedgewatt.errors import InputError, listing, suggestion
from hedgewatt.labels import Layout, keys, match
from hedgewatt.options import Checked, Count, NonNegative, Tail
from hedgewatt.uncertainty.binding import Uncertainty
from hedgewatt.uncertainty.joint import JointDistribution, Outcomes
from hedgewatt.uncertainty.sampling import Sampling, Stream

_DRAWS = 1000
_MOST_LISTED = 10_000
"""Unless `samples` says otherwise: how many outcomes are drawn, and up to how many scenarios are all used."""


@dataclass(frozen=True)
class Sweep(Checked):
    """Judge the plans again with the outcomes' mean, or their spread about it, multiplied by each factor.

    This is the test of Gourtani (2014), figures 3.5 and 3.6. It moves one `parameter`, or all of them.
    """

    kind: Literal["mean", "spread"]
    factors: Sequence[NonNegative]
    parameter: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not len(self.factors):
            raise InputError("factors is empty. Give some, such as [0.8, 1, 1.2].")


@dataclass(frozen=True, kw_only=True)
class EvaluationOptions(Checked):
    samples: Count | None = None
    sampling: Sampling = "plain"
    tail: Tail = 0.05
    violation_cost: NonNegative | None = None
    foresight: bool = False
    sweeps: Sequence[Sweep] = ()


@dataclass(frozen=True, eq=False)
class EvaluationSample:
    """One set of outcomes for every plan, and the law that it came from."""

    knowledge: JointDistribution
    outcomes: Outcomes
    judging: EvaluationOptions

    @classmethod
    def of(
        cls, declared: JointDistribution, given: Mapping[str, Uncertainty] | None, judging: EvaluationOptions, seed: int
    ) -> "EvaluationSample":
        if given is not None and not isinstance(given, Mapping):
            raise InputError('Give the outcomes by parameter, as in {"demand": hw.Scenarios(unseen)}.')
        knowledge = declared.held_out().replacing(given or {})
        for sweep in judging.sweeps:
            if sweep.parameter is not None and sweep.parameter not in knowledge.laws:
                advice = suggestion(sweep.parameter, knowledge.laws)
                raise InputError(f'A sweep names "{sweep.parameter}", which is not an uncertain parameter. {advice}')
        if knowledge.count is not None and knowledge.count <= (judging.samples or _MOST_LISTED):
            return cls(knowledge, knowledge.scenarios(), judging)
        outcomes = knowledge.sample(judging.samples or _DRAWS, seed, Stream.EVALUATION, judging.sampling)
        return cls(knowledge, outcomes, judging)

    def outcomes_for(self, parameters: Layout) -> Outcomes:
        """The outcomes, laid out as another program has its parameters."""
        own = self.knowledge.parameters
        if parameters is own:
            return self.outcomes
        entries = np.concatenate(
            [np.empty(0, dtype=np.int64), *(_entries(own, parameters, n) for n in parameters.names)]
        )
        return replace(self.outcomes, values=self.outcomes.values[:, entries])

    def swept(self, sweep: Sweep, factor: float) -> "EvaluationSample":
        """The same outcomes, moved, and clipped again to any limits of their law."""
        knowledge, values = self.knowledge, self.outcomes.values.copy()
        at = slice(None) if sweep.parameter is None else knowledge.parameters[sweep.parameter].span
        mean = knowledge.mean[at]
        values[:, at] += (factor - 1) * (mean if sweep.kind == "mean" else values[:, at] - mean)
        values = np.clip(values, knowledge.gather("lower"), knowledge.gather("upper"))
        description = f"{self.outcomes.description}; {sweep.kind} times {factor:g}"
        return replace(self, outcomes=replace(self.outcomes, values=values, description=description))


def _entries(own: Layout, other: Layout, name: str) -> Ints:
    if name not in own.names:
        raise InputError(f"There are no outcomes for the plan's parameter {name}. Declare it under uncertain.")
    have, want = own[name], other[name]
    if sorted(have.dims) != sorted(want.dims):
        raise InputError(f"The plan has {name} over {want.dims}, and the outcomes over {have.dims}. They must agree.")
    axes = [have.dims.index(dim) for dim in want.dims]
    entries = have.positions.reshape(have.active.shape).transpose(axes)
    for axis, labels in enumerate(want.coords):
        given = have.coords[axes[axis]]
        if apart := sorted(set(keys(given)) ^ set(keys(labels))):
            raise InputError(
                f"Its model and the outcomes of {name} differ in {labels.name} {listing(apart)}. They must agree."
            )
        entries = entries.take(match(given, labels, f"The outcomes of {name}"), axis=axis)
    return entries.ravel()
