"""What a robust plan says and refuses, on models small enough to solve by hand."""

import functools
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from random_programs import random_model

import hedgewatt as hw
from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.ccg import solve as ccg
from hedgewatt.algorithms.counterpart import diagnosis, pareto
from hedgewatt.algorithms.counterpart.decision_rules import decision_rules_of
from hedgewatt.algorithms.counterpart.solve import expected_cost_counterpart, solve_counterpart
from hedgewatt.methods.catalogue import method_from
from hedgewatt.model.compile import compile_model
from hedgewatt.program.program import FileModel
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings

STEP = pd.RangeIndex(3, name="step")


def by_step(*values):
    return xr.DataArray(list(values), coords=[STEP])


@functools.cache
def supply(lag=0, sign=">=", most=20, sense="min", distribution=None):
    """Demand in [6, 12] is met at the prices 1, 2 and 3."""
    m = hw.Model()
    demand = m.add_uncertain(distribution or hw.Bounded(6, 12), coords=[STEP], name="demand")
    output = m.add_variables(0, most, coords=[STEP], name="output", observes=hw.past(demand, "step", lag=lag))
    m.add_constraints(output - demand, sign, 0, name="balance")
    m.add_objective((1 if sense == "min" else -1) * (by_step(1, 2, 3) * output).sum(), sense=sense)
    return m


@functools.cache
def reservoir(wettest, spill_lag=None, state=True):
    """A reservoir of 10 that starts empty, with a turbine of 3."""
    m = hw.Model()
    inflow = m.add_uncertain(hw.Bounded(0, wettest), coords=[STEP], name="inflow")
    sees = [] if spill_lag is None else hw.past(inflow, "step", lag=spill_lag)
    turbine = m.add_variables(0, 3, coords=[STEP], name="turbine", observes=hw.past(inflow, "step"))
    spill = m.add_variables(0, coords=[STEP], name="spill", observes=sees)
    if state:
        level = m.add_variables(0, 10, coords=[STEP], name="level", observes=hw.past(inflow, "step", lag=0))
        m.add_constraints(level - level.shift(step=1).fillna(0) + turbine + spill - inflow == 0, name="water")
    else:
        level = (inflow - turbine - spill).cumsum("step")
        m.add_constraints(level >= 0, name="empty")
        m.add_constraints(level <= 10, name="full")
    m.add_objective(spill.sum() - turbine.sum())
    return m


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize(("lag", "at_mean"), [(0, 54), (1, 72)])
def test_ties_in_the_worst_case_are_broken_by_the_cost_at_the_mean(lag, at_mean, sense):
    plan, sign = hw.solve(supply(lag, sense=sense), hw.Robust(recourse="affine")), 1 if sense == "min" else -1
    assert (sign * plan.objective, sign * plan.facts["cost_at_mean"]) == pytest.approx((72, at_mean))
    assert sign * plan.prices["balance"].values == pytest.approx([1, 2, 3])
    assert plan.guarantee == "conservative"


@pytest.mark.parametrize("weight", [1e-3, 100])
def test_one_weighted_solve_gives_the_same_as_two(weight, monkeypatch):
    model, method = random_model(3, varies="sides links"), hw.Robust(hw.Budget(1.5), recourse="affine")
    twice = hw.solve(model, method)
    monkeypatch.setattr(tuning, "INTERIOR_POINT_FROM_SLOPES", 1)
    monkeypatch.setattr(pareto, "_MEAN_WEIGHT", weight)
    once = hw.solve(model, method)
    assert (once.objective, once.facts["cost_at_mean"]) == pytest.approx((twice.objective, twice.facts["cost_at_mean"]))


