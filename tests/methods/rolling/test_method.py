import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from production_mix import tables, uncertain
from scipy.optimize import linprog
from small_models import newsvendor

import hedgewatt as hw
from hedgewatt.energy import production_planning
from hedgewatt.evaluation.policies.runners import runner_for
from hedgewatt.methods.catalogue import method_from
from hedgewatt.solvers.settings import Settings

WEEK = pd.RangeIndex(4, name="week")
PRICE = np.array([1.0, 1.5, 3.0, 4.0])
SO_FAR = np.tril(np.ones((4, 4)))


def paths(values):
    return xr.DataArray(np.array(values, dtype=float), [pd.RangeIndex(len(values), name="scenario"), WEEK])


def store(distribution, lag=1, sense="min", integer=False, price=None):
    """Buy ahead of demand, at most 14 a week. Each week a unit in store costs 0.3, and a unit owed costs 6."""
    m = hw.Model()
    demand = m.add_uncertain(distribution, [WEEK], name="demand")
    price = None if price is None else m.add_uncertain(price, [WEEK], name="price")
    seen, so_far = ([hw.past(p, "week", by) for p in (demand, price) if p is not None] for by in (lag, 0))
    buy = m.add_variables(0, 14, [WEEK], name="buy", observes=seen, integer=integer)
    fee = m.add_variables(0, coords=[WEEK], name="fee", observes=so_far, auxiliary=True)
    stock = (buy - demand).cumsum("week")
    m.add_constraints(fee - 0.3 * stock >= 0, name="held")
    m.add_constraints(fee + 6 * stock >= 0, name="owed")
    cost = ((xr.DataArray(PRICE, [WEEK]) if price is None else price) * buy).sum() + fee.sum()
    m.add_objective(cost if sense == "min" else -cost, sense=sense)
    return m


def by_hand(path, lag):
    """Certainty-equivalent control of the store, where demand is 10 plus an AR(1) process with coefficient 0.8."""
    bought = []
    for week in range(4):
        known = max(week + 1 - lag, 0)
        surprise = path[known - 1] - 10 if known else 0
        forecast = np.append(path[:known], 10 + surprise * 0.8 ** np.arange(1, 5 - known))
        rows = np.block([[0.3 * SO_FAR, -np.eye(4)], [-6 * SO_FAR, -np.eye(4)]])
        limits = np.append(0.3 * SO_FAR @ forecast, -6 * SO_FAR @ forecast)
        bounds = [(x, x) for x in bought] + [(0, 14)] * (4 - week) + [(0, None)] * 4
        bought.append(linprog(np.append(PRICE, np.ones(4)), rows, limits, bounds=bounds).x[week])
    stock = SO_FAR @ (bought - path)
    return PRICE @ bought + np.maximum(0.3 * stock, -6 * stock).sum()


@pytest.mark.parametrize(("lag", "sense"), [(0, "min"), (1, "max"), (2, "min")])
def test_rolling_the_mean_is_certainty_equivalent_control(lag, sense):
    model = store(hw.Autoregressive(10, [0.8], 4, "week"), lag, sense)
    unseen = np.random.default_rng(1).uniform(5, 15, (5, 4))
    plan = hw.solve(model, hw.Rolling(hw.Deterministic()))
    evaluation = plan.evaluate({"demand": hw.Scenarios(paths(unseen))})
    assert (plan.guarantee, evaluation.recourse) == ("heuristic", "replanned")
    sign = 1 if sense == "min" else -1
    assert sign * evaluation.costs.values == pytest.approx([by_hand(path, lag) for path in unseen])


@pytest.mark.parametrize("integer", [False, True])
def test_rolling_over_a_tree_reaches_its_optimum(integer):
    """A plan for the mean cost has no cause to change its mind, if what was seen narrows the tree."""
    moves = np.array(list(itertools.product([-2.5, 2.0], repeat=4)))
    weights = np.where(moves > 0, 0.3, 0.7).prod(axis=1)
    demand, price = paths(10 + moves.cumsum(axis=1)), paths(PRICE + 0.2 * moves)
    model = store(hw.Scenarios(demand, weights), integer=integer, price=hw.Scenarios(price, weights))
    plan = hw.solve(model, hw.Rolling(hw.Stochastic()), gap=0)
    assert plan.evaluate(gap=0).mean == pytest.approx(hw.solve(model, hw.Stochastic(), gap=0).objective)


