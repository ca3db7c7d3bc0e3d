"""The indicators and charts of the `facility-location` model."""

import xarray as xr

from hedgewatt.model.model import Model
from hedgewatt.model.views import expectation


def add_views(m: Model, capacity: xr.DataArray, fixed_cost: xr.DataArray) -> None:
    m.add_indicator("sites_opened", lambda plan: plan["opened"].sum())
    m.add_indicator("capacity_opened", lambda plan: (capacity * plan["opened"]).sum())
    m.add_indicator("fixed_cost", lambda plan: (fixed_cost * plan["opened"]).sum())
    m.add_chart("Capacity opened", lambda plan: capacity * plan["opened"], "stack", "capacity")
    m.add_chart("Supply of each customer", lambda plan: expectation(plan, plan["flow"]), "stack", "flow")
