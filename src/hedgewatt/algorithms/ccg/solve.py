"""Two-stage robust optimisation with exact recourse, by column-and-constraint generation (Zeng and Zhao 2013).

    problem:     min over x   max over u in U         V(x, u)
    master:      min over x   max over u_1 ... u_k    V(x, u_j)       a lower bound, at x_k
    subproblem:               max over u in U         V(x_k, u)       an upper bound, at u_k+1

V is the value function. The master holds a copy of the recourse for each of its scenarios, and gains the subproblem's
outcome as a new one. Over a convex hull, the subproblem only has to try the scenarios that span it (Ben-Tal, Goryashko,
Guslitzer and Nemirovski 2004).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.ccg.adversary import Adversary
from hedgewatt.algorithms.counterpart.region import Region
from hedgewatt.algorithms.counterpart.worst_case import worst_case_tables
from hedgewatt.algorithms.extensive.diagnosis import without_plan
from hedgewatt.algorithms.extensive.solve import solve_extensive
from hedgewatt.algorithms.results import plan_of, progress_callback, tracing
from hedgewatt.algorithms.risk import worst_case
from hedgewatt.algorithms.termination import Incumbent, SolveError, was_interrupted
from hedgewatt.algorithms.value_function import ValueFunction
from hedgewatt.arrays import Floats, Ints, distinct_rows, find_rows
from hedgewatt.labels import key
from hedgewatt.plans.plan import Decisions, Diagnosis, Guarantee, Plan
from hedgewatt.program.nonanticipativity import NonAnticipativity
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Failure, Limits, Reason, Solution, Stop
from hedgewatt.solvers.settings import Settings
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL
from hedgewatt.uncertainty.joint import Outcomes

_SCENARIOS_PER_ROUND = 3
"""The most listed scenarios that join the master in one round."""

_RANDOM_STARTS = 8
"""Random vertices from which the subproblem's local search starts, besides the master's scenarios."""

_ARTIFICIAL_BOUND = 1e7
"""How far the variables of a master that is unbounded may go."""

_LEAST_GAP = 1e-7
"""The gap that is left to the solvers' tolerances."""

_STALLED = Failure("an outcome that the master problem meets only within its tolerance")
_UNPROVED = "The search for the worst outcome did not finish: another may cost more, or have no feasible recourse."


@dataclass(frozen=True, eq=False)
class Candidate:
    """The master's decisions, with what the subproblem found for them."""

    decisions: Callable[[], Decisions]
    """Completes them with the recourse outside the master. Only the best candidate needs that."""
    cost: float
    """The worst cost that is known."""
    bound: float
    """No outcome costs more."""
    new_scenarios: Outcomes
    reason: Reason | None = None
    """Why the subproblem was stopped."""


def solve_over_vertices(
    program: Program, scenarios: Outcomes, guarantee: Guarantee, settings: Settings, limits: Limits
) -> Plan:
    """Minimise the worst cost over listed scenarios.

    Those that non-anticipativity couples cannot be solved apart, and are in the master from the start.
    """
    coupled = _coupled_scenarios(program, scenarios)
    if len(scenarios) - len(coupled) <= tuning.CCG_FEW_SCENARIOS or program.curvature is not None:
        plan = solve_extensive(program, scenarios, worst_case(len(scenarios)), guarantee, settings, limits)
        return _with_worst_case(plan)

    def subproblem(master: Plan) -> Candidate:
        decided = master._require_decisions()
        value = ValueFunction(program, settings.solver, FEASIBILITY_TOL)
        solved = value.evaluate(decided.now, scenarios.values, limits)
        costs, recourse = solved.costs, solved.values
        in_master = find_rows(scenarios.values, _scenarios(decided).values)
        master_costs = _costs(master)
        # The master's own recourse stands where it is coupled, or cheaper.
        prefer_master = np.isin(np.arange(len(scenarios)), coupled) | (costs > master_costs[in_master])
        kept = np.flatnonzero((in_master >= 0) & prefer_master)
        costs[kept], recourse[kept] = master_costs[in_master[kept]], _recourse(decided)[in_master[kept]]
        order = np.argsort(-costs, kind="stable")
        violated = order[(in_master[order] < 0) & (costs[order] > master_costs.max())][:_SCENARIOS_PER_ROUND]
        decisions = partial(in_all_scenarios, decided, recourse)
        return Candidate(decisions, float(costs.max()), float(costs.max()), _subset(scenarios, violated))

    def in_all_scenarios(decided: Decisions, recourse: Floats) -> Decisions:
        if decided.prices is None:
            return Decisions(decided.now, scenarios, recourse, None)
        # The scenarios outside the master do not bind, so their recourse constraints have no price.
        in_master = find_rows(_scenarios(decided).values, scenarios.values)
        prices = np.tile(np.where(program.recourse_rows, 0, decided.prices[0]), (len(scenarios), 1))
        declared = scenarios.probabilities[in_master]
        scales = _scenarios(decided).probabilities / np.where(declared > 0, declared, np.nan)
        prices[np.ix_(in_master, program.recourse_rows)] = scales[:, None] * decided.prices[:, program.recourse_rows]
        return Decisions(decided.now, scenarios, recourse, prices)

    first = _subset(scenarios, coupled if len(coupled) else np.zeros(1, dtype=np.int64))
    return replace(_generate(program, first, subproblem, settings, limits), guarantee=guarantee)


