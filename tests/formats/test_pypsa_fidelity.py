"""The model is PyPSA's in every outcome, with all that a hook or a scenario adds, or else it is refused."""

import functools

import numpy as np
import pandas as pd
import pytest

import hedgewatt as hw
from hedgewatt.formats.pypsa.networks import calling_pypsa

try:
    with calling_pypsa() as pypsa:
        WEIGHTS = {"low": 0.3, "high": 0.7}
except hw.InputError:
    pytest.skip("PyPSA is not installed", allow_module_level=True)


@pytest.fixture(autouse=True)
def offline():
    with calling_pypsa():
        yield


def town(scenarios=False):
    network = _town().copy()
    if scenarios:
        network.set_scenarios(WEIGHTS)
    return network


@functools.cache
def _town():
    """A megawatt of wind costs 100 and saves 80, so only a limit on gas has any built."""
    network = pypsa.Network()
    network.set_snapshots(["day", "night"])
    network.add("Carrier", ["AC", "gas"], nox=[0.0, 1.0], permits=[0, 1])
    network.add("Bus", "town")
    network.add("Load", "homes", bus="town", p_set=100)
    network.add("Generator", "gas", bus="town", carrier="gas", p_nom=200, marginal_cost=80)
    network.add("Generator", "wind", bus="town", p_nom=20, p_nom_extendable=True, capital_cost=100, p_max_pu=0.5)
    return network


def listed(name, values):
    return hw.Scenarios(pd.DataFrame({"scenario": range(len(values)), name: np.array(values, dtype=float)}))


def hooked(hook):
    return {"extra_functionality": hook}


def optimised(network, **options):
    network = network.copy()
    assert network.optimize(include_objective_constant=True, log_to_console=False, **options)[0] == "ok"
    return network


def gas(network):
    return network.model["Generator-p"].sel(name="gas", drop=True)


def test_a_hook_may_cap_the_cost_and_maximise_something_else():
    def most_wind(network, snapshots):
        model = network.model
        model.add_constraints(model.objective.expression <= 16_000, name="budget")
        model.add_objective(model["Generator-p_nom"].sum(), overwrite=True, sense="max")

    options = hooked(most_wind)
    costs = {"generators.capital_cost": listed("wind", [100, 120])}
    plan = hw.solve(hw.from_pypsa(town(), costs, later="*", options=options), hw.Stochastic())
    # Wind w at the cost c keeps the budget while c (w - 20) <= 80 w.
    assert plan["Generator-p_nom"].values.ravel() == pytest.approx([100, 60])
    assert plan.objective == pytest.approx(80)
    back = hw.to_pypsa(plan, town(), scenario=1, options=options)
    assert (back.objective, back.objective_constant) == pytest.approx((60, 120 * 20))


def test_a_hook_may_turn_an_uncertain_cost_into_a_profit():
    def profit(network, snapshots):
        model = network.model
        model.add_objective(-2 * model.objective.expression, overwrite=True, sense="max")

    costs = {"generators.capital_cost": listed("wind", [100, 140])}
    plan = hw.solve(hw.from_pypsa(town(), costs, options=hooked(profit)), hw.Stochastic())
    assert plan.objective == pytest.approx(-2 * (200 * 80 - 120 * 20))


def test_a_lifetime_that_no_probe_reaches_is_refused():
    network = town()
    network.investment_periods = [2020, 2050]
    network.generators.loc["gas", "build_year"] = 2020
    with pytest.raises(hw.InputError, match=r"generators.lifetime does not enter .* Generator-p\[.*2050.*gas\]"):
        hw.from_pypsa(network, {"generators.lifetime": listed("gas", [22, 25, 21, 31, 24, 23])})


def reserve_in_a_peak(network, snapshots):
    if network.loads.p_set.max() > 115:
        network.model.add_constraints(gas(network) <= 90, name="reserve")


def reserve_that_stops_growing(network, snapshots):
    network.model.add_constraints(gas(network) <= min(network.loads.p_set.max(), 115), name="reserve")


def reserve_under_load(network, snapshots):
    if network.loads.p_set.max() > 0:
        network.model.add_constraints(gas(network) <= 90, name="reserve")


@pytest.mark.parametrize(
    ("hook", "load", "message"),
    [
        (reserve_in_a_peak, hw.Normal(100, std=10), "reserve.*, which it has only there"),
        (reserve_that_stops_growing, listed("homes", [120, 100]), "right-hand side of reserve"),
        (reserve_under_load, listed("homes", [0, 100]), "reserve.*, which it lacks there"),
    ],
)
def test_a_hook_that_is_different_at_a_real_outcome_is_refused(hook, load, message):
    with pytest.raises(hw.InputError, match=f"loads.p_set does not enter .*{message}"):
        hw.from_pypsa(town(), {"loads.p_set": load}, static="loads.p_set", options=hooked(hook))


