"""Sweeps of a plan's option."""

import json

import numpy as np
import pytest
from small_models import fragile, newsvendor
from typer.testing import CliRunner

import hedgewatt as hw
from hedgewatt.cli.commands import app

CAUTIOUS = {"cautious": hw.Stochastic(risk=hw.CVaR(0.25, 0.5))}


def test_each_point_is_the_plan_with_that_option():
    m, weights = newsvendor(hw.Scenarios([2, 4, 6, 18])), np.array([0, 0.3, 1])
    result = hw.compare(m, CAUTIOUS, sweeps=[hw.Vary("cautious", "risk.weight", weights)])
    alone = [hw.solve(m, hw.Stochastic(risk=hw.CVaR(0.25, weight))) for weight in weights]
    table = result.frontiers[0].table()
    assert table["objective"].tolist() == pytest.approx([plan.objective for plan in alone])
    assert table["mean"].tolist() == pytest.approx([plan.evaluate().mean for plan in alone])
    assert result.figures()["Planned cost against risk weight"].data[0].y == pytest.approx(table["objective"].tolist())
    assert json.loads(json.dumps(result.summary()))["frontiers"][0]["values"] == [0, 0.3, 1]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        (hw.Vary("cautios", "risk.weight", [1]), 'Did you mean "cautious"'),
        (hw.Vary("cautious", "risk.wieght", [1]), 'Did you mean "weight"'),
        (hw.Vary("cautious", "risk.weight", [0.5, 2]), "weight is 2"),
        (hw.Vary("cautious", "samples.size", [1]), "Set it in the plan first"),
        (hw.Vary("cautious", "model.price", [1]), "Pass build"),
    ],
)
def test_a_bad_sweep_is_refused(vary, message):
    with pytest.raises(hw.InputError, match=message):
        hw.compare(newsvendor(hw.Scenarios([2, 4])), CAUTIOUS, sweeps=[vary])


def test_a_point_without_a_plan_and_an_unknown_axis_are_said():
    def capped(most):
        m = fragile(hw.Scenarios([2, 8]))
        m.add_constraints(m.variables["capacity"] <= most, name="site")
        return m

    vary = hw.Vary("safe", "model.most", [5, 9], y="objectiv", build=capped)
    with pytest.warns(hw.HedgewattWarning) as caught:
        result = hw.compare(capped(9), {"safe": hw.Stochastic()}, sweeps=[vary])
    assert result.frontiers[0].table()["status"].tolist() == ["infeasible", "optimal"]
    assert "safe at model.most = 5: The plan is infeasible" in str(caught[0].message)
    assert 'Did you mean "objective"' in str(caught[1].message)
    assert "Planned cost against most" in result.figures()


def test_a_study_sweeps_a_key_of_its_model(write):
    write(
        "model.py",
        "import hedgewatt as hw\n"
        "def build(price):\n"
        "    m = hw.Model()\n"
        "    m.add_objective(price * m.add_variables(lower=3, name='x'))\n"
        "    return m\n",
    )
    study = """units = { cost = "EUR" }
    model = { kind = "python", file = "model.py", price = 1 }
    plans.only = { method = "deterministic", sweep = { option = "model.price", values = [2, 5] } }
    """
    result = CliRunner().invoke(app, ["run", write("study.toml", study), "--json"])
    summary = json.loads(result.stdout)
    assert summary["frontiers"][0]["figures"]["objective"] == [6, 15]
    assert summary["units"] == {"cost": "EUR"}


def test_a_plan_whose_model_has_other_labels_is_solved_and_left_unevaluated(write):
    write(
        "model.py",
        "import pandas as pd, hedgewatt as hw\n"
        "def build(hours):\n"
        "    m, hour = hw.Model(), pd.RangeIndex(hours, name='hour')\n"
        "    demand = m.add_uncertain(hw.Normal(2, 1), [hour], name='demand')\n"
        "    m.add_constraints(m.add_variables(coords=[hour], name='x') - demand >= 0)\n"
        "    m.add_objective(m.variables['x'].sum())\n"
        "    return m\n",
    )
    study = """model = { kind = "python", file = "model.py", hours = 3 }
    plans.short = { method = "deterministic", model = { hours = 2 } }
    """
    summary = json.loads(CliRunner().invoke(app, ["run", write("study.toml", study), "--json"]).stdout)
    assert (summary["plans"]["short"]["objective"], summary["plans"]["short"]["evaluation"]) == (4, None)
    assert "differ in hour 2" in summary["warnings"][0]
