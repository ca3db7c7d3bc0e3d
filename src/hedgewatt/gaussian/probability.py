"""The public function `rectangle`, the checks of its arguments, and its result."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, warn
from hedgewatt.options import NonNegativeInt, Within, checked

_ROUNDING = 1e-8
"""How far a correlation matrix may be from symmetric and positive semidefinite."""
_NOISIEST = 200
"""A gradient whose error per standard deviation is more than this many `tol` is estimated again, entry by entry."""


@dataclass(frozen=True, eq=False)
class Probability:
    """The probability that a normal vector lies in a rectangle. Derivatives that were not asked for are None.

    Attributes:
        value: The estimated probability.
        error: Three standard errors of `value`, with allowances for rounding and for regions that no point reached.
        log_value: The natural logarithm of the probability, which is still a number where `value` underflows to 0.
        grad_lower, grad_upper: The derivatives of the probability by each lower and each upper limit.
        grad_error: Three standard errors of the derivatives: the largest over both gradients.
        hessian: The second derivatives, over the lower limits and then the upper ones.

    Example:
        Load has mean 100 MW and standard deviation 10. One more MW of capacity adds 4 points of reliability:

        >>> served = hw.gaussian.rectangle(-np.inf, 100, mean=100, covariance=10**2, derivatives=1)
        >>> round(served.value, 3), round(served.grad_upper.item(), 3)
        (0.5, 0.04)
    """

    value: float
    error: float
    log_value: float
    grad_lower: Floats | None = None
    grad_upper: Floats | None = None
    grad_error: float | None = None
    hessian: Floats | None = None


@checked
def rectangle(
    lower: Any,
    upper: Any,
    mean: Any,
    covariance: Any,
    tol: Annotated[float, Within(ge=1e-10)] = 1e-4,
    derivatives: Literal[0, 1, 2] = 0,
    seed: NonNegativeInt = 0,
) -> Probability:
    """Compute P[lower <= X <= upper] for a multivariate normal X, and its derivatives by the limits.

    The method is that of Genz (1992), on scrambled Sobol points. One number stands for all entries of a vector, and
    entries are matched by position.

    Args:
        lower, upper: The limits on each entry. They may be infinite.
        mean: The mean of X.
        covariance: The covariance matrix of X. It may be singular.
        tol: The absolute error to reach, at least 1e-10. A warning says if it was not reached.
        derivatives: 0 for the probability alone, 1 for its gradient too, and 2 for its Hessian as well.
        seed: The seed of the scrambling. The same seed gives the same answer.

    Returns:
        A Probability.

    Example:
        Two wind farms with correlation 0.5 both fall below their means with probability 1/4 + asin(0.5) / (2 pi):

        >>> calm = hw.gaussian.rectangle(-np.inf, [30, 50], mean=[30, 50], covariance=[[100, 50], [50, 100]])
        >>> round(calm.value, 3)
        0.333
    """
    from hedgewatt.gaussian.conditioning import by_conditioning
    from hedgewatt.gaussian.integrand import Integrand

    matrix = _covariance(covariance)
    centre = _vector(mean, "mean", len(matrix), infinite=False)
    low, high = _vector(lower, "lower", len(matrix)), _vector(upper, "upper", len(matrix))
    if (low > high).any():
        at = int(np.argmax(low > high))
        raise InputError(f"lower[{at}] is {low[at]:g}, above upper[{at}], which is {high[at]:g}. Swap or correct them.")
    low, high = low - centre, high - centre
    estimate = Integrand.of(matrix, low, high, seed, tilted=True).within(low, high, tol, gradient=derivatives > 0)
    if estimate.error > tol:
        warn(f"After {estimate.points:,} points the error is {estimate.error:.2g}, which is above tol. Ask for less.")
    gradients = estimate.grad_lower, estimate.grad_upper, estimate.grad_error
    result = Probability(estimate.value, estimate.error, estimate.log_value, *gradients)
    std = np.sqrt(np.diag(matrix))
    noisy = estimate.grad_errors is not None and (estimate.grad_errors * std > _NOISIEST * tol).any()
    if derivatives < 2 and not noisy:
        return result
    gradient, grad_error, hessian = by_conditioning(matrix, np.append(low, high), tol, seed)
    if noisy:
        by_lower, by_upper = gradient.reshape(2, -1)
        result = replace(result, grad_lower=by_lower, grad_upper=by_upper, grad_error=grad_error)
    return replace(result, hessian=hessian) if derivatives == 2 else result


def _numbers(value: Any, name: str, infinite: bool) -> Floats:
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers. Give one.") from None
    if (bad := np.isnan(numbers) if infinite else ~np.isfinite(numbers)).any():
        at = [int(position) for position in np.argwhere(bad)[0]]
        remedy = "Write a number there, or an infinity for no limit" if infinite else "Write a finite number there"
        raise InputError(f"{name}{at or ''} is {numbers[tuple(at)]}. {remedy}.")
    return numbers


def _vector(value: Any, name: str, size: int, infinite: bool = True) -> Floats:
    numbers = _numbers(value, name, infinite)
    if numbers.shape not in ((), (size,)):
        raise InputError(
            f"{name} has the shape {numbers.shape}, but covariance is {size} by {size}. Give one number, or {size}."
        )
    return np.broadcast_to(numbers, size)


def _covariance(value: Any) -> Floats:
    """The covariance as a symmetric matrix. Refuses one that is not symmetric and positive semidefinite."""
    matrix = np.atleast_2d(_numbers(value, "covariance", infinite=False))
    if matrix.shape != (len(matrix), len(matrix)):
        raise InputError(f"covariance has the shape {np.shape(value)}. Give a square matrix.")
    variances = np.diag(matrix)
    if (variances < 0).any():
        at = int(np.argmin(variances))
        raise InputError(f"covariance[{at}, {at}] is {variances[at]:g}, but a variance cannot be negative. Correct it.")
    std = np.sqrt(np.where(variances > 0, variances, variances.max(initial=0) or 1))
    scaled = matrix / np.outer(std, std)
    if (asymmetric := np.abs(scaled - scaled.T) > _ROUNDING).any():
        i, j = np.argwhere(asymmetric)[0]
        raise InputError(
            f"covariance[{i}, {j}] is {matrix[i, j]}, but covariance[{j}, {i}] is {matrix[j, i]}. Make them equal."
        )
    if (least := np.linalg.eigvalsh(scaled).min(initial=0)) < -_ROUNDING:
        raise InputError(
            f"covariance is not positive semidefinite: as a correlation, it has the eigenvalue {least:.3g}. "
            "Give it with more digits, or repair it."
        )
    return (matrix + matrix.T) / 2
