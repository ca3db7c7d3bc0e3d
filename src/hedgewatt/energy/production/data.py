"""The tables of a production mix: their columns, defaults and limits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Floats, Ints
from hedgewatt.energy.inputs import as_dataset, read_hours
from hedgewatt.energy.links import NOWHERE, LinkedRecords, read_linked
from hedgewatt.energy.plausibility import warn_of_rows
from hedgewatt.energy.spelling import warn_of_misordered_steps
from hedgewatt.errors import InputError, listing, warn
from hedgewatt.labels import Labels, key, keys
from hedgewatt.tables.records import read_records
from hedgewatt.tables.shapes import column_labels
from hedgewatt.tables.table import Table
from hedgewatt.tables.values import Value, load, origin


@dataclass(frozen=True)
class Mix:
    """The checked data of a production mix. `reservoirs` and `contracts` are None where there are none.

    A stock with an end value has `slope` and `intercept` along `piece`: its value is the minimum of those lines.
    """

    hours: xr.DataArray
    thermal: xr.Dataset
    reservoirs: xr.Dataset | None
    contracts: xr.Dataset | None


def read_mix(periods: Value, thermal: Value, reservoirs: Value, contracts: Value, end_values: Value) -> Mix:
    stocks = {
        "reservoir": None if reservoirs is None else _reservoirs(reservoirs),
        "contract": None if contracts is None else _contracts(contracts),
    }
    if end_values is not None:
        names = [name for dim, table in stocks.items() if table is not None for name in keys(table.indexes[dim])]
        lines = _end_values(end_values, pd.Index(names, name="stock"))
        stocks = {dim: None if table is None else _with_end_values(table, dim, lines) for dim, table in stocks.items()}
    return Mix(_hours(periods), _thermal(thermal), stocks["reservoir"], stocks["contract"])


def _hours(value: Value) -> xr.DataArray:
    """Read the hours of each period. Numbers and dates are sorted, and names are taken in the order given."""
    hours = read_hours(value)
    if (period := hours.get_index("period")).inferred_type != "string":
        return hours.sortby("period")
    warn_of_misordered_steps(period, origin(value, "periods"))
    return hours


def _thermal(value: Value) -> xr.Dataset:
    units = read_records(value, "thermal", "unit", ["cost", "max_power"], {"min_power": 0})
    units.require_non_negative("min_power", "max_power")
    units.require_order("min_power", "max_power")
    return as_dataset(units)


def _contracts(value: Value) -> xr.Dataset:
    contracts = read_records(value, "contracts", "contract", ["energy", "max_power"], {})
    contracts.require_non_negative("energy", "max_power")
    return as_dataset(contracts)


def _reservoirs(value: Value) -> xr.Dataset:
    optional = {"min_level": 0, "min_power": 0, "end_level": np.nan, "delay": 0}
    required = ["initial", "max_level", "max_power"]
    rows = read_linked(value, "reservoirs", "reservoir", required, optional, ["downstream"])
    rows.require_non_negative("min_level", "min_power", "max_power", "delay")
    for low, high in [("min_power", "max_power"), ("min_level", "max_level"), ("end_level", "max_level")]:
        rows.require_order(low, high)
    within = (rows["min_level"] <= rows["initial"]) & (rows["initial"] <= rows["max_level"])
    rows.require(within, "initial", "It must lie between min_level and max_level.")
    rows.require(rows["delay"] % 1 == 0, "delay", "It is a whole number of periods.")
    unlinked = (rows["delay"] > 0) & ~rows.named("downstream")
    warn_of_rows(rows, unlinked, "delay", "has a delay but no downstream, so its water arrives nowhere. Name one.")
    return as_dataset(rows).assign(downstream=("reservoir", _downstream(rows)))


def _downstream(rows: LinkedRecords) -> Ints:
    """The position of the reservoir below each one, or NOWHERE. A cycle is refused."""
    below = rows.positions("downstream", rows.index)
    reached = below
    for _ in rows.index:
        reached = np.where(reached == NOWHERE, NOWHERE, below[reached])
    if len(cycle := np.unique(reached[reached != NOWHERE])):
        where = rows.table.where(cycle[0], rows.table.find("downstream"))
        raise InputError(
            f"{where}: water runs in a circle through {listing(rows.index[cycle])}. "
            "Leave downstream empty for the lowest reservoir."
        )
    return below


def _end_values(value: Value, stocks: Labels) -> dict[str, tuple[Floats, Floats]]:
    """Read the concave end-value curves: for each stock, the slopes and intercepts of its linear pieces."""
    table = load(value, "end_values")
    stock, level, worth = (table.find(n) if isinstance(table, Table) else None for n in ("stock", "level", "value"))
    if stock is None or level is None or worth is None:
        where = table.origin if isinstance(table, Table) else "end_values"
        raise InputError(f"{where} must be a table with the columns stock, level and value.")
    if repeated := list(stocks[stocks.duplicated()]):
        raise InputError(f"{table.origin}: {repeated[0]} is both a reservoir and a contract. Rename one.")
    if stocks.empty:
        raise InputError(f"{table.origin}: there are no reservoirs or contracts to value. Remove end_values.")
    owner = column_labels(table, stock, "stock", stocks)[1]
    levels, values = table.numbers(level), table.numbers(worth)
    lines = {}
    for at in np.unique(owner):
        rows = np.flatnonzero(owner == at)
        rows = rows[np.argsort(levels[rows], kind="stable")]
        if len(rows) < 2:
            raise InputError(f"{table.where(rows[0])}: one point makes no curve. Add another for this stock.")
        width = np.diff(levels[rows])
        if not width.all():
            raise InputError(f"{table.where(rows[np.argmin(width) + 1], level)}: it appears twice. Keep one.")
        slope = np.diff(values[rows]) / width
        if (rises := np.diff(slope) > 1e-9 * np.abs(slope).max()).any():
            piece = int(np.argmax(rises))
            raise InputError(
                f"{table.where(rows[piece + 1], worth)}: a unit of stock is worth {slope[piece]:g} below this "
                f"point and {slope[piece + 1]:g} above it. The curve must be concave: no unit worth more than the last."
            )
        lines[stocks[at]] = slope, values[rows][:-1] - slope * levels[rows][:-1]
    return lines


def _with_end_values(stocks: xr.Dataset, dim: str, lines: dict[str, tuple[Floats, Floats]]) -> xr.Dataset:
    """Attach `slope` and `intercept` to the stocks. Curves with fewer pieces than others are padded with NaN."""
    curves = [lines.get(key(name), (np.empty(0), np.empty(0))) for name in stocks.indexes[dim]]
    if not (pieces := max(len(slope) for slope, _ in curves)):
        return stocks
    padded = np.array([np.pad(pair, [(0, 0), (0, pieces - len(pair[0]))], constant_values=np.nan) for pair in curves])
    coords = [stocks.indexes[dim], pd.RangeIndex(1, pieces + 1, name="piece")]
    return stocks.assign(slope=xr.DataArray(padded[:, 0], coords), intercept=xr.DataArray(padded[:, 1], coords))


def warn_of_idle_water(reservoirs: xr.Dataset, periods: int, fed: xr.DataArray) -> None:
    """Warn of water that never arrives, and of reservoirs that never run. `fed` is true for one with its own inflow."""
    names = keys(reservoirs.indexes["reservoir"])
    linked = (reservoirs.downstream != NOWHERE).values
    if (late := linked & (reservoirs.delay >= periods).values).any():
        warn(f"The water of reservoir {listing(names[late])} never arrives downstream. Give its delay in periods.")
    filled = fed | np.isin(np.arange(len(names)), reservoirs.downstream[linked])
    nothing_to_spare = reservoirs.initial <= np.fmax(reservoirs.min_level, reservoirs.end_level)
    dry = ~filled & nothing_to_spare & (reservoirs.max_power > 0)
    if dry.any():
        warn(
            f"Reservoir {listing(names[dry.values])} can never run, as it has no inflow and no water to spare. "
            "Give it an inflow, or a higher initial level."
        )
