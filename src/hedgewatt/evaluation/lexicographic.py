"""Lexicographic optimisation over the variants of a linear problem.

By complementary slackness, the optima are the feasible points that leave unmoved each column with a reduced cost and
each row with a dual, whichever optimal duals those are. So the next objective is minimised with these held.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, picking, stacked
from hedgewatt.evaluation.preferences import Preference
from hedgewatt.solvers.choice import SolverName, load_unchecked
from hedgewatt.solvers.protocol import Instance, Limits
from hedgewatt.solvers.variants import Variants

_TIE = 1e-9
"""A reduced cost counts as zero within this share of its terms."""

_ROUNDING = 1e-13
"""And so it does within this share of the largest terms of any column, whose rounding reaches every dual."""

_ROUNDS = 3


@dataclass(eq=False)
class _Faces:
    """By variant: an optimum, and the columns and rows that are the same in all the optima still in question."""

    variants: Variants
    values: Floats
    held_columns: Bools
    held_rows: Bools
    settled: Bools
    """Columns that follow from those that are held. Holding them too would only add rounding errors."""

    def narrow(self, which: Ints, costs: Floats, duals: Floats) -> Bools:
        """Keep to the optima of `costs`. Says for which variants that leaves a single point."""
        variants = self.variants.take(which)
        sizes = abs(variants.common.matrix)
        terms = np.abs(costs) + np.abs(duals) @ sizes
        noise = _TIE * terms + _ROUNDING * terms.max(axis=1, initial=0, keepdims=True)
        columns = np.abs(costs - variants.priced(duals)) > noise
        per_noise = np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)
        rows = np.abs(duals) * (per_noise @ sizes.T) > 1
        self.held_columns[which] |= columns
        self.held_rows[which] |= rows
        return np.asarray(columns.sum(axis=1) + rows.sum(axis=1) == costs.shape[1])  # all that is outside the basis

    def find_settled(self, which: Ints) -> None:
        """A row that cannot move holds the last of its columns that could. This spares many a solve."""
        common = self.variants.common
        pattern = abs(common.matrix).sign().astype(np.float32)
        fixed_rows = self.held_rows[which] | (common.row_lower == common.row_upper)
        fixed_rows[:, self.variants.entries[0]] = False  # a coefficient that varies may be zero
        held = self.held_columns[which] | (common.lower == common.upper)
        for _ in range(_ROUNDS):
            last = fixed_rows & ((~held).astype(np.float32) @ pattern.T == 1)
            if not last.any():
                break
            held |= last.astype(np.float32) @ pattern > 0
        self.settled[which] = held

    def can_gain(self, weights: Floats) -> Bools:
        """By variant: whether some column that is not held could move the way that its weight asks."""
        common = self.variants.common
        room = np.where(weights > 0, self.values > common.lower, self.values < common.upper)
        return np.asarray((room & (weights != 0) & ~self.held_columns & ~self.settled).any(axis=1))

    def minimise(
        self, which: Ints, weights: Floats, solver: SolverName, limits: Callable[[], Limits]
    ) -> tuple[Floats, Bools]:
        """Move these variants' values to the least of `weights`. Gives the duals, and which were solved."""
        variants, values = self.variants.take(which), self.values[which]
        common, shifts = variants.common, variants.all_shifts()
        columns, rows = np.arange(len(common.cost)), np.arange(len(common.row_lower))
        lower, upper = (np.where(self.held_columns[which], values, side) for side in (common.lower, common.upper))
        activity = variants.activity(values)
        row_lower = np.where(self.held_rows[which], activity, common.row_lower - shifts)
        row_upper = np.where(self.held_rows[which], activity, common.row_upper - shifts)
        varied = np.flatnonzero((weights != weights[0]).any(axis=0))

        instance: Instance = load_unchecked(replace(common, cost=weights[0], constant=0.0), solver)
        duals, solved = np.zeros_like(activity), np.zeros(len(which), dtype=bool)
        for at, variant in enumerate(which):
            instance.set_bounds(columns, lower[at], upper[at])
            instance.set_row_bounds(rows, row_lower[at], row_upper[at])
            instance.set_coefficients(*variants.entries, variants.coefficients[at])
            if len(varied):
                instance.set_costs(varied, weights[at, varied])
            if (found := instance.solve(limits())).status == "optimal":
                self.values[variant], duals[at] = found.values, found.duals
                solved[at] = True
        return duals, solved

    def with_sizes(self, columns: Ints) -> "_Faces":
        """With a last column for each of these, which two rows keep at or above its absolute value."""
        common, count = self.variants.common, len(columns)
        picks, own = picking(columns, len(common.cost)), sp.eye_array(count, format="csr")
        wider = replace(
            common,
            cost=np.pad(common.cost, (0, count)),
            lower=np.pad(common.lower, (0, count)),
            upper=np.pad(common.upper, (0, count), constant_values=np.inf),
            integer=np.pad(common.integer, (0, count)),
            matrix=stacked([[common.matrix, None], [picks, own], [-picks, own]]),
            row_lower=np.pad(common.row_lower, (0, 2 * count)),
            row_upper=np.pad(common.row_upper, (0, 2 * count), constant_values=np.inf),
        )
        return _Faces(
            replace(self.variants, common=wider),
            np.hstack([self.values, np.abs(self.values[:, columns])]),
            np.pad(self.held_columns, ((0, 0), (0, count))),
            np.pad(self.held_rows, ((0, 0), (0, 2 * count))),
            np.pad(self.settled, ((0, 0), (0, count))),
        )


def preferred(
    variants: Variants,
    values: Floats,
    duals: Floats,
    preferences: Sequence[Preference],
    solver: SolverName,
    limits: Callable[[], Limits],
) -> tuple[Floats, Bools]:
    """From an optimum of each variant and its duals, the optimum that is best by each preference in turn.

    Also the variants for which a preference had no least value, or the solver found none.
    """
    count, width = values.shape
    failed = np.zeros(count, dtype=bool)
    preferences = [preference for preference in preferences if preference.weights.any()]
    if not preferences or not count:
        return values, failed
    faces = _Faces(variants, values.copy(), *(np.zeros(each.shape, dtype=bool) for each in (values, duals, values)))
    if not any(preference.absolute.any() or faces.can_gain(preference.weights).any() for preference in preferences):
        return values, failed
    single = faces.narrow(np.arange(count), variants.all_costs(), duals)
    sized = np.flatnonzero(np.any([preference.absolute for preference in preferences], axis=0))
    if len(sized):
        faces = faces.with_sizes(sized)
    for preference in preferences:
        own = np.broadcast_to(preference.weights, (count, width))
        weights = np.hstack([own * ~preference.absolute, (own * preference.absolute)[:, sized]])
        if len(which := np.flatnonzero(faces.can_gain(weights) & ~single)):
            faces.find_settled(which)
        gaining = faces.can_gain(weights)
        faces.held_columns |= ~gaining[:, None] & (weights != 0) & ~faces.settled
        if len(which := np.flatnonzero(gaining & ~single & ~failed)):
            duals, solved = faces.minimise(which, weights[which], solver, limits)
            faces.narrow(which, weights[which], duals)
            failed[which] = ~solved
    return faces.values[:, :width], failed
