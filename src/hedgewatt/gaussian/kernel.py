"""Genz's integrand and its gradient, compiled, over blocks of points in single precision.

At step k a point has limits (low, high) on Y[k]. Its weight is multiplied by their probability, and Y[k] becomes
the quantile between them that the point's coordinate names. Under a tilt, Y and the limits are measured from its
`shifts`. The gradient is by reverse-mode differentiation.

Every inner loop runs over the points of a block and has no branch or library call, so it compiles to vector
instructions. That is why the normal distribution is written out here, as minimax fits. They stay in this file because
numba renews its cache only when the file of the cached function changes.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy import float32 as f32
from numpy import uint32 as u32
from numpy.typing import NDArray

from hedgewatt.arrays import Floats, Ints

Words: TypeAlias = NDArray[np.uint32]
Singles: TypeAlias = NDArray[np.float32]
Steps: TypeAlias = tuple[Ints, Singles, Singles, Singles]
"""The first row of each step, the slopes, their transpose, and the shifts of the tilt."""
Blocks: TypeAlias = tuple[Words, Words, Words, int, int]
"""The points of some blocks, as the arguments of `coordinates`."""
Function = TypeVar("Function", bound=Callable[..., Any])

BLOCK_BITS = 7
BLOCK = 2**BLOCK_BITS
"""Points that are worked on together."""
UNROLLED = 8
"""Rows that `_subtract` takes at once. Its arguments are padded with as many zeros."""

_EDGE = f32(9)  # limits are cut to this many standard deviations, beyond which lies 1e-19
_TINY = f32(1e-30)
_ZERO, _HALF, _ONE = f32(0), f32(0.5), f32(1)
# Highest power first. The error of each fit is under 1e-7.
_EXP2 = (0.000153458075, 0.00133999312, 0.00961848897, 0.0555032878, 0.240226469, 0.693147206, 1.0)
_LOG = (0.202042644, -0.328398974, 0.346669667, -0.397461054, 0.499186855, -0.666723635, 1.00001335, -1.99999963)
_MILLS = (0.0281613334, -0.16495988, 0.321957396, -0.236334806, 0.223693194, 0.0231548698, 0.106381179, 0.0981245271,
          0.0998221687)  # fmt: skip
_QUANTILE_TOP = (0.0610577094, 2.06905099, 8.38138658, 3.17823672)
_QUANTILE_BOTTOM = (0.00954973058, 0.542550901, 4.00316392, 5.22163921, 1.0)

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_MATH = {"contract", "nnan", "ninf", "nsz"}  # no reordering of sums: the tails depend on their order


def _inlined(function: Function) -> Function:
    options: Any = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True, "fastmath": _MATH}
    return cast(Function, numba.njit(**options)(function))


def _cached(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, fastmath=_MATH, **_OPTIONS)(function))
    except RuntimeError:  # no folder can be written to, so each process compiles anew
        return cast(Function, numba.njit(fastmath=_MATH, **_OPTIONS)(function))


@_inlined
def _polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    """Evaluate a polynomial by Horner's rule, highest power first."""
    total = f32(coefficients[0])
    for power in range(1, len(coefficients)):
        total = total * x + f32(coefficients[power])
    return total


@_inlined
def _bell(x: Any) -> Any:
    """exp(-x^2 / 2), as a power of two."""
    power = x * x * f32(-0.7213475204444817)
    exponent = np.int32(power - _HALF)
    return _polynomial(_EXP2, power - f32(exponent)) * np.int32((exponent + 127) << 23).view(f32)


@_inlined
def _mills(x: Any) -> Any:
    """The normal tail probability beyond |x|, divided by exp(-x^2 / 2): a multiple of Mills' ratio."""
    t = _ONE / (_ONE + f32(0.25) * abs(x))
    return t * _polynomial(_MILLS, t)


@_inlined
def _tail_quantile(tail: Any) -> Any:
    """The x >= 0 with this normal tail probability beyond it."""
    bits = f32(tail).view(np.int32)
    exponent = np.int32(bits - 0x3F3504F3) >> 23  # leaves a mantissa between the roots of 1/2 and of 2
    rest = np.int32(bits - (exponent << 23)).view(f32) - _ONE
    r = np.sqrt(rest * _polynomial(_LOG, rest) - f32(np.int32(exponent)) * f32(1.3862943611198906))
    return r - _polynomial(_QUANTILE_TOP, r) / _polynomial(_QUANTILE_BOTTOM, r)


