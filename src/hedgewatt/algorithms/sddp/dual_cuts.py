"""Cuts from stored duals, which take no solves.

Where a stage's shocks w move only right-hand sides, its value Q is convex in the state x and the shocks together.
The duals of any solve k then give a plane below it, for all outcomes:

    Q(x, w) >= intercept[k] + slopes[k] @ (w, x)

At any state, the highest plane for each outcome makes a valid cut (Higle and Sen 1991; Chen and Powell 1999), at about
the cost of one solve.
"""

from dataclasses import dataclass

import numpy as np

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.sddp.subproblems import StageSolutions
from hedgewatt.arrays import Floats
from hedgewatt.plans.sddp import Stage

_FEWEST_PLANES, _MOST_PLANES = 100, 2000
_MOST_HEIGHTS = 150_000
"""Planes times outcomes. This sets how many planes a stage keeps, within those limits."""


@dataclass(eq=False)
class StoredDuals:
    """The planes of one stage. Those that were made or used most recently come last, and the first are dropped."""

    outcomes: Floats
    intercepts: Floats
    slopes: Floats

    @classmethod
    def of(cls, stage: Stage) -> "StoredDuals | None":
        """An empty store, or None if the stage has uncertain costs or coefficients, or only a few outcomes."""
        few_outcomes = len(stage.outcomes) < tuning.SDDP_DUAL_CUTS_FROM_OUTCOMES
        if few_outcomes or len(stage.products.rows) or stage.cost_slopes.nnz:
            return None
        return cls(stage.outcomes, np.empty(0), np.empty((0, stage.row_slopes.shape[1])))

    def add(self, states: Floats, shocks: Floats, solutions: StageSolutions) -> None:
        feasible = np.isfinite(solutions.objectives)
        slopes = np.hstack([solutions.shock_slopes, solutions.slopes])
        intercepts = solutions.objectives - (slopes * np.hstack([shocks, states])).sum(axis=1)
        capacity = min(max(_MOST_HEIGHTS // len(self.outcomes), _FEWEST_PLANES), _MOST_PLANES)
        step = feasible.sum() // (capacity // 2) + 1  # so that one large batch does not push out all the others
        self.intercepts = np.append(self.intercepts, intercepts[feasible][::step])[-capacity:]
        self.slopes = np.vstack([self.slopes, slopes[feasible][::step]])[-capacity:]

    def best_at(self, states: Floats) -> tuple[Floats, Floats]:
        """The value of the highest plane and its slopes in the state, by state and outcome."""
        shock_slopes, slopes = np.hsplit(self.slopes, [self.outcomes.shape[1]])
        by_outcome, by_state = self.outcomes @ shock_slopes.T + self.intercepts, states @ slopes.T
        # Any plane is valid, so single precision will do to choose one. Its numbers are kept small by centring them.
        centre = by_state.mean(axis=0)
        rough = by_outcome + centre
        rough = (rough - rough.max(axis=1, keepdims=True)).astype(np.float32)
        offsets = (by_state - centre).astype(np.float32)
        buffer = np.empty_like(rough)
        best = np.array([np.add(rough, offset, out=buffer).argmax(axis=1) for offset in offsets])
        values = by_outcome[np.arange(len(by_outcome)), best] + np.take_along_axis(by_state, best, axis=1)
        used_last = np.argsort(np.bincount(best.ravel(), minlength=len(slopes)) > 0, kind="stable")
        self.intercepts, self.slopes = self.intercepts[used_last], self.slopes[used_last]
        return values, slopes[best]
