"""Running independent tasks in parallel, on local threads or on the workers of a Dask cluster."""

import importlib.util
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Protocol, TypeAlias, TypeVar

from hedgewatt.errors import InputError
from hedgewatt.workers.blas import one_blas_thread

Result = TypeVar("Result")

Scheduler: TypeAlias = Any
"""None, the address of a Dask scheduler, or a `distributed.Client`."""


class Workers(Protocol):
    """What runs the tasks of an algorithm: `Threads` or a `Cluster`."""

    stop: threading.Event
    """Set while a run is being cancelled. Tasks on this machine should watch it."""

    least_tasks: int
    """The fewest tasks that keep every worker busy."""

    def hold(self, items: Sequence[object]) -> list[Any]:
        """Keep objects on the workers, and return a handle for each.

        A task that is passed a handle gets the live object. If a worker is lost, its objects are rebuilt from
        `items`, so any state that they gather may only save time.
        """

    def run(self, function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]) -> Iterator[Result]:
        """Yield the function's result for each tuple of arguments, in their order."""


class Threads:
    """Workers that are threads of this process.

    Solvers release the GIL while they run, so the threads share the work and nothing is copied.
    """

    least_tasks = 1  # not the number of threads, so that the answer does not depend on it

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool = pool
        self.stop = threading.Event()

    def hold(self, items: Sequence[object]) -> list[Any]:
        return list(items)

    def run(self, function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]) -> Iterator[Result]:
        futures = [self._pool.submit(function, *task) for task in tasks]
        try:
            for future in futures:
                yield future.result()
        except BaseException:
            self.stop.set()
            for future in [future for future in futures if not future.cancel()]:
                future.exception()  # wait, since the next run may use the same objects
            self.stop.clear()
            raise


def cores() -> int:
    """The number of CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_scheduler(scheduler: Scheduler) -> None:
    """Refuse anything but None, a scheduler's address or a Dask client, and an address if Dask is not installed."""
    if isinstance(scheduler, str) and re.fullmatch(r"(tcp|tls)://.+:\d+", scheduler):
        if importlib.util.find_spec("distributed") is None:
            raise InputError('A scheduler needs Dask. Run: pip install "hedgewatt[cluster]"')
    elif scheduler is not None and not isinstance(scheduler, getattr(sys.modules.get("distributed"), "Client", ())):
        raise InputError(f'scheduler is {scheduler!r}, but it should be like "tcp://host:8786", or a Dask client.')


@contextmanager
def open_workers(scheduler: Scheduler, threads: int) -> Iterator[Workers]:
    """Yield the cluster of `scheduler`, or this many local threads if that is None."""
    if scheduler is not None:
        from hedgewatt.workers.cluster import connected

        with connected(scheduler) as cluster:
            yield cluster
        return
    pool = ThreadPoolExecutor(threads)
    workers = Threads(pool)
    try:
        with one_blas_thread():
            yield workers
    finally:
        workers.stop.set()
        pool.shutdown(cancel_futures=True)
