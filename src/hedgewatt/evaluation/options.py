"""The options of an evaluation, and the sample of outcomes that all its plans share."""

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

_DEFAULT_DRAWS = 1000
"""How many outcomes are drawn, unless `samples` says otherwise."""

_MAX_SCENARIOS = 10_000
"""Up to this many scenarios are all used, unless `samples` says otherwise."""


@dataclass(frozen=True)
class Sweep(Checked):
    """A sweep for `hw.compare` that evaluates the same plans again on outcomes with a scaled mean or spread.

    It shows what happens if the assumed distribution is wrong, and is the test of Gourtani (2014), figures 3.5 and 3.6.
    The same outcomes are moved, and then clipped to any bounds of their distribution.

    Args:
        kind: "mean" shifts the outcomes so that their mean is multiplied. "spread" multiplies their distance from it.
        factors: The factors to multiply by. 1 leaves the outcomes as they are.
        parameter: The name of the one parameter to move. By default all move.

    Example:
        >>> m = hw.Model()
        >>> price = m.add_uncertain(hw.Scenarios([40, 60]), name="price")
        >>> m.add_objective(price * m.add_variables(lower=10, name="gas"))
        >>> result = hw.compare(m, {"base": hw.Deterministic()}, sweeps=[hw.Sweep("mean", [1, 1.2])])
        >>> [round(evaluation.mean, 2) for evaluation in result.sweeps[0].evaluations["base"]]
        [500.0, 600.0]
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
    """The options of `hw.compare`, and of a study's [evaluate], that concern evaluation."""

    samples: Count | None = None
    sampling: Sampling = "plain"
    tail: Tail = 0.05
    violation_cost: NonNegative | None = None
    foresight: bool = False
    sweeps: Sequence[Sweep] = ()


@dataclass(frozen=True, eq=False)
class EvaluationSample:
    """The outcomes on which every plan is evaluated, and the distribution that they came from."""

    distribution: JointDistribution
    outcomes: Outcomes
    options: EvaluationOptions

    @classmethod
    def of(
        cls, declared: JointDistribution, given: Mapping[str, Uncertainty] | None, options: EvaluationOptions, seed: int
    ) -> "EvaluationSample":
        """List or draw the outcomes. A parameter takes the `given` distribution, or held-out data, or as declared."""
        if given is not None and not isinstance(given, Mapping):
            raise InputError('Give the outcomes by parameter, as in {"demand": hw.Scenarios(held_out)}.')
        distribution = declared.held_out().replacing(given or {})
        for sweep in options.sweeps:
            if sweep.parameter is not None and sweep.parameter not in distribution.laws:
                advice = suggestion(sweep.parameter, distribution.laws)
                raise InputError(f'A sweep names "{sweep.parameter}", which is not an uncertain parameter. {advice}')
        if distribution.count is not None and distribution.count <= (options.samples or _MAX_SCENARIOS):
            return cls(distribution, distribution.scenarios(), options)
        outcomes = distribution.sample(options.samples or _DEFAULT_DRAWS, seed, Stream.EVALUATION, options.sampling)
        return cls(distribution, outcomes, options)

    def outcomes_for(self, parameters: Layout) -> Outcomes:
        """The outcomes, with their entries in the order of another program's parameters."""
        if parameters is self.distribution.parameters:
            return self.outcomes
        matched = [_matching_entries(self.distribution.parameters, parameters, name) for name in parameters.names]
        entries = np.concatenate([np.empty(0, dtype=np.int64), *matched])
        return replace(self.outcomes, values=self.outcomes.values[:, entries])

    def swept(self, sweep: Sweep, factor: float) -> "EvaluationSample":
        """The same outcomes, moved by the factor, and clipped again to any bounds of their distribution."""
        values = self.outcomes.values.copy()
        at = slice(None) if sweep.parameter is None else self.distribution.parameters[sweep.parameter].span
        mean = self.distribution.mean[at]
        values[:, at] += (factor - 1) * (mean if sweep.kind == "mean" else values[:, at] - mean)
        values = np.clip(values, self.distribution.gather("lower"), self.distribution.gather("upper"))
        description = f"{self.outcomes.description}; {sweep.kind} times {factor:g}"
        return replace(self, outcomes=replace(self.outcomes, values=values, description=description))


def _matching_entries(own: Layout, other: Layout, name: str) -> Ints:
    """For each entry of a parameter in `other`, the position of the entry with the same labels in `own`."""
    if name not in own.names:
        raise InputError(f"There are no outcomes for the plan's parameter {name}. Declare it under uncertain.")
    have, want = own[name], other[name]
    if sorted(have.dims) != sorted(want.dims):
        raise InputError(f"The plan has {name} over {want.dims}, and the outcomes over {have.dims}. They must agree.")
    axes = [have.dims.index(dim) for dim in want.dims]
    entries = have.positions.reshape(have.active.shape).transpose(axes)
    for axis, labels in enumerate(want.coords):
        given = have.coords[axes[axis]]
        if unmatched := sorted(set(keys(given)) ^ set(keys(labels))):
            raise InputError(
                f"Its model and the outcomes of {name} differ in {labels.name} {listing(unmatched)}. They must agree."
            )
        entries = entries.take(match(given, labels, f"The outcomes of {name}"), axis=axis)
    return entries.ravel()
