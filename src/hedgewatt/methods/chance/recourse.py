"""Variables that observe, and variables whose bounds may fail.

Over scenarios a variable that observes gets a copy for each. Under a continuous law it is substituted where an equality
fixes it, and otherwise follows an affine rule, whose slopes are decided today.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hedgewatt.algorithms.counterpart.decision_rules import DecisionRules, decision_rules_of
from hedgewatt.errors import InputError, listing
from hedgewatt.methods.chance.groups import Group
from hedgewatt.methods.chance.marginals import Laws
from hedgewatt.program.program import Program
from hedgewatt.program.transforms import add_bounds_as_rows

_HELD = (
    "No slope can keep {} within bounds under a law without limits, so one value is planned for all outcomes. "
    "To let it react, name it in constraints: its bounds then hold at the level. Or set samples."
)


@dataclass(frozen=True, eq=False)
class Recast:
    """The first columns and rows of `program` are the model's own."""

    program: Program
    lifting: DecisionRules | None = None
    notes: tuple[str, ...] = ()

    @property
    def restricts(self) -> bool:
        """Whether some decisions could react in more ways than the plan lets them."""
        return self.lifting is not None and bool((self.lifting.program.recourse & ~self.lifting.substituted).any())


def recast(program: Program, groups: Sequence[Group], by_scenarios: bool) -> Recast:
    program = _without(_with_bounds_as_rows(program, groups), groups)
    if by_scenarios or not program.recourse.any():
        return Recast(program)
    limited = np.isfinite(np.minimum(*Laws(program.knowledge).reach))
    unlimited = (program.information.sums(limited) == 0)[program.observes]
    held = program.recourse & unlimited & (np.isfinite(program.lower) | np.isfinite(program.upper))
    lifting = decision_rules_of(program, held=held)
    static, stuck = lifting.static(), program.columns.names_with(held & ~lifting.adapts & ~program.integer)
    bounded = program.columns.only(np.isin(np.arange(program.columns.size), lifting.bounded))
    bounds = (replace(block, name=f"the bounds of {block.name}") for block in bounded)
    rows = program.rows.extended([*bounds, static.rows.blocks[-1]])  # the last are the identities
    notes = (_HELD.format(listing(stuck)),) if stuck else ()
    return Recast(replace(static, rows=rows), lifting, notes)


def _with_bounds_as_rows(program: Program, groups: Sequence[Group]) -> Program:
    """A variable that is named among the constraints gets rows of that name, in place of its bounds."""
    chosen = np.zeros(program.columns.size, dtype=bool)
    for name in (name for group in groups for name in group.constraints):
        if name in program.columns.names and name not in program.rows.names:
            span = program.columns[name].span
            chosen[span] = program.recourse[span] & (np.isfinite(program.lower) | np.isfinite(program.upper))[span]
            if not chosen[span].any() or program.integer[span].any():
                raise InputError(
                    f'"{name}" is a variable. It can be named in constraints only if it is continuous, observes '
                    "something and has bounds. Name the constraints that may fail."
                )
    if not chosen.any():
        return program
    lower, upper = np.where(chosen, -np.inf, program.lower), np.where(chosen, np.inf, program.upper)
    return replace(add_bounds_as_rows(program, chosen), lower=lower, upper=upper)


def _without(program: Program, groups: Sequence[Group]) -> Program:
    """The rows of groups at level 0 lose their limits."""
    dropped = np.zeros(program.rows.size, dtype=bool)
    for group in groups:
        dropped[group.rows(program)] = group.level == 0
    if not dropped.any():
        return program
    lower, upper = np.where(dropped, -np.inf, program.row_lower), np.where(dropped, np.inf, program.row_upper)
    return replace(program, row_lower=lower, row_upper=upper)
