"""When the variables are decided that linopy adds for a penalty, a piecewise curve or a special ordered set.

Such a helper follows from the rest of its constraints. It must see all that they hold, and seeing more gains it
nothing. So it joins the earliest decisions that see enough, which keeps the stages of the model as they are.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, components, marks, picking, stacked, summing
from hedgewatt.program.program import Program


def with_helpers_waiting(program: Program, helpers: Bools, rows: Bools) -> Program:
    """`helpers` are columns, and `rows` are the constraints that they were added for."""
    chosen = np.flatnonzero(rows & program.sure_rows)
    held = program.pattern[chosen]
    group_of_row, group_of_helper, count = components(held[:, np.flatnonzero(helpers)])
    grouping = summing(group_of_row, count)

    size = program.parameters.size
    everything = marks(np.zeros(size, dtype=np.int64), np.arange(size), (1, size))
    sets = program.information
    if np.diff(sets.indptr).max() < size:
        sets = stacked([[sets], [everything]])
    sizes = np.diff(sets.indptr)

    # What a group must see is a union of sets and of single parameters. Call each of these a need.
    needs = stacked([[sets], [sp.eye_array(size)]])
    wanted = grouping @ stacked([[held @ picking(program.observes, len(sizes)), program.row_parameters[chosen]]])
    observes = np.zeros(count, dtype=np.int64)
    for number in np.argsort(sizes, kind="stable")[::-1]:
        unmet = needs @ (1 - sets[[number]].toarray()[0])
        observes[wanted @ unmet == 0] = number

    timing = program.observes.copy()
    timing[helpers] = observes[group_of_helper]
    information = sets if timing.max() >= program.information.shape[0] else program.information
    auxiliary = program.auxiliary | (helpers & (timing > 0))
    return replace(program, observes=timing, information=information, auxiliary=auxiliary)
