"""For each ambiguity set: read it, refuse what cannot be solved, and choose the route to its plan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hedgewatt.algorithms.counterpart.solve import expected_cost_counterpart, solve_counterpart
from hedgewatt.algorithms.dispatch import Algorithm
from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.algorithms.risk import CVaR
from hedgewatt.algorithms.sddp.solve import StageRisk, TrainingOptions, check_sddp, solve_sddp
from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, counted
from hedgewatt.labels import key
from hedgewatt.methods.base import Formulation, Route
from hedgewatt.methods.dro import reading
from hedgewatt.methods.dro.bilinear import DecisionDependentBall, solve_globally
from hedgewatt.methods.dro.centres import best_centre
from hedgewatt.methods.dro.cross_validation import check_cross_validation, cross_validate
from hedgewatt.methods.dro.finite import WORST_DISTRIBUTION, ScenarioProgram, with_table, with_worst_distribution
from hedgewatt.methods.dro.finite_sets import FiniteAmbiguitySet, MixtureSet, WassersteinBall, WorstCaseRisk
from hedgewatt.methods.dro.moments.discrete import discretise
from hedgewatt.methods.dro.moments.first_order import FirstMoment
from hedgewatt.methods.dro.moments.requirements import check_unbounded_sides, convexity_obstacle
from hedgewatt.methods.dro.moments.second_order import MOST_DIMENSIONS, SecondMoment
from hedgewatt.methods.dro.moments.support import WhitenedSupport, bounding_box
from hedgewatt.methods.dro.regret import MOST_REGRET_SCENARIOS, minimise_regret, regret_set
from hedgewatt.methods.dro.sets import Ambiguity, Mixture, Moments, Wasserstein
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.choice import capable_solver
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.tables.values import to_array
from hedgewatt.uncertainty.distributions import Discrete
from hedgewatt.uncertainty.joint import Outcomes

_NO_SINGLE_PROBLEM = (
    "This plan takes a series of problems, so there is no one file to write. "
    "Export a mixture, one Wasserstein ball, or moments with samples."
)
_ONE_DISTRIBUTION = (
    "The points are so few that only one set of probabilities has the moments, and the plan is the stochastic one. "
    "Give more scenarios than entries that vary, or use a Wasserstein ball."
)
_RELAXED = (
    "With relaxed_tail some distributions are left out, so the worst expected cost can be worse than the objective."
)


@dataclass(frozen=True, eq=False)
class Request:
    """A program to solve, with the method's options other than its ambiguity set."""

    program: Program
    settings: Settings
    risk: CVaR | None
    samples: int | None
    algorithm: Algorithm
    recourse: str | None

    def on_scenarios(self, scenarios: Outcomes | None = None) -> ScenarioProgram:
        """The program on these scenarios, or else on the declared or sampled ones."""
        if scenarios is None:
            scenarios = self.program.knowledge.for_planning(self.samples, self.settings.seed)
        return ScenarioProgram.of(self.program, scenarios, self.risk, self.algorithm, self.settings)


def _iterative_route(size: str, solve: Callable[[Limits], Plan]) -> Route:
    """The route of a plan that takes a series of problems, and so cannot be exported."""
    return Route(lambda: size, solve, _NO_SINGLE_PROBLEM)


def _finite_route(
    task: ScenarioProgram, ambiguity: FiniteAmbiguitySet, finish: Callable[[Plan], Plan] = lambda plan: plan
) -> Route:
    """The route for one ambiguity set on scenarios. `finish` adds to a plan that has decisions."""

    def solve(limits: Limits) -> Plan:
        plan = task.explained(task.solve(ambiguity, limits), ambiguity)
        return finish(plan) if plan.has_decisions else plan

    def formulate() -> Formulation:
        replace(task, algorithm="extensive").check(ambiguity)
        return extensive_form(task.program, task.scenarios, WorstCaseRisk(ambiguity, task.risk))

    return Route(partial(task.check, ambiguity), solve, formulate)


def route_for(request: Request, given: Ambiguity) -> Route:
    if isinstance(given, Mixture):
        return _mixture(request, given)
    if isinstance(given, Wasserstein):
        return _nested(request, given) if given.nested else _wasserstein(request, given)
    return _moments(request, given) if isinstance(given, Moments) else _regret(request.on_scenarios())


