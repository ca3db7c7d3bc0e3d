"""Saying when a problem's coefficients lie beyond what a solver can hold."""

import numpy as np

from hedgewatt.errors import InputError, warn
from hedgewatt.solvers.problem import Problem


def check_coefficients(problem: Problem, solver: str, smallest: float, largest: float) -> None:
    sizes = np.abs(problem.matrix.data)
    if sizes.max(initial=0) >= largest:
        raise InputError(f"A coefficient of {sizes.max():g} is too large for {solver}, even after scaling. Lower it.")
    if ((sizes > 0) & (sizes <= smallest)).any() and not problem.precise:  # a second attempt need not repeat it
        warn(f"{solver} takes coefficients below {smallest:g}, after scaling, for zero. Check whether they matter.")
