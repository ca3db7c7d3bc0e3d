"""Followers in general, against published optima and a search over the leader's choices."""

import itertools

import numpy as np
import pandas as pd
import pyscipopt
import pytest
import xarray as xr
from scipy.optimize import linprog

import hedgewatt as hw
from hedgewatt.model.compile import compile_model

ROW, ITEM = pd.RangeIndex(3, name="row"), pd.RangeIndex(3, name="item")
DEMAND = xr.DataArray([3.0, 5.0], coords=[pd.Index(["low", "high"], name="scenario")])


def textbook():
    """Bard (1998), example 5.1.1. Nothing is bounded above, so no big-M can be proved. The optimum is at (4, 4)."""
    m = hw.Model()
    x, y = m.add_variables(0, name="x"), m.add_variables(0, name="y")
    sides = [-x - y <= -3, -2 * x + y <= 0, 2 * x + y <= 12, 3 * x - 2 * y <= 4]
    m.add_follower(y, y, [m.add_constraints(side) for side in sides])
    m.add_objective(x - 4 * y)
    return m


def test_a_textbook_problem_and_its_file(tmp_path):
    plan = hw.solve(textbook(), hw.Deterministic())
    assert (plan.objective, plan["x"].item(), plan["y"].item()) == pytest.approx((-12, 4, 4))
    hw.export(textbook(), hw.Deterministic(), tmp_path / "bilevel.mps")
    reader = pyscipopt.Model()
    reader.hideOutput()
    reader.readProblem(str(tmp_path / "bilevel.mps"))
    reader.optimize()
    assert reader.getObjVal() == pytest.approx(-12)


@pytest.mark.parametrize("seed", range(5))
def test_random_followers_agree_with_trying_every_choice(seed):
    """Whole decisions of the leader move the follower's costs and limits, and so does the outcome."""
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-2, 4, (3, 3)) * (rng.random((3, 3)) < 0.5) + 5 * np.eye(3)[rng.integers(3, size=3)]
    cost, toll, push, gain, wobble = rng.integers(-4, 5, (5, 3)).astype(float)
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios(DEMAND), name="demand")
    x, z = (m.add_variables(0, 2, name=name, integer=True) for name in "xz")
    y = m.add_variables(-1, 4, [ITEM], "y", observes=demand)
    cost_, toll_, gain_, wobble_ = (xr.DataArray(values, coords=[ITEM]) for values in (cost, toll, gain, wobble))
    used = (xr.DataArray(matrix, coords=[ROW, ITEM]) * y).sum("item") + xr.DataArray(push, coords=[ROW]) * z
    m.add_constraints(used - 2 * demand <= 4, name="limit")
    m.add_follower((toll_ * y * x + wobble_ / 4 * y * demand + cost_ * y).sum(), "y", "limit")
    m.add_objective((gain_ * y).sum() - x + z, sense="max")

    def value(x, z, demand, side=1):
        costs, rhs = cost + toll * x + wobble / 4 * demand, 4 + 2 * demand - push * z
        if not (first := linprog(costs, matrix, rhs, bounds=(-1, 4))).success:
            return -np.inf
        return gain @ linprog(-side * gain, [*matrix, costs], [*rhs, first.fun + 1e-9], bounds=(-1, 4)).x - x + z

    plan = hw.solve(m, hw.Stochastic(), gap=0)
    best = max(np.mean([value(*choice, d) for d in DEMAND.values]) for choice in itertools.product(range(3), repeat=2))
    assert plan.objective == pytest.approx(best, abs=1e-5)
    evaluation, choice = plan.evaluate(), (plan["x"].item(), plan["z"].item())
    assert evaluation.mean == pytest.approx(best, abs=1e-5)
    assert evaluation.ties_against == pytest.approx(np.mean([value(*choice, d, -1) for d in DEMAND.values]), abs=1e-5)


def seller(observes=True, **bounds):
    """A buyer takes up to 4 from a rival at 7, and the rest from the leader, who names a price of up to 9."""
    m = hw.Model()
    demand = m.add_uncertain(hw.Scenarios(DEMAND), name="demand")
    later = {"observes": demand if observes else None}
    ask, price = m.add_variables(0, 9, name="ask"), m.add_variables(name="price", **later, **bounds)
    own, rival = m.add_variables(0, 6, name="own", **later), m.add_variables(0, 4, name="rival", **later)
    m.add_constraints(own + rival - demand >= 0, name="need")
    m.add_follower(ask * own + 7 * rival, [own, rival], "need", name="buyer", prices={"need": price})
    m.add_objective(price * own - 2 * own, sense="max")
    return m


