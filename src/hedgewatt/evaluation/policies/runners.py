"""Choosing how a plan's recourse decisions are taken as an outcome unfolds.

The first-stage decisions stay fixed. The recourse decisions follow the plan's policy, if it has one. Otherwise they are
taken in steps, one for each information set, smaller sets first. A step solves the model with the observed entries as
they turned out and all others at their declared mean. It takes as given only the decisions made with no more than its
own information, so it is non-anticipative. With two stages there is one step: the recourse problem.

A plan over a scenario tree has decided already for each history in the tree, and is followed while an outcome has one.
"""

import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, Protocol, TypeAlias

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints, distinct_rows
from hedgewatt.evaluation.least_violation import UnsolvedError
from hedgewatt.evaluation.policies.lookup import ScenarioLookup
from hedgewatt.evaluation.policies.rolling import RollingRunner
from hedgewatt.evaluation.policies.sddp import SddpRunner
from hedgewatt.evaluation.preferences import Preference, for_decisions
from hedgewatt.evaluation.subproblem import Subproblem
from hedgewatt.plans.plan import Plan
from hedgewatt.plans.rolling import RollingPolicy
from hedgewatt.plans.rules import AffineRule
from hedgewatt.plans.sddp import SddpPolicy
from hedgewatt.program.program import Program
from hedgewatt.solvers.settings import Settings

RecourseKind: TypeAlias = Literal["none", "solved", "rolled", "planned", "foresight", "rule", "replanned", "cuts"]

_MAX_CACHED_STEPS = 50
"""Up to this many steps are built once for all outcomes. More would take memory in the square of the horizon."""


class PolicyRunner(Protocol):
    """A plan that is ready to be simulated. Several threads may use it at once, and it can be sent to a worker."""

    @property
    def program(self) -> Program: ...

    @property
    def recourse(self) -> RecourseKind: ...

    @property
    def needs_solver(self) -> bool:
        """Whether each outcome takes a solve."""

    def simulate(self, outcomes: Floats, stop: threading.Event | None) -> tuple[Floats, float]:
        """Return all the decisions for each outcome, and the largest gap that any solve left."""


@dataclass(frozen=True, eq=False)
class AffineRuleRunner:
    """Computes the recourse decisions from the rule, and solves the `auxiliary` subproblem if there is one.

    Outside the uncertainty set that it was made for, a rule can ask for more than a variable's bounds allow. The
    variable is then clipped to its bound, and any constraint that this violates counts as violated. Auxiliary variables
    are not decisions, so they are solved for once the real decisions are known.
    """

    program: Program
    rule: AffineRule
    auxiliary: Subproblem | None
    recourse: Literal["rule"] = "rule"

    @property
    def needs_solver(self) -> bool:
        return self.auxiliary is not None

    def simulate(self, outcomes: Floats, stop: threading.Event | None) -> tuple[Floats, float]:
        decisions = np.clip(self.rule.at(outcomes), self.program.lower, self.program.upper)
        return (decisions, 0.0) if self.auxiliary is None else self.auxiliary.solve(decisions, outcomes, stop)


@dataclass(frozen=True, eq=False)
class Step:
    """One information set: the entries that it `sees`, and the variables that it `decides` by its subproblem."""

    sees: Bools
    decides: Bools
    subproblem: Subproblem

    def solve(self, decisions: Floats, known: Floats, which: Ints, stop: threading.Event | None) -> float:
        """Fill in the `decisions` of the outcomes `which`, and return the gap. Equal histories share a solve."""
        first, history = distinct_rows(known[which])
        distinct = np.sort(first)  # neighbours in a table tend to have similar bases
        try:
            solved, gap = self.subproblem.solve(decisions[which[distinct]], known[which[distinct]], stop)
        except UnsolvedError as error:
            error.outcome = int(which[distinct[error.outcome]])
            raise
        decisions[np.ix_(which, self.decides)] = solved[np.searchsorted(distinct, first[history])][:, self.decides]
        return gap


@dataclass(frozen=True, eq=False)
class LazySteps:
    """The steps of the information sets `numbers`. Each is as large as the program, so is built when it is reached."""

    program: Program
    numbers: Ints
    settings: Settings
    preferences: list[Preference] | None

    def __iter__(self) -> Iterator[Step]:
        sets = self.program.information
        auxiliary = self.program.auxiliary
        for number in self.numbers:
            seen = sets.mask(number)
            decides = (self.program.observes == number) | auxiliary
            free = (sets.sums(~seen) > 0)[self.program.observes] | decides
            subproblem = Subproblem(self.program, free, self.settings, None if seen.all() else self.preferences)
            yield Step(seen, decides, subproblem)
        if auxiliary.any() and not (sets.sizes[self.numbers] == sets.width).any():
            yield Step(np.ones(sets.width, dtype=bool), auxiliary, Subproblem(self.program, auxiliary, self.settings))


