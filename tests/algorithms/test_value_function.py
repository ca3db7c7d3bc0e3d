"""The value function and the dual of the recourse, against closed forms."""

import numpy as np
import pytest
from small_models import fragile, newsvendor

import hedgewatt as hw
from hedgewatt.algorithms.recourse_dual import RecourseDual
from hedgewatt.algorithms.value_function import ValueFunction
from hedgewatt.model.compile import compile_model
from hedgewatt.solvers.protocol import Limits

DEMANDS = np.array([[2.0], [8]])


def value_of(model):
    return ValueFunction(compile_model(model(hw.Bounded(0, 10))), "auto")


@pytest.mark.parametrize(
    ("model", "costs"),
    [(newsvendor, [[5, 5 + 4 * 3], [9, 9]]), (fragile, [[5 + 2 * 2, np.inf], [9 + 2 * 2, 9 + 2 * 8]])],
)
def test_one_value_function_serves_several_first_stage_decisions(model, costs):
    value = value_of(model)
    for x, expected in zip([5.0, 9.0], costs, strict=True):
        assert value.evaluate(np.array([x]), DEMANDS, Limits()).costs == pytest.approx(expected)


def test_the_gradient_is_the_price_less_the_shortage_that_it_saves():
    value = value_of(newsvendor)
    duals = value.evaluate(np.array([5.0]), DEMANDS, Limits()).duals
    assert value.gradients(DEMANDS, duals).ravel() == pytest.approx([1, 1 - 4])


@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.parametrize(("model", "box", "most"), [(newsvendor, None, 4), (fragile, None, np.inf), (fragile, 7, 7)])
def test_a_slope_is_unbounded_where_the_recourse_fails_unless_the_duals_are_boxed(model, box, most, unit):
    value, x = value_of(model), np.array([5.0])
    dual = RecourseDual(value.problem(x, DEMANDS[0]), value.recourse.parameter_slopes(x), unit=unit, box=box)
    assert np.ravel(dual.slope_ranges(Limits())) == pytest.approx([0, most])
