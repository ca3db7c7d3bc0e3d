"""The parameters of a network's model: probed at made-up values, then checked at real ones."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats
from hedgewatt.errors import HedgewattWarning, InputError, listing, warn
from hedgewatt.formats.editing import Changes, knowledge_of, made_uncertain
from hedgewatt.formats.pypsa.attributes import BLEND, OWN, Attribute, differences, differing, own_law
from hedgewatt.formats.pypsa.built import Built
from hedgewatt.formats.pypsa.checking import difference, extremes
from hedgewatt.formats.pypsa.networks import HOOK, Network, RefusedError, calling_pypsa, own_copy, single
from hedgewatt.formats.pypsa.probing import INFLOW, NotAffineError, Prober, advice
from hedgewatt.formats.pypsa.tightening import COSTS, LINEARISED, unequal_costs, untightened
from hedgewatt.labels import keys
from hedgewatt.program.program import Program
from hedgewatt.uncertainty.distributions import Discrete, Distribution
from hedgewatt.uncertainty.joint import JointDistribution

Known: TypeAlias = list[tuple[Attribute, Distribution]]

_MOST_CHECKED = 4
"""Up to so many scenarios are each checked. Of more, the first is, and the extremes of them all."""

_MOST_CHECKED_WITH_HOOK = 20
"""PyPSA's own model changes at thresholds, which the extremes show. A hook may do anything."""

_NEARLY_ZERO = 1e-6
_UNNAMED = f"What {HOOK} reads"


def parameterised(
    whole: Network, first: Network, known: Known, options: Mapping[str, Any]
) -> tuple[Program, Changes, JointDistribution]:
    """The certain program, and what the parameters add to it. `first` is the first scenario of `whole`.

    A network's own scenarios become parameters too: its attributes if they enter affinely, or else their blend.
    """
    own = [(attribute, own_law(whole, values)) for attribute, values in differing(whole, [at for at, _ in known])]
    try:
        return _Trial(whole, first, options, known, [*own], blended=False).checked()
    except NotAffineError:
        if len(whole.scenarios) < 2:
            raise
    inflows: Known = [(attribute, law) for attribute, law in own if attribute.place == INFLOW]
    return _Trial(whole, first, options, known, inflows, blended=True).checked()


@dataclass(frozen=True)
class _Point:
    """Where the model is checked."""

    values: list[Floats]
    """Of each attribute."""
    scenario: int | None = None
    """The number of one of the network's scenarios, if it is one."""
    extreme: bool = False
    """Whether these are extremes, which need never come together."""


