"""Who sees what: from `observes` and `past` to the sets of parameter entries that each decision may depend on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Ints, scramble, summing
from hedgewatt.errors import InputError, listing, suggestion
from hedgewatt.labels import keys, spread
from hedgewatt.model.terms import whole
from hedgewatt.options import Count, Whole, checked
from hedgewatt.program.information import InformationSets, expand_ranges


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
class Windows:
    """Sets of linopy's labels of parameters, each of them the labels of one group within a range of time.

    The key of a label is its group times `span`, plus its time. Set k holds those with lower[k] <= key < upper[k].
    """

    labels: Ints
    """Series by series, each in order of time."""
    keys: Ints
    span: int
    lower: Ints
    upper: Ints

    @classmethod
    def whole(cls, labels: Ints) -> "Windows":
        """One set that holds all these labels."""
        return cls(labels, np.zeros_like(labels), 1, np.array([0]), np.array([1]))

    def observed(self) -> Ints:
        """The labels that are in some set."""
        begun, ended = (np.searchsorted(np.sort(ends), self.keys, side="right") for ends in (self.lower, self.upper))
        return self.labels[(begun > ended) & (self.labels >= 0)]

    def as_runs(self, order: Ints, place_of_label: Ints) -> InformationSets:
        """The same sets as runs of `order`. A label that is masked or removed has the place -1."""
        places = place_of_label[self.labels]
        ranked = np.lexsort((self.keys, places))[np.count_nonzero(places < 0) :]
        places, (groups, times) = places[ranked], np.divmod(self.keys[ranked], self.span)
        # A stretch is consecutive in the order, of one group and forward in time, so a set has at most one run in it.
        begins = np.ones(len(places), dtype=bool)
        begins[1:] = (np.diff(places) > 1) | (np.diff(groups) != 0) | (np.diff(times) < 0)
        by_group = np.argsort(groups[begins], kind="stable")
        group, earliest = np.divmod(self.lower, self.span)
        owners, at = expand_ranges(*np.searchsorted(groups[begins][by_group], [group, group + 1]))
        lower = by_group[at] * self.span + earliest[owners]
        upper = lower + (self.upper - self.lower)[owners]
        firsts, lasts = np.searchsorted((np.cumsum(begins) - 1) * self.span + times, [lower, upper])
        held = firsts < lasts
        starts, stops = places[firsts[held]], places[lasts[held] - 1] + 1
        return InformationSets.from_runs(order, len(self.lower), owners[held], starts, stops)


@dataclass(frozen=True, eq=False)
class Observation:
    """What a variable observes. Its entry j sees set `members[i, which[j]]` of each `parts[i]`."""

    parts: list[Windows]
    members: Ints
    which: Ints

    def observed(self) -> Ints:
        """The labels that some entry of the variable sees."""
        return np.concatenate([part.observed() for part in self.parts])


def observation_of(name: str, variable: xr.DataArray, observed: Sequence[Any]) -> Observation:
    """What a variable with these labels sees of everything in `observed`."""
    pasts = [_windows_of(name, variable, item) for item in observed if isinstance(item, Past)]
    parts, which = [], np.zeros(variable.size, dtype=np.int64)
    members = np.zeros((0, min(variable.size, 1)), dtype=np.int64)
    if plain := [whole(item.labels).values.ravel() for item in observed if not isinstance(item, Past)]:
        parts.append(Windows.whole(np.concatenate(plain)))
        members = np.zeros((1, members.shape[1]), dtype=np.int64)
    for windows, chosen in pasts:
        _, examples, refined = np.unique(which * len(windows.lower) + chosen, return_index=True, return_inverse=True)
        parts.append(windows)
        members, which = np.vstack([members[:, which[examples]], chosen[examples]]), refined
    return Observation(parts, members, which)


def _windows_of(name: str, variable: xr.DataArray, past: Past) -> tuple[Windows, Ints]:
    """The sets that `past` stands for, and the one that each entry of the variable sees."""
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
    times = clock.get_indexer(steps)
    forward, span = np.argsort(times), len(clock) + 1
    labels = parameter.transpose(*past.same, ..., past.dim).values[..., forward]
    shape = labels.shape[: len(past.same)]
    groups = np.arange(np.prod(shape, dtype=int)).reshape(shape + (1,) * (labels.ndim - len(shape)))
    label_keys = np.broadcast_to(groups * span + times[forward], labels.shape)

    # The variable's group, for each combination of its labels along `same`. It is -1 if the parameter lacks one.
    peers = [keys(parameter.get_index(dim)).get_indexer(keys(variable.get_index(dim))) for dim in past.same]
    group = np.pad(groups.reshape(shape), (0, 1), constant_values=-1)[np.ix_(*peers)] if peers else groups
    stops = clock.get_indexer(own) - past.lag + 1
    starts = stops - past.window if past.window else np.zeros_like(stops)
    lower, upper = (np.add.outer(ends.clip(0, len(clock)), group * span).ravel() for ends in (starts, stops))
    numbers = xr.DataArray(np.arange(len(lower)).reshape([variable.sizes[dim] for dim in dims]), dims=dims)
    return Windows(labels.ravel(), label_keys.ravel(), span, lower, upper), spread(numbers, variable.sizes).ravel()


def information_sets(
    observations: Sequence[Observation], entry_of_label: Ints, width: int
) -> tuple[InformationSets, list[Ints]]:
    """The distinct sets that the variables observe, and for each variable the number of the set of each entry.

    Set 0 is empty, and the others are numbered as they first appear.
    """
    order = _order([part for observation in observations for part in observation.parts], entry_of_label, width)
    place_of_label = np.append(np.argsort(order), -1)[entry_of_label]
    lists = [InformationSets.from_masks([np.zeros(width, dtype=bool)], order)]
    for observation in observations:
        pairs = zip(observation.parts, observation.members, strict=True)
        parts = InformationSets.joined([part.as_runs(order, place_of_label)[chosen] for part, chosen in pairs])
        count = observation.members.shape[1]
        lists.append(parts.unions(summing(np.tile(np.arange(count), len(observation.parts)), count)))
    sets, numbers = InformationSets.joined(lists).distinct()
    firsts = np.cumsum([len(own) for own in lists])
    return sets, [numbers[first + own.which] for first, own in zip(firsts, observations, strict=False)]


def _order(parts: list[Windows], entry_of_label: Ints, width: int) -> Ints:
    """An order of the entries in which the sets have few runs. Any order gives the same sets.

    Each series is consecutive along the longest dimension that its past is observed in. Entries that are in the same
    parts then move together, so that a selection such as every other hour is not scattered either.
    """
    entries = [entry_of_label[part.labels] for part in sorted(parts, key=lambda part: -part.span)]
    order = pd.unique(np.concatenate([*entries, np.arange(width)]))
    order = order[order >= 0]
    signatures = np.zeros(width + 1, dtype=np.uint64)  # the last one takes the labels that are masked or removed
    for own, tag in zip(entries, scramble(np.arange(len(parts), dtype=np.uint64)), strict=True):
        signatures[own] += tag
    return np.asarray(order[np.argsort(pd.factorize(signatures[order])[0], kind="stable")])
