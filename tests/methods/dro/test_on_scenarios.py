"""Plans for sets over scenarios, against enumeration and against each other."""

import numpy as np
import pandas as pd
import plain_ambiguity as plain
import pytest
from plain_ambiguity import Town
from random_programs import random_model
from scipy.spatial.distance import cdist
from small_models import by, farmer, fragile, newsvendor, warehouse

import hedgewatt as hw
from hedgewatt.algorithms import tuning
from hedgewatt.algorithms.benders.oracle import Oracle
from hedgewatt.methods.dro import finite
from hedgewatt.methods.dro.finite_sets import WassersteinBall, WorstCaseRisk

RNG = np.random.default_rng(5)
DEMANDS, PROBABILITIES, VIEWS = RNG.uniform(0, 12, (9, 2)), RNG.dirichlet(np.full(9, 3)), RNG.dirichlet(np.ones(9), 3).T
SCENARIO = pd.RangeIndex(1, 10, name="scenario")
TABLE = pd.DataFrame(VIEWS, SCENARIO, ["a", "b", "c"])
APART, TOLLS = 1 - np.eye(9), RNG.uniform(1, 5, (9, 9)) * (1 - np.eye(9))
SQUARES = np.column_stack([DEMANDS, DEMANDS**2, DEMANDS.prod(axis=1)])
PRICES, RISK, TOWN = [30.0, 0, 12], hw.CVaR(0.25, 0.6), Town.random(1)

SETS = {
    "mixture": (hw.Mixture(TABLE), lambda c, r: plain.worst_blend(c, VIEWS, r)),
    "variation": (hw.Wasserstein(0.2), lambda c, r: plain.worst_in_ball(c, PROBABILITIES, 0.2, APART, r)),
    "l1": (
        hw.Wasserstein(2, "l1"),
        lambda c, r: plain.worst_in_ball(c, PROBABILITIES, 2, cdist(*[DEMANDS] * 2, "cityblock"), r),
    ),
    "l2": (hw.Wasserstein(2, "l2"), lambda c, r: plain.worst_in_ball(c, PROBABILITIES, 2, cdist(DEMANDS, DEMANDS), r)),
    "tolls": (
        hw.Wasserstein(0.5, pd.DataFrame(TOLLS, SCENARIO, SCENARIO).iloc[::-1]),
        lambda c, r: plain.worst_in_ball(c, PROBABILITIES, 0.5, TOLLS, r),
    ),
    "mean": (hw.Moments(), lambda c, r: plain.worst_with_means(c, DEMANDS, PROBABILITIES @ DEMANDS, r)),
    "covariance": (hw.Moments(2), lambda c, r: plain.worst_with_means(c, SQUARES, PROBABILITIES @ SQUARES, r)),
    "centres": (
        hw.Wasserstein(0.1, centres=TABLE, centre_costs=dict(zip("abc", PRICES, strict=True))),
        lambda c, r: min(plain.worst_in_ball(c, v, 0.1, APART, r) + p for v, p in zip(VIEWS.T, PRICES, strict=True)),
    ),
}


@pytest.fixture(scope="module")
def town():
    return TOWN.model(hw.Scenarios(DEMANDS, PROBABILITIES))


@pytest.fixture(scope="module")
def costs():
    return np.array([TOWN.costs(opened, DEMANDS) for opened in TOWN.choices()])


def solve(model, ambiguity, **options):
    return hw.solve(model, hw.DistributionallyRobust(ambiguity, **options), gap=1e-8, workers=1)


def worst(plan, quantity="probability"):
    return plan.tables["worst distribution"].sel(quantity=quantity).values


