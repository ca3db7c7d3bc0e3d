"""Capacity expansion, on cases small enough to work out by hand."""

import pandas as pd
import pytest
from small_models import by

import hedgewatt as hw

YEARS = [2020, 2021, 2022, 2023]


def plan_for(method=None, technologies=None, **keys):
    columns = {"build_cost": [10.0], "fixed_cost": 1, "energy_cost": 0.5, "lifetime": 2, "build_time": 1}
    table = pd.DataFrame({"technology": ["gas"], **columns}) if technologies is None else technologies
    given = {"modes": pd.DataFrame({"mode": ["all"], "hours": [10]}), "demand": by("year", YEARS, [1] * 4)}
    model = hw.energy.capacity_expansion(technologies=table, shortage_cost=5, **(given | keys))
    return hw.solve(model, method or hw.Deterministic())


def test_a_plant_takes_time_to_build_and_wears_out():
    plan = plan_for()
    assert plan["capacity"].values.ravel().tolist() == [0, 1, 1, 1]
    assert plan.objective == pytest.approx(50 + 2 * 10 + 3 * (1 + 5))
    assert plan.indicators["unserved_energy"] == pytest.approx(10)


def test_discounting_and_salvage():
    """The second plant is ordered in 2022, and has half its life left at the start of 2024."""
    running, building = 50 + 6 * (1 / 1.1 + 1 / 1.1**2 + 1 / 1.1**3), 10 + 10 / 1.1**2
    assert plan_for(discount_rate=0.1).objective == pytest.approx(running + building)
    assert plan_for(discount_rate=0.1, salvage=True).objective == pytest.approx(running + building - 5 / 1.1**4)


def test_ages_count_years_and_not_steps():
    table = pd.DataFrame({"technology": ["gas"], "build_cost": 10, "energy_cost": 0, "lifetime": 10})
    plan = plan_for(technologies=table, demand=by("year", [2020, 2025, 2030, 2035], [1] * 4))
    assert plan["build"].values.ravel().tolist() == [1, 0, 1, 0]


def test_limits_on_building():
    assert plan_for(max_build=0.25)["build"].values.ravel().tolist() == [0.25, 0.25, 0.25, 0]
    grown = plan_for(existing=0.1, max_build_share=0.5)["capacity"].values.ravel()
    assert grown == pytest.approx([0.1, 0.15, 0.225, 0.2875])


def test_an_emission_cap_brings_in_the_costlier_plant():
    columns = {"build_cost": 0, "energy_cost": [1, 2], "lifetime": 9, "emissions": [1, 0]}
    plan = plan_for(technologies=pd.DataFrame({"technology": ["coal", "wind"], **columns}), emission_cap=4)
    assert (plan.objective, plan.indicators["emissions"]) == pytest.approx((4 * (4 + 2 * 6), 16))


def test_uncertain_availability_and_energy_cost():
    shares, prices = (hw.Scenarios(by("scenario", ["a", "b"], values)) for values in ([0.5, 1], [1, 3]))
    plan = plan_for(hw.Stochastic(), availability=shares, energy_cost=prices, existing=1, max_build=0)
    assert plan.objective == pytest.approx(4 * (1 + (5 + 25) / 2 + 30 / 2))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"demand": by("year", [2021, 2020], [1, 1])}, "year 2020 comes after 2021"),
        ({"demand": by("year", ["soon", "late"], [1, 1])}, "Write them as integers"),
        ({"existing": -1}, r"existing\[year=2020, technology=gas\] is -1"),
        ({"emission_cap": 1}, "no column emissions"),
        ({"availability": 35}, r"availability\[year=2020, mode=all, technology=gas\] is 35"),
        ({"availability": hw.Bounded(20, 50)}, "mean availability.* is 35. Give a share"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(hw.InputError, match=message):
        plan_for(**keys)
