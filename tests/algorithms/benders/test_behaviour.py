"""What users meet: the choice of algorithm, refusals, stopping early, and very many scenarios."""

import itertools
import signal
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from random_programs import random_model
from small_models import by, farmer, fragile, newsvendor, warehouse

import hedgewatt as hw
from hedgewatt.algorithms import dispatch, tuning
from hedgewatt.algorithms.benders import master
from hedgewatt.algorithms.benders.oracle import Oracle
from hedgewatt.algorithms.benders.two_stage import TwoStage
from hedgewatt.algorithms.extensive import solve as extensive_solve
from hedgewatt.methods.solve import Compiled
from hedgewatt.solvers.batch import BatchSolver
from hedgewatt.uncertainty.joint import JointDistribution

BENDERS = hw.Stochastic(algorithm="l-shaped")


def three_demands(steps, pooled):
    """Newsvendors for independent demands from 1 to `steps`: one for each, or one for their sum."""
    m, shop = hw.Model(), pd.RangeIndex(3, name="shop")
    table = by("scenario", range(steps), 1 + np.arange(steps)) * by("shop", shop, [1, 1, 1])
    demand = m.add_uncertain(hw.Scenarios(table, independent="shop"), name="demand")
    coords = [] if pooled else [shop]
    order = m.add_variables(0, coords=coords, name="order")
    missing = m.add_variables(0, coords=coords, name="missing", observes=demand)
    m.add_constraints(order + missing - (demand.sum() if pooled else demand) >= 0, name="cover")
    m.add_objective((order + 4 * missing).sum())
    return m


def best_order(values, probabilities):
    return min(order + 4 * probabilities @ np.maximum(values - order, 0) for order in values)


def at_pass(monkeypatch, number, action):
    evaluate = Oracle.evaluate_relaxed
    passes = itertools.count(1)

    def counting(*arguments):
        if next(passes) == number:
            action()
        return evaluate(*arguments)

    monkeypatch.setattr(Oracle, "evaluate_relaxed", counting)


def test_the_farmer_as_published():
    plan = hw.solve(farmer("max"), BENDERS, gap=0)
    assert (plan.algorithm, plan.status, plan.guarantee) == ("l-shaped", "optimal", "exact")
    assert (plan.objective, plan.bound) == pytest.approx((108_390, 108_390))
    assert plan["area"].values == pytest.approx([170, 80, 250])
    assert plan["sale"].sel(crop="beets").values == pytest.approx([4000, 5000, 6000])


def test_the_scenario_that_sets_capacity_pays_for_it():
    plan = hw.solve(fragile(hw.Scenarios([3, 9, 5, 4])), BENDERS)
    assert plan.prices["balance"].values == pytest.approx([2, 2 + 1 / 0.25, 2, 2])


def test_the_shape_chooses_the_algorithm():
    def chosen(model, scenarios):
        return dispatch.choose_algorithm(Compiled.of(model).program, scenarios, "auto")[0]

    assert [chosen(farmer(), count) for count in (3, 500, 10_000)] == ["extensive", "extensive", "l-shaped"]
    assert chosen(warehouse(hw.Normal(5, std=1)), 20_000) == "extensive"


def test_what_benders_cannot_solve_is_refused_by_name():
    with pytest.raises(
        hw.InputError, match=r"bought\[period=0\] is recourse that is decided before demand\[period=1\]"
    ):
        hw.solve(warehouse(hw.Normal(5, std=1)), BENDERS)
    m = newsvendor(hw.Scenarios([1, 2]))
    m.add_constraints(
        m.add_variables(0, name="trucks", integer=True, observes=m.variables["demand"]) >= m.variables["missing"]
    )
    with pytest.raises(hw.InputError, match=r"trucks is an integer recourse variable.*unless order is binary"):
        hw.solve(m, BENDERS)
    with pytest.raises(hw.InputError, match=r"27,000,000 scenarios are too many.*samples"):
        hw.solve(three_demands(300, pooled=True), hw.Stochastic())


@pytest.mark.parametrize("conflicting_only", [False, True])
def test_an_infeasible_plan_names_the_scenario(conflicting_only, monkeypatch):
    monkeypatch.setattr(dispatch, "_FULL_DIAGNOSIS_UP_TO", 0 if conflicting_only else 1000)
    m = fragile(hw.Scenarios(by("scenario", ["calm", "mild", "peak", "usual"], [3, 4, 9, 5])))
    m.add_constraints(m.variables["capacity"] <= 8, name="site")
    plan = hw.solve(m, BENDERS)
    assert (plan.status, plan.algorithm, plan.diagnosis.scenarios) == ("infeasible", "l-shaped", ("peak",))
    assert set(plan.diagnosis.rows) == {"site", "limit", "balance in scenario peak"}


