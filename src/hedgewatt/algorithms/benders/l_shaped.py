"""The L-shaped method (Van Slyke and Wets 1969), on the master's relaxation within its present bounds.

    problem:           min  c x + sum_s p_s Q_s(x),   where   Q_s(x) = min { q_s y : W_s y >= h_s - T_s x }
    master:            min  c x + sum_s p_s theta_s   subject to the cuts so far
    optimality cut:    theta_s >= Q_s(x_k) + g (x - x_k),   for a subgradient g of Q_s at x_k
    feasibility cut:   0 >= V_s(x_k) + g (x - x_k),         likewise for the least violation V_s of the recourse

The code calls each theta an estimate. Left alone, the master's solutions leap from one extreme to another. From a good
start they are held in a trust region around the best point (Linderoth and Wright 2003). Otherwise each is drawn part
of the way back to that point, which gives a bound at every pass (in-out; Ben-Ameur and Neto 2007).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hedgewatt.algorithms.benders.master import BendersMaster
from hedgewatt.algorithms.benders.oracle import Oracle
from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.arrays import Floats
from hedgewatt.solvers.protocol import Limits, Solution, relative_gap

_FIRST_RADIUS = 0.03
"""The trust region's radius at the start, as a share of each decision's size plus the mean size."""

_WIDEST = 1e8
"""A trust region that has to grow beyond this is taken as a sign that the problem is unbounded."""

_MOST_SHRINKAGE = 1.5
"""The most that it shrinks at once. The first steps fail for want of cuts, and a small region is slow to regrow."""

_MOST_REWEIGHTINGS = 30

_NOISE = 1e-6
"""A gap that no cut can close counts as closed up to this share of the objective, like a solver's tolerance."""


def gap_is_noise(objective: float, bound: float) -> bool:
    return objective - bound <= _NOISE * max(abs(objective), 1) and math.isfinite(objective)


@dataclass(eq=False)
class TrustRegion:
    """The box |x - centre| <= radius * scales. With an infinite radius it is not in use."""

    centre: Floats
    scales: Floats
    radius: float = math.inf
    null_steps: int = 0
    """The steps that raised the cost, since the region last moved or shrank."""

    @property
    def active(self) -> bool:
        return math.isfinite(self.radius)

    @property
    def box(self) -> tuple[Floats, Floats]:
        return self.centre - self.radius * self.scales, self.centre + self.radius * self.scales

    def move_to(self, x: Floats) -> None:
        sizes = np.abs(x)
        self.centre = x
        self.scales = sizes + (sizes[sizes > 0].mean() if sizes.any() else 1)
        self.null_steps = 0

    def on_boundary(self, x: Floats) -> bool:
        return self._distance(x) > 0.999 * self.radius

    def expand(self, factor: float) -> None:
        self.radius = self.radius * factor if self.active else _FIRST_RADIUS
        if (self.radius * self.scales).max(initial=self.radius) > _WIDEST:
            raise SolveError("the master", Solution("unbounded"))

    def resize(self, x: Floats, decrease: float, predicted: float) -> None:
        """Compare the decrease in cost at x with the master's prediction, and expand or shrink by how well it did."""
        if decrease > predicted / 2 and self.on_boundary(x):
            self.expand(2)
        elif decrease < 0 < predicted:
            self.null_steps += 1
            ratio = -decrease / predicted
            if ratio > (1 if self.null_steps >= 3 else 3):
                self.radius = max(self._distance(x), self.radius / 10) / min(ratio, _MOST_SHRINKAGE)
                self.null_steps = 0

    def _distance(self, x: Floats) -> float:
        lower, upper = self.box
        return float((np.abs(x - (lower + upper) / 2) / self.scales).max(initial=0))


