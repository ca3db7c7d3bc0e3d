import numpy as np
import pandas as pd
import pytest
from linopy import QuadraticExpression
from small_models import by

import hedgewatt as hw
from hedgewatt.model.compile import compile_model

STEP = pd.Index([10, 20, 30], name="step")
LAKE = pd.Index(["a", "b"], name="lake")


def start():
    m = hw.Model()
    p = m.add_uncertain(hw.Bounded(0, 1), [STEP], name="p")
    return m, p, m.add_variables(0, 9, coords=[STEP], name="x"), m.add_variables(0, 9, name="y")


P, X, Y, W = np.array([2.0, 3, 5]), np.array([7.0, 11, 13]), 17.0, by("step", STEP, [1, -2, 4])


@pytest.mark.parametrize(
    ("row", "slack"),
    [
        (lambda p, x, y: (W * x + 3 * p - y + 1 >= 4,), W.values * X + 3 * P - Y - 3),
        (lambda p, x, y: (p * x + y + 1, ">=", W), P * X + Y + 1 - W.values),
        (lambda p, x, y: (y, ">=", p * x), Y - P * X),
        (lambda p, x, y: (x + y >= p * x,), X + Y - P * X),
        (lambda p, x, y: ((x + y) * (1 - p), ">=", 2 * p), (X + Y) * (1 - P) - 2 * P),
        (lambda p, x, y: ((p * x).sum() + (y * p).sum(), ">=", 0), [P @ X + Y * P.sum()]),
        (lambda p, x, y: ((p * x + y).cumsum("step"), ">=", 1), np.cumsum(P * X + Y) - 1),
        (lambda p, x, y: (2 * (p * x).cumsum("step") + 3 >= W,), 2 * np.cumsum(P * X) + 3 - W.values),
        (lambda p, x, y: (2 * (p * x).cumsum("step") + 3, ">=", W), 2 * np.cumsum(P * X) + 3 - W.values),
        (lambda p, x, y: ((p * x).cumsum("step"), ">=", y), np.cumsum(P * X) - Y),
        (
            lambda p, x, y: (QuadraticExpression((p * x).cumsum("step").data, x.model) + y, ">=", 0),
            np.cumsum(P * X) + Y,
        ),
        (lambda p, x, y: (x + x - 2 * x + p * x - x * p + y, ">=", 0), [Y] * 3),
    ],
)
def test_constraints_mean_what_they_say(row, slack):
    m, p, x, y = start()
    m.add_constraints(*row(p, x, y), name="row")
    m.add_objective(y)
    program = compile_model(m)
    assert program.activity(np.append(X, Y)[None], P[None])[0] - program.row_lower == pytest.approx(slack)


@pytest.mark.parametrize("sense", ["min", "max"])
def test_the_objective_holds_constants_parameters_and_products(sense):
    m, p, x, y = start()
    m.add_objective(1000 * y + 99, sense=sense)
    m.add_objective((p * x + W * p + 2).sum() + 3 * y, sense=sense, overwrite=True)
    program = compile_model(m)
    value = program.sign * program.total_cost(np.append(X, Y)[None], P[None])
    assert value == pytest.approx(P @ X + W.values @ P + 6 + 3 * Y)
    assert program.columns.names == ["x", "y"]


def test_a_constraint_of_nothing_but_products_survives_freezing():
    m, p, x, _ = start()
    m.add_constraints(p * x, ">=", 3, freeze=True)
    m.add_objective(x.sum())
    assert hw.solve(m, hw.Deterministic()).objective == pytest.approx(18)


