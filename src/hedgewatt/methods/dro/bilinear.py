"""Balls whose centre has a convex cost, or whose centre or radius moves with today's decisions.

These are the models of Borges, Sagastizábal, Solodov and Tomasgard (2022).
The ball's envelope costs centre v + radius t. Here the centre and the radius are columns too, so those terms are
products, and SCIP finds the global optimum by branching on their ranges. That needs a floor: no scenario
can cost less than it does with foresight.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.algorithms.extensive.diagnosis import diagnose, without_plan
from hedgewatt.algorithms.extensive.form import ExtensiveForm, extensive_form
from hedgewatt.algorithms.extensive.solve import solve_extensive
from hedgewatt.algorithms.results import plan_of, progress_callback, tracing
from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, located, suggestion
from hedgewatt.labels import SCENARIO, Labels
from hedgewatt.methods.dro.finite import Finite, tabled
from hedgewatt.methods.dro.finite_sets import WassersteinBall, WorstOf
from hedgewatt.methods.dro.regret import foreseeing
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.affine import Affine, joined
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Bilinear, Problem
from hedgewatt.solvers.protocol import Failure, Limits
from hedgewatt.solvers.tolerances import ROUNDED
from hedgewatt.tables.values import Value, to_array


@dataclass(frozen=True, eq=False)
class Moving:
    """For shares a and today's x: the centre is centres a + centre_slopes x, and the radius gains radius_slopes x."""

    ball: WassersteinBall
    names: Labels
    centres: Floats
    prices: Floats
    penalty: float
    centre_slopes: Floats
    radius_slopes: Floats

    def at(self, shares: Floats, today: Floats) -> WassersteinBall:
        centre = (self.centres @ shares + self.centre_slopes @ today).clip(0)
        radius = max(self.ball.radius + float(self.radius_slopes @ today), 0)
        return replace(self.ball, centre=centre / centre.sum(), radius=radius)


def slopes_of(given: Mapping[str, Value] | None, program: Program, scenarios: "Labels | None", what: str) -> Floats:
    """By scenario, if there are any, and by column of today."""
    slopes = np.zeros((1 if scenarios is None else len(scenarios), program.columns.size))
    for name, value in (given or {}).items():
        if name not in program.columns.names:
            raise InputError(f'{what}: there is no variable "{name}". {suggestion(name, program.columns.names)}')
        block = program.columns[name]
        wanted = ({} if scenarios is None else {SCENARIO: scenarios}) | dict(zip(block.dims, block.coords, strict=True))
        with located(what):
            slopes[:, block.span] = to_array(value, wanted, name).values.reshape(len(slopes), -1)[
                :, block.active.ravel()
            ]
    faults = {
        "is decided later. Name only decisions of today": program.recourse,
        "has no finite bounds, which a global search needs. Give it some": ~np.isfinite(program.upper - program.lower),
    }
    if scenarios is not None:
        unbalanced = np.abs(slopes.sum(axis=0)) > 1e-9 * np.abs(slopes).sum(axis=0)
        faults["has slopes that do not sum to zero over the scenarios. Correct them"] = unbalanced
    for fault, columns in faults.items():
        if (wrong := np.flatnonzero(columns & slopes.any(axis=0))).size:
            raise InputError(f"{what}: {program.columns.name_of(wrong[0])} {fault}.")
    return np.asarray((slopes * program.units.columns)[:, ~program.recourse])


def bilinear_form(task: Finite, moving: Moving, limits: Limits) -> tuple[ExtensiveForm, Problem]:
    """The extensive form for a fixed ball, and the problem that adds the products to it."""
    form = extensive_form(task.program, task.scenarios, WorstOf(moving.ball, task.risk))
    return form, _with_products(form, moving, _floor(task, limits))


