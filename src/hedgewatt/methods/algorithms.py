"""Solving over given scenarios, by the algorithm that suits the problem's shape."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from hedgewatt.errors import InputError, counted
from hedgewatt.labels import SCENARIO
from hedgewatt.methods.decomposition.blocks import Blocks, beyond_two_stages
from hedgewatt.methods.decomposition.layout import MOST_PRICES
from hedgewatt.methods.decomposition.solving import Decomposed, decompose
from hedgewatt.methods.diagnosis import diagnose, without_plan
from hedgewatt.methods.direct import check_size, fits, prices_with_integers_at, solve_directly
from hedgewatt.methods.extensive import extensive_form, size_at_most
from hedgewatt.methods.results import NO_PRICES, plan_of, watcher
from hedgewatt.methods.risk import CVaR, reweigh
from hedgewatt.model.program import Program
from hedgewatt.plans.plan import Decisions, Diagnosis, Guarantee, Plan
from hedgewatt.solvers.protocol import Limits, relative_gap
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.combinations import Combinations
from hedgewatt.uncertainty.knowledge import Outcomes

Algorithm: TypeAlias = Literal["auto", "extensive", "l-shaped"]

MOST_LISTED, MOST_LATER = 100_000, 20_000_000
"""A decomposed plan keeps its later decisions for up to this many scenarios and numbers."""

_MOST_SCENARIOS, _MOST_WORK = 20_000_000, 20_000_000_000
"""The limits of decomposition: scenarios, and rows and columns in all of them."""

_DIAGNOSED = 500_000
"""Up to this many coefficients, a conflict is sought among all scenarios and not only the suspects."""


def choose(program: Program, scenarios: int, asked: Algorithm) -> tuple[Algorithm, str]:
    """The algorithm, and the size of its work in words. It refuses what that algorithm cannot take."""
    wanted = asked == "l-shaped" or (asked == "auto" and (_pays(program, scenarios) or not fits(program, scenarios)))
    if not wanted or (obstacle := _obstacle(program)) is not None:
        if asked == "l-shaped" and wanted:
            raise InputError(f'The L-shaped method cannot be used: {obstacle}. Use algorithm = "extensive".')
        return "extensive", check_size(program, scenarios)
    columns, rows = int(program.later.sum()), int((program.uncertain_rows | program.rows_holding(program.later)).sum())
    if scenarios > (most := min(_MOST_SCENARIOS, _MOST_WORK // max(columns + rows, 1))):
        raise InputError(f"{counted(scenarios, 'scenario')} are too many to solve. Set samples, to at most {most:,}.")
    return (
        "l-shaped",
        f"{counted(scenarios, 'scenario')}, decomposed; each has {counted(columns, 'column')}, {counted(rows, 'row')}",
    )


def _pays(program: Program, scenarios: int) -> bool:
    """Where decomposition overtakes the extensive form; docs/scale.md has the measurements."""
    columns, rows, _ = size_at_most(program, scenarios)
    if program.integer[program.later].any():
        return scenarios >= 4
    if program.integer.any():
        return scenarios >= 40 and columns + rows >= 50_000
    return scenarios >= 50 and columns + rows >= 10_000


def _obstacle(program: Program) -> str | None:
    if reason := beyond_two_stages(program, Blocks.of(program)):
        return reason
    binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    whole, others = np.flatnonzero(program.integer & program.later), np.flatnonzero(~program.later & ~binary)
    if len(whole) and len(others):
        later, today = program.columns.name_of(whole[0]), program.columns.name_of(others[0])
        return f"{later} is an integer decided later, and no cut is exact for that unless {today} is binary"
    return None


def solve_over(
    program: Program,
    scenarios: Outcomes | Combinations,
    risk: CVaR | None,
    asked: Algorithm,
    guarantee: Guarantee,
    settings: Settings,
    limits: Limits,
) -> Plan:
    """Combinations are for decomposition alone. What that cannot settle goes to the extensive form, if it fits."""
    outcomes, streamed = (scenarios, streaming(scenarios)) if isinstance(scenarios, Outcomes) else (None, scenarios)
    if outcomes is not None and choose(program, len(outcomes), asked)[0] == "extensive":
        return solve_directly(program, outcomes, risk, guarantee, settings, limits)

    weigh = None if risk is None or not risk.weight else lambda costs: reweigh(risk, costs, streamed.probabilities)
    keep = outcomes is not None and len(outcomes) <= min(MOST_LISTED, MOST_LATER // max(program.later.sum(), 1))
    found = decompose(program, streamed, weigh, settings, limits, watcher(program.sign), keep)
    if found.unsettled and outcomes is not None and fits(program, len(outcomes)):
        plan = solve_directly(program, outcomes, risk, guarantee, settings, limits)
        gap = relative_gap(found.solution.objective, found.solution.bound)
        if found.solution.values is None or (plan.gap is not None and plan.gap <= gap) or plan.status == "unbounded":
            note = f"Decomposition met {found.solution.reason}. The extensive form was solved in its place."
            return replace(plan, warnings=(*plan.warnings, note)) if plan.has_decisions else plan

    name = "integer-l-shaped" if program.integer[program.later].any() else "l-shaped"
    plan = Plan(status=found.solution.status, guarantee=guarantee, algorithm=name, _program=program)
    if found.solution.values is None:
        return without_plan(plan, found.solution, lambda: _conflict(program, outcomes, streamed, found, settings))
    prices = None if found.duals is None else program.sign * found.duals + 0.0
    if outcomes is not None and found.later is not None and name != "l-shaped" and not found.solution.reason:
        if len(outcomes) * program.rows.size <= MOST_PRICES:
            decided = found.solution.values, found.later
            prices = prices_with_integers_at(program, outcomes, risk, *decided, settings, limits)
    plan = plan_of(plan, found.solution, Decisions(found.solution.values, outcomes, found.later, prices))
    if prices is None and not found.solution.reason:
        lacking = "prices" if keep else "later decisions or prices"
        note = f"With so many scenarios the plan keeps no {lacking}."
        plan = replace(plan, warnings=tuple(note if other == NO_PRICES else other for other in plan.warnings))
    return plan


def streaming(outcomes: Outcomes) -> Combinations:
    return Combinations.listing(outcomes.values, outcomes.probabilities)


def _conflict(
    program: Program, outcomes: Outcomes | None, scenarios: Combinations, found: Decomposed, settings: Settings
) -> Diagnosis:
    """Among many scenarios, those that cut proposals off and the mean of all suffice for a conflict."""
    if outcomes is None or size_at_most(program, len(outcomes))[2] > _DIAGNOSED:
        suspects = np.array(sorted(found.blamed | {0}))
        labels = [*(suspects + 1 if outcomes is None else outcomes.labels[suspects])]
        values = scenarios.take(suspects)
        if not program.later[program.products.columns].any():
            labels, values = [*labels, "mean"], np.vstack([values, scenarios.mean(scenarios.probabilities)])
        outcomes = Outcomes(values, np.full(len(values), 1 / len(values)), pd.Index(labels, name=SCENARIO), "")
    return diagnose(extensive_form(program, outcomes), settings)
