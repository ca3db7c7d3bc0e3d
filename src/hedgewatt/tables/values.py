"""Values: a number, a list, a mapping, a file, or a pandas or xarray object, as a labelled array."""

from collections.abc import Collection, Mapping
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Bools
from hedgewatt.errors import InputError, listing, located, suggestion
from hedgewatt.labels import PROBABILITY, SCENARIO, Labels, coords_of, entry_name, keys, match
from hedgewatt.options import construct
from hedgewatt.tables.shapes import WantedDims, arrange
from hedgewatt.tables.sources import FileValue, read_table
from hedgewatt.tables.table import Table, fold

Value: TypeAlias = Any
"""Anything that this module reads."""


def load(value: Value, what: str) -> Value:
    """A file, a mapping or a pandas object as a Table; anything else as it is."""
    if isinstance(value, str | PathLike):
        return read_table(FileValue(str(value)))
    if isinstance(value, Mapping) and value.keys() & {"file", "column"}:
        with located(what):
            source = construct(FileValue, value)
        return read_table(source)
    if isinstance(value, Mapping):
        value = pd.Series(value, dtype=object)
    if isinstance(value, pd.Series):
        return Table.from_frame(value.rename("value").reset_index().rename(columns={"index": ""}), what)
    if isinstance(value, pd.DataFrame):
        if any(value.index.names):
            value = _with_index_as_columns(value)
        elif not value.index.equals(pd.RangeIndex(len(value))):
            value = value.rename_axis("").reset_index(allow_duplicates=True)
        return Table.from_frame(value, what)
    return value


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its index as its first columns.

    `set_index(drop=False)` leaves a copy of the labels. Any other column of that name is a heading twice.
    """
    shared = [name for name in frame.index.names if isinstance(name, str) and name in frame.columns]
    copies = [name for name in shared if np.array_equal(frame[name], frame.index.get_level_values(name))]
    return frame.drop(columns=copies).reset_index(allow_duplicates=True)


def origin(value: Value, what: str) -> str:
    """What messages call a value: its file, if it has one."""
    if isinstance(value, Table):
        return value.origin
    file = value.get("file") if isinstance(value, Mapping) else value
    return str(file) if isinstance(file, str | PathLike) else what


def own_dims(value: Value, what: str) -> list[str]:
    """The dimensions that a value names by itself, scenarios aside."""
    if isinstance(value, pd.DataFrame) and value.columns.name:
        names = [*value.index.names, value.columns.name]
    elif isinstance(value, xr.DataArray):
        names = list(value.dims)
    elif isinstance(table := load(value, what), Table):
        names = [heading for heading in table.header if fold(heading) != PROBABILITY]
        labelled = len(names) <= 2 or fold(names[-1]) in ("value", fold(what))
        if table.chosen is None and not labelled:
            raise InputError(f"{table.origin}: the table does not say what its columns are labels of. Pass coords.")
        names = names[:1] if table.chosen is not None else names[:-1]
    else:
        names = []
    return [str(name) for name in names if name and fold(name) != SCENARIO]


def to_array(
    value: Value, wanted: WantedDims, what: str, *, partial: Collection[str] = (), infinite: bool = False
) -> xr.DataArray:
    """`value` over the wanted dimensions, in their order, repeated along those that it lacks.

    A dimension wanted with None for labels takes them from the value. A dimension in `partial` may
    lack labels, and the result then lacks them too.
    """
    value = load(value, what)
    if isinstance(value, Table):
        array = arrange(value, wanted, what, partial, infinite)
    else:
        labelled = value if isinstance(value, xr.DataArray) else _unlabelled(value, wanted, what)
        array = _aligned(labelled, wanted, what, partial)
        if (bad := np.isnan(array.values) if infinite else ~np.isfinite(array.values)).any():
            name, number = first_entry(array, bad, what)
            raise InputError(f"{name} is {number}. Write a number there.")
    for dim, labels in wanted.items():
        if dim not in array.dims:
            if labels is None:
                raise InputError(f"{origin(value, what)}: nothing gives the labels of {dim}. Add a column {dim}.")
            array = array.expand_dims({dim: labels})
    return array.transpose(*wanted).astype(float).rename(what)


def first_entry(array: xr.DataArray, where: Bools, what: str) -> tuple[str, float]:
    """The name and the value of the first entry at which `where` holds."""
    position = np.unravel_index(np.argmax(where), array.shape)
    return entry_name(what, coords_of(array), position), float(array.values[position])


def _unlabelled(value: Value, wanted: WantedDims, what: str) -> xr.DataArray:
    """Label bare numbers. They have no labels to match, so they are taken in the model's own order."""
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        numbers = None
    if numbers is None or value is None or isinstance(value, bool):
        raise InputError(f"{what} is {value!r}. Give a number, a file or a table.")
    if numbers.ndim == 0:
        return xr.DataArray(numbers)
    if not numbers.size:
        raise InputError(f"{what} is empty. Give at least one number.")
    sizes = [None if labels is None else len(labels) for labels in wanted.values()]
    if len(sizes) != numbers.ndim or any(size not in (None, n) for size, n in zip(sizes, numbers.shape, strict=True)):
        expected = " by ".join(f"{dim} ({size or 'any'})" for dim, size in zip(wanted, sizes, strict=True))
        raise InputError(
            f"{what} has the shape {numbers.shape} and no labels, where the model wants {expected or 'one number'}. "
            "Give a labelled table, or that shape."
        )
    coords = [
        (dim, pd.RangeIndex(1, size + 1) if labels is None else labels)
        for (dim, labels), size in zip(wanted.items(), numbers.shape, strict=True)
    ]
    return xr.DataArray(numbers, coords=coords)


def _aligned(array: xr.DataArray, wanted: WantedDims, what: str, partial: Collection[str]) -> xr.DataArray:
    """The array with the labels of each dimension matched to the wanted ones, and put in their order."""
    if array.dtype.kind not in "fiub":
        raise InputError(f"{what} holds {array.dtype} where numbers are needed. Convert it with astype(float).")
    values = array.values
    coords = []
    for axis, given in enumerate(coords_of(array)):
        dim = str(given.name)
        if dim not in wanted:
            raise InputError(f'{what} has a dimension "{dim}" that the model does not. {suggestion(dim, wanted)}')
        if not len(given):
            raise InputError(f"{what} has no {dim}. Give at least one.")
        labels: Labels | None = wanted[dim]
        if labels is None:
            if given.has_duplicates:
                raise InputError(f"{what}: {dim} {listing(given[given.duplicated()])} appears twice. Keep one.")
            labels = given
        elif not given.equals(labels) and (dim in array.indexes or len(given) != len(labels)):
            labels = labels[keys(labels).isin(keys(given))] if dim in partial else labels
            values = values.take(match(given, labels.rename(dim), what), axis=axis)
        coords.append((dim, labels))
    return xr.DataArray(values, coords=coords)
