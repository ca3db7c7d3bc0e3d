"""Reading a file in CPLEX's LP format, as modelling tools and solvers write it."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from hedgewatt.errors import InputError, listing, warn
from hedgewatt.formats.cards import INFINITE, UNSUPPORTED
from hedgewatt.formats.lp_sections import Lexicon, LpSection, build_lexicon, read_sections
from hedgewatt.formats.mps import OBJECTIVE, Mps, resolve_bounds
from hedgewatt.formats.writers import Text, read_text

_KINDS = {"<": "L", "<=": "L", "=<": "L", ">": "G", ">=": "G", "=>": "G", "=": "E", "==": "E"}
_FLIPPED = {"L": "G", "G": "L", "E": "E"}
_INFINITIES = ("inf", "infinity")
_SIGNS = {"+": 1.0, "-": -1.0}


@dataclass
class _TokenStream:
    """The tokens of one section, read from left to right. Past the last one, every token is "".

    `lines` has the line number of each token, and `names` are the tokens that name a column.
    """

    path: Path
    names: set[str]
    tokens: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    at: int = 0

    @classmethod
    def of(cls, section: LpSection, lexicon: Lexicon, path: Path) -> "_TokenStream":
        stream = cls(path, lexicon.names)
        for number, words in section.lines:
            for word in words:
                stream.tokens += lexicon.tokens[word]
            stream.lines += [number] * (len(stream.tokens) - len(stream.lines))
        return stream

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.at + ahead] if self.at + ahead < len(self.tokens) else ""

    def take(self) -> str:
        self.at += 1
        return self.peek(-1)

    def refuse(self, fault: str) -> NoReturn:
        raise InputError(f"{self.path}, line {self.lines[min(self.at, len(self.lines) - 1)]}: {fault}")

    def refuse_taken(self, fault: str) -> NoReturn:
        """Refuse the file at the line of the token that was taken last."""
        self.at -= 1
        self.refuse(fault)

    def refuse_duplicate(self, name: str) -> NoReturn:
        self.refuse_taken(f'two columns are called "{name}". Give each its own name, and export the model again.')

    def expected(self, what: str) -> NoReturn:
        """Refuse the next token, in whose place `what` should stand."""
        if (token := self.peek()) in ("[", "^", "*"):
            self.refuse(f"there is a product here, and {UNSUPPORTED['quadratic']}")
        if token in ("->", "<->"):
            self.refuse(UNSUPPORTED["indicators"])
        advice = "Write numbers with a decimal point." if token.startswith(",") else "Correct it there."
        self.refuse(f"{what} is expected, but " + (f'there is "{token}". {advice}' if token else "the section ends."))

    def label(self) -> str | None:
        """Take a row's `name:`, if one comes next."""
        if self.peek(1) != ":":
            return None
        self.at += 2
        return self.peek(-2)

    def sign(self) -> float:
        """Take any signs that come next, and return their product."""
        sign = 1.0
        while self.peek() in _SIGNS:
            sign *= _SIGNS[self.take()]
        return sign

    def limit(self) -> float:
        """Take a signed number, which may be infinite."""
        sign = self.sign()
        if not self.is_number() and self.peek().lower() not in _INFINITIES:
            self.expected("a number")
        value = float(self.take())
        return sign * (math.inf if value >= INFINITE else value)

    def kind(self) -> str:
        """Take a comparison, and return its row type in MPS: L, G or E."""
        return _KINDS[self.take()] if self.peek() in _KINDS else self.expected("<=, >= or =")

    def name(self) -> str:
        return self.take() if self.peek() in self.names else self.expected("a name")

    def is_number(self, ahead: int = 0) -> bool:
        token = self.peek(ahead)
        return token not in self.names and token.removeprefix(".")[:1].isdigit()

    def leading_limit(self) -> list[tuple[str, float]]:
        """Take a limit that stands on the left, as in `-5 <= x`. Returns its row type and value, or an empty list."""
        ahead = 1 if self.peek() in _SIGNS else 0
        if (self.is_number(ahead) or self.peek(ahead).lower() in _INFINITIES) and self.peek(ahead + 1) in _KINDS:
            value = self.limit()
            return [(_FLIPPED[self.kind()], value)]
        return []


def read_lp(path: Path) -> Mps:
    """Read an LP file into the structure that an MPS file gives."""
    text = read_text(path, b"\\")
    sections = read_sections(text)
    for section in sections:
        if section.lines and section.heading in UNSUPPORTED:
            raise InputError(f"{path}, line {section.lines[0][0]}: {UNSUPPORTED[section.heading]}")
    lexicon = build_lexicon(sections, text)
    lp = Mps(path, fixed=False, writer=text.writer)
    labels: list[str | None] = []
    for section in sections:
        stream = _TokenStream.of(section, lexicon, path)
        if section.heading in ("min", "max"):
            lp.sign = 1 if section.heading == "min" else -1
            lp.rows[stream.label() or "the objective"] = OBJECTIVE
            lp.rhs[OBJECTIVE] = -_read_terms(lp, stream, OBJECTIVE) - _constant_in_comment(text)
        while stream.peek():
            match section.heading:
                case "rows":
                    _read_rows(lp, stream, labels)
                case "bounds":
                    _read_bound(lp, stream)
                case "integers":
                    lp.integer.add(lp.column(stream.name()))
                case "binaries":
                    lp.binary.add(lp.column(stream.name()))
                case _:
                    stream.expected("+ or -")
    if not lp.columns:
        raise InputError(f"{path}: there is no column. Add one.")
    _name_rows(lp, labels)
    for column in lp.integer:
        lp.upper.setdefault(column, math.inf)  # unlike in MPS, an integer without bounds is not binary
    resolve_bounds(lp)
    return lp


