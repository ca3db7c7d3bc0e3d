"""The indicators and charts of the `unit-commitment` model."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import xarray as xr

from hedgewatt.energy.algebra import add_total_indicator
from hedgewatt.model.model import Model
from hedgewatt.model.views import expectation


def add_views(m: Model, units: xr.Dataset, reserves: Sequence[str]) -> None:
    def starts(plan: Any) -> xr.DataArray:
        before = plan["on"].shift(hour=1).fillna(units.initial_on)
        return xr.DataArray((plan["on"] > before).sum())

    def reserve_by_hour(plan: Any) -> xr.DataArray:
        held = [expectation(plan, plan[name]).sum("unit") for name in reserves]
        return xr.concat(held, pd.Index([name.replace("_", " ") for name in reserves], name="kind"))

    add_total_indicator(m, "unit_hours_on", "on")
    m.add_indicator("starts", starts)
    for name in ("output", *reserves):
        add_total_indicator(m, f"total_{name}", name)
    m.add_chart("Schedule", lambda plan: expectation(plan, plan["output"]), "stack", "output")
    m.add_chart("Commitment", lambda plan: plan["on"], "heatmap", "on")
    m.add_chart("Reserves", reserve_by_hour, "lines", "reserve")
