"""Strategic bidding against a search over bids that clears each market with a PTDF matrix and SciPy alone."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import linprog

import hedgewatt as hw
from hedgewatt.algorithms.extensive import solve as extensive_solve
from hedgewatt.energy.bidding.levels import load_levels
from hedgewatt.energy.bidding.model import market_clearing, strategic_bidding

CAP = 100


@dataclass(frozen=True)
class Tiny:
    """Units are (leader's, zone, capacity, cost), lines (from, to, capacity, reactance), demands by scenario."""

    units: list
    lines: list
    demands: list
    priced: bool = False

    @property
    def zones(self):
        return pd.Index([f"Z{zone}" for zone in range(len(self.demands[0]))], name="zone")

    def tables(self):
        rows = [
            (f"U{at}", "L" if own else "F", f"Z{z}", most, cost) for at, (own, z, most, cost) in enumerate(self.units)
        ]
        lines = [(f"Z{one}", f"Z{other}", most, x) for one, other, most, x in self.lines]
        scenarios = pd.RangeIndex(len(self.demands), name="scenario")
        return {
            "units": pd.DataFrame(rows, columns=["unit", "owner", "zone", "capacity", "cost"]),
            "lines": pd.DataFrame(lines, columns=["from", "to", "capacity", "reactance"]) if lines else None,
            "demand": hw.Scenarios(xr.DataArray(np.array(self.demands, float), coords=[scenarios, self.zones])),
        }

    def model(self, **options):
        shortage = "priced" if self.priced else "forbidden"
        return strategic_bidding(**{**self.tables(), "leader": "L", "price_cap": CAP, "shortage": shortage, **options})

    def ptdf(self):
        ends = np.zeros((len(self.lines), len(self.zones)))
        for at, (one, other, _, _) in enumerate(self.lines):
            ends[at, [one, other]] = 1, -1
        weighted = ends / np.array([line[3] for line in self.lines]).reshape(-1, 1)
        return weighted @ np.linalg.pinv(ends.T @ weighted)

    def profit(self, bids, offers, demand, side=1):
        """With ties for the leader or against it; minus infinity if the market does not clear within the cap."""
        count, ptdf = len(self.zones), self.ptdf()
        extra = [(False, zone, 1e3, CAP) for zone in range(count)] * self.priced
        own, zone, most, cost = (np.array(column) for column in zip(*self.units, *extra, strict=True))
        price, most, sited = cost.astype(float), most.astype(float), np.eye(count)[:, zone]
        price[own], most[own] = bids, offers
        limits, shift = np.array([line[2] for line in self.lines] * 2), np.vstack([ptdf, -ptdf])
        rows, rhs = np.vstack([shift @ sited, np.eye(len(own))]), np.append(limits + shift @ demand, most)
        total = {"A_eq": np.ones((1, len(own))), "b_eq": [sum(demand)]}
        if not (first := linprog(price, rows, rhs, **total)).success:
            return -np.inf
        zonal = np.hstack([np.ones((count, 1)), -shift.T, np.zeros((count, len(own)))])
        feasible = np.hstack([np.ones((len(own), 1)), -rows.T])
        dual_rows = np.vstack([feasible, zonal, -np.append(sum(demand), -rhs)])
        dual_rhs = np.concatenate([price, np.full(count, CAP), [1e-9 - first.fun]])
        signs = [(None, None)] + [(0, None)] * len(rhs)
        if not (dual := linprog(-side * (sited @ (own * first.x)) @ zonal, dual_rows, dual_rhs, bounds=signs)).success:
            return -np.inf
        margin = own * ((zonal @ dual.x)[zone] - cost)
        return margin @ linprog(-side * margin, np.vstack([rows, price]), np.append(rhs, first.fun + 1e-9), **total).x

    def profits(self, bids, offers, side=1):
        return np.array([self.profit(bids, offers, np.array(demand, float), side) for demand in self.demands])

    def profits_of(self, plan, side=1):
        return self.profits(plan["bid_price"].values[0], plan["bid_quantity"].values[0], side)


ONE_ZONE = Tiny([(True, 0, 6, 10), (False, 0, 4, 15), (False, 0, 3, 30)], [], [[6], [8]])
RADIAL = Tiny(
    [(True, 0, 3, 10), (True, 1, 2, 20), (False, 0, 4, 14), (False, 1, 4, 40)], [(0, 1, 2, 1)], [[3, 4], [4, 5]]
)
TRIANGLE = [(0, 1, 9, 1), (1, 2, 9, 1), (0, 2, 3, 1)]
MESHED = Tiny([(True, 1, 6, 20), (False, 0, 9, 10), (False, 2, 4, 50)], TRIANGLE, [[0, 0, 6], [0, 0, 7]])
BELOW_BIDS = Tiny([(True, 2, 6, 20), (False, 1, 20, 10), (False, 2, 9, 60)], TRIANGLE, [[1, 0, 12]])


@pytest.mark.parametrize(
    ("market", "prices", "quantities"),
    [
        (replace(ONE_ZONE, priced=True), [[10, 15, 30, CAP]], [[1, 2, 4, 6]]),
        (RADIAL, [[10, 14, 40], [20, CAP]], [[0, 1, 3], [0, 1, 2]]),
        (MESHED, [[20, 25, 30, CAP]], [[0, 1, 3, 5, 6]]),
        (replace(MESHED, priced=True), [[20, 25, 30, CAP]], [[0, 3, 5]]),
        (BELOW_BIDS, [[20, 40, 60, CAP]], [[0, 1, 2, 3, 6]]),
    ],
    ids=["shortage priced", "radial", "meshed", "meshed and priced", "a price below all bids"],
)
def test_the_plan_is_the_best_of_a_search_over_bids(market, prices, quantities):
    plan = hw.solve(market.model(), hw.Stochastic(), gap=0)
    grid = itertools.product(itertools.product(*prices), itertools.product(*quantities))
    assert plan.status == "optimal"
    assert plan.objective == pytest.approx(max(market.profits(*bids).mean() for bids in grid), abs=1e-4)
    assert plan.objective == pytest.approx(market.profits_of(plan).mean(), abs=1e-4)
    assert plan.indicators["profit"] == pytest.approx(plan.objective)
    evaluation = plan.evaluate()
    assert evaluation.mean == pytest.approx(plan.objective)
    assert evaluation.ties_against == pytest.approx(market.profits_of(plan, -1).mean(), abs=1e-4)


def random_market(seed):
    rng = np.random.default_rng(seed)
    units = [(at < 3, rng.integers(3), rng.integers(2, 6), 5 * rng.integers(-1, 9)) for at in range(8)]
    lines = [(*ends, rng.integers(1, 4), rng.integers(1, 3)) for ends in [(0, 1), (2, 1), (0, 2)][: 2 + seed % 2]]
    return Tiny(units, lines, rng.integers(0, 7, (2, 3)).tolist(), priced=True)


@pytest.mark.parametrize("seed", [0, 1, 2, 5])
def test_the_merit_order_cuts_off_no_optimum(seed, monkeypatch):
    market = random_market(seed)
    model = market.model(max_markup=0.5, min_offer=0.5, bids=["both", "quantity", "price"][seed % 3])
    plan = hw.solve(model, hw.Stochastic(), gap=0)
    assert plan.objective == pytest.approx(market.profits_of(plan).mean(), abs=1e-4)
    monkeypatch.setattr("hedgewatt.algorithms.extensive.kkt.add_merit_order", lambda draft, offers: None)
    assert hw.solve(model, hw.Stochastic(), gap=0).objective == pytest.approx(plan.objective, abs=1e-5)


@pytest.mark.parametrize(
    ("bids", "profit"), [("cost", 82.503), ("price", 243.068), ("quantity", 1537.997), ("both", 1656.493)]
)
def test_the_zones_of_the_thesis_at_the_peak(bids, profit):
    own = zip(range(5), [8.08, 6.82, 0.86, 2.36, 4.21], [47.59, 43.81, 53.66, 55.24, 69.43], strict=True)
    rivals = zip(range(5), [5.34, 20.29, 2.02, 1.96, 12.65], [48.13, 47.39, 58.89, 73.96, 45.7], strict=True)
    low, mid, high = (
        [13.05, 26.19, 1.89, 3.05, 3.96],
        [13.31, 26.73, 1.93, 3.11, 4.04],
        [13.58, 27.26, 1.97, 3.17, 4.12],
    )
    lines = [(0, 1, 2.7, 1), (0, 2, 0.3, 1), (0, 4, 2.3, 1), (3, 4, 0.6, 1)]
    market = Tiny(
        [*((True, *unit) for unit in own), *((False, *unit) for unit in rivals)], lines, [low, mid, mid, high]
    )
    plan = hw.solve(market.model(price_cap=500, max_markup=0.3, min_offer=0.8, bids=bids), hw.Stochastic(), gap=1e-7)
    assert plan.objective == pytest.approx(profit, abs=1e-3)
    assert plan.indicators["pivotal_hours"] == pytest.approx(1)
    assert plan["competitive_price"].values[:, 0] == pytest.approx(np.tile([48.13, 48.13, 58.89, 73.96, 45.7], (4, 1)))


def test_indicators_by_hand():
    """The leader matches the bid of 30, and sells 2 of 6 or 4 of 8. At cost the prices are 10 and 15."""
    market = replace(ONE_ZONE, units=[(True, 0, 7, 10), *ONE_ZONE.units[1:]])
    plan = hw.solve(market.model(bids="price"), hw.Stochastic())
    assert plan["bid_price"].item() == pytest.approx(30)
    assert plan.indicators == pytest.approx(
        {
            "profit": 60,
            "market_share": 6 / 14,
            "markup": 30 * 14 / (10 * 6 + 15 * 8) - 1,
            "pivotal_hours": 0.5,
            "consumer_cost": 210,
            "mean_price": 30,
        }
    )


def test_a_minimum_share_reaches_a_point_that_no_weight_does():
    """Sales of 1, 2 and 7 at prices of 100, 47 and 20: the middle one lies under the chord."""
    market = Tiny([(True, 0, 7, 10), (False, 0, 5, 20), (False, 0, 1, 47)], [], [[7]])

    def point(**options):
        indicators = hw.solve(market.model(**options), hw.Stochastic(), gap=0).indicators
        return round(7 * indicators["market_share"], 6), round(indicators["profit"], 6)

    assert [point(share_weight=weight, energy_value="auto") for weight in (0.49, 0.51)] == [(1, 90), (7, 70)]
    assert point(min_share=0.2) == (2, 74)


def test_risk_and_ambiguity_apply():
    grid = np.array([ONE_ZONE.profits([bid], [offer]) for bid in (10, 15, 30, CAP) for offer in (1, 2, 4, 6)])
    grid = grid[np.isfinite(grid).all(axis=1)]
    plan = hw.solve(ONE_ZONE.model(), hw.Stochastic(hw.CVaR(tail=0.5)), gap=0)
    assert plan.objective == pytest.approx(grid.min(axis=1).max())
    ball = hw.Wasserstein(radius=0.2, distance="total-variation")
    plan = hw.solve(ONE_ZONE.model(), hw.DistributionallyRobust(ambiguity=ball), gap=0)
    assert plan.objective == pytest.approx((np.sort(grid) @ [0.7, 0.3]).max())


def test_saved_bids_are_cleared_again_on_other_demands(tmp_path):
    hw.solve(RADIAL.model(max_markup=0.5), hw.Stochastic()).save(tmp_path / "plan")
    plan, other = hw.load(tmp_path / "plan"), replace(RADIAL, demands=[[1, 1], [2.5, 3], [3, 4.5], [9, 9]])
    with pytest.warns(hw.HedgewattWarning, match="1 of 4 outcomes"):
        evaluation = plan.evaluate({"demand": other.tables()["demand"]})
    assert evaluation.costs.values[:3] == pytest.approx(other.profits_of(plan)[:3], abs=1e-5)
    assert evaluation.ties_against == pytest.approx(other.profits_of(plan, -1)[:3].mean(), abs=1e-5)
    assert evaluation.broken == {"balance": 0.25}


def test_foresight_bids_for_each_scenario():
    comparison = hw.compare(ONE_ZONE.model(), {"bids": hw.Stochastic()}, foresight=True)
    grid = np.array([ONE_ZONE.profits([bid], [offer]) for bid in (10, 15, 30, CAP) for offer in (1, 2, 4, 6)])
    assert comparison.foresight.mean == pytest.approx(grid.max(axis=0).mean(), rel=1e-4)


def test_clearing_a_meshed_market_prices_a_zone_above_every_bid():
    market = Tiny([(True, 0, 9, 10), (False, 1, 9, 20)], TRIANGLE, [[0, 0, 6]])
    periods = pd.DataFrame({"period": ["day"], "hours": [12]})
    plan = hw.solve(market_clearing(**market.tables(), periods=periods), hw.Stochastic())
    assert plan.prices["balance"].values.ravel() == pytest.approx([10, 20, 30])
    assert plan["flow"].values.ravel() == pytest.approx(market.ptdf() @ [3, 3, -6])
    assert plan.indicators["consumer_cost"] == pytest.approx(12 * 6 * 30)
    given = {"bid_price": {"U1": 25}, "bid_quantity": {"U1": 1}, "price_cap": 90}
    plan = hw.solve(market_clearing(**market.tables(), **given), hw.Deterministic())
    assert plan["unserved"].sum().item() == pytest.approx(1)
    assert plan.objective == pytest.approx(4 * 10 + 25 + 90)


def test_the_bid_stack_is_drawn_for_dated_periods():
    period = pd.date_range("2030-01-01 06:00", periods=2, freq="h", name="period", unit="ns")
    keys = {"periods": pd.DataFrame({"period": period, "hours": 1}), "demand": pd.Series([5, 8], period)}
    plan = hw.solve(market_clearing(units=ONE_ZONE.tables()["units"], **keys), hw.Deterministic())
    assert plan._charts["Bid stack in period 2030-01-01 07:00:00"].values[0].tolist() == [10, 10, 15, 30]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bid_price": {"U1": 95}, "price_cap": 90}, r"bid_price\[period=1, unit=U1\] is 95. .* at most price_cap"),
        ({"bid_quantity": {"U2": 4}}, r"bid_quantity\[period=1, unit=U2\] is 4. .* from 0 to capacity"),
    ],
)
def test_given_bids_are_checked(given, message):
    with pytest.raises(hw.InputError, match=message):
        market_clearing(**ONE_ZONE.tables(), **given)


