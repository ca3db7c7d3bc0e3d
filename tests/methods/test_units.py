"""The answer does not depend on the units. Other tests show that it is right in ordinary ones."""

import functools
from functools import partial

import numpy as np
import pandas as pd
import pytest
from unit_models import SCENARIO, contracts, grid, lake, market, normal, ranged

import hedgewatt as hw

pytestmark = pytest.mark.filterwarnings("ignore::hedgewatt.errors.HedgewattWarning")

DRO, RISK = hw.DistributionallyRobust, hw.CVaR(0.3, 0.5)
VIEWS = pd.DataFrame({"even": 1 / 8, "early": np.arange(8, 0, -1) / 36}, SCENARIO)
whole, books, curved = (partial(grid, **{option: True}) for option in ("whole", "books", "curved"))

# A method that has options in money or quantities is a function of their units.
FAMILIES = {
    "deterministic": (books, hw.Deterministic()),
    "extensive": (books, hw.Stochastic()),
    "extensive, CVaR and integers": (whole, hw.Stochastic(RISK)),
    "Benders": (books, hw.Stochastic(algorithm="l-shaped")),
    "Benders, CVaR and integers": (whole, hw.Stochastic(RISK, algorithm="l-shaped")),
    "Benders, feasibility cuts": (partial(grid, shed=False), hw.Stochastic(algorithm="l-shaped")),
    "replications": (partial(grid, law=normal), hw.Stochastic(samples=10, replications=3)),
    "convex terms": (curved, hw.Stochastic(RISK)),
    "followers": (market, hw.Stochastic()),
    "followers, CVaR": (market, hw.Stochastic(RISK)),
    "tree": (lake, hw.Stochastic(hw.CVaR(0.5, 0.5, nested=True), algorithm="extensive")),
    "SDDP": (lake, hw.Stochastic(algorithm="sddp")),
    "rolling": (lake, hw.Rolling(hw.Deterministic())),
    "mean rules": (lake, hw.Stochastic(recourse="affine")),
    "static": (partial(grid, law=ranged), hw.Robust(hw.Box(), recourse="static")),
    "affine": (partial(books, law=ranged), hw.Robust(hw.Budget(1.5), recourse="affine")),
    "ellipsoid": (partial(grid, law=normal), hw.Robust(hw.Ellipsoid(2), recourse="affine")),
    "ellipsoid, convex terms": (partial(curved, law=normal), hw.Robust(hw.Ellipsoid(2), recourse="static")),
    "exact over a budget": (partial(whole, law=ranged), hw.Robust(hw.Budget(1.5), recourse="exact")),
    "exact over a hull": (whole, hw.Robust(hw.Hull(), recourse="exact")),
    "penalty": (partial(contracts, law=ranged), lambda money, quantity: hw.Robust(hw.Box(), penalty=5 * money)),
    "joint normal": (contracts, hw.Chance("balance", 0.9)),
    "normal cone": (partial(contracts, yields=True), hw.Chance("balance", 0.9)),
    "bounded cone": (partial(contracts, law=ranged, yields=True), hw.Chance("balance", 0.7)),
    "big M": (partial(grid, shed=False), hw.Chance("balance", 0.7)),
    "p-efficient": (contracts, hw.Chance("balance", 0.7, samples=12, algorithm="p-efficient")),
    "CVaR bound": (contracts, hw.Chance("balance", 0.7, samples=12, bound="cvar")),
    "inner-outer": (
        partial(contracts, law=ranged),
        lambda money, quantity: hw.Chance("balance", 0.9, bound="inner-outer", reward=2500 * money * quantity),
    ),
    "mixture": (grid, DRO(hw.Mixture(VIEWS))),
    "ball": (whole, lambda money, quantity: DRO(hw.Wasserstein(5 * quantity, "l1"), risk=RISK)),
    "ball by Benders": (grid, DRO(hw.Wasserstein(0.2), algorithm="l-shaped")),
    "cross-validation": (grid, DRO(hw.Wasserstein([0, 0.3], folds=2))),
    "nested ball": (lake, DRO(hw.Wasserstein(0.1, nested=True))),
    "centres": (
        grid,
        lambda money, quantity: DRO(
            hw.Wasserstein(0.1, centres=VIEWS, centre_costs={"even": 30 * money * quantity, "early": 0})
        ),
    ),
    "moving ball": (
        grid,
        lambda money, quantity: DRO(
            hw.Wasserstein(
                0.3, centres=VIEWS, centre_penalty=900 * money * quantity, radius_slopes={"capacity": -8e-4 / quantity}
            )
        ),
    ),
    "regret": (whole, DRO(hw.Regret())),
    "moments on scenarios": (grid, DRO(hw.Moments(1))),
    "first moments": (partial(grid, law=ranged), DRO(hw.Moments(1), risk=RISK)),
    "second moments": (partial(grid, law=ranged), DRO(hw.Moments(2))),
}

CORNERS = [(1e-9, 1e-3), (1e-9, 1e6), (1e9, 1e-3), (1e9, 1e6)]


def solved(family, money, quantity, seed, **settings):
    build, method = FAMILIES[family]
    method = method(money, quantity) if callable(method) else method
    return hw.solve(build(money, quantity, seed), method, workers=1, **{"gap": 1e-5} | settings)


def assert_alike(family, money, quantity, seed=0, **settings):
    plain, other = in_ordinary_units(family, seed), solved(family, money, quantity, seed, **settings)
    total = money * quantity
    assert (other.status, other.guarantee, other.warnings) == (plain.status, plain.guarantee, plain.warnings)
    assert other.objective / total == pytest.approx(plain.objective, rel=5e-5)
    assert plain.bound is None or other.bound / total == pytest.approx(plain.bound, rel=5e-5)
    for name in {"capacity", "bought", "leased"} & set(plain.variables):
        assert other[name].values / quantity == pytest.approx(plain[name].values, rel=0.02, abs=0.5)
    return plain, other


@functools.cache
def in_ordinary_units(family, seed):
    plan = solved(family, 1, 1, seed)
    assert plan.status in ("optimal", "feasible")
    return plan


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_in_extreme_and_in_random_units(family):
    rng = np.random.default_rng(list(FAMILIES).index(family))
    for money, quantity in [*CORNERS, (10 ** rng.uniform(-9, 9), 10 ** rng.uniform(-3, 6))]:
        assert_alike(family, money, quantity)
