"""The three routes to a robust plan: a robust counterpart, listed vertices, or column-and-constraint generation.

If the problem is infeasible, each route also finds the largest share of the uncertainty set that it can meet.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from hedgewatt.algorithms.ccg.solve import solve_over_set, solve_over_vertices
from hedgewatt.algorithms.counterpart.decision_rules import DecisionRules, Relaxed, RuleKind, decision_rules_of
from hedgewatt.algorithms.counterpart.diagnosis import diagnose_at_mean, largest_share, size_option, with_largest_set
from hedgewatt.algorithms.counterpart.form import RobustCounterpart, check_equalities, counterpart_of
from hedgewatt.algorithms.counterpart.region import Region, region_of
from hedgewatt.algorithms.counterpart.sets import Sets, UncertaintySet
from hedgewatt.algorithms.counterpart.solve import solve_counterpart
from hedgewatt.algorithms.extensive.diagnosis import diagnosis_limits
from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.algorithms.extensive.solve import check_size
from hedgewatt.algorithms.results import tracing
from hedgewatt.algorithms.risk import worst_case
from hedgewatt.arrays import Bools
from hedgewatt.errors import InputError, counted, listing
from hedgewatt.methods.base import Route
from hedgewatt.plans.plan import Guarantee, Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Limits, Status
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.joint import Outcomes

_NO_SINGLE_PROBLEM = 'Exact recourse over this set is no single problem. Use recourse = "affine", or a hull.'
_STATIC_FALLBACK = "Stopped by the time limit before any affine rule was found; the plan is the best static one."
_NOT_TIGHT = "Constraints that are not affine in the outcome are held with more margin than the set may need."


@dataclass(frozen=True, eq=False)
class RobustProblem:
    """A program with the options of `hw.Robust`. `region` is `sets` bound to the program."""

    program: Program
    sets: Sets
    region: Region
    penalty: float | None
    settings: Settings

    def by_counterpart(self, kind: RuleKind, held: Bools | None = None, notes: tuple[str, ...] = ()) -> Route:
        """Static or affine decision rules. The variables in `held` get no slopes, and `notes` become warnings."""
        counterpart = self._counterpart(kind, held)

        def solve(limits: Limits) -> Plan:
            adjustable = counterpart.rules.adjustable.any()
            plan = solve_counterpart(counterpart, self.settings, limits.for_search() if adjustable else limits)
            if adjustable and plan.status == "no-plan" and limits.seconds_left:
                with suppress(InputError):  # a static plan is an affine one too, if the equalities allow one
                    static = solve_counterpart(self._counterpart("static"), self.settings, limits)
                    if static.has_decisions:
                        return replace(static, status="feasible", bound=None, gap=None, warnings=(_STATIC_FALLBACK,))
            return self._diagnosed(plan._with_warnings(*_caveats(counterpart, kind, held), *notes), status_over)

        def status_over(share: float, limits: Limits) -> Status:
            region = self._shrunk(share)
            rules = self._rules("affine", region, ~counterpart.rules.adapts)
            problem = counterpart_of(rules, region, "feasibility", self.penalty).problem
            return load(problem, self.settings.solver).search(limits).status

        return Route(counterpart.describe, solve, lambda: counterpart)

    def by_vertices(self, vertices: Outcomes, guarantee: Guarantee, notes: list[str]) -> Route:
        """Exact recourse, with a copy of the recourse variables for each listed vertex."""

        def solve(limits: Limits) -> Plan:
            plan = solve_over_vertices(self.program, vertices, guarantee, self.settings, limits)
            return self._diagnosed(plan._with_warnings(*notes) if plan.has_decisions else plan, status_over)

        def status_over(share: float, limits: Limits) -> Status:
            centre = self.region.coordinates.centre
            shrunk = replace(vertices, values=centre + share * (vertices.values - centre))
            return solve_over_vertices(_costless(self.program), shrunk, "exact", self.settings, limits).status

        formulate = partial(extensive_form, self.program, vertices, worst_case(len(vertices)))
        return Route(partial(check_size, self.program, len(vertices)), solve, formulate)

    def by_ccg(self) -> Route:
        """Exact recourse by column-and-constraint generation, which searches the set for its worst vertex."""

        def solve(limits: Limits) -> Plan:
            return self._diagnosed(solve_over_set(self.program, self.region, self.settings, limits), status_over)

        def status_over(share: float, limits: Limits) -> Status:
            return solve_over_set(_costless(self.program), self._shrunk(share), self.settings, limits).status

        size = f"{counted(int(self.region.coordinates.varies.sum()), 'uncertain number')}; each round adds a recourse"
        return Route(lambda: size, solve, _NO_SINGLE_PROBLEM)

    def _rules(self, kind: RuleKind, region: Region, held: Bools | None) -> DecisionRules:
        """With a penalty, an equality that determines no variable may be violated like any other constraint."""
        relaxed: Relaxed = "none" if self.penalty is None else "unabsorbed"
        return decision_rules_of(self.program, kind, region.coordinates, held, relaxed)

    def _counterpart(self, kind: RuleKind, held: Bools | None = None) -> RobustCounterpart:
        rules = self._rules(kind, self.region, held)
        if self.penalty is None:
            check_equalities(rules, self.region)
        return counterpart_of(rules, self.region, "worst cost", self.penalty)

    def _shrunk(self, share: float) -> Region:
        """A share of the set: by its own option if it has one, and else shrunk about the mean."""
        option, size = size_option(self.sets)
        if isinstance(self.sets, UncertaintySet) and option:
            return region_of(self.program.knowledge, type(self.sets)(**{option: share * size}))
        return self.region.shrunk(share)

    def _diagnosed(self, plan: Plan, status_over: Callable[[float, Limits], Status]) -> Plan:
        """Complete the diagnosis of an infeasible plan. `status_over` tests a share of the set for feasibility."""
        if plan.status != "infeasible" or plan.diagnosis is None:
            return plan
        limits = diagnosis_limits(self.settings)
        if (nominal := diagnose_at_mean(self.program, self.settings, limits)) is not None:
            return replace(plan, diagnosis=nominal)
        with tracing():
            share = largest_share(lambda share: status_over(share, limits))
        return replace(plan, diagnosis=with_largest_set(plan.diagnosis, self.sets, share))


def _caveats(counterpart: RobustCounterpart, kind: RuleKind, held: Bools | None) -> list[str]:
    """The warnings about variables that get no rule, and about constraints that are only safely approximated."""
    program = counterpart.rules.program
    without_rule = {"are integers": program.recourse & program.integer & (kind == "affine")}
    if held is not None:
        without_rule["have uncertain coefficients or convex terms"] = held
    notes = [
        f"No affine rule is open to variables that {why}, so these are fixed in the first stage: {listing(names)}."
        for why, columns in without_rule.items()
        if (names := program.columns.names_with(columns))
    ]
    return notes if counterpart.tight else [*notes, _NOT_TIGHT]


def _costless(program: Program) -> Program:
    return replace(program, **{name: 0 * getattr(program, name) for name in ("cost", "cost_slopes", "constant_slopes")})
