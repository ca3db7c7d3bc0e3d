"""The sliding counterparts of Guigues (2009), section 4.1, for any method."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from hedgewatt.arrays import Bools
from hedgewatt.errors import InputError, counted, located
from hedgewatt.methods.base import Method, Route
from hedgewatt.methods.catalogue import method_from
from hedgewatt.methods.rolling.serialise import holds_tables, packed
from hedgewatt.methods.rolling.steps import steps_of
from hedgewatt.options import construct
from hedgewatt.plans.plan import Guarantee, Plan
from hedgewatt.plans.rolling import RollingPolicy
from hedgewatt.program.anticipation import is_anticipative
from hedgewatt.program.program import Program
from hedgewatt.program.remainder import is_certain, remainder
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.distributions import Discrete
from hedgewatt.uncertainty.joint import Outcomes


@dataclass(frozen=True)
class Rolling(Method):
    """Solve by `each` today, and again at every step on what remains, given what has been seen.

    The plan's objective and later decisions are those of today's solve. The later solves are made when the plan is
    evaluated. `along` names the dimension of time, for the rare model that does not show it.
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
        return Route(
            partial(self._describe, first, policy, program, settings), partial(_solve, first, policy), first.formulate
        )

    def _describe(self, first: Route, policy: RollingPolicy, program: Program, settings: Settings) -> str:
        size = first.describe()
        mean, today = program.knowledge.mean, np.clip(0.0, program.lower, program.upper)
        rest = remainder(program, policy.steps == 0, today, policy.sees.mask(1), mean, policy.trees)
        if not is_certain(rest):
            with located("After the first step"):
                self._later._prepare(rest, settings).describe()
        return f"{size}; then {counted(len(policy.sees) - 1, 'more solve')} for each outcome evaluated"

    def _must_hold(self, program: Program) -> Bools:
        return self.each._must_hold(program)

    @property
    def _later(self) -> Method:
        """Saved cuts are those of today's problem, so the later solves neither read nor overwrite them."""
        return self.each._without_files()

    def _policy(self, program: Program) -> RollingPolicy:
        method = packed(self._later)
        steps, sees = steps_of(program, self.along)
        shown = replace(program, observes=steps.clip(min=0), information=sees)
        # A method's own tables are over all the scenarios, so none of those may go.
        return RollingPolicy(method, steps, sees, () if holds_tables(method) else _trees(shown))


def _solve(first: Route, policy: RollingPolicy, limits: Limits) -> Plan:
    plan = first.solve(limits)
    plan = replace(plan, algorithm=f"rolling {plan.algorithm}")
    if not plan.has_decisions:
        return plan
    facts = {**plan.facts, "guarantee of today's solve": plan.guarantee, "later solves": len(policy.sees) - 1}
    guarantee: Guarantee = "optimistic" if plan.guarantee == "optimistic" else "heuristic"
    return replace(plan, guarantee=guarantee, facts=facts, _policy=policy)


def _trees(program: Program) -> tuple[str | None, ...]:
    """The groups of scenarios that share their histories."""
    groups = []
    for factor in program.knowledge.factors:
        if isinstance(law := factor.distribution, Discrete) and not law.parts.any():
            values = np.zeros((len(law.labels), program.parameters.size))
            values[:, factor.entries] = law.values
            if not is_anticipative(program, Outcomes(values, law.probabilities, law.labels, "")):
                groups.append(law.group)
    return tuple(groups)
