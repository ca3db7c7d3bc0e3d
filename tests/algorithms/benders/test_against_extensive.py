"""Benders decomposition must find what the extensive form finds, which has its own tests against brute force."""

import numpy as np
import pytest
from random_programs import in_other_units, random_model
from scipy.optimize import Bounds, LinearConstraint, milp

import hedgewatt as hw
from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.benders import master, oracle, parts, search
from hedgewatt.algorithms.extensive.form import extensive_form
from hedgewatt.algorithms.risk import EXPECTATION
from hedgewatt.program.scaling import scaled

RISKS = [None, hw.CVaR(0.3, 0.5), hw.CVaR(0.1, 1)]
EVERYTHING = "sides links matrix costs"


@pytest.fixture
def as_if_large(monkeypatch):
    """Small problems take the paths of large ones: shared and dropped cuts, parts, shards, samples and partitions."""
    for module, name, value in [
        (parts, "MOST_CUTS", 6),
        (parts, "_WORTH_A_PART", 1),
        (tuning, "MULTICUT_MOST_SCENARIOS", 0),
        (master, "REFINE_FROM_PASS", 0),
        (master, "PRUNE_FROM_COEFFICIENTS", 0),
        (tuning, "BENDERS_SAMPLE_FROM_SIZE", 0),
        (oracle, "_SMALLEST_SHARD", 50),
    ]:
        monkeypatch.setattr(module, name, value)


def both(model, risk=None, **settings):
    """The two plans, once they are shown to agree and the Benders one to be what it claims."""
    extensive = hw.solve(model, hw.Stochastic(risk, algorithm="extensive"), gap=0)
    plan = hw.solve(model, hw.Stochastic(risk, algorithm="l-shaped"), gap=1e-8, **settings)
    assert plan.status == extensive.status
    assert plan.algorithm.endswith("+extensive" if plan.status == "unbounded" else "l-shaped")
    if extensive.has_decisions:
        assert (plan.objective, plan.bound) == pytest.approx((extensive.objective, extensive.objective), rel=3e-6)
        program, scenarios = plan._program, plan._require_decisions().scenarios
        decisions = np.hstack([np.tile(plan["x"], (len(scenarios), 1)), plan["y"]])
        activity, costs = program.activity(decisions, scenarios.values), program.total_cost(decisions, scenarios.values)
        assert (activity >= program.row_lower - 1e-5).all()
        assert (activity <= program.row_upper + 1e-5).all()
        assert (decisions[:, program.integer] % 1 == 0).all()
        assert program.sign * (risk or EXPECTATION).weights(costs, scenarios.probabilities) @ costs == pytest.approx(
            plan.objective
        )
    return plan, extensive


@pytest.mark.parametrize("varies", ["sides", "sides links", "sides costs", EVERYTHING])
@pytest.mark.parametrize("risk", RISKS)
def test_whatever_is_uncertain(varies, risk):
    assert {both(random_model(seed, varies=varies), risk)[0].status for seed in range(3)} == {"optimal"}


@pytest.mark.parametrize("varies", ["sides", EVERYTHING])
def test_without_complete_recourse(varies):
    models = [random_model(seed, varies=varies, complete=False) for seed in range(14)]
    assert {both(model, RISKS[at % 3])[0].status for at, model in enumerate(models)} == {"optimal", "infeasible"}


def test_with_an_unbounded_first_stage():
    plans = [both(random_model(seed, varies="sides costs", bounded=False))[0] for seed in range(14)]
    assert {plan.status for plan in plans} == {"optimal", "unbounded"}


@pytest.mark.parametrize("solver", ["auto", "highs", "scip", "gurobi"])
@pytest.mark.parametrize("integers", ["", "today", "binary", "later"])
def test_integers_on_every_solver(integers, solver):
    for seed in range(3):
        model = random_model(seed, varies=EVERYTHING, integers=integers, complete=seed < 2, scenarios=5)
        plan, _ = both(model, RISKS[seed], solver=solver)
        assert plan.algorithm == ("integer-l-shaped" if integers == "later" else "l-shaped")


def test_integers_are_searched_when_there_is_nothing_to_round(monkeypatch):
    monkeypatch.setattr(search, "CLUSTER_COUNTS", (1, 1))
    plans = [
        both(random_model(seed, integers=kind, complete=False))[0] for seed in range(6) for kind in ("today", "later")
    ]
    assert sum(plan.has_decisions for plan in plans) >= 4


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("seed", range(12))
def test_the_paths_of_large_problems(seed):
    varies, apart = ["sides links", EVERYTHING][seed % 2], seed % 4 < 2
    model = random_model(seed, varies=varies, complete=seed < 8, apart=apart, scenarios=6 if apart else 220)
    assert both(model, RISKS[seed % 3])[0].status == "optimal" or seed >= 8


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("risk", "shape"), [(None, {}), (None, {"complete": False}), (RISKS[1], {}), (None, {"integers": "today"})]
)
def test_prices_are_optimal_duals_of_the_extensive_form(risk, shape, large, request):
    """They are, exactly if charging them in place of the constraints leaves the optimum as it is."""
    if large:
        request.getfixturevalue("as_if_large")
    plans = [both(random_model(seed, varies="sides links", scenarios=7, **shape), risk)[0] for seed in range(7)]
    assert sum(plan.has_decisions for plan in plans) >= 2
    for plan in (plan for plan in plans if plan.has_decisions):
        program, decided = plan._program, plan._require_decisions()
        form = extensive_form(program, decided.scenarios, risk or EXPECTATION)
        problem = form.problem.with_integers_at(form.values_of(decided))
        duals = form.rows.total(program.sign * decided.scenarios.probabilities[:, None] * decided.prices).round(9)
        own, rest = slice(len(duals)), slice(len(duals), None)
        sides = np.where(duals > 0, problem.row_lower[own], np.where(duals < 0, problem.row_upper[own], 0))
        charged = milp(
            problem.cost - duals @ problem.matrix[own],
            constraints=LinearConstraint(problem.matrix[rest], problem.row_lower[rest], problem.row_upper[rest]),
            bounds=Bounds(problem.lower.clip(min=-200), problem.upper.clip(max=200)),
        )
        assert charged.fun + duals @ sides + problem.constant == pytest.approx(program.sign * plan.objective, rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_units_do_not_matter(seed):
    model = random_model(seed)
    changed, unit = in_other_units(model, seed, spread=5)
    assert scaled(changed._program) is not changed._program
    assert scaled(model._program) is model._program
    plan, extensive = hw.solve(changed, hw.Stochastic(algorithm="l-shaped"), gap=1e-8), both(model)[1]
    assert (plan.algorithm, plan.objective / unit) == ("l-shaped", pytest.approx(extensive.objective))
    assert plan.evaluate().mean == pytest.approx(plan.objective, rel=1e-5)
    sides = changed._program.row_upper[0] / model._program.row_upper[0]
    assert plan.prices["budget"].item() * sides / unit == pytest.approx(extensive.prices["budget"].item(), abs=1e-5)


@pytest.mark.usefixtures("as_if_large")
def test_the_answer_does_not_depend_on_the_threads():
    model = random_model(1, scenarios=300)
    one, four = (hw.solve(model, hw.Stochastic(algorithm="l-shaped"), gap=1e-3, workers=n) for n in (1, 4))
    assert (one.objective, one.bound) == (four.objective, four.bound)
    assert (one["y"] == four["y"]).all()