def test_a_rule_is_labelled_saved_and_followed_up_to_its_bounds(tmp_path):
    hw.solve(supply(most=13), hw.Robust({"demand": hw.Box()}, recourse="affine")).save(tmp_path / "plan")
    plan = hw.load(tmp_path / "plan")
    rule = plan.policy("output")
    assert rule.slope_demand.dims == ("step", "demand_step")
    assert rule.slope_demand.values == pytest.approx(np.eye(3))
    assert rule.intercept.values == pytest.approx(0, abs=1e-9)
    assert plan.tables["worst demand"].values == pytest.approx([12, 12, 12])
    assert method_from(plan.method) == hw.Robust({"demand": hw.Box()}, recourse="affine")
    out_of_sample = xr.DataArray([[7, 8, 9], [7, 8, 14]], coords=[pd.RangeIndex(2, name="scenario"), STEP])
    evaluation = plan.evaluate({"demand": hw.Scenarios(out_of_sample)}, violation_cost=100)
    assert (evaluation.reliability, evaluation.mean) == pytest.approx((0.5, (50 + 62 + 100) / 2))


@pytest.mark.parametrize("recourse", ["static", "affine"])
def test_a_stock_that_an_equality_fixes_is_the_same_as_a_running_sum(recourse):
    plans = [hw.solve(reservoir(3, state=state), hw.Robust(recourse=recourse)) for state in (True, False)]
    assert plans[0].objective == pytest.approx(plans[1].objective)
    assert plans[0].facts["cost_at_mean"] == pytest.approx(plans[1].facts["cost_at_mean"])
    assert plans[0].evaluate(samples=50).reliability == 1
    if recourse == "static":
        assert plans[0].policy("level").slope_inflow.values == pytest.approx(np.tril(np.ones((3, 3))))
        assert not plans[0].policy("turbine").slope_inflow.any()


@pytest.mark.parametrize(
    ("wettest", "spill_lag", "status"),
    [(7, None, "infeasible"), (7, 1, "optimal"), (12, 1, "infeasible"), (12, 0, "optimal")],
)
def test_large_inflows_need_a_spill_that_observes_them(wettest, spill_lag, status, monkeypatch):
    monkeypatch.setattr(diagnosis, "_BISECTIONS", 1)
    assert hw.solve(reservoir(wettest, spill_lag), hw.Robust(recourse="affine")).status == status


@pytest.mark.parametrize("state", [True, False])
def test_an_infeasible_plan_names_constraints_outcome_and_the_largest_scale(state):
    why = hw.solve(reservoir(4, state=state), hw.Robust(hw.Box(1.25), recourse="static")).diagnosis
    assert why.largest == pytest.approx(10 / 12, abs=2e-3)
    assert "inflow[step=2] ranges from -0.5 to 4.5" in why.parameters
    wanted = {"level[step=2] <= 10", "level[step=2] >= 0"} if state else {"empty[step=2]", "full[step=2]"}
    assert wanted <= {*why.rows, *why.bounds}
    assert hw.solve(reservoir(4, state=state), hw.Robust(hw.Box(why.largest), recourse="static")).status == "optimal"


@pytest.mark.parametrize(("sets", "largest"), [(hw.Budget(2), 1 / 3), (hw.Polytope(), 1 / 3)])
def test_exact_recourse_is_diagnosed_too(sets, largest):
    why = hw.solve(supply(most=10), hw.Robust(sets, recourse="exact")).diagnosis
    assert why.largest == pytest.approx(largest, abs=3e-3)
    assert why.rows[0].startswith("balance")
    assert why.parameters[0].endswith("= 12")


def test_an_infeasible_nominal_problem_is_reported():
    why = hw.solve(supply(most=8), hw.Robust(recourse="affine")).diagnosis
    assert ("Even the mean" in why.message, why.largest) == (True, None)


def test_an_equality_with_nothing_to_absorb_it_is_named():
    with pytest.raises(hw.InputError, match=r"balance\[step=0\] is an equality that demand\[step=0\] moves.*observe"):
        hw.solve(supply(lag=1, sign="=="), hw.Robust())
    m = supply.__wrapped__()
    other = m.add_variables(0, coords=[STEP], name="other", observes=m.variables["demand"])
    m.add_constraints(other + m.variables["output"] - 2 * m.variables["demand"] == 0, name="pair")
    assert hw.solve(m, hw.Robust(recourse="static")).policy("other").slope_demand.values == pytest.approx(2 * np.eye(3))


