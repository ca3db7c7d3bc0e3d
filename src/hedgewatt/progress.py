"""How long work tells whoever is watching where it stands. Nothing here prints."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

Listener: TypeAlias = Callable[[str, str], None]
"""Takes the task in hand and how far it has come. It may be called from any thread."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_task: ContextVar[str] = ContextVar("task", default="")


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def task(name: str) -> Iterator[None]:
    token = _task.set(name)
    try:
        reporter()("")
        yield
    finally:
        _task.reset(token)


def reporter() -> Callable[[str], None]:
    """A function that reports on the current task. Worker threads do not inherit the task: hand them this."""
    listener, name = _listener.get(), _task.get()
    return lambda state: listener(name, state) if listener else None
