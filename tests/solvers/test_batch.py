import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from hedgewatt.solvers.batch import BatchSolver
from hedgewatt.solvers.choice import SOLVERS
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits
from hedgewatt.solvers.variants import ProblemBatch

NONE = np.empty(0, dtype=np.int64)


def shifted(seed, count, spread):
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(-1, 2, (4, 7)).round(1)
    lower, upper = np.array([1, 2, -np.inf, 0.0]), np.array([np.inf, 2, 6, 3.0])
    common = Problem(
        rng.uniform(-1, 3, 7), np.zeros(7), np.full(7, 2.0), np.zeros(7, bool), sp.csr_array(matrix), lower, upper, 5
    )
    empty = np.empty((count, 0))
    return ProblemBatch(
        common, np.array([0, 1, 3]), rng.normal(0, spread, (count, 3)), NONE, empty, (NONE, NONE), empty
    )


@pytest.mark.parametrize("solver", [solver.name for solver in SOLVERS])
@pytest.mark.parametrize(("seed", "spread"), [(0, 0.7), (1, 0.7), (2, 4)])
def test_a_shared_basis_gives_the_same_as_separate_solves(solver, seed, spread):
    variants = shifted(seed, 150, spread)
    results, common = BatchSolver(solver).solve(variants, Limits), variants.common
    for at, shift in enumerate(np.insert(variants.shifts, 2, 0, axis=1)):
        rows = LinearConstraint(common.matrix, common.row_lower - shift, common.row_upper - shift)
        alone = milp(common.cost, constraints=rows, bounds=Bounds(0, 2))
        if alone.status == 2:
            assert results.inexact[at].status == "infeasible"
            continue
        assert (results.objectives[at], common.cost @ results.values[at] + 5) == pytest.approx((alone.fun + 5,) * 2)
        assert np.min(rows.residual(results.values[at])) > -1e-7
        duals = results.duals[at].round(12)
        sides = np.where(duals > 0, rows.lb, np.where(duals < 0, rows.ub, 0))
        assert duals @ sides + 2 * np.minimum(common.cost - duals @ common.matrix, 0).sum() == pytest.approx(alone.fun)
    assert results.solves < 50 if spread < 1 else results.inexact


def test_the_batch_stops_after_most_unsolved_variants():
    results = BatchSolver("auto").solve(shifted(2, 150, 40), Limits, most_unsolved=3)
    assert len(results.inexact) == 3
    assert results.solves < 10
