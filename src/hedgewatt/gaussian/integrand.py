"""Randomised quasi-Monte Carlo estimates of P[lower <= X <= upper] for a centred normal X.

With X = L Y as in `ordering`, the probability is an integral over the unit cube (Genz 1992):

    P = integral of  prod_k (Phi(b_k) - Phi(a_k))  du,    Y_k = Phi^-1(Phi(a_k) + u_k (Phi(b_k) - Phi(a_k))),

where the limits a_k and b_k on Y_k depend on the Y before it. The points u and the order of the entries stay fixed, so
an estimate is a smooth function of the limits, and its gradient is that function's own.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.gaussian import error_bounds, kernel, log_integrand
from hedgewatt.gaussian.kernel import BLOCK, Words
from hedgewatt.gaussian.ordering import EchelonFactor, pivoted_factor
from hedgewatt.gaussian.points import REPLICATES, net, scrambling_keys
from hedgewatt.gaussian.tilting import Tilt, minimax_tilt
from hedgewatt.workers import Result, cores

SMALLEST = 1e-12
"""Probabilities below this are worked out in logarithms."""
THINNEST = 1e-3
"""So are rectangles thinner than this many conditional standard deviations,"""
TIGHTEST = 5 * error_bounds.SINGLE_ROUNDING
"""and tolerances below this."""
FIRST_POINTS = 2**13
MOST_WORK = 2**35
"""Points times dimensions at which the doubling gives up: some minutes of one core."""

_SLOWDOWN = 32  # about how many times slower `log_integrand` is than the kernel
_UNRELIABLE = 0.05  # a relative error above this means that a few points carry the estimate
_PIECE = 2**21  # points times dimensions in one call: some milliseconds, so that Ctrl-C takes effect
_WORTH_THREADS = 2**19


@dataclass(frozen=True)
class QmcEstimate:
    """An estimated probability, and the gradients of its logarithm if they were asked for.

    Errors are three standard errors plus the allowances of `error_bounds`. `log_error` is relative, `missed` is
    absolute, and `grad_errors` has one for each entry of X.
    """

    log_value: float
    log_error: float
    points: int
    log_grad_lower: Floats | None = None
    log_grad_upper: Floats | None = None
    grad_errors: Floats | None = None
    missed: float = 0.0

    @property
    def value(self) -> float:
        return float(np.exp(self.log_value))

    @property
    def error(self) -> float:
        return self.value * self.log_error + self.missed

    @property
    def grad_error(self) -> float | None:
        return None if self.grad_errors is None else float(self.grad_errors.max(initial=0))

    @property
    def grad_lower(self) -> Floats | None:
        return None if self.log_grad_lower is None else self.value * self.log_grad_lower

    @property
    def grad_upper(self) -> Floats | None:
        return None if self.log_grad_upper is None else self.value * self.log_grad_upper


@dataclass(frozen=True)
class _Sums:
    """The sums of the integrand and its gradient by replicate, over `blocks` blocks, in units of exp(`unit`)."""

    precise: bool
    blocks: int
    unit: float
    values: Floats
    gradients: Floats


@dataclass(frozen=True, eq=False)
class Integrand:
    """Genz's integrand for one covariance, with a fixed order of the entries and fixed scrambling of the points."""

    factor: EchelonFactor
    std: Floats
    keys: Words
    tilt: Tilt | None = None

    @classmethod
    def of(cls, covariance: Floats, lower: Floats, upper: Floats, seed: int = 0, tilted: bool = False) -> "Integrand":
        """Prepare the integrand for a covariance.

        The limits choose only the order of the entries. Any others can be used, but similar ones have the least
        error. `tilted` fits it closely to these limits if their probability is small, at the cost of all others.
        """
        factor = pivoted_factor(covariance, lower, upper)
        std = np.sqrt(np.maximum(np.diag(covariance), 0))
        tilt = minimax_tilt(factor, lower, upper) if tilted else None
        return cls(factor, std, scrambling_keys(factor.rank, seed), tilt)

    def estimate(
        self, lower: Floats, upper: Floats, points: int = 2**14, gradient: bool = False, workers: int | None = None
    ) -> QmcEstimate:
        """Estimate the probability from this many points, rounded up to a power of two."""
        return next(self._estimates(lower, upper, points, gradient, workers, precise=False))

    def within(self, lower: Floats, upper: Floats, tol: float, gradient: bool = False) -> QmcEstimate:
        """Double the points until the error is at most `tol`, or MOST_WORK is done."""
        for estimate in self._estimates(lower, upper, FIRST_POINTS, gradient, workers=None, precise=tol < TIGHTEST):
            if estimate.error <= tol:
                break
        return estimate

    def _estimates(
        self, lower: Floats, upper: Floats, points: int, gradient: bool, workers: int | None, precise: bool
    ) -> Iterator[QmcEstimate]:
        """Yield estimates, each from twice the points of the last. `precise` asks for double precision."""
        constant = self.std == 0
        possible = np.where(constant, (lower <= 0) & (upper >= 0), lower < upper).all()
        if not possible or constant.all():
            zero = np.zeros(len(constant)) if gradient else None
            yield QmcEstimate(0.0 if possible else -np.inf, 0.0, 0, zero, zero, zero)
            return
        limits = np.stack(self.factor.limits(lower, upper))
        precise = precise or bool((limits[1] - limits[0]).min() < THINNEST)
        if self.tilt is not None:
            limits -= self._shifts + self.factor.slopes @ self._shifts
            precise = precise or self.tilt.log_least_mass < np.log(SMALLEST) / 2
        blocks = 1 << max(-(-points // (BLOCK * REPLICATES)) - 1, 0).bit_length()
        zeros = np.zeros(REPLICATES), np.zeros((REPLICATES, 2, limits.shape[1] * gradient))
        sums = self._extended(_Sums(precise, 0, -np.inf, *zeros), limits, blocks, workers)
        if not precise and sums.values.mean() < SMALLEST * blocks * BLOCK:
            sums = self._extended(_Sums(True, 0, -np.inf, *zeros), limits, blocks, workers)
        yield self._estimate_from(sums, lower, upper, limits)
        while sums.blocks * BLOCK * REPLICATES * max(limits.shape[1], 8) * _SLOWDOWN**sums.precise < MOST_WORK:
            sums = self._extended(sums, limits, 2 * sums.blocks, workers)
            yield self._estimate_from(sums, lower, upper, limits)

    def _extended(self, sums: _Sums, limits: Floats, blocks: int, workers: int | None) -> _Sums:
        """Extend the sums to this many blocks.

        The pieces do not depend on the number of threads, and so neither does the result.
        """
        rows = limits.shape[1]
        first, directions = net(self.factor.rank, blocks)
        single = limits.astype(np.float32)
        length = max(_PIECE // (rows * BLOCK * _SLOWDOWN**sums.precise), 1)
        pieces = [(r, start) for start in range(sums.blocks, blocks, length) for r in range(REPLICATES)]
        gradients = np.zeros((len(pieces), *sums.gradients.shape[1:]))

        def work(piece: int) -> tuple[float, float]:
            replicate, start = pieces[piece]
            where = (first, directions, self.keys[replicate], start, min(start + length, blocks))
            if sums.precise:
                coordinates = kernel.coordinates(*where)
                return log_integrand.integrate(self.factor, limits, self._shifts, coordinates, gradients[piece])
            return 0.0, kernel.integrate(single, self._steps, where, gradients[piece])

        small = (blocks - sums.blocks) * REPLICATES * BLOCK * rows < _WORTH_THREADS
        units, values = np.array(_map_in_threads(work, len(pieces), 1 if small else workers)).T
        unit = max(sums.unit, units.max())
        if unit == -np.inf:
            return _Sums(sums.precise, blocks, unit, sums.values, sums.gradients)
        old, new = np.exp(sums.unit - unit), np.exp(units - unit).reshape(-1, REPLICATES)
        values = old * sums.values + (new * values.reshape(new.shape)).sum(axis=0)
        added = np.einsum("pr,prsi->rsi", new, gradients.reshape(len(new), *sums.gradients.shape))
        return _Sums(sums.precise, blocks, unit, values, old * sums.gradients + added)

    def _estimate_from(self, sums: _Sums, lower: Floats, upper: Floats, limits: Floats) -> QmcEstimate:
        points = sums.blocks * BLOCK * REPLICATES
        mean = sums.values.mean()
        with_gradient = sums.gradients.size > 0
        if mean == 0:
            zero = np.zeros(len(self.std)) if with_gradient else None
            missed = error_bounds.missed_mass(self.factor, self.tilt, limits, points)
            return QmcEstimate(-np.inf, 0.0, points, zero, zero, zero, missed)
        log_value = min(float(sums.unit + np.log(mean / (sums.blocks * BLOCK))), 0.0)
        losses = error_bounds.missed_violations(self.factor, self.std, lower, upper, points)
        error = float(np.hypot(_three_standard_errors(sums.values / mean), losses))
        error += error_bounds.rounding(limits, log_value, sums.precise)
        missed = error_bounds.missed_mass(self.factor, self.tilt, limits, points) if error > _UNRELIABLE else 0.0
        if not with_gradient:
            return QmcEstimate(log_value, error, points, missed=missed)
        gradients = self.factor.restored(sums.gradients / mean, len(self.std))
        by_lower, by_upper = gradients.mean(axis=0)
        errors = np.exp(log_value) * _three_standard_errors(gradients).max(axis=0)
        errors += error_bounds.missed_slopes(self.factor, self.std, lower, upper, points)
        return QmcEstimate(log_value, error, points, by_lower, by_upper, errors, missed)

    @cached_property
    def _shifts(self) -> Floats:
        return np.zeros(self.factor.rank) if self.tilt is None else self.tilt.shifts

    @cached_property
    def _steps(self) -> kernel.Steps:
        """The factor and the tilt as the kernel takes them, in single precision.

        Slopes that are only rounding error would slow it, and are set to zero.
        """
        slopes = np.where(np.abs(self.factor.slopes) > 1e-12, self.factor.slopes, 0).astype(np.float32)
        padded = np.ascontiguousarray(np.pad(slopes, (0, kernel.UNROLLED)))
        return self.factor.starts, padded, np.ascontiguousarray(padded.T), self._shifts.astype(np.float32)


def _three_standard_errors(replicates: Floats) -> Floats:
    return 3 * replicates.std(axis=0, ddof=1) / np.sqrt(REPLICATES)  # type: ignore[no-any-return]


def _map_in_threads(work: Callable[[int], Result], count: int, workers: int | None) -> list[Result]:
    """Run the pieces on threads.

    Each call has its own pool, so that callers in several threads, or after a fork, share nothing.
    """
    workers = workers or cores()
    if workers == 1:
        return [work(piece) for piece in range(count)]
    pool = ThreadPoolExecutor(min(workers, count))
    try:
        return list(pool.map(work, range(count)))
    finally:
        pool.shutdown(cancel_futures=True)
