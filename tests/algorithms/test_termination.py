import math

import pytest

from hedgewatt.algorithms.termination import Incumbent, SolveError
from hedgewatt.solvers.protocol import Failure, Solution, Stop


def searched(error, *candidates, bound=-math.inf):
    incumbent = Incumbent(tolerance=0.01)
    with incumbent.searching():
        incumbent.raise_bound(bound)
        incumbent.raise_bound(-math.inf)
        for name, objective in candidates:
            incumbent.offer(name, objective)
        raise error
    return incumbent


@pytest.mark.parametrize(
    ("error", "reason", "without"),
    [
        (KeyboardInterrupt(), Stop.INTERRUPTED, "no-plan"),
        (SolveError("the master", Solution("no-plan", reason=Stop.TIME_LIMIT)), Stop.TIME_LIMIT, "no-plan"),
        (SolveError("the master", Solution("unbounded")), Stop.UNBOUNDED, "failed"),
        (SolveError("the master", "Ctrl-C"), Failure("trouble in the master: Ctrl-C"), "failed"),
    ],
)
def test_a_stopped_search_keeps_its_best_candidate_and_bound(error, reason, without):
    incumbent = searched(error, ("first", 12), ("second", 10), ("third", 11), bound=9)
    solution = incumbent.solution()
    assert (incumbent.best, incumbent.gap) == ("second", pytest.approx(0.1))
    assert (solution.status, solution.objective, solution.bound, solution.reason) == ("feasible", 10, 9, reason)
    assert searched(error).solution().status == without
    assert searched(error, ("close", 10), bound=9.95).solution().status == "optimal"


def test_a_fault_in_the_code_is_no_reason_to_stop():
    with pytest.raises(ZeroDivisionError):
        searched(ZeroDivisionError())
