"""Estimates of means, CVaR and probabilities, with their 95% confidence intervals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, stdtrit

from hedgewatt.arrays import Floats


def is_distribution(probabilities: Floats) -> bool:
    """Whether the probabilities state a full distribution, with no sampling error. Equal ones count as a sample."""
    return not np.allclose(probabilities, probabilities[0], rtol=1e-9, atol=0)


def mean_and_spread(
    values: Floats, probabilities: Floats, exact: bool = False
) -> tuple[float, float, tuple[float, float]]:
    """The mean, the standard deviation, and Student's 95% interval for the mean: a point if it is `exact`."""
    weights = probabilities / probabilities.sum()
    mean = float(weights @ values)
    std = float(np.sqrt(weights @ (values - mean) ** 2))
    degrees = max(len(values) - 1, 1)
    half = 0.0 if exact else float(stdtrit(degrees, 0.975) * std / np.sqrt(degrees))
    return mean, std, (mean - half, mean + half)


def tail_terms(costs: Floats, probabilities: Floats, tail: float) -> Floats:
    """Numbers whose mean is the CVaR of the costs (Rockafellar and Uryasev 2000). NaN stays NaN.

        VaR + max(cost - VaR, 0) / tail

    In a large sample the error of the quantile in them does not count, so their spread gives an interval.
    """
    known = ~np.isnan(costs)
    quantile = np.quantile(costs[known], 1 - tail, weights=probabilities[known], method="inverted_cdf")
    return np.asarray(quantile + np.maximum(costs - quantile, 0) / tail)


def share_interval(share: float, probabilities: Floats) -> tuple[float, float]:
    """Clopper and Pearson's 95% interval for a probability."""
    if is_distribution(probabilities):
        return share, share
    hits, misses = share * len(probabilities), (1 - share) * len(probabilities)
    low = float(betaincinv(hits, misses + 1, 0.025)) if share > 0 else 0.0
    return low, float(betaincinv(hits + 1, misses, 0.975)) if share < 1 else 1.0


@dataclass(frozen=True)
class Difference:
    """A paired difference: the mean over `samples` outcomes of one plan's value less another's, with its interval."""

    mean: float
    interval: tuple[float, float]
    samples: int
    survivors_only: bool
    """Whether outcomes were left out because one of the plans has no feasible recourse in them."""


def paired(values: Floats, baseline: Floats, probabilities: Floats) -> Difference | None:
    """The paired difference `values - baseline` where neither is NaN, or None if there is no such outcome."""
    both = ~np.isnan(values - baseline)
    if not probabilities[both].sum():
        return None
    mean, _, interval = mean_and_spread((values - baseline)[both], probabilities[both], is_distribution(probabilities))
    return Difference(mean, interval, int(both.sum()), not both.all())
