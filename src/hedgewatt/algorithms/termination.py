"""Why a search ends before it has its answer, and how that is passed on."""

from hedgewatt.plans.plan import Plan
from hedgewatt.solvers.protocol import INTERRUPTED, OUT_OF_TIME, Solution


class SolveError(Exception):
    """One of the solves of a search ended in a way that the search cannot go on from."""

    def __init__(self, what: str, solution: Solution) -> None:
        super().__init__(what, solution)
        self.what, self.solution = what, solution

    @property
    def reason(self) -> str:
        if (reason := self.solution.reason) in (INTERRUPTED, OUT_OF_TIME):
            return reason
        if self.solution.status == "unbounded":
            return "signs that the objective can improve without end"
        return f"trouble in {self.what}: {reason or f'it is {self.solution.status}'}"


def require_optimal(what: str, found: Solution) -> Solution:
    if found.status != "optimal":
        raise SolveError(what, found)
    return found


def stopped_by(reason: str) -> str:
    return f"Stopped by {reason}; the plan is the best found so far."


def was_interrupted(plan: Plan) -> bool:
    """A solve keeps its best plan at Ctrl-C, so a search that it is one step of must ask."""
    return stopped_by(INTERRUPTED) in plan.warnings
