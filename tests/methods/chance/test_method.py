import highspy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

import hedgewatt as hw
from hedgewatt.methods.catalogue import method_from

HOURS = pd.Index([1, 2, 3], name="hour")
MEAN = xr.DataArray([10.0, 20, 30], coords=[HOURS])
DISTRIBUTIONS = {
    "normal": hw.Normal(mean=MEAN, std=2),
    "bounded": hw.Bounded(MEAN - 2, MEAN + 2),
    "scenarios": hw.Scenarios(MEAN + xr.DataArray([-2.0, -1, 1, 2], coords=[pd.Index(list("abcd"), name="scenario")])),
}


def supply(distribution, mask=None, most=np.inf):
    m = hw.Model()
    demand = m.add_uncertain(distribution, name="demand")
    price = m.add_uncertain(hw.Bounded(1, 3), name="price")
    x = m.add_variables(lower=1, upper=most, coords=[HOURS], name="x")
    m.add_constraints(x - demand >= 0, name="cover", mask=mask)
    m.add_constraints(x.sum() >= 4, name="least")
    m.add_objective((price * x).sum())
    return m


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_level_zero_drops_the_constraints_and_minimises_the_expected_cost(distribution):
    assert hw.solve(supply(DISTRIBUTIONS[distribution]), hw.Chance("cover", 0)).objective == pytest.approx(8)
    assert hw.solve(supply(DISTRIBUTIONS[distribution]), hw.Chance(["cover", "least"], 0)).objective == pytest.approx(6)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_constraints_that_are_not_named_hold_surely(distribution):
    if distribution == "normal":
        with pytest.raises(hw.InputError, match=r"cover\[hour=1\] surely, as demand\[hour=1\] has no limit"):
            hw.solve(supply(DISTRIBUTIONS[distribution]), hw.Chance("least", 0.9))
        return
    assert hw.solve(supply(DISTRIBUTIONS[distribution]), hw.Chance("least", 0.9))["x"].values == pytest.approx(MEAN + 2)
    failed = hw.solve(supply(DISTRIBUTIONS[distribution], most=31), hw.Chance("least", 0.9))
    assert failed.status == "infeasible"
    assert failed.diagnosis.rows[0].startswith("cover[hour=3]")
    assert failed.diagnosis.largest is None


def test_masked_and_certain_entries():
    distribution = hw.Normal(mean=MEAN, std=xr.DataArray([2.0, 0, 2], coords=[HOURS]))
    plan = hw.solve(supply(distribution, mask=MEAN < 25), hw.Chance("cover", 0.9))
    assert plan["x"].values == pytest.approx([10 + 2 * norm.ppf(0.9), 20, 1], rel=1e-4)
    assert plan.tables["probability of each side"].values == pytest.approx([0.9, 1], abs=1e-3)


def test_nothing_uncertain():
    m = hw.Model()
    x = m.add_variables(name="x")
    m.add_constraints(x >= 3, name="row")
    m.add_objective(2 * x)
    for level in (0.5, "highest"):
        assert hw.solve(m, hw.Chance("row", level)).objective == pytest.approx(6)


@pytest.mark.parametrize("integer", [False, True])
def test_an_unbounded_joint_plan_says_so(integer):
    m = hw.Model()
    x = m.add_variables(coords=[HOURS], name="x", integer=integer)
    m.add_constraints(x - m.add_uncertain(DISTRIBUTIONS["normal"], name="demand") >= 0, name="cover")
    m.add_objective(-x.sum())
    assert hw.solve(m, hw.Chance("cover", 0.9)).status == "unbounded"


def test_a_level_too_high_to_measure_splits_the_risk():
    with pytest.warns(hw.HedgewattWarning, match="split equally"):
        plan = hw.solve(supply(DISTRIBUTIONS["normal"]), hw.Chance("cover", 1 - 3e-6))
    assert (plan.guarantee, plan["x"].values) == ("conservative", pytest.approx(MEAN.values + 2 * norm.isf(1e-6)))


def test_several_groups_report_the_highest_common_level():
    m = supply(DISTRIBUTIONS["normal"], most=32)
    m.add_constraints(m.variables["x"] - m.variables["demand"] >= 1, name="reserve")
    method = hw.Chance(groups=[{"constraints": "cover"}, {"constraints": "reserve", "joint": False}], level=0.9)
    assert hw.solve(m, method).diagnosis.largest == pytest.approx(norm.cdf(0.5), abs=1e-4)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.filterwarnings("ignore:A constraint is violated")
def test_plans_are_saved_with_their_method(distribution, tmp_path):
    method = hw.Chance(groups=[{"constraints": ["cover"], "level": 0.7}], joint=False)
    plan = hw.solve(supply(DISTRIBUTIONS[distribution]), method)
    plan.save(tmp_path / "plan")
    loaded = hw.load(tmp_path / "plan")
    assert dict(loaded.facts) == dict(plan.facts)
    assert hw.solve(supply(DISTRIBUTIONS[distribution]), method_from(loaded.method)).objective == plan.objective
    assert loaded["x"].equals(plan["x"])
    assert loaded.evaluate(samples=200).reliability > 0.25


def test_a_linear_counterpart_is_exported(tmp_path):
    method = hw.Chance("cover", 0.7)
    hw.export(supply(DISTRIBUTIONS["scenarios"]), method, tmp_path / "problem.mps")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "problem.mps"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(2 * 63)
    with pytest.raises(hw.InputError, match="found by a search"):
        hw.export(supply(DISTRIBUTIONS["normal"]), method, tmp_path / "other.mps")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"level": 0.9}, "Name the constraints"),
        ({"constraints": "cover"}, "Give a level"),
        ({"constraints": "cover", "level": 95}, "level is 95"),
        ({"constraints": "covr", "level": 0.9}, 'Did you mean "cover"'),
        ({"constraints": "x", "level": 0.9}, '"x" is a variable'),
        ({"constraints": "cover", "level": 1}, "level 1"),
        ({"constraints": "cover", "level": 0.9, "bound": "linear"}, "hw.Bounded"),
        ({"constraints": "cover", "level": 0.9, "bound": "cvar"}, "set samples"),
        ({"constraints": "cover", "level": 0.9, "algorithm": "big-m"}, "over scenarios"),
        ({"constraints": "cover", "level": 0.9, "size": 2}, "size goes with"),
        ({"constraints": "cover", "level": 0.9, "reward": 2}, "reward goes with"),
        ({"constraints": "cover", "level": 0.9, "groups": [{"constraints": "cover"}]}, "named twice"),
        ({"level": "highest", "groups": [{"constraints": "cover"}]}, "one group"),
        ({"groups": [{"constraints": "cover", "levl": 0.9}]}, 'group 1: unknown key "levl"'),
    ],
)
def test_bad_options_are_refused(options, said):
    with pytest.raises(hw.InputError, match=said):
        hw.solve(supply(DISTRIBUTIONS["normal"]), hw.Chance(**options))


def test_a_constraint_with_two_kinds_of_distribution_is_refused():
    m = supply(DISTRIBUTIONS["normal"])
    m.add_constraints(m.variables["x"] - m.variables["demand"] - m.variables["price"] >= 0, name="mixed")
    with pytest.raises(hw.InputError, match=r"mixed\[hour=1\] has parameters that are known in different ways"):
        hw.solve(m, hw.Chance(["cover", "mixed"], 0.9))
