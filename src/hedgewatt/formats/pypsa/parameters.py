"""The uncertain parameters of a network's model: probed at made-up values, then checked at real ones."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats
from hedgewatt.errors import HedgewattWarning, InputError, listing, warn
from hedgewatt.formats.editing import joint_distribution, with_uncertainty
from hedgewatt.formats.pypsa.attributes import BLEND, OWN, Attribute, differing, differing_names, own_distribution
from hedgewatt.formats.pypsa.built import BuiltModel
from hedgewatt.formats.pypsa.checking import Mismatch, extremes, first_mismatch
from hedgewatt.formats.pypsa.networks import HOOK, Network, PypsaRefusalError, load_copy, scenario_network
from hedgewatt.formats.pypsa.probing import INFLOW, NotAffineError, Prober, advice
from hedgewatt.formats.pypsa.tightening import COSTS, LINEARISED, unequal_costs, untightened
from hedgewatt.labels import keys
from hedgewatt.program.program import Program
from hedgewatt.program.transforms import UncertainTerms
from hedgewatt.uncertainty.distributions import Discrete, Distribution
from hedgewatt.uncertainty.joint import JointDistribution

UncertainAttributes: TypeAlias = Mapping[Attribute, Distribution]

_MOST_CHECKED = 4
"""With up to so many scenarios, each is checked. With more, only the first and the extremes of them all are."""

_MOST_CHECKED_WITH_HOOK = 20
"""The same with a hook. PyPSA's own model changes at thresholds, which the extremes show; a hook may do anything."""

_NEARLY_ZERO = 1e-6
_UNNAMED = f"What {HOOK} reads"


def parameterised(
    full: Network, first: Network, declared: UncertainAttributes, options: Mapping[str, Any]
) -> tuple[Program, UncertainTerms, JointDistribution]:
    """The program with all parameters at zero, what the parameters add to it, and their joint distribution.

    `first` is the first scenario of `full`. A network's own scenarios become parameters too: the attributes in which
    they differ if those enter affinely, or else the one parameter `BLEND`.
    """
    own = {attribute: own_distribution(full, values) for attribute, values in differing(full, declared)}
    try:
        return _Parameterisation(full, first, options, declared, own, blended=False).probe_and_check()
    except NotAffineError:
        if len(full.scenarios) < 2:
            raise
    inflows = {attribute: own[attribute] for attribute in own if attribute.place == INFLOW}
    return _Parameterisation(full, first, options, declared, inflows, blended=True).probe_and_check()


@dataclass(frozen=True)
class _CheckPoint:
    """An outcome at which the affine model is compared with the model that PyPSA builds."""

    values: list[Floats]
    """The values of each attribute."""
    scenario: int | None = None
    """The number of one of the network's scenarios, if it is one."""
    extreme: bool = False
    """Whether these are extremes, which need never occur together."""


