"""The readers and checks of input that ready-made models share."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.energy.spelling import warn_of_jumbled_steps, warn_of_misspelt_heading
from hedgewatt.errors import InputError
from hedgewatt.labels import Labels, is_ordered, key
from hedgewatt.tables.records import Records, read_records
from hedgewatt.tables.shapes import Wanted
from hedgewatt.tables.values import Value, first_entry, origin, to_array

ROUNDING = 1e-9
"""By this share a value may pass its limit, as the mean of numbers at the limit can."""


def as_dataset(records: Records) -> xr.Dataset:
    return xr.Dataset({column: records[column] for column in records.columns})


def read_hours(periods: Value) -> xr.DataArray:
    records = read_records(periods, "periods", "period", ["hours"], {})
    records.require(records["hours"] > 0, "hours", "It must be above zero.")
    return records["hours"]


def amounts(value: Value, wanted: Wanted, what: str) -> xr.DataArray:
    """As `to_array`, for numbers that cannot be negative."""
    array = to_array(value, wanted, what)
    warn_of_misspelt_heading(value, array, what)
    require(array >= 0, array, what, value, "It cannot be negative.")
    return array


def overridden(default: xr.DataArray, value: Value, what: str, partial: str) -> xr.DataArray:
    """`default`, with `value` in its place for those labels of the dimension `partial` that it names."""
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
        raise InputError(f"{file}{': ' * bool(file)}{entry} is {number:g}. {remedy}")


def require_shares(array: xr.DataArray, what: str, source: Value) -> None:
    """Catches percentages."""
    require((array >= -ROUNDING) & (array <= 1 + ROUNDING), array, what, source, "Give a share, from 0 to 1.")


def require_rising(labels: Labels, where: str) -> None:
    """Of numbers or dates. Names have no order but the one that they come in."""
    if not is_ordered(labels):
        warn_of_jumbled_steps(labels, where)
    elif (back := np.flatnonzero(labels[1:] <= labels[:-1])).size:
        last, found = key(labels[back[0]]), key(labels[back[0] + 1])
        raise InputError(f"{where}: {labels.name} {found} comes after {last}. Put the {labels.name}s in order.")


def require_no_gaps(labels: Labels, where: str, step: Any = None) -> None:
    """Where a model counts steps, whole numbers or dates must be `step` apart; by default, as the nearest two are."""
    require_rising(labels, where)
    if len(labels) > 1 and (isinstance(labels, pd.DatetimeIndex) or pd.api.types.is_integer_dtype(labels)):
        steps: Any = labels[1:] - labels[:-1]
        step = steps.min() if step is None else step
        if (jumps := np.flatnonzero(steps != step)).size:
            last, found = labels[jumps[0]], labels[jumps[0] + 1]
            raise InputError(
                f"{where}: {labels.name} {key(last)} is followed by {key(found)}, not {key(last + step)}. "
                f"Give one row for every {labels.name}, in order."
            )
