"""The tight pglib-uc form against enumeration of commitments, with the rules taken in their plainest form."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from plain_lp import PlainLP, runs_are_long_enough

import hedgewatt as hw
from hedgewatt.energy import unit_commitment
from hedgewatt.formats.pglib import read_system

HOURS, SHED, SHORT = 5, 80, 35


def random_unit(rng):
    low, span, on = int(rng.integers(5, 15)), int(rng.integers(20, 40)), int(rng.integers(2))
    down = int(rng.integers(1, 3))
    points = [low, low + span // 3, low + span][:: int(rng.integers(1, 3))]
    costs = int(rng.integers(100, 700)) + np.append(0, np.cumsum(np.diff(points) * [12, 25][: len(points) - 1]))
    return {
        "must_run": int(on and rng.random() < 0.1),
        "power_output_minimum": low,
        "power_output_maximum": low + span,
        "ramp_up_limit": int(rng.integers(5, 45)),
        "ramp_down_limit": int(rng.integers(5, 45)),
        "ramp_startup_limit": low + int(rng.integers(0, 45)),
        "ramp_shutdown_limit": low + int(rng.integers(0, 45)),
        "time_up_minimum": int(rng.integers(1, 4)),
        "time_down_minimum": down,
        "power_output_t0": on * (low + int(rng.integers(0, span))),
        "unit_on_t0": on,
        "time_up_t0": on * int(rng.integers(1, 4)),
        "time_down_t0": (1 - on) * int(rng.integers(1, 4)),
        "startup": [{"lag": down + at, "cost": 30 + 70 * at} for at in (0, 1, 3)[: int(rng.integers(1, 4))]],
        "piecewise_production": [{"mw": mw, "cost": int(cost)} for mw, cost in zip(points, costs, strict=True)],
    }


def random_system(seed, units=2):
    rng = np.random.default_rng(seed)
    return {
        "time_periods": HOURS,
        "demand": rng.choice([45, 50, 90, 120], HOURS).tolist(),
        "reserves": rng.integers(0, 10, HOURS).tolist(),
        "thermal_generators": {f"T{i}": random_unit(rng) for i in range(units)},
        "renewable_generators": {
            "river": {"power_output_minimum": [2] * HOURS, "power_output_maximum": [3] * HOURS},
            "farm": {"power_output_minimum": [0] * HOURS, "power_output_maximum": rng.integers(0, 60, HOURS).tolist()},
        },
    }


def patterns(unit):
    """Each allowed commitment, with the cost of its starts."""
    before = [unit["unit_on_t0"]] * (unit["time_up_t0"] + unit["time_down_t0"])
    for on in itertools.product([0, 1], repeat=HOURS):
        if runs_are_long_enough([*before, *on], unit["time_up_minimum"], unit["time_down_minimum"]):
            runs = [(state, len(list(run))) for state, run in itertools.groupby([*before, *on])]
            rests = [length for state, length in runs[:-1] if not state]
            if all(on) or not unit["must_run"]:
                yield on, sum(max(s["cost"] for s in unit["startup"] if s["lag"] <= rest) for rest in rests)


def dispatch(system, commitment, farm):
    lp = PlainLP()
    supply, spinning = [lp.variable(SHED) for _ in range(HOURS)], [lp.variable(SHORT) for _ in range(HOURS)]
    for unit, on in zip(system["thermal_generators"].values(), commitment, strict=True):
        low, points = unit["power_output_minimum"], unit["piecewise_production"]
        was_on, before = unit["unit_on_t0"], unit["unit_on_t0"] * (unit["power_output_t0"] - low)
        held = before
        for t in range(HOURS):
            shares, reserve = [lp.variable(point["cost"]) for point in points], lp.variable(0)
            lp.equal(sum(shares), on[t])
            above = sum(share * (point["mw"] - low) for share, point in zip(shares, points, strict=True))
            lp.at_most(above + reserve, on[t] * (unit["power_output_maximum"] - low))
            lp.at_most(above + reserve - before, unit["ramp_up_limit"])
            lp.at_most(before - above, unit["ramp_down_limit"])
            if on[t] > was_on:
                lp.at_most(above + reserve, unit["ramp_startup_limit"] - low)
            if on[t] < was_on:
                lp.at_most(held, unit["ramp_shutdown_limit"] - low)
            supply[t], spinning[t] = supply[t] + above + low * on[t], spinning[t] + reserve
            was_on, before, held = on[t], above, above + reserve
    for t in range(HOURS):
        lp.equal(supply[t] + 2 + lp.variable(0, 1) + lp.variable(0, farm[t]), system["demand"][t])
        lp.at_most(system["reserves"][t], spinning[t])
    return lp.least()


def least_cost(system, farms):
    return min(
        np.mean([dispatch(system, [on for on, _ in choice], farm) for farm in farms]) + sum(cost for _, cost in choice)
        for choice in itertools.product(*map(patterns, system["thermal_generators"].values()))
    )


def model(write, system, **keys):
    return unit_commitment(
        system=write("day.json", json.dumps(system)), shed_cost=SHED, reserve_shortfall_cost=SHORT, **keys
    )


@pytest.mark.parametrize("seed", range(30))
def test_against_enumeration(write, seed):
    system = random_system(seed, units=2 if seed < 8 else 1)
    expected = least_cost(system, [system["renewable_generators"]["farm"]["power_output_maximum"]])
    assert hw.solve(model(write, system), hw.Deterministic(), gap=0).objective == pytest.approx(expected)


@pytest.mark.parametrize(("starting", "stopping"), [(25, 15), (15, 25), (20, 20)])
@pytest.mark.parametrize(
    ("demand", "before"),
    [([3, 3, 33, 3, 3], 0), ([3, 3, 3, 3, 3], 30), ([13, 3, 3, 3, 3], 30)],
    ids=["a run of one hour", "too high to stop at once", "stopping after an hour"],
)
def test_limits_around_starts_and_stops(write, starting, stopping, demand, before):
    system = random_system(0, units=1) | {"demand": demand, "reserves": [0] * HOURS}
    system["thermal_generators"]["T0"] |= {
        "must_run": 0,
        "power_output_minimum": 10,
        "power_output_maximum": 40,
        "ramp_up_limit": 99,
        "ramp_down_limit": 99,
        "ramp_startup_limit": starting,
        "ramp_shutdown_limit": stopping,
        "time_up_minimum": 1,
        "time_down_minimum": 1,
        "power_output_t0": before,
        "unit_on_t0": int(before > 0),
        "time_up_t0": int(before > 0),
        "time_down_t0": int(before == 0),
        "startup": [{"lag": 1, "cost": 5}],
        "piecewise_production": [{"mw": 10, "cost": 10}, {"mw": 22, "cost": 30}, {"mw": 40, "cost": 90}],
    }
    plan = hw.solve(model(write, system, wind={"farm": 0}), hw.Deterministic(), gap=0)
    assert (plan.objective if plan.has_decisions else np.inf) == pytest.approx(least_cost(system, [[0] * HOURS]))


@pytest.mark.parametrize("seed", range(3))
def test_commitment_comes_before_the_wind_and_dispatch_after(write, seed):
    system, farms = random_system(seed), np.random.default_rng(seed).integers(0, 70, (2, HOURS))
    table = pd.DataFrame(
        {"scenario": np.repeat([1, 2], HOURS), "hour": [*range(1, HOURS + 1)] * 2, "farm": farms.ravel()}
    )
    plan = hw.solve(model(write, system, wind=hw.Scenarios(table)), hw.Stochastic(), gap=0)
    assert plan.objective == pytest.approx(least_cost(system, farms))
    assert plan.evaluate().mean == pytest.approx(plan.objective)
    assert (plan["on"].dims, plan["output"].dims) == (("unit", "hour"), ("scenario", "unit", "hour"))


def test_a_shorter_horizon_is_the_start_of_the_file(write):
    system = random_system(0)
    limits = {
        name: {field: values[:3] for field, values in unit.items()}
        for name, unit in system["renewable_generators"].items()
    }
    cut = {
        "time_periods": 3,
        "demand": system["demand"][:3],
        "reserves": system["reserves"][:3],
        "renewable_generators": limits,
    }
    short, whole = (
        hw.solve(m, hw.Deterministic(), gap=0) for m in (model(write, system, hours=3), model(write, system | cut))
    )
    assert short.objective == pytest.approx(whole.objective)


def test_demand_below_the_least_output_is_a_surplus(write):
    system = random_system(0, units=1)
    system["thermal_generators"]["T0"] |= {"must_run": 1, "unit_on_t0": 1, "power_output_t0": 20}
    plan = hw.solve(model(write, system, demand=hw.Scenarios([[0] * HOURS, [50] * HOURS])), hw.Stochastic())
    assert plan.evaluate().shortfalls["surplus"].probability == 0.5


def test_wind_that_names_no_renewable_is_pointed_out(write):
    system = random_system(0)
    system["renewable_generators"]["river"]["power_output_minimum"] = [0] * HOURS
    with pytest.warns(hw.HedgewattWarning, match="Every renewable has the same wind"):
        model(write, system, wind={hour: 3 * hour for hour in range(1, HOURS + 1)})


def test_uncertainty_needs_a_price_on_shedding(write):
    with pytest.raises(hw.InputError, match="Add the key shed_cost"):
        unit_commitment(system=write("day.json", json.dumps(random_system(0))), demand=hw.Normal(50, std=1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ramp_up_limit": "fast"}, r"day.json, thermal_generators.T0.ramp_up_limit is 'fast'"),
        ({"ramp_up_limit": float("nan")}, "ramp_up_limit is nan"),
        ({"power_output_minimum": 999}, "T0: power_output_minimum should not be above"),
        ({"startup": [{"lag": 1}]}, r"startup\[0\].cost: this field is missing"),
        ({"startup": [{"lag": 1, "cost": 9}, {"lag": 2, "cost": 1}]}, "costs that do not fall"),
        (
            {
                "power_output_minimum": 0,
                "power_output_maximum": 99,
                "piecewise_production": [{"mw": mw, "cost": cost} for mw, cost in [(0, 0), (50, 90), (99, 100)]],
            },
            "convex, and is not at 50",
        ),
    ],
)
def test_faults_in_the_file(write, change, message):
    system = random_system(0)
    system["thermal_generators"]["T0"] |= change
    with pytest.raises(hw.InputError, match=message):
        model(write, system)


@pytest.mark.parametrize(
    ("text", "message"), [('{"demand": [1,\n}', "line 2"), ('{"a": 1, "a": 2}', '"a" appears twice')]
)
def test_faults_in_the_json(write, text, message):
    with pytest.raises(hw.InputError, match=message):
        unit_commitment(system=write("day.json", text))


def test_every_published_file_is_read(public_data):
    sizes = {len(read_system(file).thermal_generators) for file in (public_data / "pglib-uc").glob("*/*.json")}
    assert sizes == {73, 610, 934}
