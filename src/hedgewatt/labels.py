"""Labels, and the map between labelled arrays and positions in a flat vector."""

import datetime
import itertools
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError, listing, suggestion

Labels: TypeAlias = "pd.Index[Any]"

SCENARIO = "scenario"
PROBABILITY = "probability"

_HARD_SPACE = "\u00a0"
_INTEGER = re.compile(r"[+-]?\d{1,18}(\.0*)?")
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?)?")


def typed(text: str) -> int | pd.Timestamp | str:
    """A label from a file as an integer or a timestamp, where it plainly is one; otherwise the text."""
    if _INTEGER.fullmatch(text):
        return int(text.partition(".")[0])
    if _TIMESTAMP.fullmatch(text):
        with suppress(ValueError):
            return pd.Timestamp(text)
    return text


def key(label: object) -> str:
    """The text by which labels are matched, so that 2010, 2010.0 and "2010" are the same."""
    if isinstance(label, tuple):  # a MultiIndex gives NumPy's numbers when indexed, and Python's when iterated
        label = tuple(part.item() if isinstance(part, np.number | np.bool_ | np.str_) else part for part in label)
    is_time = isinstance(label, datetime.date | np.datetime64)
    value: Any = label if is_time else typed(str(label).replace(_HARD_SPACE, " ").strip())
    if isinstance(value, int | str):
        return str(value)
    moment = pd.Timestamp(value)
    return str(moment.tz_convert("UTC") if moment.tz else moment).removesuffix(" 00:00:00")


def keys(labels: Iterable[object]) -> "pd.Index[str]":
    """The `key` of each label."""
    return pd.Index([key(label) for label in labels], dtype=object)


def is_ordered(labels: Labels) -> bool:
    """Whether the labels are numbers or dates, which have an order, and not names."""
    return labels.dtype.kind in "iufM"


def match(found: Iterable[object], wanted: Labels, where: str) -> Ints:
    """The position among `found` of each wanted label. The two must hold the same labels, once each."""
    have, want = keys(found), keys(wanted)
    if have.has_duplicates:
        raise InputError(f"{where}: {wanted.name} {have[have.duplicated()][0]} appears twice. Keep one.")
    extra = have[~have.isin(want)]
    if len(missing := want[~want.isin(have)]):
        instead = f" in place of {listing(extra)}" if len(extra) else ""
        raise InputError(f"{where}: {wanted.name} {listing(missing)} is missing. Add it{instead}.")
    if len(extra):
        raise InputError(f"{where}: the model has no {wanted.name} {listing(extra)}. Remove it.")
    return np.asarray(have.get_indexer(want), dtype=np.int64)


def entry_name(name: str, coords: Iterable[Labels], position: Iterable[int | np.integer]) -> str:
    """An entry as messages show it: `output[unit=G1, hour=3]`."""
    inside = ", ".join(f"{index.name}={key(index[int(at)])}" for index, at in zip(coords, position, strict=True))
    return f"{name}[{inside}]" if inside else name


def coords_of(array: xr.DataArray) -> tuple[Labels, ...]:
    """The labels of each dimension of an array, each named after its dimension."""
    indexes = [(dim, array.get_index(dim).copy()) for dim in array.dims]
    for dim, index in indexes:
        index.name = dim  # not rename(), which would take it for the level names of a MultiIndex
    return tuple(index for _, index in indexes)


def broadcast_values(array: xr.DataArray, sizes: Mapping[Hashable, int]) -> NDArray[Any]:
    """The array's values broadcast over these dimensions, in their order. It is quick, as it does not align labels."""
    own = array.transpose(*(dim for dim in sizes if dim in array.dims)).values
    return np.broadcast_to(own.reshape([array.sizes.get(dim, 1) for dim in sizes]), list(sizes.values()))