@dataclass(eq=False)
class LShapedLoop:
    """The loop and its state: the best `point` so far, its `objective`, and a `bound`, infinite if no x is feasible."""

    two_stage: TwoStage
    master: BendersMaster
    oracle: Oracle
    limits: Limits
    report: Callable[["LShapedLoop"], bool]
    """Called before each pass and at the end. It returns whether to stop."""
    point: Floats | None = None
    objective: float = math.inf
    bound: float = -math.inf
    _in_out_step: float = 0.5
    """The share of the way from the best point to the master's solution at which the scenarios are solved."""
    _previous_values: Floats | None = None
    _previous_was_in_out: bool = True

    def __post_init__(self) -> None:
        self._region = TrustRegion(np.clip(0, self.master.lower, self.master.upper), np.ones(len(self.master.lower)))

    def start_at(self, x: Floats, trust_region: bool) -> None:
        """Make the first pass at x."""
        x = np.clip(x, self.master.lower, self.master.upper)
        result = self.oracle.evaluate_relaxed(x, self.limits, self.master.refining)
        self.master.add_cuts(result.cuts)
        self.master.refine_partitions(result.dual_hashes)
        self.move_to(x, result.objective)
        self._region.radius = _FIRST_RADIUS if trust_region else math.inf

    def move_to(self, x: Floats, objective: float) -> None:
        self.point, self.objective = x, objective
        self._region.move_to(x)

    def converge(self, gap: float, cutoff: float = math.inf) -> None:
        """Go on until the gap is closed, the bound reaches `cutoff`, or `report` says that it is enough."""
        while not self.report(self):
            # 1. Solve the master, within the trust region if one is in use.
            solution = self._next_solution(gap, cutoff)
            if solution is None or solution.values is None:
                break
            values = solution.values[: self.two_stage.width]
            x = values[: self.two_stage.first_size]
            repeated = self._previous_values is not None and np.array_equal(values, self._previous_values)
            in_out = math.isfinite(self.objective) and not self._region.active and not repeated
            if in_out:
                x = self._region.centre + self._in_out_step * (x - self._region.centre)

            # 2. Solve the subproblems at x, and add the feasibility and optimality cuts that the master violates.
            result = self.oracle.evaluate_relaxed(x, self.limits, self.master.refining)
            self.master.prune_cuts(values)
            added = self.master.add_violated_cuts(result.cuts, values)
            refined = self.master.refine_partitions(result.dual_hashes)

            # 3. Take a serious step to x if it is better, and a null step if not.
            improved = self._step(x, result.objective, solution.objective)

            # 4. The loop has stalled if the cuts made at the master's own solution did not move it.
            stalled = repeated and not self._previous_was_in_out and not improved
            self._previous_values, self._previous_was_in_out = values, in_out
            if self._region.active and not improved and (stalled or not (added or refined)):
                self._region.radius = math.inf  # the trust region has no more to give
                self._previous_values = None
            elif stalled:
                if not gap_is_noise(self.objective, self.bound):
                    raise SolveError("the master", "its cuts have stopped having effect")
                break
        self.report(self)

    def _step(self, x: Floats, objective: float, master_objective: float) -> bool:
        """Adapt the trust region and the in-out step, move to x if it is better, and say whether it was."""
        decrease = self.objective - objective
        if self._region.active and math.isfinite(decrease):
            self._region.resize(x, decrease, self.objective - master_objective)
        if objective < self.objective:
            self._in_out_step = min(1.2 * self._in_out_step, 1)
            self.move_to(x, objective)
            return True
        self._in_out_step = max(0.8 * self._in_out_step, 0.1)
        return False

    def _next_solution(self, gap: float, cutoff: float) -> Solution | None:
        """The master's next solution, or None once the bound is good enough.

        Only a solve without the trust region gives a bound. It is spared while the region holds back a large decrease.
        """
        region = self._region
        while True:
            inside = self._solve_master(region.box) if region.active else Solution("no-plan")
            predicted = relative_gap(self.objective, inside.objective)
            held_back = inside.values is not None and region.on_boundary(inside.values[: self.two_stage.first_size])
            if held_back and predicted > gap:
                return inside
            free = self._solve_master(None)
            if free.status != "unbounded":
                self.bound = max(self.bound, free.objective)
                if self.bound >= cutoff or relative_gap(self.objective, self.bound) <= gap:
                    return None
                if not region.active:
                    return free
            # Even a trifle is worth a step. Expanding the region for more would lead far out where the model is flat.
            if inside.values is not None and predicted > gap / 1000:
                return inside
            region.expand(4)

    def _solve_master(self, box: tuple[Floats, Floats] | None) -> Solution:
        """Solve the master. Under risk, add cuts for the weights that its estimates call for, which needs no pass."""
        two_stage = self.two_stage
        needs_risk_cuts = two_stage.weigh is not None and two_stage.envelope is None and not two_stage.single_cut
        for rounds_left in reversed(range(_MOST_REWEIGHTINGS)):
            solution = self.master.solve(self.limits, box)
            if solution.status not in ("optimal", "infeasible", "unbounded"):
                raise SolveError("the master", solution)
            if solution.values is None or not needs_risk_cuts or not rounds_left:
                break
            cut = self.oracle.risk_cut(solution.values)
            negligible = 0.05 * (self.objective - solution.objective)
            if not cut.violated(solution.values)[0] or cut.violations(solution.values)[0] < negligible:
                break
            self.master.add_cuts([cut])
        return solution
