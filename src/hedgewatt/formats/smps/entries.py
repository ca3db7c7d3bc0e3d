"""The numbers of the core that a stoch file can make random."""

import math
from dataclasses import dataclass, field
from typing import Literal, TypeAlias, cast

from hedgewatt.errors import suggestion
from hedgewatt.formats.cards import Card
from hedgewatt.formats.mps import OBJECTIVE, Mps
from hedgewatt.formats.smps.periods import Periods

Kind: TypeAlias = Literal["coefficient", "rhs", "UP", "LO", "FX"]

BOUNDS = ("UP", "LO", "FX")
NONE = -2
"""The row of a bound, and the column of a right-hand side."""


@dataclass(frozen=True)
class CoreEntry:
    """One number of the core: a coefficient, a right-hand side or a bound. `core` is its value there.

    A cost is a coefficient in the objective's row. `period` is that of its row or its column, whichever is later.
    """

    kind: Kind
    row: int
    column: int
    label: str = field(compare=False)
    period: int = field(compare=False)
    core: float = field(compare=False)


@dataclass(frozen=True)
class EntryFinder:
    """Finds the entries that a line of the stoch file names, and their values in the `mode` of its section."""

    core: Mps
    periods: Periods
    mode: str = "REPLACE"

    def is_bound(self, card: Card) -> bool:
        """Whether the line sets a bound, as in `UP BND X 4`."""
        fields = card.fields
        return fields[0].upper() in BOUNDS and len(fields) > 3 and fields[2] in self.core.columns

    def entry(self, card: Card, row_at: int = 1) -> CoreEntry:
        """The bound that the line names, or else the entry in its column and in the row named in field `row_at`."""
        core = self.core
        name = card.fields[0]
        if self.is_bound(card):
            kind = cast(Kind, name.upper())
            column = core.columns[card.fields[2]]
            value = core.upper.get(column, math.inf) if kind == "UP" else core.lower.get(column, 0.0)
            period = int(self.periods.of_columns[column])
            return CoreEntry(kind, NONE, column, f"{kind}:{card.fields[2]}", period, value)
        if name.upper() in BOUNDS and name not in core.columns and len(card.fields) > 3:
            card.find(2, core.columns, "column")  # refuses a bound on an unknown column
        row = card.find(row_at, core.rows, "row")
        period = 0 if row == OBJECTIVE else int(self.periods.of_rows[row])
        if name in core.columns:
            column = core.columns[name]
            period = max(period, int(self.periods.of_columns[column]))
            value = core.entries.get((row, column), 0.0)
            return CoreEntry("coefficient", row, column, f"{name}:{card.fields[row_at]}", period, value)
        if name.upper() not in ("RHS", core.sets.get("RHS", "RIGHT").upper()):
            if name == core.sets.get("RANGES"):
                card.refuse("a range cannot be random. Write the row as two, each with a random right-hand side.")
            choices = [core.sets.get("RHS", "RHS"), *core.columns]
            card.refuse(f'"{name}" is neither a column nor the right-hand side. {suggestion(name, choices)}')
        return CoreEntry("rhs", row, NONE, f"RHS:{card.fields[row_at]}", period, core.rhs.get(row, 0.0))

    def values(self, card: Card) -> list[tuple[CoreEntry, float]]:
        """The entries that a line under BL or SC sets, each with its value."""
        if self.is_bound(card):
            card.expect([4], "a type of bound, a name, a column and a value")
            places = [(self.entry(card), 3)]
        else:
            if len(card.fields) > 1:
                self.entry(card)  # a wrong name says more than a wrong count of fields
            card.expect([3, 5], "a column, then a row and a value once or twice")
            places = [(self.entry(card, at), at + 1) for at in range(1, len(card.fields), 2)]
        return [(entry, self.value(card, entry, at)) for entry, at in places]

    def value(self, card: Card, entry: CoreEntry, at: int) -> float:
        """The entry's value, once the number in field `at` has replaced, been added to or multiplied the core's."""
        number = card.number(at)
        if self.mode == "REPLACE":
            return number
        if math.isinf(entry.core):
            card.refuse(f"{entry.label} is infinite in the core, so {self.mode} cannot change it.")
        return entry.core + number if self.mode == "ADD" else entry.core * number
