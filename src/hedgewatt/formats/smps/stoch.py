"""The stoch file: its sections INDEP, BLOCKS and SCENARIOS, as distributions that are independent of each other."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats
from hedgewatt.errors import listing, warn
from hedgewatt.formats.cards import Card, MpsSection, dedented, read_sections
from hedgewatt.formats.smps.entries import CoreEntry, EntryFinder, apply_mode
from hedgewatt.formats.smps.tree import SmpsTree
from hedgewatt.formats.writers import read_text
from hedgewatt.labels import SCENARIO
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.distributions import Discrete, Distribution, Gaussian
from hedgewatt.uncertainty.scenarios import normalised_probabilities

_MODES = ("REPLACE", "ADD", "MULTIPLY")
_FAMILIES = {"INDEP": ("DISCRETE", "NORMAL", "UNIFORM"), "BLOCKS": ("DISCRETE",), "SCENARIOS": ("DISCRETE",)}
_SECTIONS = ("STOCH", "NAME", *_FAMILIES)

_ROUNDING = 0.0015
"""How far any sum of probabilities may be from 1."""

_COARSE_ROUNDING = 0.025
"""How far it may be at most, where the few digits of the probabilities explain the error."""


@dataclass(frozen=True, eq=False)
class RandomParameter:
    """One random parameter: some entries of the core, and their joint distribution.

    `periods` says when each entry is revealed. An entry of None only marks a branch of a tree. A scalar has no
    `labels`.
    """

    name: str
    card: Card
    entries: list[CoreEntry | None]
    labels: list[str] | None
    periods: list[int]
    distribution: Distribution


@dataclass
class _Outcomes:
    """A discrete distribution while it is being read.

    An entry that an outcome leaves out has its value in the first outcome, or else that of the core.
    """

    card: Card
    period: int | None
    is_block: bool
    outcomes: list[dict[CoreEntry, float]] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)

    def add(self, card: Card, period: int | None, values: dict[CoreEntry, float]) -> None:
        if period != self.period:
            card.refuse(f"the period differs from that on line {self.card.line}. Make them agree.")
        self.outcomes.append(values)
        self.probabilities.append(_probability(card, -1))

    def to_parameter(self, name: str, ended: bool) -> RandomParameter:
        entries = list(dict.fromkeys(entry for values in self.outcomes for entry in values))
        if not entries:
            self.card.refuse(f"the block {name} sets nothing. Give it values, or remove it.")
        values = np.array([[given.get(e, self.outcomes[0].get(e, e.core)) for e in entries] for given in self.outcomes])
        period = self.period or max(min(entry.period for entry in entries), 1)
        distribution = _discrete(name, self.card, values, self.probabilities, list(range(1, len(values) + 1)), ended)
        labels = [entry.label for entry in entries] if self.is_block else None
        return RandomParameter(name, self.card, [*entries], labels, [period] * len(entries), distribution)


def read_stoch(path: Path, names: EntryFinder) -> list[RandomParameter]:
    """The random parameters of a stoch file, in the order in which they appear."""
    tables: dict[str, _Outcomes] = {}
    tree = SmpsTree(len(names.periods.numbers))
    parameters: list[RandomParameter] = []
    text = dedented(read_text(path), _SECTIONS)
    sections, ended = read_sections(text, _SECTIONS, names.core.fixed, may_lack_end=True)
    for section in sections:
        if section.name not in _FAMILIES:
            if section.cards:
                section.cards[0].refuse(f"there is data before any of the sections {listing(_FAMILIES)}.")
            continue
        family, mode = _options(section)
        if section.name == "SCENARIOS":
            _read_scenarios(section, names, mode, tree)
        elif section.name == "BLOCKS":
            _read_blocks(section, names, mode, tables)
        else:
            parameters += filter(None, (_read_independent(card, names, family, mode, tables) for card in section.cards))
    parameters += [table.to_parameter(name, ended) for name, table in tables.items()]
    if tree.branches:
        card = next(iter(tree.branches.values())).card
        entries, labels, periods, values = tree.table()
        probabilities = [branch.probability for branch in tree.branches.values()]
        distribution = _discrete("scenarios", card, values, probabilities, [*tree.branches], ended)
        parameters.append(RandomParameter("scenarios", card, entries, labels, periods, distribution))
    parameters = sorted((random for random in parameters if random.entries), key=lambda random: random.card.line)
    if not parameters:
        warn(f"{path}: nothing is random, so the model is the core alone.")
    _refuse_overlaps(parameters)
    return parameters


def _options(section: MpsSection) -> tuple[str, str]:
    """The family of distributions and the mode that a section's header names: by default DISCRETE and REPLACE."""
    choices = _FAMILIES[section.name] + _MODES
    if unknown := [word for word in section.options if word not in choices]:
        section.header.refuse(f"{section.name} {unknown[0]} is not supported. Choose from: {listing(choices)}.")
    family = next((word for word in section.options if word not in _MODES), "DISCRETE")
    return family, next((word for word in section.options if word in _MODES), "REPLACE")


