"""The entry to Benders decomposition: from a two-stage program to its solution, recourse decisions and duals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.algorithms.benders.oracle import Oracle, PlanCosts
from hedgewatt.algorithms.benders.search import BendersSearch, SavedCuts
from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.algorithms.results import progress_callback
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.arrays import Floats
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import EXTERNAL_STOPS, Limits, Solution
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.combinations import Combinations

_LAST_BOUND_SECONDS = 5
"""The time allowed for one more lower bound, once the search has been stopped."""


@dataclass(frozen=True, eq=False)
class BendersResult:
    """The first-stage decisions in `solution`, and the recourse decisions and duals with a row for each scenario."""

    solution: Solution
    recourse: Floats | None = None
    duals: Floats | None = None
    """Already divided by each scenario's probability."""
    conflicting: Sequence[int] = ()
    """If the program is infeasible: scenarios that prove it, together with the mean of all."""

    @property
    def gave_up(self) -> bool:
        """Whether the search ended for a reason that the extensive form might overcome."""
        return self.solution.reason not in (None, *EXTERNAL_STOPS)


def solve_benders(
    two_stage: TwoStage, settings: Settings, limits: Limits, saved: SavedCuts | None, passes: float, keep_recourse: bool
) -> BendersResult:
    """Minimise the expected cost, or the risk that `two_stage.weigh` defines.

    The search starts from the cuts in `saved`, and leaves its own there. If `passes` is finite, it gives up after so
    many, and wherever else the extensive form is likely to be quicker from there on.
    """
    program = two_stage.program
    progress = progress_callback(program)
    with settings.open_workers() as workers:
        search_limits = replace(limits.for_search(), stop=workers.stop)
        search = BendersSearch(two_stage, settings.solver, workers, search_limits, progress, saved or SavedCuts())
        incumbent = search.incumbent
        with incumbent.searching():
            search.run(passes)
        if incumbent.reason in EXTERNAL_STOPS and incumbent.best is not None and not program.integer.any():
            search.bound_by_master(limits.within(_LAST_BOUND_SECONDS))
        if saved is not None:
            search.save_cuts()
        try:
            return _result(search, replace(limits, stop=workers.stop), keep_recourse)
        except SolveError as error:  # what was feasible a moment ago no longer is, so it cannot be trusted
            return BendersResult(Solution("failed", bound=incumbent.bound, reason=error.reason))


def scenario_costs(
    program: Program, scenarios: Combinations, first_stage: Floats, settings: Settings, limits: Limits
) -> Floats:
    """Each scenario's total cost after these decisions. Some are infinite if any has no feasible recourse."""
    with settings.open_workers() as workers:
        oracle = Oracle(TwoStage.of(program, scenarios), settings.solver, workers)
        return oracle.evaluate_integer(first_stage, replace(limits, stop=workers.stop), keep_decisions=False).costs


def _result(search: BendersSearch, limits: Limits, keep_recourse: bool) -> BendersResult:
    two_stage, incumbent = search.two_stage, search.incumbent
    if incumbent.best is None or incumbent.objective >= search.saved.cutoff:
        solution = replace(incumbent, best=None).solution()
        conflicting = search.oracle.conflicting_scenarios().tolist() if solution.status == "infeasible" else []
        return BendersResult(solution, conflicting=conflicting)

    lower, upper = two_stage.program.lower[two_stage.first_columns], two_stage.program.upper[two_stage.first_columns]
    solution = incumbent.solution(np.clip(incumbent.best, lower, upper) + 0.0)
    recourse = duals = None
    if keep_recourse:  # the plan is worth having only with them, so this one pass may overrun the limit
        unhurried = replace(limits, deadline=math.inf, gap=search.subproblem_gap)
        final = search.oracle.evaluate_integer(incumbent.best, unhurried, keep_decisions=True)
        if math.isinf(final.objective):
            raise SolveError("a subproblem", Solution("infeasible"))
        solution = replace(solution, objective=final.objective, bound=min(incumbent.bound, final.objective))
        recourse = _recourse_by_scenario(two_stage, final)
    if two_stage.keeps_duals and not incumbent.reason:
        search.master.fix_integers(incumbent.best)
        if (master_duals := search.master.solve(limits).duals) is not None:
            duals = _duals_by_scenario(two_stage, *search.master.extensive_duals(master_duals))
    return BendersResult(solution, recourse, duals)


def _recourse_by_scenario(two_stage: TwoStage, final: PlanCosts) -> Floats:
    columns = np.flatnonzero(two_stage.program.recourse)
    values = np.empty((len(two_stage.scenarios), len(columns)))
    for part, decisions in zip(two_stage.parts, final.decisions, strict=True):
        values[:, np.searchsorted(columns, part.columns)] = part.recourse.problem.rounded(decisions)[part.case_of]
    return values


def _duals_by_scenario(two_stage: TwoStage, first_stage: Floats, by_part: list[Floats]) -> Floats:
    duals = np.empty((len(two_stage.scenarios), two_stage.program.rows.size))
    duals[:, two_stage.first_rows] = first_stage
    for part, weighted in zip(two_stage.parts, by_part, strict=True):
        probabilities = part.cases.probabilities[:, None]
        by_case = np.divide(weighted, probabilities, out=np.full_like(weighted, np.nan), where=probabilities > 0)
        duals[:, part.rows] = by_case[part.case_of]
    return duals
