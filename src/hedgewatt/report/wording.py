"""The words and units of a comparison, and the table that the terminal and the report share."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.evaluation import Evaluation
from hedgewatt.report.formatting import NOTHING, half_width, number, percent

Item = TypeVar("Item")


def measure(comparison: Comparison) -> str:
    """The word for what the objective measures."""
    return "cost" if comparison.sense == "min" else "value"


def with_unit(comparison: Comparison, text: str, key: str = "cost") -> str:
    unit = comparison.units.get(key)
    return f"{text} ({unit})" if unit else text


def in_money(comparison: Comparison, amount: str) -> str:
    return f"{amount} {comparison.units.get('cost', '')}".strip()


def starred(text: str, evaluation: Evaluation) -> str:
    """Mark the text with * if the evaluation's costs leave out its infeasible outcomes."""
    return f"{text}*" if evaluation.survivors_only and text != NOTHING else text


def cost_varies(comparison: Comparison) -> bool:
    """Whether any plan's cost depends on the outcome."""
    return any((each.std or 0) > 1e-9 * abs(each.mean or 0) for each in comparison.evaluations.values())


def cost_scale(comparison: Comparison) -> float | None:
    """The size of the costs, so that all are shown to the same decimal."""
    figures = [plan.objective for plan in comparison.plans.values()] + [e.mean for e in comparison.evaluations.values()]
    return max((abs(value) for value in figures if value is not None), default=None)


def overview(comparison: Comparison) -> list[list[str]]:
    """The comparison table: a header of plans, then one row for each figure."""
    like = cost_scale(comparison)
    plans = comparison.plans.values()
    evaluations = list(comparison.evaluations.values())
    by_plan = [comparison.evaluations.get(name) for name in comparison.plans]
    rows = [["", *comparison.plans]]

    def add(heading: str, items: Iterable[Item | None], cell: Callable[[Item], str]) -> None:
        rows.append([heading, *(NOTHING if item is None else cell(item) for item in items)])

    def cost(value: float | None, evaluation: Evaluation) -> str:
        return starred(number(value, like), evaluation)

    add("status", plans, lambda plan: plan.status)
    add("guarantee", plans, lambda plan: plan.guarantee if plan.has_decisions else NOTHING)
    add("objective", plans, lambda plan: number(plan.objective, like))
    if any(plan._objective_interval for plan in plans):
        add("  estimated to (95%)", plans, lambda plan: half_width(plan._objective_interval, like))
    add("gap", plans, lambda plan: NOTHING if plan.gap is None else f"{plan.gap:.2%}")
    add("seconds", plans, lambda plan: f"{plan.seconds:.1f}")
    if not evaluations:
        return rows
    add(with_unit(comparison, f"expected {measure(comparison)}"), by_plan, lambda e: cost(e.mean, e))
    if not evaluations[0].exact:
        add("  95% interval", by_plan, lambda e: half_width(e.mean_interval, like))
    if any(e.ties_against is not None for e in evaluations):
        add("  if ties go against it", by_plan, lambda e: cost(e.ties_against, e))
    add("standard deviation", by_plan, lambda e: cost(e.std, e))
    add(f"CVaR (mean of worst {100 * evaluations[0].tail:g}%)", by_plan, lambda e: cost(e.cvar, e))
    add("worst", by_plan, lambda e: cost(e.worst, e))
    add("reliability", by_plan, lambda e: percent(e.reliability))
    for name, label in {name: s.label for e in evaluations for name, s in e.shortfalls.items()}.items():
        shortfalls = [e.shortfalls.get(name) if e else None for e in by_plan]
        add(f"chance of {label}", shortfalls, lambda each: percent(each.probability))
        add(with_unit(comparison, f"  expected {name}", name), shortfalls, lambda each: number(each.mean, digits=3))
    return rows
