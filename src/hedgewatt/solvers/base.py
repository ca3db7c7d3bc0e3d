"""What implementations of `Instance` share: a check of coefficients, and bases for stateless solvers and wrappers."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints, sparse
from hedgewatt.errors import InputError, warn
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import Conflict, Instance, Limits


def check_coefficients(problem: Problem, solver: str, smallest: float, largest: float) -> None:
    """Refuse coefficients from `largest` up, and warn of those up to `smallest`, which the solver drops."""
    sizes = np.abs(problem.matrix.data)
    if sizes.max(initial=0) >= largest:
        raise InputError(f"A coefficient of {sizes.max():g} is too large for {solver}, even after scaling. Lower it.")
    if ((sizes > 0) & (sizes <= smallest)).any() and not problem.precise:  # a second attempt need not repeat it
        warn(f"{solver} takes coefficients below {smallest:g}, after scaling, for zero. Check whether they matter.")


class EditableProblem:
    """A Problem and a MIP start, kept up to date through the methods that modify an Instance.

    A solver that keeps nothing between solves derives from it, and loads `problem` afresh for each.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.start: Floats | None = None

    def set_mip_start(self, values: Floats) -> None:
        self.start = values

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        self._change(rows, row_lower=lower, row_upper=upper)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self._change(columns, lower=lower, upper=upper)

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        self._change(columns, cost=costs)

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None:
        if len(rows):
            matrix = self.problem.matrix
            without = matrix - sparse(np.asarray(matrix[rows, columns]), rows, columns, matrix.shape)
            self.problem = replace(self.problem, matrix=without + sparse(values, rows, columns, matrix.shape))

    def add_rows(self, rows: Rows) -> None:
        self.problem = self.problem.with_rows(rows)

    def delete_rows(self, rows: Ints) -> None:
        self.problem = self.problem.with_only_rows(np.delete(np.arange(len(self.problem.row_lower)), rows))

    def conflict(self, limits: Limits) -> Conflict | None:
        return None

    def _simplex_only(self, *arguments: object, **named: object) -> NoReturn:
        raise TypeError("only a simplex solver has a basis")

    basis = set_basis = basic = _simplex_only

    def _change(self, positions: Ints, **vectors: Floats) -> None:
        changed: dict[str, Any] = {name: getattr(self.problem, name).copy() for name in vectors}
        for name, values in vectors.items():
            changed[name][positions] = values
        self.problem = replace(self.problem, **changed)


class InstanceWrapper:
    """The base of an Instance that wraps another. It passes on the calls about bases and conflicts unchanged."""

    _inner: Instance

    def basis(self) -> Any:
        return self._inner.basis()

    def set_basis(self, basis: Any) -> None:
        self._inner.set_basis(basis)

    def basic(self) -> Bools:
        return self._inner.basic()

    def conflict(self, limits: Limits) -> Conflict | None:
        return self._inner.conflict(limits)
