import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import linprog
from scipy.stats import norm

import hedgewatt as hw

RESERVOIRS = "reservoir,initial,min_volume,max_volume,water_value\nTop,40,10,60,9\nFoot,20,5,35,3\n"
TIGHT = RESERVOIRS.replace("10,60", "10,41")
MACHINES = (
    "machine,from,to,delay,max_flow,energy\n"
    "Slow,Top,Foot,2,6,0.3\nPump,Foot,Top,0,4,-0.4\nOutlet,Foot,,0,5,0.15\nIntake,,Foot,1,2,-0.1\n"
)
PRICES = np.array([10, 50, 8, 45, 60, 20.0])
TOP = pd.DataFrame({"period": range(1, 7), "Top": [3, 1, 0, 4, 2, 5.0]})


@pytest.fixture
def valley(write):
    def build(reservoirs=RESERVOIRS, machines=MACHINES, **keys):
        tables = {"reservoirs": write("reservoirs.csv", reservoirs), "machines": write("machines.csv", machines)}
        return hw.energy.hydro_valley(**tables, **{"prices": PRICES, "inflow": TOP, "step_hours": 2} | keys)

    return build


def volumes_of(flow):
    """Water moved step by step: (period, reservoir) for flows by (machine, period)."""
    slow, pump, outlet, intake = flow
    top, foot, path = 40.0, 20.0, []
    for t in range(6):
        top += 2 * (TOP["Top"][t] - slow[t] + pump[t])
        foot += 2 * ((slow[t - 2] if t >= 2 else 0) + (intake[t - 1] if t else 0) - pump[t] - outlet[t])
        path.append((top, foot))
    return np.array(path)


def best_cost(lowest=(10, 5), highest=(60, 35), values=(9, 3), last_top=None):
    idle = volumes_of(np.zeros((4, 6)))
    effects = np.array([volumes_of(unit.reshape(4, 6)) - idle for unit in np.eye(24)])
    lowest, highest = (np.broadcast_to(limit, (6, 2)).astype(float) for limit in (lowest, highest))
    if last_top is not None:
        lowest[-1, 0], highest[-1, 0] = last_top
    costs = -2 * np.outer([0.3, -0.4, 0.15, -0.1], PRICES).ravel() - effects[:, -1] @ values
    rows, room = effects.reshape(24, -1).T, np.concatenate([(highest - idle).ravel(), (idle - lowest).ravel()])
    found = linprog(costs, np.vstack([rows, -rows]), room, bounds=[(0, most) for most in np.repeat([6, 4, 5, 2], 6)])
    return found.fun - (idle[-1] - [40, 20]) @ values if found.success else np.inf


def test_it_matches_a_valley_written_step_by_step(valley):
    plan = hw.solve(valley(), hw.Deterministic())
    assert plan.objective == pytest.approx(best_cost())
    assert plan["mean_volume"].values == pytest.approx(volumes_of(plan["flow"].values))
    gain = (plan["mean_volume"].values[-1] - [40, 20]) @ [9, 3]
    assert plan.indicators["revenue"] == pytest.approx(-plan.objective - gain)
    assert plan.indicators["energy_pumped"] == pytest.approx(2 * plan["flow"].values[[1, 3]].sum(axis=1) @ [0.4, 0.1])
    assert plan.indicators["energy_pumped"] > 0


def test_limits_by_period_replace_those_of_the_reservoirs_that_they_name(valley):
    floor, ceiling = [10, 10, 45, 45, 30, 55], [25, 25, 25, 35, 35, 12]
    keys = {"min_volume": TOP.assign(Top=floor), "max_volume": TOP[["period"]].assign(Foot=ceiling)}
    expected = best_cost(np.column_stack([floor, [5] * 6]), np.column_stack([[60] * 6, ceiling]))
    assert hw.solve(valley(**keys), hw.Deterministic()).objective == pytest.approx(expected)
    assert expected > best_cost() + 1


@pytest.mark.parametrize("values", [(20, 12, 4), (4, 12, 20), (14, 2, 19), (2, 30, 1)])
def test_layers_match_trying_each_layer_for_the_last_volume(valley, values):
    edges = np.array([10, 25, 45, 60])

    def worth(volume):
        return np.clip(volume - edges[:-1], 0, np.diff(edges)) @ values

    tries = [
        best_cost(values=(value, 3), last_top=ends) - (worth(ends[0]) + value * (40 - ends[0]) - worth(40))
        for value, ends in zip(values, itertools.pairwise(edges), strict=True)
    ]
    layers = pd.DataFrame({"reservoir": "Top", "up_to": edges[:0:-1], "water_value": values[::-1]})
    plan = hw.solve(valley(layers=layers), hw.Deterministic(), gap=0)
    assert plan.objective == pytest.approx(min(tries))
    assert ("layer_reached" in plan) == (list(values) != sorted(values, reverse=True))


