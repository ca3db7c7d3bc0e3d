"""What one worker does: it holds every stage in a solver, and solves them again as states, outcomes and cuts change.

A stage's problem has one more column than the stage, the cost of the future, which the cuts bound from below.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.sddp.cut_selection import SelectedCuts
from hedgewatt.arrays import Floats, Ints, distinct_rows, stacked
from hedgewatt.plans.sddp import Stage
from hedgewatt.solvers.choice import SolverName, load, load_unchecked
from hedgewatt.solvers.problem import Problem, Rows
from hedgewatt.solvers.protocol import Instance, Limits, Solution
from hedgewatt.solvers.residuals import in_doubt
from hedgewatt.solvers.variants import Variants

Ties: TypeAlias = Literal["any", "leaning", "firm"]
"""Cuts often leave a tie between states. A policy must break it the same way in training and wherever it runs, so
its solves lean a little to one side. A `firm` one then solves again without leaning, for the true value and duals."""

_LEANING = 1e-5
"""As a share of a typical cost: well above a solver's tolerance."""

_UNSOLVED = Solution("no-plan")


class StageError(Exception):
    """A stage was neither solved nor found infeasible."""

    def __init__(self, stage: int, state: Floats, shocks: Floats, solution: Solution) -> None:
        super().__init__(stage, state, shocks, solution)
        self.stage, self.state, self.shocks, self.solution = stage, state, shocks, solution


@dataclass(frozen=True, eq=False)
class StageSolutions:
    """A row for each pair of a state and an outcome. `slopes` is how the objective rises with the state.

    Where there is no solution the objective is infinite, and the slopes are those of the least `violations`.
    """

    objectives: Floats
    futures: Floats
    slopes: Floats
    shock_slopes: Floats
    violations: Floats
    states: Floats
    values: Floats
    duals: Floats


@dataclass(eq=False)
class StageProblem:
    """One stage in a solver."""

    stage: Stage
    number: int
    solver: SolverName
    _instance: Instance | None = None
    _cuts: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    _has_value: bool = False

    @cached_property
    def _family(self) -> Variants:
        """With no variants yet. Until it has a cut, the future costs nothing."""
        stage, none = self.stage, np.empty((0, 0))
        cost, lower, upper = np.append(stage.cost, 1.0), np.append(stage.lower, 0.0), np.append(stage.upper, 0.0)
        matrix = stacked([[stage.matrix, sp.csr_array((len(stage.rows), 1))]])
        integer = np.append(stage.integer, False)
        common = Problem(cost, lower, upper, integer, matrix, stage.row_lower, stage.row_upper, stage.constant)
        rows, columns = (np.flatnonzero(np.diff(slopes.indptr)) for slopes in (stage.row_slopes, stage.cost_slopes))
        return Variants(common, rows, none, columns, none, (stage.products.rows, stage.products.columns), none)

    @cached_property
    def _row_slopes(self) -> Floats:
        return self.stage.row_slopes[self._family.rows].toarray()

    @cached_property
    def leaning(self) -> Floats:
        """Different for each state, and in no simple ratio."""
        costs = np.abs(self.stage.cost[self.stage.cost != 0])
        size = _LEANING * max(float(np.median(costs)) if len(costs) else 0, 1)
        return np.asarray(size * (1 + np.sqrt(np.arange(len(self.stage.outgoing)) + np.pi) % 1))

    def variants(self, states: Floats, shocks: Floats) -> Variants:
        family, stage, none = self._family, self.stage, np.empty((len(shocks), 0))
        costs = coefficients = none
        if len(family.columns):
            costs = stage.cost[family.columns] + shocks @ stage.cost_slopes[family.columns].T
        if len(stage.products.rows):
            coefficients = stage.matrix[family.entries] + stage.products.at(shocks)
        shifts = np.hstack([shocks, states]) @ self._row_slopes.T
        return replace(family, shifts=shifts, costs=costs, coefficients=coefficients)

    def with_cuts(self, variants: Variants, cuts: SelectedCuts) -> Variants:
        """The same problems whole, for a solver that does not hold the cuts."""
        common = variants.common.with_rows(self._rows(cuts, np.arange(len(cuts.numbers))))
        if cuts.has_value:
            lower, upper = np.append(self.stage.lower, -np.inf), np.append(self.stage.upper, np.inf)
            common = replace(common, lower=lower, upper=upper)
        return replace(variants, common=common)

    def solve(
        self, cuts: SelectedCuts, states: Floats, shocks: Floats, limits: Limits, *, explain: bool, ties: Ties
    ) -> StageSolutions:
        """With `explain`, the answers are to make cuts: they are checked, and an infeasible pair also says how its
        violation changes with the state."""
        instance, variants, stage, count = self._holding(cuts), self.variants(states, shocks), self.stage, len(shocks)
        height = len(stage.rows)
        objectives, values = np.full(count, np.inf), np.zeros((count, len(stage.cost) + 1))
        duals, violations = np.zeros((count, height + len(self._cuts))), np.zeros(count)

        def settled(instance: Instance, variants: Variants, at: int, ties: Ties = "any") -> Solution:
            variants.put(instance, at)
            found = _UNSOLVED
            if ties != "any" and len(stage.outgoing) and limits.seconds_left:
                costs = variants.cost(at)[stage.outgoing]
                instance.set_costs(stage.outgoing, costs - self.leaning)
                found = instance.solve(limits)
                instance.set_costs(stage.outgoing, costs)
            if (ties != "leaning" or found.status != "optimal") and limits.seconds_left:
                found = instance.solve(limits)
            elif ties != "leaning":
                found = _UNSOLVED
            if found.status not in ("optimal", "infeasible"):
                raise StageError(self.number, states[at], shocks[at], found)
            if found.duals is not None:
                duals[at] = found.duals
            return found

        for at in range(count):
            if (found := settled(instance, variants, at, ties)).values is not None:
                objectives[at], values[at] = found.bound, found.values
        if explain:
            whole = self.with_cuts(variants, cuts)
            held_at = np.argsort(self._cuts)[np.argsort(np.argsort(cuts.numbers))]
            duals[:, height:] = duals[:, height + held_at]
            for at in in_doubt(whole, np.flatnonzero(np.isfinite(objectives)), values, duals).tolist():
                found = settled(load(whole.problem(at), self.solver, scale="cost"), whole, at, ties)
                objectives[at], values[at] = (np.inf, 0) if found.values is None else (found.bound, found.values)
            if len(failed := np.flatnonzero(np.isinf(objectives))):
                elastic = whole.elastic(np.append(np.arange(height), height + np.flatnonzero(cuts.feasibility)))
                gentlest = load(elastic.common, self.solver, scale="cost")
                violations[failed] = [settled(gentlest, elastic, at).objective for at in failed.tolist()]
        duals = duals[:, :height]
        moves, slopes = np.hsplit(-duals[:, variants.rows] @ self._row_slopes, [shocks.shape[1]])
        moves, onward = moves + stage.constant_slopes, values[:, stage.outgoing]
        objectives += shocks @ stage.constant_slopes
        return StageSolutions(objectives, values[:, -1], slopes, moves, violations, onward, values[:, :-1], duals)

    def _holding(self, cuts: SelectedCuts) -> Instance:
        if self._instance is None:
            self._instance = load_unchecked(self._family.common, self.solver)
        held, wanted = np.zeros((2, max(self._cuts.max(initial=0), cuts.numbers.max(initial=0)) + 1), dtype=bool)
        held[self._cuts], wanted[cuts.numbers] = True, True
        if len(dropped := np.flatnonzero(~wanted[self._cuts])):
            self._instance.delete_rows(len(self.stage.rows) + dropped)
        if len(added := np.flatnonzero(~held[cuts.numbers])):
            self._instance.add_rows(self._rows(cuts, added))
        self._cuts = np.append(self._cuts[wanted[self._cuts]], cuts.numbers[added])
        if cuts.has_value and not self._has_value:
            self._instance.set_bounds(np.array([len(self.stage.cost)]), np.array([-np.inf]), np.array([np.inf]))
            self._has_value = True
        return self._instance

    def _rows(self, cuts: SelectedCuts, chosen: Ints) -> Rows:
        """Each cut is divided by its largest slope, so that the solver's tolerances mean the same for all."""
        entries = np.column_stack([-cuts.slopes[chosen], ~cuts.feasibility[chosen]])
        sizes, (rows, at) = np.clip(np.abs(entries).max(axis=1), 1, 1e6), np.nonzero(entries)
        columns, shape = np.append(self.stage.outgoing, len(self.stage.cost)), (len(chosen), len(self.stage.cost) + 1)
        starts = np.searchsorted(rows, np.arange(len(chosen) + 1))
        matrix = sp.csr_array((entries[rows, at] / sizes[rows], columns[at], starts), shape=shape)
        return Rows(matrix, cuts.intercepts[chosen] / sizes, np.full(len(chosen), np.inf))


