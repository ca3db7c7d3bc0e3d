"""Numbers as text, and the comparison table that the terminal and the report share."""

import math
from collections.abc import Callable, Sequence

from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.evaluation import Evaluation
from hedgewatt.plans.plan import Plan

NOTHING = "-"


def number(value: float | None, like: float | None = None, digits: int = 6) -> str:
    """With as many decimals as give `like`, or else the value itself, that many digits."""
    if value is None:
        return NOTHING
    size = abs(like or value)
    if not math.isfinite(size):
        return f"{value:.3g}"
    decimals = max(digits - 1 - math.floor(math.log10(size)), 0) if size else 0
    rounded = round(value, decimals) + 0.0
    return f"{rounded:.{digits}g}" if 0 < size < 1e-6 else f"{rounded:,.{decimals}f}"


def percent(share: float | None) -> str:
    """Never rounded to 0% or 100% from anything else."""
    if share is None:
        return NOTHING
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 else f"{share:.1%}"


def measure(comparison: Comparison) -> str:
    return "cost" if comparison.sense == "min" else "value"


def with_unit(comparison: Comparison, text: str, key: str = "cost") -> str:
    unit = comparison.units.get(key)
    return f"{text} ({unit})" if unit else text


def in_money(comparison: Comparison, amount: str) -> str:
    return f"{amount} {comparison.units.get('cost', '')}".strip()


def joined(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def figure(value: float | str | None) -> str:
    """An indicator or a fact."""
    if value is None or isinstance(value, str):
        return value or NOTHING
    return f"{value:,.0f}" if float(value).is_integer() else number(value, digits=4)


def figures_alike(values: Sequence[float | str | None]) -> list[str]:
    """A row of them, to the same decimal, so that a solver's rounding shows as zero."""
    numbers = [abs(value) for value in values if isinstance(value, int | float) and math.isfinite(value)]
    if all(float(value).is_integer() for value in numbers):
        return list(map(figure, values))
    return [value if isinstance(value, str) else number(value, max(numbers), digits=4) for value in values]


def varies(comparison: Comparison) -> bool:
    """Whether any plan's cost depends on the outcome."""
    return any((judged.std or 0) > 1e-9 * abs(judged.mean or 0) for judged in comparison.evaluations.values())


def scale(comparison: Comparison) -> float | None:
    """The size of the costs, so that all are shown to the same decimal."""
    figures = [plan.objective for plan in comparison.plans.values()] + [e.mean for e in comparison.evaluations.values()]
    return max((abs(figure) for figure in figures if figure is not None), default=None)


def overview(comparison: Comparison) -> list[list[str]]:
    """A header of plans, then one row for each figure."""
    like, judged = scale(comparison), list(comparison.evaluations.values())
    rows = [["", *comparison.plans]]

    def of_plans(heading: str, cell: Callable[[Plan], str]) -> None:
        rows.append([heading, *map(cell, comparison.plans.values())])

    def of_evaluations(heading: str, cell: Callable[[Evaluation], str]) -> None:
        found = map(comparison.evaluations.get, comparison.plans)
        rows.append([heading, *(NOTHING if evaluation is None else cell(evaluation) for evaluation in found)])

    def cost(value: float | None, evaluation: Evaluation) -> str:
        return number(value, like) + ("*" if evaluation.survivors_only and value is not None else "")

    def shortfall(name: str, label: str) -> None:
        def cell(text: Callable[[Evaluation], str]) -> Callable[[Evaluation], str]:
            return lambda e: text(e) if name in e.shortfalls else NOTHING

        of_evaluations(f"chance of {label}", cell(lambda e: percent(e.shortfalls[name].probability)))
        of_evaluations(
            with_unit(comparison, f"  mean {name}", name), cell(lambda e: number(e.shortfalls[name].mean, digits=3))
        )

    of_plans("status", lambda plan: plan.status)
    of_plans("guarantee", lambda plan: plan.guarantee if plan.has_decisions else NOTHING)
    of_plans("objective", lambda plan: number(plan.objective, like))
    if any(plan._objective_interval for plan in comparison.plans.values()):
        of_plans("  estimated to (95%)", lambda plan: half_width(plan._objective_interval, like))
    of_plans("gap", lambda plan: NOTHING if plan.gap is None else f"{plan.gap:.2%}")
    of_plans("seconds", lambda plan: f"{plan.seconds:.1f}")
    if judged:
        of_evaluations(with_unit(comparison, f"mean {measure(comparison)}"), lambda e: cost(e.mean, e))
        if not judged[0].exact:
            of_evaluations("  95% interval", lambda e: half_width(e.mean_interval, like))
        if any(e.ties_against is not None for e in judged):
            of_evaluations("  if ties go against it", lambda e: cost(e.ties_against, e))
        of_evaluations("standard deviation", lambda e: cost(e.std, e))
        of_evaluations(f"mean of worst {100 * judged[0].tail:g}%", lambda e: cost(e.cvar, e))
        of_evaluations("worst", lambda e: cost(e.worst, e))
        of_evaluations("reliability", lambda e: percent(e.reliability))
        for name, label in {name: s.label for e in judged for name, s in e.shortfalls.items()}.items():
            shortfall(name, label)
    return rows


def half_width(interval: tuple[float, float] | None, like: float | None) -> str:
    return NOTHING if interval is None else f"+/- {number((interval[1] - interval[0]) / 2, like)}"
