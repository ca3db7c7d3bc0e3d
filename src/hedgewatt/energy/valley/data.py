"""The tables of a valley: their columns, defaults and limits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.energy.inputs import as_dataset, overridden, require, require_no_gaps
from hedgewatt.energy.links import NOWHERE, LinkedRecords, read_linked
from hedgewatt.energy.plausibility import on_positive_cycles, warn_of_rows
from hedgewatt.errors import listing, warn
from hedgewatt.labels import Labels, keys
from hedgewatt.tables.records import Records, read_records
from hedgewatt.tables.values import Value, origin, to_array


@dataclass(frozen=True)
class Valley:
    """The checked data of a valley."""

    prices: xr.DataArray
    step_hours: float
    reservoirs: xr.Dataset
    """By reservoir; `min_volume` and `max_volume` are by period too."""
    machines: xr.Dataset
    """By machine; `draws` and `fills` are the incidence matrices of machines and reservoirs."""
    layers: xr.Dataset | None
    """By layer; `incidence` is 1 for a layer's reservoir. Each reservoir's layers are consecutive, lowest first."""


def read_valley(
    reservoirs: Value, machines: Value, prices: Value, step_hours: float, lowest: Value, highest: Value, layers: Value
) -> Valley:
    price = to_array(prices, {"period": None}, "prices")
    period = price.indexes["period"]
    _check_steps(period, origin(prices, "prices"), step_hours)
    sizes = ("initial", "min_volume", "max_volume")
    table = read_records(reservoirs, "reservoirs", "reservoir", sizes, {"water_value": np.nan})
    table.require_non_negative(*sizes)
    table.require_order("min_volume", "max_volume")
    layer_data = None if layers is None else _read_layers(layers, table)
    layered = xr.zeros_like(table["initial"], bool) if layer_data is None else layer_data.incidence.any("layer")
    table.require(table["water_value"].notnull() | layered, "water_value", "Give one, or give the reservoir layers.")
    low = overridden(table["min_volume"].expand_dims(period=period), lowest, "min_volume", "reservoir")
    high = overridden(table["max_volume"].expand_dims(period=period), highest, "max_volume", "reservoir")
    require(low <= high, low, "min_volume", lowest, "That is above max_volume there. Correct one of them.")
    value = table["water_value"].where(~layered, 0)
    dataset = xr.Dataset({"initial": table["initial"], "water_value": value, "min_volume": low, "max_volume": high})
    return Valley(price, step_hours, dataset, _read_machines(machines, table, len(period)), layer_data)


def _check_steps(period: Labels, where: str, step_hours: float) -> None:
    require_no_gaps(period, where)
    if isinstance(period, pd.DatetimeIndex) and len(period) > 1:
        hours = (period[1] - period[0]) / pd.Timedelta(hours=1)
        if not np.isclose(hours, step_hours, rtol=1e-3):
            warn(
                f"{where}: the periods are {hours:g} hours apart, but each counts for step_hours, {step_hours:g}. "
                f"If flows are by the hour, set step_hours = {hours:g}."
            )


def _read_machines(value: Value, reservoirs: Records, periods: int) -> xr.Dataset:
    required = ["from", "to", "max_flow", "energy"]
    machines = read_linked(value, "machines", "machine", required, {"delay": 0.0}, ["from", "to"])
    machines.require_non_negative("max_flow", "delay")
    machines.require(machines["delay"] % 1 == 0, "delay", "Give an integer number of steps.")
    draws, fills = machines.incidence("from", reservoirs.index), machines.incidence("to", reservoirs.index)
    machines.require((draws != fills).any("reservoir"), "to", "It must differ from the column from.")
    _warn_of_implausible(machines, reservoirs, periods)
    return as_dataset(machines).assign(delay=machines["delay"].astype(int), draws=draws, fills=fills)


def _warn_of_implausible(machines: LinkedRecords, reservoirs: Records, periods: int) -> None:
    sources, targets = (machines.positions(end, reservoirs.index) for end in ("from", "to"))
    isolated = ~np.isin(np.arange(len(reservoirs.index)), [*sources, *targets])
    fault = "has no machine, so its water cannot be used. Add one, or remove it."
    warn_of_rows(reservoirs, isolated, "reservoir", fault)
    late = machines.named("to") & (machines["delay"] >= periods)
    warn_of_rows(machines, late, "delay", "delivers no water before the last period ends. Give the delay in steps.")
    in_service = machines.columns["max_flow"] > 0
    perpetual = on_positive_cycles(np.where(in_service, sources, NOWHERE), targets, machines.columns["energy"])
    fault = "can make energy by sending water round in a circle. Make the pump's energy more negative."
    warn_of_rows(machines, perpetual, "energy", fault)


def warn_of_dry_machines(valley: Valley, fed: xr.DataArray) -> None:
    """Warn of machines whose reservoir never has water for them. `fed` is true for one with an inflow of its own."""
    reservoirs, machines = valley.reservoirs, valley.machines
    wet = fed | machines.fills.any("machine") | (reservoirs.initial > reservoirs.min_volume.min("period"))
    dry = (machines.draws * ~wet).any("reservoir") & (machines.max_flow > 0)
    if dry.any():
        warn(
            f"Machine {listing(keys(machines.indexes['machine'][dry.values]))} can never run, as its reservoir "
            "starts at min_volume and nothing flows in. Give it an inflow, or a machine that fills it."
        )


def _read_layers(value: Value, reservoirs: Records) -> xr.Dataset:
    required = ["reservoir", "up_to", "water_value"]
    layers = read_linked(value, "layers", "layer", required, {}, ["reservoir"], numbered=True)
    layers.require(layers.named("reservoir"), "reservoir", "Name the reservoir of this layer.")
    layers.require_non_negative("up_to")
    incidence = layers.incidence("reservoir", reservoirs.index)
    owner = incidence.values.argmax(axis=1)
    repeated = pd.MultiIndex.from_arrays([owner, layers["up_to"].values]).duplicated()
    layers.require(layers["up_to"].copy(data=~repeated), "up_to", "Another layer of this reservoir ends there.")
    return as_dataset(layers).assign(incidence=incidence).isel(layer=np.lexsort([layers["up_to"].values, owner]))
