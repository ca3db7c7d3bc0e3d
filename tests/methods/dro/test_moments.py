"""Moment sets on a whole support, against closed forms, enumeration, a general solver and published values."""

import itertools

import numpy as np
import pandas as pd
import plain_ambiguity as plain
import pytest
import scipy.sparse as sp
from plain_ambiguity import Town
from small_models import fragile, newsvendor

import hedgewatt as hw
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.methods.dro.moments import generation
from hedgewatt.methods.dro.moments.sdp import solve_sdp, support_constraints
from hedgewatt.methods.dro.moments.support import WhitenedSupport
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Cone, Problem
from hedgewatt.solvers.protocol import Limits, Solution, Stop

THESIS = Town(
    np.array([2000, 3200, 3700.0]),
    np.array([200, 300, 254.0]),
    np.array([[14, 12, 21, 25], [14, 18, 16, 16], [17, 10, 14, 19.0]]),
    200,
)
MEAN = np.array([150, 150, 100, 100.0])
COVARIANCE = np.array(
    [
        [169.34, 11.07, 38.4, 26.78],
        [11.07, 51.57, 0.53, -11.42],
        [38.4, 0.53, 45.48, 13.84],
        [26.78, -11.42, 13.84, 31.04],
    ]
)
RISK = hw.CVaR(0.4, 0.5)


def solve(model, order=1, gap=1e-5, **options):
    return hw.solve(model, hw.DistributionallyRobust(hw.Moments(order), **options), gap=gap, workers=1)


def distribution_of(plan):
    table = plan.tables["worst distribution"]
    points = plan.tables["worst demand"].values
    return points.reshape(len(points), -1), table.sel(quantity="probability").values


def corners(upper, size):
    return np.array(list(itertools.product([0.0, upper], repeat=size)))


@pytest.fixture
def without_local_search(monkeypatch):
    """The exact search must then find every point itself."""
    monkeypatch.setattr(generation.MomentSearch, "separate_locally", lambda self, x, starts, *_: starts[:0])


@pytest.mark.parametrize(("seed", "risk", "shortage"), [(0, None, 30), (1, RISK, 30), (2, None, None)])
def test_the_mean_on_a_box(seed, risk, shortage):
    town, mean, points = Town.random(seed, 3), np.array([3, 6.5, 4]), corners(9, 3)
    town.shortage = shortage
    plan = solve(town.model(hw.Bounded(0, 9, mean)), risk=risk)
    expected = town.best(points, lambda costs: plain.worst_with_means(costs, points, mean, risk))
    assert (plan.status, plan.guarantee) == ("optimal", "exact")
    assert (plan.bound, plan.objective) == pytest.approx((expected, expected), rel=1e-5)
    found, probabilities = distribution_of(plan)
    assert probabilities @ found == pytest.approx(mean)
    attained = plain.worst_blend(town.costs(plan["opened"].values, found), probabilities[:, None], risk)
    assert attained == pytest.approx(plan.objective, rel=1e-5)


@pytest.mark.usefixtures("without_local_search")
@pytest.mark.parametrize("hard", [False, True])
def test_the_exact_search_finds_corners_where_entries_move_apart(hard):
    """A line between two zones is costly when their demands differ, which the starting corners never make them do."""
    m = hw.Model()
    demand = m.add_uncertain(hw.Bounded(0, 10, 5), [pd.RangeIndex(2, name="zone")], name="demand")
    line, over = (
        m.add_variables(0, name="line"),
        m.add_variables(0, 2 if hard else np.inf, name="over", observes=demand),
    )
    apart = demand.isel(zone=0, drop=True) - demand.isel(zone=1, drop=True)
    m.add_constraints(line + over - apart >= 0, name="east")
    m.add_constraints(line + over + apart >= 0, name="west")
    m.add_objective(3 * line + 2 * over)
    assert solve(m).objective == pytest.approx(3 * 8 + 2 * 2 if hard else 2 * 10, rel=1e-5)


