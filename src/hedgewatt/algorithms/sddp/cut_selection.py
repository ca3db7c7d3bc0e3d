"""Keeping a stage's cuts, and choosing those that the solver holds.

All cuts are kept, but only those that are the highest at some state that was visited are used: the level 1
selection of de Matos, Philpott and Finardi (2015). A cut that was left out comes back when a new state needs it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.plans.sddp import CutPool

_NOISE = 1e-10
"""A share of a cut's height, and of its largest slope."""


@dataclass(frozen=True, eq=False)
class SelectedCuts:
    """Some cuts of a pool, with their places in it."""

    numbers: Ints
    slopes: Floats
    intercepts: Floats
    feasibility: Bools

    @classmethod
    def of(cls, pool: CutPool, every: bool = False) -> "SelectedCuts":
        chosen = pool.feasibility | ~pool.slopes.any(axis=1) | every
        chosen[pool.highest] = True
        return cls(np.flatnonzero(chosen), pool.slopes[chosen], pool.intercepts[chosen], pool.feasibility[chosen])

    @cached_property
    def has_value(self) -> bool:
        return not self.feasibility.all()

    def heights_at(self, states: Floats) -> Floats:
        """The highest cut at each state."""
        heights = np.where(self.feasibility, -np.inf, self.intercepts + states @ self.slopes.T)
        return np.asarray(heights.max(axis=1, initial=-np.inf))


def select_cuts(pools: "list[CutPool] | tuple[CutPool, ...]") -> list[SelectedCuts]:
    """Today's problem is solved seldom, and holds every cut so that its bound never falls."""
    return [SelectedCuts.of(pool, every=not number) for number, pool in enumerate(pools)]


def empty_pool(size: int) -> CutPool:
    none = np.empty((0, size))
    return CutPool(none, np.empty(0), np.empty(0, dtype=bool), none, np.empty(0, dtype=np.int64))


def with_cut(pool: CutPool, state: Floats, value: float, slopes: Floats) -> CutPool:
    """With the cut of this value at this state. It is the same pool if that changes no selection."""
    slopes = _cleaned(slopes)
    heights = np.where(pool.feasibility, -np.inf, pool.intercepts + pool.slopes @ state)
    if heights.max(initial=-np.inf) >= value - _NOISE * (1 + abs(value)):
        if (best := int(heights.argmax())) in pool.highest:
            return pool
        return replace(pool, visited=np.vstack([pool.visited, state]), highest=np.append(pool.highest, best))
    intercept, number = value - float(slopes @ state), len(pool.intercepts)
    before = pool.intercepts[pool.highest] + np.einsum("ij,ij->i", pool.slopes[pool.highest], pool.visited)
    highest = np.where(intercept + pool.visited @ slopes >= before - _NOISE * np.abs(before), number, pool.highest)
    longer = _appended(pool, slopes, intercept, False)
    return replace(longer, visited=np.vstack([pool.visited, state]), highest=np.append(highest, number))


def with_feasibility_cut(pool: CutPool, state: Floats, violation: float, slopes: Floats) -> CutPool:
    size = np.abs(slopes).max(initial=0)
    size = size if size > _NOISE else (violation or 1.0)  # then no state will do
    slopes = _cleaned(slopes / size)
    intercept = float(violation / size - slopes @ state)
    alike = pool.feasibility & (np.abs(pool.slopes - slopes) <= _NOISE).all(axis=1)
    return pool if (pool.intercepts[alike] >= intercept).any() else _appended(pool, slopes, intercept, True)


def _cleaned(slopes: Floats) -> Floats:
    return np.where(np.abs(slopes) > _NOISE * max(np.abs(slopes).max(initial=0), 1), slopes, 0)


def _appended(pool: CutPool, slopes: Floats, intercept: float, feasibility: bool) -> CutPool:
    return replace(
        pool,
        slopes=np.vstack([pool.slopes, slopes]),
        intercepts=np.append(pool.intercepts, intercept),
        feasibility=np.append(pool.feasibility, feasibility),
    )
