"""The worst expected cost over all distributions with a given mean and covariance (Gourtani 2014, section 4.4).

    master:      min t   subject to   t >= V(x, mean),   t >= each cut at x
    subproblem:  min E[ m(z) ]   over quadratics m that lie above each known piece of V(x, .) on the support

The subproblem is a semidefinite program with a block for each piece, and pieces are added as local search finds them
above the majorant m. Whatever the pieces, its dual solution is a distribution, and the expected cost under that gives
a cut that holds for all x. The master chooses the next x from those cuts, so only the promising decisions are ever
assessed to the end. The last are certified by the exact search.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.algorithms.extensive.diagnosis import diagnose, without_plan
from hedgewatt.algorithms.extensive.form import ExtensiveForm, extensive_form
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.arrays import Floats
from hedgewatt.methods.dro.finite_sets import MixtureSet, WorstCaseRisk
from hedgewatt.methods.dro.moments.generation import INFEASIBLE_POINTS_PER_ROUND, Assessment, MomentSearch
from hedgewatt.methods.dro.moments.pieces import Majorant, Pieces, first_distinct, worst_on_points
from hedgewatt.methods.dro.moments.sdp import SdpSolution, recover_distribution, solve_sdp, support_constraints
from hedgewatt.plans.plan import Diagnosis, Plan
from hedgewatt.solvers.affine import Affine, stack
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.protocol import Solution, Stop
from hedgewatt.solvers.tolerances import NEGLIGIBLE

MOST_DIMENSIONS = 40

_RANDOM_STARTS = 3
"""For each dimension, in every round of local search."""

_FINAL_RANDOM_STARTS = 20
"""For each dimension, before local search is taken to have no more to find."""

_NEW_PIECES = 6
"""The most that one round adds, for each dimension."""

_IDLE_SHARE = 1e-2
"""A piece is dropped when the trace of its moments is below this, divided by the number of pieces."""

_SOLUTIONS_KEPT = 8
"""Earlier solutions of the semidefinite program. Under risk, the worst distribution can be a mixture of theirs."""

# Distributions on points check that the relaxation is tight: up to so many dimensions, in so many rounds for each cut,
# and with so many cuts.
_TIGHTNESS_DIMENSIONS = 10
_TIGHTNESS_ROUNDS = 40
_TIGHTNESS_CUTS = 15

_NO_BOUND = "At the mean outcome the objective improves without end, so the search cannot start. Bound the decisions."


@dataclass(frozen=True, eq=False)
class _Searched:
    """Decisions at which local search finds nothing above the majorant, with what their certificate needs."""

    assessment: Assessment
    pieces: Pieces
    sdp: SdpSolution
    majorant: Majorant


@dataclass(frozen=True, eq=False)
class _Cut:
    """The worst expected cost of any x is at least intercept + slopes @ x."""

    intercept: float
    slopes: Floats
    attained: bool
    """Whether a distribution of the set is known to give it, and not only a solution of the relaxation."""


@dataclass(eq=False)
class SecondMoment(MomentSearch):
    """Cutting planes for a given mean and covariance."""

    proof_seconds: float
    """The time limit of each exact search."""

    algorithm = "semidefinite"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.guarantee = "conservative"  # until the relaxation is shown to be tight
        self._support_constraints = support_constraints(self.support)
        self._master_points = np.zeros((1, self.support.size))  # the mean, and the points that were once infeasible
        self._cuts: list[_Cut] = []
        self._sdps: list[SdpSolution] = []
        self._distributions: list[tuple[Floats, Floats]] = []
        # How far the assessment of each x has come, by its bytes.
        self._paused: dict[bytes, Pieces] = {}
        self._searched: dict[bytes, _Searched] = {}
        self._finished: set[bytes] = set()

    def _search(self) -> Plan | None:
        while True:
            # Solve the master for a lower bound, and assess its decisions for a cut and an upper bound.
            if not self._converged:
                if isinstance(decisions := self._next_decisions(), Plan):
                    return decisions
                x = decisions
            best = self.incumbent.best
            if best is not None and self._converged:
                x = best.x
            elif x.tobytes() not in self._searched:
                self._assess(x)
                continue

            # Local search has nothing more to add. The exact search either ends the loop or finds a new piece.
            if x.tobytes() not in self._finished:
                self._certify(self._searched[x.tobytes()])
                continue
            if best is not None and best.proved and self._is_tight(best.x):
                self.guarantee = "exact"
            return None

    @property
    def _converged(self) -> bool:
        return self.incumbent.best is not None and self.incumbent.best.searched and self.incumbent.converged

    def _solve_master(self, cuts: list[_Cut]) -> tuple[ExtensiveForm, Solution, Floats | None]:
        """Solve the master over these cuts, and return its first-stage decisions too.

        The cost at the mean is a lower bound as well (Jensen). The other points keep the recourse feasible.
        """
        scenarios = self.scenarios(self._master_points, np.eye(1, len(self._master_points)).ravel())
        form = extensive_form(self.program, scenarios)
        slopes = np.array([cut.slopes for cut in cuts]).reshape(len(cuts), len(form.first_columns))
        slopes[np.abs(slopes) <= NEGLIGIBLE + 1e-12 * np.abs(slopes).max(initial=0)] = 0
        planes = Affine.columns(form.first_columns).combined(slopes) + np.array([cut.intercept for cut in cuts])
        bounds = stack(Affine.of(form.problem.cost[None], form.problem.constant), planes)
        builder = ProblemBuilder(form.problem.without_objective())
        builder.rows(builder.columns(1, cost=1).repeated(len(bounds)) - bounds, lower=0)
        problem = builder.problem()
        solution = load(problem, self.settings.solver).search(replace(self.limits, gap=self.gap / 8))
        return form, solution, None if solution.values is None else problem.rounded(solution.values)[form.first_columns]

    def _next_decisions(self) -> Floats | Plan:
        """Raise the bound, and return the master's decisions; or a plan that says why there are none."""
        form, solution, x = self._solve_master(self._cuts)
        if solution.status in ("infeasible", "unbounded"):
            plan = Plan(status=solution.status, guarantee="exact", algorithm=self.algorithm, _program=self.program)
            if solution.status == "unbounded" and len(self.program.products.rows):
                return replace(plan, status="failed", diagnosis=Diagnosis(_NO_BOUND))
            return without_plan(plan, solution, lambda: diagnose(form, self.settings))
        self.incumbent.raise_bound(solution.bound)
        if solution.reason is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        if solution.status != "optimal" or x is None:
            raise SolveError("the master", solution)
        return x

    def _assess(self, x: Floats) -> None:
        """Add pieces until none is found, or the cut has risen enough for the master to choose again."""
        support = self.support
        incumbent = self.incumbent
        pieces = self._paused.pop(x.tobytes(), None)
        if pieces is None:
            starts = self._sdps[-1].points if self._sdps else self._random_points(2 * _RANDOM_STARTS)
            pieces = self.evaluate(x, support.pull_inside(np.vstack([self._master_points, starts])))
        excess = 0.0
        while not self._cut_off_if_infeasible(x, pieces):
            # Solve the semidefinite program, no more accurately than the last round's excess warrants, and cut.
            pieces = pieces.without_duplicates()
            margin = self.margin(max(incumbent.bound, pieces.intercepts.max()))
            if not self.limits.seconds_left:
                raise SolveError("the search", Solution("no-plan", reason=Stop.TIME_LIMIT))
            accuracy = max(margin / 2, excess)
            sdp = solve_sdp(pieces.intercepts, pieces.slopes, self._support_constraints, accuracy)
            at_means = self.evaluate(x, support.pull_inside(sdp.points))
            if self._cut_off_if_infeasible(x, at_means):
                return
            attained = support.is_whole_space or recover_distribution(sdp, support) is not None
            cost = self._add_cut(x, at_means, sdp.probabilities, attained)
            self._sdps = [*self._sdps[-_SOLUTIONS_KEPT:], sdp]

            # Search for pieces above its majorant.
            majorant = _raised(sdp.majorant, 2 * margin)
            violated = self._violated_pieces(x, majorant, at_means, _RANDOM_STARTS)
            if not len(violated) and accuracy <= margin:
                violated = self._violated_pieces(x, majorant, at_means[:0], _FINAL_RANDOM_STARTS)
                if not len(violated):
                    assessment = Assessment(x, sdp.value + 2 * margin, sdp.points, sdp.probabilities, searched=True)
                    self._searched[x.tobytes()] = _Searched(assessment, pieces, sdp, majorant)
                    self.offer(assessment)
                    return
            if self._cut_off_if_infeasible(x, violated):
                return
            self.offer(Assessment(x, max(cost, sdp.value), sdp.points, sdp.probabilities))

            # Exchange the idle pieces for those, and pause if these decisions no longer look best.
            distances = 1 + (violated.points**2).sum(axis=1) / support.size
            excess = float((violated.excess_over(majorant) / distances).max(initial=0)) / 100
            useful = np.trace(sdp.moments, axis1=1, axis2=2) > _IDLE_SHARE / len(pieces)
            pieces = pieces[useful | (len(pieces) <= _NEW_PIECES * support.size)].joined(violated)
            beaten = incumbent.best is not None and incumbent.best.searched and cost > incumbent.objective
            if beaten or cost - incumbent.bound > max(4 * margin, 10 * excess):
                self._paused[x.tobytes()] = pieces
                return

    def _violated_pieces(self, x: Floats, majorant: Majorant, starts: Pieces, random_starts: int) -> Pieces:
        """Distinct pieces that exceed the majorant, the worst first; or else points without a feasible recourse."""
        starts = starts.joined(self.evaluate(x, self._random_points(random_starts)))
        violated = self.separate_locally(x, starts, majorant)
        if violated.infeasible.any():
            return violated
        return violated.without_duplicates()[: _NEW_PIECES * self.support.size]

    def _random_points(self, per_dimension: int) -> Floats:
        """Points near the mean and far from it, since a costly outcome counts even at a small probability."""
        count = per_dimension * self.support.size + 1
        scales = np.exp(self.rng.uniform(-1, 2.5, (count, 1)))
        return self.support.pull_inside(scales * self.rng.standard_normal((count, self.support.size)))

    def _cut_off_if_infeasible(self, x: Floats, pieces: Pieces) -> bool:
        """Say whether some of these points have no feasible recourse. If so, the master must have one there."""
        if not pieces.infeasible.any():
            return False
        points = np.vstack([self._master_points, pieces.points[pieces.infeasible][:INFEASIBLE_POINTS_PER_ROUND]])
        points = points[first_distinct(points)]
        if len(points) == len(self._master_points):
            raise SolveError("a subproblem", Solution("infeasible"))
        self._master_points = points
        self.withdraw(x)
        return True

    def _add_cut(self, x: Floats, pieces: Pieces, probabilities: Floats, attained: bool) -> float:
        """Add the tangent at `x` of the expected cost under this distribution, and return that cost."""
        cost, slopes = float(probabilities @ pieces.costs), probabilities @ pieces.gradients
        self._cuts.append(_Cut(cost - float(slopes @ x), slopes, attained))
        return cost

    def _certify(self, searched: _Searched) -> None:
        """Run the exact search. It proves the majorant, runs out of time, or finds a piece that local search missed."""
        assessment = searched.assessment
        x = assessment.x
        limits = self.limits.within(self.proof_seconds)
        try:
            point_or_margin = self.separate_exactly(x, searched.majorant, self.margin(assessment.objective), limits)
        except SolveError:
            self._finished.add(x.tobytes())
            return
        if isinstance(point_or_margin, float):
            self._finished.add(x.tobytes())
            self.offer(replace(assessment, objective=assessment.objective + point_or_margin, proved=True))
            return
        del self._searched[x.tobytes()]
        self.offer(replace(assessment, searched=False))
        self._paused[x.tobytes()] = searched.pieces.joined(self.evaluate(x, point_or_margin[None]))
        self._assess(x)

    def _is_tight(self, x: Floats) -> bool:
        """Say whether distributions of the set give the lower bound too. On a bounded support, the semidefinite
        program is only a relaxation."""
        if all(cut.attained for cut in self._cuts):
            return True
        enough = self.incumbent.bound - 3 * self.margin(self.incumbent.bound)
        for _ in range(_TIGHTNESS_CUTS):
            if self.support.size <= _TIGHTNESS_DIMENSIONS:
                self._add_attained_cut(x)
            _, solution, next_x = self._solve_master([cut for cut in self._cuts if cut.attained])
            if next_x is None:
                return False
            if solution.bound >= enough or np.array_equal(next_x, x):
                return solution.bound >= enough
            x = next_x
        return False

    def _add_attained_cut(self, x: Floats) -> None:
        """Cut with a distribution of the set. A linear program finds it on points, which local search improves."""
        points = [self._random_points(10 * self.support.size), *(sdp.points for sdp in self._sdps)]
        points += [atoms for atoms, _ in self._distributions]
        known = self.evaluate(x, self.support.pull_inside(np.vstack(points)))
        for rounds_left in reversed(range(_TIGHTNESS_ROUNDS)):
            if known.infeasible.any() or (worst := worst_on_points(known, 2)) is None:
                return
            probabilities, majorant = worst
            nearest = np.argsort(-known.excess_over(majorant), kind="stable")[: 4 * int((probabilities > 0).sum())]
            violated = self.separate_locally(x, known[nearest], majorant, self.margin(self.incumbent.bound))
            if not len(violated) or not rounds_left:
                break
            known = known.joined(violated)
        self._add_cut(x, known, probabilities, attained=True)
        self._distributions.append((known.points[probabilities > 0], probabilities[probabilities > 0]))

    def _worst_distribution(self, best: Assessment, costs_at: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """The worst of the distributions that were met. Under risk it can be a mixture of them."""
        from scipy.linalg import block_diag

        support = self.support
        if (searched := self._searched.get(best.x.tobytes())) is None:
            return support.pull_inside(best.points), best.probabilities
        sdps = [searched.sdp, *(self._sdps if self.risk and best.proved else [])]
        recovered = [recover_distribution(sdp, support) for sdp in sdps]
        distributions = [*self._distributions, *filter(None, recovered)]
        if not distributions or not (self.guarantee == "exact" or recovered[0]):
            distributions += [(support.pull_inside(sdp.points), sdp.probabilities) for sdp in sdps]
        points = np.vstack([atoms for atoms, _ in distributions])
        components = block_diag(*(probabilities[:, None] for _, probabilities in distributions))
        mixtures = MixtureSet(np.asarray(components, dtype=float))
        return points, WorstCaseRisk(mixtures, self.risk).distribution(costs_at(points))


def _raised(majorant: Majorant, rise: float) -> Majorant:
    """Raise the majorant's expectation by `rise`: half of it everywhere, and half growing with the distance."""
    size = len(majorant.slopes)
    curvature = majorant.curvature + rise / 2 / max(size, 1) * np.eye(size)
    return Majorant(majorant.intercept + rise / 2, majorant.slopes, curvature)
