"""The stage subproblems. A worker keeps each in a solver, and solves it again as states, outcomes and cuts change.

A subproblem has one more variable than its stage, the cost-to-go theta:

    min  cost(w) @ x + theta
    s.t. the stage's constraints, given the incoming state and the shocks w
         theta >= intercept + slopes @ x[outgoing]    for each optimality cut
             0 >= intercept + slopes @ x[outgoing]    for each feasibility cut
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.sddp.cut_selection import SelectedCuts
from hedgewatt.arrays import Floats, Ints, distinct_rows, stacked
from hedgewatt.plans.sddp import Stage
from hedgewatt.solvers.choice import SolverName, load, load_unchecked
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import Instance, Limits, Solution
from hedgewatt.solvers.residuals import unverified_variants
from hedgewatt.solvers.variants import ProblemBatch

Ties: TypeAlias = Literal["any", "perturbed", "exact"]
"""Cuts often leave a tie between states. A policy must break it the same way in training and wherever it runs, so its
solves perturb the states' costs. An `exact` solve then solves again unperturbed, for the true value and duals."""

_PERTURBATION = 1e-5
"""As a share of a typical cost: well above a solver's tolerance."""


class StageError(Exception):
    """A stage was neither solved nor found infeasible."""

    def __init__(self, stage: int, state: Floats, shocks: Floats, solution: Solution) -> None:
        super().__init__(stage, state, shocks, solution)
        self.stage, self.state, self.shocks = stage, state, shocks
        self.solution = solution


@dataclass(frozen=True, eq=False)
class StageSolutions:
    """The solutions of one stage, with a row for each pair of an incoming state and an outcome.

    `slopes` and `shock_slopes` are the objective's subgradients in that state and in the shocks, and `states` are the
    outgoing ones. An infeasible pair has an infinite objective, and its slopes are those of the least `violations`.
    """

    objectives: Floats
    costs_to_go: Floats
    slopes: Floats
    shock_slopes: Floats
    violations: Floats
    states: Floats
    values: Floats
    duals: Floats


