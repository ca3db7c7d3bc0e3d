"""Scenarios and uncertainty sets made from the past outcomes (Guigues 2009, section 4.3). None follows a trend.

Each is fitted twice: to the earlier history, to measure its coverage of the held-out rest, and then to all of it.
"""

from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.arrays import Bools, Floats
from hedgewatt.calibration.history import History
from hedgewatt.calibration.result import Calibration, coverage, labelled_covariance, training_length
from hedgewatt.errors import warn
from hedgewatt.labels import coords_of
from hedgewatt.options import NonNegative, NonNegativeInt, checked
from hedgewatt.uncertainty.parametric import Bounded, Normal
from hedgewatt.uncertainty.scenarios import Scenarios

_TOLERANCE = 1e-7
_MOST_ITERATIONS = 200_000


@checked
def scenarios(history: History, *, held_out: NonNegativeInt | None = None) -> Calibration:
    """Make one equally likely scenario from each year, week or day.

    Args:
        history: The past outcomes, from `read_history`.
        held_out: How many of the last years, weeks or days measure the coverage. By default a quarter, and at least 1.

    Returns:
        A Calibration with `hw.Scenarios`. Its coverage is that of the range of each entry.

    Example:
        >>> inflow = pd.Series([90, 110, 100, 120], pd.date_range("2020", periods=4, freq="YS"))
        >>> fit = hw.calibration.scenarios(hw.calibration.read_history(inflow, periods=1))
        >>> fit.uncertainty.values.sel(period=1).values.tolist()
        [90.0, 110.0, 100.0, 120.0]
    """
    first = training_length(history, held_out, 1, "A table of scenarios")
    covered = coverage(history, first, *_range(history._flat[:first]))
    return Calibration("scenarios", Scenarios(history.values), None, covered)


@checked
def box(history: History, *, scale: NonNegative = 1, held_out: NonNegativeInt | None = None) -> Calibration:
    """Fit a box uncertainty set, from the least to the greatest past value of each entry.

    Args:
        history: The past outcomes, from `read_history`.
        scale: The factor by which each range shrinks or widens about its mean.
        held_out: How many of the last years, weeks or days measure the coverage. By default a quarter, and at least 1.

    Returns:
        A Calibration with the ranges and the mean as `hw.Bounded`.

    Example:
        >>> inflow = pd.Series([90, 110, 100, 120], pd.date_range("2020", periods=4, freq="YS"))
        >>> fit = hw.calibration.box(hw.calibration.read_history(inflow, periods=1), scale=2)
        >>> fit.uncertainty.lower.item(), fit.uncertainty.upper.item()  # 105, give or take 2 * 15
        (75.0, 135.0)
    """
    first = training_length(history, held_out, 2, "A box")
    covered = coverage(history, first, *_range(_scaled(history._flat[:first], scale)))
    lower, upper = _range(_scaled(history._flat, scale))
    mean = np.clip(history._flat.mean(axis=0), lower, upper)
    return Calibration("box", Bounded(*map(history._labelled, (lower, upper, mean))), {"kind": "box"}, covered)


@checked
def hull(history: History, *, scale: NonNegative = 1, held_out: NonNegativeInt | None = None) -> Calibration:
    """Fit the convex hull of the past outcomes as an uncertainty set.

    Args:
        history: The past outcomes, from `read_history`.
        scale: Each outcome moves to this multiple of its distance from the mean.
        held_out: How many of the last years, weeks or days measure the coverage. By default a quarter, and at least 1.

    Returns:
        A Calibration with the points that span the hull as `hw.Scenarios`.

    Example:
        >>> inflow = pd.Series([90, 110, 100], pd.date_range("2020", periods=3, freq="YS"))
        >>> fit = hw.calibration.hull(hw.calibration.read_history(inflow, periods=1), scale=0.5)
        >>> fit.uncertainty.values.sel(period=1).values.tolist()
        [95.0, 105.0, 100.0]
    """
    first = training_length(history, held_out, 2, "A hull")
    vertices = _scaled(history._flat[:first], scale)
    covered = coverage(history, first, *_range(vertices), _in_hull(vertices, history._flat[first:]))
    values = history.values.copy(data=_scaled(history._flat, scale).reshape(history.values.shape))
    return Calibration("hull", Scenarios(values), {"kind": "hull"}, covered)


@checked
def ellipsoid(history: History, *, held_out: NonNegativeInt | None = None) -> Calibration:
    """Fit the minimum-volume ellipsoid that holds every past outcome.

    It needs more outcomes than there are entries that vary.

    Args:
        history: The past outcomes, from `read_history`.
        held_out: How many of the last years, weeks or days measure the coverage. By default a quarter, and at least 1.

    Returns:
        A Calibration with the centre and shape as the mean and covariance of `hw.Normal`, and the radius in `set`.

    Example:
        In one dimension it is the interval from 90 to 120:

        >>> inflow = pd.Series([90, 110, 100, 120], pd.date_range("2020", periods=4, freq="YS"))
        >>> fit = hw.calibration.ellipsoid(hw.calibration.read_history(inflow, periods=1))
        >>> half_width = fit.set["radius"] * fit.uncertainty.covariance.values.item() ** 0.5
        >>> round(fit.uncertainty.mean.item(), 2), round(half_width, 2)
        (105.0, 15.0)
    """
    varying = int(np.count_nonzero(np.ptp(history._flat, axis=0))) if len(history) > 1 else history.values[:1].size
    first = training_length(history, held_out, max(varying + 1, 2), f"An ellipsoid over {varying:,} entries")
    early = _minimum_volume(history._flat[:first])
    final = early if first == len(history) else _minimum_volume(history._flat)
    half_width = early.radius * np.sqrt(np.diag(early.shape))
    inside = early.distances(history._flat[first:]) <= early.radius * (1 + _TOLERANCE)
    covered = coverage(history, first, early.centre - half_width, early.centre + half_width, inside)
    centre = history._labelled(final.centre)
    radius = {"radius": final.radius}
    normal = Normal(centre, labelled_covariance(final.shape, coords_of(centre)))
    return Calibration("ellipsoid", normal, {"kind": "ellipsoid"} | radius, covered, radius)