@pytest.mark.parametrize(
    ("name", "risk"),
    [*((name, None) for name in SETS), *((name, RISK) for name in ("mixture", "l1", "mean", "centres"))],
)
def test_both_algorithms_find_what_enumeration_does(town, costs, name, risk):
    ambiguity, value = SETS[name]
    expected = min(value(own, risk) for own in costs)
    for algorithm in ("extensive", "l-shaped"):
        plan = solve(town, ambiguity, risk=risk, algorithm=algorithm)
        assert (plan.status, plan.guarantee, plan.algorithm) == ("optimal", "exact", algorithm)
        assert (plan.objective, plan.bound) == pytest.approx((expected, expected), rel=1e-6)
        own = TOWN.costs(plan["opened"].values, DEMANDS)
        assert worst(plan, "objective") == pytest.approx(own)
        price = PRICES["abc".index(plan.facts["centre"])] if name == "centres" else 0
        assert plain.worst_blend(own, worst(plan)[:, None], risk) + price == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("in_master", "seed", "integers"), [(0, 0, ""), (999, 1, ""), (0, 3, "today"), (999, 0, "later")]
)
def test_benders_agrees_whatever_is_uncertain(monkeypatch, in_master, seed, integers):
    monkeypatch.setattr(tuning, "ENVELOPE_IN_MASTER", in_master)
    varies = "sides links matrix costs"
    model = random_model(seed, varies=varies, integers=integers, scenarios=6)
    labels = hw.solve(model, hw.Stochastic()).probabilities.indexes["scenario"]
    views = pd.DataFrame(np.random.default_rng(seed).dirichlet(np.ones(6), 3).T, labels, ["a", "b", "c"])
    for ambiguity in (hw.Mixture(views), hw.Wasserstein(0.4, "l2", centres=views), hw.Regret()):
        whole, parts = (solve(model, ambiguity, algorithm=name) for name in ("extensive", "l-shaped"))
        assert (whole.status, parts.status) == ("optimal", "optimal")
        assert parts.objective == pytest.approx(whole.objective, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("distance", ["total-variation", "l1"])
def test_the_cost_rises_from_the_stochastic_plan_to_the_worst_scenario(town, costs, distance):
    radii, distances = [0, 0.1, 0.5, 2, 100], APART if distance != "l1" else cdist(DEMANDS, DEMANDS, "cityblock")
    plans = [solve(town, hw.Wasserstein(radius, distance)) for radius in radii]
    objectives = [plan.objective for plan in plans]
    assert objectives[0] == pytest.approx(hw.solve(town, hw.Stochastic(), gap=0).objective)
    assert objectives[-1] == pytest.approx(costs.max(axis=1).min())
    assert np.diff(objectives).min() >= -1e-7
    for radius, plan in zip(radii, plans, strict=True):
        assert plain.distance(PROBABILITIES, worst(plan), distances) <= radius + 1e-8


def test_prices_are_the_same_by_both_algorithms():
    model = newsvendor(hw.Scenarios([10.0, 20, 30, 40, 50]), short=1.5)
    whole, parts = (solve(model, hw.Wasserstein(0.1), algorithm=name) for name in ("extensive", "l-shaped"))
    assert whole.prices["cover"].values == pytest.approx([0, 0, 1.25, 1.5, 2.25])
    assert parts.prices["cover"].values == pytest.approx(whole.prices["cover"].values)


@pytest.mark.parametrize("algorithm", ["extensive", "l-shaped"])
def test_regret(town, costs, algorithm):
    regrets, plan = costs - costs.min(axis=0), solve(town, hw.Regret(), algorithm=algorithm)
    assert plan.objective == pytest.approx(regrets.max(axis=1).min())
    assert plan.tables["regret"].sel(quantity="foresight").values == pytest.approx(costs.min(axis=0))
    assert plan.evaluate().mean == pytest.approx(PROBABILITIES @ TOWN.costs(plan["opened"].values, DEMANDS))
    cautious = solve(town, hw.Regret(), risk=RISK, algorithm=algorithm)
    assert cautious.objective == pytest.approx(min(plain.worst_blend(r, PROBABILITIES[:, None], RISK) for r in regrets))


def test_a_model_that_maximises():
    views = pd.DataFrame({"dry": [0.6, 0.3, 0.1], "wet": [0.1, 0.3, 0.6]}, pd.Index(["below", "usual", "above"]))
    priced = hw.Wasserstein(0.1, centres=views, centre_costs={"dry": 0, "wet": 900})
    for ambiguity, sign in ((hw.Mixture(views), -1), (priced, -1), (hw.Regret(), 1)):
        cost, profit = (solve(farmer(sense), ambiguity) for sense in ("min", "max"))
        assert (profit.objective, profit.bound) == pytest.approx((sign * cost.objective,) * 2)
        assert worst(profit, "objective") == pytest.approx(-worst(cost, "objective"))


def test_a_model_with_a_follower():
    """A buyer needs 2 or 6, and can get 4 of it elsewhere at 7. Asking 7 earns 10 or 30; asking 12 earns 0 or 20."""
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios([2.0, 6]), name="demand")
    ask, price = m.add_variables(0, 12, name="ask"), m.add_variables(name="price", observes=demand)
    own, rival = (m.add_variables(0, most, name=name, observes=demand) for name, most in (("own", 7), ("rival", 4)))
    m.add_constraints(own + rival - demand >= 0, name="need")
    m.add_follower(ask * own + 7 * rival, [own, rival], "need", name="buyer", prices={"need": price})
    m.add_objective(price * own - 2 * own, sense="max")
    moving = hw.Wasserstein(0.2, radius_slopes={"ask": -0.01})
    found = [solve(m, ambiguity).objective for ambiguity in (hw.Wasserstein(0.2), moving, hw.Regret())]
    assert found == pytest.approx([0.7 * 10 + 0.3 * 30, 0.63 * 10 + 0.37 * 30, 0], abs=1e-4)


