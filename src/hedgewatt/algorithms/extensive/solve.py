"""Solving an extensive form in one piece, and reading the plan out of it."""

import math
from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.extensive.bilevel_diagnosis import diagnose_bilevel
from hedgewatt.algorithms.extensive.bilevel_start import first_plan
from hedgewatt.algorithms.extensive.diagnosis import without_plan
from hedgewatt.algorithms.extensive.form import ExtensiveForm, extensive_form, size_at_most
from hedgewatt.algorithms.results import plan_of, progress_callback
from hedgewatt.algorithms.risk import RiskMeasure
from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, counted
from hedgewatt.plans.plan import Decisions, Guarantee, Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.builder import MOST_ENTRIES
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.components import at_least, components_of, solve_components, standing
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import (
    NEARLY_WHOLE,
    Failure,
    Limits,
    ProgressCallback,
    Solution,
    Stop,
    no_progress,
)
from hedgewatt.solvers.settings import Settings
from hedgewatt.solvers.tolerances import ROUNDED
from hedgewatt.uncertainty.joint import Outcomes

_WEIGHTLESS = 1e-5
"""Beside the likeliest scenario, the costs of one with this share of its probability come near a solver's tolerance."""

_WIDE = 1e4
_LEANING = Failure("its bound rests on the solver's tolerances, such as integers that are only nearly whole")


def fits(program: Program, scenarios: int) -> bool:
    return scenarios <= _most_scenarios(program)


