import warnings

import linopy
import numpy as np
import pandas as pd
import pytest
from small_models import by

import hedgewatt as hw
from hedgewatt.model.plain import compile_plain

HOUR = pd.Index([1, 2, 3], name="hour")
PEAK = by("hour", HOUR, [0, 1, 0]) > 0
HOLED = by("hour", HOUR, [2, np.nan, 4])


def with_a_nan_coefficient(x, y):
    total = 1 * x + y
    return total.assign(coeffs=total.coeffs.where(total.vars != x.labels.sel(hour=1).item())) >= 2


ROWS = {
    "a masked variable alone": lambda x, y: x.model.add_variables(0, coords=[HOUR], mask=PEAK) >= 1,
    "a shift alone": lambda x, y: x.shift(hour=1) == 2,
    "where": lambda x, y: (2 * x).where(PEAK) >= 3,
    "a coefficient of zero": lambda x, y: PEAK * x >= 3,
    "NaN times a variable": lambda x, y: HOLED * x >= 3,
    "a NaN coefficient": with_a_nan_coefficient,
    "NaN in a divisor": lambda x, y: x / HOLED >= 1,
    "NaN on the right": lambda x, y: x >= HOLED,
    "infinity on the right": lambda x, y: x >= HOLED.fillna(-np.inf),
    "a label that the right lacks": lambda x, y: x >= HOLED.dropna("hour"),
    "another order": lambda x, y: x + 5 * y.isel(hour=[2, 1, 0]) >= by("hour", HOUR, [1, 2, 9]),
    "another length": lambda x, y: x.isel(hour=[0]) + y >= 2,
}


@pytest.mark.parametrize("row", ROWS)
def test_a_linopy_model_has_the_optimum_that_linopy_finds(row):
    m = linopy.Model()
    x, y = (m.add_variables(0, 9, coords=[HOUR], name=name) for name in "xy")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # linopy warns of each of these
        m.add_constraints(ROWS[row](x, y))
        m.add_objective(x @ by("hour", HOUR, [1, 3, 7]) + y @ by("hour", HOUR, [2, 5, 11]))
        plan = hw.solve(hw.from_linopy(m), hw.Deterministic())
        assert m.solve("highs", output_flag=False) == ("ok", "optimal")
    assert plan.objective == pytest.approx(m.objective.value)


def test_a_constraint_that_is_left_out_is_named():
    m = linopy.Model()
    x = m.add_variables(0, coords=[HOUR], name="x")
    m.add_constraints(PEAK * x >= 1, name="least")
    m.add_objective(x.sum())
    with pytest.warns(hw.HedgewattWarning, match=r"least\[hour=1\], least\[hour=3\]: .* left out"):
        adopted = hw.from_linopy(m)
    with pytest.warns(hw.HedgewattWarning, match="left out"):
        assert "least[hour=1]" in hw.solve(adopted, hw.Deterministic()).warnings[0]
    assert compile_plain(m, keep_zeros=True).row_lower.tolist() == [1, 1, 1]
