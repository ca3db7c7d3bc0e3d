import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from normal_cases import cumulated_inflows, one_factor, polygon
from scipy.special import log_ndtr, ndtr
from scipy.stats import multivariate_normal, norm, qmc

import hedgewatt as hw
from hedgewatt.gaussian import integrand, kernel, rectangle
from hedgewatt.gaussian.integrand import Integrand
from hedgewatt.gaussian.kernel import BLOCK
from hedgewatt.gaussian.points import net, scrambling_keys

INF = np.inf


def random_case(size, rank, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, rank)) * rng.uniform(0.2, 3, (size, 1))
    std = np.linalg.norm(root, axis=1)
    lower, upper = -std * rng.uniform(0.5, 2.5, size), std * rng.uniform(0.5, 2.5, size)
    lower[0], upper[-1] = -INF, INF
    return lower, upper, root @ root.T


def differences(function, lower, upper, step):
    """Central differences by the lower limits and then the upper ones."""
    limits = np.concatenate([lower, upper])
    moves = step * np.eye(len(limits))
    return np.array([function(*np.split(limits + d, 2)) - function(*np.split(limits - d, 2)) for d in moves]) / 2 / step


def both(result):
    return np.concatenate([result.grad_lower, result.grad_upper])


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
@pytest.mark.parametrize("size", [1, 3, 40])
def test_independent_entries_multiply(size, tol):
    rng = np.random.default_rng(size)
    mean, std = rng.normal(size=size), 10 ** rng.uniform(-4, 4, size)
    low, high = rng.uniform(-4, -1, size), rng.uniform(1, 4, size)
    found = rectangle(mean + std * low, mean + std * high, mean, np.diag(std**2), tol=tol, derivatives=1)
    masses = ndtr(high) - ndtr(low)
    assert abs(found.value - masses.prod()) <= found.error + 1e-11 <= tol
    assert found.grad_upper * std == pytest.approx(masses.prod() / masses * norm.pdf(high), rel=1e-4)
    assert found.grad_lower * std == pytest.approx(-masses.prod() / masses * norm.pdf(low), rel=1e-4)


@pytest.mark.parametrize("size", [2, 5, 24, 200])
def test_the_equicorrelated_orthant(size):
    found = rectangle(0, INF, 0, (np.eye(size) + 1) / 2)
    assert abs(found.value - 1 / (size + 1)) <= found.error <= 1e-4


def test_several_hundred_dimensions():
    covariance, truth = one_factor(-3.2, 3, np.linspace(-0.9, 0.9, 300))
    found = rectangle(-3.2, 3, 0, covariance, tol=2e-3)
    assert abs(found.value - truth) <= found.error <= 2e-3


@pytest.mark.parametrize("case", [random_case(4, 6, 0), random_case(9, 12, 1), cumulated_inflows(24)])
def test_it_agrees_with_scipy(case):
    lower, upper, covariance = case
    mean = np.linspace(-0.1, 0.1, len(lower))
    found = rectangle(lower, upper, mean, covariance)
    theirs = multivariate_normal.cdf(upper, mean, covariance, lower_limit=lower, abseps=5e-4, releps=0, rng=0)
    assert abs(found.value - theirs) <= found.error + 5e-4


COVERED = {
    "plain": (-1, 1.5, *one_factor(-1, 1.5, np.array([0.8, -0.5, 0.6, 0.9]))),
    "near 1": (-4.5, 4.5, *one_factor(-4.5, 4.5, np.full(10, 0.9))),
    "near 0": (-INF, -3, *one_factor(-INF, -3, np.full(10, 0.7))),
    "rare losses": (-INF, 4, *one_factor(-INF, 4, np.full(4, 0.999))),
    "singular": (-INF, 1.5, *polygon(7, 1.5)),
    "singular and small": (-INF, 0.01, *polygon(5, 0.01)),
}


@pytest.mark.parametrize("name", COVERED)
def test_the_error_covers_the_truth_over_many_seeds(name):
    lower, upper, covariance, truth = COVERED[name]
    found = [rectangle(lower, upper, 0, covariance, seed=seed) for seed in range(150)]
    misses, errors = np.array([[abs(each.value - truth), each.error] for each in found]).T
    assert np.mean(misses <= errors) >= 0.96
    assert errors.max() <= 1e-4
    assert misses.max() <= 1.5e-4


def test_the_error_is_no_wider_than_it_says():
    lower, upper, covariance = random_case(8, 10, 4)
    found = [Integrand.of(covariance, lower, upper, seed).estimate(lower, upper, 4096) for seed in range(100)]
    assert np.mean([e.error for e in found]) == pytest.approx(3 * np.std([e.value for e in found]), rel=0.25)


def test_a_tight_tolerance_holds():
    covariance, truth = one_factor(-1, 2, np.array([0.7, -0.4, 0.5]))
    found = rectangle(-1, 2, 0, covariance, tol=1e-7)
    assert abs(found.value - truth) <= found.error <= 1e-7


