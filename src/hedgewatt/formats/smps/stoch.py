"""The stoch file: its sections INDEP, BLOCKS and SCENARIOS, as distributions that are independent of each other."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats
from hedgewatt.errors import listing, warn
from hedgewatt.formats.cards import Card, MpsSection, dedented, read_sections
from hedgewatt.formats.smps.entries import CoreEntry, EntryFinder
from hedgewatt.formats.writers import read_text
from hedgewatt.labels import SCENARIO, Labels
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.distributions import Discrete, Distribution, Gaussian
from hedgewatt.uncertainty.scenarios import normalised_probabilities

_MODES = ("REPLACE", "ADD", "MULTIPLY")
_FAMILIES = {"INDEP": ("DISCRETE", "NORMAL", "UNIFORM"), "BLOCKS": ("DISCRETE",), "SCENARIOS": ("DISCRETE",)}
_SECTIONS = ("STOCH", "NAME", *_FAMILIES)

_ENTRY = "entry"

_ROUNDING = 0.0015
"""How far any sum of probabilities may be from 1."""

_COARSE_ROUNDING = 0.025
"""How far it may be at most, where the few digits of the probabilities explain the error."""


@dataclass(frozen=True, eq=False)
class RandomParameter:
    """One random parameter: some entries of the core, and their joint distribution.

    `periods` says when each value is revealed. A tree may have further values after those of its `entries`, which only
    mark its branches. A scalar has no `coords`.
    """

    name: str
    card: Card
    entries: list[CoreEntry]
    coords: tuple[Labels, ...]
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
        coords = (pd.Index([entry.label for entry in entries], name=_ENTRY),) if self.is_block else ()
        return RandomParameter(name, self.card, entries, coords, [period] * len(entries), distribution)


@dataclass(frozen=True)
class _Branch:
    """One scenario of the tree, with the values in which it or an ancestor departs from the core.

    `nodes` has, for each period, the number of the scenario whose node this one passes through; 0 is the core.
    """

    card: Card
    probability: float
    values: dict[CoreEntry, float]
    nodes: list[int]


def read_stoch(path: Path, finder: EntryFinder) -> list[RandomParameter]:
    """The random parameters of a stoch file, in the order in which they appear."""
    tables: dict[str, _Outcomes] = {}
    tree: dict[str, _Branch] = {}
    parameters: list[RandomParameter] = []
    text = dedented(read_text(path), _SECTIONS)
    sections, ended = read_sections(text, _SECTIONS, finder.core.fixed, may_lack_end=True)
    for section in sections:
        if section.name not in _FAMILIES:
            if section.cards:
                section.cards[0].refuse(f"there is data before any of the sections {listing(_FAMILIES)}.")
            continue
        family, mode = _options(section)
        finder = replace(finder, mode=mode)
        if section.name == "SCENARIOS":
            _read_scenarios(section, finder, tree)
        elif section.name == "BLOCKS":
            _read_blocks(section, finder, tables)
        else:
            parameters += filter(None, (_read_indep(card, finder, family, tables) for card in section.cards))
    parameters += [table.to_parameter(name, ended) for name, table in tables.items()]
    if tree:
        parameters.append(_tree_parameter(tree, ended))
    parameters = sorted((random for random in parameters if random.periods), key=lambda random: random.card.line)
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


def _read_indep(card: Card, finder: EntryFinder, family: str, tables: dict[str, _Outcomes]) -> RandomParameter | None:
    """Read one line of INDEP.

    A continuous distribution takes one line, and is returned. An outcome of a discrete one goes into `tables`.
    """
    at = 3 if finder.is_bound(card) else 2
    last = {"DISCRETE": "probability", "NORMAL": "variance", "UNIFORM": "upper end"}[family]
    card.expect([at + 2, at + 3], f"a column, a row, a value, perhaps a period, and the {last}")
    entry = finder.entry(card)
    period = _recourse_period(card, finder, at + 1) if len(card.fields) == at + 3 else None
    value = finder.value(card, entry, at)
    if family == "DISCRETE":
        tables.setdefault(entry.label, _Outcomes(card, period, False)).add(card, period, {entry: value})
        return None
    continuous: Distribution
    if family == "NORMAL":
        if (variance := card.number(-1)) < 0:
            card.refuse(f"the variance {variance:g} is negative.")
        std = math.sqrt(variance) * (abs(entry.core) if finder.mode == "MULTIPLY" else 1)
        continuous = Gaussian(np.array([value]), np.array([std]), None, np.array([-np.inf]), np.array([np.inf]))
    else:
        if card.number(-1) < card.number(at):
            card.refuse("the upper end is below the lower end. Swap them.")
        ends = np.sort([value, finder.value(card, entry, -1)])
        continuous = BoundedSupport(ends[:1], ends[1:], ends.mean(keepdims=True), None, True)
    return RandomParameter(entry.label, card, [entry], (), [period or max(entry.period, 1)], continuous)


def _read_blocks(section: MpsSection, finder: EntryFinder, tables: dict[str, _Outcomes]) -> None:
    for head, values in _read_outcomes(section, "BL", finder):
        head.expect([3, 4], "BL, the block's name, its period and a probability")
        period = _recourse_period(head, finder, 2) if len(head.fields) == 4 else None
        tables.setdefault(head.fields[1], _Outcomes(head, period, True)).add(head, period, values)


def _read_scenarios(section: MpsSection, finder: EntryFinder, tree: dict[str, _Branch]) -> None:
    """Add each scenario to the tree, by its name. It equals its parent up to the period in which it branches."""
    periods = finder.periods.numbers
    for head, changes in _read_outcomes(section, "SC", finder):
        head.expect([5], "SC, the scenario's name, its parent, a probability and the period in which it branches")
        probability = _probability(head, 3)
        period = head.find(4, periods, "period")
        if (name := head.fields[1]) in tree:
            head.refuse(f'the scenario "{name}" appears twice. Give each its own name.')
        is_root = head.fields[2].strip("'").upper() == "ROOT"
        parent = _Branch(head, 0, {}, [0] * len(periods)) if is_root else head.find(2, tree, "earlier scenario")
        for entry, value in changes.items():
            if max(entry.period, 1) < period and value != parent.values.get(entry, entry.core):
                head.refuse(f"{name} changes {entry.label}, which comes before the period in which it branches.")
        nodes = parent.nodes[:period] + [len(tree) + 1] * (len(periods) - period)
        tree[name] = _Branch(head, probability, parent.values | changes, nodes)


def _tree_parameter(tree: dict[str, _Branch], ended: bool) -> RandomParameter:
    """All the entries that the scenarios set, as one parameter.

    Two nodes can agree in all their numbers so far and still have different futures. A further value, which is
    no entry of the core, then holds the node's number, so that decisions can tell them apart.
    """
    branches = list(tree.values())
    entries = list(dict.fromkeys(entry for branch in branches for entry in branch.values))
    values = np.array([[branch.values.get(entry, entry.core) for entry in entries] for branch in branches])
    values += 0.0  # makes -0 the same as 0, bit for bit
    labels = [entry.label for entry in entries]
    periods = [max(entry.period, 1) for entry in entries]
    for period in range(1, len(branches[0].nodes) - 1):
        nodes = [branch.nodes[period] for branch in branches]
        histories = {row.tobytes() for row in values[:, np.array(periods) <= period]}
        if len(set(nodes)) > len(histories):
            labels.append(f"node:{period + 1}")
            periods.append(period)
            values = np.column_stack([values, nodes])
    card = branches[0].card
    probabilities = [branch.probability for branch in branches]
    distribution = _discrete("scenarios", card, values, probabilities, [*tree], ended)
    return RandomParameter("scenarios", card, entries, (pd.Index(labels, name=_ENTRY),), periods, distribution)


def _read_outcomes(section: MpsSection, code: str, finder: EntryFinder) -> list[tuple[Card, dict[CoreEntry, float]]]:
    """Each line that begins with `code`, and the values on the lines below it."""
    outcomes: list[tuple[Card, dict[CoreEntry, float]]] = []
    repeats: list[Card] = []
    for card in section.cards:
        is_data = card.fields[0] in finder.core.columns and card.fields[1:2] and card.fields[1] in finder.core.rows
        if card.fields[0].upper() == code and not is_data:
            outcomes.append((card, {}))
            continue
        if not outcomes:
            card.refuse(f"there are values before any line {code}. Add one.")
        for entry, value in finder.values(card):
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


def _recourse_period(card: Card, finder: EntryFinder, at: int) -> int:
    """The period named in the field `at`, which must not be the first."""
    if not (period := card.find(at, finder.periods.numbers, "period")):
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
        items: list[CoreEntry | str] = [*random.entries, random.name]
        for item in items:
            if (owner := owners.setdefault(item, random)) is not random:
                label = item if isinstance(item, str) else item.label
                random.card.refuse(f"{label} already has a distribution, on line {owner.card.line}. Keep one.")
