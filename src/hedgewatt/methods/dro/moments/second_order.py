"""The worst mean over all distributions with a given mean and covariance (Gourtani 2014, section 4.4).

For fixed decisions it is a semidefinite program with a block for each vertex of the recourse's dual, and vertices
are added as local search finds them above the ceiling. Whatever the vertices, the program's solution is a
distribution, and the mean cost under it is a cut that holds for all decisions. A master chooses the next
decisions from those cuts, so only the promising ones are ever judged to the end. The last is proved exactly.
"""

from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.algorithms.extensive.diagnosis import diagnose, without_plan
from hedgewatt.algorithms.extensive.form import ExtensiveForm, extensive_form
from hedgewatt.algorithms.risk import CVaR
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.arrays import Floats
from hedgewatt.methods.dro.finite_sets import MixtureSet, WorstOf
from hedgewatt.methods.dro.moments.generation import Generation, Judged
from hedgewatt.methods.dro.moments.sdp import Split, fences, realised, worst_split
from hedgewatt.methods.dro.moments.support import WhitenedSupport
from hedgewatt.methods.dro.moments.value_function import Majorant, Pieces, Responses, distinct, worst_among
from hedgewatt.plans.plan import Diagnosis, Guarantee, Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.affine import Affine, joined
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits, Solution, Stop
from hedgewatt.solvers.settings import Settings
from hedgewatt.solvers.tolerances import NEGLIGIBLE

MOST_DIMENSIONS = 40

_RESTARTS, _LAST_RESTARTS = 3, 20
"""Random starts of the local search for each dimension: in every round, and before it is taken to have no more."""

_NEW = 6
"""Vertices for each dimension that one round adds at most."""

_IDLE = 1e-2
"""A vertex is dropped when its share is this much smaller than the accuracy would notice."""

_BLENDED = 8

_MOST_FOR_POINTS, _POINT_ROUNDS, _TRUE_CUTS = 10, 40, 15
"""Up to this many dimensions, distributions on points check a relaxation: in so many rounds, so many times."""

_NO_BOUND = "At the mean outcome the objective improves without end, so the search cannot start. Bound the decisions."


@dataclass(frozen=True, eq=False)
class _Progress:
    """How far the judging of some decisions has come."""

    today: Floats
    pieces: Pieces
    split: Split
    ceiling: Majorant
    objective: float
    """The ceiling's mean."""


@dataclass(frozen=True, eq=False)
class _Cut:
    height: float
    slopes: Floats
    attained: bool
    """Whether a distribution of the set is known to give it, and not only a solution of the relaxation."""


