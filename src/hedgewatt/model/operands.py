"""Numbers that meet an expression: naming their dimensions, reading masks and bounds, and warning of missing values."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from linopy.alignment import broadcast_to_coords
from linopy.constants import TERM_DIM
from linopy.semantics import legacy_warnings_muted

from hedgewatt.arrays import Bools
from hedgewatt.errors import InputError, listing
from hedgewatt.labels import Labels, key, keys
from hedgewatt.model.alignment import axes_of, described, is_reordered, labels_of, positions, reindexed, relabelled

_MAX_NAMED = 4
_ROLES: dict[np.ufunc, str] = {np.add: "added to", np.multiply: "multiplying", np.divide: "dividing"}


def as_array(model: Any, value: Any, axes: Mapping[Hashable, Labels]) -> xr.DataArray:
    """Convert `value` to an array with named, labelled dimensions. Names and labels that it lacks come from `axes`."""
    if isinstance(value, pd.Series | pd.DataFrame):
        array = _from_pandas(model, value, axes)
    elif isinstance(value, xr.DataArray):
        array = value
    else:
        values = np.asanyarray(value)  # xarray turns what a masked array hides into NaN
        array = xr.DataArray(values, dims=_dims_by_position(model, values.shape, axes))
    for dim in array.dims:
        if dim not in array.xindexes:
            array = relabelled(array, dim, axes[dim] if dim in axes else pd.RangeIndex(array.sizes[dim]))
    stacked = {dim: labels for dim, labels in axes.items() if isinstance(labels, pd.MultiIndex)}
    for dim, labels in stacked.items():
        if set(labels.names) & set(array.dims):
            with legacy_warnings_muted():
                array = broadcast_to_coords(array, {dim: labels}, strict=False)
    return array


def _from_pandas(model: Any, table: "pd.Series[Any] | pd.DataFrame", axes: Mapping[Hashable, Labels]) -> xr.DataArray:
    if all(isinstance(name, str) for axis in table.axes for name in axis.names):
        if isinstance(table, pd.DataFrame) and any(isinstance(axis, pd.MultiIndex) for axis in table.axes):
            table = table.stack(list(range(table.columns.nlevels)), future_stack=True)
        if isinstance(table, pd.Series) and isinstance(table.index, pd.MultiIndex):
            return xr.DataArray.from_series(table.astype(table.to_numpy().dtype))
    dims = _dims_of_table(table.axes, axes)
    array = xr.DataArray(table.to_numpy(), dims=dims, name=table.name if isinstance(table, pd.Series) else None)
    for dim, axis in zip(dims, table.axes, strict=True):
        if axis.name is None and dim in axes and len(axis) == len(axes[dim]) and not is_reordered(axes[dim], axis):
            if not axis.equals(axes[dim]) and not axis.equals(pd.RangeIndex(len(axis))):
                model._notes.warn(
                    f"A table's labels {listing(keys(axis), 3)} are paired by position with {dim} "
                    f"{listing(keys(axes[dim]), 3)}. Give it the same labels."
                )
            axis = axes[dim]
        array = relabelled(array, dim, axis)
    return array


def _dims_of_table(own: list[Labels], axes: Mapping[Hashable, Labels]) -> list[Hashable]:
    """Name the axes of a table. An unnamed one is the dimension that has its labels, or else the one in its place."""
    dims: list[Hashable] = [axis.name for axis in own]
    for at, axis in enumerate(own):
        if dims[at] is None:
            in_place = list(axes)[at : at + 1]
            bare = axis.equals(pd.RangeIndex(len(axis))) and any(len(axes[dim]) == len(axis) for dim in in_place)
            candidates = in_place if bare else [*in_place, *axes]  # pandas' default index is no evidence of labels
            dims[at] = next((dim for dim in candidates if dim not in dims and is_reordered(axes[dim], axis)), None)
    for at in range(len(own)):
        if dims[at] is None:
            dims[at] = next((dim for dim in axes if dim not in dims), f"dim_{at}")
    return dims


def _dims_by_position(model: Any, shape: tuple[int, ...], axes: Mapping[Hashable, Labels]) -> list[Hashable]:
    """Name the axes of bare numbers: the leading dimensions, as in linopy. NumPy would take the trailing ones."""
    dims = list(axes)
    sizes = tuple(len(labels) for labels in axes.values())
    if shape[: len(dims)] != sizes[: len(shape)]:
        expected = " by ".join(f"{dim} ({size})" for dim, size in zip(dims, sizes, strict=True))
        raise InputError(f"Numbers of the shape {shape} and no labels meet {expected}. Make them an xarray.DataArray.")
    if 0 < len(shape) < len(dims) and shape == sizes[-len(shape) :] and max(shape) > 1:
        model._notes.warn(
            f"Numbers of the shape {shape} and no labels are taken to run along {listing(dims[: len(shape)])}, though "
            f"they fit {listing(dims[-len(shape) :])} too. Make them an xarray.DataArray."
        )
    return [*dims[: len(shape)], *(f"dim_{at}" for at in range(len(dims), len(shape)))]


def numbers(model: Any, value: Any, data: xr.Dataset) -> xr.DataArray:
    """Convert as `as_array` does, to floats. What is no number raises TypeError, as Python's operators expect."""
    array = as_array(model, value, axes_of(data))
    if array.dtype.kind == "O" and value is not None:
        return array.copy(data=np.where(pd.isna(array.values), np.nan, array.values).astype(float))
    if array.dtype.kind not in "biuf":
        raise TypeError(f"Expected numbers or an expression, and got a {type(value).__name__}.")
    return array if array.dtype == float else array.astype(float)


