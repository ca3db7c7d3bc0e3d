import itertools

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.optimize import brentq, minimize
from scipy.stats import multivariate_normal, norm
from small_models import labelled

import hedgewatt as hw
from hedgewatt.methods.chance.joint_normal import probability
from hedgewatt.methods.chance.joint_normal.rectangles import Faces
from hedgewatt.solvers.protocol import Limits


def over(values, dim="t"):
    return labelled(values, dim)


def cover(prices, correlation=0.0, most=np.inf, integer=False, maximise=False, **distribution):
    """Buy x >= demand, where each demand is normal about 10 with a deviation of 2."""
    size = len(prices)
    matrix = np.full((size, size), correlation) + (1 - correlation) * np.eye(size)
    m = hw.Model()
    demand = m.add_uncertain(
        hw.Normal(mean=over([10] * size), std=2, correlation=matrix, **distribution), name="demand"
    )
    x = m.add_variables(lower=0, upper=most, coords=over(prices).coords, name="x", integer=integer)
    m.add_constraints(x - demand >= 0, name="cover")
    m.add_objective((over(prices) * x).sum() * (-1 if maximise else 1), sense="max" if maximise else "min")
    return m


def equicorrelated(distances, correlation):
    """P[all below their distances], by conditioning on the common factor."""

    def given(z):
        return norm.pdf(z) * norm.cdf((distances - np.sqrt(correlation) * z) / np.sqrt(1 - correlation)).prod()

    return quad(given, -9, 9)[0]


def test_individual_constraints_take_their_quantile_and_keep_their_prices():
    for level in (0.2, 0.95):
        plan = hw.solve(cover([1, 3], 0.5), hw.Chance("cover", level, joint=False))
        assert plan["x"].values == pytest.approx(10 + 2 * norm.ppf(level))
        assert plan.prices["cover"].values == pytest.approx([1, 3])
        assert (plan.guarantee, plan.facts["probability"]) == ("exact", pytest.approx(level))


@pytest.mark.parametrize("maximise", [False, True])
def test_independent_constraints_meet_their_kkt_conditions(maximise):
    prices = np.linspace(1, 6, 12)

    def distances(multiplier):
        return np.array([brentq(lambda u, p=p: multiplier * norm.pdf(u) / norm.cdf(u) - p, -9, 12) for p in prices])

    best = distances(brentq(lambda y: norm.cdf(distances(y)).prod() - 0.9, 5, 1e4))
    plan = hw.solve(cover(prices, maximise=maximise), hw.Chance("cover", 0.9), gap=1e-6)
    sign, cost = -1 if maximise else 1, prices @ (10 + 2 * best)
    assert plan.status == "optimal"
    assert sign * plan.objective == pytest.approx(cost, rel=3e-6)
    assert sign * plan.bound <= cost * (1 + 1e-6)
    assert sign * plan.prices["cover"].values == pytest.approx(prices)


@pytest.mark.parametrize("level", [0.3, 0.9, 0.999])
def test_correlated_constraints_match_a_one_dimensional_integral(level):
    plan = hw.solve(cover([1] * 6, 0.6), hw.Chance("cover", level))
    distance = brentq(lambda u: equicorrelated(np.full(6, u), 0.6) - level, -3, 6)
    assert plan.objective == pytest.approx(6 * (10 + 2 * distance), rel=4e-4)
    reached = equicorrelated((plan["x"].values - 10) / 2, 0.6)
    assert plan.facts["probability"] == pytest.approx(reached, abs=2 * plan.facts["error in the probability"])


def test_integers_match_enumeration():
    prices = np.array([1, 2.3, 3.1])
    choices = sorted(itertools.product(range(12, 18), repeat=3), key=lambda x: prices @ x)
    best = next(x for x in choices if equicorrelated((np.array(x) - 10) / 2, 0.4) >= 0.9)
    plan = hw.solve(cover(prices, 0.4, integer=True), hw.Chance("cover", 0.9))
    assert (plan.status, tuple(plan["x"].values)) == ("optimal", best)
    assert plan.bound == pytest.approx(prices @ best, rel=1e-4)


