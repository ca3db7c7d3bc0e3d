"""Solving over given scenarios, by the algorithm that suits the problem's shape."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.benders.search import SavedCuts
from hedgewatt.algorithms.benders.solve import BendersResult, solve_benders
from hedgewatt.algorithms.extensive.cutting_planes import solve_under_risk
from hedgewatt.algorithms.extensive.diagnosis import diagnose, without_plan
from hedgewatt.algorithms.extensive.form import extensive_form, size_at_most
from hedgewatt.algorithms.extensive.solve import check_size, fits, prices_with_integers_at
from hedgewatt.algorithms.results import NO_PRICES, plan_of, progress_callback
from hedgewatt.algorithms.risk import EXPECTATION, RiskMeasure
from hedgewatt.errors import InputError, counted
from hedgewatt.labels import SCENARIO
from hedgewatt.plans.plan import Decisions, Diagnosis, Guarantee, Plan
from hedgewatt.program.blocks import beyond_two_stages
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Limits, Solution, Stop
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.combinations import Combinations
from hedgewatt.uncertainty.joint import Outcomes

Algorithm: TypeAlias = Literal["auto", "extensive", "l-shaped"]
AlgorithmOption: TypeAlias = Literal["auto", "extensive", "benders", "l-shaped", "sddp"]
"""What a user may ask for. "benders" and "l-shaped" are two names of one algorithm."""

MOST_LISTED, MOST_LATER, MOST_PRICES = 100_000, 20_000_000, 2_000_000
"""A decomposed plan keeps tables by scenario up to this many scenarios, later decisions and prices."""

_MOST_SCENARIOS, _MOST_WORK = 20_000_000, 20_000_000_000
"""The limits of decomposition: scenarios, and rows and columns in all of them."""

_DIAGNOSED = 500_000
"""Up to this many coefficients, a conflict is sought among all scenarios and not only the suspects."""


def over_scenarios(option: AlgorithmOption) -> Algorithm:
    """What the user's option asks of a solve over listed scenarios."""
    if option == "benders":
        return "l-shaped"
    return "auto" if option == "sddp" else option