@dataclass(frozen=True)
class _Trial:
    """One choice of parameters: those `declared`, those of the network's `own`, and last the blend if there is one."""

    whole: Network
    first: Network
    options: Mapping[str, Any]
    declared: Known
    own: Known
    blended: bool

    @property
    def _known(self) -> Known:
        return self.declared + self.own

    def checked(self) -> tuple[Program, Changes, JointDistribution]:
        laws = {attribute.parameter: (attribute.coords, law) for attribute, law in self._known}
        count, names = len(self.whole.scenarios), differences(self.whole)
        if self.blended:
            labels = pd.Index(list(self.whole.scenarios), name="own scenario")
            laws[BLEND] = (labels,), own_law(self.whole, np.eye(count))
        knowledge = knowledge_of(laws)
        sizes = np.concatenate([np.empty(0), *(_sizes(attribute, law) for attribute, law in self._known)])
        # Sums over a network's own scenarios are left to the blend, which takes fewer builds.
        summable = 0 if self.options.get(HOOK) is None else len(self.declared)
        prober = Prober(self.first, self.options, [attribute for attribute, _ in self._known], sizes, summable)
        scenarios = [single(self.whole, number) for number in range(count)] if self.blended else []
        certain, changes = prober.affine(scenarios, listing(names) or _UNNAMED)

        program = made_uncertain(certain, changes, knowledge, np.zeros(certain.columns.size, dtype=bool))
        points = list(self._points(knowledge, names))
        unequal = self._unequal_costs(points)
        loose = set().union(*unequal)
        for point in points:
            if found := self._difference(program, point, loose):
                raise NotAffineError(self._refusal(found))
        mixed = sorted(unit[1] for unit in loose if not all(unit in units for units in unequal))
        if mixed and any(attribute.place[1] in COSTS for attribute, _ in self.declared):
            warn(
                f"Starts and stops of {listing(mixed)} cost the same in only some outcomes. As in a network with "
                "scenarios, the linearised commitment is tightened in none, so such an outcome may cost less than "
                "PyPSA finds for it alone."
            )
        return certain, changes, knowledge

    def _points(self, knowledge: JointDistribution, names: list[str]) -> Iterator[_Point]:
        laws, own = [law for _, law in self._known], len(self.whole.scenarios)
        if not laws and (self.blended or own < 2):
            return  # nothing was made up
        hooked = self.options.get(HOOK) is not None
        listed = [law for law in laws if isinstance(law, Discrete)]
        labels = keys(self.whole.scenarios if own or not listed else listed[0].labels)
        few = knowledge.count is not None and knowledge.count <= max(len(labels), 1)
        few = few and len(labels) <= (_MOST_CHECKED_WITH_HOOK if hooked else _MOST_CHECKED)
        # What a hook reads, or what differs without being a parameter, may matter in any one scenario alone.
        followed = {attribute.parameter.removesuffix(OWN) for attribute, _ in self._known}
        unfollowed = own and not self.blended and (hooked or not followed.issuperset(names))
        for number, label in enumerate(labels if few or unfollowed else [*labels, ""][:1]):
            yield _Point([_values_in(law, label, number) for law in laws], number if own else None)
        if few and all(law.held_out is None for law in listed):
            return
        ends = [extremes(law) for law in laws]
        yield _Point([least for least, _ in ends], extreme=True)
        yield _Point([greatest for _, greatest in ends], extreme=True)
        for chosen in range(len(laws)) if hooked and len(laws) > 1 else ():
            yield _Point([end[int(at == chosen)] for at, end in enumerate(ends)], extreme=True)

    def _unequal_costs(self, points: list[_Point]) -> list[set[tuple[str, str]]]:
        """For each of several outcomes, the units whose linearised commitment PyPSA would not tighten there."""
        if not self.options.get(LINEARISED) or self.blended:
            return []
        if not any(attribute.place[1] in COSTS for attribute, _ in self._known):
            return []
        # Further extremes put one cost at its least and the other at its greatest, even if they are always equal.
        telling = [point for point in points if not point.extreme] + [point for point in points if point.extreme][:2]
        networks = (self._network(point.scenario, self._known, point.values) for point in telling)
        with calling_pypsa():
            return [unequal_costs(network) for network in networks]

    def _difference(self, program: Program, point: _Point, loose: set[tuple[str, str]]) -> str | None:
        scenario = point.scenario
        values = point.values
        # A scenario of the network is taken as it is, so that nothing in it can be overlooked.
        changed = self._known if scenario is None else self.declared
        try:
            real = self._real(scenario, changed, values)
        except RefusedError:  # as where all costs are zero, which is a model all the same
            values = [np.where(row == 0, _NEARLY_ZERO, row) for row in values]
            real = self._real(scenario, self._known, values)
        blend = np.eye(len(self.whole.scenarios))[scenario or 0] if self.blended else np.empty(0)
        return difference(program, np.concatenate([*values, blend]), untightened(real, loose), point.extreme)

    def _network(self, scenario: int | None, changed: Known, values: list[Floats]) -> Network:
        network = single(self.whole, scenario) if scenario else own_copy(self.first)
        for (attribute, _), row in zip(changed, values, strict=False):
            attribute.put(network, row)
        return network

    def _real(self, scenario: int | None, changed: Known, values: list[Floats]) -> Program:
        network = self._network(scenario, changed, values)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HedgewattWarning)  # this build is only compared
            return Built.of(network, self.options, any(at.place == INFLOW for at, _ in self._known)).settled()

    def _refusal(self, found: str) -> str:
        names = [attribute.parameter for attribute, _ in self.declared or self.own] or differences(self.whole)
        subject = f"One of {listing(names)}" if len(names) > 1 else listing(names) or _UNNAMED
        return (
            f"{subject} does not enter PyPSA's model affinely. At a real outcome, that model is not the one "
            f"found at other values: see {found}. {advice(found, self.options)}"
        )


def _values_in(law: Distribution, label: str, number: int) -> Floats:
    """Those of the scenario with this label, or else of another. Of a continuous distribution, its mean."""
    if not isinstance(law, Discrete):
        return law.mean
    rows = np.flatnonzero(keys(law.labels) == label)
    return np.asarray(law.values[rows[0] if len(rows) else number % len(law.values)])


def _sizes(attribute: Attribute, law: Distribution) -> Floats:
    """Each component is probed within its own largest value, as PyPSA may take another branch far from it."""
    values = (law.values if isinstance(law, Discrete) else law.mean).reshape(-1, len(attribute.names))
    least, most = values.min(axis=0), values.max(axis=0)
    if attribute.place == INFLOW and (least if isinstance(law, Discrete) else law.lower).min() < 0:
        raise InputError(
            f"{attribute.parameter} can be negative, and then does not enter affinely, since PyPSA limits the "
            "spill by it. Keep it at zero or above, as with lower = 0."
        )
    largest = np.where(most >= -least, most, least)
    # A mean that is zero but for rounding would move nothing.
    spread = np.abs(extremes(law) - law.mean).min(axis=0).reshape(-1, len(attribute.names)).max(axis=0)
    largest = np.where(np.abs(largest) < _NEARLY_ZERO * spread, spread, largest)
    return np.resize(np.where(largest == 0, 1.0, largest), len(law.mean))
