"""The answer does not depend on the units. Other tests show that it is right in ordinary ones."""

import functools
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from unit_models import SCENARIO, contracts, grid, lake, market, normal, ranged

import hedgewatt as hw
from hedgewatt.methods.units import solve_scaled

pytestmark = pytest.mark.filterwarnings("ignore::hedgewatt.errors.HedgewattWarning")

DRO, RISK = hw.DistributionallyRobust, hw.CVaR(0.3, 0.5)
VIEWS = pd.DataFrame({"even": 1 / 8, "early": np.arange(8, 0, -1) / 36}, SCENARIO)
integer, books, curved = (partial(grid, **{option: True}) for option in ("whole", "books", "curved"))

# A method that has options in money or quantities is a function of their units.
FAMILIES = {
    "deterministic": (books, hw.Deterministic()),
    "extensive": (books, hw.Stochastic()),
    "extensive, CVaR and integers": (integer, hw.Stochastic(RISK)),
    "Benders": (books, hw.Stochastic(algorithm="l-shaped")),
    "Benders, CVaR and integers": (integer, hw.Stochastic(RISK, algorithm="l-shaped")),
    "Benders, feasibility cuts": (partial(grid, shed=False), hw.Stochastic(algorithm="l-shaped")),
    "replications": (partial(grid, law=normal), hw.Stochastic(samples=10, replications=3)),
    "convex terms": (curved, hw.Stochastic(RISK)),
    "followers": (market, hw.Stochastic()),
    "followers, CVaR": (market, hw.Stochastic(RISK)),
    "tree": (lake, hw.Stochastic(hw.CVaR(0.5, 0.5, nested=True), algorithm="extensive")),
    "SDDP": (lake, hw.Stochastic(algorithm="sddp")),
    "rolling": (lake, hw.Rolling(hw.Deterministic())),
    "mean rules": (lake, hw.Stochastic(recourse="affine")),
    "static": (partial(grid, law=ranged), hw.Robust(hw.Box(), recourse="static")),
    "affine": (partial(books, law=ranged), hw.Robust(hw.Budget(1.5), recourse="affine")),
    "ellipsoid": (partial(grid, law=normal), hw.Robust(hw.Ellipsoid(2), recourse="affine")),
    "ellipsoid, convex terms": (partial(curved, law=normal), hw.Robust(hw.Ellipsoid(2), recourse="static")),
    "exact over a budget": (partial(integer, law=ranged), hw.Robust(hw.Budget(1.5), recourse="exact")),
    "exact over a hull": (integer, hw.Robust(hw.Hull(), recourse="exact")),
    "penalty": (partial(contracts, law=ranged), lambda money, quantity: hw.Robust(hw.Box(), penalty=5 * money)),
    "joint normal": (contracts, hw.Chance("balance", 0.9)),
    "normal cone": (partial(contracts, yields=True), hw.Chance("balance", 0.9)),
    "bounded cone": (partial(contracts, law=ranged, yields=True), hw.Chance("balance", 0.7)),
    "big M": (partial(grid, shed=False), hw.Chance("balance", 0.7)),
    "p-efficient": (contracts, hw.Chance("balance", 0.7, samples=12, algorithm="p-efficient")),
    "CVaR bound": (contracts, hw.Chance("balance", 0.7, samples=12, bound="cvar")),
    "inner-outer": (
        partial(contracts, law=ranged),
        lambda money, quantity: hw.Chance("balance", 0.9, bound="inner-outer", reward=2500 * money * quantity),
    ),
    "mixture": (grid, DRO(hw.Mixture(VIEWS))),
    "ball": (integer, lambda money, quantity: DRO(hw.Wasserstein(5 * quantity, "l1"), risk=RISK)),
    "ball by Benders": (grid, DRO(hw.Wasserstein(0.2), algorithm="l-shaped")),
    "cross-validation": (grid, DRO(hw.Wasserstein([0, 0.3], folds=2))),
    "nested ball": (lake, DRO(hw.Wasserstein(0.1, nested=True))),
    "centres": (
        grid,
        lambda money, quantity: DRO(
            hw.Wasserstein(0.1, centres=VIEWS, centre_costs={"even": 30 * money * quantity, "early": 0})
        ),
    ),
    "moving ball": (
        grid,
        lambda money, quantity: DRO(
            hw.Wasserstein(
                0.3, centres=VIEWS, centre_penalty=900 * money * quantity, radius_slopes={"capacity": -8e-4 / quantity}
            )
        ),
    ),
    "regret": (integer, DRO(hw.Regret())),
    "moments on scenarios": (grid, DRO(hw.Moments(1))),
    "first moments": (partial(grid, law=ranged), DRO(hw.Moments(1), risk=RISK)),
    "second moments": (partial(grid, law=ranged), DRO(hw.Moments(2))),
}

