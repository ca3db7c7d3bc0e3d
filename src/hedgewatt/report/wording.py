"""The words and units of a comparison, and the table that the terminal and the report share."""

from collections.abc import Callable

from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.evaluation import Evaluation, Shortfall
from hedgewatt.plans.plan import Plan
from hedgewatt.report.formatting import NOTHING, half_width, number, percent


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
    return any(
        (evaluations.std or 0) > 1e-9 * abs(evaluations.mean or 0) for evaluations in comparison.evaluations.values()
    )


def cost_scale(comparison: Comparison) -> float | None:
    """The size of the costs, so that all are shown to the same decimal."""
    figures = [plan.objective for plan in comparison.plans.values()] + [e.mean for e in comparison.evaluations.values()]
    return max((abs(value) for value in figures if value is not None), default=None)


def overview(comparison: Comparison) -> list[list[str]]:
    """The comparison table: a header of plans, then one row for each figure."""
    like = cost_scale(comparison)
    evaluations = list(comparison.evaluations.values())
    rows = [["", *comparison.plans]]

    def of_plans(heading: str, cell: Callable[[Plan], str]) -> None:
        rows.append([heading, *map(cell, comparison.plans.values())])

    def of_evaluations(heading: str, cell: Callable[[Evaluation], str]) -> None:
        by_plan = map(comparison.evaluations.get, comparison.plans)
        rows.append([heading, *(NOTHING if evaluation is None else cell(evaluation) for evaluation in by_plan)])

    def cost(value: float | None, evaluation: Evaluation) -> str:
        return starred(number(value, like), evaluation)

    def shortfall(name: str, label: str) -> None:
        def of_shortfalls(heading: str, cell: Callable[[Shortfall], str]) -> None:
            of_evaluations(heading, lambda e: cell(e.shortfalls[name]) if name in e.shortfalls else NOTHING)

        of_shortfalls(f"chance of {label}", lambda each: percent(each.probability))
        of_shortfalls(with_unit(comparison, f"  expected {name}", name), lambda each: number(each.mean, digits=3))

    of_plans("status", lambda plan: plan.status)
    of_plans("guarantee", lambda plan: plan.guarantee if plan.has_decisions else NOTHING)
    of_plans("objective", lambda plan: number(plan.objective, like))
    if any(plan._objective_interval for plan in comparison.plans.values()):
        of_plans("  estimated to (95%)", lambda plan: half_width(plan._objective_interval, like))
    of_plans("gap", lambda plan: NOTHING if plan.gap is None else f"{plan.gap:.2%}")
    of_plans("seconds", lambda plan: f"{plan.seconds:.1f}")
    if evaluations:
        of_evaluations(with_unit(comparison, f"expected {measure(comparison)}"), lambda e: cost(e.mean, e))
        if not evaluations[0].exact:
            of_evaluations("  95% interval", lambda e: half_width(e.mean_interval, like))
        if any(e.ties_against is not None for e in evaluations):
            of_evaluations("  if ties go against it", lambda e: cost(e.ties_against, e))
        of_evaluations("standard deviation", lambda e: cost(e.std, e))
        of_evaluations(f"CVaR (mean of worst {100 * evaluations[0].tail:g}%)", lambda e: cost(e.cvar, e))
        of_evaluations("worst", lambda e: cost(e.worst, e))
        of_evaluations("reliability", lambda e: percent(e.reliability))
        for name, label in {name: s.label for e in evaluations for name, s in e.shortfalls.items()}.items():
            shortfall(name, label)
    return rows
