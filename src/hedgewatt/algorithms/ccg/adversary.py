"""The worst outcome for today's decisions, when the recourse is a linear program with certain costs and coefficients.

The cost of the recourse is the greatest of its dual objectives, and so the search is for the greatest product of a
dual solution and an outcome. That needs the range of each entry's price. No constant is guessed: the ranges are found
by solving over the duals.

A range has no end where the recourse can fail. The duals are then scaled into a box along with the costs, and the
question becomes whether any outcome fails or costs more than the worst one known. The answer is the same for a box
of any size.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.ccg.linearisation import choose_outcome
from hedgewatt.algorithms.counterpart.region import Region
from hedgewatt.algorithms.termination import SolveError, require_optimal
from hedgewatt.algorithms.value_function import ValueFunction
from hedgewatt.arrays import Floats
from hedgewatt.program.program import Program
from hedgewatt.solvers.affine import Affine, joined
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits, Reason, Solution, Stop
from hedgewatt.solvers.settings import Settings

_SEARCH = "the search for the worst outcome"


_SAME = 1e-7
"""Costs that differ by this share are the same."""


@dataclass(frozen=True, eq=False)
class AdversaryResult:
    outcome: Floats
    cost: float
    """The total cost there; infinite if no recourse is feasible."""
    bound: float
    """No outcome costs more. It is infinite if the search ended before it could tell."""
    reason: Reason | None = None
    """Why the search was stopped."""


def worst_outcome(
    program: Program,
    region: Region,
    today: Floats,
    settings: Settings,
    limits: Limits,
    start: Floats | None = None,
    enough: float = math.inf,
) -> AdversaryResult:
    """`today` has the columns that are decided now.

    The search first climbs from the outcome or outcomes in `start`. If that costs more than `enough`, it ends there.
    """
    search = _Search(ValueFunction(program, today, settings), region, settings, limits)
    reason: Reason | None = None
    try:
        search.run(
            region.coordinates.deviations(np.atleast_2d(region.coordinates.centre if start is None else start)), enough
        )
    except SolveError as stopped:
        reason = stopped.reason
    except KeyboardInterrupt:
        reason = Stop.INTERRUPTED
    return AdversaryResult(
        region.coordinates.outcomes(search.point), search.cost, max(search.bound, search.cost), reason
    )


class _Search:
    def __init__(self, sequel: ValueFunction, region: Region, settings: Settings, limits: Limits) -> None:
        self._sequel, self._region, self._solver, self._limits = sequel, region, settings.solver, limits
        self._moves = sp.csr_array(sequel.moves * region.coordinates.unit)
        self._moves.eliminate_zeros()
        self._direct, self._moved = sequel.direct * region.coordinates.unit, np.flatnonzero(np.diff(self._moves.indptr))
        self._entries = np.union1d(self._moves.indices, np.flatnonzero(self._direct))
        self.point, self.cost, self.bound = np.zeros(len(region.low)), -math.inf, math.inf
        self._dearest, self._centred = 0.0, sequel.at(region.coordinates.centre)

    def run(self, starts: Floats, enough: float) -> None:
        if (vertices := self._region.vertices(tuning.CCG_FEW_VERTICES, self._entries)) is not None:
            self._try(vertices)
            self.bound = self.cost
            return
        self._climb(starts)
        if self.cost > enough or math.isinf(self.cost):
            return
        if (ranges := self._ranges(None)) is not None:
            self._maximise(ranges)
        else:
            self._refute(4 * max(self._dearest, np.abs(self._centred.cost).max(initial=0), 1e-6))

    def _maximise(self, ranges: Floats) -> None:
        problem, point = self._problem(None, ranges)
        found = self._search(problem, self._limits)
        self.bound = math.inf if found.status not in ("optimal", "feasible", "no-plan") else -found.bound
        if found.values is not None and not found.reason:
            self._climb(point.at(found.values)[None])
        require_optimal(_SEARCH, found)

    def _refute(self, box: float) -> None:
        ranges = self._ranges(box)
        if ranges is None:
            raise SolveError(_SEARCH, "its prices could not be bounded")
        while math.isfinite(known := self.cost):
            problem, point = self._problem(box, ranges)
            found = require_optimal(_SEARCH, self._search(problem, replace(self._limits, gap=_SAME)))
            if found.values is not None and found.objective < problem.constant:
                self._climb(point.at(found.values)[None])
            if self.cost <= known + _SAME * (1 + abs(known)):
                self.bound = self.cost
                return

    def _search(self, problem: Problem, limits: Limits) -> Solution:
        return load(problem, "auto" if len(problem.exclusive) else self._solver).search(limits)

    def _try(self, points: Floats) -> tuple[Floats, Floats]:
        """The cost at each point and its slopes there. The worst point so far is kept."""
        replies = self._sequel.solve(self._region.coordinates.outcomes(points), self._limits)
        if replies.costs[at := int(np.argmax(replies.costs))] > self.cost:
            self.point, self.cost = points[at], float(replies.costs[at])
        self._dearest = max(self._dearest, np.abs(replies.duals[:, self._moved]).max(initial=0))
        return replies.costs, self._direct - replies.duals @ self._moves

    def _climb(self, points: Floats) -> None:
        """The best reply to an outcome's duals costs no less than that outcome (Konno 1976)."""
        before = np.full(len(points), -np.inf)
        while len(points):
            costs, slopes = self._try(points)
            if math.isinf(self.cost):
                return
            rising = costs - 1e-10 * np.abs(costs) > before
            points, before = self._region.worst(slopes[rising]), costs[rising]

    def _duals(self, builder: ProblemBuilder, box: float | None) -> tuple[Affine, Affine, Affine]:
        """The weight of the costs, the dual objective at the centre, and its slope for each entry that matters."""
        problem = self._centred
        weight = Affine.constant(1) if box is None else builder.columns(1, 0, 1)
        rows, worth = _multipliers(builder, problem.row_lower, problem.row_upper)
        columns, more = _multipliers(builder, problem.lower, problem.upper)
        unit = np.abs(problem.cost).max(initial=0) or 1.0  # of the duals
        builder.rows(rows.combined(problem.matrix.T) + columns - weight.combined(problem.cost[:, None] / unit), 0, 0)
        if box is not None:
            builder.rows(rows[self._moved], -box / unit, box / unit)
        slopes = (
            weight.combined(self._direct[self._entries, None]) - rows.combined(self._moves[:, self._entries].T) * unit
        )
        return weight, (worth + more) * unit + weight * problem.constant, slopes

    def _ranges(self, box: float | None) -> Floats | None:
        """The least and the greatest of each slope; None if one of them is not found."""
        slopes = self._duals(builder := ProblemBuilder(), box)[2]
        instance, columns = load(builder.problem(), self._solver), np.arange(builder.width)
        matrix, ends = builder.matrix_of(slopes), np.empty((2, len(slopes)))
        for side, sign in enumerate((1.0, -1.0)):
            for at in range(len(slopes)):
                instance.set_costs(columns, sign * matrix[[at]].toarray()[0])
                if (found := instance.solve(self._limits)).status in ("unbounded", "infeasible", "failed"):
                    return None
                ends[side, at] = slopes.offset[at] + sign * require_optimal(_SEARCH, found).objective
        return np.where(np.abs(ends) > 1e-9, ends, 0)

    def _problem(self, box: float | None, ranges: Floats) -> tuple[Problem, Affine]:
        """Minimises the negative of the cost, or with a box of the excess over the cost known; and its point."""
        weight, worth, slopes = self._duals(builder := ProblemBuilder(), box)
        point, gain = choose_outcome(builder, self._region, self._entries, slopes, ranges)
        if box is not None:  # the constant makes the solver's relative gap one of the cost
            gain = gain - weight * self.cost + (1 + abs(self.cost))
        return builder.problem(-(worth + gain)), point


def _multipliers(builder: ProblemBuilder, lower: Floats, upper: Floats) -> tuple[Affine, Affine]:
    """The duals of things that lie between these limits, and their part of the dual objective."""
    equal = lower == upper
    below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper) & ~equal)
    own = joined(builder.columns(len(below), np.where(equal[below], -np.inf, 0)), builder.columns(len(above), upper=0))
    owners = np.append(below, above)
    return own.summed(owners, len(lower)), own.sum(np.append(lower[below], upper[above]))
