"""The p-efficient points of a discrete law (Prékopa 1990).

A point is p-efficient if it covers the outcome in every entry with probability p, and no lower point does. They are
listed by fixing one entry after another, from its quantile up, among the scenarios that are still covered.
"""

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError
from hedgewatt.methods.chance.big_m import MASS, quantiles

_MOST_STEPS = 100_000


def efficient_points(values: Floats, probabilities: Floats, risk: float) -> Floats:
    """One point a row, in rising order. `values` has a scenario in each row."""
    points: list[Floats] = []
    width = values.shape[1]
    waiting = [(np.empty(0), np.ones(len(values), dtype=bool))]
    for _ in range(_MOST_STEPS):
        if not waiting:
            return np.unique(points, axis=0)
        start, covered = waiting.pop()
        left, mass, at = values[covered], probabilities[covered], len(start)
        floors = quantiles(left, mass, risk - probabilities[~covered].sum())
        if (floors[:at] < start).any() and _can_be_lowered(start, left, mass, floors):
            continue
        if at == width:
            points.append(start)
            continue
        steps = np.unique(left[left[:, at] >= floors[at], at]) if at < width - 1 else floors[at:]
        waiting += [(np.append(start, step), covered & (values[:, at] <= step)) for step in steps]
    raise InputError('There are too many p-efficient points to list. Use algorithm = "big-m", which is as exact.')


def _can_be_lowered(start: Floats, left: Floats, mass: Floats, floors: Floats) -> bool:
    """Whether an entry that is already fixed is higher than any completion of the point needs."""
    if len(start) == left.shape[1]:
        return True
    return bool(((left[:, : len(start)] == start).T @ mass <= MASS).any())
