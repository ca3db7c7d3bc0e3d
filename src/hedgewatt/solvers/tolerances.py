"""The tolerances that all methods share with the solvers. Those of a single algorithm are defined in its module."""

import numpy as np

from hedgewatt.arrays import Floats

FEASIBILITY_TOL = 1e-6
"""The feasibility tolerance: a constraint may be violated by this much times (1 + the sum of its absolute terms)."""

ROUNDING_TOL = 1e-5
"""The relative amount by which rounding the integer variables may move a constraint or the objective."""

NEGLIGIBLE = 2e-9
"""Some solver drops any smaller coefficient. We zero such derived coefficients ourselves, to avoid a warning."""


def drop_negligible(values: Floats) -> Floats:
    """Return `values` with the negligible ones set to zero."""
    return np.where(np.abs(values) > NEGLIGIBLE, values, 0)