def test_a_constraint_that_is_empty_only_at_an_extreme_is_kept():
    def firm(network, snapshots):
        available = network.c.generators.da.p_max_pu.sel(name="wind", drop=True)
        network.model.add_constraints(network.model["Generator-p_nom"].sum() * available >= 30, name="firm")

    wind = {"generators.p_max_pu": hw.Bounded(pd.Series({"wind": 0.0}), pd.Series({"wind": 0.5}))}
    plan = hw.solve(hw.from_pypsa(town(), wind, options=hooked(firm)), hw.Deterministic())
    assert plan["Generator-p_nom"].item() == pytest.approx(30 / 0.25)


def test_an_outcome_without_any_cost_is_accepted():
    network = town()
    network.remove("Generator", "wind")
    network.generators["marginal_cost"] = 0.0
    plan = hw.solve(hw.from_pypsa(network, {"generators.marginal_cost": listed("gas", [0, 50])}), hw.Stochastic())
    assert plan.objective == pytest.approx(200 * 25)
    assert hw.to_pypsa(plan, network, scenario=1).objective == pytest.approx(200 * 50)


@pytest.mark.parametrize("attribute", ["nox", "permits"], ids=["real", "integer"])
def test_a_users_own_attribute_may_differ_between_scenarios(attribute):
    network = town()
    network.add("GlobalConstraint", "air", carrier_attribute=attribute, sense="<=", constant=100)
    network.set_scenarios(WEIGHTS)
    network.carriers.loc[("high", "gas"), attribute] = 4
    plan = hw.solve(hw.from_pypsa(network), hw.Stochastic())
    # Gas may make 25 of the 200, so the wind is 175.
    assert plan.objective == pytest.approx(100 * (175 - 20) + 80 * 25)
    assert hw.to_pypsa(plan, network, scenario="high").carriers[attribute]["gas"] == 4


def test_a_hook_reads_each_scenarios_own_series_and_shares_its_variables_as_in_pypsa():
    def contract(network, snapshots):
        model = network.model
        booked = model.add_variables(0, coords=[snapshots], name="booked")
        free = network.c.generators.da.free.sel(name="gas", drop=True)
        model.add_constraints(gas(network) - booked <= free, name="pipeline")
        model.objective = model.objective.expression + 5 * booked.sum()

    network = town()
    network.generators["free"] = 0.0
    network.generators_t["free"] = pd.DataFrame({"gas": [90.0, 20]}, network.snapshots).rename_axis(columns="name")
    network.set_scenarios(WEIGHTS)
    network.generators_t["free"]["high", "gas"] = [30.0, 50]
    plan = hw.solve(hw.from_pypsa(network, options=hooked(contract)), hw.Stochastic())
    assert plan.objective == pytest.approx(optimised(network, **hooked(contract)).objective)
    assert plan["booked"].values == pytest.approx([70, 80])


def test_a_series_may_be_given_for_one_scenario_only():
    network = town(scenarios=True)
    network.loads_t.p_set["high", "homes"] = [150.0, 110]
    plan = hw.solve(hw.from_pypsa(network), hw.Stochastic())
    assert plan.objective == pytest.approx(80 * (0.3 * 200 + 0.7 * 260) - 100 * 20)


def limit_replaced(network, snapshots):
    network.model.constraints["Generator-fix-p-upper"].rhs = network.loads.p_set.sum()


def unweighted(network, snapshots):
    network.model.objective = network.model.objective.expression + gas(network).sum()


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        (lambda network, _: network.model.add_constraints(gas(network).sum() <= 9, name="fuel"), "makes fuel differ"),
        (lambda network, _: network.model.add_constraints(gas(network).sel(scenario="low") <= 9), "needs the network"),
        (limit_replaced, "makes Generator-fix-p-upper differ"),
        (unweighted, "not the expected value"),
    ],
)
def test_a_hook_that_means_something_else_over_all_scenarios_is_refused(hook, message):
    with pytest.raises(hw.InputError, match=message):
        hw.from_pypsa(town(scenarios=True), options=hooked(hook))


def test_scenarios_with_different_components_are_refused():
    network = town(scenarios=True)
    network.generators = network.generators.drop(("high", "wind"))
    with pytest.raises(hw.InputError, match='scenario "high" lacks "wind"'):
        hw.from_pypsa(network)


def test_what_is_added_to_the_users_own_model_is_not_lost_in_silence():
    network = town()
    model = network.optimize.create_model(include_objective_constant=True)
    with pytest.raises(hw.InputError, match="from outside it"):
        hw.from_pypsa(network, options=hooked(lambda *_: network.model.add_constraints(gas(network) <= 9)))
    assert network.model is model
    model.add_constraints(gas(network) <= 90, name="mine")
    with pytest.warns(hw.HedgewattWarning, match="network.model has mine, which this model lacks"):
        hw.from_pypsa(network)


