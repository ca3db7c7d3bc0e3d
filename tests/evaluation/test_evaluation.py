import json
import threading

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_models import farmer, fragile, newsvendor, warehouse

import hedgewatt as hw
from hedgewatt.evaluation.policies.runners import runner_for
from hedgewatt.solvers.settings import Settings

BOTH = {"mean": hw.Deterministic(), "hedged": hw.Stochastic()}


@pytest.mark.parametrize(("sense", "sign"), [("min", 1), ("max", -1)])
def test_the_farmers_published_values(sense, sign):
    result = hw.compare(farmer(sense), BOTH, foresight=True, tail=0.5)
    hedged = result.evaluations["hedged"]
    assert result.evaluations["mean"].mean == pytest.approx(sign * -107240)
    assert result.foresight.mean == pytest.approx(sign * -115405.56)
    assert result.value_of_stochastic_solution["hedged"].mean == pytest.approx(1150)
    assert result.value_of_foresight["hedged"].mean == pytest.approx(7015.56, abs=0.01)
    assert hedged.costs.values == pytest.approx(sign * np.array([-48820, -109350, -167000]))
    assert hedged.worst == pytest.approx(sign * -48820)
    assert hedged.cvar == pytest.approx(sign * -(2 * 48820 + 109350) / 3)
    assert (hedged.in_sample, hedged.reliability, hedged.recourse) == (True, 1, "solved")


def test_statistics_with_unequal_probabilities():
    plan = hw.solve(newsvendor(hw.Scenarios([10])), hw.Deterministic())
    evaluation = plan.evaluate({"demand": hw.Scenarios([5, 12, 15, 99], [0.7, 0.2, 0.1, 0])}, tail=0.2)
    assert evaluation.costs.values == pytest.approx([10, 18, 30, 366])
    assert (evaluation.mean, evaluation.cvar, evaluation.worst) == pytest.approx((13.6, 24, 30))
    assert evaluation.std == pytest.approx(np.sqrt(0.7 * 100 + 0.2 * 324 + 0.1 * 900 - 13.6**2))
    lost = evaluation.shortfalls["missing"]
    assert (lost.label, lost.probability, lost.mean) == ("lost sales", pytest.approx(0.3), pytest.approx(0.9))
    assert not evaluation.in_sample


def test_intervals_are_students_and_differences_are_paired():
    result = hw.compare(newsvendor(hw.Normal(100, std=20)), BOTH, samples=200)
    mean, hedged = (result.evaluations[name].costs.values for name in BOTH)
    assert result.evaluations["mean"].mean_interval == pytest.approx(stats.ttest_1samp(mean, 0).confidence_interval())
    assert result.difference("hedged", "mean").interval == pytest.approx(
        stats.ttest_rel(hedged, mean).confidence_interval()
    )
    assert stats.spearmanr(mean[hedged > hedged.min()], hedged[hedged > hedged.min()]).statistic == pytest.approx(1)


def test_fresh_draws_agree_with_the_closed_form_whatever_the_workers():
    plan = hw.solve(newsvendor(hw.Normal(100, std=20)), hw.Deterministic())
    evaluation = plan.evaluate(samples=4000, workers=1)
    assert evaluation.mean_interval[0] < 100 + 4 * 20 * stats.norm.pdf(0) < evaluation.mean_interval[1]
    assert evaluation.shortfalls["missing"].probability == pytest.approx(0.5, abs=0.03)
    assert (evaluation.samples, evaluation.in_sample) == (4000, False)
    assert evaluation.costs.equals(plan.evaluate(samples=4000, workers=3).costs)


def test_a_plan_is_not_evaluated_on_the_draws_that_it_was_made_from():
    plan = hw.solve(newsvendor(hw.Normal(100, std=20)), hw.Stochastic(samples=30, sampling="plain"))
    assert plan.evaluate(samples=30).mean != pytest.approx(plan.objective, rel=1e-4)


def test_infeasible_outcomes_are_left_out_and_the_rest_paired():
    with pytest.warns(hw.HedgewattWarning, match="mean: A constraint is violated in 2 of 4 outcomes"):
        result = hw.compare(fragile(hw.Scenarios([2, 4, 6, 8])), BOTH)
    evaluation = result.evaluations["mean"]
    assert (evaluation.reliability, evaluation.infeasible, evaluation.survivors_only, evaluation.mean) == (
        0.5,
        2,
        True,
        11,
    )
    assert evaluation.broken == {"balance": 0.5}
    assert evaluation.broken_rows.loc["balance"].to_dict() == pytest.approx({"probability": 0.5, "mean": 2})
    difference = result.difference("hedged", "mean")
    assert (difference.mean, difference.samples, difference.survivors_only) == (3, 2, True)


