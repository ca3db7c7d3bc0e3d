"""Charts of the evaluation: expected cost against risk, the distribution of cost, and when failures occur."""

from typing import Any

import numpy as np
import xarray as xr

from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.evaluation import Evaluation
from hedgewatt.labels import coords_of, is_ordered
from hedgewatt.report.formatting import joined
from hedgewatt.report.style import GREY, axis_title, axis_values, escaped, new_figure, plan_colours, plan_lines
from hedgewatt.report.wording import measure, starred, with_unit

_MAX_POINTS = 2000
_BOX_LEVELS = {"lowerfence": 0, "q1": 0.25, "median": 0.5, "q3": 0.75, "upperfence": 1}


def error_bars(values: list[float | None], intervals: list[tuple[float, float] | None]) -> dict[str, Any]:
    """The error bars of Plotly, from each value to the ends of its interval."""
    pairs = zip(values, intervals, strict=True)
    reach = [(value - ends[0], ends[1] - value) if ends and value is not None else (0, 0) for value, ends in pairs]
    below, above = [down for down, _ in reach], [up for _, up in reach]
    return {"arrayminus": below, "array": above, "thickness": 1, "width": 3}


def cost_against(comparison: Comparison, risk: str) -> Any:
    """Draw expected cost against `risk`: "cvar" or "reliability". An open mark leaves out infeasible outcomes."""
    x_title = with_unit(comparison, "CVaR") if risk == "cvar" else "reliability"
    figure = new_figure(x_title, with_unit(comparison, f"expected {measure(comparison)}"))
    for name, evaluation in comparison.evaluations.items():
        if evaluation.mean is not None:
            symbol, outline = ("circle-open", 2) if evaluation.survivors_only else ("circle", 0)
            figure.add_scatter(
                x=[getattr(evaluation, risk)],
                y=[evaluation.mean],
                error_x=error_bars([getattr(evaluation, risk)], [getattr(evaluation, f"{risk}_interval")]),
                error_y=error_bars([evaluation.mean], [evaluation.mean_interval]),
                name=starred(escaped(name), evaluation),
                mode="markers",
                marker={"size": 12, "line_width": outline, "color": plan_colours(comparison)[name], "symbol": symbol},
            )
    return figure.update_layout(showlegend=True).update_xaxes(tickformat=None if risk == "cvar" else ".3~%")


def _ranked(evaluation: Evaluation, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """The costs from the worst on, each with the probability of it or worse. No cost at all counts as the worst."""
    costs, weights = evaluation.costs.values, evaluation.costs.probability.values
    order = np.argsort(-sign * costs)[: np.count_nonzero(~np.isnan(costs))]
    return costs[order], weights[np.isnan(costs)].sum() + np.cumsum(weights[order])


def exceedance(comparison: Comparison) -> Any:
    """Draw the exceedance curves, on a log scale so that the rare bad outcomes, which hedges are for, can be seen."""
    lines = plan_lines(comparison)
    figure = new_figure(with_unit(comparison, measure(comparison)), f"chance of this {measure(comparison)} or worse")
    curves = [(name, e, lines[name]) for name, e in comparison.evaluations.items()]
    if comparison.foresight:
        curves.append(("perfect information", comparison.foresight, {"color": GREY, "dash": "dot"}))
    for name, evaluation, line in curves:
        costs, chances = _ranked(evaluation, comparison._sign)
        if len(costs) > _MAX_POINTS:
            kept = np.unique(np.geomspace(1, len(costs), _MAX_POINTS).round().astype(int)) - 1
            costs, chances = costs[kept], chances[kept]
        mode = "lines+markers" if len(costs) <= 30 else "lines"
        figure.add_scatter(x=costs, y=chances, name=escaped(name), mode=mode, line=line | {"shape": "hv"})
    ticks = [1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001, 1e-4, 1e-5, 1e-6]
    figure.update_yaxes(type="log", tickvals=ticks, ticktext=[f"{100 * tick:g}%" for tick in ticks], hoverformat=".2%")
    return figure.update_layout(showlegend=True)


def boxes(comparison: Comparison) -> Any:
    """Draw box plots: quartiles, with whiskers at the best and worst outcomes and a dashed line at the mean."""
    figure = new_figure(with_unit(comparison, measure(comparison)), "")
    levels = list(_BOX_LEVELS.values())
    for name, evaluation in comparison.evaluations.items():
        if evaluation.mean is not None:
            costs = evaluation.costs.dropna("scenario")
            points = np.quantile(costs.values, levels, weights=costs.probability.values, method="inverted_cdf")
            box = {key: [point] for key, point in zip(_BOX_LEVELS, points, strict=True)}
            colour = plan_colours(comparison)[name]
            label = starred(escaped(name), evaluation)
            figure.add_box(y=[label], mean=[evaluation.mean], marker_color=colour, orientation="h", name="", **box)
    return figure.update_layout(showlegend=False).update_yaxes(autorange="reversed", type="category")


def failure_charts(comparison: Comparison) -> dict[str, Any]:
    """For each violated constraint and each shortfall that has a dimension, draw its chance along that dimension."""
    lines = plan_lines(comparison)
    failures = {name: evaluation._failure_probabilities for name, evaluation in comparison.evaluations.items()}
    examples = {what: chances for own in failures.values() for what, chances in own.items() if chances.size > 1}
    figures = {}
    for what, example in examples.items():
        dim = _time_dimension(example)
        others = [str(other) for other in example.dims if other != dim]
        title = f"Chance of {what}" + (f", in the worst {joined(others)}" if others else "")
        figure = new_figure(axis_title(comparison, example.get_index(dim)), "chance", height=300)
        for name, own in failures.items():
            chances = own.get(what, 0 * example)
            if dim in chances.dims:
                worst = chances.fillna(0).max([other for other in chances.dims if other != dim])
                trace = {"x": axis_values(coords_of(worst)[0]), "y": worst.values, "name": escaped(name)}
                if is_ordered(example.get_index(dim)):
                    figure.add_scatter(mode="lines+markers" if worst.size < 16 else "lines", line=lines[name], **trace)
                else:
                    figure.add_bar(marker_color=lines[name]["color"], **trace)
        figures[title] = figure.update_layout(showlegend=True).update_yaxes(tickformat=".2~%", rangemode="tozero")
    return figures


def _time_dimension(array: xr.DataArray) -> str:
    """The dimension most like time: the longest of those whose labels are numbers or dates."""
    return str(max(array.dims, key=lambda dim: (is_ordered(array.get_index(dim)), array.sizes[dim])))
