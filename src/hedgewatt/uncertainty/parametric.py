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
from hedgewatt.uncertainty.covariance import split, valid_correlation, valid_covariance
from hedgewatt.uncertainty.distributions import AutoregressiveProcess, Gaussian
from hedgewatt.uncertainty.memory import room_for_squares

_CHECKING_COPIES = 7
"""Of a matrix, while it is read and checked. Sampling takes fewer."""

_SMALLER = (
    "For more, use hw.Normal with std alone; hw.Autoregressive, whose covariance is that of one step "
    "(with coefficients = [] the steps are independent); or hw.Scenarios."
)


@dataclass(frozen=True, eq=False)
class Normal(Uncertainty):
    """A normal law, by `covariance`, or by `std` and perhaps `correlation`. Samples are clipped to the limits."""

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
            raise InputError(
                "A normal law needs either covariance, or std and perhaps correlation. Give one of the two."
            )

    def _bind(self, target: Target) -> tuple[Target, Gaussian]:
        target = target.settled({"mean": self.mean, "std": self.std})
        mean, lower, upper = _mean_within(target, self.mean, self.lower, self.upper)
        if self.covariance is None:
            std = target.read(self.std, "std")
            target.refuse(std < 0, self.std, "std is {:g}. It cannot be negative", std)
            correlation = _correlation(self.correlation, target)
        elif _is_number(self.covariance):
            variance = _covariance(self.covariance, [], target.called("covariance")).item()
            std = np.full(len(mean), np.sqrt(variance))
            correlation = None
        else:
            std, correlation = split(_covariance(self.covariance, target.coords, target.called("covariance")))
        return target, Gaussian(mean, std, correlation, lower, upper)


@dataclass(frozen=True, eq=False)
class Autoregressive(Uncertainty):
    """The mean plus an autoregressive process along one dimension, which is zero before the first step.

    `coefficients[0]` is lag 1. Every step has a normal innovation with `covariance`, over the other
    dimensions. Samples are clipped to the limits.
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
        target = target.settled({"mean": self.mean})
        mean, lower, upper = _mean_within(target, self.mean, self.lower, self.upper)
        axis = target.axis(self.along, "along")
        others = [labels for at, labels in enumerate(target.coords) if at != axis]
        covariance = _covariance(self.covariance, others, target.called("covariance"))
        coefficients = np.array(self.coefficients, dtype=float)
        if not np.isfinite(coefficients).all():
            raise InputError(f"{target.called('coefficients')} holds NaN or infinity. Write numbers there.")
        if np.abs(np.roots(np.append(1, -coefficients))).max(initial=0) > 1 + 1e-6:
            warn(f"{target.called('coefficients')}: this process is explosive, so its spread grows ever faster.")
        entries = np.moveaxis(np.arange(len(mean)).reshape(target.shape), axis, 0).reshape(target.shape[axis], -1)
        return target, AutoregressiveProcess(mean, coefficients, covariance, entries, lower, upper)


@dataclass(frozen=True, eq=False)
class Bounded(Uncertainty):
    """Partial knowledge: a range, and perhaps a mean (else the midpoint) and a covariance."""

    lower: Value
    upper: Value
    mean: Value = None
    covariance: Value = None

    kind = "bounded"

    def _bind(self, target: Target) -> tuple[Target, BoundedSupport]:
        target = target.settled({"lower": self.lower, "upper": self.upper, "mean": self.mean})
        if self.mean is None:
            lower, upper = target.limits(self.lower, self.upper)
            target.refuse(np.isinf(lower) | np.isinf(upper), None, "an infinite range has no midpoint. Give the mean")
            mean = (lower + upper) / 2
        else:
            mean, lower, upper = _mean_within(target, self.mean, self.lower, self.upper)
        covariance = None
        if self.covariance is not None:
            instead = "For more, leave the covariance out, or use hw.Normal with std and limits."
            covariance = _covariance(self.covariance, target.coords, target.called("covariance"), instead)
            below, above = mean - lower, upper - mean
            most = np.multiply(below, above, out=np.zeros_like(mean), where=(below > 0) & (above > 0))
            fault = "the variance is {:g}, but with this range and mean it is at most {:g}. Widen the range"
            variances = np.diag(covariance)
            target.refuse(variances > most * (1 + 1e-9), self.covariance, fault, variances, most)
        return target, BoundedSupport(lower, upper, mean, covariance, self.mean is not None)


def _mean_within(target: Target, value: Value, lower: Value, upper: Value) -> tuple[Floats, Floats, Floats]:
    mean, (low, high) = target.read(value, "mean"), target.limits(lower, upper)
    fault = "the mean is {:g}, outside the range from lower {:g} to upper {:g}. Correct one of them"
    target.refuse((mean < low) | (mean > high), value, fault, mean, low, high)
    return mean, low, high


def _is_number(value: Value) -> bool:
    return isinstance(value, int | float | np.number)


def _covariance(value: Value, coords: Sequence[Labels], what: str, instead: str = _SMALLER) -> Floats:
    """A single number is the variance of each entry, with nothing linking them."""
    size = math.prod(len(labels) for labels in coords)
    with room_for_squares(size, _CHECKING_COPIES, what, instead):
        matrix = np.diag(np.full(size, float(value))) if _is_number(value) else value
        return valid_covariance(to_square(matrix, coords, what), origin(value, what))


def _correlation(value: Value, target: Target) -> Floats | None:
    """A single number holds between every pair. None stands for independence."""
    if value is None or (_is_number(value) and value == 0):
        return None
    size = math.prod(target.shape)
    what = target.called("correlation")
    with room_for_squares(size, _CHECKING_COPIES, what, _SMALLER):
        matrix = np.where(np.eye(size, dtype=bool), 1.0, value) if _is_number(value) else value
        return valid_correlation(to_square(matrix, target.coords, what), origin(value, what))
