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
from hedgewatt.model.views import expectation
from hedgewatt.tables.values import Value, to_array
from hedgewatt.uncertainty.binding import Uncertainty


def add_input(m: Model, value: Value, coords: Mapping[str, Any], name: str, partial: str | None = None) -> Any:
    """Add `value` as a parameter if it is uncertain, and otherwise read it as numbers. Expressions accept either.

    `value` may leave out labels of the dimension `partial`. A table whose one column names none of them applies to all.
    """
    if isinstance(value, Uncertainty):
        added: Any = m.add_uncertain(value, coords, name=name, partial=partial)
    else:
        added = to_array(value, coords, name, partial=[partial] if partial else [])
    mean = mean_of(m, added)
    warned = warn_of_misspelt_heading(value, mean, name)
    if not warned and partial and added.sizes[partial] > 1:
        identical = (mean.max(partial) == mean.min(partial)).all()
        if identical and np.ptp(mean.values):
            warn(f"Every {partial} has the same {name}. If only one should, head the column with its exact name.")
    return added


def add_share(m: Model, value: Value, coords: Mapping[str, Any], name: str) -> Any:
    """Add an input from 0 to 1. If it is uncertain only its mean is checked, as a normal distribution is unbounded."""
    added = add_input(m, value, coords, name)
    require_shares(mean_of(m, added), f"the mean {name}" if isinstance(added, Variable) else name, value)
    return added


def mean_of(m: Model, added: Variable | xr.DataArray) -> xr.DataArray:
    """The mean of an input under its declared distribution."""
    if isinstance(added, Variable):
        return xr.DataArray(m._notes.distributions[added.name].mean.reshape(added.shape), added.coords, added.dims)
    return added


def can_be_nonzero(m: Model, added: Variable | xr.DataArray, labels: Labels) -> xr.DataArray:
    """Whether an input can be non-zero for each of `labels`. It is zero for those that it leaves out."""
    mean = mean_of(m, added)
    nonzero = xr.ones_like(mean, bool) if isinstance(added, Variable) else mean != 0
    others = [dim for dim in mean.dims if dim != labels.name]
    return nonzero.any(others).reindex({labels.name: labels}, fill_value=False)


def add_total_indicator(m: Model, title: str, variable: str) -> None:
    """Add an indicator for the expected sum of all entries of a variable."""
    m.add_indicator(title, lambda plan: expectation(plan, plan[variable]).sum())


def parameters(*inputs: Any) -> list[Variable]:
    """Select the inputs that are uncertain, to pass as `observes`."""
    return [item for item in inputs if isinstance(item, Variable)]


def lagged(variable: Variable, dim: str, nearest: Any = 1, farthest: Any = None) -> LinearExpression:
    """For each step, the sum of `variable` from `nearest` to `farthest` steps before it, within the horizon.

    Either lag may vary along another dimension. Without `farthest` the sum is of one step. A negative lag looks ahead.
    """
    steps = variable.sizes[dim]
    width = 0 if farthest is None else farthest - nearest
    offset = xr.DataArray(np.arange(min(int(np.max(width)), steps) + 1), dims=TERM_DIM)
    source = xr.DataArray(np.arange(steps), dims=dim) - (nearest + offset)
    included = (offset <= width) & (source >= 0) & (source < steps)
    labels = variable.labels.drop_vars(dim).isel({dim: source.clip(0, steps - 1)}).where(included, -1)
    labels = labels.assign_coords({dim: variable.indexes[dim]}).transpose(*variable.dims, TERM_DIM)
    return LinearExpression(xr.Dataset({"vars": labels, "coeffs": (labels >= 0) * 1.0}), variable.model)


def at_first(steps: Any) -> xr.DataArray:
    """A mask that is true in the first of these steps."""
    return xr.DataArray(np.arange(len(steps)) == 0, coords=[steps])


def at_last(steps: Any) -> xr.DataArray:
    """A mask that is true in the last of these steps."""
    return xr.DataArray(np.arange(len(steps)) == len(steps) - 1, coords=[steps])
