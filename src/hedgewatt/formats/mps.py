"""Reading an MPS file, free or fixed."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, listing, warn
from hedgewatt.formats.cards import BEYOND_LINEAR, UNSUPPORTED, Card, MpsSection, dedented, is_number, read_sections
from hedgewatt.formats.writers import Text, Writer, read_text

OBJECTIVE = -1
"""The position of the objective among the rows."""

_SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "LAZYCONS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_SIGNS = {"MIN": 1, "MINIMIZE": 1, "MINIMISE": 1, "MAX": -1, "MAXIMIZE": -1, "MAXIMISE": -1}
_VALUED_BOUNDS = ("UP", "LO", "FX", "UI", "LI")
_BOUNDS = (*_VALUED_BOUNDS, "FR", "MI", "PL", "BV")


@dataclass
class Mps:
    """The content of an MPS or LP file, by the positions of its rows and columns.

    `sign` is 1 to minimise, -1 to maximise, and None if the file names no sense. `row_types` has the type of each row
    but the objective: N, L, G or E. `entries` are the coefficients, by row and column.
    """

    path: Path
    fixed: bool
    writer: Writer | None = None
    sign: int | None = None
    rows: dict[str, int] = field(default_factory=dict)
    row_types: list[str] = field(default_factory=list)
    columns: dict[str, int] = field(default_factory=dict)
    entries: dict[tuple[int, int], float] = field(default_factory=dict)
    rhs: dict[int, float] = field(default_factory=dict)
    ranges: dict[int, float] = field(default_factory=dict)
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    integer: set[int] = field(default_factory=set)
    binary: set[int] = field(default_factory=set)
    sets: dict[str, str] = field(default_factory=dict)
    """The name that the file gives its RHS, RANGES and BOUNDS."""
    repeats: list[str] = field(default_factory=list)
    """The rows whose right-hand side or range is written twice, with the same value."""

    def column(self, name: str) -> int:
        """The position of the column with this name. A new name becomes the last column."""
        return self.columns.setdefault(name, len(self.columns))

    def objective_sign(self, sense: str | None) -> int:
        """The sign of the objective: by the user's `sense`, or else by the file's, or else 1, to minimise."""
        sign = {"min": 1, "max": -1, None: self.sign or 1}[sense]
        if self.sign not in (None, sign):
            warn(f'{self.path}: its own sense is overruled by sense = "{sense}".')
        if self.writer == "GLPK" and self.sign is None and sense is None:
            warn(f"{self.path}: GLPK leaves the sense out of MPS files, and it was taken for min. Set sense.")
        return sign

    def bound_conflict(self, name: str) -> str | None:
        """A message if the bounds read so far leave this column no value, or else None."""
        column = self.columns[name]
        lower, upper = self.lower.get(column, -math.inf), self.upper.get(column, math.inf)
        if lower > upper or math.inf in (lower, -upper):
            return f"{name} now has the lower bound {lower:g} and the upper bound {upper:g}."
        return None

    def row_bounds(self) -> tuple[Floats, Floats]:
        """The lower and the upper bound of each row, from its type, right-hand side and range."""
        kinds = np.array(self.row_types, dtype=str)
        below = np.where((kinds == "L") | (kinds == "N"), np.inf, 0.0)
        above = np.where((kinds == "G") | (kinds == "N"), np.inf, 0.0)
        for row, size in self.ranges.items():
            (below if kinds[row] == "L" or (kinds[row] == "E" and size < 0) else above)[row] = abs(size)
        rhs = dense_vector(self.rhs, len(self.row_types) + 1, 0)[:-1]  # the last place takes the objective's
        with np.errstate(invalid="ignore"):  # an infinite right-hand side, on the side where the row is open anyway
            return np.fmax(rhs - below, -np.inf), np.fmin(rhs + above, np.inf)


def dense_vector(given: dict[int, float], size: int, default: float) -> Floats:
    """A dense vector with the `given` values at their positions, and `default` elsewhere."""
    values = np.full(size, default, dtype=float)
    values[list(given)] = list(given.values())
    return values


def read_mps(path: Path) -> Mps:
    """Read an MPS file as free MPS or, if that fails, as fixed MPS, in which names may hold blanks."""
    text = dedented(read_text(path), _SECTIONS)
    try:
        mps = _read(text, fixed=False)
    except InputError as error:
        try:
            mps = _read(text, fixed=True)
        except InputError:
            raise error from None
    if mps.repeats:
        warn(f"{path}: the same value is given twice for {listing(mps.repeats)}, and was counted once.")
    _apply_writer_conventions(mps, text)
    resolve_bounds(mps)
    return mps


def _read(text: Text, fixed: bool) -> Mps:
    mps = Mps(text.path, fixed, text.writer)
    sections, _ = read_sections(text, (*_SECTIONS, *BEYOND_LINEAR, "SCENARIOS"), fixed)
    named = next((section for section in sections if section.name == "OBJNAME"), None)
    objective = " ".join(named.words) if named else None
    for section in sections:
        match section.name:
            case "NAME" if section.cards:
                section.cards[0].refuse("there is data before the section ROWS.")
            case "OBJSENSE":
                if (sense := " ".join(section.words).upper()) not in _SIGNS:
                    section.header.refuse("OBJSENSE takes MIN or MAX.")
                mps.sign = _SIGNS[sense]
            case "ROWS" | "LAZYCONS":
                _read_rows(mps, section, objective)
            case "COLUMNS":
                _read_columns(mps, section)
            case "RHS" | "RANGES":
                _read_rhs_or_ranges(mps, section)
            case "BOUNDS":
                _read_bounds(mps, section)
            case "SCENARIOS":
                section.header.refuse(UNSUPPORTED["scenarios"])
            case name if name in BEYOND_LINEAR and section.cards:
                section.header.refuse(f"this is {name}, and {UNSUPPORTED[BEYOND_LINEAR[name]]}")
    if named and OBJECTIVE not in mps.rows.values():
        named.header.refuse(f'OBJNAME names "{objective}", which is no row of type N. Name one that is.')
    if OBJECTIVE not in mps.rows.values() or not mps.columns:
        missing = "objective (a row of type N)" if mps.columns else "column"
        raise InputError(f"{text.path}: there is no {missing}. Add one.")
    return mps


def _apply_writer_conventions(mps: Mps, text: Text) -> None:
    """Apply the conventions in which the file's writer departs from others, and what it says only in comments."""
    if mps.sign is None and text.first_match(r"\*SENSE:Maximize"):  # PuLP
        mps.sign = -1
    if mps.writer == "GLPK" and OBJECTIVE in mps.rhs:  # the constant itself, where others write its negative
        mps.rhs[OBJECTIVE] *= -1
    counted = text.first_match(r"\* +Constraints +: (\d+)") if mps.writer == "SCIP" else None
    if counted and int(counted[1]) > len(mps.row_types):
        warn(
            f"{mps.path}: SCIP counts {counted[1]} constraints, and wrote {len(mps.row_types)}. It leaves out those "
            "without limits and those that MPS cannot hold, so the model may be looser than SCIP's."
        )


