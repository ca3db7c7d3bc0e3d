"""What a model wants shown of every plan: its own indicators and charts."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from hedgewatt.labels import SCENARIO
from hedgewatt.plans.sheets import ChartKind


@dataclass(frozen=True)
class ChartView:
    values: Callable[[Any], xr.DataArray]
    kind: ChartKind
    unit: str


@dataclass(frozen=True)
class Views:
    """Functions of a plan. Their results are stored with it, so a saved plan needs no code."""

    indicators: dict[str, Callable[[Any], Any]] = field(default_factory=dict)
    charts: dict[str, ChartView] = field(default_factory=dict)


def expected(plan: Any, values: xr.DataArray) -> xr.DataArray:
    """The mean over the plan's scenarios, if the values differ between them."""
    return (values * plan.probabilities).sum(SCENARIO) if SCENARIO in values.dims else values
