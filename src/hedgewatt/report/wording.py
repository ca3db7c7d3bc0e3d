"""The comparison table and the sentences under it, which the terminal and the report share."""

import math
from collections.abc import Callable

from hedgewatt.errors import counted
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.evaluation import Evaluation
from hedgewatt.evaluation.statistics import Difference
from hedgewatt.plans.plan import Plan

NOTHING = "-"


def number(value: float | None, like: float | None = None, digits: int = 6) -> str:
    """With as many decimals as give `like`, or else the value itself, that many digits."""
    if value is None:
        return NOTHING
    size = abs(like or value)
    if not math.isfinite(size) or 0 < size < 1e-6:
        return f"{value:.3g}"
    decimals = max(digits - 1 - math.floor(math.log10(size)), 0) if size else 0
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def percent(share: float | None) -> str:
    """Never rounded to 0% or 100% from anything else."""
    if share is None:
        return NOTHING
    if 0 < share < 0.0005:
        return "<0.1%"
    return ">99.9%" if 0.9995 <= share < 1 else f"{share:.1%}"


def measure(comparison: Comparison) -> str:
    return "cost" if comparison.sense == "min" else "value"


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
        of_evaluations(f"  mean {name}", cell(lambda e: number(e.shortfalls[name].mean, digits=3)))

    of_plans("status", lambda plan: plan.status)
    of_plans("guarantee", lambda plan: plan.guarantee if plan.has_decisions else NOTHING)
    of_plans("objective", lambda plan: number(plan.objective, like))
    of_plans("gap", lambda plan: NOTHING if plan.gap is None else f"{plan.gap:.2%}")
    of_plans("seconds", lambda plan: f"{plan.seconds:.1f}")
    if judged:
        of_evaluations(f"mean {measure(comparison)}", lambda e: cost(e.mean, e))
        of_evaluations("  95% interval", lambda e: _half_width(e.mean_interval, like))
        of_evaluations("standard deviation", lambda e: cost(e.std, e))
        of_evaluations(f"mean of worst {100 * judged[0].tail:g}%", lambda e: cost(e.cvar, e))
        of_evaluations("worst", lambda e: cost(e.worst, e))
        of_evaluations("every row holds", lambda e: percent(e.reliability))
        for name, label in {name: s.label for e in judged for name, s in e.shortfalls.items()}.items():
            shortfall(name, label)
    return rows


def _half_width(interval: tuple[float, float] | None, like: float | None) -> str:
    return NOTHING if interval is None else f"+/- {number((interval[1] - interval[0]) / 2, like)}"


def findings(comparison: Comparison) -> list[str]:
    said = [f"{name} is {plan.status}. {plan.diagnosis}" for name, plan in comparison.plans.items() if plan.diagnosis]
    said += [sentence for name, plan in comparison.plans.items() for sentence in _approximations(name, plan)]
    if not comparison.evaluations:
        return said
    (baseline, first), *others = comparison.evaluations.items()
    like = scale(comparison)
    if not any(plan._program.parameters.size for plan in comparison.plans.values()):
        return [*said, "Nothing is uncertain, so the evaluation only checks each plan against the model."]
    seen = "in-sample" if any(e.in_sample for e in comparison.evaluations.values()) else "unseen"
    said.append(f"Judged on {counted(first.samples, f'{seen} outcome')}: {first.outcomes}.")
    for name, evaluation in comparison.evaluations.items():
        if evaluation.infeasible:
            row, often = evaluation.broken_rows.index[:1].tolist(), counted(evaluation.infeasible, "outcome")
            left_out = " Figures with * leave these out." if evaluation.survivors_only else ""
            said.append(f"{name} breaks a row in {often}{f', most often {row[0]}' if row else ''}.{left_out}")
    for name, _ in others:
        if difference := comparison.difference(name, baseline):
            said.append(_against(name, baseline, difference, comparison.sense, like))
    for name, gain in comparison.value_of_stochastic_solution.items():
        said += [f"Value of the stochastic solution ({name}): {_estimate(gain, like)}."] if gain else []
    if gains := {name: gain for name, gain in comparison.value_of_foresight.items() if gain}:
        best = min(gains, key=lambda name: (gains[name].survivors_only, gains[name].mean))
        said.append(f"Value of foresight, over {best}: {_estimate(gains[best], like)}.")
    return said


def _approximations(name: str, plan: Plan) -> list[str]:
    said, like = [], plan.objective
    if reduction := plan.reduction:
        said.append(
            f"{name} keeps {reduction.kept:,} of {counted(reduction.scenarios, 'scenario')}, at a mean distance of "
            f"{number(reduction.distance, digits=3)}: {percent(reduction.relative_distance)} of that of keeping one."
        )
    if estimate := plan.estimate:
        bound = f"{number(estimate.bound, like)} {_half_width(estimate.bound_interval, like)}"
        sentence = f"By {estimate.replications} fresh samples, no plan's true objective is better than {bound}"
        if estimate.objective is not None:
            own = f"{number(estimate.objective, like)} {_half_width(estimate.objective_interval, like)}"
            sentence += f". That of {name} is {own}, and within {number(estimate.gap, like)} of the best (at 95%)"
        said.append(f"{sentence}.")
    return said


def _estimate(difference: Difference, like: float | None) -> str:
    among = f", on the {counted(difference.samples, 'outcome')} that both survive" if difference.survivors_only else ""
    return f"{number(difference.mean, like)} {_half_width(difference.interval, like)}{among}"


def _against(name: str, baseline: str, difference: Difference, sense: str, like: float | None) -> str:
    verb, (low, high) = "costs" if sense == "min" else "yields", difference.interval
    if max(abs(low), abs(high)) <= 1e-9 * (like or 1):
        return f"{name} {verb} the same as {baseline}{' wherever both survive' if difference.survivors_only else ''}."
    among = f" on the {counted(difference.samples, 'outcome')} that both survive" if difference.survivors_only else ""
    noise = ", which could be noise" if low <= 0 <= high or difference.samples < 2 else ""
    return (
        f"{name} {verb} {number(abs(difference.mean), like)} {'more' if difference.mean > 0 else 'less'} than "
        f"{baseline} on average{among} ({_half_width(difference.interval, like)}){noise}."
    )
