"""The tables of thermal and storage units: their columns, defaults and limits."""

import numpy as np
import xarray as xr

from hedgewatt.energy.inputs import ROUNDING, as_dataset
from hedgewatt.energy.plausibility import warn_of_rows
from hedgewatt.tables.records import Records, read_records
from hedgewatt.tables.values import Value

_COSTS = ("fixed_cost", "energy_cost", "reserve_cost", "up_cost", "down_cost")
_SIZES = ("min_output", "max_output", "max_reserve")
_RAMPS = {"ramp": np.nan, "start_ramp": np.nan}
_SWITCHING = {"start_cost": 0.0, "min_up": 1.0, "min_down": 1.0, "must_run": 0.0}
_INITIAL_STATE = {"initial_on": np.nan, "initial_hours": np.inf, "initial_output": np.nan}
_OPTIONAL = _RAMPS | _SWITCHING | _INITIAL_STATE


def read_units(value: Value) -> xr.Dataset:
    """Read the thermal units. NaN in `initial_on` or `initial_output` means unknown, and constrains nothing."""
    units = read_records(value, "units", "unit", [*_COSTS, *_SIZES], _OPTIONAL)
    units.require_non_negative(*_SIZES, *_OPTIONAL)
    units.require_order("min_output", "max_output")
    for column in ("min_up", "min_down", "initial_hours"):
        units.require(units[column] == np.floor(units[column]), column, "Give an integer number of hours.")
    for column in ("must_run", "initial_on"):
        units.require(units[column].fillna(0).isin([0, 1]), column, "Write 1 or 0.")
    before = units["initial_output"]
    was_on = units["initial_on"].fillna((before > 0).where(before.notnull()))
    running = (before >= units["min_output"]) & (before <= units["max_output"])
    remedy = "It is 0 for a unit that is off, and from min_output to max_output for one that is on."
    units.require(before.isnull() | running.where(was_on == 1, before == 0), "initial_output", remedy)
    units.require(was_on.notnull() | np.isinf(units["initial_hours"]), "initial_hours", "It needs initial_on too.")
    resting = (was_on == 0) & (units["initial_hours"] < units["min_down"])
    units.require(~resting | (units["must_run"] == 0), "must_run", "The unit has not yet been off for min_down hours.")
    _warn_of_implausible(units, was_on)
    ramps = {column: units[column].fillna(units["max_output"]) for column in _RAMPS}
    return as_dataset(units).assign(ramps).assign(initial_on=was_on, initial_output=before.where(was_on != 0, 0))


def _warn_of_implausible(units: Records, was_on: xr.DataArray) -> None:
    switches = (units["must_run"] == 0) | (was_on == 0)
    stuck = switches & (units["start_ramp"] < units["min_output"])
    fault = "can never start or stop, as its start_ramp is below its min_output. Raise it, or leave it empty."
    warn_of_rows(units, stuck, "start_ramp", fault)
    rigid = (units["ramp"] == 0) & (units["min_output"] < units["max_output"])
    warn_of_rows(units, rigid, "ramp", "can never change its output while on. For no limit, leave the cell empty.")
    round_trip = units["up_cost"] + units["down_cost"] + 2 * units["reserve_cost"]
    earns = (round_trip < -ROUNDING * abs(units["up_cost"])) & (units["max_reserve"] > 0)
    fault = "earns money by deploying up and down at once. Make down_cost no lower than minus up_cost."
    warn_of_rows(units, earns, "down_cost", fault)


def read_storage(value: Value) -> xr.Dataset:
    """Read the storage units. The minimum `final` level is by default the `initial` one."""
    optional = {"efficiency": 1.0, "initial": 0.0, "final": np.nan}
    stores = read_records(value, "storage", "storage", ["max_power", "max_energy"], optional)
    stores.require_non_negative("max_power", "max_energy", "initial", "final")
    stores.require((stores["efficiency"] > 0) & (stores["efficiency"] <= 1), "efficiency", "It is above 0, up to 1.")
    stores.require_order("initial", "max_energy")
    stores.require_order("final", "max_energy")
    return as_dataset(stores).assign(final=stores["final"].fillna(stores["initial"]))