@numba.extending.intrinsic
def _reversed_bits(context: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, arguments: builder.bitreverse(arguments[0])


@_inlined
def _scrambled(word: Any, added: Any, factor: Any) -> Any:
    """Scramble a Sobol coordinate whose bits are reversed, and restore their order.

    Each step changes a bit by the lower bits alone, and those are the leading digits of the coordinate.
    """
    word = u32(u32(word + added) * u32(factor | u32(1)))
    word = u32(word ^ u32(word * u32(0x6C50B47C)))
    word = u32(word + u32(factor >> u32(8)))
    word = u32(word ^ u32(word * u32(0xB82F1E52)))
    word = u32(word ^ u32(word * u32(0xC7AFE638)))
    return _reversed_bits(word)  # type: ignore[call-arg]  # numba supplies the context


@_inlined
def _offset(directions: Words, step: int, block: int) -> Any:
    """The exclusive or of the direction numbers that lead from the first block to this one."""
    word = u32(0)
    for bit in range(directions.shape[1]):
        word = u32(word ^ u32(directions[step, bit] * u32((block >> bit) & 1)))
    return word


@_inlined
def _subtract(total: Singles, weights: Singles, row: int, table: Singles, start: int, stop: int) -> None:
    """Set `total` to minus the sum of weights[row, j] table[j], for j from `start` up to `stop`."""
    for p in range(BLOCK):
        total[p] = 0
    for j in range(start, stop, UNROLLED):
        for p in range(BLOCK):
            value = total[p]
            for more in range(UNROLLED):
                at = np.uint64(j + more)
                value -= weights[row, at] * table[at, p]
            total[p] = value


@_cached
def coordinates(first: Words, directions: Words, keys: Words, start: int, stop: int) -> Floats:
    """The points of these blocks, by dimension."""
    points = np.empty((len(keys), (stop - start) * BLOCK))
    for k in range(len(keys)):
        for block in range(start, stop):
            offset = _offset(directions, k, block)
            for p in range(BLOCK):
                word = _scrambled(u32(first[k, p] ^ offset), keys[k, 0], keys[k, 1])
                points[k, (block - start) * BLOCK + p] = (word + 0.5) / 2.0**32
    return points


@_cached
def integrate(limits: Singles, steps: Steps, blocks: Blocks, gradient: Floats) -> float:
    """Sum the integrand over these blocks, and add the sum of its gradient to `gradient` unless that is empty."""
    starts, slopes, transposed, shifts = steps
    first, directions, keys, start, stop = blocks
    rank, rows = len(starts) - 1, limits.shape[1]
    with_gradient = gradient.size > 0
    normal, adjoint = _zeros(rank + UNROLLED), _zeros(rows + UNROLLED)
    # The tape of the forward pass: which row binds each limit, and the derivatives of log mass and of Y by that limit.
    taped = rank if with_gradient else 0
    low_row, high_row, low_rate, high_rate = _zeros(rank), _zeros(rank), _zeros(taped), _zeros(taped)
    low_move, high_move, low_sum, high_sum = _zeros(taped), _zeros(taped), _zeros(rows), _zeros(rows)
    # Scratch space, with one number for each point of a block.
    shift, low, high, low_bell, high_bell = _scratch(), _scratch(), _scratch(), _scratch(), _scratch()
    mass, share, tail, factor, log_tilt = _scratch(), _scratch(), _scratch(), _scratch(), _scratch()
    weight = np.empty(BLOCK)
    total = 0.0
    for block in range(start, stop):
        for p in range(BLOCK):
            weight[p], log_tilt[p] = 1, 0
        # Forward pass: at each step, intersect the limits of its rows, weigh by their mass, and draw Y[k].
        for k in range(rank):
            for p in range(BLOCK):
                low[p], high[p] = -_EDGE, _EDGE
            for i in range(starts[k], starts[k + 1]):
                _subtract(shift, slopes, i, normal, 0, k)
                least, most, row = limits[0, i], limits[1, i], f32(i)
                for p in range(BLOCK):
                    low_row[k, p] = row if least + shift[p] > low[p] else low_row[k, p]
                    high_row[k, p] = row if most + shift[p] < high[p] else high_row[k, p]
                    low[p] = min(max(low[p], least + shift[p]), _EDGE)
                    high[p] = max(min(high[p], most + shift[p]), -_EDGE)
            offset, added, multiplier = _offset(directions, k, block), keys[k, 0], keys[k, 1]
            for p in range(BLOCK):
                word = _scrambled(u32(first[k, p] ^ offset), added, multiplier)
                share[p] = (f32(np.int32(word >> u32(9))) + _HALF) * f32(2.0**-23)
            for p in range(BLOCK):
                low_bell[p], high_bell[p] = _bell(low[p]), _bell(high[p])
            for p in range(BLOCK):
                a, b = low_bell[p] * _mills(low[p]), high_bell[p] * _mills(high[p])
                # a and b are the tails beyond the two limits, each on its own side of zero.
                below = _ONE - a if low[p] > 0 else a
                above = _ONE - b if high[p] < 0 else b
                between = a - b if low[p] > 0 else b - a if high[p] < 0 else _ONE - a - b
                mass[p] = max(between, _ZERO) if low[p] < high[p] else _ZERO
                # A mass near 1 loses digits, so its complement is stored instead, marked by a minus sign.
                factor[p] = -(below + above) if mass[p] > _HALF else mass[p]
                below, above = below + share[p] * mass[p], above + (_ONE - share[p]) * mass[p]
                tail[p] = -below if below < above else above
            for p in range(BLOCK):
                x = _tail_quantile(abs(tail[p]))
                normal[k, p] = -x if tail[p] < 0 else x
            tilt = shifts[k]
            for p in range(BLOCK):
                log_tilt[p] -= tilt * (normal[k, p] + _HALF * tilt)
                weight[p] *= np.float64(factor[p]) + (1.0 if factor[p] < 0 else 0.0)
            if with_gradient:
                for p in range(BLOCK):  # how the logarithm of the mass, and the quantile, move with each limit
                    a = low_bell[p] if abs(low[p]) < _EDGE else _ZERO
                    b = high_bell[p] if abs(high[p]) < _EDGE else _ZERO
                    per_mass, per_bell = f32(0.3989422804014327) / max(mass[p], _TINY), _ONE / _bell(normal[k, p])
                    low_rate[k, p], high_rate[k, p] = -a * per_mass, b * per_mass
                    low_move[k, p], high_move[k, p] = (_ONE - share[p]) * a * per_bell, share[p] * b * per_bell
        for p in range(BLOCK):
            if log_tilt[p] != 0:
                weight[p] *= np.exp(np.float64(log_tilt[p]))
            total += weight[p]
            mass[p] = weight[p] if weight[p] > _TINY else 0.0
        # Reverse pass: carry the adjoints from the last step back to the limits that were binding.
        for k in range(taped - 1, -1, -1):
            _subtract(shift, transposed, k, adjoint, starts[k + 1], rows)
            tilt = shifts[k]
            for p in range(BLOCK):
                by_normal = shift[p] - tilt * mass[p]
                low[p] = mass[p] * low_rate[k, p] + by_normal * low_move[k, p]
                high[p] = mass[p] * high_rate[k, p] + by_normal * high_move[k, p]
            for i in range(starts[k], starts[k + 1]):
                row = f32(i)
                for p in range(BLOCK):
                    a, b = low[p] if low_row[k, p] == row else _ZERO, high[p] if high_row[k, p] == row else _ZERO
                    adjoint[i, p] = a + b
                    low_sum[i, p] += a
                    high_sum[i, p] += b
    for i in range(gradient.shape[1]):
        for p in range(BLOCK):
            gradient[0, i] += low_sum[i, p]
            gradient[1, i] += high_sum[i, p]
    return total


@_inlined
def _zeros(rows: int) -> Singles:
    return np.zeros((rows, BLOCK), f32)


@_inlined
def _scratch() -> Singles:
    return np.empty(BLOCK, f32)
