"""The steps of a rolling horizon, found from what the decisions observe.

If the information sets are nested, they are the steps. Otherwise, as with `window` and `same`, one planner with
perfect recall is assumed, and each decision's set is enlarged:

- Of a parameter that it observes, it gets all that anyone has observed, up to the latest time that it observes itself.
- Of the other parameters, it gets what decisions of earlier times observed.

So lags are kept, and no decision learns of a time later than the model allows it.
"""

from functools import cmp_to_key

import numpy as np

from hedgewatt.arrays import Ints, summation_matrix
from hedgewatt.errors import InputError, listing, suggestion
from hedgewatt.labels import Block, keys
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import Program

_TIMELESS = -1
"""The time of a column or an entry that lacks the dimension of time."""

_NEVER = 2**62
"""A time after all others."""


def steps_of(program: Program, along: str | None) -> tuple[Ints, InformationSets]:
    """The step of each column and the information set of each step, as in RollingPolicy. Smaller sets come first."""
    recourse = np.flatnonzero(program.recourse & ~program.auxiliary)
    if not len(recourse):
        raise InputError("No decision observes anything, so there is nothing to roll. Use the method on its own.")
    sets = program.information
    dims = list(dict.fromkeys(dim for block in program.parameters for dim in block.dims))
    if along is not None and along not in dims:
        raise InputError(f'along is "{along}", which no uncertain parameter has. {suggestion(along, dims)}')
    numbers, which = np.unique(program.observes[recourse], return_inverse=True)
    observed = sets[numbers]
    time = None if observed.incomparable_pair() is None else along or _time_dimension(program, dims)
    if time is not None:
        observed, which = _with_perfect_recall(program, recourse, time)
    distinct, inverse = observed.distinct()
    order = _order_by_size(distinct)
    steps = np.where(program.auxiliary, -1, 0)
    steps[recourse] = 1 + np.argsort(order)[inverse][which]
    nothing = sets.from_masks([np.zeros(sets.width, dtype=bool)], distinct.order)
    return steps, sets.joined([nothing, distinct[order]])


def _order_by_size(sets: InformationSets) -> Ints:
    """The order of distinct sets by size. Of two of one size, the one that lacks the first entry to differ is first."""

    def compare(one: int, other: int) -> int:
        if sets.sizes[one] != sets.sizes[other]:
            return int(sets.sizes[one] - sets.sizes[other])
        return -1 if sets.mask(one).tobytes() < sets.mask(other).tobytes() else 1

    return np.array(sorted(range(len(sets)), key=cmp_to_key(compare)))


def _times(program: Program, dim: str) -> tuple[Ints, Ints]:
    """The position along `dim` of each column and each entry, in the longest index of that dimension."""
    blocks = [block for block in (*program.parameters, *program.columns) if dim in block.dims]
    timeline = keys(max((block.coords[block.dims.index(dim)] for block in blocks), key=len))

    def times_of(block: Block) -> Ints:
        if dim not in block.dims:
            return np.full(int(block.active.sum()), _TIMELESS)
        axis = block.dims.index(dim)
        times: Ints = timeline.get_indexer(keys(block.coords[axis]))
        return times[np.nonzero(block.active)[axis]]

    return np.concatenate([*map(times_of, program.columns)]), np.concatenate([*map(times_of, program.parameters)])


def _time_dimension(program: Program, dims: list[str]) -> str | None:
    """Find the dimension of time: one along which a variable's information set changes.

    That also happens along a dimension of `same`, but there a variable observes its own label alone. So a dimension
    in which the set reaches other labels is preferred.
    """
    changing, reaching = [], []
    for dim in dims:
        columns, entries = _times(program, dim)
        latest = program.information.maxima(entries, _TIMELESS)
        earliest = -program.information.maxima(np.where(entries == _TIMELESS, -_NEVER, -entries), -_NEVER)
        for block in program.columns:
            if dim not in block.dims:
                continue
            numbers = program.observes[block.span]
            labelled = block.labelled(numbers.astype(float))
            if (labelled.fillna(-1).max(dim) > labelled.fillna(np.inf).min(dim)).any():
                changing.append(dim)
                if ((earliest[numbers] < columns[block.span]) | (latest[numbers] > columns[block.span])).any():
                    reaching.append(dim)
    times = list(dict.fromkeys(reaching or changing))
    if len(times) > 1:
        raise InputError(f'It is not clear which of {listing(times)} is time. Say so, as in along = "{times[0]}".')
    return times[0] if times else None


def _with_perfect_recall(program: Program, recourse: Ints, dim: str) -> tuple[InformationSets, Ints]:
    """The enlarged information set of each kind of recourse column, and the kind of each column.

    Columns are of one kind if they have the same variable, time and information set.
    """
    columns, entries = _times(program, dim)
    kinds = np.array([program.columns.owners, columns, program.observes])[:, recourse]
    (variable, when, number), which = np.unique(kinds, axis=1, return_inverse=True)
    own = program.information[number]
    parameter = program.parameters.owners
    horizon = own.maxima(entries, _TIMELESS)
    when = np.where(when == _TIMELESS, horizon, when)
    first_observed = own.minima_by_entry(when, _NEVER)

    # By kind and parameter: an entry is recalled if it was observed before `before`, and is no later than `until`.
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
    return both.unions(summation_matrix(np.tile(np.arange(len(own)), 2), len(own))), which.ravel()
