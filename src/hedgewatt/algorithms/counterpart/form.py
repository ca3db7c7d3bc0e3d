"""The robust counterpart: one certain problem whose solutions are the rules that hold over a whole region.

Each side of an uncertain row becomes its greatest value over the region, at most its limit. In the extended
counterpart (Guigues 2009) a side may pass its limit by an amount that is chosen today and paid for.
"""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.counterpart.decision_rules import DecisionRules, refuse_unabsorbed
from hedgewatt.algorithms.counterpart.forms import Forms
from hedgewatt.algorithms.counterpart.nonlinear import Terms, bound_curved
from hedgewatt.algorithms.counterpart.region import Region
from hedgewatt.arrays import Bools, Floats, Ints
from hedgewatt.errors import InputError, counted
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import ProblemBuilder
from hedgewatt.solvers.problem import Problem
from hedgewatt.uncertainty.spread import covariance_root

Goal: TypeAlias = Literal["worst", "mean", "violation", "nothing"]
"""What is minimised: the worst or the mean cost, or the most by which any uncertain row is broken."""


@dataclass(frozen=True, eq=False)
class RobustCounterpart:
    lifting: DecisionRules
    region: Region
    goal: Goal
    problem: Problem
    sides: Forms
    """The affine functions that must stay at or below zero. They are the problem's rows `side_rows`."""
    side_rows: Ints
    sources: Ints
    signs: Floats
    """For each of the problem's rows: the lifting's row that it stands for, or -1, and with which sign."""
    cost_at_mean: Affine
    violations: Affine
    """For each of the lifting's rows, by how much it may be broken."""
    tight: bool
    """Whether the problem asks for no more than that the rules hold."""

    def describe(self) -> str:
        matrix, cones = self.problem.matrix, sum(len(cone.lengths) for cone in self.problem.cones)
        sizes = [(matrix.shape[1], "column"), (matrix.shape[0], "row"), (matrix.nnz, "coefficient")]
        extras = [(count, noun) for count, noun in ((cones, "cone"), (self.lifting.slopes, "slope")) if count]
        return ", ".join(counted(*size) for size in sizes + extras)

    def names(self) -> tuple[list[str], list[str]]:
        lifting, program = self.lifting, self.lifting.program
        columns = program.columns.entry_names()
        columns += [f"slope{at}" for at in range(lifting.slopes)]
        columns += [f"worst_case{at}" for at in range(len(self.problem.cost) - len(columns))]
        twice = np.bincount(self.sources + 1) > 1
        rows = [
            f"worst_case{at}"
            if source < 0
            else lifting.name_of(source).replace("the bounds of ", "bound@")
            + (("@upper" if sign > 0 else "@lower") if twice[source + 1] else "")
            for at, (source, sign) in enumerate(zip(self.sources.tolist(), self.signs.tolist(), strict=True))
        ]
        return columns, rows

    def prices(self, duals: Floats) -> Floats:
        """Of the model's rows. Those that went into a cone have none."""
        count = self.lifting.program.rows.size
        own = (self.sources >= 0) & (self.sources < count)
        prices = np.bincount(self.sources[own], (self.signs * duals)[own], count)
        return np.where(np.isin(np.arange(count), self.sources), self.lifting.program.sign * prices + 0.0, np.nan)