CORNERS = [(1e-9, 1e-3), (1e-9, 1e6), (1e9, 1e-3), (1e9, 1e6)]


def solved(family, money, quantity, seed, **settings):
    build, method = FAMILIES[family]
    method = method(money, quantity) if callable(method) else method
    return hw.solve(build(money, quantity, seed), method, workers=1, **{"gap": 1e-5} | settings)


def assert_alike(family, money, quantity, seed=0, **settings):
    plain, other = in_ordinary_units(family, seed), solved(family, money, quantity, seed, **settings)
    total = money * quantity
    assert (other.status, other.guarantee, other.warnings) == (plain.status, plain.guarantee, plain.warnings)
    assert other.objective / total == pytest.approx(plain.objective, rel=5e-5)
    assert plain.bound is None or other.bound / total == pytest.approx(plain.bound, rel=5e-5)
    for name in {"capacity", "bought", "leased"} & set(plain.variables):
        assert other[name].values / quantity == pytest.approx(plain[name].values, rel=0.02, abs=0.5)
    return plain, other


@functools.cache
def in_ordinary_units(family, seed):
    plan = solved(family, 1, 1, seed)
    assert plan.status in ("optimal", "feasible")
    return plan


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_in_extreme_and_in_random_units(family):
    rng = np.random.default_rng(list(FAMILIES).index(family))
    for money, quantity in [*CORNERS, (10 ** rng.uniform(-9, 9), 10 ** rng.uniform(-3, 6))]:
        assert_alike(family, money, quantity)


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
@pytest.mark.parametrize("family", ["extensive, CVaR and integers", "Benders"])
def test_on_the_other_solvers(family, solver):
    for money, quantity in CORNERS[::3]:
        assert_alike(family, money, quantity, solver=solver)


EVALUATED = ["deterministic", "extensive, CVaR and integers", "convex terms", "followers", "tree", "SDDP", "rolling"]


@pytest.mark.parametrize("family", [*EVALUATED, "affine", "p-efficient", "big M"])
@pytest.mark.parametrize(("money", "quantity"), CORNERS[::3])
def test_evaluation(family, money, quantity):
    plain, other = in_ordinary_units(family, 0), solved(family, money, quantity, 0)
    expected = plain.evaluate(samples=30, violation_cost=500, workers=1)
    found = other.evaluate(samples=30, violation_cost=500 * money, workers=1)
    assert found.costs.values / money / quantity == pytest.approx(expected.costs.values, rel=2e-3)
    assert found.broken == pytest.approx(expected.broken)
    for name, shortfall in found.shortfalls.items():
        assert shortfall.mean / quantity == pytest.approx(expected.shortfalls[name].mean, rel=1e-2, abs=1e-3)
    if expected.ties_against is not None:
        assert found.ties_against / money / quantity == pytest.approx(expected.ties_against)


# What a plan says besides its objective, and the powers of money and of quantity in its unit.
FIGURES = [
    ("extensive", lambda plan: plan.prices["balance"].weighted(plan.probabilities).mean("scenario"), 1, 0),
    ("extensive", lambda plan: plan["bill"], 1, 1),
    ("Benders", lambda plan: plan.prices["limit"].weighted(plan.probabilities).mean("scenario"), 1, 0),
    ("replications", lambda plan: [*plan.estimate.bound_interval, plan.estimate.objective, plan.estimate.gap], 1, 1),
    ("followers", lambda plan: plan["price"], 1, 0),
    ("SDDP", lambda plan: plan.tables["levels"].max(), 0, 1),
    ("mean rules", lambda plan: plan.policy("burnt")["intercept"], 0, 1),
    ("affine", lambda plan: plan.facts["cost_at_mean"], 1, 1),
    ("penalty", lambda plan: plan.facts["violation"], 0, 1),
    ("p-efficient", lambda plan: plan.tables["p-efficient points of balance"], 0, 1),
    ("mixture", lambda plan: plan.tables["components"].sel(quantity="mean"), 1, 1),
    ("regret", lambda plan: plan.tables["regret"], 1, 1),
    ("centres", lambda plan: plan.tables["centres"].sel(quantity="objective"), 1, 1),
    ("cross-validation", lambda plan: plan.tables["cross-validation"], 1, 1),
    ("exact over a hull", lambda plan: plan._trace[-1, 1], 1, 1),
]


