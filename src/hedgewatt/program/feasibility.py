"""By how much decisions break a program's constraints, in the user's units."""

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.program.program import Program
from hedgewatt.program.scaling import scaled


def violations(program: Program, decisions: Floats, outcomes: Floats, tolerance: float) -> Floats:
    """By outcome and row. One within `tolerance` of the row's terms, or of its scaled unit, counts as zero.

    A row that holds on average binds no single outcome.
    """
    activity = program.activity(decisions, outcomes)
    excess = np.maximum(program.row_lower - activity, activity - program.row_upper)
    sizes = np.maximum(np.abs(decisions) @ abs(program.matrix).T, np.abs(activity))
    excess = np.where(excess > tolerance * (scaled(program).units.rows + sizes), excess, 0)
    excess[:, program.averaged] = 0
    return excess
