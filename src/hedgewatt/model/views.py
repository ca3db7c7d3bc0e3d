"""The indicators and charts that a model adds to each of its plans."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from hedgewatt.labels import SCENARIO
from hedgewatt.plans.sheets import ChartKind


@dataclass(frozen=True)
class ChartView:
    """A chart of `Model.add_chart`, whose values are a function of the plan."""

    values: Callable[[Any], xr.DataArray]
    kind: ChartKind
    unit: str


@dataclass(frozen=True)
class Views:
    """A model's indicators and charts, as functions of a plan.

    Their results are stored with the plan, so a saved plan needs no code.
    """

    indicators: dict[str, Callable[[Any], Any]] = field(default_factory=dict)
    charts: dict[str, ChartView] = field(default_factory=dict)


def expectation(plan: Any, values: xr.DataArray) -> xr.DataArray:
    """The expectation over the plan's scenarios. Values without that dimension are returned as they are."""
    return (values * plan.probabilities).sum(SCENARIO) if SCENARIO in values.dims else values