def test_with_a_violation_cost_every_outcome_counts():
    evaluation = hw.solve(fragile(hw.Scenarios([2, 4, 6, 8])), hw.Deterministic()).evaluate(violation_cost=100)
    assert evaluation.costs.values == pytest.approx([9, 13, 15 + 100, 15 + 300])
    assert (evaluation.reliability, evaluation.infeasible, evaluation.survivors_only) == (0.5, 2, False)


def test_a_violation_lowers_a_profit():
    m = fragile(hw.Scenarios([4, 6]))
    m.add_objective(-m.objective.expression, sense="max", overwrite=True)
    assert hw.solve(m, hw.Deterministic()).evaluate(violation_cost=100).worst == pytest.approx(-115)


def test_certain_constraints_are_violated_when_nothing_else_can():
    m = hw.Model()
    p = m.add_uncertain(hw.Scenarios([1]), name="p")
    x, y = m.add_variables(0, name="x"), m.add_variables(0, 1, name="y", observes=p)
    m.add_constraints(y - x >= 0, name="certain")
    m.add_constraints(y - p <= 0, name="uncertain")
    m.add_objective(x, sense="max")
    plan = hw.solve(m, hw.Deterministic())
    plan._decisions.now[:] = 3  # as a faulty method might leave it
    assert plan.evaluate(violation_cost=1).broken == {"certain": 1}


def test_without_a_feasible_outcome_there_is_no_expected_cost():
    with pytest.warns(hw.HedgewattWarning, match="flatters"):
        result = hw.compare(fragile(hw.Scenarios([1, 3])), BOTH, {"demand": hw.Scenarios([5, 6])})
    summary = json.loads(json.dumps(result.summary(), allow_nan=False))
    assert summary["plans"]["mean"]["evaluation"]["mean"] is None
    assert summary["differences"] == []


def test_a_plan_with_no_recourse_is_only_checked():
    m, site = hw.Model(), pd.Index(["a", "b"], name="site")
    demand = m.add_uncertain(hw.Normal(0, std=1), [site], name="demand")
    size = m.add_variables(1, coords=[site], name="size")
    m.add_constraints(size - demand >= 0, name="cover")
    m.add_objective(size.sum())
    evaluation = hw.solve(m, hw.Deterministic()).evaluate(samples=100_000, violation_cost=0)
    assert evaluation.recourse == "none"
    assert evaluation.reliability == pytest.approx(stats.norm.cdf(1) ** 2, abs=0.005)
    assert evaluation.broken_rows.probability["cover[site=b]"] == pytest.approx(stats.norm.sf(1), abs=0.005)


def test_an_auxiliary_variable_is_not_held_to_its_planned_value():
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios([1]), name="demand")
    size, firm = m.add_variables(5, name="size"), m.add_variables(name="firm", auxiliary=True)
    m.add_constraints(firm - size <= 0)
    m.add_constraints(firm - demand >= 0)
    m.add_objective(size + 1e-3 * firm)
    plan = hw.solve(m, hw.Deterministic())
    assert plan["firm"] == 1
    assert plan.evaluate({"demand": hw.Scenarios([4, 6])}, violation_cost=0).reliability == 0.5


@pytest.mark.parametrize("lag", [0, 1])
def test_a_later_outcome_changes_no_earlier_decision(lag):
    plan = hw.solve(warehouse(hw.Bounded(2, 8), periods=4, lag=lag), hw.Deterministic())
    paths = np.array([[3, 7, 2, 2], [3, 7, 8, 8], [3, 7, 8, 2.0]])
    bought = runner_for(plan, paths, Settings()).simulate(paths, threading.Event())[0][:, :4]
    assert bought[0, : 2 + lag] == pytest.approx(bought[1, : 2 + lag])
    assert bought[1, : 3 + lag] == pytest.approx(bought[2, : 3 + lag])
    assert bought[0] != pytest.approx(bought[1])


@pytest.mark.filterwarnings("ignore::hedgewatt.HedgewattWarning")
def test_a_fan_is_rolled_and_does_worse_than_it_promised():
    result = hw.compare(warehouse(hw.Scenarios([[2, 2, 2], [3, 8, 8]])), {"fan": hw.Stochastic()})
    # Each step buys for a demand of 5 in the steps to come: 8, 1, 0 on the low path, and 8, 8, 3 on the high one.
    assert result.evaluations["fan"].costs.values == pytest.approx([8 + 3 * 1, 8 + 3 * 8 + 5 * 3])
    assert result.evaluations["fan"].recourse == "rolled"
    assert result.evaluations["fan"].mean > result.plans["fan"].objective


