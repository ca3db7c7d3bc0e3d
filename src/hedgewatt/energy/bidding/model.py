"""The `strategic-bidding` and `market-clearing` models, after Gourtani (2014), chapter 2.

Strategic bidding is a bilevel (Stackelberg) problem. The leader bids before demand is known. The operator, the lower
level, then dispatches at the least bid cost, and the duals of the zonal balances are the prices. The same market with
every unit bid at cost gives the competitive prices.
"""

from typing import Any, Literal

import numpy as np
from linopy import Variable

from hedgewatt.energy.bidding.data import Market, owned_by, read_fleet, read_market
from hedgewatt.energy.bidding.dispatch import Dispatch, add_dispatch, refuse_unserved
from hedgewatt.energy.bidding.energy_value import frontier_slope
from hedgewatt.energy.bidding.views import add_clearing_views, add_leader_views
from hedgewatt.energy.inputs import ROUNDING, overridden, require
from hedgewatt.model.model import Model
from hedgewatt.options import NonNegative, Number, Positive, Share, checked
from hedgewatt.tables.values import Value


@checked
def strategic_bidding(
    *,
    units: Value,
    leader: str | int,
    price_cap: Number,
    lines: Value = None,
    periods: Value = None,
    demand: Value = None,
    hourly_load: Value = None,
    load_factor: Value = None,
    bids: Literal["cost", "price", "quantity", "both"] = "both",
    max_markup: NonNegative | None = None,
    min_offer: Share = 0,
    shortage: Literal["forbidden", "priced"] = "forbidden",
    share_weight: Share = 0,
    energy_value: Positive | Literal["auto"] = 1,
    min_share: Share = 0,
) -> Model:
    """Build a bilevel model in which a producer, the leader, chooses its bids in a zonal electricity market.

    The first stage is `bid_price` and `bid_quantity`, by period and unit. Rivals bid their cost and capacity. Once
    demand is known the operator clears the market, with ties going to the leader.

    Args:
        units: A table with the columns `unit`, `owner`, `zone`, `capacity` and `cost`.
        leader: The owner whose bids are chosen.
        price_cap: The highest bid and the highest price.
        lines: A table with the columns `from`, `to` and `capacity`, and optionally `line` and `reactance` (1).
        periods: A table with the columns `period` and `hours`; by default one period of one hour. With `hourly_load`,
            it is as in `load_levels`.
        demand: Power by `period` and `zone`; may be uncertain.
        hourly_load: In place of `demand`, a table with a row for each hour and a column for each zone.
        load_factor: One number that multiplies all demand; 1 by default. It may be uncertain if `demand` is not.
        bids: What the leader chooses: "cost" (nothing), "price" (Bertrand), "quantity" (Cournot) or "both".
        max_markup: The most by which a bid may exceed cost, as a share of cost. By default only `price_cap` limits it.
        min_offer: The least share of its capacity that the leader offers in each period.
        shortage: With "forbidden", the leader must offer enough for every scenario. With "priced", load may go
            unserved at `price_cap`.
        share_weight: The weight of energy sold against profit in the objective, from 0 to 1.
        energy_value: The value of a unit of energy sold, in money. "auto" estimates the slope of the frontier.
        min_share: The least share of the expected demand that the leader sells.

    Returns:
        A model that maximises (1 - `share_weight`) * profit + `share_weight` * `energy_value` * energy sold.

    Example:
        >>> units = pd.DataFrame(
        ...     [("own", "Leader", "A", 7, 10), ("rival", "Rival", "A", 8, 30)],
        ...     columns=["unit", "owner", "zone", "capacity", "cost"],
        ... )
        >>> m = hw.energy.strategic_bidding(units=units, leader="Leader", price_cap=100, demand=6, bids="price")
        >>> round(hw.solve(m, hw.Deterministic()).objective)  # it matches the rival's bid: 6 * (30 - 10)
        120
    """
    m = Model()
    fleet = read_fleet(units, price_cap, ["owner"])
    market = read_market(m, fleet, lines, periods, demand, hourly_load, load_factor)
    owned = owned_by(leader, fleet)
    if shortage == "forbidden":
        refuse_unserved(market, fleet["capacity"], 'set shortage = "priced"')

    cost, capacity = fleet["cost"][owned], fleet["capacity"][owned]
    markup = np.inf if max_markup is None else max_markup * abs(cost)
    max_bid = (cost + (markup if bids in ("price", "both") else 0)).clip(max=price_cap)
    withholds = bids in ("quantity", "both")
    each = [market.period, cost.get_index("unit")]
    bid = m.add_variables(cost, max_bid, each, "bid_price")
    offer = m.add_variables(0 if withholds else capacity, capacity, each, "bid_quantity")
    if min_offer and withholds:
        m.add_constraints(offer.sum("unit") >= min_offer * float(capacity.sum()), name="min_offer")

    max_output = fleet["capacity"].where(~owned, np.inf)
    cleared = add_dispatch(m, market, max_output, price_cap if shortage == "priced" else None)
    sold = cleared.output.sel(unit=each[1])
    cleared.constraints.append(m.add_constraints(sold - offer <= 0, name="offer").name)
    bid_cost = (bid * sold).sum() + (fleet["cost"].where(~owned, 0) * cleared.output).sum()
    price = _add_operator(m, market, cleared, bid_cost, price_cap)
    competitive = add_dispatch(m, market, fleet["capacity"], price_cap, "competitive_")
    _add_operator(m, market, competitive, (fleet["cost"] * competitive.output).sum(), price_cap, "competitive_")

    profit = (market.hours * market.unit_zones[owned] * price * sold).sum() - (market.hours * cost * sold).sum()
    energy = (market.hours * sold).sum()
    if min_share:
        total_demand = (market.hours * market.demand).sum()
        m.add_constraints(energy - min_share * total_demand >= 0, name="min_share", on_average=True)
    if energy_value == "auto":
        energy_value = frontier_slope(market, owned.values, max_bid.values, min_offer if withholds else 1, price_cap)
    m.add_objective((1 - share_weight) * profit + share_weight * energy_value * energy, sense="max")
    add_leader_views(m, market, owned)
    return m