def test_load_levels_fit_best_and_keep_the_energy():
    hourly = pd.DataFrame(np.random.default_rng(1).gamma(2, size=(14, 2)), columns=["Z0", "Z1"])
    curve, levels = np.sort(hourly.sum(axis=1))[::-1], load_levels(hourly, 3)
    cuts = min(
        itertools.combinations(range(1, 14), 2), key=lambda at: sum(len(run) * run.var() for run in np.split(curve, at))
    )
    assert levels.hours.cumsum().values.tolist() == [*cuts, 14]
    assert (levels.hours * levels.demand).sum("period").values == pytest.approx(hourly.sum().values)
    dated = hourly.set_axis(pd.date_range("2011-01-01", periods=14, freq="h", name="time"))
    assert load_levels(dated, [1, 13]).demand.sum("zone").values == pytest.approx([curve[0], curve[1:].mean()])
    with pytest.raises(hw.InputError, match="add up to 13 hours, but the load has 14"):
        load_levels(dated, [1, 12])
    dated.iloc[3, 0] = np.nan
    with pytest.warns(hw.HedgewattWarning, match="1 hour left out"):
        assert load_levels(dated, 2).hours.sum() == 13


def test_an_hourly_load_with_an_uncertain_factor():
    factor = hw.Scenarios(pd.Series([0.75, 1.0], pd.Index(["low", "high"], name="scenario")))
    hourly = pd.DataFrame({"hour": [1, 2, 3], "Z0": [8, 8, 8]})
    plan = hw.solve(ONE_ZONE.model(demand=None, hourly_load=hourly, periods=2, load_factor=factor), hw.Stochastic())
    assert plan.objective == pytest.approx(3 * hw.solve(ONE_ZONE.model(), hw.Stochastic()).objective)


