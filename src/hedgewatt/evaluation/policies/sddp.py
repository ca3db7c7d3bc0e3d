"""Simulating an SDDP policy: each stage is solved with its state and noise, and cuts approximate the cost-to-go."""

import threading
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
from hedgewatt.evaluation.least_violation import CanonicalSolver, ElasticRows, UnsolvedError
from hedgewatt.evaluation.preferences import Preference, for_results
from hedgewatt.evaluation.solver import RecourseSolver
from hedgewatt.evaluation.subproblem import Subproblem
from hedgewatt.plans.sddp import STAGE_ONLY, SddpPolicy
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings


@dataclass(frozen=True, eq=False)
class SddpRunner:
    """Makes a forward pass for each outcome, over the same stage problems that the policy was trained on."""

    program: Program
    policy: SddpPolicy
    settings: Settings
    recourse: Literal["cuts"] = "cuts"
    needs_solver: bool = True

    def simulate(self, outcomes: Floats, stop: threading.Event | None) -> tuple[Floats, float]:
        solver = RecourseSolver(self.settings.solver, lambda: Limits(seed=self.settings.seed), stop)
        chain = self.policy.chain
        shocks = chain.noise_of(outcomes)
        cuts = select_cuts(self.policy.pools)
        values = [np.tile(self.policy.today, (len(outcomes), 1))]
        for number, (before, stage) in enumerate(pairwise(chain.stages), 1):
            states, noise = values[-1][:, before.outgoing], shocks[:, stage.entries]
            first, which = distinct_rows(np.hstack([states, noise]))
            values.append(self._solve_stage(number, cuts[number], states[first], noise[first], solver)[which])
        decisions = chain.decisions(values)
        if self.program.auxiliary.any():
            return Subproblem(self.program, self.program.auxiliary, self.settings).solve(decisions, outcomes, stop)
        return decisions, 0.0

    def _solve_stage(
        self, number: int, cuts: SelectedCuts, states: Floats, shocks: Floats, solver: RecourseSolver
    ) -> Floats:
        """Solve one stage for each pair of an incoming state and a realisation of its noise."""
        chain = self.policy.chain
        stage = chain.stages[number]
        problem = StageProblem(stage, number, solver.name)
        variants = problem.with_cuts(problem.variants(states, shocks), cuts)

        # A feasibility cut only guards against a later failure, so it is relaxed first. Uncertain constraints are next.
        original = stage.rows != STAGE_ONLY
        elastic = np.zeros_like(original), original & self.program.uncertain_rows[stage.rows], original
        units = 1 / chain.row_units[stage.rows]
        units = np.append(units, np.full(len(cuts.feasibility), np.median(units) if len(units) else 1))
        tiers = [ElasticRows.of(np.append(rows, cuts.feasibility), units) for rows in elastic]

        # Ties between states are broken as they were in training.
        state_weights = np.zeros(len(stage.cost))
        state_weights[stage.outgoing] = -problem.perturbation / problem.perturbation.max(initial=0)
        preferences = [Preference.linear(state_weights)]
        preferences += [each.for_columns(stage.columns) for each in self._preferences]
        canonical = CanonicalSolver(tiers, [each.padded(1) for each in preferences], solver)
        try:
            return canonical.solve(variants)[0][:, :-1]  # without the cost-to-go
        except UnsolvedError as error:
            if error.solution.status == "infeasible":
                message = "A stage has no solution even with its constraints relaxed. Check the variables' bounds."
                raise InputError(message) from None
            where = describe_stage(self.program, chain, number, states[error.outcome], shocks[error.outcome])
            raise InputError(f"The recourse problem is {error.solution.status} in {where}.") from None

    @cached_property
    def _preferences(self) -> list[Preference]:
        """Also break ties among the variables of constraints that hold later noise, as they affect the violation."""
        program = self.program
        later_noise = np.zeros(program.parameters.size)
        at_risk = np.zeros(program.rows.size, dtype=bool)
        for stage in reversed(self.policy.chain.stages):
            rows = stage.rows[stage.rows != STAGE_ONLY]
            at_risk[rows] = program.row_parameters[rows] @ later_noise > 0
            later_noise[stage.entries] = 1
        exposed = np.asarray(at_risk @ program.pattern > 0)
        return [*for_results(program), Preference.least(exposed, program.lower, program.upper)]
