"""A user's own risk measure, which gives only its weights, under every algorithm."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from small_models import farmer, fragile, newsvendor
from staged_models import by_recursion, independent, reservoir
from typer.testing import CliRunner

import hedgewatt as hw
from hedgewatt.cli.commands import app
from hedgewatt.methods.catalogue import method_from
from hedgewatt.study.reading import read_study

DEMANDS = np.array([3.0, 5, 6, 8, 11, 12, 17, 20])
CHANCES = np.array([0.1, 0.2, 0.2, 0.15, 0.15, 0.1, 0.06, 0.04])
PATHS = [[1, 2, 0], [4, 3, 5], [7, 6, 2]]


@dataclass
class Distorted(hw.RiskMeasure):
    """A spectral measure: the chance of exceeding a cost is raised to a power."""

    power: float = 0.5
    nested: bool = False

    def weights(self, costs, probabilities):
        order = np.argsort(-costs)
        weights = np.empty(len(costs))
        weights[order] = np.diff(np.minimum(np.cumsum(probabilities[order]), 1) ** self.power, prepend=0)
        return weights


def distorted(costs, chances, power=0.5):
    """The same as an integral over the levels of cost."""
    levels = np.unique(costs)
    return levels[0] + sum(
        (high - low) * chances[costs > low].sum() ** power for low, high in itertools.pairwise(levels)
    )


class Semideviation(hw.RiskMeasure):
    """The mean plus the root mean square of what exceeds it. Its set of weights is no polytope."""

    def weights(self, costs, probabilities):
        excess = np.maximum(costs - probabilities @ costs, 0)
        tilt = excess / (np.sqrt(probabilities @ excess**2) or 1)
        return probabilities * (1 + tilt - probabilities @ tilt)


def semideviation(costs, chances):
    return chances @ costs + np.sqrt(chances @ np.maximum(costs - chances @ costs, 0) ** 2)


@pytest.mark.parametrize("algorithm", ["extensive", "benders"])
@pytest.mark.parametrize(("risk", "formula"), [(Distorted(), distorted), (Semideviation(), semideviation)])
def test_the_order_is_the_best_on_a_fine_grid(algorithm, risk, formula):
    def value(order):
        return formula(order + 2 * np.maximum(DEMANDS - order, 0), CHANCES)

    model = newsvendor(hw.Scenarios(DEMANDS, CHANCES), short=2)
    plan = hw.solve(model, hw.Stochastic(risk, algorithm=algorithm), gap=1e-6)
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(min(map(value, np.linspace(0, 20, 2001))), rel=1e-5)
    assert plan.objective == pytest.approx(value(float(plan["order"])))


@pytest.mark.parametrize("sense", ["min", "max"])
def test_cvar_by_its_weights_alone_is_cvar(sense):
    class Own(hw.RiskMeasure):
        def weights(self, costs, probabilities):
            return hw.CVaR(0.4, 0.7).weights(costs, probabilities)

    own, ours = (hw.solve(farmer(sense), hw.Stochastic(risk), gap=1e-7) for risk in (Own(), hw.CVaR(0.4, 0.7)))
    assert (own.objective, own.bound) == pytest.approx((ours.objective, ours.objective))
    assert own["area"].values == pytest.approx(ours["area"].values)


def test_a_subclass_of_cvar_is_solved_with_its_own_weights():
    class Neutral(hw.CVaR):
        def weights(self, costs, probabilities):
            return probabilities

    assert hw.solve(farmer(), hw.Stochastic(Neutral())).objective == pytest.approx(-108_390)


@pytest.mark.parametrize("algorithm", ["extensive", "sddp"])
def test_a_nested_measure_agrees_with_a_recursion(algorithm):
    expected = by_recursion(PATHS, lambda values: distorted(values, np.full(3, 1 / 3)))
    method = hw.Stochastic(Distorted(nested=True), algorithm=algorithm)
    assert hw.solve(reservoir(independent(PATHS)), method, gap=1e-7).objective == pytest.approx(expected)


def test_the_plan_is_saved_and_evaluated_without_the_code(tmp_path):
    hw.solve(fragile(hw.Scenarios([4, 10])), hw.Stochastic(Semideviation())).save(tmp_path / "plan")
    assert hw.load(tmp_path / "plan").evaluate().mean == pytest.approx(10 + 2 * 7)


def value_at_risk(costs, probabilities):
    return np.arange(len(costs)) == np.argsort(costs)[-2]


def entropic(costs, probabilities):
    tilted = probabilities * np.exp(costs - costs.max())
    return tilted / tilted.sum()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (value_at_risk, "not a coherent risk measure"),
        (entropic, "not a coherent risk measure"),
        (lambda costs, probabilities: 2 * probabilities, "sum to 1"),
        (lambda costs, probabilities: costs.max(), "a weight for each scenario"),
    ],
)
def test_weights_that_would_give_wrong_cuts_are_refused(function, message):
    risk = type("Own", (hw.RiskMeasure,), {"weights": staticmethod(function)})()
    with pytest.raises(hw.InputError, match=message):
        hw.solve(newsvendor(hw.Normal(10, 2)), hw.Stochastic(risk, samples=500))


def test_what_needs_more_than_weights_is_refused(tmp_path):
    method = hw.Stochastic(Distorted(nested=True))
    with pytest.raises(hw.InputError, match="no single problem"):
        hw.export(farmer(), method, tmp_path / "farmer.mps")
    with pytest.raises(hw.InputError, match="cannot store a risk measure"):
        hw.solve(reservoir(independent(PATHS)), hw.Rolling(method))
    with pytest.raises(hw.InputError, match="replications need"):
        hw.Stochastic(Distorted(), replications=5)


def test_a_position_that_only_the_risk_limits_is_not_called_unbounded():
    m = hw.Model()
    margin = m.add_uncertain(hw.Scenarios([-1, 3]), name="margin")
    m.add_objective(margin * m.add_variables(0, name="position"), sense="max")

    class Worst(hw.RiskMeasure):
        def weights(self, costs, probabilities):
            return (costs == costs.max()) / (costs == costs.max()).sum()

    plan = hw.solve(m, hw.Stochastic(Worst()))
    assert plan.status == "failed"
    assert "Give the variables bounds" in str(plan.diagnosis)


MODEL = """
import hedgewatt as hw