@dataclass(frozen=True, eq=False)
class StepwiseRunner:
    """Takes the recourse decisions step by step: from the `lookup` if it has the history, and otherwise by a solve."""

    program: Program
    recourse: RecourseKind
    first_stage: Floats
    steps: Iterable[Step]
    lookup: ScenarioLookup | None = None

    @property
    def needs_solver(self) -> bool:
        return bool(self.steps)

    def simulate(self, outcomes: Floats, stop: threading.Event | None) -> tuple[Floats, float]:
        if self.lookup is not None and not self.steps:
            return self.lookup.decisions(self.lookup.find(outcomes)), 0.0
        decisions = np.tile(self.first_stage, (len(outcomes), 1))
        gap = 0.0
        for step in self.steps:
            known = np.where(step.sees, outcomes, self.program.knowledge.mean)
            unplanned = np.arange(len(outcomes))
            if self.lookup is not None:
                nodes = self.lookup.find(outcomes, step.sees)
                decisions[np.ix_(nodes >= 0, step.decides)] = self.lookup.decisions(nodes[nodes >= 0])[:, step.decides]
                unplanned = np.flatnonzero(nodes < 0)
            if len(unplanned):
                gap = max(gap, step.solve(decisions, known, unplanned, stop))
        return decisions, gap


def runner_for(plan: Plan, outcomes: Floats, settings: Settings) -> PolicyRunner:
    """Choose the runner that fits the plan's kind of policy."""
    program = plan._program
    settings = replace(settings, scheduler=None)  # a client cannot be sent to its own workers
    match policy := plan._policy:
        case AffineRule():
            auxiliary = Subproblem(program, program.auxiliary, settings) if program.auxiliary.any() else None
            return AffineRuleRunner(program, policy, auxiliary)
        case RollingPolicy():
            return RollingRunner.of(plan, policy, settings)
        case SddpPolicy():
            return SddpRunner(program, policy, settings)
    return _stepwise_runner(plan, outcomes, settings)


def _stepwise_runner(plan: Plan, outcomes: Floats, settings: Settings) -> StepwiseRunner:
    program = plan._program
    numbers = np.unique(program.observes[program.recourse & ~program.auxiliary])
    sizes = program.information.sizes[numbers]
    multistage = (sizes < program.information.width).any()
    lookup = _lookup_to_follow(plan) if multistage else None
    if lookup is not None and len(lookup.scenarios) > 1 and (lookup.find(outcomes) >= 0).all():
        return StepwiseRunner(program, "planned", plan._first_stage(), [], lookup)
    preferences = for_decisions(program) if multistage else None
    lazy = LazySteps(program, numbers[np.argsort(sizes, kind="stable")], settings, preferences)
    steps = list(lazy) if len(numbers) <= _MAX_CACHED_STEPS else lazy
    recourse: RecourseKind = "solved" if len(numbers) else "none"
    return StepwiseRunner(program, "rolled" if multistage else recourse, plan._first_stage(), steps, lookup)


def perfect_information_runner(program: Program, settings: Settings) -> PolicyRunner:
    """Build the wait-and-see policy, which takes every decision, even of the first stage, knowing the outcome."""
    free = np.ones(program.columns.size, dtype=bool)
    step = Step(np.ones(program.parameters.size, dtype=bool), free, Subproblem(program, free, settings))
    return StepwiseRunner(program, "foresight", np.zeros(len(free)), [step])


def _lookup_to_follow(plan: Plan) -> ScenarioLookup | None:
    """The recourse decisions of an exact plan over a tree, or of a plan for one scenario.

    A linear expected-value solution needs none: the steps find one optimum for it by their shared preferences, and keep
    closer to that in nearby outcomes than to the plan's own.
    """
    lookup = ScenarioLookup.of(plan)
    if lookup is None or len(lookup.scenarios) > 1:
        return lookup if plan.guarantee == "exact" else None
    program = plan._program
    linear = not program.extras and not program.integer[program.recourse | program.auxiliary].any()
    return None if linear and np.array_equal(lookup.scenarios[0], program.knowledge.mean) else lookup
