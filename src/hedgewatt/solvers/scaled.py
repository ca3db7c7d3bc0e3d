"""Scaling a problem on its way to a solver, and unscaling the solution, so that the caller never sees the scaling.

The program is scaled already. This second level covers what a method adds to it: probabilities times costs, cones,
and the epigraphs of risk measures.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from hedgewatt.arrays import Floats, Ints, rescaled
from hedgewatt.solvers.base import InstanceWrapper
from hedgewatt.solvers.magnitudes import Magnitudes, Nonzeros
from hedgewatt.solvers.problem import Cone, Problem, Rows
from hedgewatt.solvers.protocol import Instance, Lazy, Limits, ProgressCallback, Solution, no_progress
from hedgewatt.solvers.scaling import Units, money_unit, quantity_units

Loader: TypeAlias = Callable[[Problem], Instance]
"""A backend's function `load`."""

Scale: TypeAlias = Literal["cost", "if needed", "always", "never"]
"""When to scale. With `cost` only the objective is, so the solver's tolerances hold in the caller's units."""

_FAR_LIMIT = 3e7
"""A scaled bound or right-hand side up to this size is never taken for a stand-in for infinity."""

_FAR_RATIO = 1e4
"""Nor is one within this factor of the largest value that some row or column must reach."""


@dataclass(frozen=True, eq=False)
class ProblemUnits(Units):
    """The scale factors of a problem, with those of its cones."""

    cones: tuple[Floats, ...] = ()
    """For each Cone, laid out like its offset. The entries of one cone share a factor."""

    @property
    def changes_quantities(self) -> bool:
        return super().changes_quantities or any((units != 1).any() for units in self.cones)


def units_of(problem: Problem, scale: Scale) -> ProblemUnits:
    """Choose the scale factors of a problem."""
    height, width = problem.matrix.shape
    starts = np.cumsum([height, *(len(cone.lengths) for cone in problem.cones)])
    cone_rows = [start + cone.owners for start, cone in zip(starts, problem.cones, strict=False)]
    quantities = Units.unchanged(starts[-1], width)
    sizes = np.ones(width)
    if scale in ("if needed", "always"):
        quantities, sizes = quantity_units(_magnitudes(problem, cone_rows, starts[-1]), scale == "always")
    costs = problem.cost * (problem.lower < problem.upper)
    money = 1.0 if scale == "never" else money_unit(costs * quantities.columns, costs * sizes, scale == "always")
    cones = tuple(quantities.rows[rows] for rows in cone_rows)
    return ProblemUnits(quantities.columns, quantities.rows[:height], money, cones)


def _magnitudes(problem: Problem, cone_rows: list[Ints], height: int) -> Magnitudes:
    """Gather the data from which sizes are estimated. Each cone counts as one more row, numbered by `cone_rows`.

    The offset of a cone's first entry is a limit, and those of its other entries are needs.
    """
    parts = [Nonzeros.linear(problem.matrix)]
    if (products := problem.bilinear) is not None:
        parts.append(Nonzeros(products.rows, products.left, products.right, products.values))
    added = height - len(problem.row_lower)
    lower, upper = np.append(problem.row_lower, np.zeros(added)), np.append(problem.row_upper, np.zeros(added))
    shifts = np.zeros(height)
    for cone, rows in zip(problem.cones, cone_rows, strict=True):
        parts.append(Nonzeros.linear(cone.matrix, rows))
        heads = np.diff(rows, prepend=-1) > 0
        upper[rows[heads]] = cone.offset[heads]
        np.maximum.at(shifts, rows[~heads], np.abs(cone.offset[~heads]))
    terms = Nonzeros.concatenated(*parts)
    return Magnitudes(terms, lower, upper, shifts, problem.lower, problem.upper, problem.integer)


def _scaled_problem(problem: Problem, units: ProblemUnits) -> Problem:
    columns, rows = units.columns, units.rows
    problem = replace(problem, cost=problem.cost * columns / units.money, constant=problem.constant / units.money)
    if not units.changes_quantities:
        return problem
    if (products := problem.bilinear) is not None:
        factors = columns[products.left] * columns[products.right] / rows[products.rows]
        products = replace(products, values=products.values * factors)

    def scaled(cone: Cone, unit: Floats) -> Cone:
        return replace(cone, matrix=rescaled(cone.matrix, 1 / unit, columns), offset=cone.offset / unit)

    return replace(
        problem,
        lower=problem.lower / columns,
        upper=problem.upper / columns,
        matrix=rescaled(problem.matrix, 1 / rows, columns),
        row_lower=problem.row_lower / rows,
        row_upper=problem.row_upper / rows,
        cones=tuple(map(scaled, problem.cones, units.cones)),
        bilinear=products,
    )


