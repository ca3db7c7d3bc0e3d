"""The interface of every solver: the limits that a solve takes, the solution that it returns, and `Instance`."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, Literal, Protocol, TypeAlias

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.solvers.problem import Rows

Status: TypeAlias = Literal["optimal", "feasible", "no-plan", "infeasible", "unbounded", "failed"]
"""How a solve ended.

`optimal` means within the requested gap. `feasible` and `no-plan` mean stopped early, with and without a solution.
"""


class Stop(Enum):
    """Why a solve ended. Code tests the member, and the value completes "Stopped by ..." for the user."""

    INTERRUPTED = "Ctrl-C"
    TIME_LIMIT = "the time limit"
    ITERATION_LIMIT = "the iteration limit"
    GAP = "the gap"
    STATISTICAL_GAP = "the statistical gap"
    BOUND_STALLED = "a stalled bound"
    CHECKPOINT = "a checkpoint"
    INTEGRATION_ERROR = "the error in measuring the probability"
    TOLERANCES = "the tolerances of the solvers"
    UNBOUNDED = "signs that the objective can improve without end"

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True)
class Failure:
    """The reason of a solve that went wrong. No code reads its message."""

    message: str

    def __str__(self) -> str:
        return self.message


Reason: TypeAlias = Stop | Failure

EXTERNAL_STOPS = (Stop.INTERRUPTED, Stop.TIME_LIMIT)
"""The reasons that say nothing against the problem or the algorithm."""

NEARLY_INTEGER = "integer variables that are only nearly integer, which very large coefficients cause"


ProgressCallback: TypeAlias = Callable[[float, float], None]
"""A function that a search calls from time to time with its best objective and its bound. Either may be infinite."""


def no_progress(objective: float, bound: float) -> None:
    """Ignore progress, as suits a solve that is only one step of an algorithm."""


Lazy: TypeAlias = Callable[[Floats], Rows | None]
"""A lazy constraint callback, called with each solution that branch and bound would accept.

It returns constraints that cut the solution off, or None to accept it.
"""


@dataclass(frozen=True)
class Limits:
    """The relative gap, deadline, random seed and number of threads of a solve.

    `deadline` is on the clock of time.monotonic, so that several solves can share it.
    """

    gap: float = 1e-4
    deadline: float = math.inf
    seed: int = 0
    threads: int = 1
    stop: threading.Event | None = None
    """Once it is set, no time is left."""

    @property
    def seconds_left(self) -> float:
        return 0.0 if self.stop and self.stop.is_set() else max(self.deadline - time.monotonic(), 0.0)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the time that is left in place of the deadline, because another machine has another clock."""
        return _from_now, (self.gap, self.seconds_left, self.seed, self.threads)

    def within(self, seconds: float) -> "Limits":
        """Return these limits with a deadline at most `seconds` from now."""
        return replace(self, deadline=min(self.deadline, time.monotonic() + seconds))

    def for_search(self) -> "Limits":
        """Return limits with most of the time that is left. The rest is kept for the duals and the recourse."""
        return self.within(0.95 * self.seconds_left)


def _from_now(gap: float, seconds: float, seed: int, threads: int) -> Limits:
    return Limits(gap, time.monotonic() + seconds, seed, threads)


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of one solve.

    A dual is the rise of the objective per unit rise of its constraint's bounds. Integer problems have no duals.
    """

    status: Status
    values: Floats | None = None
    objective: float = math.inf
    bound: float = -math.inf
    duals: Floats | None = None
    reason: Reason | None = None
    """Why the solver stopped early or failed."""
    cone_duals: tuple[Floats, ...] = ()
    """The dual of each Cone: a point of the same cone, laid out like its offset."""
    unverified: bool = False
    """Whether no attempt passed verification. `reason` then describes the first fault."""

    @classmethod
    def failed(cls, message: str) -> "Solution":
        return cls("failed", reason=Failure(message))


@dataclass(frozen=True, eq=False)
class Conflict:
    """An infeasible subsystem: constraints that cannot hold together with some variables' lower and upper bounds."""

    rows: Ints
    at_lower: Ints
    at_upper: Ints


def relative_gap(objective: float, bound: float) -> float:
    """Return (objective - bound) / |objective|.

    A difference that is only rounding error counts as no gap, so that an objective of zero can be optimal.
    """
    if not math.isfinite(objective - bound):
        return math.inf
    if objective - bound <= 1e-9:
        return 0.0
    return (objective - bound) / max(abs(objective), 1e-6)


class Instance(Protocol):
    """A problem loaded into a solver, which can be modified and solved again from a warm start."""

    def solve(self, limits: Limits) -> Solution:
        """Solve on the calling thread. This is meant for short solves."""

    def search(self, limits: Limits, progress: ProgressCallback = no_progress, lazy: Lazy | None = None) -> Solution:
        """Run a long solve that reports its progress and, on Ctrl-C, returns its incumbent.

        The instance cannot be used afterwards. `lazy` needs an integer problem and a solver with the feature "lazy".
        """

    def set_mip_start(self, values: Floats) -> None:
        """Give the next solve of an integer problem a solution to start from (a MIP start)."""

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None: ...

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None: ...

    def set_costs(self, columns: Ints, costs: Floats) -> None: ...

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None: ...

    def add_rows(self, rows: Rows) -> None: ...

    def delete_rows(self, rows: Ints) -> None:
        """Delete `rows`, which must be in ascending order. The remaining rows keep their order."""

    def basis(self) -> Any:
        """Return the simplex basis of the last solve of a continuous problem, in the solver's own form."""

    def set_basis(self, basis: Any) -> None:
        """Warm-start the next solve from a result of `basis`."""

    def basic(self) -> Bools:
        """Return which columns, and then which rows, are basic after an optimal solve of a continuous problem."""

    def conflict(self, limits: Limits) -> Conflict | None:
        """Return an infeasible subsystem of a continuous problem, or None if it is feasible or time runs out."""
