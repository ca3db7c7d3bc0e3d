"""The constraint violations of given decisions, in the user's units."""

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.program.program import Program
from hedgewatt.program.scaling import scaled


def violations(program: Program, decisions: Floats, outcomes: Floats, tolerance: float) -> Floats:
    """Return the violation of each constraint in each outcome, as a table of outcomes by constraints.

    A violation counts as zero if it is within `tolerance` relative to the constraint's terms or to its scaled unit.
    A constraint that holds in expectation is never violated by a single outcome.
    """
    activity = program.activity(decisions, outcomes)
    excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
    sizes = np.maximum(np.abs(decisions) @ abs(program.matrix).T, np.abs(activity))
    excess = np.where(excess > tolerance * (scaled(program).units.rows + sizes), excess, 0)
    excess[:, program.averaged] = 0
    return excess