def test_a_tree_is_its_own_policy_on_its_own_scenarios():
    plan = hw.solve(warehouse(hw.Scenarios([[2, 3, 4], [6, 7, 8]], independent="period")), hw.Stochastic())
    evaluation = plan.evaluate()
    assert (evaluation.recourse, evaluation.reliability, evaluation.mean) == (
        "planned",
        1,
        pytest.approx(plan.objective),
    )


def test_sweeps_move_the_mean_or_the_spread():
    sweeps = [hw.Sweep("mean", [1, 1.5]), hw.Sweep("spread", np.array([0, 2]), parameter="demand")]
    mean, spread = hw.compare(newsvendor(hw.Scenarios([8, 12])), {"m": hw.Deterministic()}, sweeps=sweeps).sweeps
    assert [e.costs.values.tolist() for e in mean.evaluations["m"]] == [[10, 18], [22, 38]]
    assert [e.costs.values.tolist() for e in spread.evaluations["m"]] == [[10, 10], [10, 26]]


def test_a_sweep_keeps_to_the_bounds_of_the_distribution():
    result = hw.compare(
        newsvendor(hw.Bounded(8, 12)), {"m": hw.Deterministic()}, sweeps=[hw.Sweep("spread", [9])], samples=50
    )
    assert result.sweeps[0].evaluations["m"][0].worst == pytest.approx(18)


def test_plans_of_other_models_are_evaluated_on_the_same_outcomes_by_label():
    def model(sites):
        m, site = hw.Model(), pd.Index(sites, name="site")
        price = m.add_uncertain(hw.Normal({"a": 1, "b": 100}, std=1), [site], name="price")
        m.add_objective(price.sel(site="a", drop=True) * m.add_variables(1, 1, name="x"))
        return m

    other = hw.solve(model(["b", "a"]), hw.Deterministic())
    result = hw.compare(model(["a", "b"]), {"own": hw.Deterministic(), "other": other}, samples=9)
    assert result.evaluations["own"].costs.equals(result.evaluations["other"].costs)
    with pytest.raises(hw.InputError, match="no outcomes for the plan's parameter price"):
        hw.compare(newsvendor(hw.Scenarios([1])), {"other": other})


def test_an_unbounded_outcome_is_an_error_and_costs_no_plan():
    m = hw.Model()
    price = m.add_uncertain(hw.Scenarios([-1, 3]), name="price")
    m.add_objective(price * m.add_variables(0, name="x", observes=price))
    with pytest.warns(hw.HedgewattWarning, match="In outcome 1, the recourse problem is unbounded"):
        result = hw.compare(m, {"mean": hw.Deterministic()})
    assert result.plans["mean"].has_decisions
    assert not result.evaluations


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outcomes": {"demnad": hw.Scenarios([1])}}, 'Did you mean "demand"'),
        ({"outcomes": hw.Scenarios([1])}, "by parameter"),
        ({"sample": 3}, 'Did you mean "samples"'),
        ({"tail": 2}, "tail is 2"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(hw.InputError, match=message):
        hw.solve(newsvendor(hw.Scenarios([1])), hw.Deterministic()).evaluate(**arguments)


@pytest.mark.parametrize("probabilities", [[0.4, 0.4, 0.2], None])
def test_stated_probabilities_leave_no_noise_and_equal_ones_count_as_a_sample(probabilities):
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios([1, 2, 9], probabilities), name="demand")
    capacity = m.add_variables(lower=0, name="capacity")
    m.add_constraints(capacity - demand >= 0, name="cover")
    m.add_objective(capacity + 3 * demand)
    with pytest.warns(hw.HedgewattWarning):  # the expected-value solution is feasible only in the first two
        result = hw.compare(m, {"mean": hw.Deterministic(), "hedged": hw.Stochastic()})
    for evaluation in result.evaluations.values():
        widths = np.ptp([evaluation.mean_interval, evaluation.reliability_interval], axis=1)
        assert evaluation.exact == (probabilities is not None)
        assert (widths == 0).tolist() == [evaluation.exact] * 2
    assert result.evaluations["hedged"].mean == pytest.approx(9 + 3 * np.average([1, 2, 9], weights=probabilities))
