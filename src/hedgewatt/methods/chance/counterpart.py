"""The deterministic counterpart of a chance-constrained program: which reformulation each constraint gets."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hedgewatt.errors import InputError, listing
from hedgewatt.methods.chance import binary, bounded, normal, scenarios
from hedgewatt.methods.chance.big_m import TIGHTENING_EFFORT
from hedgewatt.methods.chance.classify import ChanceConstraint, ChanceProgram
from hedgewatt.methods.chance.joint_normal.rectangles import HIGHEST_LEVEL, MOST_SIDES, Rectangle, add_rectangle
from hedgewatt.methods.chance.sides import ChanceBuilder, Origin
from hedgewatt.plans.plan import Guarantee
from hedgewatt.plans.sheets import Sheet
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.problem import Problem

_BOUNDS_BY_FAMILY = {
    "normal": ("cone",),
    "scenarios": ("cone", "cvar"),
    "bounded": ("cone", "linear", "inner", "outer", "inner-outer", "knapsack"),
}
_INDEPENDENT = "The level is guaranteed only if the entries of {} are independent of each other."
_OUTER = "The outer bracket only bounds the objective: its plan need not reach the level."
_HEURISTIC = "The {} model guarantees no level. Evaluate the plan to see how often it holds."


@dataclass
class ReformulationLog:
    """What the plan must say about the reformulations that were used."""

    algorithms: list[str] = field(default_factory=list)
    guarantees: set[Guarantee] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)
    tables: dict[str, Sheet] = field(default_factory=dict)

    def add(self, algorithm: str | None, guarantee: Guarantee, warning: str | None = None) -> None:
        self.algorithms += [algorithm] if algorithm else []
        self.guarantees.add(guarantee)
        self.warnings += [warning] if warning else []

    @property
    def guarantee(self) -> Guarantee:
        """The guarantee of all the reformulations together. Errors in both directions leave no bound at all."""
        if self.guarantees >= {"optimistic", "conservative"}:
            return "heuristic"
        weakest_first: tuple[Guarantee, ...] = ("heuristic", "optimistic", "sampled", "conservative")
        return next((guarantee for guarantee in weakest_first if guarantee in self.guarantees), "exact")


@dataclass(frozen=True, eq=False)
class ChanceCounterpart:
    """A deterministic problem that stands for `chance`. Its first columns are those of the extensive form.

    It is complete but for the `rectangles`: joint normal constraints, which supporting hyperplanes enforce.
    """

    chance: ChanceProgram
    problem: Problem
    origin: Origin
    rectangles: list[Rectangle]
    log: ReformulationLog

    def names(self) -> tuple[list[str], list[str]]:
        columns, rows = self.chance.form.names()
        added = [f"chance{at}" for at in range(len(self.problem.cost) - len(columns))]
        return columns + added, [rows[copy] if copy >= 0 else "chance" for copy in self.origin.copies.tolist()]


def counterpart_of(chance: ChanceProgram, effort: float = TIGHTENING_EFFORT) -> ChanceCounterpart:
    """Write the counterpart. `effort` limits the work spent on tightening big Ms."""
    builder = ChanceBuilder(chance.form, chance.kept, effort)
    log = ReformulationLog()
    rectangles = []
    slack: Affine | None = None  # one column, which all the rectangles share
    bounded.add_worst_case(builder, chance.robust, chance.rules.program.rows.size if chance.rules else np.inf)
    for constraint in chance.constraints:
        if constraint.group.level == 0:
            continue
        _check_options(constraint)
        if constraint.family == "scenarios":
            _add_over_scenarios(builder, constraint, log)
        elif constraint.family == "bounded":
            _add_bounded(builder, constraint, log)
        elif is_rectangle(constraint) and constraint.group.level <= HIGHEST_LEVEL:
            slack = slack or builder.columns(1, 0, 0)
            if rectangle := add_rectangle(builder, constraint.sides, constraint.group.level, slack):
                rectangles.append(rectangle)
            log.add("supporting hyperplanes", "exact")
        else:
            _add_individual_normal(builder, constraint, log)
        if constraint.family == "normal":
            log.warnings += normal.truncation_warnings(constraint.sides)
    return ChanceCounterpart(chance, builder.problem(), builder.origin, rectangles, log)


def is_rectangle(constraint: ChanceConstraint) -> bool:
    """Tell whether this is a joint constraint with normal right-hand sides, and small enough to integrate."""
    if constraint.family != "normal" or not constraint.is_joint:
        return False
    return len(constraint.sides) <= MOST_SIDES and not constraint.has_normal_coefficients


def _check_options(constraint: ChanceConstraint) -> None:
    group = constraint.group
    if group.bound not in _BOUNDS_BY_FAMILY[constraint.family]:
        needs = "scenarios: set samples" if group.bound == "cvar" else "parameters that are hw.Bounded, without samples"
        raise InputError(f'{group.name}: bound = "{group.bound}" is for {needs}. Or else remove it.')
    if group.algorithm != "auto" and (constraint.family != "scenarios" or group.bound == "cvar"):
        option = f'algorithm = "{group.algorithm}"'
        raise InputError(f"{group.name}: {option} is for the exact problem over scenarios. Remove it.")


def _risk_per_side(constraint: ChanceConstraint) -> float:
    """Split the risk of a joint constraint equally among its sides, which is safe by Boole's inequality."""
    return (1 - constraint.group.level) / (len(constraint.sides) if constraint.is_joint else 1)


