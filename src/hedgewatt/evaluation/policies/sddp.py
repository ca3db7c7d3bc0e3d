"""Following a policy of cuts: each stage is solved with what has been seen, and the cuts stand for the rest."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from hedgewatt.algorithms.sddp.cut_selection import SelectedCuts, select_cuts
from hedgewatt.algorithms.sddp.diagnosis import describe_stage
from hedgewatt.algorithms.sddp.subproblems import StageProblem
from hedgewatt.arrays import Floats, distinct_rows
from hedgewatt.errors import InputError
from hedgewatt.evaluation.canonical import Optima
from hedgewatt.evaluation.nonlinear import Breakable, UnsolvedError
from hedgewatt.evaluation.preferences import Preference, for_results
from hedgewatt.evaluation.subproblem import Subproblem
from hedgewatt.plans.sddp import HELPER, SddpPolicy
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings


@dataclass(frozen=True, eq=False)
class Staged:
    program: Program
    policy: SddpPolicy
    settings: Settings
    recourse: Literal["cuts"] = "cuts"
    solves: bool = True

    def carry_out(self, outcomes: Floats, stop: threading.Event | None) -> tuple[Floats, float]:
        def limits() -> Limits:
            if stop and stop.is_set():
                raise InterruptedError
            return Limits(seed=self.settings.seed)

        program, chain = self.program, self.policy.chain
        shocks, cuts = chain.shocks_in(outcomes), select_cuts(self.policy.pools)
        values = [np.tile(self.policy.today, (len(outcomes), 1))]
        for number, (before, stage) in enumerate(pairwise(chain.stages), 1):
            states, own = values[-1][:, before.outgoing], shocks[:, stage.entries]
            first, which = distinct_rows(np.hstack([states, own]))
            values.append(self._decide(number, cuts[number], states[first], own[first], limits)[which])
        decisions = chain.decisions(values)
        if program.auxiliary.any():
            return Subproblem(program, program.auxiliary, self.settings).solve(decisions, outcomes, stop)
        return decisions, 0.0

    def _decide(
        self, number: int, cuts: SelectedCuts, states: Floats, shocks: Floats, limits: Callable[[], Limits]
    ) -> Floats:
        """The columns of one stage, for each pair of an incoming state and an outcome."""
        stage, solver = self.policy.chain.stages[number], self.settings.solver
        held = StageProblem(stage, number, solver)
        variants = held.with_cuts(held.variants(states, shocks), cuts)

        # A feasibility cut only fears a later failure, so it gives way first. Then the rows of parameters do.
        own = stage.rows != HELPER
        breakable = np.zeros_like(own), own & self.program.uncertain_rows[stage.rows], own
        units = 1 / self.policy.chain.row_units[stage.rows]
        units = np.append(units, np.full(len(cuts.feasibility), np.median(units) if len(units) else 1))
        layers = [Breakable.of(np.append(rows, cuts.feasibility), units) for rows in breakable]

        # Ties between states go the way that they went in training.
        leaning = np.zeros(len(stage.cost))
        leaning[stage.outgoing] = -held.leaning / held.leaning.max(initial=0)
        preferences = [Preference.linear(leaning), *(each.at(stage.columns) for each in self._preferences)]
        try:
            values, _ = Optima(variants, layers, [each.padded(1) for each in preferences], solver, limits).solve()
        except UnsolvedError as error:
            if error.solution.status == "infeasible":
                raise InputError(
                    "A stage has no solution even with its rows broken. Check the variables' bounds."
                ) from None
            where = describe_stage(
                self.program, self.policy.chain, number, states[error.outcome], shocks[error.outcome]
            )
            raise InputError(f"What is left to decide is {error.solution.status} in {where}.") from None
        return values[:, :-1]

    @cached_property
    def _preferences(self) -> list[Preference]:
        """A row that waits for a later outcome can break, and by how much may rest on any decision that it holds."""
        program = self.program
        to_come = np.zeros(program.parameters.size)
        waiting = np.zeros(program.rows.size, dtype=bool)
        for stage in reversed(self.policy.chain.stages):
            rows = stage.rows[stage.rows != HELPER]
            waiting[rows] = program.row_parameters[rows] @ to_come > 0
            to_come[stage.entries] = 1
        exposed = np.asarray(waiting @ program.pattern > 0)
        return [*for_results(program), Preference.least(exposed, program.lower, program.upper)]
