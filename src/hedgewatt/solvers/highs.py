"""HiGHS (Huangfu and Hall 2018) for linear and mixed-integer problems."""

import math
import threading
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as ModelStatus
from highspy import IisBoundStatus, IisStrategy

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.solvers.base import check_coefficients
from hedgewatt.solvers.interrupts import ABANDONED, run_stoppable
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import Conflict, Lazy, Limits, ProgressCallback, Solution, Stop, no_progress

_SMALLEST, _LARGEST = 1e-12, 1e15
"""HiGHS drops coefficients up to the first and refuses those from the second."""

_DEVEX = 1
"""HiGHS's code for Devex pricing in the dual simplex method."""

_SPARE_PIVOTS = 500
"""A warm-started solve may take this many pivots more than the problem has rows and columns."""

_PRECISE = {f"{kind}_feasibility_tolerance": 1e-9 for kind in ("primal", "dual", "mip")}
_STOPPED = {ModelStatus.kTimeLimit: Stop.TIME_LIMIT, ModelStatus.kInterrupt: Stop.INTERRUPTED}
_STUCK = (ModelStatus.kUnknown, ModelStatus.kNotset, ModelStatus.kSolveError, ModelStatus.kIterationLimit)
_ROWWISE = int(highspy.MatrixFormat.kRowwise)
_MINIMISE = int(highspy.ObjSense.kMinimize)
_ELASTIC_AND_IRREDUCIBLE = int(IisStrategy.kIisStrategyFromLp) | int(IisStrategy.kIisStrategyIrreducible)


