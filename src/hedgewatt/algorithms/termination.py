"""When a search ends, why, and what it then has: its incumbent and its bound."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Generic, TypeVar

from hedgewatt.arrays import Floats
from hedgewatt.plans.plan import Plan
from hedgewatt.solvers.protocol import (
    EXTERNAL_STOPS,
    Failure,
    ProgressCallback,
    Reason,
    Solution,
    Stop,
    no_progress,
    relative_gap,
)

Candidate = TypeVar("Candidate")


class SolveError(Exception):
    """A step of a search ended in a way that the search cannot go on from.

    `what` names the step, such as "the master". `ending` is its solution, or else says what went wrong.
    """

    def __init__(self, what: str, ending: Solution | str) -> None:
        super().__init__(what, ending)
        self.what = what
        self.solution = Solution.failed(ending) if isinstance(ending, str) else ending

    @property
    def reason(self) -> Reason:
        """Why the whole search stops."""
        reason = self.solution.reason
        if reason is not None and reason in EXTERNAL_STOPS:
            return reason
        if self.solution.status == "unbounded":
            return Stop.UNBOUNDED
        return Failure(f"trouble in {self.what}: {reason or f'it is {self.solution.status}'}")


def require_optimal(what: str, solution: Solution) -> Solution:
    if solution.status != "optimal":
        raise SolveError(what, solution)
    return solution


@dataclass(eq=False)
class Incumbent(Generic[Candidate]):
    """The best candidate of a minimisation, its objective, the greatest lower bound, and why the search stopped.

    They belong together at every moment, so a search that is stopped anywhere has a plan with a valid gap.
    """

    tolerance: float
    """The relative gap at which the search is done."""
    progress: ProgressCallback = no_progress
    noise: float = 0.0
    """An absolute gap that counts as none."""
    best: Candidate | None = None
    objective: float = math.inf
    bound: float = -math.inf
    reason: Reason | None = None

    @property
    def gap(self) -> float:
        return relative_gap(self.objective, self.bound)

    @property
    def converged(self) -> bool:
        return self.closes_gap(self.objective)

    def closes_gap(self, objective: float) -> bool:
        """Whether a candidate with this objective would end the search."""
        return relative_gap(objective, self.bound) <= self.tolerance or objective - self.bound <= self.noise

    def offer(self, candidate: Candidate, objective: float) -> None:
        """Keep the candidate if it is better than the best."""
        if objective < self.objective:
            self.accept(candidate, objective)

    def accept(self, candidate: Candidate, objective: float) -> None:
        """Keep the candidate, for a search that has its own order of merit."""
        self.best, self.objective = candidate, objective
        self.progress(objective, self.bound)

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, bound)
        self.progress(self.objective, self.bound)

    @contextmanager
    def searching(self) -> Iterator[None]:
        """Ctrl-C, or a step that fails, ends the block and becomes the `reason`."""
        try:
            yield
        except KeyboardInterrupt:
            self.reason = Stop.INTERRUPTED
        except SolveError as error:
            self.reason = error.reason

    def solution(self, values: Floats | None = None) -> Solution:
        """The outcome of the search. `values` are those of the best candidate."""
        if self.best is None:
            if self.bound == math.inf:
                return Solution("infeasible", bound=self.bound)
            unfinished = self.reason is None or self.reason in EXTERNAL_STOPS
            return Solution("no-plan" if unfinished else "failed", bound=self.bound, reason=self.reason)
        bound = min(self.bound, self.objective)
        if self.converged or self.reason is None:
            return Solution("optimal", values, self.objective, bound)
        return Solution("feasible", values, self.objective, bound, reason=self.reason)


def stopped_by(reason: Reason | None) -> str:
    return f"Stopped by {reason or Stop.TOLERANCES}; the plan is the best found so far."


def was_interrupted(plan: Plan) -> bool:
    """A solve keeps its best plan at Ctrl-C, so a search that it is one step of must ask."""
    return plan._stop is Stop.INTERRUPTED
