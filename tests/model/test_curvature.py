"""Convex terms, constraints in expectation and envelopes, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hedgewatt as hw
from hedgewatt.model.compile import compile_model

K = pd.Index([0, 1, 2], name="k")
SCENARIOS = pd.Index(["low", "mid", "high"], name="scenario")
DEMAND = xr.DataArray([2.0, 4.0, 9.0], coords=[SCENARIOS])


def tracking(scale=1.0, sense="min", integer=False):
    """Pay x^2 in the first stage and (demand - x)^2 as recourse: x is half the expected demand."""
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios(scale * DEMAND), name="demand")
    x, y = m.add_variables(name="x", integer=integer), m.add_variables(name="y", observes=demand)
    m.add_constraints(x + y - demand == 0, name="balance")
    m.add_objective((1 if sense == "min" else -1) * (x * x + y * y), sense=sense)
    return m


@pytest.mark.parametrize(("scale", "sense"), [(1, "min"), (1, "max"), (1000, "min")])
def test_a_quadratic_cost_meets_its_closed_form(scale, sense, tmp_path):
    plan = hw.solve(tracking(scale, sense), hw.Stochastic())
    best = (2.5**2 + float(((DEMAND - 2.5) ** 2).mean())) * scale**2 * (1 if sense == "min" else -1)
    assert plan.objective == pytest.approx(best, rel=1e-6)
    assert float(plan["x"]) == pytest.approx(2.5 * scale, rel=1e-3)
    plan.save(tmp_path / "plan")
    evaluation = hw.load(tmp_path / "plan").evaluate()
    assert evaluation.mean == pytest.approx(best, rel=1e-6)
    assert evaluation.reliability == 1


def test_integers_and_risk_go_with_a_quadratic_cost():
    plan = hw.solve(tracking(integer=True), hw.Stochastic(hw.CVaR(tail=0.5, weight=0.5)))
    costs = np.array([x**2 + (DEMAND.values - x) ** 2 for x in range(10)])
    ranked = np.sort(costs, axis=1)
    assert plan.objective == pytest.approx((costs.mean(axis=1) / 2 + ranked[:, 2] / 3 + ranked[:, 1] / 6).min())


@pytest.mark.parametrize("sign", ["<=", ">="])
def test_a_linear_cost_over_an_ellipsoid(sign):
    root, cost = np.random.default_rng(0).normal(size=(3, 3)), np.array([1.0, -2.0, 0.5])
    m = hw.Model()
    x = m.add_variables(coords=[K], name="x")
    form = xr.DataArray(root.T @ root, coords=[K, K.rename("j")])
    turn = 1 if sign == "<=" else -1
    m.add_constraints(turn * (form * x * x.rename(k="j")).sum(), sign, turn * 4, name="inside")
    m.add_objective((xr.DataArray(cost, coords=[K]) * x).sum())
    plan = hw.solve(m, hw.Deterministic())
    assert plan.objective == pytest.approx(-2 * np.sqrt(cost @ np.linalg.solve(root.T @ root, cost)), rel=1e-6)
    point = np.array([[1.0, 2.0, 3.0]])
    assert compile_model(m).activity(point, np.empty((1, 0))) == pytest.approx(turn * ((point @ root.T) ** 2).sum())


def test_a_norm_holds_in_every_scenario_and_evaluation_checks_it():
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios(DEMAND), name="demand")
    x, radius = m.add_variables(coords=[K], name="x"), m.add_variables(name="radius")
    m.add_norm(x - demand + 1, radius, dim="k", name="near")
    m.add_objective(1 * radius)
    plan = hw.solve(m, hw.Stochastic())
    assert plan.objective == pytest.approx(3.5 * np.sqrt(3), rel=1e-6)
    assert plan["x"].values == pytest.approx(4.5, abs=1e-3)
    evaluation = plan.evaluate({"demand": hw.Scenarios(DEMAND + 1)}, violation_cost=1)
    assert evaluation.broken == {"near": pytest.approx(1 / 3)}


def test_a_recourse_that_cannot_meet_a_norm_violates_a_constraint_least():
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios(DEMAND), name="demand")
    y = m.add_variables(coords=[K], name="y", observes=demand)
    m.add_norm(y, 6, dim="k", name="ball")
    m.add_constraints(y.sum() - demand >= 0, name="serve")
    m.add_objective(y.sum())
    evaluation = hw.solve(m, hw.Stochastic()).evaluate({"demand": hw.Scenarios(DEMAND + 3)}, violation_cost=1)
    assert evaluation.broken_rows["mean"].to_dict() == {"serve": pytest.approx(12 - 6 * np.sqrt(3), rel=1e-4)}


def test_a_constraint_on_average_lets_scenarios_make_up_for_each_other():
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios(DEMAND), name="demand")
    x, short = m.add_variables(0, name="x"), m.add_variables(0, name="short", observes=demand)
    m.add_constraints(x + short - demand >= 0, name="serve")
    m.add_constraints(short - 0.2 * demand <= 0, name="rare", on_average=True)
    m.add_objective(x + 0.1 * short)
    assert float(hw.solve(m, hw.Stochastic())["x"]) == pytest.approx(6)
    assert float(hw.solve(m, hw.Stochastic(hw.CVaR(tail=0.1)))["x"]) == pytest.approx(6)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m, x: m.add_constraints(x * x, "==", 1, name="r"), r"r\[k=0\] holds x\[k=0\] times .*in an equality"),
        (lambda m, x: m.add_constraints(x * x, ">=", 1, name="r"), r"r\[k=0\] .*not convex"),
        (lambda m, x: m.add_objective((x * x).sum(), sense="max", overwrite=True), "the objective .*not convex"),
        (lambda m, x: m.add_norm(x, 1, dim="j"), 'no dimension "j"'),
        (lambda m, x: m.add_norm(x * x, 1, dim="k"), "must be a linear expression"),
        (lambda m, x: m.add_norm(x, x, dim="k"), "along which the norm is taken"),
        (lambda m, x: m.add_norm(x, np.nan, dim="k"), "is NaN"),
        (lambda m, x: m.add_norm(x, -1 * (x * x).sum(), dim="k", name="r"), "bound of r holds a square"),
    ],
)
def test_what_is_not_convex_is_refused_by_name(spoil, message):
    def compiled():
        m = hw.Model()
        x = m.add_variables(coords=[K], name="x")
        m.add_objective(x.sum())
        spoil(m, x)
        return compile_model(m)

    with pytest.raises(hw.InputError, match=message):
        compiled()
