"""A quadratic model of a rectangle's index, which says where to take the next tangent.

Tangents alone need several steps for each face that matters. The true Hessian needs an integral for each face, so a
guess stands in for it: exact for independent faces, with a term for each pair of near neighbours, and corrected by
the slopes seen so far (BFGS, damped after Powell 1978). No bound or plan rests on the guess.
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

_MEMORY, _DAMPING = 40, 0.2
_MATTERS = 1e-4
"""The share of the largest slope from which a face is modelled."""


class QuadraticModel:
    def __init__(self, rectangle: Rectangle) -> None:
        self._rectangle = rectangle
        self._steps: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)

    def learn(self, start: ProbabilityValue, end: ProbabilityValue) -> None:
        if start.slopes.any() and end.slopes.any():
            self._steps.append((end.distances - start.distances, start.slopes - end.slopes))

    def within(self, problem: Problem, centre: ProbabilityValue, stride: float) -> Problem:
        """The problem in which the model about `centre` must reach the target, and no face comes much nearer."""
        own = self._rectangle
        faces = np.flatnonzero(centre.slopes > _MATTERS * centre.slopes.max())
        lower = problem.lower.copy()
        lower[own.columns] = np.minimum(centre.distances, centre.distances[faces].max(initial=4) + 0.5) - stride
        if not len(faces):
            return replace(problem, lower=lower)
        count, at, slopes = len(faces), centre.distances[faces], centre.slopes[faces]
        factor = np.linalg.cholesky(self._hessian(centre, faces)).T
        # With r the linear model's spare, |factor step|^2 <= 2 r says that r + h bounds the norm of r - h and the rest.
        size = 0.05
        linear, level = np.append(slopes, -1), centre.spare - slopes @ at
        body = np.vstack([linear, linear, np.column_stack([factor, np.zeros(count)]) * np.sqrt(2 * size)])
        offset = np.concatenate([[level + size, level - size], -np.sqrt(2 * size) * factor @ at])
        rows, columns = np.nonzero(np.abs(body) > 1e-12)
        places = np.append(own.columns[faces], own.spare)[columns]
        cone = Cone("second-order", sparse(body[rows, columns], rows, places, (count + 2, len(lower))), offset)
        return replace(problem, lower=lower, cones=(*problem.cones, cone))

    def _hessian(self, centre: ProbabilityValue, faces: Ints) -> Floats:
        """Of minus the index."""
        at, slopes, (first, second, correlation) = centre.distances, centre.slopes, self._neighbours
        apart = np.sqrt(1 - correlation**2)
        pulls = [
            slopes[i] * _hazard((at[j] - correlation * at[i]) / apart) for i, j in ((first, second), (second, first))
        ]
        weights = np.sqrt(pulls[0] * pulls[1]) / apart
        hessian = np.diag(slopes * (at + _hazard(at)))
        np.add.at(hessian, (np.append(first, second),) * 2, np.tile(weights, 2))
        hessian[first, second] = hessian[second, first] = -weights * correlation
        hessian = hessian[np.ix_(faces, faces)]
        for step, fall in ((step[faces], fall[faces]) for step, fall in self._steps):
            expected = hessian @ step
            if (bend := step @ expected) > 1e-12:
                share = 1.0 if step @ fall >= _DAMPING * bend else (1 - _DAMPING) * bend / (bend - step @ fall)
                damped = share * fall + (1 - share) * expected
                hessian += np.outer(damped, damped) / (step @ damped) - np.outer(expected, expected) / bend
        return np.asarray(hessian + 1e-9 * hessian.max() * np.eye(len(faces)))

    @cached_property
    def _neighbours(self) -> tuple[Ints, Ints, Floats]:
        """The pairs of faces in a tree of the highest correlations, and those."""
        correlation = self._rectangle.faces.between(self._rectangle.present)
        first, second = minimum_spanning_tree(np.triu(np.where(correlation > 0.1, 2 - correlation, 0), 1)).nonzero()
        return first.astype(np.int64), second.astype(np.int64), np.minimum(correlation[first, second], 1 - 1e-9)


def _hazard(distance: Floats) -> Floats:
    """The normal density over its distribution function."""
    return np.asarray(np.exp(-(distance**2) / 2 - log_ndtr(distance)) / np.sqrt(2 * np.pi))
