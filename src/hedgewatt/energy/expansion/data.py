"""The tables of an expansion: their columns, defaults and limits."""

import pandas as pd
import xarray as xr

from hedgewatt.energy.inputs import require_rising
from hedgewatt.energy.plausibility import warn_of_rows
from hedgewatt.errors import InputError, listing, warn
from hedgewatt.labels import Labels
from hedgewatt.tables.records import Records, read_records
from hedgewatt.tables.values import Value


def read_technologies(value: Value, energy_cost: Value, emission_cap: Value) -> Records:
    """Read the technologies. The columns `energy_cost` and `emissions` are required only if the model uses them."""
    required = ["build_cost", "lifetime"]
    if energy_cost is None:
        required.append("energy_cost")
    if emission_cap is not None:
        required.append("emissions")
    optional = {name: 0.0 for name in ("fixed_cost", "build_time", "energy_cost", "emissions") if name not in required}
    table = read_records(value, "technologies", "technology", required, optional)
    table.require_non_negative("build_cost", "fixed_cost", "build_time")
    table.require(table["lifetime"] > 0, "lifetime", "It must be above zero.")
    return table


def read_modes(value: Value) -> xr.DataArray:
    """Read the hours of each mode of operation."""
    modes = read_records(value, "modes", "mode", ["hours"], {})
    modes.require_non_negative("hours")
    return modes["hours"]


def require_years(year: Labels, where: str) -> None:
    if not pd.api.types.is_numeric_dtype(year):
        raise InputError(f"{where}: the years are {listing(year, 3)}. Write them as integers, such as 2030.")
    require_rising(year, where)


def warn_of_futile_builds(
    table: Records, running: xr.DataArray, existing: xr.DataArray, max_build_share: float | None
) -> None:
    """Warn of technologies that can never run, and of a limit under which nothing can be built.

    `running` is 1 in the years in which a plant ordered in a given year is in service. A technology that exists
    already gives no warning: a long `build_time` is a way to forbid more of it.
    """
    absent = ~running.any(["year", "ordered"]) & ~existing.any("year")
    fault = "can never run, as its build_time and lifetime put it in service in none of the years. Give both in years."
    warn_of_rows(table, absent, "build_time", fault)
    if max_build_share and max_build_share < 1 and not existing.any():
        warn("Nothing can be built, as max_build_share is a share of capacity and none exists. Give existing.")
