"""Rows whose parameters are known by their ranges and means alone.

A side's coefficients c(x) are split into w + (c - w). The part w is met at its worst case. For the rest, Hoeffding's
inequality (1963) leaves a risk of at most eps once the margin has sqrt(ln(1 / eps) / 2) |ranges (c - w)| to spare. The
solver picks the split. That is Proposition 3 of Babonneau and others (2011), and with w = 0 Lemma 0.1 of van Ackooij
and others (2011). Proposition 1 of the former bounds the norm by sqrt(K) times its largest entry, and stays linear.
"""

import math

import numpy as np

from hedgewatt.arrays import Floats, marks
from hedgewatt.errors import InputError, listing
from hedgewatt.methods.chance.marginals import Laws
from hedgewatt.methods.chance.origins import SMALLER, TracedDraft
from hedgewatt.methods.chance.sides import Sides, Terms
from hedgewatt.solvers.affine import Affine
from hedgewatt.solvers.builder import check_room
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.covariance import split

_BISECTIONS = 80
_INSTEAD = "Set samples, or use hw.Robust or hw.DistributionallyRobust."


def varying_terms(sides: Sides, laws: Laws) -> Terms:
    below, above = laws.reach
    return sides.terms[(below + above)[sides.terms.entries] > 0]


def hold_surely(builder: TracedDraft, sides: Sides, laws: Laws) -> None:
    """The sides hold wherever the parameters lie within their limits and the rows of their support."""
    terms, gain = _beside_support(builder, sides, varying_terms(sides, laws), laws)
    fixed, moving = terms[~terms.coefficients.varies], terms[terms.coefficients.varies]
    losses = _worst_losses(fixed, laws)
    if np.isinf(losses).any():
        at, program = int(np.argmax(losses)), sides.form.program
        row, entry = sides.name_of(fixed.sides[at]), laws.knowledge.parameters.name_of(fixed.entries[at])
        equal = program.row_lower[sides.rows[fixed.sides[at]]] == program.row_upper[sides.rows[fixed.sides[at]]]
        advice = "Make it an inequality and name" if equal else "Name"
        advice += f" {'the variable' if row.startswith('the bounds of') else 'it'} in constraints at a level below 1"
        raise InputError(
            f"No plan can hold {row} surely, as {entry} has no limit. {advice}, or give the parameter limits."
        )
    part, loss = _guarded(builder, sides, moving, laws)
    builder.rows(moving.coefficients - part, 0, 0)
    builder.hold(sides.margins + gain - loss - sides.total(losses, fixed), sides.origin)


def hold_by_cones(builder: TracedDraft, sides: Sides, laws: Laws, risk: float) -> None:
    terms, safety = varying_terms(sides, laws), math.sqrt(math.log(1 / risk) / 2)
    moves = sides.moving(terms)[terms.sides]
    moving = terms[moves]
    part, loss = _guarded(builder, sides, moving, laws)
    norms = builder.norms((moving.coefficients - part) * ranges(moving, laws), moving.sides, len(sides))
    constant = _constant_margins(sides, terms[~moves], laws, safety)
    builder.hold(sides.margins - loss - norms * safety - constant, sides.origin)


def hold_linearly(builder: TracedDraft, sides: Sides, laws: Laws, risk: float) -> None:
    terms, counts = varying_terms(sides, laws), np.bincount(sides.terms.sides, minlength=len(sides))
    part, loss = _guarded(builder, sides, terms, laws)
    largest, rest = builder.columns(len(sides), 0), (terms.coefficients - part) * ranges(terms, laws)
    builder.rows(largest[terms.sides] - rest, lower=0)
    builder.rows(largest[terms.sides] + rest, lower=0)
    builder.hold(sides.margins - loss - largest * np.sqrt(counts * math.log(1 / risk) / 2), sides.origin)


def ranges(terms: Terms, laws: Laws) -> Floats:
    below, above = laws.reach
    return np.asarray((below + above)[terms.entries])


def check_ranges(sides: Sides, laws: Laws) -> None:
    terms, knowledge = varying_terms(sides, laws), laws.knowledge
    if (endless := np.isinf(ranges(terms, laws))).any():
        at = int(np.argmax(endless))
        raise InputError(
            f"{sides.name_of(terms.sides[at])} holds {knowledge.parameters.name_of(terms.entries[at])}, which lacks a "
            "lower or an upper bound. Give it both, or set samples."
        )


