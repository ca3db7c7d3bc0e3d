"""The forward and backward passes of SDDP.

A forward pass follows the cuts along a few sampled paths. A backward pass then goes from the last stage to the first.
At each trial state x[k] it solves every outcome w of the stage, which gives values Q[w] and subgradients g[w], and
adds a cut on the cost-to-go V of the stage before:

    V(x) >= sum over w of q[w] * (Q[w] + g[w] @ (x - x[k]))

The weights q are the probabilities. A nested risk only changes them (Philpott, de Matos and Finardi 2013). An
infeasible outcome gives a feasibility cut. Where stages have many outcomes, most passes are light: they solve only a
few outcomes, and take the rest from stored duals (`dual_cuts.py`).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hedgewatt.algorithms.risk import Weigh
from hedgewatt.algorithms.sddp.cut_selection import (
    SelectedCuts,
    initial_pool,
    select_cuts,
    with_cut,
    with_feasibility_cut,
)
from hedgewatt.algorithms.sddp.dual_cuts import StoredDuals
from hedgewatt.algorithms.sddp.subproblems import StageProblem, StageSolutions, StageSolvers, Ties, Trajectories
from hedgewatt.arrays import Floats, Ints
from hedgewatt.plans.sddp import CutPool, StageChain
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.workers import Workers

_PARALLEL_PATHS = 4
"""The fewest paths of a pass. It is not the number of cores, so that the answer does not depend on the machine."""

_EXPLORATION = 0.1
"""Added to a stage's probabilities in training, evenly, since constraints must hold in rare outcomes too."""

_TILT = 2.5
"""On the most tilted path, a stage's costliest outcome is e to this power times as likely as its cheapest."""

_LEAST_GAIN = 0.5
"""A cut from stored duals must gain this share of what such cuts gain on average."""

_MOST_FEASIBILITY_CUTS = 5
"""At one state, from the outcomes that are the most violated."""

_FULL_PASS_EVERY = 16
_FEWEST_LIGHT_PATHS, _MOST_LIGHT_PATHS = 24, 128
_LIGHT_OUTCOMES = 2
_STATES_PER_CUT = 4
"""Between full passes come light ones, with ever more paths, a few outcomes from each state and a cut for some."""

_LEAST_TASK = 20_000
"""Solves times their size. Less work than this is not worth a task of its own."""


class InfeasibleError(Exception):
    """The first stage has no solution that satisfies its feasibility cuts."""


@dataclass(frozen=True, eq=False)
class FirstStageSolution:
    """The first stage, solved with its cuts. `cost` is its own, and `cost_to_go` is what the cuts give at `state`."""

    values: Floats
    duals: Floats
    state: Floats
    cost: float
    cost_to_go: float
    bound: float
    """The lower bound on the optimum. Minus infinity while the cost-to-go has no cut."""


