"""Who sees what: from `observes` and `past` to the sets of parameter entries that each decision may depend on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hedgewatt.arrays import Ints, Sparse, marks
from hedgewatt.errors import InputError, listing, suggestion
from hedgewatt.labels import keys, spread
from hedgewatt.model.terms import whole
from hedgewatt.options import Count, Whole, checked


@dataclass(frozen=True, eq=False)
class Past:
    parameter: Any
    dim: str
    lag: int
    window: int | None
    same: tuple[str, ...]


@checked
def past(
    parameter: Any, dim: str, lag: Whole = 1, window: Count | None = None, same: str | Sequence[str] | None = None
) -> Past:
    """For `observes`: each step of a variable sees the parameter's steps up to `lag` before its own.

    `lag=0` includes the current step. `window` keeps only that many of the latest steps. Along the
    dimensions in `same`, a variable sees only the entries with its own label.
    """
    return Past(parameter, dim, lag, window, (same,) if isinstance(same, str) else tuple(same or ()))


@dataclass(frozen=True, eq=False)
class Observation:
    """For each entry of a variable, which of `sets` it sees. Sets hold the parameters' linopy labels."""

    which: Ints
    sets: list[Ints]


def observation_of(name: str, variable: xr.DataArray, observed: Sequence[Any]) -> Observation:
    """What a variable with these labels sees of everything in `observed`."""
    parts = [
        _sight_of_past(name, variable, item)
        if isinstance(item, Past)
        else Observation(np.zeros(variable.size, dtype=np.int64), [whole(item.labels).values.ravel()])
        for item in observed
    ]
    combined = np.ravel_multi_index([part.which for part in parts], [len(part.sets) for part in parts])
    _, examples, which = np.unique(combined, return_index=True, return_inverse=True)
    sets = [np.unique(np.concatenate([part.sets[part.which[entry]] for part in parts])) for entry in examples]
    return Observation(which, [labels[labels >= 0] for labels in sets])


def _sight_of_past(name: str, variable: xr.DataArray, past: Past) -> Observation:
    parameter, dims = whole(past.parameter.labels), [past.dim, *past.same]
    for owner, array in ((name, variable), (past.parameter.name, parameter)):
        for dim in dims:
            if dim not in array.dims:
                raise InputError(
                    f'{name} observes the past of {past.parameter.name} along "{dim}", which {owner} does not '
                    f"have. {suggestion(dim, array.dims)}"
                )
    own, steps = keys(variable.get_index(past.dim)), keys(parameter.get_index(past.dim))
    clock = steps if own.isin(steps).all() else own
    if not steps.isin(clock).all():
        raise InputError(
            f"{name} and {past.parameter.name} count {past.dim} differently: only {name} has "
            f"{listing(own[~own.isin(steps)])}. Give them the same labels."
        )
    ages = clock.get_indexer(own)[:, None] - clock.get_indexer(steps) - past.lag
    visible = (ages >= 0) & (ages < (past.window or np.inf))
    peers = [keys(parameter.get_index(dim)).get_indexer(keys(variable.get_index(dim))) for dim in past.same]
    labels, sizes = parameter.transpose(*dims, ...).values, [variable.sizes[dim] for dim in dims]

    sets = []
    for step, *others in np.ndindex(*sizes):
        at: list[Any] = [int(peer[other]) for peer, other in zip(peers, others, strict=True)]
        sets.append(np.empty(0, dtype=np.int64) if -1 in at else labels[(visible[step], *at)].ravel())
    which = spread(xr.DataArray(np.arange(len(sets)).reshape(sizes), dims=dims), variable.sizes)
    return Observation(which.ravel(), sets)


class InformationSets:
    """Numbers the distinct sets of parameter entries as they come. The empty set is 0."""

    def __init__(self) -> None:
        self._numbers: dict[bytes, int] = {b"": 0}

    def number(self, entries: Ints) -> int:
        return self._numbers.setdefault(np.sort(entries).astype(np.int64).tobytes(), len(self._numbers))

    def matrix(self, parameters: int) -> Sparse:
        sets = [np.frombuffer(entries, dtype=np.int64) for entries in self._numbers]
        rows = np.repeat(np.arange(len(sets)), [len(entries) for entries in sets])
        return marks(rows, np.concatenate(sets), (len(sets), parameters))
