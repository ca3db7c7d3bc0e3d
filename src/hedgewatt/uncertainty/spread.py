"""The spread of a joint distribution: which entries vary, between which extremes, and with what covariance."""

import math

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, sparse
from hedgewatt.errors import InputError
from hedgewatt.uncertainty.covariance import ROUNDOFF, std_and_correlation, symmetric_root, thin_root
from hedgewatt.uncertainty.distributions import AutoregressiveProcess, Discrete, Distribution, Gaussian
from hedgewatt.uncertainty.joint import JointDistribution
from hedgewatt.uncertainty.memory import most_that_fit, room_for, room_for_squares

_NUMBERS_PER_NONZERO = 8
"""A sparse factor's values and indices, in the copies that are made on the way to a method."""

_WITHOUT_FACTOR = "For more, use a method that samples, or a box or a budget as the uncertainty set."


def extremes(joint: JointDistribution) -> tuple[Floats, Floats]:
    """The least and greatest value of each entry: over its scenarios, or else its declared bounds."""
    lower, upper = joint.gather("lower"), joint.gather("upper")
    for factor in joint.factors:
        if isinstance(dist := factor.distribution, Discrete):
            lower[factor.entries], upper[factor.entries] = dist.values.min(axis=0), dist.values.max(axis=0)
        elif isinstance(dist, Gaussian):
            constant = factor.entries[dist.std == 0]
            lower[constant] = upper[constant] = joint.mean[constant]
    return np.minimum(lower, joint.mean), np.maximum(upper, joint.mean)


def varying(joint: JointDistribution) -> Bools:
    """Whether each entry can take more than one value."""
    varies = np.zeros(joint.parameters.size, dtype=bool)
    for factor in joint.factors:
        dist = factor.distribution
        if isinstance(dist, Discrete):
            varies[factor.entries] = (dist.values != dist.values[0]).any(axis=0)
        elif isinstance(dist, Gaussian):
            varies[factor.entries] = dist.std > 0
        elif isinstance(dist, AutoregressiveProcess):
            varies[factor.entries[dist.entries]] = np.diag(dist.covariance) > 0
        else:
            varies[factor.entries] = dist.lower < dist.upper
    return varies


def covariance_root(joint: JointDistribution, entries: Ints, advice: str) -> Sparse:
    """A matrix L with a row for each of `entries`, such that L L' is their covariance.

    `advice` ends the message if one of them has no covariance.
    """
    blocks = []
    order = []
    for factor in joint.factors:
        own = np.flatnonzero(np.isin(factor.entries, entries))
        if own.size:
            if (block := _root(factor.distribution, own)) is None:
                raise InputError(f"{joint.parameters.name_of(factor.entries[own[0]])} has no covariance. {advice}")
            blocks.append(block)
            order.append(factor.entries[own])
    if not blocks:
        return sp.csr_array((0, 0))
    positions = np.concatenate(order)
    ranks = np.argsort(positions)
    return sp.csr_array(sp.block_diag(blocks, format="csr"))[ranks[np.searchsorted(positions[ranks], entries)]]


def standard_deviations(dist: Gaussian | AutoregressiveProcess) -> Floats:
    """The standard deviation of each entry, before any clipping."""
    if isinstance(dist, Gaussian):
        return dist.std
    spread = np.empty(len(dist.mean))
    spread[dist.entries] = np.sqrt(np.outer(np.cumsum(_impulse_response(dist) ** 2), np.diag(dist.covariance)))
    return spread


def _impulse_response(dist: AutoregressiveProcess) -> Floats:
    """The impulse response: what one innovation adds to its own step and to each step after it."""
    response = dist.filtered(np.eye(1, len(dist.entries))[0])
    return np.where(np.abs(response) > ROUNDOFF, response, 0)


def _root(dist: Distribution, own: Ints) -> "Sparse | None":
    """A root of the covariance of the entries `own` of one distribution, or None if it states no covariance."""
    if isinstance(dist, Discrete):
        return sp.csr_array(thin_root((dist.values - dist.mean)[:, own].T * np.sqrt(dist.probabilities)))
    if isinstance(dist, Gaussian):
        if dist.correlation is None:
            return sparse(dist.std[own], np.arange(len(own)), np.arange(len(own)), (len(own), len(own)))
        return _dense_root(dist.std, dist.correlation, own)
    if isinstance(dist, AutoregressiveProcess):
        return _process_root(dist)[np.argsort(dist.entries.ravel())[own]]
    return None if dist.covariance is None else _dense_root(*std_and_correlation(dist.covariance), own)


def _dense_root(std: Floats, correlation: Floats, own: Ints) -> Sparse:
    copies = 9 if 2 * len(own) > len(std) else 5  # the whole matrix's root, and then the SVD of these rows
    with room_for_squares(len(std), copies, "The factor of a covariance", _WITHOUT_FACTOR):
        return sp.csr_array(std[own, None] * thin_root(symmetric_root(correlation)[own]))


def _process_root(dist: AutoregressiveProcess) -> Sparse:
    """A root of the covariance, by step and entry of the step. It is a band as wide as the impulse response."""
    steps, width = dist.entries.shape
    response = _impulse_response(dist)
    lags = np.flatnonzero(response)
    innovation = _dense_root(np.ones(width), dist.covariance, np.arange(width))
    per_step = _NUMBERS_PER_NONZERO * max(innovation.nnz, 1)

    def advice() -> str:
        most = max(most_that_fit(per_step * len(lags)), math.isqrt(2 * most_that_fit(per_step)))
        return f"Up to about {most:,} steps would fit. {_WITHOUT_FACTOR}"

    what = f"The factor of the covariance of an autoregressive process of {steps:,} steps"
    with room_for(per_step * int((steps - lags).sum()), what, advice):
        responses = sp.diags_array(list(response[lags]), offsets=list(-lags), shape=(steps, steps))
        return sp.csr_array(sp.kron(responses, innovation, format="csr"))
