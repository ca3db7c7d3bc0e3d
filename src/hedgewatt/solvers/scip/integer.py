"""Integer and other nonconvex problems on SCIP."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import PY_SCIP_EVENTTYPE, PY_SCIP_PARAMSETTING, PY_SCIP_RESULT, Expr, ExprCons, Term

from hedgewatt.arrays import Floats
from hedgewatt.solvers.base import EditableProblem
from hedgewatt.solvers.interrupts import run_stoppable
from hedgewatt.solvers.problem import Bilinear, Cone, Problem, Rows
from hedgewatt.solvers.protocol import Lazy, Limits, ProgressCallback, Solution, Stop, no_progress
from hedgewatt.solvers.scip.linear import terms_by_row

_STOPPED = {"timelimit": Stop.TIME_LIMIT, "userinterrupt": Stop.INTERRUPTED}
_PRECISE = 1e-7
"""The tight feasibility tolerance. In trouble SCIP asks SoPlex for a thousandth of it, and SoPlex's limit is 1e-10."""

_LAST_PRIORITY = -9_999_999
"""A priority after all of SCIP's own checks, so that `lazy` sees only integer, feasible solutions."""


class ScipInstance(EditableProblem):
    """An Instance on SCIP. It keeps nothing between solves, so each builds the model anew."""

    def solve(self, limits: Limits) -> Solution:
        return _ScipSolve(self.problem, self.start, limits).run()

    def search(self, limits: Limits, progress: ProgressCallback = no_progress, lazy: Lazy | None = None) -> Solution:
        solve = _ScipSolve(self.problem, self.start, limits)
        solve.report_to(progress)
        if lazy is not None:
            solve.use_lazy_constraints(lazy)
        return run_stoppable(solve.run, solve.model.interruptSolve, limits.stop)


