"""A moment set on finitely many points: the declared scenarios, or a sample of the support."""

from dataclasses import replace

import numpy as np

from hedgewatt.errors import InputError, counted
from hedgewatt.methods.dro.finite_sets import MomentSet
from hedgewatt.methods.dro.moments.support import WhitenedSupport
from hedgewatt.methods.dro.sets import Moments
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.joint import DEFAULT_SAMPLES, JointDistribution, Outcomes

_PER_ENTRY = 6
"""Points for each entry, unless samples is given. With about two, the mean is outside their hull half of the time."""

_MOST_NUMBERS = 20_000_000


def on_points(
    knowledge: JointDistribution, moments: Moments, samples: int | None, seed: int
) -> tuple[Outcomes, MomentSet]:
    if knowledge.count is None:
        samples = samples or max(DEFAULT_SAMPLES, _PER_ENTRY * knowledge.parameters.size)
    points = (_spread_out(knowledge) if moments.order == 1 else knowledge).for_planning(samples, seed)
    deviations = points.values - knowledge.mean
    deviations[np.abs(deviations) <= 1e-12 * np.abs(knowledge.mean)] = 0
    if moments.order == 2:
        deviations = _with_squares(knowledge, points, deviations)
    caps = None if moments.relaxed_tail is None else points.probabilities / moments.relaxed_tail
    family = MomentSet.of(deviations, caps)
    if points.drawn and family.empty:
        sample, both = f"the {counted(len(points), 'sampled point')}", moments.order == 2
        if caps is not None and not replace(family, caps=None).empty:
            raise InputError(
                f"No weights of {sample} within relaxed_tail give the moments. Lower it, or raise samples."
            )
        fault = (
            f"No weights of {sample} give the mean and covariance"
            if both
            else f"The mean lies outside the hull of {sample}"
        )
        raise InputError(f"{fault}, so no distribution on them is in the set. Raise samples.")
    return points, family


def _spread_out(knowledge: JointDistribution) -> JointDistribution:
    """A set that knows only the mean should be sampled all over its range, whatever covariance is declared."""
    laws = {
        name: replace(law, covariance=None)
        if isinstance(law, BoundedSupport) and np.isfinite(law.upper - law.lower).all()
        else law
        for name, law in knowledge.laws.items()
    }
    return replace(knowledge, laws=laws)


def _with_squares(knowledge: JointDistribution, points: Outcomes, deviations: np.ndarray) -> np.ndarray:
    """In coordinates whose covariance should be the identity: each, and each product less what its mean should be."""
    root = WhitenedSupport.for_covariance(knowledge).root
    left, right = np.triu_indices(root.shape[1])
    if len(points) * len(left) > _MOST_NUMBERS:
        raise InputError(
            f"The covariance of {root.shape[1]:,} independent entries over {counted(len(points), 'point')} is too "
            "large to match. Use order = 1, or a Wasserstein ball."
        )
    sizes = np.linalg.norm(root, axis=1).clip(1e-300)
    standard = deviations / sizes @ np.linalg.pinv(root / sizes[:, None]).T
    squares = standard[:, left] * standard[:, right] - (left == right)
    return np.hstack([deviations, np.where(np.abs(squares) > 1e-9, squares, 0)])
