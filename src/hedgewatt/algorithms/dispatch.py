"""The choice between the extensive form and Benders decomposition, and the solve over given scenarios by either."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.benders.search import SavedCuts
from hedgewatt.algorithms.benders.solve import BendersResult, solve_benders
from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.algorithms.extensive.cutting_planes import solve_under_risk
from hedgewatt.algorithms.extensive.diagnosis import diagnose, without_plan
from hedgewatt.algorithms.extensive.form import extensive_form, size_at_most
from hedgewatt.algorithms.extensive.solve import check_size, extensive_form_fits, prices_with_integers_at
from hedgewatt.algorithms.results import plan_of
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

MOST_LISTED_SCENARIOS = 100_000
"""A plan from Benders decomposition keeps tables by scenario up to this many scenarios."""

_MOST_RECOURSE_VALUES = 20_000_000
_MOST_PRICES = 2_000_000
"""The most entries of each of those two tables, over all scenarios."""

_MOST_SCENARIOS = 20_000_000
_MOST_WORK = 20_000_000_000
"""The two limits of Benders decomposition: on the scenarios, and on the rows and columns in all of them."""

_FULL_DIAGNOSIS_UP_TO = 500_000
"""Up to this many coefficients, a conflict is sought among all scenarios, not only those that gave feasibility cuts."""


def scenario_algorithm(option: AlgorithmOption) -> Algorithm:
    """What the user's option asks of a solve over listed scenarios."""
    if option == "benders":
        return "l-shaped"
    return "auto" if option == "sddp" else option