def _read_rows(mps: Mps, section: MpsSection, objective: str | None) -> None:
    """Read ROWS or LAZYCONS. The objective is the row that OBJNAME names, or else the first of type N."""
    for card in map(Card.without_comment, section.cards):
        if len(card.fields) == 6 and all(map(is_number, card.fields[2:])):  # a priority, a weight and two tolerances
            card.refuse(UNSUPPORTED["objectives"])
        card.expect([2], "a type and a name")
        kind = card.fields[0].upper()
        name = card.fields[1]
        if kind not in ("N", "L", "G", "E"):
            card.refuse(f'"{kind}" is no type of row. Choose from: N, L, G, E.')
        if name in mps.rows:
            card.refuse(f'the row "{name}" appears twice. Keep one.')
        if kind == "N" and len(mps.rows) == len(mps.row_types) and objective in (None, name):
            mps.rows[name] = OBJECTIVE
        else:
            mps.rows[name] = len(mps.row_types)
            mps.row_types.append(kind)


def _read_columns(mps: Mps, section: MpsSection) -> None:
    integer = False
    for line in section.cards:
        card = line.without_comment(mps.rows)
        if card.fields[-1].upper() == "'SOSORG'":
            card.refuse(UNSUPPORTED["sos"])
        card.expect([3, 5], "a column, then a row and a value once or twice")
        if card.fields[1].upper() == "'MARKER'":
            if (mark := card.fields[2].upper()) != ("'INTEND'" if integer else "'INTORG'"):
                card.refuse(f"the marker {mark} is out of place. Integers lie between 'INTORG' and 'INTEND'.")
            integer = not integer
            continue
        column = mps.column(card.fields[0])
        if integer:
            mps.integer.add(column)
        for at in range(1, len(card.fields), 2):
            place = card.find(at, mps.rows, "row"), column
            if place in mps.entries:
                card.refuse(f"{card.fields[0]} has two values in the row {card.fields[at]}. Keep one.")
            mps.entries[place] = card.number(at + 1)


