"""From a two-stage program to a plan, by decomposition."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.algorithms.benders.oracle import Operated, Oracle
from hedgewatt.algorithms.benders.search import BendersSearch, SavedCuts
from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.algorithms.risk import Weigh
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.arrays import Floats
from hedgewatt.program.program import Program
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import FROM_OUTSIDE, Limits, ProgressCallback, Reason, Solution, Status, Stop
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.combinations import Combinations

_ORDINARY = (None, *FROM_OUTSIDE)

_LAST_SECONDS = 5
"""For a bound, once the search has been stopped."""


@dataclass(frozen=True, eq=False)
class BendersResult:
    """`solution` has today's decisions. `later` and `duals` are by scenario."""

    solution: Solution
    later: Floats | None = None
    duals: Floats | None = None
    """Already divided by each scenario's probability."""
    suspects: Sequence[int] = ()
    """If it is infeasible: scenarios that, with the mean of all, prove it."""

    @property
    def unsettled(self) -> bool:
        """Whether it ended for a reason that the extensive form might overcome."""
        return self.solution.reason not in _ORDINARY


def solve_benders(
    program: Program,
    scenarios: Combinations,
    weigh: Weigh | None,
    settings: Settings,
    limits: Limits,
    watch: ProgressCallback,
    *,
    keep_later: bool = False,
    keep_prices: bool = False,
    impatient: bool = False,
    envelope: Problem | None = None,
    pool: SavedCuts | None = None,
) -> BendersResult:
    """If it is `impatient`, it ends unsettled where the extensive form is likely to be quicker from there on."""
    stage = TwoStage.of(program, scenarios, weigh, keep_prices and not program.integer[program.recourse].any())
    stage = replace(stage, envelope=None if stage.pooled else envelope)
    with settings.open_workers() as workers:
        searching = replace(limits.for_search(), stop=workers.stop)
        search = BendersSearch(stage, settings.solver, workers, searching, watch)
        reason: Reason | None = None
        if pool is not None:
            search.inherit(pool)
        try:
            search.run(impatient)
        except KeyboardInterrupt:
            reason = Stop.INTERRUPTED
        except SolveError as error:
            reason = error.reason
        if reason in FROM_OUTSIDE and search.best is not None and not program.integer.any():
            search.last_bound(limits.within(_LAST_SECONDS))
        if pool is not None:
            search.bequeath(pool)
        try:
            result = _result(search, reason, replace(limits, stop=workers.stop), keep_later)
        except SolveError as error:  # what was feasible a moment ago no longer is, so it cannot be trusted
            result = BendersResult(Solution("failed", bound=search.bound, reason=error.reason))
    return (
        replace(result, suspects=search.oracle.suspects().tolist())
        if result.solution.status == "infeasible"
        else result
    )


def scenario_costs(
    program: Program, scenarios: Combinations, today: Floats, settings: Settings, limits: Limits
) -> Floats:
    """Each scenario's total cost after these decisions. Some are infinite if any has no feasible recourse."""
    with settings.open_workers() as workers:
        oracle = Oracle(TwoStage.of(program, scenarios), settings.solver, workers)
        return oracle.operate(today, replace(limits, stop=workers.stop), decisions=False).costs


def _result(search: BendersSearch, reason: Reason | None, limits: Limits, keep_later: bool) -> BendersResult:
    stage, program = search.stage, search.stage.program
    if search.best is None or search.objective >= search.cutoff:
        status: Status = "infeasible" if search.bound == math.inf else "no-plan" if reason in _ORDINARY else "failed"
        return BendersResult(Solution(status, bound=search.bound, reason=reason))
    objective, later, duals = search.objective, None, None
    if keep_later:  # the plan is worth having only with them, so this one pass may overrun the limit
        operated = search.oracle.operate(search.best, replace(limits, deadline=math.inf, gap=search.exact_gap), True)
        if math.isinf(objective := operated.objective):
            raise SolveError("a subproblem", Solution("infeasible"))
        later = _later(stage, operated)
    if stage.priced and not reason:
        search.fix_integers(search.best)
        if (found := search.master.solve(limits)).duals is not None:
            duals = _duals(search, found.duals)
    today = np.clip(search.best, program.lower[stage.today], program.upper[stage.today])
    bound = min(search.bound, objective)
    status, reason = ("feasible", reason) if reason and not search.done else ("optimal", None)
    return BendersResult(Solution(status, today + 0.0, objective, bound, None, reason), later, duals)


def _later(stage: TwoStage, operated: Operated) -> Floats:
    program = stage.program
    columns = np.flatnonzero(program.recourse)
    later = np.empty((len(stage.scenarios), len(columns)))
    for part, decisions in zip(stage.parts, operated.decisions, strict=True):
        later[:, np.searchsorted(columns, part.columns)] = decisions[part.which]
    later = np.where(program.integer[columns], np.round(later), later)
    return np.asarray(np.clip(later, program.lower[columns], program.upper[columns]) + 0.0)


def _duals(search: BendersSearch, of_master: Floats) -> Floats:
    stage = search.stage
    own, by_part = search.master.duals(of_master)
    duals = np.empty((len(stage.scenarios), stage.program.rows.size))
    duals[:, stage.rows] = own
    for part, table in zip(stage.parts, by_part, strict=True):
        chances = part.cases.probabilities[:, None]
        duals[:, part.rows] = np.divide(table, chances, out=np.full_like(table, np.nan), where=chances > 0)[part.which]
    return duals
