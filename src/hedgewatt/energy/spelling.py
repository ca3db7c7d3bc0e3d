"""Slips in names: two that were meant to be one, and steps whose names give another order than theirs."""

import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence

import xarray as xr

from hedgewatt.energy.links import Linked
from hedgewatt.errors import warn
from hedgewatt.labels import Labels, is_ordered, keys
from hedgewatt.tables.table import Table, without_unit
from hedgewatt.tables.values import Value, load
from hedgewatt.uncertainty.binding import Uncertainty

_LEGAL_FORMS = {"ab", "ag", "as", "asa", "bv", "co", "corp", "gmbh", "inc", "llc", "ltd", "nv", "oy", "plc", "sa", "se"}
_WORD = re.compile(r"\d+|[^\W\d_]+")
_TAG = re.compile(r"[a-z]{1,2}|[ivx]+|\d+")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NUMBERED = re.compile(r"(\D*)(\d+)(?::(\d\d))?(?::00)?(\D*)")


def is_near_miss(one: str, other: str) -> bool:
    """Whether two names differ only in case, accents, punctuation or a legal form, or by one mistyped letter.

    Names that a number or a short tag tells apart, as "Zone 2" and "GenCoB" are, are meant to differ.
    """
    if one == other:
        return False
    own, theirs = _words(one), _words(other)
    if not own or not theirs or _numbers(own) != _numbers(theirs):
        return False
    if "".join(own) == "".join(theirs):
        return True
    shorter, longer = sorted([own, theirs], key=len)
    if longer[: len(shorter)] == shorter and "".join(longer[len(shorter) :]) in _LEGAL_FORMS:
        return True
    if all(_TAG.fullmatch(word) for word in set(own) ^ set(theirs)):
        return False
    return _is_mistyped("".join(own), "".join(theirs))


def _words(name: str) -> list[str]:
    plain = "".join(mark for mark in unicodedata.normalize("NFKD", name) if not unicodedata.combining(mark))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain)
    return [word.lstrip("0") or "0" for word in _WORD.findall(spaced.casefold())]


def _numbers(words: list[str]) -> list[str]:
    return [word for word in words if word.isdigit()]


def _is_mistyped(one: str, other: str) -> bool:
    """Two letters swapped; or, after the first, one more or one wrong. Short names differ that little by design."""
    size = max(len(one), len(other))
    same = next(at for at in range(size) if one[at : at + 1] != other[at : at + 1])
    own, theirs = one[same:], other[same:]
    if own[:2] == theirs[1::-1] and own[2:] == theirs[2:]:
        return size >= 3
    if own[1:] == theirs or own == theirs[1:]:
        return same > 0 and size >= 4
    lettered = {own, theirs} <= set("abcdef")  # as "GENCOA" and "GENCOB" are
    return own[1:] == theirs[1:] and same > 0 and size >= 5 and not lettered


def warn_of_near_names(kind: str, columns: Sequence[tuple[Linked, str]]) -> None:
    """Among names that these columns make up between them, as no table lists the right ones."""
    places: dict[str, str] = {}
    for rows, column in columns:
        for row, name in enumerate(rows.names[column]):
            if name and name not in places:
                where = rows.table.where(row, rows.table.find(column))
                for known in [known for known in places if is_near_miss(name, known)]:
                    warn(
                        f'{where}: "{name}" counts as another {kind} than "{known}" of {places[known]}. '
                        "If they are one, spell them alike."
                    )
                places[name] = where


def warn_of_misspelt_heading(value: Value, read: xr.DataArray, what: str) -> bool:
    """A lone column that names no label holds for them all, even if it was meant for one. True if it warned."""
    named = [dim for dim in read.dims if read.sizes[dim] > 1 and not is_ordered(read.get_index(dim))]
    repeated = [dim for dim in named if (read == read.isel({dim: 0})).all()]
    for table in _tables(value, what) if repeated else ():
        headings = keys(map(without_unit, table.header))
        for dim in repeated:
            labels = keys(read.get_index(dim))
            if table.chosen is not None or table.find(str(dim)) is not None:
                continue
            near = [(heading, label) for heading in headings for label in labels if is_near_miss(heading, label)]
            if len(near) == 1 and not headings.isin(labels).any():
                heading, label = near[0]
                warn(
                    f'{table.origin}: there is no {dim} "{heading}". Every {dim} has the same {what}, '
                    f'from that column. Did you mean "{label}"?'
                )
                return True
    return False


def _tables(value: Value, what: str) -> Iterator[Table]:
    """Those that a value was read from. What reading them has to say was said then."""
    fields = ("values", "mean", "lower", "upper")
    for source in [getattr(value, field, None) for field in fields] if isinstance(value, Uncertainty) else [value]:
        with warnings.catch_warnings(action="ignore"):
            table = load(source, what)
        if isinstance(table, Table):
            yield table


def warn_of_jumbled_steps(steps: Labels, where: str) -> None:
    """Sorting as text puts "h10" before "h2", and April first. A day or a year may begin anywhere, and go round."""
    names = list(keys(steps))
    if not (ranks := _ranks(names)):
        return
    falls = [at for at in range(len(ranks) - 1) if ranks[at + 1] < ranks[at]]
    if len(falls) + (ranks[0] < ranks[-1]) > 1:
        first, second = names[falls[0]], names[falls[0] + 1]
        warn(
            f"{where}: {steps.name} {second} comes after {first}. Named {steps.name}s are taken in the order given. "
            "Put them in the order of time, or number them."
        )


def _ranks(names: list[str]) -> list[int]:
    """Of months, times of day, or one word with a number. Other names have none."""
    months = [name[:3].casefold() for name in names]
    if len(set(months) & set(_MONTHS)) == len(names):
        return [_MONTHS.index(month) for month in months]
    parts = [found.groups("0") for name in names if (found := _NUMBERED.fullmatch(name))]
    if len(parts) == len(names) and len({(before, after) for before, _, _, after in parts}) == 1:
        return [60 * int(number) + int(minutes) for _, number, minutes, _ in parts]
    return []
