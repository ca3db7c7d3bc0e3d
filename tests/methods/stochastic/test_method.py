import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_models import by, farmer, fragile, newsvendor, warehouse

import hedgewatt as hw
from hedgewatt.algorithms.extensive.form import extensive_form, size_at_most
from hedgewatt.model.compile import compile_model
from hedgewatt.solvers.highs import HighsInstance
from hedgewatt.solvers.protocol import Solution


@pytest.mark.parametrize(("sense", "sign"), [("min", 1), ("max", -1)])
def test_the_farmer_of_birge_and_louveaux(sense, sign):
    plan = hw.solve(farmer(sense), hw.Stochastic())
    assert (plan.status, plan.guarantee, plan.gap) == ("optimal", "exact", 0)
    assert plan.objective == plan.bound == pytest.approx(sign * -108390)
    assert plan["area"].to_series().to_dict() == pytest.approx({"wheat": 170, "corn": 80, "beets": 250})
    assert plan["sale"].sel(crop="wheat").values == pytest.approx([140, 225, 310])
    assert plan["purchase"].sel(scenario="below", crop="corn") == pytest.approx(48)
    assert plan.prices["cattle"].sel(crop="wheat").values == pytest.approx([sign * 170] * 3)
    assert plan.prices["land"] == pytest.approx(sign * -275)
    mean = hw.solve(farmer(sense), hw.Deterministic())
    assert mean.objective == pytest.approx(sign * -118600)
    assert mean["sale"].dims == ("crop",)


def test_prices_are_divided_by_unequal_probabilities():
    plan = hw.solve(newsvendor(hw.Scenarios([10, 20, 30], [0.5, 0.3, 0.2])), hw.Stochastic())
    assert plan["order"] == 20
    # The marginal unit costs 1: 0.2 times 4 is earned where it is short, and the rest in the middle scenario.
    assert plan.prices["cover"].values == pytest.approx([0, 0.2 / 0.3, 4])


def test_prices_of_an_integer_model_are_those_with_the_integers_fixed():
    m = hw.Model()
    on, output = m.add_variables(binary=True, name="on"), m.add_variables(0, name="output")
    m.add_constraints(output <= 10 * on, name="limit")
    m.add_constraints(output == 4, name="balance")
    m.add_objective(100 * on + 3 * output)
    plan = hw.solve(m, hw.Deterministic())
    assert (plan.objective, plan.prices["balance"].item()) == (112, 3)


@pytest.mark.parametrize("sampling", ["latin-hypercube", "sobol"])
def test_a_sampled_newsvendor_nears_the_closed_form(sampling):
    m, method = newsvendor(hw.Normal(100, std=20)), hw.Stochastic(samples=1024, sampling=sampling)
    plan, z = hw.solve(m, method), stats.norm.ppf(0.75)
    assert plan.guarantee == "sampled"
    assert plan["order"] == pytest.approx(100 + 20 * z, abs=0.1)
    assert plan.objective == pytest.approx(100 + 4 * 20 * stats.norm.pdf(z), rel=1e-3)
    assert hw.solve(m, method).objective == plan.objective != hw.solve(m, method, seed=1).objective


def test_listed_scenarios_are_sampled_only_when_asked_for_fewer():
    m = newsvendor(hw.Scenarios(np.arange(10)))
    assert hw.solve(m, hw.Stochastic(samples=50)).guarantee == "exact"
    plan = hw.solve(m, hw.Stochastic(samples=5))
    assert (plan.guarantee, len(plan.probabilities)) == ("sampled", 5)


@pytest.mark.parametrize(
    ("distribution", "risk"),
    [(hw.Scenarios([10, 20, 30, 40]), hw.CVaR(0.25, 1)), (hw.Scenarios([10, 20, 30, 40], [0, 0, 0, 1]), None)],
)
def test_scenarios_without_weight_still_get_their_best_recourse(distribution, risk):
    m = hw.Model()
    demand = m.add_uncertain(distribution, name="demand")
    sold = m.add_variables(0, name="sold", observes=demand)
    m.add_constraints(sold - demand <= 0)
    m.add_objective(2 * demand - sold)
    assert hw.solve(m, hw.Stochastic(risk))["sold"].values == pytest.approx([10, 20, 30, 40])


