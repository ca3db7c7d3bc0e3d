"""Each implausible input is warned of, and does what the warning says. Without it, the same data give no warning."""

import json

import numpy as np
import pandas as pd
import pytest

import hedgewatt as hw
from hedgewatt.energy.plausibility import on_positive_cycles
from hedgewatt.energy.spelling import is_near_miss


def slipped(message, build, *arguments, **keys):
    with pytest.warns(hw.HedgewattWarning, match=message) as caught:
        model = build(*arguments, **keys)
    assert len(caught) == 1
    return solve(model)


def solve(model):
    return hw.solve(model, hw.Deterministic(), workers=1)


@pytest.mark.parametrize(
    "pair",
    [
        "Volta/VOLTA",
        "Volta/Votla",
        "Volta/Vlta",
        "Volta/Voltta",
        "Volta/Volra",
        "Volta/Volta.",
        "Volta/Volta S.A.",
        "Volta/oVlta",
        "Énergie Sud/energie-sud",
        "N.EW/NEW",
        "GenCo 1/genco01",
        "RWX/RXW",
        "coal/col",
        "NorthStar/North Star",
    ],
)
def test_near_misses(pair):
    one, other = pair.split("/")
    assert is_near_miss(one, other)
    assert is_near_miss(other, one)


@pytest.mark.parametrize(
    "pair",
    [
        "Volta/Volta",
        "GenCo1/GenCo2",
        "GenCo1/GenCo11",
        "Firm A/Firm B",
        "GenCoX/GenCoY",
        "GENCOA/GENCOB",
        "Firm II/Firm III",
        "North/South",
        "Northeast/Northwest",
        "LNG/LPG",
        "ethane/methane",
        "1.1/11",
        "12/21",
        "AB/BA",
        "Firm/Firm B",
        "+/-",
    ],
)
def test_names_that_are_meant_to_differ(pair):
    one, other = pair.split("/")
    assert not is_near_miss(one, other)
    assert not is_near_miss(other, one)


def market(owners=("Volta", "Volta", "Ampere"), zones="North", demand=9, **keys):
    units = pd.DataFrame({"unit": list("xyz"), "owner": owners, "zone": zones, "capacity": 4, "cost": [1, 2, 7]})
    return hw.energy.strategic_bidding(units=units, leader="Volta", price_cap=50, bids="cost", demand=demand, **keys)


@pytest.mark.parametrize(("owner", "message"), [("Votla", 'its owner is "Votla"'), (None, "has no owner")])
def test_a_unit_that_the_leader_loses_by_a_typo(owner, message):
    plan = slipped(rf"row 2 \(y\), column owner: unit y .*{message}", market, ["Volta", owner, "Ampere"])
    assert list(plan["bid_price"].unit) == ["x"]


def test_rivals_need_no_names_and_may_have_similar_ones():
    for rivals in ([None, None], ["Ampere", "AMPERE"]):
        assert list(solve(market(["Volta", *rivals]))["bid_price"].unit) == ["x"]


def test_a_misspelt_zone_becomes_one_with_a_demand_of_its_own():
    plan = slipped('"north" counts as another zone than "North"', market, zones=["North", "north", "North"], demand=3)
    assert plan["dispatch"].sum() == pytest.approx(6)


def test_a_unit_that_no_line_joins_to_any_demand():
    keys = {"zones": ["A", "B", "B"], "demand": {"A": 0, "B": 5}}
    assert slipped("unit x can never run", market, **keys)["dispatch"].sel(unit="x") == 0
    line = pd.DataFrame({"from": ["A"], "to": "B", "capacity": 9})
    assert solve(market(**keys, lines=line))["dispatch"].sel(unit="x").item() == pytest.approx(4)


@pytest.mark.parametrize("heading", ["Coal plnt", "coal-plant."])
def test_a_bid_under_a_misspelt_heading_holds_for_every_unit(heading):
    units = pd.DataFrame({"unit": ["Coal plant", "Gas"], "zone": "A", "capacity": 4, "cost": [1, 2]})
    bids = pd.DataFrame({"period": [1], heading: 9})
    plan = slipped('Did you mean "Coal plant"', hw.energy.market_clearing, units=units, demand=6, bid_price=bids)
    assert plan.objective == pytest.approx(6 * 9)


