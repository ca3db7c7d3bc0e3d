"""Conditional distributions: the observed entries become certain, and the others are updated.

A normal distribution and an autoregressive process are conditioned exactly, leaving their bounds aside.
With s for the observed entries, C for the covariance and + for the pseudo-inverse:

    mean = mean + C[:, s] C[s, s]+ (observed - mean[s])
    C    = C - C[:, s] C[s, s]+ C[s, :]

A scenario tree keeps the scenarios that agree with the observations. A fan keeps them all, since agreeing with one of
its paths so far tells nothing true about the future. Partial knowledge keeps its ranges and moments.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, scale_rows
from hedgewatt.errors import located
from hedgewatt.labels import keys
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.covariance import std_and_correlation
from hedgewatt.uncertainty.distributions import AnyNormal, Discrete, Distribution, Gaussian
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.memory import room_for_squares
from hedgewatt.uncertainty.support import Support

_CERTAIN_SHARE = 1e-10
"""With no more than this share of its variance left, an entry is certain."""


def conditioned(
    joint: JointDistribution, seen: Bools, outcome: Floats, trees: Collection[str | None] = ()
) -> JointDistribution:
    """The joint distribution given that the `seen` entries take their values in `outcome`.

    No other entry of `outcome` is read. `trees` names the groups of scenarios that are trees, and not fans.
    """
    distributions = dict(joint.laws)
    for group in trees:
        distributions |= _subtree(joint, group, seen, outcome)
    for block in joint.parameters:
        if seen[block.span].any():
            with located(block.name):
                distributions[block.name] = _condition(distributions[block.name], seen[block.span], outcome[block.span])
    return _within_support(JointDistribution(joint.parameters, distributions, joint.support), seen, outcome)


def _subtree(joint: JointDistribution, group: str | None, seen: Bools, outcome: Floats) -> dict[str, Discrete]:
    """The tables of a group, cut to the scenarios that agree with the outcome. Empty if it is outside the tree."""
    tables = {name: dist for name, dist in joint.laws.items() if isinstance(dist, Discrete) and dist.group == group}
    differing: set[str] = set()
    for name, table in tables.items():
        span = joint.parameters[name].span
        close = np.isclose(table.values, outcome[span], rtol=1e-9, atol=1e-12 * joint.magnitudes[span])
        agrees = close[:, seen[span]].all(axis=1)
        differing |= set(keys(table.labels[np.flatnonzero(~agrees)]))
    for name, table in tables.items():
        kept = ~keys(table.labels).isin(differing)
        if not (mass := table.probabilities[kept].sum()):
            return {}
        tables[name] = table.only(kept, table.probabilities[kept] / mass)
    return tables


def _condition(dist: Distribution, seen: Bools, outcome: Floats) -> Distribution:
    """One parameter's distribution, with its `seen` entries fixed at their values in `outcome`."""
    lower, upper = np.where(seen, outcome, dist.lower), np.where(seen, outcome, dist.upper)
    if isinstance(dist, Discrete):
        forecast = None if dist.forecast is None else np.where(seen, outcome, dist.forecast)
        values = np.where(seen, outcome, dist.values)
        return replace(dist, values=values, lower=lower, upper=upper, forecast=forecast, held_out=None)
    mean = np.where(seen, outcome, dist.mean)
    if isinstance(dist, BoundedSupport):
        covariance = None if dist.covariance is None else dist.covariance * np.outer(~seen, ~seen)
        return replace(dist, lower=lower, upper=upper, mean=mean, covariance=covariance)
    if isinstance(dist, Gaussian) and dist.correlation is None:
        return Gaussian(mean, np.where(seen, 0, dist.std), None, lower, upper)
    instead = "For more, use hw.Normal with std alone, or hw.Scenarios."
    with room_for_squares(len(mean), 6, "given what has been seen, its covariance", instead):
        return _conditional_normal(dist, seen, mean, lower, upper)


def _conditional_normal(dist: AnyNormal, seen: Bools, mean: Floats, lower: Floats, upper: Floats) -> Gaussian:
    """The conditional normal distribution. `mean`, `lower` and `upper` already hold the observed values."""
    std, correlation = std_and_correlation(_covariance(dist))
    z_scores = np.divide(mean - dist.mean, std, out=np.zeros_like(mean), where=std > 0)
    gain = correlation[:, seen] @ np.linalg.pinv(correlation[np.ix_(seen, seen)], _CERTAIN_SHARE, hermitian=True)
    residual = correlation - gain @ correlation[seen]
    varies = ~seen & (np.diag(residual) > _CERTAIN_SHARE) & (std > 0)
    share, correlation = std_and_correlation((residual + residual.T) / 2 * np.outer(varies, varies))
    mean = np.clip(dist.mean + std * (gain @ z_scores[seen]), lower, upper)
    return Gaussian(mean, std * share, correlation, lower, upper)


def _covariance(dist: AnyNormal) -> Floats:
    if isinstance(dist, Gaussian):
        assert dist.correlation is not None
        return np.asarray(np.outer(dist.std, dist.std) * dist.correlation)
    response = dist.filtered(np.eye(len(dist.entries)), axis=0)
    order = dist.entries.ravel()
    covariance = np.zeros((len(order), len(order)))
    covariance[np.ix_(order, order)] = np.kron(response @ response.T, dist.covariance)
    return covariance


def _within_support(joint: JointDistribution, seen: Bools, outcome: Floats) -> JointDistribution:
    """Substitute the observed values into the support's constraints, and move the mean inside what is left.

    If no point is left, the observations have proved the constraints wrong, and they are dropped.
    """
    support = joint.support
    if not (support.constrained & seen).any():
        return joint
    used = support.matrix @ np.where(seen, outcome, 0)
    matrix = sp.csr_array(support.matrix @ sp.diags_array(1.0 * ~seen))
    matrix.eliminate_zeros()
    rows = np.flatnonzero(np.diff(matrix.indptr))
    support = Support(matrix[rows], (support.lower - used)[rows], (support.upper - used)[rows])
    if (mean := _nearest_inside(joint, support)) is None:
        return replace(joint, support=Support(matrix[:0], np.empty(0), np.empty(0)))
    distributions = {
        name: dist if isinstance(dist, Discrete) else replace(dist, mean=mean[joint.parameters[name].span])
        for name, dist in joint.laws.items()
    }
    return JointDistribution(joint.parameters, distributions, support)


def _nearest_inside(joint: JointDistribution, support: Support) -> Floats | None:
    """The point of the support nearest to the mean in the l1 norm, or None. Entries with scenarios cannot move."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    mean = joint.gather("mean")
    movable = ~joint.entries_of(Discrete)
    if support.holds(mean[None], joint.magnitudes)[0] or not (support.constrained & movable).any():
        return mean
    # The variables are each entry's move up, and then each entry's move down.
    room = np.where(np.tile(movable, 2), np.append(joint.gather("upper") - mean, mean - joint.gather("lower")), 0)
    at_mean = support.matrix @ mean
    unit = joint.magnitudes[support.constrained & movable].max() or 1.0
    per_row = 1 / abs(support.matrix).max(axis=1).toarray().ravel()
    moves = scale_rows(per_row, sp.hstack([support.matrix, -support.matrix], format="csr"))
    rows = LinearConstraint(moves, *((side - at_mean) * per_row / unit for side in (support.lower, support.upper)))
    solution = milp(np.ones(len(room)), constraints=rows, bounds=Bounds(0, room / unit)).x
    return None if solution is None else np.asarray(mean + unit * (solution[: len(mean)] - solution[len(mean) :]))
