"""Conservative approximations for parameters that are known by their ranges and means alone.

A side's coefficients c(x) are split into w + (c - w), and the solver picks the split. The part w is met at its worst
case. For the rest, Hoeffding's inequality (1963) leaves a probability of at most `risk` that the side fails if

    margin(x, mean) >= worst_loss(w) + sqrt(ln(1 / risk) / 2) |ranges (c - w)|

That is Proposition 3 of Babonneau and others (2011), and with w = 0 Lemma 0.1 of van Ackooij and others (2011).
Proposition 1 of the former bounds the norm of K terms by sqrt(K) times the largest, and stays linear.
"""

import math

import numpy as np

from hedgewatt.arrays import Floats, count_matrix
from hedgewatt.errors import InputError, listing
from hedgewatt.methods.chance.sides import SIZE_ADVICE, ChanceBuilder, ConstraintSides, RandomTerms
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import check_entries
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.covariance import std_and_correlation

_BISECTIONS = 80
_NEEDS_INDEPENDENCE = "The bounds on the probability need independent parameters"
_INSTEAD = "Set samples, or use hw.Robust or hw.DistributionallyRobust."


def add_worst_case(builder: ChanceBuilder, sides: ConstraintSides, bounds_from: float = math.inf) -> None:
    """Make the sides hold wherever the parameters lie within their limits and their support.

    The program's rows from `bounds_from` on stand for the bounds of variables, which changes the advice of a refusal.
    """
    terms, gain = _dualise_support(builder, sides)
    fixed, varying = terms[~terms.coefficients.varies], terms[terms.coefficients.varies]
    losses = _worst_losses(sides, fixed)
    if np.isinf(losses).any():
        program = sides.form.program
        term = int(np.argmax(losses))
        row, entry = sides.rows[fixed.sides[term]], fixed.entries[term]
        action = "Make it an inequality and name" if program.row_lower[row] == program.row_upper[row] else "Name"
        what = "the variable" if row >= bounds_from else "it"
        raise InputError(
            f"No plan can hold {program.rows.name_of(row)} surely, as {program.parameters.name_of(entry)} has no "
            f"limit. {action} {what} in constraints at a level below 1, or give the parameter limits."
        )
    robust, loss = _robust_part(builder, sides, varying)
    builder.rows(varying.coefficients - robust, 0, 0)
    builder.require(sides.margins + gain - loss - sides.sum_by_side(losses, fixed), sides.origin)


def add_cone_bound(builder: ChanceBuilder, sides: ConstraintSides, risk: float) -> None:
    """Add the bound with the Euclidean norm. Only a side with random coefficients needs a cone for it."""
    safety_factor = math.sqrt(math.log(1 / risk) / 2)
    conic = sides.random_coefficients(sides.ranged_terms)[sides.ranged_terms.sides]
    varying = sides.ranged_terms[conic]
    robust, loss = _robust_part(builder, sides, varying)
    norms = builder.norms((varying.coefficients - robust) * sides.ranges(varying), varying.sides, len(sides))
    constant = _constant_margins(sides, sides.ranged_terms[~conic], safety_factor)
    builder.require(sides.margins - loss - norms * safety_factor - constant, sides.origin)


def add_linear_bound(builder: ChanceBuilder, sides: ConstraintSides, risk: float) -> None:
    """Add the bound with sqrt(K) times the largest term in place of the norm."""
    terms = sides.ranged_terms
    counts = np.bincount(sides.terms.sides, minlength=len(sides))
    robust, loss = _robust_part(builder, sides, terms)
    rest = (terms.coefficients - robust) * sides.ranges(terms)
    largest = builder.columns(len(sides), 0)
    builder.rows(largest[terms.sides] - rest, lower=0)
    builder.rows(largest[terms.sides] + rest, lower=0)
    builder.require(sides.margins - loss - largest * np.sqrt(counts * math.log(1 / risk) / 2), sides.origin)


def check_ranges(sides: ConstraintSides) -> None:
    """Refuse a parameter whose range is infinite."""
    terms = sides.ranged_terms
    if (infinite := np.isinf(sides.ranges(terms))).any():
        at = int(np.argmax(infinite))
        raise InputError(
            f"{sides.name_of(terms.sides[at])} contains {sides.form.program.parameters.name_of(terms.entries[at])}, "
            "which lacks a lower or an upper bound. Give it both, or set samples."
        )


