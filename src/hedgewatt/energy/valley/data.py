"""The tables of a valley: their columns, defaults and limits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.energy.inputs import as_dataset, overridden, require, require_no_gaps
from hedgewatt.energy.links import NOWHERE, Linked, read_linked
from hedgewatt.energy.slips import on_gaining_cycles, warn_of_rows
from hedgewatt.errors import listing, warn
from hedgewatt.labels import Labels, keys
from hedgewatt.tables.records import Records, read_records
from hedgewatt.tables.values import Value, origin, to_array


@dataclass(frozen=True)
class Valley:
    prices: xr.DataArray
    step_hours: float
    reservoirs: xr.Dataset
    """`min_volume` and `max_volume` run over the periods too."""
    machines: xr.Dataset
    """`draws` and `fills` are 1 for a machine's two reservoirs."""
    layers: xr.Dataset | None
    """`of` is 1 for a layer's reservoir. A reservoir's layers follow each other upwards."""


def read_valley(
    reservoirs: Value, machines: Value, prices: Value, step_hours: float, lowest: Value, highest: Value, layers: Value
) -> Valley:
    price = to_array(prices, {"period": None}, "prices")
    period = price.indexes["period"]
    _check_steps(period, origin(prices, "prices"), step_hours)
    sizes = ("initial", "min_volume", "max_volume")
    lakes = read_records(reservoirs, "reservoirs", "reservoir", sizes, {"water_value": np.nan})
    lakes.require_non_negative(*sizes)
    lakes.require_order("min_volume", "max_volume")
    strata = None if layers is None else _read_layers(layers, lakes)
    layered = xr.zeros_like(lakes["initial"], bool) if strata is None else strata.of.any("layer")
    lakes.require(lakes["water_value"].notnull() | layered, "water_value", "Give one, or give the reservoir layers.")
    low, high = (
        overridden(lakes[name].expand_dims(period=period), given, name, "reservoir")
        for name, given in [("min_volume", lowest), ("max_volume", highest)]
    )
    require(low <= high, low, "min_volume", lowest, "That is above max_volume there. Correct one of them.")
    value = lakes["water_value"].where(~layered, 0)
    found = xr.Dataset({"initial": lakes["initial"], "water_value": value, "min_volume": low, "max_volume": high})
    return Valley(price, step_hours, found, _read_machines(machines, lakes, len(period)), strata)


def _check_steps(period: Labels, where: str, step_hours: float) -> None:
    require_no_gaps(period, where)
    if isinstance(period, pd.DatetimeIndex) and len(period) > 1:
        hours = (period[1] - period[0]) / pd.Timedelta(hours=1)
        if not np.isclose(hours, step_hours, rtol=1e-3):
            warn(
                f"{where}: the periods are {hours:g} hours apart, but each counts for step_hours, {step_hours:g}. "
                f"If flows are by the hour, set step_hours = {hours:g}."
            )


def _read_machines(value: Value, lakes: Records, periods: int) -> xr.Dataset:
    required = ["from", "to", "max_flow", "energy"]
    machines = read_linked(value, "machines", "machine", required, {"delay": 0.0}, ["from", "to"])
    machines.require_non_negative("max_flow", "delay")
    machines.require(machines["delay"] % 1 == 0, "delay", "Give a whole number of steps.")
    draws, fills = machines.incidence("from", lakes.index), machines.incidence("to", lakes.index)
    machines.require((draws != fills).any("reservoir"), "to", "It must differ from the column from.")
    _warn_of_slips(machines, lakes, periods)
    return as_dataset(machines).assign(delay=machines["delay"].astype(int), draws=draws, fills=fills)


def _warn_of_slips(machines: Linked, lakes: Records, periods: int) -> None:
    sources, targets = (machines.positions(end, lakes.index) for end in ("from", "to"))
    apart = ~np.isin(np.arange(len(lakes.index)), [*sources, *targets])
    warn_of_rows(lakes, apart, "reservoir", "has no machine, so its water cannot be used. Add one, or remove it.")
    late = machines.named("to") & (machines["delay"] >= periods)
    warn_of_rows(machines, late, "delay", "delivers no water before the last period ends. Give the delay in steps.")
    in_service = machines.columns["max_flow"] > 0
    perpetual = on_gaining_cycles(np.where(in_service, sources, NOWHERE), targets, machines.columns["energy"])
    fault = "can make energy by sending water round in a circle. Make the pump's energy more negative."
    warn_of_rows(machines, perpetual, "energy", fault)


def warn_of_dry_machines(valley: Valley, fed: xr.DataArray) -> None:
    """`fed` is true for a reservoir with an inflow of its own."""
    lakes, plant = valley.reservoirs, valley.machines
    wet = fed | plant.fills.any("machine") | (lakes.initial > lakes.min_volume.min("period"))
    dry = (plant.draws * ~wet).any("reservoir") & (plant.max_flow > 0)
    if dry.any():
        warn(
            f"Machine {listing(keys(plant.indexes['machine'][dry.values]))} can never run, as its reservoir starts at "
            "min_volume and nothing flows in. Give it an inflow, or a machine that fills it."
        )


def _read_layers(value: Value, lakes: Records) -> xr.Dataset:
    required = ["reservoir", "up_to", "water_value"]
    layers = read_linked(value, "layers", "layer", required, {}, ["reservoir"], numbered=True)
    layers.require(layers.named("reservoir"), "reservoir", "Name the reservoir of this layer.")
    layers.require_non_negative("up_to")
    of = layers.incidence("reservoir", lakes.index)
    owner, top = of.values.argmax(axis=1), layers["up_to"].values
    repeated = pd.MultiIndex.from_arrays([owner, top]).duplicated()
    layers.require(layers["up_to"].copy(data=~repeated), "up_to", "Another layer of this reservoir ends there.")
    return as_dataset(layers).assign(of=of).isel(layer=np.lexsort([top, owner]))
