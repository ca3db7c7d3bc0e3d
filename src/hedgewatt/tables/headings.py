"""What the heading of a column says about the times under it."""

import re

_ENDS = {"end", "ending", "ended", "ends", "he", "to", "until", "bis", "ende", "fin", "til", "till", "tot", "stop"}
_JOINED_END = re.compile(r"(hour|interval|period|time|date)end|^end(time|date|zeit)|^eind|^slutt?(tid|dat)|hasta$")
_NAMES_A_SERIES = re.compile("id$|zone|node|bus|unit|site|station|plant|area|region|member|scenario|meter")
_ISSUED = re.compile(r"publi|creat|issue|updat|evaluat|changed|modified|^run")


def squeezed(heading: str) -> str:
    """The letters of a heading, so that HourEnding, Hour Ending and HOUR_ENDING are the same."""
    return re.sub(r"[\W\d_]", "", heading.casefold())


def marks_end(heading: str) -> bool:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower())
    if {"start", "from"} & set(words):
        return False
    return bool(_ENDS.intersection(words) or _JOINED_END.search(squeezed(heading)))


def marks_issue(heading: str) -> bool:
    """Whether its times are those at which the rows were published."""
    return bool(_ISSUED.search(squeezed(heading)))


def names_a_series(heading: str) -> bool:
    """Whether the numbers under it are labels, even if they run from 1 to 24."""
    return bool(_NAMES_A_SERIES.search(squeezed(heading)))
