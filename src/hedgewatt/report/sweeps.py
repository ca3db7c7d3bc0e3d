"""Charts of one thing varied: the outcomes, an option of a plan, or the time given to a search."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hedgewatt.evaluation.comparison import Comparison, SweepResult
from hedgewatt.evaluation.frontier import MODEL_PREFIX, Frontier
from hedgewatt.plans.plan import Plan
from hedgewatt.report.risk import error_bars
from hedgewatt.report.style import escaped, new_figure, plan_colours, plan_lines
from hedgewatt.report.wording import measure, with_unit

_DASHES = ("solid", "dash", "dot", "dashdot")
_COST_STATISTICS = ("mean", "cvar", "std", "worst", "ties_against")

_ON_AXES = {"objective": "planned {}", "mean": "expected {}", "cvar": "CVaR", "worst": "worst {}"}
_IN_CAPTIONS = _ON_AXES | {"mean": "mean {} as judged", "cvar": "bad-case {}"}
"""Captions are keys of `Comparison.figures`, and keep the words that they were released with."""


def sweep_chart(comparison: Comparison, swept: SweepResult) -> Any:
    """Draw each plan's expected cost against the factors of a `Sweep`."""
    order = np.argsort(swept.sweep.factors)
    what = f"{swept.sweep.kind} of {swept.sweep.parameter or 'the outcomes'} (1 = unchanged)"
    figure = new_figure(what, with_unit(comparison, f"expected {measure(comparison)}"))
    for name, evaluations in swept.evaluations.items():
        ordered = [evaluations[at] for at in order]
        figure.add_scatter(
            x=np.asarray(swept.sweep.factors)[order],
            y=[e.mean for e in ordered],
            error_y=error_bars([e.mean for e in ordered], [e.mean_interval for e in ordered]),
            name=escaped(name),
            mode="lines+markers",
            line=plan_lines(comparison)[name],
            marker={"size": 8, "symbol": ["circle-open" if e.survivors_only else "circle" for e in ordered]},
        )
    return figure.update_layout(showlegend=True)


def frontiers(comparison: Comparison) -> dict[str, Any]:
    """Draw the frontier of each `Vary`. Those on the same axes share a figure."""
    groups: dict[tuple[str, str], list[Frontier]] = {}
    for frontier in comparison.frontiers:
        for axes in _axes(frontier):
            groups.setdefault(axes, []).append(frontier)
    figures = {}
    for (x, y), members in groups.items():
        caption = f"{_label(comparison, y, _IN_CAPTIONS).capitalize()} against {_label(comparison, x, _IN_CAPTIONS)}"
        figures[caption] = _frontier(comparison, x, y, members)
    return figures


def _axes(frontier: Frontier) -> list[tuple[str, str]]:
    vary = frontier.vary
    if (vary.x or vary.y) and not frontier.unknown_axes:
        return [(vary.x or vary.option, vary.y or "objective")]
    if (reliability := frontier.table().get("reliability")) is None:
        return [(vary.option, "objective")]
    second = ("reliability", "objective") if reliability.nunique() > 1 else (vary.option, "mean")
    return [(vary.option, "objective"), second]


def _label(comparison: Comparison, figure: str, names: Mapping[str, str] = _ON_AXES) -> str:
    """The words for a column of a frontier's table."""
    if figure in names:
        return names[figure].format(measure(comparison))
    return figure.removeprefix(MODEL_PREFIX).replace("_", " ").replace(".", " ")


def _frontier(comparison: Comparison, x: str, y: str, members: Sequence[Frontier]) -> Any:
    money = ("objective", *_COST_STATISTICS)
    x_title, y_title = (with_unit(comparison, _label(comparison, at), "cost" if at in money else at) for at in (x, y))
    figure = new_figure(x_title, y_title)
    plans = [member.vary.plan for member in members]
    for at, member in enumerate(members):
        vary = member.vary
        table = member.table().reset_index(allow_duplicates=True)
        table = table.loc[:, ~table.columns.duplicated()]
        if pd.api.types.is_numeric_dtype(table[vary.option]):
            table = table.sort_values(vary.option)
        is_open = table.get("survivors_only", pd.Series(False, table.index)).eq(True) & (y in _COST_STATISTICS)
        name = vary.plan if plans.count(vary.plan) == 1 else f"{vary.plan}, by {_label(comparison, vary.option)}"
        figure.add_scatter(
            x=[escaped(value) if isinstance(value, str) else value for value in table[x]],
            y=[escaped(value) if isinstance(value, str) else value for value in table[y]],
            text=[escaped(f"{vary.option} = {value}") for value in table[vary.option]],
            name=escaped(name),
            mode="lines+markers",
            line={"color": plan_colours(comparison)[vary.plan], "dash": _DASHES[plans[:at].count(vary.plan) % 4]},
            marker={"size": 8, "symbol": ["circle-open" if each else "circle" for each in is_open]},
        )
    figure.update_xaxes(tickformat=".3~%" if x == "reliability" else None)
    return figure.update_layout(showlegend=True).update_yaxes(tickformat=".3~%" if y == "reliability" else None)


def convergence(comparison: Comparison) -> dict[str, Any]:
    """Draw the incumbent and the bound over time, for each plan that recorded them."""
    traced = {name: plan for name, plan in comparison.plans.items() if plan._trace is not None}
    figures = {name: _convergence(comparison, name, plan) for name, plan in traced.items()}
    return {name: figure for name, figure in figures.items() if figure is not None}


def _convergence(comparison: Comparison, name: str, plan: Plan) -> Any:
    """Draw one plan's convergence. A solve starts far off, so the scale is that of its later part."""
    ending = [plan.seconds, *(np.nan if value is None else value for value in (plan.objective, plan.bound))]
    points = np.vstack([np.asarray(plan._trace), ending])
    values = np.where(np.isfinite(points[:, 1:]), points[:, 1:], np.nan)
    if len(np.unique(values[~np.isnan(values)])) < 4:
        return None
    figure = new_figure("seconds", with_unit(comparison, "objective"), height=300)
    for row, label, dash in zip(values.T, ("incumbent", "bound"), ("solid", "dot"), strict=True):
        line = {"color": plan_colours(comparison)[name], "dash": dash, "shape": "hv"}
        ends = {"size": [0] * (len(row) - 1) + [7], "opacity": 1, "line_width": 0}
        figure.add_scatter(x=points[:, 0], y=row, name=label, mode="lines+markers", line=line, marker=ends)
    last = values[~np.isnan(values)][-2:]
    later = values[len(values) // 4 :]
    later = later[np.abs(later - last.mean()) <= max(np.abs(last).max() / 4, 2 * np.ptp(last))]
    if later.size and np.ptp(later) > 0:
        figure.update_yaxes(range=[later.min() - 0.15 * np.ptp(later), later.max() + 0.15 * np.ptp(later)])
    return figure