def choose_algorithm(program: Program, scenarios: int, asked: Algorithm) -> tuple[Algorithm, str]:
    """The algorithm, and the size of its work in words. It refuses what that algorithm cannot take."""
    if asked == "auto":
        preferred = _benders_is_faster(program, scenarios) or not extensive_form_fits(program, scenarios)
        asked = "l-shaped" if preferred and not benders_obstacle(program) else "extensive"
    elif asked == "l-shaped" and (obstacle := benders_obstacle(program)):
        raise InputError(f'Benders decomposition cannot be used: {obstacle}. Use algorithm = "extensive".')
    if asked == "extensive":
        return asked, check_size(program, scenarios)
    columns, rows = int(program.recourse.sum()), int(program.recourse_rows.sum())
    most = min(_MOST_SCENARIOS, _MOST_WORK // max(columns + rows, 1))
    if scenarios > most:
        raise InputError(f"{counted(scenarios, 'scenario')} are too many to solve. Set samples, to at most {most:,}.")
    each = f"{counted(columns, 'variable')}, {counted(rows, 'constraint')}"
    return "l-shaped", f"{counted(scenarios, 'scenario')}, by Benders decomposition; each has {each}"


def _benders_is_faster(program: Program, scenarios: int) -> bool:
    """Whether Benders decomposition is likely to be faster than the extensive form."""
    size = sum(size_at_most(program, scenarios)[:2])
    first_stage = int((~program.recourse).sum())
    if program.integer[program.recourse].any():
        large = scenarios >= tuning.INTEGER_BENDERS_FROM_SCENARIOS and size >= tuning.INTEGER_BENDERS_FROM_SIZE
        return large and first_stage <= tuning.INTEGER_BENDERS_MOST_FIRST_STAGE
    large = scenarios >= tuning.BENDERS_FROM_SCENARIOS and size >= tuning.BENDERS_FROM_SIZE
    return large and first_stage <= tuning.BENDERS_FIRST_STAGE_PER_SCENARIO * scenarios


def benders_obstacle(program: Program) -> str | None:
    """Why Benders decomposition cannot solve the program, or None if it can."""
    if reason := program.nonstandard_reason or beyond_two_stages(program):
        return reason
    binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    integer_recourse = np.flatnonzero(program.integer & program.recourse)
    not_binary = np.flatnonzero(~program.recourse & ~binary)
    if len(integer_recourse) and len(not_binary):
        recourse, first_stage = program.columns.name_of(integer_recourse[0]), program.columns.name_of(not_binary[0])
        return f"{recourse} is an integer recourse variable, for which no cut is exact unless {first_stage} is binary"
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
    envelope_in_master: bool = False,
    saved_cuts: SavedCuts | None = None,
) -> Plan:
    """Minimise the risk over the scenarios. Where Benders gives up, the extensive form takes over if it fits.

    `Combinations` are never listed, so only Benders decomposition takes them. With `envelope_in_master`, its master
    holds the risk measure's whole envelope. `saved_cuts` carries cuts from one call to the next.
    """
    outcomes = scenarios if isinstance(scenarios, Outcomes) else None
    if outcomes is not None and choose_algorithm(program, len(outcomes), asked)[0] == "extensive":
        return solve_under_risk(program, outcomes, risk, guarantee, settings, limits)

    streamed = as_combinations(scenarios) if isinstance(scenarios, Outcomes) else scenarios
    count = len(streamed)
    listed = outcomes is not None and count <= MOST_LISTED_SCENARIOS
    keep_recourse = listed and count * program.recourse.sum() <= _MOST_RECOURSE_VALUES
    keep_prices = keep_recourse and count * program.rows.size <= _MOST_PRICES
    has_fallback = outcomes is not None and extensive_form_fits(program, count)
    passes = tuning.BENDERS_MOST_PASSES if has_fallback and asked == "auto" else np.inf
    weigh = None if risk is EXPECTATION else lambda costs: risk.weights(costs, streamed.probabilities)
    two_stage = TwoStage.of(program, streamed, weigh, keep_prices)
    if envelope_in_master and not two_stage.single_cut:
        two_stage = replace(two_stage, envelope=risk._envelope(streamed.probabilities).problem)
    result = solve_benders(two_stage, settings, limits, saved_cuts, passes, keep_recourse)
    solution = result.solution
    prices = None if result.duals is None else program.sign * result.duals + 0.0
    decisions = None if solution.values is None else Decisions(solution.values, outcomes, result.recourse, prices)
    name = "integer-l-shaped" if two_stage.integer_recourse else "l-shaped"

    if result.gave_up and outcomes and has_fallback:
        try:
            start = None if result.recourse is None else decisions
            plan = solve_under_risk(program, outcomes, risk, guarantee, settings, limits, start, solution.bound)
            if decisions is None or _improves(plan, solution):
                return replace(plan, algorithm=f"{name}+extensive")
            if plan.status in ("feasible", "no-plan"):
                solution = replace(solution, reason=Stop.TIME_LIMIT)
        except KeyboardInterrupt:
            solution = replace(solution, reason=Stop.INTERRUPTED)

    plan = Plan(status=solution.status, guarantee=guarantee, algorithm=name, _program=program)
    if decisions is None:
        return without_plan(plan, solution, lambda: _conflict(two_stage, outcomes, result, settings))
    if not keep_prices:
        missing = "prices" if keep_recourse else "recourse decisions or prices"
        return plan_of(plan, solution, decisions, f"With so many scenarios the plan keeps no {missing}.")
    if outcomes and two_stage.integer_recourse and risk._has_envelope and not solution.reason:
        prices = prices_with_integers_at(extensive_form(program, outcomes, risk), decisions, settings, limits)
    return plan_of(plan, solution, replace(decisions, prices=prices))


def _improves(plan: Plan, earlier: Solution) -> bool:
    """Whether the extensive form's plan should replace the solution of Benders decomposition."""
    if plan.objective is None or plan.status == "optimal":
        return plan.status in ("optimal", "unbounded")
    return plan._program.sign * plan.objective <= earlier.objective + 1e-9 * abs(earlier.objective)


def as_combinations(outcomes: Outcomes) -> Combinations:
    """Listed scenarios, in the form that Benders decomposition takes."""
    return Combinations.from_table(outcomes.values, outcomes.probabilities)


def _conflict(two_stage: TwoStage, outcomes: Outcomes | None, result: BendersResult, settings: Settings) -> Diagnosis:
    """Diagnose infeasibility. Among many scenarios, those that gave feasibility cuts and the mean of all suffice."""
    program, scenarios = two_stage.program, two_stage.scenarios
    if outcomes is None or size_at_most(program, len(outcomes))[2] > _FULL_DIAGNOSIS_UP_TO:
        conflicting = np.array(result.conflicting)
        labels = [*(conflicting + 1 if outcomes is None else outcomes.labels[conflicting])]
        values = scenarios.take(conflicting)
        if not program.recourse[program.products.columns].any():
            labels, values = [*labels, "mean"], np.vstack([values, scenarios.mean(scenarios.probabilities)])
        outcomes = Outcomes(values, np.full(len(values), 1 / len(values)), pd.Index(labels, name=SCENARIO), "")
    return diagnose(extensive_form(program, outcomes), settings)
