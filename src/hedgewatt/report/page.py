"""The report as one HTML file, with everything that it needs inside."""

from importlib.resources import files
from typing import Any

import jinja2
import plotly.io
from plotly.offline import get_plotlyjs

from hedgewatt import __version__
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.report import charts
from hedgewatt.report.wording import NOTHING, findings, measure, number, overview, percent

_ROWS_SHOWN = 10


def render(comparison: Comparison) -> str:
    source = (files("hedgewatt.report") / "page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["as_json"] = _as_json
    costed = any(
        evaluation.mean is not None and evaluation.samples > 1 for evaluation in comparison.evaluations.values()
    )
    return environment.from_string(source).render(
        title=comparison.title or "Plans compared",
        measure=measure(comparison),
        colours=charts.plan_colours(comparison),
        overview=overview(comparison),
        findings=findings(comparison),
        warnings=comparison.warnings,
        distributions=[charts.boxes(comparison), charts.exceedance(comparison)] if costed else [],
        sweeps=[charts.sweep(comparison, swept) for swept in comparison.sweeps],
        broken=_broken(comparison),
        indicators=_indicators(comparison),
        model_charts=_model_charts(comparison),
        version=__version__,
        plotly=get_plotlyjs(),
    )


def _as_json(figure: Any) -> str:
    return str(plotly.io.to_json(figure, engine="json"))


def _broken(comparison: Comparison) -> list[list[str]]:
    rows = [
        [name, str(row), percent(chance), number(size, digits=3)]
        for name, evaluation in comparison.evaluations.items()
        for row, chance, size in evaluation.broken_rows.head(_ROWS_SHOWN).itertuples()
    ]
    return [["plan", "row", "chance that it breaks", "by how much, on average"], *rows] if rows else []


def _indicators(comparison: Comparison) -> list[list[str]]:
    def cell(value: float | None) -> str:
        return NOTHING if value is None else f"{value:,.0f}" if value.is_integer() else number(value, digits=4)

    plans = comparison.plans.values()
    names = dict.fromkeys(name for plan in plans for name in plan.indicators)
    rows = [[name.replace("_", " "), *(cell(plan.indicators.get(name)) for plan in plans)] for name in names]
    return [["", *comparison.plans], *rows] if rows else []


def _model_charts(comparison: Comparison) -> dict[str, dict[str, Any]]:
    plans = comparison.plans.items()
    titles = dict.fromkeys(title for _, plan in plans for title in plan._charts)
    return {
        title: charts.model_charts({name: plan._charts[title] for name, plan in plans if title in plan._charts})
        for title in titles
    }