@dataclass(frozen=True, eq=False)
class Block:
    """One named array in a flat vector. Its `active` entries, in row-major order, are positions `start` onwards."""

    name: str
    coords: tuple[Labels, ...]
    active: Bools
    start: int

    @classmethod
    def numbered(cls, name: str, count: int) -> "Block":
        """A block of numbered entries, for what a reformulation adds. `Layout.extended` gives it its position."""
        return cls(name, (pd.RangeIndex(count, name="number"),), np.ones(count, dtype=bool), 0)

    @cached_property
    def span(self) -> slice:
        return slice(self.start, self.start + int(self.active.sum()))

    @property
    def positions(self) -> Ints:
        return np.arange(self.span.start, self.span.stop)

    @property
    def dims(self) -> list[str]:
        return [str(index.name) for index in self.coords]

    @cached_property
    def _entries(self) -> Ints:
        return np.flatnonzero(self.active)

    def name_of(self, position: int) -> str:
        """The name of the entry at this position of the flat vector, such as `output[unit=G1, hour=3]`."""
        where = np.unravel_index(self._entries[position - self.start], self.active.shape)
        return entry_name(self.name, self.coords, where)

    def labelled(self, values: Floats, leading: "Labels | None" = None) -> xr.DataArray:
        """The block's values as a labelled array, with one row for each label of `leading`. Masked entries are NaN."""
        coords = [*([] if leading is None else [leading]), *self.coords]
        full = np.full([len(index) for index in coords], np.nan)
        full.reshape(*values.shape[:-1], self.active.size)[..., self._entries] = values
        return xr.DataArray(full, coords=[(index.name, index) for index in coords], name=self.name)


@dataclass(frozen=True, eq=False)
class Layout:
    """Named arrays laid end to end in a flat vector: the variables, the constraints or the parameters of a program."""

    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, arrays: Mapping[str, tuple[tuple[Labels, ...], NDArray[np.bool_]]]) -> "Layout":
        """Lay out arrays that are given by name, each with its labels and its mask of active entries."""
        return cls(()).extended(Block(name, coords, np.asarray(active), 0) for name, (coords, active) in arrays.items())

    def extended(self, more: Iterable[Block]) -> "Layout":
        """The layout with these blocks after its own, wherever they started before."""
        blocks = list(self.blocks)
        for block in more:
            blocks.append(replace(block, start=blocks[-1].span.stop if blocks else 0))
        return Layout(tuple(blocks))

    def only(self, chosen: Bools) -> "Layout":
        """The layout with all but the chosen positions masked, and without the blocks that this leaves empty."""
        blocks = []
        for block in self.blocks:
            if chosen[block.span].any():
                active = block.active.copy()
                active[block.active] = chosen[block.span]
                blocks.append(replace(block, active=active))
        return Layout(()).extended(blocks)

    @property
    def size(self) -> int:
        return self.blocks[-1].span.stop if self.blocks else 0

    @property
    def names(self) -> list[str]:
        return [block.name for block in self.blocks]

    @property
    def owners(self) -> Ints:
        """The number of each position's block."""
        return np.repeat(np.arange(len(self.blocks)), [block.span.stop - block.start for block in self.blocks])

    def names_with(self, chosen: Bools) -> list[str]:
        """The names of the blocks that hold any of the chosen positions."""
        return [block.name for block in self.blocks if chosen[block.span].any()]

    def __iter__(self) -> Iterator[Block]:
        return iter(self.blocks)

    def __getitem__(self, name: str) -> Block:
        for block in self.blocks:
            if block.name == name:
                return block
        raise KeyError(f'There is no "{name}". {suggestion(name, self.names)}')

    def name_of(self, position: int | np.integer) -> str:
        return next(block for block in self.blocks if position < block.span.stop).name_of(int(position))

    def positions_in(self, other: "Layout") -> Ints | None:
        """The position in `other` of each entry, matched by name and labels; None unless both hold the same entries."""
        if self.size != other.size:
            return None
        if len(self.blocks) == len(other.blocks) and all(map(_same_entries, self.blocks, other.blocks)):
            return np.arange(self.size)
        theirs = {name: at for at, name in enumerate(other.entry_names())}
        places = np.array([theirs.get(name, -1) for name in self.entry_names()], dtype=np.int64)
        return places if (places >= 0).all() else None

    def entry_names(self) -> list[str]:
        """`name_of` for every position, far more quickly than one by one."""
        names = []
        for block in self.blocks:
            axes = [[f"{labels.name}={label}" for label in keys(labels)] for labels in block.coords]
            entries = itertools.compress(itertools.product(*axes), block.active.ravel())
            names += [f"{block.name}[{', '.join(parts)}]" if parts else block.name for parts in entries]
        return names


def _same_entries(one: Block, other: Block) -> bool:
    alike = one.name == other.name and np.array_equal(one.active, other.active)
    return alike and all(own.equals(theirs) for own, theirs in zip(one.coords, other.coords, strict=True))
