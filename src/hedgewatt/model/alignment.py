"""Aligning operands: which entry of one meets which of another, along the dimensions that they share.

- The same labels in any order meet by label.
- Other labels of equal number meet by position, as in linopy. This gives a warning unless both are slices of one index,
  as in the ramp `output.isel(hour=slice(1, None)) - output.isel(hour=slice(None, -1))`.
- Labels of unequal number meet by label, and what an operand lacks is absent.

Plain numbers take the labels of the expression that they meet, and never add any of their own.
"""

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from linopy.constants import TERM_DIM

from hedgewatt.arrays import Ints
from hedgewatt.errors import InputError, listing
from hedgewatt.labels import Labels, keys
from hedgewatt.model.terms import ABSENT, held_entries, integer_labels

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

_ABSENT_FILL = {"vars": ABSENT, "labels": ABSENT, "scaling": 1.0}


def aligned(model: Any, parts: Sequence[xr.Dataset], join: str | None = None, but: Hashable = None) -> list[xr.Dataset]:
    """Align the data of expressions along every dimension `but` one. `join` is as in xarray."""
    parts = list(parts)
    dims = dict.fromkeys(dim for part in parts for dim in part.dims if dim not in (TERM_DIM, but))
    for dim in dims:
        if any(dim in part.xindexes and dim not in part.dims for part in parts):
            raise InputError(f"{dim} is a dimension on one side and a level of a MultiIndex on the other. Use sel.")
    holders = {dim: [at for at, part in enumerate(parts) if dim in part.dims] for dim in dims}
    same_sizes = all(len({parts[at].sizes[dim] for at in held}) == 1 for dim, held in holders.items())
    for dim, held in holders.items():
        indexes = [labels_of(parts[at], dim) for at in held]
        if all(indexes[0].equals(index) for index in indexes[1:]):
            continue
        reordered = all(is_reordered(indexes[0], index) for index in indexes[1:])
        by_position = join == "override" or (join is None and same_sizes and but is None)
        target = indexes[0] if by_position or (reordered and join is None) else _joined_labels(indexes, join, dim)
        for at, index in zip(held, indexes, strict=True):
            if index.equals(target):
                continue
            if by_position and (join or not is_reordered(target, index)):
                if join is None:
                    _warn_of_pairing(model, [parts[held[0]], parts[at]], dim, target, index)
                parts[at] = relabelled(parts[at], dim, target)
            else:
                parts[at] = reindexed(parts[at], dim, target)
    return parts


def aligned_numbers(model: Any, array: xr.DataArray, data: xr.Dataset, by_label: bool = False) -> xr.DataArray:
    """Align numbers to the labels of `data`, with NaN where they lack one.

    Unlike in a join of expressions, the labels of `data` never change. Other labels of equal number go by position.
    With `by_label`, they do so only if no label is in common, and always with a warning.
    """
    axes = {dim: labels for dim, labels in axes_of(data).items() if dim in array.dims}
    same_sizes = all(len(labels) == array.sizes[dim] for dim, labels in axes.items())
    for dim, labels in axes.items():
        given = labels_of(array, dim)
        if labels.equals(given):
            continue
        shared = given.is_unique and (positions(labels, given) >= 0).any()
        labelled = by_label or not same_sizes or array.ndim > len(axes)
        if len(labels) == len(given) and not is_reordered(labels, given) and not (shared and labelled):
            _warn_of_pairing(model, [data], dim, labels, given, always=labelled)
            array = relabelled(array, dim, labels)
        else:
            array = reindexed(array, dim, labels)
    return array


def _joined_labels(indexes: list[Labels], join: str | None, dim: Hashable) -> Labels:
    """The labels that a `join` of these indexes gives."""
    match join:
        case None | "outer":
            return reduce(pd.Index.union, indexes)
        case "inner":
            return reduce(pd.Index.intersection, indexes)
        case "left":
            return indexes[0]
        case "right":
            return indexes[-1]
        case "exact":
            raise InputError(f'The labels of {dim} differ, and join is "exact". Select the same on both sides.')
    raise InputError(f"join is {join!r}. Choose from: outer, inner, left, right, exact, override.")


def axes_of(data: xr.Dataset) -> dict[Hashable, Labels]:
    """The dimensions of a variable, an expression or a constraint, in order and with their labels."""
    dims = data["vars" if "vars" in data else "labels"].dims
    return {dim: labels_of(data, dim) for dim in dims if dim != TERM_DIM}


def labels_of(data: xr.Dataset | xr.DataArray, dim: Hashable) -> Labels:
    index: Any = data.xindexes.get(dim)
    return data.get_index(dim) if index is None else index.to_pandas_index()


def positions(wanted: Labels, among: Labels) -> Ints:
    """The position `among` the others of each wanted label, or -1. As everywhere, 2030 and "2030" are the same."""
    if isinstance(wanted, pd.MultiIndex) and isinstance(among, pd.MultiIndex) and set(wanted.names) == set(among.names):
        among = among if wanted.names == among.names else among.reorder_levels(wanted.names)
    at = among.get_indexer(wanted)
    if (at < 0).all() and wanted.dtype != among.dtype and (texts := keys(among)).is_unique:
        at = texts.get_indexer(keys(wanted))
    return np.asarray(at, dtype=np.int64)


