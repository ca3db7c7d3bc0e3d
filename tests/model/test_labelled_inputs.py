import warnings

import pandas as pd
import pytest
from small_models import by

import hedgewatt as hw
from hedgewatt.labels import key

SITE = pd.Index(["north", "south"], name="site")
PERIOD = pd.Index([2050, 2060], name="period")
STEP = pd.Index(["day", "night"], name="step")


def snapshots():
    index = pd.MultiIndex.from_product([PERIOD, STEP])
    index.name = "snapshot"
    return index


def test_a_label_of_a_multiindex_has_one_key_however_it_is_reached():
    index = snapshots()
    assert key(index[0]) == key(next(iter(index))) == "(2050, 'day')"


def test_a_parameter_over_a_multiindex_is_refused_with_a_way_that_works():
    m = hw.Model()
    with pytest.raises(hw.InputError, match="stack"):
        m.add_uncertain(hw.Scenarios([[1, 2, 3, 4]]), [snapshots()], name="need")
    need = m.add_uncertain(hw.Scenarios([[[1, 2], [3, 4]]]), [PERIOD, STEP], name="need")
    x = m.add_variables(coords=[snapshots()], name="x")
    m.add_constraints(x >= need.stack(snapshot=["period", "step"]))
    m.add_objective(x.sum())
    assert hw.solve(m, hw.Stochastic())["x"].values == pytest.approx([1, 2, 3, 4])


@pytest.mark.parametrize(
    ("penalty", "cost", "said"),
    [(by("site", SITE[:1], [5]), 5, "site=south"), (by("step", STEP, [2, 3]), 10, "dimension step")],
    ids=["a label too few", "a dimension too many"],
)
def test_a_penalty_that_does_not_fit_gets_one_warning(penalty, cost, said):
    m = hw.Model()
    x = m.add_variables(0, 0, coords=[SITE], name="x")
    m.add_objective(x.sum())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hw.HedgewattWarning)
        m.add_constraints(x >= 1, name="need", penalty=penalty)
        plan = hw.solve(m, hw.Deterministic())
    assert plan.objective == pytest.approx(cost)
    assert [said in warning for warning in plan.warnings] == [True]
