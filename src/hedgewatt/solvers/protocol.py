"""How every solver is asked and what it gives back: one vocabulary for limits, statuses and gaps."""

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
"""`optimal` is within the gap asked for. `feasible` and `no-plan` stopped early, with and without a solution."""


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

FROM_OUTSIDE = (Stop.INTERRUPTED, Stop.TIME_LIMIT)
"""The reasons that say nothing against the problem or the algorithm."""

NEARLY_WHOLE = "integers that are only nearly whole, which very large coefficients cause"


ProgressCallback: TypeAlias = Callable[[float, float], None]
"""Told the best objective and the bound from time to time. Either may be infinite."""


def no_progress(objective: float, bound: float) -> None:
    """The ProgressCallback of a solve that is only a step."""


Lazy: TypeAlias = Callable[[Floats], Rows | None]
"""Shown each solution that a search would accept. It returns rows that cut the solution off, or None to accept."""


@dataclass(frozen=True)
class Limits:
    """`deadline` is on the clock of time.monotonic, so that several solves can share it."""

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
        """Another machine has another clock, so it is sent the time that is left."""
        return _from_now, (self.gap, self.seconds_left, self.seed, self.threads)

    def within(self, seconds: float) -> "Limits":
        return replace(self, deadline=min(self.deadline, time.monotonic() + seconds))

    def for_search(self) -> "Limits":
        """Most of the time that is left. The rest is kept for the prices and the later decisions."""
        return self.within(0.95 * self.seconds_left)


def _from_now(gap: float, seconds: float, seed: int, threads: int) -> Limits:
    return Limits(gap, time.monotonic() + seconds, seed, threads)


@dataclass(frozen=True, eq=False)
class Solution:
    """A dual is the rise of the objective per unit rise of its row's bounds. Integer problems have none."""

    status: Status
    values: Floats | None = None
    objective: float = math.inf
    bound: float = -math.inf
    duals: Floats | None = None
    reason: Reason | None = None
    """Why the solver stopped early or failed."""
    cone_duals: tuple[Floats, ...] = ()
    """For each Cone, a point of the same cone, laid out like its offset."""
    in_doubt: bool = False
    """Whether it ended because no answer passed its checks. `reason` then has the first fault."""


@dataclass(frozen=True, eq=False)
class Conflict:
    """Rows that cannot hold together, given the lower and upper bounds of some columns."""

    rows: Ints
    at_lower: Ints
    at_upper: Ints


def relative_gap(objective: float, bound: float) -> float:
    """(objective - bound) / |objective|. A difference that is only noise counts as none, so zero can be optimal."""
    if not math.isfinite(objective - bound):
        return math.inf
    if objective - bound <= 1e-9:
        return 0.0
    return (objective - bound) / max(abs(objective), 1e-6)


class Instance(Protocol):
    """A problem held by a solver, to be changed and solved again from where it stood."""

    def solve(self, limits: Limits) -> Solution:
        """A short solve on the calling thread."""

    def search(self, limits: Limits, watch: ProgressCallback = no_progress, lazy: Lazy | None = None) -> Solution:
        """A long solve that reports as it goes and, on Ctrl-C, stops with what it has. The instance is then spent.

        Only a solver with that feature takes `lazy`, and only for an integer problem.
        """

    def suggest(self, values: Floats) -> None:
        """A solution for the next solve of an integer problem to start from."""

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None: ...

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None: ...

    def set_costs(self, columns: Ints, costs: Floats) -> None: ...

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None: ...

    def add_rows(self, rows: Rows) -> None: ...

    def delete_rows(self, rows: Ints) -> None:
        """`rows` are in rising order. The others keep theirs."""

    def basis(self) -> Any:
        """Where the last solve of a continuous problem ended, in the solver's own form."""

    def start_from(self, basis: Any) -> None: ...

    def basic(self) -> Bools:
        """After an optimal solve of a continuous problem: which columns, then which rows, are in the basis."""

    def conflict(self, limits: Limits) -> Conflict | None:
        """For a continuous problem: rows that make it infeasible, if it is and they are found in time."""