@dataclass(frozen=True, eq=False)
class Trajectories:
    """By stage, a row for each path. A path has `reached` stages, and its later rows mean nothing."""

    values: list[Floats]
    duals: list[Floats]
    reached: Ints

    @classmethod
    def joined(cls, walks: Sequence["Trajectories"]) -> "Trajectories":
        return cls(
            [np.vstack(parts) for parts in zip(*(walk.values for walk in walks), strict=True)],
            [np.vstack(parts) for parts in zip(*(walk.duals for walk in walks), strict=True)],
            np.concatenate([walk.reached for walk in walks]),
        )


class StageSolvers:
    """It remembers cuts and bases only to save time: every call says all that the answer depends on."""

    def __init__(self, stages: Sequence[Stage], solver: SolverName) -> None:
        self.held = [StageProblem(stage, number, solver) for number, stage in enumerate(stages)]

    def solve(
        self, number: int, cuts: SelectedCuts, states: Floats, shocks: Floats, limits: Limits, details: bool
    ) -> StageSolutions:
        """The `details` are the policy's own values and duals."""
        replies = self.held[number].solve(cuts, states, shocks, limits, explain=True, ties="firm" if details else "any")
        return replies if details else replace(replies, values=replies.values[:, :0], duals=replies.duals[:, :0])

    def walk(
        self, cuts: Sequence[SelectedCuts], today: Floats, shocks: Floats, limits: Limits, ties: Ties
    ) -> Trajectories:
        """Follow the cuts from today's values along each path of shocks.

        All paths finish a stage before any begins the next, so not even a tie is broken by what comes later.
        """
        count, reached = len(shocks), np.ones(len(shocks), dtype=np.int64)
        values, duals = [np.tile(today, (count, 1))], [np.zeros((count, len(self.held[0].stage.rows)))]
        for before, held in zip(self.held, self.held[1:], strict=False):
            stage, going = held.stage, np.flatnonzero(reached == held.number)
            states, own = values[-1][going][:, before.stage.outgoing], shocks[going][:, stage.entries]
            first, which = distinct_rows(np.hstack([states, own]))
            replies = held.solve(cuts[held.number], states[first], own[first], limits, explain=False, ties=ties)
            solved = np.isfinite(replies.objectives)
            values.append(np.zeros((count, len(stage.cost))))
            duals.append(np.zeros((count, len(stage.rows))))
            values[-1][going], duals[-1][going] = replies.values[which], replies.duals[which]
            reached[going] += solved[which]
        return Trajectories(values, duals, reached)
