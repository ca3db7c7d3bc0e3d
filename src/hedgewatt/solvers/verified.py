"""Checking a solver's answer before it is believed, and asking again where it fails.

A solution must be feasible, and for a continuous problem its duals must prove it optimal. A verdict of infeasible
or unbounded must be given twice. Each further attempt starts afresh: in other units and with tighter tolerances,
and then on another solver.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import (
    Conflict,
    Failure,
    Instance,
    Lazy,
    Limits,
    ProgressCallback,
    Solution,
    no_progress,
)
from hedgewatt.solvers.rebuilt import Rebuilt
from hedgewatt.solvers.residuals import duality_gap, infeasibility
from hedgewatt.solvers.scaled import ProblemUnits, Scale, ScaledInstance, in_units, units_of, without_far_limits
from hedgewatt.solvers.tolerances import HOLDS, ROUNDED

Loader: TypeAlias = Callable[[Problem], Instance]
Ask: TypeAlias = Callable[[Instance], Solution]


class VerifiedInstance:
    """`loaders` are the solvers that may be asked, the first of them first."""

    def __init__(self, problem: Problem, loaders: Sequence[Loader], scale: Scale) -> None:
        self._loaders = loaders
        self._record = Rebuilt(problem)
        units = units_of(problem, scale)
        # Should a far limit bind after all, the check finds that, and a further attempt has it.
        first = without_far_limits(problem, units) if scale == "if needed" else problem
        self._instance = _scaled(loaders[0], first, units)

    def solve(self, limits: Limits) -> Solution:
        return self._verified(lambda instance: instance.solve(limits), limits)

    def search(self, limits: Limits, watch: ProgressCallback = no_progress, lazy: Lazy | None = None) -> Solution:
        if lazy is not None:  # the problem lacks the lazy rows, and its owner judges each solution anyway
            return self._instance.search(limits, watch, lazy)
        return self._verified(lambda instance: instance.search(limits, watch), limits)

    def _verified(self, ask: Ask, limits: Limits) -> Solution:
        problem = self._record.problem
        found = ask(self._instance)
        attempts = further_attempts(problem, self._loaders, ask, self._record.start)
        return believed(problem, found, self._instance.units, attempts, limits)

    def suggest(self, values: Floats) -> None:
        self._record.suggest(values)
        self._instance.suggest(values)

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        self._record.set_row_bounds(rows, lower, upper)
        self._instance.set_row_bounds(rows, lower, upper)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self._record.set_bounds(columns, lower, upper)
        self._instance.set_bounds(columns, lower, upper)

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        self._record.set_costs(columns, costs)
        self._instance.set_costs(columns, costs)

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None:
        self._record.set_coefficients(rows, columns, values)
        self._instance.set_coefficients(rows, columns, values)

    def add_rows(self, rows: Rows) -> None:
        self._record.add_rows(rows)
        self._instance.add_rows(rows)

    def delete_rows(self, rows: Ints) -> None:
        self._record.delete_rows(rows)
        self._instance.delete_rows(rows)

    def basis(self) -> Any:
        return self._instance.basis()

    def start_from(self, basis: Any) -> None:
        self._instance.start_from(basis)

    def basic(self) -> Bools:
        return self._instance.basic()

    def conflict(self, limits: Limits) -> Conflict | None:
        return self._instance.conflict(limits)


def further_attempts(
    problem: Problem, loaders: Sequence[Loader], ask: Ask, start: Floats | None = None
) -> Iterator[tuple[Solution, ProblemUnits]]:
    """Each answer comes with the units to judge it in. They are made only as they are asked for."""
    natural, precise = units_of(problem, "always"), replace(problem, precise=True, interior=False)
    relaxed = without_far_limits(precise, natural)
    attempts = [] if relaxed is precise else [(loaders[0], relaxed, natural)]
    attempts += [(loaders[0], precise, natural), (loaders[0], precise, units_of(problem, "never"))]
    attempts += [(loaders[0], problem, natural), *((other, precise, natural) for other in loaders[1:])]
    for loader, posed, units in attempts:
        try:
            instance = _scaled(loader, posed, units)
        except InputError:  # its numbers are beyond this solver in these units
            continue
        if start is not None:
            instance.suggest(start)
        found = ask(instance)
        if found.status != "unbounded" or posed is precise or posed is problem:
            yield found, natural


def believed(
    problem: Problem,
    found: Solution,
    units: ProblemUnits,
    attempts: Iterator[tuple[Solution, ProblemUnits]],
    limits: Limits,
) -> Solution:
    """The first answer that stands up. Failing that, the best feasible point or a failure, each with the reason."""
    best, reason = Solution("failed"), ""
    verdicts: list[Solution] = []
    while True:
        broken = found.values is not None and _violation(problem, found.values, units)
        if found.status == "optimal" and not broken and not (unproved := _unproved(problem, found, units, limits)):
            return found
        if found.status in ("feasible", "no-plan"):  # it was stopped, and nothing more can be asked
            if found.values is not None and not broken:
                return found
            if best.values is not None:
                return replace(best, reason=found.reason)
            return Solution("no-plan", bound=found.bound, reason=found.reason)

        if broken:
            fault = f"the solver's answer breaks a constraint by {broken:.1g} of its size"
        elif found.status == "optimal":
            fault = f"the solver's duals leave a gap of {unproved:.1g}"
            if found.objective < best.objective:
                best = Solution("feasible", found.values, found.objective)
        elif found.status == "failed":
            fault = str(found.reason or "")
        else:
            refuted = found.status == "infeasible" and best.values is not None
            if not refuted and any(earlier.status == found.status for earlier in verdicts):
                return found
            verdicts.append(found)
            fault = f"the solver calls the problem {found.status}, and no second attempt confirms that"
        reason = reason or fault

        if (attempt := next(attempts, None)) is None:
            return replace(best, reason=Failure(reason), in_doubt=True)
        found, units = attempt


def _violation(problem: Problem, values: Floats, units: ProblemUnits) -> float:
    """Zero if it is within the tolerance. A tree search keeps its rows ten times less well than the simplex method."""
    searched = problem.features - {"second-order", "semidefinite"}
    violation = infeasibility(problem, values, units)
    return violation if violation > (ROUNDED if searched else HOLDS) else 0.0


def _unproved(problem: Problem, found: Solution, units: ProblemUnits, limits: Limits) -> float:
    """Zero if the gap is within the tolerance. An interior point need only reach the gap that was asked for."""
    if found.duals is None:
        return 0.0
    gap = duality_gap(problem, found, units)
    return gap if gap > (max(limits.gap, HOLDS) if problem.features else HOLDS) else 0.0


def _scaled(loader: Loader, problem: Problem, units: ProblemUnits) -> ScaledInstance:
    return ScaledInstance(loader(in_units(problem, units)), units)
