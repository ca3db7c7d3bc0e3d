"""The tables of a supply system: their columns, defaults and limits."""

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.energy.inputs import read_non_negative
from hedgewatt.energy.links import LinkedRecords, read_linked
from hedgewatt.energy.plausibility import on_positive_cycles, warn_of_rows
from hedgewatt.energy.spelling import warn_of_near_names
from hedgewatt.errors import InputError
from hedgewatt.labels import Labels
from hedgewatt.tables.values import Value


def read_channels(value: Value) -> LinkedRecords:
    optional = {"existing": 0.0, "max_capacity": np.inf, "emissions": 0.0}
    channels = read_linked(value, "channels", "channel", ["price", "capacity_cost"], optional, ["fuel"])
    channels.require_non_negative("capacity_cost", "existing", "max_capacity")
    channels.require_order("existing", "max_capacity")
    return channels


def read_domestic(value: Value) -> LinkedRecords:
    sources = read_linked(value, "domestic", "source", ["price", "max_supply"], {"emissions": 0.0}, ["fuel"])
    sources.require_non_negative("max_supply")
    return sources


def read_conversions(value: Value) -> LinkedRecords:
    ends = ["from", "to"]
    optional = {"cost": 0.0, "max_input": np.inf}
    conversions = read_linked(value, "conversions", "conversion", [*ends, "efficiency"], optional, ends)
    conversions.require(conversions["efficiency"] > 0, "efficiency", "It must be above 0.")
    conversions.require_non_negative("cost", "max_input")
    conversions.require_distinct_ends("fuel", "It must differ from the column from.")
    _warn_of_perpetual_motion(conversions)
    return conversions


def _warn_of_perpetual_motion(conversions: LinkedRecords) -> None:
    """Warn of a cycle of conversions whose efficiencies multiply to more than 1.

    A single efficiency may be above 1, as a heat pump's is, or where fuels have different units.
    """
    fuels = conversions.names["from"].append(conversions.names["to"]).unique()
    sources, targets = (conversions.positions(end, fuels) for end in ("from", "to"))
    perpetual = on_positive_cycles(sources, targets, np.log(conversions.columns["efficiency"]))
    fault = "can make fuel from nothing by converting it in a circle. Give each efficiency as a share, such as 0.6."
    warn_of_rows(conversions, perpetual, "efficiency", fault)


def warn_of_near_fuels(suppliers: list[LinkedRecords], conversions: LinkedRecords | None) -> None:
    columns = [(table, "fuel") for table in suppliers]
    warn_of_near_names("fuel", columns if conversions is None else [*columns, (conversions, "to")])


def read_steps(value: Value) -> LinkedRecords:
    steps = read_linked(value, "demand_steps", "step", ["share", "price"], {}, ["fuel"], numbered=True)
    steps.require((steps["share"] >= 0) & (steps["share"] <= 1), "share", "It is from 0 to 1.")
    return steps


def fuels_of(suppliers: list[LinkedRecords], conversions: LinkedRecords | None, option: str) -> Labels:
    """Every fuel that is supplied or made, in order of appearance. `option` names what needs the fuels."""
    for table in suppliers:
        table.require(table.named("fuel"), "fuel", f"With {option}, each row names its fuel.")
    names = [name for table in suppliers for name in table.names["fuel"]]
    fuels: Labels = pd.Index([*names, *([] if conversions is None else conversions.names["to"])], name="fuel")
    return fuels.unique()


def year_weights(year: Labels, years_per_period: Value, discount_rate: float) -> xr.DataArray:
    """The weight of each period's yearly cost: the years that the period stands for, each discounted to the first."""
    years = read_non_negative(years_per_period, {"year": year}, "years_per_period")
    if not discount_rate:
        return years
    if not pd.api.types.is_numeric_dtype(year):
        raise InputError(f'discount_rate needs years that are numbers, and "{year[0]}" is not. Relabel the years.')
    factor = 1 / (1 + discount_rate)
    return xr.DataArray(factor ** (year.to_numpy() - year[0]) * (1 - factor**years) / (1 - factor))
