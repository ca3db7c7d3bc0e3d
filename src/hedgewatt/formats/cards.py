"""The lines ("cards") of MPS and SMPS files, split into fields and grouped under their section headers."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NoReturn, TypeVar

from hedgewatt.errors import InputError, suggestion, warn
from hedgewatt.formats.writers import Text

Found = TypeVar("Found")

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_FIXED_FIELDS = (slice(1, 3), slice(4, 12), slice(14, 22), slice(24, 36), slice(39, 47), slice(49, 61))
_ENDS = ("ENDATA", "ENDDATA")
_ONE_WORD_SECTIONS = ("OBJSENSE", "OBJNAME")
"""The sections whose one line of data need not be indented."""

INFINITE = 1e20
"""A bound of this magnitude or more is infinite, as it is to the solvers that write these files."""

UNSUPPORTED = {
    "quadratic": "quadratic terms are not read. Write the model with hw.Model.",
    "cones": "cones are not read. Write the model with hw.Model.",
    "indicators": "indicator constraints are not read. Write the row with a large coefficient on the binary.",
    "semi": "semi-continuous columns are not read. Give each a binary that switches it on.",
    "sos": "special ordered sets are not read. Write them with binary variables.",
    "cuts": "user cuts are not read, as they need not hold for other data. Remove them, or make them constraints.",
    "general": "general constraints are not read. Write them as linear constraints with binary variables.",
    "piecewise": "piecewise-linear objectives are not read. Give each piece a column of its own.",
    "objectives": "several objectives are not read. Keep one, or add them up with weights.",
    "scenarios": "Gurobi's scenarios are not read. Export the base model, and give its changes as entries.",
}
"""For each feature beyond a mixed-integer linear program, why it is refused and what to do about it."""

BEYOND_LINEAR = {
    **dict.fromkeys(["QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX"], "quadratic"),
    **dict.fromkeys(["SOS", "SETS"], "sos"),
    "CSECTION": "cones",
    "INDICATORS": "indicators",
    "USERCUTS": "cuts",
    "GENCONS": "general",
    "PWLOBJ": "piecewise",
}
"""The sections of MPS that hold such a feature, each with its key in `UNSUPPORTED`."""


@dataclass(frozen=True, slots=True)
class Card:
    """One line of a file, split into fields, with its position for error messages."""

    path: Path
    line: int
    fields: list[str]

    @property
    def where(self) -> str:
        return f"{self.path}, line {self.line}"

    def refuse(self, fault: str) -> NoReturn:
        raise InputError(f"{self.where}: {fault}")

    def without_comment(self, *names: Collection[str]) -> "Card":
        """The card without its trailing comment.

        From the third field on, `$` begins a comment, unless the field is one of these `names`.
        """
        for at, text in enumerate(self.fields[2:], 2):
            if text[0] == "$" and not any(text in known for known in names):
                return Card(self.path, self.line, self.fields[:at])
        return self

    def expect(self, counts: Collection[int], form: str) -> None:
        """Refuse the card unless its number of fields is among `counts`. `form` says what the line should hold."""
        if len(self.fields) not in counts:
            self.refuse(f'"{" ".join(self.fields)}" has {len(self.fields)} fields. Write {form}.')

    def limit(self, at: int) -> float:
        """The field `at` as a bound, which may be infinite."""
        if not is_number(text := self.fields[at]):
            advice = " Write it with a decimal point." if "," in text else ""
            self.refuse(f'"{text}" is not a number.{advice}')
        value = float(text.lower().replace("d", "e"))  # Fortran writes 1d3
        return math.copysign(math.inf, value) if abs(value) >= INFINITE else value

    def number(self, at: int) -> float:
        """The field `at` as a finite number."""
        if math.isinf(value := self.limit(at)):
            self.refuse(f'"{self.fields[at]}" is infinite, where a finite number is needed.')
        return value

    def find(self, at: int, known: Mapping[str, Found], what: str) -> Found:
        """Look up the name in the field `at`. `what` is the noun for the message if it is unknown."""
        if (name := self.fields[at]) not in known:
            self.refuse(f'there is no {what} "{name}". {suggestion(name, known)}')
        return known[name]


@dataclass(frozen=True)
class MpsSection:
    """A section's header line and the lines of data below it."""

    header: Card
    cards: list[Card] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.header.fields[0].upper()

    @property
    def options(self) -> list[str]:
        return [word.upper() for word in self.header.fields[1:]]

    @property
    def words(self) -> list[str]:
        """Every field after the section's name, on the header line or below it."""
        return [*self.header.fields[1:], *(word for card in self.cards for word in card.fields)]


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def read_sections(
    text: Text, known: Collection[str], fixed: bool = False, *, may_lack_end: bool = False
) -> tuple[list[MpsSection], bool]:
    """The sections before ENDATA, and whether the file has an ENDATA.

    Fields are split at blanks or, if `fixed`, at the columns of fixed MPS. With `may_lack_end`, a missing ENDATA is a
    warning and not an error.
    """
    sections: list[MpsSection] = []
    ended = False
    card = Card(text.path, 1, [])  # where an empty file is said to end
    for number, line in enumerate(text.lines, 1):
        if not (fields := line.split()) or line.startswith("*"):
            continue
        card = Card(text.path, number, fields)
        word = fields[0].upper()
        if word in _ENDS and (len(fields) == 1 or not line[0].isspace()):
            ended = True
        elif ended:
            card.refuse("there is more after ENDATA. Remove one or the other.")
        elif not line[0].isspace() and word in known:
            sections.append(MpsSection(card))
        elif not line[0].isspace() and not (sections and sections[-1].name in _ONE_WORD_SECTIONS and len(fields) == 1):
            choices = [name for name in known if name not in BEYOND_LINEAR]
            card.refuse(f'"{fields[0]}" is no section; lines of data begin with a blank. {suggestion(word, choices)}')
        elif not sections:
            card.refuse("there is data before any section. A section's name begins in the first column.")
        else:
            sections[-1].cards.append(_split_fixed(card, line) if fixed and len(fields) > 1 else card)
    if not ended:
        fault = f"{card.where}: the file ends without ENDATA, so it may have been cut short."
        if not (may_lack_end and sections and sections[-1].cards):
            raise InputError(fault)
        warn(f"{fault} It was read as it is.")
    return sections, ended


def dedented(text: Text, known: Collection[str]) -> Text:
    """The text without a margin in front of its section names, with a warning if it had one.

    Some published files have a blank in front of every line, left from a printer's control column.
    """
    filled = (line for line in text.lines if line.strip() and not line.lstrip().startswith("*"))
    first = next(filled, "")
    margin = first.removesuffix(first.lstrip())
    if not margin or first.split()[0].upper() not in known:
        return text
    warn(f"{text.path}: the names of the sections do not begin in the first column. The margin was left out.")
    return replace(text, lines=[line.removeprefix(margin) for line in text.lines])


def _split_fixed(card: Card, line: str) -> Card:
    """Split the line at the columns of fixed MPS, in which names may hold blanks."""
    for start in (_FIXED_FIELDS[2].start, _FIXED_FIELDS[4].start):
        if line[start - 1 : start + 1] == " $":
            line = line[:start]
    fields = [text for span in _FIXED_FIELDS if (text := line[span].strip())]
    if " ".join(fields).split() != line.split():
        card.refuse("the fields are not in the columns of fixed MPS.")
    return Card(card.path, card.line, fields)
