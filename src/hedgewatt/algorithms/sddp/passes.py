"""The passes of SDDP.

A forward pass follows the cuts along a few drawn paths. A backward pass then goes from the last stage to the first:
at each state that was visited it solves every outcome, and their weighted values and slopes make a cut for the stage
before. A nested risk only changes the weights (Philpott, de Matos and Finardi 2013). An outcome with no solution
makes a feasibility cut. Where stages have many outcomes, most passes solve only a few and take the rest from planes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.risk import Weigh
from hedgewatt.algorithms.sddp.cut_selection import SelectedCuts, select_cuts, with_cut, with_feasibility_cut
from hedgewatt.algorithms.sddp.dual_cuts import Planes
from hedgewatt.algorithms.sddp.subproblems import (
    StageError,
    StageProblem,
    StageSolutions,
    StageSolvers,
    Ties,
    Trajectories,
)
from hedgewatt.arrays import Floats, Ints, stacked
from hedgewatt.plans.sddp import CutPool, StageChain
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.workers import Workers

_LANES = 4
"""Not the number of cores, so that the answer does not depend on the machine."""

_CURIOSITY = 0.1
"""Added to a stage's probabilities in training, evenly, since rows must hold in rare outcomes too."""

_TILT = 2.5
"""On the most curious path, a stage's dearest outcome is e to this power times as likely as its cheapest."""

_LEAST_GAIN = 0.5
"""A cut from planes must gain this share of what such cuts gain on average."""

_MOST_FEASIBILITY_CUTS = 5

_FULL_EVERY, _LIGHT_PATHS, _PROBES, _STATES_PER_CUT = 16, (24, 128), 2, 4
"""Between full passes come light ones, with ever more paths, a few outcomes from each state and a cut for some."""

_LEAST_TASK = 20_000
"""Solves times their size. Less work than this is not worth a lane of its own."""


class InfeasibleError(Exception):
    """Today's problem has no solution that satisfies its feasibility cuts."""


@dataclass(frozen=True, eq=False)
class Today:
    values: Floats
    duals: Floats
    state: Floats
    cost: float
    future: float
    bound: float
    """Minus infinity while the future has no cut."""


