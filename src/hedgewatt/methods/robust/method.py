"""Robust optimisation: the plan that holds every row, at the least worst cost, over a set of outcomes."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import ClassVar, Literal

from hedgewatt.algorithms.ccg.solve import solve_over_set, solve_over_vertices
from hedgewatt.algorithms.counterpart.decision_rules import decision_rules_of
from hedgewatt.algorithms.counterpart.diagnosis import at_mean, largest_share, measure_of, with_largest
from hedgewatt.algorithms.counterpart.form import counterpart_of
from hedgewatt.algorithms.counterpart.region import region_of
from hedgewatt.algorithms.counterpart.sets import KINDS, Box, UncertaintySet
from hedgewatt.algorithms.counterpart.solve import solve_counterpart
from hedgewatt.algorithms.extensive.diagnosis import diagnosis_limits
from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.algorithms.extensive.solve import check_size
from hedgewatt.algorithms.results import tracing
from hedgewatt.algorithms.risk import worst_case
from hedgewatt.arrays import Bools
from hedgewatt.errors import InputError, counted
from hedgewatt.methods.base import Method, Route
from hedgewatt.methods.robust.dispatch import Exact, Ruled, Way, rules_over, way_for
from hedgewatt.options import Positive
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Limits, Status
from hedgewatt.solvers.settings import Settings

_NO_SINGLE_PROBLEM = 'Exact recourse over this set is no single problem. Use recourse = "affine", or a hull.'
_STANDS_IN = "Stopped by the time limit before any affine rule was found; the plan is the best static one."


@dataclass(frozen=True)
class Robust(Method):
    """Hold every row for all outcomes in `set`, at the least worst cost. A mapping gives each parameter its own set.

    Later decisions are fixed today (`static`), follow affine rules (`affine`), or are solved for once the outcome is
    known (`exact`). By default they get the most freedom that can be guaranteed at a bearable size. With a `penalty`,
    an uncertain row may be broken, at that price per unit of its worst violation.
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
        members = self.set.values() if isinstance(self.set, Mapping) else [self.set]
        if wrong := [member for member in members if not isinstance(member, UncertaintySet)]:
            raise InputError(
                f"set holds {wrong[0]!r}, which is no set. Give one such as hw.Box(), with the brackets, or "
                "one for each parameter by its name. Join several with an intersection."
            )
        super().__post_init__()
        if self.penalty is not None and self.recourse == "exact":
            raise InputError('penalty needs recourse "static" or "affine". For exact recourse, add a priced shortfall.')

    def _prepare(self, program: Program, settings: Settings) -> Route:
        way = way_for(program, self.set, self.recourse, self.penalty)
        solve = partial(self._solve, program, way, settings)
        if isinstance(way, Ruled):
            return Route(way.counterpart.describe, solve, lambda: way.counterpart)
        if way.scenarios is not None:
            formulate = partial(extensive_form, program, way.scenarios, worst_case(len(way.scenarios)))
            return Route(partial(check_size, program, len(way.scenarios)), solve, formulate)
        size = f"{counted(int(way.region.coordinates.varies.sum()), 'uncertain number')}; each round adds a recourse"
        return Route(lambda: size, solve, _NO_SINGLE_PROBLEM)

    def _solve(self, program: Program, way: Way, settings: Settings, limits: Limits) -> Plan:
        if isinstance(way, Ruled):
            plan = self._solve_rules(way, settings, limits)
        else:
            plan = _solve_exactly(program, way, settings, limits)
        if plan.status != "infeasible" or plan.diagnosis is None:
            return plan
        limits = diagnosis_limits(settings)
        if (certain := at_mean(program, settings, limits)) is not None:
            return replace(plan, diagnosis=certain)
        with tracing():
            share = largest_share(partial(self._status_at, program, way, settings, limits))
        return replace(plan, diagnosis=with_largest(plan.diagnosis, self.set, share))

    def _must_hold(self, program: Program) -> Bools:
        return super()._must_hold(program) if self.penalty is None else ~program.recourse_rows

    def _solve_rules(self, way: Ruled, settings: Settings, limits: Limits) -> Plan:
        """A static plan is an affine one too, and stands in if the time runs out before any rule is found."""
        lifting = way.counterpart.lifting
        adapts = (lifting.adapts & ~lifting.substituted).any()
        plan = solve_counterpart(way.counterpart, settings, limits.for_search() if adapts else limits)
        if adapts and plan.status == "no-plan" and limits.seconds_left:
            with suppress(InputError):
                fixed = rules_over(lifting.program, way.counterpart.region, "static", self.penalty)
                if (static := solve_counterpart(fixed.counterpart, settings, limits)).has_decisions:
                    return replace(static, status="feasible", bound=None, gap=None, warnings=(_STANDS_IN,))
        return plan._noted(*way.notes)

    def _status_at(self, program: Program, way: Way, settings: Settings, limits: Limits, share: float) -> Status:
        """Of the search for any plan at all, over a share of the set."""
        if isinstance(self.set, UncertaintySet) and (measure := measure_of(self.set)):
            region = region_of(program.knowledge, type(self.set)(**{measure[0]: share * measure[1]}))
        else:
            region = region_of(program.knowledge, self.set).shrunk(share)
        if isinstance(way, Ruled):
            held = ~way.counterpart.lifting.adapts
            lifting = decision_rules_of(
                program, "affine", region.coordinates, held, "none" if self.penalty is None else "unabsorbed"
            )
            return (
                load(counterpart_of(lifting, region, "nothing", self.penalty).problem, settings.solver)
                .search(limits)
                .status
            )
        scenarios, centre = way.scenarios, region.coordinates.centre
        if scenarios is not None:
            scenarios = replace(scenarios, values=centre + share * (scenarios.values - centre))
        costs = {name: 0 * getattr(program, name) for name in ("cost", "cost_slopes", "constant_slopes")}
        return _solve_exactly(replace(program, **costs), Exact(region, scenarios), settings, limits).status


def _solve_exactly(program: Program, way: Exact, settings: Settings, limits: Limits) -> Plan:
    if way.scenarios is None:
        return solve_over_set(program, way.region, settings, limits)
    plan = solve_over_vertices(program, way.scenarios, way.guarantee, settings, limits)
    return plan._noted(*way.notes) if plan.has_decisions else plan