def test_cvar_with_no_recourse_cost_or_one_scenario():
    m = hw.Model()
    demand, size = m.add_uncertain(hw.Scenarios([3, 5]), name="demand"), m.add_variables(0, name="size")
    m.add_constraints(size - demand >= 0)
    m.add_objective(2 * size)
    assert hw.solve(m, hw.Stochastic(hw.CVaR(0.1, 0.5))).objective == pytest.approx(10)
    assert hw.solve(newsvendor(hw.Scenarios([7])), hw.Stochastic(hw.CVaR(0.1, 0.5))).objective == pytest.approx(7)


def test_a_tree_is_exact_and_a_fan_is_optimistic():
    paths = [[2, 3, 4], [6, 7, 8]]
    tree = hw.solve(warehouse(hw.Scenarios(paths, independent="period")), hw.Stochastic())
    assert (tree.guarantee, len(tree.probabilities)) == ("exact", 8)
    fans = [
        (warehouse(hw.Scenarios(paths)), None),
        (warehouse(hw.Scenarios([[1, 2], [1, 3], [2, 4], [3, 5], [4, 6]]), periods=2), None),
        (warehouse(hw.Scenarios([[1, 2], [3, 4], [5, 6]], independent="period"), periods=2), 8),
    ]
    for model, samples in fans:
        with pytest.warns(hw.HedgewattWarning, match="see the future"):
            assert hw.solve(model, hw.Stochastic(samples=samples)).guarantee == "optimistic"


def test_a_tree_has_one_copy_for_each_node():
    program = compile_model(warehouse(hw.Scenarios([[2, 3, 4], [6, 7, 8]], independent="period")))
    assert extensive_form(program, program.knowledge.scenarios()).problem.matrix.shape == (2 + 4 + 8, 2 * (2 + 4 + 8))


def test_the_size_is_known_before_assembly():
    program = compile_model(farmer())
    matrix = extensive_form(program, program.knowledge.scenarios()).problem.matrix
    assert size_at_most(program, 3) == (matrix.shape[1], matrix.shape[0], matrix.nnz)


def test_too_many_scenarios_are_refused_at_once():
    m = warehouse(hw.Scenarios(np.arange(400).reshape(10, 40), independent="period"), periods=40)
    with pytest.raises(hw.InputError, match=r"10\^40 scenarios .* Set samples"):
        hw.solve(m, hw.Stochastic(algorithm="extensive"))


def test_an_infeasible_plan_names_constraints_scenario_and_parameter():
    m = fragile(hw.Scenarios(by("scenario", ["mild", "cold"], [5, 12])))
    m.add_constraints(m.variables["capacity"] <= 10, name="site")
    m.add_constraints(m.variables["capacity"] >= 1, name="innocent")
    plan = hw.solve(m, hw.Stochastic(hw.CVaR()))
    assert (plan.status, plan.objective, plan.has_decisions) == ("infeasible", None, False)
    assert set(plan.diagnosis.rows) == {"site", "limit", "balance in scenario cold"}
    assert (plan.diagnosis.parameters, plan.diagnosis.scenarios) == (("demand = 12",), ("cold",))
    with pytest.raises(hw.InputError, match=r"no decisions.*balance in scenario cold"):
        plan["capacity"]


def test_an_integer_with_no_value_in_its_range():
    m = hw.Model()
    m.add_objective(m.add_variables(0.2, 0.8, name="n", integer=True))
    assert "within the bounds of n" in hw.solve(m, hw.Deterministic()).diagnosis.message


