"""The tables of a market: their columns, defaults and limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from linopy import Variable

from hedgewatt.arrays import components
from hedgewatt.energy.algebra import add_input, parameters
from hedgewatt.energy.bidding.levels import load_levels
from hedgewatt.energy.bidding.network import Network, network_of, read_lines
from hedgewatt.energy.inputs import read_hours
from hedgewatt.energy.links import LinkedRecords, read_linked
from hedgewatt.energy.plausibility import warn_of_rows
from hedgewatt.energy.spelling import is_near_miss, warn_of_near_names
from hedgewatt.errors import InputError, suggestion
from hedgewatt.labels import Labels, key, keys
from hedgewatt.model.model import Model
from hedgewatt.tables.values import Value
from hedgewatt.uncertainty.distributions import Discrete


@dataclass(frozen=True, eq=False)
class Market:
    """The checked data of a zonal market."""

    units: LinkedRecords
    unit_zones: xr.DataArray
    """The incidence matrix by unit and zone: 1 where the unit stands."""
    network: Network
    hours: xr.DataArray
    demand: Any
    """By period and zone: numbers, or an expression in `observed`."""
    observed: list[Variable]
    """The uncertain parameter, if there is one, which the dispatch observes."""
    demand_cases: xr.DataArray
    """The demand in each listed scenario, or else at its mean. The labels of `case` are phrases for messages."""

    @property
    def period(self) -> Labels:
        return self.hours.get_index("period")

    @property
    def zone(self) -> Labels:
        return self.unit_zones.get_index("zone")


def read_fleet(units: Value, price_cap: float | None, required: Sequence[str] = ()) -> LinkedRecords:
    """Read the units. `required` lists further columns that they must have."""
    fleet = read_linked(units, "units", "unit", [*required, "zone", "capacity", "cost"], {}, ["owner", "zone"])
    fleet.require_non_negative("capacity")
    fleet.require(fleet.named("zone"), "zone", "Name the unit's zone.")
    if price_cap is not None:
        fleet.require(fleet["cost"] <= price_cap, "cost", f"It is above price_cap, {price_cap:g}. Raise the cap.")
    return fleet


def read_market(
    m: Model, fleet: LinkedRecords, lines: Value, periods: Value, demand: Value, hourly_load: Value, load_factor: Value
) -> Market:
    """Read the lines, periods and demand of the market in which the units of `fleet` bid."""
    grid = read_lines(lines)
    if (demand is None) == (hourly_load is None):
        raise InputError("Give either demand, by period and zone, or hourly_load, from which load levels are made.")
    if hourly_load is not None:
        levels = load_levels(hourly_load, 8 if periods is None else periods)
        hours, demand = levels["hours"], levels["demand"]
    elif periods is None:
        hours = xr.DataArray([1.0], coords=[pd.Index([1], name="period")])
    else:
        hours = read_hours(periods)

    zone_columns = [(fleet, "zone")] if grid is None else [(fleet, "zone"), (grid, "from"), (grid, "to")]
    named = fleet.names["zone"] if grid is None else fleet.names["zone"].append([grid.names["from"], grid.names["to"]])
    named_zones = pd.Index(named.unique(), name="zone")
    zoneless = isinstance(demand, int | float) or (len(named_zones) == 1 and hourly_load is None)
    coords = {"period": hours.get_index("period"), "zone": named_zones if zoneless else None}
    load = add_input(m, demand, coords, "demand")
    factor = add_input(m, 1 if load_factor is None else load_factor, {}, "load_factor")
    observed = parameters(load, factor)
    if len(observed) > 1:
        raise InputError("demand and load_factor are both uncertain, and their product is not linear. Keep one so.")
    zones = load.indexes["zone"]
    cases = _cases(m, load) * _cases(m, factor)
    sites = fleet.incidence("zone", zones)
    network = network_of(grid, zones)
    cases = cases if "case" in cases.dims else cases.expand_dims(case=[""])
    if zoneless:  # elsewhere the demand lists the zones, and any other name is refused
        warn_of_near_names("zone", zone_columns)
    market = Market(fleet, sites, network, hours, load * factor, observed, cases.transpose("case", "period", "zone"))
    _warn_of_stranded_units(market)
    return market


def owned_by(leader: str | int, fleet: LinkedRecords) -> xr.DataArray:
    """Mark the units that the leader owns, and warn of those that it may have lost to a misspelt or empty owner."""
    owners = fleet.names["owner"]
    name = key(leader)
    if name not in owners:
        advice = suggestion(leader, owners.unique())
        raise InputError(f'The leader "{leader}" owns no unit in {fleet.table.origin}. {advice}')
    rivals = owners.unique().drop([name, ""], errors="ignore")
    for rival in rivals:
        if is_near_miss(rival, name):
            fault = f'counts as a rival\'s, as its owner is "{rival}". If that is the leader, write "{name}".'
            warn_of_rows(fleet, owners == rival, "owner", fault)
    if len(rivals) and name:  # where only the leader is named, empty cells are meant
        warn_of_rows(fleet, owners == "", "owner", "has no owner, and counts as a rival's. Name its owner.")
    return xr.DataArray(owners == name, coords=[fleet.index])


def _warn_of_stranded_units(market: Market) -> None:
    _, islands, _ = components(sp.csr_array(market.network.incidence.values))
    loaded = (market.demand_cases != 0).any(["case", "period"]).values
    if loaded.any():
        stranded = market.unit_zones.values @ ~np.isin(islands, islands[loaded]) > 0
        fault = "can never run, as its zone has no demand and no line to any. Add a line, or correct the zone."
        warn_of_rows(market.units, stranded & (market.units["capacity"] > 0), "zone", fault)


def _cases(m: Model, value: Any) -> xr.DataArray:
    """The values of an input by `case`: one for each scenario if it is discrete, and otherwise its mean."""
    if not isinstance(value, Variable):
        return xr.DataArray(value)
    distribution = m._notes.distributions[value.name]
    if isinstance(distribution, Discrete):
        values, cases = distribution.values, [f" of scenario {label}" for label in keys(distribution.labels)]
    else:
        values, cases = distribution.mean[None], [", at its mean"]
    coords = [pd.Index(cases, name="case"), *(value.indexes[dim] for dim in value.dims)]
    return xr.DataArray(values.reshape(len(cases), *value.shape), coords=coords)
