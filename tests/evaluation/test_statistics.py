import numpy as np
import pytest
from scipy import stats

from hedgewatt.evaluation.statistics import mean_and_spread, share_interval, tail_terms


def test_the_interval_of_the_cvar_covers_the_truth():
    truth, weights = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1, np.full(1000, 1e-3)
    samples = np.random.default_rng(0).normal(size=(400, 1000))
    intervals = [mean_and_spread(tail_terms(costs, weights, 0.1), weights)[2] for costs in samples]
    assert 0.92 <= np.mean([low <= truth <= high for low, high in intervals]) <= 0.98


@pytest.mark.parametrize("hits", [0, 7, 40])
def test_the_interval_of_a_share_is_the_exact_binomial_one(hits):
    assert share_interval(hits / 40, np.ones(40)) == pytest.approx(tuple(stats.binomtest(hits, 40).proportion_ci()))