def fleet(shed_cost=900, **columns):
    units = {"unit": ["steam", "jet"], "fixed_cost": 1, "energy_cost": [3, 8], "reserve_cost": 1, "up_cost": 9}
    units |= {"down_cost": 0, "min_output": [20, 0], "max_output": 50, "max_reserve": 5}
    return hw.energy.unit_commitment(units=pd.DataFrame(units | columns), demand=[25, 40, 5], shed_cost=shed_cost)


@pytest.mark.parametrize("initial_on", [0, 1])
def test_a_unit_that_cannot_start_or_stop(initial_on):
    state = {"initial_on": [initial_on, 1], "initial_output": [20 * initial_on, 0]}
    plan = slipped("column start_ramp: unit steam can never start or stop", fleet, start_ramp=[19, 50], **state)
    assert (plan["on"].sel(unit="steam") == initial_on).all()


def test_a_unit_that_must_run_needs_no_start():
    assert solve(fleet(start_ramp=[0, 50], must_run=[1, 0]))["on"].sel(unit="steam").all()


def test_a_ramp_of_zero():
    plan = slipped("unit steam can never change its output", fleet, ramp=[0, 50], must_run=[1, 0])
    actual = (plan["output"] + plan["up"] - plan["down"]).sel(unit="steam")
    assert np.ptp(actual.values) == pytest.approx(0)


def test_reserves_that_earn_by_cancelling():
    plan = slipped("unit jet earns money by deploying up and down", fleet, down_cost=[0, -30])
    assert plan["down"].sel(unit="jet").max() == pytest.approx(5)


def system(write, shed_cost=900, **limits):
    unit = dict.fromkeys(["must_run", "power_output_t0", "unit_on_t0", "time_up_t0"], 0)
    unit |= dict.fromkeys(["time_up_minimum", "time_down_minimum", "time_down_t0"], 1)
    unit |= {f"ramp_{kind}_limit": 50 for kind in ("up", "down", "startup", "shutdown")}
    unit |= {"power_output_minimum": 20, "power_output_maximum": 50, "startup": [{"lag": 1, "cost": 0}]}
    unit |= {"piecewise_production": [{"mw": 20, "cost": 60}, {"mw": 50, "cost": 150}]}
    day = {"time_periods": 3, "demand": [30, 40, 0], "reserves": [0] * 3, "thermal_generators": {"T": unit | limits}}
    return hw.energy.unit_commitment(system=write("day.json", json.dumps(day)), shed_cost=shed_cost)


@pytest.mark.parametrize(
    ("limit", "verb", "output"),
    [
        ({"ramp_startup_limit": 19}, "start", 0),
        ({"ramp_shutdown_limit": 19}, "stop", 0),
        ({"ramp_up_limit": 0}, "raise", 40),
        ({"ramp_down_limit": 0}, "lower", 40),
    ],
)
def test_stuck_units_of_a_pglib_file(write, limit, verb, output):
    plan = slipped(f"day.json: thermal generator T can never {verb}", system, write, **limit)
    assert plan["output"].sum() == pytest.approx(output)


def valley(machines, initial=(30, 0), **keys):
    lakes = {"reservoir": ["Upper", "Lower"], "initial": initial, "min_volume": 0, "max_volume": 99, "water_value": 0}
    plant = pd.DataFrame(machines, columns=["machine", "from", "to", "energy", "delay"]).assign(max_flow=10)
    return hw.energy.hydro_valley(reservoirs=pd.DataFrame(lakes), machines=plant, prices=[1, 1, 1], **keys)


TURBINE = ("turbine", "Upper", "Lower", 2, 0)
OUTLET = ("outlet", "Lower", None, 1, 0)


