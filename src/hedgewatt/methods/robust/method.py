"""The robust method: the plan of least worst-case cost that is feasible for every outcome in an uncertainty set."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, Literal

from hedgewatt.algorithms.counterpart.region import region_of
from hedgewatt.algorithms.counterpart.sets import KINDS, Box, UncertaintySet, members_of
from hedgewatt.arrays import Bools
from hedgewatt.errors import InputError
from hedgewatt.methods.base import Method, Route
from hedgewatt.methods.robust.dispatch import choose_route
from hedgewatt.methods.robust.routes import RobustProblem
from hedgewatt.options import Positive
from hedgewatt.program.program import Program
from hedgewatt.solvers.settings import Settings


@dataclass(frozen=True)
class Robust(Method):
    """Robust optimisation: minimise the worst-case cost, and hold every constraint, over an uncertainty set.

    It needs no probabilities. Among decision rules with the same worst-case cost, it takes the cheapest at the mean.

    Args:
        set: The uncertainty set over all parameters together, by default a `Box`. A mapping gives each parameter its
            own set by name, and those vary independently.
        recourse: How the variables that observe something react. With "static" they are fixed in the first stage, with
            "affine" they follow affine decision rules, and with "exact" they are solved for once the outcome is known.
            By default they get the most freedom that can be guaranteed at a reasonable size.
        penalty: The cost, in the objective's unit, of each unit of an uncertain constraint's worst violation. By
            default none may be violated. It does not go with exact recourse.

    Example:
        Demand lies between 80 and 120 MWh, and generation costs 30 a MWh. Both plans cost 3,600 at worst, but the
        affine rule generates only what is needed.

        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Bounded(80, 120), name="demand")
        >>> output = m.add_variables(0, 150, name="output", observes=demand)
        >>> cover = m.add_constraints(output >= demand)
        >>> m.add_objective(30 * output)
        >>> plans = [hw.solve(m, hw.Robust(hw.Box(), recourse=kind)) for kind in ("static", "affine")]
        >>> [(round(plan.objective), round(plan.facts["cost_at_mean"])) for plan in plans]
        [(3600, 3600), (3600, 3000)]
    """

    set: UncertaintySet | Mapping[str, UncertaintySet] = field(default_factory=Box)
    _: KW_ONLY
    recourse: Literal["static", "affine", "exact"] | None = None
    penalty: Positive | None = None

    kind = "robust"
    _costs_in_constraints = True
    choices: ClassVar[Mapping[str, tuple[type, ...]]] = {"set": KINDS}
    takes = frozenset({"curvature"})

    def __post_init__(self) -> None:
        if wrong := [member for member in members_of(self.set) if not isinstance(member, UncertaintySet)]:
            raise InputError(
                f"set holds {wrong[0]!r}, which is no uncertainty set. Give one such as hw.Box(), with the brackets, "
                "or one for each parameter by its name. Join several with an intersection."
            )
        super().__post_init__()
        if self.penalty is not None and self.recourse == "exact":
            raise InputError('penalty needs recourse "static" or "affine". For exact recourse, add a priced shortfall.')

    def _prepare(self, program: Program, settings: Settings) -> Route:
        region = region_of(program.knowledge, self.set)
        return choose_route(RobustProblem(program, self.set, region, self.penalty, settings), self.recourse)

    def _must_hold(self, program: Program) -> Bools:
        return super()._must_hold(program) if self.penalty is None else ~program.recourse_rows
