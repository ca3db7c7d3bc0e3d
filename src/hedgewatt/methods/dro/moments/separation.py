"""The exact search for an outcome whose cost passes a ceiling.

The recourse is the least c y with E y + F z >= e, so its cost is the largest p (e - F z) over duals p >= 0 with
E'p = c. Under an affine ceiling on a box, some corner is worst, and a binary for each coordinate finds it.

Otherwise the worst z meets its own optimality conditions, as do y and p, and where they all hold the excess is
linear in them and their multipliers. Each condition says that one of two things is zero. Their ranges come from
linear programs on the model itself; they tighten the search, and nothing is assumed where none is found.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.algorithms.termination import SolveError
from hedgewatt.arrays import Bools, Floats, Ints, Sparse, rows_times, stacked
from hedgewatt.methods.dro.moments.support import WhitenedSupport
from hedgewatt.methods.dro.moments.value_function import Majorant, Responses
from hedgewatt.solvers.affine import Affine, joined
from hedgewatt.solvers.bounds import ranges
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.choice import load, load_unchecked
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits, Stop
from hedgewatt.solvers.tolerances import HOLDS, NEGLIGIBLE, cleared

_HUGE = 1e8
"""Bounds beyond this are more harm to a solver than help."""

_ENOUGH = 10
"""A search ends at a point that passes the ceiling by this many times the margin."""


@dataclass(frozen=True, eq=False)
class Sides:
    """The recourse as the least cost y with matrix y + shifts (outcome - mean) >= side, or = where `equal`."""

    cost: Floats
    matrix: Sparse
    shifts: Sparse
    side: Floats
    equal: Bools

    @classmethod
    def of(cls, responses: Responses, today: Floats, elastic: bool = False) -> "Sides":
        """If it is `elastic`, its cost is by how much its rows must be broken."""
        recourse, shifts = responses.recourse, responses.recourse.moves(today)
        own, moved = recourse.problem, np.asarray(recourse.linking @ today + shifts @ responses.space.mean)
        own = own.elastic(np.arange(len(moved))) if elastic else own
        lower, upper = np.append(own.row_lower - moved, own.lower), np.append(own.row_upper - moved, own.upper)
        above, below = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper) & (lower < upper))
        at, signs = np.append(above, below), np.repeat([1.0, -1.0], [len(above), len(below)])
        body = stacked([[own.matrix], [sp.eye_array(len(own.cost))]])
        shifts = sp.eye_array(len(lower), len(moved), format="csr") @ shifts
        side = np.append(lower[above], -upper[below])
        return cls(own.cost, rows_times(signs, body[at]), rows_times(signs, shifts[at]), side, (lower == upper)[at])

    def dual(self, space: WhitenedSupport) -> "_Dual":
        builder, lengths = ProblemBuilder(), np.linalg.norm(space.root[space.entries], axis=1)
        duals, rises = builder.columns(len(self.side), np.where(self.equal, -np.inf, 0)), builder.columns(len(lengths))
        builder.rows(duals.combined(self.matrix.T), self.cost, self.cost)
        builder.rows(duals.combined(self.shifts[:, space.entries].T) * lengths + rises, 0, 0)
        return _Dual(builder, duals, rises)

    def steepest(self, space: WhitenedSupport, limits: Limits) -> tuple[Floats, Floats]:
        """The range of the rises. It is finite on each side to which an entry can go without losing the recourse."""
        dual = self.dual(space)
        return ranges(_problem(dual.builder), dual.rises.positions, limits)


@dataclass(frozen=True, eq=False)
class _Dual:
    """`rises` are the slopes of the cost in the entries that vary, each measured like its row of the space."""

    builder: ProblemBuilder
    duals: Affine
    rises: Affine


@dataclass(frozen=True, eq=False)
class _Choice:
    """Columns that choose a point, and its cost less the ceiling but for its height, if the `pairs` are exclusive."""

    point: Affine
    excess: Affine
    pairs: Ints


def passing(sides: Sides, space: WhitenedSupport, ceiling: Majorant, margin: float, limits: Limits) -> Floats | None:
    """A point at which the recourse costs `margin` more than the ceiling, or None if it is proved that there is none.

    The recourse must be feasible everywhere. UnsettledError says that the search was cut short.
    """
    dual, corners = sides.dual(space), space.is_box and not ceiling.curvature.any()
    _narrow(builder := dual.builder, dual.rises, limits)
    choice = _at_corners(dual, sides, space, ceiling) if corners else _at_optima(dual, sides, space, ceiling, limits)
    excess, pairs = builder.columns(1, margin), choice.pairs
    builder.rows(choice.excess - excess, lower=ceiling.height)
    if not corners:
        if load(_problem(builder), scale="cost").solve(limits).status == "infeasible":
            return None
        pairs = _link(builder, pairs, limits)
    builder.upper[excess.positions] = _ENOUGH * margin if len(pairs) else np.inf
    builder.exclude(*pairs.T)
    # The margin allows for the solver's tolerances in these very units, and the caller solves again at any point found.
    found = load_unchecked(_problem(builder, -excess)).search(replace(limits, gap=0.5))
    if found.reason is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    if found.status == "infeasible":
        return None
    if found.values is None:
        raise SolveError("the proof", found)
    if corners:
        return np.where(choice.point.at(found.values) > 0.5, space.above, space.below)
    return np.asarray(space.drawn_in(choice.point.at(found.values)[None])[0])


def _at_corners(dual: _Dual, sides: Sides, space: WhitenedSupport, ceiling: Majorant) -> _Choice:
    """Each rise is split in two: what counts at the low end of its coordinate, and what counts at the high end.

    The point is 1 where a coordinate is high.
    """
    builder, (least, most) = dual.builder, _bounds(dual.builder, dual.rises)
    known = np.isfinite(most - least)

    def end() -> tuple[Affine, Affine]:
        chosen = builder.columns(space.size, 0, 1, integer=True)
        rise = builder.columns(space.size, np.minimum(least, 0), np.maximum(most, 0))
        builder.rows(rise[known] - chosen[known] * least[known], lower=0)
        builder.rows(rise[known] - chosen[known] * most[known], upper=0)
        return chosen, rise

    (high, if_high), (low, if_low) = end(), end()
    builder.rows(high + low, 1, 1)
    builder.rows(if_high + if_low - dual.rises, 0, 0)
    gain = (if_high - high * ceiling.slopes).sum(space.above) + (if_low - low * ceiling.slopes).sum(space.below)
    pairs = _paired(joined(high[~known], low[~known]), joined(if_low[~known], if_high[~known]))
    return _Choice(high, dual.duals.sum(sides.side) + gain, pairs)


def _at_optima(dual: _Dual, sides: Sides, space: WhitenedSupport, ceiling: Majorant, limits: Limits) -> _Choice:
    """With pushes n on the faces A z <= r, the excess is (c y + e p - slopes z + r n) / 2 - height."""
    builder, count, own = dual.builder, len(space.entries), space.rows[: len(space.entries)]
    tops, bottoms = np.flatnonzero(np.isfinite(space.above)), np.flatnonzero(np.isfinite(space.below))
    faces = np.vstack([space.rows[tops], -space.rows[bottoms]])
    reach = np.append(space.above[tops], -space.below[bottoms])
    point, moves = builder.columns(space.size), builder.columns(count, space.below[:count], space.above[:count])
    pushes, rooms = builder.columns(len(reach), 0), builder.columns(len(reach), 0)
    builder.rows(point.combined(own) - moves, 0, 0)
    builder.rows(point.combined(faces) + rooms, reach, reach)
    slopes = dual.rises.combined(own.T) - point.combined(2 * ceiling.curvature) - pushes.combined(faces.T)
    builder.rows(slopes, ceiling.slopes, ceiling.slopes)
    _bound_moves(dual, moves, own, ceiling)
    _bound_pushes(builder, pushes.positions, np.append(tops, bottoms), limits)
    _narrow(builder, moves, limits)

    shifts = sides.shifts[:, space.entries] @ sp.diags_array(np.linalg.norm(space.root[space.entries], axis=1))
    recourse, slacks = (
        builder.columns(len(sides.cost)),
        builder.columns(len(sides.side), 0, np.where(sides.equal, 0, np.inf)),
    )
    builder.rows(recourse.combined(sides.matrix) + moves.combined(shifts) - slacks, sides.side, sides.side)

    # Strong duality, c y = e p + rises moves, with each product held between its planes (McCormick 1976).
    products, cost, worth = builder.columns(count), recourse.sum(sides.cost), dual.duals.sum(sides.side)
    builder.rows(cost - worth - products.sum(), 0, 0)
    for a, rise in enumerate(_bounds(builder, dual.rises)):
        for b, move in enumerate(_bounds(builder, moves)):
            at = np.isfinite(rise) & np.isfinite(move)
            above = products[at] - moves[at] * rise[at] - dual.rises[at] * move[at] + rise[at] * move[at]
            builder.rows(above, 0 if a == b else -np.inf, np.inf if a == b else 0)

    pairs = _paired(joined(dual.duals[~sides.equal], pushes), joined(slacks[~sides.equal], rooms))
    return _Choice(point, (cost + worth - point.sum(ceiling.slopes) + pushes.sum(reach)) * 0.5, pairs)


def _bound_moves(dual: _Dual, moves: Affine, rows: Floats, ceiling: Majorant) -> None:
    """Under a convex ceiling Y, the worst z has 2 z Y z <= g z for its slope g. That is an ellipsoid."""
    least, most = _bounds(dual.builder, dual.rises)
    if not np.isfinite(most - least).all() or np.linalg.eigvalsh(ceiling.curvature).min(initial=1) <= NEGLIGIBLE:
        return
    inverse, half = np.linalg.inv(ceiling.curvature), (most - least) / 2
    middle = (least + most) / 2 @ rows - ceiling.slopes
    between = np.abs(rows @ inverse @ rows.T)
    steepest = np.sqrt(middle @ inverse @ middle) + np.sqrt(half @ between @ half)
    centre, reach = rows @ inverse @ middle, between @ half + np.sqrt(np.diag(between)) * steepest
    _tighten(dual.builder, moves.positions, (centre - reach) / 4, (centre + reach) / 4)


def _bound_pushes(builder: ProblemBuilder, pushes: Ints, rows: Ints, limits: Limits) -> None:
    """Opposite faces of a row need never both push, so each is bounded with the other at rest."""
    problem = _problem(builder)
    for row, push in zip(rows, pushes, strict=True):
        upper = problem.upper.copy()
        upper[pushes[(rows == row) & (pushes != push)]] = 0
        _tighten(builder, np.array([push]), *ranges(replace(problem, upper=upper), np.array([push]), limits))


def _link(builder: ProblemBuilder, pairs: Ints, limits: Limits) -> Ints:
    """The pairs in which neither is always zero. Where both have bounds, their shares of them sum to at most 1."""
    lower, upper = ranges(_problem(builder), pairs.ravel(), limits)
    _tighten(builder, pairs.ravel(), lower, upper)
    pairs = pairs[(upper.reshape(-1, 2) > NEGLIGIBLE).all(axis=1)]
    bounded = pairs[(builder.upper[pairs] < _HUGE).all(axis=1)]
    one, other = (Affine.columns(side) * (1 / builder.upper[side]) for side in bounded.T)
    builder.rows(one + other, upper=1)
    return pairs


def _paired(one: Affine, other: Affine) -> Ints:
    return np.column_stack([one.positions, other.positions])


def _bounds(builder: ProblemBuilder, columns: Affine) -> tuple[Floats, Floats]:
    return builder.lower[columns.positions], builder.upper[columns.positions]


def _narrow(builder: ProblemBuilder, columns: Affine, limits: Limits) -> None:
    _tighten(builder, columns.positions, *ranges(_problem(builder), columns.positions, limits))


def _tighten(builder: ProblemBuilder, columns: Ints, lower: Floats, upper: Floats) -> None:
    """With a little room for the solver's error."""
    lower, upper = np.where(lower > -_HUGE, lower, -np.inf), np.where(upper < _HUGE, upper, np.inf)
    builder.lower[columns] = np.maximum(builder.lower[columns], lower - HOLDS * (1 + np.abs(lower)))
    builder.upper[columns] = np.minimum(builder.upper[columns], upper + HOLDS * (1 + np.abs(upper)))


def _problem(builder: ProblemBuilder, cost: Affine | None = None) -> Problem:
    problem = builder.problem(cost)
    problem.matrix.data = cleared(problem.matrix.data)
    problem.matrix.eliminate_zeros()
    return problem
