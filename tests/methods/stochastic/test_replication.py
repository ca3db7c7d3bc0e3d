import time

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from small_models import farmer, fragile, newsvendor, warehouse

import hedgewatt as hw
from hedgewatt.methods.solve import Compiled
from hedgewatt.methods.stochastic import replication
from hedgewatt.program.program import FileModel
from hedgewatt.report.findings import findings

DEMANDS = np.arange(0.5, 100)


def true_value(order, risk):
    costs = order + 4 * np.maximum(DEMANDS - order, 0)
    return costs.mean() if risk is None else (costs.mean() + costs[-20:].mean()) / 2


@pytest.mark.parametrize("risk", [None, hw.CVaR(0.2, 0.5)])
def test_the_intervals_cover_the_truth_about_as_often_as_they_say(risk):
    model = FileModel(Compiled.of(newsvendor(hw.Scenarios(DEMANDS))).program)
    best = minimize_scalar(true_value, bounds=(0, 100), args=(risk,)).fun
    held, gaps = [], []
    for seed in range(15):
        plan = hw.solve(model, hw.Stochastic(risk, samples=20, sampling="plain", replications=6), seed=seed)
        found, own = plan.estimate, true_value(plan["order"].item(), risk)
        low, high = found.objective_interval
        held.append(
            [found.bound_interval[0] <= best, own <= high, risk is not None or low <= own, own - best <= found.gap]
        )
        gaps.append(found.gap)
    assert (np.sum(held, axis=0) >= 12).all()
    assert 0 < np.median(gaps) < 0.1 * best


def test_an_estimate_is_in_the_models_own_sense_and_is_saved_and_reported(tmp_path):
    method = hw.Stochastic(samples=2, sampling="plain", replications=5)
    cost, result = hw.solve(farmer(), method).estimate, hw.compare(farmer("max"), {"few": method})
    profit = result.plans["few"].estimate
    assert profit.bound == pytest.approx(-cost.bound)
    assert profit.objective_interval == pytest.approx([-end for end in cost.objective_interval[::-1]])
    assert profit.gap == pytest.approx(cost.gap)
    assert profit.gap > profit.bound - profit.objective > 0
    result.plans["few"].save(tmp_path / "plan")
    assert hw.load(tmp_path / "plan").estimate == profit
    assert result.summary()["plans"]["few"]["estimate"]["gap"] == profit.gap
    assert "By 5 fresh samples" in findings(result)[0]


def test_a_plan_that_fails_in_fresh_draws_gets_no_value():
    with pytest.warns(hw.HedgewattWarning, match="no feasible recourse"):
        plan = hw.solve(fragile(hw.Normal(10, std=2)), hw.Stochastic(samples=5, replications=20))
    assert (plan.estimate.objective, plan.estimate.gap, plan.estimate.bound > 30) == (None, None, True)


def test_a_time_limit_keeps_the_finished_replications(monkeypatch):
    now, value, done = time.monotonic, replication._sample_value, []
    monkeypatch.setattr(replication, "_sample_value", lambda *arguments: done.append(1) or value(*arguments))
    monkeypatch.setattr(time, "monotonic", lambda: now() + 1000 * (len(done) >= 3))
    with pytest.warns(hw.HedgewattWarning, match="cut short after 3"):
        plan = hw.solve(newsvendor(hw.Normal(10, std=2)), hw.Stochastic(replications=9), time_limit=500)
    assert (plan.status, plan.estimate.replications) == ("optimal", 3)


@pytest.mark.parametrize(
    ("model", "options", "said"),
    [
        (farmer, {"replications": 5}, "every scenario is used"),
        (lambda: warehouse(hw.Normal(5, std=1)), {"replications": 5}, "more than two stages"),
        (farmer, {"replications": 1}, "greater than or equal to 2"),
        (lambda: newsvendor(hw.Normal(5, std=1)), {"samples": 30_000, "reduce": 5}, "too many to reduce"),
    ],
)
def test_refusals(model, options, said):
    with pytest.raises(hw.InputError, match=said):
        hw.solve(model(), hw.Stochastic(**options))
