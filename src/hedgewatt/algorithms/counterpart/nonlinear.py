"""Functions that are not affine in the outcome: convex terms, and uncertain coefficients on columns that adapt.

On one ellipsoid, f + g'z + z'Hz + |v + Vz|^2 <= 0 for all |z| <= 1 exactly when, for some m >= 0,

    [ -f - m   -g'/2     v' ]
    [ -g/2     mI - H    V' ]   is positive semidefinite
    [  v        V        I  ]

(the S-lemma; Theorem 3.1 of Guigues 2009, with a Schur complement for the convex part). With -f I in the corner and
no g or H, the same matrix bounds a norm. A function that is convex in the outcome is greatest at a vertex, so on a
set with few vertices it is written at each (his Lemma 3.1).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.counterpart.decision_rules import DecisionRules, in_rules
from hedgewatt.algorithms.counterpart.forms import Forms
from hedgewatt.algorithms.counterpart.region import Region
from hedgewatt.algorithms.counterpart.shapes import Ball, Cut
from hedgewatt.algorithms.extensive.epigraphs import typical_sizes
from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.program.program import COST
from hedgewatt.solvers.affine import Affine, joined
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.uncertainty.covariance import NOISE, thin_root

_MOST_VERTICES, _MOST_ORDER = 1024, 100

ONE_ELLIPSOID = (
    'Affine rules take that only where one ellipsoid holds all that it depends on. Use recourse = "static", '
    "or leave recourse out to let the other variables adapt."
)


@dataclass(frozen=True, eq=False)
class Terms:
    """The convex terms in the rules' columns. Line k belongs to row `rows[k]` of the lifting."""

    lines: Forms
    rows: Ints
    norm: Bools
    """By row."""
    signs: Floats
    """By row; 0 where there is no term."""
    sizes: Floats
    """About how large each line is."""

    @classmethod
    def of(cls, lifting: DecisionRules) -> "Terms":
        curvature, count = lifting.program.curvature, len(lifting.rows)
        norm, signs = np.zeros(count, dtype=bool), np.zeros(count)
        if curvature is None:
            return cls(Forms.certain(Affine.zeros(0)), np.empty(0, dtype=np.int64), norm, signs, np.empty(0))
        rows = np.where(curvature.rows == COST, count - 1, curvature.rows)
        norm[rows], signs[rows] = curvature.norm, curvature.signs
        lines = in_rules(curvature.matrix, curvature.slopes, curvature.offset, lifting.coordinates, lifting.decisions)
        sizes = typical_sizes(lifting.program, curvature, lifting.coordinates.centre[None])
        return cls(lines, rows[curvature.owners], norm, signs, sizes)

    @property
    def moving(self) -> Bools:
        """The rows whose term depends on the outcome."""
        return np.bincount(self.rows, self.lines.uncertain, len(self.norm)) > 0

    def size_of(self, row: int) -> float:
        return float(np.linalg.norm(self.sizes[self.rows == row])) or 1.0

    def at_mean(self, builder: ProblemBuilder, rows: Bools) -> Affine:
        """For all rows, what to add to them: a bound on the term of those in `rows`, with its sign."""
        own = np.flatnonzero(rows[self.rows])
        owners = self.rows[own]
        bounds = _above(builder, self.lines.level[own], owners, self.norm, self.sizes[own])
        return bounds * self.signs


