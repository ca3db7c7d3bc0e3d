"""From a program to a plan by SDDP: what it refuses, and how training is started, saved, resumed and ended."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from hedgewatt.algorithms.extensive.diagnosis import diagnosis_limits
from hedgewatt.algorithms.results import progress_callback
from hedgewatt.algorithms.risk import Weigh
from hedgewatt.algorithms.sddp import unbounded
from hedgewatt.algorithms.sddp.build import build_chain, without_costs, without_far_bounds
from hedgewatt.algorithms.sddp.cut_selection import empty_pool
from hedgewatt.algorithms.sddp.diagnosis import diagnose_infeasible, diagnose_stage
from hedgewatt.algorithms.sddp.loop import LEAST_GAP, SddpLoop
from hedgewatt.algorithms.sddp.noise import Shocks, check_independent, shocks_of
from hedgewatt.algorithms.sddp.passes import InfeasibleError, Trainer
from hedgewatt.algorithms.sddp.policy import plan_from, sample_paths
from hedgewatt.algorithms.sddp.state_expansion import check_convex
from hedgewatt.algorithms.sddp.subproblems import StageError
from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, counted
from hedgewatt.plans.codec import encode
from hedgewatt.plans.folders import check_replaceable
from hedgewatt.plans.plan import Diagnosis, Plan
from hedgewatt.plans.saving import load
from hedgewatt.plans.sddp import SddpPolicy, StageChain
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import Program
from hedgewatt.program.scaling import scaled, unscaled
from hedgewatt.program.stages import NoStagesError, Stages
from hedgewatt.solvers.protocol import Failure, Limits, Reason, Stop
from hedgewatt.solvers.settings import Settings
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL
from hedgewatt.uncertainty.sampling import Sampling

CHECKPOINT_SECONDS = 60.0

_TRAINING_SHARE = 0.9
"""Of the time limit. The rest is for simulating the final policy."""


@dataclass(frozen=True)
class StageRisk:
    """A nested risk measure, which is applied stage by stage.

    `name` is saved with the cuts. `at_stage` takes a stage's outcomes and their probabilities.
    """

    name: str
    at_stage: Callable[[Floats, Floats], Weigh]


_EXPECTATION = StageRisk("the mean", lambda outcomes, probabilities: lambda costs: probabilities)


@dataclass(frozen=True)
class TrainingOptions:
    """The options of `hw.Stochastic` that SDDP reads."""

    samples: int | None = None
    sampling: Sampling = "latin-hypercube"
    iterations: int | None = None
    resume: str | Path | None = None
    checkpoint: str | Path | None = None


def stages_and_shocks(program: Program, training: TrainingOptions, settings: Settings) -> tuple[Stages, Shocks]:
    """Find the stages and their outcomes. What SDDP cannot take is refused in a phrase, for the caller's message."""
    if program.nonstandard_reason:
        raise InputError(f"its stages are linear programs, and {program.nonstandard_reason}")
    stages = Stages.of(program)
    if stages.count < 2:
        raise InputError("nothing is uncertain, and there is no recourse")
    if (integer := program.integer & program.recourse).any():
        raise InputError(f"{program.columns.name_of(np.argmax(integer))} is an integer decided after the first stage")
    check_independent(program.knowledge, stages)
    shocks = shocks_of(program.knowledge, stages, training.samples, training.sampling, settings.seed)
    check_convex(program, stages, shocks.memory)
    return stages, shocks


def check_sddp(program: Program, training: TrainingOptions, settings: Settings, risk: StageRisk | None = None) -> str:
    """Refuse what SDDP cannot take, or else describe the size of its work."""
    try:
        tables = stages_and_shocks(program, training, settings)[1].tables
    except NoStagesError as error:
        raise InputError(f'SDDP cannot be used: {error}. Widen observes, or use recourse = "affine".') from None
    except InputError as error:
        raise InputError(f"SDDP cannot be used: {error}. Use a stochastic plan on a tree (branching).") from None
    if training.checkpoint is not None:
        check_replaceable(Path(training.checkpoint))
    if training.resume is not None:
        _load_policy(program, training, risk)
    return f"{counted(len(tables), 'stage')} of up to {counted(max(len(t.values) for t in tables), 'outcome')}, by SDDP"


def solve_sddp(
    program: Program, risk: StageRisk | None, training: TrainingOptions, settings: Settings, limits: Limits
) -> Plan:
    """Train a policy for the nested `risk`, or for the expected cost if that is None."""
    program = unscaled(program)  # saved cuts belong to the user's program, and their stages are scaled on their own
    start = None if training.resume is None else _load_policy(program, training, risk)
    chain = build_chain(program, *stages_and_shocks(program, training, settings)) if start is None else start.chain
    relaxed = without_far_bounds(chain) if start is None else chain
    train = partial(_train, program, risk, training, settings, limits)

    def solve(chain: StageChain) -> Plan:
        """Train, and confirm a status of unbounded."""
        plan = train(chain, start)
        if plan.status != "unbounded":
            return plan
        plan = unbounded.train_within_boxes(plan, chain, train, limits.gap)
        if plan.status in ("unbounded", "infeasible"):
            feasibility = _train(program, None, TrainingOptions(), settings, limits, without_costs(chain))
            plan = unbounded.confirm_status(plan, feasibility)
        all_have_weight = risk is None and all(stage.probabilities.all() for stage in chain.stages)
        if plan.status == "unbounded" and not all_have_weight:
            plan = unbounded.train_despite_zero_weights(plan, chain, train)
        return plan

    plan = solve(relaxed)
    if relaxed is not chain and not _holds_with_far_bounds(plan):
        plan = solve(chain)
    if training.checkpoint is not None and plan.has_decisions:
        plan.save(training.checkpoint)
    return plan