@dataclass(frozen=True)
class _Parameterisation:
    """One choice of parameters: those `declared`, those of the network's `own`, and last `BLEND` if `blended`."""

    full: Network
    first: Network
    options: Mapping[str, Any]
    declared: UncertainAttributes
    own: UncertainAttributes
    blended: bool

    @property
    def _uncertain(self) -> UncertainAttributes:
        return {**self.declared, **self.own}

    def probe_and_check(self) -> tuple[Program, UncertainTerms, JointDistribution]:
        """Probe for the slopes, and check them at real outcomes. Returns what `parameterised` does."""
        distributions = {each.parameter: (each.coords, distribution) for each, distribution in self._uncertain.items()}
        count = len(self.full.scenarios)
        names = differing_names(self.full)
        if self.blended:
            labels = pd.Index(list(self.full.scenarios), name="own scenario")
            distributions[BLEND] = (labels,), own_distribution(self.full, np.eye(count))
        joint = joint_distribution(distributions)
        sizes = np.concatenate([np.empty(0), *map(_sizes, self._uncertain, self._uncertain.values())])
        # Sums over a network's own scenarios are left to the blend, which takes fewer builds.
        summable = 0 if self.options.get(HOOK) is None else len(self.declared)
        prober = Prober(self.first, self.options, list(self._uncertain), sizes, summable)
        scenarios = [scenario_network(self.full, number) for number in range(count)] if self.blended else []
        certain, changes = prober.affine(scenarios, listing(names) or _UNNAMED)

        program = with_uncertainty(certain, changes, joint, np.zeros(certain.columns.size, dtype=bool))
        points = list(self._points(joint, names))
        unequal = self._unequal_costs(points)
        loose = set().union(*unequal)
        for point in points:
            if mismatch := self._mismatch_at(program, point, loose):
                raise NotAffineError(self._refusal(mismatch))
        mixed = sorted(unit[1] for unit in loose if not all(unit in units for units in unequal))
        if mixed and any(attribute.place[1] in COSTS for attribute in self.declared):
            warn(
                f"Starts and stops of {listing(mixed)} cost the same in only some outcomes. As in a network with "
                "scenarios, the linearised commitment is tightened in none, so such an outcome may cost less than "
                "PyPSA finds for it alone."
            )
        return certain, changes, joint

    def _points(self, joint: JointDistribution, names: list[str]) -> Iterator[_CheckPoint]:
        """The outcomes to check. `names` are the attributes in which the network's own scenarios differ."""
        distributions = list(self._uncertain.values())
        own_count = len(self.full.scenarios)
        if not distributions and (self.blended or own_count < 2):
            return  # nothing was made up
        hooked = self.options.get(HOOK) is not None
        discrete = [each for each in distributions if isinstance(each, Discrete)]
        labels = keys(self.full.scenarios if own_count or not discrete else discrete[0].labels)
        few = joint.count is not None and joint.count <= max(len(labels), 1)
        few = few and len(labels) <= (_MOST_CHECKED_WITH_HOOK if hooked else _MOST_CHECKED)
        # What a hook reads, or what differs without being a parameter, may matter in any one scenario alone.
        parameters = {attribute.parameter.removesuffix(OWN) for attribute in self._uncertain}
        check_each = own_count and not self.blended and (hooked or not parameters.issuperset(names))
        for number, label in enumerate(labels if few or check_each else [*labels, ""][:1]):
            values = [_values_in(each, label, number) for each in distributions]
            yield _CheckPoint(values, number if own_count else None)
        if few and all(each.held_out is None for each in discrete):
            return
        ends = list(map(extremes, distributions))
        yield _CheckPoint([least for least, _ in ends], extreme=True)
        yield _CheckPoint([greatest for _, greatest in ends], extreme=True)
        for chosen in range(len(distributions)) if hooked and len(distributions) > 1 else ():
            yield _CheckPoint([end[int(at == chosen)] for at, end in enumerate(ends)], extreme=True)

    def _unequal_costs(self, points: list[_CheckPoint]) -> list[set[tuple[str, str]]]:
        """For each of several outcomes, the units whose linearised commitment PyPSA would not tighten there."""
        if not self.options.get(LINEARISED) or self.blended:
            return []
        if not any(attribute.place[1] in COSTS for attribute in self._uncertain):
            return []
        # Further extremes put one cost at its least and the other at its greatest, even if they are always equal.
        relevant = [point for point in points if not point.extreme] + [point for point in points if point.extreme][:2]
        return [unequal_costs(self._network(point.scenario, self._uncertain, point.values)) for point in relevant]

    def _mismatch_at(self, program: Program, point: _CheckPoint, loose: set[tuple[str, str]]) -> Mismatch | None:
        """How the program differs at this point from PyPSA's model, with the `loose` units' tightening left out."""
        values = point.values
        # A scenario of the network is taken as it is, so that nothing in it can be overlooked.
        changed = self._uncertain if point.scenario is None else self.declared
        try:
            real = self._real_model(point.scenario, changed, values)
        except PypsaRefusalError:  # as where all costs are zero, which is a model all the same
            values = [np.where(row == 0, _NEARLY_ZERO, row) for row in values]
            real = self._real_model(point.scenario, self._uncertain, values)
        blend = np.eye(len(self.full.scenarios))[point.scenario or 0] if self.blended else np.empty(0)
        return first_mismatch(program, np.concatenate([*values, blend]), untightened(real, loose), point.extreme)

    def _network(self, scenario: int | None, changed: UncertainAttributes, values: list[Floats]) -> Network:
        """A copy of a scenario, by default the first, with these values for the `changed` attributes."""
        network = scenario_network(self.full, scenario) if scenario else load_copy(self.first)
        for attribute, row in zip(changed, values, strict=False):
            attribute.put(network, row)
        return network

    def _real_model(self, scenario: int | None, changed: UncertainAttributes, values: list[Floats]) -> Program:
        """The model that PyPSA builds of that network."""
        network = self._network(scenario, changed, values)
        spill_rows = any(attribute.place == INFLOW for attribute in self._uncertain)
        with warnings.catch_warnings(action="ignore", category=HedgewattWarning):  # this build is only compared
            return BuiltModel.of(network, self.options, spill_rows).substituted()

    def _refusal(self, mismatch: Mismatch) -> str:
        names = [attribute.parameter for attribute in self.declared or self.own] or differing_names(self.full)
        subject = f"One of {listing(names)}" if len(names) > 1 else listing(names) or _UNNAMED
        return (
            f"{subject} does not enter PyPSA's model affinely. At a real outcome, that model is not the one "
            f"found at other values: see {mismatch.description}. {advice(mismatch.constraint, self.options)}"
        )


def _values_in(distribution: Distribution, label: str, number: int) -> Floats:
    """The values in the scenario with this label, or else in another. For a continuous distribution, its mean."""
    if not isinstance(distribution, Discrete):
        return distribution.mean
    rows = np.flatnonzero(keys(distribution.labels) == label)
    return np.asarray(distribution.values[rows[0] if len(rows) else number % len(distribution.values)])


def _sizes(attribute: Attribute, distribution: Distribution) -> Floats:
    """The scale at which each entry is probed: its component's largest value, as PyPSA may branch far from that."""
    shape = -1, len(attribute.names)
    values = (distribution.values if isinstance(distribution, Discrete) else distribution.mean).reshape(shape)
    least, most = values.min(axis=0), values.max(axis=0)
    if attribute.place == INFLOW and (least if isinstance(distribution, Discrete) else distribution.lower).min() < 0:
        raise InputError(
            f"{attribute.parameter} can be negative, and then does not enter affinely, since PyPSA limits the "
            "spill by it. Keep it at zero or above, as with lower = 0."
        )
    largest = np.where(most >= -least, most, least)
    # A mean that is zero but for rounding would move nothing.
    spread = np.abs(extremes(distribution) - distribution.mean).min(axis=0).reshape(shape).max(axis=0)
    largest = np.where(np.abs(largest) < _NEARLY_ZERO * spread, spread, largest)
    return np.resize(np.where(largest == 0, 1.0, largest), len(distribution.mean))
