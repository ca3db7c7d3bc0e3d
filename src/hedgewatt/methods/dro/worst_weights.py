"""The worst probabilities near given ones, as plain functions of the scenarios' costs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hedgewatt.algorithms.risk import CVaR
from hedgewatt.arrays import Floats

_ROUNDOFF = 1e-13
"""Relative to the range of the costs: the error at which tangents have met their function."""

_MOST_TANGENTS = 200


def worst_by_total_variation(costs: Floats, probabilities: Floats, radius: float) -> Floats:
    """Move up to `radius` of the mass to the costliest scenario. The cheapest are emptied first, each in turn."""
    order = np.argsort(costs, kind="stable")
    taken = np.diff(np.minimum(np.cumsum(probabilities[order]), radius), prepend=0)
    worst = probabilities.copy()
    worst[order] = np.maximum(worst[order] - taken, 0)
    worst[order[-1]] += taken.sum()
    return worst


def worst_by_transport(costs: Floats, probabilities: Floats, radius: float, distances: Floats) -> Floats:
    """Move mass from scenario r to s at `distances[r, s]` a unit, for `radius` in all, to raise the expected cost most.

    At a multiplier t on distance, each scenario sends its mass to the s with the largest cost - t distance. The worst
    expected cost is the least over t of what that earns, plus t radius (Noyan, Rudolf and Lejeune 2022).
    """
    costs = _normalised(costs)

    def tangent_at(multiplier: float) -> _Tangent:
        targets = np.argmax(costs - multiplier * distances, axis=1)
        moved = np.bincount(targets, probabilities, len(costs)).astype(float)
        distance = float(probabilities @ distances[np.arange(len(costs)), targets])
        return _Tangent(float(moved @ costs), radius - distance, moved)

    return _saddle_point(tangent_at, tangent_at(0), _Tangent(float(probabilities @ costs), radius, probabilities))


def worst_for_cvar(worst_for_mean: Callable[[Floats], Floats], risk: CVaR, costs: Floats) -> Floats:
    """The probabilities with the largest mean-CVaR, in a convex set whose largest expectation `worst_for_mean` finds.

    CVaR is a minimum over thresholds, and that minimum may be taken outside the maximum (Sion 1958).
    """
    costs = _normalised(costs)

    def tangent_at(threshold: float) -> _Tangent:
        in_tail = risk.weight / risk.tail * (costs > threshold)
        worst = worst_for_mean((1 - risk.weight) * costs + in_tail * (costs - threshold))
        intercept = float(worst @ ((1 - risk.weight + in_tail) * costs))
        return _Tangent(intercept, risk.weight - float(worst @ in_tail), worst)

    return _saddle_point(tangent_at, tangent_at(-1), tangent_at(1))


@dataclass(frozen=True, eq=False)
class _Tangent:
    """A line below a convex function of one number, and the probabilities that give it."""

    intercept: float
    slope: float
    probabilities: Floats


def _saddle_point(tangent_at: Callable[[float], _Tangent], falling: _Tangent, rising: _Tangent) -> Floats:
    """Minimise the function by cutting planes, and return the mixture of the last two tangents that has slope zero."""
    for _ in range(_MOST_TANGENTS):
        if falling.slope >= 0:
            return falling.probabilities
        crossing = (falling.intercept - rising.intercept) / (rising.slope - falling.slope)
        new = tangent_at(crossing)
        if new.intercept - rising.intercept + (new.slope - rising.slope) * crossing <= _ROUNDOFF:
            break
        falling, rising = (new, rising) if new.slope < 0 else (falling, new)
    share = rising.slope / (rising.slope - falling.slope)
    return share * falling.probabilities + (1 - share) * rising.probabilities


def _normalised(costs: Floats) -> Floats:
    return np.asarray((costs - costs.min()) / (np.ptp(costs) or 1))