def test_first_stage_constraints_hold_even_in_a_scenario_of_probability_zero():
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios([2, 7, 4], [0.5, 0, 0.5]), name="demand")
    m.add_constraints((capacity := m.add_variables(0, name="capacity")) - demand >= 0)
    m.add_objective(3 * capacity)
    assert hw.solve(m, BENDERS).objective == pytest.approx(21)


def test_a_model_with_no_first_stage_or_nothing_uncertain():
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios([2, 7]), name="demand")
    m.add_constraints((output := m.add_variables(0, name="output", observes=demand)) - demand >= 0)
    m.add_objective(2 * output)
    assert hw.solve(m, BENDERS).objective == pytest.approx(9)
    m.add_constraints(output - 3 * m.add_variables(0, name="blocks", integer=True, observes=demand) == 0)
    assert hw.solve(m, BENDERS).objective == pytest.approx(12)
    m = hw.Model()
    m.add_objective(2 * m.add_variables(3, name="x"))
    assert hw.solve(m, BENDERS).objective == 6


@pytest.mark.parametrize("pooled", [False, True])
def test_combinations_are_streamed_and_solved_exactly(pooled, monkeypatch, tmp_path):
    monkeypatch.delattr(JointDistribution, "scenarios")
    with pytest.warns(hw.HedgewattWarning, match="keeps no recourse decisions or prices"):
        plan = hw.solve(three_demands(50, pooled), hw.Stochastic(), gap=1e-9)
    one = np.full(50, 1 / 50)
    summed = np.convolve(np.convolve(one, one), one)
    exact = best_order(np.arange(3, 151), summed) if pooled else 3 * best_order(np.arange(1, 51), one)
    assert (plan.guarantee, plan.objective) == ("exact", pytest.approx(exact, rel=1e-8))

    plan.save(tmp_path / "plan")
    again = hw.load(tmp_path / "plan")
    assert (again["order"] == plan["order"]).all()
    assert sorted(path.name for path in (tmp_path / "plan").glob("*.csv")) == ["order.csv"]
    assert again.evaluate(samples=2000).mean == pytest.approx(exact, rel=0.03)
    for asking in (lambda: again["missing"], lambda: again.probabilities):
        with pytest.raises(hw.InputError, match="too many scenarios"):
            asking()


def test_blocks_are_cut_on_their_own_and_see_only_their_own_cases():
    program = Compiled.of(three_demands(50, pooled=False)).program
    two_stage = TwoStage.of(program, program.knowledge.combinations(), None)
    assert [len(part.cases) for part in two_stage.parts] == [50, 50, 50]
    program = random_model(0, scenarios=12)._program
    (part,) = TwoStage.of(program, program.knowledge.combinations(), None).parts
    assert (len(part.cases), part.recourse.pieces >= 3) == (11, True)


@pytest.mark.filterwarnings("ignore:With so many")
def test_splitting_by_duals_makes_the_master_exact_without_any_cut(monkeypatch):
    monkeypatch.setattr(master, "REFINE_FROM_PASS", 0)
    monkeypatch.setattr(master.BendersMaster, "add_cuts", lambda self, cuts: 0)
    monkeypatch.setattr(
        master.BendersMaster, "_uncut", property(lambda self: np.zeros(self._two_stage.width, dtype=bool))
    )
    values = np.random.default_rng(0).gamma(3, 10, 5000)
    plan = hw.solve(newsvendor(hw.Scenarios(values)), BENDERS, gap=1e-9)
    assert (plan.algorithm, plan.objective) == ("l-shaped", pytest.approx(best_order(values, np.full(5000, 2e-4))))