@pytest.mark.parametrize("exact_only", [False, True])
def test_the_mean_on_a_polytope(request, exact_only):
    if exact_only:
        request.getfixturevalue("without_local_search")
    town, mean = Town.random(3), np.array([4.0, 5])
    model = town.model(hw.Bounded(0, [9, np.inf], mean))
    model.add_support(model.variables["demand"].sum() <= 14)
    points = np.array([[0, 0], [9, 0], [9, 5], [0, 14.0]])
    expected = town.best(points, lambda costs: plain.worst_with_means(costs, points, mean))
    assert solve(model).objective == pytest.approx(expected, rel=2e-5)


def test_the_thesis_with_its_mean():
    model = THESIS.model(hw.Bounded(0, 250, MEAN, COVARIANCE))
    exact, affine, sampled = solve(model), solve(model, recourse="affine"), solve(model, samples=40)
    assert (exact.objective, affine.objective) == pytest.approx((33802.4, 33802.4), rel=1e-5)
    assert [plan.guarantee for plan in (exact, affine, sampled)] == ["exact", "conservative", "sampled"]
    assert affine.evaluate(samples=50).reliability == 1
    with pytest.warns(hw.HedgewattWarning, match="some distributions are left out"):
        relaxed = hw.solve(model, hw.DistributionallyRobust(hw.Moments(relaxed_tail=0.5), samples=40))
    assert relaxed.tables["worst distribution"].sel(quantity="probability").max() <= 1 / 20 + 1e-9
    ruled = solve(model, samples=40, recourse="affine")
    assert relaxed.objective < sampled.objective <= ruled.objective * (1 + 1e-6) < exact.objective
    with pytest.raises(hw.InputError, match="The mean lies outside the hull of the 4 sampled points"):
        solve(model, samples=4)


@pytest.mark.parametrize(("lower", "upper", "value"), [(0, 250, 13879.95), (-np.inf, np.inf, 13908.74)])
def test_the_thesis_with_its_covariance(lower, upper, value):
    plan = solve(THESIS.model(hw.Bounded(lower, upper, MEAN, COVARIANCE)), 2)
    assert (plan.status, plan.guarantee, plan["opened"].values.tolist()) == ("optimal", "exact", [0, 1, 1])
    assert plan.objective == pytest.approx(value, abs=0.2)
    points, probabilities = distribution_of(plan)
    assert lower <= points.min() <= points.max() <= upper
    assert probabilities @ points == pytest.approx(MEAN, rel=1e-4)
    assert np.cov(points.T, aweights=probabilities, bias=True) == pytest.approx(COVARIANCE, abs=0.2)
    assert probabilities @ THESIS.costs(plan["opened"].values, points) == pytest.approx(plan.objective, rel=2e-5)


@pytest.mark.parametrize("exact_only", [False, True])
def test_scarfs_order(request, exact_only):
    """With prices b and s, it costs b mean + std sqrt(b (s - b))."""
    if exact_only:
        request.getfixturevalue("without_local_search")
    plan = solve(newsvendor(hw.Normal(100, std=20), 1, 5), 2)
    assert (plan.guarantee, plan.objective) == ("exact", pytest.approx(140, rel=2e-5))
    assert plan["order"].item() == pytest.approx(100 + 10 * (2 - 1 / 2), abs=0.5)


def test_the_worst_cvar_for_a_mean_and_variance():
    """Of the demand itself it is mean + std sqrt((1 - tail) / tail) (Chen, He and Zhang 2011)."""
    m = hw.Model()
    demand = m.add_uncertain(hw.Normal(100, std=20), name="demand")
    m.add_objective(-demand - m.add_variables(0, 1, name="idle"), sense="max")
    plan = solve(m, 2, risk=hw.CVaR(0.2, 1))
    points, probabilities = distribution_of(plan)
    assert plan.objective == pytest.approx(-140, rel=2e-5)
    assert plain.worst_blend(points[:, 0], probabilities[:, None], hw.CVaR(0.2, 1)) == pytest.approx(140, rel=1e-4)


def test_the_covariance_on_a_tight_box():
    town, mean, covariance = Town.random(5), np.array([4.0, 5]), np.array([[6, -2], [-2, 5.0]])
    town.shortage = None
    plan = solve(town.model(hw.Bounded(0, 9, mean, covariance)), 2)
    grid = np.array(list(itertools.product(np.linspace(0, 9, 19), repeat=2)))
    features = np.column_stack([grid, grid**2, grid.prod(axis=1)])
    means = np.concatenate([mean, mean**2 + np.diag(covariance), [mean.prod() + covariance[0, 1]]])
    on_grid = town.best(grid, lambda costs: plain.worst_with_means(costs, features, means))
    assert plan.guarantee == "exact"
    points, probabilities = distribution_of(plan)
    assert np.cov(points.T, aweights=probabilities, bias=True) == pytest.approx(covariance, abs=0.01)
    assert on_grid <= plan.objective <= on_grid * 1.005


