"""The worst mean of the largest of some affine pieces, when z has mean zero and the identity for covariance.

Piece k takes a share X[k] of the moment matrix of (1, z). The shares are positive semidefinite and sum to the
identity, and each gives a non-negative mean to every function G that is non-negative on the support:

    maximise sum <C[k], X[k]>        dual: minimise trace Y,  with  Z[k] = Y - C[k] - sum_j h[k, j] G[j] >= 0,  h >= 0

This is Gourtani's (2014) 4.4.15 with multipliers h for each piece. The blocks meet only in Y, so a Newton step of
the interior point method (Helmberg and others 1996; Mehrotra 1992) is one small dense system. A general solver
factors a system of that size for every piece.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.methods.dro.moments.support import WhitenedSupport
from hedgewatt.methods.dro.moments.value_function import Majorant

_MOST_STEPS, _TO_THE_EDGE = 80, 0.95

_ROOM = 1e-7
"""Added to each G, so that a variance that is the most its range allows still leaves an interior."""

_Step = tuple[Floats, Floats, Floats, Floats]
"""Of X, the slacks of its rows, Y and h."""


@dataclass(frozen=True, eq=False)
class Split:
    """`ceiling` is above every piece on the support, and its mean is within the accuracy of the shares' value."""

    shares: Floats
    ceiling: Majorant

    @property
    def probabilities(self) -> Floats:
        return np.asarray(self.shares[:, 0, 0] / self.shares[:, 0, 0].sum())

    @property
    def points(self) -> Floats:
        """The mean of each share."""
        return np.asarray(self.shares[:, 0, 1:] / self.shares[:, 0, :1])

    @property
    def value(self) -> float:
        return float(self.ceiling.height + np.trace(self.ceiling.curvature))


def fences(space: WhitenedSupport) -> Floats:
    """The matrices G: the product of the distances to both ends of a row's range, or the distance to its one end."""
    at = np.isfinite(space.below) | np.isfinite(space.above)
    one = np.eye(1, space.size + 1)

    def distance(end: Floats, sign: int) -> Floats:
        own = sign * np.column_stack([np.nan_to_num(end[at], posinf=0, neginf=0), -space.rows[at]])
        return np.where(np.isfinite(end[at, None]), own / np.linalg.norm(own, axis=1, keepdims=True), one)

    product = distance(space.below, -1)[:, :, None] * distance(space.above, 1)[:, None]
    return np.asarray(_symmetric(product) + _ROOM * one.T * one)


def worst_split(heights: Floats, slopes: Floats, fence: Floats, accuracy: float) -> Split:
    """Piece k is heights[k] + slopes[k] z. `accuracy` is absolute."""
    (count, size), base = slopes.shape, int(np.argmax(heights))
    gains = np.zeros((count, size + 1, size + 1))
    gains[:, 0, 0], gains[:, 0, 1:] = heights - heights[base], slopes - slopes[base]
    unit = float(np.abs(gains[:, 0, 1:]).max(initial=0)) or 1.0
    gains, eye = _symmetric(gains) / unit, np.eye(size + 1)

    shares, pushes = np.tile(eye / count, (count, 1, 1)), np.ones((count, len(fence)))
    rooms = np.maximum(_inner(fence, shares), 1e-3 / count)
    top = (1 + np.linalg.eigvalsh(gains + fence.sum(axis=0))[:, -1].max()) * 2 * eye
    for _ in range(_MOST_STEPS):
        slack = top - gains - _summed(pushes, fence)
        gap, astray = np.vdot(shares, slack) + np.vdot(rooms, pushes), np.abs(rooms - _inner(fence, shares)).sum()
        if gap * unit <= accuracy and astray <= 1e-8:
            break
        try:
            step = _step(shares, rooms, slack, pushes, fence, gap)
        except np.linalg.LinAlgError:  # rounding allows no more, and the ceiling so far is valid
            break
        shares, rooms, top, pushes = shares + step[0], rooms + step[1], top + step[2], pushes + step[3]
    ceiling = Majorant(heights[base] + unit * top[0, 0], slopes[base] + 2 * unit * top[0, 1:], unit * top[1:, 1:])
    return Split(shares, ceiling)


