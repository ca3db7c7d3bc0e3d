"""When the variables are decided that linopy adds for a penalty, a piecewise curve or a special ordered set.

Such a helper follows from the rest of its constraints. It must see all that they hold, and seeing more gains it
nothing. So it joins the earliest decisions that see enough, which keeps the stages of the model as they are.
"""

from dataclasses import replace

import numpy as np

from hedgewatt.arrays import Bools, Ints, components, picking, summing
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import Program


def with_helpers_waiting(program: Program, helpers: Bools, rows: Bools) -> Program:
    """`helpers` are columns, and `rows` are the constraints that they were added for."""
    chosen = np.flatnonzero(rows & program.sure_rows)
    held = program.pattern[chosen]
    group_of_row, group_of_helper, count = components(held[:, np.flatnonzero(helpers)])
    grouping = summing(group_of_row, count)

    sets = program.information
    if sets.sizes.max() < sets.width:
        sets = sets.joined([sets, sets.from_masks([np.ones(sets.width, dtype=bool)], sets.order)])
    observed = grouping @ held @ picking(program.observes, len(sets))
    needs, need_of_group = sets.unions(observed, grouping @ program.row_parameters[chosen]).distinct()

    timing = program.observes.copy()
    timing[helpers] = _smallest_supersets(needs, sets)[need_of_group[group_of_helper]]
    information = sets if timing.max() >= len(program.information) else program.information
    auxiliary = program.auxiliary | (helpers & (timing > 0))
    return replace(program, observes=timing, information=information, auxiliary=auxiliary)


def _smallest_supersets(needs: InformationSets, sets: InformationSets) -> Ints:
    """For each need, the first of the smallest sets that hold it. One of the sets must hold every entry."""
    ranked = np.argsort(sets.sizes, kind="stable")
    sets = sets[ranked]
    # No set will do that is too small, or that comes before the first to hold one of the entries.
    ranks = needs.maxima(sets.minima_by_entry(np.arange(len(sets)), len(sets)), 0)
    ranks = np.maximum(ranks, np.searchsorted(sets.sizes, needs.sizes))
    for need in np.flatnonzero(~needs.is_subset(sets[ranks])):  # none, if the sets are nested
        ranks[need] = np.argmax(sets.sums(needs.mask(need)) == needs.sizes[need])
    return ranked[ranks]