def _holds_with_far_bounds(plan: Plan) -> bool:
    """Whether the result of the relaxation without far bounds is also that of the program with them."""
    if not plan.has_decisions:
        return plan.status in ("infeasible", "no-plan")
    program = plan._program
    values = plan._first_stage() if plan._require_decisions().later is None else plan._by_scenario()
    tolerance = FEASIBILITY_TOL * (np.abs(values) + scaled(program).units.columns)
    return bool(((values >= program.lower - tolerance) & (values <= program.upper + tolerance)).all())


def _train(
    program: Program,
    risk: StageRisk | None,
    training: TrainingOptions,
    settings: Settings,
    limits: Limits,
    chain: StageChain,
    start: SddpPolicy | None = None,
) -> Plan:
    """Run the main loop once, from the cuts of `start` or from none, and make a plan of however it ends."""
    blank = Plan(status="feasible", guarantee="sampled" if chain.drawn else "exact", algorithm="sddp", _program=program)
    progress = progress_callback(program)
    last_saved = time.monotonic()
    weights = [(risk or _EXPECTATION).at_stage(stage.outcomes, stage.probabilities) for stage in chain.stages[1:]]
    pools = [empty_pool(len(stage.outgoing)) for stage in chain.stages] if start is None else list(start.pools)
    aim = _aim(training, risk)
    training_limits = limits.within(_TRAINING_SHARE * limits.seconds_left)

    def report(loop: SddpLoop) -> None:
        nonlocal last_saved
        progress(math.inf, loop.lower_bound / chain.cost_unit)
        due = training.checkpoint is not None and time.monotonic() >= last_saved + CHECKPOINT_SECONDS
        if due and loop.lower_bound > -math.inf:
            plan_from(blank, loop, None, Stop.CHECKPOINT, aim).save(str(training.checkpoint))
            last_saved = time.monotonic()

    with settings.open_workers() as workers:
        trainer = Trainer(chain, pools, [np.ones_like, *weights], workers, settings, start.iterations if start else 0)
        loop = SddpLoop(trainer, risk_neutral=risk is None, gap=max(limits.gap, LEAST_GAP))
        try:
            if start is None:
                trainer.add_initial_bounds(training_limits)
            reason: Reason = loop.run(training_limits, training.iterations, report)
        except InfeasibleError:
            diagnosis = diagnose_infeasible(program, trainer, diagnosis_limits(settings))
            return replace(blank, status="infeasible", diagnosis=diagnosis)
        except StageError as error:
            reason = Stop.TIME_LIMIT
            if (status := error.solution.status) in ("unbounded", "failed"):
                diagnosis = diagnose_stage(program, chain, error)
                if status == "unbounded" or trainer.iterations == 0:
                    return replace(blank, status=status, diagnosis=diagnosis)
                reason = Failure("a failure of the solver")
                blank = replace(blank, warnings=(diagnosis.message,))
        except KeyboardInterrupt:
            reason = Stop.INTERRUPTED

        interrupted = reason is Stop.INTERRUPTED
        if loop.lower_bound == -math.inf:
            if interrupted:
                raise KeyboardInterrupt  # with nothing to keep, Ctrl-C means what it always does
            early = Diagnosis(f"Stopped by {reason} before every stage had a cut. Allow it to go on for longer.")
            return replace(blank, status="no-plan", diagnosis=early)
        trainer.pools = loop.pools  # without the cuts of an unfinished iteration, which the first stage has not seen
        paths = loop.paths or sample_paths(loop, limits.within(0 if interrupted else limits.seconds_left / 3))
        if loop.upper_bound is None and not interrupted:
            with suppress(StageError, KeyboardInterrupt):
                loop.evaluate_final_policy(limits)
        plan = plan_from(blank, loop, loop.paths or paths, reason, aim, limits.gap)
    progress(math.inf if plan.objective is None else program.sign * plan.objective, loop.lower_bound / chain.cost_unit)
    return plan


def _aim(training: TrainingOptions, risk: StageRisk | None) -> str:
    """What the cuts are trained for. This text is saved with them, and compared when they are resumed."""
    return (risk or _EXPECTATION).name + (f" with samples = {training.samples}" if training.samples else "")


def _load_policy(program: Program, training: TrainingOptions, risk: StageRisk | None) -> SddpPolicy:
    """The policy to resume. Its cuts hold only for the model, the distribution and the risk that they were made for."""
    plan = load(str(training.resume))
    where = f"resume: the plan in {training.resume}"
    if not isinstance(policy := plan._policy, SddpPolicy):
        raise InputError(f"{where} was not made by SDDP, so it has no cuts to go on from. Remove resume.")
    if policy.aim != _aim(training, risk):
        raise InputError(f"{where} was trained for {policy.aim}, not {_aim(training, risk)}. Make them agree.")
    ours, theirs = _arrays_of(program), _arrays_of(plan._program)
    same = ours.keys() == theirs.keys() and all(np.array_equal(ours[name], theirs[name]) for name in ours)
    if not (same and program.same_as(plan._program)):
        raise InputError(f"{where} is of another model or distribution, so its cuts do not hold. Remove resume.")
    return policy


def _arrays_of(program: Program) -> dict[str, np.ndarray]:
    """All its numbers. The same information sets can be stored as other runs, so they count by their hashes."""
    sets = program.information
    arrays = {"information": sets.hashes[program.observes]}
    encode(replace(program, information=InformationSets.nested(np.zeros(sets.width, dtype=np.int64), 1)), arrays)
    return arrays
