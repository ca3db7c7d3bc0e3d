import threading
import warnings

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from linopy import merge
from small_models import by

import hedgewatt as hw
from hedgewatt.model.compile import compile_model

HOUR = pd.Index([1, 2, 3], name="hour")
SITE = pd.Index(["north", "south"], name="site")
PEAK = by("hour", HOUR, [0, 1, 0]) > 0
LATER, EARLIER = {"hour": slice(1, None)}, {"hour": slice(None, -1)}
BACKWARDS = {"site": [1, 0]}


class Point:
    """A model, and the value of its expressions where p is 2, 3, 5, x is 7, 11, 13, and y is 17, 19."""

    def __init__(self):
        self.m = hw.Model()
        self.p = self.m.add_uncertain(hw.Bounded(0, 9), [HOUR], name="p")
        self.x = self.m.add_variables(coords=[HOUR], name="x")
        self.y = self.m.add_variables(coords=[SITE], name="y")
        self.m.add_objective(self.x.sum())

    def slack(self, *row, **options):
        self.m.add_constraints(*row, **options)
        program = compile_model(self.m)
        middle = program.activity(np.array([[7.0, 11, 13, 17, 19]]), np.array([[2.0, 3, 5]]))[0]
        return np.where(np.isfinite(program.row_lower), middle - program.row_lower, program.row_upper - middle)

    def value(self, write):
        return self.slack(write(self.p, self.x, self.y) >= 0)


def in_place(p, x, y):
    total = 1 * y
    total += y.isel(BACKWARDS)
    total *= by("site", SITE[::-1], [1, 10])
    return total


@pytest.mark.parametrize(
    ("write", "right"),
    [
        (lambda p, x, y: p * x.shift(hour=1), [0, 21, 55]),
        (lambda p, x, y: p.where(PEAK) * (x + 1), [0, 36, 0]),
        (lambda p, x, y: (p + 1).cumsum("hour") * x.cumsum("hour"), [21, 126, 403]),
        (lambda p, x, y: (p * x).cumsum("hour") + x, [21, 58, 125]),
        (lambda p, x, y: (x * p.sum()).where(PEAK, drop=True), [110]),
        (lambda p, x, y: (x + y).cumsum().sel(hour=2), [52, 108]),
        (lambda p, x, y: (p * x + x * p - x).simplify(), [21, 55, 117]),
        (lambda p, x, y: p @ x, [112]),
        (lambda p, x, y: p.isel(LATER) * x, [0, 33, 65]),
        (lambda p, x, y: (2 * x.shift(hour=1)).fillna(100), [100, 14, 22]),
        (lambda p, x, y: x.shift(hour=1).fillna(p * x), [14, 7, 11]),
        (lambda p, x, y: x.shift(hour=1, fill_value=4), [4, 7, 11]),
        (lambda p, x, y: x.reindex(hour=[0, 1], fill_value=4), [4, 7]),
        (lambda p, x, y: (p * x).where(PEAK).ffill("hour"), [0, 33, 33]),
        (lambda p, x, y: (p * x).where(PEAK).bfill("hour"), [33, 33, 0]),
        (lambda p, x, y: x.where(PEAK, p), [2, 11, 5]),
        (lambda p, x, y: x.rolling(hour=2, min_periods=2).sum(), [0, 18, 24]),
        (lambda p, x, y: p * linopy.LinearExpression(x.to_linexpr().shift(hour=1).data, x.model), [0, 21, 55]),
        (lambda p, x, y: merge([x.shift(hour=1), 1 * x]) * p, [14, 54, 120]),
        (lambda p, x, y: merge([1 * x.isel(hour=[0]), (p * x + 1).isel(LATER)], dim="hour"), [7, 34, 66]),
        # The same labels in another order
        (lambda p, x, y: y + 2 * y.isel(BACKWARDS), [51, 57]),
        (lambda p, x, y: merge([1 * y, 2 * y.isel(BACKWARDS)]), [51, 57]),
        (lambda p, x, y: linopy.merge([p * x.shift(hour=1), p * x], cls=linopy.QuadraticExpression), [14, 54, 120]),
        (lambda p, x, y: x.model.linexpr((1, "y"), (2, y.isel(BACKWARDS))), [51, 57]),
        (lambda p, x, y: p.isel(hour=[2, 1, 0]) * x, [65, 33, 14]),
        (lambda p, x, y: pd.Series({"south": 1, "north": 10}) * y, [170, 19]),
        (lambda p, x, y: (x + y).sel(hour=[1]) * pd.DataFrame({"south": [1], "north": [10]}), [240, 26]),
        (lambda p, x, y: x * by("hour", ["3", "2", "1"], [1, 10, 100]), [700, 110, 13]),
        (lambda p, x, y: y.groupby(pd.Series({"south": "a", "north": "b"})).sum(), [19, 17]),
        (in_place, [340, 38]),
        # Stretches of one index, and what is asked for by name
        (lambda p, x, y: x.isel(LATER) - x.isel(EARLIER), [4, 2]),
        (lambda p, x, y: p.isel(LATER) * x.isel(EARLIER), [21, 55]),
        (lambda p, x, y: x.rename(hour="t").isel(t=[1, 2]) - x.rename(hour="t").isel(t=[0, 1]), [4, 2]),
        (lambda p, x, y: y.sub(y.isel(BACKWARDS), join="override"), [-2, 2]),
        (lambda p, x, y: x.add(by("hour", [3, 4], [5, 6]), join="outer"), [7, 11, 18, 6]),
        (lambda p, x, y: y.sel(site=["south"]) - by("site", SITE, [1, 2]), [17]),
        (lambda p, x, y: x.where(PEAK) * by("hour", HOUR, [np.nan, 2, np.nan]), [0, 22, 0]),
    ],
)
def test_an_expression_has_its_value_and_gives_no_warning(write, right):
    assert Point().value(write) == pytest.approx(right)


