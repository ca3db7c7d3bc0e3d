"""What a comparison shows, in plain sentences: first which plans do best, then how each differs from the first."""

from collections.abc import Callable, Iterator, Sequence

from hedgewatt.errors import counted
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.statistics import Difference
from hedgewatt.plans.plan import Plan
from hedgewatt.report.contrast import contrast, estimate, feasible_note, is_noise, perform_alike
from hedgewatt.report.formatting import format_value, half_width, joined, number, percent
from hedgewatt.report.wording import cost_scale, cost_varies, in_money

_NEGLIGIBLE = 1e-4
"""A loss on ties below this share of the costs is not worth a sentence."""


def verdict(comparison: Comparison) -> str:
    """Say which plans do best. One whose costs leave outcomes out cannot be ranked by them."""
    evaluations = comparison.evaluations
    if len(evaluations) < 2:
        return ""
    ranked = sorted(evaluations, key=lambda name: comparison._sign * (evaluations[name].mean or 0))
    complete = [name for name in ranked if evaluations[name].mean is not None and not evaluations[name].survivors_only]
    most_reliable = max(ranked, key=lambda name: evaluations[name].reliability)
    highest = percent(evaluations[most_reliable].reliability)
    if not complete and not evaluations[most_reliable].reliability:
        return "No plan is feasible in any outcome."
    if not complete:
        return f"No plan is feasible in every outcome. {most_reliable} is the most reliable, at {highest}."
    best = complete[0]
    if len(complete) == 1:
        return f"Only {best} is feasible in every outcome."
    sentence = "Of the plans that are feasible in every outcome, " if len(complete) < len(evaluations) else ""
    sentence += _ranking(comparison, complete)
    if (own := percent(evaluations[best].reliability)) != highest:
        sentence += f" But {best} is feasible in {own} of outcomes, against {highest} for {most_reliable}."
    tied = {name: comparison._sign * cost for name in complete if (cost := evaluations[name].ties_against) is not None}
    if best in tied and min(tied.values()) < tied[best] - _NEGLIGIBLE * (cost_scale(comparison) or 1):
        sentence += f" If ties go against the plans, {min(tied, key=tied.__getitem__)} does best."
    return sentence


def _ranking(comparison: Comparison, ranked: Sequence[str]) -> str:
    """Name the plans that are best in expected cost and in CVaR. `ranked` starts with the best expected cost."""
    evaluations = comparison.evaluations

    def with_equals(best: str) -> list[str]:
        return [name for name in evaluations if perform_alike(comparison, name, best)]

    def noise(what: str, best: Sequence[str], difference: Callable[[str, str], Difference | None], tail: float) -> str:
        close = [n for n in ranked if n not in best and is_noise(comparison, difference(n, best[0]), tail)]
        return f" {what}, the difference from {joined(close)} is within the sampling noise." if close else ""

    cheapest = with_equals(ranked[0])
    if len(cheapest) == len(ranked):
        return f"{joined(cheapest)} perform the same."
    lowest, cost = ("lowest", "cost") if comparison.sense == "min" else ("highest", "value")
    subject = f"{joined(cheapest)} {'have' if cheapest[1:] else 'has'} the {lowest}"
    caveats = noise("On average", cheapest, comparison.difference, 1)
    if not cost_varies(comparison):
        return f"{subject} {cost}.{caveats}"
    safest = with_equals(min(ranked, key=lambda name: comparison._sign * (evaluations[name].cvar or 0)))
    tail = evaluations[ranked[0]].tail
    caveats += noise("In CVaR", safest, comparison.tail_difference, tail)
    link = " and" if cheapest == safest else f", and {joined(safest)}"
    return f"{subject} expected {cost}{link} the {lowest} CVaR (the mean of the worst {100 * tail:g}%).{caveats}"


def findings(comparison: Comparison) -> list[str]:
    """The sentences below the verdict. Every other plan is set against the first."""
    notes = [f"{name} is {plan.status}. {plan.diagnosis}" for name, plan in comparison.plans.items() if plan.diagnosis]
    notes += [sentence for name, plan in comparison.plans.items() for sentence in _approximations(name, plan)]
    if not comparison.evaluations:
        return notes
    if not any(plan._program.parameters.size for plan in comparison.plans.values()):
        return [*notes, "Nothing is uncertain, so the evaluation only checks each plan against the model."]
    return [*notes, *_contrasts(comparison), *_weaknesses(comparison), *_vss_and_evpi(comparison), _basis(comparison)]


