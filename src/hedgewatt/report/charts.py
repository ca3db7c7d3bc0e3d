"""The report's figures. A plan has one colour in all of them."""

import html
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import plotly.graph_objects as go

from hedgewatt.evaluation.comparison import Comparison, Swept
from hedgewatt.evaluation.evaluation import Evaluation
from hedgewatt.labels import Labels, keys
from hedgewatt.plans.plan import Chart
from hedgewatt.report.wording import measure

_PLANS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_SERIES = ("#332288", "#88CCEE", "#44AA99", "#117733", "#999933", "#DDCC77", "#CC6677", "#882255", "#AA4499", "#664422")
"""Safe for colour-blind readers: from Okabe and Ito (2008), and mostly from Tol (2021)."""

_GREY = "#999999"
_MOST_POINTS = 2000


def plan_colours(comparison: Comparison) -> dict[str, str]:
    return dict(zip(comparison.plans, itertools.cycle(_PLANS)))


def _text(label: object) -> str:
    """Plotly reads some HTML in labels."""
    return html.escape(str(label), quote=False)


def _figure(across: str, up: str, height: int = 360) -> Any:
    figure = go.Figure()
    figure.update_layout(
        template="none",
        height=height,
        margin={"l": 10, "r": 10, "t": 10, "b": 10},
        font={"family": "system-ui, sans-serif", "size": 13},
        legend={"orientation": "h", "y": 1.02, "yanchor": "bottom", "x": 0, "traceorder": "normal"},
        xaxis={"title": {"text": _text(across)}, "automargin": True, "zeroline": False},
        yaxis={"title": {"text": _text(up)}, "automargin": True, "zeroline": False},
    )
    return figure


def _ranked(evaluation: Evaluation, worst_first: int) -> tuple[np.ndarray, np.ndarray]:
    """The costs from the worst on, each with the probability of it or worse. No cost at all counts as the worst."""
    costs, weights = evaluation.costs.values, evaluation.costs.probability.values
    order = np.argsort(-worst_first * costs)[: np.count_nonzero(~np.isnan(costs))]
    return costs[order], weights[np.isnan(costs)].sum() + np.cumsum(weights[order])


def exceedance(comparison: Comparison) -> Any:
    """On a log scale, so that the rare bad outcomes, which hedges are for, can be seen."""
    sign, colours = 1 if comparison.sense == "min" else -1, plan_colours(comparison)
    figure = _figure(measure(comparison), f"chance of this {measure(comparison)} or worse")
    curves = [(name, e, {"color": colours[name]}) for name, e in comparison.evaluations.items()]
    curves += [("foresight", comparison.foresight, {"color": _GREY, "dash": "dot"})] if comparison.foresight else []
    for name, evaluation, line in curves:
        costs, chances = _ranked(evaluation, sign)
        if len(costs) > _MOST_POINTS:
            kept = np.unique(np.geomspace(1, len(costs), _MOST_POINTS).round().astype(int)) - 1
            costs, chances = costs[kept], chances[kept]
        mode = "lines+markers" if len(costs) <= 30 else "lines"
        figure.add_scatter(x=costs, y=chances, name=_text(name), mode=mode, line=line | {"shape": "hv"})
    ticks = [1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001, 1e-4, 1e-5, 1e-6]
    figure.update_yaxes(type="log", tickvals=ticks, ticktext=[f"{100 * tick:g}%" for tick in ticks], hoverformat=".2%")
    return figure.update_layout(showlegend=True)


def boxes(comparison: Comparison) -> Any:
    """Quartiles, with whiskers at the best and worst outcomes and a dashed line at the mean."""
    colours = plan_colours(comparison)
    figure = _figure(measure(comparison), "")
    for name, evaluation in comparison.evaluations.items():
        if evaluation.mean is not None:
            costs = evaluation.costs.dropna("scenario")
            levels = [0, 0.25, 0.5, 0.75, 1]
            points = np.quantile(costs.values, levels, weights=costs.probability.values, method="inverted_cdf")
            marks = {
                key: [at] for key, at in zip(("lowerfence", "q1", "median", "q3", "upperfence"), points, strict=True)
            }
            label = _text(name) + "*" * evaluation.survivors_only
            figure.add_box(
                y=[label], mean=[evaluation.mean], orientation="h", marker_color=colours[name], name="", **marks
            )
    return figure.update_layout(showlegend=False).update_yaxes(autorange="reversed", type="category")


