"""Plans for a family of distributions over given scenarios, by the extensive form or by decomposition."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.benders.search import SavedCuts
from hedgewatt.algorithms.benders.solve import scenario_costs
from hedgewatt.algorithms.dispatch import Algorithm, benders_obstacle, choose_algorithm, solve_over_scenarios, streaming
from hedgewatt.algorithms.risk import CVaR
from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, counted
from hedgewatt.labels import PROBABILITY
from hedgewatt.methods.dro.finite_sets import FiniteAmbiguitySet, WorstOf
from hedgewatt.plans.plan import Guarantee, Plan
from hedgewatt.plans.sheets import Chart, Sheet
from hedgewatt.program.anticipation import ANTICIPATIVE, is_anticipative
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.joint import Outcomes

WORST = "worst distribution"

_LARGEST = 30_000_000
"""Coefficients of an envelope, up to which an extensive form is built."""

_MOST_CHARTED = 300

_OPTIMISTIC = ANTICIPATIVE + (
    "The objective is a bound that no real policy need reach; the evaluation does not look ahead."
)


@dataclass(frozen=True, eq=False)
class Finite:
    """A program on some scenarios, with all that is needed to solve it but the family."""

    program: Program
    scenarios: Outcomes
    risk: CVaR | None
    algorithm: Algorithm
    settings: Settings
    guarantee: Guarantee

    @classmethod
    def of(
        cls, program: Program, scenarios: Outcomes, risk: CVaR | None, algorithm: Algorithm, settings: Settings
    ) -> "Finite":
        own: Guarantee = "sampled" if scenarios.drawn else "exact"
        return cls(
            program, scenarios, risk, algorithm, settings, "optimistic" if is_anticipative(program, scenarios) else own
        )

    def check(self, family: FiniteAmbiguitySet) -> str:
        algorithm, size = choose_algorithm(self.program, len(self.scenarios), self._algorithm(family))
        if algorithm == "extensive" and family.size > _LARGEST:
            raise InputError(
                f"The extensive form of this set over {counted(len(self.scenarios), 'scenario')} is too large to "
                'build. Set samples to fewer, or use algorithm = "l-shaped" on a two-stage model.'
            )
        return size

    def solve(self, family: FiniteAmbiguitySet, limits: Limits, pool: SavedCuts | None = None) -> Plan:
        plan = solve_over_scenarios(
            self.program,
            self.scenarios,
            WorstOf(family, self.risk),
            self._algorithm(family),
            self.guarantee,
            self.settings,
            limits,
            enveloped=family.size <= tuning.ENVELOPE_IN_MASTER,
            pool=pool,
        )
        return plan._noted(_OPTIMISTIC) if self.guarantee == "optimistic" else plan

    def costs(self, plan: Plan) -> Floats:
        """Of each scenario under the plan, as they are minimised."""
        decided, program = plan._decided(), self.program
        if decided.later is None:
            return scenario_costs(program, streaming(self.scenarios), decided.now, self.settings, Limits())
        return program.total_cost(plan._by_scenario(), self.scenarios.values)

    def explained(self, plan: Plan, family: FiniteAmbiguitySet, **others: Floats) -> Plan:
        """With the worst distribution, beside the declared one and any `others`."""
        if not plan.has_decisions:
            return plan
        costs = self.costs(plan)
        worst = WorstOf(family, self.risk).distribution(costs)
        columns = {"declared": self.scenarios.probabilities, **others}
        return with_worst(plan, self.scenarios, worst, self.program.sign * costs, columns)

    def _algorithm(self, family: FiniteAmbiguitySet) -> Algorithm:
        large = (
            self.algorithm == "auto"
            and family.size > tuning.ENVELOPE_IN_EXTENSIVE_FORM
            and benders_obstacle(self.program) is None
        )
        return "l-shaped" if large else self.algorithm


def with_worst(plan: Plan, scenarios: Outcomes, worst: Floats, objectives: Floats, beside: dict[str, Floats]) -> Plan:
    """`objectives` are in the model's sense and the program's units. `beside` has other probabilities of scenarios."""
    objectives = objectives * plan._program.units.money
    plan = tabled(plan, WORST, scenarios.labels, {PROBABILITY: worst, "objective": objectives, **beside})
    if len(worst) > _MOST_CHARTED or not beside:
        return plan
    series = {"worst": worst, **beside}
    coords = (pd.Index(list(series), name="distribution"), scenarios.labels)
    chart = Chart("lines", PROBABILITY, coords, np.array(list(series.values())))
    return replace(plan, _charts={**plan._charts, "Worst distribution": chart})


def tabled(plan: Plan, title: str, labels: Any, columns: dict[str, Floats]) -> Plan:
    coords = [labels, pd.Index(list(columns), name="quantity")]
    sheet = Sheet.of(xr.DataArray(np.column_stack(list(columns.values())) + 0.0, coords=coords))
    return replace(plan, _tables={**plan._tables, title: sheet})
