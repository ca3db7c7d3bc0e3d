"""Small models of every family, written in any units: prices are times `money`, and quantities times `quantity`."""

import numpy as np
import pandas as pd
import xarray as xr

import hedgewatt as hw

ZONE, UNIT = pd.Index(["north", "south"], name="zone"), pd.Index(["base", "peak"], name="unit")
MONTH, SCENARIO = pd.RangeIndex(1, 4, name="month"), pd.RangeIndex(8, name="scenario")


def over(values, *indexes):
    return xr.DataArray(np.asarray(values, dtype=float), coords=list(indexes))


def listed(quantity, seed):
    rng = np.random.default_rng(seed)
    return hw.Scenarios(over(rng.uniform(20, 90, (8, 2)), SCENARIO, ZONE) * quantity, rng.dirichlet(np.full(8, 5)))


def normal(quantity, seed):
    mean = over(np.random.default_rng(seed).uniform(45, 60, 2), ZONE)
    return hw.Normal(mean * quantity, std=8 * quantity, correlation=0.3)


def ranged(quantity, seed):
    mean = over(np.random.default_rng(seed).uniform(45, 60, 2), ZONE)
    return hw.Bounded(20 * quantity, 90 * quantity, mean=mean * quantity, covariance=np.eye(2) * (12 * quantity) ** 2)


def grid(money, quantity, seed, law=listed, *, whole=False, books=False, curved=False, shed=True):
    """Two zones build, burn fuel under an emission cap that is counted in other units, and trade over one line.

    With `books`, the fuel bill is a variable of its own, in money.
    """
    rng, m = np.random.default_rng(seed), hw.Model()
    demand = m.add_uncertain(law(quantity, seed), [ZONE], name="demand")
    capacity = m.add_variables(0, 80 * quantity, [ZONE, UNIT], "capacity")
    output = m.add_variables(0, coords=[ZONE, UNIT], name="output", observes=demand)
    flow = m.add_variables(-9 * quantity, 9 * quantity, name="flow", observes=demand)
    lost = m.add_variables(0, np.inf if shed else 0, [ZONE], "lost", observes=demand, shortfall="loss of load")
    m.add_constraints(output - capacity <= 0, name="limit")
    m.add_constraints(output.sum("unit") + lost + over([1, -1], ZONE) * flow - demand >= 0, name="balance")
    m.add_constraints((over([9e-4, 4e-4], UNIT) * output).sum() <= 0.11 * quantity, name="emissions")
    cost = (over([[30, 12]] * rng.uniform(0.8, 1.2, (2, 2)), ZONE, UNIT) * money * capacity).sum()
    fuel = (over([[10, 45]] * rng.uniform(0.8, 1.2, (2, 2)), ZONE, UNIT) * money * output).sum()
    if books:
        bill = m.add_variables(name="bill", observes=demand)
        m.add_constraints(bill - fuel == 0, name="books")
        fuel = 1 * bill
    if whole:
        built = m.add_variables(coords=[ZONE, UNIT], name="built", binary=True)
        m.add_constraints(capacity - 80 * quantity * built <= 0, name="site")
        cost = cost + 150 * money * quantity * built.sum()
    if curved:
        m.add_norm(capacity, 70 * quantity, dim="unit", name="land")
        cost = cost + 0.2 * money / quantity * (capacity * capacity).sum()
    m.add_objective(cost + fuel + 200 * money * lost.sum() + 100 * money * quantity)
    return m


def contracts(money, quantity, seed, law=normal, *, yields=False):
    """All is decided today. With `yields`, the uncertain numbers multiply the decisions."""
    rng, m = np.random.default_rng(seed), hw.Model()
    bought = m.add_variables(0, 200 * quantity, [ZONE], "bought")
    if yields:
        share = m.add_uncertain(law(0.01, seed), [ZONE], name="share")
        m.add_constraints((share * bought).sum(), ">=", 60 * quantity, name="balance")
    else:
        demand = m.add_uncertain(law(quantity, seed), [ZONE], name="demand")
        weights = over([1, 1024], ZONE)
        m.add_constraints(weights * (bought - demand) >= 0, name="balance")
    m.add_objective((over(rng.uniform(20, 25, 2), ZONE) * money * bought).sum())
    return m


def lake(money, quantity, seed):
    """Three months of a reservoir beside a thermal plant."""
    rng, m = np.random.default_rng(seed), hw.Model()
    paths = over(rng.uniform(0, 8, (3, 3)), SCENARIO[:3], MONTH) * quantity
    inflow = m.add_uncertain(hw.Scenarios(paths, independent="month"), name="inflow")
    seen = hw.past(inflow, "month", lag=0)
    released, spilled, burnt = (
        m.add_variables(0, most * quantity, [MONTH], name, observes=seen)
        for name, most in (("released", 7), ("spilled", np.inf), ("burnt", np.inf))
    )
    leased = m.add_variables(0, 3 * quantity, name="leased")
    level = (inflow - released - spilled).cumsum("month") + leased + 2 * quantity
    m.add_constraints(level >= 0, name="empty")
    m.add_constraints(level <= 9 * quantity, name="full")
    m.add_constraints(released + burnt >= 6 * quantity, name="balance")
    m.add_objective(money * ((over([10, 22, 35], MONTH) * burnt).sum() + 17 * leased))
    return m


def market(money, quantity, seed):
    """A seller bids against two rivals, and is paid the price that clears the market."""
    rng, m = np.random.default_rng(seed), hw.Model()
    demand = m.add_uncertain(hw.Scenarios(rng.uniform(30, 110, 4) * quantity), name="demand")
    bid = m.add_variables(0, 100 * money, name="bid")
    own = m.add_variables(0, 40 * quantity, name="own", observes=demand)
    rivals = m.add_variables(0, over([50, 70], UNIT) * quantity, name="rivals", observes=demand)
    price = m.add_variables(0, 100 * money, name="price", observes=demand)
    m.add_constraints(own + rivals.sum() - demand >= 0, name="balance")
    paid = bid * own + (over([25, 60], UNIT) * money * rivals).sum()
    m.add_follower(paid, [own, rivals], "balance", prices={"balance": price})
    m.add_objective(price * own - 10 * money * own, sense="max")
    return m
