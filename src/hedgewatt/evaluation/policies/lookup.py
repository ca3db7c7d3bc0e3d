"""Looking up the recourse decisions that a plan holds for its own scenarios."""

from dataclasses import dataclass, replace

from hedgewatt.arrays import Bools, Floats, Ints, find_rows
from hedgewatt.plans.plan import Plan


@dataclass(frozen=True, eq=False)
class ScenarioLookup:
    """The parameter values of a plan's scenarios, and a copy of the plan with only what a worker must be sent."""

    scenarios: Floats
    plan: Plan

    @classmethod
    def of(cls, plan: Plan) -> "ScenarioLookup | None":
        """Build the lookup, or return None if the plan keeps no table of recourse decisions."""
        decided = plan._require_decisions()
        if decided.scenarios is None or decided.later is None:
            return None
        kept = replace(decided, prices=None)
        bare = Plan(status=plan.status, guarantee=plan.guarantee, algorithm="", _program=plan._program, _decisions=kept)
        return cls(decided.scenarios.values, bare)

    def find(self, outcomes: Floats, seen: Bools | slice = slice(None)) -> Ints:
        """For each outcome, a scenario that is the same in the `seen` entries, or -1."""
        return find_rows(outcomes[:, seen], self.scenarios[:, seen])

    def decisions(self, scenarios: Ints) -> Floats:
        """The values of all the variables, in each of these scenarios."""
        return self.plan._by_scenario(scenarios)
