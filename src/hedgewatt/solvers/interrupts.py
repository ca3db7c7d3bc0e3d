"""Letting Ctrl-C stop a solver."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

from hedgewatt.solvers.protocol import Solution

_PATIENCE = 2.0
"""Seconds to wait for a solver after Ctrl-C."""


def until_interrupted(work: Callable[[], Solution], stop: Callable[[], object]) -> Solution | None:
    """Run `work` on a thread of its own, since Python only sees Ctrl-C while its main thread is free.

    Inside its heuristics a solver can go a minute without asking whether to stop. If it does not answer
    `stop` soon, it is left to wind down on its thread, and the result is None.
    """
    pool = ThreadPoolExecutor(1)
    running = pool.submit(work)
    pool.shutdown(wait=False)
    try:
        while not running.done():
            wait([running], timeout=0.2)
    except KeyboardInterrupt:
        stop()
        wait([running], timeout=_PATIENCE)
    return running.result() if running.done() else None
