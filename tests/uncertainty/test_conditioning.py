import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_models import knowledge_of

import hedgewatt as hw
from hedgewatt.uncertainty.conditioning import conditioned
from hedgewatt.uncertainty.sampling import Stream

STEP = pd.RangeIndex(3, name="step")
FIRST = np.array([True, False, False])


def joint(declared, total=None):
    return knowledge_of([STEP], None if total is None else lambda p: [p.sum() <= total], p=declared)


def test_a_normal_distribution_follows_the_textbook():
    declared = conditioned(joint(hw.Normal(10, std=[2, 4, 0], correlation=0.5)), FIRST, np.array([13.0, 99, 99])).laws[
        "p"
    ]
    assert declared.mean == pytest.approx([13, 10 + 0.5 * 4 / 2 * 3, 10])
    assert declared.std == pytest.approx([0, 4 * np.sqrt(1 - 0.5**2), 0])


def test_a_process_goes_on_from_where_it_stands():
    known = conditioned(joint(hw.Autoregressive(10, [0.5, 0.2], 4, "step")), FIRST, np.array([14.0, 0, 0]))
    assert known.mean == pytest.approx([14, 12, 10 + 0.5 * 2 + 0.2 * 4])
    draws = known.sample(20_000, 0, Stream.EVALUATION, "plain").values
    assert np.cov(draws.T) == pytest.approx(np.array([[0, 0, 0], [0, 4, 2], [0, 2, 5]]), abs=0.15)


def test_a_tree_is_narrowed_and_a_fan_is_not():
    paths = xr.DataArray([[1, 2, 3], [1, 4, 5], [2, 8, 9]], [pd.RangeIndex(3, name="scenario"), STEP])
    declared = joint(hw.Scenarios(paths, [0.1, 0.3, 0.6]))
    assert conditioned(declared, FIRST, np.ones(3), [None]).mean == pytest.approx([1, 3.5, 4.5])
    assert conditioned(declared, FIRST, np.ones(3)).mean == pytest.approx([1, 6.2, 7.2])
    assert conditioned(declared, FIRST, np.full(3, 7.0), [None]).mean == pytest.approx([7, 6.2, 7.2])


def test_an_observation_uses_up_a_budget():
    declared = joint(hw.Bounded(0, 10), total=16)
    known = conditioned(declared, FIRST, np.array([9.0, 0, 0]))
    assert known.support.upper == pytest.approx([7])
    assert known.mean.sum() == pytest.approx(16)
    assert not conditioned(declared, FIRST, np.array([17.0, 0, 0])).support.constrained.any()
