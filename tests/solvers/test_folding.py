from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from hedgewatt.solvers.choice import load
from hedgewatt.solvers.folding import FoldedInstance
from hedgewatt.solvers.problem import Problem
from hedgewatt.solvers.protocol import Limits


@pytest.mark.parametrize("seed", range(6))
def test_folded_rows_give_the_same_optimum_and_duals_that_prove_it(seed):
    rng, width, height = np.random.default_rng(seed), 6, 18
    dense = np.vstack([rng.normal(size=(4, width)), np.eye(width)[rng.integers(0, width, 14)]])
    dense[4:] *= rng.choice([-2.0, 0.5, 1], (14, 1))
    lower, upper = np.where(rng.random((2, height)) < 0.3, np.inf, rng.random((2, height))) * [[-1], [1]]
    box = np.full(width, 0.7)
    problem = Problem(rng.normal(size=width), -box, box, np.zeros(width, bool), sp.csr_array(dense), lower, upper)
    folded, rows, statuses = FoldedInstance(problem, np.arange(height) >= 4, "auto"), np.arange(height), []
    for spread in (0.0, 0.05, 5.0, 0.02):
        shift, cost, dense[1, 2] = spread * rng.normal(size=height), rng.normal(size=width), rng.normal()
        folded.set_row_bounds(rows, lower + shift, upper + shift)
        folded.set_costs(np.arange(width), cost)
        folded.set_coefficients(np.array([1]), np.array([2]), dense[1, 2:3])
        moved = replace(
            problem, cost=cost, matrix=sp.csr_array(dense), row_lower=lower + shift, row_upper=upper + shift
        )
        solution, plain = folded.solve(Limits()), load(moved, "auto").solve(Limits())
        assert (solution.status, solution.objective) == (plain.status, pytest.approx(plain.objective))
        statuses.append(solution.status)
        if solution.status == "optimal":
            duals = np.where(np.abs(solution.duals) > 1e-12, solution.duals, 0)
            sides = np.where(duals > 0, moved.row_lower, np.where(duals < 0, moved.row_upper, 0))
            assert duals @ sides - np.abs(cost - duals @ dense) @ box == pytest.approx(plain.objective)
    assert {"optimal", "infeasible"} <= set(statuses)
