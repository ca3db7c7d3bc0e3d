"""The steps of a rolling plan, found from what the decisions observe.

Where each observed set holds the one before, they are the steps. Otherwise, as with `window` and `same`, one
planner is assumed, who forgets nothing. Of a parameter that it observes, a decision is shown all that has been
observed up to the latest time that it observes itself. Of the others it is shown what decisions of earlier times
observed. So lags are kept, and no decision learns of a time later than the model allows it.
"""

import numpy as np

from hedgewatt.arrays import Bools, Ints
from hedgewatt.errors import InputError, listing, suggestion
from hedgewatt.labels import Block, keys
from hedgewatt.program.program import Program

_TIMELESS = -1


def steps_of(program: Program, along: str | None) -> tuple[Ints, Bools]:
    """The step of each column, and what each step is shown, as in Replanning. Smaller sets come first."""
    waiting = np.flatnonzero(program.recourse & ~program.auxiliary)
    if not len(waiting):
        raise InputError("No decision observes anything, so there is nothing to roll. Use the method on its own.")
    sets = program.information.toarray() > 0
    dims = list(dict.fromkeys(dim for block in program.parameters for dim in block.dims))
    if along is not None and along not in dims:
        raise InputError(f'along is "{along}", which no uncertain parameter has. {suggestion(along, dims)}')
    numbers, which = np.unique(program.observes[waiting], return_inverse=True)
    shown = sets[numbers]
    if not _nested(shown) and (time := along or _time_among(program, dims, sets)) is not None:
        shown, which = _with_recall(program, waiting, sets, time)
    distinct, inverse = np.unique(shown, axis=0, return_inverse=True)
    order = np.argsort(distinct.sum(axis=1), kind="stable")
    steps = np.where(program.auxiliary, -1, 0)
    steps[waiting] = 1 + np.argsort(order)[inverse.ravel()][which]
    return steps, np.vstack([sets[:1], distinct[order]])


def _nested(sets: Bools) -> bool:
    ranked = sets[np.argsort(sets.sum(axis=1))]
    return bool((ranked[:-1] <= ranked[1:]).all())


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


def _time_among(program: Program, dims: list[str], sets: Bools) -> str | None:
    """Time is a dimension along which a variable's sight changes. Along a `same`, it sees its own label alone."""
    changing, reaching = [], []
    for dim in dims:
        own, entries = _times(program, dim)
        for block in program.columns:
            if dim not in block.dims:
                continue
            observed = block.labelled(program.observes[block.span].astype(float))
            if (observed.fillna(-1).max(dim) > observed.fillna(np.inf).min(dim)).any():
                times, numbers = np.unique([own[block.span], program.observes[block.span]], axis=1)
                changing.append(dim)
                if (sets[numbers] & (entries != _TIMELESS) & (entries != times[:, None])).any():
                    reaching.append(dim)
    found = list(dict.fromkeys(reaching or changing))
    if len(found) > 1:
        raise InputError(f'It is not clear which of {listing(found)} is time. Say so, as in along = "{found[0]}".')
    return found[0] if found else None


def _with_recall(program: Program, waiting: Ints, sets: Bools, dim: str) -> tuple[Bools, Ints]:
    """What each kind of waiting column is shown, and the kind of each."""
    columns, entries = _times(program, dim)
    kinds = np.array([program.columns.owners, columns, program.observes])[:, waiting]
    (variable, when, number), which = np.unique(kinds, axis=1, return_inverse=True)
    own = sets[number]
    reached = np.where(own, entries, _TIMELESS)
    horizon = reached.max(axis=1)
    when = np.where(when == _TIMELESS, horizon, when)
    first_observed = np.where(own, when[:, None], np.inf).min(axis=0)
    shown = (first_observed < when[:, None]) & (entries <= horizon[:, None])
    for block in program.parameters:
        at = block.span
        if dim in block.dims:
            observers = np.isin(variable, variable[own[:, at].any(axis=1)])
            pooled = (first_observed[at] <= when[:, None]) & (entries[at] <= reached[:, at].max(axis=1)[:, None])
            shown[observers, at] = pooled[observers]
    return shown | own, which.ravel()
