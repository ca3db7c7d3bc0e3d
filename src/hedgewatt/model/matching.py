"""Which entry of one operand meets which of another, along the dimensions that they share.

The same labels in any order meet by label. Other labels of equal number meet by position, as in linopy, with a warning
unless they are stretches of one index. Labels of unequal number meet by label, and what an operand lacks is absent.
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
from hedgewatt.model.terms import ABSENT, held_entries, whole

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

_NOTHING = {"vars": ABSENT, "labels": ABSENT, "scaling": 1.0}


def joined(model: Any, parts: Sequence[xr.Dataset], join: str | None = None, but: Hashable = None) -> list[xr.Dataset]:
    """The data of expressions, with the same labels along every dimension `but` one. `join` is as in xarray."""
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
        paired = join == "override" or (join is None and same_sizes and but is None)
        target = indexes[0] if paired or (reordered and join is None) else _target(indexes, join, dim)
        for at, index in zip(held, indexes, strict=True):
            if index.equals(target):
                continue
            if paired and (join or not is_reordered(target, index)):
                pair = [parts[held[0]], parts[at]]
                if join is None and not is_ramp(model, pair, dim, target, index):
                    warn_of_pairing(model, pair, dim, target, index)
                parts[at] = relabelled(parts[at], dim, target)
            else:
                parts[at] = reindexed(parts[at], dim, target)
    return parts


def _target(indexes: list[Labels], join: str | None, dim: Hashable) -> Labels:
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


def labels_of(data: xr.Dataset | xr.DataArray, dim: Hashable) -> Labels:
    index: Any = data.xindexes.get(dim)
    return data.get_index(dim) if index is None else index.to_pandas_index()


def positions(wanted: Labels, among: Labels) -> Ints:
    """Where each wanted label is, or -1. As everywhere in hedgewatt, 2030 and "2030" are the same."""
    if isinstance(wanted, pd.MultiIndex) and isinstance(among, pd.MultiIndex) and set(wanted.names) == set(among.names):
        among = among if wanted.names == among.names else among.reorder_levels(wanted.names)
    found = among.get_indexer(wanted)
    if (found < 0).all() and wanted.dtype != among.dtype and (texts := keys(among)).is_unique:
        found = texts.get_indexer(keys(wanted))
    return np.asarray(found, dtype=np.int64)


def is_reordered(one: Labels, other: Labels) -> bool:
    """Whether they hold the same labels, once each."""
    return len(one) == len(other) and one.is_unique and other.is_unique and bool((positions(one, other) >= 0).all())


def relabelled(data: Data, dim: Hashable, labels: Labels) -> Data:
    """With these labels in place of its own."""
    if len(labels) != data.sizes[dim]:
        raise InputError(f"{data.sizes[dim]} entries cannot be paired with the {len(labels)} of {dim}. Label them.")
    if dim in data.xindexes:
        data = data.drop_vars(list(data.xindexes.get_all_coords(dim)))
    if isinstance(labels, pd.MultiIndex):
        return data.assign_coords(xr.Coordinates.from_pandas_multiindex(labels, dim))
    return data.assign_coords({dim: labels.rename(dim)})


def reindexed(data: Data, dim: Hashable, labels: Labels, fill: Any = None) -> Data:
    """Its entries at these labels. Those that it lacks are absent, or for plain numbers `fill`."""
    own = labels_of(data, dim)
    if not own.is_unique:
        raise InputError(f"{dim} {own[own.duplicated()][0]} appears twice, so labels cannot be matched. Keep one.")
    fill = _NOTHING if isinstance(data, xr.Dataset) else np.nan if fill is None else fill
    numbered = relabelled(data, dim, pd.RangeIndex(len(own)))
    return relabelled(numbered.reindex({dim: positions(labels, own)}, fill_value=fill), dim, labels)


def held_variables(model: Any, parts: Sequence[xr.Dataset]) -> list[Any]:
    """The variables and parameters in the data of expressions, or of variables."""
    labels = (whole(part["vars" if "vars" in part else "labels"]).values for part in parts)
    entries = np.flatnonzero(np.bincount(np.concatenate([held_entries(part) for part in labels])))
    variables = list(model.variables.data.values())
    starts, stops = np.searchsorted(entries, np.reshape([variable.range for variable in variables], (-1, 2))).T
    return [variables[at] for at in np.flatnonzero(starts < stops)]


def described(model: Any, *parts: xr.Dataset) -> str:
    """An expression has no name, so messages call it by what it holds."""
    return listing([variable.name for variable in held_variables(model, parts)], 4) or "an expression"


def is_ramp(model: Any, parts: Sequence[xr.Dataset], dim: Hashable, own: Labels, other: Labels) -> bool:
    """Whether both are stretches of one index, so that they are plainly meant to meet by position."""
    indexes = [variable.indexes[dim] for variable in held_variables(model, parts) if dim in variable.indexes]
    if not indexes and own.is_unique and other.is_unique:  # the dimension comes from groupby or rename
        indexes = [one.append(two[~two.isin(one)]) for one, two in ((own, other), (other, own)) if one.isin(two).any()]
    return any(_is_stretch(own, index) and _is_stretch(other, index) for index in indexes)


def warn_of_pairing(model: Any, parts: Sequence[xr.Dataset], dim: Hashable, own: Labels, other: Labels) -> None:
    model._notes.warn(
        f"In an expression of {described(model, *parts)}, {dim} {listing(keys(own), 3)} is paired by position with "
        f"{listing(keys(other), 3)}. Give both the same labels, by sel, reindex or assign_coords."
    )


def _is_stretch(labels: Labels, index: Labels) -> bool:
    if not index.is_unique:
        return False
    found = positions(labels, index)
    return bool((found >= 0).all() and (np.diff(found) == 1).all())
