"""From trained cuts to a plan: its policy, its decisions on some paths, its objective and gap, and its water values."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from hedgewatt.algorithms.results import finite_or_none
from hedgewatt.algorithms.sddp.loop import LEAST_GAP, SddpLoop
from hedgewatt.algorithms.sddp.noise import parameters_from
from hedgewatt.algorithms.sddp.subproblems import StageError, Trajectories
from hedgewatt.algorithms.sddp.upper_bound import Paths, UpperBound
from hedgewatt.arrays import Bools
from hedgewatt.errors import counted
from hedgewatt.labels import SCENARIO, Labels, coords_of
from hedgewatt.plans.plan import Decisions, Estimate, Plan
from hedgewatt.plans.sddp import SddpPolicy, Stage, StageChain
from hedgewatt.plans.sheets import Chart, Sheet
from hedgewatt.program.program import Program
from hedgewatt.program.stages import CERTAIN, Stages, time_axes
from hedgewatt.solvers.protocol import Limits, Reason, Stop, relative_gap
from hedgewatt.uncertainty.joint import Outcomes

_SHOWN_PATHS = 100
_MOST_NUMBERS = 2_000_000
"""A plan shows its decisions on that many sampled paths, or on fewer if they would be more numbers than this."""

_PATHS_PER_BATCH = 20
_FEWEST_PATHS_FOR_A_GAP = 16
_MOST_CHARTS = 6

_STILL_INFEASIBLE = "On some paths the policy still reaches a stage with no solution. Train it further."
_CLIPPED = (
    "Training ignores the limits of an autoregressive process, and some of its paths pass them. The bound is that of "
    "the process without limits; evaluation keeps to them."
)


def sample_paths(loop: SddpLoop, limits: Limits) -> Paths | None:
    """Follow the policy on fresh paths, for the plan to show: a few whatever the time, and more while there is some."""
    trainer = loop.trainer
    most = min(_SHOWN_PATHS, _MOST_NUMBERS // max(len(trainer.chain.column_units), 1))
    batches, parts = [], []
    with suppress(StageError):
        for start in range(0, max(most, 1), _PATHS_PER_BATCH):
            batch = trainer.sample_shocks(_PATHS_PER_BATCH if limits.seconds_left else trainer.parallel_paths)
            parts.append(trainer.follow_policy(loop.first_stage, batch, limits if start else Limits(seed=limits.seed)))
            batches.append(batch)
    if not parts:
        return None
    shocks = np.vstack(batches)
    return Paths(shocks, np.full(len(shocks), 1 / len(shocks)), Trajectories.concatenated(parts))


def plan_from(blank: Plan, loop: SddpLoop, paths: Paths | None, reason: Reason, aim: str, gap: float = 0.0) -> Plan:
    """Fill the `blank` plan with the loop's policy, and with its decisions on those `paths` that are feasible."""
    program, chain = blank._program, loop.trainer.chain
    upper_bound = loop.upper_bound
    mean_states = [pool.visited.sum(axis=0) / max(len(pool.visited), 1) for pool in loop.pools]
    first_stage = loop.first_stage.values
    padded = chain.decisions([first_stage[None], *(np.zeros((1, len(stage.cost))) for stage in chain.stages[1:])])
    decisions = Decisions(padded[0, ~program.recourse], None, None, None)

    feasible = np.zeros(0, dtype=bool) if paths is None else paths.trajectories.reached == len(chain.stages)
    if not feasible.all() or (upper_bound is not None and math.isinf(upper_bound.value)):
        blank = blank._with_warnings(_STILL_INFEASIBLE)
        upper_bound = UpperBound(math.inf)
    if paths is not None and feasible.any():
        outcomes = _outcomes(program, chain, paths, feasible, drawn=loop.paths is None)
        values = chain.decisions(paths.trajectories.values)[feasible]
        duals = [loop.first_stage.duals[None], *paths.trajectories.duals[1:]]
        prices = None if program.integer.any() else program.sign * chain.prices(duals)[feasible] + 0.0
        decisions = Decisions(decisions.now, outcomes, values[:, program.recourse] + 0.0, prices)
        by_stage = zip(chain.stages, paths.trajectories.values, strict=True)
        mean_states = [outcomes.probabilities @ own[feasible][:, stage.outgoing] for stage, own in by_stage]
        if upper_bound is None and loop.risk_neutral and len(values) > 1:
            upper_bound = UpperBound.of(program.total_cost(values, outcomes.values) * chain.cost_unit)
        lower, upper = program.knowledge.gather("lower"), program.knowledge.gather("upper")
        if chain.memory.nnz and (np.clip(outcomes.values, lower, upper) != outcomes.values).any():
            blank = replace(blank, guarantee="heuristic")._with_warnings(_CLIPPED)

    steps = _step_labels(program, chain.stages)
    policy = SddpPolicy(chain, tuple(loop.pools), first_stage, tuple(mean_states), steps, aim, loop.trainer.iterations)
    plan = replace(blank, _decisions=decisions, _policy=policy)
    return _with_water_values(_with_objective(plan, loop, upper_bound, reason, gap), policy)


