"""How a plan is carried out once the outcome unfolds.

Today's decisions stay fixed. The later ones follow the plan's policy, or else are taken in steps, one for each set
of entries that some of them observe, smaller sets first. A step solves the model with those entries as they turned
out and all others at their declared mean. It takes over only the decisions made with no more than that information,
so nothing that it does not observe can reach it. With two stages this is one step: the recourse.

A plan over a tree has decided already for each history in the tree, and is followed for as long as an outcome has one.
"""

import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, Protocol, TypeAlias

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints, distinct_rows
from hedgewatt.evaluation.nonlinear import UnsolvedError
from hedgewatt.evaluation.policies.affine import ruled
from hedgewatt.evaluation.policies.lookup import Planned
from hedgewatt.evaluation.policies.rolling import replanned
from hedgewatt.evaluation.policies.sddp import Staged
from hedgewatt.evaluation.preferences import Preference, for_decisions
from hedgewatt.evaluation.subproblem import Subproblem
from hedgewatt.plans.plan import Plan
from hedgewatt.plans.rolling import RollingPolicy
from hedgewatt.plans.rules import AffineRule
from hedgewatt.plans.sddp import SddpPolicy
from hedgewatt.program.program import Program
from hedgewatt.solvers.settings import Settings

Recourse: TypeAlias = Literal["none", "solved", "rolled", "planned", "foresight", "rule", "replanned", "cuts"]

_MOST_KEPT_STEPS = 50
"""So many steps are built once for all outcomes. To keep more would take memory in the square of the horizon."""


class PolicyRunner(Protocol):
    """A plan, ready to be carried out by several threads at once or sent to a worker."""

    @property
    def program(self) -> Program: ...

    @property
    def recourse(self) -> Recourse: ...

    @property
    def solves(self) -> bool:
        """Whether each outcome takes a solver."""

    def carry_out(self, outcomes: Floats, stop: threading.Event | None) -> tuple[Floats, float]:
        """All the decisions for each outcome, and the largest gap that any solve left."""


@dataclass(frozen=True, eq=False)
class Step:
    sees: Bools
    decides: Bools
    subproblem: Subproblem


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps for these information sets, each built when it is reached. Each is as large as the program."""

    program: Program
    numbers: Ints
    settings: Settings
    preferences: list[Preference] | None

    def __iter__(self) -> Iterator[Step]:
        program, sets, auxiliary = self.program, self.program.information, self.program.auxiliary
        for number in self.numbers:
            seen, own = sets.mask(number), program.observes == number
            free = (sets.sums(~seen) > 0)[program.observes] | own | auxiliary
            subproblem = Subproblem(program, free, self.settings, None if seen.all() else self.preferences)
            yield Step(seen, own | auxiliary, subproblem)
        if auxiliary.any() and not (sets.sizes[self.numbers] == sets.width).any():
            yield Step(np.ones(sets.width, dtype=bool), auxiliary, Subproblem(program, auxiliary, self.settings))


@dataclass(frozen=True, eq=False)
class Stepwise:
    program: Program
    recourse: Recourse
    today: Floats
    steps: Iterable[Step]
    planned: Planned | None = None

    @property
    def solves(self) -> bool:
        return bool(self.steps)

    def carry_out(self, outcomes: Floats, stop: threading.Event | None) -> tuple[Floats, float]:
        if self.planned is not None and not self.steps:
            return self.planned.decisions(self.planned.find(outcomes)), 0.0
        decisions, worst_gap = np.tile(self.today, (len(outcomes), 1)), 0.0
        for step in self.steps:
            known = np.where(step.sees, outcomes, self.program.knowledge.mean)
            unplanned = np.arange(len(outcomes))
            if self.planned is not None:
                nodes = self.planned.find(outcomes, step.sees)
                decisions[np.ix_(nodes >= 0, step.decides)] = self.planned.decisions(nodes[nodes >= 0])[:, step.decides]
                unplanned = np.flatnonzero(nodes < 0)
            if len(unplanned):
                solved, gap = _solve(step, decisions, known, unplanned, stop)
                decisions[np.ix_(unplanned, step.decides)] = solved[:, step.decides]
                worst_gap = max(worst_gap, gap)
        return decisions, worst_gap


def _solve(
    step: Step, decisions: Floats, known: Floats, chosen: Ints, stop: threading.Event | None
) -> tuple[Floats, float]:
    """The step for the chosen outcomes. Those that look alike so far share a solve."""
    first, which = distinct_rows(known[chosen])
    alike = first[which]
    first = np.sort(first)  # neighbours in a table tend to have similar bases
    try:
        solved, gap = step.subproblem.solve(decisions[chosen[first]], known[chosen[first]], stop)
    except UnsolvedError as error:
        error.outcome = int(chosen[first[error.outcome]])
        raise
    return solved[np.searchsorted(first, alike)], gap


def runner_for(plan: Plan, outcomes: Floats, settings: Settings) -> PolicyRunner:
    match policy := plan._policy:
        case AffineRule():
            return ruled(plan._program, policy, settings)
        case RollingPolicy():
            return replanned(plan, policy, settings)
        case SddpPolicy():
            return Staged(plan._program, policy, replace(settings, scheduler=None))
    return _stepwise(plan, outcomes, settings)


def _stepwise(plan: Plan, outcomes: Floats, settings: Settings) -> PolicyRunner:
    program, today = plan._program, plan._first_stage()
    sets, numbers = program.information, np.unique(program.observes[program.recourse & ~program.auxiliary])
    numbers = numbers[np.argsort(sets.sizes[numbers], kind="stable")]
    partly = (sets.sizes[numbers] < sets.width).any()

    planned = _followed(plan) if partly else None
    if planned is not None and len(planned.scenarios) > 1 and (planned.find(outcomes) >= 0).all():
        return Stepwise(program, "planned", today, [], planned)
    settings = replace(settings, scheduler=None)  # a client cannot be sent to its own workers
    steps = Steps(program, numbers, settings, for_decisions(program) if partly else None)
    recourse: Recourse = "solved" if len(numbers) else "none"
    kept = list(steps) if len(numbers) <= _MOST_KEPT_STEPS else steps
    return Stepwise(program, "rolled" if partly else recourse, today, kept, planned)


def with_foresight(program: Program, settings: Settings) -> PolicyRunner:
    """Every decision, today's too, is taken knowing the outcome."""
    free, sees = np.ones(program.columns.size, dtype=bool), np.ones(program.parameters.size, dtype=bool)
    return Stepwise(program, "foresight", np.zeros(len(free)), [Step(sees, free, Subproblem(program, free, settings))])


def _followed(plan: Plan) -> Planned | None:
    """The later decisions of an exact plan over a tree, or of a plan for one scenario.

    A linear plan for the mean needs none: the steps find one optimum for it by their shared preferences, and keep
    closer to that in nearby outcomes than to the plan's own.
    """
    program, planned = plan._program, Planned.of(plan)
    if planned is None or len(planned.scenarios) > 1:
        return planned if plan.guarantee == "exact" else None
    linear = not program.extras and not program.integer[program.recourse | program.auxiliary].any()
    return None if linear and np.array_equal(planned.scenarios[0], program.knowledge.mean) else planned
