"""What is known once some entries have been seen. Those become certain, and the laws of the others follow.

A normal law and an autoregressive process are conditioned exactly, leaving their limits aside. A tree keeps the
scenarios that agree with what was seen. A fan keeps them all, since agreeing with one of its paths so far tells
nothing true about the future. Partial knowledge keeps its ranges and moments.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, rows_times
from hedgewatt.errors import located
from hedgewatt.labels import keys
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.covariance import split
from hedgewatt.uncertainty.distributions import AutoregressiveProcess, Discrete, Distribution, Gaussian
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.memory import room_for_squares
from hedgewatt.uncertainty.support import Support

_EXPLAINED = 1e-10
"""With no more than this share of its variance left, an entry is certain."""


def conditioned(
    knowledge: JointDistribution, seen: Bools, outcome: Floats, trees: Collection[str | None] = ()
) -> JointDistribution:
    """Only the `seen` entries of `outcome` are read. `trees` are the groups of scenarios that are no fans."""
    laws = dict(knowledge.laws)
    for group in trees:
        laws |= _agreeing(knowledge, group, seen, outcome)
    for block in knowledge.parameters:
        if seen[block.span].any():
            with located(block.name):
                laws[block.name] = _pinned(laws[block.name], seen[block.span], outcome[block.span])
    return _within_support(JointDistribution(knowledge.parameters, laws, knowledge.support), seen, outcome)


def _agreeing(knowledge: JointDistribution, group: str | None, seen: Bools, outcome: Floats) -> dict[str, Discrete]:
    """The tables of a group, cut to the scenarios that agree. An outcome outside the tree leaves them whole."""
    tables = {name: law for name, law in knowledge.laws.items() if isinstance(law, Discrete) and law.group == group}
    differing: set[str] = set()
    for name, law in tables.items():
        span = knowledge.parameters[name].span
        close = np.isclose(law.values, outcome[span], rtol=1e-9, atol=1e-12 * knowledge.sizes[span])
        same = close[:, seen[span]].all(axis=1)
        differing |= set(keys(law.labels[np.flatnonzero(~same)]))
    cut = {}
    for name, law in tables.items():
        kept = ~keys(law.labels).isin(differing)
        if not (mass := law.probabilities[kept].sum()):
            return {}
        weights = law.probabilities[kept] / mass
        cut[name] = replace(law, values=law.values[kept], probabilities=weights, labels=law.labels[kept])
    return cut


def _pinned(law: Distribution, seen: Bools, outcome: Floats) -> Distribution:
    lower, upper = np.where(seen, outcome, law.lower), np.where(seen, outcome, law.upper)
    if isinstance(law, Discrete):
        forecast = None if law.forecast is None else np.where(seen, outcome, law.forecast)
        values = np.where(seen, outcome, law.values)
        return replace(law, values=values, lower=lower, upper=upper, forecast=forecast, held_out=None)
    mean = np.where(seen, outcome, law.mean)
    if isinstance(law, BoundedSupport):
        covariance = None if law.covariance is None else law.covariance * np.outer(~seen, ~seen)
        return replace(law, lower=lower, upper=upper, mean=mean, covariance=covariance)
    if isinstance(law, Gaussian) and law.correlation is None:
        return Gaussian(mean, np.where(seen, 0, law.std), None, lower, upper)
    instead = "For more, use hw.Normal with std alone, or hw.Scenarios."
    with room_for_squares(len(mean), 6, "given what has been seen, its covariance", instead):
        return _conditional(law, seen, mean, lower, upper)


def _conditional(
    law: Gaussian | AutoregressiveProcess, seen: Bools, mean: Floats, lower: Floats, upper: Floats
) -> Gaussian:
    """`mean` and the limits already hold what was seen."""
    std, correlation = split(_covariance(law))
    surprise = np.divide(mean - law.mean, std, out=np.zeros_like(mean), where=std > 0)
    gain = correlation[:, seen] @ np.linalg.pinv(correlation[np.ix_(seen, seen)], _EXPLAINED, hermitian=True)
    left = correlation - gain @ correlation[seen]
    varies = ~seen & (np.diag(left) > _EXPLAINED) & (std > 0)
    share, correlation = split((left + left.T) / 2 * np.outer(varies, varies))
    mean = np.clip(law.mean + std * (gain @ surprise[seen]), lower, upper)
    return Gaussian(mean, std * share, correlation, lower, upper)


def _covariance(law: Gaussian | AutoregressiveProcess) -> Floats:
    if isinstance(law, Gaussian):
        assert law.correlation is not None
        return np.asarray(np.outer(law.std, law.std) * law.correlation)
    response = law.filtered(np.eye(len(law.entries)), axis=0)
    covariance, order = np.zeros((len(law.mean), len(law.mean))), law.entries.ravel()
    covariance[np.ix_(order, order)] = np.kron(response @ response.T, law.covariance)
    return covariance


def _within_support(knowledge: JointDistribution, seen: Bools, outcome: Floats) -> JointDistribution:
    """What was seen uses up its part of each row, and the mean of the rest moves inside what is left.

    If what was seen leaves no room, the rows have been proved wrong, and no longer count.
    """
    support = knowledge.support
    if not (support.touched & seen).any():
        return knowledge
    used = support.matrix @ np.where(seen, outcome, 0)
    matrix = sp.csr_array(support.matrix @ sp.diags_array(1.0 * ~seen))
    matrix.eliminate_zeros()
    rows = np.flatnonzero(np.diff(matrix.indptr))
    support = Support(matrix[rows], (support.lower - used)[rows], (support.upper - used)[rows])
    if (mean := _nearest_inside(knowledge, support)) is None:
        return replace(knowledge, support=Support(matrix[:0], np.empty(0), np.empty(0)))
    laws = {
        name: law if isinstance(law, Discrete) else replace(law, mean=mean[knowledge.parameters[name].span])
        for name, law in knowledge.laws.items()
    }
    return JointDistribution(knowledge.parameters, laws, support)


def _nearest_inside(knowledge: JointDistribution, support: Support) -> Floats | None:
    """The point of the support that is nearest to the mean in the l1 norm. Listed scenarios cannot be moved."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    mean, movable = knowledge.gather("mean"), ~knowledge.entries_of(Discrete)
    if support.holds(mean[None], knowledge.sizes)[0] or not (support.touched & movable).any():
        return mean
    room = np.where(
        np.tile(movable, 2), np.append(knowledge.gather("upper") - mean, mean - knowledge.gather("lower")), 0
    )
    at_mean = support.matrix @ mean
    unit = knowledge.sizes[support.touched & movable].max() or 1.0
    per_row = 1 / abs(support.matrix).max(axis=1).toarray().ravel()
    moves = rows_times(per_row, sp.hstack([support.matrix, -support.matrix], format="csr"))
    rows = LinearConstraint(moves, *((side - at_mean) * per_row / unit for side in (support.lower, support.upper)))
    found = milp(np.ones(len(room)), constraints=rows, bounds=Bounds(0, room / unit))
    return None if found.x is None else np.asarray(mean + unit * (found.x[: len(mean)] - found.x[len(mean) :]))