def solve_over_set(program: Program, region: Region, settings: Settings, limits: Limits) -> Plan:
    """Minimise the worst cost over a polyhedral uncertainty set.

    Any outcome that costs more than the master's scenarios will do, so the subproblem is solved exactly only when
    local search finds none.
    """
    rng = np.random.default_rng(settings.seed)
    coordinates = region.coordinates

    def subproblem(master: Plan) -> Candidate:
        decided = master._require_decisions()
        known = _scenarios(decided).values
        random_vertices = coordinates.outcomes(region.maximiser(rng.standard_normal((_RANDOM_STARTS, known.shape[1]))))
        cost = _costs(master).max()
        enough = cost + max(limits.gap, 10 * _LEAST_GAP) * (1 + abs(cost))
        worst = Adversary(program, region, decided.now, settings, _half_gap(limits))
        worst.search(np.vstack([known, random_vertices]), enough)
        distances = np.abs(coordinates.deviations(known) - coordinates.deviations(worst.outcome))
        is_new = not (distances < 1e-9).all(axis=1).any()
        new = _subset(Outcomes.one(worst.outcome, f"worst {len(known)}"), np.flatnonzero([is_new]))
        return Candidate(partial(with_scenario, decided, new), worst.cost, worst.bound, new, worst.reason)

    def with_scenario(decided: Decisions, new: Outcomes) -> Decisions:
        if not len(new):
            return decided
        solved = ValueFunction(program, settings.solver, FEASIBILITY_TOL).evaluate(decided.now, new.values, Limits())
        prices = decided.prices
        if prices is not None:  # they are per unit of probability, which one more scenario dilutes
            rescaled = prices * np.where(program.recourse_rows, 1 + 1 / len(prices), 1)
            prices = np.vstack([rescaled, np.where(program.recourse_rows, 0, prices[0])])
        recourse = np.vstack([_recourse(decided), solved.values])
        return Decisions(decided.now, _union(_scenarios(decided), new), recourse, prices)

    return _generate(program, program.knowledge.at_mean(), subproblem, settings, limits)


def _generate(
    program: Program, scenarios: Outcomes, subproblem: Callable[[Plan], Candidate], settings: Settings, limits: Limits
) -> Plan:
    """Generate columns and constraints, from a master over `scenarios`."""
    plan = Plan(status="no-plan", guarantee="exact", algorithm="column-and-constraint", _program=program)
    incumbent = Incumbent[Candidate](max(limits.gap, _LEAST_GAP), progress_callback(program))
    rounds = 0
    with incumbent.searching():
        while not incumbent.reason:
            rounds += 1
            # Solve the master, and update the lower bound.
            master, confined = _solve_master(program, scenarios, settings, _half_gap(limits.for_search()))
            if master.status in ("infeasible", "unbounded") or (not master.has_decisions and incumbent.best is None):
                return replace(plan, status=master.status, diagnosis=master.diagnosis)
            if not master.has_decisions:
                reason = Stop.TIME_LIMIT if master.status == "no-plan" else None
                raise SolveError("the master", Solution(master.status, reason=reason))
            if master.bound is not None and not confined:
                incumbent.raise_bound(program.sign * master.bound)

            # Solve the subproblem, and update the upper bound.
            candidate = subproblem(master)
            best = incumbent.best
            if best is None or (candidate.bound, candidate.cost) <= (best.bound, best.cost):
                incumbent.accept(candidate, candidate.bound)
            if incumbent.converged:
                break

            # Add the scenario, with its recourse variables (the columns) and its constraints; or say why not.
            if candidate.reason or was_interrupted(master):
                incumbent.reason = candidate.reason or Stop.INTERRUPTED
            elif len(candidate.new_scenarios):
                scenarios = _union(scenarios, candidate.new_scenarios)
            elif confined:
                return _without_decisions(plan, Solution("unbounded"))
            elif master.status != "optimal":
                incumbent.reason = Stop.TIME_LIMIT
            elif math.isinf(incumbent.objective):
                incumbent.reason = _STALLED
            else:
                break  # the master and the subproblem are each within their half of the gap

    best = incumbent.best
    if best is None or math.isinf(best.cost):
        return _without_decisions(plan, replace(incumbent, best=None).solution())
    solution = incumbent.solution()
    plan = replace(plan, status=solution.status, facts={"rounds": rounds})
    if math.isinf(best.bound):
        plan = replace(plan, guarantee="optimistic", warnings=(_UNPROVED,))
        solution = replace(solution, objective=best.cost, bound=min(solution.bound, best.cost))
    return _with_worst_case(plan_of(plan, solution, best.decisions()))


