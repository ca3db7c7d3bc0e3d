"""Sets drawn around the past outcomes themselves (Guigues 2009, section 4.3). None of them follows a trend.

Each is fitted to the earlier history for its coverage of the later, and then to all of it.
"""

from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.arrays import Bools, Floats
from hedgewatt.calibration.history import History
from hedgewatt.calibration.result import Calibration, coverage, fitted_on, square
from hedgewatt.errors import warn
from hedgewatt.labels import coords_of
from hedgewatt.options import NonNegative, Whole, checked
from hedgewatt.uncertainty.parametric import Bounded, Normal
from hedgewatt.uncertainty.scenarios import Scenarios

_TOLERANCE = 1e-7
_MOST_ITERATIONS = 200_000


@checked
def scenarios(history: History, *, held_out: Whole | None = None) -> Calibration:
    """One equally likely scenario for each year, week or day. The coverage is that of their range."""
    first = fitted_on(history, held_out, 1, "A table of scenarios")
    covered = coverage(history, first, *_range(history._flat[:first]))
    return Calibration("scenarios", Scenarios(history.values), None, covered)


@checked
def box(history: History, *, scale: NonNegative = 1, held_out: Whole | None = None) -> Calibration:
    """Each entry's least and greatest value. `scale` shrinks or widens the range about the mean."""
    first = fitted_on(history, held_out, 2, "A box")
    covered = coverage(history, first, *_range(_scaled(history._flat[:first], scale)))
    lower, upper = _range(_scaled(history._flat, scale))
    mean = np.clip(history._flat.mean(axis=0), lower, upper)
    return Calibration("box", Bounded(*map(history._labelled, (lower, upper, mean))), {"kind": "box"}, covered)


@checked
def hull(history: History, *, scale: NonNegative = 1, held_out: Whole | None = None) -> Calibration:
    """The past outcomes, moved to `scale` times their distance from the mean, as the corners of a hull."""
    first = fitted_on(history, held_out, 2, "A hull")
    corners = _scaled(history._flat[:first], scale)
    covered = coverage(history, first, *_range(corners), _in_hull(corners, history._flat[first:]))
    values = history.values.copy(data=_scaled(history._flat, scale).reshape(history.values.shape))
    return Calibration("hull", Scenarios(values), {"kind": "hull"}, covered)


@checked
def ellipsoid(history: History, *, held_out: Whole | None = None) -> Calibration:
    """The ellipsoid of least volume that holds every past outcome, as a normal law and a radius.

    It needs more outcomes than there are entries that vary.
    """
    varying = int(np.count_nonzero(np.ptp(history._flat, axis=0))) if len(history) > 1 else history.values[:1].size
    first = fitted_on(history, held_out, max(varying + 1, 2), f"An ellipsoid over {varying:,} entries")
    early = _least_volume(history._flat[:first])
    final = early if first == len(history) else _least_volume(history._flat)
    reach = early.radius * np.sqrt(np.diag(early.shape))
    covered = coverage(history, first, early.centre - reach, early.centre + reach, early.holds(history._flat[first:]))
    centre = history._labelled(final.centre)
    law = Normal(centre, square(final.shape, coords_of(centre)))
    return Calibration(
        "ellipsoid", law, {"kind": "ellipsoid", "radius": final.radius}, covered, {"radius": final.radius}
    )


def _range(points: Floats) -> tuple[Floats, Floats]:
    return points.min(axis=0), points.max(axis=0)


def _scaled(points: Floats, scale: float) -> Floats:
    mean = points[0] + (points - points[0]).mean(axis=0)
    return points if scale == 1 else np.asarray(mean + scale * (points - mean))


def _in_hull(corners: Floats, points: Floats) -> Bools:
    """Whether non-negative weights that sum to one give each point."""
    from scipy.optimize import nnls

    mean, width = corners.mean(axis=0), np.ptp(np.vstack([corners, points]), axis=0)
    width = np.where(width > 0, width, np.inf)
    matrix = np.vstack([((corners - mean) / width).T, np.ones(len(corners))])
    return np.array([nnls(matrix, np.append((point - mean) / width, 1))[1] < _TOLERANCE for point in points], bool)


@dataclass(frozen=True, eq=False)
class _Ellipsoid:
    """centre + axes @ z for z no longer than `radius`. With fewer axes than entries it is flat."""

    centre: Floats
    axes: Floats
    radius: float
    units: Floats

    @property
    def shape(self) -> Floats:
        return self.axes @ self.axes.T

    def distances(self, points: Floats) -> Floats:
        axes, offsets = self.axes / self.units[:, None], ((points - self.centre) / self.units).T
        inside = np.linalg.pinv(axes) @ offsets
        in_plane = np.linalg.norm(axes @ inside - offsets, axis=0) < 1e-6
        return np.where(in_plane, np.linalg.norm(inside, axis=0), np.inf)

    def holds(self, points: Floats) -> Bools:
        return self.distances(points) <= self.radius * (1 + _TOLERANCE)


def _least_volume(points: Floats) -> _Ellipsoid:
    """It is the covariance of the points under the weights that make its determinant greatest, in their span."""
    offsets = points - points[0]
    middle, units = offsets.mean(axis=0), np.where(offsets.any(axis=0), offsets.std(axis=0), 1)
    left, sizes, right = np.linalg.svd((offsets - middle) / units, full_matrices=False)
    spans = sizes > 1e-9 * sizes.max()
    plain, back = left[:, spans], (right[spans].T * sizes[spans]) * (units * offsets.any(axis=0))[:, None]
    weights = _design(np.column_stack([plain, np.full(len(plain), len(plain) ** -0.5)]))
    centre = weights @ plain
    root = np.linalg.cholesky((plain - centre).T * weights @ (plain - centre))
    found = _Ellipsoid(points[0] + middle + back @ centre, back @ root, 0.0, units)
    return replace(found, radius=float(found.distances(points).max()))


def _design(lifted: Floats) -> Floats:
    """Khachiyan's (1996) ascent with the away steps of Todd and Yildirim (2007), by updates of rank one."""
    count, size = lifted.shape
    weights = np.full(count, 1 / count)
    for iteration in range(_MOST_ITERATIONS):
        if iteration % 500 == 0:  # afresh, since the updates gather rounding errors
            inverse = np.linalg.inv(lifted.T * weights @ lifted)
            spread = np.einsum("ij,ij->i", lifted @ inverse, lifted)
        far, near = int(spread.argmax()), int(np.where(weights > 0, spread, np.inf).argmin())
        if max(spread[far] - size, size - spread[near]) <= _TOLERANCE * size:
            return weights
        at = far if spread[far] - size >= size - spread[near] else near
        emptying = -weights[at] / (1 - weights[at])
        step = max((spread[at] - size) / (size * max(spread[at] - 1, 1e-12)), emptying)
        direction, gain = inverse @ lifted[at], step / (1 - step + step * spread[at])
        inverse = (inverse - gain * np.outer(direction, direction)) / (1 - step)
        spread = (spread - gain * (lifted @ direction) ** 2) / (1 - step)
        weights *= 1 - step
        weights[at] = 0 if step == emptying else weights[at] + step
    excess = (spread.max() / size) ** (size / 2) - 1
    warn(f"The search for the least ellipsoid stopped early. It holds every point, in up to {excess:.2%} more volume.")
    return weights
