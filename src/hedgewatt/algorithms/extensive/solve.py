"""Solving an extensive form in one piece, and reading the plan out of it."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from hedgewatt.algorithms.extensive.bilevel_start import starting_solution
from hedgewatt.algorithms.extensive.diagnosis import diagnose_bilevel, without_plan
from hedgewatt.algorithms.extensive.form import ExtensiveForm, extensive_form, size_at_most
from hedgewatt.algorithms.results import plan_of, progress_callback
from hedgewatt.algorithms.risk import RiskMeasure
from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, counted
from hedgewatt.plans.plan import Decisions, Guarantee, Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.builder import MOST_ENTRIES
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.components import better_of, components_of, solve_components, start_as_solution
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import NEARLY_INTEGER, Failure, Limits, ProgressCallback, Solution, Stop, no_progress
from hedgewatt.solvers.settings import Settings
from hedgewatt.solvers.tolerances import ROUNDING_TOL
from hedgewatt.uncertainty.joint import Outcomes

_NEGLIGIBLE_WEIGHT = 1e-5
"""Beside the likeliest scenario, the costs of one with this share of its probability come near a solver's tolerance."""

_RAY_BOX = 1e4
"""The box in which a ray is sought is this many times the problem's largest finite bound."""

_UNPROVEN_BOUND = Failure(
    "its bound rests on the solver's tolerances, such as integer variables that are only nearly integer"
)


def extensive_form_fits(program: Program, scenarios: int) -> bool:
    """Whether the extensive form of so many scenarios is small enough to build."""
    return scenarios <= _most_scenarios(program)