def conformed(model: Any, value: Any, axes: Mapping[Hashable, Labels], what: str) -> xr.DataArray:
    """Align a mask, a bound or a sign to the labels of `axes`, all of which it must have."""
    array = as_array(model, value, axes)
    for dim in array.dims:
        given = labels_of(array, dim)
        if dim in axes and not given.equals(axes[dim]):
            if given.is_unique and len(lacking := axes[dim][positions(axes[dim], given) < 0]):
                raise InputError(f"{what} lacks {dim} {listing(keys(lacking))}. Give it a value for every {dim}.")
            array = reindexed(array, dim, axes[dim])
    return array


def as_mask(model: Any, value: Any, axes: Mapping[Hashable, Labels], what: str) -> xr.DataArray:
    """Align a mask or a condition to the labels of `axes`, as booleans. NaN counts as true, with a warning."""
    array = conformed(model, value, axes, what)
    if array.dtype != bool and (nans := array.isnull()).any():
        model._notes.warn(f"{what} is NaN{entries_named(nans)}, which counts as true. Fill it in, as with .fillna(0).")
        array = array.copy(data=np.where(nans.values, True, array.values))
    return array.astype(bool).reset_coords(drop=True)


def condition(model: Any, cond: Any, data: xr.Dataset) -> xr.DataArray:
    """Read the condition of `where` as booleans at the labels of `data`."""
    axes = axes_of(data)
    array = as_mask(model, cond(data) if callable(cond) else cond, axes, "The condition of where")
    if TERM_DIM in array.dims:
        raise InputError(f"The condition of where has the dimension {TERM_DIM}. It must hold for whole entries.")
    return array


def kept_positions(cond: xr.DataArray) -> dict[Hashable, Any]:
    """Along each dimension, the positions at which the condition holds anywhere."""
    return {dim: np.flatnonzero(cond.any(set(cond.dims) - {dim}).values) for dim in cond.dims}


def entries_named(chosen: xr.DataArray) -> str:
    """Name the entries where an array is true, as in ` at [site=south], [site=west]`. Empty for a scalar."""
    if not chosen.ndim:
        return ""
    places = np.argwhere(chosen.values)
    names = [
        ", ".join(f"{dim}={key(labels_of(chosen, dim)[at])}" for dim, at in zip(chosen.dims, place, strict=True))
        for place in places[:_MAX_NAMED]
    ]
    more = f" and {len(places) - _MAX_NAMED:,} more" if len(places) > _MAX_NAMED else ""
    return f" at {', '.join(f'[{name}]' for name in names)}{more}"


def warn_of_missing(model: Any, array: xr.DataArray, nans: Bools, data: xr.Dataset, operation: np.ufunc) -> None:
    """Warn of the numbers at `nans`, which are missing in an `operation` with the expression `data`."""
    if nans.any():
        name = f" ({array.name})" if isinstance(array.name, str) else ""
        role = _ROLES[operation]
        effect, fill = ("The quotient counts", "inf") if operation is np.divide else ("It counts", "0")
        model._notes.warn(
            f"A number{name} {role} {described(model, data)} is missing or NaN{entries_named(array.copy(data=nans))}. "
            f"{effect} as zero. If that is meant, .fillna({fill}) on numbers with every label ends this warning."
        )