def _mixture(request: Request, given: Mixture) -> Route:
    if given.laws:
        joint, seed = request.program.knowledge, request.settings.seed
        scenarios, names, components = reading.sample_components(joint, given.laws, request.samples, seed)
        task = request.on_scenarios(scenarios)
    else:
        task = request.on_scenarios()
        names, components = reading.read_distributions(given.components, task.scenarios, "components", "component")

    def finish(plan: Plan) -> Plan:
        from scipy.optimize import nnls

        worst, objectives = plan._tables[WORST_DISTRIBUTION].values.T[:2]
        shares = nnls(components, worst)[0].round(12)
        plan = with_table(plan, "components", names, {"share": shares, "mean": objectives @ components})
        return plan._with_facts(worst_component=key(names[int(np.argmax(shares))]))

    return _finite_route(task, MixtureSet(components), finish)


def _regret(task: ScenarioProgram) -> Route:
    if len(task.scenarios) > MOST_REGRET_SCENARIOS:
        raise InputError(
            f"Regret solves each of {counted(len(task.scenarios), 'scenario')} alone, which is too many. "
            f"Set samples to at most {MOST_REGRET_SCENARIOS:,}."
        )
    if name := task.program.extras.get("averages"):
        raise InputError(f"{name} holds only on average, so no scenario has a best plan of its own. Use a mixture.")
    return _iterative_route(f"{task.check(regret_set(task))}; and each alone", partial(minimise_regret, task))


def _wasserstein(request: Request, given: Wasserstein) -> Route:
    task = request.on_scenarios()
    program, scenarios = task.program, task.scenarios
    ball = WassersteinBall(scenarios.probabilities, given._radius, reading.distances_of(given, scenarios))
    if given._radii is not None:
        check_cross_validation(task, given.folds)
        solve = partial(cross_validate, task, ball, given._radii, given.folds)
        return _iterative_route(f"{task.check(ball)}; for each radius in {given.folds} folds", solve)
    if given.centres is None and not given._bilinear:
        return _finite_route(task, ball)

    names, centres = pd.Index(["declared"], name="centre"), scenarios.probabilities[:, None]
    if given.centres is not None:
        names, centres = reading.read_distributions(given.centres, scenarios, "centres", "centre")
    prices = to_array(0 if given.centre_costs is None else given.centre_costs, {"centre": names}, "centre_costs").values
    prices = prices / program.units.money
    if not given._bilinear:
        balls = [replace(ball, centre=centre) for centre in centres.T]
        size = f"{task.check(ball)}; for each of {counted(len(names), 'centre')}"
        return _iterative_route(size, partial(best_centre, task, balls, names, prices))

    capable_solver(["bilinear"], request.settings.solver)
    if request.algorithm == "l-shaped":
        raise InputError("A centre or radius that is bilinear is solved as one problem. Remove algorithm.")
    centre_slopes = reading.read_slopes(given.centre_slopes, program, scenarios.labels, "centre_slopes")
    radius_slopes = reading.read_slopes(given.radius_slopes, program, None, "radius_slopes")[0]
    penalty = (given.centre_penalty or 0) / program.units.money
    moving = DecisionDependentBall(ball, names, centres, prices, penalty, centre_slopes, radius_slopes)
    return _iterative_route(replace(task, algorithm="extensive").check(ball), partial(solve_globally, task, moving))


def _nested(request: Request, given: Wasserstein) -> Route:
    """The route for a Wasserstein ball at every stage, by SDDP."""

    def at_stage(values: Floats, probabilities: Floats) -> Callable[[Floats], Floats]:
        ball = WassersteinBall(probabilities, given._radius, reading.distances_between(values, given.distance))
        return partial(WorstCaseRisk(ball, request.risk).weights, probabilities=probabilities)

    name = f"a {given.distance} ball of radius {given._radius!r}" + (f" with {request.risk}" if request.risk else "")
    risk = StageRisk(name, at_stage)
    training = TrainingOptions(samples=request.samples)
    size = check_sddp(request.program, training, request.settings, risk)
    return _iterative_route(size, partial(solve_sddp, request.program, risk, training, request.settings))