def test_a_plan_with_piecewise_costs_is_written_back_one_scenario_at_a_time():
    network = town()
    network.add("Generator", "engine", bus="town", p_nom=200, marginal_cost={0.0: 0.0, 0.5: 40.0, 1.0: 60.0})
    plan = hw.solve(hw.from_pypsa(network, {"loads.p_set": listed("homes", [80, 150])}), hw.Stochastic())
    with pytest.raises(hw.InputError, match="Name the scenario to write, one of: 0, 1"):
        hw.to_pypsa(plan, network)
    back = hw.to_pypsa(plan, network, scenario=1)
    assert back.generators_t.p["engine"].tolist() == pytest.approx([150, 150])
    assert back.objective == pytest.approx(2 * (100 * 40 + 50 * 60) - 100 * 20)


@pytest.mark.parametrize("own", [True, False], ids=["own scenarios", "declared"])
def test_linearised_commitment_is_tightened_only_for_units_whose_costs_agree_in_every_scenario(own):
    plain = town()
    plain.loads_t.p_set["homes"] = [40.0, 130]
    limits = {"p_min_pu": 0.4, "ramp_limit_up": 0.3, "ramp_limit_start_up": 0.5, "up_time_before": 0}
    costs = {"marginal_cost": [20, 30], "start_up_cost": 100, "shut_down_cost": 100}
    plain.add("Generator", ["coal", "oil"], bus="town", p_nom=60, committable=True, **limits, **costs)
    network = plain.copy()
    network.set_scenarios({"low": 0.5, "high": 0.5})
    network.generators.loc[("high", "coal"), "start_up_cost"] = 300
    options = {"linearized_unit_commitment": True}
    declared = {"generators.start_up_cost": listed("coal", [100, 300])}
    if own:
        model = hw.from_pypsa(network, options=options)
    else:
        with pytest.warns(hw.HedgewattWarning, match="stops of coal cost the same in only some outcomes"):
            model = hw.from_pypsa(plain, declared, options=options)
    plan = hw.solve(model, hw.Stochastic())
    assert plan.objective == pytest.approx(optimised(network, **options).objective)


@pytest.mark.parametrize("weights", [None, [1.0, 5]], ids=["the network's weightings", "others"])
def test_a_hook_may_ask_for_a_share_of_the_total_load(weights):
    def share(network, snapshots):
        hours = network.snapshot_weightings.generators if weights is None else weights
        total = network.get_switchable_as_dense("Load", "p_set").mul(hours, axis=0).sum().sum()
        network.model.add_constraints(network.model["Generator-p_nom"].sum() >= 0.1 * total, name="share")

    network = town()
    network.snapshot_weightings["generators"] = [2.0, 3]
    loads = pd.DataFrame({"scenario": [0, 0, 1, 1], "snapshot": ["day", "night"] * 2, "homes": [90.0, 40, 60, 70]})
    model = hw.from_pypsa(network, {"loads.p_set": hw.Scenarios(loads)}, later="*", options=hooked(share))
    expected = [30, 33] if weights is None else [29, 41]
    assert hw.solve(model, hw.Stochastic())["Generator-p_nom"].values.ravel() == pytest.approx(expected)


def test_a_hook_may_add_up_the_loads_of_several_buses_but_not_take_their_peak():
    def margin(of):
        def hook(network, snapshots):
            capacity = network.model["Generator-p_nom"].sum()
            network.model.add_constraints(capacity >= of(network.loads.p_set * [1, 2]), name="margin")

        return hooked(hook)

    network = town()
    network.add("Bus", "port")
    network.add("Load", "docks", bus="port")
    network.add("Link", "cable", bus0="town", bus1="port", p_nom=99)
    loads = {"loads.p_set": hw.Scenarios(pd.DataFrame({"scenario": [0, 1], "homes": [80.0, 60], "docks": [10.0, 40]}))}
    model = hw.from_pypsa(network, loads, static="loads.p_set", options=margin(sum))
    assert hw.solve(model, hw.Stochastic())["Generator-p_nom"].item() == pytest.approx(140)
    with pytest.raises(hw.InputError, match=r"right-hand side in margin.* not their peak"):
        hw.from_pypsa(network, loads, static="loads.p_set", options=margin(max))


def test_reactances_that_differ_between_scenarios_are_each_ones_own_with_a_warning():
    network = town()
    network.add("Bus", "dam")
    network.add("Generator", "hydro", bus="dam", p_nom=100)
    network.add("Line", ["old", "new"], bus0="dam", bus1="town", x=0.1, s_nom=30)
    network.set_scenarios(WEIGHTS)
    network.lines.loc[("high", "new"), "x"] = 0.3
    with pytest.warns(hw.HedgewattWarning, match="takes the first scenario's impedances"):
        model = hw.from_pypsa(network)
    # The lines carry 30 + 30, or 30 + 10.
    assert hw.solve(model, hw.Stochastic()).objective == pytest.approx(160 * (0.3 * 40 + 0.7 * 60) - 100 * 20)
