"""The report as one HTML file with everything inside, and its opening for a notebook."""

import re
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Any

import jinja2
import markupsafe
import plotly.io
from plotly.offline import get_plotlyjs

from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.evaluation import Evaluation
from hedgewatt.plans.plan import Plan
from hedgewatt.report.decisions import digest, today
from hedgewatt.report.findings import findings, verdict
from hedgewatt.report.sections import sections
from hedgewatt.report.style import plan_colours
from hedgewatt.report.wording import (
    figure,
    half_width,
    joined,
    measure,
    number,
    overview,
    percent,
    scale,
    varies,
    with_unit,
)

_CAVEATS = {
    "conservative": "made by a cautious approximation",
    "sampled": "made from a sample",
    "heuristic": "made with no guarantee",
    "optimistic": "its objective may be out of reach",
}


@dataclass(frozen=True)
class Card:
    """A plan's answer: each line has a label, a figure and its interval."""

    name: str
    caveat: str
    lines: list[tuple[str, str, str]]


def _template(name: str) -> jinja2.Template:
    def source(file: str) -> str:
        return (files("hedgewatt.report") / file).read_text(encoding="utf-8")

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(source), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["as_json"] = lambda chart: str(plotly.io.to_json(chart, engine="json"))
    return environment.get_template(name)


def render(comparison: Comparison) -> str:
    plans, judged = (
        {f"\x02{name}\x03": each for name, each in own.items()} for own in (comparison.plans, comparison.evaluations)
    )
    named = replace(comparison, plans=plans, evaluations=judged)  # type: ignore[arg-type]
    return _template("page.html").render(
        title=comparison.title or "Plans compared",
        colours=plan_colours(comparison),
        verdict=_marked(verdict(named)),
        cards=[_card(comparison, name) for name in comparison.plans],
        legend=_legend(comparison),
        findings=[_marked(sentence) for sentence in findings(named)],
        warnings=comparison.warnings,
        sections=sections(comparison),
        study=comparison._record.get("text", ""),
        plotly=get_plotlyjs(),
    )


def _marked(sentence: str) -> str:
    """Plans often have everyday words for names, so in a sentence they are bold. All else stays text."""
    escaped = str(markupsafe.escape(sentence.replace(" +/- ", "\u00a0±\u00a0")))
    return markupsafe.Markup(re.sub("\x02([^\x02\x03]*)\x03", r"<b>\1</b>", escaped))


def figures(comparison: Comparison) -> dict[str, Any]:
    return {
        f"{part.heading}: {caption}" if caption in comparison.plans else caption: chart
        for part in sections(comparison)
        for caption, chart in part.figures.items()
    }


def _card(comparison: Comparison, name: str) -> Card:
    plan, judged, like = comparison.plans[name], comparison.evaluations.get(name), scale(comparison)
    caveats = [f"stopped early{'' if plan.gap is None else f', within {plan.gap:.2%}'}"] * (plan.status == "feasible")
    caveats += [_CAVEATS[plan.guarantee]] if plan.guarantee in _CAVEATS else []
    caveat = "; ".join(caveats) if plan.has_decisions else f"no plan: {plan.status}"
    if judged is None:
        return Card(name, caveat, [("objective", number(plan.objective, like), "not judged")] * plan.has_decisions)

    def amount(value: float | None) -> str:
        return number(value, like) + "*" * (judged.survivors_only and value is not None)

    def money(label: str, value: str, interval: tuple[float, float] | None = None) -> tuple[str, str, str]:
        return with_unit(comparison, label), value, half_width(interval, like).replace("+/-", "±") if interval else ""

    word, (low, high), sampled = measure(comparison), judged.reliability_interval, _is_sampled(judged)
    if judged.mean is None:
        lines = [money(f"planned {word}; no outcome has one", number(plan.objective, like))]
    elif varies(comparison):
        spread = sampled and judged.samples * judged.tail >= 1  # or the bad case is just the worst outcome
        lines = [
            money(f"expected {word}", amount(judged.mean), judged.mean_interval if sampled else None),
            money(f"bad-case {word}", amount(judged.cvar), judged.cvar_interval if spread else None),
        ]
    else:
        lines = [money(word, amount(judged.mean))]
    if judged.ties_against is not None:
        lines.insert(1, ("the same if ties go against it", amount(judged.ties_against), ""))
    lines.append(("reliability", percent(judged.reliability), f"{percent(low)} to {percent(high)}" * sampled))
    lines += [(f"chance of {short.label}", percent(short.probability), "") for short in judged.shortfalls.values()]
    return Card(name, caveat, lines)


def _is_sampled(judged: Evaluation) -> bool:
    return judged.samples > 1 and not judged.exact


def _legend(comparison: Comparison) -> str:
    """What the words on the cards mean."""
    if (judged := next(iter(comparison.evaluations.values()), None)) is None:
        return ""
    said = [f"The bad case is the mean of the worst {100 * judged.tail:g}% of outcomes."] * varies(comparison)
    said.append("Reliability is the chance that every constraint of the model holds.")
    if labels := [short.label for short in judged.shortfalls.values()]:
        said.append(f"The model allows for {joined(labels)}, so reliability does not count that.")
    if comparison.sense == "min" and any((each.mean or 0) < 0 for each in comparison.evaluations.values()):
        said.append("A negative cost is a gain.")
    if _is_sampled(judged):
        said.append("Intervals are at 95%, and the differences above are more than noise except where that is said.")
    return " ".join(said)


def comparison_html(comparison: Comparison) -> str:
    sentences = [sentence for sentence in [verdict(comparison), *findings(comparison)] if sentence]
    return _template("notebook.html").render(title=comparison.title, rows=overview(comparison), sentences=sentences)


def plan_html(plan: Plan) -> str:
    rows = [["", plan.status], ["guarantee", plan.guarantee], ["algorithm", plan.algorithm]]
    rows += [[name, number(getattr(plan, name))] for name in ("objective", "bound", "gap")]
    if interval := plan._objective_interval:
        rows.append(["95% interval of the objective", " to ".join(map(number, interval))])
    rows += [[name.replace("_", " "), figure(value)] for name, value in {**plan.facts, **plan.indicators}.items()]
    decided = {label: value for name, values in today(plan).items() for label, value in digest(name, values).items()}
    rows += [[label, figure(value)] for label, value in decided.items()]
    sentences = [*([str(plan.diagnosis)] if plan.diagnosis else []), *plan.warnings]
    return _template("notebook.html").render(
        title=f"Plan: {plan.method.get('method', '')}", rows=rows, sentences=sentences
    )
