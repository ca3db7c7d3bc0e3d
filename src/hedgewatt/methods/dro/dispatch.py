"""For each ambiguity set: reading it, refusing what cannot be done, and choosing the way to its plan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hedgewatt.algorithms.counterpart.solve import expected_cost_counterpart
from hedgewatt.algorithms.dispatch import Algorithm
from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.algorithms.risk import CVaR
from hedgewatt.algorithms.sddp.solve import StageRisk, TrainingOptions, check_sddp, solve_sddp
from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, counted
from hedgewatt.labels import key
from hedgewatt.methods.base import Formulation, Route
from hedgewatt.methods.dro import reading
from hedgewatt.methods.dro.bilinear import Moving, slopes_of, solve_globally
from hedgewatt.methods.dro.centres import best_centre
from hedgewatt.methods.dro.cross_validation import check_validation, cross_validated
from hedgewatt.methods.dro.decision_rules import by_rules, on_hull
from hedgewatt.methods.dro.finite import WORST, Finite, tabled
from hedgewatt.methods.dro.finite_sets import FiniteAmbiguitySet, MixtureSet, WassersteinBall, WorstOf
from hedgewatt.methods.dro.moments.discrete import on_points
from hedgewatt.methods.dro.moments.first_order import FirstMoment
from hedgewatt.methods.dro.moments.requirements import check_reach, not_convex
from hedgewatt.methods.dro.moments.second_order import MOST_DIMENSIONS, SecondMoment
from hedgewatt.methods.dro.moments.support import WhitenedSupport, extent
from hedgewatt.methods.dro.regret import MOST_ALONE, family_of, least_regret
from hedgewatt.methods.dro.sets import Mixture, Moments, Regret, Wasserstein
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.choice import capable_solver
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.tables.values import to_array
from hedgewatt.uncertainty.joint import Outcomes

_NO_SINGLE_PROBLEM = (
    "This plan takes a series of problems, so there is no one file to write. "
    "Export a mixture, one Wasserstein ball, or moments with samples."
)
_PINNED = (
    "The points are so few that only one set of probabilities has the moments, and the plan is the stochastic one. "
    "Give more scenarios than entries that vary, or use a Wasserstein ball."
)
_RELAXED = "With relaxed_tail some distributions are left out, so the worst mean can be worse than the objective."


@dataclass(frozen=True, eq=False)
class Asked:
    """The method's options other than its set, and what they are to be used on."""

    program: Program
    settings: Settings
    risk: CVaR | None
    samples: int | None
    algorithm: Algorithm
    recourse: str | None

    def on(self, scenarios: Outcomes | None = None) -> Finite:
        if scenarios is None:
            scenarios = self.program.knowledge.for_planning(self.samples, self.settings.seed)
        return Finite.of(self.program, scenarios, self.risk, self.algorithm, self.settings)


def _searched(size: str, solve: Callable[[Limits], Plan]) -> Route:
    """The route of a plan that takes a series of problems."""
    return Route(lambda: size, solve, _NO_SINGLE_PROBLEM)


def _over(task: Finite, family: FiniteAmbiguitySet, finish: Callable[[Plan], Plan] = lambda plan: plan) -> Route:
    def solve(limits: Limits) -> Plan:
        plan = task.explained(task.solve(family, limits), family)
        return finish(plan) if plan.has_decisions else plan

    def formulate() -> Formulation:
        replace(task, algorithm="extensive").check(family)
        return extensive_form(task.program, task.scenarios, WorstOf(family, task.risk))

    return Route(partial(task.check, family), solve, formulate)


def mixture(asked: Asked, given: Mixture) -> Route:
    if given.laws:
        knowledge, seed = asked.program.knowledge, asked.settings.seed
        scenarios, names, components = reading.sampled_laws(knowledge, given.laws, asked.samples, seed)
        task = asked.on(scenarios)
    else:
        task = asked.on()
        names, components = reading.distributions(given.components, task.scenarios, "components", "component")

    def finish(plan: Plan) -> Plan:
        from scipy.optimize import nnls

        worst, objectives = plan._tables[WORST].values.T[:2]
        shares = nnls(components, worst)[0].round(12)
        plan = tabled(plan, "components", names, {"share": shares, "mean": objectives @ components})
        return plan._with_facts(worst_component=key(names[int(np.argmax(shares))]))

    return _over(task, MixtureSet(components), finish)


def regret(asked: Asked, given: Regret) -> Route:
    task = asked.on()
    if len(task.scenarios) > MOST_ALONE:
        raise InputError(
            f"Regret solves each of {counted(len(task.scenarios), 'scenario')} alone, which is too many. "
            f"Set samples to at most {MOST_ALONE:,}."
        )
    if name := asked.program.extras.get("averages"):
        raise InputError(f"{name} holds only on average, so no scenario has a best plan of its own. Use a mixture.")
    return _searched(f"{task.check(family_of(task))}; and each alone", partial(least_regret, task))


