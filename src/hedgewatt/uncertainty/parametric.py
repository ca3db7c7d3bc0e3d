"""The kinds of uncertainty that are declared by moments and bounds: Normal, Autoregressive and Bounded."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, warn
from hedgewatt.labels import Labels
from hedgewatt.tables.matrices import to_square
from hedgewatt.tables.values import Value, origin
from hedgewatt.uncertainty.binding import Target, Uncertainty
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.covariance import std_and_correlation, valid_correlation, valid_covariance
from hedgewatt.uncertainty.distributions import AutoregressiveProcess, Gaussian
from hedgewatt.uncertainty.memory import room_for_squares

_CHECKING_COPIES = 7
"""How many copies of a matrix are held while it is read and checked. Sampling takes fewer."""

_MEMORY_ADVICE = (
    "For more, use hw.Normal with std alone; hw.Autoregressive, whose covariance is that of one step "
    "(with coefficients = [] the steps are independent); or hw.Scenarios."
)


@dataclass(frozen=True, eq=False)
class Normal(Uncertainty):
    """A multivariate normal distribution, given by `covariance`, or by `std` and perhaps `correlation`.

    Each argument is a number, a file or a labelled table, in the parameter's unit.

    Args:
        mean: The mean of each entry.
        covariance: The covariance matrix of the entries. One number is the variance of independent entries.
        std: The standard deviation of each entry, in place of `covariance`.
        correlation: The correlation matrix that goes with `std`. One number holds between every pair. By default the
            entries are independent.
        lower, upper: Bounds to which samples are clipped, by default none. The mean stays as declared.

    Example:
        A supply that covers demand 95% of the time is 1.645 standard deviations above the mean.

        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Normal(100, std=10), name="demand")
        >>> supply = m.add_variables(name="supply")
        >>> cover = m.add_constraints(supply >= demand, name="cover")
        >>> m.add_objective(supply)
        >>> round(hw.solve(m, hw.Chance("cover", 0.95)).objective, 1)
        116.4
    """

    mean: Value
    covariance: Value = None
    _: KW_ONLY
    std: Value = None
    correlation: Value = None
    lower: Value = None
    upper: Value = None

    kind = "normal"

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.covariance is None) == (self.std is None) or (self.std is None and self.correlation is not None):
            raise InputError("hw.Normal needs either covariance, or std and perhaps correlation. Give one of the two.")

    def _bind(self, target: Target) -> tuple[Target, Gaussian]:
        target = target.with_labels({"mean": self.mean, "std": self.std})
        mean, lower, upper = _mean_within(target, self.mean, self.lower, self.upper)
        if self.covariance is None:
            std = target.read(self.std, "std")
            target.refuse(std < 0, self.std, "std is {:g}. It cannot be negative", std)
            correlation = _correlation(self.correlation, target)
        elif _is_number(self.covariance):
            variance = _covariance(self.covariance, target, []).item()
            std = np.full(len(mean), np.sqrt(variance))
            correlation = None
        else:
            std, correlation = std_and_correlation(_covariance(self.covariance, target, target.coords))
        return target, Gaussian(mean, std, correlation, lower, upper)


@dataclass(frozen=True, eq=False)
class Autoregressive(Uncertainty):
    """A mean plus an autoregressive process z along one dimension, with z zero before the first step.

        z[t] = coefficients[0] z[t - 1] + coefficients[1] z[t - 2] + ... + a normal innovation

    Args:
        mean: The mean of each entry: a number, a file or a labelled table.
        coefficients: The coefficient of each lag, from lag 1. With none, the steps are independent.
        covariance: The covariance of one step's innovation, over the other dimensions. One number is the variance of
            independent entries.
        along: The name of the dimension of time.
        lower, upper: Bounds to which samples are clipped, by default none. The mean stays as declared.

    Example:
        The standard deviation is 4 in the first hour, and the root of 3² + 4² in the second.

        >>> m = hw.Model()
        >>> process = hw.Autoregressive(100, [0.75], covariance=16, along="hour")
        >>> demand = m.add_uncertain(process, {"hour": [1, 2]}, name="demand")
        >>> supply = m.add_variables(name="supply")
        >>> cover = m.add_constraints(supply >= demand.sel(hour=2), name="cover")
        >>> m.add_objective(supply)
        >>> round(hw.solve(m, hw.Chance("cover", 0.95)).objective, 1)  # 100 + 1.645 * 5
        108.2
    """

    mean: Value
    coefficients: Sequence[float]
    covariance: Value
    along: str
    _: KW_ONLY
    lower: Value = None
    upper: Value = None

    kind = "autoregressive"

    def _bind(self, target: Target) -> tuple[Target, AutoregressiveProcess]:
        target = target.with_labels({"mean": self.mean})
        mean, lower, upper = _mean_within(target, self.mean, self.lower, self.upper)
        axis = target.axis(self.along, "along")
        others = [labels for at, labels in enumerate(target.coords) if at != axis]
        covariance = _covariance(self.covariance, target, others)
        coefficients = np.array(self.coefficients, dtype=float)
        if not np.isfinite(coefficients).all():
            raise InputError(f"{target.field_name('coefficients')} holds NaN or infinity. Write numbers there.")
        if np.abs(np.roots(np.append(1, -coefficients))).max(initial=0) > 1 + 1e-6:
            warn(f"{target.field_name('coefficients')}: this process is explosive, so its spread grows ever faster.")
        entries = np.moveaxis(np.arange(len(mean)).reshape(target.shape), axis, 0).reshape(target.shape[axis], -1)
        return target, AutoregressiveProcess(mean, coefficients, covariance, entries, lower, upper)


@dataclass(frozen=True, eq=False)
class Bounded(Uncertainty):
    """Partial knowledge of a distribution: a range for each entry, and perhaps a mean and a covariance.

    Methods that need samples draw them from beta distributions with these moments, which are uniform if only the range
    is given. Each argument is a number, a file or a labelled table, in the parameter's unit.

    Args:
        lower, upper: The least and the greatest value of each entry. They may be infinite if `mean` is given.
        mean: The mean of each entry. By default it is the midpoint of the range.
        covariance: The covariance matrix of the entries, by default unknown. One number is the variance of
            uncorrelated entries.

    Example:
        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Bounded(80, 120), name="demand")
        >>> supply = m.add_variables(name="supply")
        >>> cover = m.add_constraints(supply >= demand)
        >>> m.add_objective(supply)
        >>> [round(hw.solve(m, method).objective, 2) for method in (hw.Deterministic(), hw.Robust())]
        [100.0, 120.0]
    """

    lower: Value
    upper: Value
    mean: Value = None
    covariance: Value = None

    kind = "bounded"

    def _bind(self, target: Target) -> tuple[Target, BoundedSupport]:
        target = target.with_labels({"lower": self.lower, "upper": self.upper, "mean": self.mean})
        if self.mean is None:
            lower, upper = target.limits(self.lower, self.upper)
            target.refuse(np.isinf(lower) | np.isinf(upper), None, "an infinite range has no midpoint. Give the mean")
            mean = (lower + upper) / 2
        else:
            mean, lower, upper = _mean_within(target, self.mean, self.lower, self.upper)
        covariance = None
        if self.covariance is not None:
            instead = "For more, leave the covariance out, or use hw.Normal with std and limits."
            covariance = _covariance(self.covariance, target, target.coords, instead)
            below, above = mean - lower, upper - mean
            max_variance = np.multiply(below, above, out=np.zeros_like(mean), where=(below > 0) & (above > 0))
            fault = "the variance is {:g}, but with this range and mean it is at most {:g}. Widen the range"
            variances = np.diag(covariance)
            target.refuse(variances > max_variance * (1 + 1e-9), self.covariance, fault, variances, max_variance)
        return target, BoundedSupport(lower, upper, mean, covariance, self.mean is not None)


def _mean_within(target: Target, value: Value, lower: Value, upper: Value) -> tuple[Floats, Floats, Floats]:
    """Read the mean and the bounds, and refuse a mean outside them."""
    mean = target.read(value, "mean")
    low, high = target.limits(lower, upper)
    fault = "the mean is {:g}, outside the range from lower {:g} to upper {:g}. Correct one of them"
    target.refuse((mean < low) | (mean > high), value, fault, mean, low, high)
    return mean, low, high


def _is_number(value: Value) -> bool:
    return isinstance(value, int | float | np.number)


def _covariance(value: Value, target: Target, coords: Sequence[Labels], instead: str = _MEMORY_ADVICE) -> Floats:
    """Read and check a covariance matrix over `coords`. A single number is the variance of uncorrelated entries."""
    size = math.prod(len(labels) for labels in coords)
    what = target.field_name("covariance")
    with room_for_squares(size, _CHECKING_COPIES, what, instead):
        matrix = np.diag(np.full(size, float(value))) if _is_number(value) else value
        return valid_covariance(to_square(matrix, coords, what), origin(value, what))


def _correlation(value: Value, target: Target) -> Floats | None:
    """Read and check a correlation matrix, or None for independence. A single number holds between every pair."""
    if value is None or (_is_number(value) and value == 0):
        return None
    size = math.prod(target.shape)
    what = target.field_name("correlation")
    with room_for_squares(size, _CHECKING_COPIES, what, _MEMORY_ADVICE):
        matrix = np.where(np.eye(size, dtype=bool), 1.0, value) if _is_number(value) else value
        return valid_correlation(to_square(matrix, target.coords, what), origin(value, what))