def _constant_in_comment(text: Text) -> float:
    """The objective's constant, which GLPK writes as a comment; zero if there is no such comment."""
    found = text.first_match(r"\\\* constant term = ([+-]?\d+\.?\d*(?:e[+-]?\d+)?) \*\\")
    return float(found[1]) if found else 0.0


def _name_rows(lp: Mps, labels: list[str | None]) -> None:
    """Give each row a name of its own: its label, or else its number. A repeated name gets the number appended."""
    given = set(labels)
    renamed = []
    for row, label in enumerate(labels):
        name = label or f"R{row + 1}"
        while name in lp.rows or (name != label and name in given):
            name += f"#{row + 1}"
        if label and name != label:
            renamed.append(name)
        lp.rows[name] = row
    if renamed:
        warn(f"{lp.path}: rows that repeat an earlier name were given their number: {listing(renamed)}.")


def _read_terms(lp: Mps, stream: _TokenStream, row: int) -> float:
    """Put the terms into the row, and return their constant."""
    constant = 0.0
    start = stream.at  # only the first term may lack a sign
    while stream.peek() in _SIGNS or (stream.at == start and stream.peek() and stream.peek() not in _KINDS):
        value = stream.sign()
        if stream.is_number():
            value *= float(stream.take())
            if math.isinf(value):
                stream.refuse("a coefficient is infinite. Write a finite one.")
            if stream.peek() not in stream.names:
                if stream.is_number() or (lp.writer == "Gurobi" and row != OBJECTIVE):
                    stream.refuse("a number stands where a column's name belongs. Rename it, or export as MPS.")
                constant += value
                continue
        if stream.peek().lower() in (*_INFINITIES, "nan"):
            stream.refuse(f'"{stream.peek()}" is no finite coefficient. Write a number there.')
        name = stream.name()
        place = row, lp.column(name)
        if place in lp.entries and (lp.writer == "Gurobi" or (lp.writer == "SCIP" and row == OBJECTIVE)):
            stream.refuse_duplicate(name)  # these writers merge a column's terms, so this is a second column
        lp.entries[place] = lp.entries.get(place, 0.0) + value
    return constant


def _read_rows(lp: Mps, stream: _TokenStream, labels: list[str | None]) -> None:
    """Read a section of constraints, and append the label of each to `labels`.

    Solvers let rows share a name. In a file that a person typed, that is more likely a mistake, and is refused.
    """
    given = set(labels)
    while stream.peek():
        if (label := stream.label()) and label in given and lp.writer is None:
            stream.refuse(f'the row "{label}" appears twice. Keep one.')
        labels.append(label)
        given.add(label)
        _read_row(lp, stream, label or f"R{len(labels)}")


def _read_row(lp: Mps, stream: _TokenStream, name: str) -> None:
    row = len(lp.row_types)
    sides = stream.leading_limit()
    constant = _read_terms(lp, stream, row)
    if not sides or stream.peek() in _KINDS:
        sides.append((stream.kind(), stream.limit()))
    if stream.peek() and stream.lines[stream.at] == stream.lines[stream.at - 1] and stream.peek(1) != ":":
        stream.expected("the end of the row, whose right-hand side is one number,")
    limits = {kind: value - constant for kind, value in sides}
    lower = limits.get("G", limits.get("E", -math.inf))
    upper = limits.get("L", limits.get("E", math.inf))
    if (len(sides) == 2 and limits.keys() != {"L", "G"}) or lower > upper or math.inf in (lower, -upper):
        stream.refuse_taken(f'the limits of the row "{name}" leave no room, or point the same way. Correct them.')
    inequality = "L" if lower == -math.inf else "G"
    lp.row_types.append("E" if lower == upper else inequality)
    lp.rhs[row] = upper if inequality == "L" else lower
    if 0 < upper - lower < math.inf:
        lp.ranges[row] = upper - lower


def _read_bound(lp: Mps, stream: _TokenStream) -> None:
    sides = stream.leading_limit()
    name = stream.name()
    column = lp.column(name)
    if not sides and stream.peek().lower() == "free":
        stream.take()
        sides = [("G", -math.inf), ("L", math.inf)]
    elif not sides or stream.peek() in _KINDS:
        sides.append((stream.kind(), stream.limit()))
    for kind, value in sides:
        if lp.writer == "Gurobi" and column in (lp.lower if kind == "G" else lp.upper):
            stream.refuse_duplicate(name)
        if kind != "L":
            lp.lower[column] = value
        if kind != "G":
            lp.upper[column] = value
    if conflict := lp.bound_conflict(name):
        stream.refuse_taken(conflict)
