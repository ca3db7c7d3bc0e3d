"""Derivatives of a rectangle probability F by conditioning: van Ackooij and others (2011), Theorem 0.6 and Lemma 0.7.

For a limit z of entry i, with s = 1 if it is the upper one and -1 if the lower, dF/dz = s f(z) G, where f is the
density of X[i] and G the probability of the other entries' limits given X[i] = z. So one gradient of G gives a
whole row of the Hessian. With w = covariance[others, i] / covariance[i, i], its diagonal entry is

    -s f(z) (z / covariance[i, i] G + w'(grad_lower G + grad_upper G)).

X is centred, and results run over the lower limits and then the upper ones.
"""

from typing import cast

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.gaussian.integrand import Integrand
from hedgewatt.gaussian.intervals import log_density

_ROUNDING = 1e-13
_LOOSEST = 1e-2


def by_conditioning(covariance: Floats, limits: Floats, tol: float, seed: int) -> tuple[Floats, float, Floats]:
    """The gradient of the probability, its error and the Hessian, from one conditional integral for each finite limit.

    `limits` holds the lower limits and then the upper ones. Each entry of the gradient is within `tol` per standard
    deviation.
    """
    size = len(covariance)
    lower, upper = np.split(limits, 2)
    variances = np.diag(covariance)
    rows = np.zeros((2 * size, 2 * size))
    gradient, errors, row_errors = np.zeros((3, 2 * size))
    for at in np.flatnonzero(np.isfinite(limits) & np.tile(variances > 0, 2)):
        i, z = at % size, limits[at]
        sign = 1 if at >= size else -1
        std = np.sqrt(variances[i])
        others = np.flatnonzero(np.arange(size) != i)
        if (height := float(np.exp(log_density(np.minimum(abs(z) / std, 100))))) < 1e-300:
            continue
        slopes = covariance[others, i] / variances[i]
        schur = covariance[np.ix_(others, others)] - np.outer(slopes, covariance[i, others])
        random = np.diag(schur) > _ROUNDING * variances[others]
        low, high = lower[others] - slopes * z, upper[others] - slopes * z
        integrand = Integrand.of(schur * np.outer(random, random), low, high, seed)
        conditional = integrand.within(low, high, min(tol / height, _LOOSEST), gradient=True)
        by_lower, by_upper = cast(Floats, conditional.grad_lower), cast(Floats, conditional.grad_upper)
        density = height / std
        gradient[at], errors[at] = sign * density * conditional.value, density * conditional.error
        rows[at, others], rows[at, size + others] = by_lower, by_upper
        rows[at, at] = -(z / variances[i] * conditional.value + slopes @ (by_lower + by_upper))
        rows[at] *= sign * density
        row_errors[at] = density * (conditional.grad_error or 0)
    # An entry off the diagonal is estimated twice, and each estimate is weighted by the other's variance.
    squares = row_errors**2 + np.finfo(float).tiny
    weighted = rows * (squares / (squares + squares[:, None]))
    return gradient, float(errors.max(initial=0)), weighted + weighted.T