def _contrasts(comparison: Comparison) -> Iterator[str]:
    """Set each plan against the first. Plans that perform alike share one contrast."""
    equals: dict[str, list[str]] = {}
    for name in comparison.evaluations:
        first = next((first for first in equals if perform_alike(comparison, name, first)), name)
        equals.setdefault(first, []).append(name)
    baseline = next(iter(equals))
    for name, *others in equals.values():
        parts = [] if name == baseline else [contrast(comparison, name, baseline)]
        if others:
            parts.append(f"{joined(others)} {'perform' if others[1:] else 'performs'} the same as {name}.")
        if parts:
            yield " ".join(parts)


def _weaknesses(comparison: Comparison) -> Iterator[str]:
    """Say which plans depend on a follower's ties, and which violate constraints."""
    like = cost_scale(comparison)
    for name, evaluation in comparison.evaluations.items():
        if evaluation.ties_against is not None and evaluation.mean is not None:
            loss = abs(evaluation.mean - evaluation.ties_against)
            if loss > _NEGLIGIBLE * (like or 1):
                yield f"{name} counts on ties going its way, or it loses {in_money(comparison, number(loss, like))}."
        if evaluation.infeasible:
            often = f"{evaluation.infeasible:,} of {counted(evaluation.samples, 'outcome')}"
            where = "".join(f", most often {row}" for row in evaluation.broken_rows.index[:1])
            left_out = " Figures with * leave these out." if evaluation.survivors_only else ""
            yield f"{name} violates a constraint in {often}{where}.{left_out}"


def _vss_and_evpi(comparison: Comparison) -> Iterator[str]:
    def amount(gain: Difference) -> str:
        return estimate(comparison, gain.mean, gain.interval) + feasible_note(gain)

    for name, gain in comparison.value_of_stochastic_solution.items():
        if gain:
            meaning = f"what {name} gains over the expected-value solution, which plans for the mean"
            yield f"The value of the stochastic solution (VSS) is {amount(gain)}: {meaning}."
    if gains := {name: gain for name, gain in comparison.value_of_foresight.items() if gain}:
        best = min(gains, key=lambda name: (gains[name].survivors_only, gains[name].mean))
        meaning = f"what knowing the outcome in advance would gain over {best}"
        yield f"The expected value of perfect information (EVPI) is {amount(gains[best])}: {meaning}."


def _basis(comparison: Comparison) -> str:
    """Say what the plans were evaluated on."""
    evaluations = comparison.evaluations
    first = next(iter(evaluations.values()))
    if any(each.in_sample for each in evaluations.values()):
        kind = f"In-sample evaluation on {counted(first.samples, 'outcome')}, known when planning"
    else:
        kind = f"Out-of-sample evaluation on {counted(first.samples, 'new outcome')}"
    sentence = f"{kind}: {first.outcomes}."
    if first.exact:
        sentence += " The figures are exact for these probabilities."
    price = comparison._record.get("settings", {}).get("violation_cost")
    if price is not None and any(each.infeasible for each in evaluations.values()):
        charge = f"{in_money(comparison, format_value(price))} for each unit of excess" if price else "nothing"
        sentence += f" A violated constraint is charged {charge}."
    common = comparison._program
    variants = [n for n in evaluations if common is not None and not comparison.plans[n]._program.same_as(common)]
    if variants:
        sentence += f" {joined(variants)} {'are each' if variants[1:] else 'is'} evaluated on a variant of the model."
    return sentence


def _approximations(name: str, plan: Plan) -> Iterator[str]:
    """Say what scenario reduction lost, and what sampling says of the plan's true objective."""

    def with_margin(value: float | None, interval: tuple[float, float] | None) -> str:
        return f"{number(value, plan.objective)} {half_width(interval, plan.objective)}"

    if reduction := plan.reduction:
        yield (
            f"{name} keeps {reduction.kept:,} of {counted(reduction.scenarios, 'scenario')}, at a mean distance of "
            f"{number(reduction.distance, digits=3)}: {percent(reduction.relative_distance)} of that of keeping one."
        )
    if not (sampled := plan.estimate):
        return
    own = with_margin(sampled.objective, sampled.objective_interval)
    if sampled.paths:
        yield (
            f"The objective of {name} is an estimate from {counted(sampled.paths, 'path')}: {own} (at 95%). On the "
            f"outcomes that it was trained on, no policy does better than {number(sampled.bound, plan.objective)}."
        )
    else:
        bound = with_margin(sampled.bound, sampled.bound_interval)
        sentence = f"By {sampled.replications} fresh samples, no plan's true objective is better than {bound}"
        if sampled.objective is not None:
            gap = number(sampled.gap, plan.objective)
            sentence += f". That of {name} is {own}, and within {gap} of the best (at 95%)"
        yield f"{sentence}."