def test_payments_are_linear_in_the_objective_and_in_constraints():
    m = seller()
    plan = hw.solve(m, hw.Stochastic())
    assert (plan.objective, plan["ask"].item()) == pytest.approx((20, 7))
    assert plan.evaluate().ties_against == pytest.approx(2.5)
    assert np.isnan(plan.prices["need"]).all()
    m.add_constraints(m["price"] * m["own"], "<=", 24, name="most", on_average=True)
    assert hw.solve(m, hw.Stochastic()).objective == pytest.approx((7 - 2) * 24 / 7)
    m.add_constraints(m["price"] * m["own"], "<=", 25, name="ever")
    plan = hw.solve(m, hw.Stochastic())
    assert (plan.objective, plan.evaluate().mean) == pytest.approx([(7 - 2) * (3 + 25 / 7) / 2] * 2)


def test_the_leader_may_have_recourse_too():
    m = seller()
    tax = m.add_variables(0, name="tax", observes=m["demand"])
    m.add_constraints(tax - 10 * m["own"] >= -30, name="levy")
    m.add_objective(m["price"] * m["own"] - 2 * m["own"] - tax, sense="max", overwrite=True)
    plan = hw.solve(m, hw.Stochastic())
    assert plan.objective == pytest.approx(15)
    assert plan.evaluate({"demand": hw.Scenarios(DEMAND - 1)}).costs.values == pytest.approx([10, 15])


def test_a_price_beyond_its_bounds_counts_as_broken():
    m = seller(upper=6)
    m["ask"].update(lower=5, upper=5)
    evaluation = hw.solve(m, hw.Stochastic()).evaluate({"demand": hw.Scenarios(DEMAND + 2)}, violation_cost=0)
    assert evaluation.broken == {"bounds of price": 0.5}
    m["ask"].update(upper=9, lower=8)
    assert hw.solve(m, hw.Stochastic()).diagnosis.rows == ("bounds of price",)


def second_follower(m):
    other = m.add_variables(0, name="other", observes=m["demand"])
    m.add_follower(other, other, m.add_constraints(other - m["own"] >= 0, name="copy"), name="echo")


def squared_cost(m):
    y = m.add_variables(0, name="y")
    m.add_follower(y * y, y, m.add_constraints(y >= 1))


def integer_variable(m):
    y = m.add_variables(0, name="y", integer=True)
    m.add_follower(y, y, m.add_constraints(y >= 1))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.add_objective(m["price"] * m["ask"], overwrite=True), "objective holds price times ask, and"),
        (lambda m: m.add_follower(m["own"], "owm", "need"), 'no variable "owm". Did you mean "own"'),
        (lambda m: m.add_follower(m["own"], "own", "need"), "own is also a price or another follower's"),
        (lambda m: m.add_follower(3, "own", "need"), "Write an expression"),
        (lambda m: m.remove_constraints("need"), "buyer has need, which is no longer"),
        (second_follower, "echo: copy holds a price or another follower's variable"),
        (squared_cost, "y has a cost that is not linear"),
        (integer_variable, "y is an integer"),
    ],
)
def test_what_a_follower_cannot_be_is_refused_by_name(spoil, message):
    def compiled():
        spoil(m := seller())
        return compile_model(m)

    with pytest.raises(hw.InputError, match=message):
        compiled()


def test_a_follower_must_observe_what_enters_its_program():
    with pytest.raises(hw.InputError, match=r"buyer needs demand to choose .*, which does not observe it"):
        compile_model(seller(observes=False))


def test_payments_that_leave_out_one_of_the_leaders_sales_are_refused():
    m = hw.Model()
    ask, sold = m.add_variables(0, 9, [ITEM], "ask"), m.add_variables(0, 2, [ITEM], "sold")
    price = m.add_variables(name="price")
    m.add_follower((ask * sold).sum(), sold, m.add_constraints(sold.sum() == 3, name="need"), prices={"need": price})
    m.add_objective((price * sold.isel(item=[0, 1])).sum(), sense="max")
    with pytest.raises(hw.InputError, match="optimality does not make that linear"):
        compile_model(m)
