"""Entries, patterns, groups and sums, against the same model written by hand or a value worked out."""

import json

import linopy
import pandas as pd
import pytest
from typer.testing import CliRunner

import hedgewatt as hw
from hedgewatt.cli.commands import app

IMPORTS = """Minimize
 cost: 2 cap(a) + 3 cap(b) + flow(a) + flow(b) + 20 short + 5
Subject To
 limit(a): flow(a) - cap(a) <= 0
 limit(b): flow(b) - cap(b) <= 0
 demand: flow(a) + flow(b) + short >= 10
Bounds
 flow(a) <= 6
End
"""
LATER = ["flow*", "short"]


def entries(*rows):
    return pd.DataFrame(rows, columns=["parameter", "label", "row", "column", "scale"])


@pytest.fixture
def imports(write):
    return write("imports.lp", IMPORTS)


@pytest.mark.parametrize("sign", [1, -1])
def test_each_kind_of_entry_does_what_it_does_in_a_model_written_by_hand(write, sign):
    table = pd.DataFrame({"scenario": [1, 2, 3], "2030": [0.0, 0.5, 1.0], "2040": [0.3, -0.2, 0.1]})
    rows = [
        ("shock", 2030, "demand", None, 4),
        ("shock", 2030, "limit(a)", "cap(a)", 0.5),
        ("shock", 2040, "limit(b)", "cap(a)", 0.1),  # where the file has no coefficient
        ("shock", 2040, "demand", None, 2),
        ("shock", 2040, None, "flow(b)", 3 * sign),
        ("shock", 2030, "cost", "cap(b)", sign),
        ("shock", 2030, None, None, 7 * sign),
    ]
    head, cost, *rest = IMPORTS.splitlines()
    negated = ["Maximize", cost.replace("+", "-").replace(": 2", ": -2"), *rest]
    file = write("a.lp", "\n".join([head, cost, *rest] if sign > 0 else negated))
    read = hw.from_file(file, {"shock": hw.Scenarios(table)}, entries=entries(*rows), recourse=LATER)

    m = hw.Model()
    one, two = (m.add_uncertain(hw.Scenarios(table[year].values), name=year) for year in ("2030", "2040"))
    cap_a, cap_b = (m.add_variables(0, name=name) for name in "ab")
    a, b, short = (m.add_variables(0, top, name=f"x{top}", observes=[one, two]) for top in (6, 1e3, 1e4))
    m.add_constraints(a - cap_a + 0.5 * one * cap_a, "<=", 0)
    m.add_constraints(b - cap_b + 0.1 * two * cap_a, "<=", 0)
    m.add_constraints(a + b + short - 4 * one - 2 * two >= 10)
    m.add_objective(3 * two * b + one * cap_b + 2 * cap_a + 3 * cap_b + a + b + 20 * short + 7 * one + 5)
    for method in (hw.Stochastic(), hw.Stochastic(risk=hw.CVaR(tail=0.4, weight=0.5))):
        assert hw.solve(read, method).objective == pytest.approx(sign * hw.solve(m, method).objective)


@pytest.mark.parametrize(
    ("error", "worst"),
    [
        ({"rows": "dem*"}, 6 * 3 + 5 * 4 + 5),
        ({"columns": "cap(?)"}, 6 * 3.2 + 4 * 4.3 + 5),
        ({"rows": "limit([a])", "columns": "cap*", "together": True}, 6 * (1 + 2 / 0.9) + 4 * 4 + 5),
    ],
)
def test_a_relative_error_is_one_line(imports, error, worst):
    model = hw.from_file(imports, errors={"error": error | {"relative": 0.1}})
    assert hw.solve(model, hw.Robust(hw.Box())).objective == pytest.approx(worst)


def test_a_sum_takes_over_the_uncertainty_of_its_parts(imports):
    lost = {"lost": hw.Scenarios(pd.DataFrame({"a": [0.5, 0], "b": [0, 0.5]}))}
    failing = entries(("lost", "a", "limit(a)", "cap(a)", 1), ("lost", "b", "limit(b)", "cap(b)", 1))
    each = hw.solve(hw.from_file(imports, lost, entries=failing), hw.Stochastic())
    assert each.objective == pytest.approx(6 * 5 + 4 * 7 + 5)
    total = hw.solve(hw.from_file(imports, lost, entries=failing, sums={"security": "limit*"}), hw.Stochastic())
    # Half of one capacity and all of the other must cover 10, so both are 20 / 3.
    assert total.objective == pytest.approx(5 * 20 / 3 + 10 + 5)
    named = entries(("lost", "a", "security[row=2030]", "cap(a)", 1), ("lost", "b", "security[row=2030]", "cap(b)", 1))
    direct = hw.from_file(imports, lost, entries=named, sums={"security": {2030: ["limit(a)", "limit(b)"]}})
    assert hw.solve(direct, hw.Stochastic()).objective == pytest.approx(total.objective)


