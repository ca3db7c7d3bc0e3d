"""Ellipsoids, quadratic terms and norms, against closed forms and fine grids."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize

import hedgewatt as hw

K = pd.Index(["a", "b"], name="k")
COVARIANCE = np.array([[4.0, 1.5], [1.5, 9.0]])
ANGLES = np.linspace(0, 2 * np.pi, 120, endpoint=False)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
DISC = np.vstack([radius * CIRCLE for radius in np.linspace(0, 1, 9)])


def by_k(*values):
    return xr.DataArray(list(values), coords=[K])


def square(matrix):
    return pd.DataFrame(matrix, K, K)


def cover(distribution, weights=(1.0, 1.0), **keys):
    """The least number that covers a weighted sum of the parameter."""
    m = hw.Model()
    p = m.add_uncertain(distribution, name="p", **keys)
    x = m.add_variables(name="x")
    m.add_constraints(x - (xr.DataArray(list(weights), coords=p.coords) * p).sum() >= 0, name="cover")
    m.add_objective(1 * x)
    return m


def test_an_ellipsoid_takes_the_covariance_and_not_its_inverse():
    plan = hw.solve(cover(hw.Normal(by_k(1, 2), covariance=square(COVARIANCE))), hw.Robust(hw.Ellipsoid(2)))
    assert plan.objective == pytest.approx(3 + 2 * 4)
    assert plan.tables["worst p by row"].sel(binding_row="cover").values == pytest.approx([1 + 5.5 / 2, 2 + 10.5 / 2])


def test_an_ellipsoid_of_scenarios_or_of_a_process_has_their_covariance():
    values = np.random.default_rng(0).normal(size=(9, 2))
    listed = hw.Scenarios(xr.DataArray(values, coords=[pd.RangeIndex(9, name="scenario"), K]))
    sums = values.sum(axis=1)
    assert hw.solve(cover(listed), hw.Robust(hw.Ellipsoid(1.5))).objective == pytest.approx(
        sums.mean() + 1.5 * sums.std()
    )
    process = hw.Autoregressive(by_k(0, 0), [0.5], 4, along="k")
    assert hw.solve(cover(process), hw.Robust(hw.Ellipsoid(1))).objective == pytest.approx(2 * np.hypot(1.5, 1))


@pytest.mark.parametrize(
    ("limits", "sets"),
    [({"upper": by_k(0.5, 9)}, hw.Ellipsoid(1)), ({"lower": -9, "upper": by_k(5, 90)}, [hw.Ellipsoid(1), hw.Box(0.1)])],
)
def test_an_ellipsoid_is_cut_to_bounds_and_other_sets(limits, sets):
    chosen = hw.Intersection(sets) if isinstance(sets, list) else sets
    plan = hw.solve(cover(hw.Normal(by_k(0, 0), std=1, **limits)), hw.Robust(chosen))
    assert plan.objective == pytest.approx(0.5 + np.sqrt(0.75), rel=1e-6)


def test_integers_go_with_an_ellipsoid():
    m = hw.Model()
    weight = m.add_uncertain(hw.Normal(by_k(3, 4), covariance=square(COVARIANCE / 10)), name="weight")
    x = m.add_variables(0, 9, coords=[K], integer=True, name="x")
    m.add_constraints((weight * x).sum(), "<=", 30, name="load")
    m.add_objective((by_k(5, 7) * x).sum(), sense="max")
    picks = np.indices((10, 10)).reshape(2, -1).T
    fits = picks @ [3, 4] + 2 * np.sqrt((picks @ COVARIANCE * picks).sum(axis=1) / 10) <= 30
    assert hw.solve(m, hw.Robust(hw.Ellipsoid(2))).objective == pytest.approx((picks[fits] @ [5, 7]).max())


def uncertain_recourse(distribution=None, curved=0.0, integer=False):
    """y reacts to both entries, and its yield is uncertain too."""
    m = hw.Model()
    p = m.add_uncertain(distribution or hw.Normal(by_k(0, 0), covariance=square(COVARIANCE / 25)), name="p")
    a, b = p.sel(k="a", drop=True), p.sel(k="b", drop=True)
    x, y = m.add_variables(name="x", integer=integer), m.add_variables(name="y", observes=p)
    m.add_constraints(a * y + 2 * y + x - b, ">=", 3, name="demand")
    m.add_constraints(b * y + y - x + (curved * y * y if curved else 0), "<=", 1, name="limit")
    m.add_objective(1 * x)
    return m


@pytest.mark.parametrize("curved", [0.0, 0.3])
def test_rules_with_uncertain_coefficients_match_a_fine_grid(curved):
    a, b = (DISC @ np.linalg.cholesky(COVARIANCE / 25).T).T

    def slack(v, a=a, b=b):
        y = v[1] + v[2] * a + v[3] * b
        return np.append((2 + a) * y + v[0] - b - 3, 1 - (1 + b) * y + v[0] - curved * y**2)

    best = minimize(lambda v: v[0], [3, 0, 0, 0], constraints={"type": "ineq", "fun": slack}, tol=1e-10)
    plan = hw.solve(uncertain_recourse(curved=curved), hw.Robust(hw.Ellipsoid(1), recourse="affine"))
    rule = plan.policy("y")
    assert plan.objective == pytest.approx(best.fun, abs=2e-3)
    assert slack([plan.objective, float(rule.intercept), *rule.slope_p.values]).min() > -1e-6
    assert (
        plan.objective
        < hw.solve(uncertain_recourse(curved=curved), hw.Robust(hw.Ellipsoid(1), recourse="static")).objective - 0.04
    )
    worst = plan.tables["worst p by row"].sel(binding_row=["demand", "limit"]).values.T
    left = slack([plan.objective, float(rule.intercept), *rule.slope_p.values], *worst)
    assert left[[0, 3]] == pytest.approx(0, abs=1e-4)


def test_uncertain_coefficients_need_one_ellipsoid_and_no_integers():
    boxed = uncertain_recourse(hw.Bounded(by_k(-0.2, -0.2), 0.2))
    with pytest.raises(hw.InputError, match=r"y adapts and has an uncertain coefficient in limit.*ellipsoid"):
        hw.solve(boxed, hw.Robust(recourse="affine"))
    with pytest.raises(hw.InputError, match="y is a recourse variable with an uncertain coefficient"):
        hw.solve(boxed, hw.Robust(recourse="exact"))
    with pytest.warns(hw.HedgewattWarning, match="fixed in the first stage: y"):
        assert hw.solve(boxed, hw.Robust()).objective == pytest.approx(
            hw.solve(boxed, hw.Robust(recourse="static")).objective
        )
    with pytest.raises(hw.InputError, match=r"demand makes a semidefinite program.*such as x"):
        hw.solve(uncertain_recourse(integer=True), hw.Robust(hw.Ellipsoid(1), recourse="affine"))


@pytest.mark.parametrize("scale", [1, 1000])
@pytest.mark.parametrize(
    ("sets", "recourse"), [(hw.Ellipsoid(3), "affine"), (hw.Box(), "affine"), (hw.Box(), "exact"), (hw.Box(), "static")]
)
def test_a_quadratic_cost_is_least_at_half_the_highest_demand(sets, recourse, scale):
    m = hw.Model()
    demand = m.add_uncertain(hw.Normal(5 * scale, std=scale, lower=2 * scale, upper=8 * scale), name="demand")
    x, y = m.add_variables(name="x"), m.add_variables(name="y", observes=demand)
    m.add_constraints(x + y - demand >= 0, name="balance")
    m.add_objective(x * x + y * y)
    plan = hw.solve(m, hw.Robust(sets, recourse=recourse))
    assert plan.objective == pytest.approx(32 * scale**2, rel=1e-5)
    if recourse == "affine":
        assert plan.facts["cost_at_mean"] == pytest.approx(17 * scale**2, rel=5e-3)
        assert float(plan.tables["worst demand"]) == pytest.approx(8 * scale, rel=1e-3)


@pytest.mark.parametrize("recourse", ["exact", "affine"])
def test_a_conic_constraint_over_a_hull_holds_at_each_scenario(recourse):
    scenarios = pd.RangeIndex(3, name="scenario")
    tilts, needs = np.array([[0.5, 0.0], [0.0, 0.4], [-0.3, 0.1]]), np.array([1.0, 2.0, 1.5])
    m = hw.Model()
    tilt = m.add_uncertain(hw.Scenarios(xr.DataArray(tilts, coords=[scenarios, K])), name="tilt")
    need = m.add_uncertain(hw.Scenarios(xr.DataArray(needs, coords=[scenarios])), name="need")
    u, v = m.add_variables(coords=[K], name="u"), m.add_variables(0, name="v", observes=[tilt, need])
    m.add_norm(u - by_k(3, 1), (tilt * u).sum() + v - need, dim="k", name="cone")
    m.add_objective((by_k(0.5, 0.2) * u).sum() + 2 * v)

    def worst(u):
        return u @ [0.5, 0.2] + 2 * max((np.hypot(*(u - [3, 1])) - tilts @ u + needs).max(), 0)

    best = minimize(worst, [0, 0], method="Nelder-Mead", tol=1e-10)
    assert hw.solve(m, hw.Robust(hw.Hull(), recourse=recourse)).objective == pytest.approx(best.fun, rel=1e-5)


def test_a_norm_of_the_parameters_over_an_ellipsoid_is_its_longest_axis():
    m = hw.Model()
    p = m.add_uncertain(hw.Normal(by_k(1, 2), covariance=square(COVARIANCE)), name="p")
    centre, radius = m.add_variables(coords=[K], name="centre"), m.add_variables(name="radius")
    m.add_norm(centre - p, radius, dim="k", name="inside")
    m.add_objective(1 * radius)
    plan = hw.solve(m, hw.Robust(hw.Ellipsoid(2)))
    assert (plan.objective, plan.guarantee) == (
        pytest.approx(2 * np.linalg.eigvalsh(COVARIANCE)[1] ** 0.5, rel=1e-6),
        "exact",
    )
