"""What the helper variables observe that linopy adds for a penalty, a piecewise curve or a special ordered set.

A helper follows from the rest of its constraints. It must observe all that they depend on, and observing more gains it
nothing. So it takes the smallest existing information set that is enough, which keeps the model's stages as they are.
"""

from dataclasses import replace

import numpy as np

from hedgewatt.arrays import Bools, Ints, components, selection_matrix, summation_matrix
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import Program


def with_helper_observations(program: Program, helpers: Bools, rows: Bools) -> Program:
    """Give an information set to each of the columns `helpers`. `rows` are the constraints that they were added for.

    Helpers that share a constraint get the same set.
    """
    chosen = np.flatnonzero(rows & program.almost_sure_rows)
    pattern = program.pattern[chosen]
    group_of_row, group_of_helper, count = components(pattern[:, np.flatnonzero(helpers)])
    grouping = summation_matrix(group_of_row, count)

    sets = program.information
    if sets.sizes.max() < sets.width:  # the set of all entries is the last resort
        sets = sets.joined([sets, sets.from_masks([np.ones(sets.width, dtype=bool)], sets.order)])
    observed = grouping @ pattern @ selection_matrix(program.observes, len(sets))
    needs, need_of_group = sets.unions(observed, grouping @ program.row_parameters[chosen]).distinct()

    observes = program.observes.copy()
    observes[helpers] = _smallest_supersets(needs, sets)[need_of_group[group_of_helper]]
    information = sets if observes.max() >= len(program.information) else program.information
    auxiliary = program.auxiliary | (helpers & (observes > 0))
    return replace(program, observes=observes, information=information, auxiliary=auxiliary)


def _smallest_supersets(needs: InformationSets, sets: InformationSets) -> Ints:
    """For each of `needs`, the first of the smallest `sets` that contain it. One of them must hold every entry."""
    ranked = np.argsort(sets.sizes, kind="stable")
    sets = sets[ranked]
    # No set will do that is too small, or that comes before the first to hold one of the entries.
    ranks = needs.maxima(sets.minima_by_entry(np.arange(len(sets)), len(sets)), 0)
    ranks = np.maximum(ranks, np.searchsorted(sets.sizes, needs.sizes))
    for need in np.flatnonzero(~needs.is_subset(sets[ranks])):  # none, if the sets are nested
        ranks[need] = np.argmax(sets.sums(needs.mask(need)) == needs.sizes[need])
    return ranked[ranks]
