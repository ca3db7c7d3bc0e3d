"""Affine expressions and the problem builder, against the same sums in dense arrays."""

import itertools

import numpy as np
import pytest
from small_models import labelled, warehouse

import hedgewatt as hw
from hedgewatt.algorithms.counterpart import slopes
from hedgewatt.solvers import builder
from hedgewatt.solvers.affine import Affine, stack
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Limits


@pytest.mark.parametrize("seed", range(3))
def test_the_algebra_is_that_of_the_values(seed):
    rng = np.random.default_rng(seed)
    (a, b), x, factors = (rng.integers(-2, 3, (3, width)) for width in (2, 4)), rng.normal(size=4), rng.normal(size=3)
    narrow, wide, one, other = Affine.of(a, factors), Affine.of(b, 1), a @ x[:2] + factors, b @ x + 1
    assert (factors * narrow - wide + 2).at(x) == pytest.approx(factors * one - other + 2)
    assert stack(narrow, wide[1:]).at(x) == pytest.approx([*one, *other[1:]])
    assert wide.sum_by(np.array([1, 0, 1]), 2, factors).at(x) == pytest.approx(np.bincount([1, 0, 1], factors * other))
    assert narrow.substituted(wide).at(x) == pytest.approx(a @ other[:2] + factors)
    corners = np.array([wide.at(np.array(corner)) for corner in itertools.product((-1.0, 3.0), repeat=4)])
    assert wide.extremes(np.full(4, -1), np.full(4, 3)) == pytest.approx(np.array([corners.min(0), corners.max(0)]))


def test_terms_that_cancel_leave_no_coefficient():
    expressions = Affine.columns(np.zeros(3, dtype=np.int64))
    assert not expressions.sum([0.1, 0.2, -0.3]).varies.any()


def test_a_builder_keeps_the_cones_and_costs_of_its_base():
    first = ProblemBuilder()
    point = first.columns(2)
    length = first.norms(point - np.array([3.0, 4.0]), np.zeros(2, dtype=np.int64), 1)
    second = ProblemBuilder(first.problem(length + 1))
    second.rows(point - second.columns(2, 0, 0, cost=1), upper=0)
    assert load(second.problem()).solve(Limits()).objective == pytest.approx(6)


@pytest.mark.parametrize(
    ("method", "said"),
    [
        (hw.Robust(hw.Ellipsoid(1), recourse="affine"), "over an ellipsoid takes about .* at most 2 fit"),
        (hw.Chance("stock", 0.9, joint=False), "the cones takes about .* at most 2 fit"),
    ],
)
def test_a_reformulation_that_would_not_fit_is_refused(method, said, monkeypatch):
    monkeypatch.setattr(builder, "MOST_ENTRIES", 2)
    with pytest.raises(hw.InputError, match=said):
        hw.solve(warehouse(hw.Normal(labelled([3, 3, 3], "period"), std=1, lower=0, upper=6)), method)


def test_too_many_slopes_are_refused(monkeypatch):
    monkeypatch.setattr(slopes, "MOST_ENTRIES", 10)
    with pytest.raises(hw.InputError, match="at most 2 terms fit"):
        hw.solve(warehouse(hw.Bounded(0, 6)), hw.Robust(recourse="affine"))
