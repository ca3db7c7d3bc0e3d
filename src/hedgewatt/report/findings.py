"""What a comparison shows, in plain sentences: first which plans do best, then how each differs from the first."""

from collections.abc import Callable, Iterator, Sequence

from hedgewatt.errors import counted
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.statistics import Difference
from hedgewatt.plans.plan import Plan
from hedgewatt.report.contrast import among, contrast, estimate, fare_alike, is_noise
from hedgewatt.report.wording import figure, half_width, in_money, joined, number, percent, scale, varies

_SLIGHT = 1e-4
"""A loss on ties below this share of the costs is not worth a sentence."""


def verdict(comparison: Comparison) -> str:
    """Which plans do best. One whose costs leave outcomes out cannot be ranked by them."""
    judged, sign = comparison.evaluations, 1 if comparison.sense == "min" else -1
    if len(judged) < 2:
        return ""
    ranked = sorted(judged, key=lambda name: sign * (judged[name].mean or 0))
    whole = [name for name in ranked if judged[name].mean is not None and not judged[name].survivors_only]
    surest = max(ranked, key=lambda name: judged[name].reliability)
    highest = percent(judged[surest].reliability)
    if not whole and not judged[surest].reliability:
        return "No plan holds in any outcome."
    if not whole:
        return f"No plan holds in every outcome. {surest} is the most reliable, at {highest}."
    if len(whole) == 1:
        return f"Only {whole[0]} holds in every outcome."
    sentence = "Of the plans that hold in every outcome, " * (len(whole) < len(judged)) + _ranking(comparison, whole)
    if (own := percent(judged[whole[0]].reliability)) != highest:
        sentence += f" But {whole[0]} holds in {own} of outcomes, against {highest} for {surest}."
    against = {name: sign * tied for name in whole if (tied := judged[name].ties_against) is not None}
    if whole[0] in against and min(against.values()) < against[whole[0]] - _SLIGHT * (scale(comparison) or 1):
        sentence += f" If ties go against the plans, {min(against, key=against.__getitem__)} does best."
    return sentence


def _ranking(comparison: Comparison, ranked: Sequence[str]) -> str:
    """`ranked` starts with the best mean."""
    judged, sign = comparison.evaluations, 1 if comparison.sense == "min" else -1

    def with_equals(best: str) -> list[str]:
        return [name for name in judged if fare_alike(comparison, name, best)]

    def doubt(when: str, best: Sequence[str], difference: Callable[[str, str], Difference | None], tail: float) -> str:
        close = [n for n in ranked if n not in best and is_noise(comparison, difference(n, best[0]), tail)]
        return f" {when}, the difference from {joined(close)} is within the noise." if close else ""

    cheapest, safest = with_equals(ranked[0]), with_equals(min(ranked, key=lambda n: sign * (judged[n].cvar or 0)))
    if len(cheapest) == len(ranked):
        return f"{joined(cheapest)} fare the same."
    best = (
        f"{joined(cheapest)} {'have' if cheapest[1:] else 'has'} the {'lowest cost' if sign > 0 else 'highest value'}"
    )
    doubts = doubt("On average", cheapest, comparison.difference, 1)
    if not varies(comparison):
        return f"{best}.{doubts}"
    bad = "on average and" if cheapest == safest else f"on average, and {joined(safest)}"
    doubts += doubt("In the bad cases", safest, comparison.tail_difference, judged[ranked[0]].tail)
    return f"{best} {bad} in the bad cases.{doubts}"


def findings(comparison: Comparison) -> list[str]:
    """Every other plan is set against the first."""
    said = [f"{name} is {plan.status}. {plan.diagnosis}" for name, plan in comparison.plans.items() if plan.diagnosis]
    said += [sentence for name, plan in comparison.plans.items() for sentence in _approximations(name, plan)]
    if not comparison.evaluations:
        return said
    if not any(plan._program.parameters.size for plan in comparison.plans.values()):
        return [*said, "Nothing is uncertain, so the evaluation only checks each plan against the model."]
    return [*said, *_contrasts(comparison), *_weaknesses(comparison), *_gains(comparison), _basis(comparison)]


