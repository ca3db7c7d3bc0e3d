"""From `observes` and `past` to information sets: the parameter entries that each decision may depend on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Ints, scramble, summation_matrix
from hedgewatt.errors import InputError, listing, suggestion
from hedgewatt.labels import broadcast_values, keys
from hedgewatt.model.terms import integer_labels
from hedgewatt.options import Count, NonNegativeInt, checked
from hedgewatt.program.information import InformationSets, expand_ranges


@dataclass(frozen=True, eq=False)
class Past:
    """The history of a parameter along a dimension, as `past` returns it."""

    parameter: Any
    dim: str
    lag: int
    window: int | None
    same: tuple[str, ...]


@checked
def past(
    parameter: Any,
    dim: str,
    lag: NonNegativeInt = 1,
    window: Count | None = None,
    same: str | Sequence[str] | None = None,
) -> Past:
    """The history of a parameter, for the `observes` of a multistage variable.

    Each step of the variable may depend on the parameter's steps up to `lag` before its own, and on no later one.
    This is non-anticipativity.

    Args:
        parameter: An uncertain parameter, or a selection of one.
        dim: The dimension of time. The variable and the parameter must both have it.
        lag: How many steps old the latest observation is. 1 decides each step before its own outcome is known
            (decision-hazard), and 0 after it (hazard-decision).
        window: How many of the latest steps are observed. By default, all of them.
        same: Dimensions along which a variable observes only the entries with its own label, such as its own site.

    Returns:
        A value for `observes`, to give alone or in a list.

    Example:
        Supply must cover a demand of 10 or 20 in each of two hours. If it observes the current hour it follows the
        demand, and otherwise it must cover 20.

        >>> hours = pd.Index([1, 2], name="hour")
        >>> for lag in (0, 1):
        ...     m = hw.Model()
        ...     known = hw.Scenarios([[10, 10], [20, 20]], independent="hour")
        ...     demand = m.add_uncertain(known, coords=[hours], name="demand")
        ...     supply = m.add_variables(0, coords=[hours], name="supply", observes=hw.past(demand, "hour", lag))
        ...     _ = m.add_constraints(supply >= demand, name="cover")
        ...     _ = m.add_objective(supply.sum())
        ...     print(round(hw.solve(m, hw.Stochastic()).objective, 2))
        30.0
        40.0
    """
    return Past(parameter, dim, lag, window, (same,) if isinstance(same, str) else tuple(same or ()))


@dataclass(frozen=True, eq=False)
class Windows:
    """Sets of linopy's labels of parameters, each of them the labels of one group within a range of time.

    The key of a label is its group times `span`, plus its time. Set k holds those with lower[k] <= key < upper[k].
    """

    labels: Ints
    """The labels, series by series, each series in order of time."""
    keys: Ints
    span: int
    lower: Ints
    upper: Ints

    @classmethod
    def single(cls, labels: Ints) -> "Windows":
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
        places = places[ranked]
        groups, times = np.divmod(self.keys[ranked], self.span)
        # A stretch is consecutive in the order, of one group and forward in time, so a set has at most one run in it.
        begins = np.ones(len(places), dtype=bool)
        begins[1:] = (np.diff(places) > 1) | (np.diff(groups) != 0) | (np.diff(times) < 0)
        by_group = np.argsort(groups[begins], kind="stable")
        group, earliest = np.divmod(self.lower, self.span)
        owners, at = expand_ranges(*np.searchsorted(groups[begins][by_group], [group, group + 1]))
        lower = by_group[at] * self.span + earliest[owners]
        upper = lower + (self.upper - self.lower)[owners]
        firsts, lasts = np.searchsorted((np.cumsum(begins) - 1) * self.span + times, [lower, upper])
        nonempty = firsts < lasts
        starts, stops = places[firsts[nonempty]], places[lasts[nonempty] - 1] + 1
        return InformationSets.from_runs(order, len(self.lower), owners[nonempty], starts, stops)


@dataclass(frozen=True, eq=False)
class Observation:
    """What a variable observes. Its entry j observes set `members[i, which[j]]` of each `parts[i]`."""

    parts: list[Windows]
    members: Ints
    which: Ints

    def observed(self) -> Ints:
        """The labels that some entry of the variable observes."""
        return np.concatenate([part.observed() for part in self.parts])


def observation_of(name: str, variable: xr.DataArray, observed: Sequence[Any]) -> Observation:
    """Combine the items of a variable's `observes`, parameters and pasts alike. `variable` has its linopy labels."""
    parts = []
    which = np.zeros(variable.size, dtype=np.int64)
    plain = [integer_labels(item.labels).values.ravel() for item in observed if not isinstance(item, Past)]
    if plain:
        parts.append(Windows.single(np.concatenate(plain)))
    members = np.zeros((len(parts), min(variable.size, 1)), dtype=np.int64)
    for windows, chosen in (_windows_of(name, variable, item) for item in observed if isinstance(item, Past)):
        # Two entries stay in one class only if they observe the same window of this past too.
        _, examples, refined = np.unique(which * len(windows.lower) + chosen, return_index=True, return_inverse=True)
        parts.append(windows)
        members = np.vstack([members[:, which[examples]], chosen[examples]])
        which = refined
    return Observation(parts, members, which)


