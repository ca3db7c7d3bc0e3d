"""The rolling-horizon method: the sliding counterparts of Guigues (2009), section 4.1, for any method.

At each step t, with the decisions x of the earlier steps fixed and the observed parameters known:

    solve what remains by the inner method, given the observations;   keep x_t and discard the rest.

Only the first solve is made here. `evaluation/policies/rolling.py` makes the others, outcome by outcome.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from hedgewatt.arrays import Bools
from hedgewatt.errors import InputError, counted, located
from hedgewatt.methods.base import Method, Route
from hedgewatt.methods.catalogue import method_from
from hedgewatt.methods.rolling.serialise import holds_tables, method_to_data
from hedgewatt.methods.rolling.steps import steps_of
from hedgewatt.options import construct
from hedgewatt.plans.plan import Guarantee, Plan
from hedgewatt.plans.rolling import RollingPolicy
from hedgewatt.program.anticipation import is_anticipative
from hedgewatt.program.program import Program
from hedgewatt.program.remainder import is_deterministic, remainder
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.distributions import Discrete
from hedgewatt.uncertainty.joint import Outcomes


@dataclass(frozen=True)
class Rolling(Method):
    """A rolling horizon: solve again at every step on what remains, and keep only that step's decisions.

    The plan's objective and recourse decisions are those of the first solve. The other solves are made when the plan
    is evaluated, one for each step of each outcome, given what has been observed by then.

    Args:
        each: The method that solves each step. It cannot be a rolling one itself.
        along: The dimension of time. By default it is found from what the variables observe, which rarely fails.

    Example:
        Gas costs 2 ahead and 5 on the spot market, and the demand is 10 or 20. The first solve buys the expected
        demand of 15 ahead. The second buys the missing 5 in half of the outcomes.

        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Scenarios([10, 20]), name="demand")
        >>> ahead = m.add_variables(lower=0, name="ahead")
        >>> spot = m.add_variables(lower=0, name="spot", observes=demand)
        >>> _ = m.add_constraints(ahead + spot >= demand, name="cover")
        >>> _ = m.add_objective(2 * ahead + 5 * spot)
        >>> plan = hw.solve(m, hw.Rolling(hw.Deterministic()))
        >>> round(plan.objective, 2), round(plan.evaluate().mean, 2)
        (30.0, 42.5)
    """

    each: Method
    _: KW_ONLY
    along: str | None = None

    kind = "rolling"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.each, Rolling):
            raise InputError("each is a rolling method itself. Give the method that solves each step.")

    @classmethod
    def _from_table(cls, table: Mapping[str, Any]) -> Self:
        keys = dict(table)
        if "each" in keys:
            each = {"method": keys["each"]} if isinstance(keys["each"], str) else keys["each"]
            if not isinstance(each, Mapping):
                raise InputError(f'each is {each!r}. Write a table such as {{ method = "deterministic" }}.')
            with located("each"):
                keys["each"] = method_from(each)
        return construct(cls, keys)

    def _prepare(self, program: Program, settings: Settings) -> Route:
        first = self.each._prepare(program, settings)
        policy = self._policy(program)
        describe = partial(self._describe, first, policy, program, settings)
        return Route(describe, partial(_solve, first, policy), first.formulate)

    def _describe(self, first: Route, policy: RollingPolicy, program: Program, settings: Settings) -> str:
        """Describe the first solve, and check on the mean outcome that the method can take the second one too."""
        size = first.describe()
        first_stage = np.clip(0.0, program.lower, program.upper)
        observed = policy.sees.mask(1)
        rest = remainder(program, policy.steps == 0, first_stage, observed, program.knowledge.mean, policy.trees)
        if not is_deterministic(rest):
            with located("After the first step"):
                self.each._for_later_steps()._prepare(rest, settings).describe()
        return f"{size}; then {counted(len(policy.sees) - 1, 'more solve')} for each outcome evaluated"

    def _must_hold(self, program: Program) -> Bools:
        return self.each._must_hold(program)

    def _policy(self, program: Program) -> RollingPolicy:
        method = method_to_data(self.each._for_later_steps())  # saved cuts belong to the first solve alone
        steps, sets = steps_of(program, self.along)
        by_step = replace(program, observes=steps.clip(min=0), information=sets)
        # A method's own tables are over all the scenarios, so none of those may go.
        return RollingPolicy(method, steps, sets, () if holds_tables(method) else _scenario_trees(by_step))


def _solve(first: Route, policy: RollingPolicy, limits: Limits) -> Plan:
    """Make the first solve, and attach the policy that makes the others."""
    plan = first.solve(limits)
    plan = replace(plan, algorithm=f"rolling {plan.algorithm}")
    if not plan.has_decisions:
        return plan
    facts = {**plan.facts, "guarantee of today's solve": plan.guarantee, "later solves": len(policy.sees) - 1}
    guarantee: Guarantee = "optimistic" if plan.guarantee == "optimistic" else "heuristic"
    return replace(plan, guarantee=guarantee, facts=facts, _policy=policy)


def _scenario_trees(program: Program) -> tuple[str | None, ...]:
    """The groups whose scenarios form a tree: they share their histories, so that no step can tell its future."""
    groups = []
    for factor in program.knowledge.factors:
        if isinstance(dist := factor.distribution, Discrete) and not dist.parts.any():
            values = np.zeros((len(dist.labels), program.parameters.size))
            values[:, factor.entries] = dist.values
            if not is_anticipative(program, Outcomes(values, dist.probabilities, dist.labels, "")):
                groups.append(dist.group)
    return tuple(groups)
