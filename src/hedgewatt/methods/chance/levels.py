"""Solving a chance-constrained program at the levels asked for, or at the highest level that can be met.

One joint normal constraint has its probability maximised directly. Otherwise the highest level is found by bisection,
with a feasibility problem at each level tried.
"""

from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.algorithms.extensive.solve import solve_problem
from hedgewatt.algorithms.results import progress_callback
from hedgewatt.arrays import Floats
from hedgewatt.methods.chance.classify import ChanceProgram
from hedgewatt.methods.chance.counterpart import ChanceCounterpart, counterpart_of, is_rectangle
from hedgewatt.methods.chance.joint_normal.rectangles import HIGHEST_LEVEL
from hedgewatt.methods.chance.joint_normal.search import JointNormalSearch
from hedgewatt.methods.chance.scenarios import level_reached
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Failure, Limits, Reason, Solution, Stop
from hedgewatt.solvers.settings import Settings

_LOWEST_LEVEL = 1e-4
_RESOLUTION = 1e-5
"""The bisection ends when its interval is this narrow. Equally likely scenarios allow a coarser one."""


@dataclass(frozen=True, eq=False)
class ChanceResult:
    """A solution, with the counterpart that it solves."""

    counterpart: ChanceCounterpart
    solution: Solution
    highest_level: float | None = None
    """None if it was not searched for, if even the lowest level cannot be met, or if time ran out first."""

    @property
    def values(self) -> Floats:
        assert self.solution.values is not None
        return self.solution.values

    def stopped_by(self, reason: Reason | None) -> "ChanceResult":
        return replace(self, solution=replace(self.solution, status="feasible", reason=reason))


def solve_at_levels(chance: ChanceProgram, settings: Settings, limits: Limits) -> ChanceResult:
    """Find the cheapest plan that meets the level of every group."""
    counterpart = counterpart_of(chance)
    progress = progress_callback(chance.form.program)
    if counterpart.rectangles:
        search = JointNormalSearch(counterpart.problem, counterpart.rectangles, settings.solver, limits, progress)
        return ChanceResult(counterpart, search.cheapest())
    return ChanceResult(counterpart, solve_problem(counterpart.problem, progress, settings, limits))


def maximise_level(chance: ChanceProgram, settings: Settings, limits: Limits, then_cost: bool = True) -> ChanceResult:
    """Find the highest level that can be met when no group asks for more, and if `then_cost` the best plan there."""
    if len(chance.constraints) == 1 and is_rectangle(chance.constraints[0]):
        counterpart = counterpart_of(replace(chance, constraints=[chance.constraints[0].at_level(0.5)]))
        if counterpart.rectangles:
            progress = progress_callback(chance.form.program)
            search = JointNormalSearch(counterpart.problem, counterpart.rectangles, settings.solver, limits, progress)
            return ChanceResult(counterpart, *search.safest(then_cost))

    safest = _bisect(chance, settings, limits.for_search())
    level = safest.highest_level
    if not then_cost or level is None or safest.solution.reason is Stop.INTERRUPTED:
        return safest
    cheapest = replace(solve_at_levels(chance.capped_at(level), settings, limits), highest_level=level)
    if cheapest.solution.values is not None:
        return cheapest.stopped_by(safest.solution.reason) if safest.solution.reason else cheapest
    if cheapest.solution.status == "unbounded":
        return cheapest
    return safest.stopped_by(cheapest.solution.reason or Failure("numerical trouble"))


def lowest_level(chance: ChanceProgram) -> float:
    """Find the lowest level worth trying. The cone of normal coefficients is convex only from 0.5 on."""
    cones = any(each.has_normal_coefficients and not each.is_joint for each in chance.constraints)
    return 0.5 if cones else _LOWEST_LEVEL


def _bisect(chance: ChanceProgram, settings: Settings, limits: Limits) -> ChanceResult:
    constraints = chance.constraints
    discrete = all(each.family == "scenarios" and each.group.bound != "cvar" for each in constraints)
    masses = chance.form.outcomes.probabilities
    resolution = masses[0] / 2 if discrete and np.allclose(masses, masses[0], rtol=1e-9, atol=0) else _RESOLUTION
    low = min(lowest_level(chance), resolution if discrete else 1)
    high = max((each.group.level for each in constraints), default=1.0)
    if any(each.family == "normal" for each in constraints):
        high = min(high, HIGHEST_LEVEL)

    best = _find_feasible(chance, high, settings, limits)
    if best.solution.status != "infeasible":
        return best
    best = _find_feasible(chance, low, settings, limits)
    if best.highest_level is None:
        return best
    try:
        while True:
            if discrete:  # a plan over scenarios often reaches more than was asked
                low = max(low, min(level_reached(each.sides, best.values, each.group.joint) for each in constraints))
            best = replace(best, highest_level=low)
            if high - low <= resolution:
                return best
            middle = (low + high) / 2
            trial = _find_feasible(chance, middle, settings, limits)
            if trial.solution.status == "no-plan":
                return best.stopped_by(trial.solution.reason)
            if trial.highest_level is None:
                high = middle
            else:
                best, low = trial, middle
    except KeyboardInterrupt:
        return best.stopped_by(Stop.INTERRUPTED)


def _find_feasible(chance: ChanceProgram, level: float, settings: Settings, limits: Limits) -> ChanceResult:
    """Look for any plan that meets this level, whatever it costs."""
    counterpart = counterpart_of(chance.capped_at(level))
    problem = counterpart.problem
    if not limits.seconds_left:
        solution = Solution("no-plan", reason=Stop.TIME_LIMIT)
    elif counterpart.rectangles:
        search = JointNormalSearch(problem.without_objective(), counterpart.rectangles, settings.solver, limits)
        solution = search.cheapest()
    else:
        solution = load(problem.without_objective(), settings.solver).search(limits)
    if solution.values is None:
        return ChanceResult(counterpart, replace(solution, bound=-np.inf))
    values = problem.rounded(solution.values)
    cost = problem.objective_at(values)
    return ChanceResult(counterpart, Solution("optimal", values, cost), level)
