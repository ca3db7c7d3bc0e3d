"""What remains of a program once some decisions are taken and some entries are seen.

It keeps every name and position, so that a method's options, which name rows and parameters, mean what they did.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from hedgewatt.arrays import Bools, Floats, Sparse, rows_times
from hedgewatt.program.program import Products, Program
from hedgewatt.uncertainty.conditioning import conditioned


def remainder(
    program: Program, taken: Bools, decisions: Floats, seen: Bools, outcome: Floats, trees: Collection[str | None]
) -> Program:
    """Only the `taken` columns of `decisions` and the `seen` entries of `outcome` are read.

    A row that holds nothing left to decide is freed: it is past helping, and evaluation says if it broke.
    """
    outcome, products = np.where(seen, outcome, 0), program.products
    live = program.rows_holding(~taken)
    shift = program.row_slopes @ outcome
    slopes = _kept(products.slopes, live[products.rows], ~seen)
    varying = np.flatnonzero(np.diff(slopes.indptr))
    sets, numbers = program.information.restricted_to(~seen).distinct()
    return replace(
        program,
        lower=np.where(taken, decisions, program.lower),
        upper=np.where(taken, decisions, program.upper),
        integer=program.integer & ~taken,
        observes=np.where(taken, 0, numbers[program.observes]),
        information=sets,
        row_lower=np.where(live, program.row_lower - shift, -np.inf),
        row_upper=np.where(live, program.row_upper - shift, np.inf),
        matrix=_kept(program.matrix_at(outcome), live, np.ones_like(taken)),
        row_slopes=_kept(program.row_slopes, live, ~seen),
        products=Products(products.rows[varying], products.columns[varying], slopes[varying]),
        cost=program.costs_at(outcome[None])[0],
        cost_slopes=_kept(program.cost_slopes, np.ones_like(taken), ~seen),
        constant=float(program.constants_at(outcome[None])[0]),
        constant_slopes=np.where(seen, 0, program.constant_slopes),
        knowledge=conditioned(program.knowledge, seen, outcome, trees),
    )


def is_certain(program: Program) -> bool:
    """Whether no parameter can change a row or the choice of a plan."""
    return not (program.uncertain_rows.any() or program.cost_slopes.nnz)


def _kept(matrix: Sparse, rows: Bools, columns: Bools) -> Sparse:
    kept = rows_times(rows.astype(float), matrix).copy()
    kept.data *= columns[kept.indices]
    kept.eliminate_zeros()
    return kept