def is_reordered(one: Labels, other: Labels) -> bool:
    """Whether two indexes hold the same labels, once each, in any order."""
    return len(one) == len(other) and one.is_unique and other.is_unique and bool((positions(one, other) >= 0).all())


def relabelled(data: Data, dim: Hashable, labels: Labels) -> Data:
    """Replace the labels along `dim`, position by position."""
    if len(labels) != data.sizes[dim]:
        raise InputError(f"{data.sizes[dim]} entries cannot be paired with the {len(labels)} of {dim}. Label them.")
    if dim in data.xindexes:
        data = data.drop_vars(list(data.xindexes.get_all_coords(dim)))
    if isinstance(labels, pd.MultiIndex):
        return data.assign_coords(xr.Coordinates.from_pandas_multiindex(labels, dim))
    return data.assign_coords({dim: labels.rename(dim)})


def reindexed(data: Data, dim: Hashable, labels: Labels) -> Data:
    """Select the entries at these labels. Those that the data lacks are absent, or NaN for plain numbers."""
    own = labels_of(data, dim)
    if not own.is_unique:
        raise InputError(f"{dim} {own[own.duplicated()][0]} appears twice, so labels cannot be matched. Keep one.")
    fill: Any = _ABSENT_FILL if isinstance(data, xr.Dataset) else np.nan
    numbered = relabelled(data, dim, pd.RangeIndex(len(own)))
    return relabelled(numbered.reindex({dim: positions(labels, own)}, fill_value=fill), dim, labels)


def held_variables(model: Any, parts: Sequence[xr.Dataset]) -> list[Any]:
    """The variables and parameters in the data of expressions, or of variables."""
    labels = (integer_labels(part["vars" if "vars" in part else "labels"]).values for part in parts)
    entries = np.flatnonzero(np.bincount(np.concatenate([held_entries(part) for part in labels])))
    variables = list(model.variables.data.values())
    starts, stops = np.searchsorted(entries, np.reshape([variable.range for variable in variables], (-1, 2))).T
    return [variables[at] for at in np.flatnonzero(starts < stops)]


def described(model: Any, *parts: xr.Dataset) -> str:
    """Name an expression in a message by the variables that it holds, since it has no name of its own."""
    return listing([variable.name for variable in held_variables(model, parts)], 4) or "an expression"


def _warn_of_pairing(
    model: Any, parts: Sequence[xr.Dataset], dim: Hashable, own: Labels, other: Labels, always: bool = False
) -> None:
    """Warn that different labels meet by position. Unless `always`, two slices of one index pass in silence."""
    if always or not _slices_of_one_index(model, parts, dim, own, other):
        model._notes.warn(
            f"In an expression of {described(model, *parts)}, {dim} {listing(keys(own), 3)} is paired by position with "
            f"{listing(keys(other), 3)}. Give both the same labels, by sel, reindex or assign_coords."
        )


def _slices_of_one_index(model: Any, parts: Sequence[xr.Dataset], dim: Hashable, own: Labels, other: Labels) -> bool:
    """Whether both are slices of one index, as in a ramp, so that they are plainly meant to meet by position."""
    indexes = [variable.indexes[dim] for variable in held_variables(model, parts) if dim in variable.indexes]
    if not indexes and own.is_unique and other.is_unique:  # the dimension comes from groupby or rename
        indexes = [one.append(two[~two.isin(one)]) for one, two in ((own, other), (other, own)) if one.isin(two).any()]
    return any(index.is_unique and _is_slice(own, index) and _is_slice(other, index) for index in indexes)


def _is_slice(labels: Labels, index: Labels) -> bool:
    at = positions(labels, index)
    return bool((at >= 0).all() and (np.diff(at) == 1).all())


def warn_of_unused(model: Any, array: xr.DataArray, data: xr.Dataset) -> None:
    """Warn of numbers whose labels the expression lacks, such as a demand at a bus without a unit.

    Labels that one of its variables has are exempt, since a selection of a variable leaves them out on purpose.
    """
    for dim, labels in axes_of(data).items():
        if array.sizes.get(dim, 0) <= len(labels) or not labels.is_unique:
            continue
        given = labels_of(array, dim)
        unused = (positions(given, labels) < 0) & (array.fillna(0) != 0).any(set(array.dims) - {dim}).values
        for variable in held_variables(model, [data]) if unused.any() else ():
            if dim in variable.indexes and variable.indexes[dim].is_unique:
                unused &= positions(given, variable.indexes[dim]) < 0
        if unused.any():
            model._notes.warn(
                f"The numbers for {dim} {listing(keys(given[unused]))} are left out, as the expression of "
                f"{described(model, data)} has no such {dim}. Select the numbers, or reindex the expression."
            )
