"""The solver of an evaluation's many small problems, with their limits and a way to stop between them."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits, Solution


@dataclass(frozen=True)
class RecourseSolver:
    """A choice of solver. `new_limits` is called for each solve, since each has a time limit of its own."""

    name: SolverName
    new_limits: Callable[[], Limits]
    stop: threading.Event | None

    def limits(self) -> Limits:
        """Return the limits of a solve that starts now. Raise InterruptedError if `stop` is set."""
        if self.stop and self.stop.is_set():
            raise InterruptedError
        return self.new_limits()

    def solve(self, problem: Problem) -> Solution:
        """Solve a problem from a cold start."""
        return load(problem, self.name).solve(self.limits())
