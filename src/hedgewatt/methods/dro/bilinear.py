"""Wasserstein balls whose centre has a convex cost, or whose centre or radius depends on the first-stage decisions.

    min   centre @ v + radius t + the centre's cost     subject to   v[r] + t distance[r, s] >= cost(x, s)

These are the models of Borges, Sagastizábal, Solodov and Tomasgard (2022). The centre and the radius are columns too,
so the ball's envelope is bilinear, and SCIP finds the global optimum by branching on their ranges. That needs a lower
bound on each scenario's cost, which its optimum under perfect information gives.
"""

from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.algorithms.extensive.diagnosis import diagnose, without_plan
from hedgewatt.algorithms.extensive.form import ExtensiveForm, extensive_form
from hedgewatt.algorithms.extensive.solve import solve_extensive
from hedgewatt.algorithms.results import plan_of, progress_callback, tracing
from hedgewatt.arrays import Floats
from hedgewatt.labels import Labels
from hedgewatt.methods.dro.finite import ScenarioProgram, with_table
from hedgewatt.methods.dro.finite_sets import WassersteinBall, WorstCaseRisk
from hedgewatt.plans.plan import Plan
from hedgewatt.solvers.affine import Affine, stack
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Bilinear, Problem
from hedgewatt.solvers.protocol import Failure, Limits
from hedgewatt.solvers.tolerances import ROUNDING_TOL


@dataclass(frozen=True, eq=False)
class DecisionDependentBall:
    """A decision-dependent ball. For the centres' shares a and the first-stage decisions x:

    centre = centres @ a + centre_slopes @ x,     radius = ball.radius + radius_slopes @ x

    It costs prices @ a, plus `penalty` times the centre's squared distance from the declared probabilities.
    """

    ball: WassersteinBall
    names: Labels
    centres: Floats
    prices: Floats
    penalty: float
    centre_slopes: Floats
    radius_slopes: Floats

    def at(self, shares: Floats, x: Floats) -> WassersteinBall:
        centre = (self.centres @ shares + self.centre_slopes @ x).clip(0)
        radius = max(self.ball.radius + float(self.radius_slopes @ x), 0)
        return replace(self.ball, centre=centre / centre.sum(), radius=radius)


def bilinear_form(
    task: ScenarioProgram, moving: DecisionDependentBall, limits: Limits
) -> tuple[ExtensiveForm, Problem]:
    """The extensive form for a fixed ball, and the problem that adds the products to it."""
    form = extensive_form(task.program, task.scenarios, WorstCaseRisk(moving.ball, task.risk))
    return form, _with_products(form, moving, _least_costs(task, limits))


def solve_globally(task: ScenarioProgram, moving: DecisionDependentBall, limits: Limits) -> Plan:
    """Solve the bilinear problem by spatial branch and bound, and polish its solution."""
    program = task.program
    form, problem = bilinear_form(task, moving, limits)
    solution = load(problem, task.settings.solver).search(limits.for_search(), progress_callback(program))
    plan = Plan(status=solution.status, guarantee=task.guarantee, algorithm="bilinear", _program=program)
    if solution.values is None:
        return without_plan(plan, solution, lambda: diagnose(form, task.settings))

    # The search meets its rows only to a tolerance, so its ball is solved for again, with x within that tolerance.
    first = form.first_columns
    x = problem.rounded(solution.values)[first]
    shares = solution.values[len(form.problem.cost) :][: len(moving.names)].clip(0)
    shares /= shares.sum()
    slack = ROUNDING_TOL * (1 + np.abs(x)) * ~problem.integer[first]
    bounds = np.array([program.lower, program.upper])
    bounds[:, ~program.recourse] = np.clip([x - slack, x + slack], problem.lower[first], problem.upper[first])
    near = replace(program, lower=bounds[0], upper=bounds[1])
    risk = WorstCaseRisk(moving.at(shares, x), task.risk)
    finer = Limits(limits.gap / 10, seed=limits.seed, threads=limits.threads)
    with tracing():
        polished = solve_extensive(near, task.scenarios, risk, plan.guarantee, task.settings, finer)
    if not polished.has_decisions:
        return replace(polished, status="failed", algorithm=plan.algorithm, _program=program)

    ball = moving.at(shares, polished._require_decisions().now)
    deviation = ball.centre - task.scenarios.probabilities
    worst = WorstCaseRisk(ball, task.risk).value(task.costs(polished))
    objective = float(worst + moving.prices @ shares + moving.penalty * deviation @ deviation)
    solution = replace(solution, objective=objective, bound=min(solution.bound, objective))
    allowed = (limits.gap + ROUNDING_TOL) * max(abs(objective), 1)
    if solution.status == "optimal" and objective - solution.bound > allowed:
        solution = replace(solution, status="feasible", reason=Failure("the tolerances of the global search"))
    plan = plan_of(plan, solution, replace(polished._require_decisions(), prices=None), unpriced=None)
    plan = task.explained(plan, ball, centre=ball.centre)._with_facts(radius=ball.radius)
    return with_table(plan, "centres", moving.names, {"share": shares})