def test_one_layer_each_is_a_plain_water_value(valley):
    layers = pd.DataFrame({"reservoir": ["Foot", "Top"], "up_to": [1, 99], "water_value": [3, 9]})
    bare = RESERVOIRS.replace(",water_value", "").replace(",9\n", "\n").replace(",3\n", "\n")
    assert hw.solve(valley(bare, layers=layers), hw.Deterministic()).objective == pytest.approx(best_cost())


def test_uncertain_inflow_moves_the_volume_and_the_cost(valley):
    costly = TIGHT.replace(",9\n", ",90\n")
    plan = hw.solve(valley(costly, inflow=hw.Normal(TOP, std=0.5)), hw.Deterministic())
    assert plan.objective == pytest.approx(best_cost(highest=(41, 35), values=(90, 3)))
    dry = TOP.assign(Top=TOP["Top"] - [0, 0, 0, 0, 0, 1], scenario="dry")
    wet = TOP.assign(Top=TOP["Top"] + [0, 0, 0, 0, 0, 1], scenario="wet")
    assert plan["mean_volume"].values[-1, 0] == pytest.approx(41)
    with pytest.warns(hw.HedgewattWarning):
        evaluation = plan.evaluate({"inflow": hw.Scenarios(pd.concat([dry, wet]))})
    assert evaluation.reliability == pytest.approx(0.5)
    assert evaluation.mean == pytest.approx(plan.objective + 2 * 90)


def test_the_simulated_paths_follow_the_distribution_and_are_counted(valley, tmp_path):
    hw.solve(valley(TIGHT, inflow=hw.Normal(TOP, std=0.5)), hw.Deterministic()).save(tmp_path / "plan")
    plan = hw.load(tmp_path / "plan")
    chart = plan._charts["Volume of Top"]
    paths, (high, mean, low) = chart.values[:100], chart.values[100:]
    assert norm.cdf((paths - mean) / np.sqrt(np.arange(1, 7))).std() == pytest.approx(12**-0.5, rel=0.1)
    leaves = ((paths < low) | (paths > high)).any(axis=1)
    assert [name.startswith("broken") for name in chart.coords[0][:100]] == list(leaves)
    assert 30 < leaves.sum() == plan.indicators["broken_paths_in_100"]
    assert list(plan._charts["Volume of Foot"].coords[0]) == ["upper limit", "mean", "lower limit"]


def test_a_lone_column_that_names_no_reservoir_is_pointed_out(valley):
    with pytest.warns(hw.HedgewattWarning, match="Every reservoir has the same inflow"):
        valley(inflow=TOP.rename(columns={"Top": "Tip"}))


def test_dated_periods_that_differ_from_step_hours_are_pointed_out(valley):
    prices = pd.Series(PRICES, pd.date_range("2030-01-01", periods=6, freq="30min", name="period"))
    valley(prices=prices, inflow=0, step_hours=0.5)
    with pytest.warns(hw.HedgewattWarning, match="0.5 hours apart, but each counts for step_hours, 2"):
        valley(prices=prices, inflow=0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"machines": MACHINES.replace("Slow,Top", "Slow,Topp")}, r'row 2 \(Slow\), column from.*Did you mean "Top"'),
        ({"machines": MACHINES.replace("Slow,Top", "Slow,Foot")}, "must differ"),
        ({"machines": MACHINES.replace("Outlet,Foot", "Outlet,")}, "must differ"),
        ({"machines": MACHINES.replace("Foot,2,", "Foot,1.5,")}, "column delay: 1.5 will not do"),
        ({"machines": MACHINES.replace(",to,", ",into,")}, "no column to"),
        ({"reservoirs": RESERVOIRS.replace("10,60", "70,60")}, "must not be above max_volume"),
        ({"reservoirs": RESERVOIRS.replace(",9\n", ",\n")}, "give the reservoir layers"),
        ({"min_volume": 50}, r"min_volume\[period=1, reservoir=Foot\] is 50"),
        ({"prices": {1: 5, 2: 5, 4: 5}}, "period 2 is followed by 4"),
        ({"prices": xr.DataArray([5, 6, 7], {"period": [3, 2, 1]})}, "period 2 comes after 3"),
        ({"inflow": TOP[:5]}, "no row for period 6"),
        ({"inflow": TOP.assign(Fut=1)}, "Fut"),
        ({"layers": pd.DataFrame({"reservoir": "Top", "up_to": [9, 9], "water_value": 1})}, "Another layer"),
        ({"step_hours": 0}, "step_hours is 0"),
    ],
)
def test_bad_input_is_named(valley, keys, message):
    with pytest.raises(hw.InputError, match=message):
        valley(**keys)
