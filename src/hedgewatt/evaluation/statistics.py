"""Means with their intervals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from hedgewatt.arrays import Floats


def mean_and_spread(values: Floats, probabilities: Floats) -> tuple[float, float, tuple[float, float]]:
    """The mean, the standard deviation, and Student's 95% interval for the mean.

    The outcomes count as an independent sample. Unequal weights lower its effective size (Kish 1965).
    """
    weights = probabilities / probabilities.sum()
    mean = float(weights @ values)
    std = float(np.sqrt(weights @ (values - mean) ** 2))
    freedom = max(1 / (weights @ weights) - 1, 1)
    half = float(stdtrit(freedom, 0.975) * std / np.sqrt(freedom))
    return mean, std, (mean - half, mean + half)


@dataclass(frozen=True)
class Difference:
    """The mean of one plan's value less another's, outcome by outcome."""

    mean: float
    interval: tuple[float, float]
    samples: int
    survivors_only: bool
    """Whether outcomes were left out because one of the plans has no feasible recourse in them."""


def paired(values: Floats, baseline: Floats, probabilities: Floats) -> Difference | None:
    """None if the plans survive no outcome together."""
    both = ~np.isnan(values - baseline)
    if not probabilities[both].sum():
        return None
    mean, _, interval = mean_and_spread((values - baseline)[both], probabilities[both])
    return Difference(mean, interval, int(both.sum()), not both.all())
