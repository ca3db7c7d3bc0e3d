import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_models import knowledge_of

import hedgewatt as hw
from hedgewatt.uncertainty.sampling import Stream

SITE = pd.Index(["a", "b", "c"], name="site")
COVARIANCE = np.array([[4, 1.2, -0.5], [1.2, 1, 0], [-0.5, 0, 2]])


def draw(declared, coords=(SITE,), count=2**15, sampling="sobol", seed=0, stream=Stream.PLANNING, support=None):
    return knowledge_of(coords, support, p=declared).sample(count, seed, stream, sampling).values


@pytest.mark.parametrize("sampling", ["plain", "latin-hypercube", "sobol"])
def test_normal_moments_and_seeds(sampling):
    declared = hw.Normal([1, 2, 3], COVARIANCE)
    values = draw(declared, sampling=sampling)
    assert values.mean(axis=0) == pytest.approx([1, 2, 3], abs=0.04)
    assert np.cov(values.T) == pytest.approx(COVARIANCE, abs=0.1)
    assert np.array_equal(values, draw(declared, sampling=sampling))
    assert not np.isin(values, draw(declared, sampling=sampling, seed=1)).any()
    assert not np.isin(values, draw(declared, sampling=sampling, stream=Stream.EVALUATION)).any()


@pytest.mark.parametrize("sampling", ["latin-hypercube", "sobol"])
def test_stratified_samples_have_one_point_in_each_slice(sampling):
    slices = np.floor(64 * draw(hw.Bounded(0, 1), count=64, sampling=sampling))
    assert (np.sort(slices, axis=0) == np.arange(64)[:, None]).all()


def test_std_and_correlation_with_clipping():
    values = draw(hw.Normal(0, std=[1, 2, 0], correlation=0.5))
    assert np.cov(values.T) == pytest.approx(np.array([[1, 1, 0], [1, 4, 0], [0, 0, 0]]), abs=0.02)
    clipped = draw(hw.Normal(0, std=1, lower=-1))
    assert (clipped == -1).mean() == pytest.approx(stats.norm.cdf(-1), abs=0.002)


def test_a_singular_covariance_is_fine():
    values = draw(hw.Normal(0, np.outer([1, 2, -1], [1, 2, -1])))
    assert values == pytest.approx(np.outer(values[:, 0], [1, 2, -1]), abs=1e-9)


def test_rounding_is_repaired_with_a_warning():
    angles = np.array([0, 0.5, 1.3])
    rounded = np.round(np.cos(angles[:, None] - angles), 3)
    assert -1e-3 < np.linalg.eigvalsh(rounded)[0] < -1e-6
    with pytest.warns(hw.HedgewattWarning, match="least eigenvalue is -0.000"):
        repaired = knowledge_of([SITE], p=hw.Normal(0, std=5, correlation=rounded)).laws["p"].correlation
    assert np.linalg.eigvalsh(repaired)[0] > -1e-12
    assert repaired == pytest.approx(rounded, abs=1e-3)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        (lambda: hw.Normal(0, [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]), "least eigenvalue is -0.8"),
        (lambda: hw.Normal(0, 1e-6 * np.array([[1, 2, 0], [2, 1, 0], [0, 0, 1e12]])), "least eigenvalue is -1e-06"),
        (lambda: hw.Normal(0, [[0, 0.01, 0], [0.01, 1, 0], [0, 0, 1]]), "least eigenvalue"),
        (lambda: hw.Normal(0, [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]]), "not symmetric"),
        (lambda: hw.Normal(0, -1), "negative"),
        (lambda: hw.Normal(0, std=[1, -1, 1]), r"p\[site=b\]: std is -1"),
        (lambda: hw.Normal(0, std=1, correlation=COVARIANCE), "where a correlation has 1"),
        (lambda: hw.Normal(0), "either covariance, or std"),
        (lambda: hw.Bounded([0, 5, 0], 3), r"p\[site=b\]: lower is 5, above upper, which is 3"),
        (lambda: hw.Bounded(0, 1, mean=2), "outside the range"),
        (lambda: hw.Bounded(0, np.inf), "no midpoint"),
        (lambda: hw.Bounded(0, 1, covariance=0.3), "at most 0.25"),
        (lambda: hw.Autoregressive(0, [0.5], 1, along="hour"), 'no dimension "hour"'),
    ],
)
def test_faults(declared, message):
    with pytest.raises(hw.InputError, match=message):
        knowledge_of([SITE], p=declared())


