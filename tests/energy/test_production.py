import json

import numpy as np
import pandas as pd
import pytest
from production_mix import tables, uncertain, years
from scipy.optimize import linprog
from typer.testing import CliRunner

import hedgewatt as hw
from hedgewatt.cli.commands import app
from hedgewatt.energy import production_planning
from hedgewatt.model.compile import compile_model


def one_year(seed):
    return {name: values.isel(scenario=0, drop=True) for name, values in years(1, seed).items()}


def by_hand(year, delay=None, end_level=0.0, shortage_cost=None):
    """The same mix with its levels as variables, and the end value of `high` as two layers."""
    hours, costs, bounds, names = [1, 2, 1, 2], [], [], {}

    def add(name, cost, low, high):
        names[name] = len(costs)
        costs.append(cost)
        bounds.append((low, high))

    for t, h in enumerate(hours):
        for u, (cost, low, high) in enumerate([(10, 2, 12), (50, 0, 30)]):
            share = float(year["availability"][t, u])
            add(("thermal", t, u), cost, h * share * low, h * share * high)
        for r, (low, high, power) in enumerate([(1, 14, 5), (0, 6, 3)]):
            add(("hydro", t, r), 0, 0, h * power)
            add(("spill", t, r), 0, 0, None)
            add(("level", t, r), 0, max(low, end_level * (t == 3 and r == 1)), high)
        add(("call", t), 20, 0, 2 * h)
        add(("short", t), shortage_cost or 0, 0, None if shortage_cost else 0)
    add("first layer", -60, 0, 4)
    add("second layer", -6, 0, 10)

    def row(*terms):
        values = np.zeros(len(costs))
        for name, factor in terms:
            if name in names:
                values[names[name]] += factor
        return values

    equal, equals = [row(("first layer", 1), ("second layer", 1), (("level", 3, 0), -1))], [0]
    below, limits = [row(*((("call", t), 1) for t in range(4)))], [5]
    for t in range(4):
        sources = [(kind, t, k) for kind in ("thermal", "hydro") for k in (0, 1)] + [("call", t), ("short", t)]
        below.append(row(*((name, -1) for name in sources)))
        limits.append(-float(year["demand"][t]))
        for r in (0, 1):
            terms = [((kind, t, r), 1) for kind in ("level", "hydro", "spill")] + [(("level", t - 1, r), -1)]
            if delay is not None and r == 1:
                terms += [((kind, t - delay, 0), -1) for kind in ("hydro", "spill")]
            equal.append(row(*terms))
            equals.append(float(year["inflow"][t, r]) + [10, 4][r] * (t == 0))
    return linprog(costs, below, limits, equal, equals, bounds).fun - 100


@pytest.mark.parametrize(
    ("adapts_to", "seed", "delay", "end_level", "shortage_cost"),
    [("inflow", 0, None, 0, None), ("everything", 1, 1, 5, 30), ("inflow", 2, 0, 5, 30)],
)
def test_one_year_agrees_with_a_plain_lp(adapts_to, seed, delay, end_level, shortage_cost):
    keys, year = tables(), one_year(seed)
    if delay is not None:
        keys["reservoirs"] = keys["reservoirs"].assign(downstream=["low", None], delay=[delay, 0])
    keys["reservoirs"]["end_level"] = [np.nan, end_level]
    laws = {name: hw.Scenarios(values.expand_dims(scenario=[0])) for name, values in year.items()}
    for quantities in (year, laws) if seed == 1 else (laws,):
        model = production_planning(**keys, **quantities, adapts_to=adapts_to, shortage_cost=shortage_cost)
        plan = hw.solve(model, hw.Deterministic())
        assert plan.objective == pytest.approx(by_hand(year, delay, end_level, shortage_cost))
        if adapts_to == "everything":
            assert plan._charts["Reservoir levels"].values == pytest.approx(plan["level"].values.T)
            assert plan.indicators["end_storage"] == pytest.approx(float(plan["level"][-1].sum()))
        supplied = plan._charts["Output"].values.sum(axis=0) * [1, 2, 1, 2]
        assert (supplied >= year["demand"].values - 1e-6).all()


def observed(name, **keys):
    """The entries that one column observes."""
    program = compile_model(production_planning(**tables(), **uncertain(2), **keys))
    column = [program.columns.name_of(at) for at in range(program.columns.size)].index(name)
    return {program.parameters.name_of(at) for at in np.flatnonzero(program.information.mask(program.observes[column]))}


def demand(*periods):
    return {f"demand[period={t}]" for t in periods}


def inflow(reservoir, *periods):
    return {f"inflow[period={t}, reservoir={reservoir}]" for t in periods}


