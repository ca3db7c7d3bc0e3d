"""One suite for every solver."""

import itertools
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import highspy
import numpy as np
import pytest
import scipy.sparse as sp

from hedgewatt import HedgewattWarning, InputError
from hedgewatt.solvers import highs
from hedgewatt.solvers.choice import SOLVERS, Solver, load
from hedgewatt.solvers.conflicts import find_conflict
from hedgewatt.solvers.problem import Cone, Problem, Rows
from hedgewatt.solvers.protocol import Limits, Stop, relative_gap

INF = np.inf


@pytest.fixture(params=[solver.name for solver in SOLVERS if "integer" in solver.features])
def solver(request):
    return request.param


def problem(cost, rows, lower=0, upper=INF, integer=False, constant=0):
    """`rows` are (lower, coefficients, upper)."""
    n = len(cost)
    low, matrix, high = (np.array(part, dtype=float) for part in zip(*rows, strict=True))
    bounds = (np.full(n, bound, dtype=float) for bound in (lower, upper))
    return Problem(np.array(cost, float), *bounds, np.full(n, integer), sp.csr_array(matrix), low, high, constant)


def market_split():
    """Easy to satisfy, and far too hard to prove optimal (Cornuéjols and Dawande 1999)."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    rows = [
        (row.sum() // 2, [*row, *unit, *-unit], row.sum() // 2) for row, unit in zip(weights, np.eye(6), strict=True)
    ]
    return problem([0] * 50 + [1] * 12, rows, upper=[1] * 50 + [INF] * 12, integer=[True] * 50 + [False] * 12)


def test_values_and_the_sign_of_duals(solver):
    dispatch = problem([10, 30], [(7, [1, 1], 7), (-INF, [1, 0], 5), (1, [0, 1], INF)], constant=2)
    solution = load(dispatch, solver).solve(Limits())
    assert (solution.status, solution.objective, solution.bound) == ("optimal", 112, 112)
    assert solution.values.tolist() == [5, 2]
    assert solution.duals.tolist() == [30, -20, 0]


@pytest.mark.parametrize("integer", [False, True])
def test_changes_are_solved_again(solver, integer):
    instance, one = load(problem([1, 3], [(4, [1, 1], INF)], integer=integer), solver), np.array([0])
    assert instance.solve(Limits()).objective == 4
    instance.set_row_bounds(one, np.array([6.0]), np.array([INF]))
    assert instance.solve(Limits()).objective == 6
    instance.set_coefficients(one, one, np.array([2.0]))
    assert instance.solve(Limits()).objective == 3
    instance.set_costs(one, np.array([8.0]))
    assert instance.solve(Limits()).objective == 18
    instance.set_bounds(one, np.array([1.0]), np.array([INF]))
    assert instance.solve(Limits()).objective == 8 + 3 * 4


@pytest.mark.parametrize("integer", [False, True])
def test_rows_come_and_go_and_keep_their_order(solver, integer):
    instance = load(problem([1, 2, 3, 4, 5], [(1, [1, 0, 0, 0, 0], INF)], integer=integer), solver)
    assert instance.solve(Limits()).objective == 1
    instance.add_rows(Rows(sp.csr_array(np.eye(5)[1:]), np.array([2.0, 3, 4, 5]), np.full(4, INF)))
    assert instance.solve(Limits()).values.tolist() == [1, 2, 3, 4, 5]
    instance.delete_rows(np.array([0, 2]))
    instance.set_row_bounds(np.array([0, 2]), np.array([7.0, 9.0]), np.array([INF, INF]))
    solution = instance.solve(Limits())
    assert solution.values.tolist() == [0, 7, 0, 4, 9]
    assert integer or solution.duals.tolist() == [2, 4, 5]


def test_a_basis_lists_its_members_and_warm_starts_a_solve(solver):
    instance, both = load(problem([1, 2], [(4, [1, 1], INF), (-INF, [1, -1], 9)]), solver), np.arange(2)

    def solved(*costs):
        instance.set_costs(both, np.array(costs, dtype=float))
        return instance.solve(Limits()).values.tolist()

    assert (solved(1, 2), instance.basic().tolist()) == ([4, 0], [True, False, False, True])
    first = instance.basis()
    assert solved(2, 1) == solved(1, 1) == [0, 4]
    instance.set_basis(first)
    assert solved(1, 1) == [4, 0]


def test_a_mip_start_is_kept_when_nothing_better_is_found(solver):
    split = market_split()
    planted = np.append(np.arange(50) % 2, np.zeros(12))
    sides = split.matrix @ planted
    instance = load(replace(split, row_lower=sides, row_upper=sides), solver)
    instance.set_mip_start(planted)
    assert instance.solve(Limits().within(20)).objective == pytest.approx(0)


@pytest.mark.parametrize("solver", [solver.name for solver in SOLVERS if "lazy" in solver.features] + ["auto"])
def test_lazy_constraints_give_the_optimum_of_the_full_problem(solver):
    rng = np.random.default_rng(1)
    worth, hidden = rng.integers(1, 20, 10), rng.integers(0, 9, (30, 10)).astype(float)

    def worst_row(values):
        worst = hidden[np.argmax(hidden @ values)]
        return Rows(sp.csr_array(worst[None]), np.array([-INF]), np.array([22.0])) if worst @ values > 22.001 else None

    def broken(values):
        raise ZeroDivisionError

    packing = problem(-worth, [(-INF, [1] * 10, 9)], upper=1, integer=True)
    solution = load(packing, solver, lazy=True).search(Limits(gap=0), lambda *_: None, worst_row)
    fitting = [x for x in itertools.product([0, 1], repeat=10) if (hidden @ x <= 22).all()]
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(-max(worth @ x for x in fitting)))
    with pytest.raises(ZeroDivisionError):
        load(packing, solver, lazy=True).search(Limits(), lambda *_: None, broken)


def test_a_missing_feature_or_package_is_reported():
    with pytest.raises(InputError, match="highs lacks lazy"):
        load(market_split(), "highs", lazy=True)
    with pytest.raises(InputError, match="pip install no_such_package"):
        Solver("gurobi", frozenset(), "no_such_package").check_installed()


def test_limits_travel_as_the_time_that_is_left(monkeypatch):
    sent = pickle.dumps(Limits(gap=0.5, stop=threading.Event()).within(100))
    later = time.monotonic() + 1e6
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert (pickle.loads(sent).gap, pickle.loads(sent).seconds_left) == (0.5, pytest.approx(100, abs=5))


@pytest.mark.parametrize("integer", [False, True])
def test_infeasible_and_unbounded_are_told_apart(solver, integer):
    def status(rows):
        return load(problem([-1, 0, 0], rows, integer=integer), solver).solve(Limits()).status

    assert status([(0, [1, -1, 0], INF)]) == "unbounded"
    assert status([(0, [1, -1, 0], INF), (1, [0, 1, -1], INF), (1, [0, -1, 1], INF)]) == "infeasible"


def test_rows_count_even_without_columns(solver):
    assert load(problem([], [(1, [], INF)]), solver).solve(Limits()).status == "infeasible"
    assert load(problem([], [(-1, [], INF)], constant=3), solver).solve(Limits()).objective == 3


def test_a_time_limit_keeps_the_incumbent_and_starts_anew_each_time(solver):
    instance = load(market_split(), solver)
    for _ in range(2):
        solution = instance.solve(Limits(gap=0).within(1))
        assert (solution.status, solution.reason) == ("feasible", Stop.TIME_LIMIT)
        assert solution.bound < solution.objective == pytest.approx(solution.values[50:].sum())


def test_no_time_means_no_plan_and_not_zeros(solver):
    solution = load(market_split(), solver).solve(Limits(deadline=0))
    assert (solution.status, solution.values) == ("no-plan", None)


def test_earlier_solves_do_not_use_up_a_later_limit(solver):
    rng = np.random.default_rng(0)
    matrix = sp.random_array((150, 200), density=0.1, rng=rng).toarray()
    instance, began = load(problem(rng.random(200), [(1, row, INF) for row in matrix]), solver), time.monotonic()
    while time.monotonic() - began < 2:
        instance.set_costs(np.arange(200), rng.random(200))
        assert instance.solve(Limits().within(1)).status == "optimal"


@pytest.mark.parametrize(("spare", "restarts"), [(500, False), (-349, True)])
def test_highs_starts_afresh_only_when_one_solve_takes_too_many_pivots(monkeypatch, spare, restarts):
    rng, cleared, clear = np.random.default_rng(0), [], highspy.Highs.clearSolver
    monkeypatch.setattr(highs, "_SPARE_PIVOTS", spare)
    monkeypatch.setattr(highspy.Highs, "clearSolver", lambda self: cleared.append(1) or clear(self))
    covering = problem(
        rng.random(200), [(1, row, INF) for row in sp.random_array((150, 200), density=0.1, rng=rng).toarray()]
    )
    instance = load(covering, "highs")
    for costs in rng.random((30, 200)):
        instance.set_costs(np.arange(200), costs)
        alone = load(replace(covering, cost=costs), "scip").solve(Limits())
        assert instance.solve(Limits()).objective == pytest.approx(alone.objective)
    assert bool(cleared) == restarts


def test_ctrl_c_keeps_the_incumbent(solver):
    pressed = threading.Event()

    def progress(objective, bound):
        if np.isfinite(objective) and not pressed.is_set():
            pressed.set()
            threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()

    solution = load(market_split(), solver).search(Limits(gap=0).within(60), progress)
    assert (solution.status, solution.reason) == ("feasible", Stop.INTERRUPTED)
    assert solution.objective == pytest.approx(solution.values[50:].sum())


def test_a_conflict_holds_only_the_rows_and_bounds_at_fault(solver):
    rows = [(1, [0, 0, 1], INF), (5, [1, 1, 0], INF), (-INF, [1, 1, 1], 100), (-INF, [0, 1, 0], 2)]
    conflict = find_conflict(problem([1, 1, 1], rows, upper=[1, INF, 5]), solver, Limits())
    assert (sorted(conflict.rows), list(conflict.at_upper), list(conflict.at_lower)) == ([1, 3], [0], [])


def test_a_conflict_that_only_integrality_causes(solver):
    rows = [(0, [1, 1], 9), (1, [2, 2], INF), (0, [1, 0], 9), (-INF, [2, 2], 1.5), (0, [0, 1], 9)]
    assert find_conflict(problem([1, 1], rows, upper=5, integer=True), solver, Limits()).rows.tolist() == [1, 3]


def test_a_feasible_problem_has_no_conflict(solver):
    assert find_conflict(problem([1, 1], [(1, [1, 1], 2), (0, [1, -1], 0)]), solver, Limits()) is None


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_a_cone_is_refused_and_never_dropped(solver):
    cone = Cone("second-order", sp.csr_array(np.eye(2)), np.zeros(2))
    with pytest.raises(InputError, match=f"{solver} lacks second-order"):
        load(replace(problem([1, 1], [(1, [1, 1], INF)]), cones=(cone,)), solver)


def test_ctrl_c_still_reaches_python_after_solves_on_many_threads(solver):
    small = problem([1, 2], [(1, [1, 1], 2)])
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda _: load(small, solver).solve(Limits()).objective, range(200))) == {1}
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def test_coefficients_out_of_a_solvers_range_are_reported(solver):
    with pytest.raises(InputError, match="too large"):
        load(problem([1], [(1, [1e21], INF)]), solver, scale="never")
    with pytest.warns(HedgewattWarning, match="for zero"):
        load(problem([1], [(1, [1e-14], INF)], integer=True), solver, scale="never")


@pytest.mark.parametrize(
    ("objective", "bound", "gap"), [(100, 99, 0.01), (-100, -101, 0.01), (0, 0, 0), (1, -INF, INF)]
)
def test_gap(objective, bound, gap):
    assert relative_gap(objective, bound) == pytest.approx(gap)


def test_numerical_trouble_in_gurobi_is_not_called_infeasible(monkeypatch):
    grb = pytest.importorskip("gurobipy").GRB
    from hedgewatt.solvers import gurobi

    statuses = iter([grb.INF_OR_UNBD, grb.NUMERIC])
    monkeypatch.setattr(gurobi.GurobiInstance, "_run", lambda *_: next(statuses))
    one = np.ones(1)
    problem = Problem(one, 0 * one, one, one == 0, sp.csr_array([[1.0]]), 0 * one, one)
    assert gurobi.load(problem).solve(Limits()).status == "failed"
