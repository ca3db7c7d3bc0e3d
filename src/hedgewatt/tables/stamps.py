"""Time stamps as publishers write them."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError
from hedgewatt.tables.dates import DATE, as_iso
from hedgewatt.tables.headings import squeezed
from hedgewatt.tables.table import Table

DAY = pd.Timedelta(days=1)
HOUR = pd.Timedelta(hours=1)

_TIME = r"(?P<hour>\d\d?)[abx]?([:.h](?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))?)?( ?(?P<half>[ap])\.?m\.?)?"
_MARK = r"( ?\(?([a-z]{1,4}t|utc|mes?z|[abx*])\)?)?"
"""A zone's name, or a sign for the hour that comes twice. Neither changes what the clock shows."""
_OFFSET = r"( ?(?P<zone>z|(?P<sign>[+-])(?P<hours>\d\d?)(:?(?P<minutes>\d\d))?))?"
_AFTER_TIME = rf"{_MARK}{_OFFSET}{_MARK}(?P<range> ?(-|\u2013|/|to) ?(\d|[a-z]{{3}}).*)?"
_AFTER_DATE = re.compile(rf"(,?[ T_]+{_TIME})?{_AFTER_TIME}", re.IGNORECASE | re.ASCII)
_CLOCK = re.compile(r"\d\d?[abx]?([:h]\d\d| ?[-\u2013] ?\d\d?$| ?[ap]m$)", re.IGNORECASE)
_DATE = re.compile(DATE, re.IGNORECASE | re.ASCII)
_MONTH = re.compile(
    r"(?P<year>\d{4})[-/M ](?P<month>\d\d|[a-z]{3,9})|(?P<name>\d\d|[a-z]{3,9})[-/ ](?P<of>\d{4})", re.IGNORECASE
)
_DIGITS = re.compile(r"((?:1[89]|2[01])\d\d)(\d\d)(\d\d)(?:[T :]?(\d\d):?(\d\d)?:?(\d\d)?Z?)?")

_WHOLE_DAY = str(datetime.timedelta(days=1))
"""How 24:00 comes out of a workbook."""


@dataclass(frozen=True, eq=False)
class Stamps:
    """A column of dates or times, as the clock showed them."""

    days: pd.DatetimeIndex
    seconds: Floats
    """Since midnight; NaN where no time of day is written."""
    offsets: Floats
    """In seconds ahead of UTC; NaN where none is written."""
    ranges: bool
    """Whether each is the start of a range."""


def _texts(table: Table, column: int, rows: int | None = None) -> list[str]:
    cells = table.cells if table.written is None else table.written
    return [str(cell).strip() for cell in cells[:rows, column]]


def _split(text: str) -> tuple[str, str]:
    """The date in a cell, and what follows it."""
    if found := _DATE.match(text):
        start, dash, _ = text[found.end() :].partition(" - ")
        return found[0], start + (" - 0" if dash else "")  # the end of a range is not read
    if found := _MONTH.fullmatch(text):
        return f"{found['year'] or found['of']}-{found['month'] or found['name']}-01", ""
    if found := _DIGITS.fullmatch(text):
        year, month, day, *time = found.groups()
        return f"{year}-{month}-{day}", f" {':'.join(filter(None, time))}".rstrip()
    return text, ""


def is_date(text: str) -> bool:
    day, rest = _split(text)
    return bool(_AFTER_DATE.fullmatch(rest) and (as_iso([day], "", "day-first") or as_iso([day], "", "month-first")))


def holds_dates(table: Table, column: int) -> bool:
    """Digits alone, as in 20200706, may be a reading, unless they stand first or under a heading for dates."""
    digits = column == 0 or re.search("dat|time|day|yyyy", squeezed(table.header[column]))
    return any(is_date(text) and (digits or not text.isdigit()) for text in _texts(table, column, 3))


def holds_clock(table: Table, column: int) -> bool:
    return is_clock(_texts(table, column, 1)[0])


def is_clock(text: str) -> bool:
    return bool(_CLOCK.match(text)) and _time(f" {text}") is not None


def _time(text: str) -> tuple[float, float, bool] | None:
    """The seconds since midnight, the offset, and whether a range follows."""
    if not (found := _AFTER_DATE.fullmatch(text)):
        return None
    if found["hour"] is None:
        return np.nan, np.nan, bool(found["range"])
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    seconds = 3600 * hour + 60 * int(found["minute"] or 0) + float((found["second"] or "0").replace(",", "."))
    offset = 3600 * int(found["hours"] or 0) + 60 * int(found["minutes"] or 0) if found["zone"] else np.nan
    if seconds > DAY.total_seconds():
        return None
    return seconds, -offset if found["sign"] == "-" else offset, bool(found["range"])


def _times(table: Table, column: int, texts: list[str], fault: str) -> tuple[Floats, Floats, bool]:
    codes, distinct = pd.factorize(np.array(texts, dtype=object))
    read = [_time(text) for text in distinct]
    if None in read:
        raise InputError(f"{table.where(np.argmax(codes == read.index(None)), column)}: {fault}")
    seconds, offsets, ranges = np.array(read, dtype=float)[codes].T
    return seconds, offsets, bool(ranges.all())


def read_clock(table: Table, column: int, days: pd.DatetimeIndex) -> Stamps:
    """A column of times of day, on these days."""
    texts = [" 24:00" if text == _WHOLE_DAY else f" {text}" for text in _texts(table, column)]
    return Stamps(days, *_times(table, column, texts, "this is not a time. Write it as 13:00."))


def read_stamps(table: Table, column: int) -> Stamps:
    """A column of dates, with or without times of day."""
    fault = "this is not a date. Write it as 2020-07-06 or 2020-07-06 13:00"
    parts = [_split(text) for text in _texts(table, column)]
    codes, distinct = pd.factorize(np.array([day for day, _ in parts], dtype=object))
    said = table.written is not None and bool((table.written[:, column] != table.cells[:, column]).any())
    iso = as_iso(distinct.tolist(), table.origin, table.order, quiet=said)
    if unread := [at for at, day in enumerate(distinct) if day not in iso]:
        advice = ", or use the columns year, month, day and period."
        if is_date(distinct[unread[0]]) and table.order is None:
            advice = '. A year of two digits needs the key dates: "day-first" or "month-first".'
        raise InputError(f"{table.where(np.argmax(codes == unread[0]), column)}: {fault}{advice}")
    days = pd.DatetimeIndex([datetime.datetime.fromisoformat(iso[day]) for day in distinct]).as_unit("us")
    return Stamps(days[codes], *_times(table, column, [rest for _, rest in parts], f"{fault}."))


def offsets_in(table: Table, column: int) -> set[float]:
    """The hours ahead of UTC that a sample of a column's stamps state, or else its heading."""
    sample = table.only(slice(None, None, len(table) // 200 + 1))
    read = filter(None, (_time(_split(text)[1]) for text in _texts(sample, column)))
    stated = {offset / 3600 for _, offset, _ in read if not np.isnan(offset)}
    if not stated and re.search(r"(?i)(utc|gmt)(?! ?[+-])", table.header[column]):
        return {0.0}
    return stated