@pytest.mark.parametrize(
    ("market", "options", "message"),
    [
        (RADIAL, {"leader": "l"}, 'leader "l" owns no unit.*Did you mean "L"'),
        (RADIAL, {"price_cap": 35}, r"row 4 \(U3\), column cost: 40 will not do. It is above price_cap"),
        (
            replace(RADIAL, demands=[[3, 4], [1, 9]]),
            {},
            "9 in zone Z1 .* period 1 of scenario 1: .* 6 and lines can bring 2",
        ),
        (replace(RADIAL, demands=[[7, 7]]), {}, "14 in zone Z0, Z1 cannot be served"),
        (replace(RADIAL, demands=[[3, 4, 1]]), {}, "zone Z2 .*no line leads to any other supply"),
        (replace(RADIAL, demands=[[3, 4, 0]]), {}, "Zone Z2 has no unit and no line"),
        (replace(RADIAL, lines=[(0, 5, 1, 1)]), {}, 'column to: there is no zone "Z5"'),
        (replace(RADIAL, lines=[(1, 1, 1, 1)]), {}, "two different zones"),
        (replace(RADIAL, lines=[(0, 1, 1, 0)]), {}, "column reactance"),
        (RADIAL, {"demand": None}, "Give either demand"),
    ],
)
def test_bad_input_is_named(market, options, message):
    with pytest.raises(hw.InputError, match=message):
        market.model(**options)


def test_demand_that_only_the_loops_block_is_diagnosed():
    market = Tiny([(True, 0, 20, 10)], TRIANGLE, [[0, 0, 4], [0, 0, 6]])
    plan = hw.solve(market.model(), hw.Stochastic())
    assert plan.status == "infeasible"
    assert "balance[period=1, zone=Z2] in scenario 1" in plan.diagnosis.rows


def test_a_search_that_is_stopped_at_once_keeps_its_first_plan(monkeypatch):
    solve_whole = extensive_solve.solve_problem

    def stopped(problem, watch, settings, limits, *start):
        return solve_whole(problem, watch, settings, limits.within(0), *start)

    monkeypatch.setattr(extensive_solve, "solve_problem", stopped)
    periods = pd.DataFrame({"period": ["day", "night"], "hours": [2, 1]})
    with pytest.warns(hw.HedgewattWarning) as notes:
        plan = hw.solve(RADIAL.model(periods=periods), hw.Stochastic(hw.CVaR(tail=0.5)))
    assert "Stopped by the time limit" in str(notes[0].message)
    assert plan.objective == pytest.approx(3 * RADIAL.profits_of(plan).min(), abs=1e-4)
