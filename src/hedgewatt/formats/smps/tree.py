"""The scenario tree of the section SCENARIOS: each scenario equals its parent up to the period in which it branches."""

from dataclasses import dataclass, field

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.formats.cards import Card
from hedgewatt.formats.smps.entries import CoreEntry


@dataclass(frozen=True)
class Branch:
    """One scenario of the tree, with the values in which it or an ancestor departs from the core.

    `nodes` has, for each period, the number of the scenario whose node this one passes through; 0 is the core.
    """

    card: Card
    probability: float
    values: dict[CoreEntry, float]
    nodes: list[int]


@dataclass
class SmpsTree:
    """The scenarios read so far, by name."""

    periods: int
    branches: dict[str, Branch] = field(default_factory=dict)

    def add(self, card: Card, probability: float, period: int, changes: dict[CoreEntry, float]) -> None:
        """Add the scenario of an SC line, which branches from its parent in `period` and sets `changes`."""
        if (name := card.fields[1]) in self.branches:
            card.refuse(f'the scenario "{name}" appears twice. Give each its own name.')
        parent = Branch(card, 0, {}, [0] * self.periods)
        if card.fields[2].strip("'").upper() != "ROOT":
            parent = card.find(2, self.branches, "earlier scenario")
        for entry, value in changes.items():
            if max(entry.period, 1) < period and value != parent.values.get(entry, entry.core):
                card.refuse(f"{name} changes {entry.label}, which comes before the period in which it branches.")
        nodes = parent.nodes[:period] + [len(self.branches) + 1] * (self.periods - period)
        self.branches[name] = Branch(card, probability, parent.values | changes, nodes)

    def table(self) -> tuple[list[CoreEntry | None], list[str], list[int], Floats]:
        """The entries, their labels and periods, and their values in each scenario.

        Two nodes can agree in all their numbers so far and still have different futures. A further entry, None,
        then holds the node's number, so that decisions can tell them apart.
        """
        branches = self.branches.values()
        entries = list(dict.fromkeys(entry for branch in branches for entry in branch.values))
        values = np.array([[branch.values.get(entry, entry.core) for entry in entries] for branch in branches])
        values += 0.0  # makes -0 the same as 0, bit for bit
        labels = [entry.label for entry in entries]
        periods = [max(entry.period, 1) for entry in entries]
        for period in range(1, self.periods - 1):
            nodes = [branch.nodes[period] for branch in branches]
            histories = {row.tobytes() for row in values[:, np.array(periods) <= period]}
            if len(set(nodes)) > len(histories):
                labels.append(f"node:{period + 1}")
                periods.append(period)
                values = np.column_stack([values, nodes])
        return [*entries, *[None] * (len(labels) - len(entries))], labels, periods, values
