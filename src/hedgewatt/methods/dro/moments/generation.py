"""What the exact methods for moment sets share: judging today's decisions, and making the plan at the end."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedgewatt.algorithms.extensive.diagnosis import without_plan
from hedgewatt.algorithms.results import plan_of, progress_callback
from hedgewatt.algorithms.risk import CVaR
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.arrays import Floats
from hedgewatt.labels import SCENARIO
from hedgewatt.methods.dro.finite import with_worst
from hedgewatt.methods.dro.moments.requirements import with_risk
from hedgewatt.methods.dro.moments.separation import Sides, passing
from hedgewatt.methods.dro.moments.support import WhitenedSupport
from hedgewatt.methods.dro.moments.value_function import Majorant, Responses
from hedgewatt.plans.plan import Decisions, Diagnosis, Guarantee, Plan
from hedgewatt.plans.sheets import Sheet
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Limits, Reason, Solution, Stop, relative_gap
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.joint import Outcomes

FINEST = 4e-6
"""The proof cannot tell smaller gaps from its solver's tolerances."""

_BROKEN = 1e-5
"""By how much, as a share of the largest side, a row must be broken for a point to have no recourse."""

_UNPROVED = (
    "Local search finds no worse distribution for this plan, but the exact search did not finish. "
    "Its worst mean may be worse than the objective. Raise proof_seconds to search longer."
)
_UNFINISHED = (
    "The search for this plan's worst distribution did not finish, so the objective is an estimate, "
    "and some outcome may have no recourse."
)


@dataclass(frozen=True, eq=False)
class Judged:
    """`objective` is at least the worst mean of `today`: for certain if it is `proved`, and else as far as is known."""

    today: Floats
    objective: float
    points: Floats
    probabilities: Floats
    proved: bool = False
    settled: bool = False
    """Whether local search has nothing more to add."""


