"""`Evaluation`: the statistics of one plan over many outcomes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hedgewatt.arrays import Floats, find_rows
from hedgewatt.evaluation.options import EvaluationOptions
from hedgewatt.evaluation.policies.runners import PolicyRunner, RecourseKind
from hedgewatt.evaluation.simulation import SimulationResult
from hedgewatt.evaluation.statistics import is_distribution, mean_and_spread, share_interval, tail_terms
from hedgewatt.program.program import Program
from hedgewatt.program.scaling import scaled
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL
from hedgewatt.uncertainty.distributions import Discrete
from hedgewatt.uncertainty.joint import Outcomes


@dataclass(frozen=True)
class Shortfall:
    """The `probability` of any shortfall, its `mean` total, and the mean number of its `entries` above zero.

    For shed load these are the loss-of-load probability, the expected unserved energy and the expected hours of loss.
    """

    label: str
    probability: float
    mean: float
    entries: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation:
    """How one plan performs over many outcomes, as `Plan.evaluate` and `hw.compare` find it.

    Costs are in the model's own sense, so they are values where it maximises. Their statistics are None if no outcome
    has a cost. Intervals are 95% confidence intervals.

    Attributes:
        samples: The number of outcomes.
        in_sample: Whether all of them are among the declared scenarios. That flatters a plan made from those.
        exact: Whether they are a full distribution with stated, unequal probabilities, and not a sample. Intervals
            then have no width.
        outcomes: Where they came from, and from which distribution they were drawn.
        recourse: How the recourse decisions were taken: "none", "solved" for each outcome, "planned" (read from the
            plan), by an affine "rule", by SDDP's "cuts", "replanned" by a rolling plan, "rolled" (solved step by step,
            with the mean for what is not yet observed), or with "foresight".
        mean, mean_interval: The expected cost, and its interval.
        std: The standard deviation of the cost.
        cvar, cvar_interval: The conditional value at risk, which is the mean of the worst `tail`, and its interval.
        worst: The cost of the worst outcome.
        ties_against: With a follower, the expected cost if its ties go against the leader (the pessimistic solution).
            In `mean` they go the leader's way.
        tail: The share of outcomes in `cvar`.
        reliability, reliability_interval: The probability that every constraint holds, and its interval.
        infeasible: The number of outcomes in which a constraint is violated.
        survivors_only: Whether the statistics of cost leave those outcomes out, which flatters the plan.
        gap: The largest optimality gap that an integer recourse problem left.
        shortfalls: For each variable marked as a shortfall, its `label`, the `probability` of any, its `mean` total,
            and the mean number of its `entries` above zero.
        broken: For each named constraint that is ever violated, the probability that any of its entries is.
        missed_on_average: For each constraint that is to hold in expectation and does not, by how much.
        broken_rows: For each entry of a constraint that is ever violated, the likeliest first: the `probability` of a
            violation, and its `mean` size when there is one.
        costs: The cost of each outcome, with the coordinate `probability`. NaN where the outcome is left out.

    Example:
        >>> m = hw.Model()
        >>> price = m.add_uncertain(hw.Scenarios([40, 60]), name="price")
        >>> m.add_objective(price * m.add_variables(lower=10, name="gas"))
        >>> evaluation = hw.solve(m, hw.Deterministic()).evaluate({"price": hw.Scenarios([30, 50, 100])})
        >>> round(evaluation.mean, 2), round(evaluation.worst, 2), evaluation.in_sample
        (600.0, 1000.0, False)
    """

    samples: int
    in_sample: bool
    exact: bool
    outcomes: str
    recourse: RecourseKind
    mean: float | None = None
    mean_interval: tuple[float, float] | None = None
    std: float | None = None
    cvar: float | None = None
    cvar_interval: tuple[float, float] | None = None
    worst: float | None = None
    ties_against: float | None = None
    tail: float
    reliability: float
    reliability_interval: tuple[float, float]
    infeasible: int
    survivors_only: bool
    gap: float
    shortfalls: Mapping[str, Shortfall]
    broken: Mapping[str, float]
    missed_on_average: Mapping[str, float] = field(default_factory=dict)
    broken_rows: pd.DataFrame
    costs: xr.DataArray
    _failure_probabilities: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """For each constraint that is ever violated and each shortfall that ever occurs, the probability by entry."""

    def __repr__(self) -> str:
        note = " (feasible outcomes only)" if self.survivors_only else ""
        mean = "none" if self.mean is None else f"{self.mean:,.8g}{note}"
        kind = "in-sample" if self.in_sample else "out-of-sample"
        return f"<Evaluation on {self.samples:,} {kind} outcomes: mean {mean}, reliability {self.reliability:.2%}>"


def summarise(
    runner: PolicyRunner, outcomes: Outcomes, result: SimulationResult, options: EvaluationOptions
) -> Evaluation:
    """Compute the statistics of a simulation."""
    program = runner.program
    weights = outcomes.probabilities
    infeasible = result.violation > 0
    if options.violation_cost is None:
        costs = np.where(infeasible, np.nan, result.costs)
    else:
        costs = result.costs + options.violation_cost * result.violation
    by_shortfall = zip(program.shortfalls.items(), result.shortfall_sizes.T, result.shortfall_counts.T, strict=True)
    shortfalls = {
        name: Shortfall(label, _share(weights, counts > 0), float(weights @ sizes), float(weights @ counts))
        for (name, label), sizes, counts in by_shortfall
    }
    by_constraint = zip(program.rows.names, result.violated_constraints.T, strict=True)
    labelled = xr.DataArray(program.sign * costs, coords=[outcomes.labels], name="cost")
    pessimistic = costs + result.pessimistic_costs - result.costs
    return Evaluation(
        samples=len(outcomes),
        in_sample=_is_in_sample(program, outcomes),
        exact=is_distribution(weights),
        outcomes=outcomes.description,
        recourse=runner.recourse,
        **_statistics(costs, weights, options.tail, program.sign),
        ties_against=_finite_mean(pessimistic, np.where(np.isnan(costs), 0, weights), program.sign),
        tail=options.tail,
        reliability=_share(weights, ~infeasible),
        reliability_interval=share_interval(_share(weights, ~infeasible), weights),
        infeasible=int(infeasible.sum()),
        survivors_only=bool(np.isnan(costs).any()),
        gap=result.gap,
        shortfalls=shortfalls,
        broken={name: _share(weights, violated) for name, violated in by_constraint if violated.any()},
        missed_on_average=_missed_on_average(program, result.expected_activity),
        broken_rows=_broken_rows(program, result),
        costs=labelled.assign_coords(probability=(labelled.dims, weights)),
        _failure_probabilities=_failure_probabilities(program, result),
    )


def _share(weights: Floats, chosen: np.ndarray) -> float:
    """The probability of the chosen outcomes: exactly 0 or 1 when none or all are chosen."""
    return float(weights[chosen].sum() / weights.sum())


def _statistics(costs: Floats, weights: Floats, tail: float, sign: int) -> dict[str, Any]:
    exact = is_distribution(weights)
    included = ~np.isnan(costs) & (weights > 0)
    if not included.any():
        return {}
    costs, weights = costs[included], weights[included] / weights[included].sum()
    mean, std, interval = mean_and_spread(sign * costs, weights, exact)
    cvar, _, cvar_interval = mean_and_spread(sign * tail_terms(costs, weights, tail), weights, exact)
    intervals = {"mean_interval": interval, "cvar_interval": cvar_interval}
    return {"mean": mean, "std": std, "cvar": cvar, "worst": sign * float(costs.max())} | intervals


def _finite_mean(costs: Floats, weights: Floats, sign: int) -> float | None:
    included = weights > 0
    if not included.any() or not np.isfinite(costs[included]).all():
        return None
    return sign * float(np.average(costs[included], weights=weights[included]))


def _missed_on_average(program: Program, means: Floats) -> dict[str, float]:
    rows = program.averaged
    missed = np.maximum(program.row_lower[rows] - means, means - program.row_upper[rows])
    beyond = missed > FEASIBILITY_TOL * (scaled(program).units.rows[rows] + np.abs(means))
    return {program.rows.name_of(row): float(by) for row, by in zip(rows[beyond], missed[beyond], strict=True)}


def _failure_probabilities(program: Program, result: SimulationResult) -> dict[str, xr.DataArray]:
    parts = [(f"{block.name} breaking", block, result.row_probabilities) for block in program.rows]
    parts += [(label, program.columns[name], result.column_probabilities) for name, label in program.shortfalls.items()]
    return {name: block.labelled(chances[block.span]) for name, block, chances in parts if chances[block.span].any()}


def _broken_rows(program: Program, result: SimulationResult) -> pd.DataFrame:
    rows = np.flatnonzero(result.row_probabilities)
    rows = rows[np.argsort(-result.row_probabilities[rows], kind="stable")]
    probabilities = np.minimum(result.row_probabilities[rows], 1)
    names = pd.Index([program.rows.name_of(row) for row in rows], name="row")
    return pd.DataFrame({"probability": probabilities, "mean": result.row_violations[rows] / probabilities}, names)


def _is_in_sample(program: Program, outcomes: Outcomes) -> bool:
    """Whether every outcome is among the scenarios that the plan could be made from, whoever supplied it."""
    return all(
        isinstance(factor.distribution, Discrete)
        and (find_rows(outcomes.values[:, factor.entries], factor.distribution.values) >= 0).all()
        for factor in program.knowledge.factors
    )