def choose_algorithm(program: Program, scenarios: int, asked: Algorithm) -> tuple[Algorithm, str]:
    """The algorithm, and the size of its work in words. It refuses what that algorithm cannot take."""
    wanted = asked == "l-shaped" or (asked == "auto" and (_pays(program, scenarios) or not fits(program, scenarios)))
    if not wanted or (reason := benders_obstacle(program)) is not None:
        if asked == "l-shaped":
            raise InputError(f'The L-shaped method cannot be used: {reason}. Use algorithm = "extensive".')
        return "extensive", check_size(program, scenarios)
    columns, rows = int(program.recourse.sum()), int(program.recourse_rows.sum())
    if scenarios > (most := min(_MOST_SCENARIOS, _MOST_WORK // max(columns + rows, 1))):
        raise InputError(f"{counted(scenarios, 'scenario')} are too many to solve. Set samples, to at most {most:,}.")
    each = f"{counted(columns, 'column')}, {counted(rows, 'row')}"
    return "l-shaped", f"{counted(scenarios, 'scenario')}, decomposed; each has {each}"


def _pays(program: Program, scenarios: int) -> bool:
    """Whether Benders decomposition is likely to be faster than the extensive form."""
    size = sum(size_at_most(program, scenarios)[:2])
    first_stage = int((~program.recourse).sum())
    if program.integer[program.recourse].any():
        large = scenarios >= tuning.INTEGER_BENDERS_FROM_SCENARIOS and size >= tuning.INTEGER_BENDERS_FROM_SIZE
        return large and first_stage <= tuning.INTEGER_BENDERS_MOST_FIRST_STAGE
    large = scenarios >= tuning.BENDERS_FROM_SCENARIOS and size >= tuning.BENDERS_FROM_SIZE
    return large and first_stage <= tuning.BENDERS_FIRST_STAGE_PER_SCENARIO * scenarios


def benders_obstacle(program: Program) -> str | None:
    """Why the program cannot be decomposed, if it cannot."""
    if reason := program.unusual or beyond_two_stages(program):
        return reason
    binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    whole, others = np.flatnonzero(program.integer & program.recourse), np.flatnonzero(~program.recourse & ~binary)
    if len(whole) and len(others):
        later, today = program.columns.name_of(whole[0]), program.columns.name_of(others[0])
        return f"{later} is an integer decided later, and no cut is exact for that unless {today} is binary"
    return None


def solve_over_scenarios(
    program: Program,
    scenarios: Outcomes | Combinations,
    risk: RiskMeasure,
    asked: Algorithm,
    guarantee: Guarantee,
    settings: Settings,
    limits: Limits,
    *,
    enveloped: bool = False,
    pool: SavedCuts | None = None,
) -> Plan:
    """Combinations are for decomposition alone. What that leaves unsettled goes to the extensive form, if it fits.

    If it is `enveloped`, the master holds the risk's whole envelope. A `pool` carries cuts from one call to the next.
    """
    outcomes, streamed = (scenarios, streaming(scenarios)) if isinstance(scenarios, Outcomes) else (None, scenarios)
    if outcomes is not None and choose_algorithm(program, len(outcomes), asked)[0] == "extensive":
        return solve_under_risk(program, outcomes, risk, guarantee, settings, limits)

    count, name = len(streamed), "integer-l-shaped" if program.integer[program.recourse].any() else "l-shaped"
    keep_later = outcomes is not None and count <= MOST_LISTED and count * program.recourse.sum() <= MOST_LATER
    keep_prices, backed = keep_later and count * program.rows.size <= MOST_PRICES, outcomes and fits(program, count)
    envelope = risk._envelope(streamed.probabilities) if enveloped else None
    found = solve_benders(
        program,
        streamed,
        None if risk is EXPECTATION else lambda costs: risk.weights(costs, streamed.probabilities),
        settings,
        limits,
        progress_callback(program),
        keep_later=keep_later,
        keep_prices=keep_prices,
        impatient=bool(backed) and asked == "auto",
        envelope=None if envelope is None else envelope.problem,
        pool=pool,
    )
    solution, prices = found.solution, None if found.duals is None else program.sign * found.duals + 0.0
    decisions = None if solution.values is None else Decisions(solution.values, outcomes, found.later, prices)

    if found.unsettled and outcomes and backed:
        try:
            start = None if found.later is None else decisions
            plan = solve_under_risk(program, outcomes, risk, guarantee, settings, limits, start, solution.bound)
            if decisions is None or _improves(plan, solution):
                return replace(plan, algorithm=f"{name}+extensive")
            solution = replace(solution, reason=Stop.TIME_LIMIT) if plan.status in ("feasible", "no-plan") else solution
        except KeyboardInterrupt:
            solution = replace(solution, reason=Stop.INTERRUPTED)

    plan = Plan(status=solution.status, guarantee=guarantee, algorithm=name, _program=program)
    if decisions is None:
        return without_plan(plan, solution, lambda: _conflict(program, outcomes, streamed, found, settings))
    priceable = keep_prices and found.later is not None and risk._has_envelope and not solution.reason
    if outcomes and priceable and program.integer[program.recourse].any():
        prices = prices_with_integers_at(extensive_form(program, outcomes, risk), decisions, settings, limits)
    lack = f"With so many scenarios the plan keeps no {'prices' if keep_later else 'later decisions or prices'}."
    return plan_of(plan, solution, replace(decisions, prices=prices), NO_PRICES if keep_prices else lack)


def _improves(plan: Plan, earlier: Solution) -> bool:
    if plan.objective is None or plan.status == "optimal":
        return plan.status in ("optimal", "unbounded")
    return plan._program.sign * plan.objective <= earlier.objective + 1e-9 * abs(earlier.objective)


def streaming(outcomes: Outcomes) -> Combinations:
    return Combinations.listing(outcomes.values, outcomes.probabilities)


def _conflict(
    program: Program, outcomes: Outcomes | None, scenarios: Combinations, found: BendersResult, settings: Settings
) -> Diagnosis:
    """Among many scenarios, those that cut proposals off and the mean of all suffice for a conflict."""
    if outcomes is None or size_at_most(program, len(outcomes))[2] > _DIAGNOSED:
        suspects = np.array(found.suspects)
        labels = [*(suspects + 1 if outcomes is None else outcomes.labels[suspects])]
        values = scenarios.take(suspects)
        if not program.recourse[program.products.columns].any():
            labels, values = [*labels, "mean"], np.vstack([values, scenarios.mean(scenarios.probabilities)])
        outcomes = Outcomes(values, np.full(len(values), 1 / len(values)), pd.Index(labels, name=SCENARIO), "")
    return diagnose(extensive_form(program, outcomes), settings)