class Generation(ABC):
    """A search that adds the points it needs. Whatever ends it, it holds the best plan so far and a valid bound."""

    algorithm: str

    def __init__(
        self, program: Program, space: WhitenedSupport, risk: CVaR | None, settings: Settings, limits: Limits
    ) -> None:
        self.original, self.space, self.risk, self.settings = program, space, risk, settings
        self.program, self.limits = with_risk(program, risk), limits.for_search()
        self.responses = Responses(self.program, space, settings.solver)
        self.gap, self.rng = max(limits.gap, FINEST), np.random.default_rng(limits.seed)
        self.best: Judged | None = None
        self.bound, self._watch = -math.inf, progress_callback(program)
        self._safe: set[bytes] = set()

    @abstractmethod
    def _search(self) -> Plan | None:
        """A plan is returned only to say why there is none."""

    @abstractmethod
    def _worst(self, best: Judged, responses: Responses, today: Floats) -> tuple[Floats, Floats]:
        """The points and probabilities of the worst distribution, for the program as the user gave it."""

    @property
    def _guarantee(self) -> Guarantee:
        return "exact"

    def solve(self) -> Plan:
        reason: Reason | None = None
        try:
            if (failure := self._search()) is not None:
                return replace(failure, algorithm=self.algorithm, guarantee="exact", _program=self.original)
        except KeyboardInterrupt:
            reason = Stop.INTERRUPTED
        except SolveError as error:
            reason = error.reason
        if self.best is None:
            found = Solution("no-plan" if not self.limits.seconds_left else "failed", bound=self.bound, reason=reason)
            blank = Plan(status=found.status, guarantee="exact", algorithm=self.algorithm, _program=self.original)
            return without_plan(blank, found, lambda: Diagnosis(str(reason)))
        return self._plan(self.best, reason)

    def closed(self, objective: float) -> bool:
        return relative_gap(objective, self.bound) <= self.gap or objective - self.bound <= 10 * FINEST

    def margin(self, value: float, gap: float | None = None) -> float:
        """A share of the gap, in the units of the cost."""
        return max((gap or self.gap) * abs(value), 10 * FINEST) / 8

    def keep(self, judged: Judged) -> None:
        """A later verdict on the same decisions replaces an earlier one, and a settled one beats an estimate."""
        best = self.best
        same = best is None or np.array_equal(best.today, judged.today)
        if best is None or same or (not judged.settled, judged.objective) < (not best.settled, best.objective):
            self.best = judged
        self.tell()

    def tell(self, bound: float = -math.inf) -> None:
        self.bound = max(self.bound, bound)
        self._watch(math.inf if self.best is None else self.best.objective, self.bound)

    def breaking(self, today: Floats, limits: Limits) -> Floats | None:
        """A point of the support without a recourse, or None if it is proved that there is none."""
        if today.tobytes() not in self._safe:
            space, sides = self.space, Sides.of(self.responses, today)
            least, most = sides.steepest(space, limits)
            count = len(least)
            falls, rises = (
                np.isinf(least) & np.isfinite(space.below[:count]),
                np.isinf(most) & np.isfinite(space.above[:count]),
            )
            if falls.any() or rises.any():
                flat = Majorant(0, np.zeros(space.size), np.zeros((space.size, space.size)))
                margin = _BROKEN * max(float(np.abs(sides.side).max(initial=0)) / 100, 1)
                point = passing(Sides.of(self.responses, today, elastic=True), space, flat, margin, limits)
                if point is not None and np.isnan(self.responses.at(today, point[None], limits).costs[0]):
                    return point
            self._safe.add(today.tobytes())
        return None

    def proof(self, today: Floats, ceiling: Majorant, margin: float, limits: Limits) -> Floats | float:
        """A point without a recourse or above the ceiling; or else a margin by which no cost passes it."""
        if (point := self.breaking(today, limits)) is not None:
            return point
        height, slopes = self.responses.direct(today)
        rest = Majorant(ceiling.height - height, ceiling.slopes - slopes, ceiling.curvature)
        while (point := passing(Sides.of(self.responses, today), self.space, rest, margin, limits)) is not None:
            excess = self.responses.at(today, point[None], limits).costs - ceiling.at(point[None])
            if not excess[0] <= margin / 2:
                return point
            margin *= 2  # the search mistook its own rounding for a cost
        return margin

    def outcomes(self, points: Floats, probabilities: Floats) -> Outcomes:
        knowledge, labels = self.original.knowledge, pd.RangeIndex(1, len(points) + 1, name=SCENARIO)
        values = np.clip(self.space.outcomes(points), knowledge.gather("lower"), knowledge.gather("upper"))
        return Outcomes(values, probabilities, labels, "the worst distribution")

    def _plan(self, best: Judged, reason: Reason | None) -> Plan:
        program, responses = self.original, Responses(self.original, self.space, self.settings.solver)
        today = best.today[: int((~program.recourse).sum())]
        points, chances = self._worst(best, responses, today)
        order = np.argsort(-chances, kind="stable")[: int((chances > 1e-12).sum())]
        pieces, later = responses.solved(today, points[order], Limits())
        worst = self.outcomes(pieces.points, chances[order] / chances[order].sum())

        self.bound = min(self.bound, best.objective)
        done = best.settled and relative_gap(best.objective, self.bound) <= max(self.gap, 5 * FINEST)
        done = done or (best.settled and self.closed(best.objective))
        reason = reason or Stop.TOLERANCES
        found = Solution("optimal" if done else "feasible", None, best.objective, self.bound, reason=reason)
        guarantee = self._guarantee if best.proved else "heuristic"
        plan = Plan(status=found.status, guarantee=guarantee, algorithm=self.algorithm, _program=program)
        plan = plan_of(plan, found, Decisions(today + 0.0, worst, later + 0.0, None), unpriced=None)
        plan = with_worst(plan, worst, worst.probabilities, program.sign * pieces.costs, {})
        tables = {
            f"worst {block.name}": Sheet.of(block.labelled(worst.values[:, block.span], worst.labels))
            for block in program.parameters
        }
        plan = replace(plan, _tables={**plan._tables, **tables})._with_facts(points=len(order))
        return plan if best.proved else plan._noted(_UNPROVED if best.settled else _UNFINISHED)
