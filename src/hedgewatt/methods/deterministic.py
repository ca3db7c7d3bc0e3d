"""No hedge: the plan that is best if one outcome comes true."""

from dataclasses import dataclass
from typing import Literal

from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.algorithms.extensive.solve import check_size, solve_extensive
from hedgewatt.methods.base import Formulation, Method
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.joint import Outcomes


@dataclass(frozen=True, kw_only=True)
class Deterministic(Method):
    """Plan for one outcome. The objective is the cost if it comes true, not the mean cost.

    That outcome is the mean, or with `at="forecast"` the forecast behind any ForecastErrors.
    """

    at: Literal["mean", "forecast"] = "mean"

    kind = "deterministic"
    takes = frozenset({"curvature", "followers", "averages"})

    def _check(self, program: Program, settings: Settings) -> str:
        self._outcome(program)
        return check_size(program, 1)

    def _solve(self, program: Program, settings: Settings, limits: Limits) -> Plan:
        return solve_extensive(program, self._outcome(program), None, "exact", settings, limits)

    def _formulate(self, program: Program, settings: Settings) -> Formulation:
        return extensive_form(program, self._outcome(program))

    def _outcome(self, program: Program) -> Outcomes:
        return program.knowledge.at_mean() if self.at == "mean" else program.knowledge.at_forecast()
