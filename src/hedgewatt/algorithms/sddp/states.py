"""What each stage must hand to the next.

After a stage, the later rows hold some of what is settled: columns, shocks, and the state that came in. That block
of the matrix is factored into uses times state. The state is the settled numbers themselves where that is short,
and otherwise the settled parts of a basis of the rows, so that a running total is one number however long it is.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from hedgewatt.arrays import Bools, Floats, Ints, Sparse, components, picking, sparse, stacked

_NOISE = 1e-11
_MOST_PER_ROW = 3
"""Beyond this many settled numbers for each independent row, the rows' parts are the state."""


@dataclass(frozen=True, eq=False)
class Handover:
    """The block is `uses` @ `state`. The state is its columns `kept`, and then its rows `summed`."""

    uses: Sparse
    state: Sparse
    kept: Ints
    summed: Ints


def hand_over(block: Sparse, totals: Bools, stages: Ints) -> Handover:
    """`totals` marks the rows that add up many stages. Among rows that say the same, the earliest is taken."""
    block.eliminate_zeros()
    rows, columns = np.flatnonzero(np.diff(block.indptr)), np.unique(block.indices).astype(np.int64)
    rows = rows[np.argsort(stages[rows], kind="stable")]
    kept, summed, uses = np.ones(len(columns), dtype=bool), [np.empty(0, dtype=np.int64)], []
    if len(rows):
        of_rows, of_columns, count = components(block[rows][:, columns])
        adds_up = np.bincount(of_rows, totals[rows], count) > 0
        for part in np.flatnonzero(adds_up | (np.bincount(of_columns, minlength=count) > _MOST_PER_ROW)):
            own_rows, own_columns = rows[of_rows == part], of_columns == part
            basis, factors = _row_basis(block[own_rows][:, columns[own_columns]].toarray())
            if adds_up[part] or own_columns.sum() > _MOST_PER_ROW * len(basis):
                at, number = np.nonzero(factors)
                uses.append(sparse(factors[at, number], own_rows[at], number, (block.shape[0], len(basis))))
                summed.append(own_rows[basis])
                kept[own_columns] = False
    plain, sums = columns[kept], np.concatenate(summed)
    units = picking(plain, block.shape[1])
    return Handover(sp.hstack([block[:, plain], *uses], format="csr"), stacked([[units], [block[sums]]]), plain, sums)


def _row_basis(matrix: Floats) -> tuple[Ints, Floats]:
    """Independent rows, and the factors that make every row from them."""
    even = matrix / np.abs(matrix).max(axis=0)
    sizes = np.linalg.norm(even, axis=1)
    even = even / sizes[:, None]
    _, triangle, order = qr(even.T * np.linspace(1, 0.9, len(even)), mode="economic", pivoting=True)
    basis = np.sort(order[: int((np.abs(np.diag(triangle)) > _NOISE).sum())]).astype(np.int64)
    factors = np.linalg.lstsq(even[basis].T, even.T)[0].T
    return basis, np.where(np.abs(factors) > _NOISE, factors, 0) * sizes[:, None] / sizes[basis]
