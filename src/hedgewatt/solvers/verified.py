"""Verifying each result of a solver, and solving again where it fails the checks.

A solution must be feasible, and for a continuous problem its duals must prove it optimal. A status of infeasible
or unbounded must be reported twice. Each retry starts from scratch: in other units and with tighter tolerances,
and then on another solver.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.solvers.base import EditableProblem, InstanceWrapper
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import Failure, Instance, Lazy, Limits, ProgressCallback, Solution, no_progress
from hedgewatt.solvers.residuals import duality_gap, infeasibility
from hedgewatt.solvers.scaled import Loader, ProblemUnits, Scale, ScaledInstance, units_of, without_far_limits
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL, ROUNDING_TOL

Attempts: TypeAlias = Iterator[tuple[Solution, ProblemUnits]]
"""The results of successive solves, each with the units in which to verify it."""


class VerifiedInstance(InstanceWrapper):
    """An Instance that verifies its results. The first of `loaders` holds the problem, and the rest are fallbacks."""

    _inner: ScaledInstance

    def __init__(self, problem: Problem, loaders: Sequence[Loader], scale: Scale) -> None:
        self._loaders = loaders
        self._record = EditableProblem(problem)
        units = units_of(problem, scale)
        # Should a dropped limit bind after all, verification finds that, and a retry has the limit.
        first = without_far_limits(problem, units) if scale == "if needed" else problem
        self._inner = ScaledInstance(loaders[0], first, units)

    def solve(self, limits: Limits) -> Solution:
        return _first_verified(self._record.problem, self._attempts(lambda instance: instance.solve(limits)), limits)

    def search(self, limits: Limits, progress: ProgressCallback = no_progress, lazy: Lazy | None = None) -> Solution:
        if lazy is not None:  # the problem lacks the lazy constraints, and the callback checks each solution anyway
            return self._inner.search(limits, progress, lazy)
        attempts = self._attempts(lambda instance: instance.search(limits, progress))
        return _first_verified(self._record.problem, attempts, limits)

    def set_mip_start(self, values: Floats) -> None:
        self._record.set_mip_start(values)
        self._inner.set_mip_start(values)

    def set_row_bounds(self, rows: Ints, lower: Floats, upper: Floats) -> None:
        self._record.set_row_bounds(rows, lower, upper)
        self._inner.set_row_bounds(rows, lower, upper)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self._record.set_bounds(columns, lower, upper)
        self._inner.set_bounds(columns, lower, upper)

    def set_costs(self, columns: Ints, costs: Floats) -> None:
        self._record.set_costs(columns, costs)
        self._inner.set_costs(columns, costs)

    def set_coefficients(self, rows: Ints, columns: Ints, values: Floats) -> None:
        self._record.set_coefficients(rows, columns, values)
        self._inner.set_coefficients(rows, columns, values)

    def add_rows(self, rows: Rows) -> None:
        self._record.add_rows(rows)
        self._inner.add_rows(rows)

    def delete_rows(self, rows: Ints) -> None:
        self._record.delete_rows(rows)
        self._inner.delete_rows(rows)

    def _attempts(self, run: Callable[[Instance], Solution]) -> Attempts:
        """Yield the result of `run` on the loaded instance, and then on one new instance after another, on demand."""
        yield run(self._inner), self._inner.units

        problem = self._record.problem
        main, *fallbacks = self._loaders
        scaled = units_of(problem, "always")
        precise = replace(problem, precise=True, interior=False)
        relaxed = without_far_limits(precise, scaled)
        retries = [] if relaxed is precise else [(main, relaxed, scaled)]
        retries += [(main, precise, scaled), (main, precise, units_of(problem, "never")), (main, problem, scaled)]
        retries += [(fallback, precise, scaled) for fallback in fallbacks]
        for loader, posed, units in retries:
            try:
                instance = ScaledInstance(loader, posed, units)
            except InputError:  # its numbers are beyond this solver in these units
                continue
            if self._record.start is not None:
                instance.set_mip_start(self._record.start)
            solution = run(instance)
            # That a relaxation is unbounded says nothing about the problem.
            if solution.status != "unbounded" or posed is precise or posed is problem:
                yield solution, scaled


def _first_verified(problem: Problem, attempts: Attempts, limits: Limits) -> Solution:
    """Return the first result that passes. Failing that, return the best feasible point or a failure, and say why."""
    best = Solution("failed")
    first_fault = ""
    unconfirmed = set()
    for solution, units in attempts:
        violation = solution.values is not None and _violation(problem, solution.values, units)
        if solution.status in ("feasible", "no-plan"):  # it was stopped, so no retry is possible
            if solution.values is not None and not violation:
                return solution
            if best.values is not None:
                return replace(best, reason=solution.reason)
            return Solution("no-plan", bound=solution.bound, reason=solution.reason)

        if violation:
            fault = f"the solver's solution violates a constraint by {violation:.1g} of its size"
        elif solution.status == "optimal":
            gap = _excess_gap(problem, solution, units, limits)
            if not gap:
                return solution
            fault = f"the solver's duals leave a gap of {gap:.1g}"
            if solution.objective < best.objective:
                best = Solution("feasible", solution.values, solution.objective)
        elif solution.status == "failed":
            fault = str(solution.reason or "")
        else:
            refuted = solution.status == "infeasible" and best.values is not None
            if not refuted and solution.status in unconfirmed:
                return solution
            unconfirmed.add(solution.status)
            fault = f"the solver calls the problem {solution.status}, and no second attempt confirms that"
        first_fault = first_fault or fault
    return replace(best, reason=Failure(first_fault), unverified=True)


def _violation(problem: Problem, values: Floats, units: ProblemUnits) -> float:
    """Return the largest relative violation, or zero if it is within the tolerance.

    Branch and bound satisfies constraints ten times less accurately than the simplex method.
    """
    branches = problem.features - {"second-order", "semidefinite"}
    violation = infeasibility(problem, values, units)
    return violation if violation > (ROUNDING_TOL if branches else FEASIBILITY_TOL) else 0.0


def _excess_gap(problem: Problem, solution: Solution, units: ProblemUnits, limits: Limits) -> float:
    """Return the duality gap, or zero if it is within the tolerance, which for cones is the requested gap."""
    if solution.duals is None:
        return 0.0
    gap = duality_gap(problem, solution, units)
    return gap if gap > (max(limits.gap, FEASIBILITY_TOL) if problem.features else FEASIBILITY_TOL) else 0.0
