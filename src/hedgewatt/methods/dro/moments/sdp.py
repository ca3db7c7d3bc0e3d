"""The worst expectation of the largest of some affine pieces, when z has mean zero and the identity for covariance.

Piece k, written as a matrix C[k], takes a share X[k] of the moment matrix of (1, z). Each share gives a non-negative
expectation to every quadratic G[j] that is non-negative on the support:

    primal:  max sum <C[k], X[k]>   subject to   sum X[k] = I,   s[k, j] = <G[j], X[k]> >= 0,   X[k] psd
    dual:    min trace Y            subject to   Z[k] = Y - C[k] - sum_j h[k, j] G[j] psd,   h >= 0

This is Gourtani's (2014) 4.4.15 with multipliers h for each piece. The blocks meet only in Y, so a Newton step of
the interior point method (Helmberg and others 1996; Mehrotra 1992) is one small dense system. A general solver
factors a system of that size for every piece. The code uses the letters of these formulas, in lower case.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.methods.dro.moments.pieces import Majorant
from hedgewatt.methods.dro.moments.support import WhitenedSupport

_MOST_ITERATIONS = 80
_FRACTION_TO_BOUNDARY = 0.95

_INTERIOR = 1e-7
"""Added to each G, so that a variance that is the most its range allows still leaves an interior."""

_Step = tuple[Floats, Floats, Floats, Floats]
"""The changes of X, s, Y and h."""


@dataclass(frozen=True, eq=False)
class SdpSolution:
    """The `moments` X of each piece, and the `majorant` Y, which is above every piece on the support."""

    moments: Floats
    majorant: Majorant

    @property
    def probabilities(self) -> Floats:
        return np.asarray(self.moments[:, 0, 0] / self.moments[:, 0, 0].sum())

    @property
    def points(self) -> Floats:
        """The conditional mean of z in each share."""
        return np.asarray(self.moments[:, 0, 1:] / self.moments[:, 0, :1])

    @property
    def value(self) -> float:
        """The expectation of the majorant. It is within the accuracy of the primal objective."""
        return float(self.majorant.intercept + np.trace(self.majorant.curvature))


def support_constraints(support: WhitenedSupport) -> Floats:
    """The matrices G: the product of the distances to both ends of a row's range, or the distance to its one end."""
    bounded = np.isfinite(support.lower) | np.isfinite(support.upper)
    one = np.eye(1, support.size + 1)

    def distance(end: Floats, sign: int) -> Floats:
        affine = sign * np.column_stack([np.nan_to_num(end[bounded], posinf=0, neginf=0), -support.rows[bounded]])
        return np.where(np.isfinite(end[bounded, None]), affine / np.linalg.norm(affine, axis=1, keepdims=True), one)

    product = distance(support.lower, -1)[:, :, None] * distance(support.upper, 1)[:, None]
    return np.asarray(_symmetric(product) + _INTERIOR * one.T * one)


def solve_sdp(intercepts: Floats, slopes: Floats, g: Floats, accuracy: float) -> SdpSolution:
    """Solve for the pieces intercepts[k] + slopes[k] @ z and the support constraints `g`, to an absolute `accuracy`."""
    count, size = slopes.shape
    base = int(np.argmax(intercepts))  # the pieces are measured from this one
    c = np.zeros((count, size + 1, size + 1))
    c[:, 0, 0], c[:, 0, 1:] = intercepts - intercepts[base], slopes - slopes[base]
    unit = float(np.abs(c[:, 0, 1:]).max(initial=0)) or 1.0
    c = _symmetric(c) / unit

    x = np.tile(np.eye(size + 1) / count, (count, 1, 1))
    s = np.maximum(_inner(g, x), 1e-3 / count)
    y = (1 + np.linalg.eigvalsh(c + g.sum(axis=0))[:, -1].max()) * 2 * np.eye(size + 1)
    h = np.ones((count, len(g)))
    for _ in range(_MOST_ITERATIONS):
        z = y - c - _combined(h, g)
        gap = np.vdot(x, z) + np.vdot(s, h)
        if gap * unit <= accuracy and np.abs(s - _inner(g, x)).sum() <= 1e-8:
            break
        try:
            dx, ds, dy, dh = _predictor_corrector(x, s, z, h, g, gap)
        except np.linalg.LinAlgError:  # rounding allows no more, and the majorant so far is valid
            break
        x, s, y, h = x + dx, s + ds, y + dy, h + dh
    majorant = Majorant(intercepts[base] + unit * y[0, 0], slopes[base] + 2 * unit * y[0, 1:], unit * y[1:, 1:])
    return SdpSolution(x, majorant)


def _predictor_corrector(x: Floats, s: Floats, z: Floats, h: Floats, g: Floats, gap: float) -> _Step:
    """Predict how far the gap can fall, then aim at the central path there."""
    x_root, z_root = (np.linalg.inv(np.linalg.cholesky(matrix)) for matrix in (x, z))
    z_inverse = z_root.swapaxes(1, 2) @ z_root
    newton = _newton_solver(x, s, z_inverse, h, g)

    dx, ds, dy, dh = newton(-x, -s)
    dz = dy - _combined(dh, g)
    primal, dual = _step_length(x_root, dx, ds / s), _step_length(z_root, dz, dh / h)
    predicted_gap = np.vdot(x + primal * dx, z + dual * dz) + np.vdot(s + primal * ds, h + dual * dh)
    target = (predicted_gap / gap) ** 2 * gap / (x.shape[0] * x.shape[1] + s.size)

    dx, ds, dy, dh = newton(target * z_inverse - x - _symmetric(dx @ dz @ z_inverse), (target - ds * dh) / h - s)
    primal, dual = _step_length(x_root, dx, ds / s), _step_length(z_root, dy - _combined(dh, g), dh / h)
    return primal * dx, primal * ds, dual * dy, dual * dh


