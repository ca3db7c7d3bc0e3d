"""Integer and other nonconvex problems on SCIP. It keeps nothing between solves, so each builds the model anew."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import PY_SCIP_EVENTTYPE, PY_SCIP_PARAMSETTING, PY_SCIP_RESULT, Expr, ExprCons, Term

from hedgewatt.arrays import Floats
from hedgewatt.solvers.interrupts import until_interrupted
from hedgewatt.solvers.problem import Bilinear, Cone, Problem, Rows
from hedgewatt.solvers.protocol import (
    Failure,
    Lazy,
    Limits,
    ProgressCallback,
    Solution,
    Stop,
    no_progress,
)
from hedgewatt.solvers.rebuilt import Rebuilt
from hedgewatt.solvers.scip.rows import terms_by_row

_STOPPED = {"timelimit": Stop.TIME_LIMIT, "userinterrupt": Stop.INTERRUPTED}
_PRECISE = 1e-7
"""In trouble SCIP asks a thousandth of this of SoPlex, which can do no better than 1e-10."""

_LAST = -9_999_999
"""A priority after all of SCIP's own checks, so that only whole, feasible solutions are shown to `lazy`."""


class IntegerInstance(Rebuilt):
    def solve(self, limits: Limits) -> Solution:
        return _Search(self.problem, self.start, limits).run()

    def search(self, limits: Limits, watch: ProgressCallback = no_progress, lazy: Lazy | None = None) -> Solution:
        search = _Search(self.problem, self.start, limits)
        search.report_to(watch)
        if lazy is not None:
            search.ask(lazy)
        found = until_interrupted(search.run, search.model.interruptSolve, limits.stop)
        return found or Solution("no-plan", reason=Stop.INTERRUPTED)


