"""The indicators and charts of the `capacity-expansion` model."""

from typing import Any

import xarray as xr

from hedgewatt.model.model import Model
from hedgewatt.model.views import expectation
from hedgewatt.tables.records import Records


def add_views(m: Model, table: Records, hours: xr.DataArray, outlay: xr.DataArray) -> None:
    def energy(plan: Any) -> xr.DataArray:
        return (hours * expectation(plan, plan["output"])).sum("mode").transpose("technology", "year")

    m.add_indicator("total_built", lambda plan: plan["build"].sum())
    m.add_indicator("investment", lambda plan: (outlay * plan["build"]).sum())
    m.add_indicator("unserved_energy", lambda plan: (hours * expectation(plan, plan["unserved"])).sum())
    if table["emissions"].any():
        m.add_indicator("emissions", lambda plan: (table["emissions"] * energy(plan)).sum())
    m.add_chart("Capacity by year", lambda plan: plan["capacity"].transpose("technology", "year"), "stack", "capacity")
    m.add_chart("Builds by year", lambda plan: plan["build"].transpose("technology", "year"), "stack", "capacity")
    m.add_chart("Energy by year", energy, "stack", "energy")