def _contrasts(comparison: Comparison) -> Iterator[str]:
    """Plans that fare alike share one."""
    groups: list[list[str]] = []
    for name in comparison.evaluations:
        if group := next((group for group in groups if fare_alike(comparison, name, group[0])), None):
            group.append(name)
        else:
            groups.append([name])
    baseline = groups[0][0]
    for name, *equals in groups:
        parts = [] if name == baseline else [contrast(comparison, name, baseline)]
        parts += [f"{joined(equals)} {'fare' if equals[1:] else 'fares'} the same as {name}."] if equals else []
        if parts:
            yield " ".join(parts)


def _weaknesses(comparison: Comparison) -> Iterator[str]:
    like = scale(comparison)
    for name, judged in comparison.evaluations.items():
        if judged.ties_against is not None and judged.mean is not None:
            loss = abs(judged.mean - judged.ties_against)
            if loss > _SLIGHT * (like or 1):
                yield f"{name} counts on ties going its way, or it loses {in_money(comparison, number(loss, like))}."
        if judged.infeasible:
            often = f"{judged.infeasible:,} of {counted(judged.samples, 'outcome')}"
            where = "".join(f", most often {row}" for row in judged.broken_rows.index[:1])
            left_out = " Figures with * leave these out." * judged.survivors_only
            yield f"{name} breaks a constraint in {often}{where}.{left_out}"


def _gains(comparison: Comparison) -> Iterator[str]:
    def worth(gain: Difference) -> str:
        return estimate(comparison, gain.mean, gain.interval) + among(gain)

    for name, gain in comparison.value_of_stochastic_solution.items():
        if gain:
            yield f"The value of the stochastic solution, what {name} gains over planning for the mean: {worth(gain)}."
    if gains := {name: gain for name, gain in comparison.value_of_foresight.items() if gain}:
        best = min(gains, key=lambda name: (gains[name].survivors_only, gains[name].mean))
        yield f"The value of foresight, what knowing the outcome would gain over {best}: {worth(gains[best])}."


def _basis(comparison: Comparison) -> str:
    """What the plans were judged on."""
    judged, common = comparison.evaluations, comparison._program
    first = next(iter(judged.values()))
    if any(each.in_sample for each in judged.values()):
        sentence = f"Judged on {counted(first.samples, 'in-sample outcome')}, known when planning: {first.outcomes}."
    else:
        sentence = f"Judged on {counted(first.samples, 'unseen outcome')}: {first.outcomes}."
    sentence += " The figures are exact for these probabilities." * first.exact
    price = comparison._record.get("settings", {}).get("violation_cost")
    if price is not None and any(each.infeasible for each in judged.values()):
        charge = f"{in_money(comparison, figure(price))} for each unit of excess" if price else "nothing"
        sentence += f" A broken constraint is charged {charge}."
    if own := [name for name in judged if common is not None and not comparison.plans[name]._program.same_as(common)]:
        sentence += f" {joined(own)} {'are each' if own[1:] else 'is'} judged on a variant of the model."
    return sentence


def _approximations(name: str, plan: Plan) -> list[str]:
    said, like = [], plan.objective
    if reduction := plan.reduction:
        said.append(
            f"{name} keeps {reduction.kept:,} of {counted(reduction.scenarios, 'scenario')}, at a mean distance of "
            f"{number(reduction.distance, digits=3)}: {percent(reduction.relative_distance)} of that of keeping one."
        )
    if (sampled := plan.estimate) and sampled.paths:
        own = f"{number(sampled.objective, like)} {half_width(sampled.objective_interval, like)}"
        said.append(
            f"The objective of {name} is an estimate from {counted(sampled.paths, 'path')}: {own} (at 95%). "
            f"On the outcomes that it was trained on, no policy does better than {number(sampled.bound, like)}."
        )
    elif sampled:
        bound = f"{number(sampled.bound, like)} {half_width(sampled.bound_interval, like)}"
        sentence = f"By {sampled.replications} fresh samples, no plan's true objective is better than {bound}"
        if sampled.objective is not None:
            own = f"{number(sampled.objective, like)} {half_width(sampled.objective_interval, like)}"
            sentence += f". That of {name} is {own}, and within {number(sampled.gap, like)} of the best (at 95%)"
        said.append(f"{sentence}.")
    return said