def wasserstein(asked: Asked, given: Wasserstein) -> Route:
    if given.nested:
        return _nested(asked, given)
    task, program = asked.on(), asked.program
    scenarios = task.scenarios
    ball = WassersteinBall(scenarios.probabilities, given._radius, reading.distances_of(given, scenarios))
    if given._radii is not None:
        check_validation(task, given.folds)
        solve = partial(cross_validated, task, ball, given._radii, given.folds)
        return _searched(f"{task.check(ball)}; for each radius in {given.folds} folds", solve)
    if given.centres is None and not given._bilinear:
        return _over(task, ball)

    names, centres = pd.Index(["declared"], name="centre"), scenarios.probabilities[:, None]
    if given.centres is not None:
        names, centres = reading.distributions(given.centres, scenarios, "centres", "centre")
    prices = to_array(0 if given.centre_costs is None else given.centre_costs, {"centre": names}, "centre_costs").values
    prices = prices / program.units.money
    if not given._bilinear:
        balls = [replace(ball, centre=centre) for centre in centres.T]
        size = f"{task.check(ball)}; for each of {counted(len(names), 'centre')}"
        return _searched(size, partial(best_centre, task, balls, names, prices))

    capable_solver(["bilinear"], asked.settings.solver)
    if asked.algorithm == "l-shaped":
        raise InputError("A centre or radius that is bilinear is solved in one piece. Remove algorithm.")
    centre_slopes = slopes_of(given.centre_slopes, program, scenarios.labels, "centre_slopes")
    radius_slopes = slopes_of(given.radius_slopes, program, None, "radius_slopes")[0]
    penalty = (given.centre_penalty or 0) / program.units.money
    moving = Moving(ball, names, centres, prices, penalty, centre_slopes, radius_slopes)
    return _searched(replace(task, algorithm="extensive").check(ball), partial(solve_globally, task, moving))


def _nested(asked: Asked, given: Wasserstein) -> Route:
    def at_stage(values: Floats, probabilities: Floats) -> Callable[[Floats], Floats]:
        ball = WassersteinBall(probabilities, radius, reading.distances_between(values, given.distance))
        return partial(WorstOf(ball, asked.risk).weights, probabilities=probabilities)

    radius = given._radius
    name = f"a {given.distance} ball of radius {radius!r}" + (f" with {asked.risk}" if asked.risk else "")
    nested, training = StageRisk(name, at_stage), TrainingOptions(samples=asked.samples)
    size = check_sddp(asked.program, training, asked.settings, nested)
    return _searched(size, partial(solve_sddp, asked.program, nested, training, asked.settings))


def moments(asked: Asked, given: Moments) -> Route:
    knowledge = asked.program.knowledge
    unbounded = given.order == 1 and not np.isfinite(extent(knowledge)).all()
    sampled = asked.samples or given.relaxed_tail or unbounded
    if asked.recourse in ("affine", "static"):
        return _by_rules(asked, bool(sampled))
    if knowledge.count is None and not sampled:
        return _on_the_support(asked, given)
    points, family = on_points(knowledge, given, asked.samples, asked.settings.seed)

    def finish(plan: Plan) -> Plan:
        if 1 < len(points) <= family.features.shape[1] + 1:
            return plan._noted(_PINNED)
        if given.relaxed_tail is None:
            return plan
        return replace(plan, guarantee="optimistic" if plan.guarantee == "exact" else plan.guarantee)._noted(_RELAXED)

    return _over(asked.on(points), family, finish)


def _by_rules(asked: Asked, sampled: bool) -> Route:
    """Neither the covariance nor a relaxed tail changes the mean of an affine cost."""
    program, points = asked.program, None
    if sampled:
        points, family = on_points(program.knowledge, Moments(), asked.samples, asked.settings.seed)
        points = replace(points, probabilities=family.worst(np.zeros(len(points)))) if points.drawn else None
    rules = expected_cost_counterpart(on_hull(program, points), "affine" if asked.recourse == "affine" else "static")
    return Route(rules.describe, partial(by_rules, rules, program, points is not None, asked.settings), lambda: rules)


def _on_the_support(asked: Asked, given: Moments) -> Route:
    program, settings = asked.program, asked.settings
    if reason := not_convex(program):
        raise InputError(f"The worst distribution on the whole support cannot be found: {reason}. Set samples.")
    space = (WhitenedSupport.for_mean if given.order == 1 else WhitenedSupport.for_covariance)(program.knowledge)
    ranged = int((program.knowledge.gather("lower") < program.knowledge.gather("upper")).sum())
    if not program.recourse.any() and asked.risk is None and space.size == ranged:
        return _by_rules(asked, sampled=False)  # with nothing left to decide, the cost is affine as it stands
    if given.order == 2:
        if space.size > MOST_DIMENSIONS:
            raise InputError(
                f"Order 2 takes up to {MOST_DIMENSIONS} independent entries, and there are {space.size:,}. "
                "Use order = 1, or a Wasserstein ball."
            )
        check_reach(program, space)

    def solve(limits: Limits) -> Plan:
        if given.order == 1:
            return FirstMoment(program, space, asked.risk, settings, limits, asked.algorithm).solve()
        return SecondMoment(program, space, asked.risk, settings, limits, given.proof_seconds).solve()

    what = "points" if given.order == 1 else "dual vertices"
    return _searched(f"{counted(space.size, 'dimension')}, with {what} generated as needed", solve)
