"""Uncertain equalities under decision rules: the variable that each determines, and the slopes that each eliminates.

    level_t = level_(t-1) + inflow_t - release_t

can hold for every inflow only if one of its variables moves with the inflow. That variable is the equality's pivot. It
gets slopes even in a static plan, since it is a consequence and no decision. Matching the coefficients of each
deviation then gives identities among the slopes, which are solved by substitution as far as that goes.
"""

import numpy as np
import scipy.sparse as sp

from hedgewatt.arrays import Bools, Ints, Sparse, count_matrix, entry_rows, scale_rows, summation_matrix, widened
from hedgewatt.program.program import Program
from hedgewatt.solvers.affine import clean_product


def nonlinear_if_adaptive(program: Program, varies: Bools) -> Bools:
    """The variables whose rule would be nonlinear in the outcome: by an uncertain coefficient, or in a convex term."""
    weights = varies.astype(float)
    nonlinear: Bools = abs(program.cost_slopes) @ weights > 0
    nonlinear[program.products.columns[abs(program.products.slopes) @ weights > 0]] = True
    if program.curvature is not None:
        nonlinear[program.curvature.matrix.indices] = True
    return nonlinear


def choose_pivots(program: Program, varies: Bools) -> Ints:
    """For each constraint, the variable that it determines, or -1.

    An uncertain equality takes the most preferred of its continuous variables that observe all that it depends on. If
    several tie, it takes none. A pivot passes its dependence on to its other equalities, so the choice goes in rounds.
    """
    pivots = np.full(program.rows.size, -1)
    equalities = np.flatnonzero(program.row_lower == program.row_upper)
    eligible = program.recourse & ~program.integer & ~nonlinear_if_adaptive(program, varies)
    incidence = sp.csr_array(abs(program.matrix[equalities]) * eligible)
    incidence.eliminate_zeros()
    if not incidence.nnz:
        return pivots
    rows, columns = entry_rows(incidence), incidence.indices
    scores = _preference(program, np.bincount(columns, minlength=len(eligible)))[columns]
    depends_on = (sp.csr_array(program.row_parameters[equalities] * varies) > 0).astype(np.float64)
    taken = np.zeros(len(eligible), dtype=bool)
    while True:
        needed = np.diff(depends_on.indptr)[rows]
        candidates = np.flatnonzero((pivots[equalities] < 0)[rows] & (needed > 0) & ~taken[columns])
        information = program.information[program.observes[columns[candidates]]]
        candidates = candidates[information.intersection_sizes(depends_on, rows[candidates]) == needed[candidates]]
        best = np.full(len(equalities), -1)
        np.maximum.at(best, rows[candidates], scores[candidates])
        chosen = candidates[scores[candidates] == best[rows[candidates]]]
        chosen = chosen[np.bincount(rows[chosen], minlength=len(equalities))[rows[chosen]] == 1]  # no ties
        chosen = chosen[np.unique(columns[chosen], return_index=True)[1]]  # one equality for each variable
        if not len(chosen):
            return pivots
        pivots[equalities[rows[chosen]]] = columns[chosen]
        taken[columns[chosen]] = True
        determined_by = count_matrix(columns[chosen], rows[chosen], (len(eligible), len(equalities)))
        depends_on = (depends_on + incidence @ determined_by @ depends_on > 0).astype(np.float64)


def _preference(program: Program, equality_counts: Ints) -> Ints:
    """Score the variables as pivots: first auxiliary, then a stock that links equalities, then free, then costless."""
    stock = np.zeros(len(equality_counts), dtype=bool)
    for block in program.columns:
        stock[block.span] = (equality_counts[block.span] > 1).any()
    free = np.isinf(program.lower) & np.isinf(program.upper)
    return np.asarray(8 * program.auxiliary + 4 * stock + 2 * free + (program.cost == 0))


def eliminate_slopes(identities: Sparse, first_slope: int) -> Sparse:
    """Solve for each slope that is the only one left in an identity, for as long as there is such a slope.

    `identities` holds the terms of expressions that must be zero: the constant, the variables at the mean, and from
    `first_slope` on the slopes. The result has a row for each of those, which writes it in the ones that remain.
    """
    width = identities.shape[1]
    replacement = sp.eye_array(width, format="csr")
    eliminated = np.zeros(width, dtype=bool)
    while True:
        owners = entry_rows(identities)
        is_slope = identities.indices >= first_slope
        alone = np.flatnonzero(is_slope & (np.bincount(owners, is_slope, identities.shape[0]) == 1)[owners])
        alone = alone[np.unique(identities.indices[alone], return_index=True)[1]]
        if not len(alone):
            return replacement[:, np.flatnonzero(~eliminated)]
        slopes = identities.indices[alone].astype(np.int64)
        solutions = widened(scale_rows(-1 / identities.data[alone], identities[owners[alone]][:, :first_slope]), width)
        eliminated[slopes] = True
        others = np.setdiff1d(np.arange(width), slopes)
        step = count_matrix(others, others, (width, width)) + summation_matrix(slopes, width) @ solutions
        replacement = replacement @ step
        identities = clean_product(identities, step)
        identities = identities[np.flatnonzero(np.diff(identities.indptr))]
