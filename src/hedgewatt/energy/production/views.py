"""The indicators and charts of the `production-planning` model. All are expectations over the plan's scenarios."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from linopy import Variable

from hedgewatt.energy.algebra import add_total_indicator
from hedgewatt.energy.links import NOWHERE
from hedgewatt.energy.production.data import Mix
from hedgewatt.labels import keys
from hedgewatt.model.model import Model
from hedgewatt.model.views import expectation

_SOURCES = {"thermal": "unit", "hydro": "reservoir", "contracted": "contract"}


def add_views(m: Model, mix: Mix, inflow: Any) -> None:
    totals = {"thermal_energy": "thermal", "hydro_energy": "hydro", "contract_energy": "contracted"}
    for title, name in (totals | {"spilled_energy": "spill", "unserved_energy": "shortage"}).items():
        if name in m.variables:
            add_total_indicator(m, title, name)
    m.add_indicator("fuel_cost", lambda plan: (mix.thermal.cost * expectation(plan, plan["thermal"])).sum())
    if mix.reservoirs is not None:
        levels = partial(_levels, mix.reservoirs, None if isinstance(inflow, Variable) else inflow)
        m.add_indicator("end_storage", lambda plan: levels(plan).isel(period=-1).sum())
        m.add_indicator("lowest_storage", lambda plan: levels(plan).sum("reservoir").min())
        m.add_chart("Reservoir levels", levels, "lines", "energy at the end of the period")
    m.add_chart("Output", partial(_output, mix.hours), "stack", "mean power")


def _output(hours: xr.DataArray, plan: Any) -> xr.DataArray:
    """The expected power of each source. Sources of different kinds that share a name are told apart by their kind."""
    parts: Any = {dim: expectation(plan, plan[name]).to_pandas() for name, dim in _SOURCES.items() if name in plan}
    if "shortage" in plan:
        parts["shortage"] = expectation(plan, plan["shortage"]).to_series().to_frame("unserved")
    table = pd.concat(parts, axis="columns")
    kinds, names = table.columns.get_level_values(0), keys(table.columns.get_level_values(1))
    source = names.where(~names.duplicated(keep=False), kinds + " " + names).rename("source")
    return xr.DataArray(table.to_numpy().T, coords=[source, hours.get_index("period")]) / hours


def _levels(reservoirs: xr.Dataset, inflow: xr.DataArray | None, plan: Any) -> xr.DataArray:
    """The expected level of each reservoir after each period. `inflow` is None if it is uncertain."""
    if inflow is None:
        scenarios = plan._require_decisions().scenarios
        block = plan._program.parameters["inflow"]
        inflow = block.labelled((scenarios.probabilities @ scenarios.values)[block.span])
    released = expectation(plan, plan["hydro"]) + expectation(plan, plan["spill"])
    gain = inflow.reindex_like(released, fill_value=0) - released
    for upper in np.flatnonzero(reservoirs.downstream != NOWHERE):
        arriving = released.isel(reservoir=upper).shift(period=int(reservoirs.delay[upper]), fill_value=0)
        gain[{"reservoir": int(reservoirs.downstream[upper])}] += arriving.values
    return xr.DataArray(reservoirs.initial + gain.cumsum("period")).transpose("reservoir", "period")
