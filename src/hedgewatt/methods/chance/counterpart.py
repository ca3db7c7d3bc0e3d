"""The problem that stands for a program's chance constraints, and what its optimum is worth."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hedgewatt.errors import InputError, listing
from hedgewatt.methods.chance import binary, bounded, normal, scenarios
from hedgewatt.methods.chance.big_m import EFFORT
from hedgewatt.methods.chance.classify import Part, Setting
from hedgewatt.methods.chance.joint_normal.rectangles import HIGHEST_LEVEL, MOST_SIDES, Rectangle, hold_jointly
from hedgewatt.methods.chance.marginals import Family
from hedgewatt.methods.chance.origins import Origin, TracedDraft
from hedgewatt.plans.plan import Guarantee
from hedgewatt.plans.sheets import Sheet
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.problem import Problem

_BOUNDS: dict[Family, tuple[str, ...]] = {
    "normal": ("cone",),
    "scenarios": ("cone", "cvar"),
    "bounded": ("cone", "linear", "inner", "outer", "inner-outer", "knapsack"),
}
_INDEPENDENT = "The level is guaranteed only if the entries of {} are independent of each other."
_OUTER = "The outer bracket only bounds the objective: its plan need not reach the level."
_HEURISTIC = "The {} model guarantees no level. Evaluate the plan to see how often it holds."


@dataclass
class Remarks:
    """Gathered while the problem is written."""

    algorithms: list[str] = field(default_factory=list)
    guarantees: set[Guarantee] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    tables: dict[str, Sheet] = field(default_factory=dict)

    def add(self, algorithm: str, guarantee: Guarantee, note: str | None = None) -> None:
        self.algorithms.append(algorithm)
        self.guarantees.add(guarantee)
        self.notes += [note] if note else []

    @property
    def guarantee(self) -> Guarantee:
        """Errors in both directions leave no bound on either side."""
        errs = self.guarantees - {"exact"}
        if "heuristic" in errs or errs >= {"optimistic", "conservative"}:
            return "heuristic"
        ranked: tuple[Guarantee, ...] = ("optimistic", "sampled", "conservative")
        return next((guarantee for guarantee in ranked if guarantee in errs), "exact")


@dataclass(frozen=True, eq=False)
class ChanceCounterpart:
    """The problem's first columns are those of the extensive form. It lacks only the `rectangles`."""

    setting: Setting
    problem: Problem
    origin: Origin
    rectangles: list[Rectangle]
    remarks: Remarks

    def names(self) -> tuple[list[str], list[str]]:
        columns, rows = self.setting.form.names()
        added = [f"chance{at}" for at in range(len(self.problem.cost) - len(columns))]
        return columns + added, [rows[copy] if copy >= 0 else "chance" for copy in self.origin.copies.tolist()]


def counterpart(setting: Setting, effort: float = EFFORT) -> ChanceCounterpart:
    """`effort` limits the work spent on tightening big Ms."""
    builder, remarks, rectangles = TracedDraft(setting.form.problem, setting.kept), Remarks(), []
    bounded.hold_surely(builder, setting.guarded, setting.laws)
    spare: Affine | None = None
    for part in setting.parts:
        if part.family is None or not len(part.sides) or part.group.level == 0:
            continue
        _check_options(part, part.family)
        if part.family == "scenarios":
            _over_scenarios(builder, setting, part, remarks, effort)
        elif part.family == "bounded":
            _within_bounds(builder, setting, part, remarks)
        elif is_rectangle(setting, part) and part.group.level <= HIGHEST_LEVEL:
            spare = spare or builder.columns(1, 0, 0)
            rectangle = hold_jointly(builder, part.sides, setting.laws, part.group.level, spare)
            rectangles += [rectangle] if rectangle else []
            remarks.add("supporting hyperplanes", "exact")
        else:
            _side_by_side(builder, setting, part, remarks)
        if part.family == "normal":
            remarks.notes += _ignored(setting, part)
    return ChanceCounterpart(setting, builder.problem(), builder.origin, rectangles, remarks)


def is_rectangle(setting: Setting, part: Part) -> bool:
    if part.family != "normal" or not part.group.joint or not 1 < len(part.sides) <= MOST_SIDES:
        return False
    return not part.sides.moving(normal.noisy_terms(part.sides, setting.laws)).any()


def _check_options(part: Part, family: Family) -> None:
    group = part.group
    if group.bound not in _BOUNDS[family]:
        needs = "scenarios: set samples" if group.bound == "cvar" else "parameters that are hw.Bounded, without samples"
        raise InputError(f'{group.name}: bound = "{group.bound}" is for {needs}. Or else remove it.')
    if group.algorithm != "auto" and (family != "scenarios" or group.bound == "cvar"):
        raise InputError(
            f'{group.name}: algorithm = "{group.algorithm}" is for the exact problem over scenarios. Remove it.'
        )