HOLED = by("site", SITE, [3, np.nan])
OTHERS = by("site", ["N", "S"], [1, 10])


@pytest.mark.parametrize(
    ("write", "right", "warning"),
    [
        (lambda p, x, y: HOLED * y, [51, 0], r"multiplying y .* \[site=south\].*\.fillna\(0\)"),
        (lambda p, x, y: (y + 1) * HOLED.to_pandas().astype("Float64"), [54, 0], "site=south"),
        (lambda p, x, y: y - HOLED, [14, 19], r"added to y .* \[site=south\]"),
        (lambda p, x, y: y @ HOLED, [51], "site=south"),
        (lambda p, x, y: y / HOLED, [17 / 3, 0], "site=south.* quotient"),
        (lambda p, x, y: y * HOLED.dropna("site"), [51, 0], "site=south"),
        (lambda p, x, y: y.where(HOLED - 3), [0, 19], "site=south.* true"),
        (lambda p, x, y: y * OTHERS, [17, 190], "north, south is paired by position with N, S"),
        (lambda p, x, y: y * pd.Series({"N": 1, "S": 10}), [17, 190], "N, S are paired by position"),
        (lambda p, x, y: x + p.assign_coords(hour=[2, 3, 4]), [9, 14, 18], "paired by position"),
        (lambda p, x, y: x.sel(hour=[1, 3]) + x.sel(hour=[1, 2]), [14, 24], "paired by position"),
        (lambda p, x, y: (x.sel(hour=[1, 2]) + y) * [1, 0], [24, 26, 0, 0], "run along hour"),
        (lambda p, x, y: x - 0.5 * x.sel(hour=[3, 1, 2]), [3.5, 5.5, 6.5], "taken from itself"),
        (lambda p, x, y: x.sum().expand_dims(site=["N"]) - OTHERS, [30], "site S are left out"),
    ],
)
def test_a_repair_is_said_when_it_is_made_and_in_the_plan(write, right, warning):
    point = Point()
    with pytest.warns(hw.HedgewattWarning, match=warning) as said:
        assert point.value(write) == pytest.approx(right)
    point.m.add_objective(point.x.sum(), overwrite=True)
    point.x.fix(1)
    with pytest.warns(hw.HedgewattWarning):
        plan = hw.solve(point.m, hw.Deterministic())
    assert str(said[0].message) in plan.warnings