class _Search:
    def __init__(self, problem: Problem, start: Floats | None, limits: Limits) -> None:
        self._problem, self._limits = problem, limits
        self._faults: list[BaseException] = []
        self.model: Any = pyscipopt.Model()
        self.model.hideOutput()
        # SCIP divides its gap by the smaller of objective and bound, which is at least as strict as ours.
        self.model.setParams(
            {
                "limits/gap": float(limits.gap),
                "randomization/randomseedshift": limits.seed % 2**31,
                "misc/catchctrlc": False,
            }
        )
        if problem.precise:
            self.model.setParam("numerics/feastol", _PRECISE)
        columns = zip(problem.integer, problem.lower, problem.upper, problem.cost, strict=True)
        self._columns = [
            self.model.addVar(vtype="I" if whole else "C", lb=_side(low), ub=_side(high), obj=cost)
            for whole, low, high, cost in columns
        ]
        self._terms = [Term(column) for column in self._columns]
        self.model.addObjoffset(problem.constant)
        self.add(Rows(problem.matrix, problem.row_lower, problem.row_upper), problem.bilinear)
        for cone in problem.cones:
            self._add_cones(cone)
        for pair in problem.exclusive.tolist():
            self.model.addConsSOS1([self._columns[column] for column in pair])
        if problem.cones or problem.bilinear is not None:
            # The bundled Ipopt can take the whole process down. Branching and cuts do not need it.
            self.model.setParam("nlp/disable", True)
        if start is not None:
            solution = self.model.createPartialSol() if problem.cones else self.model.createSol()
            for column, value in zip(self._columns, start, strict=True):
                self.model.setSolVal(solution, column, value)
            self.model.addSol(solution)

    def add(self, rows: Rows, products: Bilinear | None = None) -> None:
        bodies = [{self._terms[column]: value for column, value in terms} for terms in terms_by_row(rows.matrix)]
        if products is not None:
            for row, left, right, value in zip(
                products.rows, products.left, products.right, products.values, strict=True
            ):
                term = Term(self._columns[left], self._columns[right])
                bodies[row][term] = bodies[row].get(term, 0.0) + float(value)
        for body, low, high in zip(bodies, rows.lower, rows.upper, strict=True):
            if math.isfinite(low) or math.isfinite(high):
                self.model.addCons(ExprCons(Expr(body), _side(low), _side(high)))

    def _add_cones(self, cone: Cone) -> None:
        """Each entry gets a column. The root keeps SCIP's tolerance on the norm, and not on its square."""
        entries = []
        for terms, offset in zip(terms_by_row(cone.matrix), cone.offset.tolist(), strict=True):
            entries.append(self.model.addVar(lb=None))
            body = {self._terms[column]: -value for column, value in terms} | {Term(entries[-1]): 1.0}
            self.model.addCons(ExprCons(Expr(body), offset, offset))
        for start, end in itertools.pairwise([0, *np.cumsum(cone.lengths).tolist()]) if entries else ():
            head, *rest = entries[start:end]
            self.model.chgVarLb(head, 0)
            if rest:
                self.model.addCons(pyscipopt.sqrt(Expr({Term(entry, entry): 1.0 for entry in rest})) <= head)

    def values(self, solution: Any) -> Floats:
        return np.array([self.model.getSolVal(solution, column) for column in self._columns])

    def guarded(self, work: Callable[[], Any]) -> Any:
        """SCIP would print an exception from a callback and lose it. This stops the search and raises it after."""
        try:
            return None if self._faults else work()
        except BaseException as error:
            self._faults.append(error)
            self.model.interruptSolve()
            return None

    def report_to(self, watch: ProgressCallback) -> None:
        def tell(model: Any, event: Any) -> None:
            best = model.getSolObjVal(model.getBestSol()) if model.getNSols() else math.inf
            self.guarded(lambda: watch(best, self._bound()))

        self.model.attachEventHandlerCallback(tell, [PY_SCIP_EVENTTYPE.BESTSOLFOUND, PY_SCIP_EVENTTYPE.NODEBRANCHED])

    def ask(self, lazy: Lazy) -> None:
        # Reductions that keep only some optimum of the known rows could lose those of the whole problem.
        self.model.setParams(
            {"misc/allowstrongdualreds": False, "misc/allowweakdualreds": False, "misc/usesymmetry": 0}
        )
        self.model.setSeparating(PY_SCIP_PARAMSETTING.OFF)  # the lazy rows move the bound, and cuts do not
        handler = _LazyRows(self, lazy, self._columns)
        self.model.includeConshdlr(handler, "lazy", "rows made on demand", 0, _LAST, _LAST, needscons=False)

    def run(self) -> Solution:
        model = self.model
        model.setParam("limits/time", min(self._limits.seconds_left, model.infinity()))
        try:
            model.optimizeNogil()
        except Exception as error:  # numerical trouble comes as a bare Exception
            return Solution("failed", reason=Failure(str(error).rstrip("!.")))
        if self._faults:
            raise self._faults[0]
        status = model.getStatus()
        if status in ("inforunbd", "unbounded"):
            costless = self._problem.costless()
            found = _Search(costless, None, self._limits).run()
            return found if found.values is None else Solution("unbounded")
        if status == "infeasible":
            return Solution("infeasible")
        if status not in ("optimal", "gaplimit", *_STOPPED):
            return Solution("failed", reason=Failure(f"SCIP reports: {status}"))
        if not model.getNSols():
            return Solution("no-plan", bound=self._bound(), reason=_STOPPED[status])
        values, objective, reason = self.values(model.getBestSol()), model.getObjVal(), _STOPPED.get(status)
        return Solution(
            "feasible" if reason else "optimal", values, objective, min(self._bound(), objective), None, reason
        )

    def _bound(self) -> float:
        bound = float(self.model.getDualbound())
        return -math.inf if self.model.isInfinity(abs(bound)) else bound


class _LazyRows(pyscipopt.Conshdlr):
    """SCIP allows no new rows while it checks a solution, so those found there wait for the next node."""

    def __init__(self, search: _Search, lazy: Lazy, columns: list[Any]) -> None:
        self._search, self._lazy, self._columns = search, lazy, columns
        self._waiting: list[Rows] = []

    def conscheck(self, constraints: Any, solution: Any, *options: bool) -> dict[str, Any]:
        return {"result": PY_SCIP_RESULT.FEASIBLE if self._accepts(solution) else PY_SCIP_RESULT.INFEASIBLE}

    def consenfolp(self, *arguments: Any) -> dict[str, Any]:
        if self._accepts(None):
            return {"result": PY_SCIP_RESULT.FEASIBLE}
        added = bool(self._waiting)
        while self._waiting:
            self._search.add(self._waiting.pop())
        return {"result": PY_SCIP_RESULT.CONSADDED if added else PY_SCIP_RESULT.CUTOFF}

    def consenfops(self, *arguments: Any) -> Any:
        return self.consenfolp()

    def conslock(self, constraint: Any, kind: Any, up: int, down: int) -> None:
        for column in self._columns:
            self.model.addVarLocksType(self.model.getTransformedVar(column), kind, up + down, up + down)

    def _accepts(self, solution: Any) -> bool:
        def ask() -> bool:
            if (rows := self._lazy(self._search.values(solution))) is not None:
                self._waiting.append(rows)
            return rows is None

        return bool(self._search.guarded(ask))


def _side(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
