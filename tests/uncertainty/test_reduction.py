import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.spatial.distance import cdist
from small_models import newsvendor

import hedgewatt as hw
from hedgewatt.report.findings import findings
from hedgewatt.uncertainty.joint import Outcomes
from hedgewatt.uncertainty.reduction import reduce_scenarios


@pytest.mark.parametrize("seed", range(4))
def test_reduction_is_the_greedy_choice_and_its_distance_that_of_transport(seed):
    rng = np.random.default_rng(seed)
    values, chances = rng.normal(size=(25, 3)), rng.dirichlet(np.ones(25))
    distances, greedy = cdist(values, values), []
    for _ in range(6):
        greedy.append(min(range(25), key=lambda new: chances @ distances[:, [*greedy, new]].min(axis=1)))
    kept, distance, alone = reduce_scenarios(Outcomes(values, chances, pd.RangeIndex(25), ""), 6)
    assert list(kept.labels) == sorted(greedy)
    assert alone == pytest.approx((chances @ distances).min())
    margins = np.vstack([np.kron(np.eye(25), np.ones(6)), np.kron(np.ones(25), np.eye(6))])
    moved = linprog(cdist(values, kept.values).ravel(), A_eq=margins, b_eq=np.append(chances, kept.probabilities))
    assert distance == pytest.approx(moved.fun)


def test_a_reduced_plan_says_what_it_gave_up(tmp_path):
    model = newsvendor(hw.Scenarios(np.arange(0.5, 100)))
    result = hw.compare(
        model, {f"keep {n}": hw.Stochastic(reduce=n) for n in (2, 5, 20)} | {"all": hw.Stochastic(reduce=100)}
    )
    *fewer, whole = result.plans.values()
    assert (whole.guarantee, whole.reduction) == ("exact", None)
    for plan in fewer:
        assert (plan.guarantee, len(plan.probabilities)) == ("heuristic", plan.reduction.kept)
        assert abs(plan.objective - whole.objective) <= 4 * plan.reduction.distance  # 4 is the cost's steepest slope
    assert all(a.reduction.relative_distance > b.reduction.relative_distance for a, b in itertools.pairwise(fewer))
    assert findings(result)[0].startswith("keep 2 keeps 2 of 100 scenarios, at a mean distance of")
    fewer[0].save(tmp_path / "plan")
    assert hw.load(tmp_path / "plan").reduction == fewer[0].reduction


def test_dropping_only_duplicates_is_exact():
    plan = hw.solve(newsvendor(hw.Scenarios([1, 5, 1, 5, 5])), hw.Stochastic(reduce=3))
    assert (plan.guarantee, plan.reduction.kept, plan.reduction.distance) == ("exact", 2, 0)
    assert plan.probabilities.values == pytest.approx([0.4, 0.6])
