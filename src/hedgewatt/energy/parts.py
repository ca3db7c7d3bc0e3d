"""Pieces that ready-made models share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from linopy import LinearExpression, Variable
from linopy.constants import TERM_DIM

from hedgewatt.model.model import Model
from hedgewatt.tables.values import Value, to_array
from hedgewatt.uncertainty.binding import Uncertainty


def quantity(m: Model, value: Value, coords: Mapping[str, Any], name: str, partial: str | None = None) -> Any:
    """A parameter if `value` is uncertain, and otherwise plain numbers. The algebra takes either."""
    if isinstance(value, Uncertainty):
        return m.add_uncertain(value, coords, name=name, partial=partial)
    return to_array(value, coords, name, partial=[partial] if partial else [])


def parameters(*quantities: Any) -> list[Variable]:
    """Those of the quantities that are uncertain, for `observes`."""
    return [item for item in quantities if isinstance(item, Variable)]


def earlier(variable: Variable, dim: str, nearest: Any = 1, farthest: Any = None) -> LinearExpression:
    """For each step, the sum of `variable` from `nearest` to `farthest` steps before it; nothing before the start.

    Either may differ by another dimension. Without `farthest` it is one step, and a negative one looks ahead.
    """
    steps, width = variable.sizes[dim], 0 if farthest is None else farthest - nearest
    beyond = xr.DataArray(np.arange(min(int(np.max(width)), steps) + 1), dims=TERM_DIM)
    source = xr.DataArray(np.arange(steps), dims=dim) - (nearest + beyond)
    wanted = (beyond <= width) & (source >= 0) & (source < steps)
    labels = variable.labels.drop_vars(dim).isel({dim: source.clip(0, steps - 1)}).where(wanted, -1)
    labels = labels.assign_coords({dim: variable.indexes[dim]}).transpose(*variable.dims, TERM_DIM)
    return LinearExpression(xr.Dataset({"vars": labels, "coeffs": (labels >= 0) * 1.0}), variable.model)


def at_first(steps: Any) -> xr.DataArray:
    """True in the first of these steps."""
    return xr.DataArray(np.arange(len(steps)) == 0, coords=[steps])


def expected(plan: Any, values: xr.DataArray) -> xr.DataArray:
    """The mean over the plan's scenarios, if the values differ between them."""
    return (values * plan.probabilities).sum("scenario") if "scenario" in values.dims else values
