"""Letting Ctrl-C stop a solver."""

import ctypes
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

from hedgewatt.solvers.protocol import Solution, Stop

_GRACE_SECONDS = 2.0
"""How long to wait for a solver to stop after Ctrl-C."""

ABANDONED = Solution("no-plan", reason=Stop.INTERRUPTED)
"""The result of an interrupted solve that gave nothing back."""


class SigintGuard:
    """A context for calls in which a solver installs its own Ctrl-C handler, and then restores the one that it found.

    When two calls overlap, the later one finds the solver's own handler and leaves that in place for good. So the
    handler from before the first call is put back after the last. Python's `signal` works only on the main thread.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running = 0
        self._handler = None
        self._get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
        self._set = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("PyOS_setsig", ctypes.pythonapi))

    def __enter__(self) -> None:
        with self._lock:
            if not self._running:
                self._handler = self._get(signal.SIGINT)
            self._running += 1

    def __exit__(self, *raised: object) -> None:
        with self._lock:
            self._running -= 1
            if not self._running:
                self._set(signal.SIGINT, self._handler)


def run_stoppable(work: Callable[[], Solution], stop: Callable[[], object], halt: threading.Event | None) -> Solution:
    """Run `work` on a thread of its own, and call `stop` on Ctrl-C. Python sees Ctrl-C only on a free main thread.

    Inside its heuristics a solver can go a minute without checking whether to stop. If it does not react to `stop`
    soon, it is left to wind down on its thread, and the result is ABANDONED. A caller that is not on the main
    thread is interrupted by setting `halt`.
    """
    pool = ThreadPoolExecutor(1)
    running = pool.submit(work)
    pool.shutdown(wait=False)
    try:
        while not running.done():
            wait([running], timeout=0.2)
            if halt is not None and halt.is_set():
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        stop()
        wait([running], timeout=_GRACE_SECONDS)
    return running.result() if running.done() else ABANDONED
