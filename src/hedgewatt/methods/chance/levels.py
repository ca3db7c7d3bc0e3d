"""Solving a counterpart at its levels, or at the highest level that can be met."""

from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.algorithms.extensive.solve import solve_problem
from hedgewatt.algorithms.results import progress_callback
from hedgewatt.arrays import Floats
from hedgewatt.methods.chance import normal, scenarios
from hedgewatt.methods.chance.classify import Part, Setting
from hedgewatt.methods.chance.counterpart import ChanceCounterpart, counterpart, is_rectangle
from hedgewatt.methods.chance.joint_normal.rectangles import HIGHEST_LEVEL
from hedgewatt.methods.chance.joint_normal.search import JointNormalSearch
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Failure, Limits, Solution, Stop, no_progress
from hedgewatt.solvers.settings import Settings

_LOWEST, _RESOLUTION = 1e-4, 1e-5


@dataclass(frozen=True, eq=False)
class Highest:
    """`found` is for `written`. There is no `level` if even the lowest cannot be met, or time ran out first."""

    level: float | None
    written: ChanceCounterpart
    found: Solution


def optimum(written: ChanceCounterpart, settings: Settings, limits: Limits) -> Solution:
    watch = progress_callback(written.setting.form.program)
    if written.rectangles:
        return JointNormalSearch(written.problem, written.rectangles, settings.solver, limits, watch).cheapest()
    return solve_problem(written.problem, watch, settings, limits)


def highest(setting: Setting, settings: Settings, limits: Limits, cheapen: bool) -> Highest:
    """The highest level that can be met when no group asks for more. With `cheapen`, the best plan there."""
    parts = [part for part in setting.parts if part.family and part.group.level > 0]
    if len(parts) == 1 and is_rectangle(setting, parts[0]):
        halved = replace(parts[0], group=replace(parts[0].group, level=0.5))
        written = counterpart(replace(setting, parts=[halved if part is parts[0] else part for part in setting.parts]))
        if written.rectangles:
            watch = progress_callback(setting.form.program)
            found, level = JointNormalSearch(
                written.problem, written.rectangles, settings.solver, limits, watch
            ).safest(cheapen)
            return Highest(level, written, found)
    best = _bisected(setting, parts, settings, limits.for_search())
    if not cheapen or best.level is None or best.found.reason is Stop.INTERRUPTED:
        return best
    written = counterpart(setting.at_most(best.level))
    found = optimum(written, settings, limits)
    if found.values is None:
        if found.status == "unbounded":
            return Highest(best.level, written, found)
        return replace(
            best, found=replace(best.found, status="feasible", reason=found.reason or Failure("numerical trouble"))
        )
    if best.found.reason:
        found = replace(found, status="feasible", reason=best.found.reason)
    return Highest(best.level, written, found)


def lowest_level(setting: Setting) -> float:
    """Cones are convex only from 0.5 on."""
    alone = (p for p in setting.parts if p.family == "normal" and not (p.group.joint and len(p.sides) > 1))
    cones = any(part.sides.moving(normal.noisy_terms(part.sides, setting.laws)).any() for part in alone)
    return 0.5 if cones else _LOWEST


def _bisected(setting: Setting, parts: list[Part], settings: Settings, limits: Limits) -> Highest:
    """A plan over scenarios often reaches more than was asked, which the search goes on from."""
    listed = all(part.family == "scenarios" and part.group.bound != "cvar" for part in parts)
    masses = setting.form.outcomes.probabilities
    step = masses[0] / 2 if listed and np.allclose(masses, masses[0], rtol=1e-9, atol=0) else _RESOLUTION
    low = min(lowest_level(setting), step if listed else 1)
    high = max((part.group.level for part in parts), default=1.0)
    high = min(high, HIGHEST_LEVEL) if any(part.family == "normal" for part in parts) else high
    best = _attempt(setting, high, settings, limits)
    if best.found.status != "infeasible" or (best := _attempt(setting, low, settings, limits)).level is None:
        return best
    try:
        while True:
            assert best.found.values is not None
            if listed:
                low = max(low, min(reached(part, best.found.values) for part in parts))
            best = replace(best, level=low)
            if high - low <= step:
                return best
            tried = _attempt(setting, middle := (low + high) / 2, settings, limits)
            if tried.found.status == "no-plan":
                return replace(best, found=replace(best.found, status="feasible", reason=tried.found.reason))
            best, low, high = (best, low, middle) if tried.level is None else (tried, middle, high)
    except KeyboardInterrupt:
        return replace(best, found=replace(best.found, status="feasible", reason=Stop.INTERRUPTED))


def _attempt(setting: Setting, level: float, settings: Settings, limits: Limits) -> Highest:
    """Any plan at this level."""
    written = counterpart(setting.at_most(level))
    problem = written.problem
    costless = problem.costless()
    if not limits.seconds_left:
        found = Solution("no-plan", reason=Stop.TIME_LIMIT)
    elif written.rectangles:
        found = JointNormalSearch(costless, written.rectangles, settings.solver, limits, no_progress).cheapest()
    else:
        found = load(costless, settings.solver).search(limits)
    if found.values is None:
        return Highest(None, written, replace(found, bound=-np.inf))
    values = problem.nearest(found.values)
    return Highest(level, written, Solution("optimal", values, float(problem.cost @ values) + problem.constant))


def reached(part: Part, values: Floats) -> float:
    """Over scenarios: the probability that all the sides hold, or for single sides the least."""
    holds, masses = scenarios.holding(part.sides, values), part.sides.form.outcomes.probabilities
    fails = masses @ ~holds.all(axis=1) if part.group.joint else (masses @ ~holds).max(initial=0)
    return round(1 - float(fails), 12)
