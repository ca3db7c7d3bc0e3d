"""No hedge: the plan that is best if one outcome comes true."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.algorithms.extensive.solve import check_size, solve_extensive
from hedgewatt.algorithms.risk import EXPECTATION
from hedgewatt.methods.base import Method, Route
from hedgewatt.program.program import Program
from hedgewatt.solvers.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Deterministic(Method):
    """Plan for one outcome. The objective is the cost if it comes true, not the mean cost.

    That outcome is the mean, or with `at="forecast"` the forecast behind any ForecastErrors.
    """

    at: Literal["mean", "forecast"] = "mean"

    kind = "deterministic"
    takes = frozenset({"curvature", "followers", "averages"})

    def _prepare(self, program: Program, settings: Settings) -> Route:
        outcome = program.knowledge.at_mean() if self.at == "mean" else program.knowledge.at_forecast()
        solve = partial(solve_extensive, program, outcome, EXPECTATION, "exact", settings)
        return Route(partial(check_size, program, 1), solve, partial(extensive_form, program, outcome))
