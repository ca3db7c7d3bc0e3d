"""The value function of a two-stage program: the least total cost after first-stage decisions x, at an outcome p.

    V(x, p) = d(x) + g(x) @ p + min { c @ y : lower <= W y + L x + T(x) p <= upper }

With continuous recourse whose costs c and coefficients W are certain, V is convex in x and in p. The duals of one
solve then give a subgradient in each.
"""

from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.algorithms.recourse import Recourse
from hedgewatt.algorithms.termination import require_optimal
from hedgewatt.arrays import Floats
from hedgewatt.program.program import Program
from hedgewatt.solvers.batch import BatchSolver
from hedgewatt.solvers.choice import SolverName
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.variants import ProblemBatch


@dataclass(frozen=True, eq=False)
class RecourseSolutions:
    """The optimal recourse, with a row for each outcome."""

    costs: Floats
    """V(x, p). It is inf where no recourse is feasible, and -inf where the recourse is unbounded."""
    values: Floats
    duals: Floats


class ValueFunction:
    """Evaluates V at batches of outcomes. A continuous recourse stays loaded in the solver from one call to the next.

    No recourse can repair an uncertain constraint on first-stage variables alone. Such a constraint may be violated by
    the relative `tolerance`, which should be the one that x was found to.
    """

    def __init__(self, program: Program, solver: SolverName, tolerance: float = 0.0) -> None:
        self.program = program
        self.recourse = Recourse.of_program(program)
        self._solver = solver
        self._batch = BatchSolver(solver)
        self._tolerances = tolerance * ~program.rows_containing(program.recourse)[program.recourse_rows]

    def direct_cost(self, x: Floats) -> tuple[float, Floats]:
        """The cost outside the recourse, as the constant d(x) and the slopes g(x)."""
        first_stage = ~self.program.recourse
        constant = float(self.program.cost[first_stage] @ x + self.program.constant)
        return constant, self.program.constant_slopes + x @ self.program.cost_slopes[first_stage]

    def problem(self, x: Floats, outcome: Floats) -> Problem:
        """The recourse problem at one outcome, without the direct cost."""
        return self._variants(x, outcome[None]).problem(0)

    def evaluate(self, x: Floats, outcomes: Floats, limits: Limits) -> RecourseSolutions:
        constant, slopes = self.direct_cost(x)
        if self.recourse.problem.integer.any():  # the solver gets the constant, so that its gap is of the total cost
            solved = BatchSolver(self._solver).solve(self._variants(x, outcomes, constant), lambda: limits)
            constant = 0.0
        else:
            solved = self._batch.solve(self._variants(x, outcomes), lambda: limits)
        costs = solved.objectives + constant + outcomes @ slopes
        for at, solution in solved.inexact.items():
            if solution.status in ("infeasible", "unbounded"):
                costs[at] = np.inf if solution.status == "infeasible" else -np.inf
            else:
                require_optimal("a subproblem", solution)
        return RecourseSolutions(costs, solved.values, solved.duals)

    def gradients(self, outcomes: Floats, duals: Floats) -> Floats:
        """A subgradient in x at each outcome, from the duals there."""
        products = self.recourse.linking_products.at(outcomes)
        through_recourse = self.recourse.gradients(self.recourse.dual_terms(duals, products)).toarray()
        return np.asarray(through_recourse + self.program.costs_at(outcomes)[:, ~self.program.recourse])

    def _variants(self, x: Floats, outcomes: Floats, constant: float = 0.0) -> ProblemBatch:
        recourse = self.recourse
        variants = recourse.at_first_stage(x, recourse.variants(outcomes), recourse.linking_products.at(outcomes))
        common = replace(variants.common, integer=recourse.problem.integer, constant=constant)
        if self._tolerances.any():
            mean = self.program.knowledge.mean
            sizes = abs(recourse.linking) @ np.abs(x) + abs(recourse.parameter_slopes(x)) @ np.abs(mean)
            slack = self._tolerances * (1 + sizes)
            common = replace(common, row_lower=common.row_lower - slack, row_upper=common.row_upper + slack)
        return replace(variants, common=common)
