"""Partial knowledge (a range and perhaps moments), and the distribution that stands in for it when sampling.

Each entry is a beta variable on its range (gamma on a half line, normal on the whole line) with the
stated mean and variance. With no variance stated it is the flattest such beta, uniform for a mean at
the midpoint. A Gaussian copula joins the entries, its correlations chosen so that theirs come out as
stated (Cario and Nelson 1997). By Mehler's expansion, a correlation r in the copula gives entries i and j

    correlation = sum over k >= 1 of a[k, i] a[k, j] r^k,

where a[k, i] is the coefficient of the k-th orthonormal Hermite polynomial in entry i, standardised.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import hermite_e
from scipy.special import betaincinv, gammaincinv, ndtr, ndtri

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError
from hedgewatt.uncertainty.covariance import nearby_correlation, std_and_correlation, symmetric_root
from hedgewatt.uncertainty.memory import room_for_squares

_EDGE = 1e-15
_HERMITE_TERMS = 16


@dataclass(frozen=True, eq=False)
class BoundedSupport:
    """The distribution of `hw.Bounded`. Unless `mean_stated`, the mean is only the midpoint of the range."""

    lower: Floats
    upper: Floats
    mean: Floats
    covariance: Floats | None
    mean_stated: bool

    @property
    def draws(self) -> int:
        return len(self.mean)

    def sample(self, uniforms: Floats) -> Floats:
        if self._copula_root is not None:
            uniforms = ndtr(ndtri(uniforms) @ self._copula_root)
        return self._quantiles(uniforms)

    def describe(self) -> str:
        finite = np.isfinite(self.lower).all() and np.isfinite(self.upper).all()
        family = "beta distributions" if finite else "beta, gamma or normal distributions"
        if self.covariance is not None:
            return f"{family} within the bounds, joined by a Gaussian copula, fitted to the mean and covariance"
        if finite and np.allclose(self.mean - self.lower, self.upper - self.mean, atol=0):
            return "independent uniform distributions between the bounds"
        return f"independent {family} within the bounds, with the stated means"

    def _quantiles(self, levels: Floats) -> Floats:
        """The marginal quantiles at these levels, by outcome and entry."""
        levels = np.clip(levels, _EDGE, 1 - _EDGE)
        below, above = self.mean - self.lower, self.upper - self.mean
        near, far = np.minimum(below, above), np.maximum(below, above)  # from the mean to the two bounds
        variance = self._variance(near, far)
        values = np.tile(self.mean, (len(levels), 1))
        varies = (near > 0) & (variance > 0)

        at = varies & np.isfinite(far)  # two bounds: beta
        width = near[at] + far[at]
        concentration = np.maximum(near[at] * far[at] / variance[at] - 1, 1e-3)
        shares = betaincinv(concentration * below[at] / width, concentration * above[at] / width, levels[:, at])
        values[:, at] = self.lower[at] + width * shares

        at = varies & np.isfinite(near) & np.isinf(far)  # one bound: gamma
        has_lower = below[at] < above[at]
        gamma = gammaincinv(near[at] ** 2 / variance[at], np.where(has_lower, levels[:, at], 1 - levels[:, at]))
        values[:, at] += np.where(has_lower, 1, -1) * (gamma * variance[at] / near[at] - near[at])

        at = varies & np.isinf(near)  # no bound: normal
        values[:, at] += np.sqrt(variance[at]) * ndtri(levels[:, at])
        return np.asarray(np.clip(values, self.lower, self.upper))

    def _variance(self, near: Floats, far: Floats) -> Floats:
        if self.covariance is not None:
            return np.diag(self.covariance)
        if np.isinf(near).any():
            raise InputError("An entry with neither a bound nor a variance cannot be sampled. Give one of them.")
        return np.asarray(near**2 / (1 + 2 * near / np.where(far > 0, far, 1)))  # of a beta whose lesser shape is 1

    @cached_property
    def _copula_root(self) -> Floats | None:
        """The square root of the copula's correlation matrix, or None for independent entries."""
        if self.covariance is None:
            return None
        instead = "For more, leave the covariance out, or evaluate on hw.Scenarios."
        with room_for_squares(self.draws, 11, "To be sampled, the covariance of hw.Bounded", instead):
            return symmetric_root(self._copula_correlation(std_and_correlation(self.covariance)[1]))

    def _copula_correlation(self, target: Floats) -> Floats:
        """The copula's correlations under which the entries have the correlations `target`."""
        nodes, weights = hermite_e.hermegauss(96)
        weights = weights / weights.sum()
        values = self._quantiles(np.tile(ndtr(nodes)[:, None], self.draws))
        values = values - weights @ values
        values = values / np.maximum(np.sqrt(weights @ values**2), 1e-300)
        norms = np.sqrt([float(math.factorial(k)) for k in range(_HERMITE_TERMS + 1)])
        terms = ((hermite_e.hermevander(nodes, _HERMITE_TERMS) / norms).T * weights) @ values
        low, high = np.full_like(target, -1), np.full_like(target, 1)
        for _ in range(40):  # bisection: the entries' correlation rises with the copula's
            middle = (low + high) / 2
            reached = np.zeros_like(target)
            for term in terms[:0:-1]:
                reached = (reached + np.outer(term, term)) * middle
            low = np.where(reached < target, middle, low)
            high = np.where(reached < target, high, middle)
        copula = np.where(target == 0, 0, low)
        np.fill_diagonal(copula, 1)
        return nearby_correlation(copula)