def solve_globally(task: Finite, moving: Moving, limits: Limits) -> Plan:
    program, settings, (form, problem) = task.program, task.settings, bilinear_form(task, moving, limits)
    today = form.today
    found = load(problem, settings.solver).search(limits.for_search(), progress_callback(program))
    plan = Plan(status=found.status, guarantee=task.guarantee, algorithm="bilinear", _program=program)
    if found.values is None:
        return without_plan(plan, found, lambda: diagnose(form, settings))

    # The search holds its rows only to a tolerance, so the plan is worked out afresh, within that of its decisions.
    now = problem.nearest(found.values)[today]
    shares = found.values[len(form.problem.cost) :][: len(moving.names)].clip(0)
    shares, play = shares / shares.sum(), ROUNDED * (1 + np.abs(now)) * ~problem.integer[today]
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[~program.recourse], upper[~program.recourse] = np.clip(
        [now - play, now + play], problem.lower[today], problem.upper[today]
    )
    weighing = WorstOf(moving.at(shares, now), task.risk)
    last = Limits(limits.gap / 10, seed=limits.seed, threads=limits.threads)
    with tracing():
        settled = solve_extensive(
            replace(program, lower=lower, upper=upper), task.scenarios, weighing, plan.guarantee, settings, last
        )
    if not settled.has_decisions:
        return replace(settled, status="failed", algorithm=plan.algorithm, _program=program)
    ball = moving.at(shares, settled._decided().now)
    apart, worst = ball.centre - task.scenarios.probabilities, WorstOf(ball, task.risk).value(task.costs(settled))
    objective = float(worst + moving.prices @ shares + moving.penalty * apart @ apart)
    found = replace(found, objective=objective, bound=min(found.bound, objective))
    if found.status == "optimal" and objective - found.bound > (limits.gap + ROUNDED) * max(abs(objective), 1):
        found = replace(found, status="feasible", reason=Failure("the tolerances of the global search"))
    plan = plan_of(plan, found, replace(settled._decided(), prices=None), unpriced=None)
    plan = task.explained(plan, ball, centre=ball.centre)._with_facts(radius=ball.radius)
    return tabled(plan, "centres", moving.names, {"share": shares})


def _floor(task: Finite, limits: Limits) -> Floats:
    """Under each scenario's total cost. A row on average ties the scenarios together, and then none is known."""
    program, floor = task.program, np.full(len(task.scenarios), -np.inf)
    alone = replace(task, program=replace(program, sign=1, integer=np.zeros_like(program.integer)))
    for at in range(0 if len(program.averaged) else len(floor)):
        if (bound := foreseeing(alone, at, limits).bound) is not None:
            floor[at] = bound - 1e-7 * abs(bound)
    return floor


def _with_products(form: ExtensiveForm, moving: Moving, floor: Floats) -> Problem:
    """The centre sums to one, so it may as well weigh `totals`: v plus the `rest` of the cost. Those have the floor.

    `apart` is the centre less the declared probabilities, `means` each centre's mean of the totals, and `spent` the
    sum of the products.
    """
    base, (count, choices), ball = form.problem, moving.centres.shape, moving.ball
    builder, root, today = ProblemBuilder(base.costless()), np.sqrt(moving.penalty), Affine.columns(form.today)
    toll = builder.width - 1  # the envelope ends with v, then t
    heights, others = Affine.columns(np.arange(toll - count, toll)), np.arange(toll - count)
    shares, centre = builder.columns(choices, 0, 1, cost=moving.prices), builder.columns(count, 0, 1)
    apart, totals, means = builder.columns(count), builder.columns(count, floor), builder.columns(choices)
    rest, radius, penalty, spent = (
        builder.columns(1),
        builder.columns(1, 0),
        builder.columns(1, cost=1),
        builder.columns(1, cost=1),
    )
    definitions = joined(
        shares.sum() - 1,
        centre - shares.combined(moving.centres) - today.combined(moving.centre_slopes),
        (centre - form.outcomes.probabilities) * root - apart,
        rest - Affine.columns(others).sum(base.cost[others]) - base.constant,
        totals - heights - rest.repeated(count),
        means - totals.combined(moving.centres.T),
        radius - (today.sum(moving.radius_slopes) + ball.radius) * (1 / ball.unit),
    )
    builder.rows(definitions, 0, 0)
    penalty_row, spent_row = builder.rows(joined(penalty, spent), lower=0)

    # Few shares make few products. Only a centre that moves with the decisions needs one for each scenario.
    left, right = (centre, totals) if moving.centre_slopes.any() else (shares, means)
    squares = apart.positions[: count * (moving.penalty > 0)]
    products = Bilinear(
        np.append(np.full(len(left) + 1, spent_row), np.full(len(squares), penalty_row)),
        np.concatenate([left.positions, radius.positions, squares]),
        np.concatenate([right.positions, [toll], squares]),
        -np.ones(len(left) + 1 + len(squares)),
    )
    return replace(builder.problem(), bilinear=products)
