"""The sections of the report below its opening, in their order. One with nothing to show is left out."""

import importlib.metadata
import json
import platform
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from hedgewatt import __version__
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.plans.sheets import Chart
from hedgewatt.report import charts, decisions, risk, sweeps
from hedgewatt.report.formatting import format_row, format_value, number, percent
from hedgewatt.report.style import axis_title, plan_lines
from hedgewatt.report.wording import cost_varies, measure, overview, with_unit

_VIOLATIONS_SHOWN = 3
_MAX_CHART_NUMBERS = 400_000
"""How many numbers the plans' own charts may hold together, so that the page stays small enough to send."""

_LIBRARIES = ("highspy", "clarabel", "pyscipopt", "linopy", "xarray", "pandas", "numpy", "scipy")
_OPEN_MARK_NOTE = " An open mark leaves out the outcomes in which a constraint is violated."
_ERROR_BARS_NOTE = (
    "Bars are 95% confidence intervals of each plan alone. Differences between plans are known better than that, since "
    "all meet the same outcomes."
)
_IN_SAMPLE_NOTE = (
    "These figures, and the model's charts below, are in-sample: what each plan expected on the outcomes that it was "
    "made for. They can differ from its evaluation."
)
_OVERVIEW_NOTE = (
    "The objective is what a method promised on its own terms. The rows below the seconds evaluate all the plans on "
    "the same outcomes: compare plans by those."
)


@dataclass(frozen=True)
class ReportSection:
    """A heading with a note, and a table or charts or both."""

    heading: str
    note: str = ""
    table: list[list[str]] = field(default_factory=list)
    figures: Mapping[str, Any] = field(default_factory=dict)
    """The charts, by caption. A caption that is a plan's name gets its colour.

    Captions are the keys of `Comparison.figures`, so they keep their words from one release to the next.
    """
    prose: bool = False
    """Whether the table holds text rather than numbers."""


def sections(comparison: Comparison) -> list[ReportSection]:
    vary_note = "Each point is a plan solved again with one option changed."
    bound_note = "The optimal objective lies between the incumbent, which is the best plan so far, and the bound."
    parts = [
        *_risks(comparison),
        ReportSection("How the decisions differ", *decisions.differences(comparison)),
        ReportSection("Violations and shortfalls", "", _violations(comparison), risk.failure_charts(comparison)),
        ReportSection("Indicators", _IN_SAMPLE_NOTE, _indicators(comparison)),
        *_model_charts(comparison),
        ReportSection("If an option changes", vary_note, figures=sweeps.frontiers(comparison)),
        _sweeps(comparison),
        ReportSection("All the figures", _OVERVIEW_NOTE, overview(comparison)),
        ReportSection("How the plans were found", "", _methods(comparison), prose=True),
        ReportSection("How the searches converged", bound_note, figures=sweeps.convergence(comparison)),
        ReportSection("To repeat this", "", _provenance(comparison), prose=True),
    ]
    return [part for part in parts if part.table or part.figures]


def _risks(comparison: Comparison) -> Iterator[ReportSection]:
    evaluations = comparison.evaluations.values()
    if not any(each.mean is not None and each.samples > 1 for each in evaluations):
        return
    word = measure(comparison)
    trade_offs, distributions = {}, {}
    if cost_varies(comparison):
        trade_offs[f"Mean {word} against bad-case {word}"] = risk.cost_against(comparison, "cvar")
        distributions["All outcomes"] = risk.boxes(comparison)
        distributions["The bad outcomes, on a log scale"] = risk.exceedance(comparison)
    if any(each.infeasible for each in evaluations):
        trade_offs[f"Mean {word} against reliability"] = risk.cost_against(comparison, "reliability")
    bars = "" if any(each.exact for each in evaluations) else _ERROR_BARS_NOTE
    boxes = "A box spans the middle half of the outcomes, and its whiskers all of them; the dashed line is the mean."
    if any(each.survivors_only for each in evaluations):
        bars += _OPEN_MARK_NOTE
        boxes += f" In the curves, an outcome that violates a constraint has no {word}, and counts as the worst."
    yield ReportSection(f"{word.capitalize()} against risk", bars, figures=trade_offs)
    yield ReportSection(f"The distribution of the {word}", boxes, figures=distributions)


