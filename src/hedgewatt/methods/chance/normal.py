"""Individual chance constraints under a normal distribution.

    P[margin(x, p) >= 0] >= 1 - risk   if and only if   margin(x, mean) >= quantile(1 - risk) std(x)

Where only the right-hand side is random, std is a constant. With random coefficients it is a norm, and the constraint
is a second-order cone, convex from level 0.5 on (van de Panne and Popp 1963; Kataoka 1963).
"""

import numpy as np
from scipy.special import ndtr, ndtri

from hedgewatt.arrays import Floats, Sparse, entry_rows, scale_rows, sparse
from hedgewatt.errors import InputError
from hedgewatt.methods.chance.sides import SIZE_ADVICE, ChanceBuilder, ConstraintSides, RandomTerms
from hedgewatt.solvers.builder import check_entries
from hedgewatt.solvers.tolerances import FEASIBILITY_TOL

_CANCELLED = 1e-9
"""A standard deviation that is this share of those of its terms is rounding error, and counts as zero."""


def add_individual(builder: ChanceBuilder, sides: ConstraintSides, risk: float) -> None:
    """Let each side fail with a probability of at most `risk`."""
    terms = sides.normal_terms
    quantile = -float(ndtri(risk))
    conic = sides.random_coefficients(terms)
    if quantile < 0 and conic.any():
        raise InputError(
            f"{sides.name_of(np.argmax(conic))} has random coefficients, and below level 0.5 such a constraint is not "
            "convex. Raise the level to 0.5, or set samples."
        )
    fixed = terms[~conic[terms.sides]]
    fixed_std = std_of(loadings_of(sides, fixed, fixed.coefficients.offset))

    # The loadings of the other sides are affine in the decisions: one for each side and standard normal number.
    varying = terms[conic[terms.sides] & (quantile > 0)]
    root = sides.distribution.root
    width = max(root.shape[1], 1)
    sizes = np.diff(root.indptr)[varying.entries]
    check_entries(int(sizes @ np.diff(varying.coefficients.matrix.indptr)), "Writing the cones", SIZE_ADVICE)
    roots = root[varying.entries]
    term = entry_rows(roots)
    keys, loading = np.unique(varying.sides[term] * width + roots.indices, return_inverse=True)
    loadings = varying.coefficients.combined(sparse(roots.data, loading, term, (len(keys), len(varying.sides))))
    std = builder.norms(loadings, keys // width, len(sides)) + fixed_std
    builder.require(sides.margins - std * quantile, sides.origin)


def loadings_of(sides: ConstraintSides, terms: RandomTerms, coefficients: Floats) -> Sparse:
    """Compute how each margin moves with each independent standard normal number, given its terms' coefficients."""
    root = sides.distribution.root
    weights = sparse(coefficients, terms.sides, terms.entries, (len(sides), root.shape[0]))
    loadings = weights @ root
    random = std_of(loadings) > _CANCELLED * np.asarray(abs(weights) @ std_of(root))
    return scale_rows(random.astype(float), loadings)


def std_of(loadings: Sparse) -> Floats:
    return np.asarray(np.sqrt(loadings.power(2).sum(axis=1)))


def margin_distribution(sides: ConstraintSides, values: Floats) -> tuple[Floats, Sparse]:
    """Compute the means and the loadings of a plan's margins (van Ackooij and others 2011, section 4.2).

    A margin whose standard deviation is within the solver's tolerance counts as certain. Its mean is then +inf if it
    holds, and -inf if it does not.
    """
    loadings = loadings_of(sides, sides.normal_terms, sides.normal_terms.coefficients.at(values))
    tolerance = FEASIBILITY_TOL * (1 + sides.margins.sizes_at(values) * FEASIBILITY_TOL)
    certain = std_of(loadings) <= tolerance
    means = sides.margins.at(values)
    infinite = np.where(means >= -10 * tolerance, np.inf, -np.inf)
    return np.where(certain, infinite, means), scale_rows((~certain).astype(float), loadings)


def side_probabilities(sides: ConstraintSides, values: Floats) -> Floats:
    """Compute the probability that each side holds under a plan."""
    means, loadings = margin_distribution(sides, values)
    return np.asarray(ndtr(means / np.where(np.isinf(means), 1, std_of(loadings))))


def truncation_warnings(sides: ConstraintSides) -> list[str]:
    """Warn of each normal parameter that has limits or a support, which the formulas ignore."""
    joint = sides.distribution.joint
    entries = sides.normal_terms.entries
    truncated = np.isfinite(joint.gather("lower")) | np.isfinite(joint.gather("upper")) | joint.support.constrained
    return [
        f"The probabilities take {name} as normal, and ignore that it is clipped or cut to a support. "
        "The evaluation does not ignore it."
        for name in sides.distribution.names_of(entries[truncated[entries]])
    ]
