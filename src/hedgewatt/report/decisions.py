"""How the decisions of the plans differ. Entries are averaged and never summed, since they may be prices or stocks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from hedgewatt.arrays import Bools
from hedgewatt.errors import counted
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.labels import coords_of, entry_name, is_ordered, key
from hedgewatt.model.views import expectation
from hedgewatt.plans.plan import Plan
from hedgewatt.program.scaling import scaled
from hedgewatt.report.formatting import format_row, joined
from hedgewatt.report.style import axis_title, axis_values, escaped, new_figure, plan_lines
from hedgewatt.report.wording import with_unit

_MAX_CHARTS = 6
_MAX_BARS = 10
_MAX_TABLE_ROWS = 20
_ROUNDOFF = 1e-6


def first_stage_values(plan: Plan) -> dict[str, xr.DataArray]:
    """The variables of which every entry is a first-stage decision."""
    return {name: plan[name] for name in _variables(plan, plan._program.recourse | plan._program.auxiliary)}


def _expected_values(plan: Plan) -> dict[str, xr.DataArray]:
    """All the variables, as expectations over the plan's scenarios, if it keeps its recourse decisions."""
    if plan._decisions is None or plan._decisions.later is None:
        return {}
    return {name: expectation(plan, plan[name]) for name in _variables(plan, plan._program.auxiliary)}


def _variables(plan: Plan, hidden: Bools) -> list[str]:
    blocks = plan._program.columns.blocks if plan.has_decisions else ()
    return [block.name for block in blocks if block.active.any() and not hidden[block.span].any()]


def table_entries(name: str, values: xr.DataArray) -> dict[str, float]:
    """Summarise a variable for a table: a short list entry by entry, and anything larger by its mean."""
    if values.size > _MAX_BARS or values.ndim > 1:
        return {f"{name}, mean over {joined([str(dim) for dim in values.dims])}": float(values.mean())}
    entries = ((entry_name(name, coords_of(values), at), value) for at, value in np.ndenumerate(values.values))
    return {entry: float(value) for entry, value in entries if not np.isnan(value)}


def differences(comparison: Comparison) -> tuple[str, list[list[str]], dict[str, Any]]:
    """A note, a table and charts, of the variables in which the plans differ most."""
    note = "The first-stage decisions: what each plan commits to before anything uncertain is known."
    variables = _by_variable(comparison, first_stage_values)
    if not variables:
        note = "Every decision is recourse, taken as the outcome unfolds. These are means over each plan's scenarios."
        variables = _by_variable(comparison, _expected_values)
    rows: list[list[str]] = []
    for at, (variable, values) in enumerate(variables.items()):
        if len(rows) >= _MAX_TABLE_ROWS:
            note += f" The table leaves out {counted(len(variables) - at, 'variable')} in which the plans differ less."
            break
        own = [table_entries(variable, values[name]) if name in values else {} for name in comparison.plans]
        for label in dict.fromkeys(label for figures in own for label in figures):
            cells = format_row([figures.get(label) for figures in own])
            rows.append([with_unit(comparison, label, variable), *cells])
    disputed = [name for name, values in variables.items() if _disagreement(values) > _ROUNDOFF]
    drawn = [name for name in disputed if next(iter(variables[name].values())).size > 1]
    charts = dict(_chart(comparison, name, variables[name]) for name in drawn[:_MAX_CHARTS])
    return note, [["", *comparison.plans], *rows] if rows else [], charts


def _by_variable(
    comparison: Comparison, decided: Callable[[Plan], dict[str, xr.DataArray]]
) -> dict[str, dict[str, xr.DataArray]]:
    """The values by variable and then by plan. The variables in which the plans differ most come first."""
    variables: dict[str, dict[str, xr.DataArray]] = {}
    for name, plan in comparison.plans.items():
        for variable, values in decided(plan).items():
            variables.setdefault(variable, {})[name] = values.round(_decimals(plan, variable))
    return dict(sorted(variables.items(), key=lambda item: -_disagreement(item[1])))


def _decimals(plan: Plan, variable: str) -> int:
    """How many decimals are meaningful. The solver's rounding follows the unit that the variable was solved in."""
    unit = scaled(plan._program).units.columns[plan._program.columns[variable].span].min(initial=1)
    return round(-math.log10(_ROUNDOFF * unit))


def _disagreement(values: dict[str, xr.DataArray]) -> float:
    """How far the plans' values lie apart, relative to their size. 0 if their labels differ and cannot be matched."""
    first, *others = values.values()
    if not all(other.dims == first.dims and other.coords.equals(first.coords) for other in others):
        return 0.0
    table = np.nan_to_num([array.values for array in values.values()])
    return float(np.ptp(table, axis=0).sum() / (np.abs(table).max(axis=0).sum() or 1))


def _chart(comparison: Comparison, variable: str, values: dict[str, xr.DataArray]) -> tuple[str, Any]:
    """Draw a variable along the dimension in which the plans differ most. A dimension of names wins a near tie."""
    first = next(iter(values.values()))
    lines = plan_lines(comparison)

    def averaged(axis: int) -> dict[str, xr.DataArray]:
        return {name: array.mean(array.dims[:axis] + array.dims[axis + 1 :]) for name, array in values.items()}

    named = [not is_ordered(labels) for labels in coords_of(first)]
    axis = max(range(first.ndim), key=lambda at: _disagreement(averaged(at)) * (3 if named[at] else 1))
    labels = coords_of(first)[axis]
    table = np.array([array.values for array in averaged(axis).values()])
    others = " and ".join(str(dim) for at, dim in enumerate(first.dims) if at != axis)
    title = f"{variable} by {labels.name}" + (f", mean over {others}" if others else "")
    amount = with_unit(comparison, variable, variable)
    if not named[axis] and len(labels) > _MAX_BARS:
        chart = new_figure(axis_title(comparison, labels), amount)
        for name, row in zip(values, table, strict=True):
            chart.add_scatter(x=axis_values(labels), y=row, name=escaped(name), mode="lines", line=lines[name])
        return title, chart
    shown = np.sort(np.argsort(-np.ptp(np.nan_to_num(table), axis=0), kind="stable")[:_MAX_BARS])
    chart = new_figure(amount, "", height=max(110 + len(shown) * (8 + 7 * len(values)), 220))
    for name, row in zip(values, table, strict=True):
        ticks = [escaped(key(label)) for label in labels[shown]]
        chart.add_bar(y=ticks, x=row[shown], name=escaped(name), orientation="h", marker_color=lines[name]["color"])
    if len(shown) < len(labels):
        title += f": the {len(shown)} of {len(labels):,} that differ most"
    return title, chart.update_yaxes(autorange="reversed", type="category")
