"""A pivoted Cholesky factor of the covariance, in echelon form, with the tightest limits first.

With X = L Y and L lower triangular, the limits on X[k] become limits on Y[k], given the Y before it (Genz 1992).
Each step takes the row least likely to hold when the earlier Y are at their medians (after Gibson, Glasbey and
Elston 1994). A row that the earlier steps determine adds its limits to the last of them (Genz and Kwong 2000).
"""

from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Floats, Ints
from hedgewatt.gaussian.intervals import FAR, log_mass, quantile

_DETERMINED = 1e-7
"""A row is determined once no more than this share of its standard deviation is left."""


@dataclass(frozen=True)
class EchelonFactor:
    """A lower-triangular factor in echelon form, which writes X in terms of independent standard normals Y.

    For i from `starts[k]` up to `starts[k + 1]`, X[rows[i]] = scales[i] (Y[k] + slopes[i] Y), and `slopes[i]` is
    zero from k on. Entries of X without variance are not among `rows`.
    """

    rows: Ints
    starts: Ints
    scales: Floats
    slopes: Floats

    @property
    def rank(self) -> int:
        return len(self.starts) - 1

    def limits(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Limits on X as limits on Y[k] + slopes Y. A negative scale swaps them."""
        ends = np.clip(np.stack([lower, upper])[:, self.rows] / self.scales, -FAR, FAR)
        low, high = np.where(self.scales > 0, ends, ends[::-1])
        return low, high

    def restored(self, gradient: Floats, size: int) -> Floats:
        """Map a gradient by the limits of `limits` back to the limits on X: (..., 2, rows) becomes (..., 2, size)."""
        full = np.zeros((*gradient.shape[:-1], size))
        full[..., self.rows] = np.where(self.scales > 0, gradient, gradient[..., ::-1, :]) / self.scales
        return full


def pivoted_factor(covariance: Floats, lower: Floats, upper: Floats) -> EchelonFactor:
    """Factor the covariance, pivoting at each step on the row whose limits are least likely to hold."""
    random = np.flatnonzero(np.diag(covariance) > 0)
    std = np.sqrt(np.diag(covariance)[random])
    residual = _root(covariance[np.ix_(random, random)] / np.outer(std, std))
    low, high = np.clip(lower[random] / std, -FAR, FAR), np.clip(upper[random] / std, -FAR, FAR)
    factor = np.zeros((len(random), len(random)))
    steps = np.zeros(len(random), dtype=np.int64)
    remaining = np.arange(len(random))
    residual_std = np.linalg.norm(residual, axis=1)
    step = 0
    while len(remaining):
        a, b = low[remaining] / residual_std, high[remaining] / residual_std
        masses = log_mass(a, b)
        best = int(np.argmin(masses))
        median = quantile(a[best], b[best], masses[best], np.array(0.5)) if np.isfinite(masses[best]) else 0.0
        # Projecting a root keeps small residuals accurate, where Cholesky's subtraction of squares would not.
        direction = residual[best] / residual_std[best]
        column = residual @ direction
        residual -= np.outer(column, direction)
        factor[remaining, step], steps[remaining] = column, step
        low[remaining] -= column * median
        high[remaining] -= column * median
        residual_std = np.linalg.norm(residual, axis=1)
        keep = residual_std > _DETERMINED
        remaining, residual, residual_std = remaining[keep], residual[keep], residual_std[keep]
        step += 1
    order = np.argsort(steps, kind="stable")
    pivots = factor[order, steps[order]]
    slopes = factor[order, :step] / pivots[:, None]
    slopes[np.arange(len(order)), steps[order]] = 0
    return EchelonFactor(random[order], np.searchsorted(steps[order], np.arange(step + 1)), pivots * std[order], slopes)


def _root(correlation: Floats) -> Floats:
    """R with R R' = correlation, and no column for an eigenvalue that is only rounding."""
    values, vectors = np.linalg.eigh(correlation)
    keep = values > 64 * np.finfo(float).eps * values.max(initial=0)
    return vectors[:, keep] * np.sqrt(values[keep])  # type: ignore[no-any-return]
