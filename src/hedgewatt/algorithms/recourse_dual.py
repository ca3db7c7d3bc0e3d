"""The dual of a linear recourse problem whose right-hand side moves with some coordinates u of the outcome.

    primal:  min { c @ y + c0 + g @ u : W y + T u >= h }
    dual:    max { h @ p + c0 + (g - T'p) @ u : W'p = c, p >= 0 }

The dual's feasible set does not depend on u, so a search for the worst outcome maximises over p and u together.
To linearise their product it needs the range of each slope g - T'p. No big M is guessed: linear programs find them.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Floats, Sparse, scale_rows, stacked
from hedgewatt.program.transforms import keeping
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.bounds import variable_ranges
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.choice import SolverName
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.tolerances import NEGLIGIBLE


class RecourseDual:
    """The dual of `problem`, written into a `builder` to which a search adds its own columns and rows.

    The coordinates add `shifts @ u` to the rows of `problem`, and `direct @ u` to its objective. The primal is kept as
    `cost`, `matrix`, `shifts` and `rhs`, with a row for each finite limit of a row or column. Those that are `equal`
    are equalities, and have free multipliers. The `multipliers` are measured in `unit`s of cost.

    With a `box`, the duals of the rows that move are at most that large, and c, c0 and g are multiplied by a `weight`
    between 0 and 1. The slopes are then bounded, and a weight of 0 gives the rays that show infeasibility.
    """

    def __init__(
        self, problem: Problem, shifts: Sparse, direct: Floats | float = 0, unit: float = 1, box: float | None = None
    ) -> None:
        lower, upper = np.append(problem.row_lower, problem.lower), np.append(problem.row_upper, problem.upper)
        floors, caps = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper) & (lower < upper))
        sources = np.append(floors, caps)
        signs = np.repeat([1.0, -1.0], [len(floors), len(caps)])
        self.cost = problem.cost
        self.matrix = scale_rows(signs, stacked([[problem.matrix], [sp.eye_array(len(problem.cost))]])[sources])
        self.shifts = scale_rows(signs, (sp.eye_array(len(lower), shifts.shape[0], format="csr") @ shifts)[sources])
        self.rhs = np.append(lower[floors], -upper[caps])
        self.equal = (lower == upper)[sources]

        self.builder = builder = ProblemBuilder()
        self.weight = Affine.constant(1) if box is None else builder.columns(1, 0, 1)
        self.multipliers = builder.columns(len(sources), np.where(self.equal, -np.inf, 0))
        builder.rows(self.multipliers.combined(self.matrix.T) - self.weight.combined(self.cost[:, None] / unit), 0, 0)
        if box is not None:
            duals = self.multipliers.sum_by(sources, len(lower), signs)
            builder.rows(duals[np.flatnonzero(np.diff(shifts.indptr))], -box / unit, box / unit)
        self.objective = self.multipliers.sum(self.rhs * unit) + self.weight * problem.constant
        self.slopes = self.weight.repeated(shifts.shape[1]) * direct - self.multipliers.combined(self.shifts.T * unit)

    def slope_ranges(
        self, limits: Limits, solver: SolverName = "auto", count: int | None = None
    ) -> tuple[Floats, Floats]:
        """The least and the greatest value of each slope, or of the first `count`. Infinite where none is found.

        A range is finite on each side to which its coordinate can go for ever with a feasible recourse.
        """
        slopes = self.slopes[:count]
        sizes = slopes.sizes_at(np.ones(self.builder.width))  # the new columns are scaled like the multipliers
        sizes[sizes == 0] = 1
        builder = ProblemBuilder(self.builder.problem())
        columns = builder.columns(len(slopes))
        builder.rows((slopes - slopes.offset) * (1 / sizes) - columns, 0, 0)
        least, most = variable_ranges(without_negligible(builder.problem()), columns.positions, limits, solver)
        return slopes.offset + sizes * least, slopes.offset + sizes * most


def without_negligible(problem: Problem) -> Problem:
    """The problem without the coefficients that a solver would drop with a warning."""
    return replace(problem, matrix=keeping(problem.matrix, np.abs(problem.matrix.data) > NEGLIGIBLE))