def _add_individual_normal(builder: ChanceBuilder, constraint: ChanceConstraint, log: ReformulationLog) -> None:
    name = constraint.group.name
    if constraint.group.level == 1:
        raise InputError(
            f'Under a normal distribution {name} cannot be planned for at level 1. Lower it, or ask for "highest".'
        )
    normal.add_individual(builder, constraint.sides, _risk_per_side(constraint))
    if not constraint.is_joint:
        log.add("cones" if constraint.has_normal_coefficients else "quantiles", "exact")
        return
    warning = (
        f"A joint probability is optimised only up to {MOST_SIDES:,} sides and level {HIGHEST_LEVEL}, "
        f"so the risk of {name} was split equally among its sides."
    )
    log.add("split risk", "conservative", None if constraint.has_normal_coefficients else warning)


def _add_bounded(builder: ChanceBuilder, constraint: ChanceConstraint, log: ReformulationLog) -> None:
    group, sides = constraint.group, constraint.sides
    if group.level == 1 and group.bound != "knapsack":
        bounded.add_worst_case(builder, sides)
        log.add("worst case", "conservative")
        return
    bounded.check_ranges(sides)
    terms = sides.ranged_terms
    terms_per_side = np.bincount(terms.sides, minlength=len(sides))
    if group.bound == "knapsack":
        binary.add_robust_knapsack(builder, sides, group.size)
        if group.size >= terms_per_side.max():
            log.add("robust knapsack", "conservative")
        else:
            log.add("robust knapsack", "heuristic", _HEURISTIC.format("robust knapsack"))
        return
    bounded.check_independence(sides)
    if group.bound == "outer":
        binary.add_outer(builder, sides, group.level)
        log.add("outer bracket", "optimistic", _OUTER)
    elif group.bound == "inner-outer":
        binary.add_inner_outer(builder, sides, group.level, group.reward)
        log.add("inner-outer", "heuristic", _HEURISTIC.format("inner-outer"))
    else:
        add = {"cone": bounded.add_cone_bound, "linear": bounded.add_linear_bound, "inner": binary.add_inner}
        add[group.bound](builder, sides, _risk_per_side(constraint))
        names = sides.distribution.names_of(terms.entries[terms_per_side[terms.sides] > 1])
        log.add(f"{group.bound} bound", "conservative", _INDEPENDENT.format(listing(names)) if names else None)


def _add_over_scenarios(builder: ChanceBuilder, constraint: ChanceConstraint, log: ReformulationLog) -> None:
    group, sides = constraint.group, constraint.sides
    risk = 1 - group.level
    if group.bound == "cvar":
        scenarios.add_cvar(builder, sides, risk, group.joint)
        log.add("cvar", "conservative")
        return
    rhs_only = scenarios.random_rhs_only(sides)
    if group.algorithm == "p-efficient" and not rhs_only.all():
        raise InputError(
            f"p-efficient points are for random right-hand sides, but {sides.name_of(np.argmin(rhs_only))} has a "
            'random coefficient or a recourse variable. Use algorithm = "big-m".'
        )
    if group.algorithm == "p-efficient" and group.joint:
        points = scenarios.add_p_efficient(builder, sides, risk)
        coords = pd.RangeIndex(1, len(points) + 1, name="point"), pd.Index(sides.names(), name="row")
        log.tables[f"p-efficient points of {group.name}"] = Sheet(coords, points)
        log.add("p-efficient", "exact")
    else:
        scenarios.add_exact(builder, sides, risk, group.joint)
        log.add("quantiles" if rhs_only.all() and not constraint.is_joint else "big-m", "exact")
