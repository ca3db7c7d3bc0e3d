import math

import pandas as pd
import pytest

import hedgewatt as hw


def plant(sense="min", top=100):
    """At the mean it burns 20 to make 10, at a cost of 60."""
    m, sign = hw.Model(), 1 if sense == "min" else -1
    demand = m.add_uncertain(hw.Scenarios([7.0, 10, 16], [0.5, 0.25, 0.25]), name="demand")
    efficiency = m.add_uncertain(hw.Bounded(0.4, 0.6), name="efficiency")
    price = m.add_uncertain(hw.Bounded(2.5, 3.5), name="price")
    fuel = m.add_variables(0, top, name="fuel")
    m.add_constraints(efficiency * fuel - demand, ">=", 0, name="supply")
    m.add_objective(sign * price * fuel, sense=sense)
    return m


@pytest.mark.parametrize("sense", ["min", "max"])
def test_costs_and_violations_are_those_worked_by_hand(sense):
    ranking = hw.rank(plant(sense), samples=4000)
    assert list(ranking.parameters.index) == ["demand", "efficiency", "price"]
    assert ranking.parameters.values.ravel() == pytest.approx([36, 18, 15, 10, 10, 10])
    assert ranking.entries["cost"].to_dict() == pytest.approx({"demand": 36, "efficiency": 12, "price": 10})
    assert ranking.entries["slope"]["efficiency"] == pytest.approx(-120 if sense == "min" else 120)
    supply = ranking.rows.loc["supply"]
    assert (supply["worst"], supply["share"]) == pytest.approx((16 - 0.4 * 20, 0.8))
    assert supply["probability"] == pytest.approx(0.25 + 0.25 / 2, abs=0.03)


def test_a_parameter_that_can_leave_no_plan_costs_without_limit():
    assert hw.rank(plant(top=30)).parameters["cost"].to_dict() == pytest.approx(
        {"demand": math.inf, "efficiency": 15, "price": 10}
    )


def test_a_constraint_that_is_slack_at_the_mean_still_counts():
    m = hw.Model()
    need = m.add_uncertain(hw.Bounded(0, 8), coords=[pd.Index(["a"], name="site")], name="need")
    stock = m.add_variables(5, name="stock")
    m.add_constraints(stock - need >= 0, name="cover")
    m.add_objective(2 * stock)
    ranking = hw.rank(m)
    assert (ranking.entries["cost"]["need[site=a]"], ranking.parameters["cost"]["need"]) == pytest.approx((0, 6))


def test_there_must_be_an_expected_value_solution():
    with pytest.raises(hw.InputError, match="no expected-value solution"):
        hw.rank(plant(top=5))
