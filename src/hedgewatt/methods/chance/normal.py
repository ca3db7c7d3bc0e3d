"""Single sides under a normal law: the mean margin is at least a quantile times its standard deviation.

Where decisions multiply parameters that is a cone, convex from level 0.5 on (van de Panne and Popp 1963; Kataoka 1963).
"""

import numpy as np
from scipy.special import ndtr, ndtri

from hedgewatt.arrays import Floats, Sparse, row_entries, rows_times, sparse
from hedgewatt.errors import InputError
from hedgewatt.methods.chance.marginals import Laws
from hedgewatt.methods.chance.origins import SMALLER, TracedDraft
from hedgewatt.methods.chance.sides import Sides, Terms
from hedgewatt.solvers.builder import check_room
from hedgewatt.solvers.tolerances import HOLDS

_CANCELLED = 1e-9
"""A standard deviation this small, as a share of its terms', is what rounding leaves of none."""


def noisy_terms(sides: Sides, laws: Laws) -> Terms:
    return sides.terms[np.diff(laws.root.indptr)[sides.terms.entries] > 0]


def hold_each(builder: TracedDraft, sides: Sides, laws: Laws, risk: float) -> None:
    terms, quantile = noisy_terms(sides, laws), -float(ndtri(risk))
    moving = sides.moving(terms)
    if quantile < 0 and moving.any():
        raise InputError(
            f"{sides.name_of(np.argmax(moving))} has random coefficients, and below level 0.5 such a row is not "
            "convex. Raise the level to 0.5, or set samples."
        )
    fixed, varying = terms[~moving[terms.sides]], terms[moving[terms.sides] & (quantile > 0)]
    constant = deviations(loadings(sides, fixed, fixed.coefficients.offset, laws))
    root, width = laws.root, max(laws.root.shape[1], 1)
    sizes = np.diff(root.indptr)[varying.entries]
    check_room(int(sizes @ np.diff(varying.coefficients.matrix.indptr)), "Writing the cones", SMALLER)
    picks, starts = row_entries(root, varying.entries)
    term = np.repeat(np.arange(len(varying.sides)), np.diff(starts))
    keys, entry = np.unique(varying.sides[term] * width + root.indices[picks], return_inverse=True)
    noise = varying.coefficients.combined(sparse(root.data[picks], entry, term, (len(keys), len(varying.sides))))
    spread = builder.norms(noise, keys // width, len(sides)) + constant
    builder.hold(sides.margins - spread * quantile, sides.origin)


def loadings(sides: Sides, terms: Terms, slopes: Floats, laws: Laws) -> Sparse:
    """How each margin moves with each independent standard normal number, given its terms' coefficients."""
    weights = sparse(slopes, terms.sides, terms.entries, (len(sides), laws.root.shape[0]))
    loaded = weights @ laws.root
    left = deviations(loaded) > _CANCELLED * np.asarray(abs(weights) @ deviations(laws.root))
    return rows_times(left.astype(float), loaded)


def deviations(loaded: Sparse) -> Floats:
    return np.asarray(np.sqrt(loaded.power(2).sum(axis=1)))


def margins_at(sides: Sides, laws: Laws, values: Floats) -> tuple[Floats, Sparse]:
    """The normal law of a plan's margins: their means and loadings (van Ackooij and others 2011, section 4.2).

    A margin whose spread is within the solver's tolerance counts as certain.
    """
    terms, margins = noisy_terms(sides, laws), sides.margins
    loaded = loadings(sides, terms, terms.coefficients.at(values), laws)
    noise = HOLDS * (1 + margins.sizes_at(values) * HOLDS)
    certain, means = deviations(loaded) <= noise, margins.at(values)
    held = np.where(means >= -10 * noise, np.inf, -np.inf)
    return np.where(certain, held, means), rows_times((~certain).astype(float), loaded)


def each_probability(sides: Sides, laws: Laws, values: Floats) -> Floats:
    means, loaded = margins_at(sides, laws, values)
    return np.asarray(ndtr(means / np.where(np.isinf(means), 1, deviations(loaded))))
