"""Looking up the later decisions that a plan has made for its own scenarios."""

from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints, find_rows
from hedgewatt.plans.plan import Plan


@dataclass(frozen=True, eq=False)
class Planned:
    scenarios: Floats
    today: Floats
    waits: Bools
    later: Floats
    """The columns that wait, in each scenario."""

    @classmethod
    def of(cls, plan: Plan) -> "Planned | None":
        decided = plan._decided()
        if decided.scenarios is None or decided.later is None:
            return None
        return cls(decided.scenarios.values, plan._first_stage(), plan._program.recourse, decided.later)

    def find(self, outcomes: Floats, seen: Bools | slice = slice(None)) -> Ints:
        """For each outcome, a scenario that is the same in the `seen` entries, or -1."""
        return find_rows(outcomes[:, seen], self.scenarios[:, seen])

    def decisions(self, scenarios: Ints) -> Floats:
        """All the columns, in each of these scenarios."""
        decisions = np.tile(self.today, (len(scenarios), 1))
        decisions[:, self.waits] = self.later[scenarios]
        return decisions
