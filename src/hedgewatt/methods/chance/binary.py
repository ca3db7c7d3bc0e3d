"""Approximations that stay linear for binary decisions (van Ackooij and others 2011, section 5.1.3).

Let S be the sum of a side's squared ranges with every item taken. By Hoeffding's inequality, a mean margin of sqrt(S
ln(1 / risk) / 2) is enough for the side to hold at its level, and one below -sqrt(S ln(1 / level) / 2) rules that out.
Those are the inner and the outer bracket. The mixed model lets each side meet the inner one, or else lie between the
outer one and zero. The robust knapsack (Klopfenstein and Nace 2008) puts some parameters at their worst and the rest at
their best.
"""

import math

import numpy as np

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.methods.chance.bounded import ranges, varying_terms
from hedgewatt.methods.chance.marginals import Laws
from hedgewatt.methods.chance.origins import TracedDraft
from hedgewatt.methods.chance.sides import Sides


def hold_inner(builder: TracedDraft, sides: Sides, laws: Laws, risk: float) -> None:
    builder.hold(sides.margins - _spare(sides, laws, risk), sides.origin)


def hold_outer(builder: TracedDraft, sides: Sides, laws: Laws, level: float) -> None:
    builder.hold(sides.margins + _spare(sides, laws, level), sides.origin)


def hold_mixed(builder: TracedDraft, sides: Sides, laws: Laws, level: float, reward: float) -> None:
    """`reward` comes off the cost for each side that meets the inner bracket."""
    inner, outer, program = _spare(sides, laws, 1 - level), _spare(sides, laws, level), sides.form.program
    most = sides.margins.extremes(program.lower, program.upper)[1]
    _check_finite(most, sides, np.arange(len(sides)))
    safe = builder.columns(len(sides), 0, 1, integer=True, cost=-reward / program.units.money)
    builder.hold(sides.margins - safe * (inner + outer) + outer, sides.origin)
    random = inner + outer > 0
    builder.rows((safe * np.maximum(most, 0) - sides.margins)[random], lower=0)


def hold_knapsack(builder: TracedDraft, sides: Sides, laws: Laws, size: float) -> None:
    """The sides hold with any `size` of their parameters at their worst, and the others at their best."""
    terms, program = varying_terms(sides, laws), sides.form.program
    least, most = terms.coefficients.extremes(program.lower, program.upper)
    if (either := (least < 0) & (most > 0)).any():
        at = int(np.argmax(either))
        raise InputError(
            f"In {sides.name_of(terms.sides[at])}, {program.parameters.name_of(terms.entries[at])} helps or harms, "
            'depending on the plan, so the knapsack has no worst case for it. Use bound = "cone".'
        )
    below, above = (reach[terms.entries] for reach in laws.reach)
    amounts = terms.coefficients * np.where(most > 0, 1.0, -1.0)
    threshold, excess = builder.columns(len(sides), 0), builder.columns(len(amounts), 0)
    builder.rows(threshold[terms.sides] + excess - amounts * (below + above), lower=0)
    gain = (amounts * np.where(most > 0, above, below) - excess).summed(terms.sides, len(sides))
    builder.hold(sides.margins + gain - threshold * size, sides.origin)


def _spare(sides: Sides, laws: Laws, probability: float) -> Floats:
    """The distance from its mean that a margin passes with no more than this probability."""
    terms, program = varying_terms(sides, laws), sides.form.program
    largest = np.abs(terms.coefficients.extremes(program.lower, program.upper)).max(axis=0)
    _check_finite(largest, sides, terms.sides)
    return np.sqrt(sides.total((largest * ranges(terms, laws)) ** 2, terms) * math.log(1 / probability) / 2)


def _check_finite(values: Floats, sides: Sides, owners: Ints) -> None:
    if np.isinf(values).any():
        raise InputError(
            f"This bound is for binary or bounded decisions, but {sides.name_of(owners[np.argmax(values)])} holds one "
            'without a limit. Give it limits, or use bound = "cone" or "linear".'
        )
