"""Small random inputs for each ready-made model. With `every`, all options are in use; otherwise, about half.

Tables of things are DataFrames, and numbers over labels are DataArrays.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr


class Draw:
    def __init__(self, seed, every):
        self.rng = np.random.default_rng(seed)
        self.every = every

    def numbers(self, low, high, count=None):
        return self.rng.uniform(low, high, count)

    def array(self, low, high, **coords):
        return xr.DataArray(self.numbers(low, high, [len(labels) for labels in coords.values()]), coords, list(coords))

    def some(self, **options):
        return {name: value for name, value in options.items() if self.maybe()}

    def maybe(self):
        return self.every or self.rng.random() < 0.5

    def first(self, *labels):
        """All of them, or as few as one."""
        return list(labels if self.maybe() else labels[: self.rng.integers(1, len(labels))])


def commitment(draw):
    hour, cost = draw.first(1, 2, 3), draw.numbers(10, 30, 3)
    units = {"unit": ["steam", "jet", "diesel"], "fixed_cost": draw.numbers(5, 60, 3), "energy_cost": cost}
    units |= {"reserve_cost": draw.numbers(1, 2, 3), "up_cost": cost + 3, "down_cost": 3 - cost}
    units |= {"min_output": [12, 3, 0], "max_output": [50, 35, 20], "max_reserve": draw.numbers(5, 15, 3)}
    units |= draw.some(ramp=[11, np.nan, 6], start_ramp=[20, 14, np.nan], start_cost=[90, 0, 7], must_run=[0, 0, 1])
    units |= draw.some(min_up=[2, np.nan, 1], min_down=[1, 2, 1], initial_output=[25, 0, np.nan])
    if draw.maybe():
        units |= {"initial_on": [1, 0, np.nan], "initial_hours": [1, 1, np.nan]}
    stores = {"storage": ["lake", "cell"], "max_power": [4, 7], "max_energy": [20, 6]}
    stores |= draw.some(efficiency=[0.7, 0.9], initial=[9, 2], final=[np.nan, 1])
    return {"units": pd.DataFrame(units), "shed_cost": 200, "demand": draw.array(30, 80, hour=hour)} | draw.some(
        wind=draw.array(0, 40, hour=hour),
        spill_cost=2,
        outages=int(draw.rng.integers(1, 3)),
        security_cost=9,
        storage=pd.DataFrame(stores),
    )


def system(draw):
    """Writes day.json into the current folder."""

    def unit(low, high, on, slope):
        limits = {
            f"ramp_{kind}_limit": draw.numbers(low + 1, high + 9) for kind in ("up", "down", "startup", "shutdown")
        }
        times = {f"time_{kind}_minimum": int(draw.rng.integers(1, 3)) for kind in ("up", "down")}
        points = [(low, 90), (low + 9, 90 + 9 * slope), (high, 90 + (high - low) * (slope + 2))]
        return {
            **limits,
            **times,
            "must_run": 0,
            "unit_on_t0": on,
            "time_up_t0": on,
            "time_down_t0": 1 - on,
            "power_output_t0": on * low,
            "power_output_minimum": low,
            "power_output_maximum": high,
            "startup": [{"lag": lag, "cost": 20 * lag} for lag in draw.first(1, 2, 3)],
            "piecewise_production": [{"mw": mw, "cost": cost} for mw, cost in points[:: 2 - draw.maybe()]],
        }

    farm = {"power_output_minimum": [0] * 4, "power_output_maximum": [9, 3, 12, 5]}
    day = {"time_periods": 4, "demand": [70, 30, 45, 90], "reserves": [3, 0, 5, 2]}
    day["thermal_generators"] = {"T": unit(8, 50, 1, 11), "S": unit(5, 40, 0, 17)}
    day["renewable_generators"] = {"west": farm, "hill": farm, "east": farm}
    Path("day.json").write_text(json.dumps(day))
    hour = draw.first(1, 2, 3)
    return {"system": "day.json", "hours": len(hour), "shed_cost": 300} | draw.some(
        demand=draw.array(30, 90, hour=hour),
        wind=draw.array(0, 30, hour=hour, renewable=draw.first("east", "west")),
        spill_cost=2,
        reserve_shortfall_cost=40,
    )


def production(draw):
    period, unit, reservoir = draw.first(1, 2, 3), ["oil", "coal"], ["mid", "top", "foot"]
    thermal = {"unit": unit, "cost": [50, 10], "max_power": [90, 12]} | draw.some(min_power=[0, 2])
    lakes = {"reservoir": reservoir, "initial": [6, 9, 4], "max_level": [8, 14, 6], "max_power": [3, 5, 2]}
    lakes |= draw.some(min_level=[0, 1, 2], min_power=[0.2, 0, 0], end_level=[np.nan, 5, 3])
    if draw.maybe():
        lakes |= {"downstream": ["foot", "mid", None], "delay": [0, len(period) - 1, 0]}
    keys = {"periods": pd.DataFrame({"period": period, "hours": draw.numbers(1, 2, len(period))})}
    keys |= {"thermal": pd.DataFrame(thermal), "demand": draw.array(25, 50, period=period)}
    points = []
    if draw.maybe():
        keys["reservoirs"] = pd.DataFrame(lakes)
        keys |= draw.some(inflow=draw.array(0, 5, period=period, reservoir=draw.first("foot", "top")))
        points += [("top", 0, 0), ("top", 7, 420), ("top", 14, 460), ("foot", 1, 5), ("foot", 6, 90)]
    if draw.maybe():
        keys["contracts"] = pd.DataFrame({"contract": ["mill", "mine"], "energy": [5, 3], "max_power": [2, 1]})
        points += [("mine", 0, 0), ("mine", 2, 130), ("mine", 3, 135)]
    if points:
        keys |= draw.some(end_values=pd.DataFrame(points, columns=["stock", "level", "value"]))
    keys["adapts_to"] = str(draw.rng.choice(["demand", "inflow", "everything"]))
    if keys["adapts_to"] != "everything":
        keys |= draw.some(window=1)
    available = draw.array(0.6, 1, period=period, unit=unit)
    return keys | draw.some(availability=available, lag=0, fixed_contracts=True, shortage_cost=45)


def valley(draw):
    period, reservoir = draw.first(1, 2, 3, 4), ["top", "foot", "side"]
    lakes = {"reservoir": reservoir, "initial": [40, 20, 15], "min_volume": [10, 5, 2], "max_volume": [70, 45, 40]}
    machines = {"machine": ["t1", "pump", "t2", "t3"], "from": ["top", "foot", "foot", "side"]}
    machines |= {"to": ["foot", "top", None, "foot"], "max_flow": [6, 4, 9, 5], "energy": [0.3, -0.4, 0.15, 0.2]}
    machines |= draw.some(delay=[len(period) - 1, 0, 9, len(period) // 2])
    layers = {"reservoir": ["top", "side", "top", "top", "side"], "up_to": [35, 12, 45, 70, 40]}
    return {
        "reservoirs": pd.DataFrame(lakes | {"water_value": draw.numbers(2, 12, 3)}),
        "machines": pd.DataFrame(machines),
        "prices": draw.array(5, 60, period=period),
    } | draw.some(
        inflow=draw.array(0, 3, period=period, reservoir=draw.first("side", "top")),
        step_hours=2,
        min_volume=draw.array(8, 14, period=period, reservoir=["side", "foot"]),
        max_volume=draw.array(42, 50, period=period, reservoir=["top"]),
        layers=pd.DataFrame(layers | {"water_value": draw.numbers(2, 20, 5)}),
    )


def security(draw):
    year, channel = draw.first(2030, 2035, 2045), ["pipe", "ship", "rail", "port"]
    channels = {"channel": channel, "fuel": ["gas", "oil", "oil", "gas"], "price": draw.numbers(4, 9, 4)}
    channels |= {"capacity_cost": draw.numbers(0.5, 2, 4), "emissions": [2, 3, 4, 1]}
    channels |= draw.some(existing=[3, 0, np.nan, 1], max_capacity=[9, 12, np.nan, np.nan])
    home = {"source": ["well", "field"], "fuel": ["oil", "gas"], "price": [6, 30], "max_supply": [25, 60]}
    steps = {"share": [0.1, 0.2], "price": [5, 11]}
    keys = {"channels": pd.DataFrame(channels), "demand": draw.array(10, 40, year=year)}
    if draw.maybe():
        keys |= {"demand_by_fuel": True, "demand": draw.array(5, 20, year=year, fuel=["oil", "gas"])}
        steps |= draw.some(fuel=[None, "gas"])
        plants = {"conversion": ["crack", "synth"], "from": ["oil", "gas"], "to": ["gas", "oil"], "efficiency": 0.9}
        keys |= draw.some(conversions=pd.DataFrame(plants | draw.some(cost=[0.2, 0.1], max_input=[4, np.nan])))
    if draw.maybe():
        keys["domestic"] = pd.DataFrame(home | draw.some(emissions=[3, 0.5]))
        keys |= draw.some(max_import_share=draw.array(0.4, 0.9, year=year))
    return keys | draw.some(
        availability=draw.array(0.5, 1, channel=channel),
        discount_rate=0.05,
        years_per_period=draw.array(2, 9, year=year).round(),
        security_by_fuel=True,
        demand_steps=pd.DataFrame(steps),
        max_emissions=draw.array(60, 90, year=year),
    )


def expansion(draw):
    year, mode, technology = draw.first(2030, 2032, 2036), draw.first("night", "day"), ["wind", "gas"]
    plants = {"technology": technology, "build_cost": draw.numbers(20, 60, 2), "lifetime": [5, 20]}
    plants |= {"energy_cost": [0.1, 2], "emissions": [0, 0.4]}
    plants |= draw.some(fixed_cost=[2, 1], build_time=[0, 2 * (len(year) > 1)])
    keys = {
        "technologies": pd.DataFrame(plants),
        "modes": pd.DataFrame({"mode": mode, "hours": draw.numbers(5, 15, len(mode))}),
        "demand": draw.array(5, 20, year=year, mode=mode),
        "shortage_cost": 30,
    }
    if draw.maybe():
        keys |= {"existing": draw.array(1, 5, year=year, technology=technology)} | draw.some(max_build_share=0.6)
    return keys | draw.some(
        availability=draw.array(0.3, 1, year=year, mode=mode, technology=technology),
        energy_cost=draw.array(0.1, 3, year=year, technology=technology),
        discount_rate=0.07,
        max_build=draw.array(6, 20, year=year),
        emission_cap=draw.array(20, 70, year=year),
        salvage=True,
    )


def location(draw):
    site, customer = draw.first("quay", "hill", "mall"), draw.first("c2", "c3", "c1")
    sites = {"site": site, "fixed_cost": draw.numbers(10, 40, len(site)), "capacity": draw.numbers(35, 50, len(site))}
    return {
        "sites": pd.DataFrame(sites),
        "transport": draw.array(1, 9, site=site, customer=customer),
        "demand": draw.array(3, 10, customer=customer),
    } | draw.some(shortage_cost=draw.array(9, 14, customer=customer))


def _market(draw):
    zone, period = ["west", "north", "east"], draw.first("peak", "base")
    units = {"unit": ["u3", "u1", "u4", "u2"], "owner": ["Volta", "Ohm", "Volta", "Ohm"]}
    units |= {"zone": ["east", "west", "north", "north"], "capacity": [9, 12, 6, 14], "cost": draw.numbers(5, 40, 4)}
    lines = pd.DataFrame({"from": zone, "to": np.roll(zone, 1), "capacity": draw.numbers(3, 5, 3)})
    return {
        "units": pd.DataFrame(units),
        "lines": lines.assign(**draw.some(reactance=[1, 2, 1.5]))[: 2 + draw.maybe()],
        "periods": pd.DataFrame({"period": period, "hours": draw.numbers(1, 5, len(period))}),
        "demand": draw.array(2, 6, period=period, zone=zone),
    } | draw.some(load_factor=xr.DataArray(1.1))


def clearing(draw):
    keys = _market(draw)
    period = list(keys["periods"].period)
    return keys | draw.some(
        bid_price=draw.array(5, 60, period=period, unit=["u2", "u3"]),
        bid_quantity=draw.array(5, 6, unit=["u4", "u1"]),
        price_cap=60,
    )


def bidding(draw):
    keys = _market(draw) | {"leader": "Volta", "price_cap": 60}
    keys["lines"] = keys["lines"][:2]  # a loop makes the search slow
    keys["bids"] = "both" if draw.every else str(draw.rng.choice(["cost", "price", "quantity"]))
    return keys | draw.some(
        max_markup=0.5, min_offer=0.3, shortage="priced", share_weight=0.2, energy_value="auto", min_share=0.01
    )


CASES = {
    commitment: "unit-commitment",
    system: "unit-commitment",
    production: "production-planning",
    valley: "hydro-valley",
    security: "supply-security",
    expansion: "capacity-expansion",
    location: "facility-location",
    clearing: "market-clearing",
    bidding: "strategic-bidding",
}
"""With the kind of model that each is for."""
