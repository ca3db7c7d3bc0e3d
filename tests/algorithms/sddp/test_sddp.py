"""SDDP against a recursion over integer levels, and against the extensive form of the same tree."""

import numpy as np
import pytest
from staged_models import by_month, by_recursion, independent, random_staged_model, reservoir

import hedgewatt as hw
from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.sddp.cut_selection import SelectedCuts, empty_pool, with_cut
from hedgewatt.methods.solve import check
from hedgewatt.model.compile import compile_model
from hedgewatt.solvers.settings import Settings

PATHS = [[0, 1, 0], [3, 2, 5], [9, 8, 7]]
RISK = hw.CVaR(tail=0.5, weight=0.6, nested=True)


def sddp(model, risk=None, gap=1e-8, **options):
    return hw.solve(model, hw.Stochastic(risk, algorithm="sddp", **options), gap=gap)


def extensive(model, risk=None):
    return hw.solve(model, hw.Stochastic(risk, algorithm="extensive"), gap=1e-9)


def mean_cvar(values):
    worst, second, _ = np.sort(values)[::-1]
    return 0.4 * values.mean() + 0.6 * (2 * worst + second) / 3


@pytest.mark.parametrize("totals", [False, True])
@pytest.mark.parametrize(("risk", "weigh"), [(None, np.mean), (RISK, mean_cvar)])
def test_the_optimum_of_a_reservoir(totals, risk, weigh):
    model, optimum = reservoir(independent(PATHS), totals=totals), by_recursion(PATHS, weigh)
    plan = sddp(model, risk)
    assert (plan.status, plan.guarantee, plan.facts["stopped by"]) == ("optimal", "exact", "the gap")
    assert [plan.bound, plan.objective, extensive(model, risk).objective] == pytest.approx([optimum] * 3)


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_meets_the_optimum_of_a_random_tree(seed):
    model = random_staged_model(seed)
    for risk in (None, RISK):
        assert sddp(model, risk).bound == pytest.approx(extensive(model, risk).objective, abs=1e-6)


def test_a_nested_wasserstein_ball():
    def worst(values):  # a fifth of the probability goes from the cheapest outcome to the costliest
        return values.mean() + 0.2 * np.ptp(values)

    ball = hw.Wasserstein(radius=0.2, distance="total-variation", nested=True)
    plan = hw.solve(reservoir(independent(PATHS)), hw.DistributionallyRobust(ball), gap=1e-8)
    assert (plan.algorithm, plan.objective) == ("sddp", pytest.approx(by_recursion(PATHS, worst)))


@pytest.mark.parametrize("options", [{"lag": 1}, {"lag": 1, "totals": True}, {"sense": "max"}, {"unit": 1e7}])
def test_other_timings_senses_and_units(options):
    model = reservoir(independent(np.array(PATHS) * options.get("unit", 1)), **options)
    plan, optimum = sddp(model), extensive(model).objective
    assert [plan.bound, plan.evaluate().mean] == pytest.approx([optimum] * 2)


def test_a_running_total_is_one_state_however_long():
    paths = np.random.default_rng(0).integers(0, 9, (2, 7))
    stages = sddp(reservoir(independent(paths), totals=True))._policy.chain.stages
    assert [len(stage.states) for stage in stages] == [0, 1, 1, 1, 1, 1, 1, 0]


def test_feasibility_cuts_keep_water_for_a_dry_month():
    model = reservoir(independent([[8, 4, 0], [9, 9, 9]]), most_burnt=1)
    model.objective = (
        -1 * model.objective.expression + 9 * model.variables["burnt"].sum()
    )  # early fuel is the costliest
    plan = sddp(model)
    assert any(pool.feasibility.any() for pool in plan._policy.pools)
    assert (plan.bound, plan.evaluate().reliability) == (pytest.approx(extensive(model).objective), 1)