@dataclass(eq=False)
class Trainer:
    """The cuts of all stages, and the passes that add to them.

    `pools[t]` holds the cuts on the cost-to-go after stage t, and `weights[t]` weighs the outcomes of stage t.
    """

    chain: StageChain
    pools: list[CutPool]
    weights: list[Weigh]
    workers: Workers
    settings: Settings
    iterations: int

    def __post_init__(self) -> None:
        stages, solver = self.chain.stages, self.settings.solver
        self.rng = np.random.default_rng([self.settings.seed, self.iterations])
        self.solves = 0
        self.stored_duals = [StoredDuals.of(stage) for stage in stages]
        self.causes: dict[tuple[int, int], tuple[Floats, Floats]] = {}
        """By stage and feasibility cut: the state and the next stage's shocks that it came from."""
        self.parallel_paths = max(_PARALLEL_PATHS, self.settings.workers or 0, self.workers.least_tasks)
        self._solvers = self.workers.hold([StageSolvers(stages, solver) for _ in range(self.parallel_paths)])
        self._first_stage = StageProblem(stages[0], 0, solver)
        self._solve_size = max(stage.matrix.nnz + len(stage.cost) + 200 for stage in stages)
        self._cost_ranks = [np.zeros(len(stage.outcomes)) for stage in stages]
        """By stage: each outcome's rank at the latest trial state, from 0 for the cheapest to nearly 1."""
        self._mean_gains = np.zeros(len(stages))
        self._passes = 0

    def solve_first_stage(self, limits: Limits) -> FirstStageSolution:
        stage = self.chain.stages[0]
        cuts = SelectedCuts.of(self.pools[0], every=True)
        empty = np.empty((1, 0))  # it has no incoming state and no shocks
        limits = replace(limits, gap=limits.gap / 10)
        solved = self._first_stage.solve(cuts, empty, empty, limits, for_cuts=False, ties="any")
        if np.isinf(solved.objectives[0]):
            raise InfeasibleError
        values = np.where(stage.integer, np.round(solved.values[0]), solved.values[0])
        cost, cost_to_go = float(stage.cost @ values + stage.constant), float(solved.costs_to_go[0])
        bound = float(solved.objectives[0]) if self._has_cost_to_go(0) else -np.inf
        return FirstStageSolution(values, solved.duals[0], values[stage.outgoing], cost, cost_to_go, bound)

    def forward_pass(self, first_stage: FirstStageSolution, limits: Limits) -> Trajectories:
        """Follow the policy along sampled paths. The states that they visit are the next trial states."""
        self._passes += 1
        paths = self.parallel_paths
        if any(self.stored_duals) and self._passes % _FULL_PASS_EVERY != 1:
            paths = max(paths, min(_FEWEST_LIGHT_PATHS + self._passes, _MOST_LIGHT_PATHS))
        return self.follow_policy(first_stage, self.sample_shocks(paths, explore=True), limits, "perturbed")

    def backward_pass(self, trajectories: Trajectories, limits: Limits) -> None:
        """Add cuts at the trial states, from the last stage to the first. This ends an iteration."""
        for number in range(len(self.chain.stages) - 1, 0, -1):
            states = trajectories.trial_states(number, self.chain.stages[number - 1].outgoing)
            if not len(states):
                continue
            stored = self.stored_duals[number]
            light = len(states) > self.parallel_paths and number not in trajectories.reached
            if light and stored is not None and self._has_cost_to_go(number):
                self._store_some_duals(number, stored, states, limits)
                self._add_dual_cuts(number, stored, states)
            else:
                states = states[: self.parallel_paths]
                solutions = self.solve_outcomes(number, states, limits)
                self.add_cuts(number, states, solutions, optimality=self._has_cost_to_go(number))
        self.iterations += 1

    def add_cuts(self, number: int, states: Floats, solutions: StageSolutions, optimality: bool = True) -> None:
        """Add cuts to the stage before `number`, from the solutions of `solve_outcomes` at these states.

        Objectives that leave out the cost-to-go give no valid `optimality` cuts, only feasibility cuts.
        """
        pool = self.pools[number - 1]
        by_state = zip(states, solutions.objectives, solutions.slopes, solutions.violations, strict=True)
        for state, objectives, slopes, violations in by_state:
            infeasible: Ints = np.flatnonzero(np.isinf(objectives))
            for at in infeasible[np.argsort(-violations[infeasible], kind="stable")][:_MOST_FEASIBILITY_CUTS]:
                self.causes[number - 1, len(pool.intercepts)] = state, self.chain.stages[number].outcomes[at]
                pool = with_feasibility_cut(pool, state, float(violations[at]), slopes[at])
            if optimality and not len(infeasible):
                weights = self.weights[number](objectives)
                self._cost_ranks[number] = objectives.argsort().argsort() / len(objectives)
                pool = with_cut(pool, state, float(weights @ objectives), weights @ slopes)
        self.pools[number - 1] = pool

    def add_initial_bounds(self, limits: Limits) -> None:
        """Give each stage a constant cut: the value of the next stage if that could choose its incoming state.

        The user then need not guess a bound on the cost-to-go. Where there is none, the first cuts must do.
        """
        for number in range(len(self.chain.stages) - 1, 0, -1):
            stage, previous = self.chain.stages[number], self.chain.stages[number - 1]
            problem = StageProblem(stage, number, self.settings.solver)
            values = problem.solve_with_free_state(previous, SelectedCuts.of(self.pools[number]), limits)
            if values is None:
                return
            self.pools[number - 1] = initial_pool(len(previous.outgoing), float(self.weights[number](values) @ values))

    def sample_shocks(self, count: int, explore: bool = False) -> Floats:
        """Sample `count` paths of shocks, one to a row.

        With `explore`, some are tilted to costly outcomes, where the cuts err most and a risk measure puts its weight.
        """
        tilt, exploration = (_TILT, _EXPLORATION) if explore else (0, 0)
        tilts = tilt * np.maximum(self.rng.uniform(-1, 1, (count, 1)), 0)
        shocks = np.zeros((count, self.chain.memory.shape[0]))
        for stage, ranks in zip(self.chain.stages, self._cost_ranks, strict=True):
            cumulative = np.cumsum((stage.probabilities + exploration / len(ranks)) * np.exp(tilts * ranks), axis=1)
            drawn = (cumulative <= self.rng.random((count, 1)) * cumulative[:, -1:]).sum(axis=1)
            shocks[:, stage.entries] = stage.outcomes[drawn]
        return shocks

    def follow_policy(
        self, first_stage: FirstStageSolution, shocks: Floats, limits: Limits, ties: Ties = "exact"
    ) -> Trajectories:
        """Solve stage after stage along each path of shocks, on the workers."""
        cuts = select_cuts(self.pools)
        limits = replace(limits, stop=self.workers.stop)
        tasks = [(own, cuts, first_stage.values, shocks[at], limits, ties) for own, at in self._split(len(shocks))]
        parts = list(self.workers.run(StageSolvers.follow_policy, tasks))
        self.solves += len(shocks) * (len(cuts) - 1)
        return Trajectories.concatenated(parts)

    def solve_outcomes(self, number: int, states: Floats, limits: Limits, details: bool = False) -> StageSolutions:
        """Solve every outcome of a stage from each incoming state. The solutions are by state, then by outcome."""
        outcomes = self.chain.stages[number].outcomes
        pairs = np.repeat(states, len(outcomes), axis=0), np.tile(outcomes, (len(states), 1))
        solutions = self.solve_pairs(number, *pairs, limits, details)
        if (stored := self.stored_duals[number]) is not None and self._has_cost_to_go(number):
            stored.add(*pairs, solutions)
        shape = len(states), len(outcomes)
        return StageSolutions(*(array.reshape(*shape, *array.shape[1:]) for array in vars(solutions).values()))

    def solve_pairs(self, number: int, states: Floats, shocks: Floats, limits: Limits, details: bool) -> StageSolutions:
        """Solve a stage for each row of `states` with the same row of `shocks`, on the workers."""
        cuts = SelectedCuts.of(self.pools[number])
        limits = replace(limits, stop=self.workers.stop)
        tasks = [(own, number, cuts, states[at], shocks[at], limits, details) for own, at in self._split(len(states))]
        parts = [vars(part).values() for part in self.workers.run(StageSolvers.solve, tasks)]
        self.solves += len(states)
        return StageSolutions(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def _store_some_duals(self, number: int, stored: StoredDuals, states: Floats, limits: Limits) -> None:
        """Solve a few evenly spaced outcomes from each state, and store their duals."""
        outcomes = self.chain.stages[number].outcomes
        spaced = self.rng.random((len(states), 1)) + np.arange(_LIGHT_OUTCOMES)
        drawn = (spaced * len(outcomes) / _LIGHT_OUTCOMES).astype(int).ravel()
        order = np.argsort(drawn, kind="stable")
        pairs = np.repeat(states, _LIGHT_OUTCOMES, axis=0)[order], outcomes[drawn[order]]
        stored.add(*pairs, self.solve_pairs(number, *pairs, limits, details=False))

    def _add_dual_cuts(self, number: int, stored: StoredDuals, states: Floats) -> None:
        """Add cuts from stored duals. Every cut slows every later solve, so only those that gain the most are taken."""
        if not len(stored.slopes):
            return
        pool = self.pools[number - 1]
        values, slopes = stored.best_at(states)
        weights = np.array([self.weights[number](row) for row in values])
        values, slopes = (weights * values).sum(axis=1), np.einsum("so,son->sn", weights, slopes)
        gains = values - SelectedCuts.of(pool).heights_at(states)
        self._mean_gains[number] = np.where(np.isfinite(gains), np.maximum(gains, 0), 0).mean()
        for _ in range(len(states) // _STATES_PER_CUT + 1):
            at = gains.argmax()
            if gains[at] <= _LEAST_GAIN * min(self._mean_gains.mean(), 3 * self._mean_gains[number]):
                break
            pool = with_cut(pool, states[at], float(values[at]), slopes[at])
            gains = np.minimum(gains, values - values[at] - (states - states[at]) @ slopes[at])
        self.pools[number - 1] = pool

    def _split(self, count: int) -> list[tuple[Any, Ints]]:
        """Share `count` solves among tasks: for each, a worker's `StageSolvers` and the indices that it takes."""
        tasks = max(min(count * self._solve_size // _LEAST_TASK, count, self.parallel_paths), 1)
        return list(zip(self._solvers, np.array_split(np.arange(count), tasks), strict=False))

    def _has_cost_to_go(self, number: int) -> bool:
        """Whether the stage's objective counts all that follows: it is the last, or it has an optimality cut."""
        return number == len(self.pools) - 1 or not self.pools[number].feasibility.all()
