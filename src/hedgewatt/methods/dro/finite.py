"""Plans for an ambiguity set on given scenarios, by the extensive form or by Benders decomposition."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.algorithms import dispatch, tuning
from hedgewatt.algorithms.benders.search import SavedCuts
from hedgewatt.algorithms.benders.solve import scenario_costs
from hedgewatt.algorithms.extensive.solve import solve_extensive
from hedgewatt.algorithms.results import tracing
from hedgewatt.algorithms.risk import EXPECTATION, CVaR
from hedgewatt.algorithms.termination import was_interrupted
from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, counted
from hedgewatt.labels import PROBABILITY
from hedgewatt.methods.dro.finite_sets import FiniteAmbiguitySet, WorstCaseRisk
from hedgewatt.plans.plan import Guarantee, Plan
from hedgewatt.plans.sheets import Chart, Sheet
from hedgewatt.program.anticipation import ANTICIPATIVE, is_anticipative
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.joint import Outcomes

WORST_DISTRIBUTION = "worst distribution"

_LARGEST_ENVELOPE = 30_000_000
"""Coefficients of an envelope, up to which an extensive form is built."""

_MOST_CHARTED = 300

_OPTIMISTIC = ANTICIPATIVE + (
    "The objective is a bound that no real policy need reach; the evaluation does not look ahead."
)


@dataclass(frozen=True, eq=False)
class ScenarioProgram:
    """A program on some scenarios, with all that is needed to solve it but the ambiguity set."""

    program: Program
    scenarios: Outcomes
    risk: CVaR | None
    algorithm: dispatch.Algorithm
    settings: Settings
    guarantee: Guarantee

    @classmethod
    def of(
        cls, program: Program, scenarios: Outcomes, risk: CVaR | None, algorithm: dispatch.Algorithm, settings: Settings
    ) -> "ScenarioProgram":
        """Work out the guarantee that these scenarios give."""
        guarantee: Guarantee = "sampled" if scenarios.drawn else "exact"
        if is_anticipative(program, scenarios):
            guarantee = "optimistic"
        return cls(program, scenarios, risk, algorithm, settings, guarantee)

    def check(self, ambiguity: FiniteAmbiguitySet) -> str:
        """Describe the size of the work, or refuse it as too large."""
        algorithm, size = dispatch.choose_algorithm(self.program, len(self.scenarios), self._algorithm(ambiguity))
        if algorithm == "extensive" and ambiguity.envelope_size > _LARGEST_ENVELOPE:
            raise InputError(
                f"The extensive form of this set over {counted(len(self.scenarios), 'scenario')} is too large to "
                'build. Set samples to fewer, or use algorithm = "l-shaped" on a two-stage model.'
            )
        return size

    def solve(self, ambiguity: FiniteAmbiguitySet, limits: Limits, cuts: SavedCuts | None = None) -> Plan:
        plan = dispatch.solve_over_scenarios(
            self.program,
            self.scenarios,
            WorstCaseRisk(ambiguity, self.risk),
            self._algorithm(ambiguity),
            self.guarantee,
            self.settings,
            limits,
            envelope_in_master=ambiguity.envelope_size <= tuning.ENVELOPE_IN_MASTER,
            saved_cuts=cuts,
        )
        return plan._with_warnings(_OPTIMISTIC) if self.guarantee == "optimistic" else plan

    def solve_wait_and_see(self, scenario: int, limits: Limits) -> Plan:
        """The best plan for one scenario under perfect information."""
        known = Outcomes.one(self.scenarios.values[scenario], self.scenarios.labels[scenario])
        with tracing():  # these searches are not the plan's
            plan = solve_extensive(self.program, known, EXPECTATION, self.guarantee, self.settings, limits)
        if was_interrupted(plan):
            raise KeyboardInterrupt  # no plan for all the scenarios exists yet
        return plan

    def costs(self, plan: Plan) -> Floats:
        """The total cost of each scenario under the plan, as it is minimised."""
        decided = plan._require_decisions()
        if decided.later is None:
            combinations = dispatch.as_combinations(self.scenarios)
            return scenario_costs(self.program, combinations, decided.now, self.settings, Limits())
        return self.program.total_cost(plan._by_scenario(), self.scenarios.values)

    def explained(self, plan: Plan, ambiguity: FiniteAmbiguitySet, **others: Floats) -> Plan:
        """Add the table of the worst distribution, beside the declared one and any `others`."""
        if not plan.has_decisions:
            return plan
        costs = self.costs(plan)
        worst = WorstCaseRisk(ambiguity, self.risk).distribution(costs)
        others = {"declared": self.scenarios.probabilities, **others}
        return with_worst_distribution(plan, self.scenarios, worst, self.program.sign * costs, others)

    def _algorithm(self, ambiguity: FiniteAmbiguitySet) -> dispatch.Algorithm:
        large = self.algorithm == "auto" and ambiguity.envelope_size > tuning.ENVELOPE_IN_EXTENSIVE_FORM
        return "l-shaped" if large and dispatch.benders_obstacle(self.program) is None else self.algorithm


def with_worst_distribution(
    plan: Plan, scenarios: Outcomes, worst: Floats, objectives: Floats, others: dict[str, Floats]
) -> Plan:
    """Add the table of the `worst` probabilities, and a chart of them against any `others`.

    The scenarios' `objectives` are in the model's sense and the program's units.
    """
    columns = {PROBABILITY: worst, "objective": objectives * plan._program.units.money, **others}
    plan = with_table(plan, WORST_DISTRIBUTION, scenarios.labels, columns)
    if len(worst) > _MOST_CHARTED or not others:
        return plan
    coords = (pd.Index(["worst", *others], name="distribution"), scenarios.labels)
    chart = Chart("lines", PROBABILITY, coords, np.array([worst, *others.values()]))
    return replace(plan, _charts={**plan._charts, "Worst distribution": chart})


def with_table(plan: Plan, title: str, labels: Any, columns: dict[str, Floats]) -> Plan:
    coords = [labels, pd.Index(list(columns), name="quantity")]
    sheet = Sheet.of(xr.DataArray(np.column_stack(list(columns.values())) + 0.0, coords=coords))
    return replace(plan, _tables={**plan._tables, title: sheet})