@dataclass(eq=False)
class StageProblem:
    """The subproblem of one stage, kept in a solver."""

    stage: Stage
    number: int
    solver: SolverName
    _instance: Instance | None = None
    _loaded_cuts: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """The pool's indices of the cuts that the solver holds, in the order of its rows."""
    _cost_to_go_is_free: bool = False

    @cached_property
    def _template(self) -> ProblemBatch:
        """What all variants share, and where they differ. The cost-to-go is fixed at zero until it has a cut."""
        stage = self.stage
        lower, upper = np.append(stage.lower, 0.0), np.append(stage.upper, 0.0)
        matrix = stacked([[stage.matrix, sp.csr_array((len(stage.rows), 1))]])
        cost, integer = np.append(stage.cost, 1.0), np.append(stage.integer, False)
        common = Problem(cost, lower, upper, integer, matrix, stage.row_lower, stage.row_upper, stage.constant)
        rows, columns = (np.flatnonzero(np.diff(slopes.indptr)) for slopes in (stage.row_slopes, stage.cost_slopes))
        empty = np.empty((0, 0))
        return ProblemBatch(common, rows, empty, columns, empty, (stage.products.rows, stage.products.columns), empty)

    @cached_property
    def _row_slopes(self) -> Floats:
        return self.stage.row_slopes[self._template.rows].toarray()

    @cached_property
    def perturbation(self) -> Floats:
        """What is taken off the cost of each outgoing state to break ties. No two amounts are in a simple ratio."""
        costs = np.abs(self.stage.cost[self.stage.cost != 0])
        size = _PERTURBATION * max(float(np.median(costs)) if len(costs) else 0, 1)
        return np.asarray(size * (1 + np.sqrt(np.arange(len(self.stage.outgoing)) + np.pi) % 1))

    def variants(self, states: Floats, shocks: Floats) -> ProblemBatch:
        """The subproblem without its cuts, for each pair of an incoming state and an outcome."""
        template, stage = self._template, self.stage
        costs = coefficients = np.empty((len(shocks), 0))
        if len(template.columns):
            costs = stage.cost[template.columns] + shocks @ stage.cost_slopes[template.columns].T
        if len(stage.products.rows):
            coefficients = stage.matrix[template.entries] + stage.products.at(shocks)
        shifts = np.hstack([shocks, states]) @ self._row_slopes.T
        return replace(template, shifts=shifts, costs=costs, coefficients=coefficients)

    def with_cuts(self, variants: ProblemBatch, cuts: SelectedCuts) -> ProblemBatch:
        """The same problems with the cuts as rows, for a solver that does not hold them."""
        common = variants.common.with_rows(self._cut_rows(cuts, np.arange(len(cuts.numbers))))
        if cuts.has_optimality_cut:
            lower, upper = np.append(self.stage.lower, -np.inf), np.append(self.stage.upper, np.inf)
            common = replace(common, lower=lower, upper=upper)
        return replace(variants, common=common)

    def solve(
        self, cuts: SelectedCuts, states: Floats, shocks: Floats, limits: Limits, *, for_cuts: bool, ties: Ties
    ) -> StageSolutions:
        """Solve each pair of an incoming state and an outcome.

        With `for_cuts`, the solutions are to make cuts. Those with doubtful residuals are then solved afresh, and an
        infeasible pair also gets its least violation and the slopes of that.
        """
        stage = self.stage
        instance = self._load_cuts(cuts)
        variants = self.variants(states, shocks)
        count, height = len(shocks), len(stage.rows)
        objectives, violations = np.full(count, np.inf), np.zeros(count)
        values, duals = np.zeros((count, len(stage.cost) + 1)), np.zeros((count, height + len(self._loaded_cuts)))

        def solve_pair(instance: Instance, variants: ProblemBatch, at: int, ties: Ties) -> Solution:
            solution = self._solve_variant(instance, variants, at, limits, ties)
            if solution.status not in ("optimal", "infeasible"):
                raise StageError(self.number, states[at], shocks[at], solution)
            if solution.duals is not None:
                duals[at] = solution.duals
            return solution

        for at in range(count):
            solved = solve_pair(instance, variants, at, ties)
            if solved.values is not None:
                objectives[at], values[at] = solved.bound, solved.values
        if for_cuts:
            full = self.with_cuts(variants, cuts)
            duals[:, height:] = duals[:, height + np.argsort(self._loaded_cuts)]  # into the order of `cuts`
            for at in unverified_variants(full, np.flatnonzero(np.isfinite(objectives)), values, duals).tolist():
                solved = solve_pair(load(full.problem(at), self.solver, scale="cost"), full, at, ties)
                objectives[at], values[at] = (np.inf, 0) if solved.values is None else (solved.bound, solved.values)
            if infeasible := np.flatnonzero(np.isinf(objectives)).tolist():
                elastic = full.elastic(np.append(np.arange(height), height + np.flatnonzero(cuts.feasibility)))
                phase_one = load(elastic.common, self.solver, scale="cost")
                violations[infeasible] = [solve_pair(phase_one, elastic, at, "any").objective for at in infeasible]

        duals = duals[:, :height]
        shock_slopes, slopes = np.hsplit(-duals[:, variants.rows] @ self._row_slopes, [shocks.shape[1]])
        shock_slopes = shock_slopes + stage.constant_slopes
        objectives += shocks @ stage.constant_slopes
        values, costs_to_go = values[:, :-1], values[:, -1]
        outgoing = values[:, stage.outgoing]
        return StageSolutions(objectives, costs_to_go, slopes, shock_slopes, violations, outgoing, values, duals)

    def solve_with_free_state(self, previous: Stage, cuts: SelectedCuts, limits: Limits) -> Floats | None:
        """Each outcome's value if the stage could choose its incoming state, or None if some outcome has no optimum."""
        stage = self.stage
        size = len(previous.outgoing)
        variants = self.with_cuts(self.variants(np.zeros((len(stage.outcomes), size)), stage.outcomes), cuts)
        common = variants.common
        on_state = stacked([[stage.row_slopes[:, len(stage.entries) :]], [sp.csr_array((len(cuts.numbers), size))]])
        cost, integer = np.pad(common.cost, (0, size)), np.pad(common.integer, (0, size))
        lower = np.append(common.lower, previous.lower[previous.outgoing])
        upper = np.append(common.upper, previous.upper[previous.outgoing])
        matrix = stacked([[common.matrix, on_state]])
        relaxed = replace(common, cost=cost, lower=lower, upper=upper, integer=integer, matrix=matrix)
        instance = load(relaxed, self.solver)
        values = stage.outcomes @ stage.constant_slopes
        for at, shocks in enumerate(stage.outcomes):
            variants.apply_to(instance, at)
            solution = instance.solve(limits)
            if solution.status in ("feasible", "no-plan"):
                raise StageError(self.number, np.zeros(size), shocks, solution)
            if solution.status != "optimal":
                return None
            values[at] += solution.objective
        return values

    def _solve_variant(
        self, instance: Instance, variants: ProblemBatch, at: int, limits: Limits, ties: Ties
    ) -> Solution:
        variants.apply_to(instance, at)
        outgoing = self.stage.outgoing
        if ties != "any" and len(outgoing) and limits.seconds_left:
            costs = variants.cost(at)[outgoing]
            instance.set_costs(outgoing, costs - self.perturbation)
            solution = instance.solve(limits)
            instance.set_costs(outgoing, costs)
            if ties == "perturbed" and (solution.status == "optimal" or not limits.seconds_left):
                return solution
        return instance.solve(limits) if limits.seconds_left else Solution("no-plan")

    def _load_cuts(self, cuts: SelectedCuts) -> Instance:
        """Make the solver hold exactly these cuts, by deleting and adding as few rows as it can."""
        if self._instance is None:
            self._instance = load_unchecked(self._template.common, self.solver)
        size = max(self._loaded_cuts.max(initial=0), cuts.numbers.max(initial=0)) + 1
        loaded, wanted = np.zeros((2, size), dtype=bool)
        loaded[self._loaded_cuts] = wanted[cuts.numbers] = True
        if len(dropped := np.flatnonzero(~wanted[self._loaded_cuts])):
            self._instance.delete_rows(len(self.stage.rows) + dropped)
        if len(added := np.flatnonzero(~loaded[cuts.numbers])):
            self._instance.add_rows(self._cut_rows(cuts, added))
        self._loaded_cuts = np.append(self._loaded_cuts[wanted[self._loaded_cuts]], cuts.numbers[added])
        if cuts.has_optimality_cut and not self._cost_to_go_is_free:
            self._instance.set_bounds(np.array([len(self.stage.cost)]), np.array([-np.inf]), np.array([np.inf]))
            self._cost_to_go_is_free = True
        return self._instance

    def _cut_rows(self, cuts: SelectedCuts, chosen: Ints) -> Rows:
        """Cuts as rows. Each is divided by its largest slope, so that the solver's tolerances mean the same for all."""
        entries = np.column_stack([-cuts.slopes[chosen], ~cuts.feasibility[chosen]])
        scales = np.clip(np.abs(entries).max(axis=1), 1, 1e6)
        rows, at = np.nonzero(entries)
        theta = len(self.stage.cost)
        columns = np.append(self.stage.outgoing, theta)[at]
        starts = np.searchsorted(rows, np.arange(len(chosen) + 1))
        matrix = sp.csr_array((entries[rows, at] / scales[rows], columns, starts), shape=(len(chosen), theta + 1))
        return Rows(matrix, cuts.intercepts[chosen] / scales, np.full(len(chosen), np.inf))


