"""How one plan fared."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Floats, find_rows
from hedgewatt.evaluation.policies.choice import PolicyRunner, Recourse
from hedgewatt.evaluation.simulation import Record
from hedgewatt.evaluation.statistics import is_distribution, mean_and_spread, share_interval, tail_terms
from hedgewatt.program.program import Program
from hedgewatt.program.scaling import scaled
from hedgewatt.solvers.tolerances import HOLDS
from hedgewatt.uncertainty.distributions import Discrete
from hedgewatt.uncertainty.joint import Outcomes


@dataclass(frozen=True)
class Shortfall:
    """Over all outcomes. For shed load: the loss-of-load probability, the unserved energy and the hours of loss."""

    label: str
    probability: float
    mean: float
    entries: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation:
    """Values are in the model's own sense. The statistics of cost are None if no outcome has a cost."""

    samples: int
    in_sample: bool
    exact: bool
    """Whether the outcomes are a whole law with stated probabilities, and no sample. Intervals then have no width."""
    outcomes: str
    """Where the outcomes came from, and by which law they were drawn."""
    recourse: Recourse
    mean: float | None = None
    mean_interval: tuple[float, float] | None = None
    std: float | None = None
    cvar: float | None = None
    cvar_interval: tuple[float, float] | None = None
    worst: float | None = None
    ties_against: float | None = None
    """With a follower: the mean if its ties go against the leader, and not for it as in `mean`."""
    tail: float
    reliability: float
    """The probability that every row holds."""
    reliability_interval: tuple[float, float]
    infeasible: int
    """In how many outcomes some row breaks, whatever the recourse."""
    survivors_only: bool
    """Whether the statistics of cost leave those outcomes out, which flatters the plan."""
    gap: float
    """The largest gap left in any outcome by an integer recourse."""
    shortfalls: Mapping[str, Shortfall]
    broken: Mapping[str, float]
    """For each constraint that ever breaks, the probability that any of its rows does."""
    missed_on_average: Mapping[str, float] = field(default_factory=dict)
    """For each row that is to hold on average and does not, by how much."""
    broken_rows: pd.DataFrame
    """By row, the likeliest first: the `probability` that it breaks, and the `mean` size when it does."""
    costs: xr.DataArray
    """By scenario, with the coordinate `probability`. NaN where the outcome is left out."""
    _troubles: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """For each constraint that ever breaks and each shortfall that ever occurs, the probability by entry."""

    def __repr__(self) -> str:
        mean = "none" if self.mean is None else f"{self.mean:,.8g}" + " (survivors only)" * self.survivors_only
        seen = "in-sample" if self.in_sample else "unseen"
        return f"<Evaluation on {self.samples:,} {seen} outcomes: mean {mean}, reliability {self.reliability:.2%}>"


def summarise(
    operation: PolicyRunner, outcomes: Outcomes, record: Record, tail: float, violation_cost: float | None
) -> Evaluation:
    program, weights, breaks = operation.program, outcomes.probabilities, record.violation > 0
    if violation_cost is None:
        costs = np.where(breaks, np.nan, record.costs)
    else:
        costs = record.costs + violation_cost * record.violation
    shortfalls = {
        name: Shortfall(label, _share(weights, counts > 0), float(weights @ sizes), float(weights @ counts))
        for (name, label), sizes, counts in zip(
            program.shortfalls.items(), record.shortfall_sizes.T, record.shortfall_counts.T, strict=True
        )
    }
    by_constraint = zip(program.rows.names, record.broken_constraints.T, strict=True)
    labelled = xr.DataArray(program.sign * costs, coords=[outcomes.labels], name="cost")
    return Evaluation(
        samples=len(outcomes),
        in_sample=_were_declared(program, outcomes),
        exact=is_distribution(weights),
        outcomes=outcomes.description,
        recourse=operation.recourse,
        **_statistics(costs, weights, tail, program.sign),
        ties_against=_mean_against(
            costs + record.costs_against - record.costs, ~np.isnan(costs) * weights, program.sign
        ),
        tail=tail,
        reliability=_share(weights, ~breaks),
        reliability_interval=share_interval(_share(weights, ~breaks), weights),
        infeasible=int(breaks.sum()),
        survivors_only=bool(np.isnan(costs).any()),
        gap=record.gap,
        shortfalls=shortfalls,
        broken={name: _share(weights, broken) for name, broken in by_constraint if broken.any()},
        missed_on_average=_missed(program, record.means),
        broken_rows=_broken_rows(program, record),
        costs=labelled.assign_coords(probability=(labelled.dims, weights)),
        _troubles=_troubles(program, record),
    )


def _share(weights: Floats, chosen: np.ndarray) -> float:
    """Exactly 0 or 1 when none or all are chosen."""
    return float(weights[chosen].sum() / weights.sum())


def _statistics(costs: Floats, weights: Floats, tail: float, sign: int) -> dict[str, Any]:
    counts, exact = ~np.isnan(costs) & (weights > 0), is_distribution(weights)
    if not counts.any():
        return {}
    costs, weights = costs[counts], weights[counts] / weights[counts].sum()
    mean, std, interval = mean_and_spread(sign * costs, weights, exact)
    cvar, _, cvar_interval = mean_and_spread(sign * tail_terms(costs, weights, tail), weights, exact)
    return {
        "mean": mean,
        "mean_interval": interval,
        "std": std,
        "cvar": cvar,
        "cvar_interval": cvar_interval,
        "worst": sign * float(costs.max()),
    }


def _mean_against(costs: Floats, weights: Floats, sign: int) -> float | None:
    counts = weights > 0
    if not counts.any() or not np.isfinite(costs[counts]).all():
        return None
    return sign * float(np.average(costs[counts], weights=weights[counts]))


def _missed(program: Program, means: Floats) -> dict[str, float]:
    rows = program.averaged
    missed = np.maximum(program.row_lower[rows] - means, means - program.row_upper[rows])
    beyond = missed > HOLDS * (scaled(program).units.rows[rows] + np.abs(means))
    return {program.rows.name_of(row): float(by) for row, by in zip(rows[beyond], missed[beyond], strict=True)}


def _troubles(program: Program, record: Record) -> dict[str, xr.DataArray]:
    parts = [(f"{block.name} breaking", block, record.row_probabilities) for block in program.rows]
    parts += [(label, program.columns[name], record.column_probabilities) for name, label in program.shortfalls.items()]
    return {name: block.labelled(chances[block.span]) for name, block, chances in parts if chances[block.span].any()}


def _broken_rows(program: Program, record: Record) -> pd.DataFrame:
    rows = np.flatnonzero(record.row_probabilities)
    rows = rows[np.argsort(-record.row_probabilities[rows], kind="stable")]
    probabilities = np.minimum(record.row_probabilities[rows], 1)
    names = pd.Index([program.rows.name_of(row) for row in rows], name="row")
    return pd.DataFrame({"probability": probabilities, "mean": record.row_violations[rows] / probabilities}, names)


def _were_declared(program: Program, outcomes: Outcomes) -> bool:
    """Whether every outcome is among the scenarios that the plan could be made from, whoever supplied it."""
    return all(
        isinstance(factor.distribution, Discrete)
        and (find_rows(outcomes.values[:, factor.entries], factor.distribution.values) >= 0).all()
        for factor in program.knowledge.factors
    )
