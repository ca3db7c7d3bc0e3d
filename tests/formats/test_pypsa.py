"""Against PyPSA itself: the model that it builds for an outcome, and what it solves that to."""

import functools
import urllib.request

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import hedgewatt as hw
from hedgewatt.cli.commands import app
from hedgewatt.formats.pypsa.networks import calling_pypsa

try:
    with calling_pypsa() as pypsa:
        HOURS = pd.date_range("2030-01-01", periods=4, freq="h", name="snapshot")
except hw.InputError:
    pytest.skip("PyPSA is not installed", allow_module_level=True)

SCENARIOS = pd.Index(["calm", "windy"], name="scenario")


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    asked = []
    monkeypatch.setattr(urllib.request, "urlopen", lambda *arguments, **_: asked.append(arguments))
    with calling_pypsa():
        yield
    assert not asked


def small(storage=False):
    return _small(storage).copy()


@functools.cache
def _small(storage):
    network = pypsa.Network()
    network.set_snapshots(HOURS)
    network.snapshot_weightings.loc[:, :] = np.array([1.0, 2, 3, 2])[:, None]
    network.add("Carrier", ["AC", "wind", "gas"])
    network.add("Bus", "town")
    network.add("Load", "homes", bus="town", p_set=[50.0, 60, 80, 40])
    network.add("Generator", "wind", bus="town", carrier="wind", p_nom=10, p_nom_extendable=True, capital_cost=60)
    network.generators_t.p_max_pu["wind"] = [0.0, 0.5, 0.0, 0.9]
    network.add("Generator", "gas", bus="town", carrier="gas", p_nom=200, marginal_cost=40)
    if storage:
        network.add("Load", ["mill", "shop"], bus="town", p_set=[7.0, 3.0])
        network.add("StorageUnit", "dam", bus="town", carrier="AC", p_nom=10, max_hours=2, efficiency_dispatch=0.9)
    return network


def over_time(**tables):
    values = np.stack(list(tables.values()), axis=-1)
    return xr.DataArray(values, coords=[SCENARIOS, HOURS, pd.Index(list(tables), name="name")])


def once(**values):
    return xr.DataArray(np.array([*values.values()]).T, coords=[SCENARIOS, pd.Index(list(values), name="name")])


def with_scenarios(network, tables):
    network.set_scenarios({"calm": 0.3, "windy": 0.7})
    for name, table in tables.items():
        components, attribute = name.split(".")
        for scenario in SCENARIOS:
            for label in table.get_index("name"):
                values, component = table.sel(scenario=scenario, name=label).values, network.c[components]
                if values.ndim:
                    component.dynamic[attribute][scenario, label] = values
                else:
                    component.static.loc[(scenario, label), attribute] = float(values)
    return network


def optimised(network):
    assert network.optimize(include_objective_constant=True, log_to_console=False)[0] == "ok"
    return network


def declared(tables):
    return {name: hw.Scenarios(table, [0.3, 0.7]) for name, table in tables.items()}


WIND = {"generators.p_max_pu": over_time(wind=[[0.2, 0.0, 0.1, 0.3], [0.9, 0.6, 0.8, 0.0]])}
EVERYTHING = {
    "generators.p_max_pu": over_time(wind=WIND["generators.p_max_pu"][..., 0], gas=[[1, 1, 1, 0.5], [1, 0.2, 1, 1]]),
    "loads.p_set": over_time(homes=[[55, 65, 90, 45], [40, 50, 70, 30]], mill=[[0, 9, 9, 0], [5, 5, 0, 5]]),
    "storage_units.inflow": over_time(dam=[[0, 0, 3, 0], [90, 0, 0, 40]]),
    "generators.marginal_cost": once(gas=[70, 30], wind=[0, 1]),
    "generators.capital_cost": once(wind=[80, 50]),
}


def test_all_five_attributes_agree_with_pypsas_stochastic_solve_and_are_written_back():
    network = small(storage=True)
    before = network.copy()
    plan = hw.solve(hw.from_pypsa(network, declared(EVERYTHING)), hw.Stochastic(), gap=1e-9)
    theirs = optimised(with_scenarios(small(storage=True), EVERYTHING))
    assert plan.objective == pytest.approx(theirs.objective, rel=1e-9)
    assert plan["StorageUnit-spill"].sel(scenario="windy").sum() > 1

    ours = hw.to_pypsa(plan, network)
    assert (ours.objective, ours.objective_constant) == pytest.approx((theirs.objective, theirs.objective_constant))
    assert ours.generators.p_nom_opt.to_dict() == pytest.approx(theirs.generators.p_nom_opt.to_dict())
    spent = (
        ours.statistics.capex().groupby("scenario").sum() + ours.statistics.opex().groupby("scenario").sum()
    ).values
    assert spent @ [0.3, 0.7] == pytest.approx(plan.objective + ours.objective_constant, rel=1e-6)
    assert np.abs(ours.buses_t.p.values).max() < 1e-7
    assert network.equals(before)


