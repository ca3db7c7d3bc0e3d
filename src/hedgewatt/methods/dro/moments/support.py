"""Where the distributions of a moment set live, in coordinates z in which an outcome is mean + root z."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.solvers.bounds import ranges
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits
from hedgewatt.uncertainty.covariance import thin_root
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.spread import covariance_root

_MOST_ENTRIES = 2000
_SWEEPS = 6
_NOISE = 1e-9


@dataclass(frozen=True, eq=False)
class WhitenedSupport:
    """The support is below <= rows z <= above. The first rows are the bounds of the entries that vary."""

    mean: Floats
    root: Floats
    rows: Floats
    below: Floats
    above: Floats

    @classmethod
    def for_mean(cls, knowledge: JointDistribution) -> "WhitenedSupport":
        """Each entry is measured in its range. One whose mean is at a bound can only stay there."""
        _check_size(knowledge)
        mean, (lower, upper) = knowledge.mean, extent(knowledge)
        varies = (lower < mean) & (mean < upper)
        return cls._of(knowledge, np.diag(np.where(varies, upper - lower, 0))[:, varies], lower, upper)

    @classmethod
    def for_covariance(cls, knowledge: JointDistribution) -> "WhitenedSupport":
        """The covariance of z is the identity."""
        _check_size(knowledge)
        every, lower, upper = np.arange(len(knowledge.mean)), knowledge.gather("lower"), knowledge.gather("upper")
        root = covariance_root(knowledge, every, "Declare one, or use order = 1.").toarray()
        space = cls._of(knowledge, thin_root(root) if root.any() else root[:, :0], lower, upper)
        room = np.multiply(-space.below, space.above, where=space._inside, out=np.zeros(len(space.rows)))
        if (tight := np.flatnonzero(room < 1 - 1e-6)).size:
            inner = tight[0] < len(space.entries)
            name = knowledge.parameters.name_of(space.entries[tight[0]]) if inner else "A row of add_support"
            raise InputError(f"{name} has more variance than its range and mean allow. Widen the range.")
        return space

    @classmethod
    def _of(cls, knowledge: JointDistribution, root: Floats, lower: Floats, upper: Floats) -> "WhitenedSupport":
        mean, support = knowledge.mean, knowledge.support
        cuts = support.matrix.toarray()
        rows, levels = np.vstack([root, cuts @ root]), np.append(mean, cuts @ mean)
        lengths = np.linalg.norm(rows, axis=1)
        kept = lengths > np.append(np.zeros(len(mean)), 1e-6 * np.abs(cuts) @ lengths[: len(mean)])
        below, above = np.append(lower, support.lower) - levels, np.append(upper, support.upper) - levels
        below, above = np.minimum(below[kept], 0) / lengths[kept], np.maximum(above[kept], 0) / lengths[kept]
        return cls(mean, root, rows[kept] / lengths[kept, None], below, above)

    @property
    def size(self) -> int:
        return int(self.root.shape[1])

    @cached_property
    def entries(self) -> Ints:
        return np.flatnonzero(self.root.any(axis=1))

    @property
    def is_box(self) -> bool:
        """Whether every coordinate has a range of its own, and nothing else holds it."""
        return np.array_equal(self.rows, np.eye(self.size)) and bool(np.isfinite(self.above - self.below).all())

    @property
    def is_everything(self) -> bool:
        return bool(np.isinf(self.below).all() and np.isinf(self.above).all())

    @property
    def _inside(self) -> np.ndarray:
        return np.asarray((self.below < 0) & (self.above > 0))

    def outcomes(self, points: Floats) -> Floats:
        return np.asarray(self.mean + points @ self.root.T)

    def chords(self, points: Floats, direction: Floats, slack: float = 0.0) -> tuple[Floats, Floats]:
        """How far each point can go against a direction, as a negative number, and along it."""
        rates, levels = np.broadcast_arrays(direction @ self.rows.T, points @ self.rows.T)
        moves, up = np.abs(rates) > _NOISE, rates > 0
        ends = (np.minimum(self.below - slack - levels, 0), np.maximum(self.above + slack - levels, 0))
        back, forth = (np.where(side, *ends) / np.where(moves, rates, 1) for side in (up, ~up))
        return back.max(axis=1, where=moves, initial=-np.inf), forth.min(axis=1, where=moves, initial=np.inf)

    def drawn_in(self, points: Floats) -> Floats:
        """Each point, or as much of the way to it from the mean as the support allows."""
        return np.asarray(points * np.minimum(self.chords(0 * points, points)[1], 1)[:, None])

    def summits(self, points: Floats, slopes: Floats, curvature: Floats) -> Floats:
        """From each point, climb slope z - z curvature z: exactly if that is linear, and else to a local peak."""
        if not curvature.any():
            return np.where(slopes > 0, self.above, self.below) if self.is_box else self._vertices(points, slopes)
        values, vectors = np.linalg.eigh(curvature)
        inverse = vectors / np.maximum(np.abs(values), 1e-12 * np.abs(values).max()) @ vectors.T
        for _ in range(1 if self.is_everything else _SWEEPS):
            points = self._along(points, (slopes / 2 - points @ curvature) @ inverse, slopes, curvature)
            for axis in () if self.is_everything else self._axes:
                points = self._along(points, axis[None], slopes, curvature)
        return points

    @cached_property
    def _axes(self) -> Floats:
        """Directions that move one entry alone, as far as the covariance allows that."""
        return np.asarray(np.linalg.pinv(self.rows[: len(self.entries)]).T)

    def _along(self, points: Floats, direction: Floats, slopes: Floats, curvature: Floats) -> Floats:
        direction = direction / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
        bent = direction @ curvature
        rise, bend = (slopes * direction - 2 * points * bent).sum(axis=1), (bent * direction).sum(axis=1)
        back, forth = np.clip(self.chords(points, direction), -1e6, 1e6)
        steps = np.array([0 * rise, back, forth, np.clip(rise / np.where(bend > 1e-200, 2 * bend, 1), back, forth)])
        best = np.take_along_axis(steps, np.argmax(steps * rise - steps**2 * bend, axis=0)[None], axis=0)
        return np.asarray(points + best.T * direction)

    def _vertices(self, points: Floats, slopes: Floats) -> Floats:
        free, reached = np.full(self.size, np.inf), points.copy()
        region = Problem(np.zeros(self.size), -free, free, free < 0, sp.csr_array(self.rows), self.below, self.above)
        instance = load(region)
        for at, slope in enumerate(slopes):
            instance.set_costs(np.arange(self.size), -slope / (np.abs(slope).max() or 1))
            if (found := instance.solve(Limits())).values is not None:
                reached[at] = found.values
        return reached


def _check_size(knowledge: JointDistribution) -> None:
    if (count := knowledge.parameters.size) > _MOST_ENTRIES:
        raise InputError(
            f"This set of moments takes up to {_MOST_ENTRIES:,} uncertain entries, and there are {count:,}. "
            "Use order = 1 with samples, or a Wasserstein ball."
        )


def extent(knowledge: JointDistribution) -> tuple[Floats, Floats]:
    """The least and greatest of each entry that its bounds and the rows of the support allow."""
    lower, upper, support = knowledge.gather("lower"), knowledge.gather("upper"), knowledge.support
    if not len(touched := np.flatnonzero(support.touched)):
        return lower, upper
    zeros, own = np.zeros(len(touched)), support.matrix[:, touched]
    region = Problem(zeros, lower[touched], upper[touched], zeros > 0, own, support.lower, support.upper)
    lower[touched], upper[touched] = ranges(region, np.arange(len(touched)), Limits())
    return lower, upper
