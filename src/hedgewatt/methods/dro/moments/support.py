"""The support of a moment set, in whitened coordinates z in which an outcome is mean + root @ z."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.solvers.bounds import variable_ranges
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits
from hedgewatt.uncertainty.covariance import thin_root
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.spread import covariance_root

_MOST_ENTRIES = 2000

_SWEEPS = 6
"""Rounds of a Newton step and then a step along each axis, in the local maximisation of a quadratic."""

_PARALLEL = 1e-9
"""A direction that changes a row by less than this is parallel to its faces."""


@dataclass(frozen=True, eq=False)
class WhitenedSupport:
    """The polyhedron lower <= rows @ z <= upper. The rows have length 1, and the first bound the entries that vary."""

    mean: Floats
    root: Floats
    rows: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def for_mean(cls, joint: JointDistribution) -> "WhitenedSupport":
        """Coordinates that measure each entry in its range. An entry whose mean is at a bound cannot vary."""
        _check_size(joint)
        lower, upper = bounding_box(joint)
        varies = (lower < joint.mean) & (joint.mean < upper)
        return cls._of(joint, np.diag(np.where(varies, upper - lower, 0))[:, varies], lower, upper)

    @classmethod
    def for_covariance(cls, joint: JointDistribution) -> "WhitenedSupport":
        """Coordinates whose covariance is the identity."""
        _check_size(joint)
        root = covariance_root(joint, np.arange(len(joint.mean)), "Declare one, or use order = 1.").toarray()
        root = thin_root(root) if root.any() else root[:, :0]
        support = cls._of(joint, root, joint.gather("lower"), joint.gather("upper"))
        inside = (support.lower < 0) & (support.upper > 0)
        most_variance = np.multiply(-support.lower, support.upper, where=inside, out=np.zeros(len(support.rows)))
        if (tight := np.flatnonzero(most_variance < 1 - 1e-6)).size:
            is_entry = tight[0] < len(support.entries)
            name = joint.parameters.name_of(support.entries[tight[0]]) if is_entry else "A constraint of add_support"
            raise InputError(f"{name} has more variance than its range and mean allow. Widen the range.")
        return support

    @classmethod
    def _of(cls, joint: JointDistribution, root: Floats, lower: Floats, upper: Floats) -> "WhitenedSupport":
        mean = joint.mean
        constraints = joint.support.matrix.toarray()
        rows = np.vstack([root, constraints @ root])
        at_mean = np.append(mean, constraints @ mean)
        lengths = np.linalg.norm(rows, axis=1)
        kept = lengths > np.append(np.zeros(len(mean)), 1e-6 * np.abs(constraints) @ lengths[: len(mean)])
        lower = np.minimum(np.append(lower, joint.support.lower) - at_mean, 0)[kept] / lengths[kept]
        upper = np.maximum(np.append(upper, joint.support.upper) - at_mean, 0)[kept] / lengths[kept]
        return cls(mean, root, rows[kept] / lengths[kept, None], lower, upper)

    @property
    def size(self) -> int:
        """The dimension of z."""
        return int(self.root.shape[1])

    @cached_property
    def entries(self) -> Ints:
        """The entries of an outcome that vary."""
        return np.flatnonzero(self.root.any(axis=1))

    @property
    def is_box(self) -> bool:
        """Whether every coordinate has a finite range of its own, and there is no other constraint."""
        return np.array_equal(self.rows, np.eye(self.size)) and bool(np.isfinite(self.upper - self.lower).all())

    @property
    def is_whole_space(self) -> bool:
        return bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    def outcomes(self, points: Floats) -> Floats:
        return np.asarray(self.mean + points @ self.root.T)

    def step_limits(self, points: Floats, direction: Floats, slack: float = 0.0) -> tuple[Floats, Floats]:
        """How far each point can go against a direction, as a negative number, and how far along it."""
        rates, levels = np.broadcast_arrays(direction @ self.rows.T, points @ self.rows.T)
        moves = np.abs(rates) > _PARALLEL
        ends = (np.minimum(self.lower - slack - levels, 0), np.maximum(self.upper + slack - levels, 0))
        back, forth = (np.where(side, *ends) / np.where(moves, rates, 1) for side in (rates > 0, rates <= 0))
        return back.max(axis=1, where=moves, initial=-np.inf), forth.min(axis=1, where=moves, initial=np.inf)

    def pull_inside(self, points: Floats) -> Floats:
        """Move the points that are outside the support towards the mean, until they are on its boundary."""
        return np.asarray(points * np.minimum(self.step_limits(0 * points, points)[1], 1)[:, None])

    def maximise(self, points: Floats, slopes: Floats, curvature: Floats) -> Floats:
        """From each point, maximise slopes @ z - z @ curvature @ z: globally if that is linear, and else locally."""
        if not curvature.any():
            return np.where(slopes > 0, self.upper, self.lower) if self.is_box else self._best_vertices(points, slopes)
        values, vectors = np.linalg.eigh(curvature)
        inverse = vectors / np.maximum(np.abs(values), 1e-12 * np.abs(values).max()) @ vectors.T
        for _ in range(_SWEEPS):
            points = self._line_search(points, (slopes / 2 - points @ curvature) @ inverse, slopes, curvature)
            if self.is_whole_space:
                break
            for axis in self._axes:
                points = self._line_search(points, axis[None], slopes, curvature)
        return points

    @cached_property
    def _axes(self) -> Floats:
        """Directions that move one entry alone, as far as the covariance allows that."""
        return np.asarray(np.linalg.pinv(self.rows[: len(self.entries)]).T)

    def _line_search(self, points: Floats, direction: Floats, slopes: Floats, curvature: Floats) -> Floats:
        """Take the best of four steps: none, to either end of the line, or to its stationary point."""
        direction = direction / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
        curved = direction @ curvature
        linear = (slopes * direction - 2 * points * curved).sum(axis=1)
        quadratic = (curved * direction).sum(axis=1)
        back, forth = np.clip(self.step_limits(points, direction), -1e6, 1e6)
        stationary = np.clip(linear / np.where(quadratic > 1e-200, 2 * quadratic, 1), back, forth)
        steps = np.array([0 * linear, back, forth, stationary])
        best = np.take_along_axis(steps, np.argmax(steps * linear - steps**2 * quadratic, axis=0)[None], axis=0)
        return np.asarray(points + best.T * direction)

    def _best_vertices(self, points: Floats, slopes: Floats) -> Floats:
        free = np.full(self.size, np.inf)
        polytope = Problem(np.zeros(self.size), -free, free, free < 0, sp.csr_array(self.rows), self.lower, self.upper)
        instance = load(polytope)
        vertices = points.copy()
        for at, slope in enumerate(slopes):
            instance.set_costs(np.arange(self.size), -slope / (np.abs(slope).max() or 1))
            if (vertex := instance.solve(Limits()).values) is not None:
                vertices[at] = vertex
        return vertices


def _check_size(joint: JointDistribution) -> None:
    if (count := joint.parameters.size) > _MOST_ENTRIES:
        raise InputError(
            f"This set of moments takes up to {_MOST_ENTRIES:,} uncertain entries, and there are {count:,}. "
            "Use order = 1 with samples, or a Wasserstein ball."
        )


def bounding_box(joint: JointDistribution) -> tuple[Floats, Floats]:
    """The least and greatest value of each entry that its bounds and the constraints of the support allow."""
    lower, upper = joint.gather("lower"), joint.gather("upper")
    support = joint.support
    if (held := np.flatnonzero(support.constrained)).size:
        zeros = np.zeros(len(held))
        matrix = support.matrix[:, held]
        polytope = Problem(zeros, lower[held], upper[held], zeros > 0, matrix, support.lower, support.upper)
        lower[held], upper[held] = variable_ranges(polytope, np.arange(len(held)), Limits())
    return lower, upper