def test_one_scenario_of_a_studys_plan_is_written_back_with_its_prices(write):
    small().export_to_netcdf(write("town.nc", ""))
    write("wind.csv", WIND["generators.p_max_pu"].to_series().unstack().to_csv())
    text = """
        model = { kind = "pypsa", network = "town.nc", groups = { supply = "Bus-nodal_balance[*01:00*]" } }
        uncertain."generators.p_max_pu" = { kind = "scenarios", values = "wind.csv" }
        plans.hedged = { method = "stochastic" }
    """
    assert CliRunner().invoke(app, ["run", write("study.toml", text), "--out", "out"]).exit_code == 0
    CliRunner().invoke(app, ["write-back", "out/hedged", "study.toml", "calm.nc", "--scenario", "calm"])
    plan, calm = hw.load("out/hedged"), pypsa.Network("calm.nc")
    assert calm.generators_t.p_max_pu["wind"].tolist() == [0.2, 0.0, 0.1, 0.3]
    assert calm.generators_t.p["gas"].values == pytest.approx(
        [50, 60, 80, 40] - calm.generators.p_nom_opt["wind"] * np.array([0.2, 0.0, 0.1, 0.3])
    )
    assert calm.buses_t.marginal_price["town"].values == pytest.approx(40)
    with pytest.raises(hw.InputError, match='no scenario "clam"'):
        hw.to_pypsa(plan, small(), scenario="clam")
    other = small()
    other.remove("Generator", "wind")
    with pytest.raises(hw.InputError, match="not made for this network"):
        hw.to_pypsa(plan, other)


def test_commitment_can_be_moved_to_the_first_stage():
    network = small()
    network.remove("Generator", "wind")
    network.add("Generator", "coal", bus="town", p_nom=100, p_min_pu=0.5, marginal_cost=10, committable=True)
    load = declared({"loads.p_set": over_time(homes=[[20] * 4, [80] * 4])})
    early = hw.solve(hw.from_pypsa(network, load, now="Generator-status"), hw.Stochastic())
    # Coal cannot run as low as 20, so it must stay off if it is committed before the load is known.
    assert early.objective == pytest.approx(8 * 40 * (0.3 * 20 + 0.7 * 80))
    assert "scenario" not in early["Generator-status"].dims + early["Generator-start_up"].dims


def test_own_scenarios_that_are_not_affine_load_as_they_are():
    network = small()
    network.generators.loc["wind", "p_nom_extendable"] = False
    tables = {"generators.p_nom": once(wind=[10, 50]), "generators.p_max_pu": over_time(wind=[[0.2] * 4, [0.8] * 4])}
    plan = hw.solve(hw.from_pypsa(with_scenarios(network, tables)), hw.Stochastic())
    # Gas makes all that 2 or 40 of wind leave of the load, which is 490 over 8 hours.
    assert plan.objective == pytest.approx(40 * (490 - 8 * (0.3 * 2 + 0.7 * 40)))
    assert hw.to_pypsa(plan, network, scenario="windy").generators.p_nom["wind"] == 50


def test_what_is_not_affine_is_refused_by_name():
    network = small()
    network.generators.loc["wind", ["committable", "p_nom_max"]] = [True, 300.0]
    with pytest.raises(hw.InputError, match=r"generators.p_max_pu does not enter .* Generator-com-ext-p"):
        hw.from_pypsa(network, declared(WIND))


@pytest.mark.parametrize(
    ("name", "known", "message"),
    [
        ("generators.p_max", hw.Bounded(0, 1), 'Did you mean "generators.p_max_pu"'),
        ("generators.committable", hw.Bounded(0, 1), "no real number"),
        ("links.efficiency", hw.Bounded(0, 1), "has no links"),
        ("storage_units.inflow", hw.Normal(5, std=1), "lower = 0"),
        ("generators.p_max_pu", hw.Scenarios(pd.DataFrame({"scenario": [1, 2], "wnd": [0, 1]})), 'mean "wind"'),
    ],
)
def test_bad_declarations_are_refused(name, known, message):
    with pytest.raises(hw.InputError, match=message):
        hw.from_pypsa(small(storage=True), {name: known})


def test_what_is_no_network_is_refused(write):
    for source, message in [
        ("none.nc", "no such file"),
        (write("text.nc", "hello"), "cannot read it"),
        (3, "is a int"),
    ]:
        with pytest.raises(hw.InputError, match=message):
            hw.from_pypsa(source)


def test_a_public_network_has_pypsas_objective_and_is_loaded_without_a_request(public_data):
    with pypsa.option_context("general.allow_network_requests", True):
        model = hw.from_pypsa(public_data / "pypsa" / "ac-dc-meshed")
    assert hw.solve(model, hw.Deterministic()).objective == pytest.approx(-3474256.04, rel=1e-7)