def _least_costs(task: ScenarioProgram, limits: Limits) -> Floats:
    """A lower bound on each scenario's total cost. None is known where a constraint in expectation couples them."""
    least = np.full(len(task.scenarios), -np.inf)
    relaxed = replace(task, program=replace(task.program, sign=1, integer=np.zeros_like(task.program.integer)))
    for at in range(0 if len(task.program.averaged) else len(least)):
        if (bound := relaxed.solve_wait_and_see(at, limits).bound) is not None:
            least[at] = bound - 1e-7 * abs(bound)
    return least


def _with_products(form: ExtensiveForm, moving: DecisionDependentBall, least_costs: Floats) -> Problem:
    """Replace the objective of the extensive form by the bilinear one.

    The centre sums to one, so it may as well weigh `totals`: v plus the `rest` of the cost. Those are at least the
    `least_costs`. `means` has each centre's expectation of the totals, and `worst` is the sum of the products.
    """
    base = form.problem
    count, choices = moving.centres.shape
    builder = ProblemBuilder(base.without_objective())
    x = Affine.columns(form.first_columns)
    t = builder.width - 1  # the envelope ends with v, then t
    v = Affine.columns(np.arange(t - count, t))
    shares = builder.columns(choices, 0, 1, cost=moving.prices)
    centre = builder.columns(count, 0, 1)
    deviation = builder.columns(count)
    totals = builder.columns(count, least_costs)
    means = builder.columns(choices)
    rest = builder.columns(1)
    radius = builder.columns(1, 0)
    penalty, worst = builder.columns(1, cost=1), builder.columns(1, cost=1)
    definitions = stack(
        shares.sum() - 1,
        centre - shares.combined(moving.centres) - x.combined(moving.centre_slopes),
        (centre - form.outcomes.probabilities) * np.sqrt(moving.penalty) - deviation,
        rest - Affine.columns(np.arange(t - count)).sum(base.cost[: t - count]) - base.constant,
        totals - v - rest.repeated(count),
        means - totals.combined(moving.centres.T),
        radius - (x.sum(moving.radius_slopes) + moving.ball.radius) * (1 / moving.ball.unit),
    )
    builder.rows(definitions, 0, 0)
    penalty_row, worst_row = builder.rows(stack(penalty, worst), lower=0)

    # Few shares make few products. Only a centre that moves with the decisions needs one for each scenario.
    left, right = (centre, totals) if moving.centre_slopes.any() else (shares, means)
    squares = deviation.positions[: count if moving.penalty > 0 else 0]
    rows = np.append(np.full(len(left) + 1, worst_row), np.full(len(squares), penalty_row))
    left_columns = np.concatenate([left.positions, radius.positions, squares])
    right_columns = np.concatenate([right.positions, [t], squares])
    return replace(builder.problem(), bilinear=Bilinear(rows, left_columns, right_columns, -np.ones(len(rows))))