@pytest.mark.parametrize("totals", [False, True])
def test_an_autoregressive_inflow_has_its_lags_as_state(totals):
    distribution = hw.Autoregressive(by_month([4, 4, 4, 4]), [0.6, -0.3], 0.5, "month")
    plan = sddp(reservoir(distribution, totals=totals), samples=2)
    paths = plan._decisions.scenarios.values
    deviations = np.pad(paths - 4, ((0, 0), (2, 0)))
    innovations = deviations[:, 2:] - 0.6 * deviations[:, 1:-1] + 0.3 * deviations[:, :-2]
    assert [len(np.unique(step.round(9))) for step in innovations.T] == [2] * 4
    tree = extensive(reservoir(hw.Scenarios(by_month(paths.round(12))), totals=totals))
    assert (plan.guarantee, plan.bound) == ("sampled", pytest.approx(tree.objective))
    assert plan.evaluate({"inflow": hw.Scenarios(by_month(paths))}).mean == pytest.approx(tree.objective)


def test_limits_that_training_ignores_are_reported():
    distribution = hw.Autoregressive(by_month([4, 4, 4]), [0.5], 1.0, "month", upper=4.1)
    with pytest.warns(hw.HedgewattWarning, match="ignores the limits"):
        assert sddp(reservoir(distribution), samples=2).guarantee == "heuristic"


def test_cuts_from_stored_duals_and_the_statistical_gap(monkeypatch):
    paths = np.random.default_rng(1).uniform(0, 9, (12, 3)).round(1)
    model = reservoir(independent(paths))
    optimum = extensive(model).objective
    monkeypatch.setattr(tuning, "SDDP_MOST_NODES", 0)
    plan = sddp(model, gap=0.002)
    assert (plan.status, plan.facts["stopped by"]) == ("optimal", "the statistical gap")
    assert optimum / 1.002 <= plan.bound <= optimum + 1e-9
    assert plan.evaluate().mean == pytest.approx(plan.objective, rel=0.002)


def test_a_simulation_estimates_the_cost_of_a_poor_policy(monkeypatch):
    model = reservoir(independent(np.random.default_rng(2).uniform(0, 9, (4, 4)).round(1)))
    monkeypatch.setattr(tuning, "SDDP_MOST_NODES", 0)
    with pytest.warns(hw.HedgewattWarning, match="Stopped by the iteration limit"):
        plan = sddp(model, iterations=1)
    upper, true = plan.bound / (1 - plan.gap), plan.evaluate().mean
    assert plan.status == "feasible"
    assert plan.bound < true - 1e-3
    assert true == pytest.approx(plan.objective, abs=2 * (upper - plan.objective))


def test_under_a_nested_risk_only_a_stalled_bound_stops_a_large_tree(monkeypatch):
    monkeypatch.setattr(tuning, "SDDP_MOST_NODES", 0)
    with pytest.warns(hw.HedgewattWarning) as notes:
        plan = sddp(reservoir(independent(PATHS)), RISK)
    assert "not valid under a nested risk" in str(notes[-1].message)
    assert (plan.status, plan.facts["stopped by"], plan.gap) == ("feasible", "a stalled bound", None)
    assert plan.bound == pytest.approx(by_recursion(PATHS, mean_cvar))


def shop(price):
    """Stock is bought without limit and sold in the month after next, at `price` and up to the demand or not."""
    m = hw.Model()
    demand = m.add_uncertain(independent([[1, 2], [3, 6]]), name="demand")
    stock = m.add_variables(0, name="stock")
    sold = m.add_variables(0, coords=[demand.indexes["month"]], name="sold", observes=hw.past(demand, "month", lag=0))
    dumped = m.add_variables(0, name="dumped", observes=demand)
    m.add_constraints(sold - demand <= 0)
    m.add_constraints(sold.sum() + dumped - stock <= 0)
    m.add_objective(stock - 3 * sold.sum() - price * dumped)
    return m