def _sweeps(comparison: Comparison) -> ReportSection:
    note = "The plans stay as they are."
    if any(each.survivors_only for swept in comparison.sweeps for row in swept.evaluations.values() for each in row):
        note += _OPEN_MARK_NOTE
    numbered = enumerate(comparison.sweeps, 1)
    figures = {f"Sweep {at}: the {swept.sweep.kind}": sweeps.sweep_chart(comparison, swept) for at, swept in numbered}
    return ReportSection("If the distribution differs from what was assumed", note, figures=figures)


def _violations(comparison: Comparison) -> list[list[str]]:
    rows = [
        [name, str(row), percent(chance), number(size, digits=3)]
        for name, evaluation in comparison.evaluations.items()
        for row, chance, size in evaluation.broken_rows.head(_VIOLATIONS_SHOWN).itertuples()
    ]
    return [["plan", "constraint most often violated", "chance", "mean violation"], *rows] if rows else []


def _indicators(comparison: Comparison) -> list[list[str]]:
    by_plan = [plan.indicators for plan in comparison.plans.values()]
    rows = []
    for name in dict.fromkeys(name for figures in by_plan for name in figures):
        cells = format_row([figures.get(name) for figures in by_plan])
        rows.append([with_unit(comparison, name.replace("_", " "), name), *cells])
    return [["", *comparison.plans], *rows] if rows else []


def _model_charts(comparison: Comparison) -> Iterator[ReportSection]:
    titles = dict.fromkeys(title for plan in comparison.plans.values() for title in plan._charts)
    room = _MAX_CHART_NUMBERS
    shared, large = {}, []
    for title in titles:
        having = {name: plan for name, plan in comparison.plans.items() if title in plan._charts}
        own = {name: _in_units(plan._charts[title], comparison) for name, plan in having.items()}
        size = sum(2 * chart.values.size for chart in own.values())  # each series repeats the labels of its axis
        if size > room:
            large.append([title, f"{size // 2:,}"])
            continue
        room -= size
        if all(chart.values.ndim == 1 and chart.kind != "heatmap" for chart in own.values()):
            shared[title] = charts.overlaid(own, plan_lines(comparison))
        else:
            yield ReportSection(title, figures=charts.model_charts(own))
    yield ReportSection("The plans side by side", figures=shared)
    table = [["chart", "numbers"], *large] if large else []
    yield ReportSection("Charts too large to draw", "The saved plans hold their numbers.", table)


def _in_units(chart: Chart, comparison: Comparison) -> Chart:
    coords = tuple(labels.to_flat_index().rename(axis_title(comparison, labels)) for labels in chart.coords)
    return replace(chart, unit=with_unit(comparison, chart.unit, chart.unit), coords=coords)


def _methods(comparison: Comparison) -> list[list[str]]:
    rows = [["plan", "method and options", "algorithm", "found"]]
    for name, plan in comparison.plans.items():
        facts = "; ".join(f"{fact.replace('_', ' ')}: {format_value(value)}" for fact, value in plan.facts.items())
        own = comparison._record.get("models", {}).get(name)
        rows.append([name, _options({**plan.method, "model": own} if own else plan.method), plan.algorithm, facts])
    return rows if any(plan.facts for plan in comparison.plans.values()) else [row[:-1] for row in rows]


def _options(table: Mapping[str, Any]) -> str:
    def written(value: Any) -> str:
        if isinstance(value, Mapping):
            return f"({_options(value)})"
        return json.dumps(value, ensure_ascii=False, default=str).strip('"')

    prefixes = {name: "" if name in ("method", "kind") else f"{name} = " for name in table}
    return ", ".join(prefixes[name] + written(value) for name, value in table.items())


def _provenance(comparison: Comparison) -> list[list[str]]:
    versions = {"hedgewatt": __version__, "Python": platform.python_version()}
    settings = comparison._record.get("settings", {})
    libraries = (*_LIBRARIES, "gurobipy") if settings.get("solver") == "gurobi" else _LIBRARIES
    versions |= {name: importlib.metadata.version(name) for name in libraries}
    rows = [["", ""], ["versions", ", ".join(f"{name} {version}" for name, version in versions.items())]]
    if settings:
        rows.append(["settings", _options(settings)])
    if comparison._program is not None and comparison._program.parameters.size:
        rows += [[f"uncertain {name}", each.describe()] for name, each in comparison._program.knowledge.laws.items()]
    rows += [["evaluated on", each.outcomes] for each in list(comparison.evaluations.values())[:1]]
    return rows + [[name, f"SHA-256 {digest}"] for name, digest in comparison._record.get("files", {}).items()]