class HighsInstance:
    """An Instance on HiGHS. It takes no lazy constraints."""

    def __init__(self, problem: Problem) -> None:
        self._integer = bool(problem.integer.any())
        self._columns = np.arange(len(problem.cost))
        self._warm = False
        self._interior = problem.interior and not self._integer
        self._last_run_options: tuple[float, ...] | None = None
        self._options: dict[str, object] = {}
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        self._set(output_flag=False, small_matrix_value=_SMALLEST, mip_abs_gap=1e-9)
        if problem.precise:
            self._set(**_PRECISE)
        check_coefficients(problem, "HiGHS", _SMALLEST, _LARGEST)
        # A fixed extra column, because HiGHS calls a problem without columns empty and ignores its rows.
        spare = np.zeros(0 if len(problem.cost) else 1)
        by_column = (problem.cost, problem.lower, problem.upper, problem.integer)
        cost, lower, upper, integer = (np.append(vector, spare) for vector in by_column)
        matrix = problem.matrix
        header = (len(cost), matrix.shape[0], matrix.nnz, _ROWWISE, _MINIMISE, problem.constant)
        rows = (problem.row_lower, problem.row_upper, matrix.indptr, matrix.indices, matrix.data)
        self._call("passModel", *header, cost, lower, upper, *rows, integer.astype(np.int32))

    def solve(self, limits: Limits) -> Solution:
        status = self._run(limits)
        if status == ModelStatus.kOptimal and not self._integer:  # by far the commonest case, so it has a fast path
            result = self._highs.getSolution()
            objective = self._highs.getObjectiveValue()
            values, duals = (np.fromiter(part, float, len(part)) for part in (result.col_value, result.row_dual))
            return Solution("optimal", values[: len(self._columns)], objective, objective, duals)
        return self._solution(status, limits)

    def search(self, limits: Limits, progress: ProgressCallback = no_progress, lazy: Lazy | None = None) -> Solution:
        if lazy is not None:
            raise TypeError("HiGHS takes no lazy constraints")
        highs = self._highs
        stop = threading.Event()
        best = ABANDONED

        def on_bound(event: Any) -> None:
            nonlocal best
            best = replace(best, bound=event.data_out.mip_dual_bound)
            progress(best.objective, best.bound)

        def on_incumbent(event: Any) -> None:
            nonlocal best
            values = np.array(event.data_out.mip_solution)
            best = replace(best, status="feasible", values=values, objective=event.data_out.objective_function_value)
            progress(best.objective, best.bound)

        def work() -> Solution:
            for hook in [highs.cbMipInterrupt] if self._integer else [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]:
                hook.subscribe(lambda event: event.interrupt(stop.is_set()))
            highs.cbMipLogging.subscribe(on_bound)
            highs.cbMipImprovingSolution.subscribe(on_incumbent)
            # HiGHS keeps one pool per calling thread, whose size cannot change: hence a thread per search.
            # It reports the bound only while it keeps a log, which here goes nowhere.
            self._set(threads=limits.threads, log_to_console=False, output_flag=True, mip_min_logging_interval=0.5)
            return self.solve(limits)

        solution = run_stoppable(work, stop.set, limits.stop)
        return best if solution is ABANDONED else solution

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        self._call("changeRowsBounds", len(rows), rows, lower, upper)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self._call("changeColsBounds", len(columns), columns, lower, upper)

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        self._call("changeColsCost", len(columns), columns, costs)

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None:
        for entry in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):  # HiGHS has no bulk form
            self._call("changeCoeff", *entry)

    def add_rows(self, rows: Rows) -> None:
        entries = (rows.matrix.indptr[:-1], rows.matrix.indices, rows.matrix.data)
        self._call("addRows", len(rows.lower), rows.lower, rows.upper, rows.matrix.nnz, *entries)

    def delete_rows(self, rows: Ints) -> None:
        self._call("deleteRows", len(rows), rows)

    def set_mip_start(self, values: Floats) -> None:
        self._call("setSolution", len(values), self._columns, values)

    def basis(self) -> Any:
        return self._highs.getBasis()

    def set_basis(self, basis: Any) -> None:
        # Exact steepest-edge weights for each new basis cost more than the few pivots that follow.
        self._set(simplex_dual_edge_weight_strategy=_DEVEX)
        self._call("setBasis", basis)

    def basic(self) -> Bools:
        basis = self._highs.getBasis()
        statuses = [*basis.col_status[: len(self._columns)], *basis.row_status]
        return np.array([status == highspy.HighsBasisStatus.kBasic for status in statuses], dtype=bool)

    def conflict(self, limits: Limits) -> Conflict | None:
        self._set(iis_strategy=_ELASTIC_AND_IRREDUCIBLE, iis_time_limit=limits.seconds_left, time_limit=math.inf)
        self._set(simplex_iteration_limit=highspy.kHighsIInf)
        self._last_run_options = None
        status, iis = self._highs.getIis()
        if status == highspy.HighsStatus.kError or not iis.valid_ or not (iis.row_index_ or iis.col_index_):
            return None
        columns = np.array(iis.col_index_, dtype=np.int64)
        boxed = int(IisBoundStatus.kIisBoundStatusBoxed)
        lower = columns[np.isin(iis.col_bound_, [int(IisBoundStatus.kIisBoundStatusLower), boxed])]
        upper = columns[np.isin(iis.col_bound_, [int(IisBoundStatus.kIisBoundStatusUpper), boxed])]
        return Conflict(np.array(iis.row_index_, dtype=np.int64), lower, upper)

    def _call(self, method: str, *arguments: object) -> None:
        if getattr(self._highs, method)(*arguments) == highspy.HighsStatus.kError:
            raise InputError(f"HiGHS refused the problem's numbers in {method}. Look for values of 1e15 and beyond.")

    def _set(self, **options: object) -> None:
        for name, value in options.items():
            if self._options.get(name) != value:
                if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                    raise RuntimeError(f"HiGHS refused the option {name} = {value}")
                self._options[name] = value

    def _run(self, limits: Limits) -> ModelStatus:
        """Run HiGHS within the limits, and once more from scratch if it gets stuck."""
        highs = self._highs
        seconds = limits.seconds_left
        # For continuous problems HiGHS measures the limit against the time of all runs so far.
        time_limit = seconds if self._integer else highs.getRunTime() + seconds
        # From an old basis HiGHS can cycle without end, so it gets about as many pivots as a fresh start needs.
        pivots = len(self._columns) + highs.getNumRow() + _SPARE_PIVOTS if self._warm else highspy.kHighsIInf
        # Small solves come by the million, and setting an option takes a good part of one. So the options are set
        # only when they change, and rounding keeps the time limit from changing with every solve.
        if seconds >= 1 and time_limit != math.inf:
            time_limit = round(time_limit, 1)
        run_options = (time_limit, limits.gap, limits.seed, pivots)
        if run_options != self._last_run_options:
            self._set(time_limit=time_limit, mip_rel_gap=float(limits.gap), random_seed=limits.seed % 2**31)
            self._set(simplex_iteration_limit=pivots, solver="ipm" if self._interior and not self._warm else "choose")
            self._last_run_options = run_options
        highs.run()
        status: ModelStatus = highs.getModelStatus()
        if status != ModelStatus.kOptimal and status in _STUCK:
            highs.clearSolver()
            self._set(simplex_iteration_limit=highspy.kHighsIInf, solver="choose")
            self._last_run_options = None
            highs.run()
            status = highs.getModelStatus()
        self._warm = not self._integer
        return status

    def _solution(self, status: ModelStatus, limits: Limits) -> Solution:
        if status == ModelStatus.kInfeasible:
            return Solution("infeasible")
        if status == ModelStatus.kUnbounded:
            return Solution("unbounded")
        if status == ModelStatus.kUnboundedOrInfeasible:
            return self._unbounded_or_infeasible(limits)
        if status != ModelStatus.kOptimal and status not in _STOPPED:
            return Solution.failed(f"HiGHS reports: {self._highs.modelStatusToString(status)}")
        info = self._highs.getInfo()
        reason = _STOPPED.get(status)
        objective = info.objective_function_value
        bound = info.mip_dual_bound if self._integer else -math.inf
        if reason and info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return Solution("no-plan", bound=bound, reason=reason)
        values = np.array(self._highs.getSolution().col_value, dtype=float)[: len(self._columns)]
        return Solution("feasible" if reason else "optimal", values, objective, min(bound, objective), reason=reason)

    def _unbounded_or_infeasible(self, limits: Limits) -> Solution:
        """Tell the two apart by solving without costs, since that problem cannot be unbounded."""
        costs = np.array(self._highs.getLp().col_cost_)
        self.set_costs(self._columns, np.zeros_like(costs))
        status = self._run(limits)
        self.set_costs(self._columns, costs)
        if status in _STOPPED:
            return Solution("no-plan", reason=_STOPPED[status])
        if status in (ModelStatus.kInfeasible, ModelStatus.kUnboundedOrInfeasible):
            return Solution("infeasible")
        if status == ModelStatus.kOptimal:
            return Solution("unbounded")
        return Solution.failed("HiGHS cannot tell whether the problem is infeasible or unbounded")


def write_mps(problem: Problem, maximise: bool, columns: Sequence[str], rows: Sequence[str], path: Path) -> None:
    """Write the problem, with these names for its columns and rows, to `path`, which must end in .mps.

    With `maximise`, the file maximises the negated objective.
    """
    sign = -1 if maximise else 1
    highs = HighsInstance(replace(problem, cost=sign * problem.cost, constant=sign * problem.constant))._highs
    model = highs.getLp()
    model.sense_ = highspy.ObjSense(sign)
    model.col_names_, model.row_names_ = columns, rows
    if highspy.HighsStatus.kError in (highs.passModel(model), highs.writeModel(str(path))):
        raise InputError(f"{path} could not be written.")


load = HighsInstance
