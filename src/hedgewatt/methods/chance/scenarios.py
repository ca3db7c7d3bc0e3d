"""Rows that may fail in some scenarios.

Where only right-hand sides are random, a single side is its quantile, and joint sides take the extended formulation of
Luedtke, Ahmed and Nemhauser (2010). Otherwise each scenario gets a binary column that lifts its rows by a big M. The
CVaR approximation (Nemirovski and Shapiro 2006) needs no integers.
"""

from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.methods.chance.big_m import MASS, big_ms, quantiles
from hedgewatt.methods.chance.origins import Origin, TracedDraft
from hedgewatt.methods.chance.p_efficient import efficient_points
from hedgewatt.methods.chance.sides import Sides
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.tolerances import HOLDS


@dataclass(frozen=True, eq=False)
class Events:
    """The ways to fail. Pair k says that `copies[k]` of `sides[k]` may break if `event[k]` is given up.

    Each event has a `mass`, which counts against one of the `budgets`.
    """

    sides: Ints
    copies: Ints
    event: Ints
    mass: Floats
    budgets: Ints

    @classmethod
    def of(cls, sides: Sides, joint: bool) -> "Events":
        copies, probabilities, count = sides.copies, sides.form.outcomes.probabilities, len(sides)
        if joint:
            distinct, kind = np.unique(copies, axis=0, return_inverse=True)
            event, side = np.divmod(np.arange(distinct.size), count)
            mass = np.bincount(kind.ravel(), probabilities).astype(float)
            return cls(side, distinct.ravel(), event, mass, np.zeros(len(mass), dtype=np.int64))
        keys, kind = np.unique((copies * count + np.arange(count)).ravel(), return_inverse=True)
        copy, side = np.divmod(keys, count)
        return cls(
            side, copy, np.arange(len(keys)), np.bincount(kind, np.repeat(probabilities, count)).astype(float), side
        )


def same_left_side(sides: Sides) -> Bools:
    """The sides that differ between scenarios in their right-hand side alone."""
    program = sides.form.program
    return np.asarray(~np.isin(sides.rows, program.products.rows) & ~program.rows_holding(program.recourse)[sides.rows])


def hold_exactly(builder: TracedDraft, sides: Sides, risk: float, joint: bool, sure: Problem, effort: float) -> None:
    """`sure` has the rows that always hold, and `effort` limits the work of tightening."""
    plain = same_left_side(sides)
    if not joint or len(sides) == 1:
        _hold_at(builder, sides[plain], quantiles(_needs(sides[plain]), sides.form.outcomes.probabilities, risk))
        sides, plain = sides[~plain], plain[~plain]
    if not len(sides):
        return
    events = Events.of(sides, joint)
    fails = builder.columns(len(events.mass), 0, (events.mass <= risk + MASS).astype(float), integer=True)
    _limit_failures(builder, events, fails, risk)
    if plain.any():
        _climb(
            builder, sides[plain], events.copies[plain[events.sides]].reshape(len(fails), -1), events.mass, fails, risk
        )
    rest = ~plain[events.sides]
    side, copies, event = events.sides[rest], events.copies[rest], events.event[rest]
    margins = sides.margins_of(copies, sides.signs[side])
    lifts = big_ms(margins, side, events.mass[event], risk, sure, effort)
    lifts[events.mass[event] > risk + MASS] = 0
    endless = np.isinf(lifts)
    relief = fails[event] * np.where(endless, 0, lifts)
    if endless.any():  # no M is valid, so the solver branches on the pair of a free lift and the scenario's being kept
        free, kept = builder.columns(int(endless.sum()), 0), builder.columns(int(endless.sum()), 0, 1)
        builder.rows(kept + fails[event[endless]], 1, 1)
        builder.exclude(free.positions, kept.positions)
        relief += free.summed(np.flatnonzero(endless), len(relief))
    builder.hold(margins + relief, Origin(copies, sides.signs[side]))


