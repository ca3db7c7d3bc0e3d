"""The time file: to which period each row and column of the core belongs."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hedgewatt.arrays import Ints
from hedgewatt.errors import InputError, listing
from hedgewatt.formats.cards import Card, MpsSection, dedented, read_sections
from hedgewatt.formats.mps import OBJECTIVE, Mps
from hedgewatt.formats.writers import read_text

_SECTIONS = ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS")


@dataclass(frozen=True, eq=False)
class Periods:
    """The number of each period by its name, and the period of each column and each row of the core."""

    numbers: Mapping[str, int]
    of_columns: Ints
    of_rows: Ints


def read_periods(path: Path, core: Mps) -> Periods:
    """Read a time file, in the implicit form (where each period begins) or the explicit one (ROWS and COLUMNS)."""
    found, _ = read_sections(dedented(read_text(path), _SECTIONS), _SECTIONS, core.fixed, may_lack_end=True)
    sections: dict[str, MpsSection] = {}
    for section in found:
        if section.name in ("TIME", "NAME") and section.cards:
            section.cards[0].refuse("there is data before the section PERIODS.")
        if sections.setdefault(section.name, section) is not section:
            section.header.refuse(f"the section {section.name} appears twice. Keep one.")
    if "PERIODS" not in sections or len(sections["PERIODS"].cards) < 2:
        raise InputError(f"{path}: there must be a section PERIODS, with two periods or more.")
    explicit = "ROWS" in sections or "COLUMNS" in sections
    numbers: dict[str, int] = {}
    for card in sections["PERIODS"].cards:
        card.expect(*(([1], "a period's name") if explicit else ([3], "a period's first column, first row and name")))
        if card.fields[-1] in numbers:
            card.refuse(f'the period "{card.fields[-1]}" appears twice. Give each its own name.')
        numbers[card.fields[-1]] = len(numbers)
    if not explicit:
        return Periods(numbers, *_by_order(sections["PERIODS"].cards, core))
    columns = _by_name(path, sections.get("COLUMNS"), core.columns, numbers, "column")
    rows = _by_name(path, sections.get("ROWS"), core.rows, numbers, "row")
    return Periods(numbers, columns, rows)


def _by_order(cards: list[Card], core: Mps) -> tuple[Ints, Ints]:
    """The periods of the columns and of the rows, in the implicit form.

    Each period runs from its first column and row up to those of the next. The objective stands for row 0.
    """
    columns, rows = np.zeros(len(core.columns), dtype=np.int64), np.zeros(len(core.row_types), dtype=np.int64)
    last_column, last_row = -1, 0
    for number, card in enumerate(cards):
        column = card.find(0, core.columns, "column")
        row = max(card.find(1, core.rows, "row"), 0)
        if not number and column:
            card.refuse(f"the first period must begin at the core's first column, {next(iter(core.columns))}.")
        if column <= last_column or row < last_row:
            card.refuse("this period does not begin after the one before it. List the periods in the core's order.")
        columns[column:] = rows[row:] = number
        last_column, last_row = column, row
    return columns, rows


def _by_name(
    path: Path, section: MpsSection | None, positions: Mapping[str, int], numbers: Mapping[str, int], what: str
) -> Ints:
    """The periods of the rows, or of the columns, in the explicit form, which lists each one."""
    periods = np.full(max(positions.values()) + 1, -1)
    for card in section.cards if section else ():
        card.expect([2], f"a {what} and its period")
        if (at := card.find(0, positions, what)) != OBJECTIVE:
            if periods[at] >= 0:
                card.refuse(f'the {what} "{card.fields[0]}" appears twice. Keep one.')
            periods[at] = card.find(1, numbers, "period")
    if missing := [name for name, at in positions.items() if at != OBJECTIVE and periods[at] < 0]:
        raise InputError(f"{path}: the {what} {listing(missing)} has no period. Add it under {what.upper()}S.")
    return periods