def _most_scenarios(program: Program) -> int:
    return max(MOST_ENTRIES // max(program.columns.size, program.rows.size, program.pattern.nnz), 1)


def check_size(program: Program, scenarios: int) -> str:
    if not fits(program, scenarios):
        raise InputError(
            f"The extensive form of {counted(scenarios, 'scenario')} is too large to build. "
            f"Set samples to at most {_most_scenarios(program):,}."
        )
    columns, rows, entries = size_at_most(program, scenarios)
    sizes = f"{counted(columns, 'column')}, {counted(rows, 'row')}, {counted(entries, 'coefficient')}"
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
    form = extensive_form(program, outcomes, risk)
    found = solve_form(form, start, known_bound, settings, limits)
    plan = Plan(status=found.status, guarantee=guarantee, algorithm="extensive", _program=program)
    if found.values is None:
        return without_plan(plan, found, lambda: diagnose_bilevel(form, settings))

    values, notes = found.values, []
    weightless = outcomes.probabilities.min() < _WEIGHTLESS * outcomes.probabilities.max()
    if weightless or (form.envelope is not None and form.envelope.weight == 1):
        if (better := _best_recourse(form, values, settings, limits)) is None:
            notes.append("In scenarios that carry no weight, the recourse is feasible but may not be the cheapest.")
        values = values if better is None else better
    decisions = values[form.columns.used]
    costs = program.total_cost(decisions, outcomes.values)
    objective = risk._value(costs, outcomes.probabilities)
    bound = objective if found.bound == found.objective else min(found.bound, objective)
    prices = None if found.duals is None else _prices(form, found.duals)
    kept = Decisions(decisions[0, ~program.recourse], outcomes, decisions[:, program.recourse], prices)
    return plan_of(replace(plan, warnings=tuple(notes)), replace(found, objective=objective, bound=bound), kept)


def prices_with_integers_at(
    form: ExtensiveForm, decisions: Decisions, settings: Settings, limits: Limits
) -> Floats | None:
    found = _quietly(form.problem.with_integers_at(form.values_of(decisions)), settings, limits)
    return None if found is None or found.duals is None else _prices(form, found.duals)


def solve_form(
    form: ExtensiveForm, start: Decisions | None, known_bound: float, settings: Settings, limits: Limits
) -> Solution:
    values = None if start is None else form.values_of(start)
    if values is None and form.conditions is not None and (form.conditions.pairs.switches >= 0).any():

        def search(problem: Problem, limits: Limits, start: Floats | None) -> Solution:
            return _search(problem, settings, limits, no_progress, start)

        first = first_plan(form, form.conditions.pairs, search, limits.for_search())
        if first.reason is Stop.INTERRUPTED:
            return replace(standing(form.problem, first.values), reason=Stop.INTERRUPTED)
        values = first.values
    return solve_problem(form.problem, progress_callback(form.program), settings, limits, values, known_bound)


def solve_problem(
    problem: Problem,
    watch: ProgressCallback,
    settings: Settings,
    limits: Limits,
    start: Floats | None = None,
    known_bound: float = -math.inf,
) -> Solution:
    """Solve, and make the integers exactly whole. Where that spoils the plan, search again with tighter tolerances."""
    if _has_ray(problem, settings, limits):
        return Solution("unbounded")
    found = _rounded(problem, watch, settings, limits, start, known_bound)
    if not found.in_doubt or not problem.integer.any() or not limits.seconds_left:
        return found
    start = start if found.values is None else found.values
    again = _rounded(replace(problem, precise=True), watch, settings, limits, start, known_bound)
    return again if again.status in ("optimal", "infeasible") or again.objective < found.objective else found


def _rounded(
    problem: Problem,
    watch: ProgressCallback,
    settings: Settings,
    limits: Limits,
    start: Floats | None,
    known_bound: float,
) -> Solution:
    """A search gives no duals, and can stop with continuous values that are not the best for its integers. So
    those are solved again. That also exposes a plan that leans on an integer being only nearly whole.
    """
    integer = bool(problem.integer.any())
    searching = limits.for_search() if integer else limits
    found = _search(problem, settings, searching, lambda best, bound: watch(best, max(bound, known_bound)), start)
    found = replace(found, bound=min(max(found.bound, known_bound), found.objective))
    if found.values is None:
        return found
    found = replace(found, values=(values := problem.nearest(found.values)))
    if not integer:
        return found
    fixed = _search(problem.with_integers_at(values), settings, limits, no_progress)
    if fixed.status == "unbounded":
        return fixed
    if fixed.status == "optimal" and fixed.values is not None:
        found = replace(found, values=problem.nearest(fixed.values), objective=fixed.objective, duals=fixed.duals)
    elif not problem.holds_at(values, ROUNDED):
        reason = Failure(f"The solver's plan breaks a constraint, owing to {NEARLY_WHOLE}")
        return Solution("failed", bound=found.bound, reason=reason, in_doubt=True)
    allowed = limits.gap * abs(found.objective) + ROUNDED * max(abs(found.objective), 1) * (found.status == "optimal")
    if found.objective - found.bound <= allowed:
        return replace(found, status="optimal")
    if found.reason:
        return replace(found, status="feasible")
    return replace(found, status="feasible", reason=_LEANING, in_doubt=True)


def _has_ray(problem: Problem, settings: Settings, limits: Limits) -> bool:
    """Whether some choice within the exclusive pairs lets the cost fall without end. SCIP can overlook that.

    The best plan within a wide box shows which choice that would be.
    """
    if not len(problem.exclusive) or load(problem.relaxed(), settings.solver).solve(limits).status != "unbounded":
        return False
    numbers = np.concatenate([problem.lower, problem.upper, problem.row_lower, problem.row_upper])
    size = _WIDE * np.abs(numbers[np.isfinite(numbers)]).max(initial=1)
    boxed = replace(problem, lower=np.maximum(problem.lower, -size), upper=np.minimum(problem.upper, size))
    found = load(boxed, settings.solver, scale="cost").search(limits.within(limits.seconds_left / 2))
    if found.reason is Stop.INTERRUPTED:
        raise KeyboardInterrupt  # no plan of the problem itself exists yet
    if found.values is None:
        return False
    return load(problem.with_integers_at(found.values), settings.solver).solve(limits).status == "unbounded"


def _search(
    problem: Problem, settings: Settings, limits: Limits, watch: ProgressCallback, start: Floats | None = None
) -> Solution:
    if parts := components_of(problem):
        return solve_components(problem, parts, settings.solver, limits, watch, start)
    instance = load(problem, settings.solver)
    if start is not None and problem.integer.any():
        instance.suggest(start)
    return at_least(standing(problem, start), instance.search(limits, watch))


def _quietly(problem: Problem, settings: Settings, limits: Limits) -> Solution | None:
    solution = _search(problem, settings, limits, no_progress)
    return solution if solution.status == "optimal" else None


def _best_recourse(form: ExtensiveForm, values: Floats, settings: Settings, limits: Limits) -> Floats | None:
    """A scenario with no weight in the objective gets any feasible recourse. Give it the cheapest.

    Only the columns that a scenario has to itself may move, so that no other scenario's cost rises.
    """
    program, plain = form.program, extensive_form(form.program, form.outcomes)
    _, distinct = np.unique(form.outcomes.values, axis=0, return_index=True)
    users = np.bincount(form.columns.used[distinct].ravel(), minlength=len(form.columns.source))
    held, values, spent = np.zeros(plain.width, dtype=bool), values[: plain.width], plain.spent()
    held[: len(users)] = (users > 1) | ~program.recourse[form.columns.source]
    problem = replace(
        plain.problem,
        cost=spent.sum(axis=0) / len(form.outcomes),
        lower=np.where(held, values, plain.problem.lower),
        upper=np.where(held, values, plain.problem.upper),
        integer=plain.problem.integer & ~held,
    )
    if len(program.averaged):  # such a row lets one scenario gain at another's expense
        problem = problem.with_rows(Rows(spent, np.full(len(form.outcomes), -np.inf), np.asarray(spent @ values)))
    better = _quietly(problem, settings, limits)
    if better is None or better.values is None:
        return None
    moved = problem.nearest(better.values)
    if not len(program.averaged):
        before, after = (program.total_cost(x[form.columns.used], form.outcomes.values) for x in (values, moved))
        moved[form.columns.used[after > before]] = values[form.columns.used[after > before]]
    return moved


def _prices(form: ExtensiveForm, duals: Floats) -> Floats:
    prices = form.program.sign * form.per_scenario(duals) + 0.0
    if (followers := form.program.followers) is not None:  # their right-hand sides enter the conditions too
        prices[:, followers.rows] = prices[:, followers.limits] = np.nan
    return np.asarray(prices)
