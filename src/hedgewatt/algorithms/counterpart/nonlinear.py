"""Robust constraints that are nonlinear in the outcome: convex terms, and uncertain coefficients on adaptive variables.

A function that is convex in the outcome is greatest at a vertex, so over a set with few vertices it is written at each
(Lemma 3.1 of Guigues 2009). Over one ellipsoid, f + g'z + z'Hz + |v + Vz|^2 <= 0 for all |z| <= 1 exactly when, for
some m >= 0,

    [ -f - m   -g'/2     v' ]
    [ -g/2     mI - H    V' ]   is positive semidefinite
    [  v        V        I  ]

(the S-lemma; Theorem 3.1 of Guigues 2009, with a Schur complement for the convex part). With -f I in the corner and
no g or H, the same matrix bounds a norm.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.counterpart.biaffine import Biaffine
from hedgewatt.algorithms.counterpart.decision_rules import DecisionRules, under_rules
from hedgewatt.algorithms.counterpart.region import Region
from hedgewatt.algorithms.counterpart.shapes import EllipsoidShape, IntersectionShape
from hedgewatt.algorithms.extensive.epigraphs import typical_sizes
from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.program.program import COST
from hedgewatt.solvers.affine import Affine, stack
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.uncertainty.covariance import ROUNDOFF, thin_root

MOST_VERTICES = 1024
"""The most vertices at which a convex constraint is written."""

_MOST_ORDER = 100
"""The largest order of a semidefinite matrix."""

_NEEDS_ONE_ELLIPSOID = (
    'Affine rules take that only where one ellipsoid holds all that it depends on. Use recourse = "static", '
    "or leave recourse out to let the other variables adapt."
)


@dataclass(frozen=True, eq=False)
class ConvexTerms:
    """The model's convex terms under the decision rules. Each is the norm of a vector, or its sum of squares."""

    rules: DecisionRules
    components: Biaffine
    """The components of all the vectors."""
    rows: Ints
    """For each component, the row of the rules that has its term."""
    sizes: Floats
    """For each component, its typical magnitude."""
    is_norm: Bools
    """For each row, whether its term is a norm."""
    signs: Floats
    """For each row, the sign of its term, or 0 if it has none."""

    @classmethod
    def of(cls, rules: DecisionRules) -> "ConvexTerms":
        curvature = rules.program.curvature
        is_norm, signs = np.zeros(len(rules.rows), dtype=bool), np.zeros(len(rules.rows))
        if curvature is None:
            return cls(rules, Biaffine.certain(Affine.zeros(0)), np.empty(0, np.int64), np.empty(0), is_norm, signs)
        rows = np.where(curvature.rows == COST, rules.cost_row, curvature.rows)
        is_norm[rows], signs[rows] = curvature.norm, curvature.signs
        vectors = under_rules(curvature.matrix, curvature.slopes, curvature.offset, rules.coordinates, rules.decisions)
        sizes = typical_sizes(rules.program, curvature, rules.coordinates.centre[None])
        return cls(rules, vectors, rows[curvature.owners], sizes, is_norm, signs)

    @property
    def uncertain(self) -> Bools:
        """For each row, whether its term depends on the outcome."""
        return np.bincount(self.rows, self.components.uncertain, len(self.signs)) > 0

    def size_of(self, row: int) -> float:
        """The typical length of one row's vector, or 1 if it has none."""
        return float(np.linalg.norm(self.sizes[self.rows == row])) or 1.0

    def at_mean(self, builder: ProblemBuilder, chosen: Bools) -> Affine:
        """For each chosen row, a bound on its term at the mean, with the term's sign. For the other rows, zero."""
        own = np.flatnonzero(chosen[self.rows])
        bounds = _epigraphs(builder, self.components.nominal[own], self.rows[own], self.is_norm, self.sizes[own])
        return bounds * self.signs


