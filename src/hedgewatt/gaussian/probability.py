"""`rectangle`: checking what it is given, and what it returns."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, warn
from hedgewatt.options import Whole, Within, checked

_ROUNDING = 1e-8
"""How far a correlation matrix may be from symmetric and positive semidefinite."""
_NOISIEST = 200
"""A gradient whose error per standard deviation is more than this many `tol` is found again, entry by entry."""


@dataclass(frozen=True, eq=False)
class Probability:
    """`error` and `grad_error` are three standard errors; the second is the largest over both gradients.

    `hessian` runs over the lower limits and then the upper ones. What was not asked for is None.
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
    seed: Whole = 0,
) -> Probability:
    """P[lower <= X <= upper] for a normal vector X, to within `tol`, with derivatives by the limits up to this order.

    Limits may be infinite and the covariance singular. One number stands for all entries of a vector. Entries are
    matched by position. The same seed gives the same answer.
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
    found = Integrand.of(matrix, low, high, seed, tilted=True).within(low, high, tol, gradient=derivatives > 0)
    if found.error > tol:
        warn(f"After {found.points:,} points the error is {found.error:.2g}, which is above tol. Ask for less.")
    result = Probability(
        found.value, found.error, found.log_value, found.grad_lower, found.grad_upper, found.grad_error
    )
    noisy = found.grad_errors is not None and (found.grad_errors * np.sqrt(np.diag(matrix)) > _NOISIEST * tol).any()
    if derivatives < 2 and not noisy:
        return result
    exact = by_conditioning(matrix, low, high, tol, seed)
    if noisy:
        by_lower, by_upper = exact.gradient.reshape(2, -1)
        result = replace(result, grad_lower=by_lower, grad_upper=by_upper, grad_error=exact.grad_error)
    return replace(result, hessian=exact.hessian) if derivatives == 2 else result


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
    matrix = np.atleast_2d(_numbers(value, "covariance", infinite=False))
    if matrix.shape != (len(matrix), len(matrix)):
        raise InputError(f"covariance has the shape {np.shape(value)}. Give a square matrix.")
    variances = np.diag(matrix)
    if (variances < 0).any():
        at = int(np.argmin(variances))
        raise InputError(f"covariance[{at}, {at}] is {variances[at]:g}, but a variance cannot be negative. Correct it.")
    std = np.sqrt(np.where(variances > 0, variances, variances.max(initial=0) or 1))
    scaled = matrix / np.outer(std, std)
    if (uneven := np.abs(scaled - scaled.T) > _ROUNDING).any():
        i, j = np.argwhere(uneven)[0]
        raise InputError(
            f"covariance[{i}, {j}] is {matrix[i, j]}, but covariance[{j}, {i}] is {matrix[j, i]}. Make them equal."
        )
    if (least := np.linalg.eigvalsh(scaled).min(initial=0)) < -_ROUNDING:
        raise InputError(
            f"covariance is not positive semidefinite: as a correlation, it has the eigenvalue {least:.3g}. "
            "Give it with more digits, or repair it."
        )
    return (matrix + matrix.T) / 2
