"""The exact separation problem: find a point z of the support at which the recourse costs more than a majorant.

    max over z and p:   (h - T z) @ p - majorant(z)     subject to   W'p = c,  p >= 0

Under an affine majorant on a box, some corner is worst, and a binary column for each coordinate finds it.

Otherwise the worst z meets its own KKT conditions, as do the recourse y and its duals p. Where they all hold, the
excess is linear in them and their multipliers, and complementarity is left to branching. The ranges of the
complementary pairs come from linear programs on the model itself. They tighten the search, and nothing is assumed where
none is found.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.recourse_dual import RecourseDual, without_negligible
from hedgewatt.algorithms.termination import SolveError
from hedgewatt.algorithms.value_function import ValueFunction
from hedgewatt.arrays import Floats, Ints
from hedgewatt.methods.dro.moments.pieces import Majorant
from hedgewatt.methods.dro.moments.support import WhitenedSupport
from hedgewatt.solvers.affine import Affine, stack
from hedgewatt.solvers.bounds import variable_ranges
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.choice import load, load_unchecked
from hedgewatt.solvers.protocol import Limits, Stop
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL, NEGLIGIBLE

_LARGEST_BOUND = 1e8
"""Bounds beyond this are more harm to a solver than help."""

_ENOUGH_MARGINS = 10
"""A search ends at a point that exceeds the majorant by this many times the margin."""

_Linearisation = tuple[Affine, Affine, Ints]
"""A point, its cost less the majorant's terms in z, and the pairs of columns of which one must be zero for that."""


def dual_on_support(value: ValueFunction, support: WhitenedSupport, x: Floats, elastic: bool = False) -> RecourseDual:
    """The dual of the recourse after `x`, with a slope for each entry that varies, scaled like its support row.

    The `elastic` recourse costs the least violation of its constraints.
    """
    problem = value.problem(x, support.mean)
    if elastic:
        problem = problem.elastic(np.arange(len(problem.row_lower)))
    lengths = np.linalg.norm(support.root[support.entries], axis=1)
    return RecourseDual(problem, sp.csr_array(value.recourse.parameter_slopes(x)[:, support.entries] * lengths))


def separate(
    dual: RecourseDual, support: WhitenedSupport, majorant: Majorant, margin: float, limits: Limits
) -> Floats | None:
    """Find a point at which the recourse costs `margin` more than the majorant. None proves that there is none.

    The recourse must be feasible everywhere, and `dual` is used up. A SolveError says that the search was cut short.
    """
    builder = dual.builder
    least, most = dual.slope_ranges(limits)
    slopes = builder.columns(len(dual.slopes))
    builder.rows(slopes - dual.slopes, 0, 0)
    _tighten(builder, slopes.positions, least, most)
    corners = support.is_box and not majorant.curvature.any()
    if corners:
        point, net_cost, pairs = _by_corners(dual, slopes, support, majorant)
    else:
        point, net_cost, pairs = _by_kkt(dual, slopes, support, majorant, limits)
    excess = builder.columns(1, margin)
    builder.rows(net_cost - excess, lower=majorant.intercept)
    if not corners:
        if load(without_negligible(builder.problem()), scale="cost").solve(limits).status == "infeasible":
            return None
        pairs = _tighten_pairs(builder, pairs, limits)
    builder.upper[excess.positions] = _ENOUGH_MARGINS * margin if len(pairs) else np.inf
    builder.complementarity(*pairs.T)
    # The margin allows for the solver's tolerances in these very units, and the caller solves again at any point found.
    solution = load_unchecked(without_negligible(builder.problem(-excess))).search(replace(limits, gap=0.5))
    if solution.reason is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    if solution.status == "infeasible":
        return None
    if solution.values is None:
        raise SolveError("the proof", solution)
    found = point.at(solution.values)
    return np.where(found > 0.5, support.upper, support.lower) if corners else support.pull_inside(found[None])[0]


def _by_corners(dual: RecourseDual, slopes: Affine, support: WhitenedSupport, majorant: Majorant) -> _Linearisation:
    """Split each slope in two: the part that counts at the low end of its coordinate, and the part at the high end.

    The point is 1 where a coordinate is high, and 0 where it is low.
    """
    builder = dual.builder
    least, most = _bounds(builder, slopes)
    bounded = np.isfinite(most - least)

    def add_end() -> tuple[Affine, Affine]:
        chosen = builder.columns(support.size, 0, 1, integer=True)
        part = builder.columns(support.size, np.minimum(least, 0), np.maximum(most, 0))
        builder.rows(part[bounded] - chosen[bounded] * least[bounded], lower=0)
        builder.rows(part[bounded] - chosen[bounded] * most[bounded], upper=0)
        return chosen, part

    high, if_high = add_end()
    low, if_low = add_end()
    builder.rows(high + low, 1, 1)
    builder.rows(if_high + if_low - slopes, 0, 0)
    gain = (if_high - high * majorant.slopes).sum(support.upper) + (if_low - low * majorant.slopes).sum(support.lower)
    pairs = _pairs(stack(high[~bounded], low[~bounded]), stack(if_low[~bounded], if_high[~bounded]))
    return high, dual.objective + gain, pairs


