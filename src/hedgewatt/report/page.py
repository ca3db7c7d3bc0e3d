"""The report as one HTML file with everything inside, and its opening for a notebook."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jinja2
import markupsafe
import plotly.io
from plotly.offline import get_plotlyjs

from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.evaluation import Evaluation
from hedgewatt.plans.plan import Plan
from hedgewatt.report.decisions import first_stage_values, table_entries
from hedgewatt.report.findings import findings, verdict
from hedgewatt.report.formatting import format_value, half_width, joined, number, percent
from hedgewatt.report.sections import sections
from hedgewatt.report.style import plan_colours
from hedgewatt.report.wording import cost_scale, cost_varies, measure, overview, starred, with_unit

_CAVEATS = {
    "conservative": "made by a conservative approximation",
    "sampled": "made from a sample",
    "heuristic": "made with no guarantee",
    "optimistic": "its objective may be out of reach",
}


def _template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("hedgewatt", "report")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["as_json"] = lambda chart: str(plotly.io.to_json(chart, engine="json"))
    return environment.get_template(name)


def render(comparison: Comparison) -> str:
    """The HTML of the report."""
    # Control characters delimit the plans' names in sentences, for `_marked` to find after escaping.
    plans = {f"\x02{name}\x03": plan for name, plan in comparison.plans.items()}
    evaluations = {f"\x02{name}\x03": evaluation for name, evaluation in comparison.evaluations.items()}
    named = replace(comparison, plans=plans, evaluations=evaluations)
    return _template("page.html").render(
        title=comparison.title or "Plans compared",
        colours=plan_colours(comparison),
        verdict=_marked(verdict(named)),
        cards=[(name, _headlines(comparison, name), _caveat(plan)) for name, plan in comparison.plans.items()],
        legend=" ".join(_legend(comparison)),
        findings=[_marked(sentence) for sentence in findings(named)],
        warnings=comparison.warnings,
        sections=sections(comparison),
        study=comparison._record.get("text", ""),
        plotly=get_plotlyjs(),
    )


def _marked(sentence: str) -> str:
    """Escape a sentence, and set the names of plans in bold, since those are often everyday words."""
    escaped = str(markupsafe.escape(sentence.replace(" +/- ", "\u00a0±\u00a0")))
    return markupsafe.Markup(re.sub("\x02([^\x02\x03]*)\x03", r"<b>\1</b>", escaped))


def figures(comparison: Comparison) -> dict[str, Any]:
    """All the charts, by caption. A caption that is only a plan's name gets its section's heading in front."""
    return {
        f"{part.heading}: {caption}" if caption in comparison.plans else caption: chart
        for part in sections(comparison)
        for caption, chart in part.figures.items()
    }


def _headlines(comparison: Comparison, name: str) -> list[tuple[str, str, str]]:
    """The figures on a plan's card. Each has a label, a value and its interval."""
    plan = comparison.plans[name]
    like = cost_scale(comparison)
    if (evaluation := comparison.evaluations.get(name)) is None:
        return [("objective", number(plan.objective, like), "not evaluated")] if plan.has_decisions else []

    def amount(value: float | None) -> str:
        return starred(number(value, like), evaluation)

    def money(label: str, value: str, interval: tuple[float, float] | None = None) -> tuple[str, str, str]:
        return with_unit(comparison, label), value, half_width(interval, like).replace("+/-", "±") if interval else ""

    word = measure(comparison)
    sampled = _is_sampled(evaluation)
    if evaluation.mean is None:
        lines = [money(f"planned {word}; no outcome has one", number(plan.objective, like))]
    elif cost_varies(comparison):
        has_tail = sampled and evaluation.samples * evaluation.tail >= 1  # or the CVaR is just the worst outcome
        cvar = f"CVaR, worst {100 * evaluation.tail:g}%"
        lines = [
            money(f"expected {word}", amount(evaluation.mean), evaluation.mean_interval if sampled else None),
            money(cvar, amount(evaluation.cvar), evaluation.cvar_interval if has_tail else None),
        ]
    else:
        lines = [money(word, amount(evaluation.mean))]
    if evaluation.ties_against is not None:
        lines.insert(1, ("the same if ties go against it", amount(evaluation.ties_against), ""))
    interval = " to ".join(map(percent, evaluation.reliability_interval)) if sampled else ""
    lines.append(("reliability", percent(evaluation.reliability), interval))
    lines += [(f"chance of {each.label}", percent(each.probability), "") for each in evaluation.shortfalls.values()]
    return lines


def _caveat(plan: Plan) -> str:
    """Say why a plan may not be optimal, or why there is none."""
    if not plan.has_decisions:
        return f"no plan: {plan.status}"
    stopped = "stopped early" if plan.gap is None else f"stopped early, within {plan.gap:.2%}"
    return "; ".join(filter(None, [stopped if plan.status == "feasible" else "", _CAVEATS.get(plan.guarantee)]))


def _is_sampled(evaluation: Evaluation) -> bool:
    return evaluation.samples > 1 and not evaluation.exact


def _legend(comparison: Comparison) -> Iterator[str]:
    """Explain the terms on the cards."""
    if (first := next(iter(comparison.evaluations.values()), None)) is None:
        return
    if cost_varies(comparison):
        yield f"CVaR, the conditional value at risk, is the mean of the worst {100 * first.tail:g}% of outcomes."
    yield "Reliability is the chance that every constraint of the model holds."
    if labels := [shortfall.label for shortfall in first.shortfalls.values()]:
        yield f"The model allows for {joined(labels)}, so reliability does not count that."
    if comparison.sense == "min" and any((each.mean or 0) < 0 for each in comparison.evaluations.values()):
        yield "A negative cost is a gain."
    if _is_sampled(first):
        yield "Confidence intervals are at 95%. The differences above exceed the sampling noise, except where noted."


def comparison_html(comparison: Comparison) -> str:
    """The comparison table and its findings, for a notebook."""
    sentences = [sentence for sentence in [verdict(comparison), *findings(comparison)] if sentence]
    return _template("notebook.html").render(title=comparison.title, rows=overview(comparison), sentences=sentences)


def plan_html(plan: Plan) -> str:
    """A plan's status, figures and first-stage decisions, for a notebook."""
    rows = [["", plan.status], ["guarantee", plan.guarantee], ["algorithm", plan.algorithm]]
    rows += [[name, number(getattr(plan, name))] for name in ("objective", "bound", "gap")]
    if interval := plan._objective_interval:
        rows.append(["95% interval of the objective", " to ".join(map(number, interval))])
    rows += [[name.replace("_", " "), format_value(value)] for name, value in {**plan.facts, **plan.indicators}.items()]
    for name, values in first_stage_values(plan).items():
        rows += [[label, format_value(value)] for label, value in table_entries(name, values).items()]
    sentences = [str(plan.diagnosis), *plan.warnings] if plan.diagnosis else plan.warnings
    title = f"Plan: {plan.method.get('method', '')}"
    return _template("notebook.html").render(title=title, rows=rows, sentences=sentences)