@pytest.mark.parametrize(
    ("row", "right"),
    [
        (lambda p, x: (p * x <= 100,), [86, 67, 35]),
        (lambda p, x: (x <= p * x,), [7, 22, 52]),
        (lambda p, x: (p * x == x + 1,), [6, 21, 51]),
        (lambda p, x: (pd.Series({3: 100, 2: 50, 1: 20}) >= p * x,), [6, 17, 35]),
        (lambda p, x: (100, ">=", p * x), [86, 67, 35]),
        (lambda p, x: (p * x, xr.DataArray(["<=", ">=", ">="], [HOUR[::-1]]), 10), [4, 23, -55]),
    ],
)
def test_a_product_may_stand_on_either_side(row, right):
    point = Point()
    assert point.slack(*row(point.p, point.x)) == pytest.approx(right)
    assert "p[2] x[2]" in repr(point.m.constraints["con0"])


def test_dimensions_come_in_the_order_that_linopy_gives_them():
    def orders(m):
        x, y = m.add_variables(coords=[HOUR]), m.add_variables(coords=[SITE])
        return [item.coord_dims for item in (x + y, x * y, x * (2 * y), x - y * y, x * OTHERS)]

    assert orders(hw.Model()) == orders(linopy.Model())


def test_masks_and_bounds_go_by_label():
    point, table = Point(), pd.Series({"south": 1, "north": 0})
    assert point.slack(point.y >= 0, mask=table) == pytest.approx([19])
    z = point.m.add_variables(table, coords=[SITE], mask=table)
    assert z.lower.values.tolist() == [0, 1]
    assert z.mask.values.tolist() == [False, True]


def test_a_missing_right_hand_side_under_a_mask_is_not_dropped_in_silence():
    point = Point()
    with pytest.warns(hw.HedgewattWarning, match=r"\[hour=1\], so the constraint is left out"):
        assert point.slack(point.x >= by("hour", HOUR, [np.nan, np.nan, 1]), mask=~PEAK) == pytest.approx([12])


def test_a_square_of_a_sum_is_convex():
    m = hw.Model()
    x, y = m.add_variables(0, 1, name="x"), m.add_variables(0, 1, name="y")
    m.add_objective((x + 2 * y - 5) ** 2)
    assert hw.solve(m, hw.Deterministic()).objective == pytest.approx(4, abs=1e-4)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda p, x, y: p * x * x, "three factors"),
        (lambda p, x, y: x / p, "division by p"),
        (lambda p, x, y: 0 <= x <= 5, "two constraints"),
        (lambda p, x, y: x.where(PEAK.isel(EARLIER)), "lacks hour 3"),
        (lambda p, x, y: (x + y) * [1, 2], r"hour \(3\) by site \(2\)"),
        (lambda p, x, y: x + hw.Model().add_variables(name="stranger"), "two models"),
        (lambda p, x, y: x.model.add_constraints(hw.Model().add_variables(name="z") >= 0), "z of another model"),
    ],
)
def test_what_has_no_meaning_is_refused(write, message):
    with pytest.raises(hw.InputError, match=message):
        Point().value(write)


def test_linopys_options_do_not_change_a_model():
    with linopy.options as options:
        options(semantics="v1")
        assert Point().value(lambda p, x, y: p * x.shift(hour=1) + x.isel(hour=[2, 1, 0])) == pytest.approx([7, 32, 68])


def test_a_plain_linopy_model_keeps_its_own_rules_while_another_thread_writes_ours():
    ours = threading.Thread(target=lambda: [Point().value(in_place) for _ in range(3)])
    ours.start()
    m = linopy.Model()
    y = m.add_variables(coords=[SITE])
    with pytest.warns(linopy.LinopySemanticsWarning):
        total = merge([1 * y, 1 * y.isel(BACKWARDS)])
    ours.join()
    assert total.vars.values.tolist() == [[0, 1], [1, 0]]
    assert (type(total), type(y * y)) == (linopy.LinearExpression, linopy.QuadraticExpression)
    assert linopy.options["semantics"] == "legacy"


@pytest.mark.parametrize(
    "write",
    [
        lambda x: merge([1 * x, 2 * x], dim="case"),
        lambda x: merge([1 * x.isel(hour=0), 2 * x.isel(hour=1)], dim="hour"),
        lambda x: (1 * x).expand_dims("case"),
    ],
)
def test_a_constraint_has_its_dimensions_in_linopys_order(write):
    def dims(m):
        x = m.add_variables(coords=[pd.RangeIndex(2, name="site"), pd.RangeIndex(3, name="hour")], name="x")
        with warnings.catch_warnings(action="ignore"):
            return m.add_constraints(write(x) <= 1).labels.dims

    assert dims(hw.Model()) == dims(linopy.Model())