def test_regret_with_a_convex_cost():
    """Ordering x costs x^2 - 2 x demand, so the regret is (x - demand)^2."""
    m = hw.Model()
    demand, order = m.add_uncertain(hw.Scenarios([1.0, 2, 7]), name="demand"), m.add_variables(0, 10, name="order")
    m.add_objective(order * order - 2 * demand * order)
    plan = hw.solve(m, hw.DistributionallyRobust(hw.Regret()))
    assert (plan.status, plan.guarantee) == ("optimal", "exact")
    assert (plan.objective, plan["order"].item()) == pytest.approx((9, 4), rel=1e-4)


def test_centres_share_their_cuts(monkeypatch):
    passes, judge = [], Oracle.evaluate_relaxed
    monkeypatch.setattr(Oracle, "evaluate_relaxed", lambda *arguments: passes.append(1) or judge(*arguments))
    model, counts = newsvendor(hw.Scenarios(DEMANDS[:, 0])), []
    many = pd.DataFrame(np.random.default_rng(0).dirichlet(np.ones(9), 12).T, SCENARIO).add_prefix("v")
    for centres in (many.iloc[:, :1], many):
        solve(model, hw.Wasserstein(0.1, centres=centres), algorithm="l-shaped")
        counts.append(len(passes) - sum(counts))
    assert counts[1] < 12 * counts[0] / 2


def test_a_convex_cost_puts_the_centre_inside_the_hull(town, costs):
    def value(share, own):
        centre = VIEWS[:, :2] @ [share, 1 - share]
        return WorstCaseRisk(WassersteinBall(centre, 0.1)).value(own) + 400 * ((centre - PROBABILITIES) ** 2).sum()

    plan = hw.solve(town, hw.DistributionallyRobust(hw.Wasserstein(0.1, centres=TABLE[["a", "b"]], centre_penalty=400)))
    expected, share = min((value(share, own), share) for own in costs for share in np.linspace(0, 1, 101))
    assert 0 < share < 1
    assert (plan.status, plan.algorithm) == ("optimal", "bilinear")
    assert plan.objective == pytest.approx(expected, rel=2e-4)
    assert plan.tables["centres"].sel(centre="a").item() == pytest.approx(share, abs=0.05)