def reservoir(how="rows", top=16.0):
    """Three steps of inflow into a stock that must stay between 4 and `top`."""
    m, steps = hw.Model(), over([3, 1, 2]).coords
    inflow = m.add_uncertain(hw.Autoregressive(over([2, 2, 2]), [0.5], 1.0, along="t"), name="inflow")
    release = m.add_variables(lower=0, upper=10, coords=steps, name="release")
    stock = 10 + (inflow - release).cumsum("t")
    if how != "rows":
        limits = {"lower": 4, "upper": top} if how == "bounds" else {}
        level = m.add_variables(coords=steps, name="stock", observes=hw.past(inflow, "t", lag=0), **limits)
        m.add_constraints(level - stock == 0, name="balance")
        stock = level
    if how != "bounds":
        m.add_constraints(stock >= 4, name="low")
        m.add_constraints(stock <= top, name="high")
    m.add_objective((over([3, 2.9, 2.5]) * release).sum(), sense="max")
    return m


_WEIGHTS = np.tril(np.ones((3, 3))) @ np.array([[1, 0, 0], [0.5, 1, 0], [0.25, 0.5, 1]])


def within(release, top):
    """By Gauss-Legendre over the first two innovations."""
    mean, (nodes, weights) = 10 + np.cumsum(2 - release), np.polynomial.legendre.leggauss(40)
    noise, mass = np.zeros((1, 0)), np.ones(1)
    for step in range(3):
        low, high = (limit - mean[step] - noise @ _WEIGHTS[step, :step] for limit in (4, top))
        if step == 2:
            return mass @ (norm.cdf(high) - norm.cdf(low))
        z = (low + high)[:, None] / 2 + (high - low)[:, None] / 2 * nodes
        mass = (mass[:, None] * (top - 4) / 2 * weights * norm.pdf(z)).ravel()
        noise = np.column_stack([np.repeat(noise, 40, axis=0), z.ravel()])
    raise AssertionError


@pytest.mark.parametrize(
    ("how", "names"), [("rows", ["low", "high"]), ("equality", ["low", "high"]), ("bounds", "stock")]
)
@pytest.mark.filterwarnings("ignore:A constraint is violated")
def test_two_sided_constraints_match_a_nonlinear_solver(how, names):
    prices, chance = np.array([3, 2.9, 2.5]), {"type": "ineq", "fun": lambda x: within(x, 16) - 0.8}
    best = minimize(lambda x: -prices @ x, [2, 2, 2], bounds=[(0, 10)] * 3, constraints=chance, tol=1e-10)
    plan = hw.solve(reservoir(how), hw.Chance(names, 0.8))
    assert (plan.guarantee, plan.objective) == ("exact", pytest.approx(-best.fun, rel=3e-4))
    assert plan.evaluate(samples=20_000).reliability == pytest.approx(0.8, abs=0.01)


def test_the_highest_level_is_found_and_reported_when_more_is_asked():
    most = within(np.array([4, 2, 2]), 12)  # the stock is centred between its limits
    plan = hw.solve(reservoir(top=12), hw.Chance(["low", "high"], "highest"))
    assert plan.facts["highest level"] == pytest.approx(most, abs=2e-4)
    assert within(plan["release"].values, 12) == pytest.approx(most, abs=6e-4)
    failed = hw.solve(reservoir(top=12), hw.Chance(["low", "high"], 0.9))
    assert (failed.status, failed.diagnosis.largest) == ("infeasible", pytest.approx(most, abs=2e-4))
    assert set(failed.diagnosis.rows) == {"low[t=2]", "high[t=2]"}


@pytest.mark.parametrize(("joint", "integer"), [(False, False), (True, False), (True, True)])
def test_the_highest_level_under_a_cap(joint, integer):
    plan = hw.solve(cover([1, 2], most=12.5, integer=integer), hw.Chance("cover", "highest", joint=joint))
    assert plan.facts["highest level"] == pytest.approx(norm.cdf(1 if integer else 1.25) ** (1 + joint), abs=1e-4)


