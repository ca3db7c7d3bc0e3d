"""HiGHS (Huangfu and Hall 2018) for linear and mixed-integer problems."""

import math
import threading
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as Model

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.solvers.coefficients import check_coefficients
from hedgewatt.solvers.interrupts import until_interrupted
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import (
    Conflict,
    Failure,
    Lazy,
    Limits,
    ProgressCallback,
    Solution,
    Stop,
    no_progress,
)

_SMALLEST, _LARGEST = 1e-12, 1e15
"""HiGHS drops coefficients up to the first and refuses those from the second."""

_PRECISE = {f"{kind}_feasibility_tolerance": 1e-9 for kind in ("primal", "dual", "mip")}
_DEVEX, _SPARE_PIVOTS = 1, 500
_STOPPED = {Model.kTimeLimit: Stop.TIME_LIMIT, Model.kInterrupt: Stop.INTERRUPTED}
_STUCK = (Model.kUnknown, Model.kNotset, Model.kSolveError, Model.kIterationLimit)
_ELASTIC_AND_IRREDUCIBLE = int(highspy.IisStrategy.kIisStrategyFromLp) | int(
    highspy.IisStrategy.kIisStrategyIrreducible
)


class HighsInstance:
    def __init__(self, problem: Problem) -> None:
        self._integer = bool(problem.integer.any())
        self._columns = np.arange(len(problem.cost))
        self._warm = False
        self._interior = problem.interior and not self._integer
        self._wanted: tuple[float, ...] | None = None
        self._options: dict[str, object] = {}
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        self._set(output_flag=False, small_matrix_value=_SMALLEST, mip_abs_gap=1e-9)
        if problem.precise:
            self._set(**_PRECISE)
        check_coefficients(problem, "HiGHS", _SMALLEST, _LARGEST)
        matrix = problem.matrix
        # A fixed extra column, because HiGHS calls a problem without columns empty and ignores its rows.
        spare = np.zeros(0 if len(problem.cost) else 1)
        self._call(
            "passModel",
            len(problem.cost) + len(spare),
            matrix.shape[0],
            matrix.nnz,
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            problem.constant,
            *(np.append(vector, spare) for vector in (problem.cost, problem.lower, problem.upper)),
            problem.row_lower,
            problem.row_upper,
            matrix.indptr,
            matrix.indices,
            matrix.data,
            np.append(problem.integer, spare).astype(np.int32),
        )

    def solve(self, limits: Limits) -> Solution:
        status = self._run(limits)
        if status == Model.kOptimal and not self._integer:  # by far the commonest end, and worth a short way
            found, objective = self._highs.getSolution(), self._highs.getObjectiveValue()
            values, duals = (np.fromiter(part, float, len(part)) for part in (found.col_value, found.row_dual))
            return Solution("optimal", values[: len(self._columns)], objective, objective, duals)
        return self._solution(status, limits)

    def search(self, limits: Limits, watch: ProgressCallback = no_progress, lazy: Lazy | None = None) -> Solution:
        if lazy is not None:
            raise TypeError("HiGHS takes no lazy rows")
        highs, stop = self._highs, threading.Event()
        best = Solution("no-plan", reason=Stop.INTERRUPTED)

        def poll(event: Any) -> None:
            event.interrupt(stop.is_set())

        def note_bound(event: Any) -> None:
            nonlocal best
            best = replace(best, bound=event.data_out.mip_dual_bound)
            watch(best.objective, best.bound)

        def note_plan(event: Any) -> None:
            nonlocal best
            values, objective = np.array(event.data_out.mip_solution), event.data_out.objective_function_value
            best = replace(best, status="feasible", values=values, objective=objective)
            watch(best.objective, best.bound)

        def work() -> Solution:
            for hook in [highs.cbMipInterrupt] if self._integer else [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]:
                hook.subscribe(poll)
            highs.cbMipLogging.subscribe(note_bound)
            highs.cbMipImprovingSolution.subscribe(note_plan)
            # HiGHS keeps one pool per calling thread, whose size cannot change: hence a thread per search.
            # It tells the bound only while it keeps a log, which here goes nowhere.
            self._set(threads=limits.threads, log_to_console=False, output_flag=True, mip_min_logging_interval=0.5)
            return self.solve(limits)

        return until_interrupted(work, stop.set, limits.stop) or best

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
        matrix = rows.matrix
        self._call(
            "addRows",
            len(rows.lower),
            rows.lower,
            rows.upper,
            matrix.nnz,
            matrix.indptr[:-1],
            matrix.indices,
            matrix.data,
        )

    def delete_rows(self, rows: Ints) -> None:
        self._call("deleteRows", len(rows), rows)

    def suggest(self, values: Floats) -> None:
        self._call("setSolution", len(values), self._columns, values)

    def basis(self) -> Any:
        return self._highs.getBasis()

    def start_from(self, basis: Any) -> None:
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
        self._wanted = None
        status, found = self._highs.getIis()
        if status == highspy.HighsStatus.kError or not found.valid_ or not (found.row_index_ or found.col_index_):
            return None
        bound, columns = highspy.IisBoundStatus, np.array(found.col_index_, dtype=np.int64)
        lower, upper = (
            columns[np.isin(found.col_bound_, [int(side), int(bound.kIisBoundStatusBoxed)])]
            for side in (bound.kIisBoundStatusLower, bound.kIisBoundStatusUpper)
        )
        return Conflict(np.array(found.row_index_, dtype=np.int64), lower, upper)

    def _call(self, method: str, *arguments: object) -> None:
        if getattr(self._highs, method)(*arguments) == highspy.HighsStatus.kError:
            raise InputError(f"HiGHS refused the problem's numbers in {method}. Look for values of 1e15 and beyond.")

    def _set(self, **options: object) -> None:
        for name, value in options.items():
            if self._options.get(name) != value:
                if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                    raise RuntimeError(f"HiGHS refused the option {name} = {value}")
                self._options[name] = value

    def _run(self, limits: Limits) -> Model:
        # For continuous problems HiGHS measures the limit against the time of all runs so far.
        highs, left = self._highs, limits.seconds_left
        limit = left if self._integer else highs.getRunTime() + left
        # From an old basis HiGHS can cycle without end, so it gets about as many pivots as a fresh start needs.
        pivots = len(self._columns) + highs.getNumRow() + _SPARE_PIVOTS if self._warm else highspy.kHighsIInf
        # Small solves come by the million, and setting an option takes a good part of one.
        wanted = (limit if left < 1 or limit == math.inf else round(limit, 1), limits.gap, limits.seed, pivots)
        if wanted != self._wanted:
            self._set(time_limit=wanted[0], mip_rel_gap=float(limits.gap), random_seed=limits.seed % 2**31)
            self._set(simplex_iteration_limit=pivots, solver="ipm" if self._interior and not self._warm else "choose")
            self._wanted = wanted
        highs.run()
        status: Model = highs.getModelStatus()
        if status != Model.kOptimal and status in _STUCK:
            highs.clearSolver()
            self._set(simplex_iteration_limit=highspy.kHighsIInf, solver="choose")
            self._wanted = None
            highs.run()
            status = highs.getModelStatus()
        self._warm = not self._integer
        return status

    def _solution(self, status: Model, limits: Limits) -> Solution:
        if status == Model.kInfeasible:
            return Solution("infeasible")
        if status == Model.kUnbounded:
            return Solution("unbounded")
        if status == Model.kUnboundedOrInfeasible:
            return self._unbounded_or_infeasible(limits)
        if status != Model.kOptimal and status not in _STOPPED:
            return Solution("failed", reason=Failure(f"HiGHS reports: {self._highs.modelStatusToString(status)}"))
        info, optimal = self._highs.getInfo(), status == Model.kOptimal
        objective = info.objective_function_value
        bound = info.mip_dual_bound if self._integer else -math.inf
        if not optimal and info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return Solution("no-plan", bound=bound, reason=_STOPPED[status])
        found = self._highs.getSolution()
        values = np.array(found.col_value, dtype=float)[: len(self._columns)]
        return Solution(
            "optimal" if optimal else "feasible",
            values,
            objective,
            min(bound, objective),
            None,
            _STOPPED.get(status),
        )

    def _unbounded_or_infeasible(self, limits: Limits) -> Solution:
        """With no costs a problem cannot be unbounded, so solving that one tells the two apart."""
        costs = np.array(self._highs.getLp().col_cost_)
        self.set_costs(self._columns, np.zeros_like(costs))
        status = self._run(limits)
        self.set_costs(self._columns, costs)
        if status in _STOPPED:
            return Solution("no-plan", reason=_STOPPED[status])
        if status in (Model.kInfeasible, Model.kUnboundedOrInfeasible):
            return Solution("infeasible")
        return (
            Solution("unbounded")
            if status == Model.kOptimal
            else Solution("failed", reason=Failure("HiGHS cannot tell"))
        )


def write_mps(problem: Problem, maximise: bool, columns: Sequence[str], rows: Sequence[str], path: Path) -> None:
    """`path` ends in .mps. With `maximise`, the file has the negated objective and says so."""
    sign = -1 if maximise else 1
    highs = HighsInstance(replace(problem, cost=sign * problem.cost, constant=sign * problem.constant))._highs
    model = highs.getLp()
    model.sense_, model.col_names_, model.row_names_ = highspy.ObjSense(sign), columns, rows
    if highspy.HighsStatus.kError in (highs.passModel(model), highs.writeModel(str(path))):
        raise InputError(f"{path} could not be written.")


load = HighsInstance