def counterpart_of(
    lifting: DecisionRules, region: Region, goal: Goal, penalty: float | None = None
) -> RobustCounterpart:
    builder, terms, cost = lifting.begin(), Terms.of(lifting), len(lifting.rows) - 1
    curved = lifting.squares.uncertain | terms.moving
    rows = lifting.rows.shifted(terms.at_mean(builder, ~terms.moving))
    uncertain = (rows.uncertain | curved)[:cost]
    violations, fine = _violations(builder, lifting, uncertain, goal, penalty)
    lower, upper = lifting.limits

    certain = np.flatnonzero(~uncertain)
    certain_rows = builder.rows(rows.level[certain], lower[certain], upper[certain])
    builder.rows(lifting.identities, 0, 0)

    def sides_of(chosen: Bools) -> tuple[Forms, Ints, Floats]:
        above, below = np.flatnonzero(chosen & np.isfinite(upper)), np.flatnonzero(chosen & np.isfinite(lower))
        sources, signs = np.append(above, below), np.repeat([1.0, -1.0], [len(above), len(below)])
        room = np.append(-upper[above], lower[below])
        return rows.take(sources, signs).shifted(-violations[sources] + room), sources, signs

    sides, sources, signs = sides_of(uncertain & ~curved[:cost])
    spent, hedged = rows.take(np.array([cost])), goal == "worst"
    reached = region.reach(builder, sides.then(spent) if hedged and not curved[cost] else sides)
    side_rows = builder.rows(reached[: len(sides)], upper=0)

    bent, bent_rows, bent_signs = sides_of(curved[:cost])
    tight = [
        bound_curved(builder, lifting, region, terms, row, bent.take(np.array([at])), sign)
        for at, (row, sign) in enumerate(zip(bent_rows.tolist(), bent_signs.tolist(), strict=True))
    ]
    at_mean = spent.level + terms.at_mean(builder, terms.moving & (np.arange(cost + 1) == cost))[cost:] + fine
    if hedged and curved[cost]:
        worst = builder.columns(1) * terms.size_of(cost) ** (1 if terms.norm[cost] else 2)
        tight.append(bound_curved(builder, lifting, region, terms, cost, spent.shifted(-worst), 1.0))
    else:
        worst = reached[len(sides) :]

    objective = worst + fine if hedged else fine
    if goal == "mean":
        objective = at_mean + _mean_of_squares(lifting)
    problem = replace(builder.problem(objective), interior=lifting.slopes >= tuning.INTERIOR_POINT_FROM_SLOPES)
    if {"integer", "semidefinite"} <= problem.features:
        integer = lifting.program.columns.name_of(np.argmax(problem.integer))
        raise InputError(
            f"{lifting.name_of(np.argmax(curved))} makes a semidefinite program, and no solver takes one with "
            f'integers such as {integer}. Use recourse = "static", or a hull.'
        )
    row_sources, row_signs = np.full(builder.height, -1), np.ones(builder.height)
    row_sources[certain_rows], row_sources[side_rows], row_signs[side_rows] = certain, sources, signs
    return RobustCounterpart(
        lifting, region, goal, problem, sides, side_rows, row_sources, row_signs, at_mean, violations, all(tight)
    )


def check_equalities(lifting: DecisionRules, region: Region) -> None:
    """Refuse an equality that the outcome moves whatever is decided."""
    left = lifting.unabsorbed
    refuse_unabsorbed(lifting, left.only(region.coordinates.solid[left.entries]))
    places = left.owners * (region.coordinates.groups.max(initial=0) + 1) + region.coordinates.groups[left.entries]
    left = left.only(~np.isin(places, places[left.slopes.varies]))
    for row in np.unique(left.owners):
        slopes = (
            left.take(np.array([row])).at_values(np.zeros(left.slopes.terms.shape[1]), len(region.low))[1].toarray()
        )
        with np.errstate(invalid="ignore"):
            spread = np.nansum(slopes * (region.worst(slopes) - region.worst(-slopes)))
        if spread > 1e-7 * np.abs(slopes).sum():
            refuse_unabsorbed(lifting, left.only(left.owners == row))


def _violations(
    builder: ProblemBuilder, lifting: DecisionRules, uncertain: Bools, goal: Goal, penalty: float | None
) -> tuple[Affine, Affine]:
    """By how much each row may be broken, and the price of that.

    A penalty is for the rows that the outcome moves even if no real decision adapts.
    """
    count, program = len(uncertain), lifting.program
    if goal == "violation":
        most = builder.columns(1, 0)
        return most.combined(uncertain[:, None].astype(float)), most
    moved = np.append(
        program.uncertain_rows | program.rows_holding(lifting.substituted), lifting.substituted[lifting.bounded]
    )
    soft = np.flatnonzero(uncertain & moved & (penalty is not None))
    amounts = builder.columns(len(soft), 0)
    return amounts.summed(soft, count), amounts.sum((penalty or 0.0) * lifting.row_units[soft] / program.units.money)


def _mean_of_squares(lifting: DecisionRules) -> Affine:
    """What uncertain costs on columns that adapt add to the mean cost."""
    squares, coordinates = lifting.squares.take(np.array([len(lifting.rows) - 1])), lifting.coordinates
    pairs = np.array(np.divmod(squares.entries, max(len(coordinates.unit), 1)))
    entries, places = np.unique(pairs, return_inverse=True)
    advice = "It is needed for the mean cost, as a variable with an uncertain cost adapts. Declare one."
    root = covariance_root(lifting.program.knowledge, entries, advice)
    first, second = (root[at] for at in places.reshape(pairs.shape))
    covariances = first.multiply(second).sum(axis=1) * coordinates.per_unit[pairs].prod(axis=0)
    return squares.slopes.sum(covariances)