def bound_curved(
    builder: ProblemBuilder, lifting: DecisionRules, region: Region, terms: Terms, row: int, side: Forms, sign: float
) -> bool:
    """Keep `side`, which is `sign` times a row less its limit, with that row's squares and term, at or below zero.

    Gives whether the new rows ask for no more than that.
    """
    size, own = len(region.low), np.flatnonzero(terms.rows == row)
    squares, vector = lifting.squares.take(np.array([row]), sign), terms.lines.take(own)
    if not terms.moving[row]:
        vector = vector.take(own[:0])
    needed = np.unique(np.concatenate([*np.divmod(squares.entries, size), vector.entries]))
    inside = np.isin(region.coordinates.groups[side.entries], region.coordinates.groups[needed])
    entries, norm = np.union1d(needed, side.entries[inside]), bool(terms.norm[row] and len(vector))

    if not len(squares.entries) and (points := region.vertices(_MOST_VERTICES, needed)) is not None:
        linear = replace(side.only(inside), level=region.reach(builder, side.only(~inside)))
        owners, kinds = np.tile(np.arange(len(points)), len(own)), np.full(len(points), norm)
        bounds = _above(builder, vector.at_points(points), owners, kinds, np.repeat(terms.sizes[own], len(points)))
        builder.rows(linear.at_points(points) + bounds, upper=0)
        return True

    shapes = region.shapes_of(needed)
    members = shapes[0].shapes if isinstance(shapes[0], Cut) else shapes
    balls = [ball for ball in members if isinstance(ball, Ball) and np.isin(needed, ball.entries).all()]
    if not balls:
        lifting.refuse_squares(np.arange(len(lifting.rows)) == row, ONE_ELLIPSOID)
        raise InputError(
            f"{lifting.name_of(row)} has a quadratic term or a norm that depends on the outcome. That takes one "
            f"ellipsoid, a hull, or a box or budget of at most {_MOST_VERTICES:,} vertices. Choose such a set, or "
            "use stochastic."
        )
    ball = balls[0]
    kept = inside & np.isin(side.entries, ball.entries) & (not norm)
    entries = np.intersect1d(entries, ball.entries)
    axes = thin_root(ball.axes[np.searchsorted(ball.entries, entries)].toarray())
    if (order := 1 + axes.shape[1] + len(vector)) > _MOST_ORDER or (norm and len(squares.entries)):
        lifting.refuse_squares((np.arange(len(lifting.rows)) == row) & norm, "Beside a norm that moves, rules cannot.")
        raise InputError(
            f"{lifting.name_of(row)} needs a semidefinite matrix of order {order:,}, and at most {_MOST_ORDER} can "
            'be solved. Let the variables observe less, or use recourse = "static".'
        )
    directions = np.zeros((size, axes.shape[1]))
    directions[entries] = axes
    linear = replace(side.only(kept), level=region.reach(builder, side.only(~kept)))
    _s_lemma(builder, linear, squares, vector, directions, norm, terms.size_of(row))
    return shapes[0] is ball and bool((kept == inside).all())


def _above(builder: ProblemBuilder, lines: Affine, owners: Ints, norm: Bools, sizes: Floats) -> Affine:
    """For each owner, an expression that is at least the norm of its lines, or else the sum of their squares."""
    plain, squared = np.flatnonzero(norm[owners]), np.flatnonzero(~norm[owners])
    lengths, squares = builder.norms(lines[plain], owners[plain], len(norm)), builder.columns(len(squared), 0)
    doubled = lines[squared] * (2 / sizes[squared])
    builder.cones(squares + 1, joined(doubled, squares - 1), np.tile(np.arange(len(squared)), 2))
    return lengths + squares.summed(owners[squared], len(norm), sizes[squared] ** 2)


def _s_lemma(
    builder: ProblemBuilder, linear: Forms, squares: Forms, vector: Forms, axes: Floats, norm: bool, size: float
) -> None:
    """A square's lines are divided by `size`, and the rest by its square, to keep the matrix's entries alike."""
    rank, count = axes.shape[1], len(vector)
    multiplier, directions = builder.columns(1, 0), sp.csr_array(axes)
    factor, line_factor = (1.0, 1.0) if norm else (size**-2, 1 / size)
    inner, outer, first = 1 + np.arange(rank), 1 + rank + np.arange(count), np.zeros(1, dtype=np.int64)
    _, along, gains = linear.along(directions)
    owners, turned, moves = vector.along(directions)
    right, left = np.tril_indices(rank)
    one, other = (axes[entries] for entries in np.divmod(squares.entries, len(axes)))
    weights = (one[:, left] * other[:, right] + one[:, right] * other[:, left]).T / 2
    weights[np.abs(weights) < NOISE**2] = 0
    corner = -linear.level if norm else Affine.constant(1)
    blocks = [
        (first, first, -factor * linear.level - multiplier),
        (0 * along, 1 + along, -factor / 2 * gains),
        (inner, inner, multiplier.repeated(rank)),
        (1 + left, 1 + right, -factor * squares.slopes.combined(weights)),
        (0 * outer, outer, line_factor * vector.level),
        (1 + turned, 1 + rank + owners, line_factor * moves),
        (outer, outer, corner.repeated(count)),
    ]
    places = np.concatenate([column * (column + 1) // 2 + row for row, column, _ in blocks])
    order = 1 + rank + count
    builder.semidefinite(joined(*(lines for _, _, lines in blocks)).summed(places, order * (order + 1) // 2))