def _windows_of(name: str, variable: xr.DataArray, past: Past) -> tuple[Windows, Ints]:
    """The sets that `past` stands for, and the one that each entry of the variable observes."""
    parameter = integer_labels(past.parameter.labels)
    dims = [past.dim, *past.same]
    for owner, array in ((name, variable), (past.parameter.name, parameter)):
        for dim in dims:
            if dim not in array.dims:
                raise InputError(
                    f'{name} observes the past of {past.parameter.name} along "{dim}", which {owner} does not '
                    f"have. {suggestion(dim, array.dims)}"
                )
    own, steps = keys(variable.get_index(past.dim)), keys(parameter.get_index(past.dim))
    timeline = steps if own.isin(steps).all() else own
    if not steps.isin(timeline).all():
        raise InputError(
            f"{name} and {past.parameter.name} count {past.dim} differently: only {name} has "
            f"{listing(own[~own.isin(steps)])}. Give them the same labels."
        )
    times = timeline.get_indexer(steps)
    forward = np.argsort(times)
    span = len(timeline) + 1
    labels = parameter.transpose(*past.same, ..., past.dim).values[..., forward]
    shape = labels.shape[: len(past.same)]
    groups = np.arange(np.prod(shape, dtype=int)).reshape(shape + (1,) * (labels.ndim - len(shape)))
    label_keys = np.broadcast_to(groups * span + times[forward], labels.shape)

    # The variable's group, for each combination of its labels along `same`. It is -1 if the parameter lacks one.
    peers = [keys(parameter.get_index(dim)).get_indexer(keys(variable.get_index(dim))) for dim in past.same]
    group = np.pad(groups.reshape(shape), (0, 1), constant_values=-1)[np.ix_(*peers)] if peers else groups
    stops = timeline.get_indexer(own) - past.lag + 1
    starts = stops - past.window if past.window else np.zeros_like(stops)
    lower, upper = (np.add.outer(ends.clip(0, len(timeline)), group * span).ravel() for ends in (starts, stops))
    numbers = xr.DataArray(np.arange(len(lower)).reshape([variable.sizes[dim] for dim in dims]), dims=dims)
    windows = Windows(labels.ravel(), label_keys.ravel(), span, lower, upper)
    return windows, broadcast_values(numbers, variable.sizes).ravel()


def information_sets(
    observations: Sequence[Observation], entry_of_label: Ints, width: int
) -> tuple[InformationSets, list[Ints]]:
    """The distinct sets that the variables observe, and for each variable the number of the set of each entry.

    Set 0 is empty, and the others are numbered as they first appear.
    """
    order = _entry_order([part for observation in observations for part in observation.parts], entry_of_label, width)
    place_of_label = np.append(np.argsort(order), -1)[entry_of_label]
    lists = [InformationSets.from_masks([np.zeros(width, dtype=bool)], order)]
    for observation in observations:
        pairs = zip(observation.parts, observation.members, strict=True)
        parts = InformationSets.joined([part.as_runs(order, place_of_label)[chosen] for part, chosen in pairs])
        count = observation.members.shape[1]
        lists.append(parts.unions(summation_matrix(np.tile(np.arange(count), len(observation.parts)), count)))
    sets, numbers = InformationSets.joined(lists).distinct()
    firsts = np.cumsum([len(part) for part in lists])
    return sets, [numbers[first + seen.which] for first, seen in zip(firsts, observations, strict=False)]


def _entry_order(parts: list[Windows], entry_of_label: Ints, width: int) -> Ints:
    """An order of the entries in which the sets have few runs. Any order gives the same sets.

    Each series is consecutive along the longest dimension that its past is observed in. Entries that are in the same
    parts then move together, so that a selection such as every other hour is not scattered either.
    """
    entries = [entry_of_label[part.labels] for part in sorted(parts, key=lambda part: -part.span)]
    order = pd.unique(np.concatenate([*entries, np.arange(width)]))
    order = order[order >= 0]
    signatures = np.zeros(width + 1, dtype=np.uint64)  # the last one takes the labels that are masked or removed
    for observed, tag in zip(entries, scramble(np.arange(len(parts), dtype=np.uint64)), strict=True):
        signatures[observed] += tag
    return np.asarray(order[np.argsort(pd.factorize(signatures[order])[0], kind="stable")])
