"""Independent components, against enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from hedgewatt.solvers import components
from hedgewatt.solvers.components import components_of, solve_components
from hedgewatt.solvers.problem import Cone, Problem
from hedgewatt.solvers.protocol import Limits, Stop

RNG = np.random.default_rng(0)
WEIGHTS, VALUES = RNG.integers(2, 20, (2, 4, 8)).astype(float)
CHOICES = np.array(list(itertools.product([0, 1], repeat=8)))
BEST = sum((CHOICES @ values)[CHOICES @ weights <= 39].max() for weights, values in zip(WEIGHTS, VALUES, strict=True))


def knapsacks():
    """Four of them, each charged for one fixed column; and a last column in no row. The optimum is 7 - BEST."""
    return Problem(
        cost=np.append(-VALUES, [3, -1]),
        lower=np.append(np.zeros(32), [1, 0]),
        upper=np.ones(34),
        integer=np.arange(34) < 32,
        matrix=sp.csr_array(np.hstack([sp.block_diag(WEIGHTS[:, None]).toarray(), np.tile([1.0, 0], (4, 1))])),
        row_lower=np.full(4, -np.inf),
        row_upper=np.full(4, 40.0),
        constant=5,
    )


def searched(problem, **limits):
    return solve_components(problem, components_of(problem), "auto", Limits(**limits), lambda best, bound: None, None)


@pytest.mark.parametrize("threads", [1, 3])
def test_the_components_add_up(threads):
    problem = knapsacks()
    solution = searched(problem, gap=0, threads=threads)
    assert len(components_of(problem)) == 5
    assert (solution.status, solution.objective, solution.bound) == (
        "optimal",
        pytest.approx(7 - BEST),
        pytest.approx(7 - BEST),
    )
    assert problem.cost @ solution.values + 5 == pytest.approx(7 - BEST)
    assert problem.is_satisfied_by(solution.values, 1e-9)


def test_the_gap_holds_for_the_sum_when_its_components_cancel():
    solution = searched(replace(knapsacks(), constant=BEST - 1), gap=0.5)
    assert solution.objective == pytest.approx(1)
    assert solution.bound >= 0.5


def test_cones_and_exclusive_pairs_link_columns():
    cone = Cone("second-order", sp.csr_array(np.eye(34)[[33, 0, 8]]), np.zeros(3))
    problem = replace(knapsacks(), cones=(cone,), exclusive=np.array([[16, 24]]))
    assert sorted(len(part.columns) for part in components_of(problem)) == [1, 17, 18]
    assert problem.is_satisfied_by(searched(problem).values, 1e-6)


def test_one_component_without_a_solution_decides_the_status():
    assert searched(replace(knapsacks(), row_upper=np.array([40, 40, 0, 40.0]))).status == "infeasible"
    assert searched(replace(knapsacks(), upper=np.append(np.ones(33), np.inf))).status == "unbounded"
    assert searched(knapsacks(), deadline=0).status == "no-plan"


def test_an_interrupt_still_gives_every_component_a_solution(monkeypatch):
    def interrupt(*args, **kwargs):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(components, "wait", interrupt)
    solution = searched(knapsacks(), gap=0)
    assert components.wait is not interrupt
    assert solution.status == "optimal" or solution.reason is Stop.INTERRUPTED
    assert knapsacks().is_satisfied_by(solution.values, 1e-9)
