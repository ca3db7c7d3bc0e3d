"""Reporting the progress of long work to a listener, such as the command line. Nothing here prints."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias

Listener: TypeAlias = Callable[[str, str], None]
"""Takes the name of the current task and a text on its progress. It may be called from any thread."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_task: ContextVar[str] = ContextVar("task", default="")


@contextmanager
def set_within(variable: ContextVar[Any], value: object) -> Iterator[None]:
    """Give a context variable this value inside the block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def listening(listener: Listener) -> AbstractContextManager[None]:
    """Send all progress inside the block to `listener`."""
    return set_within(_listener, listener)


@contextmanager
def task(name: str) -> Iterator[None]:
    """Name the work inside the block, and tell the listener that it has begun."""
    with set_within(_task, name):
        reporter()("")
        yield


def reporter() -> Callable[[str], None]:
    """A function that reports on the current task. Worker threads do not inherit the task: hand them this."""
    listener, name = _listener.get(), _task.get()
    return lambda state: listener(name, state) if listener else None
