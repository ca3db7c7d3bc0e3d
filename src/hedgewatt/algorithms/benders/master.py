"""The master problem: today's decisions, with all that has been learnt of what they cost later."""

from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.benders.cuts import NO_OWNER, BendersCuts, joined
from hedgewatt.algorithms.benders.partition import Cells
from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.arrays import Bools, Floats, Hashes
from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits, Solution

PATIENCE = 3
"""A cut is dropped once it has been slack at this many solutions in a row. It grows, so that nothing cycles."""

SLOW = 30
"""After this many passes, cells begin to be split. Each split costs a new master, and cuts alone mostly suffice."""

SMALL = 20_000
"""With fewer coefficients than this in all the cuts, none is dropped."""


class BendersMaster:
    """Its relaxation stays loaded. Its rows are today's, then those of the cells and any envelope, then the cuts."""

    def __init__(self, stage: TwoStage, solver: SolverName) -> None:
        self._stage, self._solver, self._today = stage, solver, np.arange(len(stage.today))
        self.cells = [Cells.first(part, stage) for part in stage.parts]
        self.lower, self.upper = stage.first_stage.lower[self._today], stage.first_stage.upper[self._today]
        """Today's bounds, which a search may narrow."""
        self._cuts: list[BendersCuts] = []
        self._idle = np.empty(0, dtype=np.int64)
        self._protected = self._passes = 0
        self._rebuild()

    def problem(self) -> Problem:
        """With today's integers and their own bounds."""
        return self._base.with_rows(joined(self._cuts, len(self._base.cost)))

    def solve(self, limits: Limits, box: tuple[Floats, Floats] | None = None) -> Solution:
        """Inside a box there is always a solution to try, if any is feasible: an estimate without a cut is held
        at zero or more. The objective then says nothing, and is given as minus infinity."""
        lower, upper = (self.lower, self.upper) if box is None else np.clip(box, self.lower, self.upper)
        held = self._uncut[len(self._today) :] & (box is not None)
        bounds = np.append(lower, np.where(held, 0, -np.inf)), np.append(upper, np.full(len(held), np.inf))
        self._instance.set_bounds(np.arange(self._stage.width), *bounds)
        found = self._instance.solve(limits)
        return replace(found, objective=-np.inf) if held.any() and found.values is not None else found

    @property
    def _uncut(self) -> Bools:
        return ~np.isin(np.arange(self._stage.width), np.concatenate([[NO_OWNER], *(c.owners for c in self._cuts)]))

    def learn(self, batches: list[BendersCuts], values: Floats) -> int:
        """Add the cuts that these values break, and any for an estimate that has none."""
        uncut = np.append(self._uncut, False)  # the last stands for no owner
        return self.add([cuts.take(np.flatnonzero(cuts.broken(values) | uncut[cuts.owners])) for cuts in batches])

    def add(self, batches: list[BendersCuts]) -> int:
        batches = [cuts for cuts in batches if len(cuts) and not any(cuts is held for held in self._cuts)]
        if count := sum(map(len, batches)):
            self._instance.add_rows(joined(batches, len(self._base.cost)))
            self._cuts += batches
            self._idle = np.append(self._idle, np.zeros(count, dtype=np.int64))
        return count

    @property
    def cuts(self) -> list[BendersCuts]:
        return self._cuts

    def protect(self) -> None:
        """The present cuts prove what is known so far, and stay for good."""
        self._protected = len(self._idle)

    def prune(self, values: Floats) -> None:
        """Count the cuts that are slack at these values, and drop those that have long been."""
        self._passes += 1
        slack = [-cuts.excess(values) > 1e-6 + 1e-9 * np.abs(cuts.lower) for cuts in self._cuts]
        self._idle = (self._idle + 1) * np.concatenate([np.empty(0, dtype=bool), *slack])
        self._idle[: self._protected] = 0
        dropped = self._idle >= PATIENCE + self._passes // 25
        if not dropped.any() or sum(cuts.matrix.nnz for cuts in self._cuts) < SMALL:
            return
        self._instance.delete_rows(len(self._base.row_lower) + np.flatnonzero(dropped))
        kept = np.split(~dropped, np.cumsum([len(cuts) for cuts in self._cuts])[:-1])
        self._cuts = [cuts.take(np.flatnonzero(own)) for cuts, own in zip(self._cuts, kept, strict=True) if own.any()]
        self._idle = self._idle[~dropped]

    @property
    def splitting(self) -> bool:
        return self._passes >= SLOW and any(cells.splitting for cells in self.cells)

    def split(self, marks: list[Hashes | None]) -> bool:
        """Refine the cells by their cases' duals, and say whether any changed."""
        before = self.cells
        self.cells = [
            cells.split(own) if cells.splitting and own is not None else cells
            for cells, own in zip(before, marks, strict=True)
        ]
        if changed := any(old.count != new.count for old, new in zip(before, self.cells, strict=True)):
            self._rebuild()
        else:
            self.cells = [replace(old, splitting=new.splitting) for old, new in zip(before, self.cells, strict=True)]
        return changed

    def lean(self, weights: Floats) -> None:
        """Take the cells' means under these weights. Each case must have estimates of its own."""
        self.cells = [
            replace(cells, weights=np.bincount(cells.part.which, weights).clip(1e-200)) for cells in self.cells
        ]
        self._rebuild()

    def duals(self, duals: Floats) -> tuple[Floats, list[Floats]]:
        """From its own duals to those of the extensive form: of today's rows, and by part for each case and row."""
        stage = self._stage
        heights = [len(stage.rows), *(cells.height for cells in self.cells)]
        ends = np.cumsum([*heights, len(self._base.row_lower) - sum(heights), *map(len, self._cuts)])
        own, *others = np.split(duals, ends[:-1])
        traced = np.zeros(stage.offsets[-1])
        for cuts, factors in zip(self._cuts, others[len(self.cells) + 1 :], strict=True):
            traced += factors @ cuts.traces
        by_part = zip(self.cells, others, np.split(traced, stage.offsets[1:-1]), strict=False)
        return own, [cells.spread(kept) + cut.reshape(len(cells.of_cases), -1) for cells, kept, cut in by_part]

    def _rebuild(self) -> None:
        self._base = self._stage.first_stage
        for cells in self.cells:
            self._base = cells.added_to(self._base)
        self._base = self._stage.enveloped(self._base)
        self._instance = load(self.problem().relaxed(), self._solver, scale="never")