def _by_kkt(
    dual: RecourseDual, slopes: Affine, support: WhitenedSupport, majorant: Majorant, limits: Limits
) -> _Linearisation:
    """Write the KKT conditions of the point and of the recourse.

    With multipliers n on the faces A z <= r, the excess is (c @ y + h @ p - majorant.slopes @ z + r @ n) / 2, less the
    majorant's intercept.
    """
    builder = dual.builder
    count = len(support.entries)
    caps, floors = np.flatnonzero(np.isfinite(support.upper)), np.flatnonzero(np.isfinite(support.lower))
    faces = np.vstack([support.rows[caps], -support.rows[floors]])
    face_rhs = np.append(support.upper[caps], -support.lower[floors])
    point = builder.columns(support.size)
    deviations = builder.columns(count, support.lower[:count], support.upper[:count])
    face_duals, face_slacks = builder.columns(len(faces), 0), builder.columns(len(faces), 0)
    builder.rows(point.combined(support.rows[:count]) - deviations, 0, 0)
    builder.rows(point.combined(faces) + face_slacks, face_rhs, face_rhs)
    gradient = slopes.combined(support.rows[:count].T) - point.combined(2 * majorant.curvature)
    builder.rows(gradient - face_duals.combined(faces.T), majorant.slopes, majorant.slopes)
    _bound_deviations(builder, slopes, deviations, support.rows[:count], majorant)
    _bound_face_duals(builder, face_duals.positions, np.append(caps, floors), limits)
    _tighten_by_lp(builder, deviations.positions, limits)

    recourse = builder.columns(len(dual.cost))
    slacks = builder.columns(len(dual.rhs), 0, np.where(dual.equal, 0, np.inf))
    builder.rows(recourse.combined(dual.matrix) + deviations.combined(dual.shifts) - slacks, dual.rhs, dual.rhs)

    # Strong duality, c @ y = h @ p + slopes @ deviations, with each product within its envelope (McCormick 1976).
    products = builder.columns(count)
    cost = recourse.sum(dual.cost)
    builder.rows(cost - dual.objective - products.sum(), 0, 0)
    for slope_end, slope in enumerate(_bounds(builder, slopes)):
        for deviation_end, deviation in enumerate(_bounds(builder, deviations)):
            at = np.isfinite(slope) & np.isfinite(deviation)
            above = products[at] - deviations[at] * slope[at] - slopes[at] * deviation[at] + slope[at] * deviation[at]
            builder.rows(above, *((0, np.inf) if slope_end == deviation_end else (-np.inf, 0)))

    pairs = _pairs(stack(dual.multipliers[~dual.equal], face_duals), stack(slacks[~dual.equal], face_slacks))
    excess = (cost + dual.objective - point.sum(majorant.slopes) + face_duals.sum(face_rhs)) * 0.5
    return point, excess, pairs


def _bound_deviations(
    builder: ProblemBuilder, slopes: Affine, deviations: Affine, rows: Floats, majorant: Majorant
) -> None:
    """Bound the worst z by an ellipsoid: under a convex majorant with curvature Y, its slope g has 2 z Y z <= g z."""
    least, most = _bounds(builder, slopes)
    if not np.isfinite(most - least).all() or np.linalg.eigvalsh(majorant.curvature).min(initial=1) <= NEGLIGIBLE:
        return
    inverse = np.linalg.inv(majorant.curvature)
    middle, half_width = (least + most) / 2 @ rows - majorant.slopes, (most - least) / 2
    coupling = np.abs(rows @ inverse @ rows.T)
    steepest = np.sqrt(middle @ inverse @ middle) + np.sqrt(half_width @ coupling @ half_width)
    centre, radius = rows @ inverse @ middle, coupling @ half_width + np.sqrt(np.diag(coupling)) * steepest
    _tighten(builder, deviations.positions, (centre - radius) / 4, (centre + radius) / 4)


def _bound_face_duals(builder: ProblemBuilder, columns: Ints, rows: Ints, limits: Limits) -> None:
    """Bound each face's multiplier with that of the opposite face at zero, since they need never both be positive."""
    problem = without_negligible(builder.problem())
    for row, column in zip(rows, columns[:, None], strict=True):
        upper = problem.upper.copy()
        upper[columns[(rows == row) & (columns != column)]] = 0
        _tighten(builder, column, *variable_ranges(replace(problem, upper=upper), column, limits))


def _tighten_pairs(builder: ProblemBuilder, pairs: Ints, limits: Limits) -> Ints:
    """Return the pairs in which neither is always zero. Where both are bounded, a / max a + b / max b <= 1 is added."""
    upper = _tighten_by_lp(builder, pairs.ravel(), limits)
    pairs = pairs[(upper.reshape(-1, 2) > NEGLIGIBLE).all(axis=1)]
    bounded = pairs[(builder.upper[pairs] < _LARGEST_BOUND).all(axis=1)]
    one, other = (Affine.columns(side) * (1 / builder.upper[side]) for side in bounded.T)
    builder.rows(one + other, upper=1)
    return pairs


def _pairs(one: Affine, other: Affine) -> Ints:
    return np.column_stack([one.positions, other.positions])


def _bounds(builder: ProblemBuilder, columns: Affine) -> tuple[Floats, Floats]:
    return builder.lower[columns.positions], builder.upper[columns.positions]


def _tighten_by_lp(builder: ProblemBuilder, columns: Ints, limits: Limits) -> Floats:
    """Tighten the columns to their ranges in the linear relaxation, and return the upper ends of those."""
    lower, upper = variable_ranges(without_negligible(builder.problem()), columns, limits)
    _tighten(builder, columns, lower, upper)
    return upper


def _tighten(builder: ProblemBuilder, columns: Ints, lower: Floats, upper: Floats) -> None:
    """Tighten the columns to these bounds, with a little room for the solver's error."""
    lower, upper = np.where(lower > -_LARGEST_BOUND, lower, -np.inf), np.where(upper < _LARGEST_BOUND, upper, np.inf)
    builder.lower[columns] = np.maximum(builder.lower[columns], lower - FEASIBILITY_TOL * (1 + np.abs(lower)))
    builder.upper[columns] = np.minimum(builder.upper[columns], upper + FEASIBILITY_TOL * (1 + np.abs(upper)))
