"""Warnings about names: two spellings of one name, and steps whose names suggest another order than the given one."""

import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence

import xarray as xr

from hedgewatt.energy.links import LinkedRecords
from hedgewatt.errors import warn
from hedgewatt.labels import Labels, is_ordered, keys
from hedgewatt.tables.dates import month_number
from hedgewatt.tables.table import Table, without_unit
from hedgewatt.tables.values import Value, load
from hedgewatt.uncertainty.binding import Uncertainty

_LEGAL_FORMS = {"ab", "ag", "as", "asa", "bv", "co", "corp", "gmbh", "inc", "llc", "ltd", "nv", "oy", "plc", "sa", "se"}
_WORD = re.compile(r"\d+|[^\W\d_]+")
_TAG = re.compile(r"[a-z]{1,2}|[ivx]+|\d+")
_NUMBERED = re.compile(r"(\D*)(\d+)(?::(\d\d))?(?::00)?(\D*)")


def is_near_miss(one: str, other: str) -> bool:
    """Whether two names differ only in case, accents, punctuation or a legal form, or by one mistyped letter.

    Names that a number or a short tag tells apart, as "Zone 2" and "GenCoB" are, are meant to differ.
    """
    if one == other:
        return False
    left, right = _words(one), _words(other)
    if not left or not right or _numbers(left) != _numbers(right):
        return False
    if "".join(left) == "".join(right):
        return True
    shorter, longer = sorted([left, right], key=len)
    if longer[: len(shorter)] == shorter and "".join(longer[len(shorter) :]) in _LEGAL_FORMS:
        return True
    if all(_TAG.fullmatch(word) for word in set(left) ^ set(right)):
        return False
    return _is_mistyped("".join(left), "".join(right))


def _words(name: str) -> list[str]:
    """Split a name into lower-case words and numbers, without accents or leading zeros."""
    plain = "".join(mark for mark in unicodedata.normalize("NFKD", name) if not unicodedata.combining(mark))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain)
    return [word.lstrip("0") or "0" for word in _WORD.findall(spaced.casefold())]


def _numbers(words: list[str]) -> list[str]:
    return [word for word in words if word.isdigit()]


def _is_mistyped(one: str, other: str) -> bool:
    """Whether two letters are swapped, or a letter after the first is added or wrong.

    Short names differ that little by design, so each kind of typo has a minimum length.
    """
    size = max(len(one), len(other))
    common = next(at for at in range(size) if one[at : at + 1] != other[at : at + 1])
    left, right = one[common:], other[common:]
    if left[:2] == right[1::-1] and left[2:] == right[2:]:
        return size >= 3
    if left[1:] == right or left == right[1:]:
        return common > 0 and size >= 4
    lettered = {left, right} <= set("abcdef")  # as "GENCOA" and "GENCOB" are
    return left[1:] == right[1:] and common > 0 and size >= 5 and not lettered


def warn_of_near_names(kind: str, columns: Sequence[tuple[LinkedRecords, str]]) -> None:
    """Warn of nearly equal names in these columns, where no table lists the valid names to check them against."""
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
    """Warn if a table's only column is headed by a misspelt label, and return whether it warned.

    A column that names no label applies to all of them, even if it was meant for one.
    """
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
    """The tables that a value was read from. Their warnings are suppressed, as the first reading gave them."""
    fields = ("values", "mean", "lower", "upper")
    for source in [getattr(value, field, None) for field in fields] if isinstance(value, Uncertainty) else [value]:
        with warnings.catch_warnings(action="ignore"):
            table = load(source, what)
        if isinstance(table, Table):
            yield table


def warn_of_misordered_steps(steps: Labels, where: str) -> None:
    """Warn if named steps seem to have been sorted as text, which puts "h10" before "h2", and April first.

    A day or a year may begin anywhere and wrap around once.
    """
    names = list(keys(steps))
    if not (ranks := _ranks(names)):
        return
    descents = [at for at in range(len(ranks) - 1) if ranks[at + 1] < ranks[at]]
    if len(descents) + (ranks[0] < ranks[-1]) > 1:
        first, second = names[descents[0]], names[descents[0] + 1]
        warn(
            f"{where}: {steps.name} {second} comes after {first}. Named {steps.name}s are taken in the order given. "
            "Put them in the order of time, or number them."
        )


def _ranks(names: list[str]) -> list[int]:
    """The order in time of months, times of day, or one word with a number. It is empty for other names."""
    months = [month for name in names if (month := month_number(name[:3]))]
    if len(set(months)) == len(names):
        return months
    parts = [match.groups("0") for name in names if (match := _NUMBERED.fullmatch(name))]
    if len(parts) == len(names) and len({(before, after) for before, _, _, after in parts}) == 1:
        return [60 * int(number) + int(minutes) for _, number, minutes, _ in parts]
    return []
