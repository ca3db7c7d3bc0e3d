import itertools

import numpy as np
import pytest
from staged_models import by_month, by_recursion, independent, reservoir

import hedgewatt as hw

FAN = np.random.default_rng(0).uniform(0, 9, (60, 3))


def tree_of(distribution, branching, **options):
    plan = hw.solve(reservoir(distribution), hw.Stochastic(branching=branching, **options))
    return plan, plan._decisions.scenarios


def nodes(values):
    return [len(np.unique(values[:, : month + 1], axis=0)) for month in range(values.shape[1])]


def test_a_tree_from_a_fan_has_its_shape_and_mean_and_is_non_anticipative():
    plan, tree = tree_of(hw.Scenarios(by_month(FAN)), [3, 2])
    assert (plan.guarantee, nodes(tree.values), plan.reduction.scenarios) == ("heuristic", [3, 6, 6], 60)
    assert tree.probabilities @ tree.values == pytest.approx(FAN.mean(axis=0))
    assert len(np.unique(np.column_stack([tree.values[:, 0], plan["released"][:, 0]]), axis=0)) == 3


def test_a_noisy_tree_is_found_again():
    paths = np.repeat(list(itertools.product([0, 9], [1, 8], [0, 7])), 3, axis=0)
    plan, _ = tree_of(hw.Scenarios(by_month(paths + np.tile([-0.01, 0, 0.01], 8)[:, None])), 2)
    assert plan.objective == pytest.approx(by_recursion([[0, 1, 0], [9, 8, 7]]))


def test_a_fan_that_runs_out_is_optimistic():
    with pytest.warns(hw.HedgewattWarning, match="Before stage 2, most nodes .* see the future"):
        assert tree_of(hw.Scenarios(by_month(FAN[:5])), [5, 2, 2])[0].guarantee == "optimistic"


def test_a_tree_from_a_process_keeps_its_memory():
    _, tree = tree_of(hw.Autoregressive(by_month([5, 5, 5]), [0.8], 1.0, "month"), [2, 2])
    deviations = tree.values - 5
    assert nodes(tree.values) == [2, 4, 4]
    assert np.abs(deviations[:, 0]) == pytest.approx(
        np.sqrt(2 / np.pi), abs=0.05
    )  # the mean of half a normal distribution
    assert deviations[:, 2] == pytest.approx(0.8 * deviations[:, 1], abs=0.01)


def test_a_tree_from_a_correlated_distribution():
    _, tree = tree_of(hw.Normal(by_month([5, 5]), np.array([[1, 0.9], [0.9, 1]])), [2], samples=2000)
    assert tree.values[:, 1] - 5 == pytest.approx(0.9 * (tree.values[:, 0] - 5), abs=0.06)


def test_a_rolled_tree_is_a_policy():
    paths = [[0, 1, 0], [9, 8, 7]]
    plan = hw.solve(reservoir(independent(paths)), hw.Rolling(hw.Stochastic(branching=[2, 2, 2])))
    assert plan.evaluate().mean == pytest.approx(by_recursion(paths))


def test_integer_recourse_under_a_nested_risk():
    paths, risk = [[0, 1, 0], [9, 8, 7]], hw.CVaR(tail=0.5, weight=0.5, nested=True)
    plan = hw.solve(reservoir(independent(paths), whole=True), hw.Stochastic(risk), gap=1e-9)
    assert plan.objective == pytest.approx(by_recursion(paths, lambda values: (values.mean() + values.max()) / 2))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"branching": [2, 0]}, "branching is"),
        ({"branching": 2, "algorithm": "sddp"}, "SDDP takes no branching"),
        ({"branching": 2, "reduce": 3}, "takes no reduce"),
        ({"iterations": 2, "algorithm": "extensive"}, "iterations is for SDDP"),
        ({"recourse": "affine", "risk": hw.CVaR()}, "take no risk"),
    ],
)
def test_refusals(options, said):
    with pytest.raises(hw.InputError, match=said):
        hw.solve(reservoir(hw.Scenarios(by_month(FAN))), hw.Stochastic(**options))