def _step_length(inverse_root: Floats, change: Floats, ratios: Floats) -> float:
    """The step, at most 1, that keeps some matrices definite and some numbers, which change by `ratios`, positive."""
    least = np.linalg.eigvalsh(inverse_root @ change @ inverse_root.swapaxes(1, 2))[:, 0].min()
    return float(_FRACTION_TO_BOUNDARY / max(-least, (-ratios).max(initial=0), _FRACTION_TO_BOUNDARY))


def _newton_solver(x: Floats, s: Floats, z_inverse: Floats, h: Floats, g: Floats) -> Callable[[Floats, Floats], _Step]:
    """Factor the system dX + sym(X dZ Z^-1) = x_rhs, ds + s dh / h = s_rhs, which also restores primal feasibility.

    Each piece's dh is eliminated, which leaves a Schur complement in dY alone.
    """
    from scipy.linalg import lu_factor, lu_solve

    count, order = x.shape[:2]
    i, j = np.triu_indices(order)
    weight = np.where(i == j, 1, np.sqrt(2))

    def svec(matrix: Floats) -> Floats:
        return np.asarray((matrix[..., i, j] + matrix[..., j, i]) * (weight / 2))

    kronecker = (x.reshape(count, -1).T @ z_inverse.reshape(count, -1)).reshape([order] * 4).transpose(0, 2, 1, 3)
    y_block = svec(np.moveaxis(svec(kronecker), -1, 0))
    coupling = svec(x[:, None] @ g @ z_inverse[:, None])
    h_inverse = np.linalg.inv(coupling @ svec(g).T + (s / h)[:, :, None] * np.eye(len(g)))
    h_per_y = h_inverse @ coupling
    factors = lu_factor(y_block - coupling.reshape(-1, len(i)).T @ h_per_y.reshape(-1, len(i)), check_finite=False)

    def solve(x_rhs: Floats, s_rhs: Floats) -> _Step:
        residual = s + s_rhs - _inner(g, x + x_rhs)
        y_rhs = svec((x + x_rhs).sum(axis=0) - np.eye(order)) + residual.ravel() @ h_per_y.reshape(-1, len(i))
        packed = lu_solve(factors, y_rhs, check_finite=False)
        if not np.isfinite(packed).all():
            raise np.linalg.LinAlgError
        dy = np.zeros((order, order))
        dy[i, j] = dy[j, i] = packed / weight
        dh = (h_inverse @ residual[..., None])[..., 0] + h_per_y @ packed
        dx = x_rhs - _symmetric(x @ (dy - _combined(dh, g)) @ z_inverse)
        return dx, s_rhs - s / h * dh, dy, dh

    return solve


def _symmetric(matrices: Floats) -> Floats:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def _inner(g: Floats, x: Floats) -> Floats:
    """<G[j], X[k]>, by k and j."""
    return np.tensordot(x, g, axes=([1, 2], [1, 2]))


def _combined(h: Floats, g: Floats) -> Floats:
    """sum_j h[k, j] G[j], by k."""
    return np.tensordot(h, g, axes=1)


def recover_distribution(sdp: SdpSolution, support: WhitenedSupport) -> tuple[Floats, Floats] | None:
    """Points of the support and their probabilities that have the solution's moments, if this finds some.

    Each share is a mean and a covariance about it. Every principal axis of that becomes two points, one on each side
    of the mean. An axis with little room in the support needs a large fraction of the share's probability.
    """
    means, probabilities = sdp.points, sdp.probabilities
    covariances = sdp.moments[:, 1:, 1:] - probabilities[:, None, None] * means[:, :, None] * means[:, None]
    eigenvalues, axes = np.linalg.eigh(covariances)
    share, axis = np.nonzero(eigenvalues > 1e-6)
    directions = axes[share, :, axis] * np.sqrt(eigenvalues[share, axis] / probabilities[share])[:, None]
    back, forth = np.abs(support.step_limits(means[share], directions, slack=1e-4)).clip(1e-9, 1e9)
    needed = 1 / (back * forth)
    counts = np.bincount(share, minlength=len(means))
    spare = 1 - np.bincount(share, needed, len(means))[share]
    fractions = (needed + spare.clip(min=0) / counts[share]) / (1 - spare.clip(max=0))
    variances = np.minimum(1 / fractions, back * forth)
    ahead = np.minimum(np.maximum(np.sqrt(variances), variances / back), forth)
    behind = variances / ahead
    ends = means[share] + ahead[:, None] * directions, means[share] - behind[:, None] * directions
    masses = (probabilities[share] * fractions * other / (ahead + behind) for other in (behind, ahead))
    points = support.pull_inside(np.vstack([means[counts == 0], *ends]))
    weights = np.concatenate([probabilities[counts == 0], *masses])
    error = np.abs(points.T * weights @ points - np.eye(support.size)).max(initial=0)
    return (points, weights) if error <= 1e-3 else None
