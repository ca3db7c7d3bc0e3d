"""A solver that gives wrong answers is not believed."""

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

LIES = {
    "a broken row": lambda found: replace(found, values=0.9 * found.values),
    "a broken bound": lambda found: replace(found, values=found.values.sum() * np.array([1.0, 0])),
    "a costlier vertex": lambda found: replace(found, values=found.values.sum() * np.array([0, 1.0])),
    "a wrong price": lambda found: replace(found, duals=1.5 * found.duals),
    "no numbers": lambda found: replace(found, values=np.nan * found.values),
    "infeasible": lambda found: Solution("infeasible"),
    "unbounded": lambda found: Solution("unbounded"),
    "a failure": lambda found: Solution("failed", reason=Failure("it gave up")),
}


def lying(monkeypatch, lie, when, kind=HighsInstance):
    """`when` is told the number of each solve. Gives the list that counts them."""
    solve, calls = kind.solve, []

    def spoilt(self, limits):
        found = solve(self, limits)
        calls.append(found)
        return lie(found) if when(len(calls)) and found.values is not None else found

    monkeypatch.setattr(kind, "solve", spoilt)
    return calls


@pytest.mark.parametrize("lie", LIES)
def test_one_wrong_answer_is_replaced(monkeypatch, lie):
    calls = lying(monkeypatch, LIES[lie], lambda number: number == 1)
    found = load(LINEAR, "highs").solve(Limits())
    assert (found.status, len(calls)) == ("optimal", 2)
    assert [found.objective, *found.values, *found.duals] == pytest.approx([5, 3, 1, 2])


def test_a_right_answer_is_asked_for_once(monkeypatch):
    calls = lying(monkeypatch, None, lambda number: False)
    assert (load(LINEAR).solve(Limits()).objective, len(calls)) == (5, 1)


@pytest.mark.parametrize(("lie", "status"), [("a broken row", "failed"), ("a costlier vertex", "feasible")])
def test_another_solver_is_asked_unless_one_is_named(monkeypatch, lie, status):
    lying(monkeypatch, LIES[lie], lambda number: True)
    assert load(LINEAR).solve(Limits()).values == pytest.approx([3, 1], abs=1e-6)
    found = load(LINEAR, "highs").solve(Limits())
    assert (found.status, found.in_doubt, found.bound) == (status, True, -INF)


@pytest.mark.parametrize("verdict", ["infeasible", "unbounded"])
def test_clarabels_verdict_needs_a_second_one(monkeypatch, verdict):
    disc = Cone("second-order", sp.csr_array([[0.0, 0], [1, 0], [0, 1]]), np.array([3.0, 0, 0]))
    lying(monkeypatch, LIES[verdict], lambda number: number == 1, ClarabelInstance)
    assert load(replace(LINEAR, cones=(disc,))).solve(Limits()).objective == pytest.approx(6 - np.sqrt(0.5))


def test_changes_are_checked_and_reach_a_further_attempt(monkeypatch):
    instance = load(replace(LINEAR, cost=1e-9 * LINEAR.cost, row_lower=np.array([4e7]), upper=np.array([3e7, INF])))
    instance.add_rows(Rows(sp.csr_array([[0, 1e3], [1, 0]]), np.array([2e10, 0]), np.array([INF, 0])))
    instance.delete_rows(np.array([2]))
    instance.set_costs(np.array([1]), np.array([5e-9]))
    instance.set_coefficients(np.array([0]), np.array([0]), np.array([2.0]))
    lying(monkeypatch, LIES["a broken row"], lambda number: number == 2)
    for _ in range(2):
        found = instance.solve(Limits())
        assert found.values == pytest.approx([1e7, 2e7])
        assert found.duals == pytest.approx([0.5e-9, 4.5e-12], rel=1e-9, abs=0)


@pytest.mark.parametrize("integer", [False, True])
def test_a_far_limit_binds_if_nothing_else_does(integer):
    problem = replace(LINEAR, cost=np.array([1.0, -1]), upper=np.array([3, 1e11]), integer=np.array([integer, False]))
    assert load(problem).solve(Limits()).objective == pytest.approx(-1e11)


def test_a_plan_says_that_it_is_in_doubt(monkeypatch):
    lying(monkeypatch, LIES["a wrong price"], lambda number: True)
    with pytest.warns(hw.HedgewattWarning):
        plan = hw.solve(farmer(), hw.Stochastic(), solver="highs")
    assert (plan.status, plan.gap) == ("feasible", None)
    assert "duals leave a gap" in plan.warnings[0]
    assert "costs from 10 to 2.6e+02" in plan.warnings[0]


@pytest.mark.parametrize("lie", ["a broken row", "a wrong price"])
def test_subproblems_are_checked_too(monkeypatch, lie):
    """The farmer's optimum is that of Birge and Louveaux (2011)."""
    paths = [[1, 8, 2], [5, 0, 7]]
    lying(monkeypatch, LIES[lie], lambda number: number % 3 == 0)
    plan = hw.solve(farmer(), hw.Stochastic(algorithm="l-shaped"), gap=1e-9, workers=1)
    assert (plan.status, plan.algorithm, plan.objective) == ("optimal", "l-shaped", pytest.approx(-108390))
    assert plan.evaluate(workers=1).mean == pytest.approx(-108390)
    if lie == "a wrong price":  # a forward pass only proposes states
        plan = hw.solve(reservoir(independent(paths)), hw.Stochastic(algorithm="sddp"), workers=1)
        assert plan.bound == pytest.approx(by_recursion(paths))
