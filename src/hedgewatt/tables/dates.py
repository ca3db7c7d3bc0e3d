"""Dates as people write them, turned into ISO text. Day and month are never guessed in silence."""

import datetime
import re
from collections.abc import Collection

from hedgewatt.errors import InputError, warn
from hedgewatt.tables.table import Order, long_form

_CLOCK = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d))?( ?(?P<half>[ap])m)?", re.IGNORECASE | re.ASCII
)
_MONTHS = re.findall(r"\w+", "january february march april may june july august september october november december")
DATE = r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[./ -])(?P<b>\d\d?|[a-z]{3,9}),?(?P=mark)(?P<c>\d{1,4})"
_WRITTEN = re.compile(rf"{DATE}(,?[ T]{_CLOCK.pattern}(?P<zone>Z|[+-]\d\d:\d\d)?)?( - \d.*)?", re.IGNORECASE | re.ASCII)
"""A date with an optional time of day. In a range of times, only the start is read."""


class AmbiguousDateError(InputError):
    """Day and month cannot be told apart.

    The user sees it only when the dates are used: a column that nothing reads may stay ambiguous.
    """


def seconds_of(clock: re.Match[str]) -> float:
    """The seconds since midnight, from a match with the groups hour, minute, second and half (a or p)."""
    hour = int(clock["hour"] or 0)
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    return 3600 * hour + 60 * int(clock["minute"] or 0) + float((clock["second"] or "0").replace(",", "."))


def month_number(text: str) -> int | None:
    """The number of a month from its English name, in full or abbreviated; None for any other text."""
    name = text.lower().removesuffix(".")
    return next((at for at, month in enumerate(_MONTHS, 1) if len(name) >= 3 and month.startswith(name)), None)


def as_iso(texts: Collection[str], origin: str, order: Order | None = None, *, quiet: bool = False) -> dict[str, str]:
    """Map each of the texts that is a date to its ISO form. All must put day and month in the same order."""
    matches = [match for text in texts if (match := _WRITTEN.fullmatch(text))]
    orders = ("day-first", "month-first") if order is None else (order,)
    parsed = [{m[0]: iso for m in matches if (iso := _iso_text(m, assumed, order is not None))} for assumed in orders]
    first, second = parsed[0], parsed[-1]
    if first == second or first.keys() > second.keys():
        return first
    if second.keys() > first.keys():
        return second
    if first.keys() != second.keys():
        one = next(text for text in first if text not in second)
        other = next(text for text in second if text not in first)
        fault = f'"{one}" has the day first, and "{other}" the month'
        raise AmbiguousDateError(f"{origin}: {fault}. Write all dates alike.")
    ambiguous = next(m for m in matches if first.get(m[0]) != second.get(m[0]))
    if ambiguous["mark"] == ".":
        if not quiet:
            example = ambiguous[0]
            warn(f'{origin}: "{example}" was read with the day first, as points suggest. The key dates says otherwise.')
        return first
    raise AmbiguousDateError(
        f'{origin}: "{ambiguous[0]}" could have its day or its month first. '
        f'Write it as 2020-07-06, or say which, as in {long_form(origin, "dates", "day-first")}, or "month-first".'
    )


def _iso_text(match: re.Match[str], order: str, stated: bool) -> str | None:
    """The ISO text of a matched date under this order of day and month, or None if that gives no date.

    A year of two digits could be a day too, so it needs a named month or a stated order.
    """
    a, b, c = match["a"].lower(), match["b"].lower(), match["c"]
    named = not (a + b).isdigit()
    if len(a) == 4 and a.isdigit():
        year, month, day = a, b, c
    else:
        day_first = a.isdigit() if named else order == "day-first"
        year, month, day = (c, b, a) if day_first else (c, a, b)
    if (match["mark"] == " " and not named) or (len(year) != 4 and not (len(year) == 2 and (named or stated))):
        return None
    try:
        number = int(month) if month.isdigit() else month_number(month) or 0
        century = 2000 if int(year) < 69 else 1900
        full_year = int(year) if len(year) == 4 else century + int(year)
        moment = datetime.datetime(full_year, number, int(day)) + datetime.timedelta(seconds=seconds_of(match))
    except (ValueError, OverflowError):
        return None
    if seconds_of(match) > 86400:
        return None
    return moment.isoformat(" ") + (match["zone"] or "").upper() if match["hour"] else moment.date().isoformat()


def day_in(title: str, origin: str, order: Order | None) -> str | None:
    """The one date in a title. The same date in the file's name, year first, settles which way round it is."""
    words = [word.strip(".,:()") for word in title.split()]
    for assumed in ("day-first", "month-first") if order is None else ():
        if len(days := set(as_iso(words, origin, assumed).values())) == 1:
            day = days.pop()
            if day in origin or day.replace("-", "") in origin:
                return day
    days = set(as_iso(words, origin, order).values())
    return days.pop() if len(days) == 1 else None