def test_rolling_over_a_fan_is_not_anticipative():
    """Its own paths cost the same as paths that differ from them by a hair, which match no scenario."""
    fan = np.random.default_rng(2).uniform(5, 15, (5, 4))
    plan = hw.solve(store(hw.Scenarios(paths(fan))), hw.Rolling(hw.Deterministic()))
    nearly = plan.evaluate({"demand": hw.Scenarios(paths(fan + 1e-5))})
    assert plan.evaluate().costs.values == pytest.approx(nearly.costs.values, abs=1e-2)


def test_a_fan_is_known_by_all_that_is_recalled():
    """One week of these paths never tells them apart, but the weeks so far do."""
    m = hw.Model()
    demand = m.add_uncertain(
        hw.Scenarios(paths([[0, 0, 1, 1], [0, 1, 0, 0], [1, 0, 0, 1], [1, 1, 1, 0]])), name="demand"
    )
    made = m.add_variables(0, coords=[WEEK], name="made", observes=hw.past(demand, "week", window=1))
    m.add_constraints(made - demand >= 0, name="balance")
    m.add_objective(made.sum())
    assert hw.solve(m, hw.Rolling(hw.Stochastic())).evaluate().mean == pytest.approx(4)


@pytest.mark.filterwarnings("ignore:In some steps")  # planning for the mean inflow overdraws a reservoir
@pytest.mark.parametrize("keys", [{"lag": 0}, {"lag": 1, "window": 1}, {"lag": 2}, {"adapts_to": "everything"}])
def test_a_later_outcome_changes_no_earlier_decision(keys):
    model = production_planning(**tables(), **uncertain(4), shortage_cost=200, **keys)
    plan = hw.solve(model, hw.Rolling(hw.Deterministic()))
    program, lag = plan._program, keys.get("lag", 1)
    outcomes = np.tile(program.knowledge.mean, (2, 1))
    for block in program.parameters:
        outcomes[1, block.span] *= np.where(np.nonzero(block.active)[0] >= 1, 0.8, 1)  # from period 2 on
    runner = pickle.loads(pickle.dumps(runner_for(plan, outcomes, Settings())))
    decisions = np.vstack([runner.simulate(outcome[None], None)[0] for outcome in outcomes])
    changed = np.zeros(4, dtype=bool)
    for name in ("thermal", "hydro", "contracted"):
        values = program.columns[name].labelled(np.diff(decisions[:, program.columns[name].span], axis=0)[0])
        changed |= (abs(values) > 1e-9).values.any(axis=1)
    assert not changed[: 1 + lag].any()
    assert changed[1 + lag :].any()


def test_reservoirs_are_planned_together():
    plan = hw.solve(production_planning(**tables(), **uncertain(3)), hw.Rolling(hw.Deterministic()))
    assert plan.policy("hydro").step.values.tolist() == [[0, 0], [2, 2], [4, 4], [6, 6]]
    assert plan.policy("thermal").entries_seen.values[:, 0].tolist() == [0, 3, 6, 9]


def test_a_saved_plan_rolls_as_before(tmp_path):
    method = hw.Rolling(hw.Stochastic(hw.CVaR(tail=0.5, weight=0.5), samples=6), along="week")
    with pytest.warns(hw.HedgewattWarning, match="see the future"):
        plan = hw.solve(store(hw.Normal(10, std=2, correlation=0.5)), method)
    plan.save(tmp_path / "plan")
    loaded = hw.load(tmp_path / "plan")
    assert loaded.guarantee == "optimistic"
    assert method_from(loaded.method) == method
    assert loaded.evaluate(samples=4).costs.values == pytest.approx(plan.evaluate(samples=4).costs.values)


