"""Chance constraints over scenarios, where a binary z_s says that scenario s is given up.

    margin_s(x) + M_s z_s >= 0,   sum of probability_s z_s <= risk

Where only right-hand sides are random, no big M is needed: an individual constraint holds at its quantile, and a joint
one takes the extended formulation of Luedtke, Ahmed and Nemhauser (2010). The CVaR approximation (Nemirovski and
Shapiro 2006) needs no integers.
"""

from dataclasses import dataclass

import numpy as np

from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.methods.chance.big_m import MASS_TOLERANCE, big_ms, quantiles
from hedgewatt.methods.chance.sides import ChanceBuilder, ConstraintSides, Origin
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL

_MOST_ENUMERATION_STEPS = 100_000


@dataclass(frozen=True, eq=False)
class FailureEvents:
    """What a plan can give up: whole scenarios for a joint constraint, and otherwise one side in one scenario.

    Scenarios that share their rows of the extensive form are one event. Row `copies[k]`, of the side `sides[k]`, may be
    violated if `event[k]` is given up. The probability `mass[e]` of event e then counts against the risk budget
    `budgets[e]`: a joint constraint has one budget, and otherwise each side has its own.
    """

    sides: Ints
    copies: Ints
    event: Ints
    mass: Floats
    budgets: Ints

    @classmethod
    def of(cls, sides: ConstraintSides, joint: bool) -> "FailureEvents":
        probabilities = sides.form.outcomes.probabilities
        count = len(sides)
        if joint:
            distinct, merged = np.unique(sides.copies, axis=0, return_inverse=True)
            event, side = np.divmod(np.arange(distinct.size), count)
            mass = np.bincount(merged.ravel(), probabilities).astype(float)
            return cls(side, distinct.ravel(), event, mass, np.zeros(len(mass), dtype=np.int64))
        keys, merged = np.unique((sides.copies * count + np.arange(count)).ravel(), return_inverse=True)
        copy, side = np.divmod(keys, count)
        mass = np.bincount(merged, np.repeat(probabilities, count)).astype(float)
        return cls(side, copy, np.arange(len(keys)), mass, side)

    def sum_by_budget(self, amounts: Affine, weights: Floats) -> Affine:
        """Add up the weighted amounts of each budget's events.

        Solvers refuse coefficients below 1e-9. Rounding a weight up to that errs on the safe side.
        """
        weights = np.where(weights > 0, np.maximum(weights, 1e-9), 0)
        return (amounts * weights).sum_by(self.budgets, int(self.budgets.max()) + 1)


def random_rhs_only(sides: ConstraintSides) -> Bools:
    """Mark the sides that differ between scenarios in their right-hand side alone."""
    program = sides.form.program
    return ~np.isin(sides.rows, program.products.rows) & ~program.rows_containing(program.recourse)[sides.rows]


def add_exact(builder: ChanceBuilder, sides: ConstraintSides, risk: float, joint: bool) -> None:
    """Add the exact formulation."""
    if not joint or len(sides) == 1:
        linear = sides[random_rhs_only(sides)]
        _require_rhs(builder, linear, quantiles(_rhs(linear, linear.copies), sides.form.outcomes.probabilities, risk))
        sides = sides[~random_rhs_only(sides)]
    if not len(sides):
        return
    events = FailureEvents.of(sides, joint)
    may_fail = events.mass <= risk + MASS_TOLERANCE
    fails = builder.columns(len(events.mass), 0, may_fail.astype(float), integer=True)
    _add_risk_budgets(builder, events, fails, risk)
    rhs_only = random_rhs_only(sides)
    if rhs_only.any():
        copies = events.copies[rhs_only[events.sides]].reshape(len(fails), -1)
        _add_extended_formulation(builder, sides[rhs_only], copies, events.mass, fails, risk)

    side, copies, event = (each[~rhs_only[events.sides]] for each in (events.sides, events.copies, events.event))
    margins = sides.margins_of(copies, sides.signs[side])
    big_m = np.where(may_fail[event], big_ms(margins, side, events.mass[event], risk, builder.hard, builder.effort), 0)
    infinite = np.flatnonzero(np.isinf(big_m))
    violation = fails[event] * np.nan_to_num(big_m, posinf=0)
    if len(infinite):  # no M is valid, so the solver branches: either the violation is zero, or the event is given up
        unlimited = builder.columns(len(infinite), 0)
        kept = builder.columns(len(infinite), 0, 1)
        builder.rows(kept + fails[event[infinite]], 1, 1)
        builder.complementarity(unlimited.positions, kept.positions)
        violation += unlimited.sum_by(infinite, len(violation))
    builder.require(margins + violation, Origin(copies, sides.signs[side]))


def add_p_efficient(builder: ChanceBuilder, sides: ConstraintSides, risk: float) -> Floats:
    """Make the left-hand sides cover one p-efficient point. Return all the points, as bounds in the user's units."""
    points = efficient_points(_rhs(sides, sides.copies), sides.form.outcomes.probabilities, risk)
    least = points.min(axis=0)
    chosen = builder.columns(len(points), 0, 1, integer=True)
    builder.rows(chosen.sum(), 1, 1)
    _require_rhs(builder, sides, least, chosen.combined((points - least).T))
    return points * sides.signs * sides.form.program.units.rows[sides.rows]