class SecondMoment(Generation):
    algorithm = "semidefinite"

    def __init__(
        self,
        program: Program,
        space: WhitenedSupport,
        risk: CVaR | None,
        settings: Settings,
        limits: Limits,
        seconds: float,
    ) -> None:
        """`seconds` caps each proof."""
        super().__init__(program, space, risk, settings, limits)
        self._fence, self._needed = fences(self.space), np.zeros((1, self.space.size))
        self._cuts: list[_Cut] = []
        self._splits: list[Split] = []
        self._waiting: dict[bytes, Pieces] = {}
        self._settled: dict[bytes, _Progress] = {}
        self._finished: set[bytes] = set()
        self._seconds, self._tight = seconds, False
        self._laws: list[tuple[Floats, Floats]] = []

    def _search(self) -> Plan | None:
        while True:
            best = self.best
            if best is not None and best.settled and self.closed(best.objective):
                key = best.today.tobytes()
            else:
                if isinstance(today := self._master(), Plan):
                    return today
                if best is not None and best.settled and self.closed(best.objective):
                    continue
                if (key := today.tobytes()) not in self._settled:
                    self._advance(today)
                    continue
            if key in self._finished:
                self._tight = self.best is not None and self.best.proved and self._attain(self.best)
                return None
            self._certify(self._settled[key])

    def _bounded(self, chosen: list[_Cut]) -> tuple[ExtensiveForm, Problem, Solution]:
        """The cost at the mean is a bound too (Jensen), and keeps the recourse feasible at the points that need it."""
        program, count = self.program, len(self._needed)
        form = extensive_form(program, self.outcomes(self._needed, np.eye(1, count).ravel()))
        base, builder = form.problem, ProblemBuilder(form.problem.costless())
        slopes = np.array([cut.slopes for cut in chosen]).reshape(len(chosen), len(form.today))
        slopes[np.abs(slopes) <= NEGLIGIBLE + 1e-12 * np.abs(slopes).max(initial=0)] = 0
        cuts = Affine.columns(form.today).combined(slopes) + np.array([cut.height for cut in chosen])
        below = joined(Affine.of(base.cost[None], base.constant), cuts)
        builder.rows(builder.columns(1, cost=1).repeated(len(below)) - below, lower=0)
        problem = builder.problem()
        limits = replace(self.limits, gap=self.gap / 8)
        return form, problem, load(problem, self.settings.solver).search(limits)

    def _master(self) -> Floats | Plan:
        program, (form, problem, found) = self.program, self._bounded(self._cuts)
        if found.status in ("infeasible", "unbounded"):
            plan = Plan(status=found.status, guarantee="exact", algorithm=self.algorithm, _program=program)
            if found.status == "unbounded" and len(program.products.rows):
                return replace(plan, status="failed", diagnosis=Diagnosis(_NO_BOUND))
            return without_plan(plan, found, lambda: diagnose(form, self.settings))
        self.tell(found.bound)
        if found.reason is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        if found.status != "optimal" or found.values is None:
            raise SolveError("the master", found)
        return problem.nearest(found.values)[form.today]

    def _advance(self, today: Floats) -> None:
        """Add vertices until none is found, or the cut has risen enough for the master to think again."""
        if (pieces := self._waiting.pop(today.tobytes(), None)) is None:
            starts = self._splits[-1].points if self._splits else self._scattered(2 * _RESTARTS)
            pieces = self.responses.at(today, self.space.drawn_in(np.vstack([self._needed, starts])), self.limits)
        excess = 0.0
        while not self._fails(today, pieces):
            pieces = pieces.take(distinct(np.column_stack([pieces.heights, pieces.slopes])))
            margin = self.margin(max(self.bound, pieces.heights.max()))
            if not self.limits.seconds_left:
                raise SolveError("the search", Solution("no-plan", reason=Stop.TIME_LIMIT))
            split = worst_split(pieces.heights, pieces.slopes, self._fence, accuracy := max(margin / 2, excess))
            at_means = self.responses.at(today, self.space.drawn_in(split.points), self.limits)
            if self._fails(today, at_means):
                return
            value, ceiling = self._cut(today, split, at_means), _raised(split.ceiling, 2 * margin)
            progress = _Progress(today, pieces, split, ceiling, split.value + 2 * margin)
            above = self._above(progress, at_means, _RESTARTS)
            if not len(above) and accuracy <= margin:
                above = self._above(progress, at_means.take(np.arange(0)), _LAST_RESTARTS)
                if not len(above):
                    self._settled[today.tobytes()] = progress
                    self.keep(Judged(today, progress.objective, split.points, split.probabilities, settled=True))
                    return
            if self._fails(today, above):
                return
            self.keep(Judged(today, max(value, split.value), split.points, split.probabilities))
            sizes = 1 + (above.points**2).sum(axis=1) / self.space.size
            excess = float(((above.costs - ceiling.at(above.points)) / sizes).max(initial=0)) / 100
            useful = np.trace(split.shares, axis1=1, axis2=2) > _IDLE / len(pieces)
            pieces = pieces.take(useful | (len(pieces) <= _NEW * self.space.size)).joined(above)
            if value - self.bound > max(4 * margin, 10 * excess) or (
                self.best and self.best.settled and value > self.best.objective
            ):
                self._waiting[today.tobytes()] = pieces
                return

    def _above(self, progress: _Progress, starts: Pieces, restarts: int) -> Pieces:
        """Pieces that pass the ceiling, the highest first."""
        today, ceiling = progress.today, progress.ceiling
        starts = starts.joined(self.responses.at(today, self._scattered(restarts), self.limits))
        met = self.responses.climb(today, starts, ceiling, self.limits)
        above = met.take(~(met.costs <= ceiling.at(met.points)))
        if np.isnan(above.costs).any():
            return above
        return above.take(distinct(np.column_stack([above.heights, above.slopes]))[: _NEW * self.space.size])

    def _scattered(self, each: int) -> Floats:
        """Near and far, since a dear outcome counts even at a small probability."""
        count, size = each * self.space.size + 1, self.space.size
        reach = np.exp(self.rng.uniform(-1, 2.5, (count, 1)))
        return self.space.drawn_in(reach * self.rng.standard_normal((count, size)))

    def _fails(self, today: Floats, pieces: Pieces) -> bool:
        """Whether some of these points have no recourse. The master is then held to have one there."""
        if not (failed := np.isnan(pieces.costs)).any():
            return False
        needed = np.vstack([self._needed, pieces.points[failed][:3]])
        if len(needed := needed[distinct(needed)]) == len(self._needed):
            raise SolveError("a subproblem", Solution("infeasible"))
        self._needed = needed
        self.best = None if self.best and np.array_equal(self.best.today, today) else self.best
        return True

    def _cut(self, today: Floats, split: Split, at_means: Pieces) -> float:
        value, slopes = float(split.probabilities @ at_means.costs), split.probabilities @ at_means.gradients
        attained = self.space.is_everything or realised(split, self.space) is not None
        self._cuts.append(_Cut(value - float(slopes @ today), slopes, attained))
        self._splits = [*self._splits[-_BLENDED:], split]
        return value

    def _certify(self, progress: _Progress) -> None:
        """The proof either ends the matter, or runs out of time, or gives a vertex that local search missed."""
        today, key, split = progress.today, progress.today.tobytes(), progress.split
        limits = self.limits.within(self._seconds)
        try:
            found = self.proof(today, progress.ceiling, self.margin(progress.objective), limits)
        except SolveError:
            self._finished.add(key)
            return
        if isinstance(found, float):
            self._finished.add(key)
            self.keep(Judged(today, progress.objective + found, split.points, split.probabilities, True, True))
            return
        del self._settled[key]
        self.keep(Judged(today, progress.objective, split.points, split.probabilities))
        self._waiting[key] = progress.pieces.joined(self.responses.at(today, found[None], self.limits))
        self._advance(today)

    def _attain(self, best: Judged) -> bool:
        """On a bounded support the multipliers make a relaxation. Say whether true distributions give its bound too."""
        today, enough = best.today, self.bound - 3 * self.margin(self.bound)
        if all(cut.attained for cut in self._cuts):
            return True
        for _ in range(_TRUE_CUTS):
            if self.space.size <= _MOST_FOR_POINTS:
                self._cut_on_points(today)
            form, problem, found = self._bounded([cut for cut in self._cuts if cut.attained])
            if found.bound >= enough or found.values is None:
                return found.bound >= enough and found.values is not None
            before, today = today, problem.nearest(found.values)[form.today]
            if np.array_equal(before, today):
                break
        return False

    def _cut_on_points(self, today: Floats) -> None:
        """A linear program over points gives a distribution of the set, and local search improves on the points."""
        seeds = [self._scattered(10 * self.space.size), *(split.points for split in self._splits)]
        points = self.space.drawn_in(np.vstack([*seeds, *(own for own, _ in self._laws)]))
        known, margin = self.responses.at(today, points, self.limits), self.margin(self.bound)
        for rounds_left in reversed(range(_POINT_ROUNDS)):
            if np.isnan(known.costs).any() or (found := worst_among(known, 2)) is None:
                return
            chances, ceiling = found
            near = np.argsort(ceiling.at(known.points) - known.costs, kind="stable")[: 4 * int((chances > 0).sum())]
            met = self.responses.climb(today, known.take(near), ceiling, self.limits)
            above = met.take(~(met.costs - ceiling.at(met.points) <= margin))
            if not len(above) or not rounds_left:
                break
            known = known.joined(above)
        slopes = chances @ known.gradients
        self._cuts.append(_Cut(float(chances @ known.costs - slopes @ today), slopes, True))
        self._laws.append((known.points[chances > 0], chances[chances > 0]))

    @property
    def _guarantee(self) -> Guarantee:
        return "exact" if self._tight else "conservative"

    def _worst(self, best: Judged, responses: Responses, today: Floats) -> tuple[Floats, Floats]:
        """The worst of the distributions that were met. Under risk it can be a blend of them."""
        from scipy.linalg import block_diag

        if (progress := self._settled.get(best.today.tobytes())) is None:
            return self.space.drawn_in(best.points), best.probabilities
        splits = [progress.split, *(self._splits if self.risk and best.proved else [])]
        laws = [*self._laws, *filter(None, (realised(own, self.space) for own in splits))]
        if not laws or not (self._tight or realised(progress.split, self.space)):
            laws += [(self.space.drawn_in(own.points), own.probabilities) for own in splits]
        points = np.vstack([own for own, _ in laws])
        blends = MixtureSet(np.asarray(block_diag(*(chances[:, None] for _, chances in laws)), dtype=float))
        return points, WorstOf(blends, self.risk).distribution(responses.at(today, points, Limits()).costs)


def _raised(ceiling: Majorant, rise: float) -> Majorant:
    """With a mean that is higher by `rise`: half of it everywhere, and half growing with the distance."""
    size = len(ceiling.slopes)
    curvature = ceiling.curvature + rise / 2 / max(size, 1) * np.eye(size)
    return Majorant(ceiling.height + rise / 2, ceiling.slopes, curvature)
