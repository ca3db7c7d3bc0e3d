"""Continuous problems on SoPlex, which keeps its basis between solves where SCIP itself would not."""

import contextlib
import itertools
import time
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import PY_SCIP_LPPARAM as SCIP_LPPARAM

from hedgewatt.arrays import Bools, Floats, Ints, Sparse
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import Conflict, Lazy, Limits, ProgressCallback, Solution, Stop, no_progress

_SLICE_SECONDS = 1.0
"""SoPlex holds Python's global lock, so it runs for this many seconds at a time to let Ctrl-C through."""

_BASIC = 1
"""SCIP's code for the status of a basic variable."""

_TOLERANCE, _PRECISE_TOLERANCE = 1e-8, 1e-9


def terms_by_row(matrix: Sparse) -> list[list[tuple[int, float]]]:
    """Return each row's pairs of column and coefficient, without the zeros."""
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    terms = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
    return [terms[start:end] for start, end in itertools.pairwise(matrix.indptr.tolist())]


class _SoplexError(Exception):
    """SoPlex ran into numerical trouble."""


class SoplexInstance:
    """An Instance on SoPlex, for LPs only."""

    def __init__(self, problem: Problem) -> None:
        self._original = problem
        self._costs = problem.cost.copy()
        self._lp: Any = pyscipopt.LP()
        self._infinity = self._lp.infinity()
        for tolerance in (SCIP_LPPARAM.FEASTOL, SCIP_LPPARAM.DUALFEASTOL):
            self._lp.setRealParam(tolerance, _PRECISE_TOLERANCE if problem.precise else _TOLERANCE)
        # A fixed extra column, because SoPlex cannot solve a problem without any.
        vectors = (self._finite(np.append(vector, 0)) for vector in (problem.cost, problem.lower, problem.upper))
        self._lp.addCols([[]] * (len(problem.cost) + 1), *vectors)
        self.add_rows(Rows(problem.matrix, problem.row_lower, problem.row_upper))

    def solve(self, limits: Limits) -> Solution:
        for from_scratch in (False, True):  # an old basis can be the trouble
            self._lp.setIntParam(SCIP_LPPARAM.FROMSCRATCH, from_scratch)
            with contextlib.suppress(_SoplexError):
                return self._solve(limits)
        return Solution.failed("SoPlex met numerical trouble")

    def _solve(self, limits: Limits) -> Solution:
        lp = self._lp
        if not self._run(limits):
            return Solution("no-plan", reason=Stop.TIME_LIMIT)
        if lp.isOptimal():
            objective = lp.getObjVal() + self._original.constant
            return Solution("optimal", np.array(lp.getPrimal()[:-1]), objective, objective, np.array(lp.getDual()))
        if lp.getDualRay() is not None:
            return Solution("infeasible")
        # With no costs a problem cannot be unbounded, so solving that one tells the two apart.
        bounded = lp.isDualFeasible()
        costs = self._costs.copy()
        columns = np.arange(len(costs))
        self.set_costs(columns, 0 * costs)
        try:
            finished = self._run(limits)
            feasible = lp.isOptimal()
        finally:
            self.set_costs(columns, costs)
        if not finished:
            return Solution("no-plan", reason=Stop.TIME_LIMIT)
        if feasible and bounded:
            raise _SoplexError
        return Solution("unbounded" if feasible else "infeasible")

    def search(self, limits: Limits, progress: ProgressCallback = no_progress, lazy: Lazy | None = None) -> Solution:
        if lazy is not None:
            raise TypeError("lazy constraints need an integer problem")
        try:
            return self.solve(limits)
        except KeyboardInterrupt:
            return Solution("no-plan", reason=Stop.INTERRUPTED)

    def set_mip_start(self, values: Floats) -> None:
        """Do nothing: the simplex method starts from a basis, and has no use for values."""

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        for change in zip(rows.tolist(), self._finite(lower), self._finite(upper), strict=True):
            self._lp.chgSide(*change)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        for change in zip(columns.tolist(), self._finite(lower), self._finite(upper), strict=True):
            self._lp.chgBound(*change)

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        self._costs[columns] = costs
        for change in zip(columns.tolist(), costs.tolist(), strict=True):
            self._lp.chgObj(*change)

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None:
        for change in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
            self._lp.chgCoef(*change)

    def add_rows(self, rows: Rows) -> None:
        if len(rows.lower):
            self._lp.addRows(terms_by_row(rows.matrix), self._finite(rows.lower), self._finite(rows.upper))

    def delete_rows(self, rows: Ints) -> None:
        for run in reversed(np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if len(rows) else []):
            self._lp.delRows(run[0], run[-1])

    def basis(self) -> Any:
        return self._lp.getBase()

    def set_basis(self, basis: Any) -> None:
        self._lp.setBase(*basis)

    def basic(self) -> Bools:
        columns, rows = self._lp.getBase()
        return np.array([status == _BASIC for status in [*columns[:-1], *rows]], dtype=bool)

    def conflict(self, limits: Limits) -> Conflict | None:
        """Return the rows and bounds in the Farkas certificate (Gleeson and Ryan 1990) of the problem as loaded."""
        if self.solve(limits).status != "infeasible" or (ray := self._lp.getDualRay()) is None:
            return None
        weights = np.where(np.abs(ray) > 1e-9 * np.abs(ray).max(), ray, 0)
        combined = weights @ self._original.matrix
        noise = 1e-9 * (np.abs(weights) @ abs(self._original.matrix))
        return Conflict(np.flatnonzero(weights), np.flatnonzero(combined < -noise), np.flatnonzero(combined > noise))

    def _finite(self, values: Floats) -> list[float]:
        clipped: list[float] = np.clip(values, -self._infinity, self._infinity).tolist()
        return clipped

    def _run(self, limits: Limits) -> bool:
        """Run SoPlex in slices of time, and return whether it finished before the deadline."""
        while seconds := min(limits.seconds_left, _SLICE_SECONDS):
            self._lp.setRealParam(SCIP_LPPARAM.LPTILIM, seconds)
            began = time.monotonic()
            try:
                self._lp.solve()
            except Exception as error:  # PySCIPOpt has no class of its own for it
                raise _SoplexError from error
            if self._lp.isOptimal() or time.monotonic() - began < seconds / 2:
                return True
        return False
