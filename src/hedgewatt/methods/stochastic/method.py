"""Stochastic programming: the least mean or mean-CVaR of the total cost (Birge and Louveaux 2011)."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.counterpart.solve import expected_cost_counterpart, solve_counterpart
from hedgewatt.algorithms.dispatch import (
    MOST_LISTED,
    Algorithm,
    AlgorithmOption,
    choose_algorithm,
    over_scenarios,
    solve_over_scenarios,
)
from hedgewatt.algorithms.extensive.cutting_planes import solve_under_risk
from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.algorithms.extensive.solve import check_size, fits
from hedgewatt.algorithms.nested_risk import nested_over
from hedgewatt.algorithms.risk import (
    EXPECTATION,
    CVaR,
    RiskMeasure,
    check_coherent,
)
from hedgewatt.algorithms.sddp.solve import StageRisk, TrainingOptions, check_sddp, solve_sddp, stages_and_shocks
from hedgewatt.errors import InputError, counted
from hedgewatt.methods.base import Formulation, Method, Route
from hedgewatt.methods.stochastic.replication import with_estimate
from hedgewatt.methods.stochastic.trees import ScenarioSet, build_tree
from hedgewatt.options import Count, Within
from hedgewatt.plans.plan import Guarantee, Plan, Reduction
from hedgewatt.program.anticipation import ANTICIPATIVE, is_anticipative
from hedgewatt.program.blocks import beyond_two_stages
from hedgewatt.program.program import Program
from hedgewatt.program.stages import Stages
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.combinations import Combinations
from hedgewatt.uncertainty.joint import Outcomes
from hedgewatt.uncertainty.reduction import check_reducible, reduced
from hedgewatt.uncertainty.sampling import Sampling, Stream

_OF_SDDP = ("iterations", "resume", "checkpoint")

_OPTIMISTIC = ANTICIPATIVE + (
    "The objective is a bound that no real policy need reach; the evaluation does not look ahead. "
    "Set branching to plan on a tree."
)


@dataclass(frozen=True)
class Stochastic(Method):
    """Plan for all scenarios at once. Every row holds in each of them.

    A continuous law is replaced by `samples` draws, 100 unless given. Listed scenarios are all used,
    unless `samples` is fewer than they are. `reduce` then keeps that many, to stand for the rest.
    `replications` solves that many fresh samples too, to estimate how far the plan is from the true optimum.

    With more stages, `branching` builds a tree with that many children at the nodes of each. SDDP takes `samples`
    outcomes for each stage and trains for at most `iterations`. It goes on from the plan saved in `resume`, and saves
    its own in `checkpoint` every minute. An affine `recourse` takes the linear rules that cost least on average.
    """

    risk: RiskMeasure | None = None
    _: KW_ONLY
    samples: Count | None = None
    sampling: Sampling = "latin-hypercube"
    algorithm: AlgorithmOption = "auto"
    reduce: Count | None = None
    replications: Annotated[int, Within(ge=2)] | None = None
    recourse: Literal["exact", "affine"] | None = None
    branching: Count | Sequence[Count] | None = None
    iterations: Count | None = None
    resume: str | Path | None = None
    checkpoint: str | Path | None = None

    kind = "stochastic"
    choices = {"risk": (CVaR,)}
    takes = frozenset({"curvature", "followers", "averages"})

    def __post_init__(self) -> None:
        super().__post_init__()
        given = [name for name in ("branching", "reduce", "replications") if getattr(self, name) is not None]
        trained = [name for name in _OF_SDDP if getattr(self, name) is not None]
        others = [*given, *trained, *(name for name in ("risk", "samples") if getattr(self, name) is not None)]
        if self.recourse == "affine" and (others := others + ["algorithm"] * (self.algorithm != "auto")):
            raise InputError(f"Affine rules minimise the mean without scenarios, and take no {others[0]}. Remove it.")
        if trained and self.algorithm not in ("auto", "sddp"):
            raise InputError(f'{trained[0]} is for SDDP, and algorithm is "{self.algorithm}". Remove one of them.')
        if given and (trained or self.algorithm == "sddp"):
            raise InputError(f"SDDP takes no {given[0]}: samples sets the outcomes of each stage. Remove it.")
        if len(given) > 1 and given[0] == "branching":
            raise InputError(f"A tree that is built by branching takes no {given[1]}. Remove one of them.")
        if self.replications and not self._measure._has_envelope:
            raise InputError("replications need the expected cost or CVaR, not a risk measure of your own. Remove it.")

    def _prepare(self, program: Program, settings: Settings) -> Route:
        if self.recourse == "affine":
            counterpart = expected_cost_counterpart(program)
            return Route(counterpart.describe, partial(solve_counterpart, counterpart, settings), lambda: counterpart)
        formulate = partial(self._extensive_form, program, settings)
        if self._trains(program, settings):
            solve = partial(solve_sddp, program, self._stage_risk, self._training, settings)
            return Route(partial(self._describe_sddp, program, settings), solve, formulate)
        return Route(partial(self._describe, program, settings), partial(self._solve, program, settings), formulate)

    def _describe_sddp(self, program: Program, settings: Settings) -> str:
        self._check_risk(None)
        size = check_sddp(program, self._training, settings, self._stage_risk)
        if fault := self._total_risk(program):
            raise InputError(f"SDDP cannot be used: {fault}.")
        return size

    def _describe(self, program: Program, settings: Settings) -> str:
        if self._is_nested(program) and (self._by_scenario == "l-shaped" or self.replications):
            raise InputError("A nested risk takes neither the L-shaped method nor replications. Remove that option.")
        count = self._count(program) if self.branching is None else len(self._planned(program, settings).scenarios)
        if self.reduce:
            check_reducible(count)
        if self.replications:
            self._check_replications(program, count)
        count = min(count, self.reduce or count)
        self._check_risk(None if self._is_nested(program) else count)
        if not fits(program, count) and self.branching is None and _has_stages(program):
            fault = self._why_not_sddp(program, settings)
            sddp = f"SDDP cannot be used: {fault}" if fault else 'Use algorithm = "sddp"'
            raise InputError(
                f"{counted(count, 'scenario')} are too many to solve in one piece. {sddp}. "
                "Set samples for a fan, or branching for a smaller tree."
            )
        size = (
            check_size(program, count)
            if self._is_nested(program)
            else choose_algorithm(program, count, self._by_scenario)[1]
        )
        if self.branching is None and not self._streams(program):
            program.knowledge.for_planning(self.samples, settings.seed, self.sampling)
        return size

    def _check_risk(self, scenarios: int | None) -> None:
        """`scenarios` is how many the risk measure will weigh, if that is always the same number."""
        if not self._measure._has_envelope:
            count = min(scenarios or 10, MOST_LISTED)
            check_coherent(self._measure, np.full(count, 1 / count))

    def _without_files(self) -> Self:
        if not self._measure._has_envelope:
            raise InputError("A rolling plan stores its method, and cannot store a risk measure of your own. Use CVaR.")
        if self.resume or self.checkpoint:
            return replace(self, resume=None, checkpoint=None, algorithm="sddp")
        return self

    def _check_replications(self, program: Program, count: int) -> None:
        if not program.knowledge.draws_for(self.samples):
            raise InputError("replications judge a sample, and every scenario is used here. Set samples, or remove it.")
        if reason := program.unusual or beyond_two_stages(program):
            raise InputError(f"replications cannot be used: {reason}. Remove it, and evaluate the plan.")
        choose_algorithm(program, count, self._by_scenario)

    def _solve(self, program: Program, settings: Settings, limits: Limits) -> Plan:
        def solve(scenarios: Outcomes | Combinations, guarantee: Guarantee = "sampled") -> Plan:
            if isinstance(scenarios, Outcomes) and self._is_nested(program):
                return solve_under_risk(program, scenarios, self._over(program, scenarios), guarantee, settings, limits)
            return solve_over_scenarios(
                program, scenarios, self._measure, self._by_scenario, guarantee, settings, limits
            )

        if self.branching is None and self._streams(program):
            return solve(program.knowledge.combinations(), "exact")
        planned = self._planned(program, settings)
        plan = solve(planned.scenarios, planned.guarantee)
        if self.replications and plan.has_decisions:
            fresh = self._fresh(program, settings)
            plan = with_estimate(plan, planned.scenarios, fresh, solve, self._measure, settings, limits)
        return replace(plan, reduction=planned.reduction, warnings=(*plan.warnings, *planned.warnings))

    def _planned(self, program: Program, settings: Settings) -> ScenarioSet:
        if self.branching is not None:
            return build_tree(program, self.branching, self.samples, self.sampling, settings.seed)
        scenarios, reduction = self._reduced(program.knowledge.for_planning(self.samples, settings.seed, self.sampling))
        if is_anticipative(program, scenarios):
            return ScenarioSet(scenarios, "optimistic", reduction, (_OPTIMISTIC,))
        if reduction and reduction.distance:
            return ScenarioSet(scenarios, "heuristic", reduction)
        return ScenarioSet(scenarios, "sampled" if scenarios.drawn else "exact", reduction)

    def _trains(self, program: Program, settings: Settings) -> bool:
        """Whether the algorithm is SDDP."""
        if self.algorithm == "sddp" or any(getattr(self, name) is not None for name in _OF_SDDP):
            return True
        if self.algorithm != "auto" or self.branching is not None or self.reduce or self.replications:
            return False
        listed = program.knowledge.count
        if listed is not None and listed * (program.columns.size + program.rows.size) < tuning.SDDP_FROM_SIZE:
            return False
        return (_has_stages(program) or self._is_nested(program)) and not self._why_not_sddp(program, settings)

    def _why_not_sddp(self, program: Program, settings: Settings) -> str | None:
        try:
            stages_and_shocks(program, self._training, settings)
        except InputError as error:
            return str(error)
        return self._total_risk(program)

    def _total_risk(self, program: Program) -> str | None:
        if self._measure is EXPECTATION or self._measure.nested:
            return None
        if len(Stages.of(program).random) < 2:
            return None
        return "the risk is that of the total cost, and SDDP can only apply one stage by stage, with nested = true"

    def _is_nested(self, program: Program) -> bool:
        """Whether the risk is applied more than once."""
        if not self._measure.nested:
            return False
        try:
            return len(Stages.of(program).random) > 1
        except InputError as error:
            raise InputError(f"A nested risk needs stages: {error}. Widen observes, or remove nested.") from None

    def _over(self, program: Program, scenarios: Outcomes) -> RiskMeasure:
        return nested_over(self._measure, Stages.of(program), scenarios) if self._is_nested(program) else self._measure

    @property
    def _measure(self) -> RiskMeasure:
        neutral = type(self.risk) is CVaR and not self.risk.weight
        return EXPECTATION if self.risk is None or neutral else self.risk

    @property
    def _stage_risk(self) -> StageRisk | None:
        if (risk := self._measure) is EXPECTATION:
            return None
        return StageRisk(
            risk._describe(), lambda outcomes, probabilities: lambda costs: risk.weights(costs, probabilities)
        )

    @property
    def _training(self) -> TrainingOptions:
        return TrainingOptions(self.samples, self.sampling, self.iterations, self.resume, self.checkpoint)

    @property
    def _by_scenario(self) -> Algorithm:
        return over_scenarios(self.algorithm)

    def _fresh(self, program: Program, settings: Settings) -> Iterator[Outcomes]:
        for number in range(self.replications or 0):
            seed = settings.seed * 1_000_003 + number
            yield program.knowledge.sample(self._count(program), seed, Stream.REPLICATION, self.sampling)

    def _extensive_form(self, program: Program, settings: Settings) -> Formulation:
        if self.branching is None:
            check_size(program, min(self._count(program), self.reduce or self._count(program)))
        scenarios = self._planned(program, settings).scenarios
        return extensive_form(program, scenarios, self._over(program, scenarios))

    def _count(self, program: Program) -> int:
        return program.knowledge.draws_for(self.samples) or program.knowledge.count or 1

    def _streams(self, program: Program) -> bool:
        """Whether the scenarios are combinations of tables, and too many to list."""
        knowledge, count = program.knowledge, self._count(program)
        many = not knowledge.draws_for(self.samples) and len(knowledge.factors) > 1 and count > MOST_LISTED
        return (
            many
            and not self._is_nested(program)
            and choose_algorithm(program, count, self._by_scenario)[0] == "l-shaped"
        )

    def _reduced(self, scenarios: Outcomes) -> tuple[Outcomes, Reduction | None]:
        if not self.reduce or self.reduce >= len(scenarios):
            return scenarios, None
        kept, distance, alone = reduced(scenarios, self.reduce)
        return kept, Reduction(len(scenarios), len(kept), distance, distance / alone if alone else 0.0)


def _has_stages(program: Program) -> bool:
    return beyond_two_stages(program) is not None