def add_nonlinear_side(
    builder: ProblemBuilder, region: Region, convex: ConvexTerms, row: int, side: Biaffine, sign: float
) -> bool:
    """Keep one side of a nonlinear row at or below zero over the set, and return whether that is done exactly.

    `side` is the biaffine part: `sign` times the row less its limit. Its slopes on groups that the nonlinear part does
    not depend on are maximised apart, which loses nothing since the set is a product.
    """
    rules, coordinates = convex.rules, region.coordinates
    quadratic = rules.quadratic.single(row, sign)
    own = np.flatnonzero((convex.rows == row) & convex.uncertain[row])  # a certain term is part of `side`
    vector = convex.components.take(own)
    is_norm = bool(convex.is_norm[row] and len(vector))
    entries = np.unique(np.concatenate([*np.divmod(quadratic.entries, coordinates.size), vector.entries]))
    coupled = np.isin(coordinates.groups[side.entries], coordinates.groups[entries])

    def side_over(kept: Bools) -> Biaffine:
        """The side with these slopes, and with the others at their worst."""
        return replace(side.keep_slopes(kept), nominal=region.maximum(builder, side.keep_slopes(~kept)))

    if not len(quadratic.entries) and (vertices := region.vertices(MOST_VERTICES, entries)) is not None:
        linear = side_over(coupled)
        owners = np.tile(np.arange(len(vertices)), len(own))
        sizes = np.repeat(convex.sizes[own], len(vertices))
        bounds = _epigraphs(builder, vector.at_points(vertices), owners, np.full(len(vertices), is_norm), sizes)
        builder.rows(linear.at_points(vertices) + bounds, upper=0)
        return True

    shape = region.shapes_of(entries)[0]
    members = shape.shapes if isinstance(shape, IntersectionShape) else [shape]
    ellipsoid = next((m for m in members if isinstance(m, EllipsoidShape) and np.isin(entries, m.entries).all()), None)
    if ellipsoid is None:
        rules.refuse_quadratic(row, _NEEDS_ONE_ELLIPSOID)
        raise InputError(
            f"{rules.name_of(row)} has a quadratic term or a norm that depends on the outcome. That takes one "
            f"ellipsoid, a hull, or a box or budget of at most {MOST_VERTICES:,} vertices. Choose such a set, or "
            "use stochastic."
        )
    if is_norm:
        rules.refuse_quadratic(row, "Affine rules cannot take that beside a norm that depends on the outcome.")
    entries = np.intersect1d(np.union1d(entries, side.entries[coupled]), ellipsoid.entries)
    root = thin_root(ellipsoid.axes[np.searchsorted(ellipsoid.entries, entries)].toarray())
    if (order := 1 + root.shape[1] + len(vector)) > _MOST_ORDER:
        raise InputError(
            f"{rules.name_of(row)} needs a semidefinite matrix of order {order:,}, and at most {_MOST_ORDER} can "
            'be solved. Let the variables observe less, or use recourse = "static".'
        )
    axes = np.zeros((coordinates.size, root.shape[1]))
    axes[entries] = root
    kept = coupled & np.isin(side.entries, ellipsoid.entries) & (not is_norm)
    _s_lemma(builder, side_over(kept), quadratic, vector, axes, is_norm, convex.size_of(row))
    return shape is ellipsoid and bool((kept == coupled).all())


def _epigraphs(builder: ProblemBuilder, components: Affine, owners: Ints, is_norm: Bools, sizes: Floats) -> Affine:
    """For each owner, an expression that is at least the norm of its components, or the sum of their squares.

    A square t >= (u / size)^2 is the rotated cone t + 1 >= |(2 u / size, t - 1)|.
    """
    in_norm, squared = np.flatnonzero(is_norm[owners]), np.flatnonzero(~is_norm[owners])
    norms = builder.norms(components[in_norm], owners[in_norm], len(is_norm))
    squares = builder.columns(len(squared), 0)
    doubled = components[squared] * (2 / sizes[squared])
    builder.cones(squares + 1, stack(doubled, squares - 1), np.tile(np.arange(len(squared)), 2))
    return norms + squares.sum_by(owners[squared], len(is_norm), sizes[squared] ** 2)


def _s_lemma(
    builder: ProblemBuilder, linear: Biaffine, square: Biaffine, vector: Biaffine, axes: Floats, norm: bool, size: float
) -> None:
    """Add the module's semidefinite constraint, for the deviations axes @ z.

    `linear` gives f and g, `square` gives H, and `vector` gives v and V. Unless it is in a `norm`, the vector is
    divided by `size`, and the rest by the square of that, to keep the matrix's entries alike.
    """
    rank, count = axes.shape[1], len(vector)
    scale, vector_scale = (1.0, 1.0) if norm else (size**-2, 1 / size)
    multiplier = builder.columns(1, 0)
    _, g_axes, g = linear.along(sp.csr_array(axes))
    v_components, v_axes, v_slopes = vector.along(sp.csr_array(axes))
    h_columns, h_rows = np.tril_indices(rank)
    one, other = (axes[entries] for entries in np.divmod(square.entries, len(axes)))
    h_weights = (one[:, h_rows] * other[:, h_columns] + one[:, h_columns] * other[:, h_rows]).T / 2
    h_weights[np.abs(h_weights) < ROUNDOFF**2] = 0
    corner = -linear.nominal if norm else Affine.constant(1)

    order = 1 + rank + count
    first, middle, last = np.split(np.arange(order), [1, 1 + rank])
    upper_triangle = [  # as (rows, columns, values)
        (first, first, -scale * linear.nominal - multiplier),
        (first, middle[g_axes], -scale / 2 * g),
        (middle, middle, multiplier.repeated(rank)),
        (middle[h_rows], middle[h_columns], -scale * square.slopes.combined(h_weights)),
        (first, last, vector_scale * vector.nominal),
        (middle[v_axes], last[v_components], vector_scale * v_slopes),
        (last, last, corner.repeated(count)),
    ]
    places = np.concatenate([column * (column + 1) // 2 + row for row, column, _ in upper_triangle])
    builder.semidefinite(stack(*(values for _, _, values in upper_triangle)).sum_by(places, order * (order + 1) // 2))
