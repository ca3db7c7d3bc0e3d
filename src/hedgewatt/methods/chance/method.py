"""Chance-constrained programming: the least expected cost, with some constraints holding at a stated probability."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from hedgewatt.algorithms.extensive.diagnosis import without_plan
from hedgewatt.arrays import Bools
from hedgewatt.errors import InputError, counted, located
from hedgewatt.methods.base import Formulation, Method, Route
from hedgewatt.methods.chance.classify import ChanceProgram, classify
from hedgewatt.methods.chance.counterpart import counterpart_of
from hedgewatt.methods.chance.groups import Algorithm, Bound, Group
from hedgewatt.methods.chance.levels import maximise_level, solve_at_levels
from hedgewatt.methods.chance.results import diagnose_levels, empty_plan, with_decisions, with_probabilities
from hedgewatt.options import Count, NonNegative, Share, refuse_unknown
from hedgewatt.plans.plan import Plan
from hedgewatt.program.program import Program
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.settings import Settings


@dataclass(frozen=True)
class Chance(Method):
    """Chance-constrained programming: the least expected cost at which some constraints hold with a given probability.

    The constraints that are not named must hold in every outcome. The reformulation depends on whether the parameters
    are normal, given as scenarios, or known by their bounds and means alone. `plan.guarantee` says whether it is exact.

    Args:
        constraints: The names of the constraints that may fail. Naming a recourse variable lets its bounds fail.
        level: The probability with which they must hold, from 0 to 1. Level 0 drops them. "highest" finds the highest
            level that can be met, and the cheapest plan there.
        joint: Whether the constraints hold all together. With False, each side of each holds at `level` on its own.
        bound: The approximation for `hw.Bounded` parameters: "cone" or "linear", or for binary decisions "inner",
            "outer", "inner-outer" or "knapsack". Over scenarios, "cvar" is conservative and needs no integers. The
            default leaves normal parameters and scenarios without such an approximation.
        size: With `bound="knapsack"`, how many parameters of a constraint are at their worst. It needs no `level`.
        reward: With `bound="inner-outer"`, what each side that meets the inner bracket is worth, in the objective's
            unit. By default nothing.
        algorithm: Over scenarios, "big-m", which "auto" takes, or "p-efficient". The optimum is the same.
        samples: Plan on this many draws, whatever the distributions (sample average approximation). By default the
            distributions are used as they are declared.
        groups: More groups of constraints, each a table of these options but `samples` and `groups`. A group takes
            from here the options that it leaves out.

    Example:
        Demand is normal, so 95% needs the mean and 1.645 standard deviations.

        >>> m = hw.Model()
        >>> demand = m.add_uncertain(hw.Normal(mean=100, std=10), name="demand")
        >>> capacity = m.add_variables(lower=0, name="capacity")
        >>> cover = m.add_constraints(capacity - demand >= 0, name="cover")
        >>> m.add_objective(2 * capacity)
        >>> plan = hw.solve(m, hw.Chance("cover", 0.95))
        >>> round(plan["capacity"].item(), 2), round(plan.facts["probability"], 2)
        (116.45, 0.95)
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
        counts = Counter(name for group in self._groups() for name in group.constraints)
        if not counts:
            raise InputError('Name the constraints that may fail, as in constraints = ["balance"].')
        if twice := [name for name, count in counts.items() if count > 1]:
            raise InputError(f'The constraint "{twice[0]}" is named twice. Keep one.')
        if self.level == "highest" and (self.groups or self.bound in ("knapsack", "inner-outer", "outer")):
            raise InputError('level = "highest" is for one group, under a bound that guarantees its level.')

    def _groups(self) -> list[Group]:
        groups = [self._own_group()] if self.constraints else []
        shared = [field.name for field in fields(self) if field.name not in ("samples", "groups")]
        for number, table in enumerate(self.groups or (), 1):
            with located(f"group {number}"):
                refuse_unknown(table, shared)
                if table.get("level") == "highest":
                    raise InputError('level = "highest" is for one group of constraints. Give a number.')
                inherited: dict[str, Any] = {name: getattr(self, name) for name in shared} | {"constraints": None}
                if table.get("bound", self.bound) != self.bound:
                    inherited |= {"size": None, "reward": None}
                groups += Chance(**(inherited | dict(table)))._groups()
        return groups

    def _own_group(self) -> Group:
        knapsack = self.bound == "knapsack"
        if knapsack != (self.size is not None):
            raise InputError('size goes with bound = "knapsack": how many parameters of a side are at their worst.')
        if self.reward is not None and self.bound != "inner-outer":
            raise InputError('reward goes with bound = "inner-outer". Remove it, or set that bound.')
        if self.level is None and not knapsack:
            raise InputError('Give a level: a probability such as 0.95, or "highest".')
        names = (self.constraints,) if isinstance(self.constraints, str) else tuple(self.constraints or ())
        level = 1.0 if self.level is None or self.level == "highest" else float(self.level)
        return Group(names, level, self.joint, self.bound, self.algorithm, self.size or 0.0, self.reward or 0.0)

    def _prepare(self, program: Program, settings: Settings) -> Route:
        chance = classify(program, self._groups(), self.samples, settings.seed)
        solve = partial(self._solve, program, chance, settings)
        return Route(partial(self._describe, chance), solve, partial(self._formulate, chance))

    def _describe(self, chance: ChanceProgram) -> str:
        problem = counterpart_of(chance.capped_at(0.99) if self.level == "highest" else chance, effort=0).problem
        sides = counted(sum(len(constraint.sides) for constraint in chance.constraints), "random side")
        return f"{sides}; {counted(len(problem.cost), 'variable')}, {counted(len(problem.row_lower), 'constraint')}"

    def _solve(self, program: Program, chance: ChanceProgram, settings: Settings, limits: Limits) -> Plan:
        solve = maximise_level if self.level == "highest" else solve_at_levels
        result = solve(chance, settings, limits)
        plan = empty_plan(program, result)
        if result.solution.values is None:
            as_asked = replace(result.counterpart, chance=chance)
            return without_plan(plan, result.solution, lambda: diagnose_levels(as_asked, settings))
        with suppress(KeyboardInterrupt):  # the plan is worth more than its figures
            plan = with_probabilities(plan, result, limits)
        return with_decisions(plan, result)

    def _must_hold(self, program: Program) -> Bools:
        named = {name for group in self._groups() for name in group.constraints}
        return np.array([name not in named for name in program.rows.names], dtype=bool)[program.rows.owners]

    def _formulate(self, chance: ChanceProgram) -> Formulation:
        counterpart = None if self.level == "highest" else counterpart_of(chance)
        if counterpart is None or counterpart.rectangles or len(counterpart.problem.exclusive):
            raise InputError(
                "This plan is found by a search, and is no single linear problem that could be written. Give a number "
                "as the level, limits for the variables, and with a normal distribution joint = false or samples."
            )
        return counterpart