def test_the_interior_point_method_agrees_with_a_general_solver():
    rng, order = np.random.default_rng(0), 4
    intercepts, slopes = rng.normal(size=6), rng.normal(size=(6, 3))
    rows = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    constraints = support_constraints(
        WhitenedSupport(np.zeros(3), rows, rows, np.array([-1.0, -0.7, -np.inf]), np.array([1.5, np.inf, 1]))
    )
    j, i = np.tril_indices(order)
    gains = np.zeros((6, order, order))
    gains[:, 0, 0], gains[:, 0, 1:] = intercepts, slopes / 2
    blocks = [sp.kron(np.ones((6, 1)), sp.eye_array(len(i))), sp.kron(sp.eye_array(6), -constraints[:, i, j].T)]
    cone = Cone("semidefinite", sp.hstack(blocks, format="csr"), -gains[:, i, j].ravel(), np.full(6, len(i)))
    cost, lower = np.append(i == j, np.zeros(18)), np.append(np.full(len(i), -np.inf), np.zeros(18))
    none = np.empty(0)
    problem = Problem(cost, lower, cost + np.inf, cost < 0, sp.csr_array((0, len(cost))), none, none, cones=(cone,))
    solution = solve_sdp(intercepts, slopes, constraints, 1e-8)
    assert solution.value == pytest.approx(load(problem).solve(Limits()).objective, abs=1e-6)
    assert solution.moments.sum(axis=0) == pytest.approx(np.eye(order), abs=1e-7)


def test_without_a_proof_the_plan_is_heuristic(monkeypatch):
    def unfinished(*arguments):
        raise SolveError("the proof", Solution("no-plan", reason=Stop.TIME_LIMIT))

    monkeypatch.setattr(generation, "separate", unfinished)
    for order in (1, 2):
        with pytest.warns(hw.HedgewattWarning, match="did not finish|Stopped by the time limit"):
            plan = solve(newsvendor(hw.Bounded(0, 200, 100, 400)), order)
        assert (plan.guarantee, plan.has_decisions) == ("heuristic", True)


@pytest.mark.parametrize("order", [1, 2])
def test_incomplete_recourse(order):
    model = fragile(hw.Bounded(0, 10, 4, 2))
    assert solve(model, order).objective == pytest.approx(10 + 2 * 4, rel=2e-5)
    model.variables["capacity"].update(upper=9)
    plan = solve(model, order)
    assert plan.status == "infeasible"
    assert "balance" in plan.diagnosis.message


@pytest.mark.parametrize("order", [1, 2])
def test_without_recourse_it_is_one_problem(order):
    m = hw.Model()
    demand, stock = m.add_uncertain(hw.Bounded(0, 10, 4, 2), name="demand"), m.add_variables(0, name="stock")
    m.add_constraints(stock - demand >= 0, name="cover")
    m.add_objective(demand * stock + stock)
    plan = solve(m, order)
    assert (plan.guarantee, plan.algorithm, plan.objective) == ("exact", "static-counterpart", pytest.approx(50))


def test_refusals():
    with pytest.raises(hw.InputError, match=r"demand has no upper bound, .* can satisfy balance"):
        solve(fragile(hw.Normal(4, std=1)), 2)
    with pytest.raises(hw.InputError, match="demand has no covariance"):
        solve(newsvendor(hw.Bounded(0, 1)), 2)
    model = newsvendor(hw.Bounded(0, 10))
    demand = model.variables["demand"]
    model.add_variables(0, 3, name="trucks", integer=True, observes=demand)
    model.add_constraints(model.variables["missing"] <= 4 * model.variables["trucks"], name="carried")
    with pytest.raises(hw.InputError, match=r"trucks is an integer recourse variable\. Set samples"):
        solve(model)
    assert solve(model, samples=10).guarantee == "sampled"