def add_cvar(builder: ChanceBuilder, sides: ConstraintSides, risk: float, joint: bool) -> None:
    """Require that the CVaR of the violation, its mean over the worst `risk` of the outcomes, is at most zero."""
    events = FailureEvents.of(sides, joint)
    signs = sides.signs[events.sides]
    threshold = builder.columns(int(events.budgets.max()) + 1, 0)  # minus the value at risk
    excess = builder.columns(len(events.mass), 0)
    units = sides.form.program.units.rows[sides.rows]
    scales = units.max() / units if joint else np.ones(len(units))  # joint sides are compared in the user's units
    violation = (excess - threshold[events.budgets])[events.event] * scales[events.sides]
    builder.require(sides.margins_of(events.copies, signs) + violation, Origin(events.copies, signs))
    unit = events.mass.max()
    builder.rows(threshold * (risk / unit) - events.sum_by_budget(excess, events.mass / unit), lower=0)


def side_probabilities(sides: ConstraintSides, values: Floats) -> Floats:
    """Compute the probability that each side holds under a plan."""
    return np.asarray(sides.form.outcomes.probabilities @ _satisfied(sides, values))


def level_reached(sides: ConstraintSides, values: Floats, joint: bool) -> float:
    """Compute the probability that all the sides hold under a plan, or if not `joint` that of the weakest."""
    violated = ~_satisfied(sides, values)
    probabilities = sides.form.outcomes.probabilities
    risk = probabilities @ violated.any(axis=1) if joint else (probabilities @ violated).max(initial=0)
    return round(1 - float(risk), 12)


def _satisfied(sides: ConstraintSides, values: Floats) -> Bools:
    """Tell whether a plan meets each side, by scenario and side."""
    copies = sides.copies
    margins = sides.margins_of(copies.ravel(), np.tile(sides.signs, len(copies)))
    return np.asarray(margins.at(values) >= -FEASIBILITY_TOL * (1 + margins.sizes_at(values))).reshape(copies.shape)


def _rhs(sides: ConstraintSides, copies: Ints) -> Floats:
    """Read the right-hand sides of these rows of the extensive form, with each side written as left >= right."""
    return np.where(sides.signs > 0, sides.form.problem.row_lower[copies], -sides.form.problem.row_upper[copies])


def _require_rhs(builder: ChanceBuilder, sides: ConstraintSides, rhs: Floats, plus: Affine | float = 0.0) -> None:
    """Add left-hand side >= rhs + plus."""
    builder.require(Affine.of(sides.margins.matrix, -rhs) - plus, sides.origin)


def _add_risk_budgets(builder: ChanceBuilder, events: FailureEvents, fails: Affine, risk: float) -> None:
    """Limit the probability that is given up.

    It is counted in units of the least likely event, so that the solver's tolerance cannot let another one through.
    """
    unit = max(events.mass[events.mass > 0].min(), 1e-6)
    weights = events.mass / unit
    allowed = (risk + MASS_TOLERANCE) / unit
    if np.allclose(weights, np.round(weights), rtol=1e-10, atol=0):
        weights, allowed = np.round(weights), np.floor(allowed)
    builder.rows(-events.sum_by_budget(fails, weights) + allowed, lower=0)


def _add_extended_formulation(
    builder: ChanceBuilder, sides: ConstraintSides, copies: Ints, mass: Floats, fails: Affine, risk: float
) -> None:
    """Make each side cover its quantile, and each step above it unless every scenario from that step up is given up."""
    rhs = _rhs(sides, copies)
    quantile = quantiles(rhs, mass, risk)
    order = np.argsort(-rhs, axis=0, kind="stable")
    ranked = np.maximum(np.take_along_axis(rhs, order, axis=0), quantile)
    side, rank = np.nonzero((ranked > quantile).T)
    heights = ranked[rank, side] - ranked[rank + 1, side]
    skipped = builder.columns(len(side), 0, 1)
    builder.rows(fails[order[rank, side]] - skipped, lower=0)
    below = np.flatnonzero(rank > 0)
    builder.rows(skipped[below - 1] - skipped[below], lower=0)
    _require_rhs(builder, sides, ranked[0], (skipped * -np.where(heights > 1e-9, heights, 0)).sum_by(side, len(sides)))


def efficient_points(values: Floats, probabilities: Floats, risk: float) -> Floats:
    """List the p-efficient points for p = 1 - risk, as rows in rising order. `values` has a scenario in each row.

    A point z is p-efficient if P[outcome <= z] >= p, and no lower point has that property (Prékopa 1990). The search
    is depth first: it fixes one entry after another, from its quantile up, among the scenarios that are still covered.
    """
    points: list[Floats] = []
    width = values.shape[1]
    stack = [(np.empty(0), np.ones(len(values), dtype=bool))]
    for _ in range(_MOST_ENUMERATION_STEPS):
        if not stack:
            return np.unique(points, axis=0)
        prefix, covered = stack.pop()
        depth = len(prefix)
        remaining, mass = values[covered], probabilities[covered]
        least = quantiles(remaining, mass, risk - probabilities[~covered].sum())
        if (least[:depth] < prefix).any() and _can_be_lowered(prefix, remaining, mass):
            continue
        if depth == width:
            points.append(prefix)
            continue
        entries = remaining[:, depth]
        choices = np.unique(entries[entries >= least[depth]]) if depth < width - 1 else least[depth:]
        stack += [(np.append(prefix, choice), covered & (values[:, depth] <= choice)) for choice in choices]
    raise InputError('There are too many p-efficient points to list. Use algorithm = "big-m", which is as exact.')


def _can_be_lowered(prefix: Floats, remaining: Floats, mass: Floats) -> bool:
    """Tell whether an entry that is already fixed is higher than any completion of the point needs."""
    complete = len(prefix) == remaining.shape[1]
    return complete or bool(((remaining[:, : len(prefix)] == prefix).T @ mass <= MASS_TOLERANCE).any())
