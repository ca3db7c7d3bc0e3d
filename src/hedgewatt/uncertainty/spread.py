"""How far the laws spread the entries: whether they vary, between which extremes, and with what covariance."""

import math

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, sparse
from hedgewatt.errors import InputError
from hedgewatt.uncertainty.covariance import NOISE, root, split, thin_root
from hedgewatt.uncertainty.distributions import AutoregressiveProcess, Discrete, Distribution, Gaussian
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.memory import most_that_fit, room_for, room_for_squares

_NUMBERS_PER_NONZERO = 8
"""A sparse factor's values and indices, in the copies that are made on the way to a method."""

_WITHOUT_FACTOR = "For more, use a method that samples, or a box or a budget as the uncertainty set."


def extremes(knowledge: JointDistribution) -> tuple[Floats, Floats]:
    """The least and greatest of the scenarios, or else the declared bounds."""
    lower, upper = knowledge.gather("lower"), knowledge.gather("upper")
    for factor in knowledge.factors:
        if isinstance(law := factor.distribution, Discrete):
            lower[factor.entries], upper[factor.entries] = law.values.min(axis=0), law.values.max(axis=0)
        elif isinstance(law, Gaussian):
            sure = factor.entries[law.std == 0]
            lower[sure] = upper[sure] = knowledge.mean[sure]
    return np.minimum(lower, knowledge.mean), np.maximum(upper, knowledge.mean)


def varying(knowledge: JointDistribution) -> Bools:
    varies = np.zeros(knowledge.parameters.size, dtype=bool)
    for factor in knowledge.factors:
        law = factor.distribution
        if isinstance(law, Discrete):
            varies[factor.entries] = (law.values != law.values[0]).any(axis=0)
        elif isinstance(law, Gaussian):
            varies[factor.entries] = law.std > 0
        elif isinstance(law, AutoregressiveProcess):
            varies[factor.entries[law.entries]] = np.diag(law.covariance) > 0
        else:
            varies[factor.entries] = law.lower < law.upper
    return varies


def covariance_root(knowledge: JointDistribution, entries: Ints, advice: str) -> Sparse:
    """A matrix with a row for each of `entries`, whose product with its transpose is their covariance."""
    blocks, order = [], []
    for factor in knowledge.factors:
        if (own := np.flatnonzero(np.isin(factor.entries, entries))).size:
            if (block := _root(factor.distribution, own)) is None:
                raise InputError(f"{knowledge.parameters.name_of(factor.entries[own[0]])} has no covariance. {advice}")
            blocks.append(block)
            order.append(factor.entries[own])
    if not blocks:
        return sp.csr_array((0, 0))
    found = np.concatenate(order)
    ranks = np.argsort(found)
    return sp.csr_array(sp.block_diag(blocks, format="csr"))[ranks[np.searchsorted(found[ranks], entries)]]


def standard_deviations(law: Gaussian | AutoregressiveProcess) -> Floats:
    if isinstance(law, Gaussian):
        return law.std
    spread = np.empty(len(law.mean))
    spread[law.entries] = np.sqrt(np.outer(np.cumsum(_response(law) ** 2), np.diag(law.covariance)))
    return spread


def _response(law: AutoregressiveProcess) -> Floats:
    """What one innovation adds to its own step and to those after it."""
    response = law.filtered(np.eye(1, len(law.entries))[0])
    return np.where(np.abs(response) > NOISE, response, 0)


def _root(law: Distribution, own: Ints) -> "Sparse | None":
    if isinstance(law, Discrete):
        return sp.csr_array(thin_root((law.values - law.mean)[:, own].T * np.sqrt(law.probabilities)))
    if isinstance(law, Gaussian):
        if law.correlation is None:
            return sparse(law.std[own], np.arange(len(own)), np.arange(len(own)), (len(own), len(own)))
        return _dense_root(law.std, law.correlation, own)
    if isinstance(law, AutoregressiveProcess):
        return _process_root(law)[np.argsort(law.entries.ravel())[own]]
    return None if law.covariance is None else _dense_root(*split(law.covariance), own)


def _dense_root(std: Floats, correlation: Floats, own: Ints) -> Sparse:
    copies = 9 if 2 * len(own) > len(std) else 5  # the whole matrix's root, and then the SVD of these rows
    with room_for_squares(len(std), copies, "The factor of a covariance", _WITHOUT_FACTOR):
        return sp.csr_array(std[own, None] * thin_root(root(correlation)[own]))


def _process_root(law: AutoregressiveProcess) -> Sparse:
    """By step and entry of the step. It is a band, as wide as an innovation is remembered."""
    steps, width = law.entries.shape
    response = _response(law)
    lags = np.flatnonzero(response)
    innovation = _dense_root(np.ones(width), law.covariance, np.arange(width))
    per_step = _NUMBERS_PER_NONZERO * max(innovation.nnz, 1)

    def advice() -> str:
        most = max(most_that_fit(per_step * len(lags)), math.isqrt(2 * most_that_fit(per_step)))
        return f"Up to about {most:,} steps would fit. {_WITHOUT_FACTOR}"

    what = f"The factor of the covariance of an autoregressive process of {steps:,} steps"
    with room_for(per_step * int((steps - lags).sum()), what, advice):
        responses = sp.diags_array(list(response[lags]), offsets=list(-lags), shape=(steps, steps))
        return sp.csr_array(sp.kron(responses, innovation, format="csr"))
