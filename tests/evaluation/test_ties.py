"""On models full of ties, an outcome's result is its own, and a plan for one scenario earns its objective there."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hedgewatt as hw
from hedgewatt.evaluation.policies.runners import runner_for
from hedgewatt.solvers.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::hedgewatt.HedgewattWarning")

PERIOD, ZONE = pd.RangeIndex(3, name="period"), pd.Index(["a", "b"], name="zone")
TIMINGS = {
    "all": lambda demand: demand,
    "past": lambda demand: hw.past(demand, "period", lag=0),
    "lag": lambda demand: hw.past(demand, "period", lag=1),
    "window": lambda demand: hw.past(demand, "period", lag=0, window=1),
    "wide window": lambda demand: hw.past(demand, "period", lag=0, window=2),
    "same": lambda demand: hw.past(demand, "period", lag=0, same="zone"),
}


def demands(values, **options):
    values = np.asarray(values, dtype=float)
    table = xr.DataArray(values, coords=[pd.RangeIndex(len(values), name="scenario"), PERIOD, ZONE])
    return hw.Scenarios(table, **options)


def grid(seed, distribution, timing, extra=None, most_shed=1.0, money=1.0, size=1.0):
    """Two zones with stores, a line and a shared quota. Few prices and round capacities make nearly everything tie."""
    rng, m = np.random.default_rng(seed), hw.Model()
    demand = m.add_uncertain(distribution, [PERIOD, ZONE], name="demand")
    both = {"coords": [PERIOD, ZONE], "observes": TIMINGS[timing](demand)}

    def draw(*values):
        return xr.DataArray(rng.choice(values, (3, 2)).astype(float), coords=[PERIOD, ZONE])

    built = m.add_variables(0, size, name="built")
    made = m.add_variables(0, draw(2, 3) * size, name="made", integer=extra == "integer", **both)
    stored = m.add_variables(0, rng.choice([2, np.inf]) * size, name="stored", **both)
    imported = m.add_variables(name="imported", **both)
    shed = m.add_variables(0, most_shed * size, name="shed", shortfall="loss of load", **both)
    unmet = m.add_variables(0, size, coords=[PERIOD], name="unmet", shortfall="missed reserve", auxiliary=True)
    before = stored.to_linexpr().shift(period=1).fillna(0)
    supply = made + imported + shed + before - stored
    if extra == "products":
        supply = supply + 0.25 * demand * made
    m.add_constraints(supply - demand, ">=" if timing == "lag" or rng.random() < 0.5 else "==", 0, name="balance")
    m.add_constraints(imported.sum("zone") == 0, name="line")
    m.add_constraints(imported - built <= size, name="rating")
    m.add_constraints(made.sum() <= rng.integers(13, 16) * size, name="quota")
    m.add_constraints(made.sum("zone") - unmet <= 5 * size, name="reserve")
    cost = built + (draw(1, 1, 3) * made).sum() + 3 * shed.sum() + 2 * unmet.sum()
    if extra == "convex":
        cost = cost + built * built + made.sel(period=0, zone="a", drop=True) ** 2
    if extra == "products":
        cost = cost + (demand * shed).sel(zone="a").sum()
    m.add_objective(money * cost)
    return m


def market(seed, distribution, timing="all"):
    """A follower clears two zones, with offers and shedding that tie."""
    rng, m = np.random.default_rng(seed), hw.Model()
    demand = m.add_uncertain(distribution, [PERIOD, ZONE], name="demand")
    both = {"coords": [PERIOD, ZONE], "observes": TIMINGS[timing](demand)}
    ask = m.add_variables(0, 4, name="ask")
    own, rival = (m.add_variables(0, rng.integers(1, 3), name=name, **both) for name in ("own", "rival"))
    shed = m.add_variables(0, 1, name="shed", shortfall="loss of load", **both)
    price = m.add_variables(0, 4, coords=[PERIOD], name="price", observes=both["observes"])
    m.add_constraints((own + rival + shed - demand).sum("zone") >= 0, name="balance")
    m.add_follower((ask * own + 4 * rival + 4 * shed).sum(), [own, rival, shed], "balance", prices={"balance": price})
    m.add_objective((price * own).sum() - own.sum(), sense="max")
    return m


def results(plan, outcomes):
    """By outcome: the cost, every entry of every shortfall, and by how much each constraint is violated."""
    program = plan._program
    decisions, _ = runner_for(plan, outcomes, Settings()).simulate(outcomes, None)
    activity = program.activity(decisions, outcomes)
    broken = activity - np.clip(activity, program.row_lower, program.row_upper)
    shortfalls = [decisions[:, program.columns[name].span] for name in program.shortfalls]
    return np.column_stack([program.total_cost(decisions, outcomes), *shortfalls, broken])


def assert_own_results(plan, seed, count, alone=3, size=1.0):
    rng = np.random.default_rng(seed)
    outcomes = size * rng.integers(0, 6, (count, 6))
    outcomes[0] = plan._decisions.scenarios.values[0]
    together, order = results(plan, outcomes), rng.permutation(count)
    close = {"rtol": 1e-7, "atol": 1e-7 * size}
    np.testing.assert_allclose(results(plan, outcomes[order]), together[order], **close)
    for at in [0, *order[: alone - 1]]:
        np.testing.assert_allclose(results(plan, outcomes[[at]])[0], together[at], **close)


RANGE = hw.Bounded(1, 3)
STAGES = demands([np.ones((3, 2)), np.full((3, 2), 3)], independent="period")
KINDS = {
    "two stages": lambda seed: (grid(seed, RANGE, "all"), hw.Deterministic(), 40),
    "uncertain coefficients": lambda seed: (grid(seed, RANGE, "past", "products"), hw.Deterministic(), 12),
    "rolled": lambda seed: (grid(seed, RANGE, "past"), hw.Deterministic(), 24),
    "rolled with a lag": lambda seed: (grid(seed, RANGE, "lag"), hw.Deterministic(), 24),
    "rolled in a window": lambda seed: (grid(seed, RANGE, "window"), hw.Deterministic(), 24),
    "rolled by zone": lambda seed: (grid(seed, RANGE, "same"), hw.Deterministic(), 24),
    "tree": lambda seed: (grid(seed, STAGES, "past"), hw.Stochastic(), 12),
    "affine": lambda seed: (grid(seed, RANGE, "past"), hw.Stochastic(recourse="affine"), 24),
    "cuts": lambda seed: (grid(seed, STAGES, "past"), hw.Stochastic(algorithm="sddp"), 24),
    "cuts with a lag": lambda seed: (grid(seed, STAGES, "lag"), hw.Stochastic(algorithm="sddp"), 24),
    "rolling": lambda seed: (grid(seed, RANGE, "window"), hw.Rolling(hw.Deterministic()), 4),
    "integer": lambda seed: (grid(seed, RANGE, "all", "integer"), hw.Deterministic(), 8),
    "integer rolled": lambda seed: (grid(seed, RANGE, "past", "integer"), hw.Deterministic(), 4),
    "convex": lambda seed: (grid(seed, RANGE, "past", "convex"), hw.Deterministic(), 4),
    "follower": lambda seed: (market(seed, RANGE), hw.Deterministic(), 16),
}


@pytest.mark.parametrize("kind", KINDS)
def test_an_outcomes_result_depends_on_neither_order_nor_company(kind):
    seed = 1 if kind == "uncertain coefficients" else 0
    model, method, count = KINDS[kind](seed)
    assert_own_results(hw.solve(model, method, workers=1), seed, count)


@pytest.mark.parametrize("kind", ["two stages", "cuts", "follower"])
def test_the_figures_are_those_of_the_outcomes_evaluated_one_by_one(kind):
    model, method, _ = KINDS[kind](2)
    plan, table = hw.solve(model, method), np.random.default_rng(0).integers(0, 6, (6, 3, 2))

    def figures(rows, workers):
        evaluation = plan.evaluate({"demand": demands(rows)}, violation_cost=7, workers=workers)
        lost, broken = evaluation.shortfalls["shed"], evaluation.broken.get("balance", 0)
        return [
            evaluation.mean,
            evaluation.reliability,
            lost.mean,
            lost.entries,
            broken,
            evaluation.broken_rows.probability.sum(),
        ]

    singly = np.mean([figures([row], 1) for row in table], axis=0)
    many = np.tile(table, (12, 1, 1))  # enough for more than one batch
    assert figures(many, 1) == figures(many, 3) == pytest.approx(singly)


@pytest.mark.parametrize("timing", ["past", "lag"])
def test_cuts_are_followed_as_they_were_in_training(timing):
    plan = hw.solve(grid(1, STAGES, timing), hw.Stochastic(algorithm="sddp"), gap=1e-8)
    evaluation = plan.evaluate()
    assert (evaluation.reliability, evaluation.mean) == (1, pytest.approx(plan.objective))


def assert_earns_its_objective(model, method):
    plan = hw.solve(model, method, gap=0, workers=1)
    evaluation = plan.evaluate({"demand": demands(plan._decisions.scenarios.values.reshape(1, 3, 2))}, gap=0, workers=1)
    assert (evaluation.reliability, evaluation.mean) == (1, pytest.approx(plan.objective))


def one_scenario(seed):
    return demands(np.random.default_rng(seed).integers(1, 4, (1, 3, 2)))


@pytest.mark.parametrize("extra", [None, "integer", "convex"])
@pytest.mark.parametrize("timing", ["lag", "wide window", "same"])
def test_a_plan_for_one_scenario_earns_its_objective_there(timing, extra):
    seed = list(TIMINGS).index(timing)
    assert_earns_its_objective(grid(seed, one_scenario(seed), timing, extra), hw.Deterministic())


@pytest.mark.parametrize(
    ("build", "timing", "method"),
    [
        (grid, "window", hw.Stochastic()),
        (grid, "past", hw.Stochastic(algorithm="sddp")),
        (grid, "same", hw.Stochastic(recourse="affine")),
        (grid, "same", hw.Rolling(hw.Deterministic())),
        (grid, "window", hw.Rolling(hw.Stochastic())),
        (market, "window", hw.Deterministic()),
    ],
)
def test_so_does_that_of_any_other_method(build, timing, method):
    assert_earns_its_objective(build(0, one_scenario(0), timing), method)


def two_buyers(distribution, integer=False):
    """Each knows its own price alone, and between them they must buy one unit."""
    m = hw.Model()
    prices = [m.add_uncertain(distribution, name=name) for name in ("p", "q", "r")]
    x, y = (m.add_variables(0, 1, name=f"at {price.name}", observes=price, integer=integer) for price in prices[:2])
    z = m.add_variables(0, 1, name="at r", observes=[prices[1], prices[2]], integer=integer)
    m.add_constraints(x + y + z == 1, name="need")
    m.add_objective(prices[0] * x + prices[1] * y + prices[2] * z)
    return m


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("method", [hw.Deterministic(), hw.Rolling(hw.Deterministic())])
def test_decisions_that_do_not_see_each_other_take_the_same_optimum(method, integer):
    evaluation = hw.solve(two_buyers(hw.Scenarios([2]), integer), method).evaluate()
    assert (evaluation.reliability, evaluation.mean) == (1, pytest.approx(2))


def test_a_tree_is_followed_for_as_long_as_an_outcome_stays_in_it():
    plan = hw.solve(grid(0, STAGES, "past"), hw.Stochastic())
    own = plan._decisions.scenarios.values
    strays = np.column_stack([own[:, :4], own[:, 4:] + 0.5])
    outcomes = np.vstack([own, strays])
    decisions, _ = runner_for(plan, outcomes, Settings()).simulate(outcomes, None)
    made = decisions[:, plan._program.columns["made"].span].reshape(2, len(own), 3, 2)
    assert made[0] == pytest.approx(plan["made"].values)
    assert made[1, :, :2] == pytest.approx(plan["made"].values[:, :2])


def test_water_that_the_mean_does_not_need_is_kept():
    m = hw.Model()
    demand = m.add_uncertain(hw.Bounded(0, 2), [PERIOD], name="demand")
    timed = {"coords": [PERIOD], "observes": hw.past(demand, "period", lag=0)}
    stored = m.add_variables(0, 9, name="stored", **timed)
    spilled, bought = (m.add_variables(0, name=name, **timed) for name in ("spilled", "bought"))
    before = stored.to_linexpr().shift(period=1).fillna(0) + xr.DataArray([6, 0, 0], coords=[PERIOD])
    m.add_constraints(stored + spilled + demand - bought - before == 0, name="water")
    m.add_objective(bought.sum())
    assert hw.solve(m, hw.Deterministic()).evaluate({"demand": hw.Scenarios([[2, 2, 2]])}).mean == 0
