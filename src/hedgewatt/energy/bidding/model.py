"""The `strategic-bidding` and `market-clearing` models, after Gourtani (2014), chapter 2.

The leader bids before demand is known. The operator, its follower, then dispatches at the least bid cost, and the duals
of the zones' balances are the prices. The same market with every unit bid at cost gives the competitive prices.
"""

from typing import Any, Literal

import numpy as np
from linopy import Variable

from hedgewatt.energy.bidding.data import Market, owned_by, read_market
from hedgewatt.energy.bidding.dispatch import Dispatch, add_dispatch, refuse_unserved
from hedgewatt.energy.bidding.scale import frontier_slope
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
    """Choose the bids of the `units` that `leader` owns, for each period, to earn the most.

    The objective is (1 - `share_weight`) times profit, plus `share_weight` times `energy_value` times the energy
    sold. `min_share` is the least share of the mean demand to sell. `demand` or `load_factor` may be uncertain.
    """
    m = Model()
    market = read_market(m, units, lines, periods, demand, hourly_load, load_factor, price_cap, ["owner"])
    fleet, hours = market.units, market.hours
    owned = owned_by(leader, fleet)
    if shortage == "forbidden":
        refuse_unserved(market, fleet["capacity"], 'set shortage = "priced"')

    cost, capacity = fleet["cost"][owned], fleet["capacity"][owned]
    room = 0 if bids in ("cost", "quantity") else np.inf if max_markup is None else max_markup * abs(cost)
    dearest, withholds = (cost + room).clip(max=price_cap), bids in ("quantity", "both")
    each = [market.period, cost.get_index("unit")]
    bid = m.add_variables(cost, dearest, each, "bid_price")
    offer = m.add_variables(0 if withholds else capacity, capacity, each, "bid_quantity")
    if min_offer and withholds:
        m.add_constraints(offer.sum("unit") >= min_offer * float(capacity.sum()), name="min_offer")

    most = fleet["capacity"].where(~owned, np.inf)
    cleared = add_dispatch(m, market, most, price_cap if shortage == "priced" else None)
    sold = cleared.output.sel(unit=each[1])
    cleared.rows.append(m.add_constraints(sold - offer <= 0, name="offer").name)
    paid = (bid * sold).sum() + (fleet["cost"].where(~owned, 0) * cleared.output).sum()
    price = _add_operator(m, market, cleared, paid, price_cap)
    competitive = add_dispatch(m, market, fleet["capacity"], price_cap, "competitive_")
    _add_operator(m, market, competitive, (fleet["cost"] * competitive.output).sum(), price_cap, "competitive_")

    profit = (hours * market.sited[owned] * price * sold).sum() - (hours * cost * sold).sum()
    energy = (hours * sold).sum()
    if min_share:
        m.add_constraints(energy - min_share * (hours * market.demand).sum() >= 0, name="min_share", on_average=True)
    if energy_value == "auto":
        energy_value = frontier_slope(market, owned, dearest, min_offer if withholds else 1, price_cap)
    m.add_objective((1 - share_weight) * profit + share_weight * energy_value * energy, sense="max")
    add_leader_views(m, market, owned)
    return m


def _add_operator(m: Model, market: Market, dispatch: Dispatch, paid: Any, cap: float, prefix: str = "") -> Variable:
    """In a radial network a price below every bid can be raised to the lowest. With loops there is no such floor."""
    floor = float(market.units["cost"].min()) if market.network.radial else -np.inf
    price = m.add_variables(floor, cap, [market.period, market.zone], f"{prefix}price", observes=market.seen)
    cost = paid if isinstance(dispatch.shortage_cost, float) else paid + dispatch.shortage_cost.sum()
    m.add_follower(cost, dispatch.variables, dispatch.rows, name=f"{prefix}market", prices={dispatch.rows[0]: price})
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
    """Dispatch given bids at the least cost. The zonal prices are the plan's `prices["balance"]`.

    Units that `bid_price` or `bid_quantity` leave out bid their cost and capacity. With a `price_cap`, load may go
    unserved at that price.
    """
    m = Model()
    market = read_market(m, units, lines, periods, demand, hourly_load, load_factor, price_cap)
    fleet = market.units
    cost, capacity = (fleet[column].expand_dims(period=market.period) for column in ("cost", "capacity"))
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
