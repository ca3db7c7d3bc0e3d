"""From a program to a plan by SDDP: what it refuses, and what is done around the search."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hedgewatt.algorithms.extensive.diagnosis import diagnosis_limits
from hedgewatt.algorithms.results import progress_callback
from hedgewatt.algorithms.risk import Weigh
from hedgewatt.algorithms.sddp import diagnosis as failures
from hedgewatt.algorithms.sddp import unbounded
from hedgewatt.algorithms.sddp.build import chain_of, costless, without_far_bounds
from hedgewatt.algorithms.sddp.cut_selection import empty_pool
from hedgewatt.algorithms.sddp.loop import SddpLoop
from hedgewatt.algorithms.sddp.noise import Shocks, check_independent, shocks_of
from hedgewatt.algorithms.sddp.passes import InfeasibleError, Trainer
from hedgewatt.algorithms.sddp.policy import plan_from, simulated
from hedgewatt.algorithms.sddp.state_expansion import check_convex
from hedgewatt.algorithms.sddp.subproblems import StageError
from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, counted
from hedgewatt.plans.codec import encode
from hedgewatt.plans.folders import check_replaceable
from hedgewatt.plans.plan import Diagnosis, Plan
from hedgewatt.plans.saving import load
from hedgewatt.plans.sddp import SddpPolicy, StageChain
from hedgewatt.program.program import Program
from hedgewatt.program.scaling import scaled, unscaled
from hedgewatt.program.stages import NoStagesError, Stages
from hedgewatt.solvers.protocol import Failure, Limits, Reason, Stop
from hedgewatt.solvers.settings import Settings
from hedgewatt.solvers.tolerances import HOLDS
from hedgewatt.uncertainty.sampling import Sampling

CHECKPOINT_SECONDS = 60.0
_TRAINING_SHARE = 0.9


@dataclass(frozen=True)
class StageRisk:
    """A risk that is applied stage by stage. `at_stage` takes the stage's outcomes and their probabilities."""

    name: str
    at_stage: Callable[[Floats, Floats], Weigh]


@dataclass(frozen=True)
class TrainingOptions:
    samples: int | None = None
    sampling: Sampling = "latin-hypercube"
    iterations: int | None = None
    resume: str | Path | None = None
    checkpoint: str | Path | None = None


def stages_of(program: Program, training: TrainingOptions, settings: Settings) -> tuple[Stages, Shocks]:
    """It refuses what SDDP cannot take, in a phrase."""
    if program.unusual:
        raise InputError(f"its stages are linear programs, and {program.unusual}")
    timeline = Stages.of(program)
    if timeline.count < 2:
        raise InputError("nothing is uncertain or decided later")
    if (whole := program.integer & program.recourse).any():
        raise InputError(f"{program.columns.name_of(np.argmax(whole))} is an integer decided after the first stage")
    check_independent(program.knowledge, timeline)
    shocks = shocks_of(program.knowledge, timeline, training.samples, training.sampling, settings.seed)
    check_convex(program, timeline, shocks.memory)
    return timeline, shocks


def check_sddp(program: Program, training: TrainingOptions, settings: Settings, risk: StageRisk | None = None) -> str:
    try:
        tables = stages_of(program, training, settings)[1].tables
    except NoStagesError as error:
        raise InputError(f'SDDP cannot be used: {error}. Widen observes, or use recourse = "affine".') from None
    except InputError as error:
        raise InputError(f"SDDP cannot be used: {error}. Use a stochastic plan on a tree (branching).") from None
    if training.checkpoint is not None:
        check_replaceable(Path(training.checkpoint))
    if training.resume is not None:
        _resumed(program, training, risk)
    return f"{counted(len(tables), 'stage')} of up to {counted(max(len(t.values) for t in tables), 'outcome')}, by SDDP"


def solve_sddp(
    program: Program, risk: StageRisk | None, training: TrainingOptions, settings: Settings, limits: Limits
) -> Plan:
    program = unscaled(program)  # saved cuts belong to the user's program, and their stages are scaled on their own
    start = None if training.resume is None else _resumed(program, training, risk)
    chain = chain_of(program, *stages_of(program, training, settings)) if start is None else start.chain
    relaxed = without_far_bounds(chain) if start is None else chain

    def train(own: StageChain, cuts: SddpPolicy | None = None) -> Plan:
        return _train(program, own, cuts, risk, training, settings, limits)

    def solve(own: StageChain) -> Plan:
        """Train, and confirm a verdict of unbounded."""
        plan = train(own, start)
        if plan.status != "unbounded":
            return plan
        plan = unbounded.within_boxes(plan, own, train, limits.gap)
        if plan.status in ("unbounded", "infeasible"):
            feasibility = _train(program, costless(own), None, None, TrainingOptions(), settings, limits)
            plan = unbounded.confirmed(plan, feasibility)
        all_count = risk is None and all(stage.probabilities.all() for stage in own.stages)
        if plan.status == "unbounded" and not all_count:
            plan = unbounded.despite_weightless_outcomes(plan, own, train)
        return plan

    plan = solve(relaxed)
    if relaxed is not chain and not _answers_with_bounds(plan):
        plan = solve(chain)
    if training.checkpoint is not None and plan.has_decisions:
        plan.save(training.checkpoint)
    return plan