class _ScipSolve:
    """One solve of a problem: its SCIP model, and the callbacks attached to that."""

    def __init__(self, problem: Problem, start: Floats | None, limits: Limits) -> None:
        self._problem = problem
        self._limits = limits
        self._errors: list[BaseException] = []
        self.model: Any = pyscipopt.Model()
        self.model.hideOutput()
        # SCIP divides its gap by the smaller of objective and bound, which is at least as strict as ours.
        self.model.setParam("limits/gap", float(limits.gap))
        self.model.setParam("randomization/randomseedshift", limits.seed % 2**31)
        self.model.setParam("misc/catchctrlc", False)
        if problem.precise:
            self.model.setParam("numerics/feastol", _PRECISE)
        kinds = np.where(problem.integer, "I", "C").tolist()
        lower, upper = map(_finite_or_none, problem.lower), map(_finite_or_none, problem.upper)
        columns = zip(kinds, lower, upper, problem.cost, strict=True)
        self.variables = [self.model.addVar(vtype=kind, lb=low, ub=high, obj=cost) for kind, low, high, cost in columns]
        self._terms = [Term(column) for column in self.variables]
        self.model.addObjoffset(problem.constant)
        self.add_rows(Rows(problem.matrix, problem.row_lower, problem.row_upper), problem.bilinear)
        for cone in problem.cones:
            self._add_cones(cone)
        for pair in problem.exclusive.tolist():
            self.model.addConsSOS1([self.variables[column] for column in pair])
        if problem.cones or problem.bilinear is not None:
            # The bundled Ipopt can take the whole process down. Branching and cuts do not need it.
            self.model.setParam("nlp/disable", True)
        if start is not None:
            solution = self.model.createPartialSol() if problem.cones else self.model.createSol()
            for column, value in zip(self.variables, start, strict=True):
                self.model.setSolVal(solution, column, value)
            self.model.addSol(solution)

    def add_rows(self, rows: Rows, products: Bilinear | None = None) -> None:
        bodies = [{self._terms[column]: value for column, value in terms} for terms in terms_by_row(rows.matrix)]
        if products is not None:
            entries = zip(products.rows, products.left, products.right, products.values, strict=True)
            for row, left, right, value in entries:
                term = Term(self.variables[left], self.variables[right])
                bodies[row][term] = bodies[row].get(term, 0.0) + float(value)
        for body, low, high in zip(bodies, rows.lower, rows.upper, strict=True):
            if math.isfinite(low) or math.isfinite(high):
                self.model.addCons(ExprCons(Expr(body), _finite_or_none(low), _finite_or_none(high)))

    def _add_cones(self, cone: Cone) -> None:
        """Add second-order cones, with a variable for each entry.

        They are written with a square root, so that SCIP's tolerance applies to the norm and not to its square.
        """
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
        return np.array([self.model.getSolVal(solution, column) for column in self.variables])

    def guarded(self, work: Callable[[], Any]) -> Any:
        """Run a callback. An exception, which SCIP would print and lose, stops the search and is raised by `run`."""
        try:
            return None if self._errors else work()
        except BaseException as error:
            self._errors.append(error)
            self.model.interruptSolve()
            return None

    def report_to(self, progress: ProgressCallback) -> None:
        def report(model: Any, event: Any) -> None:
            best = model.getSolObjVal(model.getBestSol()) if model.getNSols() else math.inf
            self.guarded(lambda: progress(best, self._bound()))

        self.model.attachEventHandlerCallback(report, [PY_SCIP_EVENTTYPE.BESTSOLFOUND, PY_SCIP_EVENTTYPE.NODEBRANCHED])

    def use_lazy_constraints(self, lazy: Lazy) -> None:
        # Reductions that keep only some optimum of the known constraints could lose those of the full problem.
        self.model.setParam("misc/allowstrongdualreds", False)
        self.model.setParam("misc/allowweakdualreds", False)
        self.model.setParam("misc/usesymmetry", 0)
        self.model.setSeparating(PY_SCIP_PARAMSETTING.OFF)  # the lazy constraints move the bound, and cuts do not
        handler = _LazyHandler(self, lazy)
        priorities = {"enfopriority": _LAST_PRIORITY, "chckpriority": _LAST_PRIORITY}
        self.model.includeConshdlr(handler, "lazy", "lazy constraints", needscons=False, **priorities)

    def run(self) -> Solution:
        model = self.model
        model.setParam("limits/time", min(self._limits.seconds_left, model.infinity()))
        try:
            model.optimizeNogil()
        except Exception as error:  # numerical trouble comes as a bare Exception
            return Solution.failed(str(error).rstrip("!."))
        if self._errors:
            raise self._errors[0]
        status = model.getStatus()
        if status in ("inforunbd", "unbounded"):
            costless = _ScipSolve(self._problem.without_objective(), None, self._limits).run()
            return costless if costless.values is None else Solution("unbounded")
        if status == "infeasible":
            return Solution("infeasible")
        if status not in ("optimal", "gaplimit", *_STOPPED):
            return Solution.failed(f"SCIP reports: {status}")
        if not model.getNSols():
            return Solution("no-plan", bound=self._bound(), reason=_STOPPED[status])
        values = self.values(model.getBestSol())
        objective = model.getObjVal()
        reason = _STOPPED.get(status)
        bound = min(self._bound(), objective)
        return Solution("feasible" if reason else "optimal", values, objective, bound, reason=reason)

    def _bound(self) -> float:
        bound = float(self.model.getDualbound())
        return -math.inf if self.model.isInfinity(abs(bound)) else bound


class _LazyHandler(pyscipopt.Conshdlr):
    """A constraint handler that enforces lazy constraints.

    SCIP allows no new constraints while it checks a solution, so those found then wait for the next node.
    """

    def __init__(self, solve: _ScipSolve, lazy: Lazy) -> None:
        self._solve = solve
        self._lazy = lazy
        self._pending: list[Rows] = []

    def conscheck(self, constraints: Any, solution: Any, *options: bool) -> dict[str, Any]:
        return {"result": PY_SCIP_RESULT.FEASIBLE if self._accepts(solution) else PY_SCIP_RESULT.INFEASIBLE}

    def consenfolp(self, *arguments: Any) -> dict[str, Any]:
        if self._accepts(None):
            return {"result": PY_SCIP_RESULT.FEASIBLE}
        added = bool(self._pending)
        while self._pending:
            self._solve.add_rows(self._pending.pop())
        return {"result": PY_SCIP_RESULT.CONSADDED if added else PY_SCIP_RESULT.CUTOFF}

    def consenfops(self, *arguments: Any) -> Any:
        return self.consenfolp()

    def conslock(self, constraint: Any, kind: Any, up: int, down: int) -> None:
        for column in self._solve.variables:
            self.model.addVarLocksType(self.model.getTransformedVar(column), kind, up + down, up + down)

    def _accepts(self, solution: Any) -> bool:
        def separate() -> bool:
            if (rows := self._lazy(self._solve.values(solution))) is not None:
                self._pending.append(rows)
            return rows is None

        return bool(self._solve.guarded(separate))


def _finite_or_none(value: float) -> float | None:
    """Return a bound as PySCIPOpt takes it, with None for an infinite one."""
    return float(value) if math.isfinite(value) else None