def test_a_fault_in_a_file_names_its_column_and_label(write):
    upper = {"file": write("b.csv", "site,high\na,2\nb,0\nc,2\n"), "column": "high"}
    with pytest.raises(hw.InputError, match=r"b.csv, column high, p\[site=b\]: lower is 1, above upper"):
        knowledge_of([SITE], p=hw.Bounded(1, upper))


def test_autoregressive_against_its_moving_average():
    step, site = pd.RangeIndex(4, name="step"), SITE[:2]
    innovation = COVARIANCE[:2, :2]
    values = draw(hw.Autoregressive(7, [0.9, -0.2], innovation, along="step"), (site, step))
    response = [1, 0.9, 0.9 * 0.9 - 0.2, 0.9 * 0.61 - 0.2 * 0.9]
    passed_on = np.array([[response[t - s] if s <= t else 0 for s in range(4)] for t in range(4)])
    assert values.mean(axis=0) == pytest.approx(7, abs=0.01)
    assert np.cov(values.T) == pytest.approx(np.kron(innovation, passed_on @ passed_on.T), abs=0.03)


def test_bounded_is_uniform_unless_told_more():
    values = draw(hw.Bounded(2, 6))
    assert stats.kstest(values[:, 0], stats.uniform(2, 4).cdf).statistic < 1e-3
    assert draw(hw.Bounded(0, 1, mean=[0.1, 0.8, 1])).mean(axis=0) == pytest.approx([0.1, 0.8, 1], abs=1e-3)


@pytest.mark.parametrize(
    ("lower", "upper"), [(0, 12), ([0, -np.inf, -np.inf], [np.inf, 6, np.inf])], ids=["finite", "infinite"]
)
def test_bounded_meets_its_moments_inside_its_range(lower, upper):
    values = draw(hw.Bounded(lower, upper, [2, 5, 9], COVARIANCE))
    assert ((values >= lower) & (values <= upper)).all()
    assert values.mean(axis=0) == pytest.approx([2, 5, 9], abs=0.01)
    assert np.cov(values.T) == pytest.approx(COVARIANCE, abs=0.02)


@pytest.mark.parametrize("equality", [False, True])
def test_samples_keep_to_the_support_and_to_the_mean(equality):
    declared, mean = hw.Bounded(0, 1, mean=[0.5, 0.4, 0.6]), [0.5, 0.4, 0.6]
    values = draw(declared, count=4000, support=lambda p: [p.sum() == 1.5 if equality else p.sum() <= 1.8])
    assert values.sum(axis=1) == pytest.approx(1.5) if equality else values.sum(axis=1).max() <= 1.8 + 1e-6
    assert ((values >= 0) & (values <= 1)).all()
    assert values.mean(axis=0) == pytest.approx(mean, abs=0.02)
    assert values.std(axis=0).min() > 0.2


def test_a_midpoint_outside_the_support_gives_way_to_its_centre():
    with pytest.warns(hw.HedgewattWarning, match="support's centre"):
        joint = knowledge_of([SITE], lambda p: [p.sum() <= 0.2], p=hw.Bounded(0, 1))
    assert joint.mean == pytest.approx(0.2 / 4, abs=0.002)  # the centroid of a simplex


@pytest.mark.parametrize(
    ("declared", "message"), [(hw.Bounded(0, 1, mean=0.5), "The mean of p breaks"), (hw.Bounded(1, 2), "no room")]
)
@pytest.mark.filterwarnings("ignore::hedgewatt.HedgewattWarning")
def test_a_support_that_cannot_hold(declared, message):
    with pytest.raises(hw.InputError, match=message):
        knowledge_of([SITE], lambda p: [p.sum() <= 1], p=declared)


def test_a_scenario_outside_the_support_is_kept_with_a_warning():
    joint = knowledge_of(support=lambda p: [1 * p <= 2], p=hw.Scenarios([1, 3]))
    with pytest.warns(hw.HedgewattWarning, match="Scenario 2 breaks"):
        assert len(joint.scenarios()) == 2
