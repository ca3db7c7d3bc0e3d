"""What is left to decide once today's decisions are fixed and one outcome is known."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.algorithms.recourse import Recourse
from hedgewatt.algorithms.termination import require_optimal
from hedgewatt.arrays import Floats
from hedgewatt.program.program import Program
from hedgewatt.solvers.batch import BatchSolver
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.solvers.tolerances import HOLDS
from hedgewatt.solvers.variants import Variants


@dataclass(frozen=True, eq=False)
class RecourseSolutions:
    """By outcome. The cost is the total, and infinite where no recourse is feasible."""

    costs: Floats
    later: Floats
    duals: Floats


class ValueFunction:
    """An outcome adds moves @ outcome to the rows of the recourse, and direct @ outcome to the cost."""

    def __init__(self, program: Program, today: Floats, settings: Settings) -> None:
        recourse, now = Recourse.whole(program), ~program.recourse
        self._today, self._series = today, BatchSolver(settings.solver)
        self.moves, self.direct = recourse.moves(today), program.constant_slopes + today @ program.cost_slopes[now]
        # Nothing can mend a row of today's columns alone, so it keeps the tolerance that it was solved to.
        sizes = abs(recourse.linking) @ np.abs(today) + abs(self.moves) @ np.abs(program.knowledge.mean)
        room, own = (
            HOLDS * (1 + sizes) * ~program.rows_holding(program.recourse)[program.recourse_rows],
            recourse.problem,
        )
        constant = float(program.cost[now] @ today + program.constant)
        own = replace(own, row_lower=own.row_lower - room, row_upper=own.row_upper + room, constant=constant)
        self._recourse = replace(recourse, problem=own)

    def at(self, outcome: Floats) -> Problem:
        problem = self._variants(outcome[None]).problem(0)
        return replace(problem, constant=problem.constant + float(self.direct @ outcome))

    def solve(self, outcomes: Floats, limits: Limits) -> RecourseSolutions:
        answers = self._series.solve(self._variants(outcomes), lambda: limits)
        totals = answers.objectives + outcomes @ self.direct
        for at, found in answers.inexact.items():
            if found.status in ("infeasible", "unbounded"):
                totals[at] = math.inf if found.status == "infeasible" else -math.inf
            else:
                require_optimal("a subproblem", found)
        return RecourseSolutions(totals, answers.values, answers.duals)

    def _variants(self, outcomes: Floats) -> Variants:
        recourse = self._recourse
        variants = recourse.after(self._today, recourse.variants(outcomes), recourse.linking_products.at(outcomes))
        return recourse.with_integers(variants)
