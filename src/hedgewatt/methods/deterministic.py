"""The deterministic method: the expected-value problem, or the same for a forecast."""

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
    """Plan for a single outcome, with no hedge against the others.

    At the mean this gives the expected-value solution. The objective is the cost if that outcome comes true, and not
    the plan's expected cost: evaluate the plan for that.

    Args:
        at: "mean" puts every uncertain parameter at its mean. "forecast" puts those that are declared by
            `hw.ForecastErrors` at their forecast, and the others at their mean.

    Example:
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Scenarios([4, 10]), name="demand")
        >>> ahead, spot = m.add_variables(0, name="ahead"), m.add_variables(0, name="spot", observes=demand)
        >>> _ = m.add_constraints(ahead + spot >= demand, name="balance")
        >>> m.add_objective(ahead + 3 * spot)
        >>> plan = hw.solve(m, hw.Deterministic())
        >>> round(plan.objective, 3), round(plan.evaluate().mean, 3)  # buys 7 ahead; 7 + 0.5 * 3 * 3
        (7.0, 11.5)
    """

    at: Literal["mean", "forecast"] = "mean"

    kind = "deterministic"
    takes = frozenset({"curvature", "followers", "averages"})

    def _prepare(self, program: Program, settings: Settings) -> Route:
        outcome = program.knowledge.at_mean() if self.at == "mean" else program.knowledge.at_forecast()
        solve = partial(solve_extensive, program, outcome, EXPECTATION, "exact", settings)
        return Route(partial(check_size, program, 1), solve, partial(extensive_form, program, outcome))
