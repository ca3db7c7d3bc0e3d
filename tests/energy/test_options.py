"""Every ready-made model with its options: what must not matter, and the equations written out one by one."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from energy_cases import CASES, Draw, clearing, commitment, expansion, location, production, security
from plain_lp import PlainLP

import hedgewatt as hw
from hedgewatt.energy.catalogue import MODELS

DRAWS = [(0, True), (1, False)]
UNIQUE = ["opened", "mean_volume", "capacity", "home_supply", "build"]
"""Decisions that random costs leave no choice about."""


def solved(case, keys):
    return hw.solve(MODELS[CASES[case]].build(**keys), hw.Stochastic(), gap=0, workers=1)


def may_be_uncertain(case, keys):
    """A market takes only one of its two."""
    names = [name for name in MODELS[CASES[case]].uncertain if name in keys]
    return names[-1:] if "load_factor" in names else names


def shuffled(value, rng):
    """The same data in another order, and perhaps as a long or a wide table."""
    if isinstance(value, xr.DataArray) and value.ndim:
        value = value.transpose(*rng.permutation(value.dims))
        named = [dim for dim in value.dims if value[dim].dtype.kind != "i"]
        value = value.isel({dim: np.roll(np.arange(value.sizes[dim]), 1) for dim in named})
        form = rng.choice(["array", "long", "wide"])
        if form == "array":
            return value
        table = value.to_series().rename("value")
        wide = form == "wide" and value.ndim > 1 and value.shape[-1] > 1 and value.dims[-1] != "scenario"
        value = (table.unstack().rename_axis(columns=None) if wide else table).reset_index()
    if isinstance(value, pd.DataFrame):
        rows = np.roll(np.arange(len(value))[::-1], rng.integers(2) * (len(value) > 2))
        table = value.iloc[rows, rng.permutation(value.shape[1])]
        return table if rng.integers(2) else table.reset_index(drop=True)
    return value


@pytest.mark.parametrize(("seed", "every"), DRAWS)
@pytest.mark.parametrize("case", CASES)
def test_neither_order_nor_a_single_scenario_changes_a_plan(write, case, seed, every):
    draw = Draw(seed, every)
    keys = case(draw)
    plain = solved(case, keys)
    assert plain.status == "optimal"

    uncertain = [name for name in may_be_uncertain(case, keys) if draw.maybe()]
    others = {name: value.expand_dims(scenario=["one"]) if name in uncertain else value for name, value in keys.items()}
    others = {name: shuffled(value, draw.rng) for name, value in others.items()}
    other = solved(case, others | {name: hw.Scenarios(others[name]) for name in uncertain})
    assert other.objective == pytest.approx(plain.objective)
    assert other.warnings == plain.warnings == ()
    for name in UNIQUE:
        if name in plain and name in other:
            own, theirs = xr.align(plain[name], other[name])
            assert own.size == plain[name].size
            assert float(abs(own - theirs).max()) < 1e-5


@pytest.mark.parametrize("kind", ["normal", "bounded", "autoregressive", "scenarios"])
def test_the_tables_of_a_distribution_may_come_in_any_order(kind):
    draw = Draw(0, every=True)
    keys = expansion(draw)
    mean, spread = keys["demand"], draw.numbers(0.5, 1, (3, 2)) * xr.ones_like(keys["demand"])
    square = pd.DataFrame([[1, 0.5], [0.5, 2]], mean.indexes["mode"], mean.indexes["mode"])
    chances = draw.array(0.5, 1, scenario=["b", "c", "a"])

    def objective(order, flip):
        distributions = {
            "normal": lambda: {"demand": hw.Normal(order(mean), flip(square), lower=order(mean - spread))},
            "bounded": lambda: {"demand": hw.Bounded(order(mean - 3 * spread), order(mean + 2), order(mean))},
            "autoregressive": lambda: {"demand": hw.Autoregressive(order(mean), [0.5], flip(square), "year", lower=0)},
            "scenarios": lambda: {
                name: hw.Scenarios(order(chances * keys[name]), order(chances / chances.sum()))
                for name in ("demand", "availability")
            },
        }
        return hw.solve(
            hw.energy.capacity_expansion(**keys | distributions[kind]()), hw.Stochastic(samples=4)
        ).objective

    given = objective(lambda value: value, lambda table: table)
    assert objective(lambda value: shuffled(value, draw.rng), lambda table: table[::-1]) == pytest.approx(given)


def at(value, default=None, **labels):
    """One number of an input, which may lack the dimension or the label."""
    if not isinstance(value, xr.DataArray):
        return default if value is None else value
    own = {dim: label for dim, label in labels.items() if dim in value.dims}
    return float(value.sel(own)) if all(label in value.indexes[dim] for dim, label in own.items()) else default


def rows(table, **defaults):
    if table is None:
        return []
    return [defaults | {name: cell for name, cell in row.items() if pd.notna(cell)} for row in table.to_dict("records")]


def plain_expansion(keys, outcomes):
    lp, years = PlainLP(), keys["demand"].year.values
    end = 2 * years[-1] - years[-2] if len(years) > 1 else years[-1] + 1
    plants = {plant["technology"]: plant for plant in rows(keys["technologies"], fixed_cost=0, build_time=0)}

    def discount(year):
        return (1 + keys.get("discount_rate", 0)) ** float(years[0] - year)

    build, capacity = {}, {}
    for year, (name, plant) in itertools.product(years, plants.items()):
        retired = year + plant["build_time"] + plant["lifetime"]
        left = keys.get("salvage", 0) * np.clip((retired - end) / plant["lifetime"], 0, 1)
        build[year, name] = lp.variable(plant["build_cost"] * (discount(year) - left * discount(end)))
        capacity[year, name] = lp.variable(plant["fixed_cost"] * discount(year))
        alive = [build[then, name] for then in years if 0 <= year - then - plant["build_time"] < plant["lifetime"]]
        lp.equal(capacity[year, name], sum(alive) + at(keys.get("existing"), 0, year=year, technology=name))
    for year in years:
        ordered = sum(build[year, name] for name in plants)
        lp.at_most(ordered, at(keys.get("max_build"), 1e4, year=year))
        if "max_build_share" in keys:
            lp.at_most(ordered, keys["max_build_share"] * sum(capacity[year, name] for name in plants))
    for outcome, year in itertools.product(outcomes, years):
        emitted = 0
        for mode, hours in keys["modes"].to_numpy():
            weight = discount(year) * hours / len(outcomes)
            served = lp.variable(weight * keys["shortage_cost"])
            for name, plant in plants.items():
                here = {"year": year, "mode": mode, "technology": name}
                output = lp.variable(weight * at(outcome.get("energy_cost"), plant["energy_cost"], **here))
                lp.at_most(output, at(outcome.get("availability"), 1, **here) * capacity[year, name])
                served += output
                emitted += hours * plant["emissions"] * output
            lp.equal(served, at(outcome["demand"], year=year, mode=mode))
        lp.at_most(emitted, at(keys.get("emission_cap"), 1e5, year=year))
    return lp.least()


def plain_security(keys, outcomes):
    lp, years, before = PlainLP(), keys["demand"].year.values, {}
    channels = rows(keys["channels"], existing=0, max_capacity=None)
    for year in years:
        count = int(at(keys.get("years_per_period"), 1, year=year))
        weight = sum((1 + keys.get("discount_rate", 0)) ** float(years[0] - year - k) for k in range(count))
        supplies, capacity = [], {}
        for channel in channels:
            name = channel["channel"]
            capacity[name] = lp.variable(weight * channel["capacity_cost"], channel["max_capacity"])
            supplies.append((channel, lp.variable(weight * channel["price"])))
            lp.at_most(supplies[-1][1], capacity[name])
            lp.at_most(before.get(name, channel["existing"]), capacity[name])
        before, imports = capacity, list(supplies)
        for outcome, fuels in itertools.product(
            outcomes, ["gas", "oil"] if "security_by_fuel" in keys else ["gas oil"]
        ):
            own = [(row["channel"], flow) for row, flow in imports if row["fuel"] in fuels]
            sure = sum(at(outcome.get("availability"), 1, channel=name) * capacity[name] for name, _ in own)
            lp.at_most(sum(flow for _, flow in own), sure)
        sources = rows(keys.get("domestic"), emissions=0)
        supplies += [(source, lp.variable(weight * source["price"], source["max_supply"])) for source in sources]
        lp.at_most(
            sum(row["emissions"] * flow for row, flow in supplies), at(keys.get("max_emissions"), 1e5, year=year)
        )
        share = at(keys.get("max_import_share"), 1, year=year)
        lp.at_most(sum(flow for _, flow in imports), share * sum(flow for _, flow in supplies))
        for plant in rows(keys.get("conversions"), cost=0, max_input=None):
            used = lp.variable(weight * plant["cost"], plant["max_input"])
            supplies += [({"fuel": plant["from"]}, -1 * used), ({"fuel": plant["to"]}, plant["efficiency"] * used)]
        for fuels in ["gas", "oil"] if "demand_by_fuel" in keys else ["gas oil"]:
            demand = at(keys["demand"], year=year, fuel=fuels)
            served = sum(flow for row, flow in supplies if row["fuel"] in fuels)
            for step in rows(keys.get("demand_steps"), fuel=fuels):
                served += lp.variable(weight * step["price"], step["share"] * demand * (step["fuel"] == fuels))
            (lp.equal if "max_import_share" in keys else lp.at_most)(demand, served)
    return lp.least()


def plain_clearing(keys, outcomes):
    """Flows follow the zones' voltage angles."""
    lp, zones = PlainLP(), keys["demand"].zone.values
    for outcome, (period, hours) in itertools.product(outcomes, keys["periods"].to_numpy()):
        weight = hours / len(outcomes)
        angle = {zone: lp.variable(0) for zone in zones}
        supply = {zone: lp.variable(weight * keys.get("price_cap", 0), 99 * ("price_cap" in keys)) for zone in zones}
        for unit in rows(keys["units"]):
            here = {"period": period, "unit": unit["unit"]}
            bid = at(keys.get("bid_price"), unit["cost"], **here)
            supply[unit["zone"]] += lp.variable(weight * bid, at(keys.get("bid_quantity"), unit["capacity"], **here))
        for line in rows(keys["lines"], reactance=1):
            flow = (angle[line["from"]] - angle[line["to"]]) * (1 / line["reactance"])
            lp.at_most(flow, line["capacity"])
            lp.at_most(-line["capacity"], flow)
            supply[line["from"]] -= flow
            supply[line["to"]] += flow
        for zone in zones:
            lp.equal(supply[zone], at(outcome["demand"], period=period, zone=zone) * at(outcome.get("load_factor"), 1))
    return lp.least()