def test_a_step_without_a_plan_is_warned_of():
    m = hw.Model()
    demand = m.add_uncertain(hw.Bounded(0, 2), [WEEK], name="demand")
    made = m.add_variables(0, 3, [WEEK], name="made", observes=hw.past(demand, "week", 0))
    m.add_constraints(made - demand >= 0, name="balance")
    m.add_objective(made.sum())
    plan = hw.solve(m, hw.Rolling(hw.Deterministic()))
    with pytest.warns(hw.HedgewattWarning, match="found no plan for what remained"):
        evaluation = plan.evaluate({"demand": hw.Scenarios(paths([[1, 5, 2, 1]]))}, violation_cost=100)
    assert evaluation.mean == pytest.approx(1 + 3 + 2 + 1 + 2 * 100)
    assert evaluation.broken_rows.index.tolist() == ["balance[week=1]"]


def test_rolling_a_robust_plan_keeps_its_promise_and_improves_on_it():
    """Inside the box, what remains of the first plan is always still open, so no year can cost more than promised."""
    static = hw.Robust(hw.Box(), recourse="static")
    keys = tables()
    keys["reservoirs"] = keys["reservoirs"].assign(initial=[20, 15], max_level=40)
    model = production_planning(**keys, **uncertain(2), lag=0)
    found = hw.compare(model, {"static": static, "rolling": hw.Rolling(static)}, foresight=True)
    rolling = found.evaluations["rolling"]
    assert rolling.reliability == 1
    assert rolling.worst <= found.plans["rolling"].objective
    assert (rolling.costs >= found.foresight.costs - 1e-6).all()
    assert rolling.mean < found.evaluations["static"].mean


def ahead(distribution):
    """Each week's output is set a week ahead, and costs 1. Nothing is stored."""
    m = hw.Model()
    demand = m.add_uncertain(distribution, [WEEK], name="demand")
    made = m.add_variables(0, coords=[WEEK], name="made", observes=hw.past(demand, "week"))
    m.add_constraints(made - demand >= 0, name="balance")
    m.add_objective(made.sum())
    return m


@pytest.mark.parametrize("recourse", ["static", "affine"])
def test_an_ellipsoid_follows_the_process(recourse):
    """Each week makes the forecast from the week before, and two standard deviations of one innovation."""
    path = np.array([13.0, 7.0, 11.0, 9.0])
    plan = hw.solve(
        ahead(hw.Autoregressive(10, [0.8], 4, "week")), hw.Rolling(hw.Robust(hw.Ellipsoid(2), recourse=recourse))
    )
    cost = plan.evaluate({"demand": hw.Scenarios(paths([path]))}).mean
    assert cost == pytest.approx(4 * (10 + 2 * 2) + 0.8 * (path[:3] - 10).sum(), rel=1e-3)


def test_a_saved_plan_carries_its_methods_table(write):
    fan = np.random.default_rng(3).uniform(5, 15, (3, 4))
    file = write("views.csv", "scenario,calm,wild\n0,0.8,0.1\n1,0.1,0.1\n2,0.1,0.8\n")
    with pytest.warns(hw.HedgewattWarning, match="see the future"):
        plan = hw.solve(store(hw.Scenarios(paths(fan))), hw.Rolling(hw.DistributionallyRobust(hw.Mixture(file))))
    expected = plan.evaluate().costs.values
    plan.save("plan")
    write(file, "no longer a table")
    assert hw.load("plan").evaluate().costs.values == pytest.approx(expected)


def test_with_two_stages_it_is_the_recourse():
    model = newsvendor(hw.Scenarios([4, 8, 12, 16]))
    plan = hw.solve(model, hw.Rolling(hw.Stochastic()))
    assert plan.evaluate().mean == pytest.approx(16)


def test_refusals():
    with pytest.raises(hw.InputError, match="rolling method itself"):
        hw.Rolling(hw.Rolling(hw.Deterministic()))
    with pytest.raises(hw.InputError, match='Did you mean "week"'):
        hw.solve(store(hw.Bounded(5, 15)), hw.Rolling(hw.Deterministic(), along="weak"))
    with pytest.raises(hw.InputError, match="nothing to roll"):
        hw.solve(store(hw.Bounded(5, 15), lag=4), hw.Rolling(hw.Deterministic()))
    with pytest.raises(hw.InputError, match="missing key each"):
        method_from({"method": "rolling"})
    with pytest.raises(hw.InputError, match='each: unknown method "determinstic"'):
        method_from({"method": "rolling", "each": "determinstic"})