@dataclass(frozen=True, eq=False)
class Trajectories:
    """A policy's solutions along some paths: by stage, a row for each path.

    `reached` counts the stages that a path solved before one was infeasible. Its rows after those mean nothing.
    """

    values: list[Floats]
    duals: list[Floats]
    reached: Ints

    @classmethod
    def concatenated(cls, parts: Sequence["Trajectories"]) -> "Trajectories":
        return cls(
            [np.vstack(arrays) for arrays in zip(*(part.values for part in parts), strict=True)],
            [np.vstack(arrays) for arrays in zip(*(part.duals for part in parts), strict=True)],
            np.concatenate([part.reached for part in parts]),
        )

    def trial_states(self, number: int, columns: Ints) -> Floats:
        """The distinct states that came into a stage, which are these `columns` of the stage before.

        Those from which it was infeasible come first, since they need a cut the most.
        """
        order = np.argsort(self.reached != number, kind="stable")
        states: Floats = self.values[number - 1][order[self.reached[order] >= number]][:, columns]
        return states[np.sort(np.unique(states, axis=0, return_index=True)[1])]


class StageSolvers:
    """One worker's subproblems. They keep cuts and bases only to save time: each call passes all that matters."""

    def __init__(self, stages: Sequence[Stage], solver: SolverName) -> None:
        self.problems = [StageProblem(stage, number, solver) for number, stage in enumerate(stages)]

    def solve(
        self, number: int, cuts: SelectedCuts, states: Floats, shocks: Floats, limits: Limits, details: bool
    ) -> StageSolutions:
        """Solve one stage for cuts. With `details`, also return the policy's own values and duals."""
        ties: Ties = "exact" if details else "any"
        solved = self.problems[number].solve(cuts, states, shocks, limits, for_cuts=True, ties=ties)
        return solved if details else replace(solved, values=solved.values[:, :0], duals=solved.duals[:, :0])

    def follow_policy(
        self, cuts: Sequence[SelectedCuts], first_stage: Floats, shocks: Floats, limits: Limits, ties: Ties
    ) -> Trajectories:
        """Follow the cuts from the first stage's values along each path of shocks.

        All paths finish a stage before any begins the next, so not even a tie is broken by a later outcome.
        """
        count = len(shocks)
        reached = np.ones(count, dtype=np.int64)
        values, duals = [np.tile(first_stage, (count, 1))], [np.zeros((count, len(self.problems[0].stage.rows)))]
        for previous, problem in pairwise(self.problems):
            active = np.flatnonzero(reached == problem.number)
            states, own = values[-1][active][:, previous.stage.outgoing], shocks[active][:, problem.stage.entries]
            first, which = distinct_rows(np.hstack([states, own]))
            solved = problem.solve(cuts[problem.number], states[first], own[first], limits, for_cuts=False, ties=ties)
            values.append(np.zeros((count, len(problem.stage.cost))))
            duals.append(np.zeros((count, len(problem.stage.rows))))
            values[-1][active], duals[-1][active] = solved.values[which], solved.duals[which]
            reached[active] += np.isfinite(solved.objectives)[which]
        return Trajectories(values, duals, reached)
