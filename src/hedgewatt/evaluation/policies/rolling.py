"""Simulating a rolling horizon: at each step the method solves the remaining problem, and that step is kept.

A step is given only the entries that it observes, and the decisions that were taken knowing no more than those.
"""

import threading
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hedgewatt.arrays import Bools, Floats
from hedgewatt.errors import warn
from hedgewatt.evaluation.least_violation import UnsolvedError
from hedgewatt.evaluation.policies.lookup import ScenarioLookup
from hedgewatt.evaluation.subproblem import Subproblem
from hedgewatt.methods.base import Method
from hedgewatt.methods.deterministic import Deterministic
from hedgewatt.methods.rolling.serialise import method_from_data
from hedgewatt.methods.units import solve_scaled
from hedgewatt.plans.plan import Plan
from hedgewatt.plans.rolling import RollingPolicy
from hedgewatt.program.program import Program
from hedgewatt.program.remainder import is_deterministic, remainder
from hedgewatt.solvers.settings import Settings

_ROUNDOFF = 1e-12
"""Two outcomes that agree to this share differ by rounding alone."""


@dataclass(frozen=True, eq=False)
class RollingRunner:
    """Solves the remaining problem again with `method`, at each step and for each distinct history."""

    program: Program
    policy: RollingPolicy
    method: Method
    first_stage: Floats
    settings: Settings
    lookup: ScenarioLookup | None
    """The decisions of the first solve, if it was for one scenario."""
    recourse: Literal["replanned"] = "replanned"
    needs_solver: bool = True

    @classmethod
    def of(cls, plan: Plan, policy: RollingPolicy, settings: Settings) -> "RollingRunner":
        settings = replace(settings, workers=1)  # the workers already share out the outcomes
        lookup = ScenarioLookup.of(plan)
        if lookup is not None and len(lookup.scenarios) > 1:
            lookup = None
        return cls(plan._program, policy, method_from_data(policy.method), plan._first_stage(), settings, lookup)

    def simulate(self, outcomes: Floats, stop: threading.Event | None) -> tuple[Floats, float]:
        decisions = np.tile(self.first_stage, (len(outcomes), 1))
        gaps = [0.0]
        for step in range(1, len(self.policy.sees)):
            seen = self.policy.sees.mask(step)
            earlier = np.flatnonzero(self.policy.sees.sums(~seen)[:step] == 0)
            taken, decided = np.isin(self.policy.steps, earlier), self.policy.steps == step
            _, first, history = np.unique(outcomes[:, seen], axis=0, return_index=True, return_inverse=True)
            for number, at in enumerate(first):  # outcomes with the same history share a solve
                try:
                    values, gap = self._replan(taken, decisions[at], seen, outcomes[at], stop)
                except UnsolvedError as error:
                    error.outcome = int(at)
                    raise
                decisions[np.ix_(history.ravel() == number, decided)] = values[decided]
                gaps.append(gap)
        if self.program.auxiliary.any():
            auxiliary = Subproblem(self.program, self.program.auxiliary, self.settings)
            decisions, gap = auxiliary.solve(decisions, outcomes, stop)
            gaps.append(gap)
        return decisions, max(gaps)

    def _replan(
        self, taken: Bools, decisions: Floats, seen: Bools, outcome: Floats, stop: threading.Event | None
    ) -> tuple[Floats, float]:
        """Solve the remaining problem. Return values for at least its first stage, and the gap that was left."""
        rest = remainder(self.program, taken, decisions, seen, outcome, self.policy.trees)
        if self.lookup is not None and self._is_same_scenario(rest, self.lookup.scenarios[0]):
            return self.lookup.decisions(np.zeros(1, dtype=np.int64))[0], 0.0
        if not is_deterministic(rest):
            plan = solve_scaled(self.method, rest, self.settings, replace(self.settings.limits(), stop=stop))
            if stop and stop.is_set():
                raise InterruptedError
            if plan.has_decisions:
                has_gap = plan.status != "optimal" or rest.integer.any()
                return plan._first_stage(), plan.gap if plan.gap and has_gap else 0.0
            warn(
                f"In some steps of a rolling plan, the {self.method.kind} method found no plan for what remained "
                f"(status {plan.status}). Those steps were planned for the mean of what remained."
            )
        solved, gap = Subproblem(rest, ~taken, self.settings).solve(decisions[None], rest.knowledge.mean[None], stop)
        return solved[0], gap

    def _is_same_scenario(self, rest: Program, scenario: Floats) -> bool:
        """Whether solving again would only be for the same scenario, and might find another of its optima.

        Steps that do not see each other's decisions would then each take a piece of a different one.
        """
        if isinstance(self.method, Deterministic) and self.method.at == "forecast":
            return np.allclose(rest.knowledge.at_forecast().values[0], scenario, rtol=_ROUNDOFF, atol=0)
        single_scenario = isinstance(self.method, Deterministic) or self.program.knowledge.count == 1
        return single_scenario and np.allclose(rest.knowledge.mean, scenario, rtol=_ROUNDOFF, atol=0)
