"""Verification catches a solver that returns wrong results."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from small_models import farmer
from staged_models import by_recursion, independent, reservoir

import hedgewatt as hw
from hedgewatt.solvers.choice import load
from hedgewatt.solvers.clarabel import ClarabelInstance
from hedgewatt.solvers.highs import HighsInstance
from hedgewatt.solvers.problem import Cone, Problem, Rows
from hedgewatt.solvers.protocol import Failure, Limits, Solution

INF = np.inf

# The least x + 2 y with x + y >= 4 and x <= 3 is 5, at (3, 1), with the price 2.
LINEAR = Problem(
    np.array([1.0, 2]),
    np.zeros(2),
    np.array([3, INF]),
    np.zeros(2, dtype=bool),
    sp.csr_array([[1.0, 1]]),
    np.array([4.0]),
    np.array([INF]),
)

FAULTS = {
    "a broken row": lambda solution: replace(solution, values=0.9 * solution.values),
    "a broken bound": lambda solution: replace(solution, values=solution.values.sum() * np.array([1.0, 0])),
    "a costlier vertex": lambda solution: replace(solution, values=solution.values.sum() * np.array([0, 1.0])),
    "a wrong price": lambda solution: replace(solution, duals=1.5 * solution.duals),
    "no numbers": lambda solution: replace(solution, values=np.nan * solution.values),
    "infeasible": lambda solution: Solution("infeasible"),
    "unbounded": lambda solution: Solution("unbounded"),
    "a failure": lambda solution: Solution("failed", reason=Failure("it gave up")),
}


def inject_fault(monkeypatch, fault, when, kind=HighsInstance):
    """Apply `fault` to the solves whose number satisfies `when`. Return the list of all solves."""
    solve, calls = kind.solve, []

    def faulty_solve(self, limits):
        solution = solve(self, limits)
        calls.append(solution)
        return fault(solution) if when(len(calls)) and solution.values is not None else solution

    monkeypatch.setattr(kind, "solve", faulty_solve)
    return calls


@pytest.mark.parametrize("fault", FAULTS)
def test_one_wrong_solution_is_replaced(monkeypatch, fault):
    calls = inject_fault(monkeypatch, FAULTS[fault], lambda number: number == 1)
    solution = load(LINEAR, "highs").solve(Limits())
    assert (solution.status, len(calls)) == ("optimal", 2)
    assert [solution.objective, *solution.values, *solution.duals] == pytest.approx([5, 3, 1, 2])


def test_a_correct_solution_needs_no_retry(monkeypatch):
    calls = inject_fault(monkeypatch, None, lambda number: False)
    assert (load(LINEAR).solve(Limits()).objective, len(calls)) == (5, 1)


@pytest.mark.parametrize(("fault", "status"), [("a broken row", "failed"), ("a costlier vertex", "feasible")])
def test_another_solver_is_asked_unless_one_is_named(monkeypatch, fault, status):
    inject_fault(monkeypatch, FAULTS[fault], lambda number: True)
    assert load(LINEAR).solve(Limits()).values == pytest.approx([3, 1], abs=1e-6)
    solution = load(LINEAR, "highs").solve(Limits())
    assert (solution.status, solution.unverified, solution.bound) == (status, True, -INF)


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_clarabels_infeasible_or_unbounded_status_needs_confirming(monkeypatch, status):
    disc = Cone("second-order", sp.csr_array([[0.0, 0], [1, 0], [0, 1]]), np.array([3.0, 0, 0]))
    inject_fault(monkeypatch, FAULTS[status], lambda number: number == 1, ClarabelInstance)
    assert load(replace(LINEAR, cones=(disc,))).solve(Limits()).objective == pytest.approx(6 - np.sqrt(0.5))


def test_changes_are_checked_and_reach_a_retry(monkeypatch):
    instance = load(replace(LINEAR, cost=1e-9 * LINEAR.cost, row_lower=np.array([4e7]), upper=np.array([3e7, INF])))
    instance.add_rows(Rows(sp.csr_array([[0, 1e3], [1, 0]]), np.array([2e10, 0]), np.array([INF, 0])))
    instance.delete_rows(np.array([2]))
    instance.set_costs(np.array([1]), np.array([5e-9]))
    instance.set_coefficients(np.array([0]), np.array([0]), np.array([2.0]))
    inject_fault(monkeypatch, FAULTS["a broken row"], lambda number: number == 2)
    for _ in range(2):
        solution = instance.solve(Limits())
        assert solution.values == pytest.approx([1e7, 2e7])
        assert solution.duals == pytest.approx([0.5e-9, 4.5e-12], rel=1e-9, abs=0)


@pytest.mark.parametrize("integer", [False, True])
def test_a_far_limit_binds_if_nothing_else_does(integer):
    problem = replace(LINEAR, cost=np.array([1.0, -1]), upper=np.array([3, 1e11]), integer=np.array([integer, False]))
    assert load(problem).solve(Limits()).objective == pytest.approx(-1e11)


def test_a_plan_warns_that_it_failed_verification(monkeypatch):
    inject_fault(monkeypatch, FAULTS["a wrong price"], lambda number: True)
    with pytest.warns(hw.HedgewattWarning):
        plan = hw.solve(farmer(), hw.Stochastic(), solver="highs")
    assert (plan.status, plan.gap) == ("feasible", None)
    assert "duals leave a gap" in plan.warnings[0]
    assert "costs from 10 to 2.6e+02" in plan.warnings[0]


@pytest.mark.parametrize("fault", ["a broken row", "a wrong price"])
def test_subproblems_are_checked_too(monkeypatch, fault):
    """The farmer's optimum is that of Birge and Louveaux (2011)."""
    paths = [[1, 8, 2], [5, 0, 7]]
    inject_fault(monkeypatch, FAULTS[fault], lambda number: number % 3 == 0)
    plan = hw.solve(farmer(), hw.Stochastic(algorithm="l-shaped"), gap=1e-9, workers=1)
    assert (plan.status, plan.algorithm, plan.objective) == ("optimal", "l-shaped", pytest.approx(-108390))
    assert plan.evaluate(workers=1).mean == pytest.approx(-108390)
    if fault == "a wrong price":  # a forward pass only proposes states
        plan = hw.solve(reservoir(independent(paths)), hw.Stochastic(algorithm="sddp"), workers=1)
        assert plan.bound == pytest.approx(by_recursion(paths))
