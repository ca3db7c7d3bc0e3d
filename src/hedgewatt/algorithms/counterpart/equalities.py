"""Which later column absorbs the uncertainty of an equality, when the real decisions do not adapt."""

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Ints, Sparse, entry_rows, marks
from hedgewatt.program.program import Program


def unfixed(program: Program, varies: Bools) -> Bools:
    """The columns whose cost or coefficients vary, or that a convex term holds. Slopes on them make squares."""
    weights = varies.astype(float)
    found = abs(program.cost_slopes) @ weights > 0
    found[program.products.columns[abs(program.products.slopes) @ weights > 0]] = True
    if program.curvature is not None:
        found[program.curvature.matrix.indices] = True
    return np.asarray(found)


def absorbers(program: Program, varies: Bools) -> Ints:
    """For each row, the column that it fixes, or -1.

    An equality that the outcome moves takes a continuous column that observes all that moves it. Among several it
    prefers an auxiliary one, then a stock (a variable that links equalities), one without bounds, one without cost.
    Where that leaves a tie, no column is fixed by the row. A column that is taken moves its other rows in turn.
    """
    chosen, equal = np.full(program.rows.size, -1), np.flatnonzero(program.row_lower == program.row_upper)
    able = program.recourse & ~program.integer & ~unfixed(program, varies)
    held = sp.csr_array(abs(program.matrix[equal]) * able)
    held.eliminate_zeros()
    if not held.nnz:
        return chosen
    rows, columns = entry_rows(held), held.indices
    scores = _preference(program, np.bincount(columns, minlength=len(able)))[columns]
    moving = _marked(sp.csr_array(program.row_parameters[equal] * varies))
    taken = np.zeros(len(able), dtype=bool)
    while True:
        needs = np.diff(moving.indptr)
        waiting = np.flatnonzero((chosen[equal] < 0)[rows] & (needs[rows] > 0) & ~taken[columns])
        seen = program.information[program.observes[columns[waiting]]].intersection_sizes(moving, rows[waiting])
        fit = waiting[seen == needs[rows[waiting]]]
        best = np.full(len(equal), -1)
        np.maximum.at(best, rows[fit], scores[fit])
        fit = fit[scores[fit] == best[rows[fit]]]
        fit = fit[np.bincount(rows[fit], minlength=len(equal))[rows[fit]] == 1]
        fit = fit[np.unique(columns[fit], return_index=True)[1]]
        if not len(fit):
            return chosen
        chosen[equal[rows[fit]]], taken[columns[fit]] = columns[fit], True
        passed = marks(columns[fit], rows[fit], (len(able), len(equal)))
        moving = _marked(moving + held @ passed @ moving)


def _marked(matrix: Sparse) -> Sparse:
    """1 wherever it is positive."""
    kept = matrix.data > 0
    return marks(entry_rows(matrix)[kept], matrix.indices[kept].astype(np.int64), matrix.shape)


def _preference(program: Program, equalities: Ints) -> Ints:
    stock = np.zeros(len(equalities), dtype=bool)
    for block in program.columns:
        stock[block.span] = (equalities[block.span] > 1).any()
    free = np.isinf(program.lower) & np.isinf(program.upper)
    return np.asarray(8 * program.auxiliary + 4 * stock + 2 * free + (program.cost == 0))
