"""How a stochastic program is solved: by affine decision rules, by SDDP, or over a set of scenarios.

A set of scenarios is a tree built by `branching`, or else the listed or sampled (SAA) scenarios, perhaps reduced.
`algorithms/dispatch.py` then chooses between the extensive form and Benders decomposition.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.counterpart.solve import expected_cost_counterpart, solve_counterpart
from hedgewatt.algorithms.dispatch import (
    MOST_LISTED_SCENARIOS,
    choose_algorithm,
    scenario_algorithm,
    solve_over_scenarios,
)
from hedgewatt.algorithms.extensive.cutting_planes import solve_under_risk
from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.algorithms.extensive.solve import check_size, extensive_form_fits
from hedgewatt.algorithms.nested_risk import nested_risk_of
from hedgewatt.algorithms.risk import EXPECTATION, RiskMeasure, check_coherent
from hedgewatt.algorithms.sddp.solve import StageRisk, TrainingOptions, check_sddp, solve_sddp, stages_and_shocks
from hedgewatt.errors import InputError, counted
from hedgewatt.methods.base import Formulation, Route
from hedgewatt.methods.stochastic.replication import with_estimate
from hedgewatt.methods.stochastic.trees import ScenarioSet, build_tree
from hedgewatt.plans.plan import Guarantee, Plan, Reduction
from hedgewatt.program.anticipation import ANTICIPATIVE, is_anticipative
from hedgewatt.program.blocks import beyond_two_stages
from hedgewatt.program.program import Program
from hedgewatt.program.stages import Stages
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings
from hedgewatt.uncertainty.combinations import Combinations
from hedgewatt.uncertainty.joint import Outcomes
from hedgewatt.uncertainty.reduction import check_reducible, reduce_scenarios

if TYPE_CHECKING:
    from hedgewatt.methods.stochastic.method import Stochastic

SDDP_OPTIONS = ("iterations", "resume", "checkpoint")
"""Setting one of these chooses SDDP."""

_OPTIMISTIC = ANTICIPATIVE + (
    "The objective is a bound that no real policy need reach; the evaluation does not look ahead. "
    "Set branching to plan on a tree."
)


class StochasticProgram:
    """A program under the options of `hw.Stochastic`.

    Each choice is a cached property. Describing, solving and exporting thus agree, and none pays for a choice, or is
    refused by one, that it does not need.
    """

    def __init__(self, options: "Stochastic", program: Program, settings: Settings) -> None:
        self.options = options
        self.program = program
        self.settings = settings
        self.risk = options._measure
        self.algorithm = scenario_algorithm(options.algorithm)
        self.training = TrainingOptions(
            options.samples, options.sampling, options.iterations, options.resume, options.checkpoint
        )

    def route(self) -> Route:
        if self.options.recourse == "affine":
            counterpart = expected_cost_counterpart(self.program)
            solve = partial(solve_counterpart, counterpart, self.settings)
            return Route(counterpart.describe, solve, lambda: counterpart)
        if self._uses_sddp():
            risk = _stage_risk(self.risk)
            solve = partial(solve_sddp, self.program, risk, self.training, self.settings)
            return Route(partial(self._describe_sddp, risk), solve, self._extensive_form)
        return Route(self._describe, self._solve, self._extensive_form)

    @cached_property
    def nested(self) -> bool:
        """Whether the risk measure is applied in more than one stage."""
        try:
            return self.risk.nested and len(Stages.of(self.program).random) > 1
        except InputError as error:
            raise InputError(f"A nested risk needs stages: {error}. Widen observes, or remove nested.") from None

    @cached_property
    def count(self) -> int:
        """The number of scenarios before any reduction. Only a tree must be built to know it."""
        if self.options.branching is not None:
            return len(self.scenario_set.scenarios)
        return self.program.knowledge.sample_size(self.options.samples) or self.program.knowledge.count or 1

    @cached_property
    def streamed(self) -> bool:
        """Whether the scenarios are combinations of tables, too many to list, that Benders makes as it goes."""
        joint = self.program.knowledge
        if self.options.branching is not None or joint.sample_size(self.options.samples) or len(joint.factors) < 2:
            return False
        if self.count <= MOST_LISTED_SCENARIOS or self.nested:
            return False
        return choose_algorithm(self.program, self.count, self.algorithm)[0] == "l-shaped"

    @cached_property
    def scenario_set(self) -> ScenarioSet:
        """The scenarios to plan for, unless they are streamed."""
        options = self.options
        if options.branching is not None:
            return build_tree(self.program, options.branching, options.samples, options.sampling, self.settings.seed)
        scenarios = self.program.knowledge.for_planning(options.samples, self.settings.seed, options.sampling)
        reduction = None
        if options.reduce and options.reduce < (count := len(scenarios)):
            scenarios, distance, spread = reduce_scenarios(scenarios, options.reduce)
            reduction = Reduction(count, len(scenarios), distance, distance / spread if spread else 0.0)
        if is_anticipative(self.program, scenarios):
            return ScenarioSet(scenarios, "optimistic", reduction, (_OPTIMISTIC,))
        if reduction and reduction.distance:
            return ScenarioSet(scenarios, "heuristic", reduction)
        return ScenarioSet(scenarios, "sampled" if scenarios.drawn else "exact", reduction)

    # SDDP

    def _uses_sddp(self) -> bool:
        options, program = self.options, self.program
        if options.algorithm == "sddp" or options._given(*SDDP_OPTIONS):
            return True
        if options.algorithm != "auto" or options._given("branching", "reduce", "replications"):
            return False
        listed = program.knowledge.count
        if listed is not None and listed * (program.columns.size + program.rows.size) < tuning.SDDP_FROM_SIZE:
            return False
        return bool(beyond_two_stages(program) or self.nested) and not self._sddp_obstacle()

    def _sddp_obstacle(self) -> str | None:
        """Why SDDP cannot be used, if it cannot."""
        try:
            stages_and_shocks(self.program, self.training, self.settings)
        except InputError as error:
            return str(error)
        return self._risk_obstacle()

    def _risk_obstacle(self) -> str | None:
        """Why SDDP cannot take the risk measure, if it cannot."""
        if self.risk is EXPECTATION or self.risk.nested or len(Stages.of(self.program).random) < 2:
            return None
        return "the risk is that of the total cost, and SDDP can only apply one stage by stage, with nested = true"

    def _describe_sddp(self, risk: StageRisk | None) -> str:
        _check_own_risk(self.risk, None)
        size = check_sddp(self.program, self.training, self.settings, risk)
        if obstacle := self._risk_obstacle():
            raise InputError(f"SDDP cannot be used: {obstacle}.")
        return size

    # A set of scenarios

    def _describe(self) -> str:
        options, program = self.options, self.program
        if self.nested and (self.algorithm == "l-shaped" or options.replications):
            raise InputError("A nested risk takes neither Benders (L-shaped) nor replications. Remove that option.")
        if options.reduce:
            check_reducible(self.count)
        if options.replications:
            self._check_replications()
        count = min(self.count, options.reduce or self.count)
        _check_own_risk(self.risk, None if self.nested else count)
        if not extensive_form_fits(program, count) and options.branching is None and beyond_two_stages(program):
            obstacle = self._sddp_obstacle()
            advice = f"SDDP cannot be used: {obstacle}" if obstacle else 'Use algorithm = "sddp"'
            raise InputError(
                f"{counted(count, 'scenario')} are too many for the extensive form. {advice}. "
                "Set samples for a fan, or branching for a smaller tree."
            )
        size = check_size(program, count) if self.nested else choose_algorithm(program, count, self.algorithm)[1]
        if options.branching is None and not self.streamed:
            # Drawn only to be refused or warned of. The rest of `scenario_set` is costly, and waits for the solve.
            program.knowledge.for_planning(options.samples, self.settings.seed, options.sampling)
        return size

    def _check_replications(self) -> None:
        if not self.program.knowledge.sample_size(self.options.samples):
            raise InputError("replications test a sample, and every scenario is used here. Set samples, or remove it.")
        if reason := self.program.nonstandard_reason or beyond_two_stages(self.program):
            raise InputError(f"replications cannot be used: {reason}. Remove it, and evaluate the plan.")
        choose_algorithm(self.program, self.count, self.algorithm)

    def _solve(self, limits: Limits) -> Plan:
        if self.streamed:
            return self.solve_over(self.program.knowledge.combinations(), "exact", limits)
        chosen = self.scenario_set
        plan = self.solve_over(chosen.scenarios, chosen.guarantee, limits)
        if self.options.replications and plan.has_decisions:
            plan = with_estimate(plan, self, self.options.replications, limits)
        return replace(plan, reduction=chosen.reduction)._with_warnings(*chosen.warnings)

    def solve_over(self, scenarios: Outcomes | Combinations, guarantee: Guarantee, limits: Limits) -> Plan:
        """Solve the program over these scenarios, which may be a fresh sample."""
        program, settings = self.program, self.settings
        if isinstance(scenarios, Outcomes) and self.nested:
            return solve_under_risk(program, scenarios, self._risk_over(scenarios), guarantee, settings, limits)
        return solve_over_scenarios(program, scenarios, self.risk, self.algorithm, guarantee, settings, limits)

    def _extensive_form(self) -> Formulation:
        if self.options.branching is None:
            check_size(self.program, min(self.count, self.options.reduce or self.count))
        scenarios = self.scenario_set.scenarios
        return extensive_form(self.program, scenarios, self._risk_over(scenarios))

    def _risk_over(self, scenarios: Outcomes) -> RiskMeasure:
        """The risk as a measure of these scenarios' total costs."""
        return nested_risk_of(self.risk, Stages.of(self.program), scenarios) if self.nested else self.risk


def _stage_risk(risk: RiskMeasure) -> StageRisk | None:
    if risk is EXPECTATION:
        return None
    return StageRisk(risk._describe(), lambda outcomes, probabilities: lambda costs: risk.weights(costs, probabilities))


def _check_own_risk(risk: RiskMeasure, scenarios: int | None) -> None:
    """Refuse a user's measure that is not coherent. `scenarios` is how many it will weigh, if that never changes."""
    if not risk._has_envelope:
        count = min(scenarios or 10, MOST_LISTED_SCENARIOS)
        check_coherent(risk, np.full(count, 1 / count))