def _answers_with_bounds(plan: Plan) -> bool:
    """Whether what was found without the far bounds holds with them."""
    if not plan.has_decisions:
        return plan.status in ("infeasible", "no-plan")
    program = plan._program
    values = plan._first_stage() if plan._decided().later is None else plan._by_scenario()
    room = HOLDS * (np.abs(values) + scaled(program).units.columns)
    return bool(((values >= program.lower - room) & (values <= program.upper + room)).all())


def _train(
    program: Program,
    chain: StageChain,
    start: SddpPolicy | None,
    risk: StageRisk | None,
    training: TrainingOptions,
    settings: Settings,
    limits: Limits,
) -> Plan:
    blank, watch, saved = _blank(program, chain), progress_callback(program), time.monotonic()
    weighs = [(risk or _MEAN).at_stage(stage.outcomes, stage.probabilities) for stage in chain.stages[1:]]
    pools = [empty_pool(len(stage.outgoing)) for stage in chain.stages] if start is None else start.pools
    aim, searching = _aim(training, risk), limits.within(_TRAINING_SHARE * limits.seconds_left)

    def tell(search: SddpLoop) -> None:
        nonlocal saved
        watch(math.inf, search.bound / chain.cost_unit)
        due = training.checkpoint is not None and time.monotonic() >= saved + CHECKPOINT_SECONDS
        if due and search.bound > -math.inf:
            plan_from(blank, search, None, Stop.CHECKPOINT, aim).save(str(training.checkpoint))
            saved = time.monotonic()

    with settings.open_workers() as workers:
        trainer = Trainer(chain, pools, [np.ones_like, *weighs], workers, settings, start.iterations if start else 0)
        search = SddpLoop(trainer, neutral=risk is None)
        try:
            if start is None:
                trainer.lay_floors(searching)
            reason: Reason = search.run(searching, training.iterations, tell)
        except InfeasibleError:
            diagnosis = failures.infeasible(program, trainer, diagnosis_limits(settings))
            return replace(blank, status="infeasible", diagnosis=diagnosis)
        except StageError as error:
            reason, status = Stop.TIME_LIMIT, error.solution.status
            if status in ("unbounded", "failed"):
                diagnosis = failures.unsolved(program, chain, error)
                if status == "unbounded" or trainer.iterations == 0:
                    return replace(blank, status=status, diagnosis=diagnosis)
                reason, blank = Failure("a failure of the solver"), replace(blank, warnings=(diagnosis.message,))
        except KeyboardInterrupt:
            reason = Stop.INTERRUPTED
        if search.today is None or search.today.bound == -math.inf:
            if reason is Stop.INTERRUPTED:
                raise KeyboardInterrupt  # with nothing to keep, Ctrl-C means what it always does
            early = Diagnosis(f"Stopped by {reason} before every stage had a cut. Allow it to go on for longer.")
            return replace(blank, status="no-plan", diagnosis=early)
        trainer.pools = search.pools
        paths = search.paths or simulated(
            search, limits.within(0 if reason is Stop.INTERRUPTED else limits.seconds_left / 3)
        )
        if search.appraisal is None and reason is not Stop.INTERRUPTED:
            with suppress(StageError, KeyboardInterrupt):
                search.settle(limits)
        plan = plan_from(blank, search, search.paths or paths, reason, aim, limits.gap)
    watch(math.inf if plan.objective is None else program.sign * plan.objective, search.bound / chain.cost_unit)
    return plan


_MEAN = StageRisk("the mean", lambda outcomes, probabilities: lambda costs: probabilities)


def _blank(program: Program, chain: StageChain) -> Plan:
    return Plan(status="feasible", guarantee="sampled" if chain.drawn else "exact", algorithm="sddp", _program=program)


def _aim(training: TrainingOptions, risk: StageRisk | None) -> str:
    return (risk or _MEAN).name + (f" with samples = {training.samples}" if training.samples else "")


def _resumed(program: Program, training: TrainingOptions, risk: StageRisk | None) -> SddpPolicy:
    """Cuts hold only for the model, the law and the risk that they were made for."""
    plan, where = load(str(training.resume)), f"resume: the plan in {training.resume}"
    if not isinstance(policy := plan._policy, SddpPolicy):
        raise InputError(f"{where} was not made by SDDP, so it has no cuts to go on from. Remove resume.")
    if policy.aim != _aim(training, risk):
        raise InputError(f"{where} was trained for {policy.aim}, not {_aim(training, risk)}. Make them agree.")
    ours, theirs = dict[str, np.ndarray](), dict[str, np.ndarray]()
    encode(program, ours)
    encode(plan._program, theirs)
    same = ours.keys() == theirs.keys() and all(np.array_equal(ours[name], theirs[name]) for name in ours)
    if not (same and program.same_as(plan._program)):
        raise InputError(f"{where} is of another model or another law, so its cuts do not hold. Remove resume.")
    return policy
