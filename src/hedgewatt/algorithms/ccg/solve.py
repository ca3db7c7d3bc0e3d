"""Exact recourse by column-and-constraint generation (Zeng and Zhao 2013).

A master problem holds a copy of the recourse for each of a few outcomes, and bounds the worst cost from below. An
adversary finds the worst outcome for the master's decisions, which bounds it from above, and that outcome joins the
master. Over a hull the adversary only has to try the scenarios (Ben-Tal, Goryashko, Guslitzer and Nemirovski 2004).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.ccg.adversary import worst_outcome
from hedgewatt.algorithms.counterpart.region import Region
from hedgewatt.algorithms.counterpart.worst_case import tables_of
from hedgewatt.algorithms.extensive.diagnosis import without_plan
from hedgewatt.algorithms.extensive.solve import solve_extensive
from hedgewatt.algorithms.results import plan_of, progress_callback, tracing
from hedgewatt.algorithms.risk import worst_case
from hedgewatt.algorithms.termination import SolveError, was_interrupted
from hedgewatt.algorithms.value_function import ValueFunction
from hedgewatt.arrays import Floats, Ints, distinct_rows, find_rows
from hedgewatt.labels import key
from hedgewatt.plans.plan import Decisions, Diagnosis, Guarantee, Plan
from hedgewatt.program.nonanticipativity import NonAnticipativity
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import FROM_OUTSIDE, Failure, Limits, Reason, Solution, Status, Stop, relative_gap
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.joint import Outcomes

_ADDED = 3
"""So many scenarios join the master in a round."""

_STALLED = Failure("an outcome that the master problem meets only within its tolerance")
_STARTS, _FAR = 8, 1e7
_CLOSED = 1e-7
"""The gap that is left to the solvers' tolerances."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """What the adversary says of a master's decisions."""

    master: Plan
    cost: float
    """The worst that is known."""
    bound: float
    """No outcome costs more."""
    additions: Outcomes
    later: Floats | None = None
    """The recourse in every listed scenario."""
    reason: Reason | None = None


def solve_over_vertices(
    program: Program, scenarios: Outcomes, guarantee: Guarantee, settings: Settings, limits: Limits
) -> Plan:
    """Scenarios that share later decisions cannot be tried apart, and are in the master from the start."""
    tied = _tied(program, scenarios)
    if len(scenarios) - len(tied) <= tuning.CCG_FEW_SCENARIOS or program.curvature is not None:
        return _described(solve_extensive(program, scenarios, worst_case(len(scenarios)), guarantee, settings, limits))

    def judge(master: Plan) -> Candidate:
        decided = master._decided()
        replies = ValueFunction(program, decided.now, settings).solve(scenarios.values, limits)
        at, costs, later = find_rows(scenarios.values, _listed(decided).values), replies.costs, replies.later
        own = _costs(master)
        kept = np.flatnonzero((at >= 0) & (np.isin(np.arange(len(at)), tied) | (costs > own[at])))
        costs[kept], later[kept] = own[at[kept]], _later(decided)[at[kept]]
        order = np.argsort(-costs, kind="stable")
        order = order[(at[order] < 0) & (costs[order] > own.max())][:_ADDED]
        return Candidate(master, float(costs.max()), float(costs.max()), _some(scenarios, order), later)

    def finish(best: Candidate) -> Decisions:
        decided, prices = best.master._decided(), None
        if decided.prices is not None:  # the other scenarios do not bind
            at, waits = find_rows(_listed(decided).values, scenarios.values), program.recourse_rows
            prices = np.tile(np.where(waits, 0, decided.prices[0]), (len(scenarios), 1))
            shares = scenarios.probabilities[at]
            scales = _listed(decided).probabilities / np.where(shares > 0, shares, np.nan)
            prices[np.ix_(at, waits)] = scales[:, None] * decided.prices[:, waits]
        return Decisions(decided.now, scenarios, best.later, prices)

    first = _some(scenarios, tied if len(tied) else np.zeros(1, dtype=np.int64))
    return _described(_generate(program, first, judge, finish, guarantee, settings, limits))


def solve_over_set(program: Program, region: Region, settings: Settings, limits: Limits) -> Plan:
    """An outcome that is quickly found to beat the master will do. The search is made in full only where none is."""
    rng = np.random.default_rng(settings.seed)

    def judge(master: Plan) -> Candidate:
        decided = master._decided()
        known, searching, worst = _listed(decided).values, replace(limits, gap=limits.gap / 2), _costs(master).max()
        starts = np.vstack(
            [known, region.coordinates.outcomes(region.worst(rng.standard_normal((_STARTS, known.shape[1]))))]
        )
        enough = worst + max(limits.gap, 10 * _CLOSED) * (1 + abs(worst))
        verdict = worst_outcome(program, region, decided.now, settings, searching, starts, enough)
        apart = np.abs(region.coordinates.deviations(known) - region.coordinates.deviations(verdict.outcome))
        fresh = np.arange(0 if (apart < 1e-9).all(axis=1).any() else 1)
        found = _some(Outcomes.one(verdict.outcome, f"worst {len(known)}"), fresh)
        return Candidate(master, verdict.cost, verdict.bound, found, reason=verdict.reason)

    def finish(best: Candidate) -> Decisions:
        decided = best.master._decided()
        if not len(best.additions):
            return decided
        later = ValueFunction(program, decided.now, settings).solve(best.additions.values, Limits()).later
        prices = decided.prices
        if prices is not None:
            waits, count = program.recourse_rows, len(prices)
            prices = np.vstack([prices * np.where(waits, 1 + 1 / count, 1), np.where(waits, 0, prices[0])])
        return Decisions(
            decided.now, _joined(_listed(decided), best.additions), np.vstack([_later(decided), later]), prices
        )

    return _described(_generate(program, program.knowledge.at_mean(), judge, finish, "exact", settings, limits))


def _generate(
    program: Program,
    outcomes: Outcomes,
    judge: Callable[[Plan], Candidate],
    finish: Callable[[Candidate], Decisions],
    guarantee: Guarantee,
    settings: Settings,
    limits: Limits,
) -> Plan:
    watch = progress_callback(program)
    plan = Plan(status="no-plan", guarantee=guarantee, algorithm="column-and-constraint", _program=program)
    best: Candidate | None = None
    bound, rounds = -math.inf, 0
    reason: Reason | None = None
    try:
        while not reason:
            rounds += 1
            master, confined = _master(program, outcomes, settings, replace(limits.for_search(), gap=limits.gap / 2))
            if master.status in ("infeasible", "unbounded") or (not master.has_decisions and best is None):
                return replace(plan, status=master.status, diagnosis=master.diagnosis)
            if not master.has_decisions:
                raise SolveError(
                    "the master",
                    Solution(master.status, reason=Stop.TIME_LIMIT if master.status == "no-plan" else None),
                )
            if master.bound is not None and not confined:
                bound = max(bound, program.sign * master.bound)
            trial = judge(master)
            if best is None or (trial.bound, trial.cost) <= (best.bound, best.cost):
                best = trial
            watch(best.bound, bound)
            if relative_gap(best.bound, bound) <= max(limits.gap, _CLOSED):
                break
            reason = trial.reason or (Stop.INTERRUPTED if was_interrupted(master) else None)
            if not reason and not len(trial.additions):
                if confined:
                    return _planless(plan, Solution("unbounded"))
                reason = Stop.TIME_LIMIT if master.status != "optimal" else _STALLED if math.isinf(best.bound) else None
                break
            outcomes = _joined(outcomes, trial.additions)
    except KeyboardInterrupt:
        reason = Stop.INTERRUPTED
    except SolveError as stopped:
        reason = stopped.reason

    if best is None or math.isinf(best.cost):
        status: Status = "no-plan" if reason in FROM_OUTSIDE else "failed"
        return _planless(plan, Solution(status, bound=bound, reason=reason))
    proved = math.isfinite(best.bound)
    found = Solution(
        "feasible" if reason else "optimal", None, best.bound if proved else best.cost, bound, reason=reason
    )
    plan = replace(plan, status=found.status, facts={"rounds": rounds})
    if not proved:
        note = "The search for the worst outcome did not finish: another may cost more, or have no feasible recourse."
        plan = replace(plan, guarantee="optimistic", warnings=(note,))
    return plan_of(plan, replace(found, bound=min(bound, found.objective)), finish(best))


def _planless(plan: Plan, found: Solution) -> Plan:
    return without_plan(replace(plan, status=found.status), found, lambda: Diagnosis(str(found.reason)))


def _master(program: Program, outcomes: Outcomes, settings: Settings, limits: Limits) -> tuple[Plan, bool]:
    """With uncertain coefficients, an outcome to come may close a ray. Until then today's columns are confined."""
    with tracing():
        master = solve_extensive(program, outcomes, worst_case(len(outcomes)), "exact", settings, limits)
        if master.status != "unbounded" or not (len(program.products.rows) or program.cost_slopes.nnz):
            return master, False
        lower, upper = np.minimum(program.upper, 0) - _FAR, np.maximum(program.lower, 0) + _FAR
        lower, upper = (
            np.where(np.isinf(own), far, own) for own, far in ((program.lower, lower), (program.upper, upper))
        )
        confined = replace(program, lower=lower, upper=upper)
        return solve_extensive(confined, outcomes, worst_case(len(outcomes)), "exact", settings, limits), True