def test_an_equality_need_only_hold_on_a_flat_set():
    m = hw.Model()
    shares = m.add_uncertain(hw.Bounded(0, 1, mean=1 / 3), coords=[STEP], name="shares")
    m.add_support(shares.sum() == 1)
    x = m.add_variables(coords=[STEP], name="x")
    m.add_constraints((shares * x).sum(), "==", 5, name="blend")
    m.add_constraints(x.sum() - shares.sum() == 14, name="total")
    m.add_objective((by_step(1, 2, 3) * x).sum())
    assert hw.solve(m, hw.Robust(hw.Polytope()))["x"].values == pytest.approx([5, 5, 5])


@pytest.mark.parametrize(("sign", "penalty", "objective"), [(">=", 10, 11), ("==", 10, 11), (">=", 0.5, 1)])
def test_a_penalty_prices_the_worst_violation(sign, penalty, objective):
    m = hw.Model()
    need = m.add_uncertain(hw.Bounded(0, 2), name="need")
    u = m.add_variables(0, 1, name="u")
    m.add_constraints(u - need, sign, 0, name="cover")
    m.add_objective(1 * u)
    plan = hw.solve(m, hw.Robust(penalty=penalty))
    assert (plan.objective, plan.facts["violation"]) == pytest.approx((objective, 2 - float(plan["u"])))


def test_the_example_of_guigues_gains_from_adapting():
    m = hw.Model()
    p = m.add_uncertain(hw.Bounded(-1, 1), name="p")
    u, v = m.add_variables(-1, name="u"), m.add_variables(name="v", observes=p)
    m.add_constraints(p * u - u - v, ">=", -1, name="above")
    m.add_constraints(p * u - v, "<=", -1, name="below")
    m.add_objective(1 * u)
    objectives = [
        hw.solve(m, hw.Robust(recourse=recourse)).objective for recourse in ("static", "affine", "exact", None)
    ]
    assert objectives == pytest.approx([0, -1, -1, -1], abs=1e-8)


@pytest.mark.filterwarnings("ignore::hedgewatt.HedgewattWarning")
@pytest.mark.parametrize(
    ("options", "guarantee"),
    [
        ({"complete": False}, "exact"),
        ({"integers": "today", "apart": True, "scenarios": 3}, "exact"),
        ({"varies": "sides matrix costs"}, "optimistic"),
        ({"integers": "later"}, "optimistic"),
    ],
)
def test_ccg_over_a_hull_agrees_with_the_extensive_form(options, guarantee, monkeypatch):
    model, method = random_model(4, **options), hw.Robust(hw.Hull(), recourse="exact")
    plan = hw.solve(model, method, gap=1e-7)
    monkeypatch.setattr(tuning, "CCG_FEW_SCENARIOS", 10**6)
    extensive = hw.solve(model, method, gap=1e-7)
    assert (plan.algorithm, extensive.algorithm, plan.guarantee) == ("column-and-constraint", "extensive", guarantee)
    assert plan.objective == pytest.approx(extensive.objective, rel=1e-6)
    assert plan.evaluate().worst == pytest.approx(plan.objective, rel=1e-6)


def test_a_fan_is_anticipative_so_the_default_is_an_affine_rule():
    paths = np.random.default_rng(0).uniform(6, 12, (8, 3))
    model = supply(
        lag=1, distribution=hw.Scenarios(xr.DataArray(paths, coords=[pd.RangeIndex(8, name="scenario"), STEP]))
    )
    with pytest.warns(hw.HedgewattWarning, match="see the future"):
        bound = hw.solve(model, hw.Robust(hw.Hull(), recourse="exact"))
    assert bound.guarantee == "optimistic"
    assert bound.objective == pytest.approx(paths[:, 0].max() + (paths[:, 1:] @ [2, 3]).max())
    assert hw.solve(model, hw.Robust(hw.Hull())).algorithm == "affine-counterpart"


def test_a_ray_that_only_an_extreme_outcome_closes():
    m = hw.Model()
    price = m.add_uncertain(hw.Bounded(-3, 1), name="price")
    x, y = m.add_variables(0, name="x"), m.add_variables(0, name="y", observes=price)
    m.add_constraints(y - price >= 1, name="cover")
    m.add_objective(price * x + y)
    assert hw.solve(m, hw.Robust(recourse="exact")).objective == pytest.approx(2)


