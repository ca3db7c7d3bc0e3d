"""Sentences that set one plan against another: what it costs, what it buys, and whether that is sampling noise."""

import math

import numpy as np

from hedgewatt.errors import counted
from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.evaluation.evaluation import Evaluation
from hedgewatt.evaluation.statistics import Difference
from hedgewatt.report.formatting import half_width, number, percent
from hedgewatt.report.wording import cost_scale, in_money

_ROUNDOFF = 1e-7
"""Differences within this share of the costs are the solver's rounding."""

_NOISE = ", which could be sampling noise"


def contrast(comparison: Comparison, name: str, baseline: str) -> str:
    """Say how a plan differs from the baseline in expected cost, in CVaR, and in the chance of each failure."""
    mean, tail = comparison.difference(name, baseline), comparison.tail_difference(name, baseline)
    own, other = comparison.evaluations[name], comparison.evaluations[baseline]
    verb = "costs" if comparison.sense == "min" else "yields"
    risks = _risk_changes(own, other)
    if mean is None or tail is None:
        return f"{name} and {baseline} are never both feasible; violation_cost lets them be compared.{risks}"
    if _is_zero(comparison, mean) and _is_zero(comparison, tail):
        return f"{name} {verb} the same as {baseline}{feasible_note(mean)}.{risks}"
    more = "the same as" if _is_zero(comparison, mean) else f"{_amount(comparison, mean, other.mean)} than"
    sentence = f"{name} {verb} {more} {baseline} on average{feasible_note(mean)}{_noise_note(comparison, mean)}."
    if mean.samples > 1 and abs(tail.mean - mean.mean) > _tolerance(comparison):
        worse = "the same" if _is_zero(comparison, tail) else _amount(comparison, tail, other.cvar)
        sentence += f" In the worst {100 * own.tail:g}% it {verb} {worse}{_noise_note(comparison, tail, own.tail)}."
    return sentence + risks


def perform_alike(comparison: Comparison, one: str, other: str) -> bool:
    """Whether two plans have the same cost in every outcome, and the same risks."""
    first, second = comparison.evaluations[one], comparison.evaluations[other]
    own, others = (np.append(each.costs.values, each.ties_against or 0) for each in (first, second))
    same = np.allclose(own, others, rtol=0, atol=_tolerance(comparison), equal_nan=True)
    return same and first.mean is not None and not _changed_chances(first, second)


def is_noise(comparison: Comparison, difference: Difference | None, tail: float = 1) -> bool:
    """Whether a difference gives no reason to prefer either plan, as with under two sampled outcomes in its `tail`."""
    if difference is None or _is_zero(comparison, difference):
        return True
    exact = next(iter(comparison.evaluations.values())).exact
    return difference.interval[0] <= 0 <= difference.interval[1] or (difference.samples * tail < 2 and not exact)


def estimate(comparison: Comparison, size: float, interval: tuple[float, float]) -> str:
    """Format an amount with the unit of cost, and with its interval if that has any width."""
    like = cost_scale(comparison)
    margin = f" {half_width(interval, like)}" if interval[1] - interval[0] > _tolerance(comparison) else ""
    return in_money(comparison, number(size, like) + margin)


def feasible_note(difference: Difference) -> str:
    """A clause that says on how many outcomes a difference rests, if it leaves any out."""
    outcomes = counted(difference.samples, "outcome")
    return f", on the {outcomes} in which both are feasible" if difference.survivors_only else ""


def _amount(comparison: Comparison, difference: Difference, base: float | None) -> str:
    """Say "so much more" or "less". Its share of `base` is added where that is larger, and of the same outcomes."""
    size = abs(difference.mean)
    share = f" ({percent(size / abs(base))})" if base and size < abs(base) and not difference.survivors_only else ""
    return f"{estimate(comparison, size, difference.interval)}{share} {'more' if difference.mean > 0 else 'less'}"


def _changed_chances(own: Evaluation, other: Evaluation) -> dict[str, tuple[float, float]]:
    """The chance of each kind of failure under `other` and under `own`, where the two differ as printed."""
    chances = {"violating a constraint": (1 - other.reliability, 1 - own.reliability)}
    for name, shortfall in own.shortfalls.items():
        if name in other.shortfalls:
            chances[shortfall.label] = other.shortfalls[name].probability, shortfall.probability
    return {what: (before, after) for what, (before, after) in chances.items() if percent(before) != percent(after)}


def _risk_changes(own: Evaluation, other: Evaluation) -> str:
    return "".join(
        f" The chance of {what} {'falls' if after < before else 'rises'} from {percent(before)} to {percent(after)}"
        f"{_NOISE if not own.exact and _shares_are_close(before, after, own.samples) else ''}."
        for what, (before, after) in _changed_chances(own, other).items()
    )


def _shares_are_close(one: float, other: float, samples: int) -> bool:
    """The two-sample z-test at 95%. It errs towards noise, since plans tend to fail in the same outcomes."""
    pooled = (one + other) / 2
    return abs(one - other) <= 1.96 * math.sqrt(2 * pooled * (1 - pooled) / samples)


def _noise_note(comparison: Comparison, difference: Difference, tail: float = 1) -> str:
    return _NOISE if is_noise(comparison, difference, tail) and not _is_zero(comparison, difference) else ""


def _is_zero(comparison: Comparison, difference: Difference) -> bool:
    return max(map(abs, difference.interval)) <= _tolerance(comparison)


def _tolerance(comparison: Comparison) -> float:
    return _ROUNDOFF * (cost_scale(comparison) or 1)
