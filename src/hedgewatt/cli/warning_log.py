"""The warnings of a command: each is said once, and before any error, which they often explain."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from hedgewatt.cli.terminal import complain, showing_progress


@dataclass(frozen=True)
class Notes:
    _caught: list[warnings.WarningMessage]
    _told: set[str] = field(default_factory=set)

    @property
    def texts(self) -> list[str]:
        return list(dict.fromkeys(" ".join(str(warning.message).split()) for warning in self._caught))

    def tell(self, more: Iterable[str] = ()) -> None:
        """Say those that are new."""
        for text in [*self.texts, *more]:
            if text not in self._told:
                self._told.add(text)
                complain(f"Warning: {text}")


@contextmanager
def working() -> Iterator[Notes]:
    """Shows progress, and collects our warnings and those that libraries mean for users, such as linopy's on labels."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning, ImportWarning):
            warnings.simplefilter("ignore", category)
        notes = Notes(caught)
        try:
            with showing_progress():
                yield notes
        finally:
            notes.tell()