def test_a_search_that_is_stopped_keeps_its_best_plan(monkeypatch):
    model, stop, search = random_model(1), threading.Event(), ccg.Adversary.search

    def once(*arguments):
        search(*arguments)
        stop.set()

    method = hw.Robust(recourse="exact")
    best = model._program.sign * hw.solve(model, method).objective
    monkeypatch.setattr(ccg.Adversary, "search", once)
    plan = method._prepare(model._program, Settings()).solve(Limits(stop=stop))
    assert plan.status == "feasible"
    assert model._program.sign * plan.bound <= best <= model._program.sign * plan.objective


@pytest.mark.parametrize(
    ("distribution", "options", "message"),
    [
        (hw.Normal(9, std=1), {}, r"demand\[step=0\] lacks a lower or an upper limit, which a box"),
        (hw.Normal(9, std=1), {"set": hw.Polytope()}, "has no lower limit in the set"),
        (None, {"set": hw.Hull()}, "A hull needs scenarios"),
        (None, {"set": hw.Ellipsoid(1)}, "has no covariance"),
        (None, {"set": {"demnad": hw.Box()}}, 'Did you mean "demand"'),
        (None, {"set": {}}, "set has nothing for demand"),
        (None, {"set": hw.Box}, "with the brackets"),
        (None, {"recourse": "exact"}, "more than two stages"),
        (hw.Normal(9, std=1), {"set": hw.Ellipsoid(1), "recourse": "exact"}, "no vertices"),
        (None, {"recourse": "exact", "penalty": 1}, "penalty needs"),
    ],
)
def test_refusals(distribution, options, message):
    with pytest.raises(hw.InputError, match=message):
        hw.solve(supply(lag=1, distribution=distribution), hw.Robust(**options))


@pytest.mark.parametrize("sets", [hw.Box(0), hw.Budget(0), hw.Hull(0), hw.Ellipsoid(0)])
def test_a_set_of_no_size_is_the_mean(sets):
    model = random_model(2, varies="sides links matrix costs")
    plan = hw.solve(model, hw.Robust(sets))
    assert (plan.objective, plan.guarantee) == (pytest.approx(hw.solve(model, hw.Deterministic()).objective), "exact")


def test_rules_as_a_program_are_the_same_problem_and_can_minimise_the_expected_cost():
    program = compile_model(reservoir(7, spill_lag=1))
    rules = decision_rules_of(program)
    flat = hw.solve(FileModel(rules.as_program()), hw.Robust())
    assert flat.objective == pytest.approx(hw.solve(FileModel(program), hw.Robust(recourse="affine")).objective)
    outcomes = np.random.default_rng(0).uniform(0, 7, (5, 3))
    decisions = rules.policy(flat._require_decisions().now).at(outcomes)
    assert program.activity(decisions, outcomes) == pytest.approx(0, abs=1e-8)
    assert solve_counterpart(
        expected_cost_counterpart(compile_model(supply())), Settings(), Limits()
    ).objective == pytest.approx(54)


def test_a_static_plan_is_the_fallback_when_no_rule_is_found_in_time(monkeypatch):
    monkeypatch.setattr(Limits, "for_search", lambda limits: limits.within(-1))
    with pytest.warns(hw.HedgewattWarning, match="the best static one"):
        plan = hw.solve(reservoir(3, spill_lag=0), hw.Robust(recourse="affine"))
    assert (plan.status, plan.bound) == ("feasible", None)
    assert plan.objective == pytest.approx(hw.solve(reservoir(3, spill_lag=0), hw.Robust(recourse="static")).objective)


def test_a_tree_says_that_it_leaves_out_the_mixtures():
    paths = [[7, 6, 6], [7, 6, 9], [7, 12, 8], [7, 12, 10]]
    model = supply(
        distribution=hw.Scenarios(xr.DataArray(paths, coords=[pd.RangeIndex(4, name="scenario"), STEP])), lag=1
    )
    with pytest.warns(hw.HedgewattWarning, match="none for their mixtures"):
        assert hw.solve(model, hw.Robust(hw.Hull())).objective == pytest.approx(7 + 24 + 30)