def _read_rhs_or_ranges(mps: Mps, section: MpsSection) -> None:
    """Read RHS or RANGES. A line with an odd number of fields begins with the name of its set."""
    values = mps.rhs if section.name == "RHS" else mps.ranges
    for line in section.cards:
        card = line.without_comment(mps.rows)
        card.expect([2, 3, 4, 5], "a name, then a row and a value once or twice")
        first_row_at = len(card.fields) % 2
        if first_row_at == 1:
            _require_one_set(mps, section.name, card, card.fields[0])
        for at in range(first_row_at, len(card.fields), 2):
            if (row := card.find(at, mps.rows, "row")) in values:
                if values[row] != card.limit(at + 1):
                    card.refuse(f"{section.name} gives the row {card.fields[at]} two values. Keep one.")
                mps.repeats.append(card.fields[at])
            kind = "N" if row == OBJECTIVE else mps.row_types[row]
            if values is mps.ranges and kind == "N":
                card.refuse(f"the row {card.fields[at]} is of type N, and can have no range.")
            open_ended = (kind, card.limit(at + 1)) in (("L", math.inf), ("G", -math.inf))
            values[row] = card.limit(at + 1) if open_ended or values is mps.ranges else card.number(at + 1)


def _read_bounds(mps: Mps, section: MpsSection) -> None:
    for line in section.cards:
        card = line.without_comment(mps.columns)
        if (kind := card.fields[0].upper()) in ("SC", "SI"):
            card.refuse(f"the bound is of type {kind}, and {UNSUPPORTED['semi']}")
        if kind not in _BOUNDS:
            card.refuse(f'"{kind}" is no type of bound here. Choose from: {listing(_BOUNDS, 9)}.')
        valued = kind in _VALUED_BOUNDS
        card.expect([3, 4] if valued else [2, 3, 4, 5], "a type, a name, a column and a value")
        if valued and len(card.fields) == 3 and not is_number(card.fields[2]):
            card.refuse(f"the bound {kind} lacks a value. Add one.")
        column_at = 2 if len(card.fields) > (3 if valued else 2) else 1  # the name of the set may be left out
        if column_at == 2:
            _require_one_set(mps, "BOUNDS", card, card.fields[1])
        column = card.find(column_at, mps.columns, "column")
        if kind in ("LO", "LI", "FX", "FR", "MI"):
            mps.lower[column] = card.limit(column_at + 1) if valued else -math.inf
        if kind in ("UP", "UI", "FX", "FR", "PL"):
            mps.upper[column] = card.limit(column_at + 1) if valued else math.inf
        if kind in ("UI", "LI"):
            mps.integer.add(column)
        if kind == "BV":
            mps.binary.add(column)
        if conflict := mps.bound_conflict(card.fields[column_at]):
            card.refuse(conflict)


def _require_one_set(mps: Mps, section: str, card: Card, name: str) -> None:
    if mps.sets.setdefault(section, name) != name:
        card.refuse(f'{section} has a second set, "{name}", after "{mps.sets[section]}". Keep one.')


def resolve_bounds(mps: Mps) -> None:
    """Fill in the bounds on which solvers disagree, with a warning, and refuse bounds that cross.

    A binary keeps any narrower bounds, as Gurobi writes them beside BV.
    """
    names = list(mps.columns)
    for column in mps.binary:
        mps.lower[column] = max(mps.lower.get(column, 0.0), 0.0)
        mps.upper[column] = min(mps.upper.get(column, 1.0), 1.0)
    mps.integer |= mps.binary
    if bare := sorted(mps.integer - mps.lower.keys() - mps.upper.keys()):
        warn(f"{mps.path}: integers without any bound were taken for binary: {listing(names[at] for at in bare)}.")
        mps.upper |= dict.fromkeys(bare, 1.0)
    negative = [column for column, upper in mps.upper.items() if upper < 0 and column not in mps.lower]
    if negative and mps.writer is None:  # a program would have written the lower bound, had it not been 0
        columns = listing(names[at] for at in negative)
        warn(f"{mps.path}: columns with only a negative upper bound were given no lower bound: {columns}.")
        mps.lower |= dict.fromkeys(negative, -math.inf)
    for column, upper in mps.upper.items():
        if (lower := mps.lower.get(column, 0.0)) > upper:
            fault = f"{names[column]} has the lower bound {lower:g} and the upper bound {upper:g}"
            raise InputError(f"{mps.path}: {fault}. Correct one of them.")
