"""The error that bad input raises, the warning that a repair gives, and their wording."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The input cannot be used. The message says what is wrong, where, and what to do.

    It is a ValueError.

    Example:
        >>> try:
        ...     hw.calibration.read_history("load.csv")
        ... except hw.InputError as error:
        ...     print(error)
        load.csv: there is no such file. Check the path.
    """


class HedgewattWarning(UserWarning):
    """Input was repaired, or a result must be read with care.

    To make such warnings errors, call `warnings.simplefilter("error", hw.HedgewattWarning)`.

    Example:
        >>> import warnings
        >>> load = pd.Series([40, 60, 50], pd.date_range("2024-01-01", periods=3, freq="12h"))
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", hw.HedgewattWarning)
        ...     history = hw.calibration.read_history(load, by="day")
        >>> print(caught[-1].message)
        The history: left out 1 day with gaps: 2024-01-02.
    """


def warn(message: str) -> None:
    warnings.warn(message, HedgewattWarning, stacklevel=2)


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put `where` in front of the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, with a count of the rest."""
    texts = [str(item) for item in items]
    if len(texts) > most:
        return f"{', '.join(texts[:most])} and {len(texts) - most:,} more"
    return ", ".join(texts)


def nearest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The choice that is spelt most like `word`, ignoring case; None if none is close."""
    folded = {choice.casefold(): choice for choice in choices}
    matches = difflib.get_close_matches(word.casefold(), folded, n=1, cutoff=cutoff)
    return folded[matches[0]] if matches else None


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    texts = [str(choice) for choice in choices]
    if match := nearest(str(word), texts):
        return f'Did you mean "{match}"?'
    return f"Choose from: {listing(texts, 16)}." if texts else "There are none to choose from."


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 day" or "1,200 days"."""
    figure = f"{count:,}" if count < 10**12 else f"about 10^{len(str(count)) - 1}"
    return f"{figure} {noun}{'' if count == 1 else 's'}"
