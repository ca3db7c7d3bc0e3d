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
"""Of a range of times, the start counts."""


class DoubtfulDateError(InputError):
    """Raised only when the dates are used: a column that nothing reads may stay doubtful."""


def _seconds_of(clock: re.Match[str]) -> int:
    hour = int(clock["hour"] or 0)
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    return 3600 * hour + 60 * int(clock["minute"] or 0) + int(clock["second"] or 0)


def month_number(text: str) -> int | None:
    """Of a month's English name, whole or cut short."""
    name = text.lower().removesuffix(".")
    return next((at for at, month in enumerate(_MONTHS, 1) if len(name) >= 3 and month.startswith(name)), None)


def as_iso(texts: Collection[str], origin: str, order: Order | None = None, *, quiet: bool = False) -> dict[str, str]:
    """ISO text for each of these that is a date. All must put day and month the same way round."""
    found = [match for text in texts if (match := _WRITTEN.fullmatch(text))]
    ways = ("day-first", "month-first") if order is None else (order,)
    readings = [{m[0]: iso for m in found if (iso := _read(m, way, order is not None))} for way in ways]
    first, second = readings[0], readings[-1]
    if first == second or first.keys() > second.keys():
        return first
    if second.keys() > first.keys():
        return second
    doubtful = next(m for m in found if first.get(m[0]) != second.get(m[0]))
    if doubtful["mark"] == "." and first.keys() == second.keys():
        if not quiet:
            example = doubtful[0]
            warn(f'{origin}: "{example}" was read with the day first, as points suggest. The key dates says otherwise.')
        return first
    if first.keys() != second.keys():
        one, other = (
            next(text for text in own if text not in rest) for own, rest in ((first, second), (second, first))
        )
        raise DoubtfulDateError(f'{origin}: "{one}" has the day first, and "{other}" the month. Write all dates alike.')
    raise DoubtfulDateError(
        f'{origin}: "{doubtful[0]}" could have its day or its month first. '
        f'Write it as 2020-07-06, or say which, as in {long_form(origin, "dates", "day-first")}, or "month-first".'
    )


def _read(match: re.Match[str], order: str, stated: bool) -> str | None:
    """A year of two digits could be a day too, so it needs a named month or a stated order."""
    a, b, c = match["a"].lower(), match["b"].lower(), match["c"]
    named = not (a + b).isdigit()
    if len(a) == 4 and a.isdigit():
        year, month, day = a, b, c
    elif named:
        year, month, day = (c, b, a) if a.isdigit() else (c, a, b)
    else:
        year, month, day = (c, b, a) if order == "day-first" else (c, a, b)
    if (match["mark"] == " " and not named) or (len(year) != 4 and not (len(year) == 2 and (named or stated))):
        return None
    try:
        number = int(month) if month.isdigit() else month_number(month) or 0
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
        moment = datetime.datetime(century + int(year), number, int(day)) + datetime.timedelta(
            seconds=_seconds_of(match)
        )
    except (ValueError, OverflowError):
        return None
    if _seconds_of(match) > 86400:
        return None
    return moment.isoformat(" ") + (match["zone"] or "").upper() if match["hour"] else moment.date().isoformat()


def day_in(title: str, origin: str, order: Order | None) -> str | None:
    """The one date in a title. The same date in the file's name, year first, settles which way round it is."""
    words = [word.strip(".,:()") for word in title.split()]
    for way in ("day-first", "month-first") if order is None else ():
        if len(days := set(as_iso(words, origin, way).values())) == 1:
            day = days.pop()
            if day in origin or day.replace("-", "") in origin:
                return day
    days = set(as_iso(words, origin, order).values())
    return days.pop() if len(days) == 1 else None
