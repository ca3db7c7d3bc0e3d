"""Chance-constrained programming: the least mean cost, with some rows holding only at a stated probability."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from hedgewatt.algorithms.extensive.diagnosis import without_plan
from hedgewatt.arrays import Bools
from hedgewatt.errors import InputError, counted, located
from hedgewatt.methods.base import Formulation, Method, Route
from hedgewatt.methods.chance.classify import Setting, by_scenarios, setting_of
from hedgewatt.methods.chance.counterpart import ChanceCounterpart, counterpart
from hedgewatt.methods.chance.groups import Algorithm, Bound, Group
from hedgewatt.methods.chance.levels import highest, optimum
from hedgewatt.methods.chance.recourse import Recast, recast
from hedgewatt.methods.chance.results import decided, diagnosis, with_probabilities
from hedgewatt.options import Count, NonNegative, Share, refuse_unknown
from hedgewatt.plans.plan import Plan
from hedgewatt.program.anticipation import ANTICIPATIVE, is_anticipative
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings

_OPTIMISTIC = ANTICIPATIVE + (
    "The objective and the level are bounds that no real policy need reach; the evaluation does not look ahead."
)
_SAMPLED = "The level is met on the {} drawn. On new outcomes the plan will usually fall short of it: evaluate it."


@dataclass(frozen=True)
class Chance(Method):
    """The named `constraints` hold with probability `level`: all together, or with `joint=False` each side alone.

    Other rows hold surely, and level 0 drops the named ones. With `level="highest"` the plan is the safest there is.
    `bound` picks an approximation where the law is not known in full, and `samples` replaces any law by draws.
    Each of `groups` is a table of these options for more rows, and takes from here those that it leaves out.
    """

    constraints: str | Sequence[str] | None = None
    level: Share | Literal["highest"] | None = None
    _: KW_ONLY
    joint: bool = True
    bound: Bound = "cone"
    size: NonNegative | None = None
    reward: NonNegative | None = None
    algorithm: Algorithm = "auto"
    samples: Count | None = None
    groups: Sequence[Mapping[str, Any]] | None = None

    kind = "chance"

    def __post_init__(self) -> None:
        super().__post_init__()
        groups = self._groups()
        if not groups:
            raise InputError('Name the rows that may fail, as in constraints = ["balance"].')
        counts = Counter(name for group in groups for name in group.constraints)
        if twice := [name for name, count in counts.items() if count > 1]:
            raise InputError(f'The constraint "{twice[0]}" is named twice. Keep one.')
        if self.level == "highest" and (self.groups or self.bound in ("knapsack", "inner-outer", "outer")):
            raise InputError('level = "highest" is for one group of rows, under a bound that guarantees its level.')

    def _groups(self) -> list[Group]:
        groups = [self._own_group()] if self.constraints else []
        shared = [field.name for field in dataclasses.fields(self) if field.name not in ("samples", "groups")]
        for number, table in enumerate(self.groups or (), 1):
            with located(f"group {number}"):
                refuse_unknown(table, shared)
                if table.get("level") == "highest":
                    raise InputError('level = "highest" is for one group of rows. Give a number.')
                options: dict[str, Any] = {name: getattr(self, name) for name in shared} | {"constraints": None}
                options |= {"size": None, "reward": None} if table.get("bound", self.bound) != self.bound else {}
                groups += Chance(**(options | dict(table)))._groups()
        return groups

    def _own_group(self) -> Group:
        knapsack = self.bound == "knapsack"
        if knapsack != (self.size is not None):
            raise InputError('size goes with bound = "knapsack": how many parameters of a row are at their worst.')
        if self.reward is not None and self.bound != "inner-outer":
            raise InputError('reward goes with bound = "inner-outer". Remove it, or set that bound.')
        if self.level is None and not knapsack:
            raise InputError('Give a level: a probability such as 0.95, or "highest".')
        names = (self.constraints,) if isinstance(self.constraints, str) else tuple(self.constraints or ())
        level = 1.0 if self.level is None or self.level == "highest" else float(self.level)
        return Group(names, level, self.joint, self.bound, self.algorithm, self.size or 0.0, self.reward or 0.0)

    def _prepare(self, program: Program, settings: Settings) -> Route:
        groups = self._groups()
        cast = recast(program, groups, by_scenarios(program, self.samples))
        setting = setting_of(cast.program, groups, self.samples, settings.seed)
        solve = partial(self._solve, program, cast, setting, settings)
        return Route(partial(self._describe, setting), solve, partial(self._formulate, setting))

    def _describe(self, setting: Setting) -> str:
        problem = counterpart(setting.at_most(0.99) if self.level == "highest" else setting, effort=0).problem
        sides = counted(sum(len(part.sides) for part in setting.parts), "random side")
        return f"{sides}; {counted(len(problem.cost), 'column')}, {counted(len(problem.row_lower), 'row')}"

    def _solve(self, program: Program, cast: Recast, setting: Setting, settings: Settings, limits: Limits) -> Plan:
        facts = {}
        if self.level == "highest":
            best = highest(setting, settings, limits, cheapen=True)
            written, found = best.written, best.found
            facts = {} if best.level is None else {"highest level": best.level}
        else:
            written = counterpart(setting)
            found = optimum(written, settings, limits)
        plan = replace(_described(program, cast, written, facts), status=found.status)
        if found.values is None:
            return without_plan(plan, found, lambda: diagnosis(replace(written, setting=setting), settings))
        with suppress(KeyboardInterrupt):  # the plan is worth more than its figures
            plan = with_probabilities(plan, written, found, limits)
        return decided(plan, cast, written, found)

    def _must_hold(self, program: Program) -> Bools:
        named = {name for group in self._groups() for name in group.constraints}
        sure = np.ones(program.rows.size, dtype=bool)
        for name in named & set(program.rows.names):
            sure[program.rows[name].span] = False
        return sure

    def _formulate(self, setting: Setting) -> Formulation:
        written = None if self.level == "highest" else counterpart(setting)
        if written is None or written.rectangles or len(written.problem.exclusive):
            raise InputError(
                "This plan is found by a search, and is no single linear problem that could be written. Give a number "
                "as the level, limits for the variables, and with a normal law joint = false or samples."
            )
        return written


def _described(program: Program, cast: Recast, written: ChanceCounterpart, facts: Mapping[str, float]) -> Plan:
    form, remarks = written.setting.form, written.remarks
    remarks.notes += cast.notes
    if cast.restricts:
        remarks.add("affine rules", "conservative")
    if form.outcomes.drawn:
        remarks.guarantees.add("sampled")
        remarks.notes.append(_SAMPLED.format(counted(len(form.outcomes), "outcome")))
    if form.program.recourse.any() and is_anticipative(form.program, form.outcomes):
        remarks.guarantees.add("optimistic")
        remarks.notes.append(_OPTIMISTIC)
    return Plan(
        status="optimal",
        guarantee=remarks.guarantee,
        algorithm=", ".join(dict.fromkeys(remarks.algorithms)) or "extensive",
        facts=facts,
        warnings=tuple(dict.fromkeys(remarks.notes)),
        _program=program,
        _tables=remarks.tables,
    )