class Trainer:
    def __init__(
        self,
        chain: StageChain,
        pools: Sequence[CutPool],
        weighs: Sequence[Weigh],
        workers: Workers,
        settings: Settings,
        done: int,
    ) -> None:
        self.chain, self.pools, self.weighs, self.iterations = chain, list(pools), weighs, done
        self.solver, self.rng, self.solves = settings.solver, np.random.default_rng([settings.seed, done]), 0
        self.causes: dict[tuple[int, int], tuple[Floats, Floats]] = {}
        """By stage and feasibility cut: the state and the next stage's shocks that it came from."""
        self._team, self._root = workers, StageProblem(chain.stages[0], 0, settings.solver)
        count = max(_LANES, settings.workers or 0, workers.least_tasks)
        self._lanes = workers.hold([StageSolvers(chain.stages, settings.solver) for _ in range(count)])
        self.planes = [Planes.of(stage) for stage in chain.stages]
        self._size = max(stage.matrix.nnz + len(stage.cost) + 200 for stage in chain.stages)
        self._ranks = [np.zeros(len(stage.outcomes)) for stage in chain.stages]
        self._gains = np.zeros(len(chain.stages))
        self._has_light, self._passes = any(planes is not None for planes in self.planes), 0

    @property
    def lanes(self) -> int:
        return len(self._lanes)

    def today(self, limits: Limits) -> Today:
        cuts, none = SelectedCuts.of(self.pools[0], every=True), np.empty((1, 0))
        found = self._root.solve(cuts, none, none, replace(limits, gap=limits.gap / 10), explain=False, ties="any")
        if np.isinf(found.objectives[0]):
            raise InfeasibleError
        stage = self.chain.stages[0]
        values = np.where(stage.integer, np.round(found.values[0]), found.values[0])
        bound = float(found.objectives[0]) if self._is_valued(0) else -np.inf
        cost = float(stage.cost @ values + stage.constant)
        return Today(values, found.duals[0], values[stage.outgoing], cost, float(found.futures[0]), bound)

    def iterate(self, today: Today, limits: Limits) -> None:
        stages, self._passes = self.chain.stages, self._passes + 1
        light = self._has_light and self._passes % _FULL_EVERY != 1
        paths = max(min(_LIGHT_PATHS[0] + self._passes, _LIGHT_PATHS[1]), self.lanes) if light else self.lanes
        walk = self.walk(today, self.draw(paths, curious=True), limits, "leaning")
        for number in range(len(stages) - 1, 0, -1):
            order = np.argsort(walk.reached != number, kind="stable")  # a path that failed here has most to teach
            states = walk.values[number - 1][order[walk.reached[order] >= number]][:, stages[number - 1].outgoing]
            states = states[np.sort(np.unique(states, axis=0, return_index=True)[1])]
            if not len(states):
                continue
            planes, valued = self.planes[number], self._is_valued(number)
            if planes is not None and valued and len(states) > self.lanes and number not in walk.reached:
                self._probe(number, planes, states, limits)
                self._learn_from_planes(number, planes, states)
            else:
                self.learn(number, states[: self.lanes], self.expand(number, states[: self.lanes], limits), valued)
        self.iterations += 1

    def _probe(self, number: int, planes: Planes, states: Floats, limits: Limits) -> None:
        """Solve a few outcomes from each state, for their planes."""
        outcomes = self.chain.stages[number].outcomes
        picks = ((self.rng.random((len(states), 1)) + np.arange(_PROBES)) * len(outcomes) / _PROBES).astype(int).ravel()
        order = np.argsort(picks, kind="stable")
        pairs = np.repeat(states, _PROBES, axis=0)[order], outcomes[picks[order]]
        planes.add(*pairs, self.solve(number, *pairs, limits, False))

    def _learn_from_planes(self, number: int, planes: Planes, states: Floats) -> None:
        """Every cut slows every later solve, so only those that gain the most are taken."""
        if not len(planes.slopes):
            return
        pool, (values, slopes) = self.pools[number - 1], planes.at(states)
        weights = np.array([self.weighs[number](row) for row in values])
        values, slopes = (weights * values).sum(axis=1), np.einsum("so,son->sn", weights, slopes)
        gains = values - SelectedCuts.of(pool).heights_at(states)
        self._gains[number] = np.where(np.isfinite(gains), np.maximum(gains, 0), 0).mean()
        for _ in range(len(states) // _STATES_PER_CUT + 1):
            if gains[at := gains.argmax()] <= _LEAST_GAIN * min(self._gains.mean(), 3 * self._gains[number]):
                break
            pool = with_cut(pool, states[at], float(values[at]), slopes[at])
            gains = np.minimum(gains, values - values[at] - (states - states[at]) @ slopes[at])
        self.pools[number - 1] = pool

    def draw(self, count: int, curious: bool = False) -> Floats:
        """Paths of shocks. Some `curious` ones keep to dear outcomes, where the cuts err most and a risk looks."""
        shocks = np.zeros((count, self.chain.memory.shape[0]))
        tilts = curious * _TILT * np.maximum(self.rng.uniform(-1, 1, (count, 1)), 0)
        for stage, ranks in zip(self.chain.stages, self._ranks, strict=True):
            chances = stage.probabilities + curious * _CURIOSITY / len(ranks)
            edges = np.cumsum(chances * np.exp(tilts * ranks), axis=1)
            picks = (edges <= self.rng.random((count, 1)) * edges[:, -1:]).sum(axis=1)
            shocks[:, stage.entries] = stage.outcomes[picks]
        return shocks

    def walk(self, today: Today, shocks: Floats, limits: Limits, ties: Ties = "firm") -> Trajectories:
        cuts, limits = select_cuts(self.pools), replace(limits, stop=self._team.stop)
        tasks = [(lane, cuts, today.values, shocks[at], limits, ties) for lane, at in self._shares(len(shocks))]
        walks = list(self._team.run(StageSolvers.walk, tasks))
        self.solves += len(shocks) * (len(cuts) - 1)
        return Trajectories.joined(walks)

    def expand(self, number: int, states: Floats, limits: Limits, details: bool = False) -> StageSolutions:
        """Solve every outcome of a stage from each incoming state. The replies are by state, then by outcome."""
        outcomes = self.chain.stages[number].outcomes
        pairs = np.repeat(states, len(outcomes), axis=0), np.tile(outcomes, (len(states), 1))
        replies = self.solve(number, *pairs, limits, details)
        if (planes := self.planes[number]) is not None and self._is_valued(number):
            planes.add(*pairs, replies)
        tables = [getattr(replies, field.name) for field in fields(StageSolutions)]
        return StageSolutions(*(table.reshape(len(states), len(outcomes), *table.shape[1:]) for table in tables))

    def solve(self, number: int, states: Floats, shocks: Floats, limits: Limits, details: bool) -> StageSolutions:
        cuts, limits = SelectedCuts.of(self.pools[number]), replace(limits, stop=self._team.stop)
        shares = self._shares(len(states))
        tasks = [(lane, number, cuts, states[at], shocks[at], limits, details) for lane, at in shares]
        parts = list(self._team.run(StageSolvers.solve, tasks))
        self.solves += len(states)
        return StageSolutions(
            *(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(StageSolutions))
        )

    def _shares(self, count: int) -> list[tuple[Any, Ints]]:
        pieces = max(min(count * self._size // _LEAST_TASK, count, self.lanes), 1)
        return list(zip(self._lanes, np.array_split(np.arange(count), pieces), strict=False))

    def learn(self, number: int, states: Floats, replies: StageSolutions, valued: bool = True) -> None:
        """Cuts for the stage before `number`. Objectives that leave out the future are not `valued`, and make none."""
        pool, stage = self.pools[number - 1], self.chain.stages[number]
        for state, objectives, slopes, violations in zip(
            states, replies.objectives, replies.slopes, replies.violations, strict=True
        ):
            failed: Ints = np.flatnonzero(np.isinf(objectives))
            for at in failed[np.argsort(-violations[failed], kind="stable")][:_MOST_FEASIBILITY_CUTS]:
                self.causes[number - 1, len(pool.intercepts)] = state, stage.outcomes[at]
                pool = with_feasibility_cut(pool, state, float(violations[at]), slopes[at])
            if valued and not len(failed):
                weights = self.weighs[number](objectives)
                self._ranks[number] = objectives.argsort().argsort() / len(objectives)
                pool = with_cut(pool, state, float(weights @ objectives), weights @ slopes)
        self.pools[number - 1] = pool

    def lay_floors(self, limits: Limits) -> None:
        """Give each stage a level cut: the next one's value if it could choose its incoming state.

        Nobody then has to guess a bound on the future's cost. Where there is none, the first cuts must do.
        """
        stages = self.chain.stages
        for number in range(len(stages) - 1, 0, -1):
            stage, before = stages[number], stages[number - 1]
            held, size = StageProblem(stage, number, self.solver), len(before.outgoing)
            variants = held.variants(np.zeros((len(stage.outcomes), size)), stage.outcomes)
            variants = held.with_cuts(variants, SelectedCuts.of(self.pools[number]))
            common, uses = variants.common, stage.row_slopes[:, len(stage.entries) :]
            uses = stacked([[uses], [sp.csr_array((len(common.row_lower) - len(stage.rows), size))]])
            free = replace(
                common,
                cost=np.pad(common.cost, (0, size)),
                lower=np.append(common.lower, before.lower[before.outgoing]),
                upper=np.append(common.upper, before.upper[before.outgoing]),
                integer=np.pad(common.integer, (0, size)),
                matrix=stacked([[common.matrix, uses]]),
            )
            instance, values = load(free, self.solver), stage.outcomes @ stage.constant_slopes
            for at in range(len(values)):
                variants.put(instance, at)
                if (found := instance.solve(limits)).status in ("feasible", "no-plan"):
                    raise StageError(number, np.zeros(size), stage.outcomes[at], found)
                if found.status != "optimal":
                    return
                values[at] += found.objective
            floor = float(self.weighs[number](values) @ values)
            self.pools[number - 1] = replace(
                self.pools[number - 1],
                slopes=np.zeros((1, size)),
                intercepts=np.array([floor]),
                feasibility=np.zeros(1, dtype=bool),
            )

    def _is_valued(self, number: int) -> bool:
        return number == len(self.pools) - 1 or not self.pools[number].feasibility.all()