def check_independence(sides: Sides, laws: Laws) -> None:
    """Nothing that is declared may tie two parameters of one side together."""
    terms, knowledge = varying_terms(sides, laws), laws.knowledge
    held = marks(terms.sides, terms.entries, (len(sides), knowledge.parameters.size))
    needs = "The bounds on the probability need independent parameters"
    if (cut := knowledge.support.touched[terms.entries]).any():
        names = listing(laws.names_of(terms.entries[cut]))
        raise InputError(f"{needs}, but rows of add_support tie the entries of {names} together. {_INSTEAD}")
    for block in knowledge.parameters:
        if isinstance(law := knowledge.laws[block.name], BoundedSupport) and law.covariance is not None:
            own = held[:, block.span]
            linked = np.triu(np.abs(split(law.covariance)[1]) > 1e-9, 1) & ((own.T @ own).toarray() > 0)
            if linked.any():
                first, second = np.argwhere(linked)[0]
                side = int(np.argmax(own[:, [first, second]].sum(axis=1)))
                pair = " and ".join(block.name_of(block.start + int(at)) for at in (first, second))
                raise InputError(
                    f"{needs}, but {sides.name_of(side)} holds {pair}, whose covariance is "
                    f"{law.covariance[first, second]:g}. {_INSTEAD}"
                )


def _beside_support(builder: TracedDraft, sides: Sides, terms: Terms, laws: Laws) -> tuple[Terms, Affine | float]:
    """By duality, a side may take any multiples of the support's rows off its terms, and gains their limits."""
    support, mean = laws.knowledge.support, laws.knowledge.mean
    if not (cut := np.unique(terms.sides[support.touched[terms.entries]])).size:
        return terms, 0.0
    count, centre = len(support.lower), support.matrix @ mean
    check_room(len(cut) * support.matrix.nnz, "Holding rows over the support", SMALLER)
    low, high = np.tile(support.lower - centre, len(cut)), np.tile(support.upper - centre, len(cut))
    up, down = (builder.columns(len(low), 0, np.where(np.isinf(limit), 0, np.inf)) for limit in (low, high))
    gain = up * np.nan_to_num(low, neginf=0) - down * np.nan_to_num(high, posinf=0)
    entries, side = support.matrix.tocoo(), np.repeat(np.arange(len(cut)), support.matrix.nnz)
    taken = (down - up)[side * count + np.tile(entries.row, len(cut))] * np.tile(entries.data, len(cut))
    keys = np.append(terms.sides * len(mean) + terms.entries, cut[side] * len(mean) + np.tile(entries.col, len(cut)))
    keys, term = np.unique(keys, return_inverse=True)
    old, new = np.split(term, [len(terms.sides)])
    coefficients = terms.coefficients.summed(old, len(keys)) + taken.summed(new, len(keys))
    return Terms(keys // len(mean), keys % len(mean), coefficients), gain.summed(np.repeat(cut, count), len(sides))


def _guarded(builder: TracedDraft, sides: Sides, terms: Terms, laws: Laws) -> tuple[Affine, Affine]:
    """A free part of each coefficient, and the most that each side can lose through those parts."""
    below, above = (reach[terms.entries] for reach in laws.reach)
    rising, falling = (builder.columns(len(below), 0, np.where(np.isinf(reach), 0, np.inf)) for reach in (below, above))
    loss = rising * np.nan_to_num(below, posinf=0) + falling * np.nan_to_num(above, posinf=0)
    return rising - falling, loss.summed(terms.sides, len(sides))


def _worst_losses(fixed: Terms, laws: Laws) -> Floats:
    slopes, (below, above) = fixed.coefficients.offset, laws.reach
    return np.asarray(np.abs(slopes) * np.where(slopes > 0, below[fixed.entries], above[fixed.entries]))


def _constant_margins(sides: Sides, fixed: Terms, laws: Laws, safety: float) -> Floats:
    """The best split where no decision multiplies a parameter, so that such rows need no cone.

    By duality it is the greatest loss over the part of the box that lies within `safety` ranges of the mean. Each
    entry then moves in proportion to its weight, until it meets its bound.
    """
    weights = np.abs(fixed.coefficients.offset) * ranges(fixed, laws)
    room = _worst_losses(fixed, laws) / weights
    low, high = np.zeros(len(sides)), np.zeros(len(sides))
    np.maximum.at(high, fixed.sides, room / weights)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        inside = sides.total(np.minimum(room, middle[fixed.sides] * weights) ** 2, fixed) <= safety**2
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    return sides.total(weights * np.minimum(room, high[fixed.sides] * weights), fixed)
