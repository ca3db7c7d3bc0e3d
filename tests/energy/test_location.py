"""Facility location, against enumeration and published optima."""

import numpy as np
import pytest
from plain_ambiguity import Town

import hedgewatt as hw
from hedgewatt.study.examples import copy_example
from hedgewatt.study.preparation import base_model
from hedgewatt.study.reading import read_study


@pytest.mark.parametrize("shortage", [12, None])
def test_against_enumeration(shortage):
    town, demand = Town.random(0, 3), np.array([5.0, 9, 7])
    town.shortage = shortage
    plan = hw.solve(town.model(demand), hw.Deterministic(), gap=0)
    assert plan.objective == pytest.approx(town.best(demand[None], np.max))
    assert plan.indicators["capacity_opened"] == pytest.approx(town.capacity @ plan["opened"].values)


@pytest.mark.parametrize(("name", "optimum"), [("p2", 4060.41), ("p5", 4417.26)])
def test_the_optima_in_table_4_5_of_gourtani(public_data, name, optimum):
    numbers = np.array((public_data / "facility-location" / "diaz-fernandez" / name).read_text().split(), dtype=float)
    whole, demand, fixed, capacity = np.split(numbers[2:], [200, 220, 230])
    town = Town(fixed, capacity, whole.reshape(20, 10).T / demand, None)
    assert hw.solve(town.model(demand), hw.Deterministic(), gap=0).objective == pytest.approx(optimum, abs=0.02)


def test_a_negative_price_is_refused():
    town = Town.random(0)
    town.shortage = -1
    with pytest.raises(hw.InputError, match=r"shortage_cost\[customer=1\] is -1"):
        town.model(1)


@pytest.mark.parametrize("kind", ["facility-location", "capacity-expansion"])
def test_every_plan_of_the_bundled_example_passes_its_check(tmp_path, monkeypatch, kind):
    study = read_study(copy_example(kind, tmp_path))
    program = base_model(study).program
    monkeypatch.chdir(tmp_path)
    assert all(entry.method._prepare(program, study.settings).describe() for entry in study.plans.values())
