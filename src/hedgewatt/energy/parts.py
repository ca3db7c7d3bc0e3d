"""The pieces of algebra that ready-made models share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from linopy import LinearExpression, Variable
from linopy.constants import TERM_DIM

from hedgewatt.energy.inputs import require_shares
from hedgewatt.energy.spelling import warn_of_misspelt_heading
from hedgewatt.errors import warn
from hedgewatt.labels import Labels
from hedgewatt.model.model import Model
from hedgewatt.tables.values import Value, to_array
from hedgewatt.uncertainty.binding import Uncertainty


def quantity(m: Model, value: Value, coords: Mapping[str, Any], name: str, partial: str | None = None) -> Any:
    """A parameter if `value` is uncertain, and otherwise plain numbers. The algebra takes either.

    It may leave out labels of the dimension `partial`. A table whose one column names none of them goes to all.
    """
    found: Any
    if isinstance(value, Uncertainty):
        found = m.add_uncertain(value, coords, name=name, partial=partial)
    else:
        found = to_array(value, coords, name, partial=[partial] if partial else [])
    mean = mean_of(m, found)
    warned = warn_of_misspelt_heading(value, mean, name)
    if not warned and partial and found.sizes[partial] > 1:
        alike = (mean.max(partial) == mean.min(partial)).all()
        if alike and np.ptp(mean.values):
            warn(f"Every {partial} has the same {name}. If only one should, head the column with its exact name.")
    return found


def share(m: Model, value: Value, coords: Mapping[str, Any], name: str) -> Any:
    """A `quantity` from 0 to 1. Of an uncertain one only the mean is checked, as a normal law has no end."""
    found = quantity(m, value, coords, name)
    require_shares(mean_of(m, found), f"the mean {name}" if isinstance(found, Variable) else name, value)
    return found


def mean_of(m: Model, found: Variable | xr.DataArray) -> xr.DataArray:
    """Of a `quantity`, by its declared law."""
    if isinstance(found, Variable):
        return xr.DataArray(m._notes.laws[found.name].mean.reshape(found.shape), found.coords, found.dims)
    return found


def can_be_nonzero(m: Model, found: Variable | xr.DataArray, labels: Labels) -> xr.DataArray:
    """For each of these labels, of which a `quantity` may lack some."""
    mean = mean_of(m, found)
    some = xr.ones_like(mean, bool) if isinstance(found, Variable) else mean != 0
    return some.any([dim for dim in mean.dims if dim != labels.name]).reindex({labels.name: labels}, fill_value=False)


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


def at_last(steps: Any) -> xr.DataArray:
    return xr.DataArray(np.arange(len(steps)) == len(steps) - 1, coords=[steps])
