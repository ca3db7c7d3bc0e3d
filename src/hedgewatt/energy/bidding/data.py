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
from hedgewatt.energy.bidding.levels import load_levels
from hedgewatt.energy.bidding.network import Network, network_of, read_lines
from hedgewatt.energy.inputs import read_hours
from hedgewatt.energy.links import Linked, read_linked
from hedgewatt.energy.parts import parameters, quantity
from hedgewatt.energy.slips import warn_of_rows
from hedgewatt.energy.spelling import is_near_miss, warn_of_near_names
from hedgewatt.errors import InputError, suggestion
from hedgewatt.labels import Labels, key, keys
from hedgewatt.model.model import Model
from hedgewatt.tables.values import Value
from hedgewatt.uncertainty.distributions import Discrete


@dataclass(frozen=True, eq=False)
class Market:
    units: Linked
    sited: xr.DataArray
    """By unit and zone: 1 where the unit stands."""
    network: Network
    hours: xr.DataArray
    demand: Any
    """By period and zone: numbers, or an expression in `seen`."""
    seen: list[Variable]
    known: xr.DataArray
    """The demand in each listed scenario, or else at its mean. Its first dimension has words for which it is."""

    @property
    def period(self) -> Labels:
        return self.hours.get_index("period")

    @property
    def zone(self) -> Labels:
        return self.sited.get_index("zone")


def read_market(
    m: Model,
    units: Value,
    lines: Value,
    periods: Value,
    demand: Value,
    hourly_load: Value,
    load_factor: Value,
    price_cap: float | None,
    required: Sequence[str] = (),
) -> Market:
    fleet = read_linked(units, "units", "unit", [*required, "zone", "capacity", "cost"], {}, ["owner", "zone"])
    fleet.require_non_negative("capacity")
    fleet.require(fleet.named("zone"), "zone", "Name the unit's zone.")
    if price_cap is not None:
        fleet.require(fleet["cost"] <= price_cap, "cost", f"It is above price_cap, {price_cap:g}. Raise the cap.")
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

    named = fleet.names["zone"] if grid is None else fleet.names["zone"].append([grid.names["from"], grid.names["to"]])
    own = pd.Index(named.unique(), name="zone")
    zoneless = isinstance(demand, int | float) or (len(own) == 1 and hourly_load is None)
    coords = {"period": hours.get_index("period"), "zone": own if zoneless else None}
    wanted = quantity(m, demand, coords, "demand")
    factor = quantity(m, 1 if load_factor is None else load_factor, {}, "load_factor")
    if len(seen := parameters(wanted, factor)) > 1:
        raise InputError("demand and load_factor are both uncertain, and their product is not linear. Keep one so.")
    zones = wanted.indexes["zone"]
    known = _known(m, wanted) * _known(m, factor)
    sited, network = fleet.incidence("zone", zones), network_of(grid, zones)
    known = known if "case" in known.dims else known.expand_dims(case=[""])
    if zoneless:  # elsewhere the demand lists the zones, and any other name is refused
        warn_of_near_names("zone", [(fleet, "zone"), *([] if grid is None else [(grid, "from"), (grid, "to")])])
    market = Market(fleet, sited, network, hours, wanted * factor, seen, known.transpose("case", "period", "zone"))
    _warn_of_stranded_units(market)
    return market


def owned_by(leader: str | int, fleet: Linked) -> xr.DataArray:
    owners, name = fleet.names["owner"], key(leader)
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
    _, islands, _ = components(sp.csr_array(market.network.arrivals.values))
    loaded = (market.known != 0).any(["case", "period"]).values
    if loaded.any():
        stranded = market.sited.values @ ~np.isin(islands, islands[loaded]) > 0
        fault = "can never run, as its zone has no demand and no line to any. Add a line, or correct the zone."
        warn_of_rows(market.units, stranded & (market.units["capacity"] > 0), "zone", fault)


def _known(m: Model, value: Any) -> xr.DataArray:
    if not isinstance(value, Variable):
        return xr.DataArray(value)
    law = m._notes.laws[value.name]
    if isinstance(law, Discrete):
        values, cases = law.values, [f" of scenario {label}" for label in keys(law.labels)]
    else:
        values, cases = law.mean[None], [", at its mean"]
    coords = [pd.Index(cases, name="case"), *(value.indexes[dim] for dim in value.dims)]
    return xr.DataArray(values.reshape(len(cases), *value.shape), coords=coords)