def _moments(request: Request, given: Moments) -> Route:
    joint = request.program.knowledge
    unbounded = given.order == 1 and not np.isfinite(bounding_box(joint)).all()
    sampled = bool(request.samples or given.relaxed_tail or unbounded)
    if request.recourse in ("affine", "static"):
        return _moments_by_rules(request, sampled)
    if joint.count is None and not sampled:
        return _moments_on_support(request, given)
    points, ambiguity = discretise(joint, given, request.samples, request.settings.seed)

    def finish(plan: Plan) -> Plan:
        if 1 < len(points) <= ambiguity.features.shape[1] + 1:
            return plan._with_warnings(_ONE_DISTRIBUTION)
        if given.relaxed_tail is None:
            return plan
        guarantee = "optimistic" if plan.guarantee == "exact" else plan.guarantee
        return replace(plan, guarantee=guarantee)._with_warnings(_RELAXED)

    return _finite_route(request.on_scenarios(points), ambiguity, finish)


def _moments_by_rules(request: Request, sampled: bool) -> Route:
    """The route for affine or static decision rules (Gourtani 2014, section 4.3.1).

    The cost is then affine in the outcome, so its expectation is the cost at the mean, whatever the covariance or the
    relaxed tail. What is left is a robust problem, for rules that satisfy every constraint all over the support.
    """
    program = request.program
    if sampled:
        points, ambiguity = discretise(program.knowledge, Moments(), request.samples, request.settings.seed)
        sampled = points.drawn
        if sampled:
            program = _on_points(program, replace(points, probabilities=ambiguity.worst(np.zeros(len(points)))))
    rules = expected_cost_counterpart(program, "affine" if request.recourse == "affine" else "static")

    def solve(limits: Limits) -> Plan:
        plan = solve_counterpart(rules, request.settings, limits)
        plan = replace(plan, guarantee="sampled" if sampled else plan.guarantee, _program=request.program)
        if plan.objective is None:
            return plan
        mean = request.program.knowledge.at_mean()
        plan = with_worst_distribution(plan, mean, np.ones(1), np.array([plan.objective]), {})
        return plan._with_facts(worst_distribution="any with the declared mean")

    return Route(rules.describe, solve, lambda: rules)


def _on_points(program: Program, points: Outcomes) -> Program:
    """The program with `points` as its only outcomes. Their probabilities must give the mean."""
    laws = {}
    for block in program.parameters:
        declared = program.knowledge.laws[block.name]
        values = points.values[:, block.span]
        parts = np.zeros(block.active.size, dtype=np.int64)
        laws[block.name] = Discrete(values, points.probabilities, points.labels, parts, declared.lower, declared.upper)
    return replace(program, knowledge=replace(program.knowledge, laws=laws))


def _moments_on_support(request: Request, given: Moments) -> Route:
    """The route for exact recourse on the whole of a continuous support."""
    program = request.program
    joint = program.knowledge
    if reason := convexity_obstacle(program):
        raise InputError(f"The worst distribution on the whole support cannot be found: {reason}. Set samples.")
    support = WhitenedSupport.for_mean(joint) if given.order == 1 else WhitenedSupport.for_covariance(joint)
    has_full_dimension = support.size == (joint.gather("lower") < joint.gather("upper")).sum()
    if not program.recourse.any() and request.risk is None and has_full_dimension:
        return _moments_by_rules(request, sampled=False)  # without recourse, the cost is affine as it stands
    if given.order == 2:
        if support.size > MOST_DIMENSIONS:
            raise InputError(
                f"Order 2 takes up to {MOST_DIMENSIONS} independent entries, and there are {support.size:,}. "
                "Use order = 1, or a Wasserstein ball."
            )
        check_unbounded_sides(program, support)

    def solve(limits: Limits) -> Plan:
        if given.order == 1:
            return FirstMoment(program, support, request.risk, request.settings, limits, request.algorithm).solve()
        return SecondMoment(program, support, request.risk, request.settings, limits, given.proof_seconds).solve()

    what = "points" if given.order == 1 else "dual vertices"
    return _iterative_route(f"{counted(support.size, 'dimension')}, with {what} generated as needed", solve)
