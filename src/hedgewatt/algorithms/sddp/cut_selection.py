"""Adding cuts to a stage's pool, and selecting those that the solver holds.

All cuts are kept, but only those that are the highest at some visited state are used: the level 1 selection of
de Matos, Philpott and Finardi (2015). A cut that was left out comes back when a new state needs it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.plans.sddp import CutPool

_ROUNDOFF = 1e-10
"""As a share of a cut's height, and of its largest slope."""


@dataclass(frozen=True, eq=False)
class SelectedCuts:
    """Some cuts of a pool. `numbers` are their indices in it, in ascending order."""

    numbers: Ints
    slopes: Floats
    intercepts: Floats
    feasibility: Bools

    @classmethod
    def of(cls, pool: CutPool, every: bool = False) -> "SelectedCuts":
        """The level 1 cuts with all feasibility cuts and constant cuts, or else `every` cut."""
        chosen = pool.feasibility | ~pool.slopes.any(axis=1) | every
        chosen[pool.highest] = True
        return cls(np.flatnonzero(chosen), pool.slopes[chosen], pool.intercepts[chosen], pool.feasibility[chosen])

    @cached_property
    def has_optimality_cut(self) -> bool:
        return not self.feasibility.all()

    def heights_at(self, states: Floats) -> Floats:
        """The value of the highest optimality cut at each state."""
        heights = np.where(self.feasibility, -np.inf, self.intercepts + states @ self.slopes.T)
        return np.asarray(heights.max(axis=1, initial=-np.inf))


def select_cuts(pools: Sequence[CutPool]) -> list[SelectedCuts]:
    """Select for each stage. The first is solved seldom, and holds every cut so that its bound never falls."""
    return [SelectedCuts.of(pool, every=number == 0) for number, pool in enumerate(pools)]


def empty_pool(size: int) -> CutPool:
    """A pool for a state of `size` numbers."""
    no_rows = np.empty((0, size))
    return CutPool(no_rows, np.empty(0), np.empty(0, dtype=bool), no_rows, np.empty(0, dtype=np.int64))


def initial_pool(size: int, bound: float) -> CutPool:
    """A pool whose only cut is a constant lower bound on the cost-to-go."""
    return _appended(empty_pool(size), np.zeros(size), bound, feasibility=False)


def with_cut(pool: CutPool, state: Floats, value: float, slopes: Floats) -> CutPool:
    """Add the optimality cut that has this value at this state. Returns the same pool if no selection would change."""
    slopes = _without_roundoff(slopes)
    heights = np.where(pool.feasibility, -np.inf, pool.intercepts + pool.slopes @ state)
    if heights.max(initial=-np.inf) >= value - _ROUNDOFF * (1 + abs(value)):
        best = int(heights.argmax())
        if best in pool.highest:
            return pool
        return replace(pool, visited=np.vstack([pool.visited, state]), highest=np.append(pool.highest, best))
    number = len(pool.intercepts)
    intercept = value - float(slopes @ state)
    before = pool.intercepts[pool.highest] + np.einsum("ij,ij->i", pool.slopes[pool.highest], pool.visited)
    highest = np.where(intercept + pool.visited @ slopes >= before - _ROUNDOFF * np.abs(before), number, pool.highest)
    longer = _appended(pool, slopes, intercept, feasibility=False)
    return replace(longer, visited=np.vstack([pool.visited, state]), highest=np.append(highest, number))


def with_feasibility_cut(pool: CutPool, state: Floats, violation: float, slopes: Floats) -> CutPool:
    """Add the cut `violation + slopes @ (x - state) <= 0`, unless a parallel one is at least as tight."""
    scale = np.abs(slopes).max(initial=0)
    scale = scale if scale > _ROUNDOFF else (violation or 1.0)  # without slopes, no state is feasible
    slopes = _without_roundoff(slopes / scale)
    intercept = float(violation / scale - slopes @ state)
    parallel = pool.feasibility & (np.abs(pool.slopes - slopes) <= _ROUNDOFF).all(axis=1)
    return pool if (pool.intercepts[parallel] >= intercept).any() else _appended(pool, slopes, intercept, True)


def _without_roundoff(slopes: Floats) -> Floats:
    return np.where(np.abs(slopes) > _ROUNDOFF * max(np.abs(slopes).max(initial=0), 1), slopes, 0)


def _appended(pool: CutPool, slopes: Floats, intercept: float, feasibility: bool) -> CutPool:
    return replace(
        pool,
        slopes=np.vstack([pool.slopes, slopes]),
        intercepts=np.append(pool.intercepts, intercept),
        feasibility=np.append(pool.feasibility, feasibility),
    )