def test_masked_and_removed_parts_are_gone():
    m, p, x, y = start()
    z = m.add_variables(0, 1, coords=[STEP], name="z", mask=W > 0, observes=p)
    m.add_constraints(p * x, "<=", 1, name="removed")
    m.add_constraints(p * x - y, ">=", 1, name="kept", mask=W > 0)
    m.remove_constraints("removed")
    m.add_objective(z.sum(), sense="max")
    plan = hw.solve(m, hw.Deterministic())
    assert plan["z"].values == pytest.approx([1, np.nan, 1], nan_ok=True)
    assert plan._program.products.rows.tolist() == [0, 1]
    assert list(plan.prices) == ["kept"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda m, p, x, y: m.add_constraints(x * y, "<=", 1, name="r"),
            r"r\[step=10\] holds x\[step=10\] times y.*two deci",
        ),
        (lambda m, p, x, y: m.add_constraints(p * p + x, "<=", 1, name="r"), "product of two parameters"),
        (lambda m, p, x, y: m.add_objective(-1 * y * y, overwrite=True), "the objective holds y times y"),
        (lambda m, p, x, y: m.add_support(p + x <= 1), r"holds the decision x\[step=10\]"),
        (lambda m, p, x, y: m.add_variables(2, 1, coords=[STEP], name="z"), r"z\[step=10\] has the lower bound 2"),
        (lambda m, p, x, y: m.add_variables(np.nan, 1, name="z"), "z has the lower bound nan"),
        (lambda m, p, x, y: m.add_variables(0, x, name="z"), "upper bound of z holds the decision x"),
        (lambda m, p, x, y: m.add_variables(name="z", observes=x), "z observes x, which is not an uncertain"),
        (lambda m, p, x, y: m.add_variables(name="z", observes=hw.past(p, "step")), "which z does not have"),
        (lambda m, p, x, y: m.add_variables(coords={"scenario": [1]}, name="z"), "Use observes"),
        (lambda m, p, x, y: m.add_variables(1, 2, name="z", semi_continuous=True), "z: semi-continuous"),
        (lambda m, p, x, y: m.add_sos_constraints(x, 1, "step"), "x: special ordered sets"),
        (lambda m, p, x, y: m.add_constraints(x * np.inf <= 1, name="r"), "NaN"),
        (lambda m, p, x, y: m.add_constraints(x <= W.where(W > 0), name="r"), r"r\[step=20\] is NaN"),
        (lambda m, p, x, y: m.add_constraints(p * x, "<=", W.where(W > 0), name="r"), r"r\[step=20\] is NaN"),
        (lambda m, p, x, y: m.add_uncertain([1, 2], name="q"), "hw.Scenarios"),
        (lambda m, p, x, y: m.solve(), "hw.solve"),
        (lambda m, p, x, y: m.to_file("m.lp"), "cannot hold uncertain"),
    ],
)
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::RuntimeWarning")
def test_refusals_name_the_culprit(spoil, message):
    def attempt():
        m, p, x, y = start()
        m.add_objective(y)
        spoil(m, p, x, y)
        compile_model(m)

    with pytest.raises(hw.InputError, match=message):
        attempt()


def seen(observes, coords=(STEP,)):
    """For each entry of a variable, the entries of p and q that it sees."""
    m = hw.Model()
    p = m.add_uncertain(hw.Bounded(0, 1), [STEP], name="p")
    q = m.add_uncertain(hw.Bounded(0, 1), [LAKE, STEP], name="q")
    m.add_objective(m.add_variables(0, coords=list(coords), name="x", observes=observes(p, q)).sum())
    program = compile_model(m)
    names = np.array(["p1", "p2", "p3", "a1", "a2", "a3", "b1", "b2", "b3"])
    return [" ".join(names[program.information.mask(number)]) for number in program.observes]


@pytest.mark.parametrize(
    ("observes", "expected"),
    [
        (lambda p, q: None, ["", "", ""]),
        (lambda p, q: p, ["p1 p2 p3"] * 3),
        (lambda p, q: p.sel(step=[20]), ["p2"] * 3),
        (lambda p, q: hw.past(p, "step"), ["", "p1", "p1 p2"]),
        (lambda p, q: hw.past(p, "step", lag=2), ["", "", "p1"]),
        (lambda p, q: hw.past(p, "step", lag=0, window=2), ["p1", "p1 p2", "p2 p3"]),
        (lambda p, q: [hw.past(p, "step", 0, 1), hw.past(q, "step", 2)], ["p1", "p2", "p3 a1 b1"]),
    ],
)
def test_information_sets_follow_observes(observes, expected):
    assert seen(observes) == expected


def test_same_shows_only_a_variables_own_entries():
    lakes = pd.Index(["b", "dry"], name="lake")
    assert seen(lambda p, q: hw.past(q, "step", same="lake"), (STEP, lakes)) == ["", "", "b1", "", "b1 b2", ""]


def test_the_past_is_by_label():
    assert seen(lambda p, q: hw.past(p, "step"), (STEP[[2, 1]],)) == ["p1 p2", "p1"]


def test_programs_are_the_same_by_label_and_not_by_their_lists_of_numbers():
    def program(sites=("a", "b"), priced="a", surcharge=0):
        m, site = hw.Model(), pd.Index(sites, name="site")
        price = m.add_uncertain(hw.Bounded(1, 2), [site], name="price")
        x = m.add_variables(0, pd.Series({"a": 1, "b": 2})[list(sites)].set_axis(site), name="x")
        m.add_constraints(x - price >= -5, name="floor")
        m.add_objective(price.sel(site=priced, drop=True) * x.sel(site="a", drop=True) + surcharge * price.sum())
        return compile_model(m)

    assert program().same_as(program(sites=("b", "a")))
    assert not program().same_as(program(priced="b"))
    assert not program().same_as(program(surcharge=1))


def test_the_name_of_a_removed_support_is_free_for_a_constraint_and_default_names_do_not_collide():
    m = hw.Model()
    demand, x = m.add_uncertain(hw.Bounded(0, 10), name="demand"), m.add_variables(0, name="x")
    m.add_support(demand <= 6)
    m.add_support(demand <= 9)
    m.remove_constraints("support0")
    m.add_constraints(x - demand >= 0, name="support0")
    m.add_support(demand <= 8)
    m.add_objective(1 * x)
    assert hw.solve(m, hw.Robust()).objective == pytest.approx(8)
