"""Formatting numbers and lists as text."""

import math
from collections.abc import Sequence

NOTHING = "-"


def number(value: float | None, like: float | None = None, digits: int = 6) -> str:
    """Format with as many decimals as give `like`, or else the value itself, that many significant digits."""
    if value is None:
        return NOTHING
    size = abs(like or value)
    if not math.isfinite(size):
        return f"{value:.3g}"
    decimals = max(digits - 1 - math.floor(math.log10(size)), 0) if size else 0
    rounded = round(value, decimals) + 0.0
    return f"{rounded:.{digits}g}" if 0 < size < 1e-6 else f"{rounded:,.{decimals}f}"


def percent(share: float | None) -> str:
    """Format a share as a percentage. Nothing else is ever rounded to 0% or 100%."""
    if share is None:
        return NOTHING
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 else f"{share:.1%}"


def half_width(interval: tuple[float, float] | None, like: float | None) -> str:
    """Format an interval as "+/- half its width"."""
    return NOTHING if interval is None else f"+/- {number((interval[1] - interval[0]) / 2, like)}"


def format_value(value: float | str | None) -> str:
    """Format an indicator or a fact."""
    if value is None or isinstance(value, str):
        return value or NOTHING
    return f"{value:,.0f}" if float(value).is_integer() else number(value, digits=4)


def format_row(values: Sequence[float | str | None]) -> list[str]:
    """Format a row of values to the same decimal, so that a solver's rounding shows as zero."""
    numbers = [abs(value) for value in values if isinstance(value, int | float) and math.isfinite(value)]
    if all(float(value).is_integer() for value in numbers):
        return list(map(format_value, values))
    return [value if isinstance(value, str) else number(value, max(numbers), digits=4) for value in values]


def joined(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
