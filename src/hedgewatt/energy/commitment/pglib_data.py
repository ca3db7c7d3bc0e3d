"""A pglib-uc system as labelled arrays, in the words of the model."""

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Floats, Ints
from hedgewatt.formats.pglib import System, Thermal
from hedgewatt.labels import Labels


def thermal_units(system: System, hour: Labels) -> xr.Dataset:
    """The thermal units as a dataset, with their piecewise linear costs and their savings on warm starts.

    Each segment of a cost curve has a `width`, a `slope`, and the total width `below` it.
    """
    fleet = list(system.thermal_generators.values())
    unit = pd.Index(list(system.thermal_generators), name="unit")
    units = pd.DataFrame([_scalars(generator) for generator in fleet], index=unit, dtype=float).to_xarray()

    segment = pd.RangeIndex(1, max(2, *(len(g.piecewise_production) for g in fleet)), name="segment")
    curves = [[(point.mw, point.cost) for point in generator.piecewise_production] for generator in fleet]
    padded = np.array([curve + curve[-1:] * (len(segment) + 1 - len(curve)) for curve in curves])
    width, rise = np.diff(padded[..., 0]), np.diff(padded[..., 1])

    off = pd.RangeIndex(1, min(max(generator.startup[-1].lag for generator in fleet), len(hour)) + 1, name="hours_off")
    first = [_savings(g, g.time_down_t0 + np.arange(len(hour))) * (1 - g.unit_on_t0) for g in fleet]
    return units.assign(
        width=xr.DataArray(width, coords=[unit, segment]),
        below=xr.DataArray(np.cumsum(width, axis=1) - width, coords=[unit, segment]),
        slope=xr.DataArray(np.divide(rise, width, out=np.zeros_like(rise), where=width > 0), coords=[unit, segment]),
        saving=xr.DataArray(np.array([_savings(generator, off.to_numpy()) for generator in fleet]), coords=[unit, off]),
        first_saving=xr.DataArray(np.array(first), coords=[unit, hour]),
    )


def _scalars(unit: Thermal) -> dict[str, float]:
    """The data of a unit that are single numbers. `start_room` and `stop_room` count from its minimum output."""
    low, high = unit.power_output_minimum, unit.power_output_maximum
    return {
        "min_output": low,
        "max_output": high,
        "ramp_up": unit.ramp_up_limit,
        "ramp_down": unit.ramp_down_limit,
        "start_room": min(unit.ramp_startup_limit, high) - low,
        "stop_room": min(unit.ramp_shutdown_limit, high) - low,
        "min_up": unit.time_up_minimum,
        "min_down": unit.time_down_minimum,
        "must_run": unit.must_run,
        "initial_on": unit.unit_on_t0,
        "initial_hours": unit.time_up_t0 if unit.unit_on_t0 else unit.time_down_t0,
        "initial_output": unit.power_output_t0 * unit.unit_on_t0,
        "fixed_cost": unit.piecewise_production[0].cost,
        "least_mean_cost": min((p.cost / p.mw for p in unit.piecewise_production if p.mw), default=np.nan),
        "cold_cost": unit.startup[-1].cost,
    }


def _savings(unit: Thermal, hours_off: Ints) -> Floats:
    """What a start after `hours_off` saves against a cold start. Fewer hours than the first lag count as that lag."""
    costs = np.array([start.cost for start in unit.startup])
    category = np.searchsorted([start.lag for start in unit.startup], hours_off, side="right") - 1
    return np.asarray(costs[-1] - costs[category.clip(min=0)])


def renewable_limits(system: System, hour: Labels) -> tuple[xr.DataArray, xr.DataArray]:
    """The minimum and maximum output of each renewable generator in each hour."""
    renewable = pd.Index(list(system.renewable_generators), name="renewable")
    limits = [(unit.power_output_minimum, unit.power_output_maximum) for unit in system.renewable_generators.values()]
    least, most = np.reshape(limits, (len(renewable), 2, system.time_periods)).transpose(1, 2, 0)[:, : len(hour)]
    return xr.DataArray(least, coords=[hour, renewable]), xr.DataArray(most, coords=[hour, renewable])