def test_groups_have_their_own_levels():
    m = hw.Model()
    demand = m.add_uncertain(hw.Normal(mean=over([10] * 2), std=2), name="demand")
    wind = m.add_uncertain(hw.Scenarios(xr.DataArray([1.0, 2, 3, 4], dims="scenario")), name="wind")
    x, y = (m.add_variables(lower=0, coords=over([0, 0]).coords, name=name) for name in "xy")
    z = m.add_variables(name="z")
    m.add_constraints(x - demand >= 0, name="first")
    m.add_constraints(y - demand >= 0, name="second")
    m.add_constraints(z - wind >= 0, name="third")
    m.add_objective(x.sum() + y.sum() + z)
    groups = [{"constraints": "second", "level": 0.64}, {"constraints": ["third"], "level": 0.75}]
    plan = hw.solve(m, hw.Chance("first", 0.81, groups=groups), gap=1e-6)
    assert plan.objective == pytest.approx(40 + 4 * (norm.ppf(0.9) + norm.ppf(0.8)) + 3, rel=1e-5)
    assert plan.facts["probability of second"] == pytest.approx(0.64, abs=1e-3)


def blend(rows=1):
    """Van de Panne and Popp's cattle feed. Further constraints ask the same of other batches."""
    m, batch = hw.Model(), over([1] * rows, "batch")
    distribution = hw.Normal(mean=over([12, 11.9, 41.8, 52.1]) * batch, std=np.sqrt(over([0.28, 0.19, 20.5, 0.62])))
    protein = m.add_uncertain(distribution, name="protein")
    share = m.add_variables(lower=0, coords=over([0] * 4).coords, name="share")
    m.add_constraints(share.sum() == 1, name="whole")
    m.add_constraints((over([2.3, 5.6, 11.1, 1.3]) * share).sum() >= 5, name="fat")
    m.add_constraints((protein * share).sum("t"), ">=", 21, name="protein_needed")
    m.add_objective((over([24.55, 26.75, 39, 40.5]) * share).sum())
    return m


def test_random_coefficients_give_the_published_optimum():
    plan = hw.solve(blend(), hw.Chance("protein_needed", 0.95))
    assert (plan.guarantee, plan.objective) == ("exact", pytest.approx(29.89, abs=0.005))
    with pytest.raises(hw.InputError, match=r"protein_needed\[batch=0\].*not convex"):
        hw.solve(blend(), hw.Chance("protein_needed", 0.4))


def test_joint_random_coefficients_split_the_risk_and_report_the_true_probability():
    plan = hw.solve(blend(2), hw.Chance("protein_needed", 0.9))
    assert (plan.guarantee, plan.objective) == ("conservative", pytest.approx(29.89, abs=0.005))
    assert plan.facts["probability"] == pytest.approx(0.95**2, abs=1e-5)


def test_correlated_coefficients_and_right_hand_side():
    covariance = np.array([[0.04, -0.01, 0.02], [-0.01, 0.09, 0], [0.02, 0, 1]])
    m = hw.Model()
    p = m.add_uncertain(hw.Normal(mean=over([1, 1.5, 10]), covariance=covariance), name="p")
    x, y = m.add_variables(lower=0, name="x"), m.add_variables(lower=0, name="y")
    m.add_constraints(
        p.sel(t=0, drop=True) * x + p.sel(t=1, drop=True) * y - p.sel(t=2, drop=True), ">=", 0, name="row"
    )
    m.add_objective(x + 1.4 * y)

    def margin(v):
        weights = np.append(v, -1)
        return weights @ [1, 1.5, 10] - norm.ppf(0.9) * np.sqrt(weights @ covariance @ weights)

    best = minimize(lambda v: v @ [1, 1.4], [5, 5], constraints={"type": "ineq", "fun": margin}, tol=1e-12)
    assert hw.solve(m, hw.Chance("row", 0.9)).objective == pytest.approx(best.fun, rel=1e-6)


def test_more_constraints_than_parameters():
    m = hw.Model()
    p = m.add_uncertain(hw.Normal(mean=over([0, 0]), std=1), name="p")
    x = m.add_variables(name="x")
    m.add_constraints(x - p >= 0, name="each")
    m.add_constraints(x - p.sum() >= 0, name="both")
    m.add_objective(1 * x)

    def holds(x):
        return quad(lambda z: norm.pdf(z) * norm.cdf(min(x, x - z)), -9, x, points=[0])[0]

    plan = hw.solve(m, hw.Chance(["each", "both"], 0.9))
    assert plan.objective == pytest.approx(brentq(lambda x: holds(x) - 0.9, 1, 4), rel=1e-3)


