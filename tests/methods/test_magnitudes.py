"""Numbers of very different sizes in one model, and parameters that are themselves very small or large."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from random_programs import random_model
from unit_models import MONTH, over

import hedgewatt as hw
from hedgewatt.program.program import FileModel
from hedgewatt.report.decisions import differences
from hedgewatt.report.wording import overview

pytestmark = pytest.mark.filterwarnings("ignore::hedgewatt.errors.HedgewattWarning")


def newsvendor(demands, price=1.0, quantity=1.0, penalty=0.0):
    """For demands of 60, 100 and 150 it is best to build 100, at a expected cost of 4000."""
    m = hw.Model()
    demand = m.add_uncertain(demands, name="demand")
    capacity = m.add_variables(0, name="capacity")
    bought = m.add_variables(0, name="bought", observes=demand)
    lost = m.add_variables(0, np.inf if penalty else 0, name="lost", observes=demand)
    m.add_constraints(capacity + bought + lost - quantity * demand >= 0, name="balance")
    m.add_objective(price * (30 * capacity + 60 * bought) + penalty * lost)
    return m


@pytest.mark.parametrize("algorithm", ["extensive", "l-shaped"])
def test_small_costs_beside_a_huge_penalty_are_not_taken_for_rounding(algorithm):
    plan = hw.solve(newsvendor(hw.Scenarios([60, 100, 150]), 1e-5, penalty=1e9), hw.Stochastic(algorithm=algorithm))
    assert plan.objective == pytest.approx(4000e-5, rel=1e-4)


@pytest.mark.parametrize(("weight", "size"), [(1, 1e6), (1e-9, 1e6), (1e9, 1e-6), (1, 1e-6)])
def test_a_square_with_no_constraint(weight, size):
    m = hw.Model()
    target = m.add_uncertain(hw.Scenarios([size, 3 * size]), name="target")
    x = m.add_variables(name="x")
    m.add_objective(weight * (x * x - 2 * target * x))
    plan = hw.solve(m, hw.Stochastic())
    assert plan.status == "optimal"
    assert plan.objective / weight / size**2 == pytest.approx(-4, rel=1e-5)


def test_affine_rules_that_cost_more_than_the_solver_saw_are_not_called_optimal():
    """It is best to build and run 150, at 40 each."""
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios([60, 100, 150]), name="demand")
    capacity = m.add_variables(0, name="capacity")
    output, lost = (m.add_variables(0, name=name, observes=demand) for name in ("output", "lost"))
    bought = m.add_variables(0, 60, name="bought", observes=demand)
    flow = m.add_variables(name="flow", observes=demand)
    m.add_constraints(output + flow + lost - demand >= 0, name="balance")
    m.add_constraints(output <= capacity, name="limit")
    m.add_constraints(flow - bought == 0, name="line")
    m.add_objective(1e-5 * (30 * capacity + 10 * output + 70 * bought) + 1e9 * lost)
    plan = hw.solve(m, hw.Robust(hw.Box(), recourse="affine"))
    assert plan.status == ("optimal" if plan.objective == pytest.approx(6000e-5, rel=1e-3) else "feasible")


@pytest.mark.parametrize("method", [hw.Robust(hw.Hull(), recourse="exact"), hw.DistributionallyRobust(hw.Moments(1))])
@pytest.mark.parametrize(("penalty", "warned"), [(1e4, False), (1e9, True)])
def test_a_worst_case_warns_of_costs_that_are_too_far_apart(method, penalty, warned):
    plan = hw.solve(newsvendor(hw.Scenarios([60, 100, 150]), 1e-4, penalty=penalty), method)
    assert any("too far apart" in warning for warning in plan.warnings) == warned


def shared_inflow(unit, sense):
    m = hw.Model()
    inflow = m.add_uncertain(hw.Bounded(unit, 7 * unit, mean=over([4, 5, 3], MONTH) * unit), name="inflow")
    m.add_support(inflow.sum() <= 12 * unit if sense == "<=" else inflow.sum() == 12 * unit)
    bought = m.add_variables(0, coords=[MONTH], name="bought", observes=hw.past(inflow, "month", lag=0))
    m.add_constraints(bought + inflow * (1 / unit) >= 6, name="balance")
    m.add_objective(bought.sum())
    return m


@pytest.mark.parametrize("sense", ["<=", "=="])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_draws_keep_to_the_support_in_any_unit(sense, unit):
    plain, other = (shared_inflow(u, sense) for u in (1, unit))
    drawn = [hw.solve(m, hw.Deterministic())._program.knowledge.for_planning(40, 0) for m in (plain, other)]
    assert (drawn[1].values.sum(axis=1) / unit <= 12 + 1e-5).all()
    assert drawn[1].values / unit == pytest.approx(drawn[0].values, rel=1e-4)


def test_reduction_keeps_the_same_scenarios_in_any_unit():
    def kept(unit):
        m = newsvendor(hw.Normal(100 * unit, std=20 * unit), quantity=1 / unit)
        return list(hw.solve(m, hw.Stochastic(samples=30, reduce=12)).probabilities["scenario"].values)

    assert kept(1) == kept(1e-9) == kept(1e6) == kept(1e9)


@pytest.mark.parametrize("bound", [1e10, 1e12])
def test_sddp_with_bounds_that_stand_for_none(bound):
    program = random_model(36, varies="sides", complete=True, bounded=False, integers="", scenarios=6)._program
    loose = replace(program, lower=program.lower.clip(min=-bound), upper=program.upper.clip(max=bound))
    expected = hw.solve(FileModel(program), hw.Stochastic(algorithm="extensive"))
    plan = hw.solve(FileModel(loose), hw.Stochastic(algorithm="sddp"), workers=1)
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(expected.objective, rel=2e-4)


def test_sddp_keeps_a_far_bound_that_binds():
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios([3, 5]), name="demand")
    sold = m.add_variables(0, 1e9, name="sold")
    bought = m.add_variables(0, name="bought", observes=demand)
    m.add_constraints(bought - sold - demand >= 0, name="stock")
    m.add_objective(bought - 2 * sold)
    plan = hw.solve(m, hw.Stochastic(algorithm="sddp"))
    assert (plan.status, plan["sold"].item()) == ("optimal", pytest.approx(1e9))


@pytest.mark.parametrize("money", [1e-6, 1, 1e6])
def test_a_scenario_that_is_given_up_can_make_a_model_unbounded(money):
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios([8, 5.8, 0.9, 4.3], [0.27, 0.07, 0.62, 0.04]), name="demand")
    capacity = m.add_variables(0, 19, name="capacity")
    traded = m.add_variables(upper=11, name="traded", observes=demand)
    m.add_constraints(1.5 * traded + 0.2 * capacity - demand >= 0, name="balance")
    m.add_objective(money * (6.3 * capacity + 5.2 * traded))
    assert hw.solve(m, hw.Chance("balance", 0.7)).status == "unbounded"


@pytest.mark.parametrize(("money", "quantity"), [(1e5, 1e-3), (1e9, 1e-3), (1e-9, 1e6)])
def test_prices_and_quantities_of_a_market_find_their_own_sizes(money, quantity):
    folder = Path(hw.energy.__file__).parent / "examples" / "strategic-bidding"
    units, lines = (pd.read_csv(folder / f"{name}.csv") for name in ("units", "lines"))
    m = hw.energy.strategic_bidding(
        units=units.assign(capacity=units["capacity"] * quantity, cost=units["cost"] * money),
        lines=lines.assign(capacity=lines["capacity"] * quantity),
        periods=folder / "periods.csv",
        demand=pd.read_csv(folder / "demand.csv", index_col="period") * quantity,
        leader="Leader",
        price_cap=500 * money,
        bids="cost",
        load_factor=hw.Scenarios([0.98, 1.02]),
    )
    plan = hw.solve(m, hw.Stochastic())
    assert plan.evaluate(workers=1).mean == pytest.approx(plan.objective, rel=1e-5)


def test_a_report_keeps_the_digits_of_tiny_figures():
    m = newsvendor(hw.Scenarios([60, 100, 150]), price=1e-3, quantity=1e-9)
    comparison = hw.compare(m, {"mean": hw.Deterministic(), "stochastic": hw.Stochastic()}, workers=1)
    assert ["objective", "3.1e-09", "4e-09"] in overview(comparison)
    assert ["expected cost", "4.03333e-09", "4e-09"] in overview(comparison)
    assert ["capacity", "1.033e-07", "1e-07"] in differences(comparison)[1]
