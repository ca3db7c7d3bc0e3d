"""One answer for each variant of a problem, which depends on that variant alone.

Where no choice satisfies every row, the first of some `layers` of rows that will do is broken: as little as possible
in total, and at the least cost among those choices. Preferences settle the ties that are left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Bools, Floats
from hedgewatt.evaluation.lexicographic import preferred
from hedgewatt.evaluation.nonlinear import Breakable, UnsolvedError, solve_or_break
from hedgewatt.evaluation.preferences import Preference, falling_weights
from hedgewatt.solvers.batch import BatchSolver
from hedgewatt.solvers.choice import SolverName
from hedgewatt.solvers.protocol import Limits, relative_gap
from hedgewatt.solvers.variants import Variants


@dataclass(frozen=True, eq=False)
class Optima:
    variants: Variants
    layers: Sequence[Breakable]
    preferences: Sequence[Preference]
    solver: SolverName
    limits: Callable[[], Limits]

    def solve(self) -> tuple[Floats, float]:
        """The values of each continuous variant, and the largest gap that a time limit left."""
        variants, gap = self.variants, 0.0
        values, infeasible, unsettled = self._in_series(variants, self.preferences)
        layers = [layer for layer in self.layers if len(layer.rows)]
        for layer in layers:
            if len(which := np.flatnonzero(infeasible)):
                values[which], infeasible[which], unsettled[which] = self._breaking(variants.take(which), layer)
        for at in np.flatnonzero(infeasible | unsettled).tolist():
            found = solve_or_break(variants.problem(at), layers, self.solver, self.limits)  # from no earlier basis
            if found.values is None:
                raise UnsolvedError(at, found)
            values[at] = found.values[: values.shape[1]]
            gap = max(gap, relative_gap(found.objective, found.bound))
        return values, gap

    def _in_series(self, variants: Variants, preferences: Sequence[Preference]) -> tuple[Floats, Bools, Bools]:
        """The values, which variants are infeasible, and which are left unsettled for any other reason."""
        variants = variants.with_fewer_rows()
        answers = BatchSolver(self.solver).solve(variants, self.limits)
        infeasible, unsettled = np.zeros((2, len(variants)), dtype=bool)
        for at, solution in answers.inexact.items():
            infeasible[at] = solution.status == "infeasible"
            unsettled[at] = not infeasible[at]
        solved, values = np.flatnonzero(~infeasible & ~unsettled), answers.values
        preferences = [preference.among(solved) for preference in preferences]
        values[solved], unsettled[solved] = preferred(
            variants.take(solved), values[solved], answers.duals[solved], preferences, self.solver, self.limits
        )
        return values, infeasible, unsettled

    def _breaking(self, variants: Variants, layer: Breakable) -> tuple[Floats, Bools, Bools]:
        """The same with the layer's rows broken least. Of equally cheap ways, later rows break sooner."""
        width, slacks = len(variants.common.cost), 2 * len(layer.rows)
        cheapest = Preference.linear(np.pad(variants.all_costs(), ((0, 0), (0, slacks))))
        by_row = falling_weights(slacks).reshape(-1, 2).T.ravel()  # a row's two slacks weigh about the same
        latest = Preference.linear(np.pad(by_row, (width, 0)))
        others = (preference.padded(slacks) for preference in self.preferences)
        elastic = variants.elastic(layer.rows, layer.weights)
        values, infeasible, unsettled = self._in_series(elastic, [cheapest, latest, *others])
        return values[:, :width], infeasible, unsettled