def _most_scenarios(program: Program) -> int:
    return max(MOST_ENTRIES // max(program.columns.size, program.rows.size, program.pattern.nnz), 1)


def check_size(program: Program, scenarios: int) -> str:
    """Refuse an extensive form that is too large to build, and otherwise give its size in words."""
    if not extensive_form_fits(program, scenarios):
        raise InputError(
            f"The extensive form of {counted(scenarios, 'scenario')} is too large to build. "
            f"Set samples to at most {_most_scenarios(program):,}."
        )
    columns, rows, entries = size_at_most(program, scenarios)
    sizes = f"{counted(columns, 'variable')}, {counted(rows, 'constraint')}, {counted(entries, 'coefficient')}"
    return sizes if scenarios == 1 else f"{counted(scenarios, 'scenario')}; at most {sizes}"


def solve_extensive(
    program: Program,
    outcomes: Outcomes,
    risk: RiskMeasure,
    guarantee: Guarantee,
    settings: Settings,
    limits: Limits,
    start: Decisions | None = None,
    known_bound: float = -math.inf,
) -> Plan:
    """Build and solve the extensive form, from the plan and the lower bound of an earlier search if there was one."""
    form = extensive_form(program, outcomes, risk)
    solution = _solve_form(form, start, known_bound, settings, limits)
    plan = Plan(status=solution.status, guarantee=guarantee, algorithm="extensive", _program=program)
    if (values := solution.values) is None:
        return without_plan(plan, solution, lambda: diagnose_bilevel(form, settings))

    negligible = outcomes.probabilities.min() < _NEGLIGIBLE_WEIGHT * outcomes.probabilities.max()
    if negligible or (form.envelope is not None and form.envelope.weight == 1):
        if (cheapest := _cheapest_recourse(form, values, settings, limits)) is not None:
            values = cheapest
        else:
            warning = "In scenarios that carry no weight, the recourse is feasible but may not be the cheapest."
            plan = replace(plan, warnings=(warning,))
    by_scenario = values[form.columns.used]
    objective = risk._value(program.total_cost(by_scenario, outcomes.values), outcomes.probabilities)
    bound = objective if solution.bound == solution.objective else min(solution.bound, objective)
    prices = None if solution.duals is None else _prices(form, solution.duals)
    decisions = Decisions(by_scenario[0, ~program.recourse], outcomes, by_scenario[:, program.recourse], prices)
    return plan_of(plan, replace(solution, objective=objective, bound=bound), decisions)


def prices_with_integers_at(
    form: ExtensiveForm, decisions: Decisions, settings: Settings, limits: Limits
) -> Floats | None:
    """The prices of the form with its integers fixed at these decisions, or None if that solve does not finish."""
    solution = _search(settings, form.problem.with_integers_at(form.values_of(decisions)), limits, start=None)
    return None if solution.status != "optimal" or solution.duals is None else _prices(form, solution.duals)


def _solve_form(
    form: ExtensiveForm, start: Decisions | None, known_bound: float, settings: Settings, limits: Limits
) -> Solution:
    """Solve the form's problem. A bilevel one that has no start gets one from a heuristic."""
    values = None if start is None else form.values_of(start)
    if values is None and form.kkt is not None and (form.kkt.pairs.switches >= 0).any():
        first = starting_solution(form, form.kkt.pairs, partial(_search, settings), limits.for_search())
        if first.reason is Stop.INTERRUPTED:
            return replace(start_as_solution(form.problem, first.values), reason=Stop.INTERRUPTED)
        values = first.values
    return solve_problem(form.problem, progress_callback(form.program), settings, limits, values, known_bound)


def solve_problem(
    problem: Problem,
    progress: ProgressCallback,
    settings: Settings,
    limits: Limits,
    start: Floats | None = None,
    known_bound: float = -math.inf,
) -> Solution:
    """Solve, and round the integers exactly. Where that spoils the plan, search again with tighter tolerances."""

    def report(objective: float, bound: float) -> None:
        progress(objective, max(bound, known_bound))

    def attempt(problem: Problem, start: Floats | None) -> Solution:
        solution = _search(settings, problem, limits.for_search() if problem.integer.any() else limits, start, report)
        solution = replace(solution, bound=min(max(solution.bound, known_bound), solution.objective))
        return _polished(problem, solution, settings, limits)

    if _has_ray(problem, settings, limits):
        return Solution("unbounded")
    first = attempt(problem, start)
    if not first.unverified or not problem.integer.any() or not limits.seconds_left:
        return first
    second = attempt(replace(problem, precise=True), start if first.values is None else first.values)
    return second if second.status in ("optimal", "infeasible") or second.objective < first.objective else first


def _polished(problem: Problem, solution: Solution, settings: Settings, limits: Limits) -> Solution:
    """Round the integers of a solution, and solve for its continuous variables again.

    Branch and bound gives no duals, and can stop with continuous values that are not the best for its integers. The
    second solve also exposes a plan that relies on an integer variable being slightly fractional.
    """
    if solution.values is None:
        return solution
    values = problem.rounded(solution.values)
    solution = replace(solution, values=values)
    if not problem.integer.any():
        return solution
    fixed = _search(settings, problem.with_integers_at(values), limits, start=None)
    if fixed.status == "unbounded":
        return fixed
    if fixed.status == "optimal" and fixed.values is not None:
        solution = replace(solution, values=problem.rounded(fixed.values), objective=fixed.objective, duals=fixed.duals)
    elif not problem.is_satisfied_by(values, ROUNDING_TOL):
        reason = Failure(f"The solver's plan breaks a constraint, owing to {NEARLY_INTEGER}")
        return Solution("failed", bound=solution.bound, reason=reason, unverified=True)
    noise = ROUNDING_TOL * max(abs(solution.objective), 1) if solution.status == "optimal" else 0
    if solution.objective - solution.bound <= limits.gap * abs(solution.objective) + noise:
        return replace(solution, status="optimal")
    if solution.reason:
        return replace(solution, status="feasible")
    return replace(solution, status="feasible", reason=_UNPROVEN_BOUND, unverified=True)


def _has_ray(problem: Problem, settings: Settings, limits: Limits) -> bool:
    """Whether some choice within the exclusive pairs lets the cost fall without end. SCIP can overlook that.

    The best plan within a wide box shows which choice that would be.
    """
    if not len(problem.exclusive) or load(problem.relaxed(), settings.solver).solve(limits).status != "unbounded":
        return False
    bounds = np.concatenate([problem.lower, problem.upper, problem.row_lower, problem.row_upper])
    size = _RAY_BOX * np.abs(bounds[np.isfinite(bounds)]).max(initial=1)
    boxed = replace(problem, lower=np.maximum(problem.lower, -size), upper=np.minimum(problem.upper, size))
    solution = load(boxed, settings.solver, scale="cost").search(limits.within(limits.seconds_left / 2))
    if solution.reason is Stop.INTERRUPTED:
        raise KeyboardInterrupt  # no plan of the problem itself exists yet
    if solution.values is None:
        return False
    return load(problem.with_integers_at(solution.values), settings.solver).solve(limits).status == "unbounded"


def _search(
    settings: Settings, problem: Problem, limits: Limits, start: Floats | None, progress: ProgressCallback = no_progress
) -> Solution:
    """Hand the problem to a solver, component by component if it has several. The result is no worse than `start`."""
    if components := components_of(problem):
        return solve_components(problem, components, settings.solver, limits, progress, start)
    instance = load(problem, settings.solver)
    if start is not None and problem.integer.any():
        instance.set_mip_start(start)
    return better_of(start_as_solution(problem, start), instance.search(limits, progress))


def _cheapest_recourse(form: ExtensiveForm, values: Floats, settings: Settings, limits: Limits) -> Floats | None:
    """The values with the cheapest recourse in each scenario, since one without weight is given any feasible recourse.

    Only the columns that a scenario has to itself may move, so that no other scenario's cost rises.
    """
    program, outcomes = form.program, form.outcomes
    used = form.columns.used
    neutral = extensive_form(program, outcomes)
    values = values[: neutral.width]
    _, distinct = np.unique(outcomes.values, axis=0, return_index=True)
    users = np.bincount(used[distinct].ravel(), minlength=len(form.columns.source))
    fixed = np.zeros(neutral.width, dtype=bool)
    fixed[: len(users)] = (users > 1) | ~program.recourse[form.columns.source]
    costs = neutral.cost_matrix()
    problem = replace(
        neutral.problem,
        cost=costs.sum(axis=0) / len(outcomes),
        lower=np.where(fixed, values, neutral.problem.lower),
        upper=np.where(fixed, values, neutral.problem.upper),
        integer=neutral.problem.integer & ~fixed,
    )
    if len(program.averaged):  # a constraint in expectation lets one scenario gain at another's expense
        problem = problem.with_rows(Rows(costs, np.full(len(outcomes), -np.inf), np.asarray(costs @ values)))
    solution = _search(settings, problem, limits, start=None)
    if solution.status != "optimal" or solution.values is None:
        return None
    cheapest = problem.rounded(solution.values)
    if not len(program.averaged):
        worse = program.total_cost(cheapest[used], outcomes.values) > program.total_cost(values[used], outcomes.values)
        cheapest[used[worse]] = values[used[worse]]
    return cheapest


def _prices(form: ExtensiveForm, duals: Floats) -> Floats:
    prices = form.program.sign * form.duals_by_scenario(duals) + 0.0
    if (followers := form.program.followers) is not None:  # their right-hand sides enter the KKT conditions too
        prices[:, followers.rows] = prices[:, followers.limits] = np.nan
    return np.asarray(prices)