def _tied(program: Program, scenarios: Outcomes) -> Ints:
    """The scenarios that share a later decision with a different one."""
    distinct, which = distinct_rows(scenarios.values)
    _, examples = np.unique(program.observes, return_index=True)
    used = (
        NonAnticipativity(program, _some(scenarios, distinct))
        .of_columns()
        .used[:, examples[program.recourse[examples]]]
    )
    return np.flatnonzero(np.asarray((np.bincount(used.ravel())[used] > 1).any(axis=1))[which])


def _listed(decided: Decisions) -> Outcomes:
    assert decided.scenarios is not None
    return decided.scenarios


def _later(decided: Decisions) -> Floats:
    assert decided.later is not None
    return decided.later


def _costs(plan: Plan) -> Floats:
    return plan._program.total_cost(plan._by_scenario(), _listed(plan._decided()).values)


def _described(plan: Plan) -> Plan:
    """With the scenario of the worst cost, and for each binding row the one in which its price is highest."""
    if not plan.has_decisions:
        return plan
    program, decided = plan._program, plan._decided()
    values, worst = _listed(decided).values, int(np.argmax(_costs(plan)))
    prices = np.zeros((len(values), 0)) if decided.prices is None else np.nan_to_num(np.abs(decided.prices))
    rows = np.flatnonzero((prices.max(axis=0) > 1e-7) & program.uncertain_rows[: prices.shape[1]])
    rows = rows[: 500_000 // max(values.shape[1], 1)]
    names = [program.rows.name_of(row) for row in rows]
    tables = tables_of(program, values[worst], names, values[prices[:, rows].argmax(axis=0)])
    return replace(plan, facts={**plan.facts, "worst_scenario": key(_listed(decided).labels[worst])}, _tables=tables)


def _some(outcomes: Outcomes, chosen: Ints) -> Outcomes:
    shares = np.full(len(chosen), 1 / max(len(chosen), 1))
    return Outcomes(outcomes.values[chosen], shares, outcomes.labels[chosen], outcomes.description)


def _joined(first: Outcomes, second: Outcomes) -> Outcomes:
    count, labels = len(first) + len(second), first.labels.append(second.labels)
    values = np.vstack([first.values, second.values])
    return Outcomes(values, np.full(count, 1 / count), labels, "the outcomes that the search met")
