"""The indicators and charts of the `supply-security` model.

The indexes of import concentration are those of Babonneau and others (2011), section 3.5.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import xlogy

from hedgewatt.energy.links import LinkedRecords
from hedgewatt.labels import Labels, key
from hedgewatt.model.model import Model

_SHARES = ["herfindahl", "shannon_wiener", "utilisation", "import_share"]
_NEGLIGIBLE_SHARE = 1e-7
"""Imports below this share of all supply are within the solver's tolerance, and count as none."""


def add_views(m: Model, channels: LinkedRecords, sources: LinkedRecords | None, year: Labels) -> None:
    def supply(plan: Any) -> xr.DataArray:
        fuels = np.array([f"{fuel} imports".strip() for fuel in channels.names["fuel"]])
        parts = plan["flow"].to_pandas().groupby(fuels, sort=False).sum()
        if sources is not None:
            parts.loc["home supply"] = plan["home_supply"].sum("source").values
        return xr.DataArray(parts.rename_axis("origin"))

    def shares(plan: Any) -> xr.DataArray:
        indexes = _indexes(plan)
        return xr.DataArray([indexes[name] for name in _SHARES], coords=[pd.Index(_SHARES, name="index"), year])

    for name in ("largest_flow", "variation", *_SHARES):
        for at, label in enumerate(year):
            m.add_indicator(f"{name}_{key(label)}", partial(_index, name, at))
    m.add_chart("Supply", supply, "stack", "energy a year")
    m.add_chart("Concentration of imports", shares, "lines", "index")
    m.add_chart("Imports by channel", lambda plan: plan["flow"], "heatmap", "flow")


def _index(name: str, at: int, plan: Any) -> Any:
    return _indexes(plan)[name][at]


def _indexes(plan: Any) -> dict[str, Any]:
    """The indexes of concentration, by year. In a year without imports all are 0."""
    flow = plan["flow"].values.clip(min=0)
    home = plan["home_supply"].values.sum(axis=0) if "home_supply" in plan else 0
    imports = flow.sum(axis=0)
    importing = imports > _NEGLIGIBLE_SHARE * (imports + home)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = flow / imports
        indexes = {
            "largest_flow": flow.max(axis=0),
            "variation": len(flow) * share.std(axis=0),
            "herfindahl": (share**2).sum(axis=0),
            "shannon_wiener": 1 + xlogy(share, share).sum(axis=0) / np.log(max(len(flow), 2)),
            "utilisation": imports / plan["capacity"].values.sum(axis=0),
            "import_share": imports / (imports + home),
        }
    return {name: np.where(importing, values, 0) for name, values in indexes.items()}
