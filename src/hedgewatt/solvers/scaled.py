"""A problem that a solver holds in other units, out of sight of the caller.

This takes in what a method adds to a program: probabilities times costs, cones, and the epigraphs of risk measures.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints, rescaled
from hedgewatt.solvers.magnitudes import Magnitudes, Nonzeros
from hedgewatt.solvers.problem import Cone, Problem, Rows
from hedgewatt.solvers.protocol import Conflict, Instance, Lazy, Limits, ProgressCallback, Solution, no_progress
from hedgewatt.solvers.scaling import Units, money_unit, quantity_units

Scale: TypeAlias = Literal["cost", "if needed", "always", "never"]
"""With `cost`, the rows and columns keep their units, and so the solver's tolerances hold in those."""

_FAR, _BEYOND_NEEDS = 3e7, 1e4
"""A scaled limit is far beyond the first, if it is also so many times what any row or column must reach."""


@dataclass(frozen=True, eq=False)
class ProblemUnits(Units):
    cones: tuple[Floats, ...] = ()
    """For each Cone, laid out like its offset. The entries of one run have the same."""

    @property
    def changes_quantities(self) -> bool:
        return super().changes_quantities or any((units != 1).any() for units in self.cones)


def units_of(problem: Problem, scale: Scale) -> ProblemUnits:
    height, width = problem.matrix.shape
    starts = np.cumsum([height, *(len(cone.lengths) for cone in problem.cones)])
    runs = [start + cone.owners for start, cone in zip(starts, problem.cones, strict=False)]
    quantities, sizes = Units.unchanged(starts[-1], width), np.ones(width)
    if scale in ("if needed", "always"):
        quantities, sizes = quantity_units(_magnitudes(problem, runs, starts[-1]), scale == "always")
    costs = problem.cost * (problem.lower < problem.upper)
    money = 1.0 if scale == "never" else money_unit(costs * quantities.columns, costs * sizes, scale == "always")
    cones = tuple(quantities.rows[own] for own in runs)
    return ProblemUnits(quantities.columns, quantities.rows[:height], money, cones)


def _magnitudes(problem: Problem, runs: list[Ints], height: int) -> Magnitudes:
    """Each run of a cone counts as one more row. Its head's offset is a limit, and the others' must be matched."""
    parts = [Nonzeros.linear(problem.matrix)]
    if (products := problem.bilinear) is not None:
        parts.append(Nonzeros(products.rows, products.left, products.right, products.values))
    added = height - len(problem.row_lower)
    lower, upper = np.append(problem.row_lower, np.zeros(added)), np.append(problem.row_upper, np.zeros(added))
    shifts = np.zeros(height)
    for cone, rows in zip(problem.cones, runs, strict=True):
        parts.append(Nonzeros.linear(cone.matrix, rows))
        heads = np.diff(rows, prepend=-1) > 0
        upper[rows[heads]] = cone.offset[heads]
        np.maximum.at(shifts, rows[~heads], np.abs(cone.offset[~heads]))
    return Magnitudes(Nonzeros.joined(*parts), lower, upper, shifts, problem.lower, problem.upper, problem.integer)


def in_units(problem: Problem, units: ProblemUnits) -> Problem:
    columns, rows = units.columns, units.rows
    problem = replace(problem, cost=problem.cost * columns / units.money, constant=problem.constant / units.money)
    if not units.changes_quantities:
        return problem
    if (products := problem.bilinear) is not None:
        factors = columns[products.left] * columns[products.right] / rows[products.rows]
        products = replace(products, values=products.values * factors)

    def scaled(cone: Cone, own: Floats) -> Cone:
        return replace(cone, matrix=rescaled(cone.matrix, 1 / own, columns), offset=cone.offset / own)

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
    """Beside this largest need, a scaled limit beyond the result is likely to stand for none."""
    return max(_FAR, _BEYOND_NEEDS * need)


def without_far_limits(problem: Problem, units: ProblemUnits) -> Problem:
    """A relaxation, or the same problem if it has none.

    Interior points and tree searches err in proportion to the largest limit, even one that never binds.
    """
    lower, upper = np.append(problem.lower, problem.row_lower), np.append(problem.upper, problem.row_upper)
    ends = np.array([-lower, upper]) / np.append(units.columns, units.rows)
    far = np.isfinite(ends) & (ends > far_limit(-ends.min(initial=0)))
    if not far.any():
        return problem
    lower, row_lower = np.split(np.where(far[0], -np.inf, lower), [len(problem.cost)])
    upper, row_upper = np.split(np.where(far[1], np.inf, upper), [len(problem.cost)])
    return replace(problem, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)


class ScaledInstance:
    """An Instance in the original units, over one that holds the problem in `units`."""

    def __init__(self, inner: Instance, units: ProblemUnits) -> None:
        self._inner = inner
        self.units = units
        self._rescales_rows = units.changes_quantities

    def solve(self, limits: Limits) -> Solution:
        return self._restored(self._inner.solve(limits))

    def search(self, limits: Limits, watch: ProgressCallback = no_progress, lazy: Lazy | None = None) -> Solution:
        def tell(objective: float, bound: float) -> None:
            watch(objective * self.units.money, bound * self.units.money)

        def ask(values: Floats) -> Rows | None:
            rows = lazy(values * self.units.columns) if lazy else None
            return None if rows is None else self._scaled(rows)[0]

        return self._restored(self._inner.search(limits, tell, ask if lazy else None))

    def suggest(self, values: Floats) -> None:
        self._inner.suggest(values / self.units.columns)

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        own = self.units.rows[rows]
        self._inner.set_row_bounds(rows, lower / own, upper / own)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        own = self.units.columns[columns]
        self._inner.set_bounds(columns, lower / own, upper / own)

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        self._inner.set_costs(columns, costs * self.units.columns[columns] / self.units.money)

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None:
        self._inner.set_coefficients(rows, columns, values * self.units.columns[columns] / self.units.rows[rows])

    def add_rows(self, rows: Rows) -> None:
        scaled, own = self._scaled(rows)
        self._inner.add_rows(scaled)
        self.units = replace(self.units, rows=np.append(self.units.rows, own))

    def delete_rows(self, rows: Ints) -> None:
        self._inner.delete_rows(rows)
        self.units = replace(self.units, rows=np.delete(self.units.rows, rows))

    def basis(self) -> Any:
        return self._inner.basis()

    def start_from(self, basis: Any) -> None:
        self._inner.start_from(basis)

    def basic(self) -> Bools:
        return self._inner.basic()

    def conflict(self, limits: Limits) -> Conflict | None:
        return self._inner.conflict(limits)

    def _scaled(self, rows: Rows) -> tuple[Rows, Floats]:
        """New rows, each in the unit of its largest coefficient; and those units."""
        own = np.ones(len(rows.lower))
        if not self._rescales_rows or not len(own):
            return rows, own
        largest = abs(rescaled(rows.matrix, own, self.units.columns)).max(axis=1).toarray()
        own = np.ldexp(1.0, np.frexp(largest)[1])
        return Rows(rescaled(rows.matrix, 1 / own, self.units.columns), rows.lower / own, rows.upper / own), own

    def _restored(self, found: Solution) -> Solution:
        units = self.units
        return replace(
            found,
            values=None if found.values is None else found.values * units.columns,
            objective=found.objective * units.money,
            bound=found.bound * units.money,
            duals=None if found.duals is None else found.duals * units.money / units.rows,
            cone_duals=tuple(
                own * units.money / unit for own, unit in zip(found.cone_duals, units.cones, strict=False)
            ),
        )
