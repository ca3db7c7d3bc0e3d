"""Gurobi for linear and mixed-integer problems. It needs a licence beyond small sizes."""

import math
from typing import Any

import gurobipy
import numpy as np
import scipy.sparse as sp
from gurobipy import GRB

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.solvers.base import check_coefficients
from hedgewatt.solvers.interrupts import SigintGuard, run_stoppable
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import Conflict, Lazy, Limits, ProgressCallback, Solution, Stop, no_progress

_SMALLEST, _LARGEST = 1e-13, 1e20
"""Gurobi drops coefficients below the first, and treats bounds from the second up as infinite."""

_PRECISE = {"FeasibilityTol": 1e-9, "OptimalityTol": 1e-9, "IntFeasTol": 1e-9, "NumericFocus": 3}
_STOPPED = {GRB.TIME_LIMIT: Stop.TIME_LIMIT, GRB.INTERRUPTED: Stop.INTERRUPTED}
_SIGINT_GUARD = SigintGuard()


class GurobiInstance:
    """An Instance on Gurobi.

    Gurobi's constraints have only one side. So each row becomes an equation with an extra variable for its activity,
    which carries both bounds.
    """

    def __init__(self, problem: Problem) -> None:
        check_coefficients(problem, "Gurobi", _SMALLEST, _LARGEST)
        self._integer = bool(problem.integer.any())
        parameters = {"OutputFlag": 0, "MIPGapAbs": 1e-9} | (_PRECISE if problem.precise else {})
        try:
            # An environment serves one thread at a time, so each instance has its own.
            with _SIGINT_GUARD:
                self._model: Any = gurobipy.Model(env=gurobipy.Env(params=parameters))
        except gurobipy.GurobiError as error:
            raise _input_error(error) from None
        kinds = np.where(problem.integer, GRB.INTEGER, GRB.CONTINUOUS)
        self._columns = self._model.addMVar(len(kinds), problem.lower, problem.upper, problem.cost, kinds).tolist()
        self._model.ObjCon = problem.constant
        self._rows: list[Any] = []
        self._activities: list[Any] = []
        self.add_rows(Rows(problem.matrix, problem.row_lower, problem.row_upper))

    def solve(self, limits: Limits) -> Solution:
        return self._solve(limits, threads=1)

    def search(self, limits: Limits, progress: ProgressCallback = no_progress, lazy: Lazy | None = None) -> Solution:
        model = self._model
        errors: list[BaseException] = []

        def callback(model: Any, where: int) -> None:
            try:
                if where == GRB.Callback.MIP:
                    best, bound = model.cbGet(GRB.Callback.MIP_OBJBST), model.cbGet(GRB.Callback.MIP_OBJBND)
                    progress(_with_infinity(best), _with_infinity(bound))
                if where == GRB.Callback.MIPSOL and lazy and not errors:
                    self._add_lazy_constraints(lazy)
            except BaseException as error:  # Gurobi would print it and go on
                errors.append(error)
                model.terminate()

        model.Params.LazyConstraints = int(lazy is not None)
        solution = run_stoppable(lambda: self._solve(limits, limits.threads, callback), model.terminate, limits.stop)
        if errors:
            raise errors[0]
        return solution

    def set_mip_start(self, values: Floats) -> None:
        self._model.setAttr("Start", self._columns, values.tolist())

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        self._set([self._activities[at] for at in rows], LB=lower, UB=upper)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self._set([self._columns[at] for at in columns], LB=lower, UB=upper)

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        self._set([self._columns[at] for at in columns], Obj=costs)

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None:
        for row, column, value in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
            self._model.chgCoeff(self._rows[row], self._columns[column], value)

    def add_rows(self, rows: Rows) -> None:
        if count := len(rows.lower):
            activities = self._model.addMVar(count, rows.lower, rows.upper).tolist()
            matrix = sp.hstack([rows.matrix, -sp.eye_array(count)], format="csr")
            self._rows += self._model.addMConstr(matrix, self._columns + activities, "=", np.zeros(count)).tolist()
            self._activities += activities
        self._model.update()

    def delete_rows(self, rows: Ints) -> None:
        for at in reversed(rows.tolist()):
            self._model.remove([self._rows.pop(at), self._activities.pop(at)])
        self._model.update()

    def basis(self) -> Any:
        return self._get("VBasis", self._columns + self._activities), self._get("CBasis", self._rows)

    def set_basis(self, basis: Any) -> None:
        self._model.update()
        self._model.reset()
        self._set(self._columns + self._activities, VBasis=basis[0])
        self._set(self._rows, CBasis=basis[1])
        self._model.update()

    def basic(self) -> Bools:
        columns, equations = (statuses == GRB.BASIC for statuses in self.basis())
        return np.append(columns[: len(self._columns)], columns[len(self._columns) :] | equations)

    def conflict(self, limits: Limits) -> Conflict | None:
        self._model.Params.TimeLimit = limits.seconds_left
        try:
            with _SIGINT_GUARD:
                self._model.computeIIS()
            rows = self._get("IISConstr", self._rows)
            lower, upper = self._get("IISLB", self._columns), self._get("IISUB", self._columns)
        except (gurobipy.GurobiError, AttributeError):
            return None
        return Conflict(np.flatnonzero(rows), np.flatnonzero(lower), np.flatnonzero(upper))

    def _get(self, attribute: str, items: list[Any]) -> np.ndarray:
        return np.array(self._model.getAttr(attribute, items) if items else [])

    def _set(self, items: list[Any], **attributes: np.ndarray) -> None:
        for attribute, values in attributes.items() if items else ():
            self._model.setAttr(attribute, items, values.tolist())

    def _add_lazy_constraints(self, lazy: Lazy) -> None:
        if (rows := lazy(np.array(self._model.cbGetSolution(self._columns)))) is None:
            return
        for at in range(len(rows.lower)):
            row = rows.matrix[[at]]
            body = gurobipy.LinExpr(row.data.tolist(), [self._columns[column] for column in row.indices])
            for sense, side in ((">", rows.lower[at]), ("<", rows.upper[at])):
                if math.isfinite(side):
                    self._model.cbLazy(body, sense, side)

    def _solve(self, limits: Limits, threads: int, callback: Any = None) -> Solution:
        status = self._run(limits, threads, callback)
        if status in (GRB.INF_OR_UNBD, GRB.UNBOUNDED):  # with no costs it cannot be unbounded, which tells them apart
            costs = self._get("Obj", self._columns)
            self._set(self._columns, Obj=0 * costs)
            status = self._run(limits, threads, None)
            self._set(self._columns, Obj=costs)
            if status in _STOPPED:
                return Solution("no-plan", reason=_STOPPED[status])
            if status == GRB.OPTIMAL:
                return Solution("unbounded")
        if status in (GRB.INFEASIBLE, GRB.INF_OR_UNBD):
            return Solution("infeasible")
        if status != GRB.OPTIMAL and status not in _STOPPED:
            return Solution.failed(f"Gurobi reports status {status}")
        reason = _STOPPED.get(status)
        if not self._model.SolCount or (reason and not self._integer):
            return Solution("no-plan", reason=reason)
        values = self._get("X", self._columns)
        objective = self._model.ObjVal
        bound = min(_with_infinity(self._model.ObjBound), objective) if self._integer else objective
        duals = None if self._integer else self._get("Pi", self._rows)
        return Solution("feasible" if reason else "optimal", values, objective, bound, duals, reason)

    def _run(self, limits: Limits, threads: int, callback: Any) -> int:
        self._model.Params.TimeLimit = limits.seconds_left
        self._model.Params.MIPGap = limits.gap
        self._model.Params.Seed = limits.seed % 2_000_000_000
        self._model.Params.Threads = threads
        try:
            with _SIGINT_GUARD:
                self._model.optimize(callback)
        except gurobipy.GurobiError as error:
            raise _input_error(error) from None
        return int(self._model.Status)


def _with_infinity(value: float) -> float:
    """Turn Gurobi's finite stand-in for infinity into a true infinity."""
    return math.copysign(math.inf, value) if abs(value) >= GRB.INFINITY else value


def _input_error(error: gurobipy.GurobiError) -> InputError:
    return InputError(f'Gurobi refused: {str(error).split(";")[0]}. Check its licence, or use solver = "highs".')


load = GurobiInstance