def test_a_pump_that_makes_energy():
    pump = ("pump", "Lower", "Upper", -1.5, 0)
    plan = slipped("machine turbine, pump can make energy", valley, [TURBINE, pump], initial=(0, 0))
    assert plan.objective == pytest.approx(-3 * 10 * 0.5)
    assert solve(valley([TURBINE, (*pump[:3], -2, 0)], initial=(0, 0))).objective == pytest.approx(0)


def test_a_machine_without_water():
    assert slipped("Machine turbine can never run", valley, [TURBINE], initial=(0, 9)).objective == 0
    assert solve(valley([TURBINE], initial=(0, 9), inflow={"Upper": 1})).objective == pytest.approx(-6)


def test_water_that_never_arrives():
    plan = slipped("machine turbine delivers no water", valley, [(*TURBINE[:4], 3), OUTLET])
    assert plan["flow"].sel(machine="outlet").sum() == 0


def test_a_reservoir_without_a_machine():
    assert slipped("reservoir Upper has no machine", valley, [OUTLET], initial=(30, 5)).objective == pytest.approx(-5)


@pytest.mark.parametrize("declared", [lambda table: table, lambda table: hw.Normal(table, std=1)])
def test_a_steady_inflow_under_a_misspelt_heading(declared):
    inflow = declared(pd.DataFrame({"period": [1, 2, 3], "Uper": 4}))
    plan = slipped('no reservoir "Uper".*Did you mean "Upper"', valley, [TURBINE], inflow=inflow)
    assert plan["mean_volume"].isel(period=-1).sum() == pytest.approx(30 + 2 * 3 * 4)


def test_positive_cycles_against_powers_of_the_matrix():
    rng = np.random.default_rng(0)
    for _ in range(40):
        sources, targets = np.nonzero((rng.random((5, 5)) < 0.35) & ~np.eye(5, dtype=bool))
        gains = rng.integers(-5, 3, len(sources)).astype(float)
        walks = list(zip(sources, targets, gains, strict=True))
        links, gaining = list(walks), False
        for _ in range(5):
            gaining |= any(start == end and gain > 0 for start, end, gain in walks)
            walks = [(start, to, gain + more) for start, end, gain in walks for at, to, more in links if at == end]
        assert on_positive_cycles(sources, targets, gains).any() == gaining


def year(shortage_cost=None, **columns):
    lakes = {"reservoir": ["high", "low"], "initial": [6, 1], "max_level": 9, "max_power": 9}
    return hw.energy.production_planning(
        periods=pd.DataFrame({"period": [1, 2], "hours": 1}),
        thermal=pd.DataFrame({"unit": ["oil"], "cost": 5, "max_power": 50}),
        reservoirs=pd.DataFrame(lakes | columns),
        demand=20,
        shortage_cost=shortage_cost,
    )


@pytest.mark.parametrize(
    ("columns", "message", "hydro"),
    [
        ({"min_level": [0, 1]}, "Reservoir low can never run", 6),
        ({"delay": [1, 0]}, "reservoir high has a delay but no downstream", 7),
        ({"delay": [2, 0], "downstream": ["low", None]}, "reservoir high never arrives", 7),
    ],
)
def test_idle_water_in_a_year(columns, message, hydro):
    assert slipped(message, year, **columns)["hydro"].sum() == pytest.approx(hydro)


def through(steps, kind):
    if kind == "prices":
        lake = pd.DataFrame({"reservoir": ["r"], "initial": 1, "min_volume": 0, "max_volume": 1, "water_value": 0})
        turbine = pd.DataFrame({"machine": ["t"], "from": "r", "to": None, "max_flow": 1, "energy": 1})
        return hw.energy.hydro_valley(reservoirs=lake, machines=turbine, prices=dict.fromkeys(steps, 1))
    thermal = pd.DataFrame({"unit": ["oil"], "cost": 5, "max_power": 50})
    return hw.energy.production_planning(periods=pd.DataFrame({"period": steps, "hours": 1}), thermal=thermal, demand=1)


