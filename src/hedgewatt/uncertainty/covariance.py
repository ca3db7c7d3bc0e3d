"""Checking, repairing and factoring covariance and correlation matrices."""

import numpy as np

from hedgewatt.arrays import Floats
from hedgewatt.errors import InputError, warn

ROUNDOFF = 1e-10
"""A smaller correlation or relative deviation counts as zero, as does an eigenvalue of -ROUNDOFF * n."""


def symmetric_root(matrix: Floats) -> Floats:
    """The symmetric square root. It exists for singular matrices and, unlike eigenvectors, is unique."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.where(values > 1e-13 * values.max(initial=0), values, 0)
    return np.asarray((vectors * np.sqrt(values)) @ vectors.T)


def std_and_correlation(covariance: Floats) -> tuple[Floats, Floats]:
    """Split a covariance into standard deviations and correlations. An entry that does not vary is uncorrelated."""
    std = np.sqrt(np.diag(covariance))
    scale = np.where(std > 0, std, 1)
    correlation = covariance / np.outer(scale, scale)
    np.fill_diagonal(correlation, 1)
    return std, correlation


def nearby_correlation(matrix: Floats) -> Floats:
    """Raise the negative eigenvalues to zero, then restore the unit diagonal."""
    values, vectors = np.linalg.eigh(matrix)
    return std_and_correlation((vectors * np.maximum(values, 0)) @ vectors.T)[1]


def valid_covariance(matrix: Floats, where: str) -> Floats:
    """The matrix, repaired with a warning if rounding alone can explain why it is indefinite.

    Independent rounding errors of at most h move an eigenvalue of a correlation matrix of size n by
    less than 2 h sqrt(n). h is half a unit in the last place, of two or three decimals.
    """
    if (variances := np.diag(matrix)).min() < 0:
        raise InputError(
            f"{where}: entry {variances.argmin() + 1} of the diagonal is {variances.min():g}, so it has a negative "
            "eigenvalue. A variance cannot be negative."
        )
    std, correlation = std_and_correlation(matrix)
    if (skew := np.abs(correlation - correlation.T)).max() > 1e-8:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        fault = f"entry ({i + 1}, {j + 1}) is {matrix[i, j]:g} and entry ({j + 1}, {i + 1}) is {matrix[j, i]:g}"
        if skew.max() > 0.0101:
            raise InputError(f"{where}: the matrix is not symmetric: {fault}. Make them equal.")
        warn(f"{where}: {fault}; such pairs were averaged.")
    matrix = (matrix + matrix.T) / 2
    correlation = (correlation + correlation.T) / 2
    least = np.linalg.eigvalsh(correlation)[0]
    linked_to_constant = matrix[std == 0].any()
    if least >= -ROUNDOFF * len(matrix) and not linked_to_constant:
        return matrix
    two_decimals = np.allclose(matrix, np.round(matrix, 2), rtol=0, atol=1e-12)
    half_unit = np.clip(0.005 / std[std > 0].min(initial=np.inf) ** 2, 0.0005, 0.005) if two_decimals else 0.0005
    fault = f"{where}: its least eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.3g}"
    if least < -2 * half_unit * np.sqrt(len(matrix)) or linked_to_constant:
        raise InputError(
            f"{fault}, too far below zero for rounding: no random quantities vary together like this. "
            "Look for a mistyped entry, or estimate all entries from the same rows of data."
        )
    repaired = nearby_correlation(correlation)
    warn(
        f"{fault}, as rounding can cause. It was repaired by raising negative eigenvalues to zero, "
        f"which moved no correlation by more than {np.abs(repaired - correlation).max():.2g}."
    )
    return np.asarray(repaired * np.outer(std, std))


def valid_correlation(matrix: Floats, where: str) -> Floats:
    """Check that the diagonal is 1, and then check and repair the matrix as `valid_covariance` does."""
    if (off := np.abs(np.diag(matrix) - 1)).max() > 1e-6:
        raise InputError(
            f"{where}: entry {off.argmax() + 1} of the diagonal is {np.diag(matrix)[off.argmax()]:g}, where a "
            "correlation has 1. If this is a covariance, give it under that key."
        )
    return std_and_correlation(valid_covariance(matrix, where))[1]


def thin_root(matrix: Floats) -> Floats:
    """A matrix L with L L' = matrix matrix', and no more columns than its rank."""
    sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
    left, singular, _ = np.linalg.svd(matrix / np.where(sizes > 0, sizes, 1), full_matrices=False)
    kept = singular > 1e-7 * singular.max(initial=0)
    triangle = np.linalg.qr((left[:, kept] * singular[kept]).T).R.T  # half of its entries are zero
    return np.asarray(sizes * np.where(np.abs(triangle) > ROUNDOFF, triangle, 0))