def test_a_tolerance_out_of_reach_is_reported(monkeypatch):
    monkeypatch.setattr(integrand, "MOST_WORK", 2**18)
    lower, upper, covariance = cumulated_inflows(24)
    with pytest.warns(hw.HedgewattWarning, match="above tol"):
        assert rectangle(lower, upper, 0, covariance, tol=1e-5).error > 1e-5


def test_far_tails_keep_their_logarithm_and_its_gradient():
    lower, upper = np.array([40.0, -INF]), np.array([INF, -50.0])
    found = Integrand.of(np.eye(2), lower, upper).estimate(lower, upper, gradient=True)
    assert found.value == 0
    assert found.log_value == pytest.approx(log_ndtr(-40) + log_ndtr(-50), rel=1e-12)
    assert found.log_grad_lower == pytest.approx([-np.exp(norm.logpdf(40) - log_ndtr(-40)), 0])
    covariance, truth = one_factor(6, INF, np.full(3, 0.6))
    assert truth < 1e-15
    assert rectangle(6, INF, 0, covariance).log_value == pytest.approx(np.log(truth), abs=0.002)


@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-9])
def test_thin_rectangles(width):
    found = rectangle([0.5, -1], [0.5 + width, 1], 0, [[1, 0.6], [0.6, 1]])
    middle = 0.5 + width / 2
    given = ndtr((1 - 0.6 * middle) / 0.8) - ndtr((-1 - 0.6 * middle) / 0.8)
    assert found.value == pytest.approx(width * norm.pdf(middle) * given, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("lower", "upper", "covariance", "truth"),
    [
        (-INF, INF, [[1, 0.5], [0.5, 1]], 1),
        ([0, 1], [1, 1], np.eye(2), 0),
        (INF, INF, np.eye(2), 0),
        (-1, 0, np.zeros((2, 2)), 1),
        ([-1, 0.1], 1, np.diag([1, 0]), 0),
        (-1, 0, np.diag([1, 0]), ndtr(1) - 0.5),
        ([-1, -1], [2, 4], [[1, -2], [-2, 4]], ndtr(0.5) - ndtr(-1)),
        ([1, -INF], [INF, 0], np.ones((2, 2)), 0),
        ([0, 0, -INF], [INF, INF, -1], [[1, 0, 1], [0, 1, 1], [1, 1, 2]], 0),
        ([0, 0, 0], INF, [[1, 0, 1], [0, 1, -1], [1, -1, 2]], 1 / 8),
        ([], [], np.zeros((0, 0)), 1),
        (-1, 1, 4, 2 * ndtr(0.5) - 1),
    ],
)
def test_degenerate_cases(lower, upper, covariance, truth):
    found = rectangle(lower, upper, 0, covariance, derivatives=2)
    assert abs(found.value - truth) <= found.error <= 1e-4
    assert np.isfinite(both(found)).all()
    assert np.isfinite(found.hessian).all()


@pytest.mark.parametrize("seed", range(3))
def test_singular_cases_against_plain_sampling(seed):
    lower, upper, covariance = random_case(12, 4, seed)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(12), covariance, 200_000)
    inside = ((draws >= lower) & (draws <= upper)).all(axis=1)
    assert rectangle(lower, upper, 0, covariance, tol=1e-3).value == pytest.approx(inside.mean(), abs=4e-3)


def test_a_row_written_twice_changes_nothing():
    lower, upper, covariance = random_case(5, 7, 2)
    once = rectangle(lower, upper, 0, covariance, derivatives=1)
    stacked = np.block([[covariance, -covariance], [-covariance, covariance]])
    twice = rectangle(-INF, np.concatenate([upper, -lower]), 0, stacked, derivatives=1)
    assert abs(twice.value - once.value) <= once.error + twice.error
    expected = np.concatenate([once.grad_upper, -once.grad_lower])
    assert twice.grad_upper == pytest.approx(expected, abs=once.grad_error + twice.grad_error)


def test_the_gradient_of_a_nearly_singular_pair():
    near = 1 - 1e-10
    found = rectangle([-1, -2], [2, 1.5], 0, [[1, near], [near, 1]], derivatives=1)
    assert both(found) == pytest.approx([-norm.pdf(1), 0, 0, norm.pdf(1.5)], abs=1e-4)


def test_derivatives_of_a_pair_against_scipys_exact_formula():
    lower, upper, mean, covariance = np.array([-1, -0.5]), np.array([3, 1.5]), [0.2, -0.1], [[4, 1.2], [1.2, 1]]

    def exact(low, high):
        return multivariate_normal.cdf(high, mean, covariance, lower_limit=low)

    found = rectangle(lower, upper, mean, covariance, tol=1e-6, derivatives=2)
    assert both(found) == pytest.approx(differences(exact, lower, upper, 1e-4), abs=found.grad_error + 1e-8)
    second = differences(lambda low, high: differences(exact, low, high, 1e-3), lower, upper, 1e-3)
    assert found.hessian == pytest.approx(second, abs=1e-6)


