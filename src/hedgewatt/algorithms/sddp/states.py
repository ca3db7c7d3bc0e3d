"""Finding the state variables: what each stage must hand to the next.

After a stage, the rows of later stages hold some of what is known: columns, shocks, and the incoming state. That block
of the matrix is factored as

    block = uses @ state

The state is the known numbers themselves where they are few. Otherwise it is the known parts of a basis of the rows,
so that a running total is one number however long it is.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, components, selection_matrix, sparse, stacked

_ROUNDOFF = 1e-11

_MOST_PER_ROW = 3
"""Beyond this many known numbers for each independent row, the rows' parts are the state."""


@dataclass(frozen=True, eq=False)
class StateFactors:
    """A block as `uses @ state`. The state variables are its columns `kept`, and then its rows `summed`."""

    uses: Sparse
    state: Sparse
    kept: Ints
    summed: Ints


def factor_state(block: Sparse, totals: Bools, stages: Ints) -> StateFactors:
    """Factor a block, one connected component at a time.

    `totals` marks the rows that add up many stages. Among dependent rows, those of the earliest `stages` are preferred.
    """
    block.eliminate_zeros()
    rows, columns = np.flatnonzero(np.diff(block.indptr)), np.unique(block.indices).astype(np.int64)
    rows = rows[np.argsort(stages[rows], kind="stable")]
    is_kept = np.ones(len(columns), dtype=bool)
    bases, uses = [np.empty(0, dtype=np.int64)], []
    if len(rows):
        of_rows, of_columns, count = components(block[rows][:, columns])
        has_total = np.bincount(of_rows, totals[rows], count) > 0
        for part in np.flatnonzero(has_total | (np.bincount(of_columns, minlength=count) > _MOST_PER_ROW)):
            own_rows, own_columns = rows[of_rows == part], of_columns == part
            basis, factors = _row_basis(block[own_rows][:, columns[own_columns]].toarray())
            if has_total[part] or own_columns.sum() > _MOST_PER_ROW * len(basis):
                at, number = np.nonzero(factors)
                uses.append(sparse(factors[at, number], own_rows[at], number, (block.shape[0], len(basis))))
                bases.append(own_rows[basis])
                is_kept[own_columns] = False
    kept, summed = columns[is_kept], np.concatenate(bases)
    state = stacked([[selection_matrix(kept, block.shape[1])], [block[summed]]])
    return StateFactors(sp.hstack([block[:, kept], *uses], format="csr"), state, kept, summed)


def _row_basis(matrix: Floats) -> tuple[Ints, Floats]:
    """Linearly independent rows, by pivoted QR, and the factors that make every row from them."""
    scaled = matrix / np.abs(matrix).max(axis=0)
    norms = np.linalg.norm(scaled, axis=1)
    scaled = scaled / norms[:, None]
    # Earlier rows are made a little longer, so that the pivoting prefers them.
    _, triangle, order = qr(scaled.T * np.linspace(1, 0.9, len(scaled)), mode="economic", pivoting=True)
    basis = np.sort(order[: int((np.abs(np.diag(triangle)) > _ROUNDOFF).sum())]).astype(np.int64)
    factors = np.linalg.lstsq(scaled[basis].T, scaled.T)[0].T
    return basis, np.where(np.abs(factors) > _ROUNDOFF, factors, 0) * norms[:, None] / norms[basis]
