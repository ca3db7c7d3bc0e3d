"""Keeping NumPy's linear algebra to one thread while a plan is solved or evaluated.

After each product its idle threads spin, waiting for the next. Between small solves they never come to rest, and so
take the cores from the solvers.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

_lock = threading.Lock()
_limit = ExitStack()
_users: list[None] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread inside the block.

    The limit holds for the whole process, so the first caller to enter sets it, and the last to leave lifts it.
    """
    with _lock:
        if not _users:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limit.close()
