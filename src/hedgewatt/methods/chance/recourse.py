"""Rewriting a program for chance constraints: its recourse variables, and the bounds of variables that may fail.

Over scenarios a recourse variable gets a copy for each. Under a continuous distribution it is substituted where an
equality fixes it, and otherwise follows an affine decision rule, whose slopes are first-stage decisions.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hedgewatt.algorithms.counterpart.decision_rules import DecisionRules, decision_rules_of
from hedgewatt.errors import InputError, listing
from hedgewatt.methods.chance.distribution import DistributionSummary
from hedgewatt.methods.chance.groups import Group
from hedgewatt.program.program import Program
from hedgewatt.program.transforms import add_bounds_as_rows

_NOT_ADAPTING = (
    "No slope can keep {} within bounds under a distribution without limits, so one value is planned for all outcomes. "
    "To let it react, name it in constraints: its bounds then hold at the level. Or set samples."
)


def rewrite(
    program: Program, groups: Sequence[Group], by_scenarios: bool
) -> tuple[Program, DecisionRules | None, list[str]]:
    """Return the rewritten program, the decision rules that it was written by if any, and the warnings.

    Its first columns and rows are the model's own. Unless it is solved `by_scenarios`, it has no recourse.
    """
    program = _without_level_zero(_with_bounds_as_rows(program, groups), groups)
    if by_scenarios or not program.recourse.any():
        return program, None, []
    limited = np.isfinite(np.minimum(*DistributionSummary(program.knowledge).max_deviations))
    observes_no_limits = (program.information.sums(limited) == 0)[program.observes]
    held = program.recourse & observes_no_limits & (np.isfinite(program.lower) | np.isfinite(program.upper))
    rules = decision_rules_of(program, held=held)
    static = rules.as_program()
    bounded = program.columns.only(np.isin(np.arange(program.columns.size), rules.bounded))
    bounds = (replace(block, name=f"the bounds of {block.name}") for block in bounded)
    rows = program.rows.extended([*bounds, static.rows.blocks[-1]])  # the last are the identities
    constant = program.columns.names_with(held & ~rules.adapts & ~program.integer)
    warnings = [_NOT_ADAPTING.format(listing(constant))] if constant else []
    return replace(static, rows=rows), rules, warnings


def _with_bounds_as_rows(program: Program, groups: Sequence[Group]) -> Program:
    """Give each variable that is named among the constraints rows of that name, in place of its bounds."""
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


def _without_level_zero(program: Program, groups: Sequence[Group]) -> Program:
    """Remove the bounds of the rows whose group is at level 0."""
    dropped = np.zeros(program.rows.size, dtype=bool)
    for group in groups:
        dropped[group.rows(program)] = group.level == 0
    if not dropped.any():
        return program
    lower, upper = np.where(dropped, -np.inf, program.row_lower), np.where(dropped, np.inf, program.row_upper)
    return replace(program, row_lower=lower, row_upper=upper)
