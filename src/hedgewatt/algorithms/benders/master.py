"""The Benders master problem: the first stage, with the cuts and aggregates that bound the cost of the recourse."""

from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.benders.cuts import NO_ESTIMATE, BendersCuts, as_rows
from hedgewatt.algorithms.benders.partition import Partition
from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.arrays import Bools, Floats, Hashes
from hedgewatt.solvers.choice import SolverName, load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits, Solution

_MOST_IDLE_PASSES = 3
"""A cut is dropped once it has been slack at this many solutions in a row. The limit grows, so that nothing cycles."""

REFINE_FROM_PASS = 30
"""From this pass on, partitions are refined. Each refinement costs a new master, and cuts alone mostly suffice."""

PRUNE_FROM_COEFFICIENTS = 20_000
"""With fewer coefficients than this in all the cuts, none is dropped."""


class BendersMaster:
    """The master, whose relaxation stays loaded in a solver.

    Its rows are those of the first stage, then those of the partitions and of any envelope, then the cuts. `lower` and
    `upper` are the present bounds of the first-stage variables.
    """

    def __init__(self, two_stage: TwoStage, solver: SolverName) -> None:
        self._two_stage = two_stage
        self._solver = solver
        self._partitions = [Partition.coarsest(part, two_stage) for part in two_stage.parts]
        self.cuts: list[BendersCuts] = []
        self._idle_passes = np.empty(0, dtype=np.int64)
        self._protected = self._passes = 0
        self.fix_integers(None)
        self._rebuild()

    def problem(self) -> Problem:
        """The master with its integers, and with the first-stage variables' own bounds."""
        return self._base.with_rows(as_rows(self.cuts, len(self._base.cost)))

    def fix_integers(self, x: Floats | None) -> None:
        """Fix the integer variables of the relaxation at their values in x, or free them with None."""
        problem = self._two_stage.initial_master
        if x is not None:
            problem = problem.with_integers_at(self._two_stage.padded(x))
        self.lower = problem.lower[: self._two_stage.first_size]
        self.upper = problem.upper[: self._two_stage.first_size]

    def solve(self, limits: Limits, box: tuple[Floats, Floats] | None = None) -> Solution:
        """Solve the relaxation, within the box of a trust region if one is given.

        Inside a box there is always a solution to try, if any is feasible: an estimate without a cut is held at zero
        or more. The objective then says nothing, and is given as minus infinity.
        """
        lower, upper = (self.lower, self.upper) if box is None else np.clip(box, self.lower, self.upper)
        held = self._uncut[self._two_stage.first_size :] & (box is not None)
        lower = np.append(lower, np.where(held, 0, -np.inf))
        upper = np.append(upper, np.full(len(held), np.inf))
        self._instance.set_bounds(np.arange(self._two_stage.width), lower, upper)
        solution = self._instance.solve(limits)
        return replace(solution, objective=-np.inf) if held.any() and solution.values is not None else solution

    @property
    def _uncut(self) -> Bools:
        """For each column, whether no optimality cut bounds it."""
        bounded = np.concatenate([[NO_ESTIMATE], *(cuts.estimates for cuts in self.cuts)])
        return ~np.isin(np.arange(self._two_stage.width), bounded)

    def add_violated_cuts(self, batches: list[BendersCuts], values: Floats) -> int:
        """Add the cuts that these values violate, and any for an estimate that has none. Return how many."""
        uncut = np.append(self._uncut, False)  # the last stands for NO_ESTIMATE
        return self.add_cuts([cuts.where(cuts.violated(values) | uncut[cuts.estimates]) for cuts in batches])

    def add_cuts(self, batches: list[BendersCuts]) -> int:
        """Add the batches that the master does not hold yet, and return how many cuts they have."""
        batches = [cuts for cuts in batches if len(cuts) and not any(cuts is held for held in self.cuts)]
        if count := sum(map(len, batches)):
            self._instance.add_rows(as_rows(batches, len(self._base.cost)))
            self.cuts += batches
            self._idle_passes = np.append(self._idle_passes, np.zeros(count, dtype=np.int64))
        return count

    def protect_cuts(self) -> None:
        """Keep the present cuts for good, since they prove what is known so far."""
        self._protected = len(self._idle_passes)

    def prune_cuts(self, values: Floats) -> None:
        """Count the cuts that are slack at these values, and drop those that have long been."""
        self._passes += 1
        slack = [-cuts.violations(values) > 1e-6 + 1e-9 * np.abs(cuts.lower) for cuts in self.cuts]
        self._idle_passes = np.where(np.concatenate([np.empty(0, dtype=bool), *slack]), self._idle_passes + 1, 0)
        self._idle_passes[: self._protected] = 0
        dropped = self._idle_passes >= _MOST_IDLE_PASSES + self._passes // 25
        if not dropped.any() or sum(cuts.matrix.nnz for cuts in self.cuts) < PRUNE_FROM_COEFFICIENTS:
            return
        self._instance.delete_rows(len(self._base.row_lower) + np.flatnonzero(dropped))
        by_batch = np.split(~dropped, np.cumsum([len(cuts) for cuts in self.cuts])[:-1])
        self.cuts = [cuts.where(kept) for cuts, kept in zip(self.cuts, by_batch, strict=True) if kept.any()]
        self._idle_passes = self._idle_passes[~dropped]

    @property
    def refining(self) -> bool:
        """Whether the next pass should return the hashes of its duals."""
        return self._passes >= REFINE_FROM_PASS and any(partition.refinable for partition in self._partitions)

    def refine_partitions(self, dual_hashes: list[Hashes | None]) -> bool:
        """Split the cells of each partition by their cases' duals, and say whether the master changed."""
        pairs = [
            (old, old.refined(hashes) if old.refinable and hashes is not None else old)
            for old, hashes in zip(self._partitions, dual_hashes, strict=True)
        ]
        if all(old.count == new.count for old, new in pairs):
            self._partitions = [replace(old, refinable=new.refinable) for old, new in pairs]
            return False
        self._partitions = [new for _, new in pairs]
        self._rebuild()
        return True

    def reweight_partitions(self, weights: Floats) -> None:
        """Take the cells' means under these weights of the scenarios. Each case must have estimates of its own."""
        self._partitions = [
            replace(partition, weights=np.bincount(partition.part.case_of, weights).clip(1e-200))
            for partition in self._partitions
        ]
        self._rebuild()

    def extensive_duals(self, duals: Floats) -> tuple[Floats, list[Floats]]:
        """Map the master's duals to the extensive form's: of the first stage, and of each part by case and row."""
        offsets = self._two_stage.multiplier_offsets
        heights = [len(self._two_stage.first_rows), *(partition.height for partition in self._partitions)]
        first_stage, *of_partitions, _ = np.split(duals, np.cumsum(heights))
        of_cuts = np.split(duals, np.cumsum([len(self._base.row_lower), *map(len, self.cuts)]))[1:-1]
        through_cuts = np.zeros(offsets[-1])
        for cuts, cut_duals in zip(self.cuts, of_cuts, strict=True):
            through_cuts += cut_duals @ cuts.multipliers
        by_part = zip(self._partitions, of_partitions, np.split(through_cuts, offsets[1:-1]), strict=False)
        return first_stage, [
            partition.duals_by_case(direct) + indirect.reshape(len(partition.cell_of), -1)
            for partition, direct, indirect in by_part
        ]

    def _rebuild(self) -> None:
        self._base = self._two_stage.initial_master
        for partition in self._partitions:
            self._base = partition.added_to(self._base)
        self._base = self._two_stage.with_envelope(self._base)
        self._instance = load(self.problem().relaxed(), self._solver, scale="never")