@pytest.mark.parametrize(
    ("steps", "kind"),
    [
        (["h1", "h2", "h10", "h11"], "prices"),
        (["22:00", "23:30", "0:00", "9:00", "10:00"], "prices"),
        (["October", "November", "December", "January"], "periods"),
    ],
)
def test_steps_that_were_sorted_as_text(steps, kind):
    assert slipped(f"{kind}: period .* comes after", through, sorted(steps), kind).status == "optimal"
    assert list(through(steps, kind).constraints["balance"].indexes["period"]) == steps


def expansion(build_time=0, lifetime=30, shortage_cost=50, **keys):
    plant = {"technology": ["wind"], "build_cost": 1, "energy_cost": 2, "lifetime": lifetime, "build_time": build_time}
    return hw.energy.capacity_expansion(
        technologies=pd.DataFrame(plant),
        modes=pd.DataFrame({"mode": ["all"], "hours": 1}),
        demand=pd.DataFrame({"year": [2030, 2040], "value": 4}),
        shortage_cost=shortage_cost,
        **keys,
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"build_time": 18}, "technology wind can never run"),
        ({"build_time": 1, "lifetime": 5}, "technology wind can never run"),
        ({"max_build_share": 0.5}, "Nothing can be built"),
    ],
)
def test_plants_that_cannot_be_built(keys, message):
    assert slipped(message, expansion, **keys)["capacity"].sum() == pytest.approx(0)
    assert solve(expansion(**keys, existing=2))["output"].sum() >= 4


def supply(fuels=("gas", "gas", "oil"), **keys):
    channels = pd.DataFrame({"channel": list("abc"), "fuel": fuels, "price": [1, 2, 3], "capacity_cost": 0})
    return hw.energy.supply_security(channels=channels, demand={2030: 10}, **keys)


def test_a_misspelt_fuel_has_a_demand_of_its_own():
    plan = slipped('"Gas" counts as another fuel than "gas"', supply, ["gas", "Gas", "oil"], demand_by_fuel=True)
    assert plan.objective == pytest.approx(10 * (1 + 2 + 3))
    assert solve(supply(["gas", "Gas", "oil"])).objective == pytest.approx(10)


def test_conversions_that_make_fuel_from_nothing():
    plants = pd.DataFrame({"conversion": ["u", "v"], "from": ["gas", "oil"], "to": ["oil", "gas"]})
    keys = {"demand_by_fuel": True, "conversions": plants.assign(efficiency=[60, 0.5])}
    assert slipped("conversion u, v can make fuel from nothing", supply, **keys).objective == pytest.approx(0)
    assert solve(supply(demand_by_fuel=True, conversions=plants.assign(efficiency=[2, 0.5]))).objective == 15


@pytest.mark.parametrize(
    ("build", "key"), [(expansion, "discount_rate"), (expansion, "max_build_share"), (supply, "discount_rate")]
)
def test_a_percentage_in_place_of_a_share(build, key):
    assert slipped(rf"{key} is 7, which means 700%. For 7%, write 0\.07", build, **{key: 7}).status == "optimal"


def sites(shortage_cost):
    site = pd.DataFrame({"site": ["s"], "fixed_cost": 1, "capacity": 99})
    transport = pd.DataFrame({"site": ["s"], "town": 3, "port": 4})
    return hw.energy.facility_location(sites=site, transport=transport, demand=5, shortage_cost=shortage_cost)


@pytest.mark.parametrize(
    ("build", "unused"), [(fleet, "output"), (year, "thermal"), (expansion, "output"), (sites, "flow")]
)
def test_a_price_of_shortage_below_every_cost(build, unused):
    key = "shed_cost" if build is fleet else "shortage_cost"
    assert slipped(rf"{key} is 1\.5, below every", build, **{key: 1.5})[unused].sum() == pytest.approx(0)


def test_a_price_of_shedding_below_every_cost_of_a_pglib_file(write):
    assert slipped("the least is 3", system, write, shed_cost=2)["output"].sum() == pytest.approx(0)
