"""What every solver takes and gives back: one vocabulary for problems, limits, statuses and gaps."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Protocol, TypeAlias

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints, Sparse

Status: TypeAlias = Literal["optimal", "feasible", "no-plan", "infeasible", "unbounded", "failed"]
"""`optimal` is within the gap asked for. `feasible` and `no-plan` stopped early, with and without a solution."""

INTERRUPTED = "Ctrl-C"
"""The `reason` of a solution that the user stopped."""

Feature: TypeAlias = Literal["integer", "second-order", "semidefinite"]

Watch: TypeAlias = Callable[[float, float], None]
"""Told the best objective and the bound from time to time. Either may be infinite."""


@dataclass(frozen=True, eq=False)
class Cone:
    """matrix @ x + offset lies in a cone: its first entry bounds the norm of the rest, or it is the upper
    triangle, by columns, of a positive semidefinite matrix."""

    kind: Literal["second-order", "semidefinite"]
    matrix: Sparse
    offset: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise cost @ x + constant, with row_lower <= matrix @ x <= row_upper and lower <= x <= upper."""

    cost: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    matrix: Sparse
    row_lower: Floats
    row_upper: Floats
    constant: float = 0.0
    cones: tuple[Cone, ...] = ()

    @property
    def features(self) -> frozenset[Feature]:
        integer: list[Feature] = ["integer"] if self.integer.any() else []
        return frozenset([*integer, *(cone.kind for cone in self.cones)])

    def holds_at(self, values: Floats, tolerance: float) -> bool:
        activity = np.asarray(self.matrix @ values)
        slack = tolerance * (1 + np.asarray(abs(self.matrix) @ np.abs(values)))
        return bool(((activity >= self.row_lower - slack) & (activity <= self.row_upper + slack)).all())

    def relaxed(self) -> "Problem":
        return replace(self, integer=np.zeros_like(self.integer))

    def with_integers_at(self, values: Floats) -> "Problem":
        whole = np.round(values)
        lower, upper = np.where(self.integer, whole, self.lower), np.where(self.integer, whole, self.upper)
        return replace(self.relaxed(), lower=lower, upper=upper)


@dataclass(frozen=True)
class Limits:
    """`deadline` is on the clock of time.monotonic, so that several solves can share it."""

    gap: float = 1e-4
    deadline: float = math.inf
    seed: int = 0
    threads: int = 1

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    def within(self, seconds: float) -> "Limits":
        return replace(self, deadline=min(self.deadline, time.monotonic() + seconds))


@dataclass(frozen=True, eq=False)
class Solution:
    """A dual is the rise of the objective per unit rise of its row's bounds. Integer problems have none."""

    status: Status
    values: Floats | None = None
    objective: float = math.inf
    bound: float = -math.inf
    duals: Floats | None = None
    reason: str = ""
    """Why the solver stopped early or failed."""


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

    def search(self, limits: Limits, watch: Watch) -> Solution:
        """A long solve that reports as it goes and, on Ctrl-C, stops with what it has. The instance is then spent."""

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None: ...

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None: ...

    def set_costs(self, columns: Ints, costs: Floats) -> None: ...

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None: ...

    def conflict(self, limits: Limits) -> Conflict | None:
        """For a continuous problem: rows that make it infeasible, if it is and they are found in time."""


@dataclass(frozen=True)
class Solver:
    name: str
    features: frozenset[Feature]
    load: Callable[[Problem], Instance]