def _outcomes(program: Program, chain: StageChain, paths: Paths, feasible: Bools, drawn: bool) -> Outcomes:
    """The values of the uncertain parameters on the feasible paths."""
    certain = Stages.of(program).of_entries == CERTAIN
    values = np.where(certain, program.knowledge.mean, parameters_from(paths.shocks[feasible], chain.memory))
    probabilities = paths.probabilities[feasible]
    description = f"{counted(len(values), 'drawn path' if drawn else 'path')} of {program.knowledge.describe()}"
    labels = pd.RangeIndex(1, len(values) + 1, name=SCENARIO)
    return Outcomes(values, probabilities / probabilities.sum(), labels, description, drawn or chain.drawn)


def _with_objective(
    plan: Plan, loop: SddpLoop, upper_bound: UpperBound | None, reason: Reason, tolerance: float
) -> Plan:
    """Set the status and its figures. Without an upper bound there is no gap, and the objective is the lower bound."""
    unit = plan._program.sign / loop.trainer.chain.cost_unit
    facts: dict[str, float | str] = {
        "stopped by": str(reason),
        "iterations": loop.trainer.iterations,
        "stages": len(loop.pools),
        "cuts": sum(len(pool.intercepts) for pool in loop.pools),
    }
    objective = bound = loop.lower_bound
    gap, proven = math.inf, False
    estimate = None
    warnings = list(plan.warnings)
    if upper_bound is not None and math.isfinite(upper_bound.value):
        objective = upper_bound.value
        estimate = _estimate(upper_bound, bound, unit) if upper_bound.paths else None
        if estimate is None or estimate.gap is not None:
            gap = relative_gap(upper_bound.confidence_limit(bound), bound)
            proven = estimate is None or reason is Stop.STATISTICAL_GAP
            facts["gap"] = f"one-sided at 95%, from {counted(upper_bound.paths, 'path')}" if estimate else "exact"
        else:
            warnings.append(f"The objective is the mean of only {upper_bound.paths} paths, too few for a gap.")
    elif loop.risk_neutral:
        warnings.append("The policy's own cost is not known, so the objective is the bound. Evaluate the plan.")
    else:
        note = "A statistical gap is not valid under a nested risk, so there is none: the objective is the bound."
        warnings.append(note)
    optimal = proven and gap <= max(tolerance, LEAST_GAP)
    stopped = f"Stopped by {reason}; the policy is the best found so far."
    return replace(
        plan,
        status="optimal" if optimal else "feasible",
        objective=finite_or_none(unit * objective),
        bound=finite_or_none(unit * bound),
        gap=finite_or_none(gap),
        estimate=estimate,
        facts=facts,
        warnings=tuple(warnings) if optimal else (stopped, *warnings),
        _stop=reason,
    )


def _estimate(upper_bound: UpperBound, bound: float, unit: float) -> Estimate:
    """A simulated upper bound in the user's money and sense. The lower bound is exact, so its interval has no width."""
    low, high = sorted(unit * end for end in upper_bound.interval())
    gap = abs(unit) * (upper_bound.confidence_limit(bound) - bound)
    return Estimate(
        replications=0,
        bound=unit * bound,
        bound_interval=(unit * bound, unit * bound),
        objective=unit * upper_bound.value,
        objective_interval=(low, high),
        gap=gap if upper_bound.paths >= _FEWEST_PATHS_FOR_A_GAP else None,
        paths=upper_bound.paths,
    )


def _with_water_values(plan: Plan, policy: SddpPolicy) -> Plan:
    """Add the tables of water values, and a chart for each of the states whose range is worth the most."""
    table = policy.water_values()
    values, levels = table["water_value"], table["level"]
    if not values.size:
        return plan
    worth = (abs(values).mean("fill") * (levels.max("fill") - levels.min("fill"))).values
    charts = {}
    for at in np.sort(np.argsort(-np.nansum(worth, axis=1), kind="stable")[:_MOST_CHARTS]):
        own = values.isel(state=at, drop=True).transpose("fill", ...)
        fills, steps = coords_of(own)
        chart = Chart("heatmap", "water value", (fills.rename("fill (%)"), steps), own.values)
        charts[f"Water value of {values['state'].values[at]}"] = chart
    return replace(plan, _tables={"water values": Sheet.of(values), "levels": Sheet.of(levels)}, _charts=charts)


def _step_labels(program: Program, stages: Sequence[Stage]) -> Labels:
    """Label the stages by the model's own time steps, if each stage with a state reveals one. Else by number."""
    revealed = np.full(program.parameters.size, CERTAIN)
    for number, stage in enumerate(stages):
        revealed[stage.entries] = number
    needed = [number for number, stage in enumerate(stages) if stage.states]
    for block in program.parameters:
        if len(axes := time_axes(block, revealed)) == 1:
            grid = np.moveaxis(block.labelled(revealed[block.span].astype(float)).values, axes[0], 0)
            own = grid.reshape(len(grid), -1)
            if (own == own[:, :1]).all() and (np.diff(own[:, 0]) == 1).all() and np.isin(needed, own[:, 0]).all():
                return block.coords[axes[0]][np.clip(np.arange(len(stages)) - int(own[0, 0]), 0, len(own) - 1)]
    return pd.RangeIndex(len(stages), name="stage")