def _solve_master(program: Program, scenarios: Outcomes, settings: Settings, limits: Limits) -> tuple[Plan, bool]:
    """Solve the master, and say whether its variables had to be confined by artificial bounds.

    With uncertain coefficients, an unbounded master proves nothing: a scenario yet to come may close its ray.
    """
    risk = worst_case(len(scenarios))
    with tracing():
        master = solve_extensive(program, scenarios, risk, "exact", settings, limits)
        if master.status != "unbounded" or not (len(program.products.rows) or program.cost_slopes.nnz):
            return master, False
        lower = np.where(np.isinf(program.lower), np.minimum(program.upper, 0) - _ARTIFICIAL_BOUND, program.lower)
        upper = np.where(np.isinf(program.upper), np.maximum(program.lower, 0) + _ARTIFICIAL_BOUND, program.upper)
        confined = replace(program, lower=lower, upper=upper)
        return solve_extensive(confined, scenarios, risk, "exact", settings, limits), True


def _half_gap(limits: Limits) -> Limits:
    return replace(limits, gap=limits.gap / 2)


def _without_decisions(plan: Plan, solution: Solution) -> Plan:
    return without_plan(replace(plan, status=solution.status), solution, lambda: Diagnosis(str(solution.reason)))


def _coupled_scenarios(program: Program, scenarios: Outcomes) -> Ints:
    """The scenarios that share a recourse decision with a different one."""
    distinct, which = distinct_rows(scenarios.values)
    _, examples = np.unique(program.observes, return_index=True)
    copies = NonAnticipativity(program, _subset(scenarios, distinct)).of_columns()
    used = copies.used[:, examples[program.recourse[examples]]]
    return np.flatnonzero(np.asarray((np.bincount(used.ravel())[used] > 1).any(axis=1))[which])


def _scenarios(decided: Decisions) -> Outcomes:
    assert decided.scenarios is not None
    return decided.scenarios


def _recourse(decided: Decisions) -> Floats:
    assert decided.later is not None
    return decided.later


def _costs(plan: Plan) -> Floats:
    return plan._program.total_cost(plan._by_scenario(), _scenarios(plan._require_decisions()).values)


def _with_worst_case(plan: Plan) -> Plan:
    """Add the costliest scenario, and for each binding constraint the scenario in which its price is highest."""
    if not plan.has_decisions:
        return plan
    program = plan._program
    decided = plan._require_decisions()
    scenarios = _scenarios(decided)
    worst = int(np.argmax(_costs(plan)))
    prices = np.zeros((len(scenarios), 0)) if decided.prices is None else np.nan_to_num(np.abs(decided.prices))
    binding = np.flatnonzero((prices.max(axis=0) > 1e-7) & program.uncertain_rows[: prices.shape[1]])
    binding = binding[: 500_000 // max(scenarios.values.shape[1], 1)]
    names = [program.rows.name_of(row) for row in binding]
    outcomes = scenarios.values[prices[:, binding].argmax(axis=0)]
    tables = worst_case_tables(program, scenarios.values[worst], names, outcomes)
    return replace(plan, facts={**plan.facts, "worst_scenario": key(scenarios.labels[worst])}, _tables=tables)


def _subset(outcomes: Outcomes, chosen: Ints) -> Outcomes:
    probabilities = np.full(len(chosen), 1 / max(len(chosen), 1))
    return Outcomes(outcomes.values[chosen], probabilities, outcomes.labels[chosen], outcomes.description)


def _union(first: Outcomes, second: Outcomes) -> Outcomes:
    values, labels = np.vstack([first.values, second.values]), first.labels.append(second.labels)
    return Outcomes(values, np.full(len(values), 1 / len(values)), labels, "the outcomes that the search met")