def _range(points: Floats) -> tuple[Floats, Floats]:
    return points.min(axis=0), points.max(axis=0)


def _scaled(points: Floats, scale: float) -> Floats:
    """The points at `scale` times their distance from their mean."""
    mean = points[0] + (points - points[0]).mean(axis=0)
    return points if scale == 1 else np.asarray(mean + scale * (points - mean))


def _in_hull(vertices: Floats, points: Floats) -> Bools:
    """Whether each point is a convex combination of the vertices, by non-negative least squares."""
    from scipy.optimize import nnls

    mean, width = vertices.mean(axis=0), np.ptp(np.vstack([vertices, points]), axis=0)
    width = np.where(width > 0, width, np.inf)
    matrix = np.vstack([((vertices - mean) / width).T, np.ones(len(vertices))])
    return np.array([nnls(matrix, np.append((point - mean) / width, 1))[1] < _TOLERANCE for point in points], bool)


@dataclass(frozen=True, eq=False)
class _FittedEllipsoid:
    """The set of centre + axes @ z with |z| <= radius. With fewer axes than entries it is flat.

    `units` holds the scale of each entry, in which tolerances are measured.
    """

    centre: Floats
    axes: Floats
    radius: float
    units: Floats

    @property
    def shape(self) -> Floats:
        return self.axes @ self.axes.T

    def distances(self, points: Floats) -> Floats:
        """The norm |z| of each point, or infinity for one outside the span of the axes."""
        axes = self.axes / self.units[:, None]
        offsets = ((points - self.centre) / self.units).T
        inside = np.linalg.pinv(axes) @ offsets
        in_plane = np.linalg.norm(axes @ inside - offsets, axis=0) < 1e-6
        return np.where(in_plane, np.linalg.norm(inside, axis=0), np.inf)


def _minimum_volume(points: Floats) -> _FittedEllipsoid:
    """The minimum-volume ellipsoid around the points, within their affine span.

    Its shape is the covariance of the points under the weights that maximise the determinant of that covariance.
    """
    offsets = points - points[0]
    mean = offsets.mean(axis=0)
    units = np.where(offsets.any(axis=0), offsets.std(axis=0), 1)
    left, singular_values, right = np.linalg.svd((offsets - mean) / units, full_matrices=False)
    spans = singular_values > 1e-9 * singular_values.max()
    whitened = left[:, spans]
    unwhiten = (right[spans].T * singular_values[spans]) * (units * offsets.any(axis=0))[:, None]
    weights = _optimal_design(np.column_stack([whitened, np.full(len(whitened), len(whitened) ** -0.5)]))
    centre = weights @ whitened
    root = np.linalg.cholesky((whitened - centre).T * weights @ (whitened - centre))
    unsized = _FittedEllipsoid(points[0] + mean + unwhiten @ centre, unwhiten @ root, 0.0, units)
    return replace(unsized, radius=float(unsized.distances(points).max()))


def _optimal_design(lifted: Floats) -> Floats:
    """The weights of the D-optimal design on the rows q of `lifted`.

        maximise  log det M(w),  M(w) = sum_i w_i q_i q_i',  over w >= 0 with sum w = 1

    This is Khachiyan's (1996) ascent with the away steps of Todd and Yildirim (2007), by updates of rank one. Each
    step moves weight to the row with the greatest leverage q' M^-1 q, or away from the weighted row with the least.
    """
    count, size = lifted.shape
    weights = np.full(count, 1 / count)
    for iteration in range(_MOST_ITERATIONS):
        if iteration % 500 == 0:  # afresh, since the updates gather rounding errors
            inverse = np.linalg.inv(lifted.T * weights @ lifted)
            leverage = np.einsum("ij,ij->i", lifted @ inverse, lifted)
        far, near = int(leverage.argmax()), int(np.where(weights > 0, leverage, np.inf).argmin())
        if max(leverage[far] - size, size - leverage[near]) <= _TOLERANCE * size:
            return weights
        at = far if leverage[far] - size >= size - leverage[near] else near
        drop_step = -weights[at] / (1 - weights[at])
        step = max((leverage[at] - size) / (size * max(leverage[at] - 1, 1e-12)), drop_step)
        direction = inverse @ lifted[at]
        gain = step / (1 - step + step * leverage[at])
        inverse = (inverse - gain * np.outer(direction, direction)) / (1 - step)
        leverage = (leverage - gain * (lifted @ direction) ** 2) / (1 - step)
        weights *= 1 - step
        weights[at] = 0 if step == drop_step else weights[at] + step
    excess = (leverage.max() / size) ** (size / 2) - 1
    warn(f"The search for the least ellipsoid stopped early. It holds every point, in up to {excess:.2%} more volume.")
    return weights