def _add_operator(m: Model, market: Market, dispatch: Dispatch, cost: Any, cap: float, prefix: str = "") -> Variable:
    """Add the operator as the lower level, which minimises `cost` as bid plus shortage, and return the prices.

    In a radial network a price below every bid can be raised to the lowest bid. With loops there is no such floor.
    """
    floor = float(market.units["cost"].min()) if market.network.radial else -np.inf
    price = m.add_variables(floor, cap, [market.period, market.zone], f"{prefix}price", observes=market.observed)
    cost = cost if isinstance(dispatch.shortage_cost, float) else cost + dispatch.shortage_cost.sum()
    duals = {dispatch.constraints[0]: price}
    m.add_follower(cost, dispatch.variables, dispatch.constraints, name=f"{prefix}market", prices=duals)
    return price


@checked
def market_clearing(
    *,
    units: Value,
    lines: Value = None,
    periods: Value = None,
    demand: Value = None,
    hourly_load: Value = None,
    load_factor: Value = None,
    bid_price: Value = None,
    bid_quantity: Value = None,
    price_cap: Number | None = None,
) -> Model:
    """Build the linear program that dispatches given bids in a zonal electricity market.

    The zonal prices are the plan's `prices["balance"]`.

    Args:
        units: A table with the columns `unit`, `zone`, `capacity` and `cost`.
        lines: A table with the columns `from`, `to` and `capacity`, and optionally `line` and `reactance` (1).
        periods: A table with the columns `period` and `hours`; by default one period of one hour. With `hourly_load`,
            it is as in `load_levels`.
        demand: Power by `period` and `zone`; may be uncertain.
        hourly_load: In place of `demand`, a table with a row for each hour and a column for each zone.
        load_factor: One number that multiplies all demand; 1 by default. It may be uncertain if `demand` is not.
        bid_price, bid_quantity: The bids by `unit`, and optionally by `period`. Units left out bid cost and capacity.
        price_cap: The price at which load may go unserved. By default all load is served.

    Returns:
        A model that minimises the cost as bid.

    Example:
        >>> units = pd.DataFrame({"unit": ["coal", "gas"], "zone": "A", "capacity": 5, "cost": [10, 30]})
        >>> plan = hw.solve(hw.energy.market_clearing(units=units, demand=7), hw.Deterministic())
        >>> round(plan.objective), round(plan.prices["balance"].item())  # 5 * 10 + 2 * 30, and gas sets the price
        (110, 30)
    """
    m = Model()
    market = read_market(m, read_fleet(units, price_cap), lines, periods, demand, hourly_load, load_factor)
    cost, capacity = (market.units[column].expand_dims(period=market.period) for column in ("cost", "capacity"))
    bid = overridden(cost, bid_price, "bid_price", "unit")
    if price_cap is not None:
        within = bid <= price_cap + ROUNDING * abs(price_cap)
        require(within, bid, "bid_price", bid_price, "It must be at most price_cap.")
    offer = overridden(capacity, bid_quantity, "bid_quantity", "unit")
    within = (offer >= -ROUNDING) & (offer <= (1 + ROUNDING) * capacity)
    require(within, offer, "bid_quantity", bid_quantity, "It must be from 0 to capacity.")
    offer = offer.clip(min=0)
    if price_cap is None:
        refuse_unserved(market, offer, "set price_cap, at which load may go unserved")
    cleared = add_dispatch(m, market, offer, price_cap, weight=market.hours)
    m.add_objective((market.hours * ((bid * cleared.output).sum("unit") + cleared.shortage_cost)).sum())
    add_clearing_views(m, market, lambda plan: plan.prices["balance"], lambda plan: (bid, offer))
    return m
