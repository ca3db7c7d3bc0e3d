"""Choosing how later decisions may react, and refusing what cannot be guaranteed."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from hedgewatt.algorithms.ccg.vertices import (
    beyond_vertices,
    ccg_obstacle,
    listed_vertices,
    misses_mixtures,
    quick_to_search,
)
from hedgewatt.algorithms.counterpart.decision_rules import Rules, decision_rules_of
from hedgewatt.algorithms.counterpart.equalities import unfixed
from hedgewatt.algorithms.counterpart.form import RobustCounterpart, check_equalities, counterpart_of
from hedgewatt.algorithms.counterpart.region import Region, region_of
from hedgewatt.algorithms.counterpart.sets import Sets
from hedgewatt.arrays import Bools
from hedgewatt.errors import InputError, listing
from hedgewatt.plans.plan import Guarantee
from hedgewatt.program.anticipation import ANTICIPATIVE, is_anticipative
from hedgewatt.program.program import Program
from hedgewatt.uncertainty.joint import Outcomes

_BEARABLE = 1_000_000
"""Slopes times the scenarios of their hull. Beyond this, rules are solved for only if they are asked for."""

_OPTIMISTIC = ANTICIPATIVE + (
    'The objective is a bound that no real policy need reach; recourse = "affine" gives a policy.'
)
_TREE = 'The plan has decisions for the tree of scenarios, and none for their mixtures; recourse = "affine" has.'
_TOO_MANY = (
    "Affine rules over so large a hull take long, so the later decisions are fixed today. Ask for recourse = "
    '"affine" all the same, or use a box.'
)


@dataclass(frozen=True, eq=False)
class Exact:
    """Exact recourse at `scenarios`, or else over the whole region."""

    region: Region
    scenarios: Outcomes | None
    guarantee: Guarantee = "exact"
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Ruled:
    counterpart: RobustCounterpart
    notes: tuple[str, ...] = ()


Way: TypeAlias = Exact | Ruled


def way_for(program: Program, sets: Sets, recourse: Rules | Literal["exact"] | None, penalty: float | None) -> Way:
    region = region_of(program.knowledge, sets)
    if recourse == "static" or not (program.recourse.any() and region.coordinates.varies.any()):
        return rules_over(program, region, "static", penalty)
    if recourse == "affine":
        return rules_over(program, region, "affine", penalty)
    exact = _exact(program, sets, region)
    if recourse == "exact":
        if isinstance(exact, str):
            raise InputError(f"Exact recourse cannot be used: {exact}. Leave recourse out, or use a hull.")
        return exact
    if isinstance(exact, str) or exact.guarantee != "exact" or penalty is not None:
        return _best_rules(program, region, penalty)
    return exact if exact.scenarios is not None or quick_to_search(region) else _best_rules(program, region, penalty)


def rules_over(
    program: Program, region: Region, rules: Rules, penalty: float | None, held: Bools | None = None
) -> Ruled:
    lifting = decision_rules_of(program, rules, region.coordinates, held, "none" if penalty is None else "unabsorbed")
    if penalty is None:
        check_equalities(lifting, region)
    counterpart = counterpart_of(lifting, region, "worst", penalty)
    kept = {"are integers": program.recourse & program.integer & (rules == "affine")}
    if held is not None:
        kept["have uncertain coefficients or convex terms"] = held
    notes = [
        f"No affine rule is open to variables that {why}, so these are fixed today: {listing(names)}."
        for why, columns in kept.items()
        if (names := program.columns.names_with(columns))
    ]
    if not counterpart.tight:
        notes.append("Rows that are not affine in the outcome are held with more margin than the set may need.")
    return Ruled(counterpart, tuple(notes))


def _exact(program: Program, sets: Sets, region: Region) -> Exact | str:
    """Or what stands in its way."""
    if (scenarios := listed_vertices(program, sets, region)) is None:
        return ccg_obstacle(program, region) or Exact(region, None)
    if is_anticipative(program, scenarios):
        return Exact(region, scenarios, "optimistic", (_OPTIMISTIC,))
    if reason := beyond_vertices(program, region):
        note = f"{reason}. The plan is for the scenarios alone, and a mixture of them may be worse."
        return Exact(region, scenarios, "optimistic", (note,))
    return Exact(region, scenarios, "exact", (_TREE,) * misses_mixtures(program, region))


def _best_rules(program: Program, region: Region, penalty: float | None) -> Ruled:
    points_by_entry = np.zeros(program.parameters.size, dtype=np.int64)
    for entries, points in region.coordinates.hulls:
        points_by_entry[entries] += len(points)
    if program.information.sums(points_by_entry)[program.observes].sum() > _BEARABLE:
        static = rules_over(program, region, "static", penalty)
        return replace(static, notes=(*static.notes, _TOO_MANY))
    try:
        return rules_over(program, region, "affine", penalty)
    except InputError:
        if not (held := unfixed(program, region.coordinates.varies) & program.recourse).any():
            raise
    return rules_over(program, region, "affine", penalty, held)
