"""Cones, exclusive pairs and products, against closed forms."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import hedgewatt as hw
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.problem import Bilinear, Cone, Problem, symmetric
from hedgewatt.solvers.protocol import Limits

TIGHT = Limits(gap=1e-7)


def problem(cost, rows=(), low=(), high=(), lower=-np.inf, upper=np.inf, integer=False, **more):
    size = len(cost)
    matrix = sp.csr_array(np.array(rows, dtype=float).reshape(-1, size))
    bounds = np.full(size, float(lower)), np.full(size, float(upper)), np.full(size, integer)
    return Problem(np.array(cost, float), *bounds, matrix, np.array(low, float), np.array(high, float), **more)


def ball(size, radius):
    return Cone("second-order", sp.csr_array(np.eye(size + 1, size, -1)), np.append(radius, np.zeros(size)))


@pytest.mark.parametrize("solver", ["auto", "clarabel", "scip"])
def test_a_linear_cost_over_a_ball(solver):
    solution = load(problem([3, -4], cones=(ball(2, 2.0),), constant=1.0), solver).search(TIGHT, lambda *_: None)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(-9, abs=1e-4)
    assert solution.values == pytest.approx([-1.2, 1.6], abs=1e-2)


@pytest.mark.parametrize(("low", "high"), [(-0.6, np.inf), (-0.6, -0.6), (-np.inf, -0.9), (-0.6, 5)])
def test_a_dual_is_the_slope_of_the_objective(low, high):
    def solved(shift):
        return load(problem([1, 1], [1, 0], [low + shift], [high + shift], cones=(ball(2, 1.0),))).solve(TIGHT)

    slope = (solved(1e-3).objective - solved(-1e-3).objective) / 2e-3
    assert abs(slope) > 0.1
    assert solved(0).duals[0] == pytest.approx(slope, abs=1e-3)


def test_many_cones_in_one_block():
    matrix = sp.block_diag([ball(2, 1).matrix, ball(3, 1).matrix], format="csr")
    cones = Cone("second-order", matrix, np.array([1.0, 0, 0, 2, 0, 0, 0]), np.array([3, 4]))
    for solver in ("clarabel", "scip"):
        solution = load(problem([3, 4, 1, 2, 2], cones=(cones,)), solver).solve(TIGHT)
        assert solution.objective == pytest.approx(-5 - 2 * 3, abs=1e-4)
        assert cones.violation(solution.values) <= 1e-5
        assert cones.violation(1.01 * solution.values) > 1e-5


def test_the_largest_eigenvalue_and_its_vector():
    triangle = np.array([2.0, 1, 3, -1, 0.5, 1])
    cone = Cone("semidefinite", sp.csr_array(np.array([[1.0, 0, 1, 0, 0, 1]]).T), -triangle)
    solution = load(problem([1], cones=(cone,))).solve(TIGHT)
    values, vectors = np.linalg.eigh(symmetric(triangle))
    assert solution.objective == pytest.approx(values[-1], abs=1e-6)
    assert symmetric(solution.cone_duals[0]) == pytest.approx(np.outer(vectors[:, -1], vectors[:, -1]), abs=1e-4)
    assert cone.violation(solution.values - 0.01) > 1e-6


def test_integer_points_in_a_ball():
    cost = np.array([3, -5, 2])
    best = min(cost @ point for point in itertools.product(range(-4, 5), repeat=3) if np.dot(point, point) <= 3.3**2)
    instance = load(problem(cost, integer=True, cones=(ball(3, 3.3),)))
    instance.set_mip_start(np.zeros(3))
    assert instance.solve(TIGHT).objective == pytest.approx(best)


def test_infeasible_unbounded_and_out_of_time():
    cone = Cone("second-order", sp.csr_array(np.eye(2)), np.zeros(2))
    assert load(problem([1, 1], [1, 0], [2], [3], cones=(ball(2, 1.0),))).solve(TIGHT).status == "infeasible"
    assert load(problem([-1, 0], cones=(cone,))).solve(TIGHT).status == "unbounded"
    assert load(problem([1, 0], cones=(cone,))).solve(TIGHT.within(0)).status == "no-plan"


def test_a_cone_is_never_dropped():
    with pytest.raises(hw.InputError, match="highs lacks second-order"):
        load(problem([1, 1], cones=(ball(2, 1.0),)), "highs")
    with pytest.raises(hw.InputError, match="scip lacks semidefinite"):
        load(problem([1], integer=True, cones=(Cone("semidefinite", sp.csr_array(np.ones((1, 1))), np.zeros(1)),)))


def test_only_one_of_an_exclusive_pair_is_used():
    paired = problem([-2, -3], lower=0, upper=4, exclusive=np.array([[0, 1]]))
    solution = load(paired).solve(TIGHT)
    assert solution.values == pytest.approx([0, 4])
    assert load(paired.with_integers_at(solution.values), "highs").solve(TIGHT).objective == pytest.approx(-12)
    assert not paired.is_satisfied_by(np.array([4.0, 4.0]), 1e-6)


def test_a_product_is_solved_globally():
    product = Bilinear(*np.array([[1], [0], [1]]), np.ones(1))
    curved = problem([-1, -2], [[1, 1], [0, 0]], [0, -np.inf], [99, 1], lower=0, upper=4, bilinear=product)
    for form in (curved, curved.with_only_rows(np.array([1]))):
        solution = load(form).solve(TIGHT)
        assert solution.values == pytest.approx([0.25, 4], abs=1e-5)
        assert not form.is_satisfied_by(np.array([1.0, 4.0]), 1e-6)


def test_the_interior_point_method_leaves_a_basis_to_go_on_from():
    instance = load(replace(problem([1, 2], [1, 1], [3], [np.inf], lower=0, upper=2), interior=True))
    assert instance.solve(TIGHT).duals == pytest.approx([2])
    instance.set_row_bounds(np.array([0]), np.array([1.0]), np.array([np.inf]))
    assert instance.solve(TIGHT).objective == pytest.approx(1)
