"""Checking that a problem's coefficients lie within the range that a solver accepts."""

import numpy as np

from hedgewatt.errors import InputError, warn
from hedgewatt.solvers.problem import Problem


def check_coefficients(problem: Problem, solver: str, smallest: float, largest: float) -> None:
    """Refuse coefficients from `largest` up, and warn of those up to `smallest`, which the solver drops."""
    sizes = np.abs(problem.matrix.data)
    if sizes.max(initial=0) >= largest:
        raise InputError(f"A coefficient of {sizes.max():g} is too large for {solver}, even after scaling. Lower it.")
    if ((sizes > 0) & (sizes <= smallest)).any() and not problem.precise:  # a second attempt need not repeat it
        warn(f"{solver} takes coefficients below {smallest:g}, after scaling, for zero. Check whether they matter.")
