"""A moment set on finitely many points: the declared scenarios, or a sample of the support."""

from dataclasses import replace

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, counted
from hedgewatt.methods.dro.finite_sets import MomentSet
from hedgewatt.methods.dro.moments.support import WhitenedSupport
from hedgewatt.methods.dro.sets import Moments
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.joint import DEFAULT_SAMPLES, JointDistribution, Outcomes

_POINTS_PER_ENTRY = 6
"""Unless samples is given. With about two, the mean is outside the points' hull half of the time."""

_MOST_COEFFICIENTS = 20_000_000


def discretise(
    joint: JointDistribution, moments: Moments, samples: int | None, seed: int
) -> tuple[Outcomes, MomentSet]:
    """The points, and the set of their probabilities that have the declared moments."""
    if joint.count is None:
        samples = samples or max(DEFAULT_SAMPLES, _POINTS_PER_ENTRY * joint.parameters.size)
    points = (_without_covariance(joint) if moments.order == 1 else joint).for_planning(samples, seed)
    features = points.values - joint.mean
    features[np.abs(features) <= 1e-12 * np.abs(joint.mean)] = 0
    if moments.order == 2:
        features = np.hstack([features, _second_moments(joint, features)])
    caps = None if moments.relaxed_tail is None else points.probabilities / moments.relaxed_tail
    ambiguity = MomentSet.of(features, caps)
    if not (points.drawn and ambiguity.is_empty):
        return points, ambiguity
    sample = f"the {counted(len(points), 'sampled point')}"
    if caps is not None and not replace(ambiguity, caps=None).is_empty:
        raise InputError(f"No weights of {sample} within relaxed_tail give the moments. Lower it, or raise samples.")
    fault = f"The mean lies outside the hull of {sample}"
    if moments.order == 2:
        fault = f"No weights of {sample} give the mean and covariance"
    raise InputError(f"{fault}, so no distribution on them is in the set. Raise samples.")


def _without_covariance(joint: JointDistribution) -> JointDistribution:
    """Drop the covariance of bounded parameters: a set that knows only the mean is sampled all over its range."""
    bounded = {
        name: replace(distribution, covariance=None)
        for name, distribution in joint.laws.items()
        if isinstance(distribution, BoundedSupport) and np.isfinite(distribution.upper - distribution.lower).all()
    }
    return replace(joint, laws={**joint.laws, **bounded})


def _second_moments(joint: JointDistribution, deviations: Floats) -> Floats:
    """At each point, the product of each two whitened coordinates, less what its expectation should be."""
    root = WhitenedSupport.for_covariance(joint).root
    left, right = np.triu_indices(root.shape[1])
    if len(deviations) * len(left) > _MOST_COEFFICIENTS:
        raise InputError(
            f"The covariance of {root.shape[1]:,} independent entries over {counted(len(deviations), 'point')} is too "
            "large to match. Use order = 1, or a Wasserstein ball."
        )
    std = np.linalg.norm(root, axis=1).clip(1e-300)
    whitened = deviations / std @ np.linalg.pinv(root / std[:, None]).T
    products = whitened[:, left] * whitened[:, right] - (left == right)
    return np.where(np.abs(products) > 1e-9, products, 0)
