"""The error that bad input raises, the warning that a repair gives, and their wording."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The input cannot be used. The message says what is wrong, where, and what to do."""


class HedgewattWarning(UserWarning):
    """Input was repaired, or a result needs care in the reading."""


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
    figure = f"{count:,}" if count < 10**12 else f"about 10^{len(str(count)) - 1}"
    return f"{figure} {noun}{'' if count == 1 else 's'}"