@pytest.mark.parametrize("risk", [None, RISK])
def test_a_decision_dependent_centre_and_radius(town, costs, risk):
    shrinks, moves = np.array([-0.15, 0, 0.1]), np.outer(VIEWS[:, 0] - PROBABILITIES, [0.5, 0.5, 0])
    table = pd.DataFrame(moves, SCENARIO, pd.RangeIndex(1, 4, name="site"))
    ball = hw.Wasserstein(0.2, radius_slopes={"opened": shrinks}, centre_slopes={"opened": table})
    pairs = zip(TOWN.choices(), costs, strict=True)
    expected = min(
        plain.worst_in_ball(own, PROBABILITIES + moves @ z, 0.2 + shrinks @ z, APART, risk) for z, own in pairs
    )
    plan = hw.solve(town, hw.DistributionallyRobust(ball, risk=risk), gap=1e-6)
    assert plan.objective == pytest.approx(expected, rel=1e-5)
    assert plan.facts["radius"] == pytest.approx(0.2 + shrinks @ plan["opened"].values)


def test_separate_distributions_are_each_sampled(tmp_path):
    laws = {"low": hw.Bounded(0, 100), "high": {"demand": {"kind": "bounded", "lower": 40, "upper": 80}}}
    plan = solve(newsvendor(hw.Normal(50, std=10)), hw.Mixture(laws=laws), samples=200)
    orders = np.linspace(40, 80, 4001)
    expected = (orders + 4 * np.maximum((100 - orders) ** 2 / 200, (80 - orders) ** 2 / 80)).min()
    assert (plan.guarantee, plan.facts["worst_component"]) == ("sampled", "low")
    assert plan.objective == pytest.approx(expected, rel=2e-3)
    plan.save(tmp_path / "plan")
    assert hw.load(tmp_path / "plan").tables["worst distribution"].equals(plan.tables["worst distribution"])


def test_cross_validation_leaves_scenarios_out():
    demands, radii = np.array([10.0, 11, 12, 13, 30, 31]), [0, 0.1, 1]
    plan = solve(newsvendor(hw.Scenarios(demands), short=3.7), hw.Wasserstein(radii, folds=6))

    def held_out(radius, at):
        kept, chances = np.delete(demands, at), np.full(5, 1 / 5)
        value = [x + plain.worst_in_ball(3.7 * (kept - x).clip(0), chances, radius, 1 - np.eye(5)) for x in kept]
        return (order := kept[np.argmin(value)]) + 3.7 * max(demands[at] - order, 0)

    scores = [np.mean([held_out(radius, at) for at in range(6)]) for radius in radii]
    assert plan.tables["cross-validation"].values.ravel() == pytest.approx(scores)
    assert plan.facts["radius"] == radii[np.argmin(scores)] > 0


def test_a_nested_ball_of_radius_zero_is_the_stochastic_policy():
    model = warehouse(hw.Scenarios([[2.0, 3, 1], [9, 12, 10]], independent="period"))
    mean, worst_path = (hw.solve(model, hw.DistributionallyRobust(hw.Wasserstein(r, nested=True))) for r in (0, 1))
    assert mean.algorithm == "sddp"
    assert mean.bound == pytest.approx(hw.solve(model, hw.Stochastic(algorithm="extensive")).objective, rel=1e-3)
    assert worst_path.bound == pytest.approx(solve(model, hw.Wasserstein(1)).objective, rel=1e-3)


def test_no_plan_is_diagnosed():
    model = fragile(hw.Scenarios(by("scenario", ["mild", "cold"], [5, 9])))
    model.variables["capacity"].update(upper=7)
    views = pd.DataFrame({"a": [1, 0], "b": [0.5, 0.5]}, ["mild", "cold"])
    for ambiguity in (
        hw.Wasserstein(0.1, centres=views),
        hw.Regret(),
        hw.Wasserstein(0, centres=views, centre_penalty=1),
    ):
        plan = solve(model, ambiguity)
        assert (plan.status, plan.diagnosis.scenarios) == ("infeasible", ("cold",))


