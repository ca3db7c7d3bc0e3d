"""A quasi-Newton model of a rectangle's reliability index, which says where to take the next cut.

    index(d + step) ~ index(d) + gradient @ step - step @ H @ step / 2

Cuts alone need several steps for each face that matters. The true Hessian needs an integral for each face, so H
approximates it: exact for independent faces, with a term for each pair of near neighbours, and corrected by the
gradients seen so far (BFGS, damped after Powell 1978). No bound or plan rests on the approximation.
"""

from collections import deque
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import log_ndtr

from hedgewatt.arrays import Floats, Ints, sparse
from hedgewatt.methods.chance.joint_normal.probability import ProbabilityValue
from hedgewatt.methods.chance.joint_normal.rectangles import Rectangle
from hedgewatt.solvers.problem import Cone, Problem

_BFGS_MEMORY = 40
_DAMPING = 0.2
"""An update keeps at least this share of the curvature along its step."""

_ACTIVE_SHARE = 1e-4
"""A face is modelled if its slope is above this share of the largest."""


class QuadraticModel:
    """The model of one rectangle, with the latest steps and the falls of the gradient along them."""

    def __init__(self, rectangle: Rectangle) -> None:
        self._rectangle = rectangle
        self._secants: deque[tuple[Floats, Floats]] = deque(maxlen=_BFGS_MEMORY)

    def update(self, start: ProbabilityValue, end: ProbabilityValue) -> None:
        if start.gradient.any() and end.gradient.any():
            self._secants.append((end.distances - start.distances, start.gradient - end.gradient))

    def constrain(self, problem: Problem, centre: ProbabilityValue, radius: float) -> Problem:
        """Require that the model about `centre` reaches the target.

        The trust region lets no face come nearer by more than `radius`, unless it is far beyond the modelled ones.
        """
        rectangle = self._rectangle
        faces = np.flatnonzero(centre.gradient > _ACTIVE_SHARE * centre.gradient.max())
        distances, gradient = centre.distances[faces], centre.gradient[faces]
        lower = problem.lower.copy()
        lower[rectangle.columns] = np.minimum(centre.distances, distances.max(initial=4) + 0.5) - radius
        if not len(faces):
            return replace(problem, lower=lower)

        # Let r be what the linear model has above the slack column. For any h > 0, the rotated cone
        # |factor @ step|^2 <= 2 r is the second-order cone r + h >= |(r - h, sqrt(2 h) factor @ step)|.
        h = 0.05
        factor = np.linalg.cholesky(self._hessian(centre, faces)).T
        linear = np.append(gradient, -1)
        constant = centre.slack - gradient @ distances
        body = np.vstack([linear, linear, np.column_stack([factor, np.zeros(len(faces))]) * np.sqrt(2 * h)])
        offset = np.concatenate([[constant + h, constant - h], -np.sqrt(2 * h) * factor @ distances])
        rows, columns = np.nonzero(np.abs(body) > 1e-12)
        positions = np.append(rectangle.columns[faces], rectangle.slack_column)[columns]
        cone = Cone("second-order", sparse(body[rows, columns], rows, positions, (len(body), len(lower))), offset)
        return replace(problem, lower=lower, cones=(*problem.cones, cone))

    def _hessian(self, centre: ProbabilityValue, faces: Ints) -> Floats:
        """Approximate the Hessian of minus the index, in the distances of these faces."""
        distances, gradient = centre.distances, centre.gradient
        first, second, correlation = self._neighbours
        conditional_std = np.sqrt(1 - correlation**2)
        forward, backward = (
            gradient[i] * _reversed_hazard((distances[j] - correlation * distances[i]) / conditional_std)
            for i, j in ((first, second), (second, first))
        )
        weights = np.sqrt(forward * backward) / conditional_std
        hessian = np.diag(gradient * (distances + _reversed_hazard(distances)))
        np.add.at(hessian, (np.append(first, second),) * 2, np.tile(weights, 2))
        hessian[first, second] = hessian[second, first] = -weights * correlation
        hessian = hessian[np.ix_(faces, faces)]
        for step, fall in self._secants:
            _bfgs_update(hessian, step[faces], fall[faces])
        return np.asarray(hessian + 1e-9 * hessian.max() * np.eye(len(faces)))

    @cached_property
    def _neighbours(self) -> tuple[Ints, Ints, Floats]:
        """The pairs of faces in a spanning tree of the highest correlations, and the correlation of each pair."""
        correlation = self._rectangle.faces.correlation_between(self._rectangle.present)
        first, second = minimum_spanning_tree(np.triu(np.where(correlation > 0.1, 2 - correlation, 0), 1)).nonzero()
        return first.astype(np.int64), second.astype(np.int64), np.minimum(correlation[first, second], 1 - 1e-9)


def _bfgs_update(hessian: Floats, step: Floats, fall: Floats) -> None:
    """Correct the Hessian in place, for a step along which the gradient fell by `fall`."""
    predicted = hessian @ step
    if (curvature := step @ predicted) > 1e-12:
        share = 1.0 if step @ fall >= _DAMPING * curvature else (1 - _DAMPING) * curvature / (curvature - step @ fall)
        damped = share * fall + (1 - share) * predicted
        hessian += np.outer(damped, damped) / (step @ damped) - np.outer(predicted, predicted) / curvature


def _reversed_hazard(distance: Floats) -> Floats:
    """Divide the standard normal density by its distribution function."""
    return np.asarray(np.exp(-(distance**2) / 2 - log_ndtr(distance)) / np.sqrt(2 * np.pi))