def build():
    m = hw.Model()
    m.add_objective(m.add_uncertain(hw.Scenarios([20, 40]), name="price") * m.add_variables(1, 1, name="bought"))
    return m

class Blend(hw.RiskMeasure):
    def __init__(self, share):
        self.share = share

    def weights(self, costs, probabilities):
        weights = (1 - self.share) * probabilities
        weights[costs.argmax()] += self.share
        return weights
"""
STUDY = """
model = { kind = "python", file = "model.py" }
plans.careful = { method = "stochastic", risk = { kind = "python", file = "model.py", KEYS } }
"""


def test_a_study_names_the_class_and_its_options(write):
    write("model.py", MODEL)
    done = CliRunner().invoke(
        app, ["run", write("study.toml", STUDY.replace("KEYS", 'name = "Blend", share = 0.3')), "--out", "out"]
    )
    assert done.exit_code == 0, done.output
    plan = hw.load("out/careful")
    assert (plan.objective, plan.method["risk"]) == (pytest.approx(0.7 * 30 + 0.3 * 40), "<Blend(share=0.3)>")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("share = 0.3", "missing key name"),
        ('name = "build"', "no class build that derives"),
        ('name = "Blend", shar = 0.3', 'unknown key "shar"'),
    ],
)
def test_a_study_that_names_it_wrongly_is_told_how(write, keys, message):
    write("model.py", MODEL)
    with pytest.raises(hw.InputError, match=message):
        read_study(Path(write("study.toml", STUDY.replace("KEYS", keys))))


def test_the_method_of_a_saved_plan_cannot_name_code(write):
    risk = {"kind": "python", "file": write("model.py", MODEL), "name": "Blend", "share": 0.3}
    with pytest.raises(hw.InputError, match='unknown kind "python"'):
        method_from({"method": "stochastic", "risk": risk})