def test_a_group_is_a_constraint_that_chance_can_name(imports):
    known = {"more": hw.Scenarios([0.0, 1, 2, 3, 9]), "lost": hw.Scenarios([0.5] * 5)}
    table = entries(("more", "", "demand", "", 1), ("lost", "", "limit(b)", "cap(b)", 1))
    model = hw.from_file(imports, known, entries=table, groups={"pipe": "limit(b)", "supply": ["demand"]})
    plan = hw.solve(model, hw.Chance(constraints=["supply"], level=0.8))
    assert plan.objective == pytest.approx(6 * 3 + 7 * 7 + 5)


def test_a_linopy_model_keeps_its_labels_and_is_left_alone():
    m, hours = linopy.Model(), pd.Index([1, 2], name="hour")
    size, sold = m.add_variables(0, name="size", integer=True), m.add_variables(0, coords=[hours], name="sold")
    m.add_constraints(sold <= size, name="limit")
    m.add_constraints(sold <= pd.Series([5.0, 9.0], hours), name="demand")
    m.add_objective(3 * sold.sum() - 2 * size, sense="max")
    errors = {"swing": {"rows": "demand[hour=2]", "together": True}}
    model = hw.from_linopy(m, {"swing": hw.Scenarios([-0.5, 0.5])}, errors=errors, recourse="sold")
    plan = hw.solve(model, hw.Stochastic())
    assert (plan["size"], plan.objective) == pytest.approx((5, 3 * (5 + 4.75) - 10))
    assert plan["sold"].dims == ("scenario", "hour")
    assert list(m.variables) == ["size", "sold"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"recourse": ["flow*", "shrot*"]}, r'recourse: no column matches "shrot\*". The nearest names are "short"'),
        ({"groups": {"g": "limits*"}}, r'groups.g: no row matches .* "limit\(a\)"'),
        ({"groups": {"g": "limit*", "h": "*(b)"}}, "in the group g too"),
        ({"groups": {"rows": "limit*"}}, "already"),
        ({"sums": {"s": ["limit*", "demand"]}}, "point the same way"),
        ({"errors": {"e": {"rows": "limit*", "relative": 0.1}}}, "errors.e: every number that it matches is zero"),
        ({"errors": {"e": {"rows": "demand", "relativ": 0.1}}}, 'Did you mean "relative"'),
        ({"errors": {"e": {"rows": "demand"}}}, "nothing is known about the parameter e"),
        ({"uncertain": {"e": hw.Bounded(0, 1)}}, "nothing says where e enters"),
        ({"entries": entries(("e", 1, "demnd", "", 1))}, r'row 1 \(e\), column row: .* "demand"'),
        ({"entries": entries(("e", 1, "demand", "", "x"))}, "column scale"),
        ({"entries": entries(("e", 1, "demand", "", 1), ("e", 1, "demand", "", 2))}, "row 2.*Keep one"),
        ({"entries": entries(("e", 1, "demand", "", 1), ("e", "", "", "short", 2))}, "the label is missing"),
        ({"entries": entries(("e", 1, "demand", "", 1)).drop(columns="scale")}, "no column scale"),
    ],
)
def test_bad_input_is_refused(imports, keys, message):
    with pytest.raises(hw.InputError, match=message):
        hw.from_file(imports, **keys)


def test_a_study_is_run_and_ranked(imports, write, tmp_path):
    text = """
        [model]
        kind = "lp"
        file = "imports.lp"
        errors.demand = { rows = "demand", relative = 0.2 }
        errors.price = { columns = "cap*", relative = 0.1 }
        [plans.safe]
        method = "robust"
        set = { kind = "box" }
    """
    ran = CliRunner().invoke(app, ["run", write("study.toml", text), "--json"])
    assert json.loads(ran.stdout)["plans"]["safe"]["objective"] == pytest.approx(6 * 3.2 + 6 * 4.3 + 5)
    ranked = CliRunner().invoke(app, ["rank", "study.toml", "--out", "ranks"])
    assert "rows[row=demand]" in ranked.stdout
    costs = pd.read_csv(tmp_path / "ranks" / "ranking-parameters.csv", index_col=0)["cost"]
    assert costs.to_dict() == pytest.approx({"demand": 8, "price": 2.4})
