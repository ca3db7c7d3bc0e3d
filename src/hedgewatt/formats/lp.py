"""Reading a file in CPLEX's LP format, as modelling tools and solvers write it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from hedgewatt.errors import InputError, listing, warn
from hedgewatt.formats.cards import INFINITE, not_read
from hedgewatt.formats.lp_sections import Lexicon, Section, lexicon, read_sections
from hedgewatt.formats.mps import OBJECTIVE, Mps, settle_bounds
from hedgewatt.formats.writers import Text, read_text

_READ = ("min", "max", "rows", "bounds", "integers", "binaries")
_KINDS = {"<": "L", "<=": "L", "=<": "L", ">": "G", ">=": "G", "=>": "G", "=": "E", "==": "E"}
_FLIPPED = {"L": "G", "G": "L", "E": "E"}
_INFINITIES = ("inf", "infinity")
_SIGNS = {"+": 1.0, "-": -1.0}


@dataclass
class _Words:
    """The tokens of one section, read from left to right. Past the last one there is ""."""

    path: Path
    names: set[str]
    tokens: list[str]
    lines: list[int]
    at: int = 0

    @classmethod
    def of(cls, section: Section, known: Lexicon, path: Path) -> "_Words":
        tokens, lines = list[str](), list[int]()
        for number, words in section.lines:
            for word in words:
                tokens += known.tokens[word]
            lines += [number] * (len(tokens) - len(lines))
        return cls(path, known.names, tokens, lines)

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.at + ahead] if self.at + ahead < len(self.tokens) else ""

    def take(self) -> str:
        self.at += 1
        return self.peek(-1)

    def refuse(self, fault: str) -> NoReturn:
        raise InputError(f"{self.path}, line {self.lines[min(self.at, len(self.lines) - 1)]}: {fault}")

    def refuse_namesakes(self, name: str) -> NoReturn:
        self.at -= 1
        self.refuse(f'two columns are called "{name}". Give each its own name, and export the model again.')

    def expected(self, what: str) -> NoReturn:
        if (token := self.peek()) in ("[", "^", "*"):
            self.refuse(f"there is a product here, and {not_read('quadratic')}")
        if token in ("->", "<->"):
            self.refuse(not_read("indicators"))
        advice = "Write numbers with a decimal point." if token.startswith(",") else "Correct it there."
        self.refuse(f"{what} is expected, but " + (f'there is "{token}". {advice}' if token else "the section ends."))

    def label(self) -> str | None:
        if self.peek(1) != ":":
            return None
        self.at += 2
        return self.peek(-2)

    def sign(self) -> float:
        sign = 1.0
        while self.peek() in _SIGNS:
            sign *= _SIGNS[self.take()]
        return sign

    def limit(self) -> float:
        sign = self.sign()
        if not self.is_number() and self.peek().lower() not in _INFINITIES:
            self.expected("a number")
        return sign * (math.inf if (value := float(self.take())) >= INFINITE else value)

    def kind(self) -> str:
        return _KINDS[self.take()] if self.peek() in _KINDS else self.expected("<=, >= or =")

    def name(self) -> str:
        return self.take() if self.peek() in self.names else self.expected("a name")

    def is_number(self, ahead: int = 0) -> bool:
        token = self.peek(ahead)
        return token not in self.names and token.removeprefix(".")[:1].isdigit()

    def limit_comes_first(self) -> bool:
        """As in `-5 <= x`."""
        token = self.peek(signed := int(self.peek() in _SIGNS))
        return (self.is_number(signed) or token.lower() in _INFINITIES) and self.peek(signed + 1) in _KINDS


def read_lp(path: Path) -> Mps:
    text = read_text(path, b"\\")
    sections = read_sections(text)
    for section in sections:
        if section.lines and section.heading not in _READ:
            raise InputError(f"{path}, line {section.lines[0][0]}: {not_read(section.heading)}")
    known = lexicon(sections, text)
    lp = Mps(path, fixed=False, writer=text.writer)
    labels: list[str | None] = []
    for section in sections:
        words = _Words.of(section, known, path)
        if section.heading in ("min", "max"):
            lp.sign = 1 if section.heading == "min" else -1
            lp.rows[words.label() or "the objective"] = OBJECTIVE
            lp.rhs[OBJECTIVE] = -_read_terms(lp, words, OBJECTIVE) - _constant_in_comment(text)
        while words.peek():
            match section.heading:
                case "rows":
                    _read_rows(lp, words, labels)
                case "bounds":
                    _read_bound(lp, words)
                case "integers":
                    lp.integer.add(lp.column(words.name()))
                case "binaries":
                    lp.binary.add(lp.column(words.name()))
                case _:
                    words.expected("+ or -")
    if not lp.columns:
        raise InputError(f"{path}: there is no column. Add one.")
    _name_rows(lp, labels)
    for column in lp.integer:
        lp.upper.setdefault(column, math.inf)  # unlike in MPS, an integer without bounds is not binary
    settle_bounds(lp)
    return lp


def _constant_in_comment(text: Text) -> float:
    """That is where GLPK puts the objective's constant."""
    found = text.remark(r"\\\* constant term = ([+-]?\d+\.?\d*(?:e[+-]?\d+)?) \*\\")
    return float(found[1]) if found else 0.0