def far_limit(need: float) -> float:
    """Return the size beyond which a scaled limit probably stands for infinity.

    `need` is the largest value that some row or column must reach.
    """
    return max(_FAR_LIMIT, _FAR_RATIO * need)


def without_far_limits(problem: Problem, units: ProblemUnits) -> Problem:
    """Return the relaxation without huge bounds and right-hand sides, or the same object if there are none.

    Interior point methods and branch and bound err in proportion to the largest limit, even one that never binds.
    """
    lower, upper = np.append(problem.lower, problem.row_lower), np.append(problem.upper, problem.row_upper)
    ends = np.array([-lower, upper]) / np.append(units.columns, units.rows)
    far = np.isfinite(ends) & (ends > far_limit(-ends.min(initial=0)))
    if not far.any():
        return problem
    lower, row_lower = np.split(np.where(far[0], -np.inf, lower), [len(problem.cost)])
    upper, row_upper = np.split(np.where(far[1], np.inf, upper), [len(problem.cost)])
    return replace(problem, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)


class ScaledInstance(InstanceWrapper):
    """An Instance in the original units, around one that `loader` makes of the problem in `units`."""

    def __init__(self, loader: Loader, problem: Problem, units: ProblemUnits) -> None:
        self._inner = loader(_scaled_problem(problem, units))
        self.units = units
        self._rescales_rows = units.changes_quantities

    def solve(self, limits: Limits) -> Solution:
        return self._unscaled(self._inner.solve(limits))

    def search(self, limits: Limits, progress: ProgressCallback = no_progress, lazy: Lazy | None = None) -> Solution:
        def scaled_progress(objective: float, bound: float) -> None:
            progress(objective * self.units.money, bound * self.units.money)

        def scaled_lazy(values: Floats) -> Rows | None:
            rows = lazy(values * self.units.columns) if lazy else None
            return None if rows is None else self._scaled_rows(rows)[0]

        return self._unscaled(self._inner.search(limits, scaled_progress, scaled_lazy if lazy else None))

    def set_mip_start(self, values: Floats) -> None:
        self._inner.set_mip_start(values / self.units.columns)

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        self._inner.set_row_bounds(rows, lower / self.units.rows[rows], upper / self.units.rows[rows])

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self._inner.set_bounds(columns, lower / self.units.columns[columns], upper / self.units.columns[columns])

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        self._inner.set_costs(columns, costs * self.units.columns[columns] / self.units.money)

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None:
        self._inner.set_coefficients(rows, columns, values * self.units.columns[columns] / self.units.rows[rows])

    def add_rows(self, rows: Rows) -> None:
        scaled, units = self._scaled_rows(rows)
        self._inner.add_rows(scaled)
        self.units = replace(self.units, rows=np.append(self.units.rows, units))

    def delete_rows(self, rows: Ints) -> None:
        self._inner.delete_rows(rows)
        self.units = replace(self.units, rows=np.delete(self.units.rows, rows))

    def _scaled_rows(self, rows: Rows) -> tuple[Rows, Floats]:
        """Scale each new row by its largest coefficient, rounded up to a power of two. Return the rows and units."""
        unit = np.ones(len(rows.lower))
        if not self._rescales_rows or not len(unit):
            return rows, unit
        largest = abs(rescaled(rows.matrix, unit, self.units.columns)).max(axis=1).toarray()
        unit = np.ldexp(1.0, np.frexp(largest)[1])
        return Rows(rescaled(rows.matrix, 1 / unit, self.units.columns), rows.lower / unit, rows.upper / unit), unit

    def _unscaled(self, solution: Solution) -> Solution:
        money = self.units.money
        cones = zip(solution.cone_duals, self.units.cones, strict=False)
        return replace(
            solution,
            values=None if solution.values is None else solution.values * self.units.columns,
            objective=solution.objective * money,
            bound=solution.bound * money,
            duals=None if solution.duals is None else solution.duals * money / self.units.rows,
            cone_duals=tuple(duals * money / unit for duals, unit in cones),
        )
