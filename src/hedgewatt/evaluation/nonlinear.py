"""What is left to decide when that is not a linear problem: each outcome is set up and solved on its own."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.extensive.form import ExtensiveForm, extensive_form
from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.program.program import Program
from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import Limits, Solution
from hedgewatt.uncertainty.joint import Outcomes

_WIDEST = 2**14


class UnsolvedError(InputError):
    """An outcome whose recourse is unbounded or was not found. `outcome` counts within the batch."""

    def __init__(self, outcome: int, solution: Solution) -> None:
        super().__init__(f"is {solution.status}" + (f" ({solution.reason})" if solution.reason else ""))
        self.outcome = outcome
        self.solution = solution


@dataclass(frozen=True, eq=False)
class Breakable:
    """Rows that may be broken, each with its unit: violations are added up in the user's own."""

    rows: Ints
    units: Floats

    @classmethod
    def of(cls, chosen: Bools, units: Floats) -> "Breakable":
        return cls(np.flatnonzero(chosen), units[chosen])

    @property
    def weights(self) -> Floats:
        """The units beside the usual one, and no further from it than a solver can tell apart."""
        return np.asarray(np.clip(self.units / np.median(self.units), 1 / _WIDEST, _WIDEST))


def solve_singly(
    program: Program, free: Bools, decisions: Floats, outcome: Floats, solver: SolverName, limits: Callable[[], Limits]
) -> Solution:
    """The solution's first columns are the program's. Rows are broken only if they must be, and then least."""
    held = program.rows_holding(free) & program.sure_rows
    leaders = held.copy()
    if program.followers is not None:  # a follower does not break its rows to save the leader's
        leaders[program.followers.rows], held[program.followers.rows] = False, True
    form = _left_to_decide(program, free, held, decisions, outcome)
    blamed = (leaders & program.uncertain_rows, leaders, leaders | (held & program.uncertain_rows), held)
    return solve_or_break(form.problem, [Breakable.of(rows, program.units.rows) for rows in blamed], solver, limits)


def solve_or_break(
    problem: Problem, layers: Iterable[Breakable], solver: SolverName, limits: Callable[[], Limits]
) -> Solution:
    """The optimum, or else the solution that breaks the first of `layers` of rows that will do."""
    found = load(problem, solver).solve(limits())
    for layer in {layer.rows.tobytes(): layer for layer in layers}.values():
        if found.status == "infeasible" and len(layer.rows):
            found = breaking(problem, layer, solver, limits)
    return found


def _left_to_decide(program: Program, free: Bools, held: Bools, decisions: Floats, outcome: Floats) -> ExtensiveForm:
    fixed = replace(
        program,
        lower=np.where(free, program.lower, decisions),
        upper=np.where(free, program.upper, decisions),
        integer=program.integer & free,
        row_lower=np.where(held, program.row_lower, -np.inf),
        row_upper=np.where(held, program.row_upper, np.inf),
    )
    return extensive_form(fixed, Outcomes.one(outcome))


def breaking(problem: Problem, layer: Breakable, solver: SolverName, limits: Callable[[], Limits]) -> Solution:
    """The cheapest of the solutions that break the layer's rows least."""
    wider = problem.elastic(layer.rows, layer.weights)
    gentlest = load(wider, solver).solve(limits())
    if gentlest.values is None:
        return gentlest
    priced = replace(wider, cost=np.append(problem.cost, np.zeros(2 * len(layer.rows))), constant=problem.constant)

    def cheapest(most_slack: float) -> Solution:
        cap = Rows(sp.csr_array(wider.cost[None]), np.array([-np.inf]), np.array([most_slack]))
        return load(priced.with_rows(cap), solver).solve(limits())

    # An exact cap leaves cones no interior, and may have been met only within the solver's tolerance.
    if problem.features <= {"integer"} and (found := cheapest(gentlest.objective)).status != "infeasible":
        return found
    return cheapest(gentlest.objective * (1 + 1e-6) + 1e-7)
