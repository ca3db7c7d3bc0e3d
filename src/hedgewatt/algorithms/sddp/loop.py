"""The main loop of stochastic dual dynamic programming (Pereira and Pinto 1991), and its stopping rules.

With stagewise independent noise w, the cost-to-go of the state x that stage t hands on satisfies

    Q[t](x, w) = min { cost[t](x') + V[t](x') : x' is feasible given x and w }
    V[t](x)    = E[ Q[t+1](x, w) ],  or a risk measure in place of E

Each V[t] is convex, and is approximated from below by cuts. An iteration has these steps:

    lower bound:    solve the first stage with its cuts
    stopping rule:  now and then, compare that bound with the cost of the policy that the cuts define
    forward pass:   follow the policy along sampled paths, which gives trial states
    backward pass:  from the last stage to the first, add a cut at the trial states
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate
from operator import mul

import numpy as np

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.sddp.passes import FirstStageSolution, Trainer
from hedgewatt.algorithms.sddp.upper_bound import Paths, PendingCuts, UpperBound, evaluate_tree, simulate_policy
from hedgewatt.plans.sddp import CutPool
from hedgewatt.solvers.protocol import Limits, Stop, relative_gap

LEAST_GAP = 1e-9

_STALL_ITERATIONS = 20
_STALL_RISE = 1e-4
"""The bound has stalled when it rises by less than this share, and less than the gap, in that many iterations."""

_SIMULATION_SOLVES = 50_000
_FEWEST_PATHS, _MOST_PATHS = 32, 500
"""A simulation that accepts a policy has as many paths as those solves allow, within these limits."""

_BATCHES = 5
_LEAST_BATCH = 8
"""A simulation runs in batches of paths, so that it can reject a policy early."""


@dataclass(eq=False)
class SddpLoop:
    """`first_stage`, `pools`, `upper_bound` and `paths` describe one and the same policy, whenever it is stopped."""

    trainer: Trainer
    risk_neutral: bool
    """Whether the objective is the expected cost. Sampled paths say nothing of a nested risk."""
    gap: float
    """The relative gap at which to stop."""
    first_stage: FirstStageSolution = field(init=False)
    """It is there once `lower_bound` is finite."""
    pools: list[CutPool] = field(default_factory=list)
    upper_bound: UpperBound | None = None
    paths: Paths | None = None
    """All paths of the tree, if the policy was evaluated on them."""
    lower_bound: float = -math.inf
    _history: list[float] = field(default_factory=list)
    """The lower bounds of the iterations in which a stall is looked for."""
    _next_test: float = 0
    """The count of solves at which the stopping rule is next due."""
    _stalled_before: bool = False

    def __post_init__(self) -> None:
        chain = self.trainer.chain
        nodes_by_stage = list(accumulate((len(stage.outcomes) for stage in chain.stages), mul))
        numbers = nodes_by_stage[-1] * (len(chain.column_units) + len(chain.row_units))
        self._nodes = sum(nodes_by_stage)
        self._small = self._nodes <= tuning.SDDP_MOST_NODES and numbers <= tuning.SDDP_MOST_NUMBERS
        """Whether every node of the scenario tree can be solved now and then."""

    def run(self, limits: Limits, iterations: int | None, report: Callable[["SddpLoop"], None]) -> Stop:
        """Train until a stopping rule holds, and say which."""
        trainer = self.trainer
        last = trainer.iterations + (iterations or math.inf)
        self._next_test = self._nodes / 2 if self._small else _FEWEST_PATHS * self._path_solves(quick=False)
        while True:
            self._update_lower_bound(limits)
            self._history.append(self.lower_bound)
            report(self)
            if trainer.iterations >= last:
                return Stop.ITERATION_LIMIT
            if reason := self._stopping_rule(limits):
                return reason
            trajectories = trainer.forward_pass(self.first_stage, limits)
            trainer.backward_pass(trajectories, limits)

    def evaluate_final_policy(self, limits: Limits) -> None:
        """Find the upper bound of a training that was stopped from outside, as well as the time allows."""
        if self._small:
            self.upper_bound, self.paths, _ = evaluate_tree(self.trainer, self.first_stage, limits)
            return
        estimates = np.empty(0)
        while self.risk_neutral and len(estimates) < self._paths_needed(quick=True):
            count = max(len(estimates) // 2, 2 * _LEAST_BATCH)
            batch, _ = simulate_policy(self.trainer, self.first_stage, count, limits, quick=True)
            estimates = np.append(estimates, batch)
            self.upper_bound = UpperBound.of(estimates)

    def _update_lower_bound(self, limits: Limits) -> None:
        solution = self.trainer.solve_first_stage(limits)
        # One statement, so that Ctrl-C does not pair a first stage with the cuts or the cost of another policy.
        self.first_stage, self.pools, self.upper_bound, self.paths = solution, list(self.trainer.pools), None, None
        self.lower_bound = max(self.lower_bound, solution.bound)

    def _stopping_rule(self, limits: Limits) -> Stop | None:
        """Test the policy, if that is due or the bound has stalled. The solves of a failed test become cuts."""
        earlier = self._history[-_STALL_ITERATIONS - 1] if len(self._history) > _STALL_ITERATIONS else -math.inf
        stalled = relative_gap(self.lower_bound, earlier) <= min(self.gap, _STALL_RISE)
        due = self.trainer.solves >= self._next_test and (self._small or self.risk_neutral)
        if not (stalled or due) or self.first_stage.bound == -math.inf:
            return None

        reason, pending = self._exact_test(limits) if self._small else self._statistical_test(stalled, limits)
        if reason is Stop.BOUND_STALLED and self.risk_neutral and not self._stalled_before:
            # A first stall is given more iterations, since the simulation may have found the missing cuts.
            self._stalled_before = True
            self._history = self._history[-_STALL_ITERATIONS // 2 :]
        elif reason:
            return reason

        for number, states, solutions in pending:
            self.trainer.add_cuts(number, states, solutions)
        unchanged = all(old is new for old, new in zip(self.pools, self.trainer.pools, strict=True))
        if unchanged and (self._small or stalled):
            return Stop.BOUND_STALLED  # only rounding is left
        self._update_lower_bound(limits)
        return None

    def _exact_test(self, limits: Limits) -> tuple[Stop | None, PendingCuts]:
        """Compare the lower bound with the policy's value on the whole tree."""
        self.upper_bound, self.paths, pending = evaluate_tree(self.trainer, self.first_stage, limits)
        self._next_test = self.trainer.solves + self._nodes / 2
        return Stop.GAP if relative_gap(self.upper_bound.value, self.lower_bound) <= self.gap else None, pending

    def _statistical_test(self, stalled: bool, limits: Limits) -> tuple[Stop | None, PendingCuts]:
        """Compare the lower bound with a confidence limit of the policy's expected cost.

        It rejects as soon as the estimate itself misses the gap, and accepts only after enough paths. After a stall
        it solves every outcome along its paths.
        """
        trainer = self.trainer
        solves_before = trainer.solves
        needed = self._paths_needed(quick=not stalled)
        estimates, pending = np.empty(0), PendingCuts()
        while True:
            count = max(needed // _BATCHES, _LEAST_BATCH)
            batch, cuts = simulate_policy(trainer, self.first_stage, count, limits, quick=not stalled)
            pending += cuts
            estimates = np.append(estimates, batch)
            estimate = UpperBound.of(estimates)
            if np.isinf(estimate.value):
                return None, pending
            self.upper_bound = estimate if self.risk_neutral else None
            enough = len(estimates) >= needed
            if enough and self._gap_to(estimate.confidence_limit(self.lower_bound)) <= self.gap:
                return Stop.STATISTICAL_GAP, pending
            rejected = enough or self._gap_to(estimate.value) > self.gap
            if rejected and (not stalled or len(estimates) >= _FEWEST_PATHS):
                self._next_test = trainer.solves + max(4 * (trainer.solves - solves_before), trainer.solves / 8)
                return Stop.BOUND_STALLED if stalled else None, pending

    def _gap_to(self, expected_cost: float) -> float:
        return relative_gap(expected_cost, self.lower_bound) if self.risk_neutral else math.inf

    def _path_solves(self, quick: bool) -> int:
        """What one simulated path costs, in solves."""
        stages = zip(self.trainer.chain.stages, self.trainer.stored_duals, strict=True)
        return sum(2 if quick and stored is not None else 1 + len(stage.outcomes) for stage, stored in stages)

    def _paths_needed(self, quick: bool) -> int:
        return int(np.clip(_SIMULATION_SOLVES // self._path_solves(quick), _FEWEST_PATHS, _MOST_PATHS))