def _step(shares: Floats, rooms: Floats, slack: Floats, pushes: Floats, fence: Floats, gap: float) -> _Step:
    """Predict how far the gap can fall, then aim at the central path there."""
    roots = [np.linalg.inv(np.linalg.cholesky(matrix)) for matrix in (shares, slack)]
    inverse = roots[1].swapaxes(1, 2) @ roots[1]
    newton = _newton(shares, rooms, inverse, pushes, fence)

    def lengths(step: _Step, change: Floats) -> tuple[float, float]:
        falls = (
            max(-np.linalg.eigvalsh(root @ move @ root.swapaxes(1, 2))[:, 0].min(), (-ratio).max(initial=0))
            for root, move, ratio in zip(roots, (step[0], change), (step[1] / rooms, step[3] / pushes), strict=True)
        )
        primal, dual = (_TO_THE_EDGE / max(fall, _TO_THE_EDGE) for fall in falls)
        return primal, dual

    step = newton(-shares, -rooms)
    primal, dual = lengths(step, change := step[2] - _summed(step[3], fence))
    left = np.vdot(shares + primal * step[0], slack + dual * change)
    left += np.vdot(rooms + primal * step[1], pushes + dual * step[3])
    aim = (left / gap) ** 2 * gap / (shares.shape[0] * shares.shape[1] + rooms.size)
    step = newton(
        aim * inverse - shares - _symmetric(step[0] @ change @ inverse), (aim - step[1] * step[3]) / pushes - rooms
    )
    primal, dual = lengths(step, step[2] - _summed(step[3], fence))
    return primal * step[0], primal * step[1], dual * step[2], dual * step[3]


def _newton(
    shares: Floats, rooms: Floats, inverse: Floats, pushes: Floats, fence: Floats
) -> Callable[[Floats, Floats], _Step]:
    """The solver of dX + sym(X dZ inverse) = target and ds + s dh / h = room, with the rows restored."""
    from scipy.linalg import lu_factor, lu_solve

    count, order = shares.shape[:2]
    i, j = np.triu_indices(order)
    weight = np.where(i == j, 1, np.sqrt(2))

    def flat(matrix: Floats) -> Floats:
        return np.asarray((matrix[..., i, j] + matrix[..., j, i]) * (weight / 2))

    pairs = (shares.reshape(count, -1).T @ inverse.reshape(count, -1)).reshape([order] * 4).transpose(0, 2, 1, 3)
    system = flat(np.moveaxis(flat(pairs), -1, 0))
    weighed = flat(shares[:, None] @ fence @ inverse[:, None])
    inner = weighed @ flat(fence).T + (rooms / pushes)[:, :, None] * np.eye(len(fence))
    undone = np.linalg.inv(inner)
    carried = undone @ weighed
    factors = lu_factor(system - weighed.reshape(-1, len(i)).T @ carried.reshape(-1, len(i)), check_finite=False)

    def solve(target: Floats, room: Floats) -> _Step:
        own = rooms + room - _inner(fence, shares + target)
        side = flat((shares + target).sum(axis=0) - np.eye(order)) + own.ravel() @ carried.reshape(-1, len(i))
        change, top = lu_solve(factors, side, check_finite=False), np.zeros((order, order))
        if not np.isfinite(change).all():
            raise np.linalg.LinAlgError
        top[i, j] = top[j, i] = change / weight
        pushed = (undone @ own[..., None])[..., 0] + carried @ change
        moved = target - _symmetric(shares @ (top - _summed(pushed, fence)) @ inverse)
        return moved, room - rooms / pushes * pushed, top, pushed

    return solve


def _symmetric(matrices: Floats) -> Floats:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def _inner(fence: Floats, shares: Floats) -> Floats:
    return np.tensordot(shares, fence, axes=([1, 2], [1, 2]))


def _summed(pushes: Floats, fence: Floats) -> Floats:
    return np.tensordot(pushes, fence, axes=1)


def realised(split: Split, space: WhitenedSupport) -> tuple[Floats, Floats] | None:
    """Points of the support and their probabilities that have the shares' moments, if this finds some.

    Each share is its mean and a spread about it. Every axis of that spread becomes two points on a chord.
    """
    means, chances = split.points, split.probabilities
    spreads, axes = np.linalg.eigh(
        split.shares[:, 1:, 1:] - chances[:, None, None] * means[:, :, None] * means[:, None]
    )
    share, axis = np.nonzero(spreads > 1e-6)
    moves = axes[share, :, axis] * np.sqrt(spreads[share, axis] / chances[share])[:, None]
    back, forth = np.abs(space.chords(means[share], moves, slack=1e-4)).clip(1e-9, 1e9)
    needs, counts = 1 / (back * forth), np.bincount(share, minlength=len(chances))
    spare = 1 - np.bincount(share, needs, len(chances))[share]
    parts = (needs + spare.clip(min=0) / counts[share]) / (1 - spare.clip(max=0))
    variances = np.minimum(1 / parts, back * forth)
    ahead = np.minimum(np.maximum(np.sqrt(variances), variances / back), forth)
    behind, mass = variances / ahead, chances[share] * parts
    points = np.vstack(
        [means[counts == 0], means[share] + ahead[:, None] * moves, means[share] - behind[:, None] * moves]
    )
    weights = np.concatenate([chances[counts == 0], mass * behind / (ahead + behind), mass * ahead / (ahead + behind)])
    points = space.drawn_in(points)
    missed = np.abs(points.T * weights @ points - np.eye(space.size)).max(initial=0)
    return (points, weights) if missed <= 1e-3 else None
