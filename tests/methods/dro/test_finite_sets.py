"""Each ambiguity set's worst member and its envelope, against the primal linear program."""

from dataclasses import replace

import numpy as np
import plain_ambiguity as plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import hedgewatt as hw
from hedgewatt.methods.dro.finite_sets import MixtureSet, MomentSet, WassersteinBall, WorstCaseRisk
from hedgewatt.methods.dro.worst_weights import worst_by_total_variation
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Limits

RISKS = st.sampled_from([None, hw.CVaR(0.3, 0.5), hw.CVaR(0.1, 1), hw.CVaR(1, 1)])
SEEDS = st.integers(0, 10**6)


def draw(seed):
    """With ties among the costs, repeated scenarios and a probability of zero."""
    rng = np.random.default_rng(seed)
    probabilities = rng.dirichlet(np.ones(7)) * (np.arange(7) != seed % 14)
    return (
        rng.integers(-5, 9, 7).astype(float),
        probabilities / probabilities.sum(),
        rng.integers(0, 4, (7, 2)).astype(float),
    )


def agree(ambiguity, risk, costs, expected):
    measure = WorstCaseRisk(ambiguity, risk)
    problem = measure._envelope(costs).problem
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[: len(costs)] = upper[: len(costs)] = costs
    dual = load(replace(problem, lower=lower, upper=upper)).solve(Limits()).objective
    assert (measure.value(costs), dual) == pytest.approx((expected, expected), abs=1e-7)
    found = measure.distribution(costs)
    assert found.min() >= 0
    assert found.sum() == pytest.approx(1)
    return found


@pytest.mark.parametrize(("radius", "mean"), [(0, 25), (0.1, 28), (0.25, 32.5), (0.4, 35.5), (0.75, 40), (3, 40)])
def test_total_variation_empties_the_cheapest_in_turn(radius, mean):
    costs = np.array([30.0, 10, 40, 20])
    assert worst_by_total_variation(costs, np.full(4, 0.25), radius) @ costs == pytest.approx(mean)


@settings(max_examples=30)
@given(SEEDS, st.sampled_from([0, 0.05, 0.3, 0.9, 50]), st.sampled_from([None, "cityblock", "euclidean"]), RISKS)
def test_a_ball(seed, radius, metric, risk):
    costs, probabilities, values = draw(seed)
    distances = cdist(values, values, metric) if metric else 1 - np.eye(7)
    ball = WassersteinBall(probabilities, radius, distances if metric else None)
    found = agree(ball, risk, costs, plain.worst_in_ball(costs, probabilities, radius, distances, risk))
    assert plain.distance(probabilities, found, distances) <= radius + 1e-8


@settings(max_examples=10)
@given(SEEDS, RISKS)
def test_mixtures(seed, risk):
    costs, components = draw(seed)[0], np.random.default_rng(seed).dirichlet(np.full(7, 0.5), 3).T
    found = agree(MixtureSet(components), risk, costs, plain.worst_blend(costs, components, risk))
    shares = np.linalg.lstsq(components, found)[0]
    assert components @ shares.clip(0) == pytest.approx(found, abs=1e-9)


@settings(max_examples=15)
@given(SEEDS, st.sampled_from([None, 0.2, 0.8]), RISKS)
def test_given_means(seed, tail, risk):
    costs, probabilities, values = draw(seed)
    means, caps = probabilities @ values, tail and probabilities / tail
    ambiguity = MomentSet.of(np.hstack([values - means, 1e6 * (values - means)]), caps)
    found = agree(ambiguity, risk, costs, plain.worst_with_means(costs, values, means, risk, caps))
    assert found @ values == pytest.approx(means, abs=1e-7)
