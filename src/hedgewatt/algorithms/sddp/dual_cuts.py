"""Cuts that take no solves.

Where a stage's shocks move only right-hand sides, its value is convex in the state and the shocks together. Every
solve then gives a plane below that value, for all outcomes. At any state, the highest plane for each outcome makes
a valid cut (Higle and Sen 1991; Chen and Powell 1999), at about the cost of one solve.
"""

from dataclasses import dataclass

import numpy as np

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.sddp.subproblems import StageSolutions
from hedgewatt.arrays import Floats
from hedgewatt.plans.sddp import Stage

_MOST_HEIGHTS, _MOST_PLANES = 150_000, 2000
"""Planes times outcomes, and planes."""


@dataclass(eq=False)
class Planes:
    """Plane k is intercepts[k] + slopes[k] @ (shocks, state). The latest to be made or used come last."""

    outcomes: Floats
    intercepts: Floats
    slopes: Floats

    @classmethod
    def of(cls, stage: Stage) -> "Planes | None":
        count, size = len(stage.outcomes), stage.row_slopes.shape[1]
        if len(stage.products.rows) or stage.cost_slopes.nnz or count < tuning.SDDP_DUAL_CUTS_FROM_OUTCOMES:
            return None
        return cls(stage.outcomes, np.empty(0), np.empty((0, size)))

    def add(self, states: Floats, shocks: Floats, replies: StageSolutions) -> None:
        solved, slopes = np.isfinite(replies.objectives), np.hstack([replies.shock_slopes, replies.slopes])
        intercepts = replies.objectives - (slopes * np.hstack([shocks, states])).sum(axis=1)
        most = min(max(_MOST_HEIGHTS // len(self.outcomes), 100), _MOST_PLANES)
        every = solved.sum() // (most // 2) + 1  # so that one large batch does not push out all the others
        self.intercepts = np.append(self.intercepts, intercepts[solved][::every])[-most:]
        self.slopes = np.vstack([self.slopes, slopes[solved][::every]])[-most:]

    def at(self, states: Floats) -> tuple[Floats, Floats]:
        """By state and outcome: the highest plane's value, and its slopes in the state."""
        moves, slopes = np.hsplit(self.slopes, [self.outcomes.shape[1]])
        heights, lifts = self.outcomes @ moves.T + self.intercepts, states @ slopes.T
        # Any plane is valid, so single precision will do to choose one. Its numbers are kept small by centring them.
        centre = lifts.mean(axis=0)
        rough = heights + centre
        rough = (rough - rough.max(axis=1, keepdims=True)).astype(np.float32)
        sums, offsets = np.empty_like(rough), (lifts - centre).astype(np.float32)
        best = np.array([np.add(rough, offset, out=sums).argmax(axis=1) for offset in offsets])
        values = heights[np.arange(len(heights)), best] + np.take_along_axis(lifts, best, axis=1)
        order = np.argsort(np.bincount(best.ravel(), minlength=len(slopes)) > 0, kind="stable")
        self.intercepts, self.slopes = self.intercepts[order], self.slopes[order]
        return values, slopes[best]