def test_ctrl_c_keeps_the_best_centre_so_far(town, monkeypatch):
    calls, real = [], finite.ScenarioProgram.solve

    def interrupted(*arguments):
        if calls:
            raise KeyboardInterrupt
        return calls.append(1) or real(*arguments)

    monkeypatch.setattr(finite.ScenarioProgram, "solve", interrupted)
    with pytest.warns(hw.HedgewattWarning, match="Ctrl-C"):
        plan = solve(town, hw.Wasserstein(0.1, centres=TABLE))
    assert (plan.status, plan.bound, plan.facts["centre"]) == ("feasible", None, "a")


@pytest.mark.parametrize(
    ("ambiguity", "options", "message"),
    [
        (hw.Mixture(TABLE * 0.9), {}, "column a: the probabilities sum to 0.9"),
        (hw.Mixture(TABLE.iloc[1:]), {}, "no row for scenario 1"),
        (hw.Mixture(TABLE - 0.05), {}, "column a: scenario . has a negative probability"),
        (hw.Mixture(TABLE), {"samples": 4}, "this plan's are drawn"),
        (hw.Mixture(laws={"x": {"wind": hw.Bounded(0, 1)}}), {}, 'laws.x: .* no uncertain parameter "wind"'),
        (hw.Wasserstein(1, TOLLS + 1), {}, "from 1 to 1 it is 1"),
        (hw.Wasserstein([0, 1], folds=10), {}, "only 9 scenarios"),
        (hw.Wasserstein(1, radius_slopes={"flow": 1}), {}, r"flow\[site=1, customer=1\] is a recourse variable"),
        (hw.Wasserstein(1, centre_slopes={"opened": 1}), {}, "do not sum to zero"),
        (hw.Wasserstein(1, radius_slopes={"open": 1}), {}, 'Did you mean "opened"'),
        (hw.Wasserstein(1), {"recourse": "affine"}, "is for a set of moments"),
        (hw.Wasserstein(1), {"algorithm": "sddp"}, "nested Wasserstein ball"),
        (hw.Moments(), {"risk": hw.CVaR(nested=True)}, "Set nested on both"),
    ],
)
def test_refusals(town, ambiguity, options, message):
    with pytest.raises(hw.InputError, match=message):
        solve(town, ambiguity, **options)


@pytest.mark.parametrize(
    "text",
    [
        "scenario,probability\n1,0.9\n2,0.1\n",
        "scenario,component,probability\n1,a,1\n2,a,0\n1,b,0.9\n2,b,0.1\n",
        "scenario,probability,own\n1,0,0.9\n2,1,0.1\n",
    ],
)
def test_a_column_probability_holds_the_components_only_when_no_other_does(write, text):
    model = newsvendor(hw.Scenarios(write("demand.csv", "scenario,demand\n1,2\n2,7\n")))
    plan = hw.solve(model, hw.DistributionallyRobust(hw.Mixture(write("opinion.csv", text))))
    assert plan.objective == pytest.approx(2 + 0.1 * 4 * 5)


@pytest.mark.parametrize("heading", ["own", "probability"])
def test_remarks_beside_a_single_component_are_passed_over(write, heading):
    model = newsvendor(hw.Scenarios(write("demand.csv", "scenario,demand\n1,2\n2,7\n")))
    opinion = write("opinion.csv", f"scenario,{heading},note\n1,0.9,mild\n2,0.1,cold\n")
    with pytest.warns(hw.HedgewattWarning, match="does not use the column note"):
        plan = hw.solve(model, hw.DistributionallyRobust(hw.Mixture(opinion)))
    assert plan.objective == pytest.approx(2 + 0.1 * 4 * 5)
