import itertools

import numpy as np
import pytest
import xarray as xr
from scipy.stats import binom
from small_models import labelled

import hedgewatt as hw

pytestmark = pytest.mark.filterwarnings("ignore::hedgewatt.HedgewattWarning")


def over(values, dim="item"):
    return labelled(values, dim)


def channels(count, chosen=True, used=None, **distribution):
    """The most flow through unit channels whose availability lies in [0, 1] with mean 0.6."""
    m, ones = hw.Model(), over([1] * count)
    available = m.add_uncertain(hw.Bounded(0 * ones, 1, mean=0.6, **distribution), name="available")
    flow, open_ = m.add_variables(name="flow"), over(np.arange(count) < (used or count))
    if chosen:
        capacity = m.add_variables(lower=open_, upper=open_, name="capacity")
        m.add_constraints((available * capacity).sum() - flow, ">=", 0, name="security")
    else:
        m.add_constraints((available * open_).sum() - flow >= 0, name="security")
    m.add_objective(1 * flow, sense="max")
    return m


@pytest.mark.parametrize(
    ("used", "linear", "cone"),
    [(10, 10, 7.8702), (17, 16.8178, 11.8462), (29, 21.6178, 18.1908), (67, 36.8178, 36.8178)],
)
def test_the_margins_of_equal_channels(used, linear, cone):
    """min(n, 0.4 n + sqrt(67 ln 20 / 2)) for the linear bound, and with n in place of 67 for the cone."""
    for bound, margin in (("linear", linear), ("cone", cone)):
        plan = hw.solve(channels(67, used=used), hw.Chance("security", 0.95, bound=bound))
        assert (plan.guarantee, used - plan.objective) == ("conservative", pytest.approx(margin, abs=1e-4))
        assert binom.sf(np.ceil(plan.objective - 1e-6) - 1, used, 0.6) >= 0.95


@pytest.mark.parametrize("level", [0.3, 0.9, 0.999, 1])
def test_right_hand_sides_need_no_cone_and_agree_with_one(level):
    def solved(chosen):
        m, rng = hw.Model(), np.random.default_rng(0)
        distribution = hw.Bounded(over(-rng.random(9)), over(3 * rng.random(9)), mean=0)
        p, weights, x = m.add_uncertain(distribution, name="p"), over(rng.normal(size=9)), m.add_variables(name="x")
        weights = m.add_variables(lower=weights, upper=weights, name="weights") if chosen else weights
        m.add_constraints((p * weights).sum() - x, "<=", 0, name="row")
        m.add_objective(1 * x)
        return hw.solve(m, hw.Chance("row", level), solver="auto" if chosen else "highs").objective

    assert solved(False) == pytest.approx(solved(True), rel=1e-6)


def test_joint_constraints_split_the_risk():
    m = hw.Model()
    demand = m.add_uncertain(hw.Bounded(over([0] * 20) * over([1] * 4, "row"), 1), name="demand")
    x = m.add_variables(coords=over([0] * 4, "row").coords, name="x")
    m.add_constraints(x - demand.sum("item") >= 0, name="cover")
    m.add_objective(x.sum())
    for joint, risk in ((True, 0.025), (False, 0.1)):
        plan = hw.solve(m, hw.Chance("cover", 0.9, joint=joint))
        assert plan["x"].values == pytest.approx(10 + np.sqrt(20 * np.log(1 / risk) / 2))


def test_independence_is_said_and_its_denial_refused():
    assert "independent" in hw.solve(channels(3, covariance=0.01 * np.eye(3)), hw.Chance("security", 0.9)).warnings[0]
    with pytest.raises(hw.InputError, match=r"available\[item=0\] and available\[item=1\], whose covariance is 0.005"):
        hw.solve(channels(3, covariance=0.005 * (1 + np.eye(3))), hw.Chance("security", 0.9))
    m = channels(3, chosen=False)
    m.add_support(m.variables["available"].sum() >= 1.25)
    with pytest.raises(hw.InputError, match="add_support"):
        hw.solve(m, hw.Chance("security", 0.9))
    assert hw.solve(m, hw.Chance("security", 1)).objective == pytest.approx(1.25)


