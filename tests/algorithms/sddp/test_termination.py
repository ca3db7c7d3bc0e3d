"""What SDDP claims: its statuses against the extensive form, and its estimate against the policy's true cost."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from staged_models import independent, reservoir

import hedgewatt as hw
from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.sddp import loop
from hedgewatt.report.findings import findings
from hedgewatt.report.wording import overview

pytestmark = pytest.mark.filterwarnings("ignore::hedgewatt.HedgewattWarning")


def ill_posed_model(seed):
    """Three stages, few bounds, arbitrary constraints: often infeasible or unbounded, or both in different stages."""
    rng, m = np.random.default_rng(seed), hw.Model()
    shock = m.add_uncertain(independent(rng.integers(-3, 4, (2, 2))), name="shock")
    kind = pd.RangeIndex(2, name="kind")

    def draw(*values):
        return xr.DataArray(rng.choice(values, 2), coords=[kind])

    before = cost = 0
    for stage in range(3):
        seen = {"observes": shock.sel(month=slice(1, stage))} if stage else {}
        x = m.add_variables(draw(0.0, 0.0, -np.inf), draw(2.0, 2.0, np.inf), name=f"x{stage}", **seen)
        for _ in range(2):
            row = (draw(-1, 1, 1) * x).sum()
            if stage:
                row = row + (draw(-1, 0, 0, 1) * before).sum() + shock.sel(month=stage, drop=True)
            m.add_constraints(row, rng.choice(["<=", "<=", "<=", ">=", "=="]), rng.integers(0, 3))
        m.add_variables(0, name=f"spare{stage}", **seen)
        cost = cost + (draw(-1, 0, 1, 2) * x).sum() + rng.choice([1, 1, 1, 1, 1, -1]) * m.variables[f"spare{stage}"]
        before = x
    m.add_objective(cost)
    return m


def test_statuses_agree_with_the_extensive_form():
    met = set()
    for seed in range(16):
        model = ill_posed_model(seed)
        extensive, plan = (hw.solve(model, hw.Stochastic(algorithm=name), gap=1e-8) for name in ("extensive", "sddp"))
        assert (plan.status, plan.objective) == (extensive.status, pytest.approx(extensive.objective, abs=1e-6)), seed
        met.add(extensive.status)
    assert met == {"optimal", "infeasible", "unbounded"}


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(("last", "status"), [(0, "infeasible"), (9, "unbounded")])
def test_an_unbounded_first_stage_counts_only_if_the_last_stage_can_be_met(last, status, large, monkeypatch):
    if large:
        monkeypatch.setattr(tuning, "SDDP_MOST_NODES", 0)
    model = reservoir(independent([[9, 0, last], [9, 9, 9]]), most_burnt=1, room=6)
    model.objective = model.objective.expression - model.add_variables(0, name="gift")
    plan = hw.solve(model, hw.Stochastic(algorithm="sddp"))
    assert plan.status == status
    assert ("inflow[month=3] = 0" in plan.diagnosis.parameters) == (status == "infeasible")


@pytest.mark.parametrize(
    ("probabilities", "weight", "objective"), [([0, 1], 0, 3), ([0.5, 0.5], 1, 3), ([0.5, 0.5], 0.9, None)]
)
def test_an_unbounded_stage_counts_only_in_an_outcome_that_has_weight(probabilities, weight, objective):
    m = hw.Model()
    price = m.add_uncertain(hw.Scenarios([-1, 3], probabilities), name="price")
    m.add_objective(price * m.add_variables(1, name="bought", observes=price))
    plan = hw.solve(m, hw.Stochastic(hw.CVaR(0.5, weight, nested=True), algorithm="sddp"))
    assert (plan.status, plan.objective) == ("optimal" if objective else "unbounded", pytest.approx(objective))
    assert any("no weight" in note for note in plan.warnings) == bool(objective)


@pytest.fixture
def out_of_time(monkeypatch):
    """A large tree, and no time to simulate the policy: the estimate is the mean cost of the plan's own paths."""
    monkeypatch.setattr(tuning, "SDDP_MOST_NODES", 0)
    monkeypatch.setattr(loop.SddpLoop, "evaluate_final_policy", lambda self, limits: None)
    monkeypatch.setattr(loop, "_FEWEST_PATHS", 10**6)


PATHS = np.random.default_rng(2).uniform(0, 9, (4, 4)).round(1)
BRIEF = hw.Stochastic(algorithm="sddp", iterations=6)


@pytest.mark.parametrize(("sense", "sign"), [("min", 1), ("max", -1)])
@pytest.mark.usefixtures("out_of_time")
def test_the_estimate_is_reported_as_it_is_even_beyond_the_bound(sense, sign):
    model, beyond = reservoir(independent(PATHS), sense=sense), []
    for seed in range(4):
        plan = hw.solve(model, BRIEF, seed=seed)
        costs = plan._program.total_cost(plan._by_scenario(), plan._decisions.scenarios.values)
        sampled = stats.ttest_1samp(sign * costs, 0).confidence_interval()
        assert plan.objective == plan.estimate.objective == pytest.approx(sign * costs.mean())
        assert (plan.estimate.paths, plan.estimate.objective_interval) == (100, pytest.approx(tuple(sampled)))
        assert plan.status == "feasible"
        assert plan.estimate.gap >= 1.66 * stats.sem(costs)  # luck with the paths does not close the gap
        assert plan.gap > 0.01
        beyond.append(sign * (plan.bound - plan.objective) > 0)
    assert any(beyond)


@pytest.mark.usefixtures("out_of_time")
def test_the_interval_is_shown_and_saved(tmp_path):
    result = hw.compare(reservoir(independent(PATHS)), {"sddp": BRIEF}, samples=4)
    plan = result.plans["sddp"]
    plan.save(tmp_path / "plan")
    assert hw.load(tmp_path / "plan").estimate == plan.estimate
    saved = result.summary()["plans"]["sddp"]["estimate"]
    assert tuple(saved["objective_interval"]) == plan.estimate.objective_interval
    assert "+/-" in repr(plan)
    assert "95% interval of the objective" in plan._repr_html_()
    assert "+/-" in dict(overview(result))["  estimated to (95%)"]
    assert any("an estimate from 100 paths" in sentence for sentence in findings(result))
