"""The p-efficient points of a discrete distribution (Prékopa 1990).

A point z is p-efficient if P[outcome <= z] >= p, and no lower point has that property. They are enumerated depth first,
by fixing one entry after another, from its quantile up, among the scenarios that are still covered.
"""

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError
from hedgewatt.methods.chance.big_m import MASS_TOLERANCE, quantiles

_MOST_STEPS = 100_000


def efficient_points(values: Floats, probabilities: Floats, risk: float) -> Floats:
    """List the points for p = 1 - risk, one in each row, in rising order. `values` has a scenario in each row."""
    points: list[Floats] = []
    width = values.shape[1]
    stack = [(np.empty(0), np.ones(len(values), dtype=bool))]
    for _ in range(_MOST_STEPS):
        if not stack:
            return np.unique(points, axis=0)
        prefix, covered = stack.pop()
        depth = len(prefix)
        remaining, mass = values[covered], probabilities[covered]
        least = quantiles(remaining, mass, risk - probabilities[~covered].sum())
        if (least[:depth] < prefix).any() and _can_be_lowered(prefix, remaining, mass):
            continue
        if depth == width:
            points.append(prefix)
            continue
        entries = remaining[:, depth]
        choices = np.unique(entries[entries >= least[depth]]) if depth < width - 1 else least[depth:]
        stack += [(np.append(prefix, choice), covered & (values[:, depth] <= choice)) for choice in choices]
    raise InputError('There are too many p-efficient points to list. Use algorithm = "big-m", which is as exact.')


def _can_be_lowered(prefix: Floats, remaining: Floats, mass: Floats) -> bool:
    """Tell whether an entry that is already fixed is higher than any completion of the point needs."""
    complete = len(prefix) == remaining.shape[1]
    return complete or bool(((remaining[:, : len(prefix)] == prefix).T @ mass <= MASS_TOLERANCE).any())
