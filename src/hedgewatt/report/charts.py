"""Drawing the charts that a model or a method keeps with its plans."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hedgewatt.labels import SCENARIO, is_ordered, keys
from hedgewatt.plans.sheets import Chart
from hedgewatt.report.style import GREY, RED, SERIES_COLOURS, axis_values, escaped, new_figure

_PATH = re.compile(r"(broken )?path \d+")
"""Series so named are simulated outcomes: they are drawn thin and grey, or red if they violate a limit."""

_LIMITS = ("upper limit", "lower limit")
_MAX_MARKED_POINTS = 12
_ROUNDOFF = 1e-7
"""A series under this share of the largest is only a solver's rounding."""


def model_charts(charts: Mapping[str, Chart]) -> dict[str, Any]:
    """Draw one chart for each of several plans, with the same series, colours and scale so that they compare."""
    sizes: dict[str, float] = {}
    for chart in charts.values():
        for name, row in _series(chart).items():
            sizes[name] = sizes.get(name, 0) + float(np.nansum(np.abs(row)))
    coloured = [name for name in sizes if not _PATH.fullmatch(name) and name not in _LIMITS]
    largest = sorted(coloured, key=lambda name: -sizes[name])[: len(SERIES_COLOURS)]
    colours = dict(zip((name for name in sizes if name in largest), SERIES_COLOURS, strict=False))
    used = [name for name, size in sizes.items() if size > _ROUNDOFF * max(sizes.values())]
    figures = {
        plan: _heatmap(chart, used) if chart.kind == "heatmap" else _curves(chart, colours)
        for plan, chart in charts.items()
    }
    extents = [_extent(chart) for chart in charts.values()]
    low, high = min(low for low, _ in extents), max(high for _, high in extents)
    if low < high:
        margin = 0.04 * (high - low)
        for plan, figure in figures.items():
            if charts[plan].kind == "heatmap":
                figure.update_traces(zmin=low, zmax=high)
            else:
                figure.update_yaxes(range=[low - margin if low else low, high + margin])
    return figures


def overlaid(charts: Mapping[str, Chart], lines: Mapping[str, dict[str, str]]) -> Any:
    """Draw charts of one series each in a single figure, in the plans' colours."""
    first = next(iter(charts.values()))
    figure = new_figure(str(first.coords[0].name), first.unit)
    for name, chart in charts.items():
        trace = {"x": axis_values(chart.coords[0]), "y": chart.values, "name": escaped(name)}
        if is_ordered(chart.coords[0]):
            shape = "vh" if chart.kind == "steps" else "linear"
            figure.add_scatter(mode="lines", line=lines[name] | {"shape": shape}, **trace)
        else:
            figure.add_bar(marker_color=lines[name]["color"], **trace)
    return figure.update_layout(showlegend=True)


def _series(chart: Chart) -> dict[str, np.ndarray]:
    names: Iterable[str] = keys(chart.coords[0]) if len(chart.coords) == 2 else [chart.unit]
    return dict(zip(names, np.atleast_2d(chart.values), strict=True))


def _extent(chart: Chart) -> tuple[float, float]:
    """The range of values that a chart covers. It includes zero, except for lines."""
    values = np.atleast_2d(np.where(np.isfinite(chart.values), chart.values, np.nan))
    if chart.kind == "lines" and np.isfinite(values).any():
        return np.nanmin(values), np.nanmax(values)
    low, high = np.nan_to_num(values).clip(max=0), np.nan_to_num(values).clip(min=0)
    return (low.sum(axis=0).min(), high.sum(axis=0).max()) if chart.kind == "stack" else (low.min(), high.max())


def _curves(chart: Chart, colours: Mapping[str, str]) -> Any:
    along = chart.coords[-1]
    figure = new_figure(str(along.name), chart.unit)
    series = _series(chart)
    rest = [row for name, row in series.items() if name not in colours]
    if chart.kind == "stack" and rest:
        series = {name: series[name] for name in colours if name in series}
        series[f"{len(rest)} others"] = np.nansum(rest, 0)
    lines = "lines+markers" if chart.kind == "lines" and len(along) <= _MAX_MARKED_POINTS else "lines"
    mode = "markers" if along.name == SCENARIO else lines
    in_legend = set()
    for name, row in series.items():
        trace = {"x": axis_values(along), "y": row, "name": escaped(name)}
        if chart.kind == "stack":
            figure.add_bar(marker_color=colours.get(name, GREY), **trace)
        elif path := _PATH.fullmatch(name):
            kind = "violates a limit" if path[1] else "simulated path"
            trace |= {"name": kind, "legendgroup": kind, "showlegend": kind not in in_legend}
            figure.add_scatter(mode="lines", line={"color": RED if path[1] else GREY, "width": 1}, opacity=0.4, **trace)
            in_legend.add(kind)
        elif name in _LIMITS:
            trace |= {"name": "limits", "legendgroup": "limits", "showlegend": "limits" not in in_legend}
            figure.add_scatter(mode="lines", line={"color": "black", "dash": "dash", "width": 1.5}, **trace)
            in_legend.add("limits")
        else:
            line = {"color": colours.get(name, GREY), "shape": "vh" if chart.kind == "steps" else "linear"}
            figure.add_scatter(mode=mode, line=line, marker_size=5, showlegend=name in colours, **trace)
    return figure.update_layout(barmode="relative", bargap=0.1, showlegend=len(series) > 1)


def _heatmap(chart: Chart, used: list[str]) -> Any:
    """Draw a heatmap. Numbered rows rise. Named ones run down, without those that are zero in every plan."""
    every = _series(chart)
    rows = chart.coords[0] if len(chart.coords) == 2 else None
    rising = rows is not None and is_ordered(rows)
    series = {name: row for name, row in every.items() if rising or name in used} or every
    title = "" if rows is None else str(rows.name)
    if len(series) < len(every):
        title += f", without {len(every) - len(series)} at zero"
    figure = new_figure(str(chart.coords[-1].name), title, height=min(90 + 16 * max(len(series), 8), 1500))
    figure.add_heatmap(
        x=axis_values(chart.coords[-1]),
        y=[escaped(name) for name in series],
        z=np.array(list(series.values())),
        colorscale=[[0, "#F0F0F0"], [1, "#334E68"]],
        showscale=not np.isin(chart.values, [0, 1]).all(),
        colorbar={"title": {"text": escaped(chart.unit), "side": "right"}, "thickness": 12, "exponentformat": "none"},
        xgap=1,
        ygap=1,
    )
    figure.update_yaxes(autorange=rising or "reversed", type="category", showgrid=False, tickfont_size=11)
    return figure.update_xaxes(showgrid=False, type="category" if len(chart.coords[-1]) <= 8 else None)