def test_a_cost_to_go_without_an_initial_bound():
    assert sddp(shop(0.5)).bound == pytest.approx(extensive(shop(0.5)).objective)
    assert sddp(shop(1.5)).status == "unbounded"


def test_a_cut_that_is_nowhere_the_highest_is_left_out_until_it_is():
    pool = with_cut(empty_pool(1), np.array([0.0]), 1.0, np.array([-1.0]))
    pool = with_cut(pool, np.array([0.0]), 2.0, np.array([-3.0]))
    assert SelectedCuts.of(pool).numbers.tolist() == [1]
    assert SelectedCuts.of(with_cut(pool, np.array([1.0]), 0.0, np.array([-1.0]))).numbers.tolist() == [0, 1]


def test_a_failed_stage_names_its_state_outcome_and_constraints():
    plan = sddp(reservoir(independent([[9, 0, 0], [9, 9, 9]]), most_burnt=1, room=6))
    said = plan.diagnosis.message
    assert plan.status == "infeasible"
    assert "stage 3, from the state stored[month=2] = " in said
    assert plan.diagnosis.parameters == ("inflow[month=3] = 0",)
    assert {"water[month=3]", "demand[month=3]", "water[month=2]"} <= set(plan.diagnosis.rows)
    assert "burnt[month=3] <= 1" in plan.diagnosis.bounds


def partly_blind():
    m = reservoir(independent(PATHS))
    inflow = m.variables["inflow"]
    m.add_variables(0, 1, coords=[inflow.indexes["month"]], name="gate", observes=hw.past(inflow, "month", 0, window=1))
    return m


def old_price():
    m = reservoir(independent(PATHS))
    inflow, burnt = m.variables["inflow"], m.variables["burnt"]
    m.add_constraints(inflow.sel(month=1, drop=True) * burnt.sel(month=3, drop=True), "<=", 99, name="tax")
    return m


@pytest.mark.parametrize(
    ("model", "risk", "said"),
    [
        (partly_blind, None, r"observe all of the past, but gate\[month=2\] does not observe inflow\[month=1\]"),
        (lambda: reservoir(independent(PATHS)), hw.CVaR(0.2), "nested = true"),
        (lambda: reservoir(independent(PATHS), whole=True), None, r"burnt\[month=1\] is an integer .* tree"),
        (lambda: reservoir(hw.Scenarios(by_month(PATHS))), None, r"inflow\[month=2\] come from the same scenario"),
        (lambda: reservoir(hw.Normal(by_month([4, 4]), np.eye(2) + 1)), None, "are correlated"),
        (old_price, None, r"inflow\[month=1\] multiplies burnt\[month=3\] in tax"),
    ],
)
def test_refusals(model, risk, said):
    with pytest.raises(hw.InputError, match=said):
        sddp(model(), risk)


def test_the_algorithm_follows_the_shape():
    def size(model, method):
        return check(method, compile_model(model), Settings())

    many = reservoir(independent(np.tile(np.array(PATHS)[:, :1], 30)))
    assert size(many, hw.Stochastic()) == "31 stages of up to 3 outcomes, by SDDP"
    assert size(reservoir(hw.Normal(by_month([4, 4]), std=1)), hw.Stochastic()).endswith("50 outcomes, by SDDP")
    assert size(reservoir(independent(PATHS)), hw.Stochastic()).startswith("27 scenarios")
    with pytest.raises(hw.InputError, match=r"too many .* SDDP cannot be used: .* nested"):
        size(many, hw.Stochastic(hw.CVaR()))


@pytest.mark.parametrize("unit", [1, 1e7])
def test_prices_are_what_one_more_unit_costs(unit):
    plan = sddp(reservoir(independent(unit * np.array([[0.3, 1.1], [0.6, 9.0]])), unit=unit))
    wet = plan._decisions.scenarios.values[:, 1] > 5 * unit
    assert plan.prices["demand"].sel(month=1).values == pytest.approx([1] * 4)
    assert plan.prices["demand"].values[wet, 1] == pytest.approx([0, 0])