def test_clipping_is_ignored_with_a_warning_but_limits_serve_the_sure_constraints():
    m = cover([1], lower=0, upper=20)
    with pytest.warns(hw.HedgewattWarning, match="demand as normal, and ignore that it is clipped"):
        assert hw.solve(m, hw.Chance("cover", 0.9)).objective == pytest.approx(10 + 2 * norm.ppf(0.9))
    m.add_constraints(m.variables["x"] >= 0, name="other")
    assert hw.solve(m, hw.Chance("other", 0.9)).objective == pytest.approx(20)


def balancing(**limits):
    """Two units share a deviation, and each must stay under its capacity."""
    m, units = hw.Model(), over([1, 2], "unit")
    demand = m.add_uncertain(hw.Normal(mean=10, std=2), name="demand")
    output = m.add_variables(coords=units.coords, name="output", observes=demand, **limits)
    m.add_constraints(output.sum() - demand >= 0, name="balance")
    m.add_constraints(output <= 8, name="capacity")
    m.add_objective((units * output).sum())
    return m


@pytest.mark.filterwarnings("ignore:A constraint is violated")
def test_an_affine_rule_moves_the_risk_to_the_unit_with_room():
    plan = hw.solve(balancing(), hw.Chance("capacity", 0.95, joint=False))
    assert (plan.guarantee, plan.objective) == ("conservative", pytest.approx(8 + 2 * 2, abs=1e-5))
    assert plan.policy("output")["slope_demand"].values == pytest.approx([0, 1], abs=1e-5)
    assert plan.evaluate(samples=4000).reliability == pytest.approx(norm.cdf(3), abs=0.003)


def test_bounds_that_no_rule_can_keep_are_named():
    with pytest.warns(hw.HedgewattWarning, match="No slope can keep output"):
        plan = hw.solve(balancing(lower=0), hw.Chance("balance", 0.95))
    assert plan.objective == pytest.approx(8 + 2 * (2 + 2 * norm.ppf(0.95)))
    m = reservoir("bounds")
    m.add_constraints(m.variables["release"] >= 0, name="other")
    with pytest.raises(hw.InputError, match=r"the bounds of stock\[t=0\] surely.*Name the variable"):
        hw.solve(m, hw.Chance("other", 0.9))


def test_rare_failures_are_counted_to_a_small_relative_error():
    correlation = np.full((30, 30), 0.8) + 0.2 * np.eye(30)
    faces = Faces(correlation, np.arange(30, 60))
    value, error = probability._importance_sampling(faces, *faces.limits(np.full(30, 4.0)), seed=0)
    assert error < 0.02 * (1 - value)
    assert value == pytest.approx(equicorrelated(np.full(30, 4.0), 0.8), abs=error)


def test_a_plan_that_overfits_its_points_is_moved_to_safety(monkeypatch):
    evaluate = probability.ProbabilityOracle.evaluate

    def overestimating(oracle, values):
        value = evaluate(oracle, values)
        return probability.ProbabilityValue(value.slack + 0.1, value.error, value.distances, value.gradient)

    monkeypatch.setattr(probability.ProbabilityOracle, "evaluate", overestimating)
    with pytest.warns(hw.HedgewattWarning, match="error in measuring"):
        plan = hw.solve(cover([1, 2], 0.3), hw.Chance("cover", 0.9))
    assert plan.status == "feasible"
    assert multivariate_normal([10, 10], [[4, 1.2], [1.2, 4]]).cdf(plan["x"].values) >= 0.9 - 1e-4


@pytest.mark.parametrize("stop", ["Ctrl-C", "the time limit"])
@pytest.mark.filterwarnings("ignore:The plan has no prices")
def test_stopping_keeps_a_feasible_plan(monkeypatch, stop):
    evaluate, calls = probability.ProbabilityOracle.evaluate, []

    def counted(oracle, values):
        calls.append(1)
        if len(calls) == 8 and stop == "Ctrl-C":
            raise KeyboardInterrupt
        return evaluate(oracle, values)

    monkeypatch.setattr(probability.ProbabilityOracle, "evaluate", counted)
    monkeypatch.setattr(Limits, "seconds_left", property(lambda limits: 100.0 * (len(calls) < 8)))
    with pytest.warns(hw.HedgewattWarning, match=f"Stopped by {stop}"):
        plan = hw.solve(cover(np.linspace(1, 6, 12)), hw.Chance("cover", 0.9))
    assert plan.status == "feasible"
    assert plan.bound < plan.objective
    assert norm.cdf((plan["x"].values - 10) / 2).prod() >= 0.9 - 1e-5