@pytest.mark.parametrize(
    ("name", "keys", "expected"),
    [
        ("thermal[period=3, unit=base]", {}, demand(1, 2)),
        ("hydro[period=4, reservoir=low]", {"window": 2}, demand(2, 3) | inflow("low", 2, 3)),
        ("hydro[period=2, reservoir=low]", {"lag": 0, "adapts_to": "demand"}, demand(1, 2)),
        ("spill[period=3, reservoir=high]", {"lag": 2}, demand(1) | inflow("high", 1, 3)),
        ("contracted[period=3, contract=pause]", {"fixed_contracts": True}, set()),
        ("reservoir_value[period=4, reservoir=high]", {}, demand(1, 2, 3, 4) | inflow("high", 1, 2, 3, 4)),
        (
            "thermal[period=2, unit=base]",
            {"adapts_to": "everything"},
            demand(1)
            | inflow("low", 1)
            | inflow("high", 1)
            | {f"availability[period=1, unit={u}]" for u in ("base", "peak")},
        ),
    ],
)
def test_what_adapts_to_what(name, keys, expected):
    assert observed(name, **keys) == expected


def test_a_reservoir_missing_from_the_inflow_has_none():
    year = one_year(3)
    partial = hw.Scenarios(year["inflow"].sel(reservoir=["low"]).expand_dims(scenario=[0]))
    plan = hw.solve(production_planning(**tables(), **year | {"inflow": partial}), hw.Deterministic())
    assert plan.objective == pytest.approx(by_hand(year | {"inflow": year["inflow"] * [0, 1]}))
    assert not plan.warnings


def test_a_lone_column_that_names_no_reservoir_is_pointed_out():
    with pytest.warns(hw.HedgewattWarning, match="Every reservoir has the same inflow"):
        production_planning(**tables(), demand=10, inflow=pd.DataFrame({"period": [1, 2, 3, 4], "hihg": [1, 2, 3, 4]}))


def test_a_unit_and_a_reservoir_of_one_name_are_both_drawn():
    keys = tables() | {"thermal": tables()["thermal"].rename({"base": "low"})}
    plan = hw.solve(production_planning(**keys, demand=20), hw.Deterministic())
    assert list(plan._charts["Output"].coords[0]) == ["unit low", "peak", "high", "reservoir low", "pause"]


def test_thermal_units_alone_run_in_merit_order():
    keys = {name: tables()[name] for name in ("periods", "thermal")}
    plan = hw.solve(production_planning(**keys, demand=20), hw.Deterministic())
    assert plan.objective == pytest.approx(2 * (120 + 400) + 2 * 200)
    assert plan.indicators == pytest.approx({"thermal_energy": 80, "fuel_cost": plan.objective})


def test_the_example_runs(write):
    assert CliRunner().invoke(app, ["new", "production-planning", "."]).exit_code == 0
    assert CliRunner().invoke(app, ["check", "stages.toml"]).exit_code == 0
    summary = json.loads(CliRunner().invoke(app, ["run", "study.toml", "--only", "affine", "--json"]).stdout)
    plan = summary["plans"]["affine"]
    assert summary["foresight"]["mean"] < plan["evaluation"]["mean"] < plan["objective"]
    assert not plan["evaluation"]["in_sample"]


def curve(*points):
    return {"end_values": pd.DataFrame(points, columns=["stock", "level", "value"])}


def reservoirs(**columns):
    return {"reservoirs": tables()["reservoirs"].assign(**columns)}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (curve(("high", 0, 0), ("high", 1, 1), ("high", 2, 5)), r"row 2 \(high\), column value.*concave"),
        (curve(("high", 0, 0)), "one point makes no curve"),
        (curve(("high", 0, 0), ("high", 0, 1)), "appears twice"),
        (curve(("hihg", 0, 0), ("hihg", 1, 1)), 'Did you mean "high"'),
        ({"end_values": 3}, "columns stock, level and value"),
        (reservoirs(downstream=["low", "high"]), "circle through high, low"),
        (reservoirs(downstream=["lwo", ""]), 'no reservoir "lwo"'),
        (reservoirs(delay=[0.5, 0]), "whole number"),
        (reservoirs(initial=[20, 0]), "between min_level and max_level"),
        ({"availability": 90}, "share, from 0 to 1"),
        ({"availability": hw.Bounded(80, 100)}, "share, from 0 to 1"),
        ({"reservoirs": None, "inflow": 1}, "no reservoirs"),
        ({"adapts_to": "everything", "window": 2}, "Remove window"),
    ],
)
def test_bad_input_is_named(keys, message):
    with pytest.raises(hw.InputError, match=message):
        production_planning(**tables() | {"demand": 10} | keys)
