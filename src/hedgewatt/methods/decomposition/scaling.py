"""Changing a badly scaled program's units, by powers of two so that no digit is lost.

A solver scales what it is given, but judges cuts and feasibility by absolute tolerances. These mean little
when costs run to 1e12 or quantities to 1e-9. The factors bring the logarithms of all coefficients, costs and
right-hand sides as near to zero as can be, in the sense of least squares (Curtis and Reid 1972).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Floats, Sparse, rows_times, sparse, stacked
from hedgewatt.model.program import Program

_HARMLESS = 11
"""A program whose factors all stay within this many doublings is left as it is.

The cost is a price times a quantity, and may go twice as far."""

_SWEEPS = 30


@dataclass(frozen=True, eq=False)
class Scaled:
    """The user's x is `columns` times this program's. Its rows are `rows` times, its cost `cost` times the user's."""

    program: Program
    columns: Floats
    rows: Floats
    cost: float


def scale(program: Program, typical: Floats) -> Scaled:
    """`typical` has the size of each parameter."""
    rows, columns = _doublings(_sizes(program, typical), np.append(program.integer, True))
    if np.abs(np.concatenate([rows[:-1], columns, rows[-1:] / 2])).max() <= _HARMLESS:
        return Scaled(program, np.ones(program.columns.size), np.ones(program.rows.size), 1.0)
    rows, cost, columns, products = 2 ** rows[:-1], 2 ** float(rows[-1]), 2 ** columns[:-1], program.products
    scaled = replace(
        program,
        lower=program.lower / columns,
        upper=program.upper / columns,
        row_lower=program.row_lower * rows,
        row_upper=program.row_upper * rows,
        matrix=rows_times(rows, program.matrix) @ sp.diags_array(columns, format="csr"),
        row_slopes=rows_times(rows, program.row_slopes),
        products=replace(products, slopes=rows_times(rows[products.rows] * columns[products.columns], products.slopes)),
        cost=cost * columns * program.cost,
        cost_slopes=rows_times(cost * columns, program.cost_slopes),
        constant=cost * program.constant,
        constant_slopes=cost * program.constant_slopes,
    )
    return Scaled(scaled, columns, rows, cost)


def _sizes(program: Program, typical: Floats) -> Sparse:
    """The matrix, with the right-hand sides as a last column and the costs as a last row."""
    products = program.products
    varying = sparse(np.asarray(abs(products.slopes) @ typical), products.rows, products.columns, program.matrix.shape)
    sides = np.abs(np.nan_to_num([program.row_lower, program.row_upper], posinf=0, neginf=0)).max(axis=0)
    sides = sp.csr_array((sides + abs(program.row_slopes) @ typical)[:, None])
    costs = sp.csr_array((np.abs(program.cost) + abs(program.cost_slopes) @ typical)[None])
    sizes = stacked([[abs(program.matrix) + varying, sides], [costs, None]])
    sizes.eliminate_zeros()
    return sizes


def _doublings(sizes: Sparse, unmoved: np.ndarray) -> tuple[Floats, Floats]:
    """Exponents for the rows and columns. The unit of all continuous columns together is set by the last column."""
    entries, (height, width) = sizes.tocoo(), sizes.shape
    logs, rows, columns = np.log2(entries.data), np.zeros(height), np.zeros(width)
    in_row, in_column = (
        np.maximum(np.bincount(at, minlength=n), 1) for at, n in zip(entries.coords, sizes.shape, strict=True)
    )
    held = unmoved & (np.arange(width) < width - 1) & unmoved[:-1].any()
    for _ in range(_SWEEPS):
        rows = -np.bincount(entries.row, logs + columns[entries.col], height) / in_row
        columns = -np.bincount(entries.col, logs + rows[entries.row], width) / in_column
        rows, columns = rows + columns[-1], columns - columns[-1]
        columns[held] = 0
    rows = -np.bincount(entries.row, logs + np.round(columns)[entries.col], height) / in_row
    return np.round(rows), np.round(columns)