def _read_independent(
    card: Card, names: EntryFinder, family: str, mode: str, tables: dict[str, _Outcomes]
) -> RandomParameter | None:
    """Read one line of INDEP.

    A continuous distribution takes one line, and is returned. An outcome of a discrete one goes into `tables`.
    """
    at = 3 if names.is_bound(card) else 2
    last = {"DISCRETE": "probability", "NORMAL": "variance", "UNIFORM": "upper end"}[family]
    card.expect([at + 2, at + 3], f"a column, a row, a value, perhaps a period, and the {last}")
    entry = names.entry(card)
    period = _recourse_period(card, names, at + 1) if len(card.fields) == at + 3 else None
    value = apply_mode(card, entry, card.number(at), mode)
    if family == "DISCRETE":
        tables.setdefault(entry.label, _Outcomes(card, period, False)).add(card, period, {entry: value})
        return None
    continuous: Distribution
    if family == "NORMAL":
        if (variance := card.number(-1)) < 0:
            card.refuse(f"the variance {variance:g} is negative.")
        std = math.sqrt(variance) * (abs(entry.core) if mode == "MULTIPLY" else 1)
        continuous = Gaussian(np.array([value]), np.array([std]), None, np.array([-np.inf]), np.array([np.inf]))
    else:
        if card.number(-1) < card.number(at):
            card.refuse("the upper end is below the lower end. Swap them.")
        ends = np.sort([value, apply_mode(card, entry, card.number(-1), mode)])
        continuous = BoundedSupport(ends[:1], ends[1:], ends.mean(keepdims=True), None, True)
    return RandomParameter(entry.label, card, [entry], None, [period or max(entry.period, 1)], continuous)


def _read_blocks(section: MpsSection, names: EntryFinder, mode: str, tables: dict[str, _Outcomes]) -> None:
    for head, values in _read_outcomes(section, "BL", names, mode):
        head.expect([3, 4], "BL, the block's name, its period and a probability")
        period = _recourse_period(head, names, 2) if len(head.fields) == 4 else None
        tables.setdefault(head.fields[1], _Outcomes(head, period, True)).add(head, period, values)


def _read_scenarios(section: MpsSection, names: EntryFinder, mode: str, tree: SmpsTree) -> None:
    for head, values in _read_outcomes(section, "SC", names, mode):
        head.expect([5], "SC, the scenario's name, its parent, a probability and the period in which it branches")
        tree.add(head, _probability(head, 3), names.period(head, 4), values)


def _read_outcomes(
    section: MpsSection, code: str, names: EntryFinder, mode: str
) -> list[tuple[Card, dict[CoreEntry, float]]]:
    """Each line that begins with `code`, and the values on the lines below it."""
    outcomes: list[tuple[Card, dict[CoreEntry, float]]] = []
    repeats: list[Card] = []
    for card in section.cards:
        is_data = card.fields[0] in names.core.columns and card.fields[1:2] and card.fields[1] in names.core.rows
        if card.fields[0].upper() == code and not is_data:
            outcomes.append((card, {}))
            continue
        if not outcomes:
            card.refuse(f"there are values before any line {code}. Add one.")
        for entry, value in names.values(card, mode):
            head, values = outcomes[-1]
            if values.get(entry, value) != value:
                card.refuse(f"{entry.label} is set twice under the {code} of line {head.line}. Keep one.")
            if entry in values:
                repeats.append(card)
            values[entry] = value
    if repeats:
        lines = listing(card.line for card in repeats)
        warn(f"{section.header.path}, line {lines}: the same value is given twice, and was counted once.")
    return outcomes


def _recourse_period(card: Card, names: EntryFinder, at: int) -> int:
    """The period named in the field `at`, which must not be the first."""
    if not (period := names.period(card, at)):
        card.refuse(f"nothing can be revealed in the first period, {card.fields[at]}. Name a later one.")
    return period


def _probability(card: Card, at: int) -> float:
    if not 0 <= (probability := card.number(at)) <= 1:
        card.refuse(f"the probability {probability:g} is not from 0 to 1.")
    return probability


def _normalised(probabilities: list[float], where: str, ended: bool) -> Floats:
    """The probabilities scaled to sum to 1, with more allowance for rounding than a table of scenarios gets.

    Published files round theirs, as in 0.333. A file without ENDATA gets no further allowance, as what is missing from
    the sum may be an outcome.
    """
    weights = np.array(probabilities)
    total = math.fsum(probabilities)
    digits = next((digits for digits in range(1, 12) if (weights.round(digits) == weights).all()), 12)
    explained = min(len(weights) * 10.0**-digits, 0.99 * weights.min(), _COARSE_ROUNDING)
    if ended and 1e-9 < abs(total - 1) < max(_ROUNDING, explained):
        warn(f"{where}: the probabilities sum to {total:.10g}, and were scaled to sum to 1.")
        weights /= total
    return normalised_probabilities(weights, where)


def _discrete(
    name: str, card: Card, values: Floats, probabilities: list[float], labels: list[int] | list[str], ended: bool
) -> Discrete:
    if not np.isfinite(values).all():
        card.refuse(f"a bound in {name} is infinite in some outcomes. Give it a value in each.")
    weights = _normalised(probabilities, f"{card.where} ({name})", ended)
    width = values.shape[1]
    limits = np.full(width, -np.inf), np.full(width, np.inf)
    index = pd.Index(labels, name=SCENARIO)
    return Discrete(values, weights, index, np.zeros(width, np.int64), *limits, group=name, tree=True)


def _refuse_overlaps(parameters: list[RandomParameter]) -> None:
    """Refuse an entry, or a name, that two parameters share."""
    owners: dict[CoreEntry | str, RandomParameter] = {}
    for random in parameters:
        items: list[CoreEntry | str] = [*(entry for entry in random.entries if entry is not None), random.name]
        for item in items:
            if (owner := owners.setdefault(item, random)) is not random:
                label = item if isinstance(item, str) else item.label
                random.card.refuse(f"{label} already has a distribution, on line {owner.card.line}. Keep one.")
