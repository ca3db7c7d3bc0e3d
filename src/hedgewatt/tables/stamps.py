"""Time stamps as publishers write them."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError
from hedgewatt.tables.dates import DATE, as_iso, seconds_of
from hedgewatt.tables.headings import letters_of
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
    """The cells of a column as they were written, before dates became ISO text."""
    cells = table.cells if table.written is None else table.written
    return [str(cell).strip() for cell in cells[:rows, column]]


def _split_date(text: str) -> tuple[str, str]:
    """The date in a cell, and what follows it."""
    if match := _DATE.match(text):
        start, dash, _ = text[match.end() :].partition(" - ")
        return match[0], start + (" - 0" if dash else "")  # the end of a range is not read
    if match := _MONTH.fullmatch(text):
        return f"{match['year'] or match['of']}-{match['month'] or match['name']}-01", ""
    if match := _DIGITS.fullmatch(text):
        year, month, day, *time = match.groups()
        return f"{year}-{month}-{day}", f" {':'.join(filter(None, time))}".rstrip()
    return text, ""


def is_date(text: str) -> bool:
    day, rest = _split_date(text)
    return bool(_AFTER_DATE.fullmatch(rest) and (as_iso([day], "", "day-first") or as_iso([day], "", "month-first")))


def holds_dates(table: Table, column: int) -> bool:
    """Whether a column begins with dates.

    Digits alone, as in 20200706, may be a reading, unless they stand first or under a heading for dates.
    """
    digits = column == 0 or re.search("dat|time|day|yyyy", letters_of(table.header[column]))
    return any(is_date(text) and (digits or not text.isdigit()) for text in _texts(table, column, 3))


def holds_clock(table: Table, column: int) -> bool:
    return is_clock(_texts(table, column, 1)[0])


def is_clock(text: str) -> bool:
    return bool(_CLOCK.match(text)) and _parse_time(f" {text}") is not None


def _parse_time(text: str) -> tuple[float, float, bool] | None:
    """Parse what follows a date: the seconds since midnight, the UTC offset, and whether a range follows."""
    if not (match := _AFTER_DATE.fullmatch(text)):
        return None
    if match["hour"] is None:
        return np.nan, np.nan, bool(match["range"])
    seconds = seconds_of(match)
    offset = 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0) if match["zone"] else np.nan
    if seconds > DAY.total_seconds():
        return None
    return seconds, -offset if match["sign"] == "-" else offset, bool(match["range"])


def _parse_times(table: Table, column: int, texts: list[str], fault: str) -> tuple[Floats, Floats, bool]:
    """Parse the time of day of each row. Text that is none raises an InputError that says `fault`."""
    codes, distinct = pd.factorize(np.array(texts, dtype=object))
    parsed = [_parse_time(text) for text in distinct]
    if None in parsed:
        raise InputError(f"{table.where(np.argmax(codes == parsed.index(None)), column)}: {fault}")
    seconds, offsets, ranges = np.array(parsed, dtype=float)[codes].T
    return seconds, offsets, bool(ranges.all())


def read_clock(table: Table, column: int, days: pd.DatetimeIndex) -> Stamps:
    """Read a column of times of day, on these days."""
    texts = [" 24:00" if text == _WHOLE_DAY else f" {text}" for text in _texts(table, column)]
    return Stamps(days, *_parse_times(table, column, texts, "this is not a time. Write it as 13:00."))


def read_stamps(table: Table, column: int) -> Stamps:
    """Read a column of dates, with or without times of day."""
    fault = "this is not a date. Write it as 2020-07-06 or 2020-07-06 13:00"
    parts = [_split_date(text) for text in _texts(table, column)]
    codes, distinct = pd.factorize(np.array([day for day, _ in parts], dtype=object))
    warned = table.written is not None and bool((table.written[:, column] != table.cells[:, column]).any())
    iso = as_iso(distinct.tolist(), table.origin, table.order, quiet=warned)
    if unread := [at for at, day in enumerate(distinct) if day not in iso]:
        advice = ", or use the columns year, month, day and period."
        if is_date(distinct[unread[0]]) and table.order is None:
            advice = '. A year of two digits needs the key dates: "day-first" or "month-first".'
        raise InputError(f"{table.where(np.argmax(codes == unread[0]), column)}: {fault}{advice}")
    days = pd.DatetimeIndex([datetime.datetime.fromisoformat(iso[day]) for day in distinct]).as_unit("us")
    return Stamps(days[codes], *_parse_times(table, column, [rest for _, rest in parts], f"{fault}."))


def offsets_in(table: Table, column: int) -> set[float]:
    """The hours ahead of UTC that a sample of a column's stamps state, or else its heading."""
    sample = table.only(slice(None, None, len(table) // 200 + 1))
    parsed = filter(None, (_parse_time(_split_date(text)[1]) for text in _texts(sample, column)))
    stated = {offset / 3600 for _, offset, _ in parsed if not np.isnan(offset)}
    if not stated and re.search(r"(?i)(utc|gmt)(?! ?[+-])", table.header[column]):
        return {0.0}
    return stated