def plain_location(keys, outcomes):
    def cost_with(opened):
        lp, customers = PlainLP(), keys["demand"].customer.values
        for outcome in outcomes:
            served = {}
            for customer in customers:
                price = at(keys.get("shortage_cost"), 0, customer=customer)
                served[customer] = lp.variable(price / len(outcomes), 99 * (price > 0))
            for site in opened:
                flows = {c: lp.variable(at(keys["transport"], **site, customer=c) / len(outcomes)) for c in customers}
                lp.at_most(sum(flows.values()), site["capacity"])
                served = {customer: served[customer] + flows[customer] for customer in customers}
            for customer in customers:
                lp.at_most(at(outcome["demand"], customer=customer), served[customer])
        return lp.least() + sum(site["fixed_cost"] for site in opened)

    sites = rows(keys["sites"])
    return min(cost_with(some) for count in range(len(sites) + 1) for some in itertools.combinations(sites, count))


def plain_production(keys, outcomes):
    (outcome,) = outcomes
    lp = PlainLP()
    periods = rows(keys["periods"])
    lakes = rows(keys.get("reservoirs"), min_level=0, min_power=0, end_level=0, downstream=None, delay=0)
    stock = {lake["reservoir"]: lake["initial"] for lake in lakes}
    stock |= {contract["contract"]: contract["energy"] for contract in rows(keys.get("contracts"))}
    arriving = {}

    def power(cost, row, hours):
        output = lp.variable(cost, hours * row["max_power"])
        lp.at_most(hours * row.get("min_power", 0), output)
        return output

    for period, hours in ((row["period"], row["hours"]) for row in periods):
        supply = lp.variable(keys.get("shortage_cost", 0), 99 * ("shortage_cost" in keys))
        for unit in rows(keys["thermal"]):
            supply += power(unit["cost"], unit, hours * at(outcome.get("availability"), 1, period=period, **unit))
        for contract in rows(keys.get("contracts")):
            called = power(0, contract, hours)
            supply += called
            stock[contract["contract"]] -= called
            lp.at_most(0, stock[contract["contract"]])
        for lake in lakes:
            hydro = power(0, lake, hours)
            released = hydro + lp.variable(0)
            supply += hydro
            stock[lake["reservoir"]] -= released
            arriving.setdefault((lake["downstream"], period + lake["delay"]), []).append(released)
        for lake in lakes:
            name = lake["reservoir"]
            stock[name] += sum(arriving.get((name, period), [])) + at(outcome.get("inflow"), 0, period=period, **lake)
            lp.at_most(stock[name], lake["max_level"])
            lp.at_most(max(lake["min_level"], lake["end_level"] * (period == len(periods))), stock[name])
        lp.at_most(at(outcome["demand"], period=period), supply)
    for name, curve in keys["end_values"].groupby("stock") if "end_values" in keys else []:
        shares = [lp.variable(-value) for value in curve["value"]]
        lp.equal(sum(shares), 1)
        below = lp.variable(np.diff(curve["value"])[0] / np.diff(curve["level"])[0])  # the curve goes on straight
        lp.equal(sum(level * share for level, share in zip(curve["level"], shares, strict=True)) - below, stock[name])
    return lp.least()