@pytest.mark.parametrize("cause", ["Ctrl-C", "the time limit"])
def test_stopping_early_keeps_a_true_plan_and_a_true_bound(cause, monkeypatch):
    model = random_model(3, scenarios=40)
    best = model._program.sign * hw.solve(model, hw.Stochastic(algorithm="extensive")).objective
    now, skipped = time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: now() + sum(skipped))
    at_pass(monkeypatch, 3, lambda: signal.raise_signal(signal.SIGINT) if cause == "Ctrl-C" else skipped.append(1000))
    with pytest.warns(hw.HedgewattWarning, match=f"Stopped by {cause}|no prices"):
        plan = hw.solve(model, BENDERS, gap=0, time_limit=500)
    assert plan.status == "feasible"
    assert model._program.sign * plan.bound < best < model._program.sign * plan.objective
    assert plan.evaluate().mean == pytest.approx(plan.objective)
    assert plan["y"].shape[0] == 40
    assert f"Stopped by {cause}" in plan.warnings[0]


def test_stopping_before_any_plan(monkeypatch):
    assert hw.solve(farmer(), BENDERS, time_limit=1e-6).status == "no-plan"
    at_pass(monkeypatch, 1, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        hw.solve(farmer(), BENDERS)


@pytest.mark.parametrize(("integers", "most_passes"), [("", 2), ("today", 500)])
def test_the_extensive_form_finishes_what_is_slow(integers, most_passes, monkeypatch):
    monkeypatch.setattr(dispatch, "_benders_is_faster", lambda *_: True)
    monkeypatch.setattr(tuning, "BENDERS_MOST_PASSES", most_passes)
    names = set()
    for seed, risk in itertools.product(range(4), [None, hw.CVaR(0.3, 0.5)]):
        model = random_model(seed, integers=integers)
        plan, extensive = (
            hw.solve(model, hw.Stochastic(risk, algorithm=name), gap=0) for name in ("auto", "extensive")
        )
        assert (plan.status, plan.objective) == ("optimal", pytest.approx(extensive.objective))
        names.add(plan.algorithm)
    assert "l-shaped+extensive" in names


def test_what_seems_unbounded_is_said_when_the_extensive_form_does_not_fit(monkeypatch):
    monkeypatch.setattr(extensive_solve, "MOST_ENTRIES", 1)
    with pytest.warns(hw.HedgewattWarning, match="improve without end|no prices"):
        plan = hw.solve(newsvendor(hw.Scenarios([1, 2]), buy=-1), hw.Stochastic())
    assert (plan.status, plan.bound, plan.gap) == ("feasible", None, None)
    assert "improve without end" in plan.warnings[0]


def test_a_spoilt_cut_is_noticed_and_never_passed_off_as_proof(monkeypatch):
    evaluate = Oracle.evaluate_relaxed

    def spoilt(*arguments):
        result = evaluate(*arguments)
        return replace(result, cuts=[replace(cuts, lower=cuts.lower + 50) for cuts in result.cuts])

    monkeypatch.setattr(Oracle, "evaluate_relaxed", spoilt)
    model = random_model(0)
    plan, extensive = hw.solve(model, BENDERS), hw.solve(model, hw.Stochastic(algorithm="extensive"))
    assert (plan.algorithm, plan.objective) == ("l-shaped+extensive", pytest.approx(extensive.objective))


def test_a_slightly_fractional_integer_opens_nothing_for_free():
    m = newsvendor(hw.Scenarios([1, 2, 3]))
    opened = m.add_variables(name="opened", binary=True)
    m.add_constraints(m.variables["order"] - 1e8 * opened <= 0)
    m.add_objective(m.objective.expression + 3 * opened, overwrite=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hw.HedgewattWarning)
        plan = hw.solve(m, BENDERS)
    assert plan["order"] <= 1e8 * plan["opened"]
    assert plan.bound - 1e-9 <= 6 <= plan.objective + 1e-9
    assert plan.objective == pytest.approx(plan.evaluate().mean)


def test_a_recourse_that_relies_on_a_slightly_fractional_integer_is_not_believed(monkeypatch):
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios([1, 2]), name="demand")
    started = m.add_variables(name="started", binary=True, observes=demand)
    m.add_constraints(1e8 * started + m.add_variables(name="built", binary=True) - demand >= 0)
    m.add_objective(3 * started + m.variables["built"])
    solve = BatchSolver.solve

    def leaning(self, variants, *arguments):
        """As a solver may: the relaxation's answer is whole within its tolerance."""
        return solve(self, replace(variants, common=variants.common.relaxed()), *arguments)

    monkeypatch.setattr(BatchSolver, "solve", leaning)
    monkeypatch.setattr(extensive_solve, "MOST_ENTRIES", 1)
    plan = hw.solve(m, BENDERS)
    assert (plan.status, "nearly integer" in plan.diagnosis.message) == ("failed", True)
