"""Carrying out a rolling plan: at each step its method solves what remains, and that step's decisions are kept.

A step is given only the entries that it is shown, and the decisions that were taken knowing no more than those.
"""

import threading
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hedgewatt.arrays import Bools, Floats
from hedgewatt.errors import warn
from hedgewatt.evaluation.nonlinear import UnsolvedError
from hedgewatt.evaluation.policies.lookup import Planned
from hedgewatt.evaluation.subproblem import Subproblem
from hedgewatt.methods.base import Method
from hedgewatt.methods.deterministic import Deterministic
from hedgewatt.methods.rolling.serialise import unpacked
from hedgewatt.methods.units import solve_scaled
from hedgewatt.plans.plan import Plan
from hedgewatt.plans.rolling import RollingPolicy
from hedgewatt.program.program import Program
from hedgewatt.program.remainder import is_certain, remainder
from hedgewatt.solvers.settings import Settings

_SAME = 1e-12
"""Two outcomes that agree to this share differ by rounding alone."""


@dataclass(frozen=True, eq=False)
class Replanned:
    program: Program
    policy: RollingPolicy
    method: Method
    today: Floats
    settings: Settings
    planned: Planned | None
    """Today's solve, if it was for one scenario."""
    recourse: Literal["replanned"] = "replanned"
    solves: bool = True

    def carry_out(self, outcomes: Floats, stop: threading.Event | None) -> tuple[Floats, float]:
        decisions, gaps = np.tile(self.today, (len(outcomes), 1)), [0.0]
        steps, sees = self.policy.steps, self.policy.sees
        for step in range(1, len(sees)):
            seen = sees.mask(step)
            earlier = np.flatnonzero(sees.sums(~seen)[:step] == 0)
            taken, decided = np.isin(steps, earlier), steps == step
            _, first, history = np.unique(outcomes[:, seen], axis=0, return_index=True, return_inverse=True)
            for number, at in enumerate(first):  # outcomes that look alike so far share a solve
                try:
                    values, gap = self._replan(taken, decisions[at], seen, outcomes[at], stop)
                except UnsolvedError as error:
                    error.outcome = int(at)
                    raise
                decisions[np.ix_(history.ravel() == number, decided)] = values[decided]
                gaps.append(gap)
        if self.program.auxiliary.any():
            books = Subproblem(self.program, self.program.auxiliary, self.settings)
            decisions, gap = books.solve(decisions, outcomes, stop)
            gaps.append(gap)
        return decisions, max(gaps)

    def _replan(
        self, taken: Bools, decisions: Floats, seen: Bools, outcome: Floats, stop: threading.Event | None
    ) -> tuple[Floats, float]:
        """Values for at least the columns that have nothing more to wait for, and the gap that was left."""
        rest = remainder(self.program, taken, decisions, seen, outcome, self.policy.trees)
        if self.planned is not None and self._goes_to_plan(rest, self.planned.scenarios[0]):
            return self.planned.decisions(np.zeros(1, dtype=np.int64))[0], 0.0
        if not is_certain(rest):
            plan = solve_scaled(self.method, rest, self.settings, replace(self.settings.limits(), stop=stop))
            if stop and stop.is_set():
                raise InterruptedError
            if plan.has_decisions:
                return plan._first_stage(), (plan.gap or 0.0) if plan.status != "optimal" or rest.integer.any() else 0.0
            warn(
                f"In some steps of a rolling plan, the {self.method.kind} method found no plan for what remained "
                f"(status {plan.status}). Those steps were planned for the mean of what remained."
            )
        solved, gap = Subproblem(rest, ~taken, self.settings).solve(decisions[None], rest.knowledge.mean[None], stop)
        return solved[0], gap

    def _goes_to_plan(self, rest: Program, scenario: Floats) -> bool:
        """Whether solving again would only be for the same scenario, and might find another of its optima.

        Steps that do not see each other's decisions would then each take a piece of a different one.
        """
        knowledge = rest.knowledge
        if isinstance(self.method, Deterministic) and self.method.at == "forecast":
            return np.allclose(knowledge.at_forecast().values[0], scenario, rtol=_SAME, atol=0)
        for_one = isinstance(self.method, Deterministic) or self.program.knowledge.count == 1
        return for_one and np.allclose(knowledge.mean, scenario, rtol=_SAME, atol=0)


def replanned(plan: Plan, policy: RollingPolicy, settings: Settings) -> Replanned:
    """The outcomes are shared among the workers, so each solve keeps to one."""
    alone = replace(settings, workers=1, scheduler=None)
    planned = Planned.of(plan)
    if planned is not None and len(planned.scenarios) > 1:
        planned = None
    return Replanned(plan._program, policy, unpacked(policy.method), plan._first_stage(), alone, planned)
