"""Printing. A terminal gets a live line of progress; a pipe gets plain text."""

import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from hedgewatt import progress

_LOG_INTERVAL_SECONDS = 15
"""The interval between lines of progress when standard error is not a terminal."""


def printable(text: str) -> str:
    """Replace control characters. Labels come from files, and must not steer the terminal or reverse a line."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", "?", text)


def print_out(text: str) -> None:
    """Print to standard output, replacing what its encoding cannot show."""
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding))


def print_error(text: str) -> None:
    """Print to standard error."""
    print(printable(text), file=sys.stderr)


@dataclass
class _ProgressLine:
    """The latest progress report, with the time since its task began."""

    _task: str = "starting"
    _state: str = ""
    _began: float = field(default_factory=time.monotonic)

    def update(self, task: str, state: str) -> None:
        if task != self._task:
            self._began = time.monotonic()
        self._task, self._state = task, state

    def __str__(self) -> str:
        state = f": {self._state}" if self._state else ""
        return printable(f"{self._task} ({time.monotonic() - self._began:.0f} s){state}")


@contextmanager
def showing_progress() -> Iterator[None]:
    line = _ProgressLine()
    with progress.listening(line.update), _live(line) if sys.stderr.isatty() else _logged(line):
        yield


@contextmanager
def _live(line: _ProgressLine) -> Iterator[None]:
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    spinner = Spinner("dots")

    def current() -> Spinner:
        spinner.update(text=Text(str(line)))
        return spinner

    console = Console(stderr=True, soft_wrap=True)
    with Live(console=console, get_renderable=current, transient=True, redirect_stdout=False, refresh_per_second=5):
        yield


@contextmanager
def _logged(line: _ProgressLine) -> Iterator[None]:
    done = threading.Event()

    def log() -> None:
        while not done.wait(_LOG_INTERVAL_SECONDS):
            print_error(str(line))

    threading.Thread(target=log, daemon=True).start()
    try:
        yield
    finally:
        done.set()
