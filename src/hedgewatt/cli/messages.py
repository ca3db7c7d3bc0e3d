"""The warnings and errors of a command.

Each warning is printed once, and before any error, which it often explains. An error is one line and an exit status.
"""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import typer

from hedgewatt.cli.terminal import print_error, showing_progress
from hedgewatt.errors import InputError

BAD_INPUT, INTERRUPTED = 2, 130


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


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn bad input, file errors, lack of memory and Ctrl-C into a message and an exit status, with no traceback."""
    try:
        yield
    except InputError as error:
        print_error(f"Error: {error}")
        raise typer.Exit(BAD_INPUT) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        print_error(f"Error: {error.filename or 'writing'}: {error.strerror or error}. Earlier results are untouched.")
        raise typer.Exit(BAD_INPUT) from None
    except MemoryError:
        print_error("Error: the machine has too little memory for this study. Use fewer scenarios or samples.")
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt:
        print_error("Stopped. Earlier results are untouched.")
        raise typer.Exit(INTERRUPTED) from None
