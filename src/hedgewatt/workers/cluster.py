"""Running tasks on the workers of a Dask cluster (Rocklin 2015).

A held object is the result of a task, so Dask keeps it on one worker, runs its later tasks there, and
makes it again elsewhere if that worker dies.
"""

import itertools
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import distributed

from hedgewatt import __version__
from hedgewatt.errors import InputError
from hedgewatt.workers import Result

CONNECT_SECONDS = 20.0
WORKER_SECONDS = 600.0
"""How long to wait for the scheduler to answer, and for a cluster without workers to get one."""


class Cluster:
    """The `Workers` of a Dask client. All must have this version of hedgewatt."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self.stop = threading.Event()
        self._threads = self._wait_for_workers()
        self.least_tasks = 2 * sum(self._threads.values())
        try:
            versions = set(client.run(_version).values())
        except ImportError:
            versions = {"none"}
        if others := versions - {__version__}:
            raise InputError(f"A worker's version of hedgewatt is {others.pop()}. Install {__version__} on them all.")

    def hold(self, items: Sequence[object]) -> list[Any]:
        homes = itertools.cycle([address for address, threads in self._threads.items() for _ in range(threads)])
        return [
            self._submit(pickle.loads, (pickle.dumps(item),), workers=[home], allow_other_workers=True)
            for item, home in zip(items, homes, strict=False)
        ]

    def run(self, function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]) -> Iterator[Result]:
        futures = [self._submit(function, task) for task in tasks]
        try:
            yield from map(self._result, futures)
        finally:
            if waiting := [future for future in futures if not future.done()]:
                self._client.cancel(waiting)

    def _submit(self, function: Callable[..., object], task: tuple[Any, ...], **options: object) -> Any:
        with warnings.catch_warnings():
            # Dask advises scattering large data, but it cannot recover what was scattered to a lost worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *task, key=f"hedgewatt-{uuid.uuid4().hex}", **options)

    def _result(self, future: Any) -> Any:
        while True:
            try:
                return future.result(timeout=2)
            except TimeoutError:
                self._wait_for_workers()
            except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
                raise InputError(f"The cluster lost a piece of the work ({error}). Look at its logs.") from None

    def _wait_for_workers(self) -> dict[str, int]:
        """Wait until there is a worker, and return the threads of each. Jobs may wait in a queue for a while."""
        deadline = time.monotonic() + WORKER_SECONDS
        while not (threads := self._client.nthreads()):
            if time.monotonic() > deadline:
                raise InputError(f"The cluster has had no workers for {WORKER_SECONDS:g} seconds. Start some.")
            time.sleep(0.2)
        return dict(sorted(threads.items()))


def _version() -> str:
    return __version__


@contextmanager
def connected(scheduler: Any) -> Iterator[Cluster]:
    """Yield the cluster at an address or of a client. A client that the user gave stays open."""
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            try:
                client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
            except OSError:
                raise InputError(f"No Dask scheduler answers at {scheduler}. Start it, or correct scheduler.") from None
            scheduler = stack.enter_context(client)
        yield Cluster(scheduler)