def check_independence(sides: ConstraintSides) -> None:
    """Refuse a support or a covariance that ties two parameters of one side together."""
    terms = sides.ranged_terms
    joint = sides.distribution.joint
    if (tied := joint.support.constrained[terms.entries]).any():
        names = listing(sides.distribution.names_of(terms.entries[tied]))
        raise InputError(f"{_NEEDS_INDEPENDENCE}, but add_support ties the entries of {names} together. {_INSTEAD}")
    incidence = count_matrix(terms.sides, terms.entries, (len(sides), joint.parameters.size))
    for block in joint.parameters:
        if isinstance(declared := joint.laws[block.name], BoundedSupport) and declared.covariance is not None:
            occurs = incidence[:, block.span]
            share_a_side = (occurs.T @ occurs).toarray() > 0
            correlated = np.triu(np.abs(std_and_correlation(declared.covariance)[1]) > 1e-9, 1) & share_a_side
            if correlated.any():
                first, second = np.argwhere(correlated)[0]
                side = int(np.argmax(occurs[:, [first, second]].sum(axis=1)))
                pair = " and ".join(block.name_of(block.start + int(at)) for at in (first, second))
                raise InputError(
                    f"{_NEEDS_INDEPENDENCE}, but {sides.name_of(side)} contains {pair}, whose covariance is "
                    f"{declared.covariance[first, second]:g}. {_INSTEAD}"
                )


def _dualise_support(builder: ChanceBuilder, sides: ConstraintSides) -> tuple[RandomTerms, Affine | float]:
    """Add multipliers for the constraints of the support. Return the terms that are left, and each side's gain.

    By duality, a side may subtract any multiples of those constraints from its terms, and gains their limits.
    """
    terms = sides.ranged_terms
    support = sides.distribution.joint.support
    mean = sides.distribution.joint.mean
    affected = np.unique(terms.sides[support.constrained[terms.entries]])
    if not (copies := len(affected)):
        return terms, 0.0
    check_entries(copies * support.matrix.nnz, "Dualising the support", SIZE_ADVICE)
    low, high = (np.tile(limit - support.matrix @ mean, copies) for limit in (support.lower, support.upper))
    up, down = _multipliers(builder, low), _multipliers(builder, high)
    gain = up * np.nan_to_num(low, neginf=0) - down * np.nan_to_num(high, posinf=0)

    height = len(support.lower)
    entries = support.matrix.tocoo()
    copy = np.repeat(np.arange(copies), support.matrix.nnz)
    multiples = (down - up)[copy * height + np.tile(entries.row, copies)] * np.tile(entries.data, copies)
    keys = np.append(terms.sides * len(mean) + terms.entries, affected[copy] * len(mean) + np.tile(entries.col, copies))
    keys, term = np.unique(keys, return_inverse=True)
    old, new = np.split(term, [len(terms.sides)])
    coefficients = terms.coefficients.sum_by(old, len(keys)) + multiples.sum_by(new, len(keys))
    remaining = RandomTerms(keys // len(mean), keys % len(mean), coefficients)
    return remaining, gain.sum_by(np.repeat(affected, height), len(sides))


def _multipliers(builder: ChanceBuilder, limits: Floats) -> Affine:
    """Add a dual variable for each limit. That of an infinite limit is fixed at zero."""
    return builder.columns(len(limits), 0, np.where(np.isinf(limits), 0, np.inf))


def _robust_part(builder: ChanceBuilder, sides: ConstraintSides, terms: RandomTerms) -> tuple[Affine, Affine]:
    """Add the free part w of each coefficient. Return it, and the most that each side can lose through it."""
    below, above = sides.max_deviations(terms)
    positive, negative = _multipliers(builder, below), _multipliers(builder, above)
    loss = positive * np.nan_to_num(below, posinf=0) + negative * np.nan_to_num(above, posinf=0)
    return positive - negative, loss.sum_by(terms.sides, len(sides))


def _worst_losses(sides: ConstraintSides, fixed: RandomTerms) -> Floats:
    """Compute the most by which each term with a constant coefficient can lower its margin."""
    coefficients = fixed.coefficients.offset
    return np.asarray(np.abs(coefficients) * np.where(coefficients > 0, *sides.max_deviations(fixed)))


def _constant_margins(sides: ConstraintSides, fixed: RandomTerms, safety_factor: float) -> Floats:
    """Compute the margin that the best split needs where all coefficients are constant, so that no cone is needed.

    By duality it is the greatest loss over the part of the box that lies within `safety_factor` ranges of the mean.
    Each entry then moves in proportion to its weight until it meets its bound, and bisection finds the proportion.
    """
    weights = np.abs(fixed.coefficients.offset) * sides.ranges(fixed)
    room = _worst_losses(sides, fixed) / weights
    low, high = np.zeros(len(sides)), np.zeros(len(sides))
    np.maximum.at(high, fixed.sides, room / weights)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        inside = sides.sum_by_side(np.minimum(room, middle[fixed.sides] * weights) ** 2, fixed) <= safety_factor**2
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    return sides.sum_by_side(weights * np.minimum(room, high[fixed.sides] * weights), fixed)