def _risk_of_each(part: Part) -> float:
    """Joint sides share the risk equally, which is safe by Boole's inequality."""
    return (1 - part.group.level) / (len(part.sides) if part.group.joint else 1)


def _side_by_side(builder: TracedDraft, setting: Setting, part: Part, remarks: Remarks) -> None:
    group, sides = part.group, part.sides
    if group.level == 1:
        raise InputError(
            f'Under a normal law {group.name} cannot be planned for at level 1. Lower it, or ask for "highest".'
        )
    normal.hold_each(builder, sides, setting.laws, _risk_of_each(part))
    moving = sides.moving(normal.noisy_terms(sides, setting.laws)).any()
    if not group.joint or len(sides) == 1:
        remarks.add("cones" if moving else "quantiles", "exact")
        return
    note = (
        f"A joint probability is steered by only up to {MOST_SIDES:,} sides and level {HIGHEST_LEVEL}, "
        f"so the risk of {group.name} was split equally among its sides."
    )
    remarks.add("split risk", "conservative", None if moving else note)


def _ignored(setting: Setting, part: Part) -> list[str]:
    knowledge, entries = setting.laws.knowledge, normal.noisy_terms(part.sides, setting.laws).entries
    cut = np.isfinite(knowledge.gather("lower")) | np.isfinite(knowledge.gather("upper")) | knowledge.support.touched
    return [
        f"The probabilities take {name} as normal, and ignore that it is clipped or cut to a support. "
        "The evaluation does not ignore it."
        for name in setting.laws.names_of(entries[cut[entries]])
    ]


def _within_bounds(builder: TracedDraft, setting: Setting, part: Part, remarks: Remarks) -> None:
    group, sides, laws, risk = part.group, part.sides, setting.laws, _risk_of_each(part)
    if group.bound == "knapsack":
        bounded.check_ranges(sides, laws)
        binary.hold_knapsack(builder, sides, laws, group.size)
        whole = group.size >= np.bincount(bounded.varying_terms(sides, laws).sides, minlength=1).max()
        note = None if whole else _HEURISTIC.format("robust knapsack")
        remarks.add("robust knapsack", "conservative" if whole else "heuristic", note)
        return
    if group.level == 1:
        bounded.hold_surely(builder, sides, laws)
        remarks.add("worst case", "conservative")
        return
    bounded.check_ranges(sides, laws)
    bounded.check_independence(sides, laws)
    if group.bound == "outer":
        binary.hold_outer(builder, sides, laws, group.level)
        remarks.add("outer bracket", "optimistic", _OUTER)
    elif group.bound == "inner-outer":
        binary.hold_mixed(builder, sides, laws, group.level, group.reward)
        remarks.add("inner-outer", "heuristic", _HEURISTIC.format("inner-outer"))
    else:
        hold = {"cone": bounded.hold_by_cones, "linear": bounded.hold_linearly, "inner": binary.hold_inner}
        hold[group.bound](builder, sides, laws, risk)
        terms = bounded.varying_terms(sides, laws)
        shared = np.bincount(terms.sides, minlength=len(sides))[terms.sides] > 1
        names = laws.names_of(terms.entries[shared])
        remarks.add(f"{group.bound} bound", "conservative", _INDEPENDENT.format(listing(names)) if names else None)


def _over_scenarios(builder: TracedDraft, setting: Setting, part: Part, remarks: Remarks, effort: float) -> None:
    group, sides, risk = part.group, part.sides, 1 - part.group.level
    if group.bound == "cvar":
        scenarios.hold_by_cvar(builder, sides, risk, group.joint)
        remarks.add("cvar", "conservative")
        return
    plain = scenarios.same_left_side(sides)
    if group.algorithm == "p-efficient":
        if not plain.all():
            raise InputError(
                f"p-efficient points are for random right-hand sides, but {sides.name_of(np.argmin(plain))} has a "
                'random coefficient or a variable that observes. Use algorithm = "big-m".'
            )
        if group.joint:
            points = scenarios.hold_at_efficient_points(builder, sides, risk)
            coords = pd.RangeIndex(1, len(points) + 1, name="point"), pd.Index(sides.names(), name="row")
            remarks.tables[f"p-efficient points of {group.name}"] = Sheet(coords, points)
            remarks.add("p-efficient", "exact")
            return
    sure = setting.form.problem.with_only(setting.kept)
    scenarios.hold_exactly(builder, sides, risk, group.joint, sure, effort)
    remarks.add("quantiles" if plain.all() and (not group.joint or len(sides) == 1) else "big-m", "exact")