def test_the_highest_level_that_can_be_guaranteed():
    m = channels(30)
    m.add_constraints(m.variables["flow"] >= 13, name="need")
    level = 1 - np.exp(-2 * 5**2 / 30)
    assert hw.solve(m, hw.Chance("security", "highest")).facts["highest level"] == pytest.approx(level, abs=2e-5)
    assert hw.solve(m, hw.Chance("security", 0.9, bound="linear")).diagnosis.largest == pytest.approx(level, abs=2e-5)


_RNG = np.random.default_rng(3)
_LOW, _RANGE, _COST = _RNG.uniform(2, 6, (2, 8)), _RNG.uniform(0.5, 2.5, (2, 8)), _RNG.uniform(1, 5, 8)
_NEED, _CHOICES = np.array([19.0, 21]), np.array(list(itertools.product([0, 1], repeat=8)))
_MARGINS = _CHOICES @ (_LOW + _RANGE / 2).T - _NEED


def knapsack(upper=1):
    m, items = hw.Model(), over(_COST)
    low, high = (xr.DataArray(a, coords=[over([0, 0], "row").row, items["item"]]) for a in (_LOW, _LOW + _RANGE))
    yields = m.add_uncertain(hw.Bounded(low, high), name="yields")
    taken = m.add_variables(lower=0, upper=upper, integer=True, coords=items.coords, name="taken")
    m.add_constraints((yields * taken).sum("item"), ">=", over(_NEED, "row"), name="cover")
    m.add_objective((items * taken).sum())
    return m


def margin(probability):
    return np.sqrt((_RANGE**2).sum(axis=1) * np.log(1 / probability) / 2)


def test_the_brackets_hold_the_optimum_of_a_two_point_distribution():
    outcomes = _LOW + _CHOICES[:, None, :] * _RANGE
    holds = (np.einsum("sri,ci->csr", outcomes, _CHOICES) >= _NEED).mean(axis=1).prod(axis=1)
    inner, outer = (hw.solve(knapsack(), hw.Chance("cover", 0.9, bound=bound)) for bound in ("inner", "outer"))
    assert (inner.guarantee, outer.guarantee) == ("conservative", "optimistic")
    assert outer.objective <= (_CHOICES @ _COST)[holds >= 0.9].min() <= inner.objective
    assert inner.objective == pytest.approx((_CHOICES @ _COST)[(margin(0.05) <= _MARGINS).all(axis=1)].min())
    assert outer.objective == pytest.approx((_CHOICES @ _COST)[(-margin(0.9) <= _MARGINS).all(axis=1)].min())


@pytest.mark.parametrize("reward", [None, 0.5, 50])
def test_the_inner_outer_model_matches_enumeration(reward):
    safe = margin(0.1) <= _MARGINS
    allowed = (safe | ((_MARGINS <= 0) & (-margin(0.9) <= _MARGINS))).all(axis=1)
    best = np.argmin(np.where(allowed, _CHOICES @ _COST - (reward or 0) * safe.sum(axis=1), np.inf))
    plan = hw.solve(knapsack(), hw.Chance("cover", 0.9, bound="inner-outer", reward=reward), gap=0)
    assert (plan.guarantee, plan.objective) == ("heuristic", pytest.approx(_CHOICES[best] @ _COST))


@pytest.mark.parametrize("size", [0, 2, 8])
def test_the_robust_knapsack_matches_enumeration(size):
    losses = -np.sort(-_CHOICES[:, None, :] * _RANGE, axis=2)[:, :, :size].sum(axis=2)
    allowed = (_CHOICES @ (_LOW + _RANGE).T - losses >= _NEED).all(axis=1)
    plan = hw.solve(knapsack(), hw.Chance("cover", bound="knapsack", size=size), gap=0)
    assert plan.objective == pytest.approx((_CHOICES @ _COST)[allowed].min())
    assert plan.guarantee == ("conservative" if size == 8 else "heuristic")


def test_the_cone_takes_integers_and_beats_the_inner_bracket():
    cone, inner = (hw.solve(knapsack(), hw.Chance("cover", 0.9, bound=bound)) for bound in ("cone", "inner"))
    assert cone.objective <= inner.objective + 1e-9
    with pytest.raises(hw.InputError, match=r"cover\[row=0\] holds one without a limit"):
        hw.solve(knapsack(np.inf), hw.Chance("cover", 0.9, bound="inner"))