def plain_commitment(keys, outcomes):
    """For units that must all run. Switching is tested by enumeration elsewhere."""
    lp, hours, chance = PlainLP(), keys["demand"].hour.values, 1 / len(outcomes)
    units = rows(keys["units"], ramp=99, initial_output=None)
    planned, offered = {}, {}
    for (i, unit), hour in itertools.product(enumerate(units), hours):
        output = lp.variable(unit["energy_cost"])
        above, below = (lp.variable(unit["reserve_cost"], unit["max_reserve"]) for _ in range(2))
        lp.at_most(output + above, unit["max_output"])
        lp.at_most(unit["min_output"], output - below)
        planned[i, hour] = output, above, below
        offered[i, hour] = output + above
    for outcome in outcomes:
        stores = rows(keys.get("storage"), efficiency=1, initial=0)
        levels, actual = [store["initial"] for store in stores], [unit["initial_output"] for unit in units]
        for hour in hours:
            others = lp.variable(chance * keys["shed_cost"]) + at(outcome.get("wind"), 0, hour=hour)
            for s, store in enumerate(stores):
                charge, discharge = lp.variable(0), lp.variable(0)
                levels[s] += store["efficiency"] * charge - discharge
                lp.at_most(charge + discharge, store["max_power"])
                lp.at_most(store.get("final", store["initial"]) * (hour == hours[-1]), levels[s])
                lp.at_most(levels[s], store["max_energy"])
                others += discharge - charge
            for i, unit in enumerate(units):
                output, above, below = planned[i, hour]
                up, down = lp.variable(chance * unit["up_cost"]), lp.variable(chance * unit["down_cost"])
                lp.at_most(up, above)
                lp.at_most(down, below)
                if actual[i] is not None:
                    lp.at_most(output + up - down - actual[i], unit["ramp"])
                    lp.at_most(actual[i] - output - up + down, unit["ramp"])
                actual[i] = output + up - down
            demand = at(outcome["demand"], hour=hour)
            lp.equal(sum(actual) + others - lp.variable(chance * keys.get("spill_cost", 0)), demand)
            exposed = lp.variable(chance * keys.get("security_cost", 0), 999 * ("security_cost" in keys))
            for kept in itertools.combinations(range(3), 3 - keys["outages"]) if "outages" in keys else []:
                lp.at_most(demand, sum(offered[i, hour] for i in kept) + others + exposed)
    return lp.least() + len(hours) * sum(unit["fixed_cost"] for unit in units)


PLAIN = {
    expansion: plain_expansion,
    security: plain_security,
    clearing: plain_clearing,
    location: plain_location,
    production: plain_production,
    commitment: plain_commitment,
}


@pytest.mark.parametrize(("seed", "every"), DRAWS)
@pytest.mark.parametrize("case", PLAIN)
def test_against_the_equations_written_out(case, seed, every):
    draw = Draw(seed + 100, every)
    keys = case(draw)
    if case is commitment:
        keys["units"] = keys["units"].assign(must_run=1, initial_on=1, initial_output=[25, 9, np.nan])
    uncertain = [name for name in may_be_uncertain(case, keys) if draw.maybe()]
    count = 1 if case is production else 2  # whose decisions do not see the whole outcome
    outcomes = [
        keys | {name: keys[name] * draw.numbers(0.6, 1, keys[name].shape) for name in uncertain} for _ in range(count)
    ]
    listed = {name: xr.concat([outcome[name] for outcome in outcomes], "scenario") for name in uncertain}
    plan = solved(case, keys | {name: hw.Scenarios(values) for name, values in listed.items()})
    assert plan.objective == pytest.approx(PLAIN[case](keys, outcomes))
