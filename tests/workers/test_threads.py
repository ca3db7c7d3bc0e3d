import threading
from contextlib import ExitStack

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from hedgewatt.workers import open_workers


def test_threads_finish_what_they_hold_before_a_fault_is_raised():
    started, ended = threading.Event(), []
    with open_workers(None, 2) as workers:

        def work(fails):
            if fails:
                started.wait(30)
                raise ZeroDivisionError
            started.set()
            ended.append(workers.stop.wait(30))

        with pytest.raises(ZeroDivisionError):
            list(workers.run(work, [(True,), (False,)]))
        assert (ended, workers.stop.is_set()) == ([True], False)


def test_linear_algebra_keeps_to_one_thread_until_the_last_workers_are_closed():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2, "blas"), ExitStack() as first, ExitStack() as second:
        if (before := threads()) != {2}:
            pytest.skip("this NumPy's linear algebra has no threads that can be set")
        first.enter_context(open_workers(None, 2))
        second.enter_context(open_workers(None, 2))
        first.close()
        assert threads() == {1}
        second.close()
        assert threads() == before
