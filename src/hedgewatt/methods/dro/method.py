"""Distributionally robust optimisation: the least worst expected cost over a set of distributions (Scarf 1958)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal, get_args

from hedgewatt.algorithms.dispatch import AlgorithmOption, scenario_algorithm
from hedgewatt.algorithms.risk import CVaR
from hedgewatt.errors import InputError
from hedgewatt.methods.base import Method, Route
from hedgewatt.methods.dro.dispatch import Request, route_for
from hedgewatt.methods.dro.sets import Ambiguity, Moments, Wasserstein
from hedgewatt.options import Count
from hedgewatt.program.program import Program
from hedgewatt.solvers.settings import Settings


@dataclass(frozen=True)
class DistributionallyRobust(Method):
    """Minimise the expected cost under the worst distribution in an ambiguity set.

    The plan lies between the stochastic plan and the robust one. Its table "worst distribution" has each scenario's
    probability and objective.

    Args:
        ambiguity: The set of distributions: a `Mixture`, a `Wasserstein` ball, `Moments`, or `Regret`.
        recourse: With moments, "affine" restricts the recourse to affine decision rules, and "static" fixes it in the
            first stage. The default is "exact": the best recourse in every outcome.
        risk: A `CVaR`, to minimise the worst mean-CVaR in place of the worst expected cost.
        samples: How many draws replace the distribution. By default, declared scenarios are all used, a set of
            moments is solved on its whole support where it can be, and other continuous distributions get 100 draws.
        algorithm: "extensive" for the extensive form, "l-shaped" or its other name "benders" for Benders
            decomposition, or "sddp", which is for a nested Wasserstein ball alone. "auto" chooses by size.

    Example:
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Scenarios([4, 10]), name="demand")
        >>> ahead, spot = m.add_variables(0, name="ahead"), m.add_variables(0, name="spot", observes=demand)
        >>> _ = m.add_constraints(ahead + spot >= demand, name="balance")
        >>> m.add_objective(ahead + 1.2 * spot)
        >>> plan = hw.solve(m, hw.DistributionallyRobust(hw.Wasserstein(0.1)))
        >>> plan.tables["worst distribution"].sel(quantity="probability").values.round(3).tolist()
        [0.4, 0.6]
        >>> round(plan.objective, 3)  # 4 + 0.6 * 1.2 * 6
        8.32
    """

    ambiguity: Ambiguity
    _: KW_ONLY
    recourse: Literal["exact", "affine", "static"] | None = None
    risk: CVaR | None = None
    samples: Count | None = None
    algorithm: AlgorithmOption = "auto"

    kind = "distributionally-robust"
    _costs_in_constraints = True
    choices: ClassVar[Mapping[str, tuple[type, ...]]] = {"ambiguity": get_args(Ambiguity), "risk": (CVaR,)}
    takes = frozenset({"curvature", "followers", "averages"})

    def __post_init__(self) -> None:
        super().__post_init__()
        nested = isinstance(self.ambiguity, Wasserstein) and self.ambiguity.nested
        if self.risk is not None and self.risk.nested != nested:
            raise InputError("A risk is nested exactly when its Wasserstein ball is. Set nested on both, or neither.")
        if self.algorithm != "auto" and (self.algorithm == "sddp") != nested:
            raise InputError(
                "SDDP is the algorithm of a nested Wasserstein ball, and of no other set. Remove algorithm."
            )
        if self.recourse in ("affine", "static") and not isinstance(self.ambiguity, Moments):
            raise InputError(f'recourse = "{self.recourse}" is for a set of moments. Remove it, or use a robust plan.')
        if self.recourse in ("affine", "static") and self.risk is not None:
            raise InputError(
                "The worst CVaR of a decision rule is not the cost at one outcome. Remove recourse or risk."
            )

    def _prepare(self, program: Program, settings: Settings) -> Route:
        risk = self.risk if self.risk is not None and self.risk.weight else None
        request = Request(program, settings, risk, self.samples, scenario_algorithm(self.algorithm), self.recourse)
        return route_for(request, self.ambiguity)
