"""The indicators and charts of the `hydro-valley` model: the schedule, and simulated paths of the volumes."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.energy.valley.data import Valley
from hedgewatt.labels import key
from hedgewatt.model.model import Model
from hedgewatt.uncertainty.sampling import Stream

PATHS = 100
_TOLERANCE = 1e-6


def add_views(m: Model, valley: Valley, mean_inflow: xr.DataArray, uncertain: list[Any]) -> None:
    """Add the indicators and charts. `uncertain` lists the reservoirs whose inflow is uncertain."""
    reservoirs = valley.reservoirs

    def power(plan: Any) -> Any:
        return valley.machines.energy * plan["flow"]

    def paths(plan: Any) -> xr.DataArray:
        """Simulate the volumes, under the same inflows for every plan."""
        block = plan._program.parameters["inflow"]
        sample = plan._program.knowledge.sample(PATHS, 0, Stream.EVALUATION, "sobol")
        inflow = block.labelled(sample.values[:, block.span], sample.labels)
        surplus = (inflow - mean_inflow).cumsum("period").reindex(reservoir=reservoirs.reservoir, fill_value=0)
        return xr.DataArray(valley.step_hours * surplus + plan["mean_volume"])

    def violated(volumes: xr.DataArray) -> xr.DataArray:
        margin = _TOLERANCE * (1 + reservoirs.max_volume)
        outside = (volumes < reservoirs.min_volume - margin) | (volumes > reservoirs.max_volume + margin)
        return xr.DataArray(outside).any("period")

    def volume_chart(reservoir: Any, plan: Any) -> xr.DataArray:
        own = reservoirs.sel(reservoir=reservoir)
        lines = [own.max_volume, plan["mean_volume"].sel(reservoir=reservoir), own.min_volume]
        names = ["upper limit", "mean", "lower limit"]
        if reservoir in uncertain:
            volumes = paths(plan)
            violations = violated(volumes).sel(reservoir=reservoir).values
            names = [f"broken path {n}" if out else f"path {n}" for n, out in enumerate(violations, 1)] + names
            lines = [volumes.sel(reservoir=reservoir), *lines]
        return xr.DataArray(np.vstack(lines), coords=[pd.Index(names, name="line"), reservoirs.indexes["period"]])

    m.add_indicator("revenue", lambda plan: valley.step_hours * (valley.prices * power(plan)).sum())
    m.add_indicator("energy_generated", lambda plan: valley.step_hours * power(plan).clip(min=0).sum())
    m.add_indicator("energy_pumped", lambda plan: valley.step_hours * (-power(plan)).clip(min=0).sum())
    m.add_indicator("final_volume", lambda plan: plan["mean_volume"].isel(period=-1).sum())
    if uncertain:
        m.add_indicator(f"broken_paths_in_{PATHS}", lambda plan: violated(paths(plan)).any("reservoir").sum())
    m.add_chart("Schedule", power, "stack", "power")
    for reservoir in reservoirs.indexes["reservoir"]:
        m.add_chart(f"Volume of {key(reservoir)}", partial(volume_chart, reservoir), "lines", "volume")
