"""Approximations that stay linear for binary decisions (van Ackooij and others 2011, section 5.1.3).

Let S be the sum of a side's squared ranges with every item taken. By Hoeffding's inequality, for the side to hold at
its level,

    inner bracket, sufficient:   margin(x, mean) >=  sqrt(S ln(1 / risk) / 2)
    outer bracket, necessary:    margin(x, mean) >= -sqrt(S ln(1 / level) / 2)

The inner-outer model lets each side meet the inner one, or else lie between the outer one and zero. The robust
knapsack (Klopfenstein and Nace 2008) puts some parameters at their worst and the rest at their best.
"""

import math

import numpy as np

from hedgewatt.arrays import Floats, Ints
from hedgewatt.errors import InputError
from hedgewatt.methods.chance.sides import ChanceBuilder, ConstraintSides


def add_inner(builder: ChanceBuilder, sides: ConstraintSides, risk: float) -> None:
    builder.require(sides.margins - _hoeffding_distance(sides, risk), sides.origin)


def add_outer(builder: ChanceBuilder, sides: ConstraintSides, level: float) -> None:
    builder.require(sides.margins + _hoeffding_distance(sides, level), sides.origin)


def add_inner_outer(builder: ChanceBuilder, sides: ConstraintSides, level: float, reward: float) -> None:
    """Add a binary for each side that says whether it meets the inner bracket, and then takes `reward` off the cost."""
    program = sides.form.program
    inner, outer = _hoeffding_distance(sides, 1 - level), _hoeffding_distance(sides, level)
    greatest = sides.margins.extremes(program.lower, program.upper)[1]
    _check_finite(greatest, sides, np.arange(len(sides)))
    safe = builder.columns(len(sides), 0, 1, integer=True, cost=-reward / program.units.money)
    builder.require(sides.margins - safe * (inner + outer) + outer, sides.origin)
    random = inner + outer > 0
    builder.rows((safe * np.maximum(greatest, 0) - sides.margins)[random], lower=0)


def add_robust_knapsack(builder: ChanceBuilder, sides: ConstraintSides, size: float) -> None:
    """Make the sides hold with any `size` of their parameters at their worst, and the others at their best."""
    terms = sides.ranged_terms
    program = sides.form.program
    least, greatest = terms.coefficients.extremes(program.lower, program.upper)
    if (either_sign := (least < 0) & (greatest > 0)).any():
        at = int(np.argmax(either_sign))
        raise InputError(
            f"In {sides.name_of(terms.sides[at])}, {program.parameters.name_of(terms.entries[at])} helps or harms, "
            'depending on the plan, so the knapsack has no worst case for it. Use bound = "cone".'
        )
    below, above = sides.max_deviations(terms)
    magnitudes = terms.coefficients * np.where(greatest > 0, 1.0, -1.0)
    # By duality, the sum of the `size` largest losses is the least of size * threshold + the sum of the excesses.
    threshold = builder.columns(len(sides), 0)
    excess = builder.columns(len(magnitudes), 0)
    builder.rows(threshold[terms.sides] + excess - magnitudes * (below + above), lower=0)
    gain = (magnitudes * np.where(greatest > 0, above, below) - excess).sum_by(terms.sides, len(sides))
    builder.require(sides.margins + gain - threshold * size, sides.origin)


def _hoeffding_distance(sides: ConstraintSides, probability: float) -> Floats:
    """Compute the distance from its mean that each margin passes with no more than this probability."""
    terms = sides.ranged_terms
    largest = np.abs(terms.coefficients.extremes(sides.form.program.lower, sides.form.program.upper)).max(axis=0)
    _check_finite(largest, sides, terms.sides)
    return np.sqrt(sides.sum_by_side((largest * sides.ranges(terms)) ** 2, terms) * math.log(1 / probability) / 2)


def _check_finite(values: Floats, sides: ConstraintSides, owners: Ints) -> None:
    if np.isinf(values).any():
        raise InputError(
            f"This bound is for binary or bounded decisions, but {sides.name_of(owners[np.argmax(values)])} holds one "
            'without a limit. Give it limits, or use bound = "cone" or "linear".'
        )
