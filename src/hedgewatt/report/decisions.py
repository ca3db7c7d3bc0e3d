"""How the plans differ in what they decide. Entries are averaged and never summed: they may be prices or stocks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from hedgewatt.arrays import Bools
from hedgewatt.errors import counted
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.labels import coords_of, entry_name, is_ordered, key
from hedgewatt.model.views import expected
from hedgewatt.plans.plan import Plan
from hedgewatt.program.scaling import scaled
from hedgewatt.report.style import across, axis_title, canvas, plan_lines, text
from hedgewatt.report.wording import figures_alike, joined, with_unit

_MOST_VARIABLES, _MOST_BARS, _MOST_ROWS = 6, 10, 20
_SAME = 1e-6


def today(plan: Plan) -> dict[str, xr.DataArray]:
    """The variables that are decided wholly now."""
    program = plan._program
    return {name: plan[name] for name in _variables(plan, program.recourse | program.auxiliary)}


def _later(plan: Plan) -> dict[str, xr.DataArray]:
    """All the variables, as means over the plan's scenarios, if it keeps them."""
    if plan._decisions is None or plan._decisions.later is None:
        return {}
    return {name: expected(plan, plan[name]) for name in _variables(plan, plan._program.auxiliary)}


def _variables(plan: Plan, hidden: Bools) -> list[str]:
    blocks = plan._program.columns.blocks if plan.has_decisions else ()
    return [block.name for block in blocks if block.active.any() and not hidden[block.span].any()]


def digest(name: str, values: xr.DataArray) -> dict[str, float]:
    """A short list entry by entry, and anything larger by its mean."""
    if values.size > _MOST_BARS or values.ndim > 1:
        return {f"{name}, mean over {joined([str(dim) for dim in values.dims])}": float(values.mean())}
    entries = ((entry_name(name, coords_of(values), at), value) for at, value in np.ndenumerate(values.values))
    return {entry: float(value) for entry, value in entries if not np.isnan(value)}


def differences(comparison: Comparison) -> tuple[str, list[list[str]], dict[str, Any]]:
    """A note, a table and charts, of the variables in which the plans differ most."""
    note, found = "What each plan decides today.", _by_variable(comparison, today)
    if not found:
        note = "Every decision waits for what happens. These are means over the outcomes that each plan was made for."
        found = _by_variable(comparison, _later)
    rows: list[list[str]] = []
    for at, (variable, values) in enumerate(found.items()):
        if len(rows) >= _MOST_ROWS:
            note += f" The table leaves out {counted(len(found) - at, 'variable')} in which the plans differ less."
            break
        own = [digest(variable, values[name]) if name in values else {} for name in comparison.plans]
        for label in dict.fromkeys(label for figures in own for label in figures):
            cells = figures_alike([figures.get(label) for figures in own])
            rows.append([with_unit(comparison, label, variable), *cells])
    drawn = [name for name, values in found.items() if _apart(values) > _SAME and next(iter(values.values())).size > 1]
    charts = dict(_drawn(comparison, name, found[name]) for name in drawn[:_MOST_VARIABLES])
    return note, [["", *comparison.plans], *rows] if rows else [], charts


def _by_variable(
    comparison: Comparison, decided: Callable[[Plan], dict[str, xr.DataArray]]
) -> dict[str, dict[str, xr.DataArray]]:
    """The variables in which the plans differ most come first."""
    found: dict[str, dict[str, xr.DataArray]] = {}
    for name, plan in comparison.plans.items():
        for variable, values in decided(plan).items():
            found.setdefault(variable, {})[name] = values.round(_decimals(plan, variable))
    return dict(sorted(found.items(), key=lambda item: -_apart(item[1])))


def _decimals(plan: Plan, variable: str) -> int:
    """Beyond these lies the solver's rounding, which follows the unit that the variable was solved in."""
    program = plan._program
    unit = scaled(program).units.columns[program.columns[variable].span].min(initial=1)
    return round(-math.log10(_SAME * unit))


def _apart(values: dict[str, xr.DataArray]) -> float:
    """0 where the plans' labels differ, since their entries cannot then be set side by side."""
    first, *others = values.values()
    if not all(other.dims == first.dims and other.coords.equals(first.coords) for other in others):
        return 0.0
    table = np.nan_to_num([array.values for array in values.values()])
    return float(np.ptp(table, axis=0).sum() / (np.abs(table).max(axis=0).sum() or 1))


def _drawn(comparison: Comparison, variable: str, values: dict[str, xr.DataArray]) -> tuple[str, Any]:
    """Along the dimension in which the plans' means differ most, a dimension of names winning a near tie."""
    first, lines = next(iter(values.values())), plan_lines(comparison)

    def averaged(axis: int) -> dict[str, xr.DataArray]:
        return {
            name: array.mean([dim for at, dim in enumerate(array.dims) if at != axis]) for name, array in values.items()
        }

    named = [not is_ordered(labels) for labels in coords_of(first)]
    axis = max(range(first.ndim), key=lambda at: _apart(averaged(at)) * (3 if named[at] else 1))
    labels, table = coords_of(first)[axis], np.array([array.values for array in averaged(axis).values()])
    others = " and ".join(str(dim) for at, dim in enumerate(first.dims) if at != axis)
    title = f"{variable} by {labels.name}" + (f", mean over {others}" if others else "")
    amount = with_unit(comparison, variable, variable)
    if not named[axis] and len(labels) > _MOST_BARS:
        chart = canvas(axis_title(comparison, labels), amount)
        for name, row in zip(values, table, strict=True):
            chart.add_scatter(x=across(labels), y=row, name=text(name), mode="lines", line=lines[name])
        return title, chart
    shown = np.sort(np.argsort(-np.ptp(np.nan_to_num(table), axis=0), kind="stable")[:_MOST_BARS])
    chart = canvas(amount, "", height=max(110 + len(shown) * (8 + 7 * len(values)), 220))
    for name, row in zip(values, table, strict=True):
        ticks = [text(key(label)) for label in labels[shown]]
        chart.add_bar(y=ticks, x=row[shown], name=text(name), orientation="h", marker_color=lines[name]["color"])
    title += f": the {len(shown)} of {len(labels):,} that differ most" if len(shown) < len(labels) else ""
    return title, chart.update_yaxes(autorange="reversed", type="category")