def hold_at_efficient_points(builder: TracedDraft, sides: Sides, risk: float) -> Floats:
    """The left sides cover one p-efficient point. Returns them all, as the rows' bounds in the user's units."""
    needs = _needs(sides)
    points = efficient_points(needs, sides.form.outcomes.probabilities, risk)
    chosen, floor = builder.columns(len(points), 0, 1, integer=True), points.min(axis=0)
    builder.rows(chosen.sum(), 1, 1)
    _hold_at(builder, sides, floor, chosen.combined((points - floor).T))
    return points * sides.signs * sides.form.program.units.rows[sides.rows]


def hold_by_cvar(builder: TracedDraft, sides: Sides, risk: float, joint: bool) -> None:
    """The mean of the worst `risk` of the violations is at most zero."""
    events = Events.of(sides, joint)
    count, signs = int(events.budgets.max()) + 1, sides.signs[events.sides]
    spare, excess = builder.columns(count, 0), builder.columns(len(events.mass), 0)
    margins = sides.margins_of(events.copies, signs)
    own = sides.form.program.units.rows[sides.rows]
    shares = own.max() / own if joint else np.ones(len(own))  # joint sides are compared in the user's units
    relief = (excess - spare[events.budgets])[events.event] * shares[events.sides]
    builder.hold(margins + relief, Origin(events.copies, signs))
    unit = events.mass.max()
    builder.rows(spare * (risk / unit) - (excess * _visible(events.mass / unit)).summed(events.budgets, count), lower=0)


def holding(sides: Sides, values: Floats) -> Bools:
    """Whether a plan meets each side, by scenario."""
    copies = sides.copies
    margins = sides.margins_of(copies.ravel(), np.tile(sides.signs, len(copies)))
    size = 1 + margins.sizes_at(values)
    return np.asarray(margins.at(values) >= -HOLDS * size).reshape(copies.shape)


def _needs(sides: Sides, copies: Ints | None = None) -> Floats:
    """What each side's decisions must add up to, by scenario."""
    problem, copies = sides.form.problem, sides.copies if copies is None else copies
    return np.where(sides.signs > 0, problem.row_lower[copies], -problem.row_upper[copies])


def _hold_at(builder: TracedDraft, sides: Sides, needs: Floats, more: Affine | float = 0.0) -> None:
    builder.hold(Affine.of(sides.margins.matrix, -needs) - more, sides.origin)


def _visible(weights: Floats) -> Floats:
    """Solvers refuse smaller coefficients. Rounding a mass up errs on the safe side."""
    return np.where(weights > 0, np.maximum(weights, 1e-9), 0)


def _limit_failures(builder: TracedDraft, events: Events, fails: Affine, risk: float) -> None:
    """In units of a light event, so that the solver's tolerance cannot let another one through."""
    unit = max(events.mass[events.mass > 0].min(), 1e-6)
    weights, allowed = events.mass / unit, (risk + MASS) / unit
    if np.allclose(weights, np.round(weights), rtol=1e-10, atol=0):
        weights, allowed = np.round(weights), np.floor(allowed)
    builder.rows((fails * -_visible(weights)).summed(events.budgets, int(events.budgets.max()) + 1) + allowed, lower=0)


def _climb(builder: TracedDraft, sides: Sides, copies: Ints, mass: Floats, fails: Affine, risk: float) -> None:
    """Each side covers its quantile, and each step above it unless every scenario from that step up is given up."""
    needs = _needs(sides, copies)
    floor = quantiles(needs, mass, risk)
    order = np.argsort(-needs, axis=0, kind="stable")
    ranked = np.maximum(np.take_along_axis(needs, order, axis=0), floor)
    side, rank = np.nonzero((ranked > floor).T)
    heights = ranked[rank, side] - ranked[rank + 1, side]
    skipped = builder.columns(len(side), 0, 1)
    builder.rows(fails[order[rank, side]] - skipped, lower=0)
    below = np.flatnonzero(rank > 0)
    builder.rows(skipped[below - 1] - skipped[below], lower=0)
    _hold_at(builder, sides, ranked[0], (skipped * -np.where(heights > 1e-9, heights, 0)).summed(side, len(sides)))
