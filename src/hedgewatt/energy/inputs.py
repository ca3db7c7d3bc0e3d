"""The readers and checks of input that ready-made models share."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.energy.spelling import warn_of_misordered_steps, warn_of_misspelt_heading
from hedgewatt.errors import InputError
from hedgewatt.labels import Labels, is_ordered, key
from hedgewatt.tables.records import Records, read_records
from hedgewatt.tables.shapes import WantedDims
from hedgewatt.tables.values import Value, first_entry, origin, to_array

ROUNDING = 1e-9
"""The relative tolerance on limits: the mean of numbers at a limit can exceed it by rounding."""


def as_dataset(records: Records) -> xr.Dataset:
    """The numeric columns of a table as a dataset."""
    return xr.Dataset({column: records[column] for column in records.columns})


def read_hours(periods: Value) -> xr.DataArray:
    """Read the length of each period from a table with the columns `period` and `hours`."""
    records = read_records(periods, "periods", "period", ["hours"], {})
    records.require(records["hours"] > 0, "hours", "It must be above zero.")
    return records["hours"]


def read_non_negative(value: Value, wanted: WantedDims, what: str) -> xr.DataArray:
    """Read numbers as `to_array` does, and refuse negative ones."""
    array = to_array(value, wanted, what)
    warn_of_misspelt_heading(value, array, what)
    require(array >= 0, array, what, value, "It cannot be negative.")
    return array


def overridden(default: xr.DataArray, value: Value, what: str, partial: str) -> xr.DataArray:
    """Replace `default` by `value` for those labels of the dimension `partial` that `value` names."""
    if value is None:
        return default
    given = to_array(value, {str(dim): default.get_index(dim) for dim in default.dims}, what, partial=[partial])
    warn_of_misspelt_heading(value, given, what)
    return given.reindex_like(default).fillna(default)


def require(holds: xr.DataArray, array: xr.DataArray, what: str, source: Value, remedy: str) -> None:
    """Refuse the first entry of `array` for which `holds` is false. `source` is the value that it was read from."""
    if not holds.all():
        entry, number = first_entry(array, ~holds.transpose(*array.dims).values, what)
        file = origin(source, "")
        where = f"{file}: {entry}" if file else entry
        raise InputError(f"{where} is {number:g}. {remedy}")


def require_shares(array: xr.DataArray, what: str, source: Value) -> None:
    """Refuse values outside [0, 1], which are usually percentages."""
    require((array >= -ROUNDING) & (array <= 1 + ROUNDING), array, what, source, "Give a share, from 0 to 1.")


def require_rising(labels: Labels, where: str) -> None:
    """Refuse numbers or dates that are out of order. Names have no order of their own, so they can only warn."""
    if not is_ordered(labels):
        warn_of_misordered_steps(labels, where)
    elif (descents := np.flatnonzero(labels[1:] <= labels[:-1])).size:
        previous, following = key(labels[descents[0]]), key(labels[descents[0] + 1])
        raise InputError(f"{where}: {labels.name} {following} comes after {previous}. Put the {labels.name}s in order.")


def require_no_gaps(labels: Labels, where: str, step: Any = None) -> None:
    """Refuse integers or dates that are not `step` apart, for a model that counts steps.

    By default `step` is the smallest difference between neighbours.
    """
    require_rising(labels, where)
    if len(labels) > 1 and (isinstance(labels, pd.DatetimeIndex) or pd.api.types.is_integer_dtype(labels)):
        steps: Any = labels[1:] - labels[:-1]
        step = steps.min() if step is None else step
        if (gaps := np.flatnonzero(steps != step)).size:
            previous, following = labels[gaps[0]], labels[gaps[0] + 1]
            raise InputError(
                f"{where}: {labels.name} {key(previous)} is followed by {key(following)}, not {key(previous + step)}. "
                f"Give one row for every {labels.name}, in order."
            )