def _name_rows(lp: Mps, labels: list[str | None]) -> None:
    """Rows without a label are called by their number. That number also tells rows of one name apart."""
    given, renamed = set(labels), []
    for row, label in enumerate(labels):
        name = label or f"R{row + 1}"
        while name in lp.rows or (name != label and name in given):
            name += f"#{row + 1}"
        if label and name != label:
            renamed.append(name)
        lp.rows[name] = row
    if renamed:
        warn(f"{lp.path}: rows that repeat an earlier name were given their number: {listing(renamed)}.")


def _read_terms(lp: Mps, words: _Words, row: int) -> float:
    """Put the terms into the row, and return their constant."""
    constant, first = 0.0, True
    while words.peek() in _SIGNS or (first and words.peek() and words.peek() not in _KINDS):
        value, first = words.sign(), False
        if words.is_number():
            if math.isinf(value := value * float(words.take())):
                words.refuse("a coefficient is infinite. Write a finite one.")
            if words.peek() not in words.names:
                if words.is_number() or (lp.writer == "Gurobi" and row != OBJECTIVE):
                    words.refuse("a number stands where a column's name belongs. Rename it, or export as MPS.")
                constant += value
                continue
        if words.peek().lower() in (*_INFINITIES, "nan"):
            words.refuse(f'"{words.peek()}" is no finite coefficient. Write a number there.')
        place = row, lp.column(name := words.name())
        if place in lp.entries and (lp.writer == "Gurobi" or (lp.writer == "SCIP" and row == OBJECTIVE)):
            words.refuse_namesakes(name)  # there, they add up a column's terms before they write
        lp.entries[place] = lp.entries.get(place, 0.0) + value
    return constant


def _read_rows(lp: Mps, words: _Words, labels: list[str | None]) -> None:
    """Solvers let rows share a name. In a file that a person typed, that is more likely a slip."""
    given = set(labels)
    while words.peek():
        if (label := words.label()) and label in given and lp.writer is None:
            words.refuse(f'the row "{label}" appears twice. Keep one.')
        labels.append(label)
        given.add(label)
        _read_row(lp, words, label or f"R{len(labels)}")


def _read_row(lp: Mps, words: _Words, name: str) -> None:
    row = len(lp.kinds)
    sides = [(words.limit(), _FLIPPED[words.kind()])] if words.limit_comes_first() else []
    constant = _read_terms(lp, words, row)
    if not sides or words.peek() in _KINDS:
        kind = words.kind()
        sides.append((words.limit(), kind))
    if words.peek() and words.lines[words.at] == words.lines[words.at - 1] and words.peek(1) != ":":
        words.expected("the end of the row, whose right-hand side is one number,")
    limits = {kind: value - constant for value, kind in sides}
    lower, upper = limits.get("G", limits.get("E", -math.inf)), limits.get("L", limits.get("E", math.inf))
    if (len(sides) == 2 and limits.keys() != {"L", "G"}) or lower > upper or math.inf in (lower, -upper):
        words.at -= 1
        words.refuse(f'the limits of the row "{name}" leave no room, or point the same way. Correct them.')
    lp.kinds.append("E" if lower == upper else "L" if lower == -math.inf else "G")
    lp.rhs[row] = upper if lower == -math.inf else lower
    if 0 < upper - lower < math.inf:
        lp.ranges[row] = upper - lower


def _read_bound(lp: Mps, words: _Words) -> None:
    sides = [(words.limit(), _FLIPPED[words.kind()])] if words.limit_comes_first() else []
    column = lp.column(name := words.name())
    if not sides and words.peek().lower() == "free":
        words.take()
        sides = [(-math.inf, "G"), (math.inf, "L")]
    elif not sides or words.peek() in _KINDS:
        kind = words.kind()
        sides.append((words.limit(), kind))
    for value, kind in sides:
        if lp.writer == "Gurobi" and column in (lp.lower if kind == "G" else lp.upper):
            words.refuse_namesakes(name)
        if kind != "L":
            lp.lower[column] = value
        if kind != "G":
            lp.upper[column] = value
    low, high = lp.lower.get(column, -math.inf), lp.upper.get(column, math.inf)
    if low > high or math.inf in (low, -high):
        words.at -= 1
        words.refuse(f"{name} now has the lower bound {low:g} and the upper bound {high:g}.")
