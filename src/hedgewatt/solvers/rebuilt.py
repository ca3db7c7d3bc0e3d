"""The part of an Instance that changes a problem, for solvers that keep nothing between solves."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from hedgewatt.arrays import Floats, Ints, sparse
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import Conflict, Limits


class Rebuilt:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.start: Floats | None = None

    def suggest(self, values: Floats) -> None:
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
        self.problem = self.problem.with_only(np.delete(np.arange(len(self.problem.row_lower)), rows))

    def conflict(self, limits: Limits) -> Conflict | None:
        return None

    def _simplex_only(self, *arguments: object, **named: object) -> NoReturn:
        raise TypeError("only a simplex solver has a basis")

    basis = start_from = basic = _simplex_only

    def _change(self, positions: Ints, **vectors: Floats) -> None:
        changed: dict[str, Any] = {name: getattr(self.problem, name).copy() for name in vectors}
        for name, values in vectors.items():
            changed[name][positions] = values
        self.problem = replace(self.problem, **changed)
