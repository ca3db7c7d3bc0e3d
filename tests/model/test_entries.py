import linopy
import numpy as np
import pandas as pd
import pytest
from small_models import by

import hedgewatt as hw

HOUR = pd.Index([1, 2, 3], name="hour")
WEIGHT = by("hour", HOUR, [1, 10, 100])


def fixed():
    """The parameter is 2, 3, 5 and the decision 7, 11, 13."""
    m = hw.Model()
    p = m.add_uncertain(hw.Scenarios([[2, 3, 5]]), [HOUR], name="p")
    level = by("hour", HOUR, [7, 11, 13])
    return m, p, m.add_variables(level, level, name="x")


SUMS = {
    "an entry times an array": (lambda m, p, x: x.at[1] * p, 70),
    "two entries": (lambda m, p, x: p.at[2] * x.at[3], 39),
    "two sums": (lambda m, p, x: (p.at[1] - 1) * (2 * x.at[1] - x.at[2] / 11), 13),
    "a number less an entry": (lambda m, p, x: 20 - x.at[2] + -x.at[1], 2),
    "numbers times an entry": (lambda m, p, x: WEIGHT * x.at[1], 777),
    "sum": (lambda m, p, x: 4 + sum(x.at[hour] for hour in HOUR), 35),
    "a rule of products": (lambda m, p, x: m.linexpr(lambda m, hour: p.at[hour] * x.at[hour], [HOUR]), 112),
    "a rule of entries": (lambda m, p, x: m.linexpr(lambda m, hour: x.at[hour] if hour > 1 else None, [HOUR]), 24),
    "labelled numbers left of @": (lambda m, p, x: WEIGHT[::-1] @ (x + p), 1949),
    "bare numbers left of @": (lambda m, p, x: WEIGHT.values @ x, 1417),
}


@pytest.mark.parametrize("form", SUMS)
def test_an_expression_has_the_value_of_its_numbers(form):
    write, right = SUMS[form]
    m, p, x = fixed()
    m.add_objective(write(m, p, x).sum())
    assert hw.solve(m, hw.Stochastic()).objective == pytest.approx(right)


def test_a_reservoir_written_as_a_rule():
    m = hw.Model()
    inflow = m.add_uncertain(hw.Scenarios([[2, 3, 5]]), [HOUR], name="inflow")
    kept = m.add_uncertain(hw.Scenarios([0.5]), name="kept")
    level = m.add_variables(coords=[HOUR], name="level")

    def balance(m, hour):
        if hour == 1:
            return level.at[1] == 4
        return level.at[hour] == kept * level.at[hour - 1] + inflow.at[hour] - 1

    m.add_constraints(balance, coords=[HOUR], name="balance")
    m.add_objective(level.sum())
    assert hw.solve(m, hw.Stochastic())["level"].values == pytest.approx([4, 4, 6])


HOLES = {
    "a rule": lambda m, x: m.linexpr(lambda m, hour: [1, np.nan, 100][hour - 1] * x.at[hour], [HOUR]),
    "a masked array": lambda m, x: x * np.ma.masked_equal([1, -999, 100], -999),
}


@pytest.mark.parametrize("form", HOLES)
def test_a_missing_coefficient_counts_as_zero_with_a_warning(form):
    m, _, x = fixed()
    with pytest.warns(hw.HedgewattWarning, match="hour=2"):
        m.add_objective(HOLES[form](m, x).sum())
    with pytest.warns(hw.HedgewattWarning, match="hour=2"):
        assert hw.solve(m, hw.Stochastic()).objective == pytest.approx(1307)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda m, x: m.linexpr(lambda m, hour: x.at[hour] + 1, [HOUR]), "constant term"),
        (lambda m, x: m.add_constraints(lambda m, hour: x.at[hour] <= x, coords=[HOUR]), "array over hour"),
        (lambda m, x: np.tri(3) @ x, "named dimensions"),
    ],
)
def test_what_would_be_misread_is_refused(write, message):
    m, _, x = fixed()
    with pytest.raises(hw.InputError, match=message):
        write(m, x)


def test_plain_linopy_and_xarray_keep_their_own_rules():
    x = linopy.Model().add_variables(coords=[HOUR])
    assert WEIGHT @ WEIGHT == 10101
    with pytest.raises(TypeError):
        WEIGHT @ x
    with pytest.raises(TypeError):
        x.at[1] + 1
