"""The worst probabilities near given ones, as plain functions of the scenarios' costs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hedgewatt.algorithms.risk import CVaR
from hedgewatt.arrays import Floats

_CLOSED = 1e-13
"""Relative to the range of the costs: the rounding error at which tangents have met their function."""

_MOST_TANGENTS = 200


def within_variation(costs: Floats, probabilities: Floats, radius: float) -> Floats:
    """Up to `radius` of the mass goes to the dearest scenario. The cheapest are emptied first, each in turn."""
    order = np.argsort(costs, kind="stable")
    taken = np.diff(np.minimum(np.cumsum(probabilities[order]), radius), prepend=0)
    worst = probabilities.copy()
    worst[order] = np.maximum(worst[order] - taken, 0)
    worst[order[-1]] += taken.sum()
    return worst


def within_transport(costs: Floats, probabilities: Floats, radius: float, distances: Floats) -> Floats:
    """Mass moves from scenario r to s at `distances[r, s]` a unit, and `radius` in all.

    At a toll t on distance, each scenario sends its mass to the s with the largest cost - t distance. The worst
    mean is the least over t of what that earns, plus t radius (Noyan, Rudolf and Lejeune 2022).
    """
    costs, every = _standard(costs), np.arange(len(costs))

    def at(toll: float) -> _Tangent:
        goals = np.argmax(costs - toll * distances, axis=1)
        moved = np.bincount(goals, probabilities, len(costs)).astype(float)
        return _Tangent(float(moved @ costs), radius - float(probabilities @ distances[every, goals]), moved)

    return _saddle(at, at(0), _Tangent(float(probabilities @ costs), radius, probabilities))


def under_risk(worst: Callable[[Floats], Floats], risk: CVaR, costs: Floats) -> Floats:
    """The probabilities with the largest mean-CVaR, in a convex set whose largest mean `worst` finds.

    CVaR is a least value over thresholds v, and that minimum may be taken outside the maximum (Sion 1958).
    """
    costs = _standard(costs)

    def at(threshold: float) -> _Tangent:
        above = risk.weight / risk.tail * (costs > threshold)
        found = worst((1 - risk.weight) * costs + above * (costs - threshold))
        return _Tangent(float(found @ ((1 - risk.weight + above) * costs)), risk.weight - float(found @ above), found)

    return _saddle(at, at(-1), at(1))


@dataclass(frozen=True, eq=False)
class _Tangent:
    """A line below a convex function of one number, and the probabilities that give it."""

    height: float
    slope: float
    probabilities: Floats


def _saddle(at: Callable[[float], _Tangent], falling: _Tangent, rising: _Tangent) -> Floats:
    """Cut the function where two tangents cross until they meet on it. Their level blend attains its minimum."""
    for _ in range(_MOST_TANGENTS):
        if falling.slope >= 0:
            return falling.probabilities
        crossing = (falling.height - rising.height) / (rising.slope - falling.slope)
        new = at(crossing)
        if new.height - rising.height + (new.slope - rising.slope) * crossing <= _CLOSED:
            break
        falling, rising = (new, rising) if new.slope < 0 else (falling, new)
    share = rising.slope / (rising.slope - falling.slope)
    return share * falling.probabilities + (1 - share) * rising.probabilities


def _standard(costs: Floats) -> Floats:
    return np.asarray((costs - costs.min()) / (np.ptp(costs) or 1))
