"""Clarabel (Goulart and Chen 2024) for continuous problems with second-order and semidefinite cones.

It takes A x + s = b with s in a cone, and its duals z satisfy cost + A' z = 0. A semidefinite cone is the upper
triangle by columns, with the entries off the diagonal multiplied by sqrt(2).
"""

import threading
from dataclasses import replace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Floats, scale_rows
from hedgewatt.solvers.base import EditableProblem
from hedgewatt.solvers.interrupts import run_stoppable
from hedgewatt.solvers.problem import Cone, Problem, order_of
from hedgewatt.solvers.protocol import Lazy, Limits, ProgressCallback, Solution, Stop, no_progress, relative_gap
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL

_ATTEMPTS: tuple[dict[str, object], ...] = (
    {},
    {"static_regularization_constant": 1e-10, "max_step_fraction": 0.9, "equilibrate_max_iter": 50},
    {"equilibrate_enable": False},
)
"""The settings to try in turn, for as long as Clarabel runs into numerical trouble."""

_PRECISE = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel", "tol_infeas_abs", "tol_infeas_rel"), 1e-11)


class ClarabelInstance(EditableProblem):
    """An Instance on Clarabel. An interior point method has no basis, so each solve starts from scratch."""

    def solve(self, limits: Limits) -> Solution:
        return _solve(self.problem, replace(limits, threads=1), threading.Event())

    def search(self, limits: Limits, progress: ProgressCallback = no_progress, lazy: Lazy | None = None) -> Solution:
        if lazy is not None:
            raise TypeError("Clarabel takes no lazy constraints")
        stop = threading.Event()
        return run_stoppable(lambda: _solve(self.problem, limits, stop), stop.set, limits.stop)


class _ConicForm:
    """A problem as A x + s = b. Its rows are the equations, the upper limits, the lower limits and then the cones."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        body = sp.vstack([problem.matrix, sp.eye_array(len(problem.cost))], format="csr")
        lower, upper = np.append(problem.row_lower, problem.lower), np.append(problem.row_upper, problem.upper)
        fixed = lower == upper
        equal, below, above = map(np.flatnonzero, (fixed, ~fixed & (upper < np.inf), ~fixed & (lower > -np.inf)))
        self._rows = np.concatenate([equal, below, above])
        self._signs = np.repeat([1.0, -1.0], [len(equal) + len(below), len(above)])
        self._scales = [np.where(cone.off_diagonal, np.sqrt(2), 1) for cone in problem.cones]
        scaled = list(zip(self._scales, problem.cones, strict=True))
        blocks = [scale_rows(-scale, sp.csr_array(cone.matrix)) for scale, cone in scaled]
        offsets = [scale * cone.offset for scale, cone in scaled]
        self.matrix = sp.csc_matrix(sp.vstack([scale_rows(self._signs, body[self._rows]), *blocks]))
        self.matrix.sum_duplicates()
        self.rhs = np.concatenate([upper[equal], upper[below], -lower[above], *offsets])
        self.cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))]
        self.cones += [_cone(cone, size) for cone in problem.cones for size in cone.lengths.tolist() if size]

    def solution(self, result: Any) -> Solution:
        """Map Clarabel's optimal result back to the problem."""
        problem = self._problem
        height = len(problem.row_lower)
        linear, *conic = np.split(np.array(result.z), np.cumsum([len(self._rows), *map(len, self._scales)])[:-1])
        values = np.clip(np.array(result.x, dtype=float), problem.lower, problem.upper)
        objective = result.obj_val + problem.constant
        bound = min(result.obj_val_dual + problem.constant, objective)
        duals = np.bincount(self._rows, -self._signs * linear, height)[:height].astype(float)
        cone_duals = tuple(part / scale for part, scale in zip(conic, self._scales, strict=True))
        return Solution("optimal", values, objective, bound, duals, cone_duals=cone_duals)


def _cone(cone: Cone, size: int) -> Any:
    if size == 1:
        return clarabel.NonnegativeConeT(1)
    return clarabel.SecondOrderConeT(size) if cone.kind == "second-order" else clarabel.PSDTriangleConeT(order_of(size))


def _solve(problem: Problem, limits: Limits, stop: threading.Event) -> Solution:
    form = _ConicForm(problem)
    for options in _ATTEMPTS:
        if not limits.seconds_left:
            return Solution("no-plan", reason=Stop.TIME_LIMIT)
        result = _run(form, problem.cost, limits, stop, options | _PRECISE if problem.precise else options)
        status = str(result.status)
        if status in ("MaxTime", "CallbackTerminated"):
            return Solution("no-plan", reason=Stop.INTERRUPTED if stop.is_set() else Stop.TIME_LIMIT)
        if status == "PrimalInfeasible":
            return Solution("infeasible")
        if status == "DualInfeasible":  # a ray that lowers the cost, which says nothing of whether any point exists
            costless = _solve(problem.without_objective(), limits, stop)
            return costless if costless.values is None else Solution("unbounded")
        if status in ("Solved", "AlmostSolved"):
            solution = form.solution(result)
            close = relative_gap(solution.objective, solution.bound) <= max(limits.gap, FEASIBILITY_TOL)
            if status == "Solved" or (close and problem.is_satisfied_by(np.array(result.x))):
                return solution
    if status == "AlmostPrimalInfeasible":
        return Solution("infeasible")
    return Solution.failed(f"Clarabel reports: {status}")


def _run(form: _ConicForm, cost: Floats, limits: Limits, stop: threading.Event, options: dict[str, object]) -> Any:
    settings = clarabel.DefaultSettings()
    for name, value in ({"verbose": False, "max_threads": limits.threads, "max_iter": 300} | options).items():
        setattr(settings, name, value)
    hessian = sp.csc_matrix((len(cost), len(cost)))
    solver = clarabel.DefaultSolver(hessian, np.asarray(cost, dtype=float), form.matrix, form.rhs, form.cones, settings)
    solver.set_termination_callback(lambda info: stop.is_set() or not limits.seconds_left)
    return solver.solve()


load = ClarabelInstance
