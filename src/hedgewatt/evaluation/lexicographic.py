"""Lexicographic optimisation over the variants of a linear program.

    F_0 = argmin {c'x : x feasible},    F_k = argmin {w_k'x : x in F_(k-1)}   for each preference w_k in turn

By complementary slackness, an optimal face F_k is made of the feasible points that leave unmoved each variable with a
nonzero reduced cost and each constraint with a nonzero dual, whichever optimal duals those are. So the next objective
is minimised with these fixed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, selection_matrix, stacked
from hedgewatt.evaluation.preferences import Preference
from hedgewatt.evaluation.solver import RecourseSolver
from hedgewatt.solvers.choice import load_unchecked
from hedgewatt.solvers.variants import ProblemBatch

_TOLERANCE = 1e-9
"""A reduced cost counts as zero within this share of its terms."""

_ROUNDOFF = 1e-13
"""It also does within this share of the largest terms of any column, whose rounding error reaches every dual."""

_PROPAGATION_ROUNDS = 3


@dataclass(eq=False)
class _OptimalFaces:
    """For each variant, an optimum, and the columns and rows that are fixed throughout its current optimal face."""

    variants: ProblemBatch
    values: Floats
    fixed_columns: Bools
    fixed_rows: Bools
    implied: Bools
    """Columns whose values follow from the fixed ones. Fixing them too would only add rounding errors."""

    def restrict(self, which: Ints, costs: Floats, duals: Floats) -> Bools:
        """Restrict these variants to the optima of `costs`. Return for which of them that leaves a single point."""
        variants = self.variants.take(which)
        abs_matrix = abs(variants.common.matrix)
        terms = np.abs(costs) + np.abs(duals) @ abs_matrix
        noise = _TOLERANCE * terms + _ROUNDOFF * terms.max(axis=1, initial=0, keepdims=True)
        columns = np.abs(costs - variants.dual_activity(duals)) > noise
        per_noise = np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)
        rows = np.abs(duals) * (per_noise @ abs_matrix.T) > 1
        self.fixed_columns[which] |= columns
        self.fixed_rows[which] |= rows
        return np.asarray(columns.sum(axis=1) + rows.sum(axis=1) == costs.shape[1])  # everything nonbasic is fixed

    def propagate(self, which: Ints) -> None:
        """Find the implied columns: a fixed row determines its last column that is not. This spares many solves."""
        common = self.variants.common
        pattern = abs(common.matrix).sign().astype(np.float32)
        fixed_rows = self.fixed_rows[which] | (common.row_lower == common.row_upper)
        fixed_rows[:, self.variants.entries[0]] = False  # a coefficient that varies may be zero
        implied = self.fixed_columns[which] | (common.lower == common.upper)
        for _ in range(_PROPAGATION_ROUNDS):
            singletons = fixed_rows & ((~implied).astype(np.float32) @ pattern.T == 1)
            if not singletons.any():
                break
            implied |= singletons.astype(np.float32) @ pattern > 0
        self.implied[which] = implied

    def can_improve(self, weights: Floats) -> Bools:
        """For each variant, whether some column that is not fixed has room to move the way that its weight asks."""
        room = np.where(weights > 0, self.values > self.variants.common.lower, self.values < self.variants.common.upper)
        return np.asarray((room & (weights != 0) & ~self.fixed_columns & ~self.implied).any(axis=1))

    def minimise(self, which: Ints, weights: Floats, solver: RecourseSolver) -> tuple[Floats, Bools]:
        """Minimise `weights` over the faces of these variants, in place. Return the duals, and which were solved."""
        variants, values = self.variants.take(which), self.values[which]
        common = variants.common
        columns, rows = np.arange(len(common.cost)), np.arange(len(common.row_lower))
        lower, upper = (np.where(self.fixed_columns[which], values, side) for side in (common.lower, common.upper))
        activity = variants.activity(values)
        shifts = variants.all_shifts()
        row_lower = np.where(self.fixed_rows[which], activity, common.row_lower - shifts)
        row_upper = np.where(self.fixed_rows[which], activity, common.row_upper - shifts)
        varied = np.flatnonzero((weights != weights[0]).any(axis=0))

        instance = load_unchecked(replace(common, cost=weights[0], constant=0.0), solver.name)
        duals = np.zeros_like(activity)
        solved = np.zeros(len(which), dtype=bool)
        for at, variant in enumerate(which):
            instance.set_bounds(columns, lower[at], upper[at])
            instance.set_row_bounds(rows, row_lower[at], row_upper[at])
            instance.set_coefficients(*variants.entries, variants.coefficients[at])
            if len(varied):
                instance.set_costs(varied, weights[at, varied])
            if (solution := instance.solve(solver.limits())).status == "optimal":
                self.values[variant], duals[at] = solution.values, solution.duals
                solved[at] = True
        return duals, solved

    def with_absolute_values(self, columns: Ints) -> "_OptimalFaces":
        """Append a column t for each of these columns x, with the two rows t >= x and t >= -x."""
        common = self.variants.common
        count = len(columns)
        selection, identity = selection_matrix(columns, len(common.cost)), sp.eye_array(count, format="csr")
        wider = replace(
            common,
            cost=np.pad(common.cost, (0, count)),
            lower=np.pad(common.lower, (0, count)),
            upper=np.pad(common.upper, (0, count), constant_values=np.inf),
            integer=np.pad(common.integer, (0, count)),
            matrix=stacked([[common.matrix, None], [selection, identity], [-selection, identity]]),
            row_lower=np.pad(common.row_lower, (0, 2 * count)),
            row_upper=np.pad(common.row_upper, (0, 2 * count), constant_values=np.inf),
        )
        return _OptimalFaces(
            replace(self.variants, common=wider),
            np.hstack([self.values, np.abs(self.values[:, columns])]),
            np.pad(self.fixed_columns, ((0, 0), (0, count))),
            np.pad(self.fixed_rows, ((0, 0), (0, 2 * count))),
            np.pad(self.implied, ((0, 0), (0, count))),
        )


def lexicographic_optimum(
    variants: ProblemBatch, values: Floats, duals: Floats, preferences: Sequence[Preference], solver: RecourseSolver
) -> tuple[Floats, Bools]:
    """From an optimum of each variant and its duals, find the optimum that is best by each preference in turn.

    Also return the variants that failed: a preference was unbounded, or the solver found no minimum.
    """
    count, width = values.shape
    failed = np.zeros(count, dtype=bool)
    preferences = [preference for preference in preferences if preference.weights.any()]
    if not preferences or not count:
        return values, failed
    faces = _OptimalFaces(variants, values.copy(), *(np.zeros(like.shape, bool) for like in (values, duals, values)))
    if not any(preference.absolute.any() or faces.can_improve(preference.weights).any() for preference in preferences):
        return values, failed
    unique = faces.restrict(np.arange(count), variants.all_costs(), duals)
    absolute = np.flatnonzero(np.any([preference.absolute for preference in preferences], axis=0))
    if len(absolute):
        faces = faces.with_absolute_values(absolute)
    for preference in preferences:
        by_variant = np.broadcast_to(preference.weights, (count, width))
        weights = np.hstack([by_variant * ~preference.absolute, (by_variant * preference.absolute)[:, absolute]])
        if len(which := np.flatnonzero(faces.can_improve(weights) & ~unique)):
            faces.propagate(which)
        improvable = faces.can_improve(weights)
        faces.fixed_columns |= ~improvable[:, None] & (weights != 0) & ~faces.implied
        if len(which := np.flatnonzero(improvable & ~unique & ~failed)):
            duals, solved = faces.minimise(which, weights[which], solver)
            faces.restrict(which, weights[which], duals)
            failed[which] = ~solved
    return faces.values[:, :width], failed
