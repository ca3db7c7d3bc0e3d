"""The steps of a rolling plan, found from what the decisions observe.

Where each observed set holds the one before, they are the steps. Otherwise, as with `window` and `same`, one
planner is assumed, who forgets nothing. Of a parameter that it observes, a decision is shown all that has been
observed up to the latest time that it observes itself. Of the others it is shown what decisions of earlier times
observed. So lags are kept, and no decision learns of a time later than the model allows it.
"""

from functools import cmp_to_key

import numpy as np

from hedgewatt.arrays import Ints, summing
from hedgewatt.errors import InputError, listing, suggestion
from hedgewatt.labels import Block, keys
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import Program

_TIMELESS = -1
_NEVER = 2**62


def steps_of(program: Program, along: str | None) -> tuple[Ints, InformationSets]:
    """The step of each column, and what each step is shown, as in RollingPolicy. Smaller sets come first."""
    waiting = np.flatnonzero(program.recourse & ~program.auxiliary)
    if not len(waiting):
        raise InputError("No decision observes anything, so there is nothing to roll. Use the method on its own.")
    sets = program.information
    dims = list(dict.fromkeys(dim for block in program.parameters for dim in block.dims))
    if along is not None and along not in dims:
        raise InputError(f'along is "{along}", which no uncertain parameter has. {suggestion(along, dims)}')
    numbers, which = np.unique(program.observes[waiting], return_inverse=True)
    shown = sets[numbers]
    if shown.incomparable_pair() is not None and (time := along or _time_among(program, dims)) is not None:
        shown, which = _with_recall(program, waiting, time)
    distinct, inverse = shown.distinct()
    order = _by_size(distinct)
    steps = np.where(program.auxiliary, -1, 0)
    steps[waiting] = 1 + np.argsort(order)[inverse][which]
    nothing = sets.from_masks([np.zeros(sets.width, dtype=bool)], distinct.order)
    return steps, sets.joined([nothing, distinct[order]])


def _by_size(sets: InformationSets) -> Ints:
    """The order of distinct sets by size. Of two of one size, the one that lacks the first entry to differ is first."""

    def compare(one: int, other: int) -> int:
        if sets.sizes[one] != sets.sizes[other]:
            return int(sets.sizes[one] - sets.sizes[other])
        return -1 if sets.mask(one).tobytes() < sets.mask(other).tobytes() else 1

    return np.array(sorted(range(len(sets)), key=cmp_to_key(compare)))


def _times(program: Program, dim: str) -> tuple[Ints, Ints]:
    """The position along `dim` of each column and each entry, by the longest run of its labels."""
    runs = [
        block.coords[block.dims.index(dim)] for block in (*program.parameters, *program.columns) if dim in block.dims
    ]
    clock = keys(max(runs, key=len))

    def of(block: Block) -> Ints:
        if dim not in block.dims:
            return np.full(int(block.active.sum()), _TIMELESS)
        axis = block.dims.index(dim)
        return np.asarray(clock.get_indexer(keys(block.coords[axis]))[np.nonzero(block.active)[axis]], dtype=np.int64)

    return np.concatenate([*map(of, program.columns)]), np.concatenate([*map(of, program.parameters)])


def _time_among(program: Program, dims: list[str]) -> str | None:
    """Time is a dimension along which a variable's sight changes. Along a `same`, it sees its own label alone."""
    changing, reaching = [], []
    for dim in dims:
        own, entries = _times(program, dim)
        latest = program.information.maxima(entries, _TIMELESS)
        earliest = -program.information.maxima(np.where(entries == _TIMELESS, -_NEVER, -entries), -_NEVER)
        for block in program.columns:
            if dim not in block.dims:
                continue
            observed = block.labelled(program.observes[block.span].astype(float))
            if (observed.fillna(-1).max(dim) > observed.fillna(np.inf).min(dim)).any():
                times, numbers = own[block.span], program.observes[block.span]
                changing.append(dim)
                if ((earliest[numbers] < times) | (latest[numbers] > times)).any():
                    reaching.append(dim)
    found = list(dict.fromkeys(reaching or changing))
    if len(found) > 1:
        raise InputError(f'It is not clear which of {listing(found)} is time. Say so, as in along = "{found[0]}".')
    return found[0] if found else None


def _with_recall(program: Program, waiting: Ints, dim: str) -> tuple[InformationSets, Ints]:
    """What each kind of waiting column is shown, and the kind of each."""
    columns, entries = _times(program, dim)
    kinds = np.array([program.columns.owners, columns, program.observes])[:, waiting]
    (variable, when, number), which = np.unique(kinds, axis=1, return_inverse=True)
    own, parameter = program.information[number], program.parameters.owners
    horizon = own.maxima(entries, _TIMELESS)
    when = np.where(when == _TIMELESS, horizon, when)
    first_observed = own.minima_by_entry(when, _NEVER)

    # By kind and parameter: an entry is recalled if it was observed before one time, and is itself no later than one.
    before = np.repeat(when[:, None], len(program.parameters.blocks), axis=1)
    until = np.repeat(horizon[:, None], len(program.parameters.blocks), axis=1)
    for at, block in enumerate(program.parameters):
        if dim in block.dims:
            observers = np.isin(variable, variable[own.sums(parameter == at) > 0])
            before[observers, at] += 1
            until[observers, at] = own.maxima(np.where(parameter == at, entries, _TIMELESS), _TIMELESS)[observers]
    limits, recall = np.unique(np.stack([before, until], axis=1), axis=0, return_inverse=True)
    own = own.restricted_to(first_observed < _NEVER)  # entries that nobody observes would split the runs
    masks = ((first_observed < first[parameter]) & (entries <= last[parameter]) for first, last in limits)
    both = own.joined([own, own.from_masks(masks, own.order)[recall.ravel()]])
    return both.unions(summing(np.tile(np.arange(len(own)), 2), len(own))), which.ravel()