def test_unbounded_and_out_of_time():
    assert hw.solve(newsvendor(hw.Scenarios([1]), buy=-1), hw.Stochastic()).status == "unbounded"
    plan = hw.solve(farmer(), hw.Stochastic(), time_limit=1e-9)
    assert (plan.status, plan.has_decisions) == ("no-plan", False)
    assert "time limit" in plan.diagnosis.message


def test_a_plan_stopped_early_states_its_gap():
    m, item, row = hw.Model(), pd.RangeIndex(50, name="item"), pd.RangeIndex(6, name="row")
    weights = pd.DataFrame(np.random.default_rng(0).integers(0, 100, (6, 50)), row, item).stack().to_xarray()
    taken = m.add_variables(binary=True, coords=[item], name="taken")
    over, under = (m.add_variables(0, coords=[row], name=name) for name in ("over", "under"))
    m.add_constraints((weights * taken).sum("item") - over + under == weights.sum("item") // 2)
    m.add_objective(100 - (over + under).sum(), sense="max")
    with pytest.warns(hw.HedgewattWarning) as said:
        plan = hw.solve(m, hw.Deterministic(), gap=0, time_limit=2)
    assert "Stopped by the time limit" in str(said[0].message)
    assert plan.status == "feasible"
    assert plan.bound > plan.objective == pytest.approx(100 - (plan["over"] + plan["under"]).sum().item())
    assert plan.gap == pytest.approx((plan.bound - plan.objective) / abs(plan.objective))


@pytest.mark.parametrize(
    ("most_bought", "times", "status"), [(9, 2, "feasible"), (0, 2, "failed"), (9, 1, "optimal"), (0, 1, "optimal")]
)
def test_a_plan_that_relies_on_a_nearly_integer_value_is_not_called_optimal(monkeypatch, most_bought, times, status):
    m = hw.Model()
    on, output = m.add_variables(binary=True, name="on"), m.add_variables(0, name="output")
    bought = m.add_variables(0, most_bought, name="bought")
    m.add_constraints(output <= 1e9 * on)
    m.add_constraints(output + bought == 4)
    m.add_objective(100 * on + output + 50 * bought)
    answers, search = [Solution("optimal", np.array([4e-9, 4, 0]), 4, 4)] * times, HighsInstance.search

    def leaning(self, *arguments):
        return answers.pop() if answers and self._integer else search(self, *arguments)

    monkeypatch.setattr(HighsInstance, "search", leaning)
    with warnings.catch_warnings(action="ignore"):
        plan = hw.solve(m, hw.Deterministic())
    assert plan.status == status
    if status == "optimal":
        assert plan.objective == pytest.approx(104)
    else:
        assert "nearly integer" in str(plan.diagnosis or plan.warnings)


def test_a_faulty_indicator_does_not_cost_the_plan():
    m = farmer()
    m.add_indicator("land", lambda plan: plan["area"].sum())
    m.add_indicator("wrong", lambda plan: plan["are"].sum())
    with pytest.warns(hw.HedgewattWarning, match='"wrong" could not be computed.*Did you mean "area"'):
        assert hw.solve(m, hw.Stochastic()).indicators == {"land": pytest.approx(500)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hw.CVaR(tail=0), "tail is 0, but it should be greater than 0"),
        (lambda: hw.CVaR(weight=float("nan")), "weight is nan"),
        (lambda: hw.Stochastic(samples=2.5), "samples is 2.5"),
        (lambda: hw.Stochastic(sampling="lhs"), "'latin-hypercube'"),
        (lambda: hw.Stochastic(risk=0.1), "risk is 0.1"),
        (lambda: hw.solve(farmer(), hw.Stochastic), "with the brackets"),
        (lambda: hw.solve(farmer(), hw.Stochastic(), gap=-1), "gap is -1"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(hw.InputError, match=message):
        call()


def test_numpy_numbers_are_options_too():
    assert hw.Stochastic(hw.CVaR(np.float32(0.5), np.int64(1)), samples=np.int64(3)).samples == 3
