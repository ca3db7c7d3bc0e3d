"""From a search to a plan: its policy, what it decides on some paths, and its water values."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from hedgewatt.algorithms.results import finite
from hedgewatt.algorithms.sddp.loop import LEAST_GAP, SddpLoop
from hedgewatt.algorithms.sddp.noise import parameters_from
from hedgewatt.algorithms.sddp.subproblems import StageError, Trajectories
from hedgewatt.algorithms.sddp.upper_bound import Paths, UpperBound
from hedgewatt.errors import counted
from hedgewatt.labels import SCENARIO, Labels, coords_of
from hedgewatt.plans.plan import Decisions, Estimate, Plan
from hedgewatt.plans.sddp import SddpPolicy, Stage, StageChain
from hedgewatt.plans.sheets import Chart, Sheet
from hedgewatt.program.program import Program
from hedgewatt.program.stages import CERTAIN, Stages, time_axes
from hedgewatt.solvers.protocol import Limits, Reason, Stop, relative_gap
from hedgewatt.uncertainty.joint import Outcomes

_SHOWN_PATHS, _BATCH, _MOST_NUMBERS, _MOST_CHARTS = 100, 20, 2_000_000, 6
_FEWEST_FOR_A_GAP = 16

_CLIPPED = (
    "Training ignores the limits of an autoregressive law, and some of its paths pass them. The bound is that of the "
    "law without limits; evaluation keeps to them."
)


def simulated(search: SddpLoop, limits: Limits) -> Paths | None:
    """Fresh paths for the plan to show: a few whatever the time, and more while there is some."""
    trainer, parts = search.trainer, []
    assert search.today is not None
    most = min(_SHOWN_PATHS, _MOST_NUMBERS // max(len(trainer.chain.column_units), 1))
    with suppress(StageError):
        for start in range(0, max(most, 1), _BATCH):
            shocks = trainer.draw(_BATCH if limits.seconds_left else trainer.lanes)
            parts.append((shocks, trainer.walk(search.today, shocks, limits if start else Limits(seed=limits.seed))))
    if not parts:
        return None
    shocks, walk = np.vstack([part[0] for part in parts]), Trajectories.joined([part[1] for part in parts])
    return Paths(shocks, np.full(len(shocks), 1 / len(shocks)), walk)


def plan_from(blank: Plan, search: SddpLoop, paths: Paths | None, reason: Reason, aim: str, gap: float = 0.0) -> Plan:
    program, trainer, today, notes = blank._program, search.trainer, search.today, list(blank.warnings)
    assert today is not None
    chain, appraisal = trainer.chain, search.appraisal
    typical = [pool.visited.sum(axis=0) / max(len(pool.visited), 1) for pool in search.pools]
    now = chain.decisions([today.values[None], *(np.zeros((1, len(stage.cost))) for stage in chain.stages[1:])])
    decisions = Decisions(now[0, ~program.recourse], None, None, None)

    through = np.zeros(0, dtype=bool) if paths is None else paths.walk.reached == len(chain.stages)
    if not through.all() or (appraisal is not None and math.isinf(appraisal.value)):
        notes.append("On some paths the policy still reaches a stage with no solution. Train it further.")
        appraisal = UpperBound(math.inf, 0.0, 0)
    if paths is not None and through.any():
        outcomes, values = _outcomes(program, chain, paths, through, search.paths is None), paths.walk.values
        made = chain.decisions(values)[through]
        prices = None if program.integer.any() else program.sign * _prices(search, paths)[through] + 0.0
        decisions = Decisions(decisions.now, outcomes, made[:, program.recourse] + 0.0, prices)
        typical = [
            outcomes.probabilities @ own[through][:, s.outgoing] for s, own in zip(chain.stages, values, strict=True)
        ]
        if appraisal is None and search.neutral and len(made) > 1:
            appraisal = UpperBound.of(program.total_cost(made, outcomes.values) * chain.cost_unit)
        limits = program.knowledge.gather("lower"), program.knowledge.gather("upper")
        if chain.memory.nnz and (np.clip(outcomes.values, *limits) != outcomes.values).any():
            blank, notes = replace(blank, guarantee="heuristic"), [*notes, _CLIPPED]

    steps = step_labels(program, chain.stages)
    policy = SddpPolicy(chain, tuple(search.pools), today.values, tuple(typical), steps, aim, trainer.iterations)
    plan = replace(blank, _decisions=decisions, _policy=policy)
    return _with_water_values(_with_figures(plan, search, appraisal, reason, gap, notes), policy)


def _prices(search: SddpLoop, paths: Paths) -> np.ndarray:
    assert search.today is not None
    return search.trainer.chain.prices([search.today.duals[None], *paths.walk.duals[1:]])


def _outcomes(program: Program, chain: StageChain, paths: Paths, through: np.ndarray, drawn: bool) -> Outcomes:
    shocks, chances = paths.shocks[through], paths.probabilities[through]
    certain = Stages.of(program).of_entries == CERTAIN
    values = np.where(certain, program.knowledge.mean, parameters_from(shocks, chain.memory))
    description = f"{counted(len(values), 'drawn path' if drawn else 'path')} of {program.knowledge.describe()}"
    labels = pd.RangeIndex(1, len(values) + 1, name=SCENARIO)
    return Outcomes(values, chances / chances.sum(), labels, description, drawn or chain.drawn)


def _with_figures(
    plan: Plan, search: SddpLoop, appraisal: UpperBound | None, reason: Reason, asked: float, notes: list[str]
) -> Plan:
    """Without an appraisal there is no gap, and the objective is the bound."""
    unit, bound = plan._program.sign / search.trainer.chain.cost_unit, search.bound
    facts: dict[str, float | str] = {
        "stopped by": str(reason),
        "iterations": search.trainer.iterations,
        "stages": len(search.pools),
        "cuts": sum(len(pool.intercepts) for pool in search.pools),
    }
    objective, gap, estimate, proven = bound, math.inf, None, False
    if appraisal is not None and math.isfinite(appraisal.value):
        objective = appraisal.value
        estimate = _estimate(appraisal, bound, unit) if appraisal.paths else None
        if estimate is None or estimate.gap is not None:
            gap = relative_gap(appraisal.at_most(bound), bound)
            proven = estimate is None or reason is Stop.STATISTICAL_GAP
            facts["gap"] = f"one-sided at 95%, from {counted(appraisal.paths, 'path')}" if estimate else "exact"
        else:
            notes.append(f"The objective is the mean of only {appraisal.paths} paths, too few for a gap.")
    elif search.neutral:
        notes.append("The policy's own cost is not known, so the objective is the bound. Evaluate the plan.")
    else:
        notes.append(
            "A statistical gap is not valid under a nested risk, so there is none: the objective is the bound."
        )
    optimal = proven and gap <= max(asked, LEAST_GAP)
    return replace(
        plan,
        status="optimal" if optimal else "feasible",
        objective=finite(unit * objective),
        bound=finite(unit * bound),
        gap=finite(gap),
        estimate=estimate,
        facts=facts,
        warnings=tuple(notes if optimal else [f"Stopped by {reason}; the policy is the best found so far.", *notes]),
        _stop=reason,
    )


def _estimate(appraisal: UpperBound, bound: float, unit: float) -> Estimate:
    """In the user's money and sense. The bound is no estimate, so its interval has no width."""
    low, high = sorted(unit * end for end in appraisal.interval())
    gap = abs(unit) * (appraisal.at_most(bound) - bound)
    return Estimate(
        replications=0,
        bound=unit * bound,
        bound_interval=(unit * bound, unit * bound),
        objective=unit * appraisal.value,
        objective_interval=(low, high),
        gap=gap if appraisal.paths >= _FEWEST_FOR_A_GAP else None,
        paths=appraisal.paths,
    )


def _with_water_values(plan: Plan, policy: SddpPolicy) -> Plan:
    found = policy.water_values()
    values = found["water_value"]
    if not values.size:
        return plan
    worth = (abs(values).mean("fill") * (found["level"].max("fill") - found["level"].min("fill"))).values
    charts = {}
    for at in np.sort(np.argsort(-np.nansum(worth, axis=1), kind="stable")[:_MOST_CHARTS]):
        own = values.isel(state=at, drop=True).transpose("fill", ...)
        fills, steps = coords_of(own)
        chart = Chart("heatmap", "water value", (fills.rename("fill (%)"), steps), own.values)
        charts[f"Water value of {values['state'].values[at]}"] = chart
    return replace(plan, _tables={"water values": Sheet.of(values), "levels": Sheet.of(found["level"])}, _charts=charts)


def step_labels(program: Program, stages: Sequence[Stage]) -> Labels:
    """The step of the model's own time that each stage reveals, if there is one wherever anything is handed on."""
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
