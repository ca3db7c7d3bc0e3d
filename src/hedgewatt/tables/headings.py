"""What the heading of a column says about the times under it."""

import re

_ENDS = {"end", "ending", "ended", "ends", "he", "to", "until", "bis", "ende", "fin", "til", "till", "tot", "stop"}
_JOINED_END = re.compile(r"(hour|interval|period|time|date)end|^end(time|date|zeit)|^eind|^slutt?(tid|dat)|hasta$")
_NAMES_A_SERIES = re.compile("id$|zone|node|bus|unit|site|station|plant|area|region|member|scenario|meter")
_ISSUED = re.compile(r"publi|creat|issue|updat|evaluat|changed|modified|^run")


def letters_of(heading: str) -> str:
    """The letters of a heading, so that HourEnding, Hour Ending and HOUR_ENDING are the same."""
    return re.sub(r"[\W\d_]", "", heading.casefold())


def marks_end(heading: str) -> bool:
    """Whether a heading says that its times are the ends of intervals, as Hour Ending does."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())
    if {"start", "from"} & set(words):
        return False
    return bool(_ENDS.intersection(words) or _JOINED_END.search(letters_of(heading)))


def marks_issue(heading: str) -> bool:
    """Whether a heading says that its times are those at which the rows were published."""
    return bool(_ISSUED.search(letters_of(heading)))


def names_a_series(heading: str) -> bool:
    """Whether a heading says that its numbers are labels, such as zones, even if they run from 1 to 24."""
    return bool(_NAMES_A_SERIES.search(letters_of(heading)))