@pytest.mark.parametrize(("family", "read", "of_money", "of_quantity"), FIGURES)
def test_every_figure_is_in_the_users_units(family, read, of_money, of_quantity):
    money, quantity = 1e-9, 1e6
    expected = np.asarray(read(in_ordinary_units(family, 0)))
    found = np.asarray(read(solved(family, money, quantity, 0))) / money**of_money / quantity**of_quantity
    assert np.abs(expected).max() > 0
    assert found == pytest.approx(expected, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("method", [hw.Stochastic(), hw.Stochastic(algorithm="l-shaped"), hw.Robust(recourse="static")])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_diagnosis_quotes_the_users_numbers(method, unit):
    m = hw.Model()
    need = m.add_uncertain(hw.Scenarios([2 * unit, 5 * unit]), name="need")
    x = m.add_variables(0, 3 * unit, name="x")
    y = m.add_variables(0, unit, name="y", observes=need)
    m.add_constraints(x + y - need >= 0, name="cover")
    m.add_objective(x + 2 * y)
    plan = hw.solve(m, method)
    assert plan.status == "infeasible"
    assert f"need = {5 * unit:g}" in plan.diagnosis.message
    assert isinstance(method, hw.Robust) or f"x <= {3 * unit:g}" in plan.diagnosis.bounds


def test_a_plan_is_saved_in_the_users_units(tmp_path):
    plan = solved("affine", 1e-9, 1e6, 0)
    plan.save(tmp_path / "plan")
    again = hw.load(tmp_path / "plan")
    assert again["capacity"].equals(plan["capacity"])
    assert again.evaluate(samples=5).mean == plan.evaluate(samples=5).mean


def capacity_for(demands, price=1.0, floor=0.0, cap=np.inf, penalty=None, probabilities=None):
    """Build at 30 and run at 10, or buy at 120. So the best capacity leaves demand above it 3 times in 11."""
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios(demands, probabilities), name="demand")
    capacity = m.add_variables(floor, cap, name="capacity")
    bought, output = (m.add_variables(floor, cap, name=name, observes=demand) for name in ("bought", "output"))
    lost = m.add_variables(0, 0 if penalty is None else cap, name="lost", observes=demand)
    m.add_constraints(output + bought + lost - demand >= 0, name="balance")
    m.add_constraints(output <= capacity, name="limit")
    m.add_objective(price * (30 * capacity + 10 * output + 120 * bought) + (penalty or 0) * lost)
    return m


@pytest.mark.parametrize("algorithm", ["extensive", "l-shaped"])
@pytest.mark.parametrize(
    "options", [{"price": 1e-7}, {"price": 1e10}, {"floor": 1e-10}, {"cap": 1e14}, {"price": 1e-3, "penalty": 1e9}]
)
def test_against_a_closed_form_with_many_scenarios_and_stray_numbers(algorithm, options):
    demands = np.linspace(50, 150, 2000)
    best = np.quantile(demands, 8 / 11, method="inverted_cdf")
    cost = 30 * best + np.mean(10 * np.minimum(demands, best) + 120 * np.maximum(demands - best, 0))
    plan = hw.solve(capacity_for(demands, **options), hw.Stochastic(algorithm=algorithm), gap=1e-7, workers=1)
    assert plan.status == "optimal"
    assert plan.objective / options.get("price", 1) == pytest.approx(cost, rel=1e-6)


def test_a_very_rare_scenario_gets_its_cheapest_recourse():
    plan = hw.solve(capacity_for([100, 80], probabilities=[1 - 1e-13, 1e-13]), hw.Stochastic())
    assert plan["output"].values == pytest.approx([100, 80])
    assert plan["bought"].values == pytest.approx([0, 0])


@pytest.mark.parametrize("need", [1e-4, 1e5, 1e8])
def test_squares_of_any_size(need):
    m = hw.Model()
    x, y = m.add_variables(0, name="x"), m.add_variables(0, 1e12, name="y")
    m.add_constraints(x + y >= need, name="demand")
    m.add_objective(x * x + 3 * y * y)
    plan = hw.solve(m, hw.Deterministic())
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(0.75 * need**2, rel=1e-5)
    assert plan.prices["demand"].item() == pytest.approx(1.5 * need, rel=1e-3)


def test_a_plan_that_breaks_the_model_is_not_returned(monkeypatch):
    def faulty(*arguments):
        plan = solve_scaled(*arguments)
        return replace(plan, _decisions=replace(plan._decisions, now=0.9 * plan._decisions.now))

    monkeypatch.setattr("hedgewatt.methods.solve.solve_scaled", faulty)
    plan = hw.solve(capacity_for([100, 80]), hw.Stochastic())
    assert (plan.status, plan.has_decisions, plan.diagnosis.rows) == ("failed", False, ("limit",))
    assert "by 10 in scenario" in plan.diagnosis.message
    assert "costs from 10 to 1.2e+02" in plan.diagnosis.message