def test_derivatives_against_differences_of_quadrature():
    loadings, lower, upper = np.array([0.8, -0.6, 0.5, 0.3]), np.array([-1, -INF, -2, 0]), np.array([1, 0.5, INF, 2])

    def exact(low, high):
        return one_factor(low, high, loadings)[1]

    found = rectangle(lower, upper, 0, one_factor(lower, upper, loadings)[0], tol=1e-5, derivatives=2)
    assert both(found) == pytest.approx(differences(exact, lower, upper, 1e-4), abs=1.5 * found.grad_error)
    second = differences(lambda low, high: differences(exact, low, high, 1e-3), lower, upper, 1e-3)
    assert found.hessian == pytest.approx(second, abs=5e-5)


@pytest.mark.parametrize("scale", [1, 0.1, 1e-4], ids=["plain", "tilted", "logarithmic"])
@pytest.mark.parametrize("rank", [12, 4])
def test_the_gradient_is_that_of_the_estimate_itself(rank, scale):
    lower, upper, covariance = random_case(9, rank, 3)
    lower[3], upper[3] = scale * lower[3], scale * upper[3]
    frozen = Integrand.of(covariance, lower, upper, tilted=scale < 1)
    assert (frozen.tilt is not None) == (scale < 1 and rank > 9)
    found = frozen.estimate(lower, upper, 2048, gradient=True)
    slopes = differences(
        lambda low, high: frozen.estimate(low, high, 2048).log_value, lower, upper, min(1e-3, scale / 200)
    )
    assert np.concatenate([found.log_grad_lower, found.log_grad_upper]) == pytest.approx(slopes, rel=5e-3, abs=3e-3)


@pytest.mark.parametrize(
    "case",
    [cumulated_inflows(60), random_case(12, 5, 0), random_case(11, 4, 3), (np.ones(9), np.full(9, INF), np.eye(9) + 1)],
)
def test_single_and_double_precision_agree_on_the_same_points(case):
    lower, upper, covariance = case
    frozen = Integrand.of(covariance, lower, upper, tilted=True)
    single, double = (next(frozen._estimates(lower, upper, 2048, True, 1, precise)) for precise in (False, True))
    assert single.value == pytest.approx(double.value, abs=4e-7)
    assert both(single) == pytest.approx(both(double), abs=1e-6)


def test_the_points_are_sobols_and_stay_stratified():
    first, directions = net(40, 8)
    digits = (first[:40, :, None] >> np.arange(32, dtype=np.uint32)) & 1
    assert {*map(tuple, (digits @ 0.5 ** np.arange(1, 33)).T)} == {
        *map(tuple, qmc.Sobol(40, scramble=False).random(BLOCK))
    }
    points = kernel.coordinates(first, directions, scrambling_keys(40, 0)[0], 0, 8)
    assert (np.sort((points * 1024).astype(int), axis=1) == np.arange(1024)).all()
    assert (np.histogram2d(*points[:2], bins=32, range=[[0, 1], [0, 1]])[0] == 1).all()


def test_a_seed_gives_one_answer_however_many_threads_there_are():
    lower, upper, covariance = cumulated_inflows(24)
    frozen = Integrand.of(covariance, lower, upper, seed=5)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda workers: frozen.estimate(lower, upper, 2**16, True, workers), [1, 2, 3, None]))
    assert len({(each.value, each.error, both(each).tobytes()) for each in found}) == 1
    values = [rectangle(lower, upper, 0, covariance, tol=1e-3, seed=seed).value for seed in (1, 1, 2)]
    assert values[0] == values[1] != values[2]


def test_it_compiles_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    nowhere = {
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    code = (
        "from hedgewatt.gaussian import kernel, rectangle\n"
        "print(round(rectangle(0, 9, 0, 1).value, 5), kernel.integrate.stats.cache_path)"
    )
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | nowhere, capture_output=True, text=True)
    assert done.stdout.split() == ["0.5", "None"], done.stderr


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lower": [0, 2]}, r"lower\[1\] is 2, above upper\[1\]"),
        ({"upper": [1, np.nan]}, r"upper\[1\] is nan"),
        ({"mean": INF}, "mean is inf"),
        ({"mean": [0, 0, 0]}, r"shape \(3,\), but covariance is 2 by 2"),
        ({"lower": "low"}, "not an array of numbers"),
        ({"covariance": [1, 1]}, "square"),
        ({"covariance": [[1, 0], [0, -1]]}, "cannot be negative"),
        ({"covariance": [[1, 0.5], [0.4, 1]]}, "Make them equal"),
        ({"covariance": [[1, 2], [2, 1]]}, "not positive semidefinite"),
        ({"covariance": [[1, 0.1], [0.1, 0]]}, "not positive semidefinite"),
        ({"tol": 0}, "tol is 0"),
        ({"derivatives": 3}, "derivatives is 3"),
        ({"seed": -1}, "seed is -1"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(hw.InputError, match=message):
        rectangle(**{"lower": 0, "upper": 1, "mean": 0, "covariance": np.eye(2)} | changes)
