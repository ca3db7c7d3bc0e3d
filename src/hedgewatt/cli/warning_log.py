"""The warnings of a command. Each is printed once, and before any error, which they often explain."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from hedgewatt.cli.terminal import print_error, showing_progress


@dataclass(frozen=True)
class WarningLog:
    """The warnings caught so far, and which of them have been printed."""

    _caught: list[warnings.WarningMessage]
    _printed: set[str] = field(default_factory=set)

    @property
    def texts(self) -> list[str]:
        """The distinct messages, each on one line."""
        return list(dict.fromkeys(" ".join(str(warning.message).split()) for warning in self._caught))

    def print_new(self, more: Iterable[str] = ()) -> None:
        """Print the caught warnings, and those in `more`, that have not been printed yet."""
        for text in [*self.texts, *more]:
            if text not in self._printed:
                self._printed.add(text)
                print_error(f"Warning: {text}")


@contextmanager
def reporting() -> Iterator[WarningLog]:
    """Show progress, and collect our warnings and those that libraries mean for users, such as linopy's on labels."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning, ImportWarning):
            warnings.simplefilter("ignore", category)
        log = WarningLog(caught)
        try:
            with showing_progress():
                yield log
        finally:
            log.print_new()