def sweep(comparison: Comparison, swept: Swept) -> Any:
    colours, order = plan_colours(comparison), np.argsort(swept.sweep.factors)
    what = f"{swept.sweep.kind} of {swept.sweep.parameter or 'the outcomes'}, as a multiple of the tested one"
    figure = _figure(what, f"mean {measure(comparison)}, with 95% interval")
    for name, evaluations in swept.evaluations.items():
        ordered = [evaluations[at] for at in order]
        halves = [e.mean_interval and (e.mean_interval[1] - e.mean_interval[0]) / 2 for e in ordered]
        figure.add_scatter(
            x=np.asarray(swept.sweep.factors)[order],
            y=[e.mean for e in ordered],
            error_y={"array": halves, "thickness": 1, "width": 3},
            name=_text(name),
            mode="lines+markers",
            line_color=colours[name],
            marker={"size": 8, "symbol": ["x-open" if e.survivors_only else "circle" for e in ordered]},
        )
    return figure.update_layout(showlegend=True)


def model_charts(charts: Mapping[str, Chart]) -> dict[str, Any]:
    """One chart of several plans, drawn with the same series, colours and scale so that they can be compared."""
    sizes: dict[str, float] = {}
    for chart in charts.values():
        for name, row in _series(chart).items():
            sizes[name] = sizes.get(name, 0) + float(np.nansum(np.abs(row)))
    largest = sorted(sizes, key=lambda name: -sizes[name])[: len(_SERIES)]
    colours = dict(zip((name for name in sizes if name in largest), _SERIES, strict=False))
    used = [name for name, size in sizes.items() if size]
    figures = {
        plan: _heatmap(chart, used) if chart.kind == "heatmap" else _curves(chart, colours)
        for plan, chart in charts.items()
    }
    extents = [_extent(chart) for chart in charts.values() if chart.kind != "heatmap"]
    if extents and (low := min(low for low, _ in extents)) < (high := max(high for _, high in extents)):
        for figure in figures.values():
            figure.update_yaxes(range=[1.05 * low, 1.05 * high])
    return figures


def _series(chart: Chart) -> dict[str, np.ndarray]:
    names: Iterable[str] = keys(chart.coords[0]) if len(chart.coords) == 2 else [chart.unit]
    return dict(zip(names, np.atleast_2d(chart.values), strict=True))


def _extent(chart: Chart) -> tuple[float, float]:
    values = np.nan_to_num(np.atleast_2d(chart.values))
    low, high = values.clip(max=0), values.clip(min=0)
    return (low.sum(axis=0).min(), high.sum(axis=0).max()) if chart.kind == "stack" else (low.min(), high.max())


def _across(labels: Labels) -> list[Any]:
    return labels.tolist() if labels.dtype.kind in "iufM" else [_text(label) for label in labels]


def _curves(chart: Chart, colours: Mapping[str, str]) -> Any:
    figure, series = _figure(str(chart.coords[-1].name), chart.unit), _series(chart)
    if chart.kind == "stack" and (rest := [row for name, row in series.items() if name not in colours]):
        series = {name: series[name] for name in colours if name in series} | {
            f"{len(rest)} others": np.nansum(rest, 0)
        }
    for name, row in series.items():
        trace, colour = {"x": _across(chart.coords[-1]), "y": row, "name": _text(name)}, colours.get(name, _GREY)
        if chart.kind == "stack":
            figure.add_bar(marker_color=colour, **trace)
        else:
            figure.add_scatter(mode="lines", line_color=colour, showlegend=name in colours, **trace)
    return figure.update_layout(barmode="relative", bargap=0.1, showlegend=len(series) > 1)


def _heatmap(chart: Chart, used: list[str]) -> Any:
    """Series that are zero in every plan are left out."""
    series = {name: row for name, row in _series(chart).items() if name in used} or _series(chart)
    figure = _figure(str(chart.coords[-1].name), "", height=min(90 + 16 * max(len(series), 8), 900))
    figure.add_heatmap(
        x=_across(chart.coords[-1]),
        y=[_text(name) for name in series],
        z=np.array(list(series.values())),
        zmin=min(np.nanmin(chart.values), 0),
        colorscale=[[0, "#F0F0F0"], [1, "#334E68"]],
        showscale=not np.isin(chart.values, [0, 1]).all(),
        colorbar={"title": {"text": _text(chart.unit)}},
        xgap=1,
        ygap=1,
    )
    return figure.update_yaxes(autorange="reversed", type="category", showgrid=False, tickfont_size=11).update_xaxes(
        showgrid=False
    )
